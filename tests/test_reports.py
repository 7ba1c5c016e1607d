"""Slopes, averages, leave-one-out, effects and the errors of theta, on every solver."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from dense_reports import DenseReports
from helpers import assert_std_close, draw, efgp, everywhere, points, rms
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as sk
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import RBF, Columns, LonLat, Matern, Oscillator, Rotated
from efgp_sklearn._numerics.inference import information, selection
from efgp_sklearn._numerics.variance import checked


class Density(sk.RBF):
    """A user's kernel, which the package knows only by its values and its density."""

    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X, Y, eval_gradient)

    def spectral_density(self, frequencies):
        return RBF(self.length_scale).spectral_density(frequencies)


def season(period):
    return ExpSineSquared(1.2, period, periodicity_bounds="fixed")


def trend(columns):
    return Columns(DotProduct(0.0, "fixed"), columns)


def with_covariates(X):
    """Noise, a smooth function of place, and an indicator of one row."""
    noise = np.random.default_rng(3).normal(size=len(X))
    return np.c_[X, noise, 3 + np.sin(4 * X[:, 0]), np.arange(len(X)) == 7]


class Case(NamedTuple):
    """``routes`` are those of variances, averages, leave-one-out and information."""

    method: str
    X: np.ndarray
    kernel: sk.Kernel
    routes: str
    effects: tuple | None = None
    weighted: bool = False


ROWS = 700
CASES = {
    "exact": Case(
        "exact",
        with_covariates(points("duplicates", 200, 2)),
        2.0 * Columns(Rotated(Matern([0.3, 0.6], nu=2.5), 20.0), [0, 1])
        + 0.5 * trend([2, 3, 4]),
        "dense dense dense dense",
        (0, 0, 0.5, 0.5, 0.5),
        weighted=True,
    ),
    "dense": Case(
        "efgp",
        with_covariates(points("tracks", 500, 2)),
        Columns(Matern(0.1), [0, 1]) + 3.0 * trend([2, 3, 4]),
        "dense dense dense dense",
        (0, 0, 3, 3, 3),
    ),
    "split, two scales": Case(
        "split",
        points("clustered", ROWS, 2),
        1.0 * RBF(0.3, "fixed") + 0.2 * Matern(0.05),
        "local split split split",
    ),
    "split, covariates and repeats": Case(
        "split",
        with_covariates(points("uniform", ROWS, 2)[np.arange(ROWS) % 500]),
        1.0 * Columns(Matern(0.15), [0, 1]) + 30.0 * trend([2, 3, 4]),
        "local split split split",
        (0, 0, 30, 30, 30),
        weighted=True,
    ),
    "split, a trend": Case(
        "split",
        points("gaps", ROWS, 2),
        1.0 * Matern(0.1, nu=2.5) + 2.0 * DotProduct(1.0, "fixed"),
        "local split split split",
        (2, 2),
    ),
    "split, the globe": Case(
        "split",
        [170, 40] + points("uniform", ROWS, 2) * [20, 10],
        1.0 * LonLat(Matern(250.0)),
        "local split split split",
    ),
    "split, a product and a season": Case(
        "split",
        points("lattice", ROWS, 2),
        Columns(Matern(0.3), [0]) * Columns(Matern(0.1), [1])
        + 0.5 * Columns(season(0.3), [1]),
        "local split split split",
    ),
    "split, far groups": Case(
        "split",
        points("uniform", 1400, 2) + 1e4 * (np.arange(1400) % 2)[:, None],
        1.0 * Matern(0.1),
        "local split split split",
    ),
    "weight space": Case(
        "weight_space",
        points("uniform", 1500, 1),
        1.0 * RBF(0.1) + 0.5 * season(0.23) + 2.0 * DotProduct(1.0, "fixed"),
        "factored split leverage factored",
        (2,),
    ),
    "line": Case(
        "line",
        points("gaps", ROWS, 1),
        1.0 * Matern(0.05, nu=2.5)
        + 0.3 * Oscillator(0.03, 5.0)
        + 0.5 * season(0.23) * RBF(1.0, "fixed")
        + 2.0 * DotProduct(1.0, "fixed"),
        "line line line line",
        (2,),
    ),
    "line, a growing season": Case(
        "line",
        points("uniform", ROWS, 1),
        1.0 * RBF(0.01) + DotProduct(1.0, "fixed") * season(0.2) * Matern(2.0, "fixed"),
        "line line line line",
    ),
    "line, covariates and repeats": Case(
        "line",
        with_covariates(points("duplicates", ROWS, 1)),
        1.0 * Columns(sk.RationalQuadratic(0.05), [0]) + 3.0 * trend([1, 2, 3]),
        "line line line line",
        (0, 3, 3, 3),
        weighted=True,
    ),
}
each_case = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in CASES]
)


@cache
def fitted(name):
    """Return a model of two targets of unlike size, and the same by dense formulas."""
    case, rng = CASES[name], np.random.default_rng(0)
    X, kernel = case.X, case.kernel + WhiteKernel(0.02)
    y = np.linalg.cholesky(kernel(X)) @ rng.normal(size=(len(X), 2)) * [1, 40] + [
        0,
        300,
    ]
    weights = rng.integers(1, 4, len(X)) * 1.0 if case.weighted else None
    alpha = rng.uniform(0, 0.01, len(X)) if case.weighted else 1e-10
    model = efgp(kernel, alpha=alpha, normalize_y=True, method=case.method)
    return model.fit(X, y, weights), DenseReports(kernel, X, y, alpha, weights, True)


def targets(name, count=12):
    X = CASES[name].X
    return everywhere(X[X[:, 0] < 1e3], count)


def route(name, position):
    return CASES[name].routes.split()[position]


def backends(model):
    return model.solver_info_["backends"]


def assert_keeps_promises(found, expected, size):
    """Means hold tol in their own size, or a twentieth of their std."""
    assert np.shape(found) == np.shape(expected)
    allowed = np.maximum(2e-3 * size, expected[1] / 20)
    assert rms((found[0] - expected[0]) / allowed).max() <= 1
    assert_std_close(found[1], expected[1])


@each_case
def test_the_field_without_noise(name):
    (model, exact), Z = fitted(name), targets(name)
    found = model.predict(Z, return_std=True, noise=False)
    assert_keeps_promises(found, exact.field(Z), exact.spread)
    assert backends(model)["variance"] == route(name, 0)


@each_case
def test_stds_of_components(name):
    (model, exact), Z = fitted(name), targets(name)
    found = model.predict_components(Z, return_std=True)
    assert_keeps_promises(found, exact.components(Z), exact.spread)


@each_case
def test_slopes(name):
    (model, exact), Z = fitted(name), targets(name)
    steps = np.full(Z.shape[1], 1e-4 if "globe" in name else 1e-5)
    # The quotient of a covariate is exact, and rounds least at a long step.
    steps[Z.shape[1] - 3 if Z.shape[1] > 3 else Z.shape[1] :] = 1
    expected = exact.slopes(Z, steps)
    found = model.predict_gradient(Z, return_std=True)
    assert_keeps_promises(found, expected, rms(expected[0]))
    np.testing.assert_array_equal(model.predict_gradient(Z), found[0])


@each_case
def test_averages(name, monkeypatch):
    """The last group is large enough for the split's sums, and the first is a point."""
    monkeypatch.setattr(selection, "MOST_DIRECT_PAIRS", 1e5)
    (model, exact), rng = fitted(name), np.random.default_rng(0)
    Z = np.vstack([targets(name), targets(name, 700)[700:1400]])
    groups = np.minimum(np.arange(len(Z)) // 12, 6) - (np.arange(len(Z)) == 0)
    order, weights = rng.permutation(len(Z)), rng.random(len(Z))
    found = model.predict_average(Z[order], groups[order], weights[order], True)
    assert_keeps_promises(found, exact.averages(Z, groups, weights), exact.spread)
    assert backends(model)["averages"] == route(name, 1)


@each_case
def test_leave_one_out(name):
    model, exact = fitted(name)
    found = model.leave_one_out(return_std=True)
    assert_keeps_promises(found, exact.leave_one_out(), exact.spread)
    assert backends(model)["leave_one_out"] == route(name, 2)


@each_case
def test_effects(name):
    (model, exact), case = fitted(name), CASES[name]
    variances = np.array(case.effects or np.zeros(case.X.shape[1]), float)
    effects, covariance = exact.effects(variances)
    stds = np.sqrt(np.diagonal(covariance).T)
    assert (model.effects_.shape, model.effects_cov_.shape) == (
        effects.shape,
        covariance.shape,
    )
    assert (np.abs(model.effects_ - effects) <= stds / 20).all()
    assert (
        np.abs(model.effects_cov_ - covariance) <= 0.04 * stds * stds[:, None]
    ).all()


@each_case
def test_errors_of_theta(name):
    model, exact = fitted(name)
    expected = np.linalg.inv(exact.information())
    stds, direct = np.sqrt(np.diag(expected)), route(name, 3) == "dense"
    gaps = np.abs(model.theta_cov_ - expected) / np.outer(stds, stds)
    assert gaps.max() <= (1e-4 if direct else 0.2)
    assert backends(model)["information"] == route(name, 3)


def test_one_solve_helps_every_point_of_a_term(monkeypatch):
    model, exact = fitted("split, a product and a season")
    calls, term_variances = [], checked.term_variances

    def spy(*given):
        calls.append(len(given[1]))
        return term_variances(*given)

    monkeypatch.setattr(checked, "term_variances", spy)
    Z = np.random.default_rng(0).random((600, 2))
    assert_std_close(model.predict_components(Z, True)[1], exact.components(Z)[1])
    assert len(calls) == 2 and min(calls) > 300


def test_many_slopes_come_from_the_series_of_their_variance():
    X = points("gaps", 900, 2)
    model = efgp(RBF([0.2, 0.3]), alpha=0.01, method="weight_space").fit(
        X, X[:, 0] ** 2
    )
    Z = np.random.default_rng(0).random((9000, 2))
    found = np.array(model.predict_gradient(Z, return_std=True))[:, :200, :, None]
    expected = DenseReports(model.kernel, X, X[:, 0] ** 2, 0.01).slopes(Z[:200], 1e-4)
    assert_keeps_promises(found, expected, rms(expected[0]))
    posterior = model._model().posterior._variances._system.posterior
    assert set(posterior._series) == {0, 1}


def test_an_outlier_needs_its_own_precision():
    """Its residual is many stds, and so is the error that a rough precision makes."""
    X, kernel = points("uniform", ROWS, 1), Matern(0.1) + WhiteKernel(0.1)
    y = np.sin(9 * X[:, 0]) + 3e3 * (np.arange(ROWS) % 300 == 5)
    exact = DenseReports(kernel, X, y)
    found = efgp(kernel, method="split").fit(X, y).leave_one_out(True)
    assert_keeps_promises(
        np.array(found)[..., None], exact.leave_one_out(), exact.spread
    )


def test_no_row_of_many_passes_its_check_by_luck():
    """At stations, thousands of first neighbourhoods leave a large excess."""
    stations, days = points("uniform", 60, 2, seed=1), np.linspace(0, 1, 50)
    X = np.c_[np.repeat(stations, len(days), axis=0), np.tile(days, len(stations))]
    field = Columns(Matern(0.25), [0, 1]) * Columns(Matern(0.07, nu=2.5), [2])
    kernel = field + WhiteKernel(1e-4)
    y = draw(kernel, X)
    model, exact = efgp(kernel, method="split").fit(X, y), DenseReports(kernel, X, y)
    found = np.array(model.leave_one_out(True))[..., None]
    assert_keeps_promises(found, exact.leave_one_out(), exact.spread)
    assert backends(model)["leave_one_out"] == "split"


@pytest.mark.parametrize("seed", [1, 4])
def test_slopes_of_a_stream_allow_for_its_clusters(seed):
    """Slopes are known best in a cluster, which only the stream's summary can show."""
    X, kernel = points("clustered", 2500, 2, seed), Matern(0.11, nu=2.5)
    y, domain = draw(kernel, X, 0.1), np.c_[X.min(axis=0), X.max(axis=0)]
    model = efgp(kernel, alpha=0.01, domain=domain, expected_samples=len(X))
    found = model.partial_fit(X, y).predict_gradient(X[::10], return_std=True)
    expected = DenseReports(kernel, X, y, 0.01).slopes(X[::10])
    assert_keeps_promises(np.array(found)[..., None], expected, rms(expected[0]))
    assert backends(model)["mean"] == "iterative"


@pytest.mark.parametrize("streams", [False, True], ids=["a user's density", "a stream"])
def test_a_summary_gives_all_but_leave_one_out(streams):
    X, rng = points("uniform", 1200, 2), np.random.default_rng(0)
    field = RBF(0.25) if streams else Density(0.25)
    kernel = 1.0 * field + 2.0 * DotProduct(1.0, "fixed") + WhiteKernel(0.05)
    y = np.linalg.cholesky(kernel(X)) @ rng.normal(size=(len(X), 1))
    exact, Z = DenseReports(kernel, X, y), everywhere(X, 10)
    model = efgp(
        kernel, domain=[[0, 1]] * 2, expected_samples=1200, method="weight_space"
    )
    model.partial_fit(X, y) if streams else model.fit(X, y)

    def check(found, expected, size=exact.spread):
        assert_keeps_promises(np.array(found)[..., None], expected, size)

    check(model.predict_components(Z, True), exact.components(Z))
    slopes = exact.slopes(Z, 1e-4)
    check(model.predict_gradient(Z, True), slopes, rms(slopes[0]))
    given = Z, np.arange(len(Z)) // 15, np.ones(len(Z))
    check(model.predict_average(*given, True), exact.averages(*given))
    effects, covariance = exact.effects(np.full(2, 2.0))
    errors = np.sqrt(np.diag(model.effects_cov_))
    check([model.effects_, errors], [effects, np.sqrt(np.diagonal(covariance).T)], 0)
    expected = np.diag(np.linalg.inv(exact.information()))
    np.testing.assert_allclose(np.diag(model.theta_cov_), expected, rtol=0.05)
    assert backends(model)["information"] == "factored"
    if streams:
        with pytest.raises(ValueError, match="keeps only their summary"):
            model.leave_one_out()
        assert "no leave-one-out scores" in model.summary()
    else:
        assert backends(model)["averages"] == "iterative"


def test_the_information_of_a_linear_model_has_a_closed_form():
    X = with_covariates(points("uniform", 300, 1))
    kernel = 2.0 * Columns(DotProduct(3.0), [0, 1, 2]) + WhiteKernel(0.1)
    model = efgp(kernel, method="weight_space").fit(X, X[:, 0])
    expected = np.linalg.inv(DenseReports(kernel, X, X[:, 0]).information())
    np.testing.assert_allclose(model.theta_cov_, expected, rtol=0.02, atol=1e-3)
    assert backends(model)["information"] == "factored"


@pytest.mark.parametrize("name", ["factored", "dense"])
def test_the_information_of_a_stream_with_covariates(name, monkeypatch):
    """Where the modes are too many to factor, the bins stand in for the rows."""
    if name == "dense":
        monkeypatch.setattr(information, "factored_likelihood", lambda *_: None)
    X = with_covariates(points("uniform", 500, 2))[:, :4]
    kernel = 1.0 * Columns(Matern(0.3), [0, 1]) + 2.0 * trend([2, 3]) + WhiteKernel(0.1)
    y, domain = draw(kernel, X), [[0, 1]] * 2 + [[-np.inf, np.inf]] * 2
    model = efgp(kernel, domain=domain, expected_samples=500, tol=0.01).partial_fit(
        X, y
    )
    expected = np.linalg.inv(DenseReports(kernel, X, y).information())
    np.testing.assert_allclose(np.diag(model.theta_cov_), np.diag(expected), rtol=0.04)
    assert backends(model)["information"] == name


def test_the_information_of_y_alone_comes_with_a_warning(monkeypatch):
    monkeypatch.setattr(information, "factored_likelihood", lambda *_: None)
    X, kernel = points("uniform", 300, 1), 1.0 * Density(0.05) + WhiteKernel(0.1)
    model = efgp(kernel, method="weight_space").fit(X, y := draw(kernel, X))
    expected = np.linalg.inv(DenseReports(kernel, X, y).information())
    with pytest.warns(ConvergenceWarning, match="y alone"):
        np.testing.assert_allclose(np.diag(model.theta_cov_), np.diag(expected), rtol=1)


@pytest.mark.parametrize("method", ["weight_space", "split"])
def test_slopes_off_a_constant_column(method):
    X = points("uniform", 200, 2) * [1, 0]
    kernel, Z = (
        RBF([0.1, 0.5]) + WhiteKernel(0.05),
        np.vstack([X[:9], everywhere(X, 9)]),
    )
    found = efgp(kernel, method=method).fit(X, X[:, 0]).predict_gradient(Z, True)
    exact = DenseReports(kernel, X, X[:, 0])
    assert_keeps_promises(np.array(found)[..., None], exact.slopes(Z, 1e-5), 1)


def test_a_term_takes_solves_in_weight_space_where_nothing_can_check_it(monkeypatch):
    monkeypatch.setattr(selection, "_factored_variances", lambda *_: None)
    X, kernel = (
        points("uniform", 400, 1),
        Density(0.05) + season(0.3) + WhiteKernel(0.05),
    )
    y, Z = np.sin(20 * X), everywhere(X, 5)
    model = efgp(kernel, method="weight_space").fit(X, y)
    expected = DenseReports(kernel, X, y).components(Z)[1, ..., 0]
    assert_std_close(model.predict_components(Z, True)[1], expected)
    assert backends(model)["variance"] == "iterative"


def test_the_std_of_a_well_known_slope_is_free_of_the_periods_aliasing():
    X, kernel = points("gaps", 1500, 1), 1e4 * sk.RationalQuadratic(0.38, 5.0)
    y, Z = draw(kernel, X, 0.1), np.linspace(0.05, 0.95, 10)[:, None]
    weights = np.where(np.arange(len(X)) % 50, 1, 1e5)
    model = efgp(kernel, alpha=1.5, method="weight_space").fit(X, y, weights)
    found = model.predict_gradient(Z, True)[1]
    assert model.solver_info_["backends"]["variance"] == "factored"
    expected = DenseReports(kernel, X, y, 1.5, weights).slopes(Z, 2e-3)[1]
    assert_std_close(found, expected[..., 0])
