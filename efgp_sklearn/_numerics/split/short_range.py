"""The narrow Gaussians of a kernel, summed over the pairs that they reach."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from .. import compiled
from ..data.rows import add, chunks, distinct_points
from ..fourier.hartley import Array
from ..kernel.radial import Term, evaluate
from ..support.threads import map_in_threads, shares
from .neighbours import Pairs, PointTree
from .parts import KernelSplit

_QUERIES = 2**13


@dataclass(frozen=True)
class ShortRange:
    """Terms that are taken as zero beyond a radius, in the tree's metric.

    Attributes
    ----------
    places : ndarray of shape (n,) or None
        Each row's point in the tree, unless the rows are those points.
    """

    tree: PointTree
    terms: tuple[Term, ...]
    radius: float
    places: Array | None = None

    @classmethod
    def all_of(cls, split: KernelSplit, tree: PointTree) -> list[ShortRange]:
        """Return the parts of a split's short range, for the rows in a tree's order."""
        parts = [cls(tree, split.radial_terms, split.radius)]
        for term, reach in split.lopsided_terms:
            # Rows that the term cannot tell apart, such as a station's, act as one.
            X, places = distinct_points(tree.X * term.varies)
            own = PointTree(X, tree.box, reach)
            parts.append(cls(own, (term,), 1.0, np.argsort(own.order)[places]))
        return parts

    def pooled(self, vectors: Array) -> Array:
        """Return vectors (k, n) summed at each of the tree's points."""
        if self.places is None:
            return vectors
        return np.array([np.bincount(self.places, row) for row in vectors])

    def __call__(self, Z: Array, duals: Array) -> Array:
        """Return ``k(Z, X) duals'`` (m, k), for duals (k, n)."""
        result = np.zeros((len(Z), len(duals)))
        columns, Z = (
            np.ascontiguousarray(self.pooled(duals).T),
            np.require(Z, None, ("C", "W")),
        )

        def fill(piece: slice) -> None:
            for pairs in self.tree.pairs(self.radius, Z, piece):
                values = evaluate(self.terms, partial(pairs.squares, Z, self.tree.X))
                starts = np.r_[0, pairs.ends].astype(np.int32)
                matrix = sparse.csr_array(
                    (values, pairs.columns.view(np.int32), starts),
                    (len(pairs.ends), len(columns)),
                )
                result[pairs.first :][: len(pairs.ends)] = matrix @ columns

        if self.terms:
            map_in_threads(fill, chunks(len(Z), _QUERIES))
        return result


class ShortRangeMatrix:
    """The short-range part between the rows, stored above its diagonal."""

    def __init__(self, part: ShortRange) -> None:
        tree, self._diagonal = part.tree, sum(term.variance for term in part.terms)
        self._part = part

        def blocks(piece: slice) -> list[tuple[Pairs, Array]]:
            return [
                (pairs, evaluate(part.terms, partial(pairs.squares, tree.X, tree.X)))
                for pairs in tree.pairs(part.radius, None, piece)
            ]

        pieces = chunks(len(tree), min(_QUERIES, len(tree) // 8 + 1))
        found = map_in_threads(blocks, pieces if part.terms else [])
        self._blocks = [block for some in found for block in some]
        self.size = sum(len(values) for _, values in self._blocks)

    def __call__(self, vectors: Array) -> Array:
        """Multiply vectors (k, n) by the matrix."""
        vectors, places = self._part.pooled(vectors), self._part.places

        def part(which: slice) -> Array:
            result = np.zeros(vectors.shape)
            for pairs, values in self._blocks[which]:
                for x, own in zip(vectors, result, strict=True):
                    compiled.sparse.symmetric_product(
                        pairs.first, pairs.ends, pairs.columns, values, x, own
                    )
            return result

        runs = shares(len(self._blocks), 1.5 * self.size * len(vectors))
        total = add([self._diagonal * vectors, *map_in_threads(part, runs)])
        return total if places is None else total[:, places]
