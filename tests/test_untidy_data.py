"""Far rows, missing noise and long work: inputs that must not stall in silence."""

import pickle
import time
import warnings

import numpy as np
import pytest
from helpers import (
    assert_likelihood_close,
    assert_moments,
    assert_std_close,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    rms,
    wave,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import RBF, EFGPRegressor, Matern
from efgp_sklearn._numerics.solver.mean import GroupedMean
from efgp_sklearn._numerics.support.notices import LongWork

pytestmark = pytest.mark.usefixtures("off_the_line")


def far_rows(ndim):
    X = points("uniform", 1100, ndim)
    y = wave(X)
    X[0], X[1:4, 0] = -9999, 500 + X[1:4, 0]
    return X, y, [X[4:], X[1:4], X[:1]]


def far_clusters(ndim):
    X = points("uniform", 1800, ndim)
    y = wave(X)
    X[600:, 0] += 300
    X[1200:, -1] += 1000
    return X, y, np.split(X, 3)


def around(groups):
    return [everywhere(group, 8) for group in groups]


def assert_mean_close(model, exact, groups, y):
    for Z in around(groups):
        assert rms(model.predict(Z) - exact.predict(Z)) <= 2 * model.tol * y.std()


@pytest.mark.parametrize(
    ("layout", "kernel", "ndim"),
    [
        (far_rows, RBF(0.3), 2),
        (far_rows, Matern(0.1, nu=0.5), 1),
        (far_clusters, Matern(0.3), 2),
        (far_clusters, RBF(0.5), 3),
    ],
)
def test_far_groups_are_solved_apart(layout, kernel, ndim):
    X, y, groups = layout(ndim)
    model = efgp(1.0 * kernel + sk.WhiteKernel(0.02)).fit(X, y)
    exact, Z = exact_twin(model).fit(X, y), np.vstack(around(groups))
    assert isinstance(model._fitted.posterior.mean, GroupedMean)
    assert_mean_close(model, exact, groups, y)
    assert_std_close(*(m.predict(Z, return_std=True)[1] for m in (model, exact)))
    found, expected = (m.predict(Z[::5], return_cov=True)[1] for m in (model, exact))
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((found - expected) / scale).max() < 0.05
    assert_likelihood_close(model, exact, model.kernel.theta + 0.1)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(loaded.predict(Z), model.predict(Z), atol=1e-9)
    np.testing.assert_array_equal(loaded.beta_, model.beta_)


@pytest.mark.parametrize("layout", [far_rows, far_clusters])
@pytest.mark.parametrize(
    "kernel",
    [
        Matern(0.3, nu=0.5) + 4,
        Matern(0.3) + 1e-4 * sk.DotProduct(),
        sk.RationalQuadratic(0.1, 0.1),
    ],
    ids=str,
)
def test_far_groups_that_the_kernel_couples(layout, kernel):
    X, y, groups = layout(2)
    model = efgp(kernel, sigma=0.1).fit(X, y)
    exact, Z = exact_twin(model).fit(X, y), np.vstack(around(groups))
    assert model._fitted.posterior.mean.split.islands
    assert_mean_close(model, exact, groups, y)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(loaded.predict(Z), model.predict(Z), atol=1e-7)


def test_samples_around_far_groups():
    X, y, groups = far_clusters(2)
    model = efgp(RBF(0.3), sigma=0.1).fit(X, y)
    Z = np.vstack([group[:2] + 0.4 for group in groups])
    draws = model._fitted.posterior.samples(Z, 300, np.random.default_rng(0)).values
    covariance = exact_twin(model).fit(X, y).predict(Z, return_cov=True)[1]
    assert_moments(draws, np.zeros(len(Z)), covariance)


@pytest.mark.parametrize("kernel", [RBF(), Matern(nu=0.5)], ids=str)
def test_learning_with_far_rows(kernel):
    X, y, _ = far_rows(2)
    model = EFGPRegressor(1.0 * kernel + sk.WhiteKernel(), method="efgp").fit(X, y)
    exact = exact_twin(model).set_params(kernel=model.kernel_).fit(X, y)
    assert exact.log_marginal_likelihood(model.kernel_.theta) >= (
        exact.log_marginal_likelihood() - 2
    )


@pytest.mark.parametrize(
    ("scale", "optimizer", "scatter"),
    # What a fixed kernel is too smooth to follow counts as scatter too.
    [(1.0, "fmin_l_bfgs_b", "19|2|21"), (0.3, None, "19|2|21"), (1.0, None, "4.")],
)
def test_noisy_rows_without_a_noise_term_get_advice_first(scale, optimizer, scatter):
    X = points("uniform", 5000, 2)
    model = EFGPRegressor(1.0 * RBF(scale), optimizer=optimizer)
    # As an error, the warning ends the fit, so it comes before the long steps.
    with pytest.raises(
        ConvergenceWarning, match=rf"about 0\.({scatter}) .*WhiteKernel"
    ):
        model.fit(X, wave(X, 0.2))


@pytest.mark.parametrize(
    ("kernel", "learns"), [(Matern(0.3, nu=0.5), True), (Matern(0.3), False)], ids=str
)
def test_rows_without_noise_get_no_such_advice(kernel, learns):
    X = points("uniform", 1200, 2)
    model = efgp(1.0 * kernel, optimizer="fmin_l_bfgs_b" if learns else None)
    y = draw(kernel, X)
    assert rms(model.fit(X, y).predict(X) - y) <= 2e-3 * y.std()


def test_long_work_speaks_once():
    work = LongWork("The task", "Ask for less.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seconds in (10, 300, 900):
            work.expect(seconds)
    assert [str(w.message) for w in caught] == [
        "The task may take about 5 minutes. Ask for less."
    ]
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_slow_start_alone_forecasts_no_long_work(monkeypatch):
    work, later = LongWork("The task", "Ask for less."), time.perf_counter() + 16
    monkeypatch.setattr(time, "perf_counter", lambda: later)
    work.modelled(spent=0.01, left=2)
    with pytest.raises(UserWarning, match="about 3 minutes"):
        work.modelled(spent=8, left=82)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_solve_of_many_minutes_says_so_before_it_starts():
    X = points("clustered", 100_000, 3)
    model = efgp(Matern(0.3, nu=0.5), sigma=0.01, copy_X_train=False, tol=1e-5)
    with pytest.raises(UserWarning, match=r"Solving for the mean may take.*larger tol"):
        model.fit(X, wave(X, 0.01))


def test_many_rows_at_few_places_are_one_small_system():
    X = points("uniform", 60, 2).repeat(25, axis=0)
    kernel = 1.0 * Matern(0.3, nu=0.5) + sk.WhiteKernel(0.1)
    model = efgp(kernel, optimizer="fmin_l_bfgs_b").fit(X, wave(X))
    exact = exact_twin(model).set_params(kernel=model.kernel_, optimizer=None)
    value, gradient = exact.fit(X, wave(X)).log_marginal_likelihood(
        model.kernel_.theta, eval_gradient=True
    )
    assert model.solver_info_["backends"]["search"] == "dense"
    assert model.log_marginal_likelihood_value_ == pytest.approx(value, abs=1e-6)
    assert np.abs(gradient).max() < 0.5
