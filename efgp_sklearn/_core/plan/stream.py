"""Accumulate a summary from chunks that are seen once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import CHUNK_ROWS, Rows, add
from ..data.summary import Summary, rows_per_transform, summarise
from ..data.survey import Scaling, Survey
from ..fourier.grid import Box, Grid
from ..fourier.hartley import size_of
from ..kernel.spectrum import Spectrum
from ..resources import Settings
from .dataset import Dataset
from .ladder import Design, Ladder
from .planning import Planner

DEFAULT_EXPECTED_ROWS = 10_000_000
# What a stream may turn out to be, relative to uniform data from the prior.
_CLUMPING, _ROUGHNESS, _SAFETY = 3.0, 10.0, 0.5
# By dimension: a margin, over the box, at which any longer length scale fits the
# broad basis, and modes that leave room for a shorter one.
_LEARNING_MARGIN = (0.3, 0.45, 1.0, 0.0, 0.0)
_LEARNING_MODES = (2000, 128, 24, 0, 0)
_LEAST_MODES = (128, 32, 0, 0, 0)


def plan_stream(
    spectrum: Spectrum,
    box: Box,
    expected: float,
    targets: int,
    noise: float,
    settings: Settings,
    learning: bool,
) -> tuple[Grid, float]:
    """Return a grid and a NUFFT tolerance that serve up to ``expected`` rows."""
    design = Design(box, expected, expected, _CLUMPING, targets)
    spread = np.sqrt(spectrum.variance_over(box.extent) + noise)
    planner = Planner(
        spectrum, design, noise, settings, settings.tol * spread, _ROUGHNESS
    )
    ladder = planner.ladder
    # Few rows at low noise can need more modes than many rows do.
    sparse = Ladder(spectrum, Design(box, 1000, 1000), noise)
    errors = np.maximum(ladder.errors(spikes=False), sparse.errors(spikes=False))
    rung = ladder.rung_where(errors, _SAFETY * planner.target)
    if len(spectrum.atoms) < 10:
        # A few Gaussians, unlike a mixture's power law, make more digits nearly free.
        rung = max(rung, min(ladder.rung_where(errors, planner.target / 300), rung + 8))
    layout, rank = planner.layout(rung), max(0, int(box.active.sum()) - 1)
    if learning:
        margin = np.maximum(
            1.3 * layout.base.margin, _LEARNING_MARGIN[rank] * box.extent
        )
        layout = (
            planner.layout_on(planner.period_for(np.where(box.active, margin, 0)))
            or layout
        )
    grid = planner.grid(layout, planner.affordable(layout, rung))
    least = (_LEARNING_MODES if learning else _LEAST_MODES)[rank] * box.active
    for growth in (3, 2, 1.5, 1.2, 1) if learning else (1.3, 1):
        roomy = grid.with_modes(
            np.maximum(np.ceil(growth * np.array(grid.modes)), least)
        )
        small = roomy.size < (400_000 if learning else 40_000) or growth == 1
        if small and planner.bytes_for(roomy) < settings.grid_memory / 2:
            grid = roomy
            break
    eps = min(planner.transform_tolerance(rung, settings.tol), 3e-4 * noise / spread**2)
    return grid, max(eps / (3000 if learning else 1), 1e-15)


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
    survey: Survey | None = None
    summary: Summary | None = None
    pending: tuple[Rows, ...] = ()

    def _summary_with(self, rows: Rows) -> Summary:
        own = summarise(rows, self.grid, self.eps, 1.0, 0.0, self.settings, binned=True)
        return add([self.summary, own])

    def extended(self, rows: Rows) -> Stream:
        """Return the stream with more rows, which are checked first."""
        survey = rows.reduce(Survey.of, CHUNK_ROWS)
        if survey is None:
            return self
        survey.require_within(self.grid.box)
        grown = replace(self, survey=add([self.survey, survey]))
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
        assert self.survey is not None and not self.pending
        scaling = Scaling.of(self.survey.moments, normalize)
        return replace(
            Dataset.of(None, self.survey, scaling, self.grid.box), summary=self.summary
        )
