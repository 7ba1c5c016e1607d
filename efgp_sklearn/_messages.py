"""Warnings that say how far a result may be off, and what to change."""

from __future__ import annotations

import sys
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from ._core.mean.result import Mean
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


def missed_tolerance(mean: Mean, settings: Settings, grid_is_fixed: bool) -> str | None:
    """Return the warning for a mean that misses ``tol``, or None."""
    if mean.error <= WARNING_FACTOR * settings.tol:
        return None
    grid = (
        f"The grid ({mean.grid} modes) is too coarse for these data within "
        f"max_memory={format_bytes(settings.grid_memory)}. Raise max_memory or tol, or "
        "use more noise or a smoother kernel."
    )
    if grid_is_fixed:
        grid = (
            "The stream has outgrown the grid that was fixed at its start. Start again "
            "with a larger expected_samples or max_memory, or a smaller tol."
        )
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
        "period": grid if grid_is_fixed else precision,
        "rounding": precision,
    }
    cause = max(mean.errors, key=mean.errors.__getitem__)
    if mean.errors["iterations"] > max(settings.tol, 0.5 * mean.errors[cause]):
        cause = "iterations"
    return (
        f"The mean did not reach tol={settings.tol:g}: its estimated error is "
        f"{mean.error:.2g} times std(y). {advice[cause]}"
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
