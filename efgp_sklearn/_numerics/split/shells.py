"""Sums of smooth Gaussians over the rows, at points any distance from them.

Far from the box only wide Gaussians are felt. So each shell around the box has a
coarser spline than the last, which is made when a point first falls in it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.mixture import GaussianMixture
from ..support.bundles import in_bundles
from ..support.lazy import lock_of
from .neighbours import MAX_AXES, PointTree
from .parts import Band
from .short_range import ShortRange
from .smooth import Convolution, Stencils
from .spline_grid import SplineGrid

# Each shell around the box reaches this many times as far as the last.
_SHELL_GROWTH = 3.0
# A shell's grid may be this large, or a few times the box's own.
_SHELL_SIZE, _SHELL_FACTOR = 8e6, 4
_STENCIL_POINTS, _BUNDLE_BYTES = 2**18, 2**27


@dataclass(frozen=True)
class Spline:
    """The smooth part of a mean in a box, as B-spline coefficients (k, nodes)."""

    grid: SplineGrid
    coefficients: Array

    @classmethod
    def of(
        cls, mixture: GaussianMixture, grid: SplineGrid, X: Array, duals: Array
    ) -> Spline:
        """Sum some Gaussians, centred at X (n, d), times the duals (k, n)."""
        stencils, convolve = Stencils(grid, X), Convolution(mixture, grid)
        together = grid.bundle_bytes <= _BUNDLE_BYTES
        nodes = in_bundles(lambda x: convolve(stencils.spread(x)), duals, together)
        return cls(grid, nodes)

    def __call__(self, Z: Array) -> Array:
        """Return the values (m, k) at points in the box."""
        values = np.empty((len(Z), len(self.coefficients)))
        # A bundle's copy of the grid repays only if the points touch each node.
        touched = len(Z) * self.grid.order ** self.grid.box.active.sum()
        together = touched >= self.coefficients.shape[1]
        together &= self.grid.bundle_bytes <= _BUNDLE_BYTES
        for piece in chunks(len(Z), _STENCIL_POINTS):
            interpolate = Stencils(self.grid, Z[piece]).interpolate
            values[piece] = in_bundles(interpolate, self.coefficients, together).T
        return values


class SmoothSums:
    """A band's ``k(Z, X) duals'``, for its own places X (n, d) and duals (k, n).

    Attributes
    ----------
    splines : dict
        The spline of the box, at 0, and of each shell that has been needed.
    """

    def __init__(
        self, band: Band, metric: Array, tolerance: float, X: Array, duals: Array
    ) -> None:
        self._band, self._tolerance, self._X, self._duals = band, tolerance, X, duals
        self._metric = metric * ((band.box.extent / metric).max() or 1)
        self.grid = SplineGrid.cheapest(band.mixture, band.box, tolerance, len(X))
        self.splines: dict[int, Spline | None] = {}
        sigmas = np.sqrt(
            2 * np.log(np.maximum(1e3 * band.mixture.weights / tolerance, 1))
        )
        scales = band.mixture.scales / self._metric
        self._reaches = sigmas * np.minimum(scales.max(axis=1), 1e100)
        # A partial Gaussian is felt at any distance, so its narrow side has to count.
        nearest = sigmas * np.where(self._reaches < 1e50, scales.max(1), scales.min(1))
        self._first_margin = 1.5 * nearest[nearest > 0].min(initial=0.67)

    def _margin(self, shell: int) -> float:
        return self._first_margin * _SHELL_GROWTH ** (shell - 1.0) * (shell > 0)

    def _shells(self, Z: Array) -> Array:
        """Return 0 for points in the box, and the shell of each other one."""
        box, shells = self._band.box, np.zeros(len(Z), np.intp)
        outside = ~box.contains(Z)
        gaps = np.maximum(box.lower - Z[outside], Z[outside] - box.upper)
        with np.errstate(over="ignore"):
            ratios = (gaps / self._metric).max(axis=1) / self._first_margin
        steps = np.log(np.clip(ratios, 1, 1e110)) / np.log(_SHELL_GROWTH)
        shells[outside] = 1 + np.ceil(steps)
        return shells

    def _make_spline(self, shell: int, mixture: GaussianMixture) -> Spline | None:
        grid, count = self.grid, len(self._X)
        if shell:
            margin, inner = self._margin(shell) * self._metric, self._band.box
            box = Box(inner.lower - margin, inner.upper + margin)
            if box.active.sum() > MAX_AXES:
                return None
            # Errors add up over the more rows that a coarser grid has in a cell.
            rows = min(count, _SHELL_GROWTH ** min(3 * (shell - 1), 30))
            grid = SplineGrid.cheapest(
                mixture, box, self._tolerance / np.sqrt(rows), count
            )
            if grid.size > max(_SHELL_SIZE, _SHELL_FACTOR * self.grid.size):
                return None
        return Spline.of(mixture, grid, self._X, self._duals)

    def _in_shell(self, shell: int, Z: Array) -> Array | float:
        felt = self._reaches > self._margin(shell - 1) if shell else slice(None)
        if not len(mixture := self._band.mixture[felt]):
            return 0.0
        with lock_of(self, "splines"):
            if shell not in self.splines:
                self.splines[shell] = self._make_spline(shell, mixture)
        if spline := self.splines[shell]:
            return spline(Z)
        tree = PointTree(self._X, self._band.box, self._metric)
        return ShortRange(tree, self._band.terms, np.inf)(Z, self._duals[:, tree.order])

    def beside(self, Z: Array, moved: list[Array]) -> Array:
        """Return the sums (s, m, k) at points a tiny step from Z, in its own shells."""
        values = np.empty((len(moved), len(Z), len(self._duals)))
        shells = self._shells(Z)
        for shell in np.flatnonzero(np.bincount(shells)).tolist():
            which = np.flatnonzero(shells == shell)
            for at, own in zip(moved, values, strict=True):
                own[which] = self._in_shell(shell, at[which])
        return values
