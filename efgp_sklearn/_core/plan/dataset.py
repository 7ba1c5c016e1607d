"""The training data as the solvers see it: summaries on demand, and a survey."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..costs import pass_seconds
from ..data.cells import MAX_CELLS, Cells, Sites, cell_counts
from ..data.rows import Rows, Source
from ..data.summary import Summary, summarise
from ..data.survey import Scaling, Survey
from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array
from ..fourier.nufft import finest_tolerance
from ..resources import Settings, TooLargeError
from .ladder import Design, Ladder
from .planning import Layout, Planner

_SAMPLE_ROWS = 4096


def clumping(X: Array, box: Box) -> float:
    """Return the density near a typical row of a sample over the mean density."""
    ndim = int(box.active.sum())
    if ndim == 0 or ndim > 8 or len(X) < 32:
        return 1.0
    side = max(2, int(len(X) ** (1 / ndim) / 2))
    unit = (X - box.lower)[:, box.active] / box.extent[box.active]
    cells = np.clip(unit * side, 0, side - 1).astype(int) @ side ** np.arange(ndim)
    counts = np.bincount(cells)
    pairs = counts @ (counts - 1) / (len(X) * (len(X) - 1))
    return max(1.0, float(pairs * side**ndim))


@dataclass
class Dataset:
    """Rows, or what is left of them. Without a source, the one summary must do.

    ``binned`` asks each pass for cells too, so that the source can be let go.
    """

    source: Source | None
    survey: Survey
    scaling: Scaling
    design: Design
    summary: Summary | None = None
    binned: bool = False
    _weighted_for: tuple[float, float] | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, source: Source | None, survey: Survey, scaling: Scaling, box: Box
    ) -> Dataset:
        """Describe surveyed rows that lie in a box."""
        clumps = 1.0
        if isinstance(source, Rows):
            clumps = clumping(source.sample(_SAMPLE_ROWS).X, box)
        targets = len(survey.moments.mean)
        design = Design(box, survey.count, survey.moments.weight, clumps, targets)
        return cls(source, survey, scaling, design)

    @property
    def uneven(self) -> bool:
        """Whether the rows' relative weights change with the noise level."""
        return self.source is not None and self.source.uneven

    @property
    def fixed_grid(self) -> Grid | None:
        """The only grid on offer, once the rows are gone."""
        return self.summary.grid if self.summary and self.source is None else None

    @property
    def mean_square(self) -> Array:
        """The mean of y squared (k,), in the kernel's units."""
        moments, scaling = self.survey.moments, self.scaling
        return moments.squares_about(scaling.offset) / scaling.scale**2 / moments.weight

    @property
    def relative_size(self) -> float:
        """The largest RMS of a target over the unit of its tolerance, at least one."""
        return max(1.0, float((np.sqrt(self.mean_square) / self.scaling.unit).max()))

    def on_offer(self, grid: Grid) -> Grid:
        """Return the grid, cut down to the fixed one if there is one."""
        fixed = self.fixed_grid
        return grid.with_modes(np.minimum(grid.modes, fixed.modes)) if fixed else grid

    def misfit_tolerance(self, noise: float) -> float:
        """Return the NUFFT tolerance at which the sum of squared residuals survives."""
        share = np.clip(1e-8 * np.sqrt(self.design.count), 1e-7, 1e-4)
        return float(share * noise / (self.mean_square.max() + noise))

    def nugget(self, dropped: float) -> float:
        """Return what a dropped variance adds to the noise of a unit-weight row."""
        return dropped if self.uneven else dropped * self.design.mean_weight

    def merged(self, noise: float) -> Dataset:
        """Return the same rows with one row for each distinct place."""
        assert isinstance(self.source, Rows)
        sites = self.source.merged(noise)
        design = replace(self.design, count=len(sites))
        return replace(self, source=sites, design=design, summary=None)

    def without_rows(self) -> Dataset:
        """Return a copy that has only the summary in hand."""
        return replace(self, source=None)

    def fresh(self) -> Dataset:
        """Return a copy that no earlier call has left a summary in."""
        return replace(self, summary=None) if self.source is not None else self

    def typical_noise(self, noise: float) -> float:
        """Return the one noise level that stands for the rows when planning."""
        if not isinstance(self.source, Rows) or self.source.excess is None:
            return noise
        excess = self.source.sample(_SAMPLE_ROWS).excess
        assert excess is not None
        variances = noise + np.maximum(excess, np.quantile(excess, 0.05))
        return float(1 / np.mean(1 / np.maximum(variances, 1e-300)))

    def sites(self, noise: float, ladder: Ladder) -> Sites:
        """Return the rows as weighted points, binned for a kernel if many."""
        source, box = self.source, self.design.box
        if source is None:
            assert self.summary is not None and self.summary.cells is not None
            return self.summary.cells.sites()
        whole = MAX_CELLS // 16 if self.binned else MAX_CELLS
        if isinstance(source, Rows) and (self.uneven or len(source) <= whole):
            rows = source.load()
            return Sites(
                rows.X, noise / rows.variances(noise), np.zeros(len(box.lower))
            )
        cutoff = ladder.cutoff(ladder.rung_where(ladder.snr, 1))
        shape = cell_counts(box, 12 * cutoff * box.extent)
        one_chunk = partial(Cells.of, box=box, shape=shape, noise=noise)
        return source.reduce(one_chunk, MAX_CELLS // 2).sites()

    def has(self, grid: Grid, eps: float) -> bool:
        """Return whether the summary in hand serves a grid at this accuracy."""
        held = self.summary
        if held is None or not held.grid.covers(grid):
            return False
        best = max(eps, finest_tolerance(held.grid.doubled))
        return self.source is None or held.eps <= 10 * best

    def layout(self, planner: Planner, rung: float, patience: float = 1.0) -> Layout:
        """Return a layout, on the summary in hand unless that is much the slower."""
        held = self.summary and planner.layout_on(self.summary.grid.period)
        if fixed := self.fixed_grid:
            if held and fixed.covers(held.base):
                return held
            raise TooLargeError(
                "The model kept a summary of its rows on a grid that cannot hold this "
                "kernel. Fit again, starting from a kernel nearer to this one."
            )
        best = planner.layout(rung)
        if not held or (patience == 1 and planner.loses_digits(held)):
            return best
        grid = planner.grid(held, rung)
        one_pass = pass_seconds(self.design.count, grid.modes)
        afresh = planner.seconds(best, planner.grid(best, rung)) + one_pass
        cheap = planner.seconds(held, grid) < patience * afresh + 0.03 * (patience > 1)
        return held if cheap and self.has(grid, 1) else best

    def summary_on(
        self,
        grid: Grid,
        eps: float,
        noise: float,
        nugget: float,
        settings: Settings,
        spare: Grid | None = None,
    ) -> Summary:
        """Slice the summary in hand, or make a pass, on ``spare`` if that is given."""
        key = (noise, nugget) if self.uneven else None
        eps = max(eps, 1e-15)
        if self.source is not None and not (
            self.has(grid, eps) and key == self._weighted_for
        ):
            larger = spare if spare and not self.uneven and spare.covers(grid) else grid
            settings.report(f"data pass: {self.survey.count:,} rows, grid {larger}")
            start = time.perf_counter()
            self.summary = None
            self.summary = summarise(
                self.source, larger, eps, noise, nugget, settings, self.binned
            )
            self._weighted_for = key
            settings.report(f"data pass: done in {time.perf_counter() - start:.2f} s")
        assert self.summary is not None
        return self.summary.cropped(grid)
