"""A tree over the sites that hands out neighbourhoods, ever coarser with distance.

Where the weight-space matrix is too large to factor, variances and determinants
come from small dense systems on these neighbourhoods. Neither depends on y.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cells import Sites
from .hartley import Array
from .ladder import Ladder


@dataclass(frozen=True)
class Detail:
    """How finely neighbourhoods follow the data.

    Attributes
    ----------
    angle : float
        A node is opened while its size exceeds this times its distance.
    lost : float
        A node is a leaf once its precision times the variance within it is below this.
    frontier : float
        How much larger a node counts at the rim of the data, which governs gaps.
    """

    angle: float
    lost: float
    frontier: float

    @classmethod
    def at(cls, level: int) -> Detail:
        """Return the detail at a level; each costs about twice the one before."""
        return cls(1.2 / 1.4**level, 0.02 / 1.6**level, 2.5 * 1.15**level)


def _interleave(cells: Array, bits: int) -> Array:
    """Return the Morton keys of integer coordinates (n, d)."""
    ndim = cells.shape[1]
    byte = np.arange(256)
    spread = sum(((byte >> bit) & 1) << (bit * ndim) for bit in range(8))
    keys = np.zeros(len(cells), np.int64)
    for axis, column in enumerate(cells.T):
        for low in range(0, bits, 8):
            keys |= np.take(spread, (column >> low) & 255) << (low * ndim + axis)
    return keys


def ranges(starts: Array, counts: Array) -> Array:
    """Return the concatenation of ``arange(start, start + count)``."""
    offsets = starts - (np.cumsum(counts) - counts)
    return np.repeat(offsets, counts) + np.arange(counts.sum())


def _range_sums(ufunc: np.ufunc, padded: Array, start: Array, stop: Array) -> Array:
    """Reduce disjoint, ordered ranges of an array that has one spare last entry."""
    return ufunc.reduceat(padded, np.column_stack([start, stop]).ravel(), axis=-1)[
        ..., ::2
    ]


class Frame:
    """Sites in Morton order, in a unit cube where the kernel is about isotropic."""

    def __init__(self, sites: Sites, ladder: Ladder) -> None:
        box = ladder.design.box
        self.ladder, self.active, self.origin = ladder, box.active, box.lower
        if not box.active.any():
            self.active = np.arange(len(box.lower)) == 0
        typical = ladder.cutoff(ladder.rung_where(ladder.snr, 1.0)) + 1e-300
        side = max((typical * box.extent).max() * (1 + 1e-9), 1e-300)
        self.scale = (typical / side)[self.active]
        self.bits = min(62 // len(self.scale), 40)
        unit = np.clip(self.to_unit(sites.points), 0, 1 - 1e-12)
        cells = (unit * 2.0**self.bits).astype(np.int64)
        keys = _interleave(cells, self.bits)
        self.order = np.argsort(keys)
        self.keys, self.cells = keys[self.order], cells[self.order]
        self.unit, self.weights = unit[self.order], sites.weights[self.order]
        self.blur = float((sites.blur[self.active] * self.scale).max())

    def to_unit(self, X: Array) -> Array:
        """Return points (n, d) in the cube's coordinates."""
        return (X - self.origin)[:, self.active] * self.scale

    def from_unit(self, unit: Array) -> Array:
        """Invert `to_unit`."""
        X = np.tile(self.origin, (len(unit), 1))
        X[:, self.active] += unit / self.scale
        return X

    def variance_within(self, sizes: Array) -> Array:
        """Return the kernel's variance at scales below these sizes."""
        ladder = self.ladder
        cutoffs = (ladder.cutoffs[:, self.active] / self.scale).max(axis=1)
        lengths = np.log(np.maximum(0.5 / cutoffs[::-1], 1e-300))
        tails = np.log(np.maximum(ladder.tail[::-1], 1e-300))
        return np.exp(np.interp(np.log(np.maximum(sizes, 1e-300)), lengths, tails))


class Tree:
    """Nodes that each stand for a run of sites, as one point at their centre of mass.

    Attributes
    ----------
    start, stop : ndarray of shape (n_nodes,)
        Each node's run, in the frame's order.
    points : ndarray of shape (n_nodes, d)
    weights : ndarray of shape (n_nodes,)
    leaves : ndarray
        The nodes without children, in Morton order.
    """

    def __init__(self, frame: Frame, noise: float, detail: Detail) -> None:
        self.frame, self.detail = frame, detail
        count, ndim = frame.unit.shape
        unit = np.pad(frame.unit.T, ((0, 0), (0, 1)))
        weights = np.r_[frame.weights, 0]
        moments = unit * weights
        # The number of trailing key bits in which each site differs from the last.
        novelty = np.frexp(np.r_[2.0**62, frame.keys[1:] ^ frame.keys[:-1]])[1]
        start, stop = np.array([0]), np.array([count])
        levels = []
        for depth in range(frame.bits + 1):
            weight = _range_sums(np.add, weights, start, stop)
            low = _range_sums(np.minimum, unit, start, stop).T
            high = _range_sums(np.maximum, unit, start, stop).T
            centre = (_range_sums(np.add, moments, start, stop) / weight).T
            size = (high - low).max(axis=1)
            rim = self._on_rim(depth, start, stop)
            size = size * np.where(rim, detail.frontier, 1)
            opened = weight * frame.variance_within(size) > detail.lost * noise
            opened &= (size > 0) & (depth < frame.bits)
            cuts = np.flatnonzero(novelty > ndim * (frame.bits - depth - 1))
            first = np.searchsorted(cuts, start)
            children = (np.searchsorted(cuts, stop) - first) * opened
            levels.append((start, stop, weight, low, high, centre, size, children))
            if not opened.any():
                break
            chosen = ranges(first, children)
            start, stop = cuts[chosen], np.r_[cuts, count][chosen + 1]
        self._level_sizes = [len(level[0]) for level in levels]
        columns = [np.concatenate(column) for column in zip(*levels, strict=True)]
        self.start, self.stop, self.weights, self.low, self.high = columns[:5]
        centres, self._size, self._children = columns[5:]
        self._first_child = 1 + np.cumsum(self._children) - self._children
        self.points = frame.from_unit(centres)
        leaves = np.flatnonzero(self._children == 0)
        self.leaves = leaves[np.argsort(self.start[leaves])]

    def _on_rim(self, depth: int, start: Array, stop: Array) -> Array:
        """Return which well-filled nodes border a nearly empty cell of their size."""
        frame = self.frame
        ndim, shift = len(frame.scale), frame.bits - depth
        filled = np.flatnonzero(stop - start >= 6)
        cells = frame.cells[start[filled]] >> shift
        rim = np.zeros(len(start), dtype=bool)
        for step in np.vstack([np.eye(ndim, dtype=int), -np.eye(ndim, dtype=int)]):
            beside = cells + step
            beyond = ((beside < 0) | (beside >= 2**depth)).any(axis=1)
            keys = _interleave(beside * ~beyond[:, None], depth) << (ndim * shift)
            ends = np.searchsorted(frame.keys, [keys, keys + (1 << (ndim * shift))])
            rim[filled] |= beyond | (5 * (ends[1] - ends[0]) < (stop - start)[filled])
        return rim

    def reweighted(self, site_weights: Array) -> Array:
        """Return the nodes' weights for other weights of the sites."""
        padded = np.r_[site_weights[self.frame.order], 0]
        edges = np.cumsum(self._level_sizes)[:-1]
        runs = zip(np.split(self.start, edges), np.split(self.stop, edges), strict=True)
        return np.concatenate([_range_sums(np.add, padded, *run) for run in runs])

    def neighbourhoods(
        self, low: Array, high: Array, limit: int, before: Array | None = None
    ) -> list[Array | None]:
        """Return the nodes that cover the data as seen from each box (b, d).

        A box that needs more than ``limit`` nodes gets None. With ``before`` (b,),
        only the sites ahead of that place in the order are covered.
        """
        boxes = len(low)
        box, node = np.arange(boxes), np.zeros(boxes, dtype=int)
        found_box, found_node = [], []
        counts = np.ones(boxes, dtype=int)
        while len(box):
            gaps = np.maximum(self.low[node] - high[box], low[box] - self.high[node])
            gaps = np.maximum(gaps, 0)
            distance = np.sqrt(np.einsum("ij,ij->i", gaps, gaps))
            opened = self._size[node] > self.detail.angle * distance
            wanted = np.ones(len(box), dtype=bool)
            if before is not None:
                wanted = self.start[node] < before[box]
                opened = wanted & (opened | (self.stop[node] > before[box]))
            children = self._children[node] * opened
            done = wanted & (children == 0)
            found_box.append(box[done])
            found_node.append(node[done])
            counts += np.bincount(box, children - 1 + done, boxes).astype(int)
            children *= counts[box] <= limit
            box, node = (
                np.repeat(box, children),
                ranges(self._first_child[node], children),
            )
        box, node = np.concatenate(found_box), np.concatenate(found_node)
        edges = np.cumsum(np.bincount(box, minlength=boxes))[:-1]
        groups = np.split(node[np.argsort(box, kind="stable")], edges)
        return [g if n <= limit else None for g, n in zip(groups, counts, strict=True)]
