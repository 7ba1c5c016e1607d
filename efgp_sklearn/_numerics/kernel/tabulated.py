"""A user's stationary kernel, known only through its values and spectral density."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import prod
from typing import Protocol

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from ..data.rows import chunks
from ..fourier.hartley import Array
from .mixture import UnsupportedKernelError

_BINS = {1: 20_000, 2: 240, 3: 56}
_SCAN = np.geomspace(1e-16, 1e16, 3000)


class SpectralKernel(Protocol):
    """What a user supplies."""

    def __call__(self, X: Array, Y: Array) -> Array: ...
    def spectral_density(self, frequencies: Array) -> Array: ...


def _on_mesh(kernel: SpectralKernel, axes: Sequence[Array]) -> Array:
    shape = tuple(len(axis) for axis in axes)
    values = np.empty(prod(shape))
    for piece in chunks(len(values), 2**18):
        index = np.unravel_index(
            np.arange(piece.start, piece.stop, dtype=np.intp), shape
        )
        points = np.column_stack([a[i] for a, i in zip(axes, index, strict=True)])
        with np.errstate(over="ignore", under="ignore"):
            found = np.asarray(kernel.spectral_density(points), dtype=float)
        if (
            found.shape != (len(points),)
            or not (np.isfinite(found) & (found >= 0)).all()
        ):
            raise ValueError(
                f"{type(kernel).__name__}.spectral_density must return one finite, "
                "non-negative value for each row of frequencies."
            )
        values[piece] = found
    return values.reshape(shape)


def _decay(kernel: SpectralKernel, distances: Array, direction: Array) -> Array:
    """Return the largest |k| at or beyond each distance in a direction."""
    origin = np.zeros((1, len(direction)))
    with np.errstate(all="ignore"):
        values = np.abs(kernel(origin, distances[:, None] * direction)[0])
    return np.maximum.accumulate(np.nan_to_num(values)[::-1])[::-1]


@dataclass(frozen=True)
class TabulatedDensity:
    """A `Density` whose tails and ranges are found numerically.

    Attributes
    ----------
    edges : list of ndarray
        Frequency bin edges on each axis.
    outside : ndarray
        The variance outside the box with corners at each choice of edges.
    profiles : list of ndarray
        The largest density at or beyond each bin.
    """

    kernel: SpectralKernel
    edges: list[Array]
    outside: Array
    profiles: list[Array]
    scales: Array
    amplitude: float = 1.0

    @classmethod
    def of(cls, kernel: SpectralKernel, ndim: int) -> TabulatedDensity:
        """Tabulate a kernel, and check that its two descriptions agree."""
        name = type(kernel).__name__
        if ndim not in _BINS:
            raise UnsupportedKernelError(f"{name} is limited to three features")
        variance = float(kernel(np.zeros((1, ndim)), np.zeros((1, ndim)))[0, 0])
        halves = [
            np.count_nonzero(_decay(kernel, _SCAN, unit) > variance / 2)
            for unit in np.eye(ndim)
        ]
        if max(halves) == len(_SCAN):
            raise UnsupportedKernelError(f"{name} does not fall off with distance")
        scales = _SCAN[halves]
        # Bins are even at low frequencies and logarithmic at high ones.
        stops = np.linspace(0, np.arcsinh(3e6 if ndim == 1 else 3e4), _BINS[ndim] + 1)
        edges = [0.1 / scale * np.sinh(stops) for scale in scales]
        middles = (stops[1:] + stops[:-1]) / 2
        centres = [0.1 / scale * np.sinh(middles) for scale in scales]
        widths = [0.1 / scale * np.cosh(middles) * stops[1] for scale in scales]
        orthants = [
            _on_mesh(kernel, [s * c for s, c in zip((1, *signs), centres, strict=True)])
            for signs in product((1, -1), repeat=ndim - 1)
        ]
        masses = 2 * np.sum(orthants, axis=0) * reduce(np.multiply.outer, widths)
        if not abs(masses.sum() / variance - 1) < 2e-3 * ndim**2:
            raise ValueError(
                f"{name}.spectral_density integrates to {masses.sum():.4g}, but the "
                f"kernel's variance is {variance:.4g}. It must satisfy k(r) = integral "
                "of S(f) exp(2 pi i f . r) df, with f in cycles per unit of X."
            )
        peak = np.max(orthants, axis=0)
        profiles = [
            np.maximum.accumulate(
                np.moveaxis(peak, i, 0).reshape(len(middles), -1).max(1)[::-1]
            )[::-1]
            for i in range(ndim)
        ]
        outside = _variance_outside(masses * (variance / masses.sum()))
        table = cls(kernel, edges, outside, profiles, scales)
        table._check_shape(centres, masses, variance)
        return table

    def _check_shape(
        self, centres: list[Array], masses: Array, variance: float
    ) -> None:
        """Compare k with the density's transform: the total misses a wrong scale."""
        for axis, frequencies in enumerate(centres):
            marginal = np.moveaxis(masses, axis, 0).reshape(len(frequencies), -1).sum(1)
            lags = self.scales[axis] * np.array([0.3, 0.6, 1.0])
            implied = np.cos(2 * np.pi * np.outer(lags, frequencies)) @ marginal
            points = np.outer(lags, np.eye(len(centres))[axis])
            actual = self.kernel(0 * points[:1], points)[0]
            if (
                np.abs(implied - actual).max()
                > (0.004, 0.02, 0.06)[len(centres) - 1] * variance
            ):
                raise ValueError(
                    f"{type(self.kernel).__name__}.spectral_density is not the Fourier "
                    "transform of the kernel. It must satisfy k(r) = integral of S(f) "
                    "exp(2 pi i f . r) df, with f in cycles per unit of X."
                )

    @property
    def log_peak(self) -> float:
        """The log of the highest density."""
        return float(np.log(max(self.amplitude * self.profiles[0][0], 1e-300)))

    def scaled(self, factor: float) -> TabulatedDensity:
        """Return the term times a constant."""
        return replace(self, amplitude=self.amplitude * factor)

    def density(self, axes: Sequence[Array]) -> Array:
        """Return the density on a product grid."""
        return self.amplitude * _on_mesh(self.kernel, axes)

    def tail(self, cutoffs: Array) -> Array:
        """Return the variance outside each of the boxes ``cutoffs`` (n, d)."""
        logs = RegularGridInterpolator(self.edges, np.log(self.outside + 1e-300))
        inside = np.minimum(cutoffs, [edge[-1] for edge in self.edges])
        return self.amplitude * np.exp(logs(inside))

    def extent(self, log_levels: Array) -> Array:
        """Return the boxes (n, d) outside which the density is below each level."""
        columns = []
        for edge, profile in zip(self.edges, self.profiles, strict=True):
            depth = -np.log(np.maximum(self.amplitude * profile, 1e-300))
            middles = (edge[1:] + edge[:-1]) / 2
            columns.append(np.interp(-log_levels, depth, middles, left=0))
        return np.column_stack(columns)

    def reach(self, tolerance: float) -> Array:
        """Return the distance (d,) on each axis past which |k| is below a tolerance."""
        ndim = len(self.scales)
        steps = np.geomspace(0.1, 1e6, 1500)
        reach = np.zeros(ndim)
        for direction in product((-1, -0.5, 0, 0.5, 1), repeat=ndim):
            if max(direction) == 1:
                ray = np.array(direction) * self.scales
                above = self.amplitude * _decay(self.kernel, steps, ray) > tolerance
                last = min(int(above.sum()), len(steps) - 1)
                reach = np.maximum(reach, steps[last] * np.abs(ray))
        return reach


def _variance_outside(masses: Array) -> Array:
    """Sum the bins outside each box without subtracting, which would lose the tail."""
    padded = np.pad(masses, [(0, 1)] * masses.ndim)
    total = np.zeros_like(padded)
    for axis in range(masses.ndim):
        # The bins that first leave the box along this axis.
        later = tuple(range(axis + 1, masses.ndim))
        part = padded.sum(axis=later, keepdims=True)
        part = np.flip(np.cumsum(np.flip(part, axis), axis), axis)
        for earlier in range(axis):
            part = np.roll(np.cumsum(part, earlier), 1, earlier)
            np.moveaxis(part, earlier, 0)[0] = 0
        total += part
    return total
