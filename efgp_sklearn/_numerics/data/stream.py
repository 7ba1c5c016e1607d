"""Accumulate a summary from chunks that are seen once."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..fourier.hartley import size_of
from .cell_plan import LEAST_ROWS
from .cells import Workspace
from .data_pass import BinnedRows, DataPass, Sums, rows_per_transform
from .dataset import Dataset
from .rows import Rows, add
from .stats import DataStats, Scaling
from .summary import Summary


@dataclass(frozen=True)
class Stream:
    """The rows so far. Adding a chunk returns a new stream, so a failure loses nothing.

    Attributes
    ----------
    spread_stats : DataStats or None
        The statistics of the rows in the summary.
    binned : BinnedRows or None
        Further rows, whose moments are transformed once, when they are needed.
    pending : tuple of Rows
        Small chunks that wait until they are worth either.
    """

    data_pass: DataPass
    spread_stats: DataStats | None = None
    summary: Summary | None = None
    binned: BinnedRows | None = None
    pending: tuple[Rows, ...] = ()
    pending_stats: DataStats | None = None
    workspace: Workspace = field(default_factory=Workspace, repr=False)

    @property
    def stats(self) -> DataStats | None:
        """The statistics of all the rows."""
        binned = self.binned and self.binned.stats
        return add([self.spread_stats, binned, self.pending_stats])

    def _checked(self, rows: Rows) -> DataStats | None:
        if stats := DataStats.of_all(rows):
            stats.require_within(self.data_pass.grid.box)
        return stats

    def _taking(self, rows: Rows, stats: DataStats | None = None) -> Stream:
        """Return the stream with these rows binned or spread."""
        data_pass = self.data_pass
        if (self.binned or data_pass.repays_binning(rows)) and (
            binned := data_pass.binned(
                rows, self.binned, stats, workspace=self.workspace
            )
        ):
            binned.stats.require_within(data_pass.grid.box)
            return replace(self, binned=binned)
        if not (stats := stats or self._checked(rows)):
            return self
        # The tolerance was planned for unit weights, and its error grows with them.
        finer = replace(data_pass, eps=data_pass.eps / max(1.0, stats.peak_weight))
        return replace(
            self,
            spread_stats=add([self.spread_stats, stats]),
            summary=add([self.summary, finer.spread(rows)]),
        )

    def _without_pending(self) -> Stream:
        if not self.pending:
            return self
        cleared = replace(self, pending=(), pending_stats=None)
        return cleared._taking(Rows.joined(self.pending), self.pending_stats)

    def extended(self, rows: Rows) -> Stream:
        """Return the stream with more rows, which are checked."""
        grid, settings = self.data_pass.grid, self.data_pass.settings
        worthwhile = rows_per_transform(
            size_of(grid.doubled), settings, rows.n_covariates
        )
        if self.data_pass.cell_plan.degree > 1:
            worthwhile = max(worthwhile, 2 * LEAST_ROWS)
        if len(rows) >= worthwhile // 2:
            return self._taking(rows)
        if not (stats := self._checked(rows)):
            return self
        # Joining copies, so the caller may reuse the arrays.
        pending = (*self.pending, Rows.joined([rows.load()]))
        if len(pending) > 256:
            pending = (Rows.joined(pending),)
        stats = add([self.pending_stats, stats])
        grown = replace(self, pending=pending, pending_stats=stats)
        return grown._without_pending() if stats.count >= worthwhile else grown

    def flushed(self) -> Stream:
        """Return the stream with every row in its summary."""
        stream = self._without_pending()
        # The transform and the solve need that memory more.
        self.workspace.release()
        if not stream.binned:
            return stream
        summary = self.data_pass.summary_of(Sums(stream.summary, stream.binned))
        return Stream(self.data_pass, stream.stats, summary)

    def dataset(self, normalize: bool) -> Dataset:
        """Return the rows of a flushed stream as a dataset."""
        assert self.stats is not None and not (self.pending or self.binned)
        scaling = Scaling.of(self.stats.moments, normalize)
        box = self.data_pass.grid.box
        return replace(Dataset.of(None, self.stats, scaling, box), summary=self.summary)
