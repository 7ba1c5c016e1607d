"""Posterior variances by kriging on the tree's neighbourhoods.

Query points in one cell of a fixed grid share a neighbourhood, and so one Cholesky
factor. Each point moves on to larger neighbourhoods until two of them agree.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.cells import Sites
from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.truncation import TruncationTable
from ..support.threads import map_in_threads
from . import cholesky as dense
from .tree import Tree, UnitCube

# For each level, the opening angle and the nodes of one system. Halving the angle
# cuts the error about fourfold.
_OPENING_ANGLES, _BUDGETS = (1.7, 0.85, 0.4, 0.19), (330, 850, 2000, 4500)
_MAX_NODES = 5000
# A change from one level to the next that leaves the finer level good to about 2%.
_SETTLED = 0.045
# A spectrum whose tail falls faster than this power is smoother than Matern 5/2.
_SMOOTH = 5.5
# Cells of query points start at 2**12 boxes, so that far points share one too.
_COARSEST_DEPTH = -12


class LocalKriging:
    """Variances for a kernel and sites.

    Attributes
    ----------
    binning_error : float
        The worst relative error of a standard deviation that binned rows can cause:
        the heaviest bin's precision times the kernel's variance within a bin.
    """

    def __init__(
        self, kernel: Kernel, sites: Sites, table: TruncationTable, noise: float
    ) -> None:
        self.kernel, self.noise = kernel, noise
        self._cube = UnitCube(sites, table)
        self._tree = Tree(self._cube, noise)
        # Very smooth kernels extrapolate from fine detail, which the two coarsest
        # levels can both miss, and so agree.
        self._first_level = int(table.steepness(table.resolved_index) > _SMOOTH)
        shared = sites.weights[sites.weights > 1.5 * table.geometry.mean_weight]
        self.binning_error = self._within_bins = 0.0
        if self._cube.bin_size and len(shared):
            self._within_bins = self._cube.variance_within(
                np.array([self._cube.bin_size])
            )[0]
            self.binning_error = min(
                1.0, float(shared.max() * self._within_bins / noise)
            )

    def _system(self, nodes: Array) -> tuple[Kernel, Array, Array]:
        """Return the kernel, the nodes' points, and their Cholesky factor."""
        points, noise = self._tree.points[nodes], self.noise / self._tree.weights[nodes]
        matrix = dense.upper_half(self.kernel, points)
        return self.kernel, points, dense.cholesky_with_jitter(matrix, noise)

    def _query_batches(
        self, unit: Array, level: int
    ) -> Iterator[list[tuple[Array, Array]]]:
        """Yield lists of (nodes, query indices). Other points do not affect a cell."""
        tree, budget, angle = self._tree, _BUDGETS[level], _OPENING_ANGLES[level]
        pending, parent_size = np.arange(len(unit)), np.full(len(unit), np.inf)
        last, limit = self._cube.bits, min(4 * budget, _MAX_NODES)
        for depth in range(_COARSEST_DEPTH, last + 1):
            if len(pending) == 0:
                return
            corners = np.floor(unit[pending] * 2.0**depth)
            order = np.lexsort(corners.T)
            corners, pending = corners[order], pending[order]
            firsts = np.flatnonzero(np.r_[True, np.diff(corners, axis=0).any(axis=1)])
            members, low = np.split(pending, firsts[1:]), corners[firsts] * 2.0**-depth
            unsettled = [pending[:0]]
            for part in chunks(len(low), max(16, 2**18 // budget)):
                high = low[part] + 2.0**-depth
                groups = tree.neighbourhoods(
                    low[part], high, angle, limit, int(0.62 * budget) * (level > 0)
                )
                ready = []
                for nodes, queries in zip(groups, members[part], strict=True):
                    size = np.inf if nodes is None else len(nodes)
                    stalled = size > 0.75 * parent_size[queries[0]] or depth == last
                    if nodes is not None and (size <= budget or stalled):
                        ready.append((nodes, queries))
                    else:
                        parent_size[queries] = size
                        unsettled.append(queries)
                yield ready
            pending = np.concatenate(unsettled)
            if depth == tree.depth + 1:
                # Boxes are now smaller than any node, so what is too large stays so.
                pending = pending[np.isfinite(parent_size[pending])]

    def _to_unit(self, X: Array) -> Array:
        bound = 2.0**-_COARSEST_DEPTH
        return np.clip(self._cube.to_unit(X), -bound, bound)

    def _at_level(self, X: Array, level: int) -> Array:
        """Return variances (n,); NaN where the neighbourhood would be too large."""
        explained = np.full(len(X), np.nan)

        def fill(batch: tuple[Array, Array]) -> None:
            nodes, queries = batch
            explained[queries] = dense.explained_variance(
                *self._system(nodes), X[queries]
            )

        for part in self._query_batches(self._to_unit(X), level):
            map_in_threads(fill, part)
        return np.maximum(self.kernel.spectrum.variance(X) - explained, 0)

    def variance(self, X: Array) -> tuple[Array, float]:
        """Return the variance (n,) at X (n, d), and the worst error of its root."""
        result = self.kernel.spectrum.variance(X)
        floor = 1e-12 * self.kernel.spectrum.stationary_variance + 1e-300
        pending, change = np.arange(len(X)), np.ones(len(X))
        known = np.zeros(len(X), dtype=bool)
        for level in range(self._first_level, len(_BUDGETS)):
            finer = self._at_level(X[pending], level)
            found = ~np.isnan(finer)
            done, finer = pending[found], finer[found]
            ratio = np.sqrt((result[done] + floor) / (finer + floor))
            change[done] = np.where(known[done], np.abs(ratio - 1), 1)
            result[done], known[done] = finer, True
            pending = pending[(change[pending] > _SETTLED) & (found | ~known[pending])]
            if len(pending) == 0:
                break
        # What the bins hide matters only beside a small variance.
        binning = min(self.binning_error, self._within_bins / (result.min() + floor))
        return result, max(binning, float(change.max()) / 2)

    def _joint_nodes(self, X: Array, level: int, limit: int) -> Array | None:
        """Return the finest nodes that any point needs, which partition the data."""
        tree, unit = self._tree, self._to_unit(X)
        used = np.zeros(len(tree.points), dtype=bool)
        angle, budget = _OPENING_ANGLES[level], _BUDGETS[level] // 2
        for part in chunks(len(X), 256):
            for group in tree.neighbourhoods(
                unit[part], unit[part], angle, limit, budget
            ):
                if group is None:
                    return None
                used[group] = True
        nodes = np.flatnonzero(used)
        nodes = nodes[np.lexsort((-nodes, tree.stop[nodes], tree.start[nodes]))]
        nodes = nodes[np.diff(tree.start[nodes], prepend=-1) > 0]
        return nodes if len(nodes) <= limit else None

    def covariance(self, X: Array, limit: int) -> Array | None:
        """Return the covariance (n, n) from one joint system, if it is small enough."""
        for level, most in ((2, limit // 2), (1, limit)):
            if (nodes := self._joint_nodes(X, level, most)) is not None:
                return dense.posterior_covariance(*self._system(nodes), X)
        return None
