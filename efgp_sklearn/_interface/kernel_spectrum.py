"""Translate scikit-learn kernels into the core's terms."""

from __future__ import annotations

from sklearn.gaussian_process import kernels as sk

from .._numerics.kernel.mixture import GaussianMixture, UnsupportedKernelError
from .._numerics.kernel.spectrum import Spectrum
from .._numerics.kernel.tabulated import TabulatedDensity
from ..kernels import Columns, Rotated
from .leaf_kernels import leaf_of
from .subclasses import is_a


def _on_axes(kernel: Columns, ndim: int) -> Spectrum:
    axes = kernel._positions(ndim)
    spectrum = spectrum_of(kernel.kernel, len(axes))
    if spectrum.mixture.shifts.any() and axes[0] > 0:
        raise UnsupportedKernelError(
            "seasons and oscillators have to share one column, which is not Rotated's"
        )
    if spectrum.mixture.shears is not None and axes.min() < ndim - 2:
        raise UnsupportedKernelError("Rotated kernels have to share their two columns")
    return spectrum.on_axes(axes, ndim)


def spectrum_of(kernel: sk.Kernel, ndim: int) -> Spectrum:
    """Return a kernel's spectrum, or raise `UnsupportedKernelError`."""
    if is_a(kernel, sk.Sum):
        return spectrum_of(kernel.k1, ndim) + spectrum_of(kernel.k2, ndim)
    if is_a(kernel, sk.Product):
        return spectrum_of(kernel.k1, ndim) * spectrum_of(kernel.k2, ndim)
    if is_a(kernel, sk.Exponentiation):
        return spectrum_of(kernel.kernel, ndim) ** kernel.exponent
    if is_a(kernel, Columns):
        return _on_axes(kernel, ndim)
    if is_a(kernel, Rotated):
        angle = kernel._radians(ndim)
        return spectrum_of(kernel.kernel, ndim).turned(angle)
    if leaf := leaf_of(kernel):
        return leaf.spectrum(kernel, ndim)
    if callable(getattr(kernel, "spectral_density", None)):
        return Spectrum(
            GaussianMixture.none(ndim), (TabulatedDensity.of(kernel, ndim),)
        )
    raise UnsupportedKernelError(
        f"{type(kernel).__name__} has no spectral_density method, and its values or "
        "hyperparameters are not those of a built-in kernel"
    )
