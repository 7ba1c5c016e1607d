"""The kernel on a grid: independent Fourier weights plus a few broad features."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.rows import chunks
from ..data.summary import rows_per_transform
from ..fourier import nufft
from ..fourier.grid import Grid
from ..fourier.hartley import Array, crop, size_of
from ..resources import Settings
from ..threads import map_in_threads, thread_count
from .broad import BasisSize, BroadBasis, BroadFeatures
from .spectrum import Atoms, Spectrum


@dataclass(frozen=True)
class Split:
    """Which atoms (a,) go on the grid and which are broad; the rest are negligible."""

    short: Array
    broad: Array
    basis: BasisSize | None

    def within(self, grid: Grid) -> Split:
        """Return the split with its broad basis cut to the grid's modes."""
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


def mode_variances(spectrum: Spectrum, split: Split, grid: Grid) -> Array:
    """Return the prior variance of each mode, the constant term apart."""
    axes = grid.frequencies()
    # Atoms are even in each axis, so one orthant is enough.
    halves = [None if axis is None else axis[len(axis) // 2 :] for axis in axes]
    orthant = spectrum.atoms[split.short].felt_below(grid.cutoff).density(halves)
    density = orthant[np.ix_(*(np.abs(np.arange(-m, m + 1)) for m in grid.modes))]
    for term in spectrum.densities:
        density += term.density([axis for axis in axes if axis is not None])
    return np.maximum(density * grid.cell, 1e-200)


def dropped_variance(spectrum: Spectrum, split: Split, grid: Grid) -> float:
    """Return the variance beyond the grid, by integration: a grid sum would alias."""
    on_grid = Spectrum(spectrum.atoms[split.short], spectrum.densities)
    return float(on_grid.tail(grid.cutoff[None])[0])


class Prior:
    """The map G from standard normal weights (k, size) to Hartley series.

    Parameters
    ----------
    like : Prior, optional
        The same kernel and split with other modes, whose broad features are reused.

    Attributes
    ----------
    variances : ndarray of shape grid.shape
        The variance of each mode; mode zero also carries the constant term.
    tail : float
        The variance of the frequencies that the grid drops.
    """

    def __init__(
        self, spectrum: Spectrum, grid: Grid, split: Split, like: Prior | None = None
    ) -> None:
        self.spectrum, self.grid, self.split = spectrum, grid, split
        self.variances = mode_variances(spectrum, split, grid)
        self.peak = float(self.variances.max())
        self._short_zero = float(self.variances[grid.modes])
        self.variances[grid.modes] += spectrum.constant
        self.amplitudes = np.sqrt(self.variances)
        self.tail = dropped_variance(spectrum, split, grid)
        self.broad: BroadFeatures | None = like.broad if like else None
        if split.basis is not None and not like:
            self.broad = BroadFeatures(
                BroadBasis(grid, split.basis),
                spectrum.atoms[split.broad],
                spectrum.slope,
            )

    @property
    def size(self) -> int:
        """The number of weights: the modes, then the broad features."""
        return self.grid.size + len(self.broad or ())

    def _modal(self, weights: Array) -> Array:
        shaped = weights[:, : self.grid.size].reshape(-1, *self.grid.shape)
        return shaped * self.amplitudes

    def series(self, weights: Array) -> Array:
        """Apply G: return series (k, *shape) that hold inside the box."""
        series = self._modal(weights)
        if self.broad:
            combined = weights[:, self.grid.size :] @ self.broad.coefficients
            basis = self.broad.basis
            crop(series, basis.size.modes)[...] += basis.expand(combined)
        return series

    def transpose(self, series: Array) -> Array:
        """Apply the transpose of G to series (k, *shape)."""
        modal = (series * self.amplitudes).reshape(len(series), -1)
        if not self.broad:
            return modal
        broad = self.broad.basis.project(series) @ self.broad.coefficients.T
        return np.hstack([modal, broad])

    def short_and_constant(self, weights: Array) -> tuple[Array, Array]:
        """Return the series of the short-range part, and the constant term (k,)."""
        series = self._modal(weights)
        zero: Any = (slice(None), *self.grid.modes)
        share = self.spectrum.constant / self.variances[self.grid.modes]
        constant = share * series[zero]
        series[zero] *= self._short_zero / self.variances[self.grid.modes]
        return series, constant

    def _flat_decay(self, atoms: Atoms, X: Array) -> Array:
        """Return each atom's decay (n, a) over the distance along the flat axes."""
        flat = ~self.grid.box.active
        gaps = X[:, flat] - self.grid.box.lower[flat]
        return np.exp(-0.5 * gaps**2 @ atoms.rates[:, flat].T)

    def _atom_variances(self, atoms: Atoms, index: int) -> Array:
        one = atoms[np.array([index])]
        return one.density(self.grid.frequencies()) * self.grid.cell

    def _off_plane(self, X: Array) -> Array:
        flat = ~self.grid.box.active
        return (X[:, flat] != self.grid.box.lower[flat]).any(axis=1)

    def _short_part(self, series: Array, X: Array, eps: float) -> Array:
        values = evaluate_series(self.grid, series, X, eps)
        off = np.flatnonzero(self._off_plane(X))
        if len(off):
            # Leaving a constant column's value damps each atom by its own factor.
            atoms = self.spectrum.atoms[self.split.short]
            short = self.variances.copy()
            short[self.grid.modes] = self._short_zero
            values[off] = 0
            for piece in chunks(len(off), 2**15):
                rows = off[piece]
                decay = self._flat_decay(atoms, X[rows])
                for index in np.flatnonzero(decay.max(axis=0) > 1e-17).tolist():
                    part = series * (self._atom_variances(atoms, index) / short)
                    own = evaluate_series(self.grid, part, X[rows], eps)
                    values[rows] += decay[:, index, None] * own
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
        series, constant = self.short_and_constant(weights)
        outer = np.tile(constant, (len(X), 1))
        # Past the margin the short-range part has died out and its series would wrap.
        near = self.grid.box.contains(X, self.grid.margin)
        outer[near] += self._short_part(series, X[near], eps)
        if self.broad:
            outer += self.broad.evaluate(weights[:, self.grid.size :], X)
        values[~inside] = outer
        return values

    def mode_indices(self, positions: Array) -> Array:
        """Return the integer frequencies (r, d) of the weights at these positions."""
        unravelled = np.unravel_index(positions, self.grid.shape)
        return np.column_stack(unravelled) - np.array(self.grid.modes)

    def features(self, X: Array, positions: Array) -> Array:
        """Return the features of some modes, then the broad ones, at any X (n, d)."""
        indices = self.mode_indices(positions)
        zero = ~indices.any(axis=1)
        short = np.where(zero, self._short_zero, self.variances.ravel()[positions])
        near = self.grid.box.contains(X, self.grid.margin)
        covariance = near[:, None] * short
        off = near & self._off_plane(X)
        if off.any():
            atoms = self.spectrum.atoms[self.split.short]
            each = [
                self._atom_variances(atoms, index).ravel()[positions]
                for index in range(len(atoms))
            ]
            table = np.reshape(each, (len(atoms), len(positions)))
            covariance[off] = self._flat_decay(atoms, X[off]) @ table
        angles = np.column_stack(self.grid.phases(X)) @ indices.T
        covariance *= np.sqrt(2) * np.sin(angles + np.pi / 4)
        covariance[:, zero] += self.spectrum.constant
        modal = covariance / self.amplitudes.ravel()[positions]
        return np.hstack([modal, self.broad.at(X)]) if self.broad else modal
