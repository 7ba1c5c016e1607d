"""Linear effects beside a stationary kernel, from every kind of input."""

import pickle
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from by_hand import ExactGP, distance, matern32
from helpers import assert_std_close, efgp, exact_twin, rms
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared
from sklearn.gaussian_process.kernels import WhiteKernel as White
from structured import CASES, NOISE, REST, bell, exact_gp, linear
from test_backends import problem_of

from efgp_sklearn import RBF, Columns, Matern
from efgp_sklearn._numerics.inference import selection
from efgp_sklearn._numerics.inference.likelihood_plans import (
    iterative_likelihood,
    split_likelihood,
)
from efgp_sklearn._numerics.inference.neighbours import NeighbourLikelihood, OrderedRows
from efgp_sklearn._numerics.split.metric import Metric
from efgp_sklearn._numerics.split.products import Products
from efgp_sklearn._numerics.weight_space.goals import LikelihoodGoal

pytestmark = pytest.mark.usefixtures("off_the_line")

SMOOTH = Columns(RBF(0.3), [0, 1]) + Columns(DotProduct(), REST)


def smooth(X, Y):
    return bell(distance(X, Y, [0, 1], 0.3)) + linear(X, Y, REST)


def hundred(count, seed):
    """Sixty noisy covariates, and a factor of forty levels."""
    rng = np.random.default_rng(seed)
    factor = np.eye(40)[rng.integers(40, size=count)]
    X = np.hstack([rng.random((count, 2)), rng.normal(size=(count, 60)), factor])
    return X, np.sin(5 * X[:, 0]) + X[:, 2:] @ np.cos(np.arange(100)) / 9 + rng.normal(
        0, 0.2, count
    )


def assert_agrees(model, exact, Z):
    mean, std = model.predict(Z, return_std=True)
    assert rms(mean - exact.mean(Z)) <= 2e-3 * exact.y.std()
    assert_std_close(std, exact.std(Z))
    value = model.log_marginal_likelihood_value_
    assert value == pytest.approx(exact.likelihood, abs=0.002 * len(exact.X))


@pytest.mark.parametrize("kind", ["arrays", "summary", "stream", "dask", "resumed"])
def test_a_hundred_covariates(kind):
    (X, y), Z = hundred(1200, 0), hundred(50, 1)[0]
    domain = [[0, 1]] * 2 + [[-np.inf, np.inf]] * 100
    model = efgp(SMOOTH, alpha=0.04, domain=domain, expected_samples=2000)
    model.set_params(copy_X_train=kind == "arrays")
    if kind == "dask":
        model.fit(da.from_array(X, (500, -1)), da.from_array(y, 500))
    elif kind in ("stream", "resumed"):
        (model.fit if kind == "resumed" else model.partial_fit)(X[:700], y[:700])
        model = pickle.loads(pickle.dumps(model)).partial_fit(X[700:], y[700:])
    else:
        model = pickle.loads(pickle.dumps(model.fit(X, y)))
    assert_agrees(model, ExactGP(smooth, X, y, 0.04), Z)


@pytest.mark.parametrize("nu", [0.5, np.inf])
@pytest.mark.parametrize("uneven", ["alpha", "weights"])
def test_several_outputs_of_uneven_noise(uneven, nu):
    rng, case = np.random.default_rng(0), CASES["revisits"]
    X, y = exact_gp("revisits").X, exact_gp("revisits").y
    y, noise = (
        np.c_[y, 50 + X[:, 2] + X[:, 0] ** 2],
        NOISE * rng.uniform(0.3, 3, len(X)),
    )
    kernel = Columns(Matern(0.3, nu=nu), [0, 1]) + 0.1 * Columns(DotProduct(), REST)
    model = efgp(kernel, alpha=noise, normalize_y=True)
    twin, weights = exact_twin(model), None
    if uneven == "weights":
        model.set_params(alpha=1.0)
        weights = 1 / noise
        # Weights count in normalize_y, which the twin has no way to follow.
        for each in model, twin:
            each.set_params(normalize_y=False)
    Z = np.vstack(list(case.targets(X, 20).values()))
    mean, std = model.fit(X, y, weights).predict(Z, return_std=True)
    true_mean, true_std = twin.fit(X, y).predict(Z, return_std=True)
    assert model.solver_info_["backends"]["mean"] == (
        "split" if nu < 1 else "iterative"
    )
    assert (rms(mean - true_mean) <= 2e-3 * y.std(axis=0)).all()
    assert_std_close(std, true_std)
    if uneven == "alpha":
        found, true = (
            m.log_marginal_likelihood(kernel.theta, True) for m in (model, twin)
        )
        assert found[0] == pytest.approx(true[0], abs=0.002 * y.size)
        np.testing.assert_allclose(found[1], true[1], rtol=0.01, atol=1)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_covariates_too_large_for_the_exact_gp(nu):
    """Metres of northing, a copy, and a constant: a well-scaled twin is the truth."""
    rng = np.random.default_rng(0)
    P, Q = rng.random((800, 3)), rng.uniform(-0.5, 1.5, (60, 3))
    y = 3 * P[:, 1] + P[:, 2] + np.sin(6 * P[:, 0]) + rng.normal(0, 0.1, len(P))

    def columns(A):
        return np.c_[
            A[:, :2], 6e6 + 1e4 * A[:, 1], 1e5 * A[:, [2, 2]], np.full(len(A), 1e6)
        ]

    def flat_effects(A, B):
        r = distance(A, B, [0, 1], 0.3)
        return (np.exp(-r) if nu < 1 else matern32(r)) + 1e6 * linear(A, B, [1, 2])

    kernel = Columns(Matern(0.3, nu=nu), [0, 1]) + Columns(DotProduct(), REST)
    model, exact = efgp(kernel, alpha=0.01), ExactGP(flat_effects, P, y, 0.01)
    mean, std = model.fit(columns(P), y).predict(columns(Q), return_std=True)
    assert rms(mean - exact.mean(Q)) <= 2e-3 * y.std()
    assert_std_close(std, exact.std(Q))


def test_the_std_beside_precise_rows_takes_few_steps(monkeypatch):
    """The covariates' solves need a finer preconditioner as much as that of y."""
    monkeypatch.setattr(selection, "MOST_DENSE_POINTS", 0)
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((900, 3)) ** 2, rng.normal(size=900)]
    kernel = 9 * Columns(RBF(0.25), [0, 1, 2]) + Columns(DotProduct(), [3])
    noise = 10 ** rng.uniform(-6, 0, len(X))
    y = np.linalg.cholesky(kernel(X) + np.diag(noise)) @ rng.normal(size=len(X))
    model, Z = efgp(kernel, alpha=noise).fit(X, y), X[np.argsort(noise)[::20]]
    with mock.patch.object(
        Products, "__call__", autospec=True, side_effect=Products.__call__
    ) as product:
        std = model.predict(Z, return_std=True)[1]
    assert_std_close(std, exact_twin(model).fit(X, y).predict(Z, return_std=True)[1])
    # With the first preconditioner throughout, it takes 3,400 products of one vector.
    assert 0 < product.call_count < 1400


@pytest.mark.parametrize(("count", "repeats"), [(1, 1), (1, 4), (3, 1)])
def test_the_std_where_an_error_cancels_the_effects(count, repeats, monkeypatch):
    """Of many points near precise rows, some differ by just the solve's error."""
    monkeypatch.setattr(selection, "MOST_DENSE_POINTS", 0)
    rng = np.random.default_rng(0)
    places = np.repeat(rng.random((300, 2)), repeats, axis=0)
    X = np.c_[places, rng.normal(size=(len(places), count))]
    y, noise = np.sin(5 * X[:, 0]) + X[:, 2], 10 ** rng.uniform(-8, -2, len(X))
    Z = np.repeat(X[::repeats], 10, axis=0)
    Z[:, 2:] += rng.normal(size=(len(Z), count)) * 10 ** rng.uniform(-2, 0, (len(Z), 1))
    kernel = Columns(Matern(0.15), [0, 1]) + Columns(DotProduct(), REST)
    model = efgp(kernel, alpha=noise, method="split").fit(X, y)
    expected = exact_twin(model).fit(X, y).predict(Z, return_std=True)[1]
    assert_std_close(model.predict(Z, return_std=True)[1], expected)


def test_correlations_between_precise_rows_and_extreme_covariates():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((1500, 3)), rng.normal(size=(1500, 4))]
    kernel = Columns(Matern(0.2, nu=0.5), [0, 1, 2])
    kernel += Columns(DotProduct(), slice(3, None))
    noise = np.where(np.arange(len(X)) < 40, 5e-4, 0.05)
    y = np.linalg.cholesky(kernel(X) + np.diag(noise)) @ rng.normal(size=len(X))
    model = efgp(kernel, alpha=noise, method="split").fit(X, y)
    Z = np.r_[X[:40], X[-10:] * [1, 1, 1, 300, 300, 300, 300]]
    found = model.predict(Z, return_cov=True)[1]
    expected = exact_twin(model).fit(X, y).predict(Z, return_cov=True)[1]
    std = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(std, std)).max() < 0.1


def test_a_dot_product_alone_takes_any_number_of_columns():
    (X, y), Z = hundred(500, 0), hundred(50, 1)[0]
    exact = ExactGP(lambda A, B: linear(A, B, slice(None)), X, y, 0.04)
    assert_agrees(efgp(DotProduct(), alpha=0.04).fit(X, y), exact, Z)


def test_the_likelihood_by_neighbours_is_exact_with_all_of_them():
    X, y = CASES["revisits"].data(90)
    model = efgp(CASES["revisits"].kernel + White(NOISE)).fit(X, np.c_[y, X[:, 2]])
    problem = problem_of(model)
    ordered = OrderedRows(problem, Metric(np.ones(2)))
    backend = NeighbourLikelihood(
        ordered, ordered.conditionals(np.inf, 90), problem.noise
    )
    found = backend(problem.kernel, 2)
    twin = exact_twin(model).fit(X, np.c_[y, X[:, 2]])
    value, gradient = twin.log_marginal_likelihood(model.kernel_.theta, True)
    assert found.value == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(found.gradient, gradient, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("plan", [split_likelihood, iterative_likelihood])
def test_the_likelihood_beside_a_season(plan):
    rng = np.random.default_rng(0)
    X = np.c_[rng.uniform(0, 6, 700), rng.normal(size=(700, 2))]
    y = np.sin(2 * np.pi * X[:, 0]) + X[:, 1] + rng.normal(0, 0.2, 700)
    in_time = ExpSineSquared(1.5, 1.0, periodicity_bounds="fixed") + 0.1 * Matern(0.2)
    kernel = Columns(in_time, [0]) + 0.5 * Columns(DotProduct(), [1, 2]) + White(0.04)
    model = efgp(kernel).fit(X, y)
    goal = LikelihoodGoal(problem_of(model), level=2)
    found = plan(goal).likelihood(goal.problem.kernel, 1)
    value, gradient = (
        exact_twin(model).fit(X, y).log_marginal_likelihood(kernel.theta, True)
    )
    assert found.value == pytest.approx(value, abs=0.002 * len(X))
    np.testing.assert_allclose(found.gradient, gradient, rtol=0.01, atol=0.5)


@pytest.mark.parametrize("streamed", [False, True])
def test_learning_recovers_the_effects(streamed):
    rng, effects = np.random.default_rng(0), np.array([2.0, -1.0, 0.0, 0.5])
    X = np.c_[rng.random((20_000, 2)), rng.normal(size=(20_000, 4))]
    y = np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1]) + X[:, 2:] @ effects
    kernel = 1.0 * Columns(RBF(0.5), [0, 1]) + White()
    kernel += 0.1 * Columns(DotProduct(sigma_0_bounds="fixed"), REST)
    domain = [[0, 1]] * 2 + [[-9, 9]] * 4
    model = efgp(kernel, optimizer="fmin_l_bfgs_b", domain=domain, expected_samples=2e4)
    (model.partial_fit if streamed else model.fit)(X, y + rng.normal(0, 0.1, len(X)))
    steps = model.predict(np.c_[np.full((5, 2), 0.5), np.eye(5, 4, -1)])
    np.testing.assert_allclose(steps[1:] - steps[0], effects, atol=3e-3)
    assert model.kernel_.k1.k2.noise_level == pytest.approx(0.01, rel=0.05)
    assert model.kernel_.k2.k1.constant_value == pytest.approx(
        np.mean(effects**2), rel=0.3
    )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [(3, np.nan, "X contains NaN"), (1, 2.0, "feature 1")],
)
def test_a_bad_chunk_changes_nothing(column, value, message):
    X, y = exact_gp("covariates").X, exact_gp("covariates").y
    domain = [[0, 1]] * 2 + [[-np.inf, np.inf]] * 6
    model = efgp(SMOOTH, alpha=NOISE, domain=domain, expected_samples=900).partial_fit(
        X, y
    )
    before, bad = model.predict(X), X.copy()
    bad[5, column] = value
    with pytest.raises(ValueError, match=message):
        model.partial_fit(bad, y)
    np.testing.assert_array_equal(model.predict(X), before)


def test_only_covariates_may_have_an_infinite_domain():
    with pytest.raises(ValueError, match="finite bounds for feature 1"):
        efgp(SMOOTH, domain=[[0, 1], [0, np.inf], [0, 1]]).partial_fit(
            [[0.5] * 3], [1.0]
        )
