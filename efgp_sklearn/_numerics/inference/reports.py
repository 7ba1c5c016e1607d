"""What an analyst reports of a posterior on a grid, each by the solver that suits it.

The thresholds are in `selection`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..data.rows import Rows, add
from ..fourier.hartley import Array
from ..plan.groups import Groups
from ..plan.problem import Problem
from ..solver.base import RowSolver
from ..solver.dense import DenseSolver
from ..solver.queries import Averages
from ..split.result import SplitMean
from ..split.solver import Precision, SplitSolver
from ..support.budget import OverBudget
from ..support.resources import TooLargeError
from ..variance.base import Estimate
from ..variance.kriging import LocalKriging
from ..variance.tree import sites_for
from ..weight_space.goals import LikelihoodGoal
from ..weight_space.query_solves import QuerySolves
from ..weight_space.series import SeriesMean
from ..weight_space.solver import WeightSpaceSolver
from . import selection
from .averages import settled, variances_on_grid, variances_on_rows
from .information import (
    information_by_factor,
    information_of,
    information_of_y,
    with_covariates,
)
from .left_out import LeftOut, left_out
from .posterior import FourierPosterior

Result = TypeVar("Result")
_SolverFor = Callable[[Problem, Precision], DenseSolver | SplitSolver]
_NO_SOLVER = (
    "This needs a dense factor of all the rows, since neither one grid nor the kernel "
    "split holds these data. Use fewer rows, or a built-in kernel of up to four axes."
)


def _parts(problem: Problem) -> list[tuple[Problem, Array | slice]]:
    """Return the problem of each independent group, and its loaded rows."""
    if (groups := Groups.of(problem)) is None:
        return [(problem, slice(None))]
    return [*zip(groups.problems(problem), groups.members, strict=True)]


def _on_rows(
    compute: Callable[[_SolverFor], Result], dense_rows: tuple[float, float]
) -> tuple[Result, str]:
    """Return a result by solvers on rows at hand, and the first one's name.

    They are dense up to the first of two numbers of rows. Up to the second, they are
    dense once the split has proved slower.
    """
    names, (always, at_most) = [], dense_rows

    def solver_for(problem: Problem, precision: Precision) -> DenseSolver | SplitSolver:
        splits = selection.splits(problem)
        most = always if splits else at_most
        solver: DenseSolver | SplitSolver
        if selection.is_pooled(problem) or selection.dense_fits(problem, most):
            solver = selection.dense_solver(problem)
        elif splits:
            seconds = selection.dense_report_seconds(problem, at_most)
            solver = SplitSolver(problem, replace(precision, seconds=seconds))
        else:
            raise TooLargeError(_NO_SOLVER)
        names.append(solver.name)
        return solver

    try:
        return compute(solver_for), names[0]
    except OverBudget:
        return _on_rows(compute, (at_most, at_most))


def _on_sites(problem: Problem) -> tuple[Problem, LocalKriging | None]:
    """Return the problem on its rows if they are few, and else on their bins.

    With bins come the neighbourhoods that know what binning costs. Bins have no y.
    """
    dataset, noise, kernel = problem.dataset, problem.total_noise, problem.kernel
    if selection.keeps_rows_apart(dataset):
        return problem, None
    table = problem.table()
    sites = sites_for(dataset, noise, table, bin_rows=True)
    zeros = np.zeros((len(sites.points), dataset.geometry.n_outputs))
    binned = Problem.of_rows(
        kernel, Rows(sites.points, zeros, sites.weights), noise, problem.settings
    )
    return binned, LocalKriging(kernel, sites, table, noise, 0)


def _on_rows_serves(problem: Problem) -> bool:
    """Return whether a solver on rows or on their bins can take a problem."""
    dense = selection.dense_fits(problem, selection.MOST_DENSE_ROWS)
    return dense or selection.splits(problem)


def _solves(posterior: FourierPosterior, count: int) -> tuple[QuerySolves, float]:
    """Return solves on the mean's grid, and the share of the next mode told."""
    problem, mean = posterior.outer
    if not isinstance(mean, SeriesMean):
        raise TooLargeError(_NO_SOLVER)
    table = problem.table()
    snr = table.value(table.snr, table.index_of(mean.grid.cutoff))
    solves = QuerySolves(problem.without_covariates().fresh(), mean, count)
    return solves, snr / (1 + snr)


def average_variances(posterior: FourierPosterior, averages: Averages) -> Estimate:
    """Return the variances (n,) of averages, less the covariates' share."""
    problem = posterior.with_rows.without_covariates()
    kernel, backends = problem.kernel, posterior.backends
    if not _on_rows_serves(problem):
        solves, passed = _solves(posterior, len(averages))
        backends["averages"] = "iterative"
        return variances_on_grid(kernel, solves, averages, passed)
    sites, bins = _on_sites(problem)

    def compute(solver_for: _SolverFor) -> Estimate:
        solvers = [solver_for(part, Precision()) for part, _ in _parts(sites)]
        return variances_on_rows(kernel, solvers, averages, problem.settings)

    found, backends["averages"] = _on_rows(compute, selection.DENSE_AVERAGE_ROWS)
    return (
        found.or_worse(bins.binning_error_beside(found.values), "bins")
        if bins
        else found
    )


def _left_out_solver(
    solver_for: _SolverFor, problem: Problem, energy: float
) -> RowSolver:
    return solver_for(problem, replace(selection.LEFT_OUT_PRECISION, energy=energy))


def left_out_on_rows(posterior: FourierPosterior) -> LeftOut:
    """Return each loaded row's error given the others, by a solver on the rows."""
    whole, noise = posterior.with_rows, posterior.problem.total_noise
    rows = whole.dataset.scaled_rows().with_noise_as_weights(noise)

    def compute(solver_for: _SolverFor) -> LeftOut:
        residuals = np.empty((len(rows), rows.n_outputs))
        variances = Estimate(np.empty(len(rows)))
        for part, members in _parts(whole):
            own = rows.load(members)
            problem = part.with_rows(own) if part.dataset.reweights else part
            found = left_out(
                own,
                noise,
                whole.allowed_errors,
                partial(_left_out_solver, solver_for, problem),
            )
            residuals[members] = found.residuals
            variances.values[members] = found.variances.values
            variances = variances.or_worse(found.variances.error, found.variances.cause)
        return LeftOut(residuals, variances)

    found, name = _on_rows(compute, selection.DENSE_LEFT_OUT_ROWS)
    posterior.backends["leave_one_out"] = name
    return found


def information(posterior: FourierPosterior) -> Estimate:
    """Return Fisher's information (p, p) about theta."""
    problem, backends = posterior.with_rows, posterior.backends
    dense = selection.dense_fits(problem, selection.DENSE_INFORMATION_ROWS[0])
    may_factor = problem.settings.solver != "split" and not Groups.of(problem)
    on_rows = selection.splits(problem) or selection.dense_fits(problem)
    # A factor takes the dropped variance as a share of every row's noise.
    may_factor &= not (dense or problem.dataset.reweights)
    strict = on_rows and not selection.weighs_rows_alike(problem.dataset)
    if may_factor and (found := information_by_factor(problem, strict)):
        backends["information"] = "factored"
        return found
    if not on_rows:
        found, backends["information"] = information_of_y(problem)
        return found
    # Bins have no covariates. A summary adds them, where the mean has one.
    mean = posterior.mean if isinstance(posterior.mean, SeriesMean) else None
    may_bin = mean is not None or not problem.dataset.geometry.n_covariates
    sites, bins = _on_sites(problem) if may_bin else (problem, None)

    def compute(solver_for: _SolverFor) -> list[Estimate]:
        precision = selection.information_precision(sites.dataset.geometry.count)
        return [
            information_of(solver_for(part, precision)) for part, _ in _parts(sites)
        ]

    each, backends["information"] = _on_rows(compute, selection.DENSE_INFORMATION_ROWS)
    worst = max(each, key=lambda found: found.error)
    total = replace(worst, values=add(found.values for found in each))
    if not bins:
        return total
    solver = WeightSpaceSolver(LikelihoodGoal(problem), previous=mean)
    return with_covariates(total, solver).or_worse(bins.binning_error, "bins")


def trend_effects(posterior: FourierPosterior) -> tuple[Array, Estimate]:
    """Return the slopes (k, d) of the axes' own linear trend, and their covariance."""
    problem, mean = posterior.with_rows, posterior.outer[1]
    variance, ndim = problem.kernel.spectrum.slope, problem.kernel.spectrum.ndim
    if isinstance(mean, SplitMean):
        solver, covariance = SplitSolver(problem), np.empty((ndim, ndim))
        columns, converged = variance * solver.points.T, [True]

        def variances(which: Array, allowed: Array) -> Array:
            gram, converged[0] = solver.explained(columns, np.full(ndim, allowed.min()))
            covariance[...] = variance * np.eye(ndim) - (gram + gram.T) / 2
            return np.diag(covariance)[which]

        found = settled(variances, np.full(ndim, 1e-6 * variance), 1e-15 * variance)
        found = found if converged[0] else found.or_worse(np.inf, "iterations")
        return variance * mean.duals @ mean.X, replace(found, values=covariance)
    solves = _solves(posterior, ndim)[0]
    assert isinstance(mean, SeriesMean)
    # The trend's weights come last.
    features = np.sqrt(variance) * np.eye(ndim, mean.prior.size, mean.prior.size - ndim)
    covariance = solves.covariance(features)
    error = 0.0 if solves.converged else np.inf
    return mean.weights @ features.T, Estimate(covariance, error, "iterations")
