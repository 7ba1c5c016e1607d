"""Translate a scikit-learn kernel of one axis into the terms of the line's solver."""

from __future__ import annotations

from sklearn.gaussian_process import kernels as sk

from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.kernel.on_line import LineKernel
from ..kernels import Columns
from .leaf_kernels import leaf_of
from .subclasses import is_a


def line_of(kernel: sk.Kernel) -> LineKernel:
    """Return a kernel on a frame's one axis, or raise `UnsupportedKernelError`."""
    if is_a(kernel, sk.Sum):
        return line_of(kernel.k1) + line_of(kernel.k2)
    if is_a(kernel, sk.Product):
        return line_of(kernel.k1) * line_of(kernel.k2)
    if leaf := leaf_of(kernel):
        return leaf.on_line(kernel)
    if is_a(kernel, sk.Exponentiation):
        return line_of(kernel.kernel) ** kernel.exponent
    if is_a(kernel, Columns):
        return line_of(kernel.kernel)
    raise UnsupportedKernelError(f"{type(kernel).__name__} is not a built-in kernel")
