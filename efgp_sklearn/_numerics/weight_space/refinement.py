"""Fit the posterior mean to a tolerance: solve, measure the error, refine.

The plan assumes that y was drawn from the prior. The measurement does not: it
compares the solutions on two nested grids and reads the residual's spectrum.
"""

from __future__ import annotations

import math

import numpy as np

from ..fourier import costs
from ..fourier.grid import Grid
from ..fourier.hartley import n_active_dims
from ..support.budget import Budget
from ..support.resources import TooLargeError
from .accuracy import fills_box
from .mean_plan import MeanPlan
from .nested_grids import Assessment, GridSolution, NestedGrids
from .series import SeriesMean

# Shares of the tolerance for each cause. Their errors add in quadrature.
_TRUNCATION, _ITERATION, _ALIASING, _CELLS = 0.85, 0.35, 0.55, 0.55
# The coarse grid's predicted error over the fine one's: enough for a clear difference.
_COARSE_RATIO = 2.5
# A costly plan starts at this many modes, and grows by at most this factor a step.
_FIRST_GRID, _GROWTH = 60_000, 10
# Up to these modes, a summary three times as large costs next to nothing.
_SMALL_GRID = 20_000
# A rough kernel gains little from each further mode, so room is limited to this factor.
_MOST_ROOM = 4
# Each further grid should cut the error by this factor at least.
_LEAST_STEP = 1.6
# Rows this much more precise than the rest decide the mean around them almost alone.
_DOMINANT_CONTRAST = 8
# An error this many times above its trend on the earlier grids is not truncation.
_STALLED = 30
# Where few rows decide, an error this many times its prediction is no steady one.
_SURPRISE = 2
_MAX_GRIDS, _MAX_PERIODS = 14, 4


class _Refinement:
    """Raises the cutoff at one period, until the measured error is small enough."""

    def __init__(
        self, plan: MeanPlan, previous: SeriesMean | None, budget: Budget
    ) -> None:
        self.plan, self.planner, self.dataset = plan, plan.planner, plan.dataset
        self.layout, self.table = plan.layout, plan.planner.table
        self.tol = plan.planner.settings.tol
        planner, cutoff_index = self.planner, plan.cutoff_index
        if fixed := self.dataset.fixed_grid:
            limit = self.table.index_of(fixed.cutoff)
        else:
            cutoff_index = planner.affordable(self.layout, cutoff_index)
            limit = max(cutoff_index, planner.highest_index(self.layout))
        # Past a plateau, such as a term too fine for any grid, more modes buy nothing.
        self.limit = min(limit, self._index_for(1.05 * self._predicted(limit)))
        self.cutoff_index = min(cutoff_index, self.limit)
        # Start small where the plan is costly: y may well be smoother than the prior.
        base = self.layout.base
        one_pass = self.dataset.geometry.pass_seconds(base.modes)
        solve_a_mode = 50 * costs.product_seconds(1e6, n_active_dims(base.modes)) / 1e6
        first = max(_FIRST_GRID, one_pass / solve_a_mode, 2 * base.size)
        if self._grid(self.cutoff_index).size > 4 * first:
            self.cutoff_index = max(0, planner.highest_index(self.layout, first))
        self.grid = self._grid(self.cutoff_index)
        self.summary_grid = self._summary_grid()
        self.grids = NestedGrids(plan, self.grid, previous, budget)

    def _grid(self, cutoff_index: float) -> Grid:
        return self.dataset.within_summary(self.planner.grid(self.layout, cutoff_index))

    def _predicted(self, cutoff_index: float) -> float:
        return self.table.value(self.plan.errors, cutoff_index)

    def _index_for(self, error: float) -> float:
        return self.table.index_where(self.plan.errors, error)

    def _coarser(self, grid: Grid) -> Grid:
        error = _COARSE_RATIO * self._predicted(self.table.index_of(grid.cutoff))
        fewer = np.maximum(np.array(grid.modes) - 1, self.layout.base.modes)
        return grid.with_modes(
            np.minimum(self._grid(self._index_for(error)).modes, fewer)
        )

    @property
    def _few_rows_decide(self) -> bool:
        """Whether the error comes from the ends of a line, or unusually precise rows.

        It then converges erratically. Elsewhere it is an average over many places.
        """
        planner, spectrum = self.planner, self.planner.spectrum
        # A season adds a few harmonics, so a line times one is still a line.
        decays = spectrum.mixture.rates.any(axis=0) | bool(spectrum.densities)
        line = bool(np.sum(decays & self.grid.box.active) <= 1)
        few = line or planner.precision_contrast > _DOMINANT_CONTRAST
        return few and not planner.interior

    def _summary_grid(self) -> Grid:
        """Return the grid to summarise on: a larger one where a second pass is dear."""
        grid, dataset = self.grid, self.dataset
        if dataset.has(grid, 1):
            return grid
        ndim = n_active_dims(grid.modes)
        if dataset.summary_only and grid.size < _SMALL_GRID:
            # Variances and likelihoods will have this summary alone to work from.
            roomy = grid.with_modes(np.ceil(np.array(grid.modes) * 3 ** (1 / ndim)))
            if self.planner.bytes_for(roomy) < self.planner.settings.grid_memory / 2:
                return roomy
        error = self._predicted(self.cutoff_index) / (
            3 if dataset.summary_only else 1.7
        )
        most = self.planner.highest_index(self.layout, _MOST_ROOM * grid.size)
        if self._predicted(most) > self._predicted(self.cutoff_index) / _LEAST_STEP:
            # The next grid would need a new pass even with the extra modes.
            return grid
        larger = self._grid(min(self._index_for(error), self.limit, most))
        one_pass = dataset.geometry.pass_seconds(grid.modes)
        dear = one_pass > 40 * costs.product_seconds(larger.size, ndim)
        wanted = dear or (dataset.summary_only and self.planner.interior)
        return larger if wanted and larger.covers(grid) else grid

    def fills_box(self) -> bool:
        """Return whether the rows leave no gap in their box."""
        summary = self.grids.summary(self.grid, self.summary_grid, 0.0)
        return fills_box(summary, self.dataset.geometry.count)

    def _step_up(self, fine: GridSolution, shortfall: float) -> bool:
        """Move to a grid that should cut the error by a factor; False if none can."""
        wanted = self._predicted(fine.cutoff_index) / max(shortfall / 0.7, _LEAST_STEP)
        nearby = self.planner.highest_index(
            self.layout, _GROWTH * max(self.grid.size, 500)
        )
        cutoff_index = min(self._index_for(wanted), nearby, self.limit)
        larger = self.grid.with_modes(
            np.maximum(self._grid(cutoff_index).modes, self.grid.modes)
        )
        if cutoff_index < self.limit and larger.size == self.grid.size:
            larger = self.dataset.within_summary(
                larger.with_modes(larger.modes + larger.box.active)
            )
        if larger.size <= (1.05 if cutoff_index >= self.limit else 1) * self.grid.size:
            return False
        self.cutoff_index, self.grid = cutoff_index, larger
        self.summary_grid = self._summary_grid()
        return True

    def _iteration_goal(self) -> float:
        """Return the error to iterate to; a grid that will be refined needs less."""
        expected = self._predicted(self.cutoff_index) / self.planner.allowed_error
        return max(_ITERATION, 0.1 * expected) * self.tol

    def _excess(self, found: Assessment, fine: GridSolution) -> float:
        """Return the measured truncation error over the predicted one."""
        return found.by_cause["truncation"] / self._predicted(fine.cutoff_index)

    def _excess_below(self, solved: GridSolution) -> float:
        """Return a grid's `_excess`, by solving a coarser one."""
        grid, goal = self._coarser(solved.prior.grid), 2 * self._iteration_goal()
        if grid.size == solved.prior.grid.size:
            return 0.0
        coarser = self.grids.solve(grid, self.summary_grid, goal, solved)
        return self._excess(self.grids.assess(coarser, solved), solved)

    def run(self, first_layout: bool) -> tuple[SeriesMean, float]:
        """Return the mean, and how much larger its residuals are than the prior's."""
        grids, max_iter = self.grids, self.planner.settings.iterations
        goal, last_excess = 2 * self._iteration_goal(), None
        fine = grids.solve(self._coarser(self.grid), self.summary_grid, goal)
        if self._few_rows_decide and grids.hidden_precision(fine) > 0.1:
            last_excess = self._excess_below(fine)
        # A rough y can look like a faulty basis, so the basis is blamed only once.
        suspect = (
            first_layout and self.layout.partition.basis and not self.dataset.fixed_grid
        )
        least_excess = np.inf
        for _ in range(_MAX_GRIDS):
            coarse = fine
            fine = grids.solve(
                self.grid, self.summary_grid, self._iteration_goal(), coarse
            )
            found = grids.assess(coarse, fine)
            errors, predicted = found.by_cause, self._predicted(fine.cutoff_index)
            excess = self._excess(found, fine)
            least_excess = min(least_excess, excess)
            surprising = excess * grids.unit.min() > _SURPRISE
            near = 0.1 * self.tol < errors["truncation"] <= self.tol
            if last_excess is None and self._few_rows_decide and surprising and near:
                last_excess = self._excess_below(coarse)
            if suspect and excess > max(_STALLED * least_excess, self.tol / predicted):
                # Grids that differ far more than they should differ by the rounding of
                # the low-rank features, which takes another layout to mend.
                errors["aliasing"] = errors["truncation"]
                errors["truncation"] = least_excess * predicted
            elif last_excess is not None:
                # Two grids can agree by chance, so the step before counts too.
                errors["truncation"] = max(excess, last_excess) * predicted
                errors["truncation"] *= grids.unresolved_factor(coarse, fine)
                last_excess = excess
            # No grid mends the other causes, so do not go far below them.
            others = math.hypot(errors["aliasing"], errors["rounding"], errors["cells"])
            shortfall = errors["truncation"] / max(_TRUNCATION * self.tol, 0.5 * others)
            stuck = fine.solution.iterations >= max_iter
            if stuck or shortfall <= 1 or not self._step_up(fine, shortfall):
                break
        goal = max(_ITERATION * self.tol, 0.3 * errors["truncation"], others)
        if shortfall > 1 and last_excess is None:
            errors["truncation"] *= grids.unresolved_factor(coarse, fine)
        if not stuck and errors["iterations"] > goal:
            fine = grids.solve(fine.prior.grid, fine.prior.grid, goal, fine)
            errors["iterations"] = float((fine.solution.error / grids.unit).max())
        # The error on the rows is an average by precision, which a few can dominate.
        even = self.planner.precision_contrast <= _DOMINANT_CONTRAST
        mean = SeriesMean.of(
            fine.prior,
            fine.solution.weights,
            grids.eps(fine.prior.grid) / 3,
            iterations=fine.solution.iterations,
            errors=errors,
            error_on_rows=found.on_rows if even else np.inf,
            checked_margin=grids.checkpoints.checked_margin,
            effects=fine.effects,
        )
        return mean, found.misfit_factor


def _fit(
    plan: MeanPlan, previous: SeriesMean | None, budget: Budget
) -> SeriesMean | None:
    """Refine, and widen the period if y calls for it. None if an interior has gaps."""
    tol, best = plan.planner.settings.tol, None
    for _ in range(_MAX_PERIODS):
        try:
            refinement = _Refinement(plan, previous, budget)
            if plan.planner.interior and not best and not refinement.fills_box():
                return None
            mean, misfit_factor = refinement.run(first_layout=best is None)
        except TooLargeError:
            if best is None:
                raise
            break
        if mean.errors["cells"] > _CELLS * tol and plan.dataset.distrust_cells():
            return _fit(plan, previous, budget)
        stalled = best is not None and mean.error > max(0.8 * best.error, tol)
        best = best if best and stalled and best.error < mean.error else mean
        errors = mean.errors
        wrapped = errors["aliasing"] / max(
            _ALIASING * tol, errors["truncation"] / 2, errors["rounding"]
        )
        # Nothing measures the error of a low-rank basis, of omitted harmonics, or of an
        # interior plan's aliasing. Those are planned again if the duals prove larger.
        seasonal = mean.spectrum.mixture.shifts.any()
        unmeasured = mean.partition.basis or seasonal or plan.planner.interior
        excess = misfit_factor / plan.planner.misfit_factor if unmeasured else 0
        if stalled or (wrapped <= 1 and excess <= 5):
            break
        plan = plan.changed(
            misfit_factor=plan.planner.misfit_factor * max(3 * wrapped, excess)
        )
    return best


def fit_mean(
    plan: MeanPlan,
    budget: Budget,
    previous: SeriesMean | None = None,
    interior: MeanPlan | None = None,
) -> SeriesMean:
    """Return the posterior mean, as near the tolerance as the limits allow.

    Parameters
    ----------
    previous : SeriesMean, optional
        An earlier fit to start from.
    interior : MeanPlan, optional
        A plan for the box alone, to try first; see `Mean.checked_margin`.
    """
    if interior and (mean := _fit(interior, previous, budget)):
        tol = plan.planner.settings.tol
        # If rounding shows inside, the outside may well fail, which fit should say.
        if mean.error > 2 * tol or mean.errors["rounding"] < 1e-3 * tol:
            return mean
    everywhere = _fit(plan, previous, budget)
    assert everywhere is not None
    return everywhere
