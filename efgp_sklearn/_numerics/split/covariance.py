"""The posterior covariance between points, by a solve for each that stops early.

Let w be the weights that a solve has found for point i, with the residual
``r = k(X, x_i) - C w``, and v those that a few neighbours give point j. Then

    cov_ij = k(x_i, x_j) - w' k(X, x_j) - r' v,

up to the product of the energy errors of w and v. The latter is less than the standard
deviation that the neighbours leave, so w needs only a few digits of the posterior's.
"""

from __future__ import annotations

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..support.budget import Budget
from ..support.notices import std_work
from .plan import Workload
from .predictors import kriging_weights
from .system import SplitSystem

# The error that a solve may leave in a correlation.
_CORRELATION_ERROR = 0.01
# That of the products, over the least variance of a point or of a row given the others.
_PRODUCT_ERROR = 1e-3
# A solve expects a variance this many times less than the neighbours leave.
_EXPECTED_GAIN = 10
# A point's neighbours, and the nearest rows that those are chosen from.
_NEIGHBOURHOOD = 40, 160
_SOLVED_POINTS = 64


def _solve(
    system: SplitSystem,
    columns: Array,
    weights: Array,
    local: Array,
    least: float,
    budget: Budget,
) -> tuple[Array, bool]:
    """Improve weights (m, n) in place; return the variances (m,) and if they converged.

    The weights start with the variances ``local``. A solve aims at the squared error
    ``(error * variance)**2 / local``, and goes on if its variance proves smaller.
    """
    variances, expected = local.copy(), local / _EXPECTED_GAIN
    pending, converged = np.arange(len(local), dtype=np.intp), True
    while len(pending) and converged:
        residuals = columns[pending] - system.times(weights[pending])
        allowed = (_CORRELATION_ERROR * expected[pending]) ** 2 / local[pending]
        duals, gram, converged = system.solve(residuals, allowed, 1e-15, budget)
        weights[pending] += duals
        variances[pending] = np.maximum(variances[pending] - np.diag(gram), least)
        pending = np.flatnonzero(variances < expected)
        expected = np.minimum(expected, variances / 2)
    return variances, converged


def covariance_of(
    system: SplitSystem, kernel: Kernel, Z: Array, least: float
) -> tuple[Array, bool]:
    """Return the covariance (m, m) at Z (m, d), and whether the solves converged.

    ``least`` is about the smallest variance among the points.
    """
    least = max(least, system.spectrum.least_variance)
    if not system.plan:
        error = _PRODUCT_ERROR * min(least, 1 / system.factor.diagonal.max())
        load = Workload(min(len(Z), _SOLVED_POINTS), system.planner.iterations)
        system.plan_products(system.planner.plan_for(error, load))
    near = system.neighbours_of(Z, *_NEIGHBOURHOOD)
    by_neighbours, local = kriging_weights(system, Z, near, system.spectrum)
    local, X = np.maximum(local, least), system.tree.X
    quick, work = kernel.spectrum.term_sum or kernel, std_work(len(Z), "The covariance")
    matrix, variances, converged = kernel.between(Z), np.empty(len(Z)), True
    pieces = [*chunks(len(Z), int(np.clip(system.room // 16, 1, _SOLVED_POINTS)))]
    for piece in pieces:
        columns, weights = quick.between(Z[piece], X), by_neighbours[piece].toarray()
        variances[piece], done = _solve(
            system, columns, weights, local[piece], least, Budget(work=work)
        )
        matrix[piece] -= (by_neighbours @ (columns - system.times(weights)).T).T
        for other in pieces:
            across = columns if other == piece else quick.between(Z[other], X)
            matrix[piece, other] -= weights @ across.T
        converged &= done
        work.reached(piece.stop / len(Z))
    # Of two points, the one that its neighbours predict worse had the finer solve.
    ranks = np.argsort(np.argsort(local / variances))
    return np.where(ranks[:, None] >= ranks, matrix, matrix.T), converged
