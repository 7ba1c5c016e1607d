"""The likelihood's plans for a search, which needs its optimum but not its value."""

from __future__ import annotations

import numpy as np

from ..backends.neighbours import NeighbourBackend, OrderedRows
from ..plan.goals import LikelihoodGoal
from ..split.neighbours import kernel_metric
from . import selection
from .selection import LikelihoodPlan

# An order and its neighbours serve until the anisotropy changes by this factor.
_STRETCH = 1.6
# A generous guess at what the approximation loses, in nats a row over its neighbours.
_LOST_NATS = 0.2


class SearchPlans:
    """Chooses for each goal of a search, and keeps the rows' order while it serves."""

    def __init__(self) -> None:
        self._ordered: OrderedRows | None = None

    def _order_for(self, goal: LikelihoodGoal) -> OrderedRows:
        problem, ordered = goal.problem, self._ordered
        metric = kernel_metric(problem.kernel.spectrum, goal.planner.table)
        if ordered:
            # An axis along which the box is thin parts no neighbours.
            extent, old = ordered.tree.box.extent, ordered.tree.metric
            thin = 1 / len(ordered.rows) ** 0.5
            ratios = np.maximum(extent / metric, thin) / np.maximum(extent / old, thin)
            if ratios.max() <= _STRETCH * ratios.min():
                return ordered
        self._ordered = OrderedRows(problem, metric)
        return self._ordered

    def __call__(self, goal: LikelihoodGoal) -> LikelihoodPlan:
        """Return the plan for a goal."""
        if not selection.searches_by_neighbours(goal):
            return selection.plan_likelihood(goal)
        ordered = self._order_for(goal)
        most_rows, neighbours = selection.search_terms(goal)
        terms = ordered.conditionals(most_rows, neighbours)
        error = _LOST_NATS * len(ordered.rows) / neighbours + terms.sampling_error
        backend = NeighbourBackend(ordered, terms, goal.problem.noise)
        return LikelihoodPlan(goal, backend, error, reach=1.0, is_last=goal.level > 0)
