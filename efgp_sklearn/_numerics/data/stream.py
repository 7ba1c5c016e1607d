"""Accumulate a summary from chunks that are seen once."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..fourier.grid import Grid
from ..fourier.hartley import size_of
from ..support.resources import Settings
from .dataset import Dataset
from .rows import CHUNK_ROWS, Rows, add
from .stats import DataStats, Scaling
from .summary import Summary, rows_per_transform, summarise


@dataclass(frozen=True)
class Stream:
    """The rows so far. Adding a chunk returns a new stream, so a failure loses nothing.

    Attributes
    ----------
    pending : tuple of Rows
        Small chunks that wait until they are worth a transform.
    """

    grid: Grid
    eps: float
    settings: Settings
    stats: DataStats | None = None
    summary: Summary | None = None
    pending: tuple[Rows, ...] = ()

    def _summary_with(self, rows: Rows) -> Summary:
        # The tolerance was planned for unit weights, and its error grows with them.
        peak = 1.0 if rows.counts is None else max(1.0, float(rows.counts.max()))
        own = summarise(
            rows, self.grid, self.eps / peak, 1.0, 0.0, self.settings, summary_only=True
        )
        return add([self.summary, own])

    def extended(self, rows: Rows) -> Stream:
        """Return the stream with more rows, which are checked first."""
        stats = rows.reduce(DataStats.of, CHUNK_ROWS)
        if stats is None:
            return self
        stats.require_within(self.grid.box)
        grown = replace(self, stats=add([self.stats, stats]))
        worthwhile = rows_per_transform(size_of(self.grid.doubled), self.settings)
        if len(rows) >= worthwhile // 2:
            return replace(grown, summary=self._summary_with(rows))
        # Joining copies, so the caller may reuse the arrays.
        pending = (*self.pending, Rows.joined([rows.load()]))
        if len(pending) > 256:
            pending = (Rows.joined(pending),)
        grown = replace(grown, pending=pending)
        return grown.flushed() if sum(map(len, pending)) >= worthwhile else grown

    def flushed(self) -> Stream:
        """Return the stream with every row in its summary."""
        if not self.pending:
            return self
        return replace(
            self, summary=self._summary_with(Rows.joined(self.pending)), pending=()
        )

    def dataset(self, normalize: bool) -> Dataset:
        """Return the rows of a flushed stream as a dataset."""
        assert self.stats is not None and not self.pending
        scaling = Scaling.of(self.stats.moments, normalize)
        return replace(
            Dataset.of(None, self.stats, scaling, self.grid.box), summary=self.summary
        )
