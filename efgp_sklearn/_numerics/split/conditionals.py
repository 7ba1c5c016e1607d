"""Vecchia's approximation, point by point: ``p(y) = prod p(y_i | near earlier rows)``.

Each row and its neighbours make one small matrix, with the row itself last. The last
row of that matrix's inverse Cholesky factor is a row of a sparse W, and ``W' W`` is
close to ``inverse(K + noise)``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import compiled
from ..data.rows import add, chunks
from ..fourier.hartley import Array
from ..kernel.radial import Term, evaluate, slanted
from ..kernel.spectrum import Spectrum
from ..support.bundles import aligned_zeros, in_bundles, summed
from ..support.threads import map_in_threads, shares

# Matrix entries that are worked on at once, which should stay in the cache.
_BATCH_ENTRIES = 2**18
# Noise that makes a row tell nothing, for the places of missing neighbours.
_IGNORED = 1e200
# With less noise than this share of the variance, rounding would decide the factors.
LEAST_NOISE = 1e-12
# A constant above this many variances would round away the differences of near rows.
_MOST_CONSTANT = 100
TASK_ROWS = 2**12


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

    def whole_matrices(self, spectrum: Spectrum) -> Array:
        """Return a kernel's matrices, with its constant and its linear trend."""
        matrices = self.matrices(spectrum.terms) + spectrum.constant
        left, right = np.tril_indices(self.members.shape[1])
        for x in self._points if spectrum.slope else ():
            matrices += spectrum.slope * x[:, left] * x[:, right]
        return matrices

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
        constant = np.minimum(constant, _MOST_CONSTANT * variance)
        matrices += constant * ~self._missing[:, -2:-1]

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

    def from_rows(self, rows: Array) -> Array:
        """Invert `by_row`, with zeros in the spare lanes."""
        groups, size, lanes = self.members.shape
        vectors = np.zeros((groups * lanes, size))
        vectors[: self.count] = rows
        return vectors.reshape(groups, lanes, size).transpose(0, 2, 1).copy()

    def by_row(self, vectors: Array) -> Array:
        """Return vectors as an array (n, m + 1)."""
        return vectors.transpose(0, 2, 1).reshape(-1, vectors.shape[1])[: self.count]


class InverseFactor:
    """The sparse W of points (n, d), for their earlier neighbours (n, m) and noise."""

    def __init__(self, X: Array, near: Array, spectrum: Spectrum, noise: Array) -> None:
        self._X, variance = X, spectrum.stationary_variance
        noise = np.maximum(noise, LEAST_NOISE * variance)
        constant = min(spectrum.constant, _MOST_CONSTANT * variance)
        self._columns = np.empty((len(X), near.shape[1] + 1), np.uint32)
        self._values: Array = np.empty(self._columns.shape)

        def fill(piece: slice, batch: Batch) -> None:
            factors = batch.matrices(spectrum.terms)
            batch.add_unknown_mean(factors)
            if constant:
                factors += constant
            batch.factor(factors, noise)
            self._columns[piece] = batch.by_row(batch.members)
            self._values[piece] = batch.by_row(batch.last_rows(factors))

        self._on_batches(fill, near)

    def _on_batches(self, function: Callable[[slice, Batch], Any], near: Array) -> Any:
        """Return the sum of a function over all rows."""

        def task(run: slice) -> Any:
            pieces = Batch.pieces(run, near.shape[1])
            rows = ((p, np.arange(p.start, p.stop, dtype=np.intp)) for p in pieces)
            return add(function(p, Batch(self._X, own, near[p])) for p, own in rows)

        return add(map_in_threads(task, chunks(len(near), TASK_ROWS)))

    @property
    def near(self) -> Array:
        """The neighbours that it was given."""
        near, own = self._columns[:, :-1].view(np.int32), self._columns[:, -1:]
        return np.where(near == own, np.int32(-1), near)

    @property
    def log_determinant(self) -> float:
        """That of the inverse of ``W' W``."""
        return float(-2 * np.log(self._values[:, -1]).sum())

    def _runs(self, bundle: Array) -> list[slice]:
        return shares(len(bundle), bundle.ndim * self._values.size)

    def times(self, bundle: Array) -> Array:
        """Multiply a bundle by W."""
        result = aligned_zeros(bundle.shape)

        def fill(rows: slice) -> None:
            own = self._columns[rows], self._values[rows]
            compiled.sparse.product(*own, bundle, result[rows])

        map_in_threads(fill, self._runs(bundle))
        return result

    def transposed_times(self, bundle: Array) -> Array:
        """Multiply a bundle by the transpose of W."""

        def part(rows: slice) -> Array:
            own = self._columns[rows], self._values[rows]
            result = aligned_zeros(bundle.shape)
            compiled.sparse.transposed_product(*own, bundle[rows], result)
            return result

        return summed(map_in_threads(part, self._runs(bundle)))

    def whiten(self, vectors: Array) -> Array:
        """Multiply vectors (k, n) by W."""
        return in_bundles(self.times, vectors)

    def transposed(self, vectors: Array) -> Array:
        """Multiply vectors (k, n) by the transpose of W."""
        return in_bundles(self.transposed_times, vectors)

    def traces(self, models: list[tuple[Spectrum, Array]]) -> Array:
        """Return ``tr(W C W')`` for the C of each kernel and noise (n,)."""

        def of_terms(piece: slice, batch: Batch) -> Array:
            rows = batch.from_rows(self._values[piece])
            known: dict[tuple, Array] = {}
            images = (batch.product(each.terms, rows, known) for each, _ in models)
            return np.array([np.vdot(rows, image) for image in images])

        diagonal = self.diagonal
        constant = np.sum(self._values.sum(axis=1) ** 2)
        slope = np.sum(self.whiten(self._X.T) ** 2) if models[0][0].slope else 0.0
        return self._on_batches(of_terms, self.near) + [
            diagonal @ noise + spectrum.constant * constant + spectrum.slope * slope
            for spectrum, noise in models
        ]

    @property
    def mean_precision(self) -> float:
        """The mean diagonal of ``W' W``: a row's precision given all the others."""
        return float(np.vdot(self._values, self._values) / len(self._values))

    @property
    def diagonal(self) -> Array:
        """That (n,) of ``W' W``."""
        return np.bincount(self._columns.ravel(), self._values.ravel() ** 2)

    def __call__(self, vectors: Array) -> Array:
        """Multiply vectors (k, n) by ``W' W``."""
        return in_bundles(lambda x: self.transposed_times(self.times(x)), vectors)
