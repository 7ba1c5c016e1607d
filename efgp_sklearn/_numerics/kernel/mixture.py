"""Stationary kernels as mixtures of Gaussians.

Every built-in one is a positive sum of terms

    weight * exp(-sum_i rate_i * r_i**2 / 2) * cos(2 pi shift r_0).

Such sums are closed under products, separate by axis, have closed-form spectral
densities (the paper's k-hat, eq. 11) and tails, and sort a kernel's variance by scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..fourier.hartley import Array, outer_sum

# Room for a product of two of the longest mixtures, each with another term added.
MAX_GAUSSIANS = 60_000
_MAX_HARMONICS = 2000


class UnsupportedKernelError(ValueError):
    """The kernel has no expansion on a Fourier grid."""


@dataclass(frozen=True)
class GaussianMixture:
    """A sum of Gaussians: weights (a,), rates (a, d) and shifts (a,)."""

    weights: Array
    rates: Array
    shifts: Array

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
        return GaussianMixture(
            self.weights[which], self.rates[which], self.shifts[which]
        )

    def __add__(self, other: GaussianMixture) -> GaussianMixture:
        return GaussianMixture(
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.rates, other.rates]),
            np.concatenate([self.shifts, other.shifts]),
        )

    def __mul__(self, other: GaussianMixture) -> GaussianMixture:
        if len(self) * len(other) > MAX_GAUSSIANS:
            raise UnsupportedKernelError("the product has too many spectral terms")
        weights = np.outer(self.weights, other.weights).ravel()
        rates = (self.rates[:, None] + other.rates).reshape(-1, self.rates.shape[1])
        added = GaussianMixture(
            weights, rates, np.add.outer(self.shifts, other.shifts).ravel()
        )
        if not (self.shifts.any() and other.shifts.any()):
            return added
        beats = np.abs(np.subtract.outer(self.shifts, other.shifts)).ravel()
        return (added + GaussianMixture(weights, rates, beats)).scaled(0.5)

    def scaled(self, factor: float) -> GaussianMixture:
        """Return the Gaussians times a constant."""
        return replace(self, weights=self.weights * factor)

    @property
    def decays(self) -> Array:
        """Which Gaussians fall to zero with distance; the rest are spectral lines."""
        return self.rates[:, 0] > 0

    @property
    def widths(self) -> Array:
        """Standard deviations in frequency, (a, d)."""
        return np.sqrt(self.rates) / (2 * np.pi)

    def axis_density(self, axis: int, frequencies: Array) -> Array:
        """Return each Gaussian's unit-mass density along an axis, (a, n)."""
        width = self.widths[:, axis, None]
        shift = self.shifts[:, None]

        def bell(offset: Array) -> Array:
            values = offset**2 * (-0.5 / width**2)
            # Clipping keeps exp off its slow path through the subnormal numbers.
            np.exp(np.maximum(values, -150, out=values), out=values)
            values *= 1 / (np.sqrt(2 * np.pi) * width)
            return values

        if axis == 0 and shift.any():
            return 0.5 * (bell(frequencies - shift) + bell(frequencies + shift))
        return bell(frequencies)

    def density(self, axes: Sequence[Array | None]) -> Array:
        """Return the density on a product grid; axes given as None are summed out."""
        shape = [1 if axis is None else len(axis) for axis in axes]
        total = np.zeros(shape)
        # A line's factors should stay in the cache; other grids need long products.
        entries = 2**15 if total.size == max(shape) else 2**21
        step = max(1, entries // max(total.size // shape[-1], *shape))
        for start in range(0, len(self), step):
            some = self[start : start + step]
            factors = [
                np.ones((len(some), 1)) if axis is None else some.axis_density(i, axis)
                for i, axis in enumerate(axes)
            ]
            total += outer_sum(some.weights, factors)
        return total

    def significant_below(self, cutoff: Array) -> GaussianMixture:
        """Return the Gaussians that add to the density within a cutoff (d,)."""
        active = np.isfinite(cutoff)
        peaks = self.log_peaks(active)
        sigmas = ((cutoff + self.shifts[:, None]) / self.widths)[:, active]
        least = peaks - 0.5 * np.sum(sigmas**2, axis=1)
        return self[peaks > least.max(initial=-np.inf) - 25]

    def tail(self, cutoffs: Array) -> Array:
        """Return the variance outside each of the boxes ``cutoffs`` (n, d)."""
        widths = np.sqrt(2) * np.maximum(self.widths, 1e-150)
        outside = np.zeros((len(cutoffs), len(self)))
        for axis, width in enumerate(widths.T):
            cutoff = cutoffs[:, axis, None]
            beyond = special.erfc(cutoff / width)
            if axis == 0 and self.shifts.any():
                beyond = special.erfc((cutoff - self.shifts) / width) / 2
                beyond += special.erfc((cutoff + self.shifts) / width) / 2
            outside += (1 - outside) * beyond
        return outside @ self.weights

    def log_peaks(self, active: Array) -> Array:
        """Return the log of each Gaussian's highest density over the active axes."""
        volume = np.log(np.sqrt(2 * np.pi) * self.widths[:, active]).sum(axis=1)
        return np.log(np.maximum(self.weights, 1e-300)) - volume

    def extent(self, log_levels: Array, active: Array) -> Array:
        """Return the boxes (n, d) beyond which each Gaussian is below a log density."""
        depth = self.log_peaks(active) - log_levels[:, None]
        sigmas = np.sqrt(2 * np.maximum(depth, 0))
        reach = [sigmas * width for width in self.widths.T]
        reach[0] += self.shifts * (depth > 0)
        return np.column_stack([r.max(axis=1, initial=0) for r in reach])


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
    harmonics = np.arange(count)
    weights = special.ive(harmonics, length_scale**-2) * np.where(harmonics, 2, 1)
    return GaussianMixture(weights, np.zeros((count, 1)), harmonics / periodicity)
