"""Posterior draws at any number of points, by Matheron's rule.

Such a draw is a prior draw f, less the posterior mean that noisy observations of f
would give. The first comes from `prior_draws`, and the second from any `Solver`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..data.rows import Rows
from ..fourier.hartley import Array
from ..line.sampler import LineSampler
from ..line.solver import LineSolver
from ..line.variances import AmongRows
from ..plan.problem import Problem
from ..solver.base import Solver
from ..solver.dense import DenseSolver
from ..solver.mean import Mean
from ..support.budget import Budget
from ..support.notices import LongWork
from ..variance.base import DenseVariances, Estimate
from ..variance.tree import PLAIN_STRETCH, Tree, UnitCube, sites_for
from . import selection
from .prior_draws import PriorSampler
from .routes import REMEDIES, mean_routes

# Draws condition on the rows merged into about this many sites, where that is safe.
_SAMPLING_SITES = 20_000
# Merging goes by one distance, so other kernels keep up to this many sites.
_MOST_UNMERGED_SITES = 500_000
# A mean that errs by this share of a standard deviation adds 2% to its variance.
_SAMPLING_ERROR = 1 / 7
# Points at which a posterior variance is looked up, to set the accuracy of draws.
_CHECKED_POINTS = 128
# Draws aim at 2% of a variance, which also serves one this many times smaller.
_SPARE_FACTOR = 4
# The accuracy of draws follows from their variance, and not from tol.
_ADVICE = f"More {REMEDIES}"


def _checked_points(X: Array, sites: Array, precisions: Array) -> Array:
    """Return a random few of X (n, d), and those next to the most precise sites."""
    chosen = np.random.default_rng(0).permutation(len(X))[:_CHECKED_POINTS]
    best = np.argsort(precisions)[-_CHECKED_POINTS:]
    best = best[precisions[best] > _SPARE_FACTOR * np.quantile(precisions, 0.1)]
    if len(best):
        side = np.maximum(np.ptp(sites, axis=0), 1e-100)
        tree = KDTree(X / side, balanced_tree=False)
        chosen = np.union1d(
            chosen, tree.query(sites[best] / side, k=[1, 2])[1] % len(X)
        )
    return X[chosen]


def _matheron(
    sampler: PriorSampler | LineSampler,
    noise: Array,
    mean_given: Callable[[Array], Estimate],
    count: int,
    rng: np.random.Generator,
) -> Estimate:
    """Return draws (n, count) of the posterior less its mean.

    The sampler's points are the data's, with this noise (m,), and then the n others.
    """
    draws, error = np.empty((len(sampler) - len(noise), count)), 0.0
    for batch in sampler.batches(count):
        observed, prior = np.split(
            sampler.draw(batch.stop - batch.start, rng), [len(noise)]
        )
        observed += np.sqrt(noise)[:, None] * rng.standard_normal(observed.shape)
        mean = mean_given(observed)
        draws[:, batch], error = prior - mean.values, max(error, mean.error)
    return Estimate(draws, max(error, sampler.error))


def exact_draws(
    solver: DenseSolver, X: Array, count: int, rng: np.random.Generator
) -> Estimate:
    """Return draws (n, count) about the mean, at X too many to factor."""
    rows, spectrum = solver.rows, solver.kernel.framed(solver.rows.X)[0].spectrum
    noise = rows.variances(solver.noise + spectrum.white)
    checked = _checked_points(X, rows.X, 1 / np.maximum(noise, 1e-100))
    # At a row itself the draws are exact, whatever the grid.
    checked = checked[KDTree(rows.X).query(checked)[0] > 0]
    found = DenseVariances(solver).variance(checked if len(checked) else X[:1])
    least = max(np.quantile(found.values, 0.05), 1e-12 * spectrum.stationary_variance)
    sampler = PriorSampler(
        solver.kernel, np.vstack([rows.X, X]), least or 1.0, solver.settings, count
    )

    def mean_given(y: Array) -> Estimate:
        return Estimate(solver.with_rows(replace(rows, y=y)).mean(Budget())(X))

    return _matheron(sampler, noise, mean_given, count, rng)


def line_draws(
    solver: LineSolver, X: Array, count: int, rng: np.random.Generator
) -> Estimate:
    """Return draws (n, count) about the mean on a line, less the covariates' share."""
    rows = solver.timeline.places.rows.without_covariates()
    checked = _checked_points(X, rows.X, 1 / solver.row_noise)
    least = AmongRows(solver.system, checked[:, 0]).variance().min() + solver.line.white
    sampler = LineSampler(solver, X[:, 0], least)

    def mean_given(y: Array) -> Estimate:
        return Estimate(solver.with_rows(replace(rows, y=y)).mean(Budget())(X))

    # The sampler has added the rows' noise.
    return _matheron(sampler, np.zeros(len(rows)), mean_given, count, rng)


class _Refits:
    """Means of one draw after another, on the set-up of the first one's solver.

    Parameters
    ----------
    unit, error : float
        About the size of each y, and the error that its mean may have.
    """

    def __init__(self, problem: Problem, unit: float, error: float) -> None:
        self._problem, self._unit = problem, unit
        self._settings = replace(problem.settings, tol=error / unit, verbose=0)
        self._solver: Solver | None = None

    def __call__(self, rows: Rows) -> Mean:
        """Return the mean for loaded rows, which all calls give at the same X."""
        if self._solver:
            self._solver = self._solver.with_rows(rows)
            return self._solver.mean(
                Budget(work=LongWork("Solving for the mean", _ADVICE))
            )
        kernel, noise = self._problem.kernel, self._problem.total_noise
        routes = mean_routes(
            Problem.of_rows(kernel, rows, noise, self._settings, self._unit)
        )
        mean = routes.solve(advice=_ADVICE)
        self._solver = routes.solver
        return mean


def posterior_draws(
    problem: Problem,
    variance_at: Callable[[Array], Estimate],
    X: Array,
    count: int,
    rng: np.random.Generator,
) -> Estimate:
    """Return draws (n, count) about the mean, for a problem without covariates."""
    spectrum, dataset = problem.kernel.spectrum, problem.dataset
    noise = problem.total_noise
    if not (spectrum.stationary_variance or spectrum.constant or spectrum.slope):
        return Estimate(np.zeros((len(X), count)))
    table = problem.table()
    sites = sites_for(dataset, noise, table, selection.bins_rows(dataset))
    points, weights = sites.points, sites.weights
    if spectrum.stretch <= PLAIN_STRETCH or len(points) > _MOST_UNMERGED_SITES:
        tree = Tree(UnitCube(sites, table), noise).pruned(_SAMPLING_SITES, 0.7)
        points, weights = tree.points[tree.leaves], tree.weights[tree.leaves]
    least = variance_at(_checked_points(X, sites.points, sites.weights)).values.min()
    variance = min(table.posterior_variance, _SPARE_FACTOR * (least + spectrum.white))
    variance = max(variance, spectrum.least_variance + 1e-300)
    spread = np.sqrt(spectrum.stationary_variance + variance)
    refits = _Refits(problem, spread, _SAMPLING_ERROR * np.sqrt(variance))

    def mean_given(y: Array) -> Estimate:
        mean = refits(Rows(points, y, weights))
        return Estimate(mean(X), (mean.error * spread) ** 2 / variance / 2)

    sampler = PriorSampler(
        problem.kernel, np.vstack([points, X]), variance, problem.settings, count
    )
    return _matheron(sampler, noise / weights, mean_given, count, rng)
