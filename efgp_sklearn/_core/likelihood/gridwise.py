"""The log marginal likelihood, its gradient and its curvature, from the summary.

``-2 log p(y) = misfit + log det + constant``. The misfit is always a weight-space
solve. The determinant is read off the Cholesky factor where the modes are few
enough, and otherwise comes from a `Tiling`. Nothing here is random.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.rows import Rows
from ..data.summary import Summary
from ..fourier.grid import Grid
from ..fourier.hartley import Array, crop
from ..fourier.toeplitz import Toeplitz
from ..kernel.prior import Prior
from ..kernel.spectrum import Covariance
from ..local.tiles import NodeData, Tiling
from ..local.tree import Tree
from ..plan.dataset import Dataset
from ..plan.planning import Layout, Planner
from ..resources import Settings
from ..solver.cg import ConjugateGradients, row_dots
from ..solver.factored import DenseGrid, Factored, local_prior
from ..solver.solve import build_system, carry_over
from ..solver.system import System, strongest_modes
from .sensitivity import Sensitivity, Tangents

_NOISE_STEP = 1e-5
_CURVATURE_ITERATIONS = 12


@dataclass(frozen=True)
class Resolution:
    """How a likelihood is discretised. It stays fixed for nearby hyperparameters.

    Attributes
    ----------
    grid : Grid
        The modes of the misfit.
    dense : DenseGrid
        The modes to factor.
    tiling : Tiling or None
        For the determinant; None if the dense modes are the whole model.
    slack : float
        The nats that an iterative solve may leave.
    """

    grid: Grid
    dense: DenseGrid
    tiling: Tiling | None
    eps: float
    slack: float


@dataclass(frozen=True)
class Evaluation:
    """A log likelihood with its gradient (p,) and information (p, p), if asked for.

    Attributes
    ----------
    misfit : float
        ``y' inverse(K + noise) y``; about the number of rows if y suits the kernel.
    trusted : bool
        False if precision or the iteration limit spoiled it.
    solution : tuple of Prior and ndarray, optional
        A start for the next solve.
    """

    value: float
    gradient: Array
    information: Array
    misfit: float
    trusted: bool
    solution: tuple[Prior, Array] | None = None


def node_noise(tree: Tree, dataset: Dataset, noise: float) -> NodeData:
    """Return the noise of a tree's nodes, with no data columns."""
    nothing = np.zeros((len(tree.weights), 0))
    if not (dataset.uneven and isinstance(dataset.source, Rows)):
        return NodeData(noise / tree.weights, 1 / tree.weights, nothing)
    return NodeData.of(tree, dataset.source.load(), noise, None)


def _noise_logs(rows: Rows, noise: float, nugget: float) -> float:
    """Return the log-determinant of the noise, counting a weight as repeats."""
    counts = np.ones(len(rows)) if rows.counts is None else rows.counts
    variances = rows.variances(noise)
    return float(
        counts @ np.log(variances * counts) + np.log1p(nugget / variances).sum()
    )


class Evaluator:
    """One evaluation of the likelihood on a grid."""

    def __init__(
        self,
        covariance: Covariance,
        planner: Planner,
        layout: Layout,
        dataset: Dataset,
        noise: float,
        resolution: Resolution,
    ) -> None:
        self.covariance, self.planner, self.dataset = covariance, planner, dataset
        self.noise, self.resolution = noise, resolution
        self.settings: Settings = planner.settings
        self.split = layout.split
        self.prior = Prior(covariance.spectrum, resolution.grid, layout.split)
        self.targets = len(dataset.scaling.unit)

    def _summary(self, noise: float, dropped: float) -> Summary:
        nugget = self.dataset.nugget(dropped)
        return self.dataset.summary_on(
            self.prior.grid, self.resolution.eps, noise, nugget, self.settings
        )

    def _factored(
        self, prior: Prior, positions: Array, noise: float, dropped: float | None = None
    ) -> Factored:
        eps = self.resolution.eps
        return Factored(
            prior, positions, self.dataset, noise, eps, self.settings, dropped
        )

    def _noise_term(self, noise: float, dropped: float) -> float:
        dataset, design = self.dataset, self.dataset.design
        if dataset.uneven and dataset.source is not None:
            logs = partial(_noise_logs, noise=noise, nugget=dropped)
            return float(dataset.source.reduce(logs, 2**20))
        extra = np.log1p(dataset.nugget(dropped) / noise)
        return float(design.weight * np.log(noise) + design.count * extra)

    def _by_noise(
        self, term: Callable[[float, float], float], value: float, dropped: float
    ) -> tuple[float, float]:
        """Differentiate by noise and dropped variance where each reweights the rows."""
        step = _NOISE_STEP * self.planner.noise
        nudge = step / self.dataset.design.mean_weight + _NOISE_STEP * dropped
        by_noise = (term(self.noise + step, dropped) - value) / step
        return by_noise, (term(self.noise, dropped + nudge) - value) / nudge

    def _dense_determinant(
        self, model: Factored, gradient: bool
    ) -> tuple[float, Sensitivity | None]:
        """Return the whole log-determinant of a factored model, noise included."""
        design, prior = self.dataset.design, model.prior
        # Noise raised to the rounding floor counts as dropped variance.
        raised = (model.noise - self.noise) / self.dataset.nugget(1.0)
        value = model.log_determinant() + self._noise_term(self.noise, raised)
        if not gradient:
            return value, None
        determined = np.zeros(prior.size)
        determined[model.places] = model.determined()
        if self.dataset.uneven:

            def term(noise: float, dropped: float) -> float:
                other = self._factored(prior, model.positions, noise, dropped)
                return other.log_determinant() + self._noise_term(
                    noise, other.noise - noise
                )

            by_noise, by_dropped = self._by_noise(term, value, model.dropped)
        else:
            by_total = (design.count - determined.sum()) / model.noise
            by_noise = by_total + (design.weight - design.count) / self.noise
            by_dropped = self.dataset.nugget(by_total)
        basis = model.basis_precision() if prior.broad and prior.broad.rank else None
        return value, Sensitivity(
            prior, determined, basis, by_noise, by_dropped, model.positions
        )

    def _local_determinant(
        self, covariance: Covariance, tangents: Tangents | None
    ) -> tuple[float, Array | float]:
        tiling, dataset = self.resolution.tiling, self.dataset
        assert tiling is not None
        data = node_noise(tiling.tree, dataset, self.noise)
        terms = tiling.terms(covariance, data, targets=int(tangents is not None))
        logs = self._noise_term(self.noise, 0)
        if tangents is None:
            return terms.determinant + logs, 0.0
        by_noise = dataset.design.weight / self.noise
        if dataset.uneven:
            by_noise = self._by_noise(self._noise_term, logs, 0)[0]
        by_white = (terms.gradient[0] + by_noise) * tangents.white
        return terms.determinant + logs, terms.gradient[1:] + by_white

    def _determinant(
        self, model: Factored | None, tangents: Tangents | None
    ) -> tuple[float, Array | float]:
        """Return the log-determinant for one target, and its gradient."""

        def dense(
            model: Factored, tangents: Tangents | None
        ) -> tuple[float, Array | float]:
            value, sensitivity = self._dense_determinant(model, tangents is not None)
            return value, tangents.gradient(
                sensitivity
            ) if tangents and sensitivity else 0.0

        if model is not None:
            return dense(model, tangents)
        local, grid = self.covariance.local_part(), self.resolution.dense.grid
        value, gradient = self._local_determinant(local or self.covariance, tangents)
        if local:
            # Trends and seasons reach past any neighbourhood, but need few modes.
            whole = Prior(self.covariance.spectrum, grid, self.split.within(grid))
            positions = strongest_modes(whole, self.resolution.dense.count)
            parts = (
                (1, self.covariance, whole),
                (-1, local, local_prior(self.planner, local, grid)),
            )
            for sign, covariance, prior in parts:
                own = Tangents(covariance, prior) if tangents else None
                part, slope = dense(self._factored(prior, positions, self.noise), own)
                value, gradient = value + sign * part, gradient + sign * slope
        return value, gradient

    def _misfit(
        self, summary: Summary, total: float, weights: Array
    ) -> tuple[float, Array]:
        """Return the misfit that the weights reach, and the residual's Hartley sums."""
        scaling, grid = self.dataset.scaling, self.prior.grid
        series = self.prior.series(weights)
        projections = crop(summary.projections(scaling), grid.modes)
        residual = projections - Toeplitz(summary.density, grid.modes)(series)
        squares = summary.squares(scaling).sum() - np.vdot(
            series, projections + residual
        )
        return float(max(squares, 0) / total + np.vdot(weights, weights)), residual

    def _misfit_sensitivity(
        self,
        misfit: float,
        weights: Array,
        duals: Array | None,
        total: float,
        dropped: float,
        positions: Array | None,
    ) -> Sensitivity:
        if self.dataset.uneven:
            # The weights are at a minimum, so they need not follow the noise.
            def term(noise: float, other: float) -> float:
                return self._misfit(
                    self._summary(noise, other), noise + other, weights
                )[0]

            by_noise, by_dropped = self._by_noise(
                term, term(self.noise, dropped), dropped
            )
        else:
            by_noise = -(misfit - np.vdot(weights, weights)) / total
            by_dropped = self.dataset.nugget(by_noise)
        basis = None if duals is None else -duals.T @ duals
        return Sensitivity(
            self.prior,
            -np.sum(weights**2, axis=0),
            basis,
            by_noise,
            by_dropped,
            positions,
        )

    def _basis_duals(self, weights: Array, residual: Array) -> Array | None:
        """Return the dual weights' projections (k, size) on the broad basis."""
        broad = self.prior.broad
        if not (broad and broad.rank):
            return None
        duals = broad.basis.project(residual)
        # An inexact solve spoils the residual far more than it spoils the weights.
        mismatch = weights[:, self.prior.grid.size :] - duals @ broad.coefficients.T
        return duals + broad.duals(mismatch)

    def _information(
        self,
        tangents: Tangents,
        weights: Array,
        duals: Array | None,
        misfit: float,
        total: float,
        solve: Callable[[Array], Array],
        rescale: float,
    ) -> Array:
        """Return ``(dK alpha)' inverse(K) (dK alpha) / 2`` in weight space."""
        noise = (tangents.white + self.dataset.nugget(tangents.tail)) * rescale
        squares = (misfit - np.vdot(weights, weights)) / total
        matrix = np.outer(noise, noise) * squares / total
        for index, row in enumerate(weights):
            moves = tangents.weight_moves(row, None if duals is None else duals[index])
            combined = moves - np.outer(noise / total, row)
            matrix += moves @ moves.T - total * combined @ solve(combined).T
        return (matrix + matrix.T) / 4

    def _iterate(
        self, system: System, right: Array, start: Evaluation | None
    ) -> tuple[Array, bool]:
        guess = (
            carry_over(start.solution[1], start.solution[0], system, right)
            if start and start.solution
            else None
        )
        cg = ConjugateGradients(system, right, guess)
        settled = cg.run_to_energy(
            self.resolution.slack * system.noise, self.settings.iterations
        )
        self.settings.report(
            f"likelihood: {cg.iterations} iterations on {self.prior.grid}", 2
        )
        return cg.solution, settled

    def __call__(self, order: int, start: Evaluation | None = None) -> Evaluation:
        """Return the value; ``order`` 1 adds the gradient, 2 the information."""
        prior, dataset, model = self.prior, self.dataset, None
        if self.resolution.tiling is None:
            model = self._factored(
                prior, strongest_modes(prior, self.resolution.dense.count), self.noise
            )
            summary, total, dropped = model.summary, model.noise, model.dropped
            right = prior.transpose(
                crop(summary.projections(dataset.scaling), prior.grid.modes)
            )
            weights, trusted, solve = model.solve(right), True, model.solve
        else:
            dropped = prior.tail
            summary = self._summary(self.noise, dropped)
            wanted = self.noise + dataset.nugget(dropped)
            system = build_system(prior, summary, wanted, self.settings, self.targets)
            total, solve = system.noise, partial(_rough_solve, system)
            right = system.right_side(summary.projections(dataset.scaling))
            weights, trusted = self._iterate(system, right, start)
        trusted &= total <= 1.01 * (self.noise + dataset.nugget(dropped))
        trusted &= summary.eps * dataset.mean_square.max() < 0.01 * total
        misfit, residual = self._misfit(summary, total, weights)
        tangents = Tangents(self.covariance, prior) if order else None
        determinant, slope = self._determinant(model, tangents)
        constant = dataset.design.weight * np.log(2 * np.pi)
        value = misfit + self.targets * (determinant + constant)
        gradient, information = np.zeros(0), np.zeros((0, 0))
        if tangents:
            duals = self._basis_duals(weights, residual / total)
            positions = model.positions if model else None
            own = self._misfit_sensitivity(
                misfit, weights, duals, total, dropped, positions
            )
            gradient = -(tangents.gradient(own) + self.targets * slope) / 2
            if order == 2:
                rescale = min(1, summary.moments.weight / dataset.design.weight)
                information = self._information(
                    tangents, weights, duals, misfit, total, solve, rescale
                )
        return Evaluation(
            -value / 2, gradient, information, misfit, trusted, (prior, weights)
        )


def _rough_solve(system: System, right: Array) -> Array:
    """Stopping early overstates the curvature, which only shortens the steps."""
    cg = ConjugateGradients(system, right)
    limit = _CURVATURE_ITERATIONS * (1 + int(np.log10(1 + system.contrast)))
    cg.run_to_energy(1e-3 * row_dots(right, system.precondition(right)), limit)
    return cg.solution
