"""Maximise the likelihood by Fisher scoring in a trust region, coarse to fine.

A first-order search would spend its first steps at the bounds, where no grid holds
the kernel, and a hundred more on a likelihood whose curvature spans six decades.
`maximise` is the schedule, and `LikelihoodPlans` says what each level evaluates.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import optimize

from ..fourier.hartley import Array
from ..kernel.mixture import UnsupportedKernelError
from ..support.resources import Settings, TooLargeError
from .likelihood import Evaluation
from .likelihood_plans import LikelihoodPlan
from .neighbours import NeighbourLikelihood
from .objective import FINEST_LEVEL, error_nats
from .selection import ALWAYS_CLIMB_START_ROWS

INFEASIBLE = (TooLargeError, UnsupportedKernelError, np.linalg.LinAlgError)
_MAX_STEPS = 150
# The largest step in any log-hyperparameter.
_WIDEST = 2.0
# Steps that gain less than this are near enough for their secants to carry over.
_LOCAL_GAIN, _SECANTS = 300, 4
# The quadratic model understates the gain from a variance that is r times too large
# by about 2 log r, which the usual bounds keep below this.
_OPTIMISM = 30


class Surface(Protocol):
    """What a search climbs. `Objective` describes the methods."""

    plan: LikelihoodPlan

    @property
    def settings(self) -> Settings:
        """The user's limits."""

    @property
    def count(self) -> float:
        """The number of rows."""

    def evaluate(
        self, theta: Array, level: int, order: int, anchor: Array | None = None
    ) -> Evaluation: ...

    def can_hold(self, theta: Array) -> bool: ...

    def degrees_of_freedom(self, theta: Array) -> float: ...

    def apart(self) -> Surface: ...

    def limit_effort_near(self, theta: Array) -> None: ...


@dataclass(frozen=True)
class Optimum:
    """The end of a search; ``limited`` if the grid's size decided where it lies."""

    theta: Array
    value: float
    limited: bool
    converged: bool
    backend: str


def _finite_error(plan: LikelihoodPlan, found: Evaluation) -> float:
    """Return a value's error; without the plan's, if its truncation has to stand."""
    own = error_nats(plan) if np.isfinite(error_nats(plan)) else 0.0
    return own + 3 * found.standard_error


def _step(
    gradient: Array, curvature: Array, lower: Array, upper: Array
) -> tuple[Array, float]:
    """Return the best step in a box for the quadratic model, and its gain."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(np.abs(values), 1e-14 * np.abs(values).max() + 1e-6))
    root, pull = roots[:, None] * vectors.T, vectors.T @ gradient / roots
    bounds = (lower, np.maximum(upper, lower + 1e-12))
    step = optimize.lsq_linear(root, pull, bounds, method="bvls", tol=1e-14).x
    return step, float(gradient @ step - np.sum((root @ step) ** 2) / 2)


def _secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """Correct the information along a step; a misspecified model makes it wrong."""
    image = curvature @ step
    predicted, observed = step @ image, step @ change
    if not 0.05 * predicted < observed < 20 * predicted:
        return curvature
    return (
        curvature
        + np.outer(change, change) / observed
        - np.outer(image, image) / predicted
    )


class _Climb:
    """The state of one search.

    Attributes
    ----------
    plan : LikelihoodPlan
        How the likelihood at ``theta`` was resolved.
    blocked : bool
        Whether the last step that was tried led to a kernel that no grid holds.
    settled : bool
        Whether a finer level would not move it.
    """

    def __init__(self, objective: Surface, theta: Array, bounds: Array) -> None:
        self.objective, self.bounds = objective, bounds
        self.theta = np.clip(theta, *bounds.T)
        self.steps, self.blocked, self.settled = 0, False, False
        self._failed = False
        self.plan: LikelihoodPlan
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)

    def _evaluate(self, theta: Array, level: int) -> tuple[Evaluation, LikelihoodPlan]:
        found = self.objective.evaluate(theta, level, order=2)
        return found, self.objective.plan

    def _try(
        self, theta: Array, level: int
    ) -> tuple[Evaluation, LikelihoodPlan] | None:
        try:
            if not self.objective.can_hold(theta):
                return None
            found, plan = self._evaluate(theta, level)
        except INFEASIBLE:
            return None
        usable = np.isfinite(
            np.r_[found.value, found.gradient, found.information.ravel()]
        ).all()
        return (found, plan) if usable else None

    def _model_step(self, radius: float) -> tuple[Array, float]:
        curvature = self.here.information
        for step, change in self._secants:
            curvature = _secant_update(curvature, step, change)
        lower, upper = np.clip(self.bounds.T - self.theta, -radius, radius)
        return _step(self.here.gradient, curvature, lower, upper)

    def _gain(self, step: Array, there: Evaluation, plan: LikelihoodPlan) -> float:
        """Return a step's gain; by its slopes, as far as inexact values allow."""
        by_values = there.value - self.here.value
        by_slopes = float(step @ (self.here.gradient + there.gradient) / 2)
        slack = 3 * (there.standard_error + self.here.standard_error)
        if plan is not self.plan:
            slack += error_nats(plan) + error_nats(self.plan)
        return float(np.clip(by_slopes, by_values - slack, by_values + slack))

    @property
    def ceiling(self) -> float:
        """The value here, plus what its discretisation may hide."""
        return self.here.value + _finite_error(self.plan, self.here)

    @property
    def floor(self) -> float:
        """The value here, less what its discretisation may add."""
        return self.here.value - _finite_error(self.plan, self.here)

    def has_joined(self, other: _Climb) -> bool:
        """Return whether this climb is near another's optimum, and no higher."""
        gap = self.theta - other.theta
        near = (
            np.abs(gap).max() < 0.3
            or gap @ other.here.information @ gap < 1 + other.plan.negligible
        )
        return bool(near and self.here.value <= other.here.value + 0.1)

    def is_pointless(self, rivals: Sequence[_Climb]) -> bool:
        """Return whether this climb has joined one of the rivals, or cannot beat it."""
        if not rivals:
            return False
        hope = self.ceiling + _OPTIMISM * self._model_step(2 * _WIDEST)[1]
        return any(hope < rival.floor or self.has_joined(rival) for rival in rivals)

    def _is_safe(self, step: Array, expected: float) -> bool:
        """Return whether a step may end the climb without being evaluated."""
        short = np.abs(step).max() < 0.2
        return bool(self.plan.goal.level and short and expected < self.plan.negligible)

    def run(self, level: int, rivals: Sequence[_Climb] = ()) -> float:
        """Climb at a level, unless that cannot beat the rivals; return the gain."""
        radius, gained = 1.0, 0.0
        before = self.plan.likelihood.name if level else None
        self.here, self.plan = self._evaluate(self.theta, level)
        if self.plan.likelihood.name != before:
            # Along a ridge, one approximation's curvature says little of another's.
            self._secants.clear()
        enough = max(0.02, 1e-5 * self.objective.degrees_of_freedom(self.theta))
        if level == 0:
            enough *= 3
        elif self.plan.error_nats == 0 and not self.plan.negligible:
            enough = 1e-3
        enough = max(enough, self.plan.negligible / (8 if level else 40))
        while self.steps < _MAX_STEPS and radius > 2e-3:
            if self.is_pointless(rivals):
                break
            step, expected = self._model_step(max(radius, 1.0))
            if self._is_safe(step, expected):
                self.theta, gained = self.theta + step, gained + expected
                self.here = replace(self.here, value=self.here.value + expected)
                break
            if expected < enough:
                self.blocked = False
                break
            step, expected = self._model_step(radius)
            self.steps += 1
            trial, length = self._try(self.theta + step, level), np.abs(step).max()
            self.blocked = trial is None
            gain = self._gain(step, *trial) if trial else -np.inf
            if gain < 0.25 * expected:
                radius = length / (2 if gain > 0 else 3.5)
            elif gain > 0.7 * expected and length > 0.9 * radius:
                radius = min(2 * radius, _WIDEST)
            if trial and length <= 1 and expected < _LOCAL_GAIN:
                self._secants.append((step, self.here.gradient - trial[0].gradient))
            elif gain > 0:
                self._secants.clear()
            if trial and gain > 0:
                self.here, self.plan = trial
                self.theta, gained = self.theta + step, gained + gain
                values = " ".join(f"{value:.4g}" for value in np.exp(self.theta))
                self.objective.settings.report(
                    f"search: step {self.steps}, log likelihood "
                    f"{self.here.value:.2f} at {values}"
                )
            if not self.blocked and gain < enough / 2 and expected < 2 * enough:
                break
        return gained

    @property
    def has_ended(self) -> bool:
        """Whether a finer level is needless, or out of reach."""
        stuck = self._failed or self.plan.limited or self.steps >= _MAX_STEPS
        return self.settled or stuck

    def refine(self, level: int, rivals: Sequence[_Climb]) -> None:
        """Climb on at a finer level, and see whether the optimum stayed put."""
        try:
            gained = self.run(level, rivals)
        except INFEASIBLE:
            self.blocked = self._failed = True
            return
        negligible = max(1, 1e-3 * self.objective.degrees_of_freedom(self.theta))
        plan = self.plan
        # Two levels of neighbours can be so alike that a small gain says nothing.
        still = gained < negligible and plan.likelihood.name != NeighbourLikelihood.name
        self.settled = plan.error_nats == 0 or plan.is_last or still
        self.settled |= self.is_pointless(rivals)

    @property
    def optimum(self) -> Optimum:
        """Where it stands."""
        short = self.plan.limited and not self.settled
        return Optimum(
            self.theta,
            self.here.value,
            self.blocked or short or not self.here.trusted,
            self.steps < _MAX_STEPS,
            self.plan.likelihood.name,
        )


def _coarse_climbs(
    objective: Surface, starts: list[Array], bounds: Array
) -> list[_Climb]:
    """Climb at level 0 from each start that can be evaluated; raise if none can."""
    climbs: list[_Climb] = []
    for index, theta in enumerate(starts):
        climb = _Climb(objective, theta, bounds)
        try:
            climb.run(0, rivals=climbs)
        except INFEASIBLE:
            if not climbs and index == len(starts) - 1:
                raise
        else:
            climbs.append(climb)
    return climbs


def rough_optimum(objective: Surface, starts: list[Array], bounds: Array) -> Array:
    """Return the highest end of the climbs at level 0."""
    return _contenders(_coarse_climbs(objective, starts, bounds))[0].theta


def _may_beat(objective: Surface, theta: Array, best: _Climb) -> bool:
    """Return whether theta may be as likely as the end of a climb."""
    capped = objective.apart()
    capped.limit_effort_near(best.theta)
    # A cap that makes the grid too coarse for theta cannot rule it out.
    for each in capped, objective.apart():
        found = each.evaluate(theta, 0, order=0)
        if not each.plan.limited:
            break
    return found.value + _finite_error(each.plan, found) > best.floor


def _contenders(climbs: list[_Climb]) -> list[_Climb]:
    """Return the highest climb, then those that may still prove higher."""
    climbs = sorted(climbs, key=lambda climb: -climb.here.value)
    # One that has joined a higher climb goes wherever that one does.
    return [
        climb
        for index, climb in enumerate(climbs)
        if climb.ceiling >= climbs[0].floor
        and not any(map(climb.has_joined, climbs[:index]))
    ]


def _no_worse_than(theta: Array, climb: _Climb) -> Optimum:
    """Return a climb's optimum, or theta if that is more likely with more neighbours.

    An optimum by neighbours can lie some nats below a start that was the true one.
    """
    best, gap = climb.optimum, theta - climb.theta
    near = gap @ climb.here.information @ gap / 2 < _OPTIMISM * climb.plan.negligible
    if best.backend == NeighbourLikelihood.name and near:
        with suppress(*INFEASIBLE):
            found, start = (
                climb.objective.evaluate(t, 2, 0, best.theta).value
                for t in (best.theta, theta)
            )
            return replace(best, theta=theta) if start > found else best
    return best


def maximise(
    objective: Surface, starts: list[Array], bounds: Array, own: Array | None = None
) -> Optimum:
    """Return the highest optimum within bounds (p, 2), and none below the user's own.

    1. Climb at level 0 from each start.
    2. Climb from the user's ``own`` theta too, unless the rows are many and it is
       clearly less likely than the best so far.
    3. Level by level, refine each climb that may still prove the highest.
    """
    climbs = _coarse_climbs(objective, starts, bounds)
    contested = False
    if own is not None and objective.can_hold(own):
        few = objective.count <= ALWAYS_CLIMB_START_ROWS
        with suppress(*INFEASIBLE):
            contested = few or _may_beat(objective, own, _contenders(climbs)[0])
            if contested and not any(np.array_equal(own, theta) for theta in starts):
                climb = _Climb(objective, own, bounds)
                climb.run(0, rivals=climbs)
                climbs.append(climb)
    for level in range(1, FINEST_LEVEL + 1):
        climbs = _contenders(climbs)
        for index, climb in enumerate(climbs):
            if not climb.has_ended:
                climb.refine(level, rivals=climbs[:index])
    best = _contenders(climbs)[0]
    return _no_worse_than(own, best) if own is not None and contested else best.optimum
