"""Rows binned in cells, as Legendre moments of their position within each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .. import compiled
from ..fourier.hartley import Array
from ..support.resources import require_32_bits
from ..support.spares import Spare
from ..support.threads import map_in_threads, thread_count
from .cell_plan import CellPlan
from .rows import CHUNK_ROWS, Rows, add, chunks

# A strip of cells should stay in the cache, and a piece's writes to all strips too.
_STRIP_BYTES, _MOST_STRIPS = 2**18, 512
# Sorting this many rows for each cell repays bringing the cells into the cache.
_ROWS_A_CELL = 12
# Up to this size, each thread has moments of its own. Above it, they share the strips.
_PRIVATE_BYTES = 2**22
# Tasks for each thread, so that crowded strips do not leave the others idle.
_TASKS_A_THREAD = 8


@dataclass(frozen=True)
class Sites:
    """Points (n, d) of precision ``weights / noise``, from bins with sides (d,)."""

    points: Array
    weights: Array
    bin_sides: Array

    @classmethod
    def of(cls, rows: Rows, noise: float) -> Sites:
        """Return a site for each of some loaded rows."""
        return cls(rows.X, noise / rows.variances(noise), np.zeros(rows.X.shape[1]))


@dataclass(frozen=True)
class Workspace:
    """The memory that one chunk of a stream leaves to the next."""

    sums: Spare = field(default_factory=Spare)
    sorted_rows: Spare = field(default_factory=Spare)

    def release(self) -> None:
        """Free what is not in use."""
        self.sums.release()
        self.sorted_rows.release()


@dataclass(frozen=True)
class CellMoments:
    """The moments of the weights, and of the weights times ``y - offset``. They add.

    Attributes
    ----------
    sums : ndarray of shape (cells, 1 + k, moments)
    offset : ndarray of shape (k,)
        Empty for the weights alone.
    """

    plan: CellPlan
    offset: Array
    sums: Array

    @classmethod
    def of(
        cls,
        rows: Rows,
        plan: CellPlan,
        offset: Array,
        memory: float = np.inf,
        visit: Callable[[Rows], Any] | None = None,
        onto: CellMoments | None = None,
        workspace: Workspace | None = None,
    ) -> tuple[CellMoments, Any]:
        """Bin rows in one read, and add them to a copy of earlier moments if given.

        ``visit`` sees each loaded piece first, and has to raise unless X is finite;
        the sum of its results is returned too. ``memory`` limits the sort buffer.
        """
        private = plan.bytes(len(offset)) <= _PRIVATE_BYTES
        lanes = min(thread_count(), 1 + len(rows) // CHUNK_ROWS) if private else 1

        def lane(span: slice) -> _Bins:
            earlier = onto.sums if onto and span.start == 0 else None
            bins = _Bins(rows, plan, offset, earlier, visit, workspace or Workspace())
            bins.add(span, memory / lanes)
            return bins

        parts = map_in_threads(lane, chunks(len(rows), -(-len(rows) // lanes)))
        sums = add(part.sums for part in parts)
        return cls(plan, offset, sums), add(part.seen for part in parts)

    @classmethod
    def histogram_of(cls, rows: Rows, plan: CellPlan) -> CellMoments:
        """Return each cell's weight and centre of mass, for checked rows."""
        return cls.of(rows, plan.histogram, np.zeros(0))[0]

    def __add__(self, other: CellMoments) -> CellMoments:
        return replace(self, sums=self.sums + other.sums)

    def histogram(self) -> CellMoments:
        """Return the weights' moments up to degree one."""
        plan = self.plan.histogram
        sums = self.sums[:, :1, : len(plan.degrees)].copy()
        return CellMoments(plan, np.zeros(0), sums)

    def sites(self) -> Sites:
        """Return the centre of mass of each occupied cell."""
        plan, occupied = self.plan, np.flatnonzero(self.sums[:, 0, 0])
        active, sums = plan.box.active, self.sums[occupied, 0]
        positions = np.column_stack(np.unravel_index(occupied, plan.shape)) + 0.5
        positions[:, active] += sums[:, 1 : 1 + active.sum()] / sums[:, :1] / 2
        points = plan.box.lower + positions * plan.sides
        return Sites(points, sums[:, 0].copy(), plan.sides)


def _read_only(array: Array) -> Array:
    """Return any input as the one type of array that the loops are compiled for."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class _Bins:
    """Moments that take in some rows, a batch at a time. See `compiled.binning`."""

    def __init__(
        self,
        rows: Rows,
        plan: CellPlan,
        offset: Array,
        earlier: Array | None,
        visit: Callable[[Rows], Any] | None,
        workspace: Workspace,
    ) -> None:
        require_32_bits(plan.size, "cells")
        self._visit, self._workspace = visit, workspace
        self.seen: Any = None
        self._rows, self._plan, self._offset = rows, plan, _read_only(offset)
        degrees, self._earlier = plan.degrees, earlier
        shape = (plan.size, 1 + len(offset), len(degrees))
        self.sums = np.zeros(shape) if earlier is None else workspace.sums.empty(shape)
        cells = max(_STRIP_BYTES / self.sums[0].nbytes, plan.size / _MOST_STRIPS, 1)
        self._shift = int(np.ceil(np.log2(cells)))
        self._strips = (plan.size - 1 >> self._shift) + 1
        self._frame = np.array([plan.box.lower, plan.scales, plan.shape], dtype=float)
        self._recipe = np.zeros((len(degrees), 3), np.int64)
        for j, own in enumerate(degrees[1:], 1):
            axis = np.flatnonzero(own)[-1]
            parent = (*own[:axis], *[0] * (len(own) - axis))
            self._recipe[j] = degrees.index(parent), axis, own[axis]

    def add(self, span: slice, memory: float) -> None:
        """Add a run of the rows."""
        rows, count = self._rows, span.stop - span.start
        width = rows.X.shape[1] + len(self._offset) + (rows.counts is not None)
        wanted = _ROWS_A_CELL * self._plan.size if self._strips > 1 else 0
        size = int(min(count, max(CHUNK_ROWS, min(wanted, memory / 8 / width))))
        buffer = self._workspace.sorted_rows.empty((width, size))
        shared = count > CHUNK_ROWS and thread_count() > 1
        tasks = _TASKS_A_THREAD * thread_count() if shared else 1
        edges = np.unique(np.linspace(0, self._strips, tasks + 1).astype(np.intp))
        for batch in chunks(count, size):
            sort = partial(self._sort, buffer, span.start + batch.start)
            pieces = chunks(batch.stop - batch.start, CHUNK_ROWS)
            starts, seen = zip(*map_in_threads(sort, pieces), strict=True)
            self.seen = add([self.seen, *seen])
            add_strips = partial(self._add_strips, buffer, np.array(starts))
            map_in_threads(add_strips, pairwise(edges))
            self._earlier = None

    def _sort(self, buffer: Array, first: int, piece: slice) -> tuple[Array, Any]:
        """Fill a piece of the buffer; return its runs (strips + 1,) and its visit."""
        rows = self._rows.load(slice(first + piece.start, first + piece.stop))
        starts = np.zeros(self._strips + 1, np.int64)
        starts[0] = piece.start
        seen = self._visit(rows) if self._visit and len(rows) else None
        compiled.binning.sort_into_strips(
            _read_only(rows.X),
            _read_only(rows.y),
            _read_only(np.zeros(0) if rows.counts is None else rows.counts),
            self._frame,
            self._offset,
            self._shift,
            *np.zeros((2, len(rows)), np.uint32),
            starts,
            buffer,
        )
        return starts, seen

    def _add_strips(self, buffer: Array, starts: Array, ends: tuple[int, int]) -> None:
        first, stop = ends
        cells = np.minimum(
            np.arange(first, stop + 1, dtype=np.intp) << self._shift, len(self.sums)
        )
        plan, batch = self._plan, compiled.binning.BATCH
        compiled.binning.add_strips(
            buffer,
            np.ascontiguousarray(starts[:, first : stop + 1]),
            np.array(plan.shape, np.int64),
            self._recipe,
            len(self._offset),
            np.empty(batch, np.uint32),
            np.ones((1 + len(self._offset), batch)),
            np.ones((len(plan.shape), plan.degree + 1, batch)),
            np.ones((len(self._recipe), batch)),
            cells * self.sums[0].size,
            _read_only(np.zeros(0) if self._earlier is None else self._earlier.ravel()),
            self.sums.reshape(-1),
        )
