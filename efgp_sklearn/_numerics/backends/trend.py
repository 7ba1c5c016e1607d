"""Add trends and seasons to a result that neighbourhoods gave for the other terms.

They reach past any neighbourhood, but need few modes. So a variance or a determinant
is taken as ``local + (whole - local)``, with both terms in the bracket factored on one
coarse grid, where the errors of its truncation cancel.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernel.prior import Prior
from ..kernel.spectrum import Kernel
from ..plan.factor_plan import FactorPlan
from ..plan.goals import Goal
from ..plan.planner import Layout
from ..plan.reuse import layout_for
from ..solver.factored import FactoredSystem
from ..solver.sensitivity import differentiable_prior
from ..solver.system import strongest_modes
from .weight_space import factor_system


@dataclass(frozen=True)
class TrendTerm:
    """One term in the bracket."""

    sign: int
    kernel: Kernel
    system: FactoredSystem


def trend_layout(goal: Goal) -> Layout:
    """Return a layout that makes the trend low-rank, so that few modes hold it."""
    planner, dataset, local = (
        goal.planner,
        goal.problem.dataset,
        goal.problem.kernel.local_part(),
    )
    assert local is not None
    if not dataset.fixed_grid:
        own = planner.changed(spectrum=local.spectrum).layout(goal.cutoff_index).base
        margin = np.where(own.box.active, np.maximum(own.margin, own.box.extent / 4), 0)
        if layout := planner.layout_on(planner.period_for(margin)):
            return layout
    return layout_for(planner, dataset, goal.cutoff_index)


def trend_terms(
    goal: Goal, layout: Layout, plan: FactorPlan, eps: float
) -> list[TrendTerm]:
    """Return the terms to add; none if the kernel has no trend or season."""
    problem, grid = goal.problem, plan.grid
    if (local := problem.kernel.local_part()) is None:
        return []
    planner = goal.planner.changed(spectrum=local.spectrum)
    # The period holds the whole kernel, but a part alone may ask for a little more.
    while (own := planner.layout_on(grid.period)) is None:
        planner = planner.changed(allowed_error=2 * planner.allowed_error)
    whole = differentiable_prior(
        problem.kernel.spectrum, grid, layout.split.within(grid)
    )
    part = Prior(local.spectrum, grid, own.split.within(grid))
    positions = strongest_modes(whole, plan.count)
    return [
        TrendTerm(1, problem.kernel, factor_system(problem, whole, positions, eps)),
        TrendTerm(-1, local, factor_system(problem, part, positions, eps)),
    ]


def dropped_variance(terms: list[TrendTerm]) -> float:
    """Return the trend's variance that the coarse grid takes as noise."""
    return sum(term.sign * term.system.truncation_variance for term in terms)


def dropped_nats(terms: list[TrendTerm]) -> float:
    """Bound what that costs a likelihood, in nats a row.

    A mode with a signal-to-noise ratio q adds q to a determinant, for ``log(1 + q)``.
    """
    if not terms:
        return 0.0
    whole = terms[0].system
    weakest = whole.prior.variances.ravel()[whole.positions].min()
    snr = weakest * whole.summary.moments.weight / whole.noise
    return dropped_variance(terms) / whole.noise * min(1, snr / 2) / 2
