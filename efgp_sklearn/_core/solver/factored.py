"""The model on few enough modes to factor; the others count as noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .. import costs
from ..data.rows import chunks
from ..fourier.grid import Grid
from ..fourier.hartley import Array, size_of
from ..fourier.toeplitz import fft_shape, from_samples, to_samples
from ..kernel.prior import Prior, evaluate_series, mode_variances
from ..kernel.spectrum import Covariance
from ..plan.dataset import Dataset
from ..plan.planning import Layout, Planner
from ..resources import Settings, TooLargeError
from ..threads import threaded_blas
from .solve import factor_block

_CORNER_DENSITY = 0.2


def significant_modes(planner: Planner, layout: Layout, grid: Grid, rung: float) -> int:
    """Return how many of a grid's modes matter at a rung: the corners seldom do."""
    if grid.size > 400_000:
        return grid.size
    level = (
        _CORNER_DENSITY * planner.ladder.value(planner.ladder.levels, rung) * grid.cell
    )
    variances = mode_variances(planner.spectrum, layout.split, grid)
    return max(1, int(np.count_nonzero(variances >= level)))


@dataclass(frozen=True)
class DenseGrid:
    """A grid and how many of its strongest modes to factor."""

    layout: Layout
    grid: Grid
    count: int
    rung: float


def dense_grid(
    planner: Planner, dataset: Dataset, rung: float, limit: int, patience: float = 1.0
) -> DenseGrid | None:
    """Return the grid for a rung, if the data offer it and it can be factored."""
    try:
        layout = dataset.layout(planner, rung, patience)
    except TooLargeError:
        return None
    grid, memory = planner.grid(layout, rung), planner.settings.grid_memory
    if dataset.fixed_grid and not dataset.fixed_grid.covers(grid):
        return None
    if planner.bytes_for(grid) > memory:
        return None
    count = significant_modes(planner, layout, grid, rung)
    return (
        DenseGrid(layout, grid, count, rung)
        if count <= min(limit, costs.largest_block(memory))
        else None
    )


def coarse_grid(
    planner: Planner, layout: Layout, dataset: Dataset, rung: float, count: int
) -> DenseGrid:
    """Return a grid that holds the ``count`` strongest modes, resolved or not."""
    count = min(count, costs.largest_block(planner.settings.grid_memory))
    size = max(2 * count, layout.base.size)
    rung = max(0, min(rung, planner.highest_rung(layout, size)))
    grid = planner.grid(layout, rung)
    if grid.size > 2 * size:
        grid = layout.base
    grid = dataset.on_offer(grid)
    return DenseGrid(layout, grid, min(count, grid.size), rung)


def local_prior(planner: Planner, local: Covariance, grid: Grid) -> Prior:
    """Return the prior of a kernel's local part on the whole kernel's grid."""
    own = planner.changed(spectrum=local.spectrum).layout_on(grid.period)
    assert own is not None
    return Prior(local.spectrum, grid, own.split.within(grid))


class Factored:
    """A prior restricted to the modes at ``positions`` and its broad features.

    Attributes
    ----------
    dropped : float
        The variance of all other frequencies.
    noise : float
        The noise variance of a row of unit weight, with the dropped variance.
    """

    def __init__(
        self,
        prior: Prior,
        positions: Array,
        dataset: Dataset,
        noise: float,
        eps: float,
        settings: Settings,
        dropped: float | None = None,
    ) -> None:
        self.prior, self.positions = prior, positions
        if dropped is None:
            dropped = prior.tail + np.delete(prior.variances.ravel(), positions).sum()
        self.dropped = float(dropped)
        nugget = dataset.nugget(self.dropped)
        self.summary = dataset.summary_on(prior.grid, eps, noise, nugget, settings)
        self.block = factor_block(prior, self.summary, noise + nugget, positions)
        self.noise = self.block.noise
        self.floored = self.noise > 1.01 * (noise + nugget)
        self.places = np.r_[positions, np.arange(prior.grid.size, prior.size)]

    def log_determinant(self) -> float:
        """Return ``log det(A / noise)``."""
        return float(np.log(np.diag(self.block.factor) ** 2 / self.noise).sum())

    def solve(self, right: Array) -> Array:
        """Apply the inverse of A to rows (k, size) of the whole prior's length."""
        result = np.zeros_like(right)
        result[:, self.places] = self.block.solve(right[:, self.places])
        return result

    @cached_property
    def _root(self) -> Array:
        """R such that ``R' R`` is the posterior covariance of the weights."""
        root = self.block.inverse_factor()
        root *= np.sqrt(self.noise)
        return root

    def determined(self) -> Array:
        """Return the share of each weight's prior variance that the data remove."""
        return 1 - np.einsum("ij,ij->j", self._root, self._root)

    def basis_precision(self) -> Array:
        """Return ``B' inverse(K + noise) B`` for the broad basis B at the rows."""
        broad = self.prior.broad
        assert broad is not None
        every = np.eye(broad.basis.size.size)
        at_modes, at_basis = self.block.couple(self.prior, self.summary.density, every)
        at_modes *= self.prior.amplitudes.ravel()[self.positions]
        cross = np.hstack([at_modes, at_basis @ broad.coefficients.T])
        half = linalg.solve_triangular(self.block.factor, cross.T, lower=True)
        return (at_basis - half.T @ half) / self.noise

    @cached_property
    def _variance_series(self) -> Array:
        """The variance inside the box: a sum of squares, on twice the modes."""
        prior, shape = self.prior, fft_shape(self.prior.grid.modes)
        total = np.zeros(shape)
        for piece in chunks(len(self._root), max(1, 2**19 // total.size)):
            weights = np.zeros((piece.stop - piece.start, prior.size))
            weights[:, self.places] = self._root[piece]
            samples = to_samples(prior.series(weights), shape)
            total += np.einsum("k...,k...->...", samples, samples)
        return from_samples(total, prior.grid.doubled)[None]

    def _parts(self, X: Array) -> tuple[Array, Array]:
        """Return the features, and the same scaled to their posterior spread."""
        features = self.prior.features(X, self.positions)
        root = self._root
        with threaded_blas(min(len(root), 4 * len(X))):
            spread = linalg.blas.dtrmm(1.0, root, features.T, lower=1).T
        trend = self.prior.grid.ndim if self.prior.spectrum.slope else 0
        return features[:, : features.shape[1] - trend], spread

    def _direct_variance(self, X: Array) -> Array:
        spectrum = self.prior.spectrum
        result = np.empty(len(X))
        for piece in chunks(len(X), max(1, 2**21 // len(self.places))):
            features, spread = self._parts(X[piece])
            total = spectrum.stationary_variance + spectrum.constant
            unseen = total - np.einsum("ij,ij->i", features, features)
            inside = self.prior.grid.box.contains(X[piece])
            unseen = np.where(inside, self.dropped, np.maximum(unseen, self.dropped))
            result[piece] = unseen + np.einsum("ij,ij->i", spread, spread)
        return result

    def variance(self, X: Array) -> Array:
        """Return the posterior variance (n,) at X (n, d)."""
        grid = self.prior.grid
        # Past three dimensions the series of the variance costs more than it saves.
        by_series = size_of(grid.doubled) * len(self.places) < 1e9
        inside = grid.box.contains(X) & by_series
        result = np.empty(len(X))
        result[~inside] = self._direct_variance(X[~inside])
        if inside.any():
            series = self._variance_series
            values = evaluate_series(grid, series, X[inside], 1e-14)[:, 0]
            result[inside] = values + self.dropped
            # Summing the series cancels, which only the smallest variances feel.
            unsure = np.flatnonzero(inside)[values < 1e-11 * np.abs(series).sum()]
            result[unsure] = self._direct_variance(X[unsure])
        return result

    def covariance(self, X: Array, prior_covariance: Array) -> Array:
        """Return the posterior covariance (n, n), given the kernel's own at X."""
        features, spread = self._parts(X)
        unseen = prior_covariance - features @ features.T
        if slope := self.prior.spectrum.slope:
            unseen -= slope * X @ X.T
        seen = spread @ spread.T
        # Beside the dropped modes, `unseen` undoes the wrap-around of the period. The
        # data have already removed that, as far as they have removed the variance.
        inside = self.prior.grid.box.contains(X)
        dropped = np.where(
            inside, self.dropped, np.maximum(np.diag(unseen), self.dropped)
        )
        total = self.prior.spectrum.stationary_variance + 1e-300
        left = np.sqrt(np.minimum(4 * (np.diag(seen) + dropped) / total, 1))
        bound = np.sqrt(np.outer(dropped, dropped)) + np.abs(unseen) * np.outer(
            left, left
        )
        return np.clip(unseen, -bound, bound) + seen
