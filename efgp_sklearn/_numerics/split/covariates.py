"""Covariates in the solve on the rows. See `solver.effects` for the algebra.

``Z D Z'`` can exceed the noise by more digits than there are, so it is never applied.
A vector holds the duals and then the effects, and the preconditioner, by Woodbury's
identity, moves the two together.
"""

from __future__ import annotations

import numpy as np

from ..fourier.hartley import Array
from ..solver.effects import Effects
from ..solver.places import Places
from .conditionals import InverseFactor


class RowCovariates:
    """The columns [y, Z] of merged rows, mixed by the preconditioner's own posterior.

    Attributes
    ----------
    y : ndarray of shape (k, n + p)
        The right side.
    start : ndarray of shape (k, n + p)
        The preconditioner's solution. Only steps from there keep the two together.
    """

    def __init__(
        self, places: Places, noise: float, guess: Effects, factor: InverseFactor
    ) -> None:
        rows, columns = places.rows, places.columns(guess.mixing)
        within = places.within(guess.mixing, noise)
        images = factor(columns)
        self.effects, change = guess.updated(columns @ images.T + within)
        y, self._Z = np.split(change.T @ columns, [rows.n_outputs])
        duals, images = np.split(change.T @ images, [rows.n_outputs])
        self._prior, pull = self.effects.normal_equations(change.T @ within @ change)
        self._set(images)
        self.y = np.hstack([y, 0 * pull.T])
        self.start = self.preconditioned(duals, pull.T)

    def _set(self, images: Array) -> None:
        self._images = images
        self._covariance = np.linalg.inv(self._prior + self._Z @ images.T)

    def use(self, factor: InverseFactor) -> None:
        """Follow a change of the preconditioner."""
        self._set(factor(self._Z))

    def preconditioned(self, duals: Array, pull: Array | float = 0.0) -> Array:
        """Return a step (k, n + p), from the preconditioner's without covariates."""
        effects = (duals @ self._Z.T + pull) @ self._covariance
        return np.hstack([duals - effects @ self._images, effects])

    def product(self, without: Array, vectors: Array) -> Array:
        """Return a product (k, n + p), from that of the vectors' duals (k, n)."""
        effects = vectors[:, without.shape[1] :]
        return np.hstack([without + effects @ self._Z, 0 * effects])

    def effects_of(self, solution: Array) -> Array:
        """Return a solution's effects (k, p) in the kernel's units."""
        return self.effects.mean + solution[:, -len(self._Z) :] @ self.effects.spread.T
