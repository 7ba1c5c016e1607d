"""Conjugate gradients: in weight space as in the paper, or on the rows by the split."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.rows import Rows, chunks
from ..fourier.hartley import Array
from ..local.tree import PLAIN_STRETCH, Tree, UnitCube, sites_for
from ..mean.grouped import GroupedMean
from ..mean.result import Mean, SeriesMean
from ..plan.problem import Problem
from ..plan.truncation import TruncationTable
from ..solver.cg import WeightSpaceSolve
from ..solver.solve import build_system
from ..split.result import SplitMean
from ..split.weights import feature_weights
from ..support.notices import LongWork
from .base import Backend, Estimate
from .sampling import TOLERATED_CONTRAST, PriorSampler, matheron, telling_points

# Samples condition on the rows merged into about this many sites, where that is safe.
_SAMPLING_SITES = 20_000
# Merging goes by one upright distance, so other kernels keep up to this many sites.
_MOST_UNMERGED_SITES = 500_000
# A mean that errs by this share of a standard deviation adds 2% to its variance.
_SAMPLING_ERROR = 1 / 7
# The error of a covariance by solves, over the least variance. A column is large only
# near its own point, while the solve's goal is an RMS over all the rows.
_COVARIANCE_ERROR = 1e-3
# Right-hand sides of one solve may take this many numbers.
_COVARIANCE_ENTRIES = 2**22
_SOLVED_POINTS = 32


class IterativeBackend(Backend, ABC):
    """A solved mean. Covariances and samples take further solves.

    Parameters
    ----------
    variance : callable
        The posterior variance at some points, which sets those solves' accuracy.
    solve_mean : callable
        Solves another problem for its mean.
    bin_rows : bool
        Whether the rows are too many to take one by one as sites.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Mean,
        variance: Callable[[Array], Estimate],
        solve_mean: Callable[[Problem], Mean],
        bin_rows: bool = False,
    ) -> None:
        self.problem, self.solution, self._bin_rows = problem, solution, bin_rows
        self._variance, self._solve_mean = variance, solve_mean

    def mean(self, X: Array) -> Array:
        return self.solution(X)

    @abstractmethod
    def covariance(self, X: Array) -> Estimate: ...

    def variance(self, X: Array) -> Estimate:
        """Take a solve for each point."""
        values, error = np.empty(len(X)), 0.0
        work = LongWork(
            f"The std at {len(X):,} points", "Fewer points would shorten it."
        )
        for piece in chunks(len(X), _SOLVED_POINTS):
            found = self.covariance(X[piece])
            values[piece], error = np.diag(found.values), max(error, found.error)
            work.reached(piece.stop / len(X))
        return Estimate(np.maximum(values, 0), error)

    def weights(self) -> Array:
        """Return the paper's beta (k, size); for groups, one after the other."""
        return _weights(self.problem, self.solution)

    def _mean_given(self, rows: Rows, unit: float, error: float) -> Mean:
        """Solve for the mean of other y, of about this size, to an absolute error."""
        kernel, noise = self.problem.kernel, self.problem.total_noise
        settings = replace(self.problem.settings, tol=error / unit, verbose=0)
        return self._solve_mean(Problem.of_rows(kernel, rows, noise, settings, unit))

    def samples(self, X: Array, count: int, rng: np.random.Generator) -> Estimate:
        problem = self.problem
        spectrum, dataset, noise = (
            problem.kernel.spectrum,
            problem.dataset,
            problem.total_noise,
        )
        if not (spectrum.stationary_variance or spectrum.constant or spectrum.slope):
            return Estimate(np.zeros((len(X), count)))
        table = TruncationTable(
            spectrum, dataset.geometry, dataset.typical_noise(noise)
        )
        sites = sites_for(dataset, noise, table, self._bin_rows)
        points, weights = sites.points, sites.weights
        if spectrum.stretch <= PLAIN_STRETCH or len(points) > _MOST_UNMERGED_SITES:
            tree = Tree(UnitCube(sites, table), noise).pruned(_SAMPLING_SITES, 0.7)
            points, weights = tree.points[tree.leaves], tree.weights[tree.leaves]
        least = self._variance(
            telling_points(X, sites.points, sites.weights)
        ).values.min()
        variance = min(
            table.posterior_variance, TOLERATED_CONTRAST * (least + spectrum.white)
        )
        variance = max(variance, 1e-10 * spectrum.stationary_variance + 1e-300)
        spread = np.sqrt(spectrum.stationary_variance + variance)
        error = _SAMPLING_ERROR * np.sqrt(variance)

        def mean_given(y: Array) -> Estimate:
            mean = self._mean_given(Rows(points, y, weights), spread, error)
            return Estimate(mean(X), (mean.error * spread) ** 2 / variance / 2)

        sampler = PriorSampler(
            problem.kernel, np.vstack([points, X]), variance, problem.settings
        )
        return matheron(sampler, noise / weights, mean_given, count, rng)


class SeriesBackend(IterativeBackend):
    """The paper's Algorithm 6."""

    name = "iterative"
    solution: SeriesMean

    def covariance(self, X: Array) -> Estimate:
        """Return ``K - phi' (I - s2 inverse(A)) phi``, by one solve for each point."""
        problem, prior = self.problem.fresh(), self.solution.prior
        settings, noise = problem.settings, problem.total_noise
        added = problem.dataset.truncation_noise(prior.tail)
        summary = problem.dataset.summary_on(
            prior.grid, self.solution.eps, noise, added, settings
        )
        system = build_system(prior, summary, noise + added, settings, len(X))
        allowed = 1e-4 * self._variance(X).values.min() / system.noise + 1e-300
        modes, explained = (
            np.arange(prior.grid.size, dtype=np.intp),
            np.empty((len(X), len(X))),
        )
        converged = True
        for piece in chunks(len(X), max(1, 2**20 // prior.size)):
            features = prior.features(X[piece], modes)
            cg = WeightSpaceSolve(system, features)
            converged &= cg.run_to_energy(allowed, settings.iterations)
            explained[:, piece] = prior.evaluate(
                features - system.noise * cg.solution, X, 1e-12
            )
        matrix = problem.kernel.between(X) - (explained + explained.T) / 2
        return Estimate(matrix, 0.0 if converged else np.inf)


def _weights(problem: Problem, mean: Mean) -> Array:
    if isinstance(mean, SeriesMean):
        return mean.weights
    if isinstance(mean, SplitMean):
        return feature_weights(problem, mean)
    empty = np.zeros((problem.dataset.geometry.n_outputs, 0))
    parts = mean.parts if isinstance(mean, GroupedMean) else ()
    return np.hstack([empty, *(_weights(problem, part) for part in parts)])


class RowsBackend(IterativeBackend):
    """A mean by the split, or of groups. Further solves choose their own route."""

    @property
    def name(self) -> str:  # type: ignore[override]
        mean = self.solution
        largest = mean.parts[0] if isinstance(mean, GroupedMean) else mean
        names = {SeriesMean: SeriesBackend.name, SplitMean: "split"}
        return names.get(type(largest), "dense")

    def covariance(self, X: Array) -> Estimate:
        """Return eq. 4: what the rows explain is the mean, given the kernel as y."""
        problem, kernel = self.problem, self.problem.kernel
        rows = problem.dataset.scaled_rows()
        unit = kernel.spectrum.stationary_variance
        least = self._variance(X).values.min() + kernel.spectrum.white
        error = _COVARIANCE_ERROR * max(least, 1e-10 * unit)
        explained, worst = np.empty((len(X), len(X))), 0.0
        for piece in chunks(len(X), max(1, _COVARIANCE_ENTRIES // len(rows))):
            columns = replace(rows, y=kernel.between(rows.X, X[piece]))
            mean = self._mean_given(columns, unit, error)
            explained[:, piece] = mean(X)
            worst = max(worst, _COVARIANCE_ERROR * mean.error * unit / error)
        return Estimate(kernel.between(X) - (explained + explained.T) / 2, worst)
