"""A posterior mean in weight space: a series (eq. 7)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, Modes
from ..kernel.low_rank import PivotedFactor
from ..kernel.prior import Partition, Prior, evaluate_series
from ..kernel.spectrum import Kernel, Spectrum
from ..solver.mean import Mean, central_differences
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
        own = self.prior.term(kernel.spectrum, gaussians)
        modal, dense = np.hsplit(self.weights, [self.grid.size])
        ratios, of_features = self.prior.shares_of(own)
        return replace(
            self,
            spectrum=kernel.spectrum,
            partition=own.partition,
            low_rank_factor=None if own.low_rank is None else own.low_rank.factor,
            weights=np.hstack([modal * ratios, dense @ of_features]),
            known_prior=own,
        )

    def gradient(self, X: Array, steps: Array) -> Array:
        grid, prior = self.grid, self.prior
        found = np.empty((len(X), grid.ndim, len(self.weights)))
        if (inside := grid.box.contains(X)).any():
            series = prior.series(self.weights)
            each = [grid.differentiated(series, axis) for axis in range(grid.ndim)]
            values = evaluate_series(grid, np.vstack(each), X[inside], self.eps)
            found[inside] = values.reshape(-1, *found.shape[1:])
        if len(outer := X[~inside]):
            # The transform's own error is rough, so differences need all its digits.
            beyond = partial(prior.evaluate_outside, self.weights, outer, eps=1e-14)
            found[~inside] = central_differences(beyond, outer, steps)
        return found

    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d): step 6 of Algorithm 6."""
        values = self.prior.evaluate(self.weights, X, self.eps)
        if self.cusps is not None:
            values += self.cusps(X)
        return values
