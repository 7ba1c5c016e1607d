"""What the solvers on rows share: repeated rows, merged into their places.

Given the mean at its place, each repeat is one more draw of the noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import Rows
from ..data.stats import Moments, Scaling
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from .base import Slopes
from .effects import Effects

# Stands in for a noise of zero.
_LEAST_NOISE = 1e-100


@dataclass(frozen=True)
class Places:
    """Loaded rows with their repeats merged. Methods take a unit weight's noise.

    Attributes
    ----------
    repeats : ndarray
        What merging took out of the columns; see `Rows.merged`.
    moments : Moments or None
        Of the rows as they were given, if they have covariates.
    """

    rows: Rows
    repeats: Array
    moments: Moments | None

    @classmethod
    def unmerged(cls, rows: Rows) -> Places:
        """Return a place for each row."""
        count = rows.n_covariates
        moments = Moments.of(rows.y, rows.counts, count) if count else None
        return cls(rows, np.zeros((1, rows.y.shape[1])), moments)

    @classmethod
    def of(cls, rows: Rows, noise: float | None = None) -> Places:
        """Merge for any noise, or else for this one and a mean alone.

        With per-row noise, the mean at a place changes with the common noise.
        """
        places = cls.unmerged(rows)
        if rows.reweights and noise is None:
            return places
        return cls(*rows.merged(noise or 1.0), places.moments)

    def __len__(self) -> int:
        return len(self.rows)

    def in_order(self, order: Array) -> Places:
        """Return the same places, sorted."""
        return replace(self, rows=self.rows.in_order(order))

    def within(self, mixing: Array, noise: float) -> Array:
        """Return the repeats' Gram matrix (c, c) of the mixed columns."""
        repeats = self.repeats @ mixing / np.sqrt(max(noise, _LEAST_NOISE))
        return repeats.T @ repeats

    def columns(self, mixing: Array) -> Array:
        """Return the mixed columns (c, n)."""
        y = self.rows.y.T
        return np.ascontiguousarray(mixing.T @ y if self.rows.n_covariates else y)

    def least_squares(self, kernel: Kernel, noise: float) -> Effects:
        """Return the posterior of the effects as if there were only noise."""
        assert self.moments is not None
        ones, extra = np.ones(self.rows.n_outputs), self.rows.extra_noise
        noise += 0.0 if extra is None else float(np.median(extra))
        return Effects.least_squares(
            kernel.effects,
            self.moments,
            Scaling(0 * ones, ones, ones),
            max(noise, _LEAST_NOISE),
        )

    def _single(self, noise: float) -> Array:
        """Return the noise variance (n,) of one repeat."""
        return np.maximum(self.rows.variances(noise) * self.rows.counts, _LEAST_NOISE)

    def log_determinant(self, noise: float) -> float:
        """Return ``log det(2 pi C)`` of all the rows, less log det C of the places."""
        logs, counts = len(self) * np.log(2 * np.pi), self.rows.counts
        if counts is not None:
            logs += np.log(counts).sum()
            logs += (counts - 1) @ np.log(2 * np.pi * self._single(noise))
        return float(logs)

    def information(self, noise: float, by_white: Array) -> tuple[Array, Array]:
        """Return the repeats' (p, p) for one output, and the log noise's gradient."""
        repeats = self.slopes(np.zeros((1, 1)), noise, by_white).information
        return repeats / self.rows.n_outputs, by_white / max(noise, _LEAST_NOISE)

    def slopes(self, within: Array, noise: float, by_white: Array) -> Slopes:
        """Return what the repeats add, given the noise's derivatives (p,) by theta."""
        slope = curvature = 0.0
        if (counts := self.rows.counts) is not None:
            single = self._single(noise)
            shares = self.rows.n_outputs * (counts - 1) / single
            slope = shares.sum() - np.trace(within) / max(noise, _LEAST_NOISE)
            curvature = max(np.sum(shares / single), 0)
        return Slopes(
            -slope / 2 * by_white, curvature / 2 * np.outer(by_white, by_white)
        )
