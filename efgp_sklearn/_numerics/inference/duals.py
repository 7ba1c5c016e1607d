"""The dual weights of the rows as they were given: ``inverse(K + noise) y``.

Row i has the noise variance v, and r is its y less the covariates' effects. Its dual
is its residual over v (eq. 10), which divides the error of the mean by v. A solver on
the rows holds the dual a of each place, and that needs no such division:

    alpha_i = (r_i - mean of r at the place) / v_i + a * (its share of the precision).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..data.dataset import Dataset
from ..data.rows import Rows, distinct_points
from ..fourier.hartley import Array
from ..line.mean import LineMean
from ..plan.problem import Problem
from ..solver.mean import DirectMean, GroupedMean, Mean
from ..split.conditionals import InverseFactor
from ..split.neighbours import CoarseToFine, PointTree
from ..split.plan import NEIGHBOURS
from ..split.result import SplitMean
from ..split.solver import SplitSolver
from ..support.budget import Budget, OverBudget
from ..support.notices import LongWork
from ..support.resources import TooLargeError
from . import selection

# Duals whose estimated error passes this share of their size are in doubt.
DOUBTFUL_DUALS = 0.2


@dataclass(frozen=True)
class Duals:
    """The duals (n, k) of the rows of positive weight, and their relative error."""

    values: Array
    error: float


def _squared_error(mean: SplitMean, y: Array, noise: Array) -> Array:
    """Return that (k,) of a mean's duals: its residual times Vecchia's inverse."""
    residual = y - mean(mean.X) - noise[:, None] * mean.duals.T
    tree = PointTree(mean.X, mean.box, mean.split.metric)
    neighbours = NEIGHBOURS[tree.box.active.sum()]
    noise = noise[tree.order]
    near = CoarseToFine(tree, noise).earlier_neighbours(min(neighbours, len(tree)))
    inverse = InverseFactor(tree.X, near, mean.split.spectrum, noise)
    return np.sum(inverse(np.ascontiguousarray(residual[tree.order].T)) ** 2, axis=1)


def duals_of(dataset: Dataset, noise: float, mean: Mean) -> Duals:
    """Return the duals that a mean implies, for the noise of a row of unit weight."""
    rows = dataset.scaled_rows()
    y, covariates = np.hsplit(rows.y, [rows.n_outputs])
    if mean.effects is not None:
        y = y - covariates @ mean.effects.T
    precisions = 1 / rows.variances(noise)
    parts = mean.parts if isinstance(mean, GroupedMean) else (mean,)
    on_rows = [
        part for part in parts if isinstance(part, DirectMean | SplitMean | LineMean)
    ]
    duals, squares = np.zeros(y.shape), np.zeros(y.shape[1])
    divided = np.ones(len(y), dtype=bool)
    if len(on_rows) < len(parts):
        duals = precisions[:, None] * (y - mean(rows.X))
    if on_rows:
        merged = Rows(rows.X, y, precisions).merged(1.0)[0]
        assert merged.counts is not None
        place, places = distinct_points(rows.X)[1], KDTree(merged.X)
        shares = precisions / merged.counts[place]
        for part in on_rows:
            # A model saved on another machine may round the globe's points otherwise.
            own = places.query(part.X)[1]
            at_places = np.zeros(merged.y.shape)
            np.add.at(at_places, own, part.duals.T)
            held = np.isin(place, own)
            duals[held] = (precisions[:, None] * (y - merged.y[place]))[held]
            duals[held] += (shares[:, None] * at_places[place])[held]
            divided &= ~held
            if isinstance(part, SplitMean):
                squares += _squared_error(part, merged.y[own], 1 / merged.counts[own])
    of_mean = min(mean.error_on_rows, mean.error) * dataset.scaling.unit
    squares += (of_mean * np.linalg.norm(precisions[divided])) ** 2
    sizes = np.linalg.norm(duals, axis=0) + 1e-300
    return Duals(duals, float((np.sqrt(squares) / sizes).max()))


def row_duals(problem: Problem, mean: Mean) -> Duals:
    """Return a mean's duals; by the kernel split, where a series cannot give them."""
    of_mean = partial(duals_of, problem.dataset, problem.total_noise)
    found = of_mean(mean)
    if (
        found.error > DOUBTFUL_DUALS
        and not isinstance(mean, SplitMean)
        and selection.can_split(problem)
    ):
        solver = SplitSolver(problem)
        with suppress(OverBudget, TooLargeError):
            if plan := solver.planner.forecast():
                work = LongWork("Solving for alpha_", "More noise would shorten it.")
                seconds = selection.second_chance_seconds(plan.seconds)
                again = solver.mean(Budget(seconds, work))
                return min(found, of_mean(again), key=lambda d: d.error)
    return found
