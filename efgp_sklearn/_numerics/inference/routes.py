"""Solve for the mean by the cheaper route: weight space, or the kernel split.

Forecasts can be wrong, so a route may spend only a little more than the next one is
forecast to take. If it falls behind, or misses the tolerance, the other gets a turn.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ..plan.groups import Groups, coupling_reach
from ..plan.problem import Problem
from ..solver.base import Solver
from ..solver.dense import DenseSolver
from ..solver.mean import GroupedMean, Mean
from ..split.plan import NO_PLAN
from ..split.result import SplitMean
from ..split.solver import SplitSolver
from ..support.budget import Budget, OverBudget
from ..support.notices import LongWork
from ..support.resources import TooLargeError
from ..weight_space.goals import LikelihoodGoal
from ..weight_space.series import SeriesMean
from ..weight_space.solver import WeightSpaceSolver
from . import selection

# What shortens a solve, whatever accuracy it aims at.
REMEDIES = (
    "noise (a WhiteKernel, alpha or sigma), a smoother kernel or a larger max_memory "
    "would shorten it."
)
_ADVICE = f"A larger tol, more {REMEDIES}"


@dataclass
class _Route:
    """A solver and its forecast, which is a lower bound until it is ``planned``."""

    solver: Solver
    seconds: float
    planned: bool = True


class MeanRoutes:
    """The routes that a problem allows.

    Parameters
    ----------
    previous : Mean, optional
        An earlier fit to start from.
    defer_outside : bool
        Whether the mean need hold only in a box that the rows fill.

    Attributes
    ----------
    solver : Solver or None
        The one whose mean `solve` returned.
    """

    solver: Solver | None = None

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
            self.routes.append(_Route(SplitSolver(problem), least, planned=False))

    def _add_weight_space(self, previous: Mean | None, defer_outside: bool) -> None:
        start = previous if isinstance(previous, SeriesMean) else None
        solver = WeightSpaceSolver(
            LikelihoodGoal(self.problem), None, start, defer_outside
        )
        try:
            everywhere, interior = solver.mean_plans
            self.routes.append(_Route(solver, (interior or everywhere).seconds))
        except TooLargeError as error:
            self._refusal = error

    def _quickest(self, limit: float) -> _Route | None:
        """Sort the routes, and plan the split if its forecast could matter."""
        routes = self.routes
        least = min((r.seconds for r in routes if r.planned), default=np.inf)
        for route in [route for route in routes if not route.planned]:
            if route.seconds <= min(selection.RIVAL_FACTOR * least, limit):
                assert isinstance(route.solver, SplitSolver)
                if plan := route.solver.planner.forecast():
                    route.seconds = selection.LOAD_SECONDS + plan.seconds
                    route.planned = True
                else:
                    routes.remove(route)
        routes.sort(key=lambda route: route.seconds)
        return routes[0] if routes and routes[0].seconds <= limit else None

    def within(self, seconds: float) -> bool:
        """Return whether some route is forecast to take no longer than this."""
        return self._quickest(seconds) is not None

    def solve(self, limit: float = np.inf, advice: str = _ADVICE) -> Mean:
        """Return the best mean; raise `OverBudget` if none comes within a limit."""
        best = None
        routes = self.routes
        work = LongWork("Solving for the mean", advice)
        while route := self._quickest(limit):
            rival = routes[1].seconds if len(routes) > 1 else np.inf
            budget = Budget(min(selection.PATIENCE * rival, limit), work)
            try:
                mean = route.solver.mean(budget)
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
            if not (best and best.error < mean.error):
                best, self.solver = mean, route.solver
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

    solver = None

    def __init__(
        self,
        problem: Problem,
        groups: Groups,
        previous: Mean | None,
        defer_outside: bool,
    ) -> None:
        parts = groups.problems(problem)
        self._reach = coupling_reach(problem.kernel.spectrum)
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

    def solve(self, limit: float = np.inf, advice: str = _ADVICE) -> Mean:
        """Return the sum of the groups' means."""
        means = [each.solve(limit / len(self._routes), advice) for each in self._routes]
        means += [selection.dense_solver(part).mean(Budget()) for part in self._pooled]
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


def solver_name(mean: Mean) -> str:
    """Return what `solver_info_` calls the solver behind a mean."""
    largest = mean.parts[0] if isinstance(mean, GroupedMean) else mean
    if isinstance(largest, SeriesMean):
        return "iterative"
    return SplitSolver.name if isinstance(largest, SplitMean) else DenseSolver.name
