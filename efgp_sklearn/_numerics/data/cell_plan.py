"""Choose the cells and the degree of their moments, and the rows that they may take.

Moments err by what their degree leaves out of each wave. A *uniform* plan keeps that
below the NUFFT's own tolerance at every mode, and suits any rows. That would need far
too many cells on a fine grid, where a plan relies on two things instead: the mean is
mostly low frequencies, and rows that fill their surroundings pin its derivatives.
Stations and tracks do not, and are left to the NUFFT.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from ..fourier import costs
from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, Modes
from ..fourier.legendre import degrees_up_to, truncation_error
from .geometry import even_places
from .rows import Rows

# For a grid, cells of some sides (d,), a degree, and the factor by which the places in
# a cell average out its error: the error on filled data over that allowed.
CellGoal = Callable[[Grid, Array, int, float], float]

# A histogram takes 8 (d + 1) bytes a cell, in every task and in a saved model.
MAX_CELLS = 2**21
_MIN_CELLS = 2**13
_MAX_AXES, _MAX_DEGREE = 3, 7
# Fewer rows than this take milliseconds either way, and do not repay loading Numba.
LEAST_ROWS = 200_000
# A predicted error can be far too low, so each of two spare digits is worth this much
# more time. A uniform plan takes any rows, which is worth a third.
_DIGIT_WORTH = 1.1
# Blocks of this many cells on each axis span the shortest wave of a grid.
_BLOCK = 4
# Rows fill their surroundings if a block has this many times the occupied cells that
# a sheet across it would.
_FILL = 1.5
# Pairs of sampled rows in one block, which tell the fill to about a tenth.
_LEAST_PAIRS = 100
# A row that is heavier than this many median ones acts as a station.
_HEAVY = 100
# Rows that `even_places` looks at. They resolve gaps of a 20th of a square's side.
_EVEN_SAMPLE = 30_000
# A stream's later chunks may come back to the places of its first, so no more than this
# is expected of averaging.
_MOST_AVERAGING = 16


def cell_counts(box: Box, wanted: Array, least: float = _MIN_CELLS) -> Modes:
    """Return cells for each axis in the wanted proportions, within the size limits."""
    counts = np.where(box.active, np.maximum(wanted, 1), 1)
    for _ in range(len(counts)):
        free = max(1, int(np.sum(counts > 1)))
        factor = np.clip(counts.prod(), least, MAX_CELLS) / counts.prod()
        counts = np.where(counts > 1, np.maximum(counts * factor ** (1 / free), 1), 1)
    return tuple(np.round(counts).astype(np.intp).tolist())


def _pairs_in_cells(steps: Array, shape: Array, weights: Array) -> float:
    """Return the weighted number of pairs of rows that share their steps (n, d)."""
    cells = np.ravel_multi_index(tuple(steps.T), tuple(shape))
    order = np.argsort(cells)
    firsts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    totals = np.add.reduceat(weights[order], firsts)
    return float(totals @ totals - weights @ weights) / 2


@dataclass(frozen=True)
class CellPlan:
    """Equal cells over a box, and the total degree of their moments.

    Attributes
    ----------
    degree : int
        One makes a histogram, which tells where the rows are but cannot replace them.
    uniform : bool
        Whether the moments are as accurate as a NUFFT for any rows.
    """

    box: Box
    shape: Modes
    degree: int = 1
    uniform: bool = False

    @property
    def size(self) -> int:
        """The number of cells."""
        return prod(self.shape)

    @property
    def sides(self) -> Array:
        """The sides (d,) of a cell."""
        return self.box.extent / np.array(self.shape)

    @property
    def degrees(self) -> tuple[Modes, ...]:
        """Each moment's degree on each axis."""
        return degrees_up_to(self.degree, tuple(self.box.active.tolist()))

    @property
    def scales(self) -> Array:
        """The cells (d,) in a unit of X."""
        return np.array(self.shape) / np.where(self.box.active, self.box.extent, np.inf)

    @property
    def histogram(self) -> CellPlan:
        """The same cells at degree one."""
        return CellPlan(self.box, self.shape)

    def half_width(self, grid: Grid) -> float:
        """Return the most radians from a cell's centre to its edge, in a summary."""
        return float(np.pi * np.linalg.norm(grid.doubled * self.sides / grid.period))

    def bytes(self, n_outputs: int) -> int:
        """Return the size of the moments."""
        return 8 * self.size * len(self.degrees) * (1 + n_outputs)

    def seconds(self, grid: Grid, count: float, n_outputs: int) -> float:
        """Return the rough time to bin some rows and transform their moments."""
        moments = len(self.degrees) * (1 + n_outputs)
        return costs.binning_seconds(count, self.size, moments, grid.modes)

    def repays(self, grid: Grid, count: float, n_outputs: int) -> bool:
        """Return whether moments would be quicker than a NUFFT for so many rows."""
        return (
            self.degree > 1
            and count >= LEAST_ROWS
            and self.seconds(grid, count, n_outputs)
            < costs.pass_seconds(count, grid.modes) * (1 + n_outputs // 2)
        )

    @property
    def sample_size(self) -> int:
        """The rows that `suits` needs."""
        return int(4 * np.sqrt(_LEAST_PAIRS * self.size))

    def suits(self, sample: Rows, peak_weight: float) -> bool:
        """Return whether the moments are accurate for rows like these checked ones."""
        weights = np.ones(len(sample)) if sample.counts is None else sample.counts
        if peak_weight > _HEAVY * np.median(weights):
            return False
        if self.uniform:
            return True
        shape = np.array(self.shape)
        positions = np.clip((sample.X - self.box.lower) * self.scales, 0, shape - 1)
        steps, weights = positions.astype(np.intp), weights / weights.mean()
        in_blocks = _pairs_in_cells(steps // _BLOCK, shape, weights)
        in_cells = _pairs_in_cells(steps, shape, weights)
        sheet = np.minimum(shape, _BLOCK).prod() / _BLOCK
        return in_blocks >= max(_LEAST_PAIRS, _FILL * sheet * in_cells)


def plan_cells(
    grid: Grid,
    eps: float,
    count: float,
    n_outputs: int,
    memory: float,
    goal: CellGoal | None = None,
    shape: Modes | None = None,
    rows: Rows | None = None,
) -> CellPlan:
    """Return the quickest plan for about so many rows, or else a histogram.

    Cells are at least as fine as the grid's Toeplitz vector, unless a ``shape`` fixes
    them. Without a ``goal``, only a uniform plan to ``eps`` will do. Some of the
    ``rows`` can show that a coarser plan is enough.
    """
    box, doubled = grid.box, np.array(grid.doubled)
    least = cell_counts(box, (2 * doubled + 2) * box.extent / grid.period)
    best, least_seconds = CellPlan(box, shape or least), np.inf
    if count < LEAST_ROWS or not 0 < box.active.sum() <= _MAX_AXES:
        return best
    sizes = np.minimum(prod(least) * 2.0 ** np.arange(9, dtype=np.intp), MAX_CELLS)
    finer = (cell_counts(box, np.array(least), size) for size in np.unique(sizes))
    sample = rows.sample(_EVEN_SAMPLE).X if rows else np.zeros((0, grid.ndim))
    # A stream's rows are yet to be checked.
    places = even_places(sample, box, count) if np.isfinite(sample).all() else 0
    for counts in [shape] if shape else finer:
        cells = CellPlan(box, counts)
        sides, highest = cells.sides, cells.half_width(grid)
        averaging = float(np.clip(np.sqrt(places / cells.size), 1, _MOST_AVERAGING))
        for degree in range(2, _MAX_DEGREE + 1):
            uniform = bool(truncation_error(highest, degree) <= eps)
            plan = CellPlan(box, counts, degree, uniform)
            share = 10.0
            if goal and not uniform:
                share = goal(grid, sides, degree, averaging)
            spare = 3 if uniform else -np.log10(np.clip(share, 0.01, 10))
            seconds = plan.seconds(grid, count, n_outputs) / _DIGIT_WORTH**spare
            # A stream holds two copies, beside its summary and its sorted rows.
            fits = plan.bytes(n_outputs) <= memory / 6
            if fits and spare >= 0 and seconds < least_seconds:
                best, least_seconds = plan, seconds
    return (
        best if best.repays(grid, count, n_outputs) else CellPlan(box, shape or least)
    )
