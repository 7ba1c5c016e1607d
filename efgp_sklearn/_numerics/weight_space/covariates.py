"""Covariates in the solve for the mean. See `solver.effects` for the algebra."""

from __future__ import annotations

import numpy as np

from ..data.stats import Scaling
from ..data.summary import Summary
from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..solver.effects import Effects


class Elimination:
    """Eq. 8 with the effects eliminated: ``A - F' F``, and y less its least squares.

    Attributes
    ----------
    right : ndarray of shape (k, size)
    coupling : ndarray of shape (p, size)
        F, the sums of the mixed covariates with each feature.
    """

    def __init__(
        self, prior: Prior, summary: Summary, scaling: Scaling, noise: float
    ) -> None:
        self._effects = effects = Effects.least_squares(
            prior.spectrum.effects, summary.moments, scaling, noise
        )
        sums = summary.projections(scaling.mixed(effects.mixing), prior.grid.modes)
        self.right, coupling = np.split(prior.transpose(sums), [len(scaling.offset)])
        self.coupling, self._deviation = coupling / np.sqrt(noise), np.sqrt(noise)

    def effects(self, weights: Array) -> Array:
        """Return the effects (k, p) that go with some weights (k, size)."""
        explained = weights @ self.coupling.T / self._deviation
        return self._effects.mean - explained @ self._effects.spread.T
