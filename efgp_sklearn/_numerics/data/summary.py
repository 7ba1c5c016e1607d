"""The data summary: all that a fit needs from the rows, at a size free of N.

These are steps 2 and 3 of the paper's Algorithm 6.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..fourier import nufft
from ..fourier.costs import pass_bytes
from ..fourier.grid import Grid
from ..fourier.hartley import Array, crop, size_of
from ..support.notices import LongWork
from ..support.resources import Settings
from ..support.threads import thread_count
from .cells import Cells
from .rows import CHUNK_ROWS, Rows, Source
from .stats import Moments, Scaling

# A chunk in float64, its phases, its strengths and FINUFFT's sort.
_BYTES_A_ROW = 80


def _per_output(values: Array, ndim: int) -> Array:
    return values.reshape(-1, *[1] * ndim)


def _skew(weights: Array | None) -> float:
    """Return the mean weight over the geometric mean, at least one.

    A transform's error scales with the former, which a few heavy rows can dominate,
    and has to be small beside ordinary rows.
    """
    if weights is None:
        return 1.0
    return max(1.0, weights.mean() / np.exp(np.log(weights + 1e-300).mean()))


def _pooled(
    phases: Array, strengths: list[Array], grid: Grid, eps: float
) -> tuple[Array, list[Array]]:
    """Merge points on a line that are too close to tell apart, if that leaves few.

    Counting is four times cheaper than spreading. Moving a bin's points to their
    centre of mass errs by the square of its width in radians, over twelve.
    """
    span = 2 * np.pi * grid.box.extent[0] / grid.period[0]
    bins = int(span * grid.doubled[0] / np.sqrt(12 * eps)) + 1
    if not 1 < bins < len(phases) / 6:
        return phases, strengths
    positions = phases - phases.min()
    positions *= bins / span
    index = positions.astype(np.intp)
    weights = strengths[0] if len(strengths[0]) == len(phases) else None
    totals = np.bincount(index, weights)
    filled = np.flatnonzero(totals)
    moments = np.bincount(index, phases if weights is None else phases * weights)
    sums = [np.bincount(index, strength)[filled] for strength in strengths[1:]]
    return moments[filled] / totals[filled], [totals[filled], *sums]


@dataclass(frozen=True)
class Summary:
    """Hartley sums of the weights and of the centred y, on twice the grid's modes.

    Summaries on one grid add, and a smaller grid of the same period is a slice.

    Attributes
    ----------
    toeplitz_vector : ndarray of shape (4 m + 1, ...)
        ``sum w cas(j . phase)``: the paper's v, eq. 20.
    y_sums : ndarray of shape (k, 4 m + 1, ...)
        ``sum w (y - mean) cas(j . phase)``: eq. 21, for centred y.
    moments : Moments
        The moments of y under the same weights.
    eps : float
        The relative accuracy of the sums.
    cells : Cells or None
        The rows binned in space, for models that do not keep their rows.
    """

    grid: Grid
    toeplitz_vector: Array
    y_sums: Array
    moments: Moments
    eps: float
    cells: Cells | None = None

    @classmethod
    def of(
        cls,
        rows: Rows,
        grid: Grid,
        eps: float,
        noise: float,
        truncation_noise: float,
        summary_only: bool,
    ) -> Summary:
        """Summarise one chunk."""
        weights = rows.weights(noise, truncation_noise)
        moments = Moments.of(rows.y, weights)
        std = np.sqrt(moments.scatter / moments.weight)
        scale = np.where(std > 0, std, 1.0)
        strengths = [np.ones(1) if weights is None else weights]
        for y, mean, size in zip(rows.y.T, moments.mean, scale, strict=True):
            strengths.append(y - mean)
            strengths[-1] *= 1 / size if weights is None else weights / size
        phases, finer = grid.phases(rows.X), eps / _skew(weights)
        if grid.ndim == 1:
            phases[0], strengths = _pooled(phases[0], strengths, grid, finer)
        sums = nufft.analyse(phases, strengths, grid.doubled, finer)
        sums[1:] *= _per_output(std, grid.ndim)
        eps = max(eps, nufft.finest_tolerance(grid.doubled))
        cells = (
            Cells.of(rows, grid.box, Cells.shape_for(grid), noise)
            if summary_only
            else None
        )
        return cls(grid, sums[0], sums[1:], moments, eps, cells)

    def _y_sums_about(self, offset: Array) -> Array:
        shift = _per_output(self.moments.mean - offset, self.grid.ndim)
        return self.y_sums + shift * self.toeplitz_vector

    def __add__(self, other: Summary) -> Summary:
        moments = self.moments + other.moments
        y_sums = self._y_sums_about(moments.mean)
        y_sums += other._y_sums_about(moments.mean)
        toeplitz_vector = self.toeplitz_vector + other.toeplitz_vector
        cells = self.cells + other.cells if self.cells and other.cells else None
        eps = max(self.eps, other.eps)
        return Summary(self.grid, toeplitz_vector, y_sums, moments, eps, cells)

    def cropped(self, grid: Grid) -> Summary:
        """Return a view on a smaller grid of the same period."""
        toeplitz_vector, y_sums = (
            crop(a, grid.doubled) for a in (self.toeplitz_vector, self.y_sums)
        )
        return replace(self, grid=grid, toeplitz_vector=toeplitz_vector, y_sums=y_sums)

    def projections(self, scaling: Scaling) -> Array:
        """Return ``sum w y cas(j . phase)`` in the kernel's units, like `y_sums`."""
        scale = _per_output(scaling.scale, self.grid.ndim)
        return self._y_sums_about(scaling.offset) / scale

    def squares(self, scaling: Scaling) -> Array:
        """Return ``sum w y**2`` in the kernel's units, (k,)."""
        return self.moments.squares_about(scaling.offset) / scaling.scale**2


def rows_per_transform(size: int, settings: Settings) -> int:
    """Return a chunk length that outweighs an FFT of ``size``, memory allowing."""
    affordable = settings.grid_memory / (2 * _BYTES_A_ROW * thread_count())
    return int(max(1024, min(max(2 * CHUNK_ROWS, 8 * size), affordable)))


def _reporting(
    function: Callable[[Rows], Summary], total: int, settings: Settings
) -> Callable[[Rows], Summary]:
    """Wrap the work on a chunk so that it keeps the user informed."""
    done, last = [], time.perf_counter()
    work = LongWork(f"The pass over {total:,} rows", "A larger tol would shorten it.")

    def wrapped(rows: Rows) -> Summary:
        nonlocal last
        summary = function(rows)
        done.append(len(rows))
        work.reached(sum(done) / total)
        if time.perf_counter() > last + 2:
            last = time.perf_counter()
            settings.report(f"data pass: {sum(done) / total:.0%}")
        return summary

    return wrapped


def summarise(
    source: Source,
    grid: Grid,
    eps: float,
    noise: float,
    truncation_noise: float,
    settings: Settings,
    summary_only: bool,
) -> Summary:
    """Make one pass over the rows."""
    one_chunk: Callable[[Rows], Summary] = partial(
        Summary.of,
        grid=grid,
        eps=eps,
        noise=noise,
        truncation_noise=truncation_noise,
        summary_only=summary_only,
    )
    if isinstance(source, Rows):
        one_chunk = _reporting(one_chunk, len(source), settings)
    step = rows_per_transform(size_of(grid.doubled), settings)
    one_thread = pass_bytes(grid.modes, 1, nufft.upsampling(grid.doubled, step, eps))
    lanes = max(1, int(2 / 3 * settings.grid_memory / one_thread))
    return source.reduce(one_chunk, step, lanes)
