"""Choose a stream's grid at its first chunk."""

from __future__ import annotations

import numpy as np

from ..data.cell_plan import plan_cells
from ..data.data_pass import DataPass
from ..data.geometry import DataGeometry
from ..data.rows import Rows
from ..data.summary import Summary
from ..fourier.grid import Box
from ..kernel.spectrum import Kernel
from ..plan.truncation import TruncationTable
from ..support.resources import Settings
from .planner import Planner

DEFAULT_EXPECTED_ROWS = 10_000_000
# The grid cannot grow later, so it allows for rows this clustered, duals this much
# larger than the prior's, and it spends only this share of the tolerance.
_CLUSTERING, _MISFIT_FACTOR, _SHARE = 3.0, 10.0, 0.5
# For a search, by dimension: a margin, over the box, at which any longer length scale
# fits the low-rank basis, and modes that leave room for a shorter one.
_LEARNING_MARGIN = (0.3, 0.45, 1.0, 0.0, 0.0)
_LEARNING_MODES = (2000, 128, 24, 0, 0)
# Without a search: modes that cost next to nothing, by dimension.
_LEAST_MODES = (512, 32, 0, 0, 0)
# Modes beyond the planned ones may bring a grid to this size.
_ROOMY_MODES = 40_000
# They aim at this share of the error, since extrapolating from a cluster magnifies it.
_SPARE_SHARE = 0.003

_SAMPLED_ROWS = 2000


def _mean_square(rows: Rows) -> float:
    """Return about the largest output's mean square; zero if no row has a weight."""
    y = rows.sample(_SAMPLED_ROWS).without_covariates().y
    return float(np.mean(y**2, axis=0).max()) if len(y) else 0.0


def plan_stream(
    kernel: Kernel,
    box: Box,
    expected: float,
    noise: float,
    settings: Settings,
    learning: bool,
    first: Rows,
    normalize: bool,
) -> DataPass:
    """Return a pass whose grid, tolerance and cells serve up to ``expected`` rows.

    The cells allow for rows that lie like the ``first`` ones, and the grid and the
    tolerance for a y as large as theirs.
    """
    n_outputs, n_covariates = first.n_outputs, first.n_covariates
    geometry = DataGeometry(
        box, expected, expected, _CLUSTERING, n_outputs, n_covariates
    )
    spectrum = kernel.spectrum
    spread = np.sqrt(spectrum.variance_over(box.extent) + noise)
    allowed = settings.tol * spread
    planner = Planner(
        spectrum,
        geometry,
        noise,
        settings,
        allowed,
        _MISFIT_FACTOR,
        extrapolates=True,
        free_period=learning and kernel.has_free_period,
    )
    table = planner.table
    # Few rows at low noise can need more modes than many rows do.
    sparse = TruncationTable(spectrum, DataGeometry(box, 1000, 1000), noise)
    errors = np.maximum(table.errors(), sparse.errors())
    index = table.index_where(errors, _SHARE * allowed)
    if len(spectrum.mixture) < 10:
        # A few Gaussians, unlike a Matern's power law, make more digits nearly free.
        index = max(
            index, min(table.index_where(errors, _SPARE_SHARE * allowed), index + 8)
        )
    layout, row = planner.layout(index), max(0, int(box.active.sum()) - 1)
    if learning:
        margin = np.maximum(
            1.3 * layout.base.margin, _LEARNING_MARGIN[row] * box.extent
        )
        period = planner.period_for(np.where(box.active, margin, 0))
        layout = planner.layout_on(period) or layout
    grid = planner.grid(layout, planner.affordable(layout, index))
    least = (_LEARNING_MODES if learning else _LEAST_MODES)[row] * box.active
    for growth in (3, 2, 1.5, 1.2, 1) if learning else (1.3, 1):
        roomy = grid.with_modes(
            np.maximum(np.ceil(growth * np.array(grid.modes)), least)
        )
        small = roomy.size < _ROOMY_MODES * (10 if learning else 1) or growth == 1
        if small and planner.bytes_for(roomy) < settings.grid_memory / 2:
            grid = roomy
            break
    square = max(spread**2, 1.0 if normalize else _mean_square(first))
    # Past the edges the mean falls from y to zero, so its error there grows with y.
    prior = max(spread**2, spectrum.constant + spectrum.stationary_variance)
    spare = table.index_where(errors, _SPARE_SHARE * allowed * np.sqrt(prior / square))
    spare = max(0, min(spare, planner.highest_index(layout, _ROOMY_MODES)))
    roomy = grid.with_modes(np.maximum(grid.modes, planner.grid(layout, spare).modes))
    if planner.bytes_for(roomy) < settings.grid_memory / 2:
        grid, index = roomy, max(index, spare)
    # A misfit of about the noise is the difference of terms as large as y**2.
    eps = min(planner.transform_tolerance(index, settings.tol), 3e-4 * noise / square)
    # A search may lower the noise by decades, and the misfit's rounding grows as much.
    eps = max(eps / (3000 if learning else 1), 1e-15)
    planner = planner.changed(allowed_error=allowed / (10 if learning else 1))
    cell_plan = plan_cells(
        grid,
        eps,
        0 if n_covariates else expected,
        n_outputs,
        settings.grid_memory,
        planner.cell_goal,
        rows=first,
    )
    return DataPass(grid, eps, cell_plan, settings, keep_cells=True)


def plan_resumed(summary: Summary, expected: float, settings: Settings) -> DataPass:
    """Return a pass that adds to a summary, on the cells of its histogram."""
    assert summary.cells is not None
    grid, eps, shape = summary.grid, summary.eps, summary.cells.plan.shape
    count = 0 if summary.moments.n_covariates else expected
    cell_plan = plan_cells(
        grid, eps, count, len(summary.y_sums), settings.grid_memory, shape=shape
    )
    return DataPass(grid, eps, cell_plan, settings, keep_cells=True)
