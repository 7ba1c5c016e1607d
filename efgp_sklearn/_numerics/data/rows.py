"""Training rows, read in chunks so that no step needs them all at once."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from ..fourier.hartley import Array
from ..support.threads import map_in_threads, thread_count

CHUNK_ROWS = 2**16


def chunks(count: int, size: int) -> list[slice]:
    """Return even slices of at most ``size`` that cover ``range(count)``."""
    edges = np.linspace(0, count, -(-count // size) + 1).astype(np.int64)
    return [slice(*ends) for ends in pairwise(edges)]


def add(parts: Any) -> Any:
    """Return the sum of the parts that are not None, or None."""
    present = (part for part in parts if part is not None)
    first = next(present, None)
    return None if first is None else reduce(operator.add, present, first)


def distinct_points(X: Array) -> tuple[Array, Array]:
    """Return the distinct rows of X (n, d), sorted, and each row's place among them."""
    # numpy.unique takes several times as long along an axis.
    order = np.argsort(X[:, 0])
    # The slower sort by all columns is needed only to break ties.
    if X.shape[1] > 1 and not np.diff(X[order, 0]).all():
        order = np.lexsort(X.T[::-1])
    ordered = X[order]
    first = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    place = np.empty(len(X), dtype=np.intp)
    place[order] = np.cumsum(first, dtype=np.intp) - 1
    return ordered[first], place


class Source(Protocol):
    """Rows that can be read any number of times."""

    @property
    def reweights(self) -> bool:
        """Whether the rows' relative weights change with the noise level."""

    def reduce(
        self, function: Callable[[Rows], Any], chunk_rows: int, lanes: int = 1024
    ) -> Any:
        """Return the sum of a function over float64 chunks of positive weight.

        At most ``lanes`` chunks are worked on at once in this process.
        """

    def on_sample(self, function: Callable[[Rows], Any], size: int) -> Any:
        """Return a function of a repeatable random subset of the rows."""


def _on_mapped(
    function: Callable[[Rows], Any], change: Callable[[Rows], Rows], rows: Rows
) -> Any:
    changed = change(rows).load()
    # A change may leave no row of any weight.
    return function(changed) if len(changed) else None


@dataclass(frozen=True)
class MappedSource:
    """A `Source` whose rows are changed where they are read."""

    source: Source
    change: Callable[[Rows], Rows]

    @classmethod
    def of(cls, source: Source, change: Callable[[Rows], Rows]) -> Source:
        """Return the changed source; rows in this process stay `Rows`."""
        return change(source) if isinstance(source, Rows) else cls(source, change)

    @property
    def reweights(self) -> bool:
        return self.source.reweights

    def reduce(
        self, function: Callable[[Rows], Any], chunk_rows: int, lanes: int = 1024
    ) -> Any:
        changed = partial(_on_mapped, function, self.change)
        return self.source.reduce(changed, chunk_rows, lanes)

    def on_sample(self, function: Callable[[Rows], Any], size: int) -> Any:
        return self.source.on_sample(partial(_on_mapped, function, self.change), size)


@dataclass(frozen=True)
class MappedArray:
    """An array (n, width) whose rows are a function of other arrays' rows."""

    function: Callable[..., Array]
    given: tuple[Array, ...]
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def __len__(self) -> int:
        return len(self.given[0])

    def __getitem__(self, which: slice | Array) -> Array:
        return self.function(*(array[which] for array in self.given))


@dataclass(frozen=True)
class Rows:
    """Arrays X (n, d) and y (n, k) of any real type, in memory or mapped.

    Row ``i`` has noise variance ``(noise + extra_noise[i]) / counts[i]``, where the
    counts are sample weights. The last ``n_covariates`` columns of y are covariates.
    Until the rows are loaded, X and y may be a `MappedArray`.
    """

    X: Array
    y: Array
    counts: Array | None = None
    extra_noise: Array | None = None
    n_covariates: int = 0

    def __len__(self) -> int:
        return len(self.X)

    @property
    def reweights(self) -> bool:
        """Whether the rows' relative weights change with the noise level."""
        return self.extra_noise is not None

    @property
    def n_outputs(self) -> int:
        """The columns of y that are not covariates."""
        return self.y.shape[1] - self.n_covariates

    @property
    def as_given(self) -> Rows:
        """The user's own arrays behind rows that are not loaded."""
        X, y = (
            a.given[0] if isinstance(a, MappedArray) else a for a in (self.X, self.y)
        )
        return Rows(X, y, self.counts, self.extra_noise)

    def without_covariates(self) -> Rows:
        """Return the rows with the outputs alone in y."""
        return replace(self, y=self.as_given.y[:, : self.n_outputs], n_covariates=0)

    def load(self, which: slice | Array = slice(None)) -> Rows:
        """Return some rows as float64, without those of zero weight."""

        def part(array: Array | None) -> Any:
            return None if array is None else np.asarray(array[which], dtype=float)

        counts = part(self.counts)
        if counts is not None and not counts.all():
            # Such rows may hold anything, so they are not even mapped.
            if isinstance(which, slice):
                which = np.arange(*which.indices(len(self)), dtype=np.intp)
            which, counts = which[counts != 0], counts[counts != 0]
        X, y, extra_noise = map(part, (self.X, self.y, self.extra_noise))
        return Rows(X, y, counts, extra_noise, self.n_covariates)

    def in_order(self, order: Array) -> Rows:
        """Return loaded rows in another order."""
        counts, extra = (
            a if a is None else a[order] for a in (self.counts, self.extra_noise)
        )
        X, y = self.X.take(order, axis=0), self.y.take(order, axis=0)
        return Rows(X, y, counts, extra, self.n_covariates)

    def copied(self) -> Rows:
        """Return the rows in memory of their own, copied on all cores."""
        arrays = {"X": self.X, "y": self.y, "counts": self.counts}
        copies = {
            k: np.empty(a.shape, a.dtype) for k, a in arrays.items() if a is not None
        }

        def fill(piece: slice) -> None:
            for name, copy in copies.items():
                copy[piece] = getattr(self, name)[piece]

        map_in_threads(fill, chunks(len(self), 16 * CHUNK_ROWS))
        return Rows(copies["X"], copies["y"], copies.get("counts"), self.extra_noise)

    def sample(self, size: int) -> Rows:
        """Return a repeatable random subset of at most ``size`` rows."""
        if len(self) <= size:
            return self.load()
        rng = np.random.default_rng(0)
        if self.counts is not None and len(self) <= 2**22:
            pool = np.flatnonzero(self.counts)
            chosen = np.sort(rng.choice(pool, min(size, len(pool)), replace=False))
        else:
            # numpy.unique hashes, which takes several times as long.
            chosen = np.sort(rng.integers(len(self), size=size))
            chosen = chosen[np.diff(chosen, prepend=-1) > 0]
        return self.load(chosen)

    def on_sample(self, function: Callable[[Rows], Any], size: int) -> Any:
        """Return a function of a repeatable random subset of the rows."""
        return function(self.sample(size))

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        """Concatenate loaded rows that have no per-row noise."""
        counts = None
        if any(part.counts is not None for part in parts):
            each = [np.ones(len(p)) if p.counts is None else p.counts for p in parts]
            counts = np.concatenate(each)
        X, y = zip(*((part.X, part.y) for part in parts), strict=True)
        count = parts[0].n_covariates
        return cls(np.concatenate(X), np.concatenate(y), counts, None, count)

    def variances(self, noise: float) -> Array:
        """Return the noise variance of each row."""
        extra = self.extra_noise
        total = np.full(len(self), float(noise)) if extra is None else noise + extra
        return total if self.counts is None else total / self.counts

    def with_noise_as_weights(self, noise: float) -> Rows:
        """Return loaded rows of the same variances at this noise, by weights alone."""
        return replace(self, counts=self.weights(noise, 0.0), extra_noise=None)

    def weights(self, noise: float, truncation_noise: float) -> Array | None:
        """Return each row's precision over a plain row's; None if all are one."""
        if not self.reweights:
            return self.counts
        return (noise + truncation_noise) / (self.variances(noise) + truncation_noise)

    def merged(self, noise: float) -> tuple[Rows, Array]:
        """Return loaded rows, sorted, with one for each place and the same posterior.

        Also returns a few rows R with the weighted sums of squares that merging takes
        out of the columns of y. With covariates, ``R' R`` has their products too.
        """
        X, place = distinct_points(self.X)
        weights = self.weights(noise, 0.0)
        weights = np.ones(len(self)) if weights is None else weights
        totals = np.bincount(place, weights)
        # Measuring from a member keeps the mean of equal values exact.
        y = np.zeros((len(X), self.y.shape[1]))
        y[place] = self.y
        shared = np.bincount(place)[place] > 1
        own, place, weights = self.y[shared], place[shared], weights[shared, None]
        if len(own):
            gaps = (weights * (own - y[place])).T
            for column, gap in zip(y.T, gaps, strict=True):
                column += np.bincount(place, gap, len(X)) / totals
        lost = np.sqrt(weights) * (own - y[place])
        if self.n_covariates and len(lost):
            lost = np.asarray(np.linalg.qr(lost, mode="r"))
        else:
            lost = np.linalg.norm(lost, axis=0)[None]
        return Rows(X, y, totals, None, self.n_covariates), lost

    def reduce(
        self, function: Callable[[Rows], Any], chunk_rows: int, lanes: int = 1024
    ) -> Any:
        """Return the sum of a function over float64 chunks of positive weight."""
        lanes = min(lanes, thread_count()) if len(self) > chunk_rows // 2 else 1
        rounds = -(-len(self) // (chunk_rows * lanes))
        pieces = chunks(len(self), max(1, -(-len(self) // max(rounds * lanes, 1))))

        def results(lane: int) -> Iterator[Any]:
            for piece in pieces[lane::lanes]:
                if len(rows := self.load(piece)):
                    yield function(rows)

        return add(map_in_threads(lambda lane: add(results(lane)), range(lanes)))
