"""The posterior mean as ``k(x, X) alpha`` (eq. 3), summed by the kernel split."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from ..kernel.mixture import GaussianMixture
from ..mean.result import Mean
from ..support.lazy import lazy, lock_of
from .neighbours import MAX_AXES, PointTree
from .parts import KernelSplit, trend_sums
from .short_range import ShortRange
from .smooth import Convolution, Stencils
from .spline_grid import SplineGrid

# Each shell around the box reaches this many times as far as the last.
_SHELL_GROWTH = 3.0
# A shell's grid may be this large, or a few times the box's own.
_SHELL_SIZE, _SHELL_FACTOR = 8e6, 4
_STENCIL_POINTS = 2**18


@dataclass(frozen=True)
class Spline:
    """The smooth part of a mean in a box, as B-spline coefficients (k, *grid.shape)."""

    grid: SplineGrid
    coefficients: Array

    @classmethod
    def of(
        cls, mixture: GaussianMixture, grid: SplineGrid, X: Array, duals: Array
    ) -> Spline:
        """Sum some Gaussians, centred at X (n, d), times the duals (k, n)."""
        stencils, convolve = Stencils(grid, X), Convolution(mixture, grid)
        return cls(grid, np.array([convolve(stencils.spread(row)) for row in duals]))

    def __call__(self, Z: Array) -> Array:
        """Return the values (m, k) at points in the box."""
        values = np.empty((len(Z), len(self.coefficients)))
        for piece in chunks(len(Z), _STENCIL_POINTS):
            stencils = Stencils(self.grid, Z[piece])
            values[piece].T[:] = [stencils.interpolate(c) for c in self.coefficients]
        return values


@dataclass(frozen=True)
class SplitMean(Mean):
    """Distinct places X (n, d) and their dual weights (k, n).

    Far from the box only wide Gaussians are felt. So each shell around the box has a
    coarser spline than the last, which is made when a point first falls in it.
    """

    split: KernelSplit
    X: Array
    duals: Array

    @property
    def box(self) -> Box:
        return self.split.box

    @property
    def modes(self) -> Modes:
        return self.grid.padded

    @lazy
    def grid(self) -> SplineGrid:
        """The smooth part's grid on the box."""
        split = self.split
        return SplineGrid.cheapest(split.smooth, split.box, split.level, len(self.X))

    @lazy
    def tree(self) -> PointTree:
        """The places, sorted for searches."""
        return PointTree(self.X, self.split.box, self.split.metric)

    @lazy
    def _sorted_duals(self) -> Array:
        return np.ascontiguousarray(self.duals[:, self.tree.order])

    @lazy
    def splines(self) -> dict[int, Spline | None]:
        """The spline of the box, at 0, and of each shell that has been needed."""
        return {}

    @lazy
    def _reaches(self) -> Array:
        """How far each smooth Gaussian is felt, in the metric."""
        smooth, level = self.split.smooth, self.split.level
        sigmas = np.sqrt(2 * np.log(np.maximum(1e3 * smooth.weights / level, 1)))
        rates = (smooth.rates * self.split.metric**2).min(axis=1)
        return sigmas / np.sqrt(np.maximum(rates, 1e-200))

    def _margin(self, shell: int | Array) -> Array:
        first = min(1.5 * self._reaches[self._reaches > 0].min(initial=1), 1)
        return first * _SHELL_GROWTH ** (shell - 1.0) * (shell > 0)

    def _shells(self, Z: Array) -> Array:
        """Return 0 for points in the box, and the shell of each other one."""
        box, shells = self.split.box, np.zeros(len(Z), int)
        outside = ~box.contains(Z)
        gaps = np.maximum(box.lower - Z[outside], Z[outside] - box.upper)
        with np.errstate(over="ignore"):
            ratios = (gaps / self.split.metric).max(axis=1) / self._margin(1)
        steps = np.log(np.clip(ratios, 1, 1e110)) / np.log(_SHELL_GROWTH)
        shells[outside] = 1 + np.ceil(steps)
        return shells

    def _make_spline(self, shell: int, mixture: GaussianMixture) -> Spline | None:
        grid, split = self.grid, self.split
        if shell:
            margin = self._margin(shell) * split.metric
            box = Box(split.box.lower - margin, split.box.upper + margin)
            if box.active.sum() > MAX_AXES:
                return None
            # Errors add up over the more rows that a coarser grid has in a cell.
            rows = min(len(self.X), _SHELL_GROWTH ** min(3 * (shell - 1), 30))
            grid = SplineGrid.cheapest(
                mixture, box, split.level / np.sqrt(rows), len(self.X)
            )
            if grid.size > max(_SHELL_SIZE, _SHELL_FACTOR * self.grid.size):
                return None
        return Spline.of(mixture, grid, self.tree.X, self._sorted_duals)

    def _smooth(self, shell: int, Z: Array) -> Array | float:
        felt = self._reaches > self._margin(shell - 1) if shell else slice(None)
        if not len(mixture := self.split.smooth[felt]):
            return 0.0
        with lock_of(self, "splines"):
            if shell not in self.splines:
                self.splines[shell] = self._make_spline(shell, mixture)
        if spline := self.splines[shell]:
            return spline(Z)
        every_pair = ShortRange(self.tree, self.split.smooth_terms, np.inf)
        return every_pair(Z, self._sorted_duals)

    def __call__(self, X: Array) -> Array:
        split, shells = self.split, self._shells(X)
        short = ShortRange(self.tree, split.short_terms, split.radius)
        values = short(X, self._sorted_duals)
        values += trend_sums(split.spectrum, X, self.X, self.duals)
        for shell in np.flatnonzero(np.bincount(shells)).tolist():
            values[shells == shell] += self._smooth(shell, X[shells == shell])
        return values
