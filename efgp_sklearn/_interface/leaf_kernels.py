"""One record for each built-in kernel that has no parts.

The other modules walk sums, products and wrappers, and look up all else here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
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
from ..kernels import Matern, Oscillator
from . import leaf_blocks
from .leaf_blocks import Backward
from .subclasses import is_a


class Covariates(Wrapper):
    """A ``DotProduct``, or a whole power of one, of some of a frame's covariates.

    Each covariate is a monomial of the columns. ``counts`` (p,) are the times that it
    turns up when the power is multiplied out, and ``orders`` (p,) are its degree. On
    the frame's axes, only the constant is left.
    """

    def __init__(self, kernel: sk.Kernel, counts: Array, orders: Array) -> None:
        self.kernel, self.counts, self.orders = kernel, counts, orders

    @property
    def degree(self) -> int:
        """That of the polynomial."""
        return int(getattr(self.kernel, "exponent", 1))

    @property
    def product(self) -> sk.Kernel:
        """The ``DotProduct`` itself."""
        is_power = isinstance(self.kernel, sk.Exponentiation)
        return self.kernel.kernel if is_power else self.kernel

    def variances(self) -> tuple[float, Array]:
        """Return the prior variances of the constant, and of the effects (p,)."""
        square = _size(self.product, "sigma_0") ** 2
        powers = np.maximum(self.degree - self.orders, 0)
        return square**self.degree, self.counts * square**powers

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
    if not (nu := leaf_blocks.smoothness(kernel)) >= leaf_blocks.LEAST_NU:
        raise UnsupportedKernelError(f"Matern needs nu >= 0.2, not {kernel.nu}")
    if leaf_blocks.learns_smoothness(kernel) and not (
        np.min(kernel.nu_bounds) >= leaf_blocks.LEAST_NU and nu < np.inf
    ):
        raise UnsupportedKernelError(
            f"learning nu needs a finite start, and bounds from 0.2 up, not nu={nu} "
            f"and nu_bounds={kernel.nu_bounds}"
        )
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
    constant, effects = kernel.variances()
    return Spectrum(GaussianMixture.none(ndim), constant=constant, effects=effects)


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
    nu = _smoothness(kernel)
    if nu % 1 == 0.5 and leaf_blocks.learns_smoothness(kernel):
        # The exact states of such a kernel have no derivative by nu, but a fit has.
        nu = float(np.nextafter(nu, np.inf))
    return _shape("matern", _number(kernel, "length_scale"), nu)


def _named_shape(kind: str, scale: str, form: str) -> Callable[[sk.Kernel], LineKernel]:
    return lambda kernel: _shape(kind, _number(kernel, scale), _number(kernel, form))


def _linear_on_line(kernel: sk.Kernel) -> LineKernel:
    return LineKernel((Product(_size(kernel, "sigma_0") ** 2), Product(1.0, degree=1)))


def _covariates_on_line(kernel: sk.Kernel) -> LineKernel:
    constant, effects = kernel.variances()
    return LineKernel((Product(constant),), effects=effects)


def _matern_curvature(kernel: sk.Kernel) -> float:
    nu = leaf_blocks.smoothness(kernel)
    return 1 / (1 - 1 / nu) if nu > 1 else np.inf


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
    rates : callable or None
        For a stationary kernel, the std of its slope along each feature. That is
        infinite if it has no slope.
    """

    spectrum: Callable[[sk.Kernel, int], Spectrum]
    on_line: Callable[[sk.Kernel], LineKernel]
    reach: Literal["local", "far", "constant", "white"]
    block: Callable[[sk.Kernel, Array, Array], tuple[Any, Backward]] | None = None
    has_block: Callable[[sk.Kernel, Array], bool] = lambda kernel, X: True
    waves: bool = False
    rates: Callable[[sk.Kernel], Array | float] | None = None


MATERN = Leaf(
    _matern,
    _matern_on_line,
    "local",
    leaf_blocks.matern,
    lambda k, _: leaf_blocks.smoothness(k) >= leaf_blocks.LEAST_NU,
    rates=lambda k: np.sqrt(_matern_curvature(k)) / np.ravel(k.length_scale),
)
_LEAVES = {
    Matern: MATERN,
    sk.Matern: MATERN,
    sk.RBF: MATERN,
    sk.RationalQuadratic: Leaf(
        _rational,
        _named_shape("rational", "length_scale", "alpha"),
        "local",
        leaf_blocks.rational,
        rates=lambda k: 1 / k.length_scale,
    ),
    sk.ExpSineSquared: Leaf(
        _periodic,
        _named_shape("season", "periodicity", "length_scale"),
        "far",
        leaf_blocks.periodic,
        lambda _, X: X.shape[1:] == (1,),
        True,
        lambda k: 2 * np.pi / (k.periodicity * k.length_scale),
    ),
    Oscillator: Leaf(
        _oscillator,
        _named_shape("oscillator", "period", "quality"),
        "local",
        leaf_blocks.oscillator,
        waves=True,
        rates=lambda k: 2 * np.pi / k.period,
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
    gaussian = leaf_of(kernel) is MATERN and np.isinf(leaf_blocks.smoothness(kernel))
    return bool(gaussian or reach_of(kernel) == "constant")
