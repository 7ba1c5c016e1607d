"""Each solver by name, and the measured errors of the split's likelihood and std."""

import pickle
import tracemalloc

import numpy as np
import pytest
from by_hand import ExactGP
from helpers import (
    assert_keeps_promise,
    assert_likelihood_close,
    assert_std_close,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    wave,
)
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import DotProduct
from sklearn.gaussian_process.kernels import WhiteKernel as White
from structured import globe

from efgp_sklearn import Columns, LonLat, Matern, Rotated
from efgp_sklearn._interface.kernel_adapter import VerbatimKernel
from efgp_sklearn._numerics.inference.prior_draws import _SplitSampler
from efgp_sklearn._numerics.split.system import SplitSystem
from efgp_sklearn._numerics.support.resources import Settings
from efgp_sklearn._numerics.variance import checked

CROSSED = Matern([0.5, 0.05]) + Matern([0.05, 0.5])
PRODUCT = Columns(Matern(0.3, nu=0.5), [0]) * Columns(Matern(0.1, nu=0.5), [1])


def by_split(kernel, **options):
    return efgp(kernel, method="split", **options)


def backends(model):
    return model.solver_info_["backends"]


@pytest.mark.parametrize(
    ("method", "mean", "likelihood"),
    [("weight_space", "iterative", "factored"), ("split", "split", "split")],
)
def test_a_named_solver_runs_also_after_a_pickle(method, mean, likelihood):
    X, kernel = points("uniform", 300, 1), Matern(0.2, nu=2.5) + White(0.05)
    y, model = draw(kernel, X), efgp(kernel, method=method)
    assert_keeps_promise(model, X, y)
    model = pickle.loads(pickle.dumps(model))
    assert_likelihood_close(model, exact_twin(model).fit(X, y), kernel.theta + 0.1)
    assert backends(model) == {"mean": mean, "likelihood": likelihood}


def test_the_split_says_what_it_cannot_serve():
    X = points("uniform", 50, 5)
    with pytest.raises(ValueError, match="at most 4 axes"):
        by_split(Matern(), sigma=0.1).fit(X, wave(X))
    with pytest.raises(ValueError, match="partial_fit needs"):
        by_split(Matern(), sigma=0.1, domain=[[0, 1]]).partial_fit(X[:, :1], wave(X))


def test_the_globe_and_time():
    rng = np.random.default_rng(0)
    X, Z = (np.c_[globe(rng, n), rng.random(n)] for n in (700, 60))
    kernel = Columns(LonLat(Matern(4000.0)), [0, 1]) * Columns(Matern(0.5), [2])
    y = draw(kernel, X, 0.1)
    model, exact = by_split(kernel, sigma=0.1).fit(X, y), ExactGP(kernel, X, y, 0.01)
    mean, std = model.predict(Z, return_std=True)
    assert backends(model) == {"mean": "split", "variance": "local"}
    np.testing.assert_allclose(mean, exact.mean(Z), atol=3e-3 * y.std())
    assert_std_close(std, exact.std(Z))


def test_neighbours_follow_a_rotated_kernel():
    X, kernel = points("uniform", 1200, 2), Rotated(Matern([1.0, 0.02]), 40.0)
    model = by_split(kernel, sigma=0.1).fit(X, draw(kernel, X, 0.1))
    # The nearest rows in the plane leave about a hundred.
    assert model.n_iter_ < 20


@pytest.mark.parametrize(
    ("latent", "layout"),
    [
        (Rotated(Matern([0.5, 0.01]), 35.0), "tracks"),
        (CROSSED, "uniform"),
        (PRODUCT, "duplicates"),
        (Columns(Matern(0.1), [0]) + Columns(DotProduct(), [1]), "gaps"),
    ],
    ids=str,
)
def test_the_likelihood_is_within_its_standard_error(latent, layout):
    X, kernel = points(layout, 800, 2), latent + White(0.01)
    y, theta = draw(kernel, X), kernel.theta + 0.05
    model = by_split(kernel, tol=0.1).fit(X, y)
    exact, value = exact_twin(model).fit(X, y), model.log_marginal_likelihood()
    error = model.solver_info_["likelihood_standard_error"]
    assert backends(model)["likelihood"] == "split"
    assert abs(value - exact.log_marginal_likelihood()) <= 4 * error <= 0.002 * len(X)
    assert_likelihood_close(model, exact, theta)


def test_the_likelihood_is_repeatable_and_smooth():
    X, kernel = points("clustered", 800, 2), C() * Matern(0.1, nu=0.5) + White(0.01)
    likelihood = by_split(kernel, tol=0.1).fit(X, wave(X)).log_marginal_likelihood
    theta, step = kernel.theta, np.array([1e-3, 2e-3, -1e-3])
    value, gradient = likelihood(theta, eval_gradient=True)
    change = likelihood(theta + step) - likelihood(theta - step)
    assert change == pytest.approx(2 * step @ gradient, rel=0.02)
    assert likelihood(theta, eval_gradient=True)[0] == value


def test_learning_ends_at_the_exact_optimum():
    X, start = points("tracks", 1100, 2), C(2.0) * Matern([0.3, 0.3]) + White(0.1)
    y = draw(Matern([0.3, 0.04]), X, 0.1)
    model = by_split(start, optimizer="fmin_l_bfgs_b", tol=0.1).fit(X, y)
    exact = exact_twin(model).set_params(kernel=model.kernel_).fit(X, y)
    reached = exact.log_marginal_likelihood(model.kernel_.theta)
    assert backends(model)["search"] == "split"
    assert reached >= exact.log_marginal_likelihood() - 1


@pytest.mark.parametrize(
    ("kernel", "layout"),
    [
        (Rotated(Matern([1.0, 0.02]), 40.0), "tracks"),
        (Rotated(Matern([0.8, 0.04]), -45.0), "lattice"),
        (CROSSED, "lattice"),
        (PRODUCT, "clustered"),
    ],
    ids=str,
)
def test_std_where_the_nearest_rows_are_not_the_most_telling(kernel, layout):
    X = points(layout, 1600, 2)
    X = X[np.hypot(*(X - 0.45).T) > 0.15]
    model, Z = by_split(kernel, sigma=0.06, tol=0.1).fit(X, wave(X)), everywhere(X, 8)
    expected = exact_twin(model).fit(X, wave(X)).predict(Z, return_std=True)[1]
    assert_std_close(model.predict(Z, return_std=True)[1], expected)
    assert backends(model)["variance"] == "local"


def test_a_std_whose_solve_stops_short_warns(monkeypatch):
    X, solve = points("tracks", 600, 2), SplitSystem.solve
    model = by_split(CROSSED, sigma=0.06, tol=0.1).fit(X, wave(X))
    monkeypatch.setattr(checked, "greedy_seconds", lambda *_: np.inf)
    Z = everywhere(X, 2)
    expected = exact_twin(model).fit(X, wave(X)).predict(Z, return_std=True)[1]
    np.testing.assert_allclose(model.predict(Z, True)[1], expected, rtol=0.01)
    monkeypatch.setattr(SplitSystem, "solve", lambda *given: solve(*given[:4], None, 1))
    with pytest.warns(UserWarning, match="standard deviation"):
        model.predict(Z, return_std=True)


def test_draws_on_the_globe_have_the_exact_spread():
    rng, kernel = np.random.default_rng(0), LonLat(Matern(3000.0, nu=0.5))
    X, Z = globe(rng, 900), globe(rng, 2100)
    y = draw(kernel, X, 0.05)
    model, exact = by_split(kernel, sigma=0.05), ExactGP(kernel, X, y, 0.05**2)
    draws = model.fit(X, y).sample_y(Z, 3) - exact.mean(Z)[:, None]
    white = np.linalg.solve(np.linalg.cholesky(exact.covariance(Z[2:])), draws[2:])
    assert backends(model)["samples"] == "split"
    assert white.std() == pytest.approx(1, abs=0.06)


def test_prior_draws_that_fall_behind_take_a_dense_factor():
    X = points("uniform", 2100, 2)
    smooth = Matern([1, 0.02], nu=2.5) + Matern([0.02, 1], nu=2.5)
    kernel = VerbatimKernel(smooth + White(0.1), 2).framed(X)[0]
    sampler = _SplitSampler(kernel, X, 1e-6, Settings(), 8)
    draws = sampler.draw(8, np.random.default_rng(0))
    factor = np.linalg.cholesky(smooth(X) + 1e-8 * np.eye(len(X)))
    assert sampler._seconds_a_draw == 0
    assert np.linalg.solve(factor, draws).std() == pytest.approx(1, abs=0.02)


def test_each_query_keeps_to_max_memory():
    (X, Z), limit = np.random.default_rng(0).random((2, 12_000, 10)), 6e7
    kernel = C() * Columns(Matern(0.1, nu=0.5), [0, 1]) + White(0.01)
    kernel += Columns(DotProduct(), slice(2, None))
    model = by_split(kernel, max_memory=limit)
    for query in (
        lambda: model.fit(X, wave(X[:, :2])),
        lambda: model.predict(Z[:300], return_std=True),
        lambda: model.log_marginal_likelihood(kernel.theta, eval_gradient=True),
        lambda: model.sample_y(Z[:300], 2),
    ):
        tracemalloc.start()
        query()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < limit
