"""The weight-space system (eq. 8) on few enough modes to factor.

The other modes count as noise. With A the system's matrix and s2 that noise, the
weights have the posterior covariance ``s2 inverse(A)``, so the variance at x is
``s2 phi(x)' inverse(A) phi(x)`` plus the variance of the other modes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ..data.rows import chunks
from ..data.summary import Summary
from ..fourier.hartley import Array, size_of
from ..fourier.toeplitz import fft_shape, from_samples, to_samples
from ..kernel.prior import Prior, evaluate_series
from ..plan.problem import Problem
from ..support.lazy import Lazy, lazy
from ..support.threads import threaded_blas
from .solve import factor_block

# A sample of the variance's series takes about as long as these products.
_SERIES_WORK = 300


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
        self.places = np.r_[
            positions, np.arange(prior.grid.size, prior.size, dtype=np.intp)
        ]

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

    @lazy
    def _variance_series(self) -> Array:
        """The variance inside the box: a sum of squares, on twice the modes."""
        prior, shape = self.prior, fft_shape(self.prior.grid.modes)
        total = np.zeros(shape)
        for piece in chunks(len(self._root), max(1, 2**19 // total.size)):
            weights = np.zeros((piece.stop - piece.start, prior.size))
            weights[:, self.places] = self._root[piece]
            samples = to_samples(prior.series(weights), shape)
            total += np.einsum("k...,k...->...", samples, samples)
        return from_samples(total, prior.grid.doubled)[None]

    def _parts(self, X: Array) -> tuple[Array, Array]:
        """Return the features, and the same scaled to their posterior spread."""
        features = self.prior.features(X, self.positions)
        root = self._root
        with threaded_blas(min(len(root), 4 * len(X))):
            spread = linalg.blas.dtrmm(1.0, root, features.T, lower=1).T
        trend = self.prior.grid.ndim if self.prior.spectrum.slope else 0
        return features[:, : features.shape[1] - trend], spread

    def _direct_variance(self, X: Array) -> Array:
        spectrum = self.prior.spectrum
        result = np.empty(len(X))
        for piece in chunks(len(X), max(1, 2**21 // len(self.places))):
            features, spread = self._parts(X[piece])
            total = spectrum.stationary_variance + spectrum.constant
            unseen = total - np.einsum("ij,ij->i", features, features)
            inside = self.prior.grid.box.contains(X[piece])
            unseen = np.where(
                inside,
                self.truncation_variance,
                np.maximum(unseen, self.truncation_variance),
            )
            result[piece] = unseen + np.einsum("ij,ij->i", spread, spread)
        return result

    def variance(self, X: Array) -> Array:
        """Return the posterior variance (n,) at X (n, d)."""
        grid = self.prior.grid
        # Past three dimensions the series of the variance costs more than it saves.
        by_series = size_of(grid.doubled) * len(self.places) < 1e9
        inside = grid.box.contains(X) & by_series
        result = np.empty(len(X))
        result[~inside] = self._direct_variance(X[~inside])
        if inside.any():
            series = self._variance_series
            values = evaluate_series(grid, series, X[inside], 1e-14)[:, 0]
            result[inside] = values + self.truncation_variance
            # Summing the series cancels, which only the smallest variances feel.
            unsure = np.flatnonzero(inside)[values < 1e-11 * np.abs(series).sum()]
            result[unsure] = self._direct_variance(X[unsure])
        return result

    def variance_once(self, X: Array) -> Array:
        """Return `variance`, without its series unless these points alone repay it."""
        direct = len(X) * len(self.places)
        if direct < _SERIES_WORK * size_of(self.prior.grid.doubled):
            return self._direct_variance(X)
        return self.variance(X)

    def covariance(self, X: Array, prior_covariance: Array) -> Array:
        """Return the posterior covariance (n, n), given the kernel's own at X."""
        features, spread = self._parts(X)
        unseen = prior_covariance - features @ features.T
        if slope := self.prior.spectrum.slope:
            unseen -= slope * X @ X.T
        seen = spread @ spread.T
        # Beside the dropped modes, `unseen` undoes the wrap-around of the period. The
        # data have already removed that, as far as they have removed the variance.
        inside = self.prior.grid.box.contains(X)
        dropped = np.where(
            inside,
            self.truncation_variance,
            np.maximum(np.diag(unseen), self.truncation_variance),
        )
        total = self.prior.spectrum.stationary_variance + 1e-300
        left = np.sqrt(np.minimum(4 * (np.diag(seen) + dropped) / total, 1))
        bound = np.sqrt(np.outer(dropped, dropped)) + np.abs(unseen) * np.outer(
            left, left
        )
        return np.clip(unseen, -bound, bound) + seen


def factor_system(
    problem: Problem, prior: Prior, positions: Array, eps: float
) -> FactoredSystem:
    """Get a summary and factor some modes, counting the others' variance as noise."""
    truncated = float(prior.tail + np.delete(prior.variances.ravel(), positions).sum())
    dataset, noise = problem.dataset, problem.total_noise
    added = dataset.truncation_noise(truncated)
    summary = dataset.summary_on(prior.grid, eps, noise, added, problem.settings)
    return FactoredSystem(prior, positions, summary, noise + added, truncated)
