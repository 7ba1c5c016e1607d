"""The kernel split against scikit-learn's exact GP, and the choice between routes."""

import pickle

import numpy as np
import pytest
from helpers import (
    LAYOUTS,
    assert_keeps_promise,
    assert_moments,
    draw,
    efgp,
    everywhere,
    exact_twin,
    mean_errors,
    points,
    regions,
    rms,
    wave,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import RBF, Columns, Matern
from efgp_sklearn._numerics.inference import routes
from efgp_sklearn._numerics.inference.posterior import FourierPosterior
from efgp_sklearn._numerics.support.budget import Budget, OverBudget

pytestmark = pytest.mark.usefixtures("off_the_line")


def only_split(kernel, **options):
    return efgp(kernel, method="split", **options)


def by_split(model):
    return model.solver_info_["backends"]["mean"] == "split"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("ndim", "nu"), [(1, 0.5), (2, 0.5), (2, 1.5), (3, 2.5)])
def test_layouts(layout, ndim, nu):
    X, kernel = points(layout, 1500, ndim), Matern(0.1 * ndim, nu=nu)
    model = only_split(kernel, sigma=0.05)
    assert_keeps_promise(model, X, draw(kernel, X, 0.05))
    assert by_split(model)


@pytest.mark.parametrize(
    ("kernel", "ndim"),
    [
        (RBF(0.05), 2),
        (sk.RationalQuadratic(0.1, 0.3), 2),
        (Matern([0.05, 2.0], nu=0.5) + RBF([1.0, 0.1]), 2),
        (Matern([0.1, 0.5], nu=0.5) * Matern([0.6, 0.2]) * 3, 2),
        (2 * (Matern(0.2, nu=0.7) + sk.DotProduct()) + 50, 3),
        (sk.ExpSineSquared(1.0, 0.11) * Matern(0.5, nu=0.5), 1),
        (sk.ExpSineSquared(1.0, 0.07) + 0.2 * Matern(0.01, nu=0.5), 1),
        (164**2 * Matern(2.5, nu=2.5), 2),
    ],
    ids=str,
)
def test_kernels(kernel, ndim):
    X = points("gaps", 1200, ndim)
    assert_keeps_promise(only_split(kernel, sigma=0.1), X, wave(X))


def test_errors_that_add_up_over_the_days_of_a_station():
    """The plan counts the rows of a cell, so only direct sums show these errors."""
    stations = np.random.default_rng(14).random((10, 2))
    X = np.c_[stations.repeat(200, axis=0), np.tile(np.arange(200) / 200, 10)]
    kernel = Columns(Matern(0.7, nu=2.5), [0, 1]) * Columns(Matern(0.1, nu=0.5), [2])
    model = only_split(kernel, sigma=1.0)
    assert_keeps_promise(model, X, draw(kernel, X, 1.0))
    assert by_split(model)


@pytest.mark.parametrize("tol", [1e-1, 1e-6])
def test_tolerances(tol):
    X, kernel = points("tracks", 2000, 2), Matern(0.2, nu=0.5)
    assert_keeps_promise(
        only_split(kernel, sigma=0.1, tol=tol), X, draw(kernel, X, 0.1)
    )


def test_weights_noise_repeats_and_outputs():
    X, rng = points("uniform", 700, 2)[np.r_[:700, :200]], np.random.default_rng(0)
    alpha, counts = 10 ** rng.uniform(-6, 0, 900), rng.integers(0, 3, 900)
    y = np.column_stack([wave(X), 1e5 * wave(X[:, ::-1]) + 1e6])
    model = only_split(Matern(0.2, nu=0.5), alpha=alpha, normalize_y=True).fit(
        X, y, counts
    )
    exact = exact_twin(model).set_params(alpha=alpha.repeat(counts))
    exact.fit(X.repeat(counts, axis=0), y.repeat(counts, axis=0))
    assert max(mean_errors(model, exact, X, y).values()) <= 2e-3


@settings(max_examples=15)
@given(st.integers(2, 250), st.integers(1, 3), st.floats(-3, 1), st.floats(-5, 0))
def test_few_rough_rows(count, ndim, log_scale, log_noise):
    X = points("uniform", count, ndim, seed=count)
    model = efgp(Matern(10**log_scale, nu=0.5), alpha=10**log_noise)
    assert_keeps_promise(model, X, wave(X))


@pytest.mark.parametrize("columns", [1, 2], ids=["3 columns", "4 columns"])
def test_leaving_a_constant_column(columns):
    X = np.c_[points("uniform", 1200, 2), np.full((1200, columns), 7.0)]
    assert_keeps_promise(only_split(Matern(0.3, nu=0.5), sigma=0.1), X, wave(X))


def test_a_prediction_depends_on_no_other_point_and_survives_saving():
    X = points("tracks", 3000, 2)
    model = efgp(Matern(0.3, nu=0.5) + 1, sigma=0.05).fit(X, wave(X))
    Z = np.vstack([everywhere(X, 2), [[1e200, 0]]])
    together = model.predict(Z)
    assert by_split(model)
    np.testing.assert_allclose([model.predict([z])[0] for z in Z], together, atol=1e-10)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(loaded.predict(Z), together, atol=1e-10)
    assert loaded.solver_info_ == model.solver_info_


def test_beta_is_the_features_times_the_duals():
    """Then its square is the share of ``alpha' K alpha`` that the modes carry."""
    X, kernel = points("uniform", 1500, 2), RBF(0.08)
    model = only_split(kernel, sigma=0.1, tol=1e-5).fit(X, wave(X))
    duals = exact_twin(model).fit(X, wave(X)).alpha_
    assert model.beta_ @ model.beta_ == pytest.approx(
        duals @ kernel(X) @ duals, rel=0.01
    )


def test_samples_at_many_points():
    X, kernel = points("tracks", 1500, 2), Matern(0.3, nu=0.5)
    model = efgp(kernel, sigma=0.05).fit(X, draw(kernel, X, 0.05))
    posterior: FourierPosterior = model._fitted.posterior
    Z = np.vstack([regions(X, 3)[name] for name in ("new", "outside")])
    draws = posterior.samples(Z, 150, np.random.default_rng(0)).values
    covariance = exact_twin(model).fit(X, X[:, 0]).predict(Z, return_cov=True)[1]
    assert model.solver_info_["backends"]["samples"] == "split"
    assert_moments(draws, np.zeros(len(Z)), covariance)


def test_too_few_iterations_warn_with_an_honest_estimate():
    X, kernel = points("clustered", 2000, 2), Matern(0.3, nu=0.5)
    y, model = draw(kernel, X, 0.1), efgp(kernel, sigma=0.1, max_iter=2)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model.fit(X, y)
    worst = max(mean_errors(model, exact_twin(model).fit(X, y), X, y).values())
    assert by_split(model)
    assert model.n_iter_ == 2
    assert model.tol < worst <= 2 * model.error_estimate_


def test_a_route_that_falls_behind_gives_way():
    X, kernel = points("clustered", 3000, 2), Matern(0.2, nu=0.5)
    y = draw(kernel, X, 0.05)
    model = efgp(kernel, sigma=0.05).fit(X, y)
    both = routes.MeanRoutes(model._fitted.posterior.problem.fresh())
    # A forecast that is far too hopeful sends weight space first.
    both.routes[0].seconds = 1e-3
    mean = both.solve()
    assert mean.meets(model.tol)
    assert rms(mean(X)[:, 0] - model.predict(X)) <= 2e-3 * y.std()
    assert type(mean) is type(model._fitted.posterior.mean)


def test_a_budget_ends_a_slow_solve_early_and_lets_a_quick_one_finish():
    def steps(rate):
        budget = Budget(allowed=100)
        for step in range(1, 1000):
            try:
                budget.iterated(1, 1.0, shortfall := 1e6 * rate**step, most=5000)
            except OverBudget:
                return -step
            if shortfall <= 1:
                return step

    assert steps(0.8) == 62
    assert -20 < steps(0.99) < 0


@pytest.mark.parametrize(
    ("name", "kernel", "alpha"),
    [
        ("rio_magnetic", 0.64 * Matern(0.00828), 0.006),
        ("argo_2d", 4.08 * Matern([264, 166], nu=0.5), 0.0142),
        ("argo_3d", 0.406 * Matern([9.81, 5.25, 108]), 0.0104),
    ],
    ids=["rio_magnetic", "argo_2d", "argo_3d"],
)
def test_surveys(name, kernel, alpha, data_folder):
    data = np.load(data_folder / f"{name}.npz")
    model = efgp(kernel, alpha=alpha, normalize_y=True)
    mean = model.fit(data["X_train"], data["y_train"]).predict(data["X_test"])
    assert by_split(model)
    assert rms(mean - data["exact_mean"]) <= 2e-3 * data["y_train"].std()
