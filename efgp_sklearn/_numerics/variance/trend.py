"""What trends and seasons add to a variance that neighbourhoods give for the rest.

They reach past any neighbourhood, but need few modes. So their share is taken as the
difference of two variances, with and without them. Both are factored on one coarse
grid, where the errors of its truncation cancel.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..kernel.spectrum import Kernel
from ..weight_space.factor_plan import coarse_plan
from ..weight_space.factored import factor_system
from ..weight_space.goals import Goal
from ..weight_space.planner import Layout
from ..weight_space.reuse import layout_for
from ..weight_space.sensitivity import differentiable_prior
from ..weight_space.system import strongest_modes

# The modes to factor: for a linear trend, and for others.
_TREND_MODES, _SEASON_MODES = 2000, 4000


def _layout(goal: Goal, local: Kernel) -> Layout:
    """Return a layout that makes the trend low-rank, so that few modes hold it."""
    planner, dataset = goal.planner, goal.problem.dataset
    if not dataset.fixed_grid:
        own = planner.changed(spectrum=local.spectrum).layout(goal.cutoff_index).base
        margin = np.where(own.box.active, np.maximum(own.margin, own.box.extent / 4), 0)
        if layout := planner.layout_on(planner.period_for(margin)):
            return layout
    return layout_for(planner, dataset, goal.cutoff_index)


def _reweighting(goal: Goal) -> Goal:
    """Return a goal whose rows each take their own share of what the grid drops."""
    dataset = goal.problem.dataset
    if not (rows := dataset.rows) or rows.counts is None or rows.reweights:
        return goal
    rows = replace(rows, extra_noise=np.broadcast_to(0.0, len(rows)))
    dataset = replace(dataset, source=rows, summary=None)
    return replace(goal, problem=replace(goal.problem, dataset=dataset))


class TrendShare:
    """The two factored systems, for a goal whose kernel has a `local_part`.

    Attributes
    ----------
    is_linear : bool
        Whether the trend is a linear one alone.
    is_spoiled : bool
        Whether rounding raised either system's noise, so that no errors cancel.
    dropped_variance : float
        The trend's variance that the coarse grid takes as noise.
    """

    def __init__(self, goal: Goal) -> None:
        goal = _reweighting(goal)
        problem, kernel = goal.problem, goal.problem.kernel
        local, trend = kernel.local_part(), kernel.trend_part()
        assert local and trend
        mixture, layout = trend.spectrum.mixture, _layout(goal, local)
        self.is_linear = not (mixture.shifts.any() or mixture.has_partial)
        modes = _TREND_MODES if self.is_linear else _SEASON_MODES
        plan = coarse_plan(
            goal.planner, layout, problem.dataset, goal.cutoff_index, modes
        )
        planner, grid = goal.planner.changed(spectrum=local.spectrum), plan.grid
        # The period holds the whole kernel, but a part alone may ask for a little more.
        while (own := planner.layout_on(grid.period)) is None:
            planner = planner.changed(allowed_error=2 * planner.allowed_error)
        whole = differentiable_prior(
            kernel.spectrum, grid, layout.partition.within(grid)
        )
        part = Prior(local.spectrum, grid, own.partition.within(grid))
        given = (
            strongest_modes(whole, plan.count),
            goal.transform_tolerance(plan.cutoff_index),
        )
        self._kernel, self._local = kernel, local
        self._with, self._without = (
            factor_system(problem, p, *given) for p in (whole, part)
        )
        self.is_spoiled = self._with.floored or self._without.floored
        self.dropped_variance = (
            self._with.truncation_variance - self._without.truncation_variance
        )

    def variance(self, X: Array) -> tuple[Array, Array]:
        """Return the share (n,) at X (n, d), and the coarse variance without it."""
        coarse = self._without.posterior.variance_once(X)
        return np.maximum(self._with.posterior.variance_once(X) - coarse, 0), coarse

    def covariance(self, X: Array) -> Array:
        """Return the share (n, n) of the covariance."""
        whole = self._with.posterior.covariance(X, self._kernel.between(X))
        return whole - self._without.posterior.covariance(X, self._local.between(X))
