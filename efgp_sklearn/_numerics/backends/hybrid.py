"""A likelihood for many modes and many more rows, or for a summary alone.

The misfit comes from conjugate gradients in weight space. The determinant, which needs
no y, comes from Vecchia's approximation on the rows merged into sites.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..local.tree import Tree, UnitCube, sites_for
from ..local.vecchia import NodeData, Vecchia
from ..plan.factor_plan import coarse_plan
from ..plan.goals import PROMISED_NATS, LikelihoodGoal
from ..plan.problem import Problem
from ..plan.truncation import TruncationTable
from ..solver.cg import WeightSpaceSolve, row_dots
from ..solver.effects import COVARIATE_ENERGY
from ..solver.sensitivity import Tangents
from ..solver.solve import build_system, carry_over
from ..solver.system import System
from ..support.lazy import lazy
from .base import Backend, Evaluation
from .trend import dropped_nats, trend_terms
from .weight_space import Determinant, GridLikelihood, WeightSolution

# Sites at level 0: a Vecchia pass over them takes about as long as the solve.
_SITES = 20_000
# Modes for the trend's correction, which is factored at every step.
_TREND_MODES = 1500
# Iterations for the information matrix, for each decade of the condition number.
_CURVATURE_ITERATIONS = 12


def _node_noise(tree: Tree, problem: Problem) -> NodeData:
    noise, rows = problem.total_noise, problem.dataset.rows
    if rows is not None and rows.reweights:
        return NodeData.of(tree, rows.load(), noise, None)
    return NodeData(
        noise / tree.weights, 1 / tree.weights, np.zeros((len(tree.weights), 0))
    )


def _rough_solve(system: System, right: Array) -> Array:
    """Stopping early overstates the curvature, which only shortens a search's steps."""
    cg = WeightSpaceSolve(system, right)
    limit = _CURVATURE_ITERATIONS * (1 + int(np.log10(1 + system.contrast)))
    cg.run_to_energy(1e-3 * row_dots(right, system.precondition(right)), limit)
    return cg.solution


class HybridBackend(Backend):
    """The likelihood on the grid that reaches a cutoff index."""

    name = "hybrid"

    def __init__(
        self, goal: LikelihoodGoal, cutoff_index: float, bin_rows: bool = False
    ) -> None:
        self.goal, self._bin_rows = goal, bin_rows
        planner, dataset = goal.planner, goal.problem.dataset
        self._grid = dataset.within_summary(planner.grid(goal.layout, cutoff_index))
        self._trend_plan = coarse_plan(
            planner, goal.layout, dataset, cutoff_index, _TREND_MODES
        )
        self._eps = goal.transform_tolerance(cutoff_index)

    @lazy
    def vecchia(self) -> Vecchia:
        """The blocks for the determinant, fixed so that it is smooth in theta."""
        goal, problem = self.goal, self.goal.problem
        noise, local, table = (
            problem.total_noise,
            problem.kernel.local_part(),
            goal.planner.table,
        )
        if local:
            table = TruncationTable(local.spectrum, table.geometry, goal.planner.noise)
        sites = sites_for(problem.dataset, noise, table, self._bin_rows)
        most = _SITES * 2**goal.level
        tree = Tree(UnitCube(sites, table), noise, len(sites.points) <= most).pruned(
            most
        )
        data = _node_noise(tree, problem)
        return Vecchia(
            tree, local or problem.kernel, data, 2 * goal.nats, goal.vecchia_level
        )

    def _solve(
        self, on_grid: GridLikelihood, start: Evaluation | None
    ) -> WeightSolution:
        problem, prior, settings = (
            on_grid.problem,
            on_grid.prior,
            on_grid.problem.settings,
        )
        summary = on_grid.summary(problem.total_noise, prior.tail)
        noise = problem.total_noise + problem.dataset.truncation_noise(prior.tail)
        # A covariate's solve is about a fifth as long as one for y.
        solves = on_grid.n_outputs + problem.dataset.geometry.n_covariates / 5
        system, converged = build_system(prior, summary, noise, settings, solves), []
        earlier = start.effects if start else None

        # The misfit errs by the weights' squared energy error, over the noise.
        nats = np.full(problem.dataset.geometry.n_columns, COVARIATE_ENERGY)
        nats[: on_grid.n_outputs] = self.goal.solve_nats

        def solve(right: Array, guess: Array | None) -> Array:
            if guess is None and start and start.solution:
                old, weights = start.solution
                weights = weights / earlier.repeats[:, None] if earlier else weights
                guess = carry_over(weights, old, system, right)
            cg = WeightSpaceSolve(system, right, guess)
            converged.append(cg.run_to_energy(nats * system.noise, settings.iterations))
            settings.report(f"likelihood: {cg.iterations} iterations on {prior.grid}")
            return cg.solution

        weights, effects = on_grid.weights(summary, system.noise, solve, earlier)
        roughly = partial(_rough_solve, system)
        return WeightSolution(
            weights,
            summary,
            system.noise,
            prior.tail,
            roughly,
            None,
            converged[-1],
            effects,
        )

    def _determinant(
        self, on_grid: GridLikelihood, gradient: bool
    ) -> tuple[Determinant, bool]:
        """Also return whether the coarse grid holds enough of the trend."""
        problem, vecchia = on_grid.problem, self.vecchia
        local = problem.kernel.local_part() or problem.kernel
        sums = vecchia.sums(local, _node_noise(vecchia.tree, problem), int(gradient))
        logs, by_noise = on_grid.noise_determinant()
        value, slope = sums.determinant + logs, np.zeros(len(local.theta))
        if gradient:
            slope = (
                sums.gradient[1:]
                + (sums.gradient[0] + by_noise) * on_grid.tangents.white
            )
        terms = trend_terms(on_grid.goal, on_grid.layout, self._trend_plan, self._eps)
        for term in terms:
            tangents = Tangents(term.kernel, term.system.prior) if gradient else None
            part = on_grid.log_determinant(term.system, tangents)
            value, slope = value + term.sign * part[0], slope + term.sign * part[1]
        rough = problem.kernel.spectrum.mixture.has_partial
        return (value, slope), not rough or dropped_nats(terms) <= PROMISED_NATS

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation | None:
        on_grid = GridLikelihood.of(self.goal.at(kernel), self._grid, self._eps)
        if on_grid is None:
            return None
        solution = self._solve(on_grid, start)
        determinant, holds = self._determinant(on_grid, order > 0)
        found = on_grid.evaluation(solution, determinant, order)
        return replace(found, trusted=found.trusted and holds)
