"""The posterior mean: a series on the grid, and spikes at the training rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..caching import Cached
from ..data.rows import Rows
from ..data.survey import Scaling
from ..fourier.grid import Grid
from ..fourier.hartley import Array
from ..kernel.prior import Prior, Split
from ..kernel.spectrum import Spectrum
from ..threads import thread_count


@dataclass(frozen=True)
class Spikes(Cached):
    """The dropped frequencies' share of the mean, at and very near each row.

    A rough kernel's exact mean has a cusp at every row that no affordable grid
    resolves. Its height is the dropped variance times the row's dual weight.
    """

    X: Array
    heights: Array
    radius: Array

    @classmethod
    def of(cls, prior: Prior, residuals: Array, rows: Rows, noise: float) -> Spikes:
        """Return the spikes for the residuals (n, k) of rows at distinct places."""
        share = prior.tail / (rows.variances(noise) + prior.tail)
        # The dropped part of the kernel first crosses zero about this far out.
        radius = 0.2 / prior.grid.cutoff[prior.grid.box.active].min()
        aspect = prior.grid.cutoff[prior.grid.box.active].min() / prior.grid.cutoff
        radius = np.where(prior.grid.box.active, radius * aspect, radius)
        return cls(rows.X, share[:, None] * residuals, radius)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree((self.X - self.X[0]) / self.radius, balanced_tree=False)

    def __call__(self, X: Array) -> Array:
        """Return the spikes' values (n, k) at X (n, d)."""
        scaled = np.clip((X - self.X[0]) / self.radius, -1e150, 1e150)
        workers = thread_count() if len(X) > 10_000 else 1
        distance, row = self._tree.query(
            scaled, distance_upper_bound=1, workers=workers
        )
        row = np.minimum(row, len(self.X) - 1)
        return np.maximum(1 - distance, 0)[:, None] * self.heights[row]


@dataclass(frozen=True)
class Mean(Cached):
    """A fitted posterior mean.

    Attributes
    ----------
    weights : ndarray of shape (k, size)
    errors : dict
        The estimated error from each cause, in the units of ``tol``.
    skirt : ndarray of shape (d,) or None
        How far outside the box the error was checked; None for everywhere.
    error_on_rows : float
        The estimated error at the training points alone.
    """

    spectrum: Spectrum
    grid: Grid
    split: Split
    weights: Array
    scaling: Scaling
    spikes: Spikes | None
    eps: float
    iterations: int
    errors: dict[str, float]
    skirt: Array | None
    error_on_rows: float = np.inf

    @classmethod
    def of(cls, prior: Prior, *rest: Any) -> Mean:
        """Return the mean on a prior, given the fields that follow ``split``."""
        mean = cls(prior.spectrum, prior.grid, prior.split, *rest)
        vars(mean)["prior"] = prior
        return mean

    @cached_property
    def prior(self) -> Prior:
        """The kernel on the grid."""
        return Prior(self.spectrum, self.grid, self.split)

    @property
    def error(self) -> float:
        """The estimated total error, in the units of ``tol``."""
        return float(np.linalg.norm(list(self.errors.values())))

    def latent(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d), in the kernel's units."""
        values = self.prior.evaluate(self.weights, X, self.eps)
        if self.spikes is not None:
            values += self.spikes(X)
        return values

    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d), in the units of y."""
        values = self.latent(X)
        values *= self.scaling.scale
        values += self.scaling.offset
        return values
