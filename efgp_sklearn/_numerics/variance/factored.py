"""Variances from a Cholesky factor of the weight-space matrix."""

from __future__ import annotations

import numpy as np

from ..fourier.hartley import Array
from ..fourier.toeplitz import peak_cell_weight
from ..kernel.prior import Prior
from ..solver.queries import FieldSlopes, TermValues, Values
from ..support.lazy import lazy, lock_of
from ..weight_space.factor_plan import FactorPlan
from ..weight_space.factored import FactoredSystem, factor_system
from ..weight_space.goals import TYPICAL_STD_ERROR, Goal
from ..weight_space.posterior import WeightPosterior
from ..weight_space.solve import noise_floor
from ..weight_space.system import strongest_modes
from .base import Estimate, Variances


class FactoredVariances(Variances):
    """O(M**3) time for M modes, whatever the number of rows."""

    name = "factored"

    def __init__(self, goal: Goal, plan: FactorPlan) -> None:
        self.goal, self.plan, self.kernel = goal, plan, goal.problem.kernel
        self._terms: dict[int, WeightPosterior] = {}
        self._eps = goal.transform_tolerance(plan.cutoff_index)

    def precision_contrast(self) -> float:
        """Return the peak precision in a resolution cell, over the one planned for."""
        problem, planner, grid = self.goal.problem, self.goal.planner, self.plan.grid
        noise, geometry = problem.total_noise, planner.geometry
        summary = problem.dataset.summary_on(
            grid, self._eps, noise, 0.0, problem.settings
        )
        cutoff = planner.table.cutoff(self.plan.cutoff_index)
        modes, sides = grid.resolution_cell(cutoff)
        planned = geometry.weight_within(sides[None])[0] + geometry.mean_weight
        peak = peak_cell_weight(summary.toeplitz_vector, modes)
        return float(peak / noise / (planned / planner.noise))

    @lazy
    def _system(self) -> FactoredSystem:
        problem, plan = self.goal.problem, self.plan
        prior = Prior(problem.kernel.spectrum, plan.grid, plan.layout.partition)
        return factor_system(
            problem, prior, strongest_modes(prior, plan.count), self._eps
        )

    @lazy
    def variance_error(self) -> float:
        problem, planner, system = self.goal.problem, self.goal.planner, self._system
        truncation = planner.table.value(
            planner.table.std_errors(), self.plan.cutoff_index
        )
        # For functions that live in gaps, A is just the noise; rounding adds to that.
        rounding = 10 * noise_floor(system.prior, planner.geometry.weight)
        raised = system.noise - problem.total_noise if system.floored else 0
        margin = planner.allowed_error / np.sqrt(planner.table.posterior_variance)
        aliasing = max(margin - TYPICAL_STD_ERROR, 0)
        return min(1.0, truncation + aliasing + (rounding + raised) / planner.noise)

    def _term(self, term: TermValues) -> WeightPosterior:
        with lock_of(self, "_terms"):
            if term.place not in self._terms:
                self._terms[term.place] = self._system.posterior.of_term(term)
            return self._terms[term.place]

    def variance_of(self, queries: Values) -> Estimate:
        posterior = self._system.posterior
        if isinstance(queries, TermValues):
            posterior = self._term(queries)
        if isinstance(queries, FieldSlopes):
            values = posterior.slope_variance(queries)
        else:
            values = posterior.variance(queries.X)
        return Estimate(np.maximum(values, 0), self.variance_error)

    def covariance(self, X: Array) -> Estimate:
        prior = self.goal.problem.kernel.between(X)
        return Estimate(
            self._system.posterior.covariance(X, prior), self.variance_error
        )
