"""The solver on a line, against scikit-learn's exact GP and closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from helpers import (
    LAYOUTS,
    assert_moments,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    rms,
    wave,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, RationalQuadratic
from sklearn.gaussian_process.kernels import ExpSineSquared as Season
from sklearn.gaussian_process.kernels import WhiteKernel as White

from efgp_sklearn import RBF, Columns, Matern, Oscillator
from efgp_sklearn._numerics.data.rows import Rows
from efgp_sklearn._numerics.inference.likelihood import log_likelihood
from efgp_sklearn._numerics.kernel.on_line import Shape
from efgp_sklearn._numerics.line.fitting import fit_exponentials
from efgp_sklearn._numerics.support.budget import Budget

EXACT = {
    "Matern 1/2": Matern(0.05, nu=0.5),
    "Matern 3/2": Matern(0.05),
    "Matern 5/2": Matern(0.05, nu=2.5),
    "oscillators": Oscillator(0.1, 3) + Oscillator(0.5, 0.3) + Oscillator(0.2, 0.01),
    "critical": Oscillator(0.3, 0.5),
    "products": Oscillator(0.1, 2) * Oscillator(0.3, 0.5) * Matern(0.3, nu=2.5),
    "a square": Oscillator(0.2, 4) ** 2,
    "a trend": DotProduct() + DotProduct() * Matern(0.1),
}
APPROXIMATED = {
    "short RBF": RBF(0.004),
    "long RBF": RBF(3.0) ** 1.5 + 2.0,
    "rational": RationalQuadratic(0.05, 0.1),
    "Matern 0.8": Matern(0.1, nu=0.8),
    "season": Season(0.7, 0.13),
    "two seasons": Season(1.0, 0.13) * Season(2.0, 0.31),
    "drifting season": Season(0.7, 0.13) * RBF(0.5) + 0.3 * Matern(0.02),
    "fading season": Season(1.0, 0.13) * Matern(0.4),
    "brief season": Season(2.0, 0.02) * RBF(0.02),
    "growing season": DotProduct() * Season(1.0, 0.2),
}


def on_line(kernel, **options):
    return efgp(kernel, method="line", **options)


def plan_of(model):
    return model._model().solver.plan


def assert_is_exact_gp(model, exact, Z, error):
    (mean, std), expected = (m.predict(Z, return_std=True) for m in (model, exact))
    np.testing.assert_allclose(mean, expected[0], rtol=0, atol=error)
    np.testing.assert_allclose(std, expected[1], rtol=error)
    covariances = (m.predict(Z, return_cov=True)[1] for m in (model, exact))
    np.testing.assert_allclose(*covariances, rtol=0, atol=error)
    values = (m.log_marginal_likelihood() for m in (model, exact))
    np.testing.assert_allclose(*values, rtol=0, atol=error * len(exact.X_train_))
    assert set(model.solver_info_["backends"].values()) == {"line"}


@pytest.mark.parametrize("name", EXACT | APPROXIMATED)
def test_every_result_for_every_kernel(name):
    kernel = 1.3 * (EXACT | APPROXIMATED)[name] + White(0.01)
    X = points("gaps", 250, 1)[np.r_[:250, :20]]
    y = np.c_[draw(kernel, X), draw(kernel, X, seed=2)]
    model = on_line(kernel).fit(X, y)
    exact = exact_twin(model).fit(X, y)
    assert_is_exact_gp(model, exact, everywhere(X, 8), 1e-7 if name in EXACT else 1e-4)
    assert model.method_ == "efgp" and model.error_estimate_ < model.tol
    np.testing.assert_allclose(model.alpha_, exact.alpha_, atol=0.01)
    # scikit-learn's own gradient of other Matern kernels is a rough difference.
    steps, value = 1e-6 * np.eye(kernel.n_dims), exact.log_marginal_likelihood
    slopes = [(value(kernel.theta + s) - value(kernel.theta - s)) / 2e-6 for s in steps]
    gradient = model.log_marginal_likelihood(kernel.theta, True)[1]
    np.testing.assert_allclose(gradient, slopes, 1e-4, 1e-3 if name in EXACT else 0.05)


@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from([0.5, 1.5, 2.5, 3.5, 1.2, np.inf]),
    st.floats(-3, 1),
    st.floats(-1.5, 2),
    st.floats(-6, 0),
)
def test_any_series(layout, nu, log_scale, log_quality, log_noise):
    kernel = Matern(10**log_scale, nu=nu) + 0.3 * Oscillator(0.1, 10**log_quality)
    X = points(layout, 150, 1)
    y = draw(kernel, X, 10 ** (log_noise / 2))
    model = on_line(kernel, alpha=10**log_noise).fit(X, y)
    assert_is_exact_gp(model, exact_twin(model).fit(X, y), everywhere(X, 5), 1e-3)


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        (Shape("matern", 1.0, np.inf), RBF()),
        (Shape("matern", 1.0, 0.7), Matern(nu=0.7)),
        (Shape("rational", 1.0, 0.3), RationalQuadratic(1.0, 0.3)),
    ],
)
@pytest.mark.parametrize("error", [1e-2, 1e-5])
def test_a_fit_bounds_the_change_in_any_variance(shape, kernel, error):
    X, noise = np.linspace(0, 30, 300)[:, None], 1e-3
    fit = fit_exponentials([shape], 30.0, 11 / noise, error)
    terms = fit.exponentials([shape])
    fitted = (
        np.exp(-np.abs(X - X.T)[..., None] * terms.rates) @ terms.weights[:, 0]
    ).real
    root = np.linalg.inv(np.linalg.cholesky(kernel(X) + noise * np.eye(300)))
    change = np.abs(np.linalg.eigvalsh(root @ (fitted - kernel(X)) @ root.T)).max()
    assert fit.error / 300 < change <= 2 * fit.error <= 2 * error


def test_tol_chooses_the_terms():
    X, kernel = points("uniform", 400, 1), RBF(0.004) + Season(0.5, 0.2)
    y, Z = draw(kernel, X, 0.1), everywhere(X)
    coarse, fine = (
        on_line(kernel, sigma=0.1, tol=tol).fit(X, y) for tol in (0.1, 1e-7)
    )
    assert len(plan_of(coarse).states) < len(plan_of(fine).states)
    assert plan_of(coarse).features.count < plan_of(fine).features.count
    expected = exact_twin(fine).fit(X, y).predict(Z)
    for model in coarse, fine:
        error = rms(model.predict(Z) - expected) / y.std()
        assert error <= model.error_estimate_ <= model.tol


def test_unix_times_weights_per_row_noise_and_covariates():
    rng = np.random.default_rng(0)
    hours = rng.integers(0, 2000, 300)
    X = np.c_[rng.normal(size=300), 1.7e9 + 3600.0 * hours, 50 + rng.random(300)]
    in_time = Season(0.8, 86400.0) * RBF(4e6) + 0.5 * Matern(2e5)
    kernel = Columns(in_time, [1]) + 0.5 * Columns(DotProduct(), [0, 2]) + White(0.02)
    y = 7 + draw(kernel, X)
    counts, alpha = rng.integers(0, 3, 300), rng.uniform(0, 0.1, 300)
    model = on_line(kernel, alpha=alpha, normalize_y=True).fit(X, y, counts)
    exact = GaussianProcessRegressor(
        kernel, alpha=alpha.repeat(counts), optimizer=None, normalize_y=True
    ).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_is_exact_gp(model, exact, Z := everywhere(X, 8), 1e-4)
    terms = [
        term(Z, exact.X_train_) @ exact.alpha_ for term in (kernel.k1.k1, kernel.k1.k2)
    ]
    components = model.predict_components(Z) / exact._y_train_std
    np.testing.assert_allclose(components.T, [*terms, np.zeros(len(Z))], atol=1e-3)
    found, expected = (
        m.log_marginal_likelihood(kernel.theta, True)[1] for m in (model, exact)
    )
    np.testing.assert_allclose(found, expected, 1e-3, 0.01)


@pytest.mark.parametrize("shape", [1e-5, 0.03, 1.0])
@pytest.mark.parametrize(("period", "phases"), [(7.0, 7), (12.0, 12), (3.5, 7)])
def test_a_season_on_a_lattice_has_no_more_features_than_phases(shape, period, phases):
    X = np.delete(np.arange(300.0), np.s_[100:130])[:, None]
    kernel = 1.0 * Season(shape, period, periodicity_bounds="fixed") + White(0.1)
    y, Z = draw(kernel, X), np.r_[3.0, 3.01, 3.4, 117, 400, 400.02][:, None]
    model = on_line(kernel).fit(X, y)
    exact = exact_twin(model).fit(X, y)
    assert model.solver_info_["modes"] == (phases,)
    assert_is_exact_gp(model, exact, Z, 1e-6)
    found, expected = (
        m.log_marginal_likelihood(kernel.theta, True)[1] for m in (model, exact)
    )
    np.testing.assert_allclose(found, expected, 1e-5, 1e-5)


@pytest.mark.parametrize(
    "kernel", [Matern(0.3, nu=2.5), RBF(0.02), Season(1.0, 0.3)], ids=str
)
def test_very_low_noise(kernel):
    X = points("uniform", 400, 1)
    y, Z = draw(kernel, X), everywhere(X)
    model = on_line(kernel, alpha=1e-9).fit(X, y)
    assert (
        rms(model.predict(Z) - exact_twin(model).fit(X, y).predict(Z)) < 2e-3 * y.std()
    )


def test_noise_below_rounding_is_warned_of_or_left_to_another_solver():
    X, kernel = np.linspace(0, 1, 8)[:, None], RBF(0.1)
    with pytest.warns(ConvergenceWarning, match="Double precision"):
        on_line(Season(1.0, 2.0), alpha=0).fit(X, wave(X))
    model = efgp(kernel, alpha=0).fit(X, wave(X))
    np.testing.assert_allclose(model.predict(X), wave(X), atol=1e-3)


def test_a_million_rows_of_an_autoregression():
    """On a lattice and without noise, a Matern 1/2 has a likelihood in closed form."""
    shocks, memory = np.random.default_rng(0).normal(size=10**6), np.exp(-0.1)
    scales = np.r_[1, np.full(10**6 - 1, np.sqrt(1 - memory**2))]
    y, X = lfilter([1], [1, -memory], scales * shocks), np.arange(1e6)[:, None]
    model = efgp(Matern(10.0, nu=0.5), alpha=1e-12).fit(X, y)
    expected = -np.sum(shocks**2 + np.log(2 * np.pi * scales**2)) / 2
    assert model.log_marginal_likelihood() == pytest.approx(expected, abs=1e-3)
    assert model.solver_info_["backends"]["mean"] == "line"
    assert model.predict(X[-1:] + 1) == pytest.approx(memory * y[-1])


def test_samples_at_many_points():
    X = np.c_[points("gaps", 100, 1), points("uniform", 100, 1, seed=3)]
    in_time = Season(1.0, 0.3) * RBF(1.0) + 0.3 * RBF(0.02) + 0.1 * Matern(0.1)
    kernel = Columns(in_time, [0]) + Columns(DotProduct(), [1])
    model = on_line(kernel, sigma=0.2).fit(X, y := draw(kernel, X, 0.2))
    Z = np.c_[np.linspace(-0.5, 1.5, 2001), np.tile([0, 1, 2], 667)]
    Z[-1] = Z[0]
    draws = model.sample_y(Z, 600)
    assert model.solver_info_["backends"]["samples"] == "line"
    np.testing.assert_allclose(draws[0], draws[-1], atol=1e-9)
    chosen = slice(0, -1, 125)
    exact = exact_twin(model).fit(X, y).predict(Z[chosen], return_cov=True)
    assert_moments(draws[chosen], *exact)


def test_the_solver_interface():
    X, rng = points("duplicates", 300, 1), np.random.default_rng(0)
    field = 2.0 * Matern(0.1) + Season(1.0, 0.3)
    kernel, y, Z = field + White(0.05), wave(X), everywhere(X, 5)
    solver = on_line(kernel).fit(X, y)._model().solver
    weights = rng.uniform(0.2, 3, 300)
    mean = solver.with_rows(Rows(X, y[:, None] ** 2, weights)).mean(Budget())
    duals = np.linalg.solve(field(X) + np.diag(0.05 / weights), y**2)
    np.testing.assert_allclose(mean(Z)[:, 0], field(Z, X) @ duals, atol=1e-4)
    # The average information of the places, and the expected one of their repeats.
    places, first, place = np.unique(X, return_index=True, return_inverse=True)
    counts = np.bincount(place.ravel())
    matrix, changes = field(X[first], eval_gradient=True)
    noise = np.diag(0.05 / counts)
    inverse = np.linalg.inv(matrix + noise)
    duals = inverse @ (np.bincount(place.ravel(), y) / counts)
    moves = np.dstack([changes, noise]).transpose(2, 0, 1) @ duals
    expected = moves @ inverse @ moves.T / 2
    expected[-1, -1] += (300 - len(places)) / 2
    np.testing.assert_allclose(
        log_likelihood(solver, 2).information, expected, 1e-3, 1e-3
    )


def test_the_likelihood_is_celerite2s():
    celerite2 = pytest.importorskip("celerite2")
    X = np.sort(100 * points("uniform", 20_000, 1), axis=0)
    terms = celerite2.terms.SHOTerm(sigma=1.0, rho=2.7, Q=0.74)
    terms += celerite2.terms.SHOTerm(sigma=0.1, rho=0.17, Q=0.3)
    peer, y = celerite2.GaussianProcess(terms, t=X[:, 0], diag=0.01), wave(X)
    model = efgp(Oscillator(2.7, 0.74) + 0.01 * Oscillator(0.17, 0.3), alpha=0.01).fit(
        X, y
    )
    assert model.log_marginal_likelihood() == pytest.approx(
        peer.log_likelihood(y), abs=1e-4
    )


@pytest.mark.parametrize(
    ("kernel", "count", "options", "solver"),
    [
        (RBF(0.1), 5000, {}, "line"),
        (RBF(0.1), 10**6, {}, "iterative"),
        (Matern(1e-4, nu=0.5), 10**6, {}, "line"),
        (RBF(0.1), 5000, {"copy_X_train": False}, "iterative"),
        (RBF(0.1), 5000, {"method": "weight_space"}, "iterative"),
        (RBF(0.1), 100_000, {"max_memory": 1e7}, "iterative"),
    ],
    ids=str,
)
def test_the_choice_of_solver(kernel, count, options, solver):
    X = points("uniform", count, 1)
    model = efgp(kernel, sigma=0.1, **options).fit(X, wave(X))
    assert model.solver_info_["backends"]["mean"] == solver


def test_the_weights_are_those_of_weight_space():
    X = points("uniform", 500, 1)
    line, grid = (
        efgp(RBF(0.05), sigma=0.1, method=method).fit(X, wave(X)).beta_
        for method in ("line", "weight_space")
    )
    # On any grid that holds the kernel, |beta|**2 is alpha' K alpha.
    duals = np.linalg.solve(RBF(0.05)(X) + 0.01 * np.eye(500), wave(X))
    for weights in line, grid:
        assert weights @ weights == pytest.approx(
            duals @ RBF(0.05)(X) @ duals, rel=0.01
        )


def test_a_kernel_that_no_grid_holds_has_no_weights():
    X = points("uniform", 50, 1)
    model = on_line(DotProduct() * Matern(0.1), sigma=0.1).fit(X, wave(X))
    assert not hasattr(model, "beta_") and "kernel_" in dir(model)


def test_refusals_name_the_cause():
    X, square = points("uniform", 500, 1), points("uniform", 500, 2)
    with pytest.raises(ValueError, match="built-in kernels of one axis"):
        on_line(RBF()).fit(square, wave(square))
    with pytest.raises(ValueError, match="not on Dask"):
        on_line(RBF()).fit(da.from_array(X), da.from_array(wave(X)))
    with pytest.raises(ValueError, match="max_memory allows"):
        on_line(RBF(0.1), max_memory=1e4).fit(X, wave(X))
    with pytest.raises(ValueError, match="thousands of harmonics"):
        on_line(Season(1e-5, 0.3)).fit(X, wave(X))


def test_threads_and_pickles_give_the_serial_results():
    X = np.c_[points("uniform", 500, 1), points("uniform", 500, 1, seed=1)]
    kernel = Columns(Matern(0.1) + Season(1.0, 0.3), [0]) + Columns(DotProduct(), [1])
    model = on_line(kernel, sigma=0.1).fit(X, wave(X))
    loaded = pickle.loads(pickle.dumps(model))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: loaded.predict(X, return_std=True), range(8)))
    np.testing.assert_allclose(
        found, [model.predict(X, return_std=True)] * 8, atol=1e-12
    )


def test_the_std_just_ahead_of_very_precise_rows():
    X, kernel = 15 * points("uniform", 100, 1), 4.0 * RBF(1.0)
    Z = X.min() - np.geomspace(1e-6, 1e-2, 9)[:, None]
    model = efgp(kernel, alpha=1e-8, method="line").fit(X, draw(kernel, X))
    expected = exact_twin(model).fit(X, X[:, 0]).predict(Z, return_std=True)[1]
    np.testing.assert_allclose(model.predict(Z, return_std=True)[1], expected, 0.02)


@pytest.mark.parametrize(
    "shape",
    [Matern(0.01, nu=nu, nu_bounds=(0.2, 9)) for nu in (0.25, 0.5, 1.5, 2.2, 2.5, 3.5)]
    + [RationalQuadratic(0.01, 0.1), RationalQuadratic(0.3, 2.0)],
    ids=str,
)
def test_the_slope_by_the_form_of_a_fitted_shape(shape):
    X, kernel = points("uniform", 300, 1), 1.0 * shape
    y = draw(3 * shape, X, 0.03)
    model = efgp(kernel, method="line", sigma=0.03).fit(X, y)
    found, expected = (
        each.log_marginal_likelihood(kernel.theta, True)[1]
        for each in (model, exact_twin(model).fit(X, y))
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.005)


@pytest.mark.parametrize(
    "wide",
    [RationalQuadratic(2.0, 0.5), Matern(2.0, nu=2.4, nu_bounds=(0.2, 9))],
    ids=str,
)
def test_a_form_that_the_rows_do_not_see_trades_with_no_amplitude(wide):
    X, narrow = points("uniform", 300, 1), 4.0 * Matern(0.005, nu=2.5)
    model = efgp(narrow * wide, method="line", alpha=0.07).fit(X, wave(X))
    with pytest.warns(ConvergenceWarning, match="flat"):
        variance = model.theta_cov_[0, 0]
    covariance, changes = narrow(X, eval_gradient=True)
    each = np.linalg.solve(covariance + 0.07 * np.eye(len(X)), changes.T)
    expected = np.linalg.inv(np.einsum("pij,qji->pq", each, each) / 2)[0, 0]
    assert variance**0.5 == pytest.approx(expected**0.5, rel=0.1)


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.5])
@pytest.mark.parametrize("offset", [-1e-2, 1e-9, 1e-4])
def test_a_smoothness_beside_a_half_integer(nu, offset):
    X, kernel = points("uniform", 150, 1), 1.0 * Matern(0.05, nu=nu + offset)
    y = draw(kernel, X, 0.003)
    model = on_line(kernel, alpha=1e-5).fit(X, y)
    assert_is_exact_gp(model, exact_twin(model).fit(X, y), everywhere(X, 5), 1e-3)
