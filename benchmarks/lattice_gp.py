"""Draws and variances for rows on a square lattice, without any code of ours."""

import numpy as np
from scipy import fft, linalg
from sklearn.gaussian_process.kernels import Kernel

from .problems import dense_posterior

SIDE = 2048
_PATCH_ROWS, _PATCH_RADIUS, _PATCH_POINTS = 8000, 0.01, 40
_PATCH_CENTRES = ((0.5, 0.5), (0.2, 0.7), (0.8, 0.3), (0, 0.4), (0.6, 1), (1, 0))


def draw(kernel: Kernel, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return random nodes of the unit square, and a draw by circulant embedding."""
    rng, steps = np.random.default_rng(seed), np.arange(SIDE + 1) / SIDE
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    quadrant = kernel(np.zeros((1, 2)), offsets).reshape(SIDE + 1, SIDE + 1)
    roots = np.sqrt(np.maximum(fft.dctn(quadrant, type=1), 0))
    white = fft.rfft2(rng.standard_normal((2 * SIDE, 2 * SIDE)))
    field = fft.irfft2(white * np.vstack([roots, roots[-2:0:-1]]))
    nodes = np.divmod(rng.choice(SIDE**2, count, replace=False), SIDE)
    return np.column_stack(nodes) / SIDE, field[nodes]


def standard_errors(kernel: Kernel, count: int) -> np.ndarray:
    """Return those of theta for so many rows of the unit square, by Whittle's formula.

    The kernel is ``amplitude * (Matern or RBF) + WhiteKernel``.
    """
    modes = np.arange(-300, 301) ** 2
    squares = (2 * np.pi) ** 2 * np.add.outer(modes, modes).ravel()
    nu = getattr(kernel.k1.k2, "nu", 1e6)

    def log_power(theta: np.ndarray) -> np.ndarray:
        amplitude, scale, noise = np.exp(theta)
        shape = np.exp(-(nu + 1) * np.log1p(scale**2 * squares / (2 * nu)))
        return np.log(count * amplitude * 2 * np.pi * scale**2 * shape + noise)

    here = log_power(kernel.theta)
    slopes = (
        np.array([log_power(kernel.theta + e) - here for e in 1e-6 * np.eye(3)]) / 1e-6
    )
    information = slopes @ slopes.T / 2
    # All higher modes are noise alone.
    information[2, 2] += max(count - len(squares), 0) / 2
    return np.sqrt(np.diag(np.linalg.inv(information)))


def patches(seed: int = 1) -> list[np.ndarray]:
    """Return groups of points inside the square, across its edges and at a corner."""
    rng, size = np.random.default_rng(seed), (_PATCH_POINTS, 2)
    return [
        c + rng.uniform(-_PATCH_RADIUS, _PATCH_RADIUS, size) for c in _PATCH_CENTRES
    ]


def variance_by_nearest(
    kernel: Kernel, X: np.ndarray, noise: float, patch: np.ndarray
) -> np.ndarray:
    """Return the exact GP's on the nearest rows, which screen off a rough kernel."""
    near = X[np.argsort(np.hypot(*(X - patch.mean(axis=0)).T))[:_PATCH_ROWS]]
    factor = dense_posterior(kernel, near, near[:, 0], noise)[0]
    whitened = linalg.solve_triangular(factor, kernel(near, patch), lower=True)
    return kernel.diag(patch) - np.sum(whitened**2, axis=0)


def variance_by_eigenfunctions(
    kernel: Kernel, X: np.ndarray, noise: float, points: np.ndarray
) -> np.ndarray:
    """Return the exact variance for an RBF, which is a product of low rank by axis."""
    nodes = np.linspace(-0.2, 1.2, 120)[:, None]
    root = np.sqrt(kernel.diag(nodes)[0])
    values, vectors = np.linalg.eigh(kernel(nodes) / root)
    kept = values > 1e-13 * values[-1]

    def features(x: np.ndarray) -> np.ndarray:
        return kernel(x[:, None], nodes) / root @ vectors[:, kept] / values[kept] ** 0.5

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

    on_axis, rank = features(np.arange(SIDE) / SIDE), kept.sum()
    pairs, counts = outer(on_axis, on_axis), np.zeros((SIDE, SIDE))
    counts[tuple(np.round(X.T * SIDE).astype(int))] = 1
    gram = (pairs.T @ counts @ pairs).reshape([rank] * 4).transpose(0, 2, 1, 3)
    precision = gram.reshape(rank**2, -1) / noise + np.eye(rank**2)
    at_points = outer(*map(features, points.T)).T
    return np.sum(at_points * np.linalg.solve(precision, at_points), axis=0)
