"""The log marginal likelihood as a function of theta, at a chosen accuracy."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..fourier.hartley import Array
from ..kernel.mixture import UnsupportedKernelError
from ..plan.groups import Groups
from ..plan.problem import PROMISED_NATS, Problem
from ..support import progress
from ..support.notices import LongWork
from ..support.resources import Settings, TooLargeError
from ..weight_space.goals import LikelihoodGoal
from .likelihood import Evaluation
from .likelihood_plans import LikelihoodPlan, LikelihoodPlans
from .selection import has_neighbours, has_rows, weighs_rows_alike

FINEST_LEVEL = 8
# A reported value aims at this error a row, since the estimate is itself rough.
_AIM = 0.2 * PROMISED_NATS
# Up to this misfit a row, y counts as typical of the prior that plans are made for.
_TYPICAL_MISFIT = 2.0
_MAX_CHECKS = 4
# A value that has a standard error is taken to be within this many of them.
_DEVIATIONS = 3
# A grid holds a kernel if it drops at most this share of its variance.
_MOST_DROPPED = 0.3
# A search takes about this many steps of its dearest kind.
SEARCH_STEPS = 8


def search_work() -> LongWork:
    """Return the stage of a fit that learns the hyperparameters."""
    advice = (
        "To shorten it, learn the kernel on a part of the rows, and then fit them all "
        "with that kernel_ and optimizer=None."
    )
    return LongWork("The search for hyperparameters", advice)


def report_level(goal: LikelihoodGoal) -> int:
    """Return the first level that may serve a reported gradient, from a goal at 0."""
    # A truncation that costs n nats on average scatters by the root of 2 n, and the
    # gradient by several times that.
    allowed = (_AIM * goal.problem.dataset.geometry.count) ** 2 / 50
    return int(np.clip(np.ceil(np.log2(goal.nats / allowed) / 2), 0, FINEST_LEVEL - 2))


class Objective:
    """Evaluates one problem's likelihood, and keeps a plan while it serves.

    Parameters
    ----------
    choose : callable, optional
        Returns the plan for a goal.

    Attributes
    ----------
    plan : LikelihoodPlan
        The plan of the last evaluation.
    """

    plan: LikelihoodPlan

    def __init__(
        self,
        problem: Problem,
        choose: Callable[[LikelihoodGoal], LikelihoodPlan] | None = None,
    ) -> None:
        self.problem, self._choose = problem, choose or LikelihoodPlans()
        self._goal = LikelihoodGoal(problem)
        self._last: Evaluation | None = None
        self._search = search_work()

    @property
    def settings(self) -> Settings:
        return self.problem.settings

    @property
    def count(self) -> float:
        return self.problem.dataset.geometry.count

    def apart(self) -> Objective:
        """Return an objective whose data passes leave this one's summary in hand."""
        problem = replace(self.problem, dataset=replace(self.problem.dataset))
        return Objective(problem, self._choose)

    def _goal_at(self, theta: Array, level: int = 0) -> LikelihoodGoal:
        """Return a new goal, since its layout depends on the summary in hand."""
        kernel = self._goal.problem.kernel
        if not np.array_equal(theta, kernel.theta):
            self._goal = self._goal.at(kernel.with_theta(theta))
        return self._goal.at_level(level)

    def degrees_of_freedom(self, theta: Array) -> float:
        """Return about how many degrees of freedom the data determine."""
        return self._goal_at(theta).planner.table.degrees_of_freedom

    def can_hold(self, theta: Array) -> bool:
        """Return whether some solver within the limits holds most of this kernel."""
        try:
            goal = self._goal_at(theta)
            if has_neighbours(goal.problem) or Groups.of(goal.problem):
                return True
            if goal.planner.lacks_modes and has_rows(goal.problem):
                return True
            best, table = goal.highest_index(np.inf), goal.planner.table
        except (TooLargeError, UnsupportedKernelError):
            return False
        allowed = _MOST_DROPPED * table.spectrum.stationary_variance + 1e-200
        return best >= 0 and table.value(table.tail, best) <= allowed

    def limit_effort_near(self, theta: Array) -> None:
        """Cap the modes at a few times what these hyperparameters need."""
        with suppress(TooLargeError, UnsupportedKernelError):
            goal = self._goal_at(theta)
            needed = goal.planner.grid(goal.layout, goal.cutoff_index).size
            self._goal = replace(self._goal, most_modes=max(30_000, 4 * needed))

    def _serves(self, theta: Array, level: int) -> bool:
        if self._last is None or self.plan.goal.level != level:
            return False
        own = self.plan.goal.problem.kernel.theta
        return bool(
            np.isclose(theta, own, rtol=0, atol=min(self.plan.reach, 1e300)).all()
        )

    def evaluate(
        self, theta: Array, level: int, order: int, anchor: Array | None = None
    ) -> Evaluation:
        """Evaluate at theta, on the last plan if near, or one made for ``anchor``.

        ``order`` is 0 for the value, 1 for the gradient and 2 for the information too.
        """
        found, started = None, time.perf_counter()
        if anchor is not None:
            self.plan = self._choose(self._goal_at(anchor, level))
        if anchor is not None or self._serves(theta, level):
            kernel = self._goal_at(theta).problem.kernel
            found = self.plan.likelihood(kernel, order)
        if found is None:
            goal = self._goal_at(theta, level)
            self.plan = self._choose(goal)
            found = self.plan.likelihood(goal.problem.kernel, order)
        assert found is not None
        self._last = found
        if order:
            progress.bar("search").advance(1, f"log likelihood {found.value:.1f}")
        if order == 2:
            self._search.expect(SEARCH_STEPS * (time.perf_counter() - started))
        return found

    @property
    def _observations(self) -> float:
        geometry = self.problem.dataset.geometry
        return geometry.count * geometry.n_outputs

    def _settled(
        self, theta: Array, order: int, anchor: Array
    ) -> tuple[Evaluation, float]:
        """Raise the level until the value settles; also return its error a row."""
        previous, error = None, np.inf
        first = report_level(self._goal_at(anchor))
        for level in range(first, FINEST_LEVEL + 1):
            current, plan = self.evaluate(theta, level, order, anchor), self.plan
            if plan.error_nats is not None and not (plan.limited and previous):
                error = plan.error_nats / self._observations
            elif previous and (current.value != previous.value or not plan.limited):
                error = self._change(previous, current)
            if (
                error <= _AIM
                or plan.limited
                or (level >= first + 2 and plan.error_nats)
            ):
                break
            previous = current
        return current, error if current.trusted else np.inf

    def _change(self, one: Evaluation, other: Evaluation) -> float:
        """Return the gap between two values a row, less what probes account for."""
        chance = _DEVIATIONS * np.hypot(one.standard_error, other.standard_error)
        return max(abs(one.value - other.value) - chance, 0) / self._observations

    def converged(
        self, theta: Array, order: int, anchor: Array
    ) -> tuple[Evaluation, float]:
        """Return an evaluation that has settled, and its error in nats a row."""
        found, error = self._checked(theta, order, anchor)
        error += _DEVIATIONS * found.standard_error / self._observations
        # Rounding K by dK moves the misfit by alpha' dK alpha, in any method, and
        # |alpha|**2 is at most the misfit over the least noise.
        problem = self._goal_at(theta).problem
        precision = problem.dataset.stats.peak_weight / problem.total_noise
        rounding = 1e-16 * problem.kernel.spectrum.stationary_variance * precision
        return found, max(error, rounding * found.misfit / self._observations / 2)

    def _checked(
        self, theta: Array, order: int, anchor: Array
    ) -> tuple[Evaluation, float]:
        """Return `_settled`, checked further where the data call for it.

        Plans assume even noise and a y like a draw from the prior. The errors of
        truncation grow with the misfit, and gather at outliers and precise rows. For
        such data, whole plans are compared with finer ones.
        """
        found, error = self._settled(theta, order, anchor)
        dataset = self.problem.dataset
        surprise = max(1, found.misfit / self._observations / _TYPICAL_MISFIT)
        if self.plan.is_exact or (surprise == 1 and weighs_rows_alike(dataset)):
            return found, error
        error *= surprise
        for checks in range(1, _MAX_CHECKS + 1):
            if self.plan.is_exact:
                return found, 0.0 if found.trusted else np.inf
            self._goal = replace(self._goal, misfit_factor=surprise, checks=checks)
            try:
                finer, own = self._settled(theta, order, anchor)
            except TooLargeError:
                break
            if np.isinf(own) and np.isfinite(error):
                break
            change = self._change(found, finer)
            # A limit can make two plans alike, so the plan's own estimate counts too.
            found, error = finer, max(change, own * surprise)
            if error <= _AIM or self.plan.limited or not change:
                break
        return found, max(error, self._beyond_the_limit(found))

    def _beyond_the_limit(self, found: Evaluation) -> float:
        """Return the nats a row that outliers may lose to a grid that cannot grow.

        The dropped variance counts as noise, which moves the misfit by that variance
        times ``|alpha|**2``. For a typical y the true modes would move it as much.
        """
        goal = self.plan.goal
        if not self.plan.limited:
            return 0.0
        table, index = goal.planner.table, max(goal.highest_index(goal.most_modes), 0)
        residuals = (found.misfit - found.of_weights) / self._observations
        excess = max(residuals - _TYPICAL_MISFIT, 0)
        return float(excess * table.value(table.tail, index) / goal.planner.noise / 2)


def error_nats(plan: LikelihoodPlan) -> float:
    """Return a generous bound on how far a plan's values are off."""
    return plan.goal.nats if plan.error_nats is None else 3 * plan.error_nats
