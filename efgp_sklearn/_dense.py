"""The exact likelihood of a few weighted rows, where a weight counts as repeats."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ._core.data.rows import Rows
from ._core.fourier.hartley import Array
from ._covariance import KernelCovariance


def white_noise(covariance: KernelCovariance, X: Array) -> tuple[float, Array]:
    """Return the variance of a kernel's white noise, and its gradient."""
    (noisy, with_noise), (clean, without) = (
        covariance.with_gradient(X[:1], white) for white in (np.ones(1), None)
    )
    unit = np.ones((1, 1))
    return float((noisy - clean)[0, 0]), with_noise(unit) - without(unit)


@dataclass(frozen=True)
class DenseLikelihood:
    """Loaded rows with y in the kernel's units, and the noise that is not the kernel's.

    ``scatter`` is the sum of squares that merging repeated rows took out of y.
    """

    rows: Rows
    noise: float
    scatter: float = 0.0

    @classmethod
    def merging(cls, rows: Rows, noise: float) -> DenseLikelihood:
        """Merge repeated rows, so that weights and repeats give the same numbers."""
        if rows.excess is not None or rows.X.ndim != 2 or rows.X.dtype.kind != "f":
            return cls(rows, noise)
        X, group = np.unique(rows.X, axis=0, return_inverse=True)
        group = group.ravel()
        counts = np.ones(len(rows)) if rows.counts is None else rows.counts
        totals = np.bincount(group, counts)
        # Measuring from a member keeps the mean of equal values exact.
        first = np.zeros((len(X), rows.y.shape[1]))
        first[group] = rows.y
        gaps = counts[:, None] * (rows.y - first[group])
        y = (
            first
            + np.column_stack([np.bincount(group, g) for g in gaps.T]) / totals[:, None]
        )
        scatter = float(counts @ np.sum((rows.y - y[group]) ** 2, axis=1))
        return cls(replace(rows, X=X, y=y, counts=totals), noise, scatter)

    def __call__(self, covariance: KernelCovariance) -> tuple[float, Array]:
        """Return the log marginal likelihood and its gradient."""
        rows, targets = self.rows, self.rows.y.shape[1]
        counts = np.ones(len(rows)) if rows.counts is None else rows.counts
        matrix, backward = covariance.with_gradient(rows.X, 1 / counts)
        matrix = matrix + np.diag(rows.variances(self.noise))
        factor, failed = linalg.lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=1)
        if failed:
            return -np.inf, np.zeros(len(covariance.theta))
        duals = linalg.cho_solve((factor, True), rows.y, check_finite=False)
        determinant = 2 * np.log(np.diag(factor)).sum() + counts.sum() * np.log(
            2 * np.pi
        )
        inverse = linalg.lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        inverse += np.tril(inverse, -1).T
        deviance = np.sum(rows.y * duals) + targets * determinant
        gradient = backward(targets * inverse.T - np.einsum("ik,jk->ij", duals, duals))
        if (counts != 1).any():
            white, by_white = white_noise(covariance, rows.X)
            noise = rows.variances(self.noise + white) * counts
            deviance += targets * (np.log(counts).sum() + (counts - 1) @ np.log(noise))
            deviance += self.scatter / noise[0]
            by_noise = (
                targets * np.sum((counts - 1) / noise) - self.scatter / noise[0] ** 2
            )
            gradient = gradient + by_noise * by_white
        return float(-deviance / 2), -gradient / 2
