"""Maximise the likelihood by Fisher scoring in a trust region, coarse to fine.

A first-order search would spend its first steps at the bounds, where no grid holds
the kernel, and a hundred more on a likelihood whose curvature spans six decades.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .hartley import Array
from .likelihood import Evaluation
from .objective import FINEST_LEVEL, Objective
from .resources import TooLargeError
from .spectrum import UnsupportedKernelError

INFEASIBLE = (TooLargeError, UnsupportedKernelError, np.linalg.LinAlgError)
_MAX_STEPS = 150
_WIDEST = 2.0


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


class _Climb:
    """The state of one search."""

    def __init__(self, objective: Objective, theta: Array, bounds: Array) -> None:
        self.objective, self.bounds = objective, bounds
        self.theta = np.clip(theta, *bounds.T)
        self.steps, self.blocked = 0, False

    def _model_step(
        self, here: Evaluation, curvature: Array, radius: float
    ) -> tuple[Array, float]:
        lower, upper = np.clip(self.bounds.T - self.theta, -radius, radius)
        return _step(here.gradient, curvature, lower, upper)

    def _try(self, theta: Array, level: int) -> Evaluation | None:
        try:
            if not self.objective.can_hold(theta):
                return None
            found = self.objective.evaluate(theta, level, order=2)
        except INFEASIBLE:
            return None
        return found if np.isfinite(np.r_[found.value, found.gradient]).all() else None

    def run(self, level: int, enough: float) -> tuple[Evaluation, float]:
        """Climb at a level; return the last evaluation and the nats gained."""
        objective, radius, gained = self.objective, 1.0, 0.0
        here = objective.evaluate(self.theta, level, order=2)
        resolution, self.exhausted = objective.resolution, objective.exhausted
        curvature = here.information
        while self.steps < _MAX_STEPS and radius > 2e-3:
            step, expected = self._model_step(here, curvature, radius)
            if self._model_step(here, curvature, max(radius, 1.0))[1] < enough:
                self.blocked = False
                break
            self.steps += 1
            there = self._try(self.theta + step, level)
            self.blocked = there is None
            gain = -np.inf
            if there is not None:
                # Values on different grids differ by more than a short step gains.
                gain = float(step @ (here.gradient + there.gradient) / 2)
                if (
                    objective.resolution is resolution
                    or abs(there.value - here.value - gain)
                    > 30 * enough + 0.02 * abs(expected)
                    and objective.resolved
                ):
                    gain = there.value - here.value
            length = np.abs(step).max()
            if gain < 0.25 * expected:
                radius = length / (2 if gain > 0 else 3.5)
            elif gain > 0.7 * expected and length > 0.9 * radius:
                radius = min(2 * radius, _WIDEST)
            if there is None or gain <= 0:
                continue
            curvature = _secant_update(
                there.information, step, here.gradient - there.gradient
            )
            self.theta, here, gained = self.theta + step, there, gained + gain
            resolution, self.exhausted = objective.resolution, objective.exhausted
            objective.settings.report(
                f"search: step {self.steps}, log likelihood {here.value:.2f}, "
                f"hyperparameters {np.array2string(np.exp(self.theta), precision=4, max_line_width=999)}"
            )
            if gain < enough / 5 and expected < 3 * enough:
                break
        return here, gained


def _secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """Correct the information along a short step, where the model may be misspecified."""
    image = curvature @ step
    predicted, observed = step @ image, step @ change
    if np.abs(step).max() > 0.5 or not 0.1 * predicted < observed < 10 * predicted:
        return curvature
    return (
        curvature
        + np.outer(change, change) / observed
        - np.outer(image, image) / predicted
    )


def maximise(objective: Objective, theta: Array, bounds: Array) -> Optimum:
    """Climb from theta within bounds (p, 2), refining until the optimum stays put."""
    climb = _Climb(objective, theta, bounds)
    settled = False
    for level in range(FINEST_LEVEL + 1):
        freedom = objective.planner(
            objective.covariance.with_theta(climb.theta)
        ).ladder.freedom
        here, gained = climb.run(level, enough=max(0.02, 1e-5 * freedom))
        settled = objective.resolved or (
            level > 0 and gained < max(1.0, 1e-3 * freedom)
        )
        if settled or climb.exhausted or climb.steps >= _MAX_STEPS:
            break
    limited = (
        climb.blocked
        or not here.trusted
        or (climb.exhausted and not (settled and level > 0))
    )
    return Optimum(climb.theta, here.value, limited, climb.steps < _MAX_STEPS)
