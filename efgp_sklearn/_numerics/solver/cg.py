"""Preconditioned conjugate gradients on several right-hand sides at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import linalg

from ..fourier.hartley import Array
from ..support.budget import LEAST_STEPS
from ..support.notices import LongWork
from .system import System


class Operator(Protocol):
    """A positive definite matrix and its preconditioner, for vectors (k, size)."""

    def __call__(self, vectors: Array, /) -> Array: ...

    def precondition(self, residual: Array, /) -> Array: ...


def row_dots(left: Array, right: Array) -> Array:
    """Return the dot product of each pair of rows."""
    return np.einsum("ij,ij->i", left, right)


class ConjugateGradients:
    """A solve in progress; the caller decides when it is good enough.

    Attributes
    ----------
    solution : ndarray of shape (k, size)
    energy : ndarray of shape (k,)
        The residual's squared norm under the preconditioner.
    gains : list of ndarray of shape (k,)
        What each step took off the squared energy norm of the error.
    indefinite : bool
        Whether a direction of negative curvature turned up: the summary is too
        inexact for this noise level.
    resting : ndarray of shape (k,)
        The right-hand sides that take no further steps.
    """

    def __init__(
        self, system: Operator, right: Array, start: Array | None = None
    ) -> None:
        self.system = system
        self.solution = np.zeros_like(right) if start is None else start.copy()
        self.residual = right.copy() if start is None else right - system(start)
        self._direction = system.precondition(self.residual)
        self.energy = row_dots(self.residual, self._direction)
        self.gains: list[Array] = []
        self.indefinite, self.resting = False, np.zeros(len(right), dtype=bool)
        self._energies = [self.energy]

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return len(self.gains)

    def _applied(self, function: Callable[[Array], Array], vectors: Array) -> Array:
        if not self.resting.any():
            return function(vectors)
        result = np.zeros_like(vectors)
        result[~self.resting] = function(vectors[~self.resting])
        return result

    def advance(self, steps: int) -> None:
        """Take up to this many steps."""
        for _ in range(steps):
            image = self._applied(self.system, self._direction)
            curvature = row_dots(self._direction, image)
            moving = (self.energy > 1e-290) & ~self.resting
            if (curvature[moving] <= 0).any():
                self.indefinite = True
                return
            step = moving * self.energy / np.where(moving, curvature, 1)
            self.gains.append(step * self.energy)
            self.solution += step[:, None] * self._direction
            image *= step[:, None]
            self.residual -= image
            preconditioned = self._applied(self.system.precondition, self.residual)
            energy = row_dots(self.residual, preconditioned)
            self._direction *= (energy / np.where(moving, self.energy, 1))[:, None]
            self._direction += preconditioned
            self.energy = energy
            self._energies.append(energy)

    def share_done(self, goal: Array | float, max_iter: int) -> float:
        """Return the share of the way to a goal for `energy`, at a steady rate.

        It is zero while the steps are too few to show a rate.
        """
        if self.iterations < LEAST_STEPS:
            return 0.0
        first, now = (
            np.log(np.max(np.abs(energy) / goal, initial=1.0))
            for energy in (self._energies[0], self.energy)
        )
        return max(1 - now / (first + 1e-300), self.iterations / max_iter)

    def least_eigenvalue(self) -> float:
        """Estimate that of the preconditioned matrix from above, as Lanczos does."""
        column = self.energy.argmax()
        energies = np.array(self._energies)[:, column]
        if not self.gains or energies.min() <= 1e-290:
            return 1.0
        inverse_steps = energies[:-1] / np.array(self.gains)[:, column]
        ratios = energies[1:-1] / energies[:-2]
        diagonal = inverse_steps + np.r_[0, ratios * inverse_steps[:-1]]
        beside = np.sqrt(ratios) * inverse_steps[:-1]
        if len(diagonal) > 1:
            diagonal = linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))
        return float(np.clip(diagonal[0], 1e-16, 1))


class WeightSpaceSolve(ConjugateGradients):
    """A solve of eq. 8, whose preconditioner comes with a bound."""

    system: System

    @property
    def _bound_factor(self) -> float:
        return 2 * (1 + self.system.contrast)

    def energy_bound(self) -> Array:
        """Return a bound (k,) on the squared energy norm of the error.

        It is ``r' inverse(P) r`` over the least eigenvalue of the preconditioned A.
        """
        return np.abs(self.energy) * self._bound_factor

    def recent_gain(self, steps: int) -> Array:
        """Return the squared energy norm (k,) of the change over the last steps."""
        return np.sum(self.gains[-steps:], axis=0)

    def run_to_energy(
        self, allowed: Array | float, max_iter: int, work: LongWork | None = None
    ) -> bool:
        """Iterate until the squared energy error seems below ``allowed``."""
        while not self.indefinite:
            self.resting |= self.energy_bound() <= allowed
            if self.iterations >= (window := max(8, self.iterations // 3)):
                self.resting |= self.recent_gain(window) < allowed
            if self.resting.all() or self.iterations >= max_iter:
                break
            self.advance(min(1 + self.iterations // 8, max_iter - self.iterations))
            if work:
                work.reached(self.share_done(allowed / self._bound_factor, max_iter))
        return bool(self.resting.all())
