"""Warnings that say how far a result may be off, and what to change."""

from __future__ import annotations

import sys
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from ._core.costs import grid_bytes
from ._core.mean.result import Mean
from ._core.plan.dataset import Dataset
from ._core.resources import Settings, format_bytes

# The promise is twice tol, and the estimate can itself be low by a third.
WARNING_FACTOR = 1.3


def warn(message: str) -> None:
    """Issue a `ConvergenceWarning` at the caller's line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        (__package__, "functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def _grid_advice(
    mean: Mean, settings: Settings, dataset: Dataset, planned: float | None
) -> str:
    """Name what kept the grid too coarse: memory, or a summary that came first."""
    fixed, memory = dataset.fixed_grid, settings.grid_memory
    if fixed is None or grid_bytes(fixed.modes, dataset.design.targets) > memory / 2:
        return (
            f"The grid ({mean.grid} modes) is too coarse for these data within "
            f"max_memory={format_bytes(memory)}. Raise max_memory or tol, or use more "
            "noise or a smoother kernel."
        )
    if planned is None:
        return (
            "The model kept only a summary of its rows, on a grid that is too coarse "
            "for this. Fit again with copy_X_train=True or a smaller tol, or stream "
            "all the rows with partial_fit and expected_samples."
        )
    if dataset.design.weight > planned:
        return (
            "The stream has outgrown the grid that was fixed at its start. Start again "
            "with a larger expected_samples."
        )
    return (
        "The stream's grid was fixed before it saw the data, and they need a finer one: "
        "the rows are clustered, or y is rougher than the starting kernel. Use fit, "
        "which adapts its grid, or start again with a rougher kernel or with "
        "expected_samples far above the true number."
    )


def missed_tolerance(
    mean: Mean, settings: Settings, dataset: Dataset, planned: float | None = None
) -> str | None:
    """Return the warning for a mean that misses ``tol``, or None.

    ``planned`` is the weight of rows that a stream's grid was made for.
    """
    if mean.error <= WARNING_FACTOR * settings.tol:
        return None
    grid = _grid_advice(mean, settings, dataset, planned)
    precision = (
        "Double precision cannot resolve so little noise at this tolerance. Increase "
        "alpha, sigma or tol; normalize_y=True helps if y has a large mean."
    )
    advice = {
        "grid": grid,
        "iterations": (
            f"The solve did not converge within max_iter={settings.iterations}. Raise "
            "max_iter or max_memory, or increase alpha or sigma."
        ),
        "period": grid if dataset.fixed_grid else precision,
        "rounding": precision,
    }
    cause = max(mean.errors, key=mean.errors.__getitem__)
    # A solve that ran out of iterations also ends the refinement of the grid.
    if mean.iterations >= settings.iterations:
        cause = "iterations"
    where = ""
    if mean.error_on_rows < mean.error / 3:
        where = (
            " That doubt lies outside the data, in gaps or past their edges; at the "
            f"training points the estimate is {mean.error_on_rows:.2g}."
        )
    return (
        f"The mean did not reach tol={settings.tol:g}: its estimated error is "
        f"{mean.error:.2g} times std(y).{where} {advice[cause]}"
    )


def bounds_reached(kernel: Kernel) -> list[str]:
    """Return a warning for each learned hyperparameter that ended at a bound."""
    free = [
        (parameter, element)
        for parameter in kernel.hyperparameters
        if not parameter.fixed
        for element in range(parameter.n_elements)
    ]
    at_bound = np.isclose(kernel.bounds, kernel.theta[:, None])
    return [
        f"The optimal value found for dimension {element} of parameter "
        f"{parameter.name} is close to the specified {side} bound "
        f"{parameter.bounds[element][end]}. A wider bound may give a better fit."
        for (parameter, element), ends in zip(free, at_bound, strict=True)
        for end, side in enumerate(("lower", "upper"))
        if ends[end]
    ]
