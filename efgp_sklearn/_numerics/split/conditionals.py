"""Vecchia's approximation, point by point: ``p(y) = prod p(y_i | near earlier rows)``.

Each row and its neighbours make one small matrix, with the row itself last. The last
row of that matrix's inverse Cholesky factor is a row of a sparse W, and ``W' W`` is
close to ``inverse(K + noise)``.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import compiled
from ..data.rows import add, chunks
from ..fourier.hartley import Array
from ..kernel.radial import Term, evaluate, slanted
from ..support.threads import map_in_threads, shares
from .neighbours import CoarseToFine, PointTree

# Matrix entries that are worked on at once, which should stay in the cache.
_BATCH_ENTRIES = 2**18
# Noise that makes a row tell nothing, for the places of missing neighbours.
_IGNORED = 1e200
# With less noise than this share of the variance, rounding would decide the factors.
LEAST_NOISE = 1e-12


class Batch:
    """Some rows (n,) with their neighbours (n, m), laid out for `compiled.batches`."""

    def __init__(self, X: Array, rows: Array, neighbours: Array) -> None:
        lanes, self.count = compiled.batches.LANES, len(rows)
        members = np.column_stack([neighbours, rows])
        members = np.vstack([members, members[[-1] * (-len(rows) % lanes)]])
        members = members.reshape(-1, lanes, members.shape[1]).transpose(0, 2, 1)
        self._missing = members < 0
        self.members = np.where(self._missing, members[:, -1:], members).copy()
        self._points = np.array([x[self.members] for x in X.T])
        size = members.shape[1]
        self._shape = len(members), size * (size + 1) // 2, lanes
        self._known: dict[tuple, Array] = {}

    @staticmethod
    def pieces(piece: slice, neighbours: int) -> Iterator[slice]:
        """Cut a run of rows into batches."""
        lanes = compiled.batches.LANES
        step = lanes * max(1, 2 * _BATCH_ENTRIES // (lanes * (neighbours + 1) ** 2))
        for start in range(piece.start, piece.stop, step):
            yield slice(start, min(start + step, piece.stop))

    def _squares(self, rates: Array, slant: float) -> Array:
        squares = np.empty(self._shape)
        compiled.batches.squared_distances(slanted(self._points, slant), rates, squares)
        return squares

    def matrices(self, terms: tuple[Term, ...]) -> Array:
        """Return a kernel's matrices."""
        if not terms:
            return np.zeros(self._shape)
        return evaluate(terms, self._squares, self._known)

    def product(
        self, terms: tuple[Term, ...], vectors: Array, known: dict[tuple, Array]
    ) -> Array:
        """Return a kernel's matrices times vectors; ``known`` keeps each term's own."""
        total = np.zeros(vectors.shape)
        for term in terms:
            if (key := tuple(factor.key for factor in term.factors)) not in known:
                known[key] = np.zeros(vectors.shape)
                unit = term.unit_values(self._squares, self._known)
                compiled.batches.add_product(unit, vectors, known[key])
            total += term.coefficient * known[key]
        return total

    def add_unknown_mean(self, matrices: Array) -> None:
        """Add a constant as large as the neighbours are alike, as in ordinary kriging.

        Among noisy rows, the weights of simple kriging sum to less than one. The signal
        that this leaves in every residual adds up to large eigenvalues of ``W K W'``.
        The first rows keep the kernel as it is, and so determine the overall mean.
        """
        variance, farthest = matrices[:, -1:], matrices[:, -2:-1]
        constant = farthest**2 / (1.001 * variance - farthest + 1e-300)
        # A large constant would round away the differences between near rows.
        matrices += np.minimum(constant, 100 * variance) * ~self._missing[:, -2:-1]

    def factor(self, matrices: Array, noise: Array) -> None:
        """Turn matrices into their Cholesky factors, for each row's noise (N,)."""
        own = np.where(self._missing, _IGNORED, noise[self.members])
        compiled.batches.cholesky(matrices, own)

    def last_rows(self, factors: Array) -> Array:
        """Return the last row of each inverse factor."""
        rows = np.zeros(self.members.shape)
        rows[:, -1] = 1
        compiled.batches.solve(factors, rows, True)
        return rows

    def by_row(self, vectors: Array) -> Array:
        """Return vectors as an array (n, m + 1)."""
        return vectors.transpose(0, 2, 1).reshape(-1, vectors.shape[1])[: self.count]


class InverseFactor:
    """The sparse W for a kernel's terms and each row's noise variance (n,)."""

    def __init__(
        self, tree: PointTree, terms: tuple[Term, ...], noise: Array, neighbours: int
    ) -> None:
        near = CoarseToFine(tree, noise).earlier_neighbours(min(neighbours, len(tree)))
        self.neighbours = near.shape[1]
        variance = sum(term.variance for term in terms)
        noise = np.maximum(noise, LEAST_NOISE * variance)
        self._columns = np.empty((len(tree), near.shape[1] + 1), np.uint32)
        self._values = np.empty(self._columns.shape)

        def fill(run: slice) -> None:
            for piece in Batch.pieces(run, near.shape[1]):
                batch = Batch(
                    tree.X,
                    np.arange(piece.start, piece.stop, dtype=np.intp),
                    near[piece],
                )
                factors = batch.matrices(terms)
                batch.add_unknown_mean(factors)
                batch.factor(factors, noise)
                self._columns[piece] = batch.by_row(batch.members)
                self._values[piece] = batch.by_row(batch.last_rows(factors))

        map_in_threads(fill, chunks(len(tree), 2**13))

    @property
    def mean_precision(self) -> float:
        """The mean diagonal of ``W' W``: a row's precision given all the others."""
        return float(np.vdot(self._values, self._values) / len(self._values))

    def __call__(self, vectors: Array) -> Array:
        """Multiply vectors (k, n) by ``W' W``."""

        def part(rows: slice) -> Array:
            result = np.zeros(vectors.shape)
            for x, own in zip(vectors, result, strict=True):
                compiled.sparse.gram_product(
                    self._columns[rows], self._values[rows], x, own
                )
            return result

        nanoseconds = 2 * self._values.size * len(vectors)
        return add(map_in_threads(part, shares(len(self._values), nanoseconds)))
