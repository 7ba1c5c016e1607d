"""Covariates in a variance. See `solver.effects` for the algebra."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier.hartley import Array
from ..local import cholesky
from ..mean.grouped import DirectMean
from ..mean.result import Mean, SeriesMean
from ..plan.problem import Problem
from ..solver.cg import WeightSpaceSolve
from ..solver.effects import COVARIATE_ENERGY, Effects, in_weight_space
from ..solver.solve import build_system
from ..split.plan import SplitPlanner
from ..split.solve import fit_covariates
from ..support.notices import LongWork
from .dense import DenseBackend
from .effects import guess_effects, moments_of

# A solve that errs by this share of a standard deviation adds 1% to its variance.
_SOLVE_ERROR = 0.1


def _long_work() -> LongWork:
    advice = "Fewer covariates, more noise or a larger tol would shorten it."
    return LongWork("Solving for the covariates' share of the std", advice)


@dataclass(frozen=True)
class EffectSpread:
    """What the doubt about the effects adds to the posterior.

    That is ``r' cov(b) r``, where r is a point's covariates less the posterior mean
    that each would have if it were y.

    Attributes
    ----------
    spread : ndarray of shape (p, p)
        A root of ``cov(b)``.
    mean : Mean
        Of the covariates times that root.
    resolution : float
        Beside a smaller variance than this, what is added may be mostly error.
    """

    spread: Array
    mean: Mean
    resolution: float

    @classmethod
    def exactly(cls, dense: DenseBackend) -> EffectSpread:
        """Solve for the covariates by a factor of all the rows."""
        kernel, rows = dense.kernel, dense.rows
        noise = rows.variances(dense.noise + kernel.spectrum.white)
        effects = guess_effects(kernel, moments_of(rows), max(noise.max(), 1e-100))
        whitened = cholesky.solve(dense.factor, rows.y)
        # The second round restores the digits that the first one's columns lose.
        for _ in range(2):
            mixed = whitened @ effects.mixing
            effects = effects.updated(mixed.T @ mixed)[0]
        mixed = whitened[:, rows.n_outputs :] @ effects.spread
        duals = cholesky.solve(dense.factor, mixed, transposed=True)
        return cls(effects.spread, DirectMean.of(kernel, rows.X, duals.T), 0.0)

    @classmethod
    def on_rows(cls, problem: Problem) -> EffectSpread:
        """Solve for the covariates by the kernel split, to the problem's tol."""
        spread, mean, error = fit_covariates(SplitPlanner(problem), _long_work())
        return cls(spread, mean, (error / _SOLVE_ERROR) ** 2)

    @classmethod
    def on_grid(cls, problem: Problem, mean: SeriesMean) -> EffectSpread:
        """Solve for the covariates on the grid of the mean of y."""
        dataset, prior, settings = problem.dataset, mean.prior, problem.settings
        noise, added = problem.total_noise, dataset.truncation_noise(prior.tail)
        summary = dataset.summary_on(prior.grid, 3 * mean.eps, noise, added, settings)
        # The covariates' solves are about a fifth as long as one for y.
        solves = dataset.geometry.n_columns / 5
        system = build_system(prior, summary, noise + added, settings, solves)
        converged, work = [], _long_work()

        def solve(right: Array, start: Array | None) -> Array:
            cg, first = WeightSpaceSolve(system, right, start), len(mean.weights)
            allowed = np.full(len(right), COVARIATE_ENERGY * system.noise)
            allowed[:first] = np.inf
            work.restart()
            converged.append(cg.run_to_energy(allowed, settings.iterations, work))
            return cg.solution

        given = summary, dataset.scaling, system.noise
        guess = Effects.least_squares(
            prior.spectrum.effects, summary.moments, *given[1:]
        )
        effects, weights = guess.solved(in_weight_space(prior, *given, solve))
        own = replace(mean, weights=weights[len(mean.weights) :], effects=None)
        vars(own)["prior"] = prior
        # The grid takes what it drops as noise, and so cannot follow rows more precise.
        resolution = prior.tail / _SOLVE_ERROR
        return cls(effects.spread, own, resolution if converged[-1] else np.inf)

    def __call__(self, X: Array, Z: Array) -> Array:
        """Return L (n, p) at points and their covariates; ``L L'`` is what is added."""
        return Z @ self.spread - self.mean(X)

    def errors(self, factor: Array, variance: Array) -> Array:
        """Bound the errors (n,) of stds, from L (n, p) and the rest of the variance."""
        added = np.einsum("ij,ij->i", factor, factor)
        share = added / (added + variance + 1e-300)
        return np.where(variance < self.resolution, 1 - np.sqrt(1 - share), 0)
