"""The weights that a mean on the rows implies: ``beta = Phi' alpha`` (eqs. 3 and 7)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.rows import add, chunks
from ..fourier import nufft
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..plan.problem import Problem
from .mean_plan import mean_planner

# No prediction uses these weights, so a larger grid is not worth its memory.
_MOST_MODES = 2e6
_CHUNK_ROWS = 2**21


def implied_weights(problem: Problem, X: Array, duals: Array, cutoff: Array) -> Array:
    """Return the weights (k, size) of modes up to a cutoff (d,), for duals (k, n)."""
    geometry = replace(problem.dataset.geometry, box=Box.around(X))
    planner = mean_planner(problem, extrapolates=False).changed(geometry=geometry)
    index = planner.table.index_of(cutoff)
    layout = planner.layout(index)
    index = max(0, min(index, planner.highest_index(layout, _MOST_MODES)))
    grid = planner.grid(layout, index)
    while grid.size > 4 * _MOST_MODES and any(
        np.greater(grid.modes, layout.base.modes)
    ):
        grid = grid.with_modes(np.maximum(np.array(grid.modes) // 2, layout.base.modes))
    sums = add(
        nufft.analyse(grid.phases(X[p]), list(duals[:, p]), grid.modes, 1e-13)
        for p in chunks(len(X), _CHUNK_ROWS)
    )
    return Prior(planner.spectrum, grid, layout.partition).transpose(sums)
