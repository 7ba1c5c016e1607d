"""Points in a k-d tree: their near pairs, and their nearest earlier neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import compiled
from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.radial import slanted
from ..kernel.spectrum import Spectrum
from ..plan.truncation import TruncationTable
from ..support.resources import require_32_bits
from ..support.threads import map_in_threads

MAX_AXES = 3
_LEAF_POINTS = 16
# Pairs in one block: enough to outweigh a call from Python, and within the cache.
_BLOCK_PAIRS = 2**17
_BLOCK_QUERIES = 2**13


def kernel_metric(spectrum: Spectrum, table: TruncationTable) -> Array:
    """Return units (d,) in which the kernel is about isotropic between near rows.

    They are scaled so that the box's longest side is one.
    """
    mixture, box = spectrum.mixture, table.geometry.box
    cutoff = table.cutoff(table.resolved_index)[box.active]
    spacing = np.minimum(0.5 / np.maximum(cutoff, 1e-100), box.extent[box.active])
    # Gaussians narrower than the spacing act as noise, and have no direction.
    slopes = mixture.weights / (1 + mixture.rates[:, box.active] @ spacing**2)
    metric = (slopes @ mixture.rates + 1e-200) ** -0.5
    return metric * ((box.extent / metric).max() or 1)


@dataclass(frozen=True)
class Pairs:
    """The points near each query from ``first`` on: ``columns`` up to ``ends``."""

    first: int
    ends: Array
    columns: Array

    def squares(self, queries: Array, X: Array, rates: Array, slant: float) -> Array:
        """Return ``sum(rates * (query - x)**2)`` for each pair; see `Squares`."""
        squares, columns = np.zeros(len(self.columns)), self.columns
        queries = queries[self.first :][: len(self.ends)]
        if slant:
            both = slanted(np.vstack([queries, X[columns]]).T, slant).T.copy()
            queries, X = both[: len(queries)], both[len(queries) :]
            columns = np.arange(len(columns), dtype=columns.dtype)
        compiled.sparse.squared_distances(
            queries, X, rates, self.ends, columns, squares
        )
        return squares


class PointTree:
    """Points in a box of up to `MAX_AXES` active axes. Distances are in a metric (d,).

    Attributes
    ----------
    order : ndarray of shape (n,)
        The points as given, in the tree's order. All other indices refer to this order,
        in which near points are near in memory too.
    X : ndarray of shape (n, d)
        The sorted points.
    points, boxes : ndarray
        The tree as `compiled.kdtree` takes it.
    """

    def __init__(self, X: Array, box: Box, metric: Array) -> None:
        # Neighbours and pairs are stored in 32 bits, which halves their memory.
        require_32_bits(len(X) + _BLOCK_PAIRS + 1, "rows and pairs in one tree")
        self.box, self.metric = box, metric
        self.points, self.order = self._scaled(X), np.arange(len(X), dtype=np.intp)
        leaves = 2 ** int(np.ceil(np.log2(max(1, len(X) / _LEAF_POINTS))))
        self.boxes = np.empty((2 * leaves, 2 * MAX_AXES))
        compiled.kdtree.build(self.points, self.order, self.boxes)
        self.X = X[self.order]

    def __len__(self) -> int:
        return len(self.order)

    def _scaled(self, X: Array) -> Array:
        points = np.zeros((len(X), MAX_AXES))
        for column, axis in enumerate(np.flatnonzero(self.box.active)):
            points[:, column] = (X[:, axis] - self.box.lower[axis]) / self.metric[axis]
        return np.clip(points, -1e150, 1e150, out=points)

    def pairs(self, radius: float, Z: Array | None, piece: slice) -> Iterator[Pairs]:
        """Yield the points within a radius of each of ``Z[piece]``, in blocks.

        Without Z the queries are the points themselves, and each pair comes once.
        """
        queries = self.points[piece] if Z is None else self._scaled(Z[piece])
        firsts = (np.arange(piece.start, piece.stop, dtype=np.intp) + 1) * (Z is None)
        found = np.empty(_BLOCK_PAIRS + len(self) + 1, np.uint32)
        ends, done = np.empty(len(queries), np.uint32), 0
        while done < len(queries):
            count = compiled.kdtree.within(
                self.points,
                self.boxes,
                queries[done:],
                firsts[done:],
                radius,
                _BLOCK_PAIRS,
                ends,
                found,
            )
            columns = found[: ends[count - 1]].copy()
            yield Pairs(piece.start + done, ends[:count].copy(), columns)
            done += count


class CoarseToFine:
    """An order of a tree's points that is close to maximin, with precise rows early.

    Going up the tree, two neighbours meet, and the one with less noise (n,) goes on.
    The other is as coarse as the distance between them.

    Attributes
    ----------
    ranks : ndarray of shape (n,)
        Each point's place in the order.
    """

    def __init__(self, tree: PointTree, noise: Array) -> None:
        self.tree, count, leaves = tree, len(tree), len(tree.boxes) // 2
        places = (
            np.arange(leaves * _LEAF_POINTS, dtype=np.intp)
            * count
            // (leaves * _LEAF_POINTS)
        )
        # Chance decides between rows of about equal noise.
        handicap = noise * (1 + np.random.default_rng(0).random(count))
        lengths = np.full(count, np.inf)
        while len(places) > 1:
            left, right = places[::2], places[1::2]
            swap = handicap[right] < handicap[left]
            places, stay = np.where(swap, right, left), np.where(swap, left, right)
            met = places != stay
            gaps = tree.points[places[met]] - tree.points[stay[met]]
            lengths[stay[met]] = np.einsum("ij,ij->i", gaps, gaps)
        self.ranks = np.empty(count, np.int64)
        self.ranks[np.argsort(-lengths)] = np.arange(count, dtype=np.intp)
        levels = [
            np.minimum.reduceat(
                self.ranks, np.arange(leaves, dtype=np.intp) * count // leaves
            )
        ]
        while len(levels[-1]) > 1:
            levels.append(np.minimum(levels[-1][::2], levels[-1][1::2]))
        self._least_ranks = np.concatenate([levels[-1], *levels[::-1]])

    def earlier_neighbours(self, count: int, which: Array | None = None) -> Array:
        """Return some points' nearest of lower rank (n, count), nearest first.

        The first points have too few, and -1 fills their rows.
        """
        points, ranks = self.tree.points, self.ranks
        which = np.arange(len(points), dtype=np.intp) if which is None else which
        found = np.full((len(which), count), -1, np.int32)
        nodes = self.tree.boxes, ranks, self._least_ranks

        def fill(piece: slice) -> None:
            own, squares = which[piece], np.full(found[piece].shape, np.inf)
            compiled.kdtree.nearest(
                points, *nodes, points[own], ranks[own], found[piece], squares
            )

        map_in_threads(fill, chunks(len(which), _BLOCK_QUERIES))
        return found
