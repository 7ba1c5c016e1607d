"""The search on the exact path: plateaus, jobs, and the notice of a long fit."""

import os
import pickle
import warnings

import numpy as np
import pytest
from helpers import points, wave
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, PairwiseKernel, WhiteKernel

from efgp_sklearn import RBF, Columns, EFGPRegressor, LonLat, Matern, Oscillator

X = points("uniform", 150, 2)
Y, UTM = wave(X), [5e5, 5.6e6]
LINEAR = Columns(DotProduct(1, "fixed"), [1])
# A kernel with scikit-learn's default scales, X in awkward units, and a good start.
SURVEYS = {
    "metres": (Matern(), 2e4 * X + UTM, Matern(5e3)),
    "two units": (RBF([1, 1]), X * [2e4, 1], RBF([5e3, 0.3])),
    "tiny": (RBF(), 2e-4 * X, RBF(5e-5)),
    "globe": (LonLat(Matern()), 60 * X, LonLat(Matern(2000.0))),
    "seconds": (Columns(Oscillator(), [0]), 8e4 * X, Columns(Oscillator(7e4), [0])),
    "covariate": (
        Columns(Matern(), [0]) + LINEAR,
        X * [2e4, 1],
        Columns(Matern(5e3), [0]) + LINEAR,
    ),
}


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize("name", SURVEYS)
def test_auto_leaves_the_plateau(name):
    default, given, good = SURVEYS[name]
    weights = np.ones(len(X)) if name == "tiny" else None
    ours = EFGPRegressor(1.0 * default + WhiteKernel(), normalize_y=True)
    best = GaussianProcessRegressor(1.0 * good + WhiteKernel(0.1), normalize_y=True)
    ours.fit(given, Y, weights), best.fit(given, Y)
    assert ours.method_ == "exact"
    reached = best.log_marginal_likelihood(ours.kernel_.theta)
    assert reached > best.log_marginal_likelihood() - 0.1


@pytest.mark.filterwarnings("ignore:The optimal value found")
def test_exact_keeps_scikit_learns_result_and_warns():
    kernel, metres = 1.0 * Matern() + WhiteKernel(), SURVEYS["metres"][1]
    theirs = GaussianProcessRegressor(kernel, normalize_y=True).fit(metres, Y)
    assert theirs.score(metres[:50] + 100, Y[:50]) < 0.1
    with pytest.warns(ConvergenceWarning, match="practically diagonal.*method='auto'"):
        ours = EFGPRegressor(kernel, normalize_y=True, method="exact").fit(metres, Y)
    np.testing.assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The optimal value found")
def test_rows_that_are_only_noise_get_no_advice():
    noise = np.random.default_rng(3).normal(size=len(X))
    model = EFGPRegressor(1.0 * Matern() + WhiteKernel(), method="exact")
    assert np.abs(model.fit(2e4 * X, noise).predict(2e4 * X[:20] + 100)).max() < 0.01


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("weights", [None, np.ones(60)], ids=["plain", "weighted"])
def test_jobs_share_the_restarts(weights, tmp_path):
    def optimizer(loss, theta, bounds):
        (tmp_path / str(os.getpid())).touch()
        found = optimize.minimize(loss, theta, jac=True, bounds=bounds)
        return found.x, found.fun

    options = {"n_restarts_optimizer": 3, "random_state": 0, "optimizer": optimizer}
    kernel = RBF(1e-3) + WhiteKernel()
    ours = EFGPRegressor(kernel, n_jobs=2, **options).fit(X[:60], Y[:60], weights)
    assert os.getpid() not in (used := [int(p.name) for p in tmp_path.iterdir()])
    assert used
    theirs = GaussianProcessRegressor(kernel, **options).fit(X[:60], Y[:60])
    np.testing.assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-3)


def test_n_jobs_is_checked_and_kept():
    with pytest.raises(ValueError, match="n_jobs"):
        EFGPRegressor(n_jobs=0).fit(X, Y)
    assert pickle.loads(pickle.dumps(EFGPRegressor(n_jobs=-1))).n_jobs == -1


def notice_of(kernel, count, weights=None, **options):
    """Return the notice, which comes before the work and here takes its place."""
    given = points("uniform", count, 2)
    model = EFGPRegressor(kernel + WhiteKernel(), max_memory=1e11, **options)
    with warnings.catch_warnings(), pytest.raises(UserWarning) as caught:
        warnings.filterwarnings("error", "The exact fit")
        model.fit(given, wave(given), weights)
    return str(caught.value)


def test_the_notice_of_a_long_fit_gives_advice_that_applies():
    built_in = notice_of(RBF(), 9000, np.arange(9000) < 8000, method="exact")
    assert "8,000 rows" in built_in and "method='auto'" in built_in
    assert "kernel" not in built_in
    assert "does not support the kernel Pairwise" in notice_of(PairwiseKernel(), 8000)


@pytest.mark.filterwarnings("error::UserWarning")
def test_rows_of_zero_weight_bring_no_notice():
    given = points("uniform", 50_000, 2)
    model = EFGPRegressor(RBF(0.3) + WhiteKernel(0.1))
    model.fit(given, wave(given), np.arange(len(given)) < 100)
    assert model.method_ == "exact"
