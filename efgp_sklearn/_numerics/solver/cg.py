"""Preconditioned conjugate gradients on several right-hand sides at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ..fourier.hartley import Array


def row_dots(left: Array, right: Array) -> Array:
    """Return the dot product of each pair of rows."""
    return np.einsum("ij,ij->i", left, right)


def steps_to(goal: float, taken: float, left: float) -> float:
    """Return the steps to a share of a squared residual, at the rate of those taken."""
    return float(taken * np.log(goal) / np.log(np.clip(left, goal, goal**0.1)))


def orthonormal_mixing(gram: Array) -> Array:
    """Return the mixes (q, k) of vectors of at most unit length that are orthonormal.

    Directions in which they all but cancel are left out.
    """
    values, turn = np.linalg.eigh(gram)
    kept = values > 1e-6
    return (turn[:, kept] / np.sqrt(values[kept])).T


class ConjugateGradients:
    """A solve in progress, for vectors (k, size).

    Parameters
    ----------
    product, precondition : callable
        A positive definite matrix, and about its inverse.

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
        self,
        product: Callable[[Array], Array],
        right: Array,
        start: Array | None = None,
        precondition: Callable[[Array], Array] = np.copy,
    ) -> None:
        self._product, self._precondition = product, precondition
        self.solution = np.zeros_like(right) if start is None else start.copy()
        self.residual = right.copy() if start is None else right - product(start)
        self._direction = precondition(self.residual)
        self.energy = row_dots(self.residual, self._direction)
        self.gains: list[Array] = []
        self.indefinite, self.resting = False, np.zeros(len(right), dtype=bool)
        self._energies, self._eigenvalue = [self.energy], 1.0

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

    def run(
        self,
        shortfall: Callable[[int], Array | float],
        most_steps: float,
        stride: float = 0.0,
    ) -> bool:
        """Iterate until each side is good enough, and return whether all are.

        ``shortfall`` gets the steps since its last call, and returns each side's error
        over its goal. It is called after ``1 + stride * iterations`` further steps.
        """
        while not (self.resting.all() or self.indefinite):
            if (before := self.iterations) >= most_steps:
                break
            self.advance(int(min(1 + stride * before, most_steps - before)))
            self.resting |= shortfall(self.iterations - before) <= 1
        return bool(self.resting.all())

    def energy_error(self, goals: Array) -> Array:
        """Estimate the error's squared energy norm (k,); closely near its goal."""
        if (self.energy <= self._eigenvalue * goals)[~self.resting].any():
            self._eigenvalue = min(self._eigenvalue, self.least_eigenvalue())
        return np.abs(self.energy) / self._eigenvalue

    def steps_to(self, goals: Array) -> float:
        """Return the steps in all to goals (k,) for `energy`, at the rate so far."""
        if self.resting.all():
            return self.iterations
        side = int(np.argmax(self.energy / goals * ~self.resting))
        first = self._energies[0][side]
        goal = min(self._eigenvalue * goals[side] / first, 0.5)
        return steps_to(goal, self.iterations, self.energy[side] / first)

    def advance(self, steps: int) -> None:
        """Take up to this many steps."""
        for _ in range(steps):
            image = self._applied(self._product, self._direction)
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
            preconditioned = self._applied(self._precondition, self.residual)
            energy = row_dots(self.residual, preconditioned)
            self._direction *= (energy / np.where(moving, self.energy, 1))[:, None]
            self._direction += preconditioned
            self.energy = energy
            self._energies.append(energy)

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
        # A side that still moves has taken the most steps.
        side = np.lexsort((self.energy, ~self.resting))[-1]
        diagonal, beside, _ = self._lanczos(int(side))
        if len(diagonal) > 1:
            diagonal = linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))
        return float(np.clip(diagonal.min(initial=1), 1e-16, 1))
