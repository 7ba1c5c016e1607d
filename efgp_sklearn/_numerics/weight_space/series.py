"""A posterior mean in weight space: a series (eq. 7)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, Modes
from ..kernel.low_rank import PivotedFactor
from ..kernel.prior import Partition, Prior
from ..kernel.spectrum import Kernel, Spectrum
from ..solver.mean import Mean
from ..support.lazy import lazy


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
    known_prior : Prior or None
        The `prior`, if it is at hand.
    """

    spectrum: Spectrum
    grid: Grid
    partition: Partition
    low_rank_factor: PivotedFactor | None
    weights: Array
    eps: float
    cusps: Callable[[Array], Array] | None = None
    known_prior: Prior | None = None

    @classmethod
    def of(cls, prior: Prior, weights: Array, eps: float, **common: Any) -> SeriesMean:
        """Return the series of a prior's weights; the rest is as for `Mean`."""
        return cls(
            **common,
            spectrum=prior.spectrum,
            grid=prior.grid,
            partition=prior.partition,
            low_rank_factor=None if prior.low_rank is None else prior.low_rank.factor,
            weights=weights,
            eps=eps,
            known_prior=prior,
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"known_prior": None}

    @lazy
    def prior(self) -> Prior:
        """The kernel on the grid."""
        return self.known_prior or Prior(
            self.spectrum, self.grid, self.partition, self.low_rank_factor
        )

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
        masks = self.partition.on_grid[gaussians], self.partition.low_rank[gaussians]
        partition = Partition(*masks, self.partition.basis)
        whole, own = self.prior, Prior(kernel.spectrum, self.grid, partition)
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
            partition=partition,
            low_rank_factor=factor,
            weights=np.hstack(weights),
            known_prior=own,
        )

    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d): step 6 of Algorithm 6."""
        values = self.prior.evaluate(self.weights, X, self.eps)
        if self.cusps is not None:
            values += self.cusps(X)
        return values
