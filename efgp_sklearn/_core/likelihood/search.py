"""Maximise the likelihood by Fisher scoring in a trust region, coarse to fine.

A first-order search would spend its first steps at the bounds, where no grid holds
the kernel, and a hundred more on a likelihood whose curvature spans six decades.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..fourier.hartley import Array
from ..kernel.spectrum import UnsupportedKernelError
from ..resources import TooLargeError
from .gridwise import Evaluation
from .objective import FINEST_LEVEL, Objective, Plan

INFEASIBLE = (TooLargeError, UnsupportedKernelError, np.linalg.LinAlgError)
_MAX_STEPS = 150
_WIDEST = 2.0
# Steps that gain less than this are near enough for their secants to carry over.
_LOCAL_GAIN, _SECANTS = 300, 4


@dataclass(frozen=True)
class Optimum:
    """The end of a search; ``limited`` if the grid's size decided where it lies."""

    theta: Array
    value: float
    limited: bool
    converged: bool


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
    plan : Plan
        How the likelihood at ``theta`` was resolved.
    blocked : bool
        Whether the last step that was tried led to a kernel that no grid holds.
    """

    def __init__(self, objective: Objective, theta: Array, bounds: Array) -> None:
        self.objective, self.bounds = objective, bounds
        self.theta = np.clip(theta, *bounds.T)
        self.steps, self.blocked = 0, False
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)

    def _evaluate(self, theta: Array, level: int) -> tuple[Evaluation, Plan]:
        found = self.objective.evaluate(theta, level, order=2)
        assert self.objective.plan is not None
        return found, self.objective.plan

    def _try(self, theta: Array, level: int) -> tuple[Evaluation, Plan] | None:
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

    def _gain(self, step: Array, there: Evaluation, plan: Plan) -> float:
        """Return a step's gain. Values on two plans can differ by more."""
        by_values = there.value - self.here.value
        by_slopes = float(step @ (self.here.gradient + there.gradient) / 2)
        if plan is self.plan:
            return by_values
        doubt = self.objective.doubt(plan) + self.objective.doubt(self.plan)
        return float(np.clip(by_slopes, by_values - doubt, by_values + doubt))

    def run(self, level: int, enough: float) -> float:
        """Climb at a level until under ``enough`` nats are left; return the gain."""
        radius, gained = 1.0, 0.0
        self.here, self.plan = self._evaluate(self.theta, level)
        while self.steps < _MAX_STEPS and radius > 2e-3:
            if self._model_step(max(radius, 1.0))[1] < enough:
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


def maximise(objective: Objective, theta: Array, bounds: Array) -> Optimum:
    """Climb from theta within bounds (p, 2), refining until the optimum stays put."""
    climb = _Climb(objective, theta, bounds)
    for level in range(FINEST_LEVEL + 1):
        freedom = objective.freedom(climb.theta)
        gained = climb.run(
            level, enough=max(0.02, 1e-5 * freedom) * (1 if level else 3)
        )
        settled = climb.plan.error == 0 or (
            level > 0 and gained < max(1, 1e-3 * freedom)
        )
        if settled or climb.plan.exhausted or climb.steps >= _MAX_STEPS:
            break
    if climb.plan.error == 0 and level == 0:
        climb.run(level, enough=1e-3)
    short = climb.plan.exhausted and not settled
    limited = climb.blocked or short or not climb.here.trusted
    return Optimum(climb.theta, climb.here.value, limited, climb.steps < _MAX_STEPS)
