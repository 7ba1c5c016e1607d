"""Checks on a solved grid for the errors that comparing two grids cannot see."""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from ..data.stats import Scaling
from ..data.summary import Summary
from ..fourier.hartley import Array, crop, outer_sum, size_of
from ..fourier.toeplitz import to_samples
from ..kernel.prior import mode_variances
from ..solver.cg import row_dots
from .checkpoints import PriorAtCheckpoints
from .planner import Planner
from .solve import WeightSpaceSolve
from .system import System

# The summary gives the residual's spectrum reliably out to this multiple of m.
_VISIBLE = 1.5
# Density is averaged over about this many rows, and is a gap below this share.
_ROWS_A_CELL, _GAP_DENSITY = 40, 0.15
# Among dense rows, a response grows at most so much after these first steps.
_FIRST_STEPS, _LATER_GROWTH = 6, 2.0


def _flat(series: Array) -> Array:
    return series.reshape(len(series), -1)


class Residual:
    """The weighted residual ``w (y - mean)`` of a solution, read off the summary.

    Attributes
    ----------
    spectrum : ndarray of shape (k, ...)
        Its Hartley sums, on a grid wider than the solution's.
    ratio : ndarray of shape (k,)
        Its RMS over what the model expects: each of ``count`` rows, whatever its
        weight, adds the noise variance to the weighted sum of squares.
    """

    def __init__(
        self, system: System, weights: Array, scaling: Scaling, count: float
    ) -> None:
        grid, summary = system.prior.grid, system.summary
        self.system = system
        self.grid = grid.with_modes(np.ceil(_VISIBLE * np.array(grid.modes)))
        series = system.prior.series(weights)
        projections = summary.projections(scaling, self.grid.modes)
        self.spectrum = projections - system.toeplitz(series, self.grid.modes)
        total = summary.squares(scaling)
        explained = _flat(crop(projections + self.spectrum, grid.modes))
        squares = total - row_dots(_flat(series), explained)
        resolved = np.maximum(squares - (summary.eps + 1e-14) * total, 0)
        self.ratio = np.sqrt(resolved / count / system.noise)

    def unresolved_error(self, planner: Planner) -> Array:
        """Estimate the error (k,) from structure in y that is finer than the grid.

        A dropped mode of prior variance v would take the residual's sum r at its
        frequency to a coefficient of about ``r v / (noise + W v)``, for the weight W
        that the rows would have over a whole period.
        """
        prior, noise = self.system.prior, self.system.noise
        weight, box = self.system.summary.moments.weight, prior.grid.box
        stretch = np.prod(prior.grid.period[box.active] / box.extent[box.active])
        variances = mode_variances(prior.spectrum, prior.partition, self.grid)
        crop(variances, prior.grid.modes)[...] = 0
        response = variances / (noise + weight * stretch * variances)
        missed = _flat(self.spectrum * response)
        seen = np.sqrt(stretch * row_dots(missed, missed))

        # Variance that the noise does not explain may hide just past what is visible.
        count, table = planner.geometry.count, planner.table
        excess = self.ratio**2 - 1 - 3 * np.sqrt(2 / count)
        snr = table.value(table.snr, table.index_of(self.grid.cutoff))
        hidden = np.sqrt(np.maximum(excess, 0) * noise * count / weight)
        return np.maximum(seen, hidden * snr / (1 + snr) / 2)


def aliasing_error(
    weights: Array, at_checkpoints: PriorAtCheckpoints, wrap_around: bool
) -> Array:
    """Estimate the error (k,) from the periodic copies and from omitted features.

    The series is set to zero halfway to the data's copy. Its size there is both what
    that cut loses and what the copy adds.
    """
    prior = at_checkpoints.prior
    # No place is worse than that one, so a region's RMS is about half as large.
    wrapped = (
        0.5 * at_checkpoints.wrap_around(weights)
        if wrap_around
        else np.zeros(len(weights))
    )
    if not prior.low_rank:
        return wrapped
    faint = np.zeros_like(weights)
    faint[:, prior.grid.size :] = (
        weights[:, prior.grid.size :] * prior.low_rank.omitted_scales()
    )
    return np.hypot(wrapped, at_checkpoints.checkpoints.size(at_checkpoints(faint)))


def rounding_error(
    system: System, weights: Array, at_checkpoints: PriorAtCheckpoints, allowed: Array
) -> Array:
    """Estimate the effect (k,) of rounding in the summary.

    Each of its sums is off by about ``2e-16 W |series|``. That much noise goes through
    the preconditioner, which stands in for the inverse of A.
    """
    prior = system.prior
    series = _flat(prior.series(weights))
    size = 2e-16 * system.summary.moments.weight * np.sqrt(row_dots(series, series))
    worst = size * np.sqrt(prior.grid.size) * prior.peak / system.noise
    if (worst <= 1e-5 * allowed).all():
        return worst
    noise = np.random.default_rng(0).standard_normal(size_of(prior.grid.modes))
    response = system.precondition(prior.transpose(noise.reshape(1, *prior.grid.shape)))
    return size * at_checkpoints.checkpoints.size(at_checkpoints(response))


def cell_error(
    system: System,
    weights: Array,
    at_checkpoints: PriorAtCheckpoints,
    scaling: Scaling,
    steps: int,
    allowed: Array,
) -> Array:
    """Estimate the effect (k,) of the degrees that cell moments left out.

    One digit of it takes a small part of the ``steps`` of a solve.
    """
    prior, summary = system.prior, system.summary
    if summary.cell_error is None:
        return np.zeros(len(weights))
    projections, image = summary.cell_errors(prior.series(weights), scaling)
    cg = WeightSpaceSolve(system, prior.transpose(projections - image))
    most = min(steps, 2 + steps // 6)
    cg.advance(min(most, _FIRST_STEPS))
    if cg.iterations < most and at_checkpoints.checkpoints.checked_margin is not None:
        early = _LATER_GROWTH * at_checkpoints.checkpoints.size(
            at_checkpoints(cg.solution)
        )
        if (early < 0.1 * allowed).all():
            return early
    cg.advance(most - cg.iterations)
    return at_checkpoints.checkpoints.size(at_checkpoints(cg.solution))


def fills_box(summary: Summary, count: float) -> bool:
    """Return whether the smoothed density of the rows is nowhere near zero."""
    grid, box = summary.grid, summary.grid.box
    share = (_ROWS_A_CELL / count) ** (1 / max(1, box.active.sum())) / np.sqrt(
        4 * np.pi
    )
    # Gaussian widths in radians, no finer than the summary's modes can carry.
    half_angles = np.pi * box.extent / grid.period
    widths = np.maximum(2 * share * half_angles, 3 / np.maximum(grid.doubled, 1))
    modes = np.minimum(np.ceil(3 / widths), grid.doubled).astype(np.intp)
    shape = tuple(fft.next_fast_len(2 * m + 1, real=True) for m in modes)
    tapers, uniform, inside = [], [], []
    for m, n, width, half in zip(modes, shape, widths, half_angles, strict=True):
        angles = 2 * np.pi * fft.fftfreq(n)
        tapers.append(
            np.exp(-0.5 * (width * np.arange(-m, m + 1, dtype=np.intp)[None]) ** 2)
        )
        inside.append(np.flatnonzero(np.abs(angles) <= half))
        ends = [
            special.ndtr((end - angles[inside[-1]]) / width) for end in (half, -half)
        ]
        uniform.append(
            ((ends[0] - ends[1]) * np.pi / half if half else np.ones(1))[None]
        )
    one = np.ones(1)
    smoothed = to_samples(
        crop(summary.toeplitz_vector, modes) * outer_sum(one, tapers), shape
    )
    expected = summary.moments.weight * outer_sum(one, uniform)
    return bool((smoothed[np.ix_(*inside)] > _GAP_DENSITY * expected).all())
