"""Take a scikit-learn kernel apart: its white noise, and its linear effects."""

from __future__ import annotations

from copy import copy

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from ..kernels import Columns, Rotated
from .leaf_kernels import reach_of
from .subclasses import is_a


def without_white(kernel: sk.Kernel) -> sk.Kernel:
    """Return a kernel with zero for each ``WhiteKernel``; itself if it has none."""
    if is_a(kernel, sk.WhiteKernel):
        return sk.WhiteKernel(0.0, "fixed") if kernel.noise_level else kernel
    clone = kernel
    for name, part in vars(kernel).items():
        if isinstance(part, sk.Kernel) and (clean := without_white(part)) is not part:
            clone = copy(clone)
            setattr(clone, name, clean)
    return clone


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
