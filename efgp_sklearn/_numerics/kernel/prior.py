"""The kernel on a grid: independent Fourier weights plus a few low-rank features."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.data_pass import rows_per_transform
from ..data.rows import chunks
from ..fourier import nufft
from ..fourier.grid import Grid
from ..fourier.hartley import Array, crop, size_of
from ..support.lazy import Lazy, lazy
from ..support.resources import Settings
from ..support.threads import map_in_threads, thread_count
from .low_rank import BasisSize, LowRankBasis, LowRankFeatures, PivotedFactor
from .mixture import GaussianMixture
from .spectrum import Spectrum


@dataclass(frozen=True)
class Partition:
    """Masks (a,) of the Gaussians on the grid and in the low-rank part.

    Those in neither are negligible.
    """

    on_grid: Array
    low_rank: Array
    basis: BasisSize | None

    def within(self, grid: Grid) -> Partition:
        """Return the partition with its low-rank basis cut to the grid's modes."""
        if self.basis is None:
            return self
        over = np.maximum(np.subtract(self.basis.modes, grid.modes), 0)
        envelope = tuple((self.basis.envelope - over).tolist())
        return replace(self, basis=replace(self.basis, envelope=envelope))


def evaluate_series(grid: Grid, series: Array, X: Array, eps: float) -> Array:
    """Evaluate periodic series (k, *shape) at X (n, d), on all cores; return (n, k)."""
    size = size_of([n // 2 for n in series.shape[1:]])
    step = rows_per_transform(size, Settings())
    if len(X) > step // 2:
        step = min(step, -(-len(X) // thread_count()))
    values = np.empty((len(X), len(series)))

    def fill(piece: slice) -> None:
        values[piece] = nufft.synthesise(grid.phases(X[piece]), series, eps)

    map_in_threads(fill, chunks(len(X), step))
    return values


def mode_variances(spectrum: Spectrum, partition: Partition, grid: Grid) -> Array:
    """Return ``h**d S(h j)`` for each mode (eq. 17, squared), the constant apart."""
    axes = grid.frequencies()
    # Gaussians are even in each axis, so one orthant is enough.
    halves = [None if axis is None else axis[len(axis) // 2 :] for axis in axes]
    places = [np.abs(np.arange(-m, m + 1, dtype=np.intp)) for m in grid.modes]
    mixture = spectrum.mixture[partition.on_grid].significant_below(grid.cutoff)
    if mixture.shears is None:
        density = mixture.density(halves)[np.ix_(*places)]
    else:
        # A sheared one is even only in the plane's two axes together.
        half = mixture.density([*halves[:-1], axes[-1]])
        density = half[np.ix_(*places[:-1])]
        density[..., : grid.modes[-2], :] = density[..., : grid.modes[-2], ::-1].copy()
    for term in spectrum.densities:
        density += term.density([axis for axis in axes if axis is not None])
    return np.maximum(density * grid.cell, 1e-200)


def truncation_variance(spectrum: Spectrum, partition: Partition, grid: Grid) -> float:
    """Return the variance beyond the grid, by integration: a grid sum would alias."""
    on_grid = Spectrum(spectrum.mixture[partition.on_grid], spectrum.densities)
    return float(on_grid.tail(grid.cutoff[None])[0])


def tail_second_moment(spectrum: Spectrum, partition: Partition, grid: Grid) -> float:
    """Bound the integral beyond the grid of ``max(|frequency| / cutoff)**2``."""
    on_grid = Spectrum(spectrum.mixture[partition.on_grid], spectrum.densities)
    squares = 2.0 ** np.arange(80, dtype=float)
    tails = on_grid.tail(np.sqrt(squares)[:, None] * grid.cutoff)
    return float(tails[0] + squares @ tails)


class Prior(Lazy):
    """The map G from standard normal weights (k, size) to Hartley series.

    On the modes it is the paper's diagonal D, eq. 17, so that ``Phi = F G``.

    Parameters
    ----------
    low_rank : LowRankFeatures or PivotedFactor, optional
        The features of the same kernel and partition, or their factor, to use again.

    Attributes
    ----------
    variances : ndarray of shape grid.shape
        The variance of each mode; mode zero also carries the constant term.
    tail : float
        The variance of the frequencies that the grid drops.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        grid: Grid,
        partition: Partition,
        low_rank: LowRankFeatures | PivotedFactor | None = None,
    ) -> None:
        self.spectrum, self.grid, self.partition = spectrum, grid, partition
        self.variances = mode_variances(spectrum, partition, grid)
        self.peak = float(self.variances.max())
        self._own_zero = float(self.variances[grid.modes])
        self.variances[grid.modes] += spectrum.constant
        self.amplitudes = np.sqrt(self.variances)
        self.tail = truncation_variance(spectrum, partition, grid)
        if partition.basis is not None and not isinstance(low_rank, LowRankFeatures):
            basis = LowRankBasis(grid, partition.basis)
            wide = spectrum.mixture[partition.low_rank]
            low_rank = LowRankFeatures(basis, wide, spectrum.slope, low_rank)
        self.low_rank = low_rank if isinstance(low_rank, LowRankFeatures) else None

    @property
    def size(self) -> int:
        """The number of weights: the modes, then the low-rank features."""
        return self.grid.size + len(self.low_rank or ())

    def places(self, positions: Array) -> Array:
        """Return those of some modes' weights, and then of the low-rank features'."""
        return np.r_[positions, np.arange(self.grid.size, self.size, dtype=np.intp)]

    def dropped_variance(self, positions: Array) -> float:
        """Return the variance of all frequencies but the modes at some positions."""
        return float(self.tail + np.delete(self.variances.ravel(), positions).sum())

    def term(self, spectrum: Spectrum, gaussians: slice) -> Prior:
        """Return the prior of one term of the kernel, which has a run of Gaussians."""
        masks = self.partition.on_grid[gaussians], self.partition.low_rank[gaussians]
        return Prior(spectrum, self.grid, Partition(*masks, self.partition.basis))

    def shares_of(self, term: Prior) -> tuple[Array, Array]:
        """Return the map from mean weights to a term's: factors, then a matrix.

        The first are for the modes, and the second for the low-rank features. Any
        term's weights are its own features' sums with the same duals.
        """
        ours, theirs = self.low_rank, term.low_rank
        matrix = np.zeros((len(ours or ()), len(theirs or ())))
        if ours and theirs:
            matrix[:, : theirs.rank] = (
                ours.duals(np.eye(len(ours))) @ theirs.factor.rows.T
            )
            if theirs.slope:
                share = np.sqrt(theirs.slope / ours.slope)
                matrix[ours.rank :, theirs.rank :] = share * np.eye(self.grid.ndim)
        return (term.amplitudes / self.amplitudes).ravel(), matrix

    def _modal(self, weights: Array) -> Array:
        shaped = weights[:, : self.grid.size].reshape(-1, *self.grid.shape)
        return shaped * self.amplitudes

    def series(self, weights: Array) -> Array:
        """Apply G: return series (k, *shape) that hold inside the box."""
        series = self._modal(weights)
        if self.low_rank:
            combined = weights[:, self.grid.size :] @ self.low_rank.coefficients
            basis = self.low_rank.basis
            crop(series, basis.size.modes)[...] += basis.expand(combined)
        return series

    def transpose(self, series: Array) -> Array:
        """Apply the transpose of G to series (k, *shape)."""
        modal = (series * self.amplitudes).reshape(len(series), -1)
        if not self.low_rank:
            return modal
        low_rank = self.low_rank.basis.project(series) @ self.low_rank.coefficients.T
        return np.hstack([modal, low_rank])

    def series_and_constant(self, weights: Array) -> tuple[Array, Array]:
        """Return the series of the part on the grid, and the constant term (k,)."""
        series = self._modal(weights)
        zero: Any = (slice(None), *self.grid.modes)
        share = self.spectrum.constant / self.variances[self.grid.modes]
        constant = share * series[zero]
        series[zero] *= self._own_zero / self.variances[self.grid.modes]
        return series, constant

    @lazy
    def grid_parts(self) -> list[tuple[Array, Array | float]]:
        """The part on the grid by the axes that it decays along, as (margin, share).

        Past its margin (d,) a part has died out, and its series would wrap. The share
        is of each mode's variance.
        """
        grid, mixture = self.grid, self.spectrum.mixture
        decays = (mixture.rates > 0) | ~grid.box.active
        partial = self.partition.on_grid & ~decays.all(axis=1)
        if not partial.any():
            return [(grid.margin, 1.0)]
        parts, rest = [], np.ones(grid.shape)
        for axes in np.unique(decays[partial], axis=0):
            own = replace(
                self.partition, on_grid=partial & (decays == axes).all(axis=1)
            )
            share = mode_variances(Spectrum(mixture), own, grid) / self._own_variances
            share = np.minimum(share, rest)
            parts.append((np.where(axes, grid.margin, np.inf), share))
            rest -= share
        return [*parts, (grid.margin, rest)]

    @property
    def _own_variances(self) -> Array:
        on_grid = self.variances.copy()
        on_grid[self.grid.modes] = self._own_zero
        return on_grid

    def _decay(self, mixture: GaussianMixture, X: Array, at: Array) -> Array:
        """Return each Gaussian's decay (n, a) on the flat axes; 0 past a margin."""
        box, flat = self.grid.box, ~self.grid.box.active
        gaps = at[:, flat] - box.lower[flat]
        beyond = np.abs(X - box.centre) > box.extent / 2 + self.grid.margin
        near = beyond.astype(float) @ mixture.rates.T == 0
        return near * np.exp(-0.5 * gaps**2 @ mixture.rates[:, flat].T)

    def _gaussian_variances(self, mixture: GaussianMixture, index: int) -> Array:
        one = mixture[np.array([index])]
        return one.density(self.grid.frequencies()) * self.grid.cell

    def off_plane_of(self, X: Array) -> Array:
        """Return which of X (n, d) leave the value of a constant column."""
        flat = ~self.grid.box.active
        return (X[:, flat] != self.grid.box.lower[flat]).any(axis=1)

    def _grid_part(self, series: Array, X: Array, at: Array, eps: float) -> Array:
        values, off_plane = np.zeros((len(X), len(series))), self.off_plane_of(X)
        for margin, share in self.grid_parts:
            near = self.grid.box.contains(X, margin) & ~off_plane
            values[near] += evaluate_series(self.grid, series * share, at[near], eps)
        if len(off := np.flatnonzero(off_plane)):
            # Leaving a constant column's value damps each Gaussian by its own factor.
            mixture = self.spectrum.mixture[self.partition.on_grid]
            on_grid = self._own_variances
            for piece in chunks(len(off), 2**15):
                decay = self._decay(mixture, X[off[piece]], at[off[piece]])
                for index in np.flatnonzero(decay.max(axis=0) > 1e-17).tolist():
                    part = series * (self._gaussian_variances(mixture, index) / on_grid)
                    rows = off[piece][felt := decay[:, index] > 0]
                    own = evaluate_series(self.grid, part, at[rows], eps)
                    values[rows] += decay[felt, index, None] * own
        return values

    def evaluate(self, weights: Array, X: Array, eps: float) -> Array:
        """Return the function (n, k) with these weights at any points X (n, d)."""
        inside = self.grid.box.contains(X)
        if inside.all():
            return evaluate_series(self.grid, self.series(weights), X, eps)
        values = np.empty((len(X), len(weights)))
        if inside.any():
            values[inside] = self.evaluate(weights, X[inside], eps)
        X = X[~inside]
        values[~inside] = self.evaluate_outside(weights, X, X, eps)
        return values

    def evaluate_outside(
        self, weights: Array, X: Array, at: Array, eps: float
    ) -> Array:
        """Return `evaluate` outside the box, ``at`` points a tiny step from X.

        X decides which formula holds, so that differences are smooth.
        """
        series, constant = self.series_and_constant(weights)
        values = constant + self._grid_part(series, X, at, eps)
        if self.low_rank:
            values += self.low_rank.evaluate(weights[:, self.grid.size :], at)
        return values

    def mode_indices(self, positions: Array) -> Array:
        """Return the integer frequencies (r, d) of the weights at these positions."""
        unravelled = np.unravel_index(positions, self.grid.shape)
        return np.column_stack(unravelled) - np.array(self.grid.modes)

    def features(self, X: Array, positions: Array, at: Array | None = None) -> Array:
        """Return phi (eq. 14) of some modes, then the low-rank part's, at X (n, d).

        See `evaluate_outside` for ``at``.
        """
        indices, at = self.mode_indices(positions), X if at is None else at
        zero = ~indices.any(axis=1)
        on_grid = np.where(zero, self._own_zero, self.variances.ravel()[positions])
        covariance = np.zeros((len(X), len(positions)))
        for margin, share in self.grid_parts:
            own = on_grid * (np.ravel(share)[positions] if np.ndim(share) else share)
            covariance[self.grid.box.contains(X, margin)] += own
        if (off := self.off_plane_of(X)).any():
            mixture = self.spectrum.mixture[self.partition.on_grid]
            each = [
                self._gaussian_variances(mixture, index).ravel()[positions]
                for index in range(len(mixture))
            ]
            table = np.reshape(each, (len(mixture), len(positions)))
            covariance[off] = self._decay(mixture, X[off], at[off]) @ table
        angles = np.column_stack(self.grid.phases(at)) @ indices.T
        covariance *= np.sqrt(2) * np.sin(angles + np.pi / 4)
        covariance[:, zero] += self.spectrum.constant
        modal = covariance / self.amplitudes.ravel()[positions]
        if not self.low_rank:
            return modal
        return np.hstack([modal, self.low_rank.at(at, self.grid.box.contains(X))])
