"""A scikit-learn kernel as the core's `Covariance`: dense blocks and their gradients.

scikit-learn stacks an n x n gradient for every hyperparameter. The tiles need only
each gradient's inner product with one matrix, so this walks the kernel in reverse.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

from ._core.caching import Cached
from ._core.fourier.hartley import Array
from ._core.kernel.spectrum import Spectrum, matern_atoms
from ._translate import is_a, spectrum_of

Backward = Callable[[Array], Array]
_TABLE_RANGE, _TABLE_STEP = (-80.0, 10.0), 0.01


@lru_cache(maxsize=8)
def _matern_table(nu: float) -> CubicSpline:
    """Tabulate ``1 - k`` over the log squared distance; Bessel functions are slow."""
    atoms = matern_atoms(np.ones(1), nu)
    logs = np.arange(*_TABLE_RANGE, _TABLE_STEP / 4)
    return CubicSpline(
        logs, -np.expm1(-np.exp(logs)[:, None] * atoms.rates.T / 2) @ atoms.weights
    )


def _from_table(nu: float, squares: Array) -> tuple[Array, Callable[[], Array]]:
    table = _matern_table(nu)
    logs = np.clip(np.log(squares + 1e-300), table.x[0], table.x[-1])
    index = np.minimum(
        (logs - table.x[0]) / (_TABLE_STEP / 4), len(table.x) - 2
    ).astype(int)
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
    decay = np.maximum(-z, -300)
    np.exp(decay, out=decay)
    if nu == 0.5:
        return decay, lambda: z * decay
    if nu == 1.5:
        return z * decay + decay, lambda: z * z * decay
    return (1 + z + z * z / 3) * decay, lambda: z * z * (1 + z) / 3 * decay


def _smoothness(kernel: sk.Kernel) -> float | None:
    if is_a(kernel, sk.Matern):
        return float(kernel.nu) if kernel.nu >= 0.5 else None
    return np.inf if is_a(kernel, sk.RBF) else None


def _free(kernel: sk.Kernel, name: str) -> bool:
    bounds = getattr(kernel, f"{name}_bounds")
    return not (isinstance(bounds, str) and bounds == "fixed")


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
        shared = adjoint * slope() / (squares + 1e-300)
        return np.array([np.vdot(shared, np.subtract.outer(x, x) ** 2) for x in left.T])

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


def _scalar_block(kernel: sk.Kernel, name: str, pattern: Any) -> tuple[Any, Backward]:
    values = float(np.ravel(getattr(kernel, name))[0]) * pattern
    return values, lambda adjoint: np.array(
        [np.sum(adjoint * values)][: _free(kernel, name)]
    )


def block(
    kernel: sk.Kernel, X: Any, Y: Any, white: Array | None
) -> tuple[Any, Backward]:
    """Return k(X, Y), or a scalar, and the map from W to the gradient of <W, k>.

    The map needs ``Y is X``. White noise enters, times ``white`` (n,), only if given.
    """
    if isinstance(kernel, _Silenced):
        return 0.0, lambda _: np.zeros(kernel.free)
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        (one, back_one), (two, back_two) = (
            block(k, X, Y, white) for k in (kernel.k1, kernel.k2)
        )
        if is_a(kernel, sk.Sum):
            total = one if np.ndim(two) == 0 and two == 0 else one + two
            return total, lambda w: np.concatenate([back_one(w), back_two(w)])
        return one * two, lambda w: np.concatenate(
            [back_one(w * two), back_two(w * one)]
        )
    if is_a(kernel, sk.Exponentiation):
        (base, back), power = block(kernel.kernel, X, Y, white), kernel.exponent
        return base**power, lambda w: back(w * power * base ** (power - 1))
    if is_a(kernel, sk.ConstantKernel):
        return _scalar_block(kernel, "constant_value", 1.0)
    if is_a(kernel, sk.WhiteKernel):
        return _scalar_block(
            kernel, "noise_level", 0.0 if white is None else np.diag(white)
        )
    if is_a(kernel, sk.RationalQuadratic):
        return _rational_block(kernel, X, Y)
    if nu := _smoothness(kernel):
        return _stationary_block(kernel, nu, X, Y)
    return kernel(X, Y), lambda w: _generic_gradient(kernel, X, w)


def _generic_gradient(kernel: sk.Kernel, X: Any, adjoint: Array) -> Array:
    if kernel.n_dims == 0:
        return np.zeros(0)
    return np.einsum("ij,ijk->k", adjoint, kernel(X, eval_gradient=True)[1])


def _leaves(kernel: sk.Kernel) -> list[sk.Kernel]:
    if isinstance(kernel, sk.KernelOperator):
        return _leaves(kernel.k1) + _leaves(kernel.k2)
    return _leaves(kernel.kernel) if isinstance(kernel, sk.Exponentiation) else [kernel]


def _copy_with_theta(kernel: sk.Kernel, theta: list[float]) -> sk.Kernel:
    """Do what ``clone_with_theta`` does, without its cost; consumes ``theta``."""
    clone = copy(kernel)
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        clone.k1 = _copy_with_theta(kernel.k1, theta)
        clone.k2 = _copy_with_theta(kernel.k2, theta)
    elif not type(kernel).__module__.startswith(
        ("sklearn.", __package__)
    ) or isinstance(kernel, sk.Exponentiation):
        clone = kernel.clone_with_theta(np.array([theta.pop(0) for _ in kernel.theta]))
    else:
        for parameter in kernel.hyperparameters:
            if not parameter.fixed:
                values = np.exp([theta.pop(0) for _ in range(parameter.n_elements)])
                setattr(clone, parameter.name, values if len(values) > 1 else values[0])
    return clone


def _is_global(term: sk.Kernel) -> bool:
    """Return whether a term is a trend or a smooth season."""
    leaves = _leaves(term)
    reaching = [is_a(k, sk.DotProduct) or is_a(k, sk.ExpSineSquared) for k in leaves]
    smooth = [is_a(k, sk.ConstantKernel) or _smoothness(k) == np.inf for k in leaves]
    return any(reaching) and all(np.logical_or(reaching, smooth))


def _terms(kernel: sk.Kernel) -> list[sk.Kernel]:
    return _terms(kernel.k1) + _terms(kernel.k2) if is_a(kernel, sk.Sum) else [kernel]


class _Silenced(sk.Product):
    """Zero times a kernel."""

    @cached_property
    def free(self) -> int:
        return int(self.n_dims)


@dataclass(frozen=True)
class KernelCovariance(Cached):
    """A scikit-learn kernel on ``ndim`` features."""

    kernel: sk.Kernel
    ndim: int

    @cached_property
    def theta(self) -> Array:
        """The free log-hyperparameters."""
        with np.errstate(divide="ignore"):
            return self.kernel.theta

    @cached_property
    def spectrum(self) -> Spectrum:
        """The kernel in the frequency domain."""
        return spectrum_of(self.kernel, self.ndim)

    def with_theta(self, theta: Array) -> KernelCovariance:
        """Return a copy with other log-hyperparameters."""
        other = KernelCovariance(_copy_with_theta(self.kernel, list(theta)), self.ndim)
        vars(other)["theta"] = np.array(theta, dtype=float)
        return other

    def _part(self, global_terms: bool) -> KernelCovariance | None:
        terms = _terms(self.kernel)
        kinds = [_is_global(term) for term in terms]
        if not any(kinds):
            return None
        # Multiplying by zero keeps the layout of theta.
        zero = sk.ConstantKernel(0.0, "fixed")
        kept = [
            t if kind == global_terms else _Silenced(zero, t)
            for t, kind in zip(terms, kinds, strict=True)
        ]
        return KernelCovariance(reduce(sk.Sum, kept), self.ndim)

    def local_part(self) -> KernelCovariance | None:
        """Return the kernel without its trends and seasons, if it has any."""
        return self._part(global_terms=False)

    def global_part(self) -> KernelCovariance | None:
        """Return the kernel's trends and seasons, if it has any."""
        return self._part(global_terms=True)

    def between(self, X: Array, Y: Array | None = None) -> Array:
        """Return the covariance (n, m) without white noise."""
        Y = X if Y is None else Y
        return _full(block(self.kernel, X, Y, None)[0], len(X), len(Y))

    def with_gradient(
        self, X: Array, white: Array | None = None
    ) -> tuple[Array, Backward]:
        """Return k(X, X) and the map from W to the gradient of <W, k>."""
        values, backward = block(self.kernel, X, X, white)
        return _full(values, len(X), len(X)), backward


def _full(values: Any, rows: int, columns: int) -> Array:
    return values if np.ndim(values) else np.full((rows, columns), values)
