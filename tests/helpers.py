"""Data, and the comparison with scikit-learn's exact GP that most tests share."""

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor

from efgp_sklearn import EFGPRegressor

LAYOUTS = ("uniform", "clustered", "gaps", "lattice", "tracks", "duplicates")


def points(layout, count, ndim, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((count, ndim))
    if layout == "clustered":
        centres = rng.random((6, ndim))
        X[count // 20 :] = rng.normal(rng.choice(centres, count - count // 20), 0.02)
    elif layout == "gaps":
        X = rng.random((4 * count, ndim))
        X = X[np.linalg.norm(X - 0.45, axis=1) > 0.12 * ndim][:count]
    elif layout == "lattice":
        axes = [np.linspace(0, 1, round(count ** (1 / ndim)))] * ndim
        X = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, ndim)
    elif layout == "tracks":
        start, end = rng.random((2, 8, ndim))[:, rng.integers(8, size=count)]
        X = start + (end - start) * rng.random((count, 1))
    elif layout == "duplicates":
        X = X[rng.integers(count // 10, size=count)]
    return X


def draw(kernel, X, sigma=0.0, seed=1):
    """Draw from the prior by a dense Cholesky factor."""
    factor = np.linalg.cholesky(kernel(X) + (sigma**2 + 1e-9) * np.eye(len(X)))
    return factor @ np.random.default_rng(seed).standard_normal(len(X))


def wave(X, sigma=0.1, seed=1):
    noise = sigma * np.random.default_rng(seed).standard_normal(len(X))
    return np.sin(X @ (7.0, 4.0, 3.0, 2.0, 1.0)[: X.shape[1]] + 1) + noise


def regions(X, count=300):
    """Return targets in each place where the tolerance is promised."""
    rng = np.random.default_rng(2)
    low, high = X.min(axis=0).astype(float), X.max(axis=0).astype(float)
    side = np.where(high > low, high - low, 1)
    inside = low + (high - low) * rng.random((count, X.shape[1]))

    def outside(share):
        Z, axis = inside.copy(), rng.integers(X.shape[1], size=count)
        gap = share * side[axis] * rng.random(count)
        below = rng.random(count) < 0.5
        Z[np.arange(count), axis] = np.where(below, low[axis] - gap, high[axis] + gap)
        return Z

    return {
        "training": X[rng.integers(len(X), size=count)],
        "new": inside,
        "gap": low + (high - low) * rng.uniform(0.35, 0.55, inside.shape),
        "edge": outside(0.01),
        "outside": outside(0.2),
        "far": outside(2.0),
    }


def everywhere(X, count=60):
    return np.vstack(list(regions(X, count).values()))


def efgp(kernel, **options):
    """Return an estimator that cannot take the exact path."""
    return EFGPRegressor(kernel, **{"optimizer": None, "method": "efgp"} | options)


def exact_twin(model):
    return GaussianProcessRegressor(
        model.kernel,
        alpha=model.alpha + model.sigma**2,
        optimizer=model.optimizer,
        normalize_y=model.normalize_y,
    )


def assert_same_array(found, expected, atol=1e-12):
    """Like assert_allclose, but shapes must match and not only broadcast."""
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=atol)


def rms(values, axis=0):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def mean_errors(model, exact, X, y):
    """Return the error in each region, in the units of tol."""
    unit = np.std(y, axis=0, dtype=float)
    return {
        name: float(np.max(rms(model.predict(Z) - exact.predict(Z)) / unit))
        for name, Z in regions(X).items()
    }


def assert_keeps_promise(model, X, y, exact=None):
    """Fit, and require the mean within twice tol everywhere, with no warning."""
    model.fit(X, y)
    X, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
    errors = mean_errors(model, exact or exact_twin(model).fit(X, y), X, y)
    assert model.method_ == "efgp"
    assert max(errors.values()) <= 2 * model.tol, errors
    assert model.error_estimate_ <= 1.3 * model.tol


def assert_std_close(found, expected):
    errors = np.abs(found / expected - 1)
    assert np.median(errors) <= 0.02
    assert errors.max() <= 0.1


def assert_likelihood_close(model, exact, theta, nats_a_row=0.002):
    value, gradient = model.log_marginal_likelihood(theta, eval_gradient=True)
    true_value, true_gradient = exact.log_marginal_likelihood(theta, True)
    allowed = nats_a_row * len(exact.X_train_)
    np.testing.assert_allclose(value, true_value, rtol=0, atol=allowed)
    np.testing.assert_allclose(gradient, true_gradient, rtol=0.01, atol=2 * allowed)


def assert_moments(draws, mean, covariance):
    """Whitened draws must be standard normal, to within sampling error."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    count = draws.shape[1]
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(white @ white.T / count - np.eye(len(mean))).max() < 6 / np.sqrt(
        count
    )
    assert abs(np.mean(white**2) - 1) < 0.03 + 4 * np.sqrt(2 / white.size)
