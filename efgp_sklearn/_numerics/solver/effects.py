"""The linear effects b of covariates Z, with a prior N(0, D), integrated out.

With C the covariance of all else, noise included,

    log det(C + Z D Z') = log det(C) + log det(I + D Z' inverse(C) Z),
    misfit = min over b of (y - Z b)' inverse(C) (y - Z b) + b' inverse(D) b.

So a solver has only to give the Gram matrix of the columns [y, Z] under ``inverse(C)``.
Those are as ill-conditioned as users make them, so they are first mixed by an earlier
estimate, into y less its fit and covariates whose effects are about standard normal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.stats import Moments, Scaling
from ..fourier.hartley import Array
from ..support.notices import LongWork

# The squared energy error of a mixed covariate's solve. It moves a variance by under
# twice its root, and a determinant by as much as itself.
COVARIATE_ENERGY = 1e-3


@dataclass(frozen=True)
class Effects:
    """A normal distribution of the effects, in units of their prior deviations (p,).

    Attributes
    ----------
    weights : ndarray of shape (p, k)
        The mean for each output.
    root : ndarray of shape (p, p)
        The covariance is this times its transpose.
    """

    deviations: Array
    weights: Array
    root: Array

    @classmethod
    def least_squares(
        cls, variances: Array | float, moments: Moments, scaling: Scaling, noise: float
    ) -> Effects:
        """Return the posterior as if C were the noise alone."""
        count, n_outputs = moments.n_covariates, len(scaling.offset)
        deviations = np.sqrt(np.broadcast_to(variances, count))
        effects = cls(deviations, np.zeros((count, n_outputs)), np.eye(count))
        # The second round restores the digits that the first one's columns lose.
        for _ in range(2):
            gram = moments.gram(scaling.mixed(effects.mixing))
            effects = effects.updated(gram / noise)[0]
        return effects

    @property
    def mean(self) -> Array:
        """The effects (k, p) in the kernel's units."""
        return self.weights.T * self.deviations

    @property
    def spread(self) -> Array:
        """A root (p, p) of their covariance."""
        return self.deviations[:, None] * self.root

    @property
    def mixing(self) -> Array:
        """The matrix from [y, Z] to ``[y - Z mean, Z spread]``."""
        return _block(self.mean.T, self.spread)

    @property
    def multiplicity(self) -> Array:
        """Factors (k + p,) that count each mixed covariate once for each output."""
        count, n_outputs = self.weights.shape
        return np.r_[np.ones(n_outputs), np.full(count, np.sqrt(n_outputs))]

    def with_prior(self, variances: Array | float) -> Effects:
        """Return the same distribution in the units of another prior."""
        deviations = np.sqrt(np.broadcast_to(variances, len(self.root)))
        ratios = ((self.deviations + 1e-150) / (deviations + 1e-150))[:, None]
        return Effects(deviations, ratios * self.weights, ratios * self.root)

    def normal_equations(self, gram: Array) -> tuple[Array, Array]:
        """Return the precision (p, p) and the pull (p, k) for the mixed covariates."""
        n_outputs, root = self.weights.shape[1], self.root
        pull = gram[n_outputs:, :n_outputs] - root.T @ self.weights
        return gram[n_outputs:, n_outputs:] + root.T @ root, pull

    def updated(self, gram: Array) -> tuple[Effects, Array]:
        """Return the posterior for the mixed columns' Gram matrix.

        Also returns the matrix from these mixed columns to its own.
        """
        precision, pull = self.normal_equations(gram)
        sizes = np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-300))
        values, vectors = np.linalg.eigh(precision / sizes / sizes[:, None])
        half = vectors / np.sqrt(np.maximum(np.abs(values), 1e-15)) / sizes[:, None]
        shift = half @ (half.T @ pull)
        weights, root = self.weights + self.root @ shift, self.root @ half
        return replace(self, weights=weights, root=root), _block(shift, half)


def covariates_work() -> LongWork:
    """Return the stage of a call that solves for the covariates alone."""
    advice = "Fewer covariates, more noise or a larger tol would shorten it."
    return LongWork("Solving for the covariates' share of the std", advice)


def _block(shift: Array, half: Array) -> Array:
    count, n_outputs = shift.shape
    return np.block([[np.eye(n_outputs), np.zeros((n_outputs, count))], [-shift, half]])
