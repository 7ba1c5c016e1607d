"""Weigh the best period for a kernel against that of the summary in hand."""

from __future__ import annotations

from ..data.dataset import Dataset
from ..support.resources import TooLargeError
from .planner import Layout, Planner

# A search keeps a period that costs this little more, to spare itself a change of grid.
_NEGLIGIBLE_SECONDS = 0.03


def fixed_grid_holds(planner: Planner, dataset: Dataset) -> bool:
    """Return whether a summary that cannot be made again serves a planner, if any."""
    if not (fixed := dataset.fixed_grid):
        return True
    layout = planner.layout_on(fixed.period)
    return bool(layout and fixed.covers(layout.base))


def layout_for(
    planner: Planner, dataset: Dataset, cutoff_index: float, patience: float = 1.0
) -> Layout:
    """Return a layout, on the summary in hand unless ``patience`` times the slower."""
    held = dataset.summary and planner.layout_on(dataset.summary.grid.period)
    if fixed := dataset.fixed_grid:
        if held and fixed.covers(held.base):
            return held
        raise TooLargeError(
            "The model kept a summary of its rows on a grid that cannot hold this "
            "kernel. Fit again, starting from a kernel nearer to this one."
        )
    best = planner.layout(cutoff_index)
    if not held or (patience == 1 and planner.loses_digits(held)):
        return best
    grid = planner.grid(held, cutoff_index)
    one_pass = dataset.geometry.pass_seconds(grid.modes)
    afresh = planner.seconds(best, planner.grid(best, cutoff_index)) + one_pass
    allowed = patience * afresh + _NEGLIGIBLE_SECONDS * (patience > 1)
    return (
        held if planner.seconds(held, grid) < allowed and dataset.has(grid, 1) else best
    )
