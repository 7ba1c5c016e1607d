"""The narrow Gaussians of a kernel, summed over the pairs that they reach."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from scipy import sparse

from .. import compiled
from ..data.rows import chunks, distinct_points
from ..fourier.hartley import Array
from ..kernel.radial import Term, evaluate
from ..support.bundles import aligned_zeros, summed
from ..support.threads import map_in_threads, shares, thread_count
from .neighbours import Pairs, PointTree
from .parts import KernelSplit

_QUERIES = 2**13
# Some pairs, and their entries unless those are computed for each product.
_Block = tuple[Pairs, Array | None]


@dataclass(frozen=True)
class ShortRange:
    """Terms that are taken as zero beyond a radius, in the tree's metric.

    Attributes
    ----------
    places : sparse array of shape (n, points) or None
        A one at each row's point in the tree, unless the rows are those points.
    """

    tree: PointTree
    terms: tuple[Term, ...]
    radius: float
    places: sparse.csr_array | None = None

    @classmethod
    def all_of(cls, split: KernelSplit, tree: PointTree) -> list[ShortRange]:
        """Return the parts of a split's short range, for the rows in a tree's order."""
        parts = [cls(tree, split.radial_terms, split.radius)]
        rows = np.arange(len(tree) + 1, dtype=np.intp)
        for term, reach in split.non_radial_terms:
            # Rows that the term cannot tell apart, such as a station's, act as one.
            X, places = distinct_points(tree.X * term.varies)
            own = PointTree(X, tree.box, reach)
            entries = np.ones(len(tree)), np.argsort(own.order)[places], rows
            parts.append(cls(own, (term,), 1.0, sparse.csr_array(entries)))
        return parts

    def pooled(self, x: Array) -> Array:
        """Return values (n, ...) of the rows, summed at each of the tree's points."""
        return np.ascontiguousarray(x if self.places is None else self.places.T @ x)

    def __call__(self, Z: Array, duals: Array) -> Array:
        """Return ``k(Z, X) duals'`` (m, k), for duals (k, n)."""
        return self.beside(Z, [Z], duals)[0]

    def beside(self, Z: Array, moved: list[Array], duals: Array) -> Array:
        """Return the same (s, m, k) at points a tiny step from Z, on its own pairs."""
        results = np.zeros((len(moved), len(Z), len(duals)))
        columns = self.pooled(duals.T)
        moved = [np.require(each, None, ("C", "W")) for each in moved]

        def fill(piece: slice) -> None:
            for pairs in self.tree.pairs(self.radius, Z, piece):
                starts = np.r_[0, pairs.ends].astype(np.int32)
                for at, result in zip(moved, results, strict=True):
                    values = evaluate(
                        self.terms, partial(pairs.squares, at, self.tree.X)
                    )
                    matrix = sparse.csr_array(
                        (values, pairs.columns.view(np.int32), starts),
                        (len(pairs.ends), len(columns)),
                    )
                    result[pairs.first :][: len(pairs.ends)] = matrix @ columns

        if self.terms:
            map_in_threads(fill, chunks(len(Z), _QUERIES))
        return results


class ShortRangeMatrix:
    """The short-range part between the rows, above its diagonal.

    Unless it ``keeps`` its entries, each product finds them again.
    """

    def __init__(self, part: ShortRange, keeps: bool = True) -> None:
        self._part, tree = part, part.tree
        self._pieces = chunks(len(tree), min(_QUERIES, len(tree) // 8 + 1))
        self._pieces *= bool(part.terms)
        self._blocks: list[_Block] | None = None
        if keeps:
            found = map_in_threads(
                lambda piece: [*map(self._filled, self._found(piece))], self._pieces
            )
            self._blocks = [block for some in found for block in some]

    def _found(self, piece: slice) -> Iterator[_Block]:
        found = self._part.tree.pairs(self._part.radius, None, piece)
        return ((pairs, None) for pairs in found)

    def _filled(self, block: _Block) -> tuple[Pairs, Array]:
        (pairs, values), X = block, self._part.tree.X
        if values is None:
            values = evaluate(self._part.terms, partial(pairs.squares, X, X))
        return pairs, values

    def with_terms(self, terms: tuple[Term, ...], keeps: bool) -> ShortRangeMatrix:
        """Return the matrix of other terms at the same pairs."""
        other = copy(self)
        other._part = replace(self._part, terms=terms)
        if self._blocks:
            other._blocks = [(pairs, None) for pairs, _ in self._blocks]
            if keeps:
                other._blocks = [*map_in_threads(other._filled, other._blocks)]
        return other

    def __call__(self, bundle: Array) -> Array:
        """Multiply a bundle by the matrix."""
        x, places = self._part.pooled(bundle), self._part.places

        def part(blocks: Iterable[_Block]) -> Array:
            result = aligned_zeros(x.shape)
            for pairs, values in map(self._filled, blocks):
                compiled.sparse.symmetric_product(
                    pairs.first, pairs.ends, pairs.columns, values, x, result
                )
            return result

        runs: list[Iterable[_Block]]
        if (kept := self._blocks) is None:
            found, threads = list(map(self._found, self._pieces)), thread_count()
            runs = [chain(*found[first::threads]) for first in range(threads)]
        else:
            work = 1.5 * x.ndim * sum(len(pairs.columns) for pairs, _ in kept)
            runs = [kept[run] for run in shares(len(kept), work)]
        diagonal = sum(term.variance for term in self._part.terms)
        total = summed([*map_in_threads(part, runs), diagonal * x])
        return total if places is None else places @ total
