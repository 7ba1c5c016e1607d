"""Fit the posterior mean to a tolerance: solve, measure the error, refine.

The forecast assumes that y was drawn from the prior. The measurement does not: it
compares the solutions on two nested grids and reads the residual's spectrum.
"""

from __future__ import annotations

import numpy as np

from .. import costs
from ..fourier.grid import Grid
from ..fourier.hartley import rank_of
from ..resources import TooLargeError
from .accuracy import fills_box
from .forecast import Forecast
from .levels import Level, Levels
from .result import Mean

# Shares of the tolerance. Their errors add in quadrature.
_TRUNCATION, _ITERATION, _PERIOD = 0.85, 0.35, 0.55
_COARSE_RATIO = 2.5
_FIRST_GRID, _SMALL_GRID, _GROWTH = 60_000, 20_000, 10
_MAX_GRIDS, _MAX_PERIODS = 14, 4


class _Refinement:
    """Climbs the ladder of one period until the measured error is small enough."""

    def __init__(self, plan: Forecast, previous: Mean | None) -> None:
        self.plan, self.planner, self.dataset = plan, plan.planner, plan.dataset
        self.layout, self.ladder = plan.layout, plan.planner.ladder
        self.tol = plan.planner.settings.tol
        planner, rung = self.planner, plan.rung
        if fixed := self.dataset.fixed_grid:
            limit = self.ladder.rung_of(fixed.cutoff)
        else:
            rung = planner.affordable(self.layout, rung)
            limit = max(rung, planner.highest_rung(self.layout))
        # Past a plateau, such as a term too fine for any grid, more modes buy nothing.
        self.limit = min(limit, self._rung_for(1.05 * self._predicted(limit)))
        self.rung = min(rung, self.limit)
        # Start small where the plan is costly: y may well be smoother than the prior.
        base = self.layout.base
        one_pass = costs.pass_seconds(self.dataset.design.count, base.modes)
        solve_a_mode = 50 * costs.product_seconds(1e6, rank_of(base.modes)) / 1e6
        first = max(_FIRST_GRID, one_pass / solve_a_mode, 2 * base.size)
        if self._grid(self.rung).size > 4 * first:
            self.rung = max(0, planner.highest_rung(self.layout, first))
        self.grid = self._grid(self.rung)
        self.spare = self._spare()
        self.levels = Levels(plan, self.grid, previous)

    def _grid(self, rung: float) -> Grid:
        return self.dataset.on_offer(self.planner.grid(self.layout, rung))

    def _predicted(self, rung: float) -> float:
        return self.ladder.value(self.plan.errors, rung)

    def _rung_for(self, error: float) -> float:
        return self.ladder.rung_where(self.plan.errors, error)

    def _coarser(self) -> Grid:
        error = _COARSE_RATIO * self._predicted(self.ladder.rung_of(self.grid.cutoff))
        fewer = np.maximum(np.array(self.grid.modes) - 1, self.layout.base.modes)
        return self.grid.with_modes(
            np.minimum(self._grid(self._rung_for(error)).modes, fewer)
        )

    def _spare(self) -> Grid:
        """Return the grid to summarise on: a larger one where a second pass is dear."""
        grid, dataset = self.grid, self.dataset
        if dataset.has(grid, 1):
            return grid
        ndim = rank_of(grid.modes)
        if dataset.binned and grid.size < _SMALL_GRID:
            # Variances and likelihoods will have this summary alone to work from.
            roomy = grid.with_modes(np.ceil(np.array(grid.modes) * 3 ** (1 / ndim)))
            if self.planner.bytes_for(roomy) < self.planner.settings.grid_memory / 2:
                return roomy
        error = self._predicted(self.rung) / (3 if dataset.binned else 1.7)
        larger = self._grid(min(self._rung_for(error), self.limit))
        one_pass = costs.pass_seconds(dataset.design.count, grid.modes)
        dear = one_pass > 40 * costs.product_seconds(larger.size, ndim)
        wanted = dear or (dataset.binned and self.planner.interior)
        return larger if wanted and larger.covers(grid) else grid

    def fills_box(self) -> bool:
        """Return whether the rows leave no gap in their box."""
        summary = self.levels.summary(self.grid, self.spare, 0.0)
        return fills_box(summary, self.dataset.design.count)

    def _step_up(self, fine: Level, shortfall: float) -> bool:
        """Move to a grid that should cut the error by a factor; False if none can."""
        wanted = self._predicted(fine.rung) / max(shortfall / 0.7, 1.6)
        nearby = self.planner.highest_rung(
            self.layout, _GROWTH * max(self.grid.size, 500)
        )
        rung = min(self._rung_for(wanted), nearby, self.limit)
        larger = self.grid.with_modes(
            np.maximum(self._grid(rung).modes, self.grid.modes)
        )
        if rung < self.limit and larger.size == self.grid.size:
            larger = self.dataset.on_offer(
                larger.with_modes(larger.modes + larger.box.active)
            )
        if larger.size <= (1.05 if rung >= self.limit else 1) * self.grid.size:
            return False
        self.rung, self.grid = rung, larger
        self.spare = self._spare()
        return True

    def _iteration_goal(self) -> float:
        """A grid that is only a stepping stone need not be solved to the end."""
        expected = self._predicted(self.rung) / self.planner.target
        return max(_ITERATION, 0.1 * expected) * self.tol

    def run(self) -> tuple[Mean, float]:
        """Return the mean, and how much rougher than the prior y proved."""
        levels, max_iter = self.levels, self.planner.settings.iterations
        fine = levels.solve(self._coarser(), self.spare, 2 * self._iteration_goal())
        for _ in range(_MAX_GRIDS):
            coarse = fine
            fine = levels.solve(self.grid, self.spare, self._iteration_goal(), coarse)
            found = levels.assess(coarse, fine)
            errors = found.by_cause
            # No grid mends the other causes, so do not go far below them.
            others = np.hypot(errors["period"], errors["rounding"])
            shortfall = errors["grid"] / max(_TRUNCATION * self.tol, 0.5 * others)
            stuck = fine.solution.iterations >= max_iter
            if stuck or shortfall <= 1 or not self._step_up(fine, shortfall):
                break
        goal = max(_ITERATION * self.tol, 0.3 * errors["grid"], others)
        if shortfall > 1:
            errors["grid"] *= levels.unresolved_factor(coarse, fine)
        if not stuck and errors["iterations"] > goal:
            fine = levels.solve(fine.prior.grid, fine.prior.grid, goal, fine)
            errors["iterations"] = float((fine.solution.error / levels.unit).max())
        mean = Mean.of(
            fine.prior,
            fine.solution.weights,
            self.dataset.scaling,
            fine.spikes,
            levels.eps(fine.prior.grid) / 3,
            fine.solution.iterations,
            errors,
            levels.probes.skirt,
            found.on_rows,
        )
        return mean, found.roughness


def _fit(plan: Forecast, previous: Mean | None) -> Mean | None:
    """Refine, and widen the period if y calls for it. None if an interior has gaps."""
    tol, best = plan.planner.settings.tol, None
    for _ in range(_MAX_PERIODS):
        try:
            refinement = _Refinement(plan, previous)
            if plan.planner.interior and not best and not refinement.fills_box():
                return None
            mean, roughness = refinement.run()
        except TooLargeError:
            if best is None:
                raise
            break
        stalled = best is not None and mean.error > max(0.8 * best.error, tol)
        best = best if best and stalled and best.error < mean.error else mean
        errors = mean.errors
        wrapped = errors["period"] / max(
            _PERIOD * tol, errors["grid"] / 2, errors["rounding"]
        )
        # The seam measures the wrap. Nothing measures a broad basis or an interior's.
        unmeasured = mean.split.basis or plan.planner.interior
        rougher = roughness / plan.planner.roughness if unmeasured else 0
        if stalled or (wrapped <= 1 and rougher <= 5):
            break
        plan = plan.changed(
            roughness=plan.planner.roughness * max(3 * wrapped, rougher)
        )
    return best


def fit_mean(plan: Forecast, previous: Mean | None = None, defer: bool = False) -> Mean:
    """Return the posterior mean, as near the tolerance as the limits allow.

    Parameters
    ----------
    previous : Mean, optional
        An earlier fit to start from.
    defer : bool
        Whether the result may hold inside the box only; see `Mean.skirt`.
    """
    plan = plan.on_distinct_rows()
    if defer and plan.interior:
        mean = _fit(plan.interior, previous)
        tol = plan.planner.settings.tol
        # A mean that struggles inside may well fail outside, which fit should say.
        if mean and (mean.error > 2 * tol or mean.errors["rounding"] < 1e-3 * tol):
            return mean
    everywhere = _fit(plan, previous)
    assert everywhere is not None
    return everywhere
