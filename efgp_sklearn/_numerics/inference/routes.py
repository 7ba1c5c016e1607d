"""Solve for the mean by the cheaper route: weight space, or the kernel split.

Forecasts can be wrong, so a route may spend only a little more than the next one is
forecast to take. If it falls behind, or misses the tolerance, the other gets a turn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ..mean.grouped import DirectMean, GroupedMean
from ..mean.refinement import fit_mean
from ..mean.result import Mean, SeriesMean
from ..plan.groups import Groups, coupling_reach
from ..plan.problem import Problem
from ..split.plan import NO_PLAN, SplitPlanner
from ..split.solve import fit_split
from ..support.budget import Budget, OverBudget
from ..support.notices import LongWork
from ..support.resources import TooLargeError
from . import selection

_ADVICE = (
    "A larger tol, more noise (a WhiteKernel, alpha or sigma), a smoother kernel or a "
    "larger max_memory would shorten it."
)


@dataclass
class _Route:
    """A way to the mean. Until ``plan`` has run, its seconds are a lower bound."""

    seconds: float
    run: Callable[[Budget], Mean] | None = None
    plan: Callable[[], _Route | None] | None = None


def _split_route(problem: Problem) -> _Route | None:
    planner = SplitPlanner(problem)
    if (plan := planner.forecast()) is None:
        return None
    return _Route(
        selection.LOAD_SECONDS + plan.seconds, lambda budget: fit_split(planner, budget)
    )


class MeanRoutes:
    """The routes that a problem allows.

    Parameters
    ----------
    previous : Mean, optional
        An earlier fit to start from.
    defer_outside : bool
        Whether the mean need hold only in a box that the rows fill.
    """

    def __init__(
        self,
        problem: Problem,
        previous: Mean | None = None,
        defer_outside: bool = False,
    ) -> None:
        self.problem, self._settings = problem, problem.settings
        self.routes: list[_Route] = []
        self._refusal: TooLargeError | None = None
        if not (problem.settings.solver == "split" and selection.can_split(problem)):
            self._add_weight_space(previous, defer_outside)
        if selection.can_split(problem):
            least = selection.least_split_seconds(problem.dataset.geometry.count)
            self.routes.append(_Route(least, plan=lambda: _split_route(problem)))

    def _add_weight_space(self, previous: Mean | None, defer_outside: bool) -> None:
        start = previous if isinstance(previous, SeriesMean) else None
        try:
            plans = selection.plan_mean(self.problem, defer_outside)
            self.routes.append(
                _Route(
                    (plans.interior or plans.everywhere).seconds,
                    lambda budget: fit_mean(
                        plans.everywhere, budget, start, plans.interior
                    ),
                )
            )
        except TooLargeError as error:
            self._refusal = error

    def _quickest(self, limit: float) -> _Route | None:
        """Sort the routes, and plan each one whose forecast could matter."""
        routes = self.routes
        for route in [route for route in routes if route.plan]:
            least = min((r.seconds for r in routes if r.run), default=np.inf)
            if route.plan and route.seconds <= min(
                selection.RIVAL_FACTOR * least, limit
            ):
                routes.remove(route)
                routes.extend(filter(None, [route.plan()]))
        routes.sort(key=lambda route: route.seconds)
        return routes[0] if routes and routes[0].seconds <= limit else None

    def within(self, seconds: float) -> bool:
        """Return whether some route is forecast to take no longer than this."""
        return self._quickest(seconds) is not None

    def solve(self, limit: float = np.inf) -> Mean:
        """Return the best mean; raise `OverBudget` if none comes within a limit."""
        best, routes, work = (
            None,
            self.routes,
            LongWork("Solving for the mean", _ADVICE),
        )
        while route := self._quickest(limit):
            assert route.run is not None
            rival = routes[1].seconds if len(routes) > 1 else np.inf
            budget = Budget(min(selection.PATIENCE * rival, limit), work)
            try:
                mean = route.run(budget)
            except OverBudget as over:
                self._settings.report(
                    "solve: this route has fallen behind its forecast"
                )
                route.seconds = max(over.seconds, selection.SETBACK * budget.allowed)
                limit -= budget.spent
                continue
            except TooLargeError as error:
                self._refusal = self._refusal or error
                routes.remove(route)
                continue
            routes.remove(route)
            best = best if best and best.error < mean.error else mean
            capped = mean.iterations >= (self._settings.max_iter or np.inf)
            if capped or mean.meets(self._settings.tol):
                break
            limit = min(
                limit - budget.spent, selection.second_chance(mean, budget.spent)
            )
        if best:
            return best
        if routes:
            raise OverBudget(routes[0].seconds)
        raise self._refusal or TooLargeError(NO_PLAN)


class GroupRoutes:
    """The routes of each group of rows. See `MeanRoutes`."""

    def __init__(
        self,
        problem: Problem,
        groups: Groups,
        previous: Mean | None,
        defer_outside: bool,
    ) -> None:
        parts, self._reach = (
            groups.problems(problem),
            coupling_reach(problem.kernel.spectrum),
        )
        self._pooled = [part for part in parts if selection.is_pooled(part)]
        earlier = previous.parts if isinstance(previous, GroupedMean) else ()
        self._routes = [
            MeanRoutes(part, start, defer_outside)
            for part, start in zip_longest(parts, earlier[: len(parts)])
            if not selection.is_pooled(part)
        ]

    def within(self, seconds: float) -> bool:
        """Return whether each group is forecast to take no more than its share."""
        return all(each.within(seconds / len(self._routes)) for each in self._routes)

    def solve(self, limit: float = np.inf) -> Mean:
        """Return the sum of the groups' means."""
        means = [each.solve(limit / len(self._routes)) for each in self._routes]
        for part in self._pooled:
            dense = selection.dense_backend(part)
            means.append(DirectMean.of(part.kernel, dense.rows.X, dense.duals.T))
        return GroupedMean.of(means, self._reach)


Routes = MeanRoutes | GroupRoutes


def mean_routes(
    problem: Problem, previous: Mean | None = None, defer_outside: bool = False
) -> Routes:
    """Return the routes to a problem's mean. See `MeanRoutes`."""
    groups = Groups.of(problem)
    if groups and not selection.is_pooled(problem):
        return GroupRoutes(problem, groups, previous, defer_outside)
    return MeanRoutes(problem, previous, defer_outside)


def solve_mean(problem: Problem, previous: Mean | None = None) -> Mean:
    """Return a mean that holds everywhere."""
    return mean_routes(problem, previous).solve()
