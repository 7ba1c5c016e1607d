"""Dense blocks of a scikit-learn kernel, and their gradients in reverse mode.

scikit-learn stacks an n x n gradient for every hyperparameter. A likelihood needs only
each gradient's inner product with one matrix, so this walks the kernel backwards.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from .._wrapper import Wrapper
from ..kernels import Columns, LonLat, Rotated
from .leaf_blocks import Backward, is_free, scalar
from .leaf_kernels import leaf_of
from .subclasses import is_a, require_whole_gradient


class Silenced(sk.Product):
    """Zero times a kernel, which keeps that kernel's places in theta."""

    def __init__(self, k1: sk.Kernel, k2: sk.Kernel) -> None:
        super().__init__(k1, k2)
        self.n_free = k2.n_dims


def _wrapped_block(
    kernel: Wrapper, X: Array, Y: Array, white: Array | None
) -> tuple[Any, Backward]:
    values, inner = block(kernel.kernel, kernel._mapped(X), kernel._mapped(Y), white)
    if not (isinstance(kernel, Rotated) and is_free(kernel, "angle")):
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
    if is_a(kernel, Columns) or is_a(kernel, LonLat) or is_a(kernel, Rotated):
        return _wrapped_block(kernel, X, Y, white)
    leaf = leaf_of(kernel)
    if leaf and leaf.reach == "white":
        return scalar(kernel, "noise_level", 0.0 if white is None else np.diag(white))
    if leaf and leaf.block and leaf.has_block(kernel, X):
        return leaf.block(kernel, X, Y)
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
