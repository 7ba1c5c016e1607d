"""Uncertainties and the likelihood where noise variances span eight decades."""

import numpy as np
import pytest
from helpers import assert_moments, assert_std_close, draw, efgp, everywhere, points
from sklearn.gaussian_process import GaussianProcessRegressor

from efgp_sklearn import RBF, Matern

pytestmark = pytest.mark.usefixtures("off_the_line")

COUNT = 1400
PATTERNS = {
    "few precise": lambda X, rng: np.where(rng.random(len(X)) < 0.02, 1e-8, 1.0),
    "decades": lambda X, rng: 10 ** rng.uniform(-8, 0, len(X)),
    "by place": lambda X, rng: 10 ** (-8 * X[:, 0]),
}


def fitted(kernel, ndim, pattern, by_weights, **options):
    """Return our model, the exact one, the rows from most precise, and their noise."""
    X, rng = points("uniform", COUNT, ndim), np.random.default_rng(5)
    noise = PATTERNS[pattern](X, rng)
    X, noise = X[np.argsort(noise)], np.sort(noise)
    y = draw(kernel, X) + np.sqrt(noise) * rng.normal(size=COUNT)
    model = efgp(kernel, alpha=1.0 if by_weights else noise, tol=0.3, **options)
    model.fit(X, y, 1 / noise if by_weights else None)
    exact = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None).fit(X, y)
    return model, exact, X, noise


@pytest.mark.parametrize(
    ("kernel", "ndim", "pattern", "by_weights"),
    [
        (RBF(0.2), 2, "few precise", False),
        (RBF(0.2), 2, "few precise", True),
        (RBF(0.02), 1, "by place", True),
        (RBF(0.3), 2, "decades", False),
        (Matern(0.3), 2, "few precise", False),
        (Matern(0.3), 2, "few precise", True),
        (Matern(0.3, nu=0.5), 2, "decades", True),
        (Matern(0.05, nu=2.5), 1, "by place", False),
        (Matern(0.6, nu=2.5), 1, "decades", True),
    ],
    ids=str,
)
def test_std_covariance_and_likelihood(kernel, ndim, pattern, by_weights):
    model, exact, X, noise = fitted(kernel, ndim, pattern, by_weights)
    Z = np.vstack([X[:20], X[:20] + 1e-3, X[::20], everywhere(X, 10)])
    expected = exact.predict(Z, return_cov=True)[1]
    std = np.sqrt(np.diag(expected))
    assert_std_close(model.predict(Z, return_std=True)[1], std)
    found = model.predict(Z, return_cov=True)[1]
    own = np.sqrt(np.diag(found))
    gaps = found / np.outer(own, own) - expected / np.outer(std, std)
    assert np.abs(gaps).max() < 0.06
    # A weight w stands for w rows, whose density has w - 1 more normalising factors.
    repeats = np.log(noise) - (1 / noise - 1) * np.log(2 * np.pi)
    likelihood = exact.log_marginal_likelihood() + by_weights * repeats.sum() / 2
    assert abs(model.log_marginal_likelihood() - likelihood) <= 0.002 * COUNT


@pytest.mark.parametrize(
    ("kernel", "ndim", "by_weights"),
    [(RBF(0.2), 2, False), (Matern(0.5, nu=2.5), 1, True)],
)
def test_samples_at_many_points(kernel, ndim, by_weights):
    model, exact, X, _ = fitted(kernel, ndim, "few precise", by_weights)
    Z = np.vstack([X[:6], everywhere(X, 400)])
    draws = model.sample_y(Z, 100) - model.predict(Z)[:, None]
    chosen = np.r_[:6, 406:2400:500]
    covariance = exact.predict(Z[chosen], return_cov=True)[1]
    assert_moments(draws[chosen], np.zeros(len(chosen)), covariance)


def test_a_stream_with_a_few_heavy_rows():
    X, kernel = points("uniform", COUNT, 1), RBF(0.1)
    weights = np.r_[np.full(5, 1e6), np.ones(COUNT - 5)]
    y = draw(kernel, X)
    model = efgp(kernel, alpha=0.1, domain=[[0, 1]]).partial_fit(X, y, weights)
    exact = GaussianProcessRegressor(kernel, alpha=0.1 / weights, optimizer=None)
    assert_std_close(
        *(m.predict(X[:200], return_std=True)[1] for m in (model, exact.fit(X, y)))
    )
