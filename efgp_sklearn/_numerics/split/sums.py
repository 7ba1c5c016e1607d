"""A weighted sum over many points: ``k(x, X) w``, and its variance ``w' K w``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..data.rows import Rows
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.problem import Problem
from ..solver.mean import no_errors
from ..support.resources import Settings, TooLargeError
from .neighbours import PointTree
from .plan import NO_PLAN, SplitPlanner, Workload
from .products import Products
from .result import SplitMean

# Far from the points, errors average out less. This many times the sum's error is safe.
_MOST_RELIEF = 300


def weighted_sum(
    kernel: Kernel, X: Array, weights: Array, error: float, settings: Settings
) -> tuple[Callable[[Array], Array], float]:
    """Return the function and the variance, to an error. The weights add up to one."""
    spectrum, rows = kernel.spectrum, Rows(X, weights[:, None])
    problem = Problem.of_rows(kernel, rows, spectrum.stationary_variance, settings)
    planner, count = SplitPlanner(problem), 1 / (weights @ weights)
    # The weights have one sign, so errors add up within a cell, which holds the share
    # crowding**2 / count of them. The plan's own tolerance is its error / crowding.
    plan, crowding = None, 3.0
    while plan is None or plan.crowding > 2 * crowding:
        crowding = plan.crowding if plan else crowding
        relief = np.clip(count / crowding**2, 1, _MOST_RELIEF)
        if (
            plan := planner.plan_for(error * relief * crowding, Workload(1, 1))
        ) is None:
            raise TooLargeError(NO_PLAN)
    tree = PointTree(X, planner.box, planner.metric)
    weights, splines = weights[tree.order], [[] for _ in plan.grids]  # type: ignore[var-annotated]
    variance = weights @ Products(tree, plan)(weights, splines)
    sums = SplitMean(
        **no_errors(), split=plan.split, X=tree.X, duals=weights[None], sorted_by=tree
    )
    sums.adopt(plan.grids, splines)
    return lambda Z: sums(Z)[:, 0], float(variance)
