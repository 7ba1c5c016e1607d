"""Checks on a solved grid for the errors that comparing two grids cannot see."""

from __future__ import annotations

import numpy as np

from .cg import row_dots
from .hartley import Array, crop, size_of
from .planning import Planner
from .prior import mode_variances
from .probes import ProbedPrior
from .survey import Scaling
from .system import System

# The summary gives the residual's spectrum reliably out to this multiple of m.
_VISIBLE = 1.5


def _flat(series: Array) -> Array:
    return series.reshape(len(series), -1)


class Residual:
    """The weighted residual ``w (y - mean)`` of a solution, read off the summary.

    Attributes
    ----------
    spectrum : ndarray of shape (k, ...)
        Its Hartley sums, on a grid wider than the solution's.
    squares : ndarray of shape (k,)
        The weighted sum of squared residuals.
    """

    def __init__(self, system: System, weights: Array, scaling: Scaling) -> None:
        grid, summary = system.prior.grid, system.summary
        self.system = system
        self.grid = grid.with_modes(np.ceil(_VISIBLE * np.array(grid.modes)))
        series = system.prior.series(weights)
        projections = crop(summary.projections(scaling), self.grid.modes)
        self.spectrum = projections - system.toeplitz(series, self.grid.modes)
        total = summary.squares(scaling)
        explained = _flat(crop(projections + self.spectrum, grid.modes))
        self.squares = np.maximum(total - row_dots(_flat(series), explained), 0)
        self._resolved = np.maximum(self.squares - (summary.eps + 1e-14) * total, 0)

    def ratio(self, count: float) -> Array:
        """Return the residual's RMS (k,) over what the model expects."""
        rows = max(count, self.system.summary.moments.weight)
        return np.sqrt(self._resolved / rows / self.system.noise)

    def unresolved_error(self, planner: Planner) -> Array:
        """Estimate the error (k,) from structure in y that is finer than the grid."""
        prior, noise = self.system.prior, self.system.noise
        weight, box = self.system.summary.moments.weight, prior.grid.box
        stretch = np.prod(prior.grid.period[box.active] / box.extent[box.active])
        variances = mode_variances(prior.spectrum, prior.split, self.grid)
        crop(variances, prior.grid.modes)[...] = 0
        response = variances / (noise + weight * stretch * variances)
        missed = _flat(self.spectrum * response)
        seen = np.sqrt(stretch * row_dots(missed, missed))

        # Variance that the noise does not explain may hide just past what is visible.
        count, ladder = planner.design.count, planner.ladder
        excess = self.ratio(count) ** 2 - 1 - 3 * np.sqrt(2 / count)
        snr = ladder.value(ladder.snr, ladder.rung_of(self.grid.cutoff))
        hidden = np.sqrt(np.maximum(excess, 0) * noise * count / weight)
        return np.maximum(seen, hidden * snr / (1 + snr) / 2)


def period_error(weights: Array, probed: ProbedPrior) -> Array:
    """Estimate the error (k,) from wrapping around, and from the broad part's rank."""
    prior = probed.prior
    # The seam is the worst place of all, so a region's RMS is lower.
    wrapped = 0.5 * probed.seam(weights)
    if not prior.broad:
        return wrapped
    faint = np.zeros_like(weights)
    faint[:, prior.grid.size :] = (
        weights[:, prior.grid.size :] * prior.broad.like_dropped()
    )
    return np.hypot(wrapped, probed.probes.size(probed(faint)))


def rounding_error(system: System, weights: Array, probed: ProbedPrior) -> Array:
    """Estimate the effect (k,) of rounding in the summary, by perturbing it."""
    prior = system.prior
    series = _flat(prior.series(weights))
    size = 2e-16 * system.summary.moments.weight * np.sqrt(row_dots(series, series))
    if (
        size.max() * np.sqrt(prior.grid.size) * prior.peak / system.noise
        < 1e-11 * np.abs(series).max()
    ):
        return np.zeros(len(weights))
    noise = np.random.default_rng(0).standard_normal(size_of(prior.grid.modes))
    response = system.precondition(prior.transpose(noise.reshape(1, *prior.grid.shape)))
    return size * probed.probes.size(probed(response))
