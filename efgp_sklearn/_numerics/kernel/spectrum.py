"""A kernel as the Fourier path sees it: a spectrum, and dense blocks of values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Protocol

import numpy as np
from scipy import linalg

from ..fourier.grid import Box
from ..fourier.hartley import Array
from .mixture import GaussianMixture, UnsupportedKernelError
from .on_line import LineKernel
from .radial import Factor, Term, TermSum

# The step in theta between a kernel and its `Kernel.stepped`.
THETA_STEP = 1e-5


def by_theta(values: list) -> Array:
    """Return the central differences (p, ...) of values at `Kernel.stepped`."""
    both = np.array(values)
    return (both[::2] - both[1::2]) / (2 * THETA_STEP)


class Density(Protocol):
    """A stationary term known by its spectral density and not by Gaussians."""

    @property
    def log_peak(self) -> float: ...
    def scaled(self, factor: float) -> Density: ...
    def density(self, axes: Sequence[Array]) -> Array: ...
    def tail(self, cutoffs: Array) -> Array: ...
    def extent(self, log_levels: Array) -> Array: ...
    def reach(self, tolerance: float) -> Array: ...


@dataclass(frozen=True)
class Spectrum:
    """``mixture + densities + constant + slope * x . x' + white * delta``.

    ``terms`` is the mixture once more, as products of radial factors. ``effects`` (p,)
    are the prior variances of the covariates' linear effects, which lie outside the
    axes and so in no other result here.
    """

    mixture: GaussianMixture
    densities: tuple[Density, ...] = ()
    constant: float = 0.0
    slope: float = 0.0
    white: float = 0.0
    terms: tuple[Term, ...] = ()
    effects: Array | float = 0.0

    @classmethod
    def of(cls, factor: Factor) -> Spectrum:
        """Return the kernel that is one factor."""
        return cls(factor.mixture, terms=(Term(1.0, (factor,)),))

    @property
    def ndim(self) -> int:
        """The number of features."""
        return int(self.mixture.rates.shape[1])

    @property
    def stationary_variance(self) -> float:
        """The variance of the Gaussians and densities."""
        origin = np.zeros((1, self.ndim))
        others = sum(float(term.tail(origin)[0]) for term in self.densities)
        return float(self.mixture.weights.sum()) + others

    @property
    def least_variance(self) -> float:
        """The smallest variance to aim at, since rounding decides those below it."""
        return 1e-10 * self.stationary_variance

    @property
    def is_constant(self) -> bool:
        """Whether the kernel is only a constant."""
        return not (len(self.mixture) or self.white or self._scales_only)

    @property
    def is_noise(self) -> bool:
        """Whether the kernel is only white noise."""
        return not (len(self.mixture) or self.constant or self._scales_only)

    @property
    def stretch(self) -> float:
        """How far out of round one factor's contours are where another's are round.

        It is 1 if one distance suits the whole kernel, and infinite if a factor is
        constant along an axis.
        """
        forms = [factor.form for term in self.terms for factor in term.factors]
        if not all(np.diag(form).all() for form in forms):
            return np.inf
        ratios = [np.abs(linalg.eigvals(*pair)) for pair in combinations(forms, 2)]
        return max((np.sqrt(r.max() / r.min()) for r in ratios), default=1.0)

    @property
    def term_sum(self) -> TermSum | None:
        """The kernel for compiled loops, if it is only terms, a constant and noise."""
        if not self.terms or self.densities or self.slope:
            return None
        return TermSum(self.terms, self.constant)

    @property
    def _scales_only(self) -> bool:
        """Whether it has a part that only a constant can multiply."""
        return bool(self.densities or self.slope or np.any(self.effects))

    def ratio_to(self, other: Spectrum) -> float | None:
        """Return the factor that makes another kernel's terms these, if one does."""
        shapes, sizes = [], []
        for each in self, other:
            shapes.append([[f.key for f in term.factors] for term in each.terms])
            coefficients = (term.coefficient for term in each.terms)
            sizes.append(np.array([*coefficients, each.constant, each.slope]))
        if shapes[0] != shapes[1] or not shapes[0]:
            return None
        ratio = sizes[0][0] / sizes[1][0]
        return ratio if np.allclose(sizes[0], ratio * sizes[1], 1e-14, 0) else None

    def grid_box(self, box: Box) -> Box:
        """Return the box, without flat axes unless the kernel separates along them."""
        whole = self.densities or self.mixture.shears is not None
        return box.thickened() if whole else box

    def on_axes(self, axes: Array, ndim: int) -> Spectrum:
        """Return the same stationary kernel on some axes among more."""
        if np.array_equal(axes, np.arange(ndim, dtype=np.intp)):
            return self
        if self.densities:
            raise UnsupportedKernelError(
                "your own kernel has to take all the coordinates, in their order"
            )
        terms = (term.mapped(lambda f: f.on_axes(axes, ndim)) for term in self.terms)
        return replace(
            self, mixture=self.mixture.on_axes(axes, ndim), terms=tuple(terms)
        )

    def turned(self, angle: float) -> Spectrum:
        """Return a kernel in two dimensions, turned anticlockwise by some radians."""
        if self._scales_only or not all(term.is_radial for term in self.terms):
            raise UnsupportedKernelError(
                "Rotated takes built-in stationary kernels of both its axes"
            )
        terms = (term.mapped(lambda f: f.turned(angle)) for term in self.terms)
        return replace(self, mixture=self.mixture.turned(angle), terms=tuple(terms))

    def variance(self, X: Array) -> Array:
        """Return the prior variance at X (n, d), white noise apart."""
        trend = self.slope * np.einsum("ij,ij->i", X, X)
        return self.stationary_variance + self.constant + trend

    def variance_over(self, extent: Array) -> float:
        """Return the expected variance of a draw across a box with these sides."""
        mixture = self.mixture
        # One minus the correlation of two random points, kept exact for wide Gaussians.
        spreads = mixture.rates * extent**2 / 6
        turns = (2 * np.pi * mixture.shifts * extent[0]) ** 2 / 6 / (1 + spreads[:, 0])
        varying = -np.expm1(-0.5 * (np.log1p(spreads).sum(axis=1) + turns))
        others = Spectrum(
            GaussianMixture.none(self.ndim), self.densities
        ).stationary_variance
        trend = self.slope * (extent @ extent) / 12
        return float(mixture.weights @ varying + others + trend)

    def tail(self, cutoffs: Array) -> Array:
        """Return the variance outside each of the boxes ``cutoffs`` (n, d)."""
        return self.mixture.tail(cutoffs) + sum(d.tail(cutoffs) for d in self.densities)

    def scaled(self, factor: float) -> Spectrum:
        """Return the kernel times a constant."""
        if factor == 0:
            return Spectrum(GaussianMixture.none(self.ndim))
        return Spectrum(
            self.mixture.scaled(factor),
            tuple(term.scaled(factor) for term in self.densities),
            self.constant * factor,
            self.slope * factor,
            self.white * factor,
            tuple(term.scaled(factor) for term in self.terms),
            self.effects * factor,
        )

    def __add__(self, other: Spectrum) -> Spectrum:
        return Spectrum(
            self.mixture + other.mixture,
            self.densities + other.densities,
            self.constant + other.constant,
            self.slope + other.slope,
            self.white + other.white,
            self.terms + other.terms,
            self.effects + other.effects,
        )

    def __mul__(self, other: Spectrum) -> Spectrum:
        if self.is_constant:
            return other.scaled(self.constant)
        if other.is_constant:
            return self.scaled(other.constant)
        if self._scales_only or other._scales_only:
            raise UnsupportedKernelError(
                "DotProduct and your own kernels can be multiplied by constants only"
            )
        mixture = self.mixture * other.mixture
        terms = tuple(a * b for a in self.terms for b in other.terms)
        for one, constant in (self, other.constant), (other, self.constant):
            if constant:
                mixture += one.mixture.scaled(constant)
                terms += tuple(term.scaled(constant) for term in one.terms)
        mine, theirs = (s.stationary_variance + s.constant for s in (self, other))
        white = self.white * (theirs + other.white) + other.white * mine
        return Spectrum(mixture, (), self.constant * other.constant, 0.0, white, terms)

    def __pow__(self, exponent: float) -> Spectrum:
        if self.is_constant:
            return replace(self, constant=self.constant**exponent)
        alone = replace(self, mixture=GaussianMixture.none(self.ndim))
        gaussian = len(self.mixture) == 1 and alone.is_constant and not self.constant
        if gaussian and exponent > 0:
            with np.errstate(divide="ignore"):
                scale = (self.mixture.rates[0] * exponent) ** -0.5
            shears = self.mixture.shears
            shear = None if shears is None else shears[0] * exponent
            unit = Spectrum.of(Factor(np.ones(1), np.ones(1), scale, shear=shear))
            return unit.scaled(self.mixture.weights[0] ** exponent)
        if exponent < 1 or exponent != int(exponent):
            raise UnsupportedKernelError("only an RBF takes a power that is not whole")
        return self if exponent == 1 else self * self ** (exponent - 1)


class Kernel(Protocol):
    """A kernel with log-hyperparameters ``theta``, in both domains."""

    @property
    def theta(self) -> Array: ...
    @property
    def spectrum(self) -> Spectrum: ...
    @property
    def on_line(self) -> LineKernel | None:
        """The kernel in the terms of the line's solver, if that can take it."""

    @property
    def effects(self) -> Array | float:
        """The prior variances (p,) of the covariates' effects."""

    @property
    def white(self) -> float:
        """The variance of the white noise."""

    @property
    def stepped(self) -> Sequence[Kernel]:
        """For each entry of theta in turn, the kernels a step up and a step down."""

    @property
    def has_free_period(self) -> bool:
        """Whether theta moves the lines of a season."""

    @property
    def effect_slopes(self) -> Array:
        """The derivatives (len(theta), p) of the logs of `effects`."""

    def with_theta(self, theta: Array) -> Kernel: ...
    def framed(self, X: Array) -> tuple[Kernel, Array, Array | None]:
        """Return a kernel that has a spectrum, X on its axes, and any covariates."""

    def local_part(self) -> Kernel | None:
        """Return the kernel without its `trend_part`, if it has one."""

    def trend_part(self) -> Kernel | None:
        """Return the trends, seasons and terms of some axes alone, if there are any."""

    def between(self, X: Array, Y: Array | None = None) -> Array:
        """Return the covariance (n, m) without white noise."""

    def variance(self, X: Array) -> Array:
        """Return the diagonal (n,) of ``between(X)``."""

    def slope_variance(self, X: Array, directions: Array) -> Array:
        """Return that (n,) of the derivative along directions (n, d), if it has one."""

    def slope_between(self, X: Array, directions: Array, Y: Array) -> Array:
        """Return the covariance (n, m) of those derivatives with the field at Y."""

    def gradients(self, X: Array) -> Array:
        """Return the derivatives (n, n, p) of k(X) by theta, white noise included."""

    def with_gradient(
        self, X: Array, white: Array | None = None
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Return K = k(X, X) and the map from W to the gradient of <W, K>.

        White noise enters K, times ``white`` (n,), only if that is given.
        """
