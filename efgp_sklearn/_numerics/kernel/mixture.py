"""Stationary kernels as mixtures of Gaussians.

Every built-in one is a positive sum of terms

    weight * exp(-sum_i rate_i * r_i**2 / 2 - shear * r_a * r_b) * cos(2 pi shift r_0),

where a and b, the *plane*, are the last two axes.

Such sums are closed under products, have closed-form spectral densities (the paper's
k-hat, eq. 11) and tails, and sort a kernel's variance by scale. Without a shear they
separate by axis. A *partial* Gaussian has a rate of zero on some axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..data.rows import add, chunks, distinct_points
from ..fourier.hartley import Array, outer_rows, outer_sum
from ..support.lazy import Lazy, lazy

# Room for a product of two of the longest mixtures, each with another term added.
MAX_GAUSSIANS = 60_000
_MAX_HARMONICS = 2000
MOST_CORRELATION = 1 - 1e-14
# Fewer Gaussians than this are summed sooner than they are sorted into factors.
_MANY_GAUSSIANS = 300
# This rate, over a box's side squared, peaks like one mode of a period of 1.5 sides.
_BLUR = 2.8


class UnsupportedKernelError(ValueError):
    """The kernel has no expansion on a Fourier grid."""


def _outside_rectangle(sigmas: Array, correlation: Array) -> Array:
    """Return the chance that either of two normals exceeds its bound (2, ...)."""
    a, b = np.clip(sigmas, 1e-100, 40)
    root = np.sqrt(1 - correlation**2)
    return 2 * add(
        special.owens_t(x, (y / x + sign * correlation) / root)
        for x, y in ((a, b), (b, a))
        for sign in (1, -1)
    )


@dataclass(frozen=True)
class GaussianMixture(Lazy):
    """A sum of Gaussians: weights (a,), rates (a, d), shifts (a,), any shears (a,)."""

    weights: Array
    rates: Array
    shifts: Array
    shears: Array | None = None

    @classmethod
    def mixture(
        cls, weights: Array, rates: Array, length_scale: Array
    ) -> GaussianMixture:
        """Return a mixture without seasons, for rates in units of a length scale."""
        return cls(weights, rates[:, None] / length_scale**2, np.zeros(len(weights)))

    @classmethod
    def none(cls, ndim: int) -> GaussianMixture:
        """Return the empty sum."""
        return cls(np.zeros(0), np.zeros((0, ndim)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: Array | slice) -> GaussianMixture:
        shears = None if self.shears is None else self.shears[which]
        return GaussianMixture(
            self.weights[which], self.rates[which], self.shifts[which], shears
        )

    def _shears_with(self, other: GaussianMixture) -> list[Array] | None:
        if self.shears is None and other.shears is None:
            return None
        return [
            np.zeros(len(m)) if m.shears is None else m.shears for m in (self, other)
        ]

    def __add__(self, other: GaussianMixture) -> GaussianMixture:
        shears = self._shears_with(other)
        return GaussianMixture(
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.rates, other.rates]),
            np.concatenate([self.shifts, other.shifts]),
            np.concatenate(shears) if shears else None,
        )

    def __mul__(self, other: GaussianMixture) -> GaussianMixture:
        if len(self) * len(other) > MAX_GAUSSIANS:
            raise UnsupportedKernelError("the product has too many spectral terms")
        shears = self._shears_with(other)
        added = GaussianMixture(
            np.outer(self.weights, other.weights).ravel(),
            (self.rates[:, None] + other.rates).reshape(-1, self.rates.shape[1]),
            np.add.outer(self.shifts, other.shifts).ravel(),
            np.add.outer(shears[0], shears[1]).ravel() if shears else None,
        )
        if not (self.shifts.any() and other.shifts.any()):
            return added
        beats = np.abs(np.subtract.outer(self.shifts, other.shifts)).ravel()
        return (added + replace(added, shifts=beats)).scaled(0.5)

    def scaled(self, factor: float) -> GaussianMixture:
        """Return the Gaussians times a constant."""
        return replace(self, weights=self.weights * factor)

    def on_axes(self, axes: Array, ndim: int) -> GaussianMixture:
        """Return the same functions of some axes among more."""
        rates = np.zeros((len(self), ndim))
        rates[:, axes] = self.rates
        return replace(self, rates=rates)

    def turned(self, angle: float) -> GaussianMixture:
        """Return Gaussians in two dimensions, turned anticlockwise by some radians."""
        shears = 0.0 if self.shears is None else self.shears
        *rates, shears = turned_form(self.rates.T, shears, angle)
        return replace(self, rates=np.column_stack(rates), shears=shears)

    def blurred(self, extent: Array) -> GaussianMixture:
        """Return partial Gaussians as a box of these sides (d,) resolves them."""
        if self.rates.all():
            return self
        least = _BLUR / np.where(extent > 0, extent, np.inf) ** 2
        return replace(self, rates=np.where(self.rates > 0, self.rates, least))

    @property
    def decays(self) -> Array:
        """Which Gaussians fall to zero along some axis; the rest are spectral lines."""
        return np.asarray(self.rates.any(axis=1))

    @property
    def has_partial(self) -> bool:
        """Whether any Gaussian decays along some axes and not along others."""
        return not self.rates[self.decays].all()

    @property
    def widths(self) -> Array:
        """Standard deviations in frequency, (a, d)."""
        return np.sqrt(self.rates) / (2 * np.pi)

    @property
    def correlations(self) -> Array:
        """Each Gaussian's correlation (a,) between the plane's two frequencies."""
        if self.shears is None:
            return np.zeros(len(self))
        ratio = self.shears / (np.sqrt(self.rates[:, -2:]).prod(axis=1) + 1e-300)
        return np.clip(ratio, -MOST_CORRELATION, MOST_CORRELATION)

    @property
    def scales(self) -> Array:
        """Standard deviations in space, (a, d)."""
        scales = 1 / np.sqrt(np.maximum(self.rates, 1e-200))
        if self.shears is not None:
            scales[:, -2:] /= np.sqrt(1 - self.correlations**2)[:, None]
        return scales

    def slope_covariance(self) -> Array:
        """Return the covariance (d, d) of the field's gradient."""
        matrix = np.diag(self.weights @ self.rates)
        matrix[0, 0] += self.weights @ (2 * np.pi * self.shifts) ** 2
        if self.shears is not None:
            matrix[-2, -1] = matrix[-1, -2] = self.weights @ self.shears
        return matrix

    def _distinct(self, axes: slice) -> tuple[GaussianMixture, Array]:
        """Return the distinct factors on the first or last axes, and their places."""
        shifts = self.shifts * (not axes.start)
        shears = self.shears if axes.stop is None else None
        keys = [shifts, shifts if shears is None else shears, self.rates[:, axes]]
        found, places = distinct_points(np.column_stack(keys))
        shears = None if shears is None else found[:, 1]
        factors = GaussianMixture(
            np.ones(len(found)), found[:, 2:], found[:, 0], shears
        )
        return factors, places

    def by_plane(self, factors: Array) -> tuple[GaussianMixture, Array]:
        """Return the distinct factors in the plane, and each one's sum of the rest.

        ``factors`` (a, n) are the Gaussians' values on the other axes.
        """
        planes, places = self._distinct(slice(-2, None))
        sums = np.zeros((len(planes), factors.shape[1]), factors.dtype)
        np.add.at(sums, places, self.weights[:, None] * factors)
        return planes, sums

    def plane_exponents(self, x: Array, y: Array) -> Array:
        """Return the logs (a, ...) of the plane's factors, at lags that broadcast."""
        assert self.shears is not None
        first, second, shear = (
            v.reshape(-1, *[1] * x.ndim) for v in (*self.rates.T[-2:], self.shears)
        )
        exponents = (-0.5 * first * x - shear * y) * x
        exponents -= 0.5 * second * y**2
        return np.clip(exponents, -150, 0, out=exponents)

    def axis_density(self, axis: int, frequencies: Array) -> Array:
        """Return each Gaussian's unit-mass density at even frequencies, (a, n)."""
        width = self.widths[:, axis, None]
        shift, constant = self.shifts[:, None], width[:, 0] == 0
        width[constant] = 1

        def bell(offset: Array) -> Array:
            exponents = offset**2 * (-0.5 / width**2)
            # The floor avoids subnormal numbers, and most of the exponentials.
            values = np.full(exponents.shape, np.exp(-150))
            np.exp(exponents, out=values, where=exponents > -150)
            values *= 1 / (np.sqrt(2 * np.pi) * width)
            if constant.any():
                # A factor that does not decay is a line, which one mode takes whole.
                step = frequencies[1] - frequencies[0]
                nearest = np.broadcast_to(np.abs(offset) < step / 2, values.shape)
                values[constant] = nearest[constant] / step
            return values

        if axis == 0 and shift.any():
            return 0.5 * (bell(frequencies - shift) + bell(frequencies + shift))
        return bell(frequencies)

    def _axis_densities(self, axes: Sequence[Array | None]) -> list[Array]:
        return [
            np.ones((len(self), 1)) if axis is None else self.axis_density(i, axis)
            for i, axis in enumerate(axes)
        ]

    def _sheared_density(
        self, axes: Sequence[Array | None], x: Array, y: Array
    ) -> Array:
        """Return the density (n, len(x) * len(y)) on the other axes and the plane."""
        planes, sums = self.by_plane(outer_rows(len(self), self._axis_densities(axes)))
        # A Gaussian's transform is a Gaussian, with the inverse quadratic form.
        (across, along), rho = (2 * np.pi * planes.scales.T), planes.correlations
        inverse = replace(
            planes,
            rates=np.column_stack([across, along]) ** 2,
            shears=-rho * across * along,
        )
        sums *= (across * along * np.sqrt(1 - rho**2) / (2 * np.pi))[:, None]
        total = np.zeros((sums.shape[1], len(x), len(y)))
        for rows in chunks(len(x), max(1, 2**16 // (len(planes) * len(y)))):
            values = inverse.plane_exponents(x[rows, None], y[None])
            total[:, rows] = np.tensordot(sums, np.exp(values, out=values), (0, 0))
        return total

    def density(self, axes: Sequence[Array | None]) -> Array:
        """Return the density on a product grid; axes given as None are summed out."""
        shape = [1 if axis is None else len(axis) for axis in axes]
        total, plain = np.zeros(shape), self
        if self.shears is not None and self.shears.any():
            *others, x, y = axes
            if x is not None and y is not None:
                sheared, plain = self[self.shears != 0], self[self.shears == 0]
                total += sheared._sheared_density(others, x, y).reshape(shape)
        # A line's factors should stay in the cache; other grids need long products.
        entries = 2**15 if total.size == max(shape) else 2**21
        step = max(1, entries // max(total.size // shape[-1], *shape))
        for start in range(0, len(plain), step):
            some = plain[start : start + step]
            total += outer_sum(some.weights, some._axis_densities(axes))
        return total

    def significant_below(self, cutoff: Array) -> GaussianMixture:
        """Return the Gaussians that add to the density within a cutoff (d,)."""
        active = np.isfinite(cutoff)
        # Partial Gaussians have modes of their own, and an infinite density there.
        kept = np.asarray(~self.rates[:, active].all(axis=1))
        full = self[~kept]
        peaks = full.log_peaks(active)
        sigmas = (cutoff + full.shifts[:, None])[:, active] / full.widths[:, active]
        depths = 0.5 * np.sum(sigmas**2, axis=1) / (1 - np.abs(full.correlations))
        kept[~kept] = peaks > (peaks - depths).max(initial=-np.inf) - 25
        return self[kept]

    def _outside(self, cutoffs: Array) -> Array:
        """Return each Gaussian's share (n, a) outside each of the boxes (n, d)."""
        widths = np.sqrt(2) * np.maximum(self.widths, 1e-150)
        outside = np.zeros((len(cutoffs), len(self)))
        sheared = self.shears is not None and self.shears.any()
        for axis, width in enumerate(widths.T[: -2 if sheared else None]):
            cutoff = cutoffs[:, axis, None]
            beyond = special.erfc(cutoff / width)
            if axis == 0 and self.shifts.any():
                beyond = special.erfc((cutoff - self.shifts) / width) / 2
                beyond += special.erfc((cutoff + self.shifts) / width) / 2
            outside += (1 - outside) * beyond
        if sheared:
            sigmas = np.sqrt(2) * cutoffs.T[-2:, :, None] / widths.T[-2:, None]
            outside += (1 - outside) * _outside_rectangle(sigmas, self.correlations)
        return outside

    @lazy
    def as_product(self) -> tuple[int, Array, Array, Array] | None:
        """The Gaussians as products of a few on the first axes and a few on the rest.

        That is the number of first axes, the places (i,) of the distinct Gaussians on
        them, the pairs' weights (i, j), and the places (j,) of those on the rest.
        """
        cuts = range(1, self.rates.shape[1] - (self.shears is not None))
        for cut in cuts if len(self) >= _MANY_GAUSSIANS else ():
            (_, i), (_, j) = map(self._distinct, (slice(cut), slice(cut, None)))
            firsts, lasts = (np.unique(each, return_index=True)[1] for each in (i, j))
            if len(firsts) * len(lasts) <= 30 * len(self):
                weights = np.zeros((len(firsts), len(lasts)))
                np.add.at(weights, (i, j), self.weights)
                return cut, firsts, weights, lasts
        return None

    def tail(self, cutoffs: Array) -> Array:
        """Return the variance outside each of the boxes ``cutoffs`` (n, d)."""
        if len(cutoffs) == 1 or not self.as_product:
            return self._outside(cutoffs) @ self.weights
        cut, firsts, weights, lasts = self.as_product
        first = self[firsts]._distinct(slice(cut))[0]
        last = self[lasts]._distinct(slice(cut, None))[0]
        one, two = first._outside(cutoffs[:, :cut]), last._outside(cutoffs[:, cut:])
        return one @ weights.sum(axis=1) + np.sum((1 - one) @ weights * two, axis=1)

    def log_peaks(self, active: Array) -> Array:
        """Return the log of each Gaussian's highest density over the active axes."""
        volume = np.log(np.sqrt(2 * np.pi) * self.widths[:, active]).sum(axis=1)
        if self.shears is not None and active[-2:].all():
            volume += np.log1p(-(self.correlations**2)) / 2
        return np.log(np.maximum(self.weights, 1e-300)) - volume

    def extent(self, log_levels: Array, active: Array) -> Array:
        """Return the boxes (n, d) beyond which each Gaussian is below a log density."""
        depth = self.log_peaks(active) - log_levels[:, None]
        sigmas = np.sqrt(2 * np.maximum(depth, 0))
        reach = [sigmas * width for width in self.widths.T]
        reach[0] += self.shifts * (depth > 0)
        return np.column_stack([r.max(axis=1, initial=0) for r in reach])


def turned_form(rates: Array, shear: Any, angle: float) -> tuple[Any, ...]:
    """Return the two rates and the shear after a turn anticlockwise by some radians."""
    (first, second), cos, sin = rates, np.cos(angle), np.sin(angle)
    return (
        first * cos**2 + second * sin**2 - 2 * shear * cos * sin,
        first * sin**2 + second * cos**2 + 2 * shear * cos * sin,
        (first - second) * cos * sin + shear * (cos**2 - sin**2),
    )


def _log_gamma_nodes(shape: float, lowest: float, count: int) -> tuple[Array, Array]:
    """Return trapezoid nodes and weights in ``log g`` for a unit-mean gamma ``g``."""
    spread = np.sqrt(80 / shape)
    upper = np.log1p(spread + 40 / shape)
    lower = max(lowest, -spread - 40 / shape)
    nodes, step = np.linspace(lower, upper, count, retstep=True)
    log_scale = shape * np.log(shape) - shape - special.gammaln(shape)
    weights = step * np.exp(log_scale + shape * (nodes - np.expm1(nodes)))
    if lower == lowest:
        # Nodes below the range would continue as a geometric series.
        weights[0] /= -np.expm1(-shape * step)
    return nodes, weights / weights.sum()


def rbf_mixture(length_scale: Array) -> GaussianMixture:
    """Return the RBF kernel."""
    return GaussianMixture.mixture(np.ones(1), np.ones(1), length_scale)


def matern_mixture(length_scale: Array, nu: float) -> GaussianMixture:
    """Return a Matern kernel: its squared scale is gamma distributed."""
    if np.isinf(nu):
        return rbf_mixture(length_scale)
    span = min(56.0, 13 / np.sqrt(nu) + 40 / nu) + np.log1p(9 / np.sqrt(nu) + 40 / nu)
    count = int(span * np.sqrt(1 + nu / 5) / 0.4) + 2
    nodes, weights = _log_gamma_nodes(nu, -56.0, count)
    return GaussianMixture.mixture(weights, np.exp(-nodes), length_scale)


def rational_quadratic_mixture(length_scale: Array, alpha: float) -> GaussianMixture:
    """Return a rational quadratic kernel: its inverse squared scale is gamma."""
    nodes, weights = _log_gamma_nodes(alpha, -44.0, 128)
    return GaussianMixture.mixture(weights, np.exp(nodes), length_scale)


def periodic_mixture(length_scale: float, periodicity: float) -> GaussianMixture:
    """Return the one-dimensional exp-sine-squared kernel: a line per harmonic."""
    count = int(9 / length_scale + 9.7)
    if count > _MAX_HARMONICS:
        raise UnsupportedKernelError("the periodic term has too many harmonics")
    harmonics = np.arange(count, dtype=np.intp)
    weights = special.ive(harmonics, length_scale**-2) * np.where(harmonics, 2, 1)
    return GaussianMixture(weights, np.zeros((count, 1)), harmonics / periodicity)
