"""Points in a k-d tree: their near pairs, and their nearest earlier neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import compiled
from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.radial import Term
from ..support.resources import require_32_bits
from ..support.threads import map_in_threads
from .greedy import most_telling
from .metric import Metric

MAX_AXES = 4
_LEAF_POINTS = 16
# Pairs in one block: enough to outweigh a call from Python, and within the cache.
_BLOCK_PAIRS = 2**17


@dataclass(frozen=True)
class Pairs:
    """The points near each query from ``first`` on: ``columns`` up to ``ends``."""

    first: int
    ends: Array
    columns: Array

    def squares(self, queries: Array, X: Array, rates: Array, slant: float) -> Array:
        """Return ``sum(rates * (query - x)**2)`` for each pair; see `Squares`."""
        squares = np.zeros(len(self.columns))
        compiled.sparse.squared_distances(
            queries[self.first :],
            X,
            rates,
            float(slant),
            self.ends,
            self.columns,
            squares,
        )
        return squares


class PointTree:
    """Points in a box of up to `MAX_AXES` active axes. Distances are in a metric (d,).

    With a ``slant``, they are between points that are `slanted` by it.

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

    def __init__(self, X: Array, box: Box, metric: Array, slant: float = 0.0) -> None:
        # Neighbours and pairs are stored in 32 bits, which halves their memory.
        require_32_bits(len(X) + _BLOCK_PAIRS + 1, "rows and pairs in one tree")
        self.box, self.metric, self.slant = box, metric, slant
        self.points, self.order = self.scaled(X), np.arange(len(X), dtype=np.intp)
        leaves = 2 ** int(np.ceil(np.log2(max(1, len(X) / _LEAF_POINTS))))
        self.boxes = np.empty((2 * leaves, 2 * MAX_AXES))
        compiled.kdtree.build(self.points, self.order, self.boxes)
        self.X = X[self.order]

    def __len__(self) -> int:
        return len(self.order)

    def scaled(self, X: Array) -> Array:
        """Return points (n, d) in the coordinates that distances are taken in."""
        points = np.zeros((len(X), MAX_AXES))
        for column, axis in enumerate(np.flatnonzero(self.box.active)):
            gaps = X[:, axis] - self.box.lower[axis]
            if self.slant and axis == X.shape[1] - 2:
                gaps += self.slant * (X[:, -1] - self.box.lower[-1])
            points[:, column] = gaps / self.metric[axis]
        return np.clip(points, -1e150, 1e150, out=points)

    def pairs(self, radius: float, Z: Array | None, piece: slice) -> Iterator[Pairs]:
        """Yield the points within a radius of each of ``Z[piece]``, in blocks.

        Without Z the queries are the points themselves, and each pair comes once.
        """
        queries = self.points[piece] if Z is None else self.scaled(Z[piece])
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


def _coarse_to_fine(tree: PointTree, noise: Array) -> Array:
    """Return ranks (n,) that are close to a maximin order, with precise rows early.

    Going up the tree, two neighbours meet, and the one with less noise (n,) goes on.
    The other is as coarse as the distance between them.
    """
    count, slots = len(tree), len(tree.boxes) // 2 * _LEAF_POINTS
    places = np.arange(slots, dtype=np.intp) * count // slots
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
    ranks = np.empty(count, np.int64)
    ranks[np.argsort(-lengths)] = np.arange(count, dtype=np.intp)
    return ranks


class CoarseToFine:
    """An order of a tree's points, and the neighbours that come before each.

    Parameters
    ----------
    noise : ndarray of shape (n,)
        Precise rows come early.
    metric : Metric, optional
        For the order and the neighbours; by default the tree's own.

    Attributes
    ----------
    ranks : ndarray of shape (n,)
        Each point's place in the order.
    """

    def __init__(
        self, tree: PointTree, noise: Array, metric: Metric | None = None
    ) -> None:
        self.tree, self._noise = tree, noise
        self._searched, self._places = tree, np.arange(len(tree), dtype=np.intp)
        if metric and metric.slant != tree.slant:
            self._searched = PointTree(tree.X, tree.box, metric.units, metric.slant)
            self._places = self._searched.order
        self._ranks = _coarse_to_fine(self._searched, noise[self._places])
        self.ranks = np.empty(len(tree), np.int64)
        self.ranks[self._places] = self._ranks
        leaves = len(tree.boxes) // 2
        starts = np.arange(leaves, dtype=np.intp) * len(tree) // leaves
        levels = [np.minimum.reduceat(self._ranks, starts)]
        while len(levels[-1]) > 1:
            levels.append(np.minimum(levels[-1][::2], levels[-1][1::2]))
        self._least_ranks = np.concatenate([levels[-1], *levels[::-1]])

    def _nearest(self, Z: Array, limits: Array, count: int) -> Array:
        """Return the points (m, count) nearest to Z (m, d), of rank below limits."""
        tree, found = self._searched, np.full((len(Z), count), -1, np.int32)
        compiled.kdtree.nearest(
            tree.points,
            tree.boxes,
            self._ranks,
            self._least_ranks,
            tree.scaled(Z),
            limits,
            found,
            np.full(found.shape, np.inf),
        )
        return (
            found if tree is self.tree else np.where(found < 0, -1, self._places[found])
        )

    def neighbours(
        self,
        Z: Array,
        limits: Array,
        count: int,
        terms: tuple[Term, ...] = (),
        candidates: int = 0,
    ) -> Array:
        """Return the neighbours (m, count) of Z (m, d) among the ranks below limits.

        They are the nearest, or else those of more ``candidates`` that tell most under
        a kernel's terms, the best first. Where there are too few, -1 fills the row.
        """
        found, candidates = np.empty((len(Z), count), np.int32), max(candidates, count)

        def fill(piece: slice) -> None:
            near = self._nearest(Z[piece], limits[piece], candidates)
            if candidates > count:
                near = most_telling(
                    terms, self.tree.X, self._noise, Z[piece], near, count
                )
            found[piece] = near

        map_in_threads(fill, chunks(len(Z), max(1, _BLOCK_PAIRS // candidates)))
        return found

    def others(
        self, which: Array, count: int, terms: tuple[Term, ...], candidates: int
    ) -> Array:
        """Return some points' `neighbours` (m, count) among all but themselves."""
        found, X = np.empty((len(which), count), np.int32), self.tree.X

        def fill(piece: slice) -> None:
            own = which[piece]
            limits = np.full(len(own), len(X), np.int64)
            near = self._nearest(X[own], limits, candidates + 1)
            # A point is its own nearest, but in a tie another may come first.
            near = np.where(near == own[:, None], near[:, :1], near)[:, 1:]
            if candidates > count:
                near = most_telling(terms, X, self._noise, X[own], near, count)
            found[piece] = near

        map_in_threads(
            fill, chunks(len(which), max(1, _BLOCK_PAIRS // (candidates + 1)))
        )
        return found

    def earlier_neighbours(self, count: int, which: Array | None = None) -> Array:
        """Return some points' nearest of lower rank (n, count); see `neighbours`."""
        chosen = slice(None) if which is None else which
        return self.neighbours(self.tree.X[chosen], self.ranks[chosen], count)
