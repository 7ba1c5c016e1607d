"""Variances and covariances by one solve for each point, where nothing else serves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..plan.problem import Problem
from ..solver.mean import Mean
from ..solver.queries import TermValues, Values
from ..support.notices import std_work
from ..variance.base import Estimate, Variances
from ..weight_space.query_solves import QuerySolves, all_features, term_features
from ..weight_space.series import SeriesMean
from .routes import Refits, solver_name

# The error of a covariance on the rows, over the least variance. A column is large only
# near its own point, while the solve's goal is an RMS over all the rows.
_COVARIANCE_ERROR = 1e-3
# The same in weight space, where the error is of second order in that of the solve.
_SERIES_ERROR = 1e-4
_SOLVED_POINTS = 32


class SolvedVariances(Variances):
    """For a problem and its mean, accurately beside the least variance of a query."""

    def __init__(self, problem: Problem, mean: Mean, least: float) -> None:
        self._problem, self._mean = problem.without_covariates().fresh(), mean
        self._least, self.kernel = least, problem.kernel

    @property
    def name(self) -> str:
        return solver_name(self._mean)

    def _of_term(self, term: TermValues) -> Estimate:
        """Return a term's variances, which take a mean in weight space."""
        assert isinstance(self._mean, SeriesMean)
        solves = QuerySolves(self._problem, self._mean, len(term))
        values = np.empty(len(term))
        own = solves.prior.term(term.kernel.spectrum, term.gaussians)
        work = std_work(len(term), "A term's std")
        for piece in solves.pieces(len(term)):
            features, unseen = term_features(solves.prior, own, term[piece])
            values[piece] = np.diag(solves.covariance(features)) + unseen
            work.reached(piece.stop / len(term))
        return Estimate(values, 0.0 if solves.converged else np.inf, "iterations")

    def variance_of(self, queries: Values) -> Estimate:
        if isinstance(queries, TermValues):
            return self._of_term(queries)
        X = queries.X
        values, error = np.empty(len(X)), 0.0
        work = std_work(len(X))
        for piece in chunks(len(X), _SOLVED_POINTS):
            found = self.covariance(X[piece])
            values[piece], error = np.diag(found.values), max(error, found.error)
            work.reached(piece.stop / len(X))
        return Estimate(np.maximum(values, 0), error, "iterations")

    def covariance(self, X: Array) -> Estimate:
        mean = self._mean
        found = (
            self._on_grid(mean, X) if isinstance(mean, SeriesMean) else self._on_rows(X)
        )
        explained = (found.values + found.values.T) / 2
        return Estimate(self._problem.kernel.between(X) - explained, found.error)

    def _on_grid(self, mean: SeriesMean, X: Array) -> Estimate:
        """Return what the summary explains: ``phi' (I - s2 inverse(A)) phi``."""
        solves = QuerySolves(self._problem, mean, len(X))
        explained = np.empty((len(X), len(X)))
        for piece in solves.pieces(len(X)):
            features = all_features(mean.prior, X[piece])
            weights = features - solves.solve(features, _SERIES_ERROR * self._least)
            explained[:, piece] = mean.prior.evaluate(weights, X, 1e-12)
        return Estimate(explained, 0.0 if solves.converged else np.inf)

    def _on_rows(self, X: Array) -> Estimate:
        """Return what the rows explain (eq. 4): the mean, given the kernel as y."""
        problem, kernel = self._problem, self._problem.kernel
        rows, unit = problem.dataset.scaled_rows(), kernel.spectrum.stationary_variance
        least = max(self._least + kernel.spectrum.white, 1e-10 * unit)
        refits = Refits(problem, unit, _COVARIANCE_ERROR * least)
        explained, worst = np.empty((len(X), len(X))), 0.0
        for piece in chunks(len(X), problem.settings.most_right_sides(len(rows))):
            mean = refits(replace(rows, y=kernel.between(rows.X, X[piece])))
            explained[:, piece], worst = mean(X), max(worst, mean.error * unit / least)
        return Estimate(explained, worst)
