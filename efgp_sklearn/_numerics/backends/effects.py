"""Covariates in a likelihood and a variance. See `solver.effects` for the algebra."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import Rows
from ..data.stats import Moments, Scaling
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..mean.result import Mean, SeriesMean
from ..plan.problem import Problem
from ..solver.cg import WeightSpaceSolve
from ..solver.effects import COVARIATE_ENERGY, Effects, in_weight_space
from ..solver.solve import build_system
from ..split.plan import SplitPlanner
from ..split.solve import fit_covariates
from .base import Estimate, Evaluation


def guess_effects(kernel: Kernel, moments: Moments, noise: float) -> Effects:
    """Return a first mixing, for the moments of rows in the kernel's units."""
    ones = np.ones(moments.n_outputs)
    plain = Scaling(0 * ones, ones, ones)
    return Effects.least_squares(kernel.spectrum.effects, moments, plain, noise)


def moments_of(rows: Rows) -> Moments:
    """Return the moments of loaded rows."""
    return Moments.of(rows.y, rows.counts, rows.n_covariates)


def with_effects(
    found: Evaluation, effects: Effects | None, kernel: Kernel, order: int
) -> Evaluation:
    """Return the likelihood of y, from a back end's own for the mixed columns.

    It has to have taken the posterior's mixing times its `Effects.repeats`. Their
    misfit then has the gradient of the determinant that the effects add.
    """
    if effects is None:
        return found
    weights, n_outputs = effects.weights, effects.weights.shape[1]
    determined = np.eye(len(weights)) - effects.root @ effects.root.T
    misfit = np.sum(weights**2) - n_outputs * np.trace(determined)
    determinant = -2 * np.linalg.slogdet(effects.root)[1]
    gradient, information = found.gradient, found.information
    if order:
        logs = kernel.effect_slopes
        by_log = n_outputs * np.diag(determined) - np.sum(weights**2, axis=1)
        gradient = gradient - logs @ by_log / 2
    if order == 2:
        information = information + n_outputs / 2 * logs @ determined**2 @ logs.T
    return replace(
        found,
        value=found.value - (misfit + n_outputs * determinant) / 2,
        gradient=gradient,
        information=information,
        misfit=max(found.misfit + misfit, 0.0),
        effects=effects,
    )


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
    """

    spread: Array
    mean: Mean
    converged: bool

    @classmethod
    def of(cls, problem: Problem, mean: Mean) -> EffectSpread:
        """Solve for the covariates by the route that gave the mean of y."""
        if not isinstance(mean, SeriesMean):
            return cls(*fit_covariates(SplitPlanner(problem)))
        dataset, prior, settings = problem.dataset, mean.prior, problem.settings
        noise, added = problem.total_noise, dataset.truncation_noise(prior.tail)
        summary = dataset.summary_on(prior.grid, 3 * mean.eps, noise, added, settings)
        # The covariates' solves are about a fifth as long as one for y.
        solves = dataset.geometry.n_columns / 5
        system = build_system(prior, summary, noise + added, settings, solves)
        converged = []

        def solve(right: Array, start: Array | None) -> Array:
            cg, first = WeightSpaceSolve(system, right, start), len(mean.weights)
            allowed = np.full(len(right), COVARIATE_ENERGY * system.noise)
            allowed[:first] = np.inf
            converged.append(cg.run_to_energy(allowed, settings.iterations))
            return cg.solution

        given = summary, dataset.scaling, system.noise
        guess = Effects.least_squares(
            prior.spectrum.effects, summary.moments, *given[1:]
        )
        effects, weights = guess.solved(in_weight_space(prior, *given, solve))
        own = replace(mean, weights=weights[len(mean.weights) :], effects=None)
        vars(own)["prior"] = prior
        return cls(effects.spread, own, converged[-1])

    def __call__(self, X: Array, Z: Array) -> Estimate:
        """Return L (n, p) at points and their covariates; ``L L'`` is what is added."""
        return Estimate(Z @ self.spread - self.mean(X), 0.0 if self.converged else 1.0)
