"""The covariance by a solve for each point, against scikit-learn's exact GP."""

import numpy as np
import pytest
from helpers import efgp, everywhere, exact_twin, points, wave
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared

from efgp_sklearn import RBF, Columns, Matern
from efgp_sklearn._numerics.inference.solved_variances import solved_variances
from efgp_sklearn._numerics.solver.mean import GroupedMean
from efgp_sklearn._numerics.variance import local

X = points("gaps", 900, 2)
UNEVEN = 10 ** np.random.default_rng(0).uniform(-7, -1, len(X))
CROSSED = Matern([0.5, 0.02]) + Matern([0.02, 0.5], nu=2.5)


def assert_same_covariance(found, expected, error):
    std = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(std, std)).max() < error
    np.testing.assert_allclose(found, found.T, rtol=1e-9, atol=1e-12)


def by_solves(kernel, alpha, X, Z, **options):
    """Return the solved and the exact covariance at Z, and the model's mean."""
    model = efgp(kernel, alpha=alpha, method="split", tol=0.01, **options)
    posterior = model.fit(X, wave(X, 0))._fitted.posterior
    expected = exact_twin(model).fit(X, wave(X, 0)).predict(Z, return_cov=True)[1]
    backend = solved_variances(*posterior.outer, np.diag(expected).min())
    assert backend.name == "split"
    return backend.covariance(Z), expected, posterior.mean


@pytest.mark.parametrize(
    ("kernel", "alpha"),
    [
        (Matern(0.2, nu=2.5), 1e-8),
        (Matern(0.1), UNEVEN),
        (RBF(0.3), 0.01),
        (CROSSED, 1e-4),
        (Matern(0.1) + 100 * DotProduct(), 0.01),
    ],
    ids=["low noise", "uneven noise", "smooth", "crossed", "trend"],
)
def test_points_on_among_and_far_from_the_rows(kernel, alpha):
    # These are more points than one piece holds.
    found, expected, _ = by_solves(kernel, alpha, X, everywhere(X, 12))
    assert found.error == 0
    assert_same_covariance(found.values, expected, 0.02)


def test_far_apart_groups_are_solved_each_alone():
    both = np.vstack([X, 1e4 + X[:700]])
    Z = np.vstack([everywhere(X, 3), 1e4 + everywhere(X, 3), [[5e3, 5e3]]])
    found, expected, mean = by_solves(Matern(0.1), 0.01, both, Z)
    assert isinstance(mean, GroupedMean)
    assert_same_covariance(found.values, expected, 0.02)


def test_a_solve_that_is_cut_short_counts_as_an_error():
    with pytest.warns(Warning, match="max_iter"):
        found = by_solves(CROSSED, 1e-4, X, everywhere(X, 2), max_iter=1)[0]
    assert found.error == np.inf


def test_a_few_points_under_a_season_need_no_coarse_grid(monkeypatch):
    X = points("gaps", 900, 3)
    kernel = Columns(Matern(0.5), [0, 1]) * Columns(ExpSineSquared(1.5, 0.4), [2])
    model = efgp(kernel, sigma=0.1, method="split").fit(X, wave(X))
    monkeypatch.delattr(local, "TrendShare")
    found = model.predict(Z := everywhere(X, 3), return_cov=True)[1]
    expected = exact_twin(model).fit(X, wave(X)).predict(Z, return_cov=True)[1]
    assert model.solver_info_["backends"]["covariance"] == "split"
    assert_same_covariance(found, expected, 0.1)
