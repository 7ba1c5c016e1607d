"""Translate scikit-learn kernels into the core's terms."""

from __future__ import annotations

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from .._numerics.kernel import mixture as core
from .._numerics.kernel.mixture import GaussianMixture, UnsupportedKernelError
from .._numerics.kernel.oscillator import oscillator_mixture
from .._numerics.kernel.radial import Factor
from .._numerics.kernel.spectrum import Spectrum
from .._numerics.kernel.tabulated import TabulatedDensity
from .._wrapper import Wrapper
from ..kernels import Columns, Oscillator, Rotated
from .subclasses import is_a


class Covariates(Wrapper):
    """A ``DotProduct`` of a mask (p,) of a frame's covariates.

    On the frame's axes, only its constant is left.
    """

    def __init__(self, kernel: sk.Kernel, mask: Array) -> None:
        self.kernel, self.mask = kernel, mask

    def _mapped(self, X: Array) -> Array:
        return np.zeros((len(X), 1))


def _length_scale(kernel: sk.Kernel, ndim: int) -> Array:
    scale = np.asarray(kernel.length_scale, dtype=float).ravel()
    if len(scale) not in (1, ndim):
        raise ValueError(
            "Anisotropic kernel must have the same number of dimensions as data "
            f"({len(scale)}!={ndim}): give one length scale, or one for each feature."
        )
    return np.broadcast_to(_checked(scale, "length_scale", kernel), ndim)


def _checked(
    value: Array | float, name: str, kernel: sk.Kernel, zero: bool = False
) -> Array:
    array = np.asarray(value, dtype=float)
    if not (np.isfinite(array) & ((array > 0) | (zero & (array == 0)))).all():
        sign = "non-negative" if zero else "positive"
        raise ValueError(
            f"{name} of {type(kernel).__name__} must be finite and {sign}, not {value}."
        )
    return array


def _factor(kernel: sk.Kernel, ndim: int) -> Factor | None:
    one, nu = np.ones(1), None
    if is_a(kernel, sk.Matern):
        if not kernel.nu >= 0.5:
            raise UnsupportedKernelError(f"Matern needs nu >= 0.5, not {kernel.nu}")
        unit, nu = core.matern_mixture(one, kernel.nu), float(kernel.nu)
    elif is_a(kernel, sk.RBF):
        unit, nu = core.rbf_mixture(one), np.inf
    elif is_a(kernel, sk.RationalQuadratic):
        alpha = _checked(kernel.alpha, "alpha", kernel).item()
        unit = core.rational_quadratic_mixture(one, alpha)
    elif is_a(kernel, sk.ExpSineSquared):
        if ndim > 1:
            raise UnsupportedKernelError(
                "ExpSineSquared needs one feature, which Columns can choose"
            )
        period = _checked(kernel.periodicity, "periodicity", kernel).item()
        scale = np.array(_length_scale(kernel, 1))
        harmonics = core.periodic_mixture(scale.item(), period)
        return Factor(one, one, scale, period, harmonics)
    elif is_a(kernel, Oscillator):
        kernel._check(ndim)
        quality, radian = float(kernel.quality), kernel.period / (2 * np.pi)
        return Factor.of(oscillator_mixture(quality), radian * one, quality=quality)
    else:
        return None
    return Factor.of(unit, _length_scale(kernel, ndim), nu=nu)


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
    none = GaussianMixture.none(ndim)
    if is_a(kernel, sk.Sum):
        return spectrum_of(kernel.k1, ndim) + spectrum_of(kernel.k2, ndim)
    if is_a(kernel, sk.Product):
        return spectrum_of(kernel.k1, ndim) * spectrum_of(kernel.k2, ndim)
    if is_a(kernel, sk.Exponentiation):
        return spectrum_of(kernel.kernel, ndim) ** kernel.exponent
    if is_a(kernel, sk.ConstantKernel):
        value = _checked(kernel.constant_value, "constant_value", kernel, zero=True)
        return Spectrum(none, constant=value.item())
    if is_a(kernel, sk.WhiteKernel):
        value = _checked(kernel.noise_level, "noise_level", kernel, zero=True)
        return Spectrum(none, white=value.item())
    if is_a(kernel, sk.DotProduct):
        value = _checked(kernel.sigma_0, "sigma_0", kernel, zero=True)
        return Spectrum(none, constant=value.item() ** 2, slope=1.0)
    if isinstance(kernel, Covariates):
        whole = spectrum_of(kernel.kernel, ndim)
        return Spectrum(none, constant=whole.constant, effects=1.0 * kernel.mask)
    if is_a(kernel, Columns):
        return _on_axes(kernel, ndim)
    if is_a(kernel, Rotated):
        angle = kernel._radians(ndim)
        return spectrum_of(kernel.kernel, ndim).turned(angle)
    if factor := _factor(kernel, ndim):
        return Spectrum.of(factor)
    if callable(getattr(kernel, "spectral_density", None)):
        return Spectrum(none, (TabulatedDensity.of(kernel, ndim),))
    raise UnsupportedKernelError(
        f"{type(kernel).__name__} has no spectral_density method, and its values or "
        "hyperparameters are not those of a built-in kernel"
    )
