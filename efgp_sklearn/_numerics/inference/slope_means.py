"""A mean that is accurate enough to differentiate.

An error e at the frequency f moves a slope by ``2 pi f e`` (Bernstein's inequality).
So the mean's own measured error tells that of its slopes.
"""

from __future__ import annotations

import numpy as np

from ..fourier.hartley import Array
from ..plan.problem import Problem
from ..solver.mean import GroupedMean, Mean
from ..weight_space.series import SeriesMean
from .routes import solve_mean

# A slope may err by this share of its std.
_OF_STD = 1 / 20
# The errors of the split's products are about so many times rougher than rows resolve.
_SPLIT_ROUGHNESS = 15.0
_SAMPLED_POINTS, _MOST_SOLVES, _FINEST_SHARE = 256, 3, 1e-4


def _allowed(problem: Problem, mean: Mean, lengths: Array, steps: Array) -> float:
    """Return the error of a slope times its length, in the units of tol."""
    dataset, box = problem.dataset, problem.dataset.stats.box
    unit = np.random.default_rng(0).random((_SAMPLED_POINTS, len(steps)))
    X = (
        dataset.rows.sample(len(unit)).X
        if dataset.rows
        else box.lower + box.extent * unit
    )
    changes = (mean.gradient(X, steps) * lengths[:, None])[:, box.active]
    size = np.min(
        np.sqrt(np.mean(changes**2, axis=0)) / dataset.scaling.unit, initial=1
    )
    variance = problem.table().posterior_variance
    variance /= dataset.precision_contrast(problem.total_noise)
    return max(
        size * problem.settings.tol,
        _OF_STD * variance**0.5 / dataset.scaling.unit.max(),
    )


def _roughness(mean: Mean, lengths: Array) -> float:
    """Return the radians that a mean's errors turn by, over some lengths (d,)."""
    if isinstance(mean, GroupedMean):
        return max(_roughness(part, lengths) for part in mean.parts)
    if not isinstance(mean, SeriesMean):
        return _SPLIT_ROUGHNESS
    return float(
        np.max(2 * np.pi * (mean.grid.cutoff * lengths)[mean.box.active], initial=1)
    )


def slope_mean(
    problem: Problem, mean: Mean, lengths: Array, steps: Array
) -> tuple[Problem, Mean]:
    """Return a mean whose slopes hold tol, or else a twentieth of their std.

    With it comes the problem whose tol it has to meet for that. ``lengths`` (d,) are
    the finest that the rows resolve, and ``steps`` (d,) suit differences.
    """
    allowed, tol = _allowed(problem, mean, lengths, steps), problem.settings.tol

    def needed() -> Problem:
        share = allowed / _roughness(mean, lengths) / tol
        return problem.finer(float(np.clip(share, _FINEST_SHARE, 1)))

    for _ in range(_MOST_SOLVES):
        if mean.checked_outside and mean.meets(needed().settings.tol):
            break
        # A finer grid has rougher errors, so aim a little lower.
        aim = needed().finer(0.7 if isinstance(mean, SeriesMean) else 1)
        if not (mean := solve_mean(aim, mean)).meets(aim.settings.tol):
            break
    # The promise is twice tol.
    return needed().finer(2).fresh(), mean
