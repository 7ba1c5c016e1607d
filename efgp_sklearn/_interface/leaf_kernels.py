"""One record for each built-in kernel that has no parts.

The other modules walk sums, products and wrappers, and look up all else here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.fourier.hartley import Array
from .._numerics.kernel import mixture
from .._numerics.kernel.mixture import GaussianMixture, UnsupportedKernelError
from .._numerics.kernel.on_line import LineKernel, Product, Shape
from .._numerics.kernel.oscillator import oscillator_mixture
from .._numerics.kernel.radial import Factor
from .._numerics.kernel.spectrum import Spectrum
from .._wrapper import Wrapper
from ..kernels import Oscillator
from . import leaf_blocks
from .leaf_blocks import Backward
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


def _smoothness(kernel: sk.Kernel) -> float:
    if not (nu := leaf_blocks.smoothness(kernel)) >= 0.5:
        raise UnsupportedKernelError(f"Matern needs nu >= 0.5, not {kernel.nu}")
    return nu


def _matern(kernel: sk.Kernel, ndim: int) -> Spectrum:
    unit = mixture.matern_mixture(np.ones(1), nu := _smoothness(kernel))
    return Spectrum.of(Factor.of(unit, _length_scale(kernel, ndim), nu=nu))


def _rational(kernel: sk.Kernel, ndim: int) -> Spectrum:
    alpha = _checked(kernel.alpha, "alpha", kernel).item()
    unit = mixture.rational_quadratic_mixture(np.ones(1), alpha)
    return Spectrum.of(Factor.of(unit, _length_scale(kernel, ndim)))


def _periodic(kernel: sk.Kernel, ndim: int) -> Spectrum:
    if ndim > 1:
        raise UnsupportedKernelError(
            "ExpSineSquared needs one feature, which Columns can choose"
        )
    period = _checked(kernel.periodicity, "periodicity", kernel).item()
    scale = np.array(_length_scale(kernel, 1))
    harmonics = mixture.periodic_mixture(scale.item(), period)
    return Spectrum.of(Factor(np.ones(1), np.ones(1), scale, period, harmonics))


def _oscillator(kernel: sk.Kernel, ndim: int) -> Spectrum:
    kernel._check(ndim)
    quality, radian = float(kernel.quality), np.full(1, kernel.period / (2 * np.pi))
    return Spectrum.of(Factor.of(oscillator_mixture(quality), radian, quality=quality))


def _size(kernel: sk.Kernel, name: str) -> float:
    return _number(kernel, name, zero=True)


def _constant(kernel: sk.Kernel, ndim: int) -> Spectrum:
    return Spectrum(
        GaussianMixture.none(ndim), constant=_size(kernel, "constant_value")
    )


def _white(kernel: sk.Kernel, ndim: int) -> Spectrum:
    return Spectrum(GaussianMixture.none(ndim), white=_size(kernel, "noise_level"))


def _linear(kernel: sk.Kernel, ndim: int) -> Spectrum:
    constant = _size(kernel, "sigma_0") ** 2
    return Spectrum(GaussianMixture.none(ndim), constant=constant, slope=1.0)


def _covariates(kernel: sk.Kernel, ndim: int) -> Spectrum:
    return replace(_linear(kernel.kernel, ndim), slope=0.0, effects=1.0 * kernel.mask)


def _number(kernel: sk.Kernel, name: str, zero: bool = False) -> float:
    """Return a scalar hyperparameter; at once if it is a plain, positive float."""
    value = getattr(kernel, name)
    if isinstance(value, float) and 0 < value < np.inf:
        return float(value)
    if name == "length_scale":
        return float(_length_scale(kernel, 1)[0])
    return _checked(value, name, kernel, zero).item()


def _shape(kind: Any, scale: float, form: float) -> LineKernel:
    return LineKernel((Product(1.0, (Shape(kind, scale, form),)),))


def _matern_on_line(kernel: sk.Kernel) -> LineKernel:
    return _shape("matern", _number(kernel, "length_scale"), _smoothness(kernel))


def _named_shape(kind: str, scale: str, form: str) -> Callable[[sk.Kernel], LineKernel]:
    return lambda kernel: _shape(kind, _number(kernel, scale), _number(kernel, form))


def _linear_on_line(kernel: sk.Kernel) -> LineKernel:
    return LineKernel((Product(_size(kernel, "sigma_0") ** 2), Product(1.0, degree=1)))


def _covariates_on_line(kernel: sk.Kernel) -> LineKernel:
    constant = Product(_size(kernel.kernel, "sigma_0") ** 2)
    return LineKernel((constant,), effects=1.0 * kernel.mask)


@dataclass(frozen=True)
class Leaf:
    """What the package knows of one class of kernel.

    Attributes
    ----------
    spectrum : callable
        Of a kernel on some number of axes.
    on_line : callable
        Of a kernel on one axis.
    reach : str
        Whether it falls to zero, reaches past any neighbourhood, or has no axes.
    block : callable or None
        Of a kernel between two sets of points, if that beats calling the kernel.
    has_block : callable
        Whether that serves a kernel on some points.
    waves : bool
        Whether it oscillates, which it can only do along axis 0.
    """

    spectrum: Callable[[sk.Kernel, int], Spectrum]
    on_line: Callable[[sk.Kernel], LineKernel]
    reach: Literal["local", "far", "constant", "white"]
    block: Callable[[sk.Kernel, Array, Array], tuple[Any, Backward]] | None = None
    has_block: Callable[[sk.Kernel, Array], bool] = lambda kernel, X: True
    waves: bool = False


# A Matern kernel is an RBF to Python, so it comes first.
_LEAVES = {
    sk.Matern: Leaf(
        _matern, _matern_on_line, "local", leaf_blocks.matern, lambda k, _: k.nu >= 0.5
    ),
    sk.RBF: Leaf(_matern, _matern_on_line, "local", leaf_blocks.matern),
    sk.RationalQuadratic: Leaf(
        _rational,
        _named_shape("rational", "length_scale", "alpha"),
        "local",
        leaf_blocks.rational,
    ),
    sk.ExpSineSquared: Leaf(
        _periodic,
        _named_shape("season", "periodicity", "length_scale"),
        "far",
        leaf_blocks.periodic,
        lambda _, X: X.shape[1:] == (1,),
        True,
    ),
    Oscillator: Leaf(
        _oscillator,
        _named_shape("oscillator", "period", "quality"),
        "local",
        leaf_blocks.oscillator,
        waves=True,
    ),
    sk.DotProduct: Leaf(_linear, _linear_on_line, "far"),
    sk.ConstantKernel: Leaf(
        _constant,
        lambda k: LineKernel((Product(_size(k, "constant_value")),)),
        "constant",
        lambda k, *_: leaf_blocks.scalar(k, "constant_value", 1.0),
    ),
    sk.WhiteKernel: Leaf(
        _white, lambda k: LineKernel(white=_size(k, "noise_level")), "white"
    ),
}
_COVARIATES = Leaf(_covariates, _covariates_on_line, "constant", leaf_blocks.covariates)


def leaf_of(kernel: sk.Kernel) -> Leaf | None:
    """Return a kernel's record, unless it has parts or values of its own."""
    if isinstance(kernel, Covariates):
        return _COVARIATES
    if leaf := _LEAVES.get(type(kernel)):
        return leaf
    return next((leaf for kind, leaf in _LEAVES.items() if is_a(kernel, kind)), None)


def reach_of(kernel: sk.Kernel) -> str:
    """Return a kernel's `Leaf.reach`. The user's own kernels are local."""
    return leaf.reach if (leaf := leaf_of(kernel)) else "local"


def is_smooth(kernel: sk.Kernel) -> bool:
    """Return whether a kernel is a constant or an RBF."""
    leaf = leaf_of(kernel)
    gaussian = (
        leaf and leaf.spectrum is _matern and np.isinf(leaf_blocks.smoothness(kernel))
    )
    return bool(gaussian or reach_of(kernel) == "constant")
