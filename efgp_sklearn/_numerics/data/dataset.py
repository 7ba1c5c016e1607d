"""The training data: their statistics, and summaries or sites on request."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array
from ..fourier.nufft import finest_tolerance
from ..support.resources import Settings
from .cell_plan import MAX_CELLS, CellGoal, CellPlan, cell_counts, plan_cells
from .cells import CellMoments, Sites
from .data_pass import DataPass, rows_binned_together
from .geometry import DataGeometry, clustering_of
from .rows import MappedSource, Rows, Source, distinct_points
from .stats import DataStats, Scaling
from .summary import Summary

# Enough rows to estimate a clustering or a typical noise to a few percent.
_SAMPLE_ROWS = 4096
# Bins for each wavelength at the cutoff; binning then loses under 1% of a variance.
_CELLS_A_WAVELENGTH = 12


@dataclass
class Dataset:
    """Rows, or what is left of them. Every pass over the rows starts here.

    It keeps the last summary that it made, so a query works on a `fresh` copy.

    Attributes
    ----------
    source : Source or None
        None once the rows are gone; the summary in hand must then serve everything.
    summary_only : bool
        Whether the rows will be let go after the fit, so that each pass bins them too.
    """

    source: Source | None
    stats: DataStats
    scaling: Scaling
    geometry: DataGeometry
    summary: Summary | None = None
    summary_only: bool = False
    _cells_failed: bool = field(default=False, repr=False)
    _weighted_for: tuple[float, float] | None = field(default=None, repr=False)
    _places: int | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, source: Source | None, stats: DataStats, scaling: Scaling, box: Box
    ) -> Dataset:
        """Describe checked rows that lie in a box."""
        clustering = 1.0
        if isinstance(source, Rows):
            clustering = clustering_of(source.sample(_SAMPLE_ROWS).X, box)
        moments = stats.moments
        geometry = DataGeometry(
            box,
            stats.count,
            moments.weight,
            clustering,
            moments.n_outputs,
            moments.n_covariates,
        )
        return cls(source, stats, scaling, geometry)

    @property
    def rows(self) -> Rows | None:
        """The rows, if they are arrays in this process."""
        return self.source if isinstance(self.source, Rows) else None

    @property
    def reweights(self) -> bool:
        """Whether the rows' relative weights change with the noise level."""
        return self.source is not None and self.source.reweights

    @property
    def fixed_grid(self) -> Grid | None:
        """The grid of the last summary, once the rows are gone."""
        return self.summary.grid if self.summary and self.source is None else None

    @property
    def mean_square(self) -> Array:
        """The mean of y squared (k,), in the kernel's units."""
        moments, scaling = self.stats.moments.outputs, self.scaling
        return moments.squares_about(scaling.offset) / scaling.scale**2 / moments.weight

    @property
    def relative_size(self) -> float:
        """The largest RMS of an output over the unit of its tolerance, at least one."""
        return max(1.0, float((np.sqrt(self.mean_square) / self.scaling.unit).max()))

    def count_places(self) -> int:
        """Return the rows that are left once repeats are merged, if they can be."""
        rows = self.rows
        if rows is None or rows.reweights:
            return self.stats.count
        if self._places is None:
            sample = rows.sample(_SAMPLE_ROWS).X
            # Sorting all the rows repays only if repeats are common.
            common = len(distinct_points(sample)[0]) < len(sample)
            self._places = (
                len(distinct_points(rows.load().X)[0]) if common else self.stats.count
            )
        return self._places

    def within_summary(self, grid: Grid) -> Grid:
        """Return the grid, cut down to the fixed one if there is one."""
        fixed = self.fixed_grid
        return grid.with_modes(np.minimum(grid.modes, fixed.modes)) if fixed else grid

    def misfit_tolerance(self, noise: float) -> float:
        """Return the NUFFT tolerance at which the sum of squared residuals survives.

        That sum, about ``N noise``, is a difference of terms as large as ``sum y**2``.
        """
        share = np.clip(1e-8 * np.sqrt(self.geometry.count), 1e-7, 1e-4)
        size = self.mean_square.max() * self.geometry.mean_weight
        return float(share * noise / (size + noise))

    def truncation_noise(self, truncation_variance: float) -> float:
        """Return what the variance beyond the grid adds to a unit-weight row's noise.

        Each row takes that variance whole, whatever its weight. Rows that are
        reweighted get exactly that; otherwise it is right for a row of mean weight.
        """
        return truncation_variance * (
            1 if self.reweights else self.geometry.mean_weight
        )

    def typical_noise(self, noise: float) -> float:
        """Return the harmonic mean of the rows' noise, with the lowest 5% clipped."""
        if self.rows is None or self.rows.extra_noise is None:
            return noise
        extra = self.rows.sample(_SAMPLE_ROWS).extra_noise
        assert extra is not None
        variances = noise + np.maximum(extra, np.quantile(extra, 0.05))
        return float(1 / np.mean(1 / np.maximum(variances, 1e-300)))

    def precision_contrast(self, noise: float) -> float:
        """Return the precision of the most precise row over that of a typical one."""
        by_weight = (
            self.stats.peak_weight * self.stats.count / self.stats.moments.weight
        )
        return max(1.0, by_weight * self.typical_noise(noise) / noise)

    def without_rows(self) -> Dataset:
        """Return a copy that has only the summary in hand."""
        return replace(self, source=None)

    def without_covariates(self) -> Dataset:
        """Return a copy whose passes and summary leave out the covariates, if any."""
        if not self.geometry.n_covariates:
            return self
        source, summary = self.source, self.summary
        return replace(
            self,
            source=None
            if source is None
            else MappedSource.of(source, Rows.without_covariates),
            stats=replace(self.stats, moments=self.stats.moments.outputs),
            geometry=replace(self.geometry, n_covariates=0),
            summary=summary and summary.without_covariates(),
        )

    def fresh(self) -> Dataset:
        """Return a copy that no earlier call has left a summary in."""
        return replace(self, summary=None) if self.source is not None else self

    def scaled_rows(self) -> Rows:
        """Return the rows of positive weight, with y in the kernel's units."""
        assert self.rows is not None
        rows = self.rows.load()
        return replace(rows, y=self.scaling.apply(rows.y))

    def sites(self, noise: float, cutoff: Array | None) -> Sites:
        """Return the rows as weighted points, in bins that resolve a cutoff (d,).

        Without a cutoff they are not binned. Rows that are gone left their own bins.
        """
        source, box = self.without_covariates().source, self.geometry.box
        if source is None:
            assert self.summary is not None and self.summary.cells is not None
            return self.summary.cells.sites()
        if cutoff is None:
            assert isinstance(source, Rows)
            return Sites.of(source.load(), noise)
        shape = cell_counts(box, _CELLS_A_WAVELENGTH * cutoff * box.extent)
        one_chunk = partial(CellMoments.histogram_of, plan=CellPlan(box, shape))
        return source.reduce(one_chunk, MAX_CELLS).sites()

    def distrust_cells(self) -> bool:
        """Make the next pass by NUFFT alone; return whether that is a change."""
        if self.source is None or self._cells_failed:
            return False
        self.summary, self._cells_failed = None, True
        return True

    def has(self, grid: Grid, eps: float) -> bool:
        """Return whether the summary in hand serves a grid at about this accuracy."""
        held = self.summary
        if held is None or not held.grid.covers(grid):
            return False
        best = max(eps, finest_tolerance(held.grid.doubled))
        return self.source is None or held.eps <= 10 * best

    def summary_on(
        self,
        grid: Grid,
        eps: float,
        noise: float,
        truncation_noise: float,
        settings: Settings,
        summary_grid: Grid | None = None,
        cell_goal: CellGoal | None = None,
    ) -> Summary:
        """Slice the summary in hand, or make a pass, on a larger grid if given one."""
        key = (noise, truncation_noise) if self.reweights else None
        eps = max(eps, 1e-15)
        in_hand = self.has(grid, eps) and key == self._weighted_for
        if self.source is not None and not in_hand:
            # A summary that is reweighted serves one solve, so room would be wasted.
            if self.reweights or not (summary_grid and summary_grid.covers(grid)):
                summary_grid = grid
            settings.report(
                f"data pass: {self.stats.count:,} rows, grid {summary_grid}"
            )
            start = time.perf_counter()
            self.summary = None
            together = rows_binned_together(self.source, self.stats, settings)
            # Covariates need more digits than cells give.
            by_nufft = (
                self.reweights or self._cells_failed or self.geometry.n_covariates
            )
            cell_plan = plan_cells(
                summary_grid,
                eps,
                0 if by_nufft else together,
                self.geometry.n_outputs,
                settings.grid_memory,
                cell_goal,
                rows=self.rows,
            )
            self.summary = DataPass(
                summary_grid,
                eps,
                cell_plan,
                settings,
                self.summary_only,
                noise,
                truncation_noise,
            ).run(self.source, self.stats)
            self._weighted_for = key
            settings.report(f"data pass: done in {time.perf_counter() - start:.2f} s")
        assert self.summary is not None
        return self.summary.cropped(grid)
