"""A tree over the sites that hands out neighbourhoods, ever coarser with distance.

Where the weight-space matrix is too large to factor, variances
come from small dense systems on these neighbourhoods. Nodes are opened as in
the Barnes-Hut method.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from .. import compiled
from ..data.cells import Sites
from ..data.dataset import Dataset
from ..data.rows import chunks
from ..fourier.hartley import Array
from ..plan.truncation import TruncationTable
from ..split.metric import kernel_metric

# Merging sites loses their precision times the kernel's variance between them. A node
# is a leaf below the first loss, and mergeable below the second if it has neighbours
# like itself. Both were set so that standard deviations stay within 2%.
_LOST_ALONE, _LOST_IN_A_CROWD = 0.003, 0.03
# Nodes at the data's boundary decide the variance in gaps, so they count as larger.
_BOUNDARY_FACTOR = 3.0
# A node of fewer effective sites than this is too random to be taken as a crowd.
_FEW_SITES = 6
_BARELY_MERGEABLE = 0.7
# The cube is about round for all terms of a kernel up to the first stretch. Past the
# second, merged nodes can understate a std: by 3% at a stretch of 20, and 10% at 400.
PLAIN_STRETCH, MOST_STRETCH = 3.0, 30.0
# By dimension: within its budget, a neighbourhood's angle narrows by at most this
# factor. Nodes past the kernel's reach would otherwise fill it for nothing.
_NARROWING = (300.0, 20.0, 7.0, 5.0, 5.0)


def sites_for(
    dataset: Dataset, noise: float, table: TruncationTable, bin_rows: bool
) -> Sites:
    """Return the rows as sites; in bins as fine as the data resolve, if asked."""
    return dataset.sites(
        noise, table.cutoff(table.resolved_index) if bin_rows else None
    )


def _interleave(cells: Array, bits: int) -> Array:
    """Return the Morton keys of integer coordinates (n, d)."""
    ndim = cells.shape[1]
    byte = np.arange(256, dtype=np.int64)
    spread = sum(((byte >> bit) & 1) << (bit * ndim) for bit in range(8))
    keys = np.zeros(len(cells), np.int64)
    for axis, column in enumerate(cells.T):
        for low in range(0, bits, 8):
            keys |= np.take(spread, (column >> low) & 255) << (low * ndim + axis)
    return keys


def ranges(starts: Array, counts: Array) -> Array:
    """Return the concatenation of ``arange(start, start + count)``."""
    offsets = starts - (np.cumsum(counts) - counts)
    return np.repeat(offsets, counts) + np.arange(counts.sum(), dtype=np.intp)


def _range_sums(ufunc: np.ufunc, padded: Array, start: Array, stop: Array) -> Array:
    """Reduce disjoint, ordered ranges of an array that has one spare last entry."""
    return ufunc.reduceat(padded, np.column_stack([start, stop]).ravel(), axis=-1)[
        ..., ::2
    ]


def _spacing(
    lineage: list[tuple[Array, Array, Array]], parents: Array, weights: Array, ndim: int
) -> Array:
    """Return how far apart such nodes lie, in the first ancestor thrice as heavy.

    ``lineage`` has the (parents, weights, sides) of each earlier level of the tree.
    """
    spacing, pending = np.ones(len(weights)), np.arange(len(weights), dtype=np.intp)
    for grandparents, totals, sides in reversed(lineage):
        share = weights[pending] / totals[parents]
        found = share <= 1 / 3
        spacing[pending[found]] = (sides[parents] * share ** (1 / ndim))[found]
        pending, parents = pending[~found], grandparents[parents[~found]]
    return spacing


def _slant_and_squeeze(table: TruncationTable) -> tuple[float, Array]:
    """Return the slant that undoes a kernel's shear, and its cutoffs' factors (d,)."""
    active = table.geometry.box.active
    squeeze = np.ones(len(active))
    if table.spectrum.mixture.shears is None or not active[-2:].all():
        return 0.0, squeeze
    metric = kernel_metric(table.spectrum, table)
    # This is sqrt(1 - r**2), where the spectrum has a correlation r between the axes.
    squeeze[-1] = 1 / np.hypot(1, metric.slant * metric.units[-1] / metric.units[-2])
    return metric.slant, squeeze


class UnitCube:
    """Sites in Morton order, in a unit cube where the kernel is about isotropic."""

    def __init__(self, sites: Sites, table: TruncationTable) -> None:
        box = table.geometry.box
        self.table, self.active, self.origin = table, box.active, box.lower
        if not box.active.any():
            self.active = np.arange(len(box.lower), dtype=np.intp) == 0
        self._slant, squeeze = _slant_and_squeeze(table)
        extent, bin_sides = box.extent.copy(), sites.bin_sides.astype(float)
        if self._slant:
            self.origin = self.origin.copy()
            self.origin[-2] += min(self._slant * extent[-1], 0)
            for sides in extent, bin_sides:
                sides[-2] += abs(self._slant) * sides[-1]
        typical = squeeze * table.cutoff(table.resolved_index) + 1e-300
        side = max((typical * extent).max() * (1 + 1e-9), 1e-300)
        self.scale = (typical / side)[self.active]
        self.bits = min(62 // len(self.scale), 40)
        unit = np.clip(self.to_unit(sites.points), 0, 1 - 1e-12)
        cells = (unit * 2.0**self.bits).astype(np.int64)
        keys = _interleave(cells, self.bits)
        self.order = np.argsort(keys)
        self.keys, self.cells = keys[self.order], cells[self.order]
        self.unit, self.weights = unit[self.order], sites.weights[self.order]
        self._cutoffs = np.minimum(
            ((squeeze * table.cutoffs)[:, self.active] / self.scale).max(axis=1), 1e30
        )
        self._variance = table.spectrum.stationary_variance
        self._slope = table.spectrum.slope * float(box.extent @ box.extent)
        lowest = np.maximum((squeeze * table.cutoff(0))[self.active], 1e-100)
        self.reach = max(float((0.6 / lowest * self.scale).max()), 1e-30)
        mixture = table.spectrum.mixture
        if (waves := mixture.decays & (mixture.shifts > 0)).any() and self.active[0]:
            # An oscillation is felt for as long as it rings, and not for one cycle.
            ringing = np.average(
                np.log(mixture.scales[waves, 0]), 0, mixture.weights[waves] + 1e-300
            )
            self.reach = max(self.reach, 3 * float(np.exp(ringing) * self.scale[0]))
        if self._slope:
            # All rows tell about a linear trend, however far they are.
            self.reach = np.inf
        self.bin_size = float((bin_sides[self.active] * self.scale).max())

    def to_unit(self, X: Array) -> Array:
        """Return points (n, d) in the cube's coordinates."""
        X = X - self.origin
        if self._slant:
            X[:, -2] += self._slant * X[:, -1]
        return X[:, self.active] * self.scale

    def from_unit(self, unit: Array) -> Array:
        """Invert `to_unit`."""
        X = np.tile(self.origin, (len(unit), 1))
        X[:, self.active] += unit / self.scale
        if self._slant:
            X[:, -2] -= self._slant * unit[:, -1] / self.scale[-1]
        return X

    def variogram(self, distances: Array) -> Array:
        """Return about half the variance of a difference over these distances."""
        tail = self.table.tail
        shells = np.r_[self._variance, tail] - np.r_[tail, 0]
        angular = 2 * np.pi * np.r_[self._cutoffs, self._cutoffs[-1]]
        table = np.geomspace(1e-13, 2, 120)
        spread = np.minimum(np.outer(table, angular), 2.0) ** 2 / 4
        logs = np.log(spread @ np.maximum(shells, 0) + self._slope * table**2 + 1e-300)
        return np.exp(np.interp(np.log(distances + 1e-300), np.log(table), logs))

    def mergeable_size(self, precisions: Array, sizes: Array) -> Array:
        """Return the size up to which nodes of this density may be merged."""
        ndim = len(self.scale)
        table = np.geomspace(1e-13, 2, 240)
        growth = np.log(self.variance_within(table)) + ndim * np.log(table)
        allowed = np.log(_LOST_IN_A_CROWD / precisions) + ndim * np.log(sizes)
        return np.exp(np.interp(allowed, growth, np.log(table)))

    def variance_within(self, sizes: Array) -> Array:
        """Return the kernel's variance at scales below these sizes."""
        lengths = np.log(np.maximum(0.5 / self._cutoffs[::-1], 1e-300))
        tails = np.log(np.maximum(self.table.tail[::-1], 1e-300))
        return np.exp(np.interp(np.log(np.maximum(sizes, 1e-300)), lengths, tails))


class Tree:
    """Nodes that each stand for a run of sites, as one point at their centre of mass.

    Merging sites loses what their differences tell about the function. A node is a
    leaf once that loss is negligible. Much earlier, its neighbours tell the same: its
    size is then below its *merge size*, and it is opened only as a budget allows.

    Attributes
    ----------
    start, stop : ndarray of shape (n_nodes,)
        Each node's run, in the cube's order.
    points : ndarray of shape (n_nodes, d)
    weights : ndarray of shape (n_nodes,)
    leaves : ndarray
        The nodes without children, in Morton order.
    """

    def __init__(self, cube: UnitCube, noise: float) -> None:
        self.cube = cube
        count, ndim = cube.unit.shape
        unit = np.pad(cube.unit.T, ((0, 0), (0, 1)))
        weights = np.r_[cube.weights, 0]
        moments, squares = unit * weights, weights**2
        # The number of trailing key bits in which each site differs from the last.
        novelty = np.frexp(np.r_[2.0**62, cube.keys[1:] ^ cube.keys[:-1]])[1]
        start, stop = np.zeros(1, np.intp), np.full(1, count, np.intp)
        merge_size = np.zeros(1)
        levels, parent = [], np.zeros(1, dtype=np.intp)
        lineage: list[tuple[Array, Array, Array]] = []
        for depth in range(cube.bits + 1):
            weight = _range_sums(np.add, weights, start, stop)
            low = _range_sums(np.minimum, unit, start, stop).T
            high = _range_sums(np.maximum, unit, start, stop).T
            centre = (_range_sums(np.add, moments, start, stop) / weight).T
            side = (high - low).max(axis=1)
            opened = weight * cube.variogram(side / 3) > _LOST_ALONE * noise
            opened &= (side > 0) & (depth < cube.bits)
            size = side * np.where(
                self._on_boundary(depth, start, stop, opened), _BOUNDARY_FACTOR, 1
            )
            mergeable = cube.mergeable_size(weight / noise, np.maximum(size, 1e-30))
            fresh = np.flatnonzero((merge_size == 0) & (mergeable >= size))
            spacing = np.maximum(
                _spacing(lineage, parent[fresh], weight[fresh], ndim), size[fresh]
            )
            # Merging loses the slope across a node, which only near neighbours restore.
            slope = (
                cube.variance_within(spacing) * (size[fresh] / (spacing + 1e-300)) ** 2
            )
            fresh = fresh[weight[fresh] * slope <= 2 * _LOST_IN_A_CROWD * noise]
            # A node of a few effective sites gets no more than its own size, so that
            # a finer neighbourhood opens it and shows what merging lost.
            effective = weight**2 / _range_sums(np.add, squares, start, stop)
            most = size * np.maximum(effective / _FEW_SITES, 1)
            merge_size[fresh] = np.minimum(mergeable, most)[fresh]
            lineage.append((parent, weight, side))
            cuts = np.flatnonzero(novelty > ndim * (cube.bits - depth - 1))
            first = np.searchsorted(cuts, start)
            children = (np.searchsorted(cuts, stop) - first) * opened
            levels.append(
                (start, stop, weight, low, high, centre, size, merge_size, children)
            )
            if not opened.any():
                break
            chosen = ranges(first, children)
            start, stop = cuts[chosen], np.r_[cuts, count][chosen + 1]
            parent = np.repeat(np.arange(len(children), dtype=np.intp), children)
            merge_size = merge_size[parent]
        self.depth = len(levels)
        self._level_sizes = [len(level[0]) for level in levels]
        columns = [np.concatenate(column) for column in zip(*levels, strict=True)]
        self.start, self.stop, self.weights, self.low, self.high = columns[:5]
        centres, self._size, self._merge_size, self._children = columns[5:]
        self._first_child = 1 + np.cumsum(self._children) - self._children
        self.points = cube.from_unit(centres)
        # A node that is only just mergeable has to be opened beside a query, or two
        # neighbourhoods would agree on what merging lost.
        slack = np.maximum(self._merge_size - _BARELY_MERGEABLE * self._size, 0)
        bounds = self.low, self.high, self._size, slack
        self._geometry = np.ascontiguousarray(np.column_stack(bounds))
        self._find_leaves()

    def _find_leaves(self) -> None:
        nodes, found = np.zeros(1, dtype=np.intp), []
        while len(nodes):
            children = self._children[nodes]
            found.append(nodes[children == 0])
            nodes = ranges(self._first_child[nodes], children)
        leaves = np.concatenate(found)
        self.leaves = leaves[np.argsort(self.start[leaves])]
        links = self._first_child, self._children
        self._links = np.column_stack(links).astype(np.int64)

    def pruned(self, most: float, coarsest: float = 1.0) -> Tree:
        """Return a copy with about ``most`` leaves, within a share of merge size."""
        tree, fineness = self, coarsest / 1.4**8
        while len(tree.leaves) > most and fineness < 0.99 * coarsest:
            fineness *= 1.4
            tree = copy(self)
            tree._children = self._children * (self._size > fineness * self._merge_size)
            tree._find_leaves()
        return tree

    def _on_boundary(
        self, depth: int, start: Array, stop: Array, among: Array
    ) -> Array:
        """Return which of some nodes border a nearly empty cell of their size."""
        cube = self.cube
        ndim, shift = len(cube.scale), cube.bits - depth
        filled = np.flatnonzero(among)
        cells = cube.cells[start[filled]] >> shift
        boundary = np.zeros(len(start), dtype=bool)
        for step in np.vstack(
            [np.eye(ndim, dtype=np.intp), -np.eye(ndim, dtype=np.intp)]
        ):
            beside = cells + step
            beyond = ((beside < 0) | (beside >= 2**depth)).any(axis=1)
            keys = _interleave(beside * ~beyond[:, None], depth) << (ndim * shift)
            ends = np.searchsorted(cube.keys, [keys, keys + (1 << (ndim * shift))])
            boundary[filled] |= beyond | (
                5 * (ends[1] - ends[0]) < (stop - start)[filled]
            )
        return boundary

    def sums(self, values: Array) -> Array:
        """Return each node's sum (..., n_nodes) of values (..., n_sites)."""
        ordered = values[..., self.cube.order]
        padded = np.concatenate([ordered, ordered[..., :1]], axis=-1)
        edges = np.cumsum(self._level_sizes)[:-1]
        runs = zip(np.split(self.start, edges), np.split(self.stop, edges), strict=True)
        return np.concatenate(
            [_range_sums(np.add, padded, *run) for run in runs], axis=-1
        )

    def neighbourhoods(
        self,
        low: Array,
        high: Array,
        angle: float,
        limit: int,
        budget: int = 0,
    ) -> list[Array | None]:
        """Return the nodes that cover the data as seen from each box (b, d).

        Parameters
        ----------
        angle : float
            A node is opened while its size exceeds this times its distance, to which
            its merge size is added.
        limit : int
            A box that needs more nodes than this gets None.
        budget : int
            A box that needs fewer nodes than this gets a narrower angle.
        """
        limit, boxes = min(limit, len(self.points)), np.hstack([low, high])
        groups: list[Array | None] = []
        for piece in chunks(len(low), max(1, 2**21 // limit)):
            count = piece.stop - piece.start
            found = np.empty((count, limit), np.int64)
            counts, angles = np.empty(count, np.int64), np.empty(count)
            compiled.cover.cover(
                self._geometry,
                self._links,
                boxes[piece],
                self.cube.reach,
                _BOUNDARY_FACTOR,
                angle,
                angle / _NARROWING[len(self.cube.scale) - 1],
                min(budget, limit),
                found,
                counts,
                angles,
            )
            groups += [
                nodes[:size].copy() if reached <= angle else None
                for nodes, size, reached in zip(found, counts, angles, strict=True)
            ]
        return groups
