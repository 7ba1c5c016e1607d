"""The chain rule from a prior on a grid back to the kernel's log-hyperparameters.

The costly factor, the derivative of the likelihood by the prior, is analytic. The
prior's own derivatives are cheap central differences, which any kernel allows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from ..fourier.grid import Grid
from ..fourier.hartley import Array
from ..kernel.low_rank import LowRankBasis, PivotedFactor, negligible_variance
from ..kernel.prior import Partition, Prior, mode_variances, truncation_variance
from ..kernel.spectrum import Kernel, Spectrum

_STEP = 1e-4


def differentiable_prior(spectrum: Spectrum, grid: Grid, partition: Partition) -> Prior:
    """Return a prior whose low-rank features also span their derivatives by theta.

    Those of a Gaussian do so anyway. But a change of period turns ``cos(t)`` into
    ``t sin(t)``, so such functions get a negligible variance of their own.
    """
    factor = None
    if partition.basis is not None and len(partition.basis.carriers) > 1:
        covariance = LowRankBasis(grid, partition.basis).covariance(
            spectrum.mixture[partition.low_rank]
        )
        cut = negligible_variance(partition.basis, covariance)
        seasonal = np.arange(
            prod(partition.basis.terms), len(covariance), dtype=np.intp
        )
        covariance[seasonal, seasonal] += 10 * cut
        factor = PivotedFactor.of(covariance, cut)
    return Prior(spectrum, grid, partition, factor)


def _slopes_of_parts(
    kernel: Kernel, parts: Callable[[Spectrum], tuple[Array, ...]]
) -> list[Array]:
    """Return the derivative (p, ...) of each part of a spectrum by theta."""
    theta, here, rows = kernel.theta, kernel.spectrum, []
    for unit in np.eye(len(theta)):
        ends, span = [], 0.0
        for sign in (1, -1):
            moved = kernel.with_theta(theta + sign * _STEP * unit).spectrum
            # If a step adds a harmonic, the partition no longer fits; go one-sided.
            usable = len(moved.mixture) == len(here.mixture)
            ends.append(parts(moved if usable else here))
            span += _STEP * usable
        rows.append([(a - b) / span for a, b in zip(*ends, strict=True)])
    return [np.array(column) for column in zip(*rows, strict=True)]


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of a scalar by the parts of a prior.

    Attributes
    ----------
    by_log_variance : ndarray of shape (prior.size,)
        By the log of each weight's prior variance.
    by_features : ndarray of shape (rank, rank)
        By the prior covariance of the low-rank features' weights.
    positions : ndarray or None
        The modes in use, if the others count as dropped.
    """

    prior: Prior
    by_log_variance: Array
    by_features: Array
    by_noise: float
    by_truncation: float
    positions: Array | None


class Tangents:
    """The derivatives of a prior's parts by each of p log-hyperparameters."""

    def __init__(self, kernel: Kernel, prior: Prior) -> None:
        self.prior = prior
        here = kernel.spectrum
        self.modes, by_basis, scalars = _slopes_of_parts(kernel, self._parts)
        # In the basis itself, the rounding of these differences would be magnified by
        # the long Fourier series of high polynomials. The features are well scaled.
        self._features = (
            [prior.low_rank.whitened(each) for each in by_basis]
            if prior.low_rank
            else []
        )
        self.tail, self.white, slope = np.transpose(scalars)
        self._log_slope = slope / (here.slope or 1)

    def _parts(self, spectrum: Spectrum) -> tuple[Array, Array, Array]:
        grid = self.prior.grid
        partition = self.prior.partition
        low_rank = self.prior.low_rank
        variances = mode_variances(spectrum, partition, grid)
        variances[grid.modes] += spectrum.constant
        basis = np.zeros((0, 0))
        if low_rank and low_rank.rank:
            basis = low_rank.basis.covariance(spectrum.mixture[partition.low_rank])
        tail = truncation_variance(spectrum, partition, grid)
        return (
            variances.ravel(),
            basis,
            np.array([tail, spectrum.white, spectrum.slope]),
        )

    def gradient(self, sensitivity: Sensitivity) -> Array:
        """Return the gradient (p,) of the scalar."""
        prior, size = self.prior, self.prior.grid.size
        by_mode = sensitivity.by_log_variance[:size] / prior.variances.ravel()
        if sensitivity.positions is not None:
            used = by_mode[sensitivity.positions]
            by_mode[:] = sensitivity.by_truncation
            by_mode[sensitivity.positions] = used
        total = self.modes @ by_mode
        total += (
            sensitivity.by_truncation * self.tail + sensitivity.by_noise * self.white
        )
        if prior.low_rank:
            total += [np.vdot(sensitivity.by_features, each) for each in self._features]
            trend = sensitivity.by_log_variance[size + prior.low_rank.rank :]
            total += trend.sum() * self._log_slope
        return total

    def weight_moves(self, weights: Array) -> Array:
        """Return weights (p, size) for the functions ``dK alpha`` of one output."""
        prior, size = self.prior, self.prior.grid.size
        moves = np.zeros((len(self.modes), prior.size))
        moves[:, :size] = self.modes * (weights[:size] / prior.variances.ravel())
        if low_rank := prior.low_rank:
            end = size + low_rank.rank
            moves[:, end:] = np.outer(self._log_slope, weights[end:])
            moves[:, size:end] = [each @ weights[size:end] for each in self._features]
        return moves
