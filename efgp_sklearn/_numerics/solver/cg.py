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

    def _lanczos(self, side: int) -> tuple[Array, Array, Array]:
        """Return a side's tridiagonal matrix, and its residuals' squared norms."""
        gains = np.array([gain[side] for gain in self.gains if gain[side] > 0])
        energies = np.array([energy[side] for energy in self._energies[: len(gains)]])
        inverse_steps, ratios = energies / gains, np.abs(energies[1:] / energies[:-1])
        diagonal = inverse_steps.copy()
        diagonal[1:] += ratios * inverse_steps[:-1]
        return diagonal, -np.sqrt(ratios) * inverse_steps[:-1], energies

    def _ritz(self, side: int) -> tuple[Array, Array, Array]:
        diagonal, beside, energies = self._lanczos(side)
        if len(diagonal) < 2:
            return diagonal, np.eye(len(diagonal)), energies
        values, vectors = linalg.eigh_tridiagonal(
            diagonal, beside, lapack_driver="stev"
        )
        return np.maximum(values, 1e-16 * values[-1]), vectors, energies

    def quadrature(self, side: int) -> tuple[Array, Array]:
        """Return Gauss's nodes and weights for ``b' f(A) b``, if not preconditioned."""
        values, vectors, energies = self._ritz(side)
        return values, (energies[:1, None] * vectors[:1] ** 2).ravel()

    def mix_of_residuals(self, side: int, function: Callable[[Array], Array]) -> Array:
        """Return the weights of the residuals before each step in ``f(A) b``."""
        values, vectors, energies = self._ritz(side)
        first = vectors[:1].ravel()
        return vectors @ (function(values) * first) * np.sqrt(energies[:1] / energies)

    def least_eigenvalue(self) -> float:
        """Estimate that of the preconditioned matrix from above, as Lanczos does."""
        diagonal, beside, _ = self._lanczos(int(self.energy.argmax()))
        if len(diagonal) > 1:
            diagonal = linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))
        return float(np.clip(diagonal.min(initial=1), 1e-16, 1))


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
