"""The posterior mean: a series on the grid (eq. 7), and cusps at the training rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..data.rows import Rows
from ..fourier.grid import Grid
from ..fourier.hartley import Array
from ..kernel.low_rank import PivotedFactor
from ..kernel.prior import MixtureSplit, Prior
from ..kernel.spectrum import Spectrum
from ..support.lazy import Lazy, lazy
from ..support.threads import thread_count

# The promise is twice tol, and the estimate can itself be low by a third.
_WARNING_FACTOR = 1.3


@dataclass(frozen=True)
class Cusps(Lazy):
    """The dropped frequencies' share of the mean, at and very near each row.

    By eq. 3 that share is the dropped part of the kernel, centred on each row, times
    the row's dual weight. For a rough kernel it is a narrow peak that no affordable
    grid resolves, and it is taken as a cone.
    """

    X: Array
    heights: Array
    radius: Array

    @classmethod
    def of(cls, prior: Prior, residuals: Array, rows: Rows, noise: float) -> Cusps:
        """Return the cusps for the residuals (n, k) of rows at distinct places."""
        share = prior.tail / (rows.variances(noise) + prior.tail)
        # The dropped part of the kernel first crosses zero about this far out.
        active, cutoff = prior.grid.box.active, prior.grid.cutoff
        radius = 0.2 / np.where(active, cutoff, cutoff[active].min())
        return cls(rows.X, share[:, None] * residuals, radius)

    @lazy
    def _tree(self) -> KDTree:
        return KDTree((self.X - self.X[0]) / self.radius, balanced_tree=False)

    def __call__(self, X: Array) -> Array:
        """Return the cusps' values (n, k) at X (n, d)."""
        scaled = np.clip((X - self.X[0]) / self.radius, -1e150, 1e150)
        workers = thread_count() if len(X) > 10_000 else 1
        distance, row = self._tree.query(
            scaled, distance_upper_bound=1, workers=workers
        )
        row = np.minimum(row, len(self.X) - 1)
        return np.maximum(1 - distance, 0)[:, None] * self.heights[row]


@dataclass(frozen=True)
class Mean(Lazy):
    """A fitted posterior mean, in the kernel's units.

    Attributes
    ----------
    low_rank_factor : PivotedFactor or None
        Fixes what the last weights mean; None to factor the low-rank part anew.
    weights : ndarray of shape (k, size)
        The paper's beta: the modes' weights, then the low-rank features'.
    eps : float
        The NUFFT tolerance for evaluating it.
    errors : dict
        The estimated error from each cause, in the units of ``tol``.
    error_on_rows : float
        The estimated error at the training points alone.
    checked_margin : ndarray of shape (d,) or None
        How far outside the box the error was checked; None for everywhere.
    """

    spectrum: Spectrum
    grid: Grid
    split: MixtureSplit
    low_rank_factor: PivotedFactor | None
    weights: Array
    cusps: Cusps | None
    eps: float
    iterations: int
    errors: dict[str, float]
    error_on_rows: float
    checked_margin: Array | None

    @lazy
    def prior(self) -> Prior:
        """The kernel on the grid."""
        return Prior(self.spectrum, self.grid, self.split, self.low_rank_factor)

    @property
    def error(self) -> float:
        """The estimated total error, in the units of ``tol``."""
        return float(np.linalg.norm(list(self.errors.values())))

    def meets(self, tol: float) -> bool:
        """Return whether the estimated error keeps the promise of a tolerance."""
        return self.error <= _WARNING_FACTOR * tol

    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d): step 6 of Algorithm 6."""
        values = self.prior.evaluate(self.weights, X, self.eps)
        if self.cusps is not None:
            values += self.cusps(X)
        return values
