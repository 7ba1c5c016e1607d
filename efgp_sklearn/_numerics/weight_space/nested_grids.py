"""Solve nested grids of one period, and measure the finer one's error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.summary import Summary
from ..fourier.grid import Grid
from ..fourier.hartley import Array, resize
from ..fourier.toeplitz import peak_cell_weight
from ..kernel.prior import Prior
from ..solver.cg import row_dots
from ..support.budget import Budget
from .accuracy import Residual, aliasing_error, cell_error, rounding_error
from .checkpoints import Checkpoints, PriorAtCheckpoints
from .covariates import Elimination
from .mean_plan import MeanPlan
from .series import SeriesMean
from .solve import Solution, build_system, carry_over, solve
from .system import System

# A preconditioner's dense block that leaves a larger SNR than this was as large as it
# could be, so a finer grid keeps it.
_LASTING_SNR = 30


@dataclass(frozen=True)
class GridSolution:
    """A solved grid, with its values (k, n) on the checkpoints.

    ``floored`` is the factor by which rounding forced the noise up.
    """

    system: System
    solution: Solution
    at_checkpoints: PriorAtCheckpoints
    on_probes: Array
    cutoff_index: float
    floored: float
    effects: Array | None

    @property
    def prior(self) -> Prior:
        """The kernel on this grid."""
        return self.system.prior

    def distance(self, other: GridSolution) -> tuple[Array, Array]:
        """Return the RMS gaps (k,) to a coarser grid: on rows, and at checkpoints."""
        change = self.prior.series(self.solution.weights)
        theirs = other.prior.series(other.solution.weights)
        change -= resize(theirs, self.prior.grid.modes)
        image = self.system.toeplitz(change).reshape(len(change), -1)
        squares = row_dots(change.reshape(len(change), -1), image)
        squares = np.abs(squares) / self.system.summary.moments.weight
        return np.sqrt(squares), self.at_checkpoints.checkpoints.size(
            self.on_probes - other.on_probes
        )


@dataclass(frozen=True)
class Assessment:
    """Errors in the units of ``tol``, and the residuals' size over the prior's."""

    by_cause: dict[str, float]
    on_rows: float
    misfit_factor: float


class NestedGrids:
    """Solves the grids of one plan; ``first`` sets the spacing of the checkpoints."""

    def __init__(
        self, plan: MeanPlan, first: Grid, previous: SeriesMean | None, budget: Budget
    ) -> None:
        self.plan, self.previous, self.budget = plan, previous, budget
        self.planner, self.dataset = plan.planner, plan.dataset
        self.settings, self.table = plan.planner.settings, plan.planner.table
        self.unit, self._most_iterations = plan.dataset.scaling.unit, 0
        farthest = None if self.planner.interior else self._farthest()
        self.checkpoints = Checkpoints(first, farthest, self.planner.geometry.count)

    def _farthest(self) -> Array:
        """Return how far outside the box to check: a length scale, up to two boxes."""
        spectrum, extent = self.planner.spectrum, self.dataset.geometry.box.extent
        limit = np.full(len(extent), 2 * extent.max())
        if spectrum.slope or not spectrum.mixture.rates.all():
            return limit
        return np.minimum(0.4 / np.maximum(self.table.cutoff(0), 1e-300), limit)

    def eps(self, grid: Grid) -> float:
        """Return the NUFFT tolerance for a grid."""
        cutoff_index, dataset = self.table.index_of(grid.cutoff), self.dataset
        eps = self.planner.transform_tolerance(
            cutoff_index, self.settings.tol / dataset.relative_size
        )
        if not dataset.summary_only:
            return eps
        # The likelihood will have this summary alone to work from.
        noise = self.planner.noise + self.table.value(self.table.tail, cutoff_index)
        return min(eps, dataset.misfit_tolerance(noise))

    def summary(
        self, grid: Grid, summary_grid: Grid, truncation_noise: float
    ) -> Summary:
        """Return the summary on a grid; a new pass is made on ``summary_grid``."""
        eps, noise = self.eps(summary_grid), self.plan.noise
        if not self.dataset.has(grid, eps):
            self.budget.spend(self.dataset.geometry.pass_seconds(summary_grid.modes))
        return self.dataset.summary_on(
            grid,
            eps,
            noise,
            truncation_noise,
            self.settings,
            summary_grid,
            self.planner.cell_goal,
        )

    def solve(
        self,
        grid: Grid,
        summary_grid: Grid,
        goal: float,
        below: GridSolution | None = None,
        least_noise: float = 0.0,
    ) -> GridSolution:
        """Solve a grid to an iteration error of ``goal``, in the units of ``tol``."""
        dataset, settings, interior = self.dataset, self.settings, self.planner.interior
        self.budget.expect(self.planner.seconds(self.plan.layout, grid) / 2)
        same = below.prior.low_rank if below else None
        prior = Prior(self.planner.spectrum, grid, self.plan.layout.partition, same)
        truncation_noise = dataset.truncation_noise(prior.tail)
        summary = self.summary(grid, summary_grid, truncation_noise)
        noise = self.plan.noise + truncation_noise
        block = None
        if (
            below
            and not dataset.reweights
            and (
                below.system.edge_snr > _LASTING_SNR
                or (interior and below.system.edge_snr > 1)
            )
        ):
            block = below.system.block
        solves = len(self.unit) * (
            1 if below else np.clip(summary_grid.size / grid.size, 1, 4)
        )
        raised = max(noise, least_noise)
        covariates, coupling = None, None
        if dataset.geometry.n_covariates:
            covariates = Elimination(prior, summary, dataset.scaling, raised)
            right, coupling = covariates.right, covariates.coupling
        else:
            right = prior.transpose(summary.projections(dataset.scaling, grid.modes))
        system = build_system(
            prior,
            summary,
            raised,
            settings,
            solves,
            block,
            interior,
            self.budget,
            coupling,
        )
        start = None
        if below:
            start = carry_over(below.solution.weights, below.prior, system, right)
        elif self.previous:
            start = carry_over(
                self.previous.weights, self.previous.prior, system, right
            )
        settings.report(f"solve: grid {grid}, dense block of {len(system.block)}")
        at_checkpoints = PriorAtCheckpoints(
            prior,
            self.checkpoints,
            summary.eps / 3,
            below.at_checkpoints if below else None,
        )
        least = 0 if interior else self._least_iterations(system)
        solution = solve(
            system,
            right,
            at_checkpoints,
            goal * self.unit,
            settings,
            self.budget,
            start,
            least,
        )
        self._most_iterations = max(self._most_iterations, solution.iterations)
        cutoff_index = self.table.index_of(grid.cutoff)
        values = at_checkpoints(solution.weights)
        return GridSolution(
            system,
            solution,
            at_checkpoints,
            values,
            cutoff_index,
            system.noise / noise,
            covariates.effects(solution.weights) if covariates else None,
        )

    def _least_iterations(self, system: System) -> int:
        """Return the steps before a small change in the mean may be taken as the end.

        After a warm start the first steps mend what shows at the rows, and it takes
        some of a cold solve's length to reach gaps and the outside.
        """
        return max(self._most_iterations // 3, int(min(np.sqrt(system.edge_snr), 12)))

    def hidden_precision(self, grid: GridSolution) -> float:
        """Return the truncation variance times the peak precision in a cell.

        Above one, the truncation adds more noise than the rows there have themselves.
        """
        vector, modes = grid.system.summary.toeplitz_vector, grid.prior.grid.modes
        return grid.prior.tail * peak_cell_weight(vector, modes) / self.plan.noise

    def _remaining(
        self, errors: Array, coarse: GridSolution, fine: GridSolution
    ) -> float:
        """Return the fine grid's error over its distance from the coarse one.

        If the error shrinks by r, and the two differ orthogonally, that ratio is
        ``r / sqrt(1 - r**2)``.
        """
        before, after = (
            self.table.value(errors, x.cutoff_index) for x in (coarse, fine)
        )
        # Edges and gaps converge more slowly than is predicted for the bulk.
        shrink = np.clip(after / before, 0.05, 0.93) ** 0.8
        return float(shrink / np.sqrt(1 - shrink**2))

    def unresolved_factor(self, coarse: GridSolution, fine: GridSolution) -> float:
        """Return by how much two grids understate the error, if both are too coarse.

        While the `hidden_precision` exceeds one, each further grid moves the mean about
        as much as the last. The power 0.6 lies between a random walk and a drift; with
        it, the audit's estimates stay above half the true error.
        """
        step = np.log(max(coarse.prior.tail / (fine.prior.tail + 1e-300), 2))
        return float((1 + np.log1p(self.hidden_precision(fine)) / step) ** 0.6)

    def _truncation(
        self, coarse: GridSolution, fine: GridSolution, residual: Residual
    ) -> tuple[Array, Array]:
        """Return the error (k,) from the dropped modes: on the rows, and anywhere."""
        table, errors = self.table, self.plan.errors
        on_rows, on_probes = fine.distance(coarse)
        on_rows *= self._remaining(errors, coarse, fine)
        on_probes *= self._remaining(errors, coarse, fine)
        # Without a coarser grid to compare with, the prediction has to stand.
        alone = coarse.prior.grid.modes == fine.prior.grid.modes
        floor = errors if alone else np.maximum(table.from_noise, table.at_rows)
        from_noise = 0.7 * table.value(floor, fine.cutoff_index) * residual.ratio
        unresolved = residual.unresolved_error(self.planner)
        on_rows = np.max([on_rows, from_noise, unresolved], axis=0)
        return on_rows, np.maximum(on_rows, on_probes)

    def _rounding(self, fine: GridSolution) -> tuple[Array, Array]:
        """Return the error (k,) from rounding: on the rows, and anywhere."""
        system, grid = fine.system, fine.prior.grid
        error = rounding_error(
            system,
            fine.solution.weights,
            fine.at_checkpoints,
            self.settings.tol * self.unit,
        )
        on_rows = 4e-16 * self.dataset.relative_size * self.unit
        error += on_rows
        if fine.floored > 1.01 or fine.solution.indefinite:
            # The mean moves with the log of the noise, so measure one decade.
            noisier = self.solve(grid, grid, self.settings.tol, fine, 10 * system.noise)
            decades = np.clip(np.log10(fine.floored), 1, 6)
            moves = fine.distance(noisier)
            on_rows, error = (
                on_rows + decades * moves[0],
                error + decades * np.maximum(*moves),
            )
        return on_rows, error

    def assess(self, coarse: GridSolution, fine: GridSolution) -> Assessment:
        """Measure the fine grid's error."""
        weights, planner = fine.solution.weights, self.planner
        scaling = self.dataset.scaling
        if fine.effects is not None:
            scaling = scaling.mixed(np.vstack([np.eye(len(weights)), -fine.effects.T]))
        residual = Residual(fine.system, weights, scaling, planner.geometry.count)
        truncation = self._truncation(coarse, fine, residual)
        rounding = self._rounding(fine)
        cells = cell_error(
            fine.system,
            weights,
            fine.at_checkpoints,
            self.dataset.scaling,
            self._most_iterations,
            self.settings.tol * self.unit,
        )
        on_rows = np.linalg.norm(
            [truncation[0], rounding[0], cells, fine.solution.error_on_rows], axis=0
        )
        causes = {
            "truncation": truncation[1],
            "iterations": fine.solution.error,
            "aliasing": aliasing_error(
                weights, fine.at_checkpoints, wrap_around=not planner.interior
            ),
            "rounding": rounding[1],
            "cells": cells,
        }
        errors = {name: float((e / self.unit).max()) for name, e in causes.items()}
        spread = planner.allowed_error / self.settings.tol
        misfit_factor = float((residual.ratio * spread / self.unit).max())
        return Assessment(errors, float((on_rows / self.unit).max()), misfit_factor)
