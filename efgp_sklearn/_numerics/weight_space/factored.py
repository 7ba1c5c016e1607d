"""The weight-space system (eq. 8) on few enough modes to factor.

The other modes count as noise. With A the system's matrix and s2 that noise, the
weights have the posterior covariance ``s2 inverse(A)``.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.summary import Summary
from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..plan.problem import Problem
from ..support.lazy import Lazy, lazy
from ..support.threads import threaded_blas
from .posterior import WeightPosterior
from .solve import factor_block


class FactoredSystem(Lazy):
    """A prior restricted to the modes at ``positions`` and its low-rank features.

    Attributes
    ----------
    truncation_variance : float
        The variance of all other frequencies.
    noise : float
        The noise variance of a row of unit weight, with the truncation's share.
    floored : bool
        Whether rounding forced that noise above the one that was given.
    """

    standard_error = 0.0

    def __init__(
        self,
        prior: Prior,
        positions: Array,
        summary: Summary,
        noise: float,
        truncation_variance: float,
    ) -> None:
        self.prior, self.positions, self.summary = prior, positions, summary
        self.truncation_variance = truncation_variance
        self.block = factor_block(prior, summary, noise, positions)
        self.noise = self.block.noise
        self.floored = self.noise > 1.01 * noise
        self.places = prior.places(positions)

    def log_determinant(self) -> float:
        """Return ``log det(A / noise)``."""
        return float(np.log(np.diag(self.block.factor) ** 2 / self.noise).sum())

    def log_determinant_near(self, summary: Summary, noise: float) -> float:
        """Return `log_determinant` for rows that are weighted slightly otherwise."""
        other = FactoredSystem(self.prior, self.positions, summary, noise, 0.0)
        return other.log_determinant()

    def solve_roughly(self, right: Array) -> Array:
        """Apply the inverse of A to rows (k, size) of the whole prior's length."""
        result = np.zeros_like(right)
        result[:, self.places] = self.block.solve(right[:, self.places])
        return result

    def solve(self, right: Array, *_: object) -> tuple[Array, bool]:
        """Return the same, which is exact, in the form of `IterativeSystem.solve`."""
        return self.solve_roughly(right), True

    @lazy
    def _root(self) -> Array:
        """R such that ``R' R`` is the posterior covariance of the weights."""
        root = self.block.inverse_factor()
        root *= np.sqrt(self.noise)
        return root

    def determined(self) -> Iterator[tuple[Array, Array]]:
        """Yield the share (size,) of each weight's variance that the data remove.

        With it comes the same as a matrix, for the low-rank part's Gaussians.
        """
        shares, low_rank = np.zeros(self.prior.size), self.prior.low_rank
        shares[self.places] = 1 - np.einsum("ij,ij->j", self._root, self._root)
        root = self._root[:, len(self.positions) :][
            :, : low_rank.rank if low_rank else 0
        ]
        yield shares, np.eye(root.shape[1]) - root.T @ root

    def told(self) -> Array:
        """Return what the rows remove of the covariance of the weights at `places`."""
        with threaded_blas(len(self._root)):
            return np.eye(len(self._root)) - self._root.T @ self._root

    @lazy
    def posterior(self) -> WeightPosterior:
        """What gives variances and covariances."""
        given = self.prior, self.positions, self._root, self.truncation_variance
        return WeightPosterior(*given)


def factor_system(
    problem: Problem, prior: Prior, positions: Array, eps: float, as_noise: float = 1.0
) -> FactoredSystem:
    """Factor some modes, counting a share of the others' variance as noise."""
    truncated = prior.dropped_variance(positions)
    dataset, noise = problem.dataset, problem.total_noise
    added = as_noise * dataset.truncation_noise(truncated)
    summary = dataset.summary_on(prior.grid, eps, noise, added, problem.settings)
    return FactoredSystem(prior, positions, summary, noise + added, truncated)
