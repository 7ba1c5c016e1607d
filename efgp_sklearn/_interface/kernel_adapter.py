"""A scikit-learn kernel as the numerical core's `Kernel`."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from .._numerics.kernel.spectrum import Spectrum
from .._numerics.support.lazy import Lazy, lazy
from .kernel_blocks import Backward, Silenced, block, own_gradient, smoothness
from .kernel_spectrum import is_a, spectrum_of


def _leaves(kernel: sk.Kernel) -> list[sk.Kernel]:
    if isinstance(kernel, sk.KernelOperator):
        return _leaves(kernel.k1) + _leaves(kernel.k2)
    return _leaves(kernel.kernel) if isinstance(kernel, sk.Exponentiation) else [kernel]


def _is_smooth(leaf: sk.Kernel) -> bool:
    return is_a(leaf, sk.ConstantKernel) or smoothness(leaf) == np.inf


def _reaches_far(leaf: sk.Kernel) -> bool:
    return is_a(leaf, sk.DotProduct) or is_a(leaf, sk.ExpSineSquared)


def _only(kernel: sk.Kernel, trend: bool) -> sk.Kernel:
    """Return the linear trends and smooth seasons of a kernel, or else the rest."""
    if is_a(kernel, sk.Sum):
        return sk.Sum(_only(kernel.k1, trend), _only(kernel.k2, trend))
    if is_a(kernel, sk.Product):
        # An amplitude or a smooth envelope applies to each term of a sum.
        if all(map(_is_smooth, _leaves(kernel.k1))):
            return sk.Product(kernel.k1, _only(kernel.k2, trend))
        if all(map(_is_smooth, _leaves(kernel.k2))):
            return sk.Product(_only(kernel.k1, trend), kernel.k2)
    leaves = _leaves(kernel)
    is_trend = any(map(_reaches_far, leaves)) and all(
        _reaches_far(leaf) or _is_smooth(leaf) for leaf in leaves
    )
    # Multiplying by zero keeps the layout of theta.
    zero = sk.ConstantKernel(0.0, "fixed")
    return kernel if is_trend == trend else Silenced(zero, kernel)


def _is_silent(kernel: sk.Kernel) -> bool:
    if isinstance(kernel, Silenced):
        return True
    if is_a(kernel, sk.Sum):
        return _is_silent(kernel.k1) and _is_silent(kernel.k2)
    return is_a(kernel, sk.Product) and (_is_silent(kernel.k1) or _is_silent(kernel.k2))


def _copy_with_theta(kernel: sk.Kernel, theta: list[float]) -> sk.Kernel:
    """Do what ``clone_with_theta`` does, without its cost; consumes ``theta``."""
    clone = copy(kernel)
    known = type(kernel).__module__.startswith(("sklearn.", "efgp_sklearn."))
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        clone.k1 = _copy_with_theta(kernel.k1, theta)
        clone.k2 = _copy_with_theta(kernel.k2, theta)
    elif not known or isinstance(kernel, sk.Exponentiation):
        clone = kernel.clone_with_theta(np.array([theta.pop(0) for _ in kernel.theta]))
    else:
        for parameter in kernel.hyperparameters:
            if not parameter.fixed:
                values = np.exp([theta.pop(0) for _ in range(parameter.n_elements)])
                setattr(clone, parameter.name, values if len(values) > 1 else values[0])
    return clone


def _full(values: Any, rows: int, columns: int) -> Array:
    return values if np.ndim(values) else np.full((rows, columns), values)


@dataclass(frozen=True)
class KernelAdapter(Lazy):
    """A scikit-learn kernel on ``ndim`` features. See `Kernel` for the methods."""

    wrapped: sk.Kernel
    ndim: int

    @lazy
    def theta(self) -> Array:
        with np.errstate(divide="ignore"):
            return self.wrapped.theta

    @lazy
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.wrapped, self.ndim)

    def with_theta(self, theta: Array) -> KernelAdapter:
        other = replace(self, wrapped=_copy_with_theta(self.wrapped, list(theta)))
        vars(other)["theta"] = np.array(theta, dtype=float)
        return other

    def _part(self, trend: bool) -> KernelAdapter | None:
        if _is_silent(_only(self.wrapped, trend=True)):
            return None
        return KernelAdapter(_only(self.wrapped, trend), self.ndim)

    def local_part(self) -> KernelAdapter | None:
        return self._part(trend=False)

    def trend_part(self) -> KernelAdapter | None:
        return self._part(trend=True)

    def between(self, X: Array, Y: Array | None = None) -> Array:
        Y = X if Y is None else Y
        return _full(block(self.wrapped, X, Y, None)[0], len(X), len(Y))

    def variance(self, X: Array) -> Array:
        return self.spectrum.variance(X)

    def with_gradient(
        self, X: Array, white: Array | None = None
    ) -> tuple[Array, Backward]:
        values, backward = block(self.wrapped, X, X, white)
        return _full(values, len(X), len(X)), backward


class VerbatimKernel(KernelAdapter):
    """Calls the kernel just as scikit-learn does, for the exact path.

    Any kernel may have noise of its own on the diagonal, so here `between` with one
    argument and `variance` include it.
    """

    def between(self, X: Array, Y: Array | None = None) -> Array:
        return np.asarray(self.wrapped(X, Y), dtype=float)

    def variance(self, X: Array) -> Array:
        return np.asarray(self.wrapped.diag(X), dtype=float)

    def with_gradient(
        self, X: Array, white: Array | None = None
    ) -> tuple[Array, Backward]:
        if white is None or (white != 1).any():
            return super().with_gradient(X, white)
        return self.between(X), lambda adjoint: own_gradient(self.wrapped, X, adjoint)
