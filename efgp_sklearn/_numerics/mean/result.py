"""A fitted posterior mean, and its form in weight space: a series (eq. 7)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, Modes
from ..kernel.low_rank import PivotedFactor
from ..kernel.prior import MixtureSplit, Prior
from ..kernel.spectrum import Kernel, Spectrum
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
    effects : ndarray of shape (k, p) or None
        Those of the covariates, which a call leaves out.
    """

    iterations: int
    errors: dict[str, float]
    error_on_rows: float
    checked_margin: Array | None
    effects: Array | None = field(default=None, kw_only=True)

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

    @abstractmethod
    def _term(self, kernel: Kernel, gaussians: slice) -> Mean:
        """Return the mean of one term, which has this run of the sum's Gaussians."""

    def terms(self, kernels: list[Kernel]) -> list[Mean]:
        """Return the mean of each term, for kernels that add up to this mean's own."""
        ends = np.cumsum([0] + [len(kernel.spectrum.mixture) for kernel in kernels])
        total, means = sum(kernel.spectrum.effects for kernel in kernels), []
        for kernel, start, stop in zip(kernels, ends, ends[1:], strict=False):
            mean = self._term(kernel, slice(start, stop))
            if self.effects is not None:
                share = kernel.spectrum.effects / (total + 1e-300)
                mean = replace(mean, effects=share * self.effects)
            means.append(mean)
        return means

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

    def _term(self, kernel: Kernel, gaussians: slice) -> Mean:
        # The weights of any term are its own features' sums with the same duals.
        masks = self.split.short[gaussians], self.split.low_rank[gaussians]
        split = MixtureSplit(*masks, self.split.basis)
        whole, own = self.prior, Prior(kernel.spectrum, self.grid, split)
        modal, dense = np.hsplit(self.weights, [self.grid.size])
        weights, factor = [modal * (own.amplitudes / whole.amplitudes).ravel()], None
        if (features := own.low_rank) is not None and whole.low_rank is not None:
            factor = features.factor
            weights.append(whole.low_rank.duals(dense) @ factor.rows.T)
            if features.slope:
                share = features.slope / whole.low_rank.slope
                weights.append(np.sqrt(share) * dense[:, whole.low_rank.rank :])
        return replace(
            self,
            spectrum=kernel.spectrum,
            split=split,
            low_rank_factor=factor,
            weights=np.hstack(weights),
        )

    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d): step 6 of Algorithm 6."""
        values = self.prior.evaluate(self.weights, X, self.eps)
        if self.cusps is not None:
            values += self.cusps(X)
        return values
