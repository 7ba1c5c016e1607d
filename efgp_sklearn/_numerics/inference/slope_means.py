"""A mean that is accurate enough to differentiate.

An error e at the frequency f moves a slope by ``2 pi f e`` (Bernstein's inequality).
So the mean's own measured error tells that of its slopes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..fourier.hartley import Array
from ..fourier.toeplitz import cell_pairs_weight
from ..plan.problem import Problem
from ..plan.truncation import TruncationTable
from ..solver.mean import GroupedMean, Mean
from ..weight_space.series import SeriesMean
from .routes import solve_mean

# A slope may err by this share of its std.
_OF_STD = 1 / 20
# The errors of the split's products are about so many times rougher than rows resolve.
_SPLIT_ROUGHNESS = 5.0
_SAMPLED_POINTS, _MOST_SOLVES, _FINEST_SHARE = 256, 3, 1e-4


def table_at_rows(problem: Problem) -> TruncationTable:
    """Return what typical rows tell, even if only a summary knows how they cluster."""
    dataset, table = problem.dataset, problem.table()
    summary, geometry = dataset.summary, dataset.geometry
    if dataset.rows is not None or summary is None:
        return table
    modes, sides = summary.grid.resolution_cell(table.cutoff(table.resolved_index))
    pairs = cell_pairs_weight(summary.toeplitz_vector, modes)
    # The chance that two different rows share a cell, as measured and as assumed.
    chance = pairs / summary.moments.weight**2 - 1 / geometry.count
    assumed = geometry.weight_within(sides[None])[0] / geometry.weight
    clustering = geometry.clustering * max(1.0, chance / assumed)
    dataset = replace(dataset, geometry=replace(geometry, clustering=clustering))
    return replace(problem, dataset=dataset).table()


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
    variances = table_at_rows(problem).slope_variances() * lengths**2
    variance = min(variances[box.active], default=0.0)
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
    return needed().fresh(), mean
