"""Kernels as the Fourier path sees them.

Every built-in stationary kernel is a positive sum of Gaussian *atoms*,

    weight * exp(-sum_i rate_i * r_i**2 / 2) * cos(2 pi shift r_0).

Atoms are closed under products, separate by axis, have closed-form transforms
and tails, and sort a kernel's variance by scale.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from ..fourier.hartley import Array, outer_sum

# Room for a product of two of the longest mixtures, each with another term added.
MAX_ATOMS = 60_000
_MAX_HARMONICS = 2000


class UnsupportedKernelError(ValueError):
    """The kernel has no expansion on a Fourier grid."""


@dataclass(frozen=True)
class Atoms:
    """A sum of Gaussian atoms: weights (a,), rates (a, d) and shifts (a,)."""

    weights: Array
    rates: Array
    shifts: Array

    @classmethod
    def mixture(cls, weights: Array, rates: Array, length_scale: Array) -> Atoms:
        """Return unshifted atoms whose rates are in units of a length scale (d,)."""
        return cls(weights, rates[:, None] / length_scale**2, np.zeros(len(weights)))

    @classmethod
    def none(cls, ndim: int) -> Atoms:
        """Return the empty sum."""
        return cls(np.zeros(0), np.zeros((0, ndim)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: Array) -> Atoms:
        return Atoms(self.weights[which], self.rates[which], self.shifts[which])

    def __add__(self, other: Atoms) -> Atoms:
        return Atoms(
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.rates, other.rates]),
            np.concatenate([self.shifts, other.shifts]),
        )

    def __mul__(self, other: Atoms) -> Atoms:
        if len(self) * len(other) > MAX_ATOMS:
            raise UnsupportedKernelError("the product has too many spectral terms")
        weights = np.outer(self.weights, other.weights).ravel()
        rates = (self.rates[:, None] + other.rates).reshape(-1, self.rates.shape[1])
        added = Atoms(weights, rates, np.add.outer(self.shifts, other.shifts).ravel())
        if not (self.shifts.any() and other.shifts.any()):
            return added
        beats = np.abs(np.subtract.outer(self.shifts, other.shifts)).ravel()
        return (added + Atoms(weights, rates, beats)).scaled(0.5)

    def scaled(self, factor: float) -> Atoms:
        """Return the atoms times a constant."""
        return replace(self, weights=self.weights * factor)

    @property
    def decays(self) -> Array:
        """Which atoms fall to zero with distance; the rest are spectral lines."""
        return self.rates[:, 0] > 0

    @property
    def widths(self) -> Array:
        """Standard deviations in frequency, (a, d)."""
        return np.sqrt(self.rates) / (2 * np.pi)

    def axis_density(self, axis: int, frequencies: Array) -> Array:
        """Return each atom's unit-mass density along an axis, (a, n)."""
        width = self.widths[:, axis, None]
        shift = self.shifts[:, None]

        def bell(offset: Array) -> Array:
            # Clipping keeps exp off its slow path through the subnormal numbers.
            exponent = np.minimum(0.5 * (offset / width) ** 2, 150)
            return np.exp(-exponent) / (np.sqrt(2 * np.pi) * width)

        if axis == 0 and shift.any():
            return 0.5 * (bell(frequencies - shift) + bell(frequencies + shift))
        return bell(frequencies)

    def density(self, axes: Sequence[Array | None]) -> Array:
        """Return the density on a product grid; axes given as None are summed out."""
        shape = [1 if axis is None else len(axis) for axis in axes]
        total = np.zeros(shape)
        step = max(1, 2**21 // max(total.size // shape[-1], *shape))
        for start in range(0, len(self), step):
            some = self[np.arange(start, min(start + step, len(self)))]
            factors = [
                np.ones((len(some), 1)) if axis is None else some.axis_density(i, axis)
                for i, axis in enumerate(axes)
            ]
            total += outer_sum(some.weights, factors)
        return total

    def felt_below(self, cutoff: Array) -> Atoms:
        """Return the atoms that add to the density within a cutoff (d,)."""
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
        """Return the log of each atom's highest density over the active axes."""
        volume = np.log(np.sqrt(2 * np.pi) * self.widths[:, active]).sum(axis=1)
        return np.log(np.maximum(self.weights, 1e-300)) - volume

    def extent(self, log_levels: Array, active: Array) -> Array:
        """Return the boxes (n, d) beyond which each atom is below a log density."""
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


def gaussian_atoms(length_scale: Array) -> Atoms:
    """Return the RBF kernel."""
    return Atoms.mixture(np.ones(1), np.ones(1), length_scale)


def matern_atoms(length_scale: Array, nu: float) -> Atoms:
    """Return a Matern kernel: its squared scale is gamma distributed."""
    if np.isinf(nu):
        return gaussian_atoms(length_scale)
    span = min(56.0, 13 / np.sqrt(nu) + 40 / nu) + np.log1p(9 / np.sqrt(nu) + 40 / nu)
    count = int(span * np.sqrt(1 + nu / 5) / 0.4) + 2
    nodes, weights = _log_gamma_nodes(nu, -56.0, count)
    return Atoms.mixture(weights, np.exp(-nodes), length_scale)


def rational_quadratic_atoms(length_scale: Array, alpha: float) -> Atoms:
    """Return a rational quadratic kernel: its inverse squared scale is gamma."""
    nodes, weights = _log_gamma_nodes(alpha, -44.0, 128)
    return Atoms.mixture(weights, np.exp(nodes), length_scale)


def periodic_atoms(length_scale: float, periodicity: float) -> Atoms:
    """Return the one-dimensional exp-sine-squared kernel: a line per harmonic."""
    count = int(9 / length_scale + 9.7)
    if count > _MAX_HARMONICS:
        raise UnsupportedKernelError("the periodic term has too many harmonics")
    harmonics = np.arange(count)
    weights = special.ive(harmonics, length_scale**-2) * np.where(harmonics, 2, 1)
    return Atoms(weights, np.zeros((count, 1)), harmonics / periodicity)


class Density(Protocol):
    """A stationary term known by its spectral density and not by atoms."""

    @property
    def log_peak(self) -> float: ...
    def scaled(self, factor: float) -> Density: ...
    def density(self, axes: Sequence[Array]) -> Array: ...
    def tail(self, cutoffs: Array) -> Array: ...
    def extent(self, log_levels: Array) -> Array: ...
    def reach(self, level: float) -> Array: ...


@dataclass(frozen=True)
class Spectrum:
    """A kernel, ``atoms + densities + constant + slope * x . x' + white * delta``."""

    atoms: Atoms
    densities: tuple[Density, ...] = ()
    constant: float = 0.0
    slope: float = 0.0
    white: float = 0.0

    @property
    def ndim(self) -> int:
        """The number of features."""
        return int(self.atoms.rates.shape[1])

    @property
    def stationary_variance(self) -> float:
        """The variance of the atoms and densities."""
        origin = np.zeros((1, self.ndim))
        others = sum(float(term.tail(origin)[0]) for term in self.densities)
        return float(self.atoms.weights.sum()) + others

    @property
    def is_constant(self) -> bool:
        """Whether the kernel is only a constant."""
        return not (len(self.atoms) or self.densities or self.slope or self.white)

    def variance(self, X: Array) -> Array:
        """Return the prior variance at X (n, d), white noise apart."""
        trend = self.slope * np.einsum("ij,ij->i", X, X)
        return self.stationary_variance + self.constant + trend

    def variance_over(self, extent: Array) -> float:
        """Return the expected variance of a draw across a box with these sides."""
        atoms = self.atoms
        # One minus the correlation of two random points, kept exact for wide atoms.
        varying = -np.expm1(-0.5 * np.log1p(atoms.rates * extent**2 / 6).sum(axis=1))
        others = Spectrum(Atoms.none(self.ndim), self.densities).stationary_variance
        trend = self.slope * (extent @ extent) / 12
        return float(
            atoms.weights @ np.where(atoms.shifts > 0, 1, varying) + others + trend
        )

    def tail(self, cutoffs: Array) -> Array:
        """Return the variance outside each of the boxes ``cutoffs`` (n, d)."""
        return self.atoms.tail(cutoffs) + sum(d.tail(cutoffs) for d in self.densities)

    def scaled(self, factor: float) -> Spectrum:
        """Return the kernel times a constant."""
        if factor == 0:
            return Spectrum(Atoms.none(self.ndim))
        return Spectrum(
            self.atoms.scaled(factor),
            tuple(term.scaled(factor) for term in self.densities),
            self.constant * factor,
            self.slope * factor,
            self.white * factor,
        )

    def __add__(self, other: Spectrum) -> Spectrum:
        return Spectrum(
            self.atoms + other.atoms,
            self.densities + other.densities,
            self.constant + other.constant,
            self.slope + other.slope,
            self.white + other.white,
        )

    def __mul__(self, other: Spectrum) -> Spectrum:
        if self.is_constant:
            return other.scaled(self.constant)
        if other.is_constant:
            return self.scaled(other.constant)
        if self.densities or other.densities or self.slope or other.slope:
            raise UnsupportedKernelError(
                "DotProduct and your own kernels can be multiplied by constants only"
            )
        atoms = self.atoms * other.atoms
        if other.constant:
            atoms += self.atoms.scaled(other.constant)
        if self.constant:
            atoms += other.atoms.scaled(self.constant)
        mine, theirs = (s.stationary_variance + s.constant for s in (self, other))
        white = self.white * (theirs + other.white) + other.white * mine
        return Spectrum(atoms, constant=self.constant * other.constant, white=white)

    def __pow__(self, exponent: float) -> Spectrum:
        if self.is_constant:
            return replace(self, constant=self.constant**exponent)
        alone = replace(self, atoms=Atoms.none(self.ndim))
        gaussian = len(self.atoms) == 1 and alone.is_constant and not self.constant
        if gaussian and exponent > 0:
            weights, rates = self.atoms.weights**exponent, self.atoms.rates * exponent
            return Spectrum(Atoms(weights, rates, self.atoms.shifts))
        if exponent < 1 or exponent != int(exponent):
            raise UnsupportedKernelError("only an RBF takes a power that is not whole")
        return self if exponent == 1 else self * self ** (exponent - 1)


class Covariance(Protocol):
    """A kernel with log-hyperparameters ``theta``, in both domains."""

    @property
    def theta(self) -> Array: ...
    @property
    def spectrum(self) -> Spectrum: ...
    def with_theta(self, theta: Array) -> Covariance: ...
    def local_part(self) -> Covariance | None:
        """Return the kernel without its trends and seasons, if it has any."""

    def global_part(self) -> Covariance | None:
        """Return the kernel's trends and seasons, if it has any."""

    def between(self, X: Array, Y: Array | None = None) -> Array:
        """Return the covariance (n, m) without white noise."""

    def with_gradient(self, X: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return K = ``between(X)`` and the map from W to the gradient of <W, K>."""
