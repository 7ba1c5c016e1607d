"""Take a scikit-learn kernel apart: its white noise, smoothness and linear effects."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from ..kernels import Columns, Matern, Rotated
from .leaf_blocks import learns_smoothness
from .leaf_kernels import reach_of
from .subclasses import is_a


def _changed(kernel: sk.Kernel, change: Callable[[sk.Kernel], sk.Kernel]) -> sk.Kernel:
    """Return a kernel with each part changed; itself if none is."""
    clone = change(kernel)
    for name, part in vars(clone).items():
        if isinstance(part, sk.Kernel) and (new := _changed(part, change)) is not part:
            clone = copy(clone)
            setattr(clone, name, new)
    return clone


def without_white(kernel: sk.Kernel) -> sk.Kernel:
    """Return a kernel with zero for each ``WhiteKernel``; itself if it has none."""

    def silenced(part: sk.Kernel) -> sk.Kernel:
        is_noise = is_a(part, sk.WhiteKernel) and part.noise_level
        return sk.WhiteKernel(0.0, "fixed") if is_noise else part

    return _changed(kernel, silenced)


def white_variance(kernel: sk.Kernel, X: Array) -> Array | float:
    """Return what `without_white` takes from the kernel's diagonal (n,) at X."""
    if (clean := without_white(kernel)) is kernel:
        return 0.0
    # Term by term, so that a large one does not round a small noise away.
    if is_a(kernel, sk.Sum):
        return white_variance(kernel.k1, X) + white_variance(kernel.k2, X)
    return np.maximum(kernel.diag(X) - clean.diag(X), 0)


def with_fixed_smoothness(kernel: sk.Kernel) -> sk.Kernel:
    """Return a kernel whose Matern terms keep their nu; itself if they all do."""

    def fixed(part: sk.Kernel) -> sk.Kernel:
        if is_a(part, Matern) and learns_smoothness(part):
            part = copy(part)
            part.nu_bounds = "fixed"
        return part

    return _changed(kernel, fixed)


def linear_part(kernel: sk.Kernel, n_columns: int) -> tuple[float, Array]:
    """Return the prior variance of the intercept, and the effects' covariance (c, c).

    They are the terms of degree zero and one in what is a polynomial of the columns. A
    trend that a stationary kernel multiplies varies from place to place, and is none.
    """
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        (a, A), (b, B) = (linear_part(k, n_columns) for k in (kernel.k1, kernel.k2))
        return (a + b, A + B) if is_a(kernel, sk.Sum) else (a * b, a * B + b * A)
    matrix = np.zeros((n_columns, n_columns))
    if is_a(kernel, sk.Exponentiation):
        (a, A), power = linear_part(kernel.kernel, n_columns), kernel.exponent
        return a**power, power * a ** (power - 1) * A if A.any() else matrix
    if is_a(kernel, Columns) or is_a(kernel, Rotated):
        mapping = kernel._mapped(np.eye(n_columns))
        a, A = linear_part(kernel.kernel, mapping.shape[1])
        return a, mapping @ A @ mapping.T
    if is_a(kernel, sk.DotProduct):
        return float(kernel.sigma_0) ** 2, np.eye(n_columns)
    if reach_of(kernel) == "constant":
        return float(np.ravel(kernel.constant_value)[0]), matrix
    return 0.0, matrix
