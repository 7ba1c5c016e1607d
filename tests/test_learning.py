"""The marginal likelihood and the hyperparameter search."""

import warnings

import numpy as np
import pytest
from helpers import assert_likelihood_close, draw, efgp, exact_twin, points, wave
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import ExpSineSquared
from sklearn.gaussian_process.kernels import WhiteKernel as White

from efgp_sklearn import RBF, EFGPRegressor, Matern
from efgp_sklearn._models import learning

pytestmark = pytest.mark.usefixtures("off_the_line")


def learner(kernel, **options):
    return EFGPRegressor(kernel, method="efgp", **{"tol": 0.02} | options)


def assert_as_likely_as_scikit_learn(model, X, y):
    model.fit(X, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        exact = exact_twin(model).set_params(optimizer="fmin_l_bfgs_b").fit(X, y)
    reached = exact.log_marginal_likelihood(model.kernel_.theta)
    assert reached >= exact.log_marginal_likelihood_value_ - 2
    assert model.log_marginal_likelihood_value_ == pytest.approx(
        reached, abs=0.002 * len(X)
    )


@pytest.mark.parametrize(
    ("kernel", "ndim"),
    [
        (C(2.0) * RBF(0.1) + White(0.1), 1),
        (C(2.0) * RBF([0.2, 0.4]) + C(3.0) + White(0.1), 2),
        (C() * RBF(20.0) + C(0.5) * RBF(0.05) + White(0.1), 1),
        (C() * Matern(0.3, nu=3.5) + White(0.1), 1),
    ],
    ids=str,
)
def test_factored_likelihood_is_nearly_exact(kernel, ndim):
    X = points("gaps", 500, ndim)
    y = np.column_stack([draw(kernel, X), 3 + draw(kernel, X, seed=7)])
    model = efgp(kernel, sigma=0.1, normalize_y=True).fit(X, y)
    exact = exact_twin(model).fit(X, y)
    for shift in (0, 0.4, -0.7):
        assert_likelihood_close(model, exact, kernel.theta + shift, nats_a_row=1e-5)


@pytest.mark.parametrize(
    ("kernel", "ndim", "layout"),
    [
        (C() * Matern(0.1, nu=0.5) + White(1e-3), 1, "uniform"),
        (C() * Matern(0.2, nu=0.5) + White(1e-3), 2, "lattice"),
        (C() * Matern(0.2, nu=0.5) + White(0.05), 2, "duplicates"),
        (C() * Matern([0.1, 0.3]) + White(0.01), 2, "clustered"),
        (C() * Matern(1.0, nu=0.9) + C() + White(0.01), 2, "gaps"),
        (C() * RBF(0.02) + White(0.01), 2, "tracks"),
        (C() * Matern(0.3) + White(0.1), 3, "uniform"),
    ],
    ids=str,
)
def test_likelihood_where_modes_outnumber_rows(kernel, ndim, layout):
    X = points(layout, 1400, ndim)
    y = draw(kernel, X)
    model = efgp(kernel, tol=0.1, method="split").fit(X, y)
    assert_likelihood_close(model, exact_twin(model).fit(X, y), kernel.theta + 0.2)
    assert model.solver_info_["backends"]["likelihood"] == "split"


def test_likelihood_is_repeatable_and_follows_the_interface():
    X, kernel = points("uniform", 1200, 2), C() * Matern(0.2, nu=0.5) + White(0.1)
    model = efgp(kernel, tol=0.05).fit(X, wave(X))
    before, theta = model.predict(X[:5]), kernel.theta + 1
    first = model.log_marginal_likelihood(theta)
    assert (
        model.log_marginal_likelihood(kernel.theta) == model.log_marginal_likelihood()
    )
    assert model.log_marginal_likelihood(theta, eval_gradient=True)[0] == first
    np.testing.assert_allclose(model.kernel_.theta, kernel.theta)
    model.log_marginal_likelihood(theta, clone_kernel=False)
    np.testing.assert_allclose(model.kernel_.theta, theta)
    np.testing.assert_array_equal(model.predict(X[:5]), before)
    with pytest.raises(ValueError, match="theta!=None"):
        model.log_marginal_likelihood(eval_gradient=True)
    with pytest.raises(ValueError, match="3 free"):
        model.log_marginal_likelihood([0.0])


@pytest.mark.parametrize(
    ("start", "ndim"),
    [
        (C() * RBF() + White(), 1),
        (C(1e4) * RBF(1e3) + White(1e-4), 1),
        (C(1e-3) * RBF(1e-4) + White(1e2), 2),
        (C() * RBF([1.0, 1.0]) + White(), 2),
        (C() * Matern(nu=0.5) + White(), 1),
        (C() * Matern(0.02) + White(0.3), 2),
        (C(1.0, "fixed") * Matern(nu=2.5) + White(0.04, "fixed"), 2),
    ],
    ids=str,
)
def test_search_matches_scikit_learn(start, ndim):
    X = points("gaps", 450, ndim)
    y = draw(Matern(0.15, nu=2.5), X, 0.2)
    assert_as_likely_as_scikit_learn(learner(start), X, y)


def hourly(count):
    days = np.arange(count)[:, None] / 24
    cycles = 10 * np.sin(2 * np.pi * days / 365) + 2 * np.sin(2 * np.pi * days)
    return days, cycles[:, 0] + np.random.default_rng(0).normal(0, 0.5, count)


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize(
    ("ndim", "scales", "start"),
    [
        (1, (0.3, 0.004), C() * RBF(0.005) + White()),
        (1, (0.3, 0.03, 0.003), C() * RBF(0.5) + C() * RBF(0.1) + White(0.1)),
        (2, (0.5, 0.04), C() * RBF(0.03) + White(0.1)),
        (2, (0.6, 0.15, 0.04), C() * Matern(0.5, nu=2.5) + White()),
    ],
    ids=str,
)
def test_search_on_data_with_several_scales(ndim, scales, start):
    X = points("uniform", 620, ndim)
    y = sum(0.4**i * draw(RBF(scale), X, seed=i) for i, scale in enumerate(scales))
    assert_as_likely_as_scikit_learn(learner(start), X, y + wave(X, 0.05) - wave(X, 0))


@pytest.mark.parametrize("scale", [0.3, 30.0])
def test_the_daily_cycle_survives_in_hourly_data(scale):
    model = learner(C() * RBF(scale) + White()).fit(*hourly(15_000))
    assert model.kernel_.k1.k2.length_scale < 1
    assert model.kernel_.k2.noise_level == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize("count", [3000, 15_000])
def test_a_misled_pilot_never_leaves_the_search_below_its_start(count, monkeypatch):
    monkeypatch.setattr(learning, "propose", lambda *_, **__: [np.log([50, 60, 2.2])])
    start = C(50.0) * RBF(0.45) + White(0.25)
    model = learner(start).fit(*hourly(count))
    assert model.log_marginal_likelihood() >= model.log_marginal_likelihood(start.theta)


@pytest.mark.parametrize("kernel", [RBF(0.1), Matern(0.2)], ids=str)
def test_likelihood_with_a_missing_value_code_in_y(kernel):
    X = points("uniform", 1500, 2)
    y = np.r_[-9999, wave(X)[1:]]
    model = efgp(kernel + White(0.01), tol=0.1).fit(X, y)
    assert model.log_marginal_likelihood() == pytest.approx(
        exact_twin(model).fit(X, y).log_marginal_likelihood(), abs=0.002 * len(X), rel=0
    )


def test_a_callable_optimizer_survives_wild_steps():
    seen = []

    def optimizer(objective, theta, bounds):
        seen.extend(objective(corner, eval_gradient=False) for corner in bounds.T)
        found = optimize.minimize(objective, theta, jac=True, bounds=bounds)
        return found.x, found.fun

    X = points("uniform", 700, 1)
    model = learner(C() * RBF(0.5) + White(), optimizer=optimizer)
    assert_as_likely_as_scikit_learn(model, X, draw(RBF(0.1), X, 0.2))
    assert min(seen) > -model.log_marginal_likelihood_value_


def test_restarts_escape_a_local_optimum_repeatably():
    X = points("uniform", 300, 1)
    y = np.sin(2 * np.pi * X[:, 0] / 0.11) + wave(X, 0.3) - wave(X, 0)
    kernel = ExpSineSquared(2.0, 0.16, "fixed", (0.1, 0.17)) + White(0.5, (1e-3, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        stuck = learner(kernel).fit(X, y)
    freed, again = (
        learner(kernel, n_restarts_optimizer=6, random_state=0).fit(X, y) for _ in "ab"
    )
    assert (
        freed.log_marginal_likelihood_value_ > stuck.log_marginal_likelihood_value_ + 50
    )
    np.testing.assert_array_equal(freed.kernel_.theta, again.kernel_.theta)


def test_a_bound_holds_and_warns():
    X = points("uniform", 700, 1)
    model = learner(C() * RBF(0.03, (0.01, 0.05)) + White())
    with pytest.warns(
        ConvergenceWarning, match="length_scale is close to the specified upper"
    ):
        model.fit(X, wave(X))
    assert model.kernel_.k1.k2.length_scale == pytest.approx(0.05)


def test_a_search_that_the_grid_limits_warns():
    X = points("uniform", 1000, 2)
    y = draw(RBF(0.02), X, 0.1)
    with pytest.warns(ConvergenceWarning) as caught:
        learner(C() * RBF(0.3) + White(), max_memory=4e5).fit(X, y)
    assert any("limit of the Fourier grid" in str(w.message) for w in caught)


def test_the_search_reuses_the_summary_and_recovers_the_truth(capsys):
    X = 10 * points("uniform", 100_000, 1)
    y = EFGPRegressor(Matern(0.1, nu=2.5) + White(0.25)).sample_y(X)[:, 0]
    model = learner(C(5.0) * Matern(0.5, nu=2.5) + White(0.05), verbose=2).fit(X, y)
    errors = np.abs(model.kernel_.theta - np.log([1, 0.1, 0.25]))
    assert (errors < [0.5, 0.15, 0.02]).all()
    assert 1 <= capsys.readouterr().out.count("data pass: done") <= 4
