"""Posterior variances on a line: of a term of the kernel, of slopes, and of averages.

A term or a slope reads the states by an h and a w of its own, and is otherwise a point
like those of `line.variances`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.rows import Rows, chunks
from ..fourier.hartley import Array
from ..line.exponentials import is_exact
from ..line.features import Features
from ..line.plan import Accuracy
from ..line.solver import LineSolver
from ..line.states import States
from ..line.system import LineSystem
from ..line.variances import AmongRows
from ..solver.base import solve_with_effects
from ..solver.cg import row_dots
from ..solver.queries import Averages, FieldSlopes, TermValues, Values
from ..support.notices import averages_work
from ..support.resources import TooLargeError
from ..variance.base import Estimate

# The entries of the arrays for one run of columns.
_ENTRIES = 2**24
# The points of an average lower a variance by at most this share. Less would cost
# digits, since their y grows with their noise.
_FAINT = 1e-6
# The share of a slope's variance that the plan may miss.
_SLOPE_ERROR = 0.02
# Each group is a column at all the points of the groups that share its solve.
_MOST_GROUPS = 32


def _value_reads(states: States, times: Array, degrees: Array) -> Array:
    """Return h and w (n, 4, blocks) of the value, at powers (blocks,) of the times."""
    plain = np.vstack([states.blocks[:, 1], np.zeros(len(states)), states.weights])
    return plain * (times[:, None] ** degrees)[:, None]


def _slope_reads(states: States, times: Array) -> Array:
    """Return those of the slope: a lag grows behind a point, and shrinks ahead."""
    degrees, (reads, weights) = states.blocks[:, 2], states.rates_of_change()
    of_lag = np.vstack([reads, -weights]) * (times[:, None] ** degrees)[:, None]
    return of_lag + degrees * _value_reads(states, times, np.maximum(degrees - 1, 0))


def _products_of(term: TermValues) -> range:
    sizes = [len(each.on_line.products) for each in term.terms if each.on_line]
    return range(sum(sizes[: term.place]), sum(sizes[: term.place + 1]))


def _columns(system: LineSystem, count: int) -> list[slice]:
    """Return runs of so many columns, whose means fit in memory."""
    a_column = len(system.times) * (4 + 4 * len(system.plan.states))
    return chunks(count, max(1, _ENTRIES // a_column))


def _of_weights(solver: LineSolver, queries: Values) -> Array:
    """Return the variance (n,) that the doubt about the features' weights adds."""
    system, total = solver.system, np.zeros(len(queries))
    for run in _columns(system, len(system.root)):
        weights = system.inverse_root[:, run]
        solutions = np.vstack([weights, -system.whitened @ weights])
        spread = queries.of(solver.mean_of(solutions.T))
        total += row_dots(spread, spread)
    return total


def _term_variance(solver: LineSolver, term: TermValues) -> Array:
    """Return the variances (n,) of one term, less the covariates' share."""
    states, features, own = solver.plan.states, solver.plan.features, _products_of(term)
    times, total = np.ascontiguousarray(term.X[:, 0]), _of_weights(solver, term)
    if len(states):
        reads = _value_reads(states, times, states.blocks[:, 2])
        reads *= np.isin(states.products, own)[states.blocks[:, 0]]
        total += np.einsum("ijk,ijk->i", reads[:, :2], reads[:, 2:])
        total -= AmongRows(solver.system, times, reads).explained()
    terms = {place: each for place, each in features.terms.items() if place in own}
    features = replace(features, terms=terms)
    return total + features.left_out(times, features.at(times, False), False)


def _held_slopes(features: Features, slopes: FieldSlopes) -> Array:
    """Return the prior variance (n,) that the features hold of slopes."""
    ahead, behind, spans = slopes.difference
    each = features.at(ahead[:, 0].copy(), False) - features.at(
        behind[:, 0].copy(), False
    )
    times, total = slopes.X[:, 0], np.zeros(len(slopes))
    for place, run in features.columns.items():
        variance, shapes, degree = features.products[place]
        if shapes:
            total += row_dots(each[:, run], each[:, run]) / spans**2
        elif degree and run.stop > run.start:
            # Beside its posterior, a polynomial's prior needs every digit.
            total += (
                variance
                * (degree * times ** (degree - 1) * slopes.directions[:, 0]) ** 2
            )
    return total


def _slope_variance(solver: LineSolver, slopes: FieldSlopes) -> Array:
    """Return the variances (n,) of slopes, less the covariates' share."""
    states, times = solver.plan.states, np.ascontiguousarray(slopes.X[:, 0])
    total = slopes.prior() - _held_slopes(solver.plan.features, slopes)
    if len(states):
        reads = _slope_reads(states, times) * slopes.directions[:, :, None]
        total -= AmongRows(solver.system, times, reads).explained()
    return total + _of_weights(solver, slopes)


def _of_slopes(solver: LineSolver, slopes: FieldSlopes) -> Estimate:
    """Return them with their error, which a plan makes beside the exact prior."""
    values, plan = np.maximum(_slope_variance(solver, slopes), 0), solver.plan
    shapes = [shape for i in plan.state_terms for shape in plan.products[i].envelope]
    share = plan.error * (not all(map(is_exact, shapes)))
    error = max(plan.error, share * np.max(slopes.prior() / (values + 1e-300)))
    return Estimate(values, error / 2, "rounding").or_worse(
        solver.system.rounding, "rounding"
    )


def variance_of(solver: LineSolver, queries: Values) -> Estimate:
    """Return the variances (n,) of a term or of slopes, less the covariates' share."""
    if isinstance(queries, TermValues):
        error = max(solver.plan.error, solver.system.rounding) / 2
        return Estimate(
            np.maximum(_term_variance(solver, queries), 0), error, "rounding"
        )
    assert isinstance(queries, FieldSlopes)
    found = _of_slopes(solver, queries)
    if found.error > _SLOPE_ERROR:
        error = solver.plan.error * max(_SLOPE_ERROR / found.error / 10, 1e-6)
        with suppress(TooLargeError, np.linalg.LinAlgError):
            finer = _of_slopes(solver.with_accuracy(Accuracy(error, True)), queries)
            return min(found, finer, key=lambda each: each.error)
    return found


def trend_effect(solver: LineSolver) -> tuple[Array, Array]:
    """Return the slope (k, 1) of a linear trend in time, and its variance (1, 1)."""
    features, system = solver.plan.features, solver.system
    sizes, unknown = np.zeros(len(features)), 0.0
    for place, run in features.columns.items():
        product = features.products[place]
        if product.degree == 1 and not product.shapes:
            sizes[run] = features.terms[place].sizes(product)
            # A plan drops a feature that the rows tell nothing about.
            unknown += product.variance * (run.start == run.stop)
    weights = solver.solve(np.eye(solver.n_outputs)).solutions[:, : len(sizes)]
    spread = sizes @ system.inverse_root
    return weights @ sizes[:, None], np.full((1, 1), spread @ spread + unknown)


def _mean_given(solver: LineSolver, joint: Rows, X: Array, Z: Array) -> Array:
    """Return the mean (n, k) at X with covariates Z, given other rows."""
    solver = solver.on_rows(joint)
    if not joint.n_covariates:
        return solver.mean_of(solver.solve(np.eye(joint.n_outputs)).solutions)(X)
    effects, solved = solve_with_effects(solver)
    return solver.mean_of(solved.solutions[: joint.n_outputs])(X) + Z @ effects.mean.T


def average_variance(
    solver: LineSolver, rows: Rows, averages: Averages, Z: Array, total: float
) -> Array:
    """Return the variances (n,) of averages, whose points have covariates Z (m, p).

    Let the points be rows too, of a huge noise V, with y = V w there and zero at the
    solver's own. The mean is then the posterior covariance times w, so nothing cancels.
    ``total`` is the sum of the points' own posterior variances.
    """
    values, noise = np.empty(len(averages)), total / _FAINT + solver.total_noise
    rows = rows.with_noise_as_weights(solver.total_noise)
    work = averages_work(len(averages))
    a_column = (len(rows) + np.diff(averages.starts).max()) * (
        8 + 4 * len(solver.plan.states)
    )
    for run in chunks(
        len(averages), int(np.clip(_ENTRIES // a_column, 1, _MOST_GROUPS))
    ):
        own = averages[run]
        covariates = Z[slice(*averages.starts[[run.start, run.stop]])]
        y = np.zeros((len(own.X), len(own)))
        y[np.arange(len(y), dtype=np.intp), own.labels] = noise * own.weights
        counts = np.full(len(y), solver.total_noise / noise)
        zeros = np.zeros((len(rows), len(own)))
        given = replace(rows, y=np.hstack([zeros, rows.y[:, rows.n_outputs :]]))
        joint = Rows.joined([given, Rows(own.X, np.hstack([y, covariates]), counts)])
        values[run] = np.diag(
            own.averaged(_mean_given(solver, joint, own.X, covariates))
        )
        work.reached(run.stop / len(averages))
    return values
