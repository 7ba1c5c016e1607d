"""Covariates in a variance, for any `Solver`. See `solver.effects` for the algebra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.hartley import Array
from ..solver.base import Solver, solve_with_effects
from ..solver.mean import Mean
from ..solver.queries import Averages, Values

# The solve's error at a point is taken as this many times its RMS over the rows.
_ERROR_MARGIN = 2.0


@dataclass(frozen=True)
class EffectSpread:
    """What the doubt about the effects adds to the posterior.

    That is ``r' cov(b) r``, where r is a point's covariates less the posterior mean
    that each would have if it were y.

    Attributes
    ----------
    spread : ndarray of shape (p, p)
        The lower triangular root of ``cov(b)``.
    mean : Mean
        Of the covariates times that root.
    resolution : float
        Beside a smaller variance than this, what is added may be mostly error.
    squared_error : float
        That of ``mean`` at a typical row, summed over the covariates.
    """

    spread: Array
    mean: Mean
    resolution: float
    squared_error: float

    @classmethod
    def of(cls, solver: Solver) -> EffectSpread:
        """Solve for the covariates."""
        effects, solved = solve_with_effects(solver, outputs=False)
        # Points may be served by different solves, whose roots then have to match.
        turn, upper = np.linalg.qr(effects.spread.T)
        turn *= np.where(np.diag(upper) < 0, -1, 1)
        mean = solver.mean_of(turn.T @ solved.solutions[solver.n_outputs :])
        resolution = solver.resolution if solved.trusted else np.inf
        squared_error = solver.covariate_error(solved)
        return cls(effects.spread @ turn, mean, resolution, squared_error)

    def __call__(self, queries: Values | Averages, Z: Array) -> Array:
        """Return L (n, p) for queries and their covariates; they add ``L L'``."""
        return Z @ self.spread - queries.of(self.mean)

    def errors(self, factor: Array, variance: Array) -> Array:
        """Bound the errors (n,) of stds, from L (n, p) and the rest of the variance."""
        # An error can cancel the true L, so a small L is no proof of a small share.
        hidden = _ERROR_MARGIN**2 * self.squared_error
        added = np.einsum("ij,ij->i", factor, factor) + hidden
        share = added / (added + variance + 1e-300)
        return np.where(variance < self.resolution, 1 - np.sqrt(1 - share), 0)
