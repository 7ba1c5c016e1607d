"""Posterior covariances of queries, by a solve in weight space for each.

A query with the features phi has the variance ``s2 phi' inverse(A) phi``, plus what the
weights do not hold of it.
"""

from __future__ import annotations

import numpy as np

from ..data.rows import chunks
from ..fourier import nufft
from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..plan.problem import Problem
from ..solver.cg import row_dots
from ..solver.queries import TermValues
from .series import SeriesMean
from .solve import WeightSpaceSolve, build_system

# The share of a variance that a solve may miss.
_SOLVE_SHARE = 1e-4
# This share of the modes, the weakest, tells how much of the dropped ones a sum feels.
_OUTER_SHARE = 0.1


class QuerySolves:
    """The system on a mean's grid, for about so many solves, without covariates."""

    def __init__(self, problem: Problem, mean: SeriesMean, solves: int) -> None:
        self.prior, self.settings = mean.prior, problem.settings
        prior, dataset, noise = mean.prior, problem.dataset, problem.total_noise
        added = dataset.truncation_noise(prior.tail)
        summary = dataset.summary_on(prior.grid, mean.eps, noise, added, self.settings)
        self.system = build_system(prior, summary, noise + added, self.settings, solves)
        self.converged = True

    def pieces(self, count: int) -> list[slice]:
        """Return runs of so many queries, whose solves fit in memory."""
        return chunks(count, self.settings.most_right_sides(4 * self.prior.size))

    def solve(self, features: Array, allowed: Array | float) -> Array:
        """Return ``s2 inverse(A)`` times features (k, size), to errors in variances."""
        cg, noise = WeightSpaceSolve(self.system, features), self.system.noise
        most = self.settings.iterations
        self.converged &= cg.run_to_energy(allowed / noise + 1e-300, most)
        return noise * cg.solution

    def covariance(self, features: Array) -> Array:
        """Return what the weights add to the covariance (k, k) of some features."""
        # A solve's variances rise to the true ones, so a rough one tells how to aim.
        rough = row_dots(features, self.solve(features, row_dots(features, features)))
        matrix = features @ self.solve(features, _SOLVE_SHARE * np.abs(rough)).T
        return (matrix + matrix.T) / 2


def all_features(prior: Prior, X: Array) -> Array:
    """Return the features (n, size) of every weight."""
    return prior.features(X, np.arange(prior.grid.size, dtype=np.intp))


def term_features(whole: Prior, own: Prior, term: TermValues) -> tuple[Array, Array]:
    """Return a term's features (n, size), and the variance (n,) that they lack.

    ``own`` is the term's prior.
    """
    (ratios, of_features), features = whole.shares_of(own), all_features(own, term.X)
    modal, dense = np.hsplit(features, [whole.grid.size])
    shared = np.hstack([modal * ratios, dense @ of_features.T])
    held = row_dots(features, features)
    outside = ~whole.grid.box.contains(term.X)
    dropped = np.maximum(own.tail, outside * (term.prior() - held))
    return shared, dropped + np.maximum(held - row_dots(shared, shared), 0)


def sum_features(prior: Prior, X: Array, weights: Array) -> tuple[Array, float]:
    """Return the features (size,) of a sum in the box, and the variance they lack."""
    if not len(X):
        return np.zeros(prior.size), 0.0
    grid = prior.grid
    sums = nufft.analyse(grid.phases(X), [weights], grid.modes, 1e-10)
    outer = prior.variances <= np.quantile(prior.variances, _OUTER_SHARE)
    return prior.transpose(sums)[0], prior.tail * float(np.mean(sums[0][outer] ** 2))
