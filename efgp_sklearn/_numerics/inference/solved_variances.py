"""Variances and covariances by one solve for each point, where nothing else serves."""

from __future__ import annotations

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..plan.groups import Groups
from ..plan.problem import Problem
from ..solver.mean import GroupedMean, Mean
from ..solver.queries import TermValues, Values
from ..split.solver import SplitSolver
from ..support.notices import std_work
from ..variance.base import DenseVariances, Estimate, Variances
from ..variance.grouped import GroupedVariances
from ..weight_space.query_solves import QuerySolves, all_features, term_features
from ..weight_space.series import SeriesMean
from . import selection
from .routes import MeanRoutes, solver_name

# The error of a solve in weight space, over the least variance.
_SERIES_ERROR = 1e-4
_SOLVED_POINTS = 32


class SolvedVariances(Variances):
    """For a problem and its mean, accurately beside the least variance of a query."""

    def __init__(self, problem: Problem, mean: Mean, least: float) -> None:
        self._problem, self._mean = problem.fresh(), mean
        self._least, self.kernel = least, problem.kernel
        # The pieces of one query share its set-up.
        self._split = SplitSolver(self._problem)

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
        if isinstance(self._mean, SeriesMean):
            matrix, converged = self._on_grid(self._mean, X)
        else:
            matrix, converged = self._split.covariance(X, self._least)
        return Estimate(matrix, 0.0 if converged else np.inf)

    def _on_grid(self, mean: SeriesMean, X: Array) -> tuple[Array, bool]:
        """Take off what the summary explains: ``phi' (I - s2 inverse(A)) phi``."""
        solves = QuerySolves(self._problem, mean, len(X))
        explained = np.empty((len(X), len(X)))
        for piece in solves.pieces(len(X)):
            features = all_features(mean.prior, X[piece])
            weights = features - solves.solve(features, _SERIES_ERROR * self._least)
            explained[:, piece] = mean.prior.evaluate(weights, X, 1e-12)
        return self.kernel.between(X) - (explained + explained.T) / 2, solves.converged


def solved_variances(problem: Problem, mean: Mean, least: float) -> Variances:
    """Return `SolvedVariances`, for each group of rows if the mean has several."""
    problem = problem.without_covariates()
    if not isinstance(mean, GroupedMean) or (groups := Groups.of(problem)) is None:
        return SolvedVariances(problem, mean, least)
    parts: list[Variances] = [
        DenseVariances(selection.dense_solver(part))
        if selection.is_pooled(part)
        else SolvedVariances(part, MeanRoutes(part).solve(), least)
        for part in groups.problems(problem)
    ]
    return GroupedVariances(problem.kernel, groups, parts)
