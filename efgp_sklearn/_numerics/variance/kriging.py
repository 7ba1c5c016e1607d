"""Posterior variances by kriging on the tree's neighbourhoods.

Query points in one cell of a fixed grid share a neighbourhood, and so one Cholesky
factor. Each point moves on to larger neighbourhoods until two of them agree.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import islice

import numpy as np

from ..data.cells import Sites
from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.radial import TermSum
from ..kernel.spectrum import Kernel
from ..plan.truncation import TruncationTable
from ..solver import cholesky
from ..solver.queries import Values
from ..support import progress
from ..support.lazy import Lazy, RecentArrays, lazy
from ..support.notices import LongWork, std_work
from ..support.threads import map_in_threads, threaded_blas
from . import small_systems
from .small_systems import Cell
from .tree import Tree, UnitCube

# For each level, the opening angle and the nodes of one system over the first level's.
# Halving the angle cuts the error about fourfold.
_OPENING_ANGLES, _GROWTH = (1.7, 0.75, 0.35, 0.17, 0.1), (1, 2.3, 5.5, 14, 36)
# By dimension, the first level's nodes: somewhat more than one point needs. On a
# line cells are few, so more cost little.
_FIRST_BUDGET = (140, 90, 100, 330, 330)
_MAX_BUDGET, _MAX_NODES = 4500, 5000
# Factors of more nodes than this take milliseconds, so the latest ones are kept between
# calls, up to a number of entries.
_SMALL_NODES, _KEPT_ENTRIES = 640, 2**25
# Neighbourhoods of this share of all leaves cost a hundredth of the whole system each,
# and the next level ten times that. So their points share the whole system.
_WHOLE_SHARE = 0.2
# Nodes of the cells that the threads share between two looks at the clock.
_BATCH_NODES = 2**18
# A change from one level to the next that leaves the finer level within 2%.
_SETTLED = 0.05
# Tails that fall faster than these powers are smoother than Matern 3/2 and 5/2.
_SMOOTH = (3.5, 5.5)
# Sites whose precisions differ by more than this are uneven.
_UNEVEN = 8
# Points farther away than this many boxes all get the same neighbourhoods.
_FARTHEST = 2.0**12


class LocalKriging(Lazy):
    """Variances for a kernel and sites.

    Parameters
    ----------
    most_nodes : int
        The largest system that all points may share.

    Attributes
    ----------
    binning_error : float
        The worst relative error of a standard deviation that binned rows can cause:
        the heaviest bin's precision times the kernel's variance within a bin.
    """

    def __init__(
        self,
        kernel: Kernel,
        sites: Sites,
        table: TruncationTable,
        noise: float,
        most_nodes: int,
    ) -> None:
        self.kernel, self._most_nodes = kernel, most_nodes
        self._cube = UnitCube(sites, table)
        self._tree = Tree(self._cube, noise)
        self._noise = noise / self._tree.weights
        # Two coarse levels can both miss, and so agree: on the fine detail that smooth
        # kernels extrapolate from, and on a precise row among noisy ones.
        steepness = table.steepness(table.resolved_index)
        uneven = sites.weights.max() > _UNEVEN * np.quantile(sites.weights, 0.1)
        self._site_weights = sites.weights
        self._floor = 1e-12 * kernel.spectrum.stationary_variance + 1e-300
        is_product = not all(term.is_radial for term in kernel.spectrum.terms)
        self._first_level = max(
            int(np.searchsorted(_SMOOTH, steepness)), int(uneven or is_product)
        )
        self._factors = RecentArrays(min(_KEPT_ENTRIES, most_nodes**2))
        shared = sites.weights[sites.weights > 1.5 * table.geometry.mean_weight]
        self.binning_error = self._within_bins = 0.0
        if self._cube.bin_size and len(shared):
            self._within_bins = self._cube.variance_within(
                np.array([self._cube.bin_size])
            )[0]
            self.binning_error = min(
                1.0, float(shared.max() * self._within_bins / noise)
            )

    def _system(self, nodes: Array) -> tuple[Kernel | TermSum, Array, Array]:
        """Return the kernel, the nodes' points, and their Cholesky factor."""
        points, noise = self._tree.points[nodes], self._noise[nodes]
        kernel = self.kernel.spectrum.term_sum or self.kernel
        if (factor := self._factors.get(key := nodes.tobytes())) is None:
            matrix = cholesky.upper_half(kernel, points)
            factor = cholesky.cholesky_with_jitter(matrix, noise)
            self._factors.put(key, factor)
        return kernel, points, factor

    @lazy
    def _whole(self) -> tuple[Kernel | TermSum, Array, Array]:
        """The system of all the leaves."""
        return self._system(self._tree.leaves)

    def _takes_whole(self, cell: Cell) -> bool:
        leaves, size = len(self._tree.leaves), len(cell[0])
        large = size > max(_SMALL_NODES, _WHOLE_SHARE * leaves)
        return large and leaves <= self._most_nodes

    def _budget(self, level: int) -> int:
        first = _FIRST_BUDGET[len(self._cube.scale) - 1]
        return int(min(first * _GROWTH[level], _MAX_BUDGET))

    def _cells(
        self, unit: Array, pending: Array, half: float, level: int
    ) -> Iterator[Cell]:
        """Yield (nodes, queries) for cells that halve a cube of this half-width.

        A cell is halved until its neighbourhood is within budget, or shrinks no more.
        """
        tree, budget, ndim = self._tree, self._budget(level), unit.shape[1]
        limit = min(6 * budget, _MAX_NODES)
        corners = 2 ** np.arange(ndim, dtype=np.intp)
        low, cell = np.full((1, ndim), -half), np.zeros(len(pending), np.intp)
        parent_sizes, coordinates = np.full(1, np.inf), unit[pending].T.copy()
        while len(pending):
            child = cell << ndim
            for axis, x in enumerate(coordinates):
                child += (x >= (low[:, axis] + half)[cell]).astype(np.intp) << axis
            present = np.bincount(child) > 0
            children = np.flatnonzero(present)
            cell = (np.cumsum(present, dtype=np.intp) - 1)[child]
            low = low[children >> ndim] + half * (children[:, None] & corners > 0)
            angle = _OPENING_ANGLES[level]
            groups = tree.neighbourhoods(low, low + half, angle, limit, budget)
            sizes = np.array([np.inf if g is None else len(g) for g in groups])
            done = (sizes <= budget) | (sizes > 0.8 * parent_sizes[children >> ndim])
            # Cells are now smaller than any node, so what is too large stays so.
            last = half < 2.0 ** -(tree.depth + 1)
            done = (done | last) & np.isfinite(sizes)
            if done.any() or last:
                leaving = done[cell]
                order = np.argsort(cell[leaving], kind="stable")
                ends = np.cumsum(np.bincount(cell, minlength=len(done))[done])
                members = np.split(pending[leaving][order], ends)
                for index, queries in zip(np.flatnonzero(done), members, strict=False):
                    yield groups[index], queries  # type: ignore[misc]
                staying = np.flatnonzero(~(leaving | last))
                pending, cell = pending[staying], cell[staying]
                coordinates = coordinates[:, staying]
            half, parent_sizes = half / 2, sizes

    def _to_unit(self, X: Array) -> Array:
        return np.clip(self._cube.to_unit(X), -_FARTHEST, _FARTHEST)

    def _krige(
        self, asked: Values, cells: list[Cell], values: Array, found: Array
    ) -> None:
        """Set `cholesky.krige` at each cell's queries, for the nodes' values."""
        tree = self._tree

        def together(batch: list[Cell]) -> None:
            found[np.concatenate([queries for _, queries in batch])] = (
                small_systems.krige(
                    self.kernel, tree.points, self._noise, values, asked, batch
                )
            )

        def alone(cell: Cell) -> None:
            nodes, queries = cell
            with threaded_blas(len(nodes)):
                system = self._system(nodes)
            found[queries] = cholesky.krige(*system, asked[queries], values[nodes])

        if shared := [cell[1] for cell in cells if self._takes_whole(cell)]:
            queries = np.concatenate(shared)
            with threaded_blas(len(tree.leaves)):
                found[queries] = cholesky.krige(
                    *self._whole, asked[queries], values[tree.leaves]
                )
        if self.kernel.spectrum.term_sum:
            small = [cell for cell in cells if len(cell[0]) <= _SMALL_NODES]
            map_in_threads(together, small_systems.batches(small))
        map_in_threads(alone, [c for c in cells if np.isnan(found[c[1][0], 0])])

    def _at_level(
        self, asked: Values, values: Array, level: int, work: LongWork
    ) -> Array:
        """Return `cholesky.krige`; NaN where the neighbourhood would be too large."""
        found = np.full((len(asked), 1 + values.shape[1]), np.nan)
        unit, done, bar = self._to_unit(asked.X), 0, progress.bar("predict")
        work.restart()
        # Each point starts from its own cube, so that other points do not affect it.
        powers = np.frexp(reduce(np.maximum, np.abs(unit.T), 0.5))[1]
        for power in np.flatnonzero(np.bincount(powers)):
            pending = np.flatnonzero(powers == power)
            cells = self._cells(unit, pending, 2.0**power, level)
            while batch := list(islice(cells, _BATCH_NODES // self._budget(level))):
                self._krige(asked, batch, values, found)
                done += sum(len(queries) for _, queries in batch)
                # The next level takes about three times as long.
                first, share = level == self._first_level, done / len(asked)
                work.reached(share / 4 if first else share)
                bar.reached(share / 4 if first else 0.25 + 0.7 * share)
        return found

    def krige(self, queries: Values, values: Array) -> tuple[Array, float]:
        """Return `cholesky.krige` for queries, and values (n_sites, k) at the sites.

        Also returns the largest change of a std between its last two levels.
        """
        tree, prior, X = self._tree, queries.prior(), queries.X
        values = tree.sums(values.T * self._site_weights).T / tree.weights[:, None]
        result = np.zeros((len(X), 1 + values.shape[1]))
        pending, change = np.arange(len(X), dtype=np.intp), np.ones(len(X))
        known = np.zeros(len(X), dtype=bool)
        work = std_work(len(X))
        for level in range(self._first_level, len(_GROWTH)):
            finer = self._at_level(queries[pending], values, level, work)
            found = ~np.isnan(finer[:, 0])
            done, finer = pending[found], finer[found]
            old, new = (
                np.maximum(prior[done] - explained, 0) + self._floor
                for explained in (result[done, 0], finer[:, 0])
            )
            change[done] = np.where(known[done], np.abs(np.sqrt(old / new) - 1), 1)
            result[done], known[done] = finer, True
            pending = pending[(change > _SETTLED)[pending] & (found | ~known[pending])]
            if len(pending) == 0:
                break
        return result, float(change.max())

    def binning_error_beside(self, variance: Array) -> float:
        """Return the `binning_error`, which matters only beside a small variance."""
        return min(
            self.binning_error, self._within_bins / (variance.min() + self._floor)
        )

    def variance(self, queries: Values) -> tuple[Array, float]:
        """Return the queries' variances (n,), and how far a root may yet move."""
        found, change = self.krige(queries, np.zeros((len(self._site_weights), 0)))
        values = np.maximum(queries.prior() - found[:, 0], 0)
        return values, change / 2

    def _joint_nodes(self, X: Array, level: int, limit: int) -> Array | None:
        """Return the finest nodes that any point needs, which partition the data."""
        tree, unit = self._tree, self._to_unit(X)
        used = np.zeros(len(tree.points), dtype=bool)
        angle, budget = _OPENING_ANGLES[level], self._budget(level)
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

    def covariance(self, X: Array) -> Array | None:
        """Return the covariance (n, n) from one joint system, if it is small enough."""
        for level, most in ((3, self._most_nodes // 2), (2, self._most_nodes)):
            if (nodes := self._joint_nodes(X, level, most)) is not None:
                return cholesky.posterior_covariance(*self._system(nodes), X)
        return None
