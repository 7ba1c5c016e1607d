"""Variances and the likelihood from a Cholesky factor of the weight-space matrix."""

from __future__ import annotations

import numpy as np

from ..fourier.hartley import Array
from ..fourier.toeplitz import peak_cell_weight
from ..kernel.prior import Prior
from ..kernel.spectrum import Kernel
from ..plan.factor_plan import FactorPlan
from ..plan.goals import TYPICAL_STD_ERROR, Goal, LikelihoodGoal
from ..solver.factored import FactoredSystem
from ..solver.solve import noise_floor
from ..solver.system import strongest_modes
from ..support.lazy import lazy
from .base import Backend, Estimate, Evaluation
from .weight_space import GridLikelihood, WeightSolution, factor_system


class FactoredBackend(Backend):
    """O(M**3) time for M modes, whatever the number of rows."""

    name = "factored"

    def __init__(self, goal: Goal, plan: FactorPlan) -> None:
        self.goal, self.plan = goal, plan
        self._eps = goal.transform_tolerance(plan.cutoff_index)

    def precision_contrast(self) -> float:
        """Return the peak precision in a resolution cell, over the one planned for."""
        problem, planner, grid = self.goal.problem, self.goal.planner, self.plan.grid
        noise, geometry = problem.total_noise, planner.geometry
        summary = problem.dataset.summary_on(
            grid, self._eps, noise, 0.0, problem.settings
        )
        cutoff = planner.table.cutoff(self.plan.cutoff_index)
        modes = np.minimum(np.ceil(cutoff * grid.period), grid.modes).astype(np.intp)
        sides = grid.period / (2 * modes + 1)
        planned = geometry.weight_within(sides[None])[0] + geometry.mean_weight
        peak = peak_cell_weight(summary.toeplitz_vector, tuple(modes.tolist()))
        return float(peak / noise / (planned / planner.noise))

    @lazy
    def _system(self) -> FactoredSystem:
        problem, plan = self.goal.problem, self.plan
        prior = Prior(problem.kernel.spectrum, plan.grid, plan.layout.split)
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

    def variance(self, X: Array) -> Estimate:
        return Estimate(np.maximum(self._system.variance(X), 0), self.variance_error)

    def covariance(self, X: Array) -> Estimate:
        prior = self.goal.problem.kernel.between(X)
        return Estimate(self._system.covariance(X, prior), self.variance_error)

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation | None:
        assert isinstance(self.goal, LikelihoodGoal)
        on_grid = GridLikelihood.of(self.goal.at(kernel), self.plan.grid, self._eps)
        if on_grid is None:
            return None
        positions = strongest_modes(on_grid.prior, self.plan.count)
        system = factor_system(on_grid.problem, on_grid.prior, positions, self._eps)
        weights, effects = on_grid.weights(
            system.summary, system.noise, lambda right, _: system.solve(right)
        )
        solution = WeightSolution(
            weights,
            system.summary,
            system.noise,
            system.truncation_variance,
            system.solve,
            positions,
            effects=effects,
        )
        tangents = on_grid.tangents if order else None
        return on_grid.evaluation(
            solution, on_grid.log_determinant(system, tangents), order
        )
