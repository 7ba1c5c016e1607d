"""One pass over the rows: by cell moments where that repays, and otherwise by NUFFT."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..fourier import nufft
from ..fourier.costs import pass_bytes, pass_seconds
from ..fourier.grid import Grid
from ..fourier.hartley import Array, size_of
from ..support import progress
from ..support.notices import LongWork
from ..support.resources import Settings
from ..support.threads import thread_count
from .cell_plan import LEAST_ROWS, CellPlan
from .cells import CellMoments, Workspace
from .rows import CHUNK_ROWS, Rows, Source, add
from .stats import DataStats
from .summary import Summary

# A chunk in float64, its phases, its strengths and FINUFFT's sort.
_BYTES_A_ROW, _BYTES_A_COVARIATE = 80, 32
# A remote task has moments of its own to clear, send and add, so it should have this
# many rows for each cell.
_TASK_ROWS_A_CELL = 20
# Less work than this does not repay a further thread and its own transform.
_LANE_SECONDS = 1.5e-3


def rows_per_transform(size: int, settings: Settings, n_covariates: int = 0) -> int:
    """Return a chunk length that outweighs an FFT of ``size``, memory allowing."""
    each = _BYTES_A_ROW + _BYTES_A_COVARIATE * n_covariates
    affordable = settings.grid_memory / (2 * each * thread_count())
    return int(max(1024, min(max(2 * CHUNK_ROWS, 8 * size), affordable)))


def rows_binned_together(source: Source, stats: DataStats, settings: Settings) -> float:
    """Return the most rows that are binned into one array of cell moments."""
    if isinstance(source, Rows):
        return stats.count
    # A remote task holds its rows in memory.
    row_bytes = 8 * (len(stats.box.lower) + len(stats.moments.mean))
    return min(stats.count, settings.grid_memory / (6 * row_bytes))


class _Progress:
    """Keeps the user informed as the rows of a pass are done."""

    def __init__(self, total: int, settings: Settings) -> None:
        self._total, self._settings = total, settings
        self._done: list[int] = []
        self._bar = progress.bar("data pass", total)
        self._last = time.perf_counter()
        stage = f"The pass over {total:,} rows"
        self._work = LongWork(stage, "A larger tol would shorten it.")

    def __call__(self, rows: Rows) -> None:
        self._done.append(len(rows))
        self._bar.advance(len(rows))
        if time.perf_counter() > self._last + 2:
            self._last, share = time.perf_counter(), sum(self._done) / self._total
            self._work.reached(share)
            self._settings.report(f"data pass: {share:.0%}")


@dataclass(frozen=True)
class BinnedRows:
    """Cell moments that wait for their transform, and the statistics of their rows."""

    cells: CellMoments
    stats: DataStats

    def __add__(self, other: BinnedRows) -> BinnedRows:
        return BinnedRows(self.cells + other.cells, self.stats + other.stats)


@dataclass(frozen=True)
class Sums:
    """Rows that were spread by NUFFT, and others that were binned. They add."""

    spread: Summary | None = None
    binned: BinnedRows | None = None

    def __add__(self, other: Sums) -> Sums:
        return Sums(add([self.spread, other.spread]), add([self.binned, other.binned]))


@dataclass(frozen=True)
class DataPass:
    """What a pass makes, and how.

    Attributes
    ----------
    keep_cells : bool
        Whether the summary gets a histogram.
    noise, truncation_noise : float
        These weight the rows, if they have noise of their own.
    """

    grid: Grid
    eps: float
    cell_plan: CellPlan
    settings: Settings
    keep_cells: bool
    noise: float = 1.0
    truncation_noise: float = 0.0

    def repays_binning(self, rows: Rows) -> bool:
        """Return whether these rows alone repay the transform of cell moments."""
        return self.cell_plan.repays(self.grid, len(rows), rows.y.shape[1])

    def binned(
        self,
        rows: Rows,
        onto: BinnedRows | None = None,
        stats: DataStats | None = None,
        report: Callable[[Rows], None] | None = None,
        offset: Array | None = None,
        workspace: Workspace | None = None,
    ) -> BinnedRows | None:
        """Return the rows' moments and earlier ones, or None if they need the NUFFT.

        Without their ``stats``, the rows are checked and described in the same read.
        Moments that will be added to others take their ``offset`` (k,) of y.
        """
        plan, offset = self.cell_plan, onto.cells.offset if onto else offset
        if rows.reweights or not len(sample := rows.sample(plan.sample_size)):
            return None
        typical = DataStats.of(sample)
        peak = 1.0 if rows.counts is None else float(rows.counts.max())
        if not plan.suits(sample, peak):
            return None
        cells, seen = CellMoments.of(
            rows,
            plan,
            typical.moments.mean if offset is None else offset,
            self.settings.grid_memory / 6,
            report if stats else DataStats.of,
            onto.cells if onto else None,
            workspace,
        )
        return BinnedRows(cells, add([onto and onto.stats, stats or seen]))

    def summary_of(self, sums: Sums) -> Summary:
        """Transform the binned rows, and add the others."""
        if not (binned := sums.binned):
            assert sums.spread is not None
            return sums.spread
        transformed = Summary.of_cells(
            binned.cells, binned.stats.moments, self.grid, self.eps, self.keep_cells
        )
        return add([sums.spread, transformed])

    def _of_chunk(
        self, rows: Rows, report: Callable[[Rows], None] | None = None
    ) -> Summary:
        histogram = self.cell_plan if self.keep_cells else None
        summary = Summary.of(
            rows, self.grid, self.eps, self.noise, self.truncation_noise, histogram
        )
        if report:
            report(rows)
        return summary

    def spread(self, rows: Rows, report: _Progress | None = None) -> Summary:
        """Return the summary of checked rows by NUFFT."""
        grid, settings = self.grid, self.settings
        step = rows_per_transform(size_of(grid.doubled), settings, rows.n_covariates)
        upsampling = nufft.upsampling(grid.doubled, step, self.eps)
        each = pass_bytes(grid.modes, 1 + rows.n_covariates, upsampling)
        lanes = 2 / 3 * settings.grid_memory / each
        lanes = min(lanes, pass_seconds(len(rows), grid.modes) / _LANE_SECONDS)
        one_chunk = partial(self._of_chunk, report=report)
        return rows.reduce(one_chunk, step, max(1, int(lanes)))

    def _of_task(self, offset: Array, rows: Rows) -> Sums:
        plan = self.cell_plan
        enough = plan.degree > 1 and len(rows) >= max(LEAST_ROWS, plan.size)
        if enough and (binned := self.binned(rows, offset=offset)):
            return Sums(binned=binned)
        return Sums(self.spread(rows))

    def run(self, source: Source, stats: DataStats) -> Summary:
        """Return the summary of checked rows."""
        if isinstance(source, Rows):
            report = _Progress(stats.count, self.settings)
            if self.repays_binning(source) and (
                binned := self.binned(source, None, stats, report)
            ):
                return self.summary_of(Sums(binned=binned))
            return self.spread(source, report)
        size, n_covariates = size_of(self.grid.doubled), stats.moments.n_covariates
        step = rows_per_transform(size, self.settings, n_covariates)
        if self.cell_plan.degree > 1:
            affordable = rows_binned_together(source, stats, self.settings)
            wanted = max(_TASK_ROWS_A_CELL * self.cell_plan.size, 2**22)
            step = max(step, int(min(wanted, affordable)))
        with progress.bar("data pass", stats.count).piece(stats.count):
            sums = source.reduce(partial(self._of_task, stats.moments.mean), step)
        return self.summary_of(sums)
