"""Each row's error when all the others predict it, for any `RowSolver`.

With P the inverse of the covariance of y, covariates included, the residual of row i is
``(P y)_i / P_ii``, and its variance is ``1 / P_ii`` (Rasmussen and Williams, eq. 5.12).

A solver knows places. A row of noise v, which has the share q of the precision of its
place, has ``inverse(C)_ii = (1 - q) / v + q**2 inverse(C)_place``. Covariates take away
the squares of their duals, once they are mixed by the root of the effects' covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.rows import Rows, distinct_points
from ..fourier.hartley import Array
from ..plan.problem import PROMISED_STD_ERROR
from ..solver.base import RowSolver, solve_with_effects
from ..solver.cg import row_dots
from ..variance.base import Estimate

# The squared energy error of the solve for y, for each row, and of a covariate's.
_ROW_ENERGY, _COVARIATE_ENERGY = 1e-5, 1e-5
# Where covariates take more than this share of a precision, they need every digit.
_MOST_LEVERAGE, _LEAST_ENERGY = 0.5, 1e-14
# A precision's error may move a variance by this share, and a residual by so many stds.
_OF_VARIANCE, _OF_STD = 0.02, 0.04


@dataclass(frozen=True)
class LeftOut:
    """The rows' residuals (n, k), and their variances (n,) with the rows' noise."""

    residuals: Array
    variances: Estimate


class _Places:
    """Each loaded row's place, and its share of the precision there."""

    def __init__(self, rows: Rows, noise: float) -> None:
        self.of_row = distinct_points(rows.X)[1]
        self.precisions = 1 / rows.variances(noise)
        self.shares = (
            self.precisions / np.bincount(self.of_row, self.precisions)[self.of_row]
        )

    def duals(self, columns: Array, of_places: Array) -> Array:
        """Return those (n, c) of the rows' columns, from the places' (c, places)."""
        duals = self.shares[:, None] * of_places.T[self.of_row]
        if len(of_places.T) < len(columns):
            means = [np.bincount(self.of_row, self.shares * each) for each in columns.T]
            gaps = columns - np.transpose(means)[self.of_row]
            duals += (self.precisions * (self.shares < 1))[:, None] * gaps
        return duals


def _with_energy(
    solver: RowSolver, rows: Rows, places: _Places, errors: Array
) -> tuple[LeftOut, float]:
    """Also return the largest share of a row's precision that the covariates take."""
    if rows.n_covariates:
        solved = solve_with_effects(solver)[1]
    else:
        solved = solver.solve(np.eye(rows.n_outputs))
    points, of_places = solver.duals_of(solved.solutions)
    order = np.argsort(distinct_points(points)[1])
    duals = places.duals(rows.y @ solved.mixing, of_places[:, order])
    of_y, of_covariates = np.hsplit(duals, [rows.n_outputs])
    taken, shares = row_dots(of_covariates, of_covariates), places.shares
    own, pulls = order[places.of_row], np.abs(of_y) + 1e-150

    def of_rows(diagonal: Array) -> Array:
        whole = (1 - shares) * places.precisions + shares**2 * diagonal[own]
        # That difference has no more digits than its terms.
        return np.maximum(whole - taken, 1e-15 * whole)

    def allowed(diagonal: Array) -> Array:
        """Return each place's error, which moves a residual by its own share."""
        precisions = of_rows(diagonal)[:, None]
        means = np.maximum(_OF_STD * np.sqrt(precisions), errors * precisions) / pulls
        by_row = (
            precisions[:, 0] * np.minimum(means.min(axis=1), _OF_VARIANCE) / shares**2
        )
        by_place = np.full(len(points), np.inf)
        np.minimum.at(by_place, own, by_row)
        return by_place

    diagonal, converged = solver.precisions(allowed)
    precisions = of_rows(diagonal)
    found = Estimate(
        1 / precisions, float(np.max(1e-14 * taken / precisions)), "rounding"
    )
    if not converged:
        found = found.or_worse(np.inf, "iterations")
    leverage = np.max(taken / (precisions + taken))
    return LeftOut(of_y / precisions[:, None], found), leverage


def left_out(
    rows: Rows, noise: float, errors: Array, solver_for: Callable[[float], RowSolver]
) -> LeftOut:
    """Return the result for loaded rows, whose noise is all in their weights.

    Residuals may have these ``errors`` (k,), or a share of their std. ``solver_for``
    takes the squared energy error that a solve may leave.
    """
    given = rows, _Places(rows, noise), errors
    energy = _COVARIATE_ENERGY if rows.n_covariates else _ROW_ENERGY * len(rows)
    found, leverage = _with_energy(solver := solver_for(energy), *given)
    if leverage > _MOST_LEVERAGE and solver.resolution:
        return _with_energy(solver_for(_LEAST_ENERGY), *given)[0]
    return found


def by_leverage(
    residuals: Array, latent: Estimate, noise: Array, errors: Array
) -> LeftOut:
    """Return the same from the residuals (n, k) and variances (n,) given all rows.

    A row's leverage h is its variance over its noise. Leaving it out divides both its
    residual and its noise by ``1 - h``, which magnifies the error of h.
    """
    leverage = np.minimum(latent.values / noise, 1 - 1e-9)
    residuals, variances = residuals / (1 - leverage)[:, None], noise / (1 - leverage)
    shares = latent.error * leverage / (1 - leverage)
    # A typical row's error is a fifth of the worst, and its variance has twice that.
    allowed = np.maximum(_OF_STD * np.sqrt(variances)[:, None], errors)
    moves = np.sqrt(np.mean((0.4 * shares[:, None] * residuals / allowed) ** 2, axis=0))
    error = max(shares.max(), PROMISED_STD_ERROR * moves.max())
    return LeftOut(residuals, Estimate(variances, float(error), "leverage"))
