"""Dense blocks of the built-in kernels without parts. See `kernel_blocks.block`."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from .._numerics.kernel.bessel import LOG_NU_STEP
from .._numerics.kernel.mixture import matern_mixture
from ..kernels import Matern

Backward = Callable[[Array], Array]
_TABLE_RANGE, _TABLE_STEP = (-80.0, 10.0), 0.01
# The roughest Matern kernel that a mixture of Gaussians holds, with room for a step.
LEAST_NU = 0.199


@lru_cache(maxsize=8)
def _matern_table(nu: float) -> CubicSpline:
    """Tabulate ``1 - k`` over the log squared distance; Bessel functions are slow."""
    mixture = matern_mixture(np.ones(1), nu)
    logs = np.arange(*_TABLE_RANGE, _TABLE_STEP / 4, dtype=float)
    return CubicSpline(
        logs, -np.expm1(-np.exp(logs)[:, None] * mixture.rates.T / 2) @ mixture.weights
    )


def _from_table(nu: float, squares: Array) -> tuple[Array, Callable[[], Array]]:
    table = _matern_table(nu)
    logs = np.clip(np.log(squares + 1e-300), table.x[0], table.x[-1])
    index = np.minimum(
        (logs - table.x[0]) / (_TABLE_STEP / 4), len(table.x) - 2
    ).astype(np.intp)
    t, (a, b, c, d) = logs - table.x[index], table.c[:, index]
    return 1 - (
        ((a * t + b) * t + c) * t + d
    ), lambda: 2 * ((3 * a * t + 2 * b) * t + c)


def _radial(nu: float, squares: Array) -> tuple[Array, Callable[[], Array]]:
    """Return a Matern kernel of squared distances, and its slope by log scale."""
    if np.isinf(nu):
        values = np.exp(np.maximum(-0.5 * squares, -300))
        return values, lambda: values * squares
    if nu not in (0.5, 1.5, 2.5):
        return _from_table(nu, squares)
    z = np.sqrt(squares)
    z *= np.sqrt(2 * nu)
    decay = -np.minimum(z, 300, out=z)
    np.exp(decay, out=decay)
    if nu == 0.5:
        return decay, lambda: z * decay
    if nu == 1.5:
        return (1 + z) * decay, lambda: z * z * decay
    return (1 + z + z * z / 3) * decay, lambda: z * z * (1 + z) / 3 * decay


def smoothness(kernel: sk.Kernel) -> float:
    """Return nu for a Matern kernel, and infinity for an RBF."""
    return float(kernel.nu) if isinstance(kernel, sk.Matern) else np.inf


def is_free(kernel: sk.Kernel, name: str) -> bool:
    """Return whether a hyperparameter is part of theta."""
    return not getattr(kernel, f"hyperparameter_{name}").fixed


def learns_smoothness(kernel: sk.Kernel) -> bool:
    """Return whether a Matern kernel's nu is part of theta."""
    return isinstance(kernel, Matern) and is_free(kernel, "nu")


def matern(kernel: sk.Kernel, X: Array, Y: Array) -> tuple[Array, Backward]:
    """Return the block of a Matern kernel or an RBF."""
    nu = smoothness(kernel)
    scale = np.ravel(kernel.length_scale).astype(float)
    # Centring first keeps the digits of coordinates with a large offset.
    left, right = (X - Y[0]) / scale, (Y - Y[0]) / scale
    squares = cdist(left, right, "sqeuclidean")
    values, slope = _radial(nu, squares)

    def by_scale(adjoint: Array) -> Array:
        if not is_free(kernel, "length_scale"):
            return np.zeros(0)
        if len(scale) == 1:
            return np.array([np.vdot(adjoint, slope())])
        shared = adjoint * slope()
        shared /= squares + 1e-300
        axes = left.T[:, :, None]
        return np.array([np.vdot(shared, cdist(x, x, "sqeuclidean")) for x in axes])

    def with_nu(adjoint: Array) -> Array:
        steps = nu * np.exp([LOG_NU_STEP, -LOG_NU_STEP])
        above, below = (_from_table(step, squares)[0] for step in steps)
        by_nu = np.vdot(adjoint, above - below) / (2 * LOG_NU_STEP)
        return np.append(by_scale(adjoint), by_nu)

    return values, with_nu if learns_smoothness(kernel) else by_scale


def matern_slope(kernel: sk.Kernel, X: Array, directions: Array, Y: Array) -> Array:
    """Return the derivative (n, m) of a Matern kernel, as X moves in its directions."""
    scale = np.ravel(kernel.length_scale).astype(float)
    left, right, moves = (X - Y[0]) / scale, (Y - Y[0]) / scale, directions / scale
    squares = cdist(left, right, "sqeuclidean")
    along = np.zeros(squares.shape)
    for x, y, move in zip(left.T, right.T, moves.T, strict=True):
        along += (y - x[:, None]) * move[:, None]
    return _radial(smoothness(kernel), squares)[1]() * along / (squares + 1e-300)


def rational(kernel: sk.Kernel, X: Array, Y: Array) -> tuple[Array, Backward]:
    """Return the block of a rational quadratic kernel."""
    ratio = cdist(X, Y, "sqeuclidean") / (2 * kernel.alpha * kernel.length_scale**2)
    logs = np.log1p(ratio)
    values = np.exp(-kernel.alpha * logs)

    def backward(adjoint: Array) -> Array:
        weighted = adjoint * values
        pull = np.vdot(weighted, ratio / (1 + ratio))
        both = kernel.alpha * np.array([pull - np.vdot(weighted, logs), 2 * pull])
        return both[[is_free(kernel, "alpha"), is_free(kernel, "length_scale")]]

    return values, backward


def periodic(kernel: sk.Kernel, X: Array, Y: Array) -> tuple[Array, Backward]:
    """Return the block of a season on one column."""
    x, y = (np.pi / kernel.periodicity * (Z[:, 0] - Y[0, 0]) for Z in (X, Y))
    # Adding angles takes a sine for each point, and not for each pair.
    left, scale = np.column_stack([np.cos(x), np.sin(x)]), kernel.length_scale
    sines = left @ [-np.sin(y) / scale, np.cos(y) / scale]
    values = np.exp(np.maximum(-2 * sines * sines, -300))

    def backward(adjoint: Array) -> Array:
        shared, gradient = 4 * adjoint * values * sines, []
        if is_free(kernel, "length_scale"):
            gradient.append(np.vdot(shared, sines))
        if is_free(kernel, "periodicity"):
            gradient.append(np.vdot(shared * (left @ left.T), x[:, None] - x) / scale)
        return np.array(gradient)

    return values, backward


def scalar(kernel: sk.Kernel, name: str, pattern: Any) -> tuple[Any, Backward]:
    """Return the block that is a hyperparameter times a pattern."""
    values = float(np.ravel(getattr(kernel, name))[0]) * pattern

    def backward(adjoint: Array) -> Array:
        if not is_free(kernel, name):
            return np.zeros(0)
        total = np.vdot(adjoint, values) if np.ndim(values) else values * adjoint.sum()
        return np.array([total])

    return values, backward


def oscillator(kernel: sk.Kernel, X: Array, Y: Array) -> tuple[Array, Backward]:
    """Return the block of an oscillator."""
    waves = kernel._waves(X, Y)
    return waves.values(), lambda w: np.array(
        [np.vdot(w, slope) for slope in kernel._slopes(waves)]
    )


def covariates(kernel: sk.Kernel, X: Array, Y: Array) -> tuple[Any, Backward]:
    """Return the constant that a ``DotProduct`` of covariates leaves on the axes."""
    (root, by_root), power = scalar(kernel.product, "sigma_0", 1.0), 2 * kernel.degree
    return root**power, lambda w: power * root ** (power - 1) * by_root(w)
