"""The likelihood in weight space, as far as the factored and hybrid back ends share it.

With A and beta as in eq. 8, M modes and noise variance s2,

    -2 log p(y) = misfit + log det(K + s2 I) + N log(2 pi),
    misfit = |y - Phi beta|**2 / s2 + |beta|**2,
    log det(K + s2 I) = log det(A / s2) + N log(s2).

All of it can be read off the summary. Nothing here is random.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..data.rows import Rows
from ..data.stats import Scaling
from ..data.summary import Summary
from ..fourier.grid import Grid
from ..fourier.hartley import Array
from ..fourier.toeplitz import Toeplitz
from ..kernel.prior import Prior
from ..plan.goals import PROMISED_NATS, LikelihoodGoal
from ..plan.planner import Layout
from ..plan.problem import Problem
from ..solver.effects import COVARIATE_ENERGY, Effects, in_weight_space
from ..solver.factored import FactoredSystem
from ..solver.sensitivity import Sensitivity, Tangents, differentiable_prior
from ..support.lazy import Lazy, lazy
from .base import Evaluation
from .effects import with_effects

# A log-determinant for one output, and its gradient.
Determinant = tuple[float, Array | float]
# The relative step for derivatives by the noise, where it reweights the rows.
_NOISE_STEP = 1e-5


def factor_system(
    problem: Problem,
    prior: Prior,
    positions: Array,
    eps: float,
    truncation_variance: float | None = None,
) -> FactoredSystem:
    """Get a summary and factor some modes, counting the others' variance as noise."""
    if truncation_variance is None:
        others = np.delete(prior.variances.ravel(), positions)
        truncation_variance = float(prior.tail + others.sum())
    noise, added = (
        problem.total_noise,
        problem.dataset.truncation_noise(truncation_variance),
    )
    summary = problem.dataset.summary_on(
        prior.grid, eps, noise, added, problem.settings
    )
    return FactoredSystem(prior, positions, summary, noise + added, truncation_variance)


def _noise_logs(rows: Rows, noise: float, truncation_variance: float) -> float:
    """Return the log-determinant of the noise, counting a weight as repeats."""
    counts = np.ones(len(rows)) if rows.counts is None else rows.counts
    variances = rows.variances(noise)
    return float(
        counts @ np.log(variances * counts)
        + np.log1p(truncation_variance / variances).sum()
    )


@dataclass(frozen=True)
class WeightSolution:
    """The weights (k, size) that solve eq. 8, and the system that they solve.

    Attributes
    ----------
    noise : float
        The system's noise variance, with the truncation's share.
    solve : callable
        Applies the inverse of A, perhaps roughly.
    positions : ndarray or None
        The modes in use, if the grid's others count as truncated.
    effects : Effects or None
        With covariates, the weights are those of its mixed columns.
    """

    weights: Array
    summary: Summary
    noise: float
    truncation_variance: float
    solve: Callable[[Array], Array]
    positions: Array | None
    converged: bool = True
    effects: Effects | None = None


class GridLikelihood(Lazy):
    """The likelihood of one kernel on one grid."""

    def __init__(
        self, goal: LikelihoodGoal, layout: Layout, grid: Grid, eps: float
    ) -> None:
        self.goal, self.layout, self.problem, self._eps = (
            goal,
            layout,
            goal.problem,
            eps,
        )
        self._dataset, self._noise = goal.problem.dataset, goal.problem.total_noise
        self.prior = differentiable_prior(
            goal.problem.kernel.spectrum, grid, layout.split
        )
        self.n_outputs = self._dataset.geometry.n_outputs

    @classmethod
    def of(cls, goal: LikelihoodGoal, grid: Grid, eps: float) -> GridLikelihood | None:
        """Make sure of a summary; return None if the grid cannot hold the kernel."""
        layout, dataset = goal.planner.layout_on(grid.period), goal.problem.dataset
        if not (layout and grid.covers(layout.base)):
            return None
        if dataset.source is not None and not (
            dataset.reweights or dataset.has(grid, eps)
        ):
            # A finer and larger summary than is needed serves the next steps too.
            noise, settings = goal.planner.noise, goal.problem.settings
            dataset.summary_on(
                grid,
                eps / 10,
                noise,
                0,
                settings,
                goal.summary_grid(grid),
                goal.planner.cell_goal,
            )
        return cls(goal, layout, grid, eps)

    @lazy
    def tangents(self) -> Tangents:
        """The prior's derivatives by theta."""
        return Tangents(self.problem.kernel, self.prior)

    def summary(self, noise: float, truncation_variance: float) -> Summary:
        """Return the summary, with the rows weighted for this noise."""
        added = self._dataset.truncation_noise(truncation_variance)
        return self._dataset.summary_on(
            self.prior.grid, self._eps, noise, added, self.problem.settings
        )

    def weights(
        self,
        summary: Summary,
        noise: float,
        solve: Callable[[Array, Array | None], Array],
        guess: Effects | None = None,
    ) -> tuple[Array, Effects | None]:
        """Return the weights and any effects, given a solve of eq. 8 from a start."""
        scaling, prior = self._dataset.scaling, self.prior
        if not self._dataset.geometry.n_covariates:
            right = prior.transpose(summary.projections(scaling, prior.grid.modes))
            return solve(right, None), None
        variances = prior.spectrum.effects
        if guess is None:
            guess = Effects.least_squares(variances, summary.moments, scaling, noise)
        most_shift = np.sqrt(self.goal.solve_nats / COVARIATE_ENERGY)
        effects, weights = guess.with_prior(variances).solved(
            in_weight_space(prior, summary, scaling, noise, solve), most_shift
        )
        return effects.repeats[:, None] * weights, effects

    def _scaling(self, solution: WeightSolution) -> Scaling:
        scaling, effects = self._dataset.scaling, solution.effects
        return scaling.mixed(effects.mixing * effects.repeats) if effects else scaling

    def _noise_logs(self, noise: float, truncation_variance: float) -> float:
        dataset, geometry = self._dataset, self._dataset.geometry
        if dataset.reweights and dataset.source is not None:
            logs = partial(
                _noise_logs, noise=noise, truncation_variance=truncation_variance
            )
            return float(dataset.source.reduce(logs, 2**20))
        extra = np.log1p(dataset.truncation_noise(truncation_variance) / noise)
        return float(geometry.weight * np.log(noise) + geometry.count * extra)

    def _by_differences(
        self,
        term: Callable[[float, float], float],
        value: float,
        truncation_variance: float,
    ) -> tuple[float, float]:
        """Differentiate ``term(noise, truncation_variance)`` by each argument."""
        step = _NOISE_STEP * self.goal.planner.noise
        nudge = (
            step / self._dataset.geometry.mean_weight
            + _NOISE_STEP * truncation_variance
        )
        by_noise = (term(self._noise + step, truncation_variance) - value) / step
        return by_noise, (
            term(self._noise, truncation_variance + nudge) - value
        ) / nudge

    def noise_determinant(self) -> tuple[float, float]:
        """Return the noise's own log-determinant, and its derivative by the noise."""
        logs = self._noise_logs(self._noise, 0)
        if self._dataset.reweights:
            return logs, self._by_differences(self._noise_logs, logs, 0)[0]
        return logs, self._dataset.geometry.weight / self._noise

    def log_determinant(
        self, system: FactoredSystem, tangents: Tangents | None
    ) -> Determinant:
        """Return ``log det(K + noise)`` of a factored system; tangents ask for more."""
        dataset, geometry, prior = self._dataset, self._dataset.geometry, system.prior
        # Noise that was raised to the rounding floor counts as truncation variance.
        raised = (system.noise - self._noise) / dataset.truncation_noise(1.0)
        value = system.log_determinant() + self._noise_logs(self._noise, raised)
        if tangents is None:
            return value, 0.0
        determined = np.zeros(prior.size)
        determined[system.places] = system.determined()
        if dataset.reweights:

            def term(noise: float, truncation_variance: float) -> float:
                moved = replace(
                    self.problem, noise=self.problem.noise + (noise - self._noise)
                )
                other = factor_system(
                    moved, prior, system.positions, self._eps, truncation_variance
                )
                return other.log_determinant() + self._noise_logs(
                    noise, other.noise - noise
                )

            by_noise, by_truncation = self._by_differences(
                term, value, system.truncation_variance
            )
        else:
            by_total = (geometry.count - determined.sum()) / system.noise
            by_noise = by_total + (geometry.weight - geometry.count) / self._noise
            by_truncation = dataset.truncation_noise(by_total)
        features = system.determined_features()
        slopes = Sensitivity(
            prior, determined, features, by_noise, by_truncation, system.positions
        )
        return value, tangents.gradient(slopes)

    def _misfit(
        self, summary: Summary, noise: float, solution: WeightSolution
    ) -> float:
        """Return the misfit that a solution's weights reach."""
        scaling, grid, weights = (
            self._scaling(solution),
            self.prior.grid,
            solution.weights,
        )
        series = self.prior.series(weights)
        projections = summary.projections(scaling, grid.modes)
        residual = projections - Toeplitz(summary.toeplitz_vector, grid.modes)(series)
        squares = summary.squares(scaling).sum() - np.vdot(
            series, projections + residual
        )
        return float(max(squares, 0) / noise + np.vdot(weights, weights))

    def _cell_nats(self, solution: WeightSolution) -> float:
        """Estimate the likelihood's error from cell moments."""
        if (summary := solution.summary).cell_error is None:
            return 0.0
        series = self.prior.series(solution.weights)
        projections, image = summary.cell_errors(series, self._dataset.scaling)
        return abs(float(np.vdot(series, projections - image / 2))) / solution.noise

    def _misfit_gradient(self, solution: WeightSolution, misfit: float) -> Array:
        # The weights minimise the misfit, so its derivative holds them fixed.
        weights, truncated = solution.weights, solution.truncation_variance
        if self._dataset.reweights:

            def term(noise: float, other: float) -> float:
                return self._misfit(self.summary(noise, other), noise + other, solution)

            here = term(self._noise, truncated)
            by_noise, by_truncation = self._by_differences(term, here, truncated)
        else:
            by_noise = -(misfit - np.vdot(weights, weights)) / solution.noise
            by_truncation = self._dataset.truncation_noise(by_noise)
        first, low_rank = self.prior.grid.size, self.prior.low_rank
        own = weights[:, first : first + (low_rank.rank if low_rank else 0)]
        by_variance = -np.sum(weights**2, axis=0)
        return self.tangents.gradient(
            Sensitivity(
                self.prior,
                by_variance,
                -own.T @ own,
                by_noise,
                by_truncation,
                solution.positions,
            )
        )

    def _information(self, solution: WeightSolution, misfit: float) -> Array:
        """Return the average information, ``(dK alpha)' inverse(K) (dK alpha) / 2``."""
        tangents, weights, total = self.tangents, solution.weights, solution.noise
        # Where rows are reweighted, the common noise is only part of a typical row's.
        share = min(1, solution.summary.moments.weight / self._dataset.geometry.weight)
        noise = (tangents.white + self._dataset.truncation_noise(tangents.tail)) * share
        squares = (misfit - np.vdot(weights, weights)) / total
        matrix = np.outer(noise, noise) * squares / total
        for row in weights[: self.n_outputs]:
            moves = tangents.weight_moves(row)
            combined = moves - np.outer(noise / total, row)
            matrix += moves @ moves.T - total * combined @ solution.solve(combined).T
        return (matrix + matrix.T) / 4

    def evaluation(
        self, solution: WeightSolution, determinant: Determinant, order: int
    ) -> Evaluation:
        """Put the misfit of a solution and a determinant together."""
        dataset, weights, noise = self._dataset, solution.weights, solution.noise
        wanted = self._noise + dataset.truncation_noise(solution.truncation_variance)
        trusted = solution.converged and noise <= 1.01 * wanted
        # The misfit is a difference of terms as large as the sum of squares of y.
        squares = (
            solution.summary.squares(dataset.scaling).max() / dataset.geometry.count
        )
        trusted &= solution.summary.eps * squares / noise < 2 * PROMISED_NATS
        misfit = self._misfit(solution.summary, noise, solution)
        trusted &= self._cell_nats(solution) < PROMISED_NATS * dataset.geometry.count
        constant = dataset.geometry.weight * np.log(2 * np.pi)
        deviance = misfit + self.n_outputs * (determinant[0] + constant)
        gradient, information = np.zeros(0), np.zeros((0, 0))
        if order:
            gradient = self._misfit_gradient(solution, misfit)
            gradient += self.n_outputs * determinant[1]
        if order == 2:
            information = self._information(solution, misfit)
        found = Evaluation(
            -deviance / 2,
            -gradient / 2,
            information,
            misfit,
            bool(trusted),
            (self.prior, weights),
        )
        return with_effects(found, solution.effects, self.problem.kernel, order)
