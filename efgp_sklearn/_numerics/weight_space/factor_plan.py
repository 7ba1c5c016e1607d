"""Grids whose modes are few enough for a Cholesky factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.dataset import Dataset
from ..fourier import costs
from ..fourier.grid import Grid
from ..kernel.prior import mode_variances
from ..support.resources import TooLargeError
from .planner import Layout, Planner
from .reuse import layout_for

# Modes in a grid's corners count down to this share of the density at its faces.
_CORNER_DENSITY = 0.2
# No factor holds a useful part of a larger grid, so its modes are not even counted.
_HOPELESS_MODES = 400_000
_SAMPLED_MODES = 1000


@dataclass(frozen=True)
class FactorPlan:
    """A grid, and how many of its strongest modes to factor."""

    layout: Layout
    grid: Grid
    count: int
    cutoff_index: float


def _significant_modes(
    planner: Planner, layout: Layout, grid: Grid, index: float, most: float
) -> int:
    if not planner.spectrum.stationary_variance:
        # A constant has one mode, and a trend has features of its own.
        return 1
    if grid.size > _HOPELESS_MODES:
        return grid.size
    # On a long axis, a sample of the modes shows soonest that they are far too many.
    stride = grid.modes[0] // _SAMPLED_MODES
    if stride > 1 and planner.spectrum.mixture.rates[layout.partition.on_grid].all():
        period = np.r_[grid.period[0] / stride, grid.period[1:]]
        sample = Grid(grid.box, period, (_SAMPLED_MODES, *grid.modes[1:]))
        if (
            count := stride * _significant_modes(planner, layout, sample, index, most)
        ) > 2 * most:
            return count
    density = planner.table.value(planner.table.densities, index)
    variances = mode_variances(planner.spectrum, layout.partition, grid)
    return max(
        1, int(np.count_nonzero(variances >= _CORNER_DENSITY * density * grid.cell))
    )


def factor_plan(
    planner: Planner,
    dataset: Dataset,
    cutoff_index: float,
    most_modes: float = np.inf,
    patience: float = 1.0,
) -> FactorPlan | None:
    """Return the plan that reaches a cutoff, if the data and the limits allow it."""
    try:
        layout = layout_for(planner, dataset, cutoff_index, patience)
    except TooLargeError:
        return None
    grid, memory = planner.grid(layout, cutoff_index), planner.settings.grid_memory
    if dataset.fixed_grid and not dataset.fixed_grid.covers(grid):
        return None
    if planner.bytes_for(grid) > memory:
        return None
    most = min(most_modes, costs.largest_block(memory))
    if (count := _significant_modes(planner, layout, grid, cutoff_index, most)) > most:
        return None
    return FactorPlan(layout, grid, count, cutoff_index)


def coarse_plan(
    planner: Planner, layout: Layout, dataset: Dataset, cutoff_index: float, count: int
) -> FactorPlan:
    """Return a plan for the ``count`` strongest modes, though they miss the cutoff."""
    count = min(count, costs.largest_block(planner.settings.grid_memory))
    # Partial Gaussians need a fine grid, but few of its modes.
    size = max(
        (30 if planner.spectrum.mixture.has_partial else 2) * count, layout.base.size
    )
    cutoff_index = max(0, min(cutoff_index, planner.highest_index(layout, size)))
    grid = planner.grid(layout, cutoff_index)
    if grid.size > 2 * size:
        grid = layout.base
    grid = dataset.within_summary(grid)
    return FactorPlan(layout, grid, min(count, grid.size), cutoff_index)
