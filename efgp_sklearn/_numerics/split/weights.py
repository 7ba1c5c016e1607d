"""The weights that a mean on the rows implies: ``beta = Phi' alpha`` (eqs. 3 and 7)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.rows import add, chunks
from ..fourier import nufft
from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..plan.problem import Problem
from ..weight_space.mean_plan import mean_planner
from .result import SplitMean

# No prediction uses these weights, so a larger grid is not worth its memory.
_MOST_MODES = 2e6
_CHUNK_ROWS = 2**21


def feature_weights(problem: Problem, mean: SplitMean) -> Array:
    """Return the posterior mean (k, size) of the weights of the smooth part's modes."""
    geometry = replace(problem.dataset.geometry, box=mean.box)
    planner = mean_planner(problem, extrapolates=False).changed(geometry=geometry)
    cutoff = np.where(
        mean.box.active, 0.5 / (min(mean.split.width, 1) * mean.split.metric), np.inf
    )
    index = planner.table.index_of(cutoff)
    layout = planner.layout(index)
    index = max(0, min(index, planner.highest_index(layout, _MOST_MODES)))
    grid = planner.grid(layout, index)
    while grid.size > 4 * _MOST_MODES and any(
        np.greater(grid.modes, layout.base.modes)
    ):
        grid = grid.with_modes(np.maximum(np.array(grid.modes) // 2, layout.base.modes))
    sums = add(
        nufft.analyse(grid.phases(mean.X[p]), list(mean.duals[:, p]), grid.modes, 1e-13)
        for p in chunks(len(mean.X), _CHUNK_ROWS)
    )
    return Prior(planner.spectrum, grid, layout.partition).transpose(sums)
