"""A fitted posterior mean, and its form in weight space: a series (eq. 7)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, Modes
from ..kernel.low_rank import PivotedFactor
from ..kernel.prior import MixtureSplit, Prior
from ..kernel.spectrum import Spectrum
from ..support.lazy import Lazy, lazy

# The promise is twice tol, and the estimate can itself be low by a third.
_WARNING_FACTOR = 1.3
CAUSES = ("truncation", "aliasing", "iterations", "rounding", "cells")


@dataclass(frozen=True)
class Mean(Lazy, ABC):
    """A fitted posterior mean, in the kernel's units.

    Attributes
    ----------
    errors : dict
        The estimated error from each cause, in the units of ``tol``.
    error_on_rows : float
        The estimated error at the training points alone.
    checked_margin : ndarray of shape (d,) or None
        How far outside the box the error was checked; None for everywhere.
    """

    iterations: int
    errors: dict[str, float]
    error_on_rows: float
    checked_margin: Array | None

    @property
    @abstractmethod
    def box(self) -> Box:
        """The box that holds the rows."""

    @property
    @abstractmethod
    def modes(self) -> Modes:
        """The number of frequencies on each axis."""

    @property
    def low_rank_features(self) -> int:
        """The number of features beside the modes."""
        return 0

    @abstractmethod
    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d)."""

    @property
    def checked_outside(self) -> bool:
        """Whether the errors hold everywhere."""
        return self.checked_margin is None

    def unchecked(self, X: Array) -> Array:
        """Return which of X (n, d) lie where the errors were not checked."""
        if self.checked_margin is None:
            return np.zeros(len(X), dtype=bool)
        return ~self.box.contains(X, self.checked_margin)

    @property
    def error(self) -> float:
        """The estimated total error, in the units of ``tol``."""
        return float(np.linalg.norm(list(self.errors.values())))

    def meets(self, tol: float) -> bool:
        """Return whether the estimated error keeps the promise of a tolerance."""
        return self.error <= _WARNING_FACTOR * tol


@dataclass(frozen=True)
class SeriesMean(Mean):
    """A mean in weight space.

    Attributes
    ----------
    low_rank_factor : PivotedFactor or None
        Fixes what the last weights mean; None to factor the low-rank part anew.
    weights : ndarray of shape (k, size)
        The paper's beta: the modes' weights, then the low-rank features'.
    eps : float
        The NUFFT tolerance for evaluating it.
    cusps : callable or None
        What a model from an earlier release adds near its rows.
    """

    spectrum: Spectrum
    grid: Grid
    split: MixtureSplit
    low_rank_factor: PivotedFactor | None
    weights: Array
    eps: float
    cusps: Callable[[Array], Array] | None = None

    @lazy
    def prior(self) -> Prior:
        """The kernel on the grid."""
        return Prior(self.spectrum, self.grid, self.split, self.low_rank_factor)

    @property
    def box(self) -> Box:
        return self.grid.box

    @property
    def modes(self) -> Modes:
        return self.grid.shape

    @property
    def low_rank_features(self) -> int:
        return self.weights.shape[1] - self.grid.size

    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d): step 6 of Algorithm 6."""
        values = self.prior.evaluate(self.weights, X, self.eps)
        if self.cusps is not None:
            values += self.cusps(X)
        return values
