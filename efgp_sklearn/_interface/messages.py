"""Warnings that say how far a result may be off, and what to change."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from .._numerics.fourier.costs import grid_bytes
from .._numerics.inference.duals import DOUBTFUL_DUALS
from .._numerics.inference.selection import MOST_SOLVED_POINTS, SOMETIMES_DENSE_ROWS
from .._numerics.plan.problem import PROMISED_NATS, PROMISED_STD_ERROR, Problem
from .._numerics.solver.mean import Mean
from .._numerics.split.result import SplitMean
from .._numerics.support import notices
from .._numerics.support.resources import format_bytes
from .._numerics.variance.base import Estimate

_PRECISION_ADVICE = (
    "Double precision cannot resolve so little noise at this tolerance. Increase "
    "alpha, sigma or tol; normalize_y=True helps if y has a large mean."
)


_OF_LATENT = ContextVar("latent", default=False)
# What only a regressor has, and so no other estimator's warning may advise.
_REGRESSOR_ONLY = re.compile(
    r"alpha|sigma|normalize_y|copy_X|max_iter|more noise|stream"
)


@contextmanager
def about_latent_function() -> Iterator[None]:
    """Reword a regression's warnings, for one that stands in for a latent function."""
    token = _OF_LATENT.set(True)
    try:
        yield
    finally:
        _OF_LATENT.reset(token)


def _for_latent_function(message: str) -> str:
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message.replace(" times std(y)", ""))
    kept = [each for each in sentences[1:] if not _REGRESSOR_ONLY.search(each)]
    if len(kept) < len(sentences[1:]):
        kept.append("A WhiteKernel, a smoother kernel or a larger max_memory may help.")
    return " ".join([sentences[0], *kept])


def warn(message: str) -> None:
    """Issue a `ConvergenceWarning` at the caller's line outside this package."""
    if _OF_LATENT.get():
        message = _for_latent_function(message)
    notices.warn(message, ConvergenceWarning)


def _grid_advice(mean: Mean, problem: Problem, planned: float | None) -> str:
    """Name what kept the grid too coarse: memory, or a summary that came first."""
    dataset, memory = problem.dataset, problem.settings.grid_memory
    fixed, shape = dataset.fixed_grid, " x ".join(map(str, mean.modes))
    if (
        fixed is None
        or grid_bytes(fixed.modes, dataset.geometry.n_columns) > memory / 2
    ):
        return (
            f"The grid ({shape} modes) is too coarse for these data within "
            f"max_memory={format_bytes(memory)}. Raise max_memory or tol, or use more "
            "noise or a smoother kernel."
        )
    if planned is None:
        return (
            "The model kept only a summary of its rows, on a grid that is too coarse "
            "for this. Fit again with copy_X_train=True or a smaller tol, or stream "
            "all the rows with partial_fit and expected_samples."
        )
    if dataset.geometry.weight > planned:
        return (
            "The stream has outgrown the grid that was fixed at its start. Start again "
            "with a larger expected_samples."
        )
    return (
        "The stream's grid was fixed before it saw the data, and they need a finer "
        "one: the rows are clustered, or y is rougher than the starting kernel. Use "
        "fit, which adapts its grid, or start again with a rougher kernel or with "
        "expected_samples far above the true number."
    )


def missed_on_line(mean: Mean, tol: float) -> str | None:
    """Return the warning for a mean on a line that misses ``tol``, or None."""
    if mean.meets(tol):
        return None
    return (
        f"The mean did not reach tol={tol:g}: its estimated error is {mean.error:.2g} "
        f"times std(y). {_PRECISION_ADVICE}"
    )


def missed_tolerance(
    mean: Mean, problem: Problem, planned: float | None = None
) -> str | None:
    """Return the warning for a mean that misses ``tol``, or None.

    ``planned`` is the weight of rows that a stream's grid was made for.
    """
    settings = problem.settings
    if mean.meets(settings.tol):
        return None
    grid = _grid_advice(mean, problem, planned)
    advice = {
        # The split's products are as accurate as planned, unless rounding forbids it.
        "truncation": _PRECISION_ADVICE if isinstance(mean, SplitMean) else grid,
        "iterations": (
            f"The solve did not converge within max_iter={settings.iterations}. Raise "
            "max_iter or max_memory, or increase alpha or sigma."
        ),
        "aliasing": grid if problem.dataset.fixed_grid else _PRECISION_ADVICE,
        "rounding": _PRECISION_ADVICE,
        "cells": (
            "The rows were reduced in cells that are too coarse for how they lie, or "
            "for so rough a y. Use fit, which reads them again, or start again with a "
            "smaller tol."
        ),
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


_MODE_CAUSES = {
    "newton": "Newton's method had not settled. Raise tol.",
    "steps": "Newton's method ran out of steps. Raise max_iter_predict for a "
    "classifier, and otherwise max_iter.",
    "iterations": "A solve did not converge. Raise max_memory, or add a WhiteKernel.",
    "rounding": "Double precision cannot resolve rows this precise. Raise tol, or add "
    "a WhiteKernel.",
}


def missed_mode(errors: dict[str, float], tol: float, converged: bool) -> str | None:
    """Return the warning for a latent mode with these errors by cause, or None."""
    if (error := float(np.linalg.norm([*errors.values()]))) <= 2 * tol:
        return None
    cause = max(errors, key=errors.__getitem__)
    advice = _MODE_CAUSES.get(
        "steps" if cause == "newton" and not converged else cause,
        "The grid is too coarse. Raise max_memory or tol, or use a smoother kernel.",
    )
    return (
        f"The latent mode did not reach tol={tol:g}: its estimated error is "
        f"{error:.2g}. {advice}"
    )


def warn_of_missing_noise(std: float, alpha: float) -> None:
    """Warn that y scatters by this much, which the model cannot call noise."""
    warn(
        f"The model has no noise term (alpha={alpha:g}), but y scatters by about "
        f"{std:.2g} around what the kernel can follow. The fit has to pass through "
        "every row, which is slow and predicts badly. Add a WhiteKernel, as in "
        "1.0 * RBF() + WhiteKernel(), or set sigma."
    )


_STD_CAUSES = {
    "grid": "the grid is too coarse for rows this precise. Increase alpha or sigma, "
    "raise max_memory, or fit arrays with copy_X_train=True.",
    "bins": "the rows are known only by bins, which are too wide for rows this "
    "precise. Increase alpha or sigma, or fit fewer rows as arrays with "
    "copy_X_train=True.",
    "neighbourhoods": "the largest neighbourhoods of rows had not settled. Increase "
    "alpha or sigma.",
    "trend": "a season or a term of some columns alone is too rough for its grid. Ask "
    f"for at most {MOST_SOLVED_POINTS} points at a time, or make that term smoother.",
    "iterations": "a solve did not converge. Raise max_iter, or increase alpha or "
    "sigma.",
    "rounding": "double precision cannot resolve so little noise. Increase alpha or "
    "sigma.",
    "leverage": "some rows nearly decide the mean at their own place, and the grid "
    "cannot tell by how much. Use method='auto' with a built-in kernel of up to four "
    "axes, or raise max_memory.",
    "probes": "the random draws behind them had not settled. Fix the hyperparameters "
    "that the data hardly determine.",
    "one draw": "for this kernel and so many modes, the information about theta is "
    "that of y alone, which scatters. Use a built-in kernel of up to four axes, or at "
    f"most {SOMETIMES_DENSE_ROWS:,} rows.",
}


def warn_of_rough_stds(found: Estimate) -> None:
    """Warn if standard deviations may miss their promise."""
    if found.error > PROMISED_STD_ERROR:
        warn(
            f"Some standard deviations may be off by {min(found.error, 1):.0%} or "
            f"more: {_STD_CAUSES[found.cause]}"
        )


def warn_of_rough_correlations(error: float) -> None:
    """Warn if a covariance disagrees with the standard deviations."""
    if error > PROMISED_STD_ERROR:
        warn(
            f"Some correlations may be off by {min(error, 1):.2g} or more: these "
            "points need more detail than one system of all the rows can hold. Ask "
            "for fewer points or a smaller region at a time, or lower tol."
        )


def warn_of_rough_samples(error: float) -> None:
    """Warn if much of the samples' variance is not as it should be."""
    if error > PROMISED_STD_ERROR:
        warn(
            f"About {min(2 * error, 1):.0%} of the samples' variance is finer than the "
            "grid and has the wrong correlation. Raise max_memory, or sample a "
            "smaller region."
        )


def warn_of_rough_duals(error: float) -> None:
    """Warn if the dual coefficients, with this relative error, are in doubt."""
    if error > DOUBTFUL_DUALS:
        warn(
            f"alpha_ may be off by {min(error, 1):.0%} of its size or more: at this "
            "noise level it magnifies the error of the mean. Fit with a smaller tol."
        )


def warn_of_rough_likelihood(error: float, on_line: bool = False) -> None:
    """Warn if a likelihood, with this error in nats a row, may miss its promise."""
    if error > PROMISED_NATS:
        amount = f"by {error:.2g} nats a row" if np.isfinite(error) else "considerably"
        cause = (
            "double precision cannot resolve this kernel and noise level, or outliers "
            "in y. Use more noise."
            if on_line
            else "the grid or double precision cannot resolve this kernel and noise "
            "level, or outliers in y. Raise max_memory, or use more noise or a longer "
            "length scale."
        )
        warn(f"The log marginal likelihood may be off {amount}: {cause}")


def bounds_reached(kernel: Kernel) -> list[str]:
    """Return a warning for each learned hyperparameter that ended at a bound."""
    free = [
        (parameter, element)
        for parameter in kernel.hyperparameters
        if not parameter.fixed
        for element in range(parameter.n_elements)
    ]
    at_bound = np.isclose(kernel.bounds, kernel.theta[:, None])
    # Programs match scikit-learn's wording.
    return [
        f"The optimal value found for dimension {element} of parameter "
        f"{parameter.name} is close to the specified {side} bound "
        f"{parameter.bounds[element][end]}. {('Decreasing', 'Increasing')[end]} the "
        "bound and calling fit again may find a better value."
        for (parameter, element), ends in zip(free, at_bound, strict=True)
        for end, side in enumerate(("lower", "upper"))
        if ends[end]
    ]
