"""Dense blocks of a scikit-learn kernel, and their gradients in reverse mode.

scikit-learn stacks an n x n gradient for every hyperparameter. A likelihood needs only
each gradient's inner product with one matrix, so this walks the kernel backwards.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from .._numerics.kernel.mixture import matern_mixture
from .._wrapper import Wrapper
from ..kernels import Columns, LonLat, Oscillator, Rotated
from .kernel_spectrum import Covariates
from .subclasses import is_a, require_whole_gradient

Backward = Callable[[Array], Array]
_TABLE_RANGE, _TABLE_STEP = (-80.0, 10.0), 0.01


class Silenced(sk.Product):
    """Zero times a kernel, which keeps that kernel's places in theta."""

    def __init__(self, k1: sk.Kernel, k2: sk.Kernel) -> None:
        super().__init__(k1, k2)
        self.n_free = k2.n_dims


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


def smoothness(kernel: sk.Kernel) -> float | None:
    """Return nu for a Matern kernel, infinity for an RBF, and otherwise None."""
    if is_a(kernel, sk.Matern):
        return float(kernel.nu) if kernel.nu >= 0.5 else None
    return np.inf if is_a(kernel, sk.RBF) else None


def _free(kernel: sk.Kernel, name: str) -> bool:
    return not getattr(kernel, f"hyperparameter_{name}").fixed


def _stationary_block(
    kernel: sk.Kernel, nu: float, X: Array, Y: Array
) -> tuple[Array, Backward]:
    scale = np.ravel(kernel.length_scale).astype(float)
    # Centring first keeps the digits of coordinates with a large offset.
    left, right = (X - Y[0]) / scale, (Y - Y[0]) / scale
    squares = cdist(left, right, "sqeuclidean")
    values, slope = _radial(nu, squares)

    def backward(adjoint: Array) -> Array:
        if not _free(kernel, "length_scale"):
            return np.zeros(0)
        if len(scale) == 1:
            return np.array([np.vdot(adjoint, slope())])
        shared = adjoint * slope()
        shared /= squares + 1e-300
        axes = left.T[:, :, None]
        return np.array([np.vdot(shared, cdist(x, x, "sqeuclidean")) for x in axes])

    return values, backward


def _rational_block(kernel: sk.Kernel, X: Array, Y: Array) -> tuple[Array, Backward]:
    ratio = cdist(X, Y, "sqeuclidean") / (2 * kernel.alpha * kernel.length_scale**2)
    logs = np.log1p(ratio)
    values = np.exp(-kernel.alpha * logs)

    def backward(adjoint: Array) -> Array:
        weighted = adjoint * values
        pull = np.vdot(weighted, ratio / (1 + ratio))
        both = kernel.alpha * np.array([pull - np.vdot(weighted, logs), 2 * pull])
        return both[[_free(kernel, "alpha"), _free(kernel, "length_scale")]]

    return values, backward


def _periodic_block(kernel: sk.Kernel, X: Array, Y: Array) -> tuple[Array, Backward]:
    x, y = (np.pi / kernel.periodicity * (Z[:, 0] - Y[0, 0]) for Z in (X, Y))
    # Adding angles takes a sine for each point, and not for each pair.
    left, scale = np.column_stack([np.cos(x), np.sin(x)]), kernel.length_scale
    sines = left @ [-np.sin(y) / scale, np.cos(y) / scale]
    values = np.exp(np.maximum(-2 * sines * sines, -300))

    def backward(adjoint: Array) -> Array:
        shared, gradient = 4 * adjoint * values * sines, []
        if _free(kernel, "length_scale"):
            gradient.append(np.vdot(shared, sines))
        if _free(kernel, "periodicity"):
            gradient.append(np.vdot(shared * (left @ left.T), x[:, None] - x) / scale)
        return np.array(gradient)

    return values, backward


def _scalar_block(kernel: sk.Kernel, name: str, pattern: Any) -> tuple[Any, Backward]:
    values = float(np.ravel(getattr(kernel, name))[0]) * pattern

    def backward(adjoint: Array) -> Array:
        if not _free(kernel, name):
            return np.zeros(0)
        total = np.vdot(adjoint, values) if np.ndim(values) else values * adjoint.sum()
        return np.array([total])

    return values, backward


def _wrapped_block(
    kernel: Wrapper, X: Array, Y: Array, white: Array | None
) -> tuple[Any, Backward]:
    values, inner = block(kernel.kernel, kernel._mapped(X), kernel._mapped(Y), white)
    if not (isinstance(kernel, Rotated) and _free(kernel, "angle")):
        return values, inner

    def backward(adjoint: Array) -> Array:
        slope = kernel._by_angle(X, lambda Z: block(kernel.kernel, Z, Z, None)[0])
        return np.append(inner(adjoint), np.sum(adjoint * slope))

    return values, backward


def _by_factor(backward: Backward, own: Any, other: Any, adjoint: Array) -> Array:
    """Return one factor's part of a product's gradient; either may be a scalar."""
    if np.ndim(other) == 0:
        return other * backward(adjoint)
    return backward(adjoint * other if np.ndim(own) else np.vdot(adjoint, other))


def block(
    kernel: sk.Kernel, X: Any, Y: Any, white: Array | None
) -> tuple[Any, Backward]:
    """Return k(X, Y), or a scalar, and the map from W to the gradient of <W, k>.

    The map needs ``Y is X``. White noise enters, times ``white`` (n,), only if given.
    """
    if isinstance(kernel, Silenced):
        return 0.0, lambda _: np.zeros(kernel.n_free)
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        (one, back_one), (two, back_two) = (
            block(k, X, Y, white) for k in (kernel.k1, kernel.k2)
        )
        if is_a(kernel, sk.Sum):
            total = one if np.ndim(two) == 0 and two == 0 else one + two
            return total, lambda w: np.concatenate([back_one(w), back_two(w)])
        return one * two, lambda w: np.concatenate(
            [_by_factor(back_one, one, two, w), _by_factor(back_two, two, one, w)]
        )
    if is_a(kernel, sk.Exponentiation):
        (base, back), power = block(kernel.kernel, X, Y, white), kernel.exponent
        return base**power, lambda w: back(w * power * base ** (power - 1))
    if isinstance(kernel, Covariates):
        root, by_root = _scalar_block(kernel.kernel, "sigma_0", 1.0)
        return root**2, lambda w: 2 * root * by_root(w)
    if is_a(kernel, Columns) or is_a(kernel, LonLat) or is_a(kernel, Rotated):
        return _wrapped_block(kernel, X, Y, white)
    if is_a(kernel, sk.ConstantKernel):
        return _scalar_block(kernel, "constant_value", 1.0)
    if is_a(kernel, sk.WhiteKernel):
        return _scalar_block(
            kernel, "noise_level", 0.0 if white is None else np.diag(white)
        )
    if is_a(kernel, sk.RationalQuadratic):
        return _rational_block(kernel, X, Y)
    if is_a(kernel, sk.ExpSineSquared) and X.shape[1:] == (1,):
        return _periodic_block(kernel, X, Y)
    if is_a(kernel, Oscillator):
        waves = kernel._waves(X, Y)
        return waves.values(), lambda w: np.array(
            [np.vdot(w, s) for s in kernel._slopes(waves)]
        )
    if nu := smoothness(kernel):
        return _stationary_block(kernel, nu, X, Y)
    values = kernel(X, Y)
    if white is not None:
        # Any kernel may add noise of its own when it is called with one argument.
        values = values + np.diag(white * (kernel.diag(X) - np.diag(values)))
    return values, lambda w: own_gradient(kernel, X, w)


def own_gradient(kernel: sk.Kernel, X: Any, adjoint: Array) -> Array:
    """Return the gradient of <adjoint, k(X)> from the kernel's own."""
    if kernel.n_dims == 0:
        return np.zeros(0)
    gradient = np.einsum("ij,ijk->k", adjoint, kernel(X, eval_gradient=True)[1])
    require_whole_gradient(gradient, kernel.n_dims, kernel)
    return gradient
