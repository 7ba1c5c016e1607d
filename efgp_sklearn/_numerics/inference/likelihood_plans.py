"""Plan a likelihood group by group, and keep what later plans can use again."""

from __future__ import annotations

from dataclasses import replace

from ..backends.grouped import GroupedBackend
from ..backends.neighbours import NeighbourBackend, OrderedRows
from ..plan.goals import LikelihoodGoal
from ..plan.groups import Groups
from ..split.metric import Metric, kernel_metric
from . import selection
from .selection import LikelihoodPlan

# An order and its neighbours serve until the anisotropy changes by this factor.
_STRETCH = 1.6
# What too few neighbours lose is measured on these rows, against so many times more.
_CHECKED_ROWS, _MORE_NEIGHBOURS = 200, 3
# The optimum by neighbours is off by a few times these nats a row over the square
# of their number, and by a few times this share of the sampling error.
_NEGLIGIBLE_NATS, _NEGLIGIBLE_SHARE = 0.15, 0.03


class LikelihoodPlans:
    """Chooses the plans for one problem's likelihood at many kernels.

    Parameters
    ----------
    for_search : bool
        Whether only the optimum is wanted, and not the value.
    """

    def __init__(self, for_search: bool = False) -> None:
        self._for_search = for_search
        self._ordered: OrderedRows | None = None
        self._groups: tuple[Groups, list[LikelihoodPlans]] | None = None

    def _order_for(self, goal: LikelihoodGoal) -> OrderedRows:
        problem, ordered = goal.problem, self._ordered
        metric = kernel_metric(problem.kernel.spectrum, goal.planner.table)
        if ordered:
            tree = ordered.tree
            old, thin = Metric(tree.metric, tree.slant), len(tree) ** -0.5
            if metric.stretch(old, tree.box, thin) <= _STRETCH:
                return ordered
        self._ordered = OrderedRows(problem, metric)
        return self._ordered

    def _by_neighbours(self, goal: LikelihoodGoal, is_last: bool) -> LikelihoodPlan:
        ordered = self._order_for(goal)
        most_rows, neighbours = selection.search_terms(goal)
        terms = ordered.conditionals(most_rows, neighbours)
        kernel, noise = goal.problem.kernel, goal.problem.noise

        def log_determinant(count: int) -> float:
            sample = ordered.conditionals(_CHECKED_ROWS, count)
            found = NeighbourBackend(ordered, sample, noise).likelihood(kernel, order=0)
            return -2 * found.value - found.misfit

        finer = min(_MORE_NEIGHBOURS * neighbours, neighbours + 50)
        # The loss is half the determinant's excess, of which this shows about half.
        lost = log_determinant(neighbours) - log_determinant(finer)
        return LikelihoodPlan(
            goal,
            NeighbourBackend(ordered, terms, noise),
            abs(lost) + terms.sampling_error + 1,
            reach=1.0,
            is_last=is_last,
            negligible=_NEGLIGIBLE_NATS * len(ordered.rows) / neighbours**2
            + _NEGLIGIBLE_SHARE * terms.sampling_error,
        )

    def _of_one_group(self, goal: LikelihoodGoal, all_rows: float) -> LikelihoodPlan:
        """Return a group's plan; ``all_rows`` counts those of other groups too.

        A search by neighbours has three levels: a sample of the rows' terms, all of
        them, and for few enough rows the exact likelihood.
        """
        if not (self._for_search and selection.has_neighbours(goal.problem)):
            return selection.plan_likelihood(goal, self._for_search)
        if plan := selection.plan_search(goal):
            return plan
        ends_exactly = all_rows <= selection.EXACT_SEARCH_ROWS
        if ends_exactly and goal.level > 1:
            return selection.probed_likelihood(goal, for_search=True)
        return self._by_neighbours(goal, goal.level > 0 and not ends_exactly)

    def __call__(self, goal: LikelihoodGoal) -> LikelihoodPlan:
        """Return the plan for a goal."""
        problem, count = goal.problem, goal.problem.dataset.geometry.count
        if not (self._groups and self._groups[0].serve(problem.kernel.spectrum)):
            if (found := Groups.of(problem)) is None:
                return self._of_one_group(goal, count)
            self._groups = (
                found,
                [LikelihoodPlans(self._for_search) for _ in found.datasets],
            )
        groups, choosers = self._groups
        plans = [
            selection.dense_likelihood(replace(goal, problem=part))
            if selection.is_pooled(part)
            else chooser._of_one_group(replace(goal, problem=part), count)
            for part, chooser in zip(groups.problems(problem), choosers, strict=True)
        ]
        errors = [plan.error_nats for plan in plans if plan.error_nats is not None]
        levels = [
            plan.vecchia_level for plan in plans if plan.vecchia_level is not None
        ]
        return LikelihoodPlan(
            goal,
            GroupedBackend(problem.kernel, groups, [plan.backend for plan in plans]),
            sum(errors) if len(errors) == len(plans) else None,
            any(plan.limited for plan in plans),
            min(plan.reach for plan in plans),
            max(levels, default=None),
            all(plan.is_exact for plan in plans),
            all(plan.is_last or plan.error_nats == 0 for plan in plans),
            sum(plan.negligible for plan in plans),
            all(plan.measures_itself or plan.error_nats == 0 for plan in plans),
        )
