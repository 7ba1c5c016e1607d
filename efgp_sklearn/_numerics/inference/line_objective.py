"""The objective of a search on a line, where every level is the exact likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..fourier.hartley import Array
from ..line.plan import SEARCH_ERROR, Accuracy
from ..line.solver import LineSolver
from ..plan.problem import Problem
from ..support.resources import TooLargeError
from ..weight_space.goals import LikelihoodGoal
from . import selection
from .likelihood import Evaluation, SolverLikelihood
from .likelihood_plans import LikelihoodPlan
from .objective import Objective
from .search import INFEASIBLE


class LineObjective(Objective):
    """For a problem and a solver on its rows, or on a sample of them."""

    def __init__(self, problem: Problem, solver: LineSolver) -> None:
        super().__init__(replace(problem, kernel=solver.kernel), self._plan_for)
        self.solver = solver.with_accuracy(Accuracy(SEARCH_ERROR))
        self._most_seconds = selection.most_line_search_seconds(len(solver.timeline))
        self._known: dict[bytes, Evaluation] = {}

    def _plan_for(self, goal: LikelihoodGoal) -> LikelihoodPlan:
        # Where steps are dear, any negligible gain spares a climb its last digits.
        negligible = 0.0 if self.is_cheap(goal.problem.kernel.theta) else 1e-3
        likelihood = SolverLikelihood(self.solver)
        return LikelihoodPlan(
            goal, likelihood, 0.0, reach=0.0, is_exact=True, negligible=negligible
        )

    def degrees_of_freedom(self, theta: Array) -> float:
        """Return none, since no approximation here grows with them."""
        return 0.0

    def seconds(self, theta: Array) -> float:
        """Return the rough time of a likelihood; infinite if there is no plan."""
        self.solver = self.solver.with_kernel(self._goal_at(theta).problem.kernel)
        try:
            return self.solver.seconds
        except INFEASIBLE:
            return np.inf

    def is_cheap(self, theta: Array) -> bool:
        """Return whether a whole climb near theta takes about a second at most."""
        return self.seconds(theta) <= selection.CHEAP_LINE_SECONDS

    def can_hold(self, theta: Array) -> bool:
        return self.seconds(theta) <= self._most_seconds

    def limit_effort_near(self, theta: Array) -> None:
        """Do nothing, since a kernel that takes too long is refused anyway."""

    def evaluate(
        self, theta: Array, level: int, order: int, anchor: Array | None = None
    ) -> Evaluation:
        """Evaluate at theta; a climb's next level finds its start known."""
        if found := self._known.get(theta.tobytes()):
            self.plan = self._plan_for(self._goal_at(theta, level))
            return found
        if not self.can_hold(theta):
            raise TooLargeError(
                "On a line this kernel has so many states or features that a search "
                "would take hours. Use longer length scales in its periodic terms."
            )
        found = super().evaluate(theta, level, order, theta)
        if order == 2:
            self._known[theta.tobytes()] = found
        return found

    def value(self, theta: Array) -> float:
        """Return the likelihood, or minus infinity if it is out of reach."""
        return self.evaluate(theta, 0, 0).value if self.can_hold(theta) else -np.inf
