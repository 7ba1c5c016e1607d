"""The paper's algorithm as a `Solver`. It needs only a summary of the rows.

With A and beta as in eq. 8, and a noise variance s2,

    misfit = |y - Phi beta|**2 / s2 + |beta|**2,
    log det(K + s2 I) = log det(A / s2) + N log(s2).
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
from ..kernel.spectrum import Kernel
from ..plan.problem import PROMISED_NATS
from ..solver.base import LogDeterminant, Slopes, Solved, Solver
from ..solver.cg import row_dots
from ..solver.determinant import probes_for_gradient
from ..solver.effects import COVARIATE_ENERGY, Effects, covariates_work
from ..solver.mean import Mean, no_errors
from ..support.budget import Budget
from ..support.lazy import lazy
from .factored import FactoredSystem, factor_system
from .goals import LikelihoodGoal
from .information import covariates_information, factored_information
from .iterative import IterativeSystem
from .mean_plan import MeanPlan
from .planner import Layout
from .refinement import fit_mean
from .sensitivity import Sensitivity, Tangents, differentiable_prior
from .series import SeriesMean
from .system import strongest_modes

# The relative step for derivatives by the noise, where it reweights the rows.
_NOISE_STEP = 1e-5
# The solves that a covariate counts as, to size a preconditioner. A search's own count
# this share, since they are rough, and since it has to invert the block as well.
_COVARIATE_SOLVES, _SEARCH_SHARE = 0.2, 0.12
# A probe's residual, as `IterativeSystem` takes it. The first keeps a value's bias well
# below its scatter. The second moves an optimum by a thirtieth of its standard error.
_VALUE_RESIDUAL, _SEARCH_RESIDUAL = 0.02, 2.0


@dataclass(frozen=True)
class GridPlan:
    """A grid, its summary's accuracy, and how to solve on it.

    Attributes
    ----------
    factored : int or None
        The number of modes to factor. Without one, solves iterate on them all.
    probes, standard_error : int and float
        The least probes for a determinant, and the nats that more have to reach.
    energy : float
        The squared energy error that the solve for y may leave.
    as_noise : float
        The share of the variance beyond the grid that counts as noise.
    for_search : bool
        Whether the gradient matters, and the value hardly does.
    """

    grid: Grid
    eps: float
    factored: int | None = None
    probes: int = 0
    standard_error: float = np.inf
    energy: float = 0.0
    as_noise: float = 1.0
    for_search: bool = False


def _noise_logs(rows: Rows, noise: float, truncation_variance: float) -> float:
    """Return the log-determinant of the noise, counting a weight as repeats."""
    counts = np.ones(len(rows)) if rows.counts is None else rows.counts
    variances = rows.variances(noise)
    return float(
        counts @ np.log(variances * counts)
        + np.log1p(truncation_variance / variances).sum()
    )


class WeightSpaceSolver(Solver):
    """A solver for a goal's problem. Its `mean` finds a grid of its own.

    Parameters
    ----------
    plan : GridPlan, optional
        For all else. By default that is on the grid of the ``previous`` mean.
    previous : SeriesMean, optional
        An earlier fit, which `mean` starts from.
    defer_outside : bool
        Whether the mean need hold only in a box that the rows fill.
    sites : Solver, optional
        One for the rows' bins, as weighted rows without y. It then gives the
        determinant, which takes far fewer probes where the rows fill little of the box.
    prior : Prior, optional
        The kernel on the plan's grid, if that is known already.
    """

    def __init__(
        self,
        goal: LikelihoodGoal,
        plan: GridPlan | None = None,
        previous: SeriesMean | None = None,
        defer_outside: bool = False,
        sites: Solver | None = None,
        prior: Prior | None = None,
    ) -> None:
        self._sites, self._given_prior = sites, prior
        self.goal, self.problem, self.kernel = goal, goal.problem, goal.problem.kernel
        self._plan, self._previous, self._defer_outside = plan, previous, defer_outside
        self._dataset, self._noise = self.problem.dataset, self.problem.total_noise
        self.n_outputs = self._dataset.geometry.n_outputs
        self.n_covariates = self._dataset.geometry.n_covariates

    @property
    def name(self) -> str:
        return "factored" if self._plan and self._plan.factored else "iterative"

    @lazy
    def mean_plans(self) -> tuple[MeanPlan, MeanPlan | None]:
        """The plan for a mean everywhere, and one for the box alone if that may do."""
        plan = MeanPlan.of(self.problem)
        return plan, plan.interior() if self._defer_outside else None

    def mean(self, budget: Budget) -> Mean:
        everywhere, interior = self.mean_plans
        return fit_mean(everywhere, budget, self._previous, interior)

    def with_rows(self, rows: Rows) -> WeightSpaceSolver:
        goal = replace(self.goal, problem=self.problem.with_rows(rows))
        prior = self.prior if self._plan else None
        return WeightSpaceSolver(
            goal, self._plan, None, self._defer_outside, prior=prior
        )

    def with_kernel(self, kernel: Kernel) -> WeightSpaceSolver | None:
        sites = self._sites and self._sites.with_kernel(kernel)
        other = WeightSpaceSolver(self.goal.at(kernel), self._grid_plan, sites=sites)
        layout = other._layout
        return other if layout and self._grid_plan.grid.covers(layout.base) else None

    @lazy
    def _fitted(self) -> SeriesMean:
        found = self._previous or self.mean(Budget())
        assert isinstance(found, SeriesMean)
        return found

    @lazy
    def _grid_plan(self) -> GridPlan:
        return self._plan or GridPlan(self._fitted.grid, 3 * self._fitted.eps)

    @lazy
    def _layout(self) -> Layout | None:
        return self.goal.planner.layout_on(self._grid_plan.grid.period)

    @lazy
    def prior(self) -> Prior:
        """The kernel on the grid."""
        if self._plan is None:
            return self._fitted.prior
        if self._given_prior:
            return self._given_prior
        assert self._layout is not None
        return differentiable_prior(
            self.kernel.spectrum, self._plan.grid, self._layout.partition
        )

    def _as_noise(self, truncation_variance: float) -> float:
        """Return what the variance beyond the grid adds to a unit weight's noise."""
        added = self._dataset.truncation_noise(truncation_variance)
        return self._grid_plan.as_noise * added

    def _summary(self, noise: float, truncation_variance: float) -> Summary:
        """Return the summary, with the rows weighted for this noise."""
        plan = self._grid_plan
        added = self._as_noise(truncation_variance)
        settings = self.problem.settings
        return self._dataset.summary_on(plan.grid, plan.eps, noise, added, settings)

    @lazy
    def _system(self) -> FactoredSystem | IterativeSystem:
        problem, prior, plan = self.problem, self.prior, self._grid_plan
        if self._plan:
            self.goal.summarise_ahead(plan.grid, plan.eps)
        if plan.factored:
            positions = strongest_modes(prior, plan.factored)
            return factor_system(problem, prior, positions, plan.eps, plan.as_noise)
        summary = self._summary(self._noise, prior.tail)
        noise = self._noise + self._as_noise(prior.tail)
        solves = self.n_outputs + _COVARIATE_SOLVES * self.n_covariates
        solves, residual = solves + plan.probes, _VALUE_RESIDUAL
        if plan.for_search:
            solves, residual = _SEARCH_SHARE * solves, _SEARCH_RESIDUAL
        settings = problem.settings
        return IterativeSystem(prior, summary, noise, settings, solves, residual)

    @property
    def resolution(self) -> float:
        # The grid takes what it drops as noise, and so cannot follow rows more precise.
        return 10 * self.prior.tail

    def covariate_error(self, solved: Solved) -> float:
        # A mixed covariate's misfit is at most one. So what the dropped modes would
        # follow of it has a sum of squares over the rows of at most their variance.
        return self.n_covariates * self.prior.tail / self._dataset.geometry.count

    def guess_effects(self, earlier: Effects | None = None) -> Effects:
        variances, system = self.kernel.spectrum.effects, self._system
        if earlier:
            return earlier.with_prior(variances)
        given = system.summary.moments, self._dataset.scaling, system.noise
        return Effects.least_squares(variances, *given)

    def _scaling(self, mixing: Array) -> Scaling:
        scaling = self._dataset.scaling
        return scaling.mixed(mixing) if self.n_covariates else scaling

    def _gram(
        self, summary: Summary, noise: float, mixing: Array, weights: Array
    ) -> Array:
        """Return the misfits that weights reach, whose error is of second order."""
        scaling, modes = self._scaling(mixing), self.prior.grid.modes
        series, sums = self.prior.series(weights), summary.projections(scaling, modes)
        sums = 2 * sums - Toeplitz(summary.toeplitz_vector, modes)(series)
        series, sums = (each.reshape(len(weights), -1) for each in (series, sums))
        if not self.n_covariates:
            squares = np.maximum(summary.squares(scaling) - row_dots(series, sums), 0)
            return np.diag(squares / noise + row_dots(weights, weights))
        explained = series @ sums.T
        squares = summary.moments.gram(scaling) - (explained + explained.T) / 2
        return squares / noise + weights @ weights.T

    def _is_resolved(self, weights: Array) -> bool:
        """Return whether the summary has the digits for the misfit of some weights."""
        system, dataset = self._system, self._dataset
        summary, allowed = system.summary, PROMISED_NATS * dataset.geometry.count
        # The misfit is a difference of terms as large as the sum of squares of y.
        nats = summary.eps * summary.squares(dataset.scaling).max() / 2
        if summary.cell_error is not None:
            series = self.prior.series(weights)
            projections, image = summary.cell_errors(series, dataset.scaling)
            nats = max(nats, abs(float(np.vdot(series, projections - image / 2))))
        return bool(nats / system.noise < allowed)

    def solve(
        self, mixing: Array, start: Array | None = None, outputs: bool = True
    ) -> Solved:
        system, prior = self._system, self.prior
        sums = system.summary.projections(self._scaling(mixing), prior.grid.modes)
        allowed = np.full(len(mixing), COVARIATE_ENERGY)
        allowed[: self.n_outputs] = self._grid_plan.energy if outputs else np.inf
        budget = None if outputs else Budget(work=covariates_work())
        weights, trusted = system.solve(prior.transpose(sums), allowed, start, budget)
        gram = self._gram(system.summary, system.noise, mixing, weights)
        trusted &= not outputs or self._is_resolved(weights)
        return Solved(mixing, weights, gram, 0 * gram, trusted)

    def misfit_of_weights(self, solved: Solved) -> float:
        return float(np.vdot(solved.solutions, solved.solutions))

    def mean_of(self, solutions: Array) -> Mean:
        return SeriesMean.of(
            self.prior, solutions, self._grid_plan.eps / 3, **no_errors()
        )

    def _noise_logs(self, noise: float, truncation_variance: float) -> float:
        dataset, geometry = self._dataset, self._dataset.geometry
        if dataset.reweights and dataset.source is not None:
            logs = partial(
                _noise_logs, noise=noise, truncation_variance=truncation_variance
            )
            return float(dataset.source.reduce(logs, 2**20))
        extra = np.log1p(self._as_noise(truncation_variance) / noise)
        return float(geometry.weight * np.log(noise) + geometry.count * extra)

    @lazy
    def _raised(self) -> float:
        """The variance that rounding adds to the noise, as if it were truncated."""
        system = self._system
        whole = (system.noise - self._noise) / (self._as_noise(1.0) + 1e-100)
        return whole - system.truncation_variance

    def _logs(self) -> float:
        """Return ``log det C``."""
        truncated = self._system.truncation_variance + self._raised
        return self._system.log_determinant() + self._noise_logs(self._noise, truncated)

    def log_determinant(self, order: int) -> LogDeterminant:
        system, dataset = self._system, self._dataset
        trusted = self._as_noise(self._raised) <= 0.01 * system.noise
        if self._sites:
            found = self._sites.log_determinant(min(order, 1))
            return replace(found, trusted=found.trusted and trusted)
        if isinstance(system, IterativeSystem):
            plan = self._grid_plan
            system.probe(max(plan.probes, 3), 2 * plan.standard_error)
        value = self._logs() + dataset.geometry.weight * np.log(2 * np.pi)
        if np.isinf(error := system.standard_error):
            return LogDeterminant(value, trusted=False)
        return LogDeterminant(value, error, bool(trusted))

    def _by_differences(
        self, term: Callable[[float, float], float], value: float
    ) -> tuple[float, float]:
        """Differentiate ``term(noise, truncation_variance)`` by each argument."""
        noise, truncated = self._noise, self._system.truncation_variance
        step = _NOISE_STEP * self.goal.planner.noise
        nudge = step / self._dataset.geometry.mean_weight + _NOISE_STEP * truncated
        by_noise = (term(noise + step, truncated) - value) / step
        return by_noise, (term(noise, truncated + nudge) - value) / nudge

    def _by_noise(self, solved: Solved, determined: float) -> tuple[float, float]:
        """Differentiate the deviance by the noise and by the truncation variance."""
        system, dataset = self._system, self._dataset
        misfit, geometry = float(np.trace(solved.gram)), dataset.geometry
        if not dataset.reweights:
            counted = 0 if self._sites else self.n_outputs
            slope = counted * (geometry.count - determined)
            slope = (slope - misfit + self.misfit_of_weights(solved)) / system.noise
            repeats = counted * (geometry.weight - geometry.count) / self._noise
            return slope + repeats, self._as_noise(slope)

        # The weights minimise the misfit, so its derivative holds them fixed.
        def deviance(noise: float, truncated: float) -> float:
            summary, total = self._summary(noise, truncated), noise + truncated
            given = summary, total + self._raised
            logs = system.log_determinant_near(*given)
            logs += self._noise_logs(noise, truncated + self._raised)
            gram = self._gram(*given, solved.mixing, solved.solutions)
            return self.n_outputs * logs + float(np.trace(gram))

        return self._by_differences(deviance, self.n_outputs * self._logs() + misfit)

    def _by_prior(self, tangents: Tangents) -> tuple[Array, Array]:
        """Return the gradient (p, k) of log det C at a fixed noise, by each probe.

        Also returns the degrees of freedom (k,) that the data determine.
        """
        system, each = self._system, []
        for shares, features in system.determined():
            found = Sensitivity(self.prior, shares, features, 0, 0, system.positions)
            each.append(np.r_[tangents.gradient(found), shares.sum()])
        return np.transpose(each)[:-1], np.transpose(each)[-1]

    def slopes(self, solved: Solved, order: int) -> Slopes:
        system, prior, weights = self._system, self.prior, solved.solutions
        tangents = self._tangents
        own = weights[:, prior.grid.size :][
            :, : prior.low_rank.rank if prior.low_rank else 0
        ]

        def with_determinant(each: Array, determined: Array) -> Array:
            by_noise = self._by_noise(solved, determined.mean())
            of_misfit = -np.sum(weights**2, axis=0), -own.T @ own
            rest = Sensitivity(prior, *of_misfit, *by_noise, system.positions)
            return -(tangents.gradient(rest) + self.n_outputs * each.mean(axis=1)) / 2

        if sites := self._sites:
            gradient = with_determinant(np.zeros((1, 1)), np.zeros(1))
            gradient += (
                self.n_outputs * sites.slopes(sites.solve(np.eye(1)), 1).gradient
            )
        else:
            gradient = with_determinant(*(probed := self._by_prior(tangents)))
            again = order == 1
            while again and isinstance(system, IterativeSystem):
                allowed = 2 * self._grid_plan.standard_error
                wanted = probes_for_gradient(probed[0] / 2, gradient, allowed)
                if wanted <= len(probed[1]):
                    break
                again = system.probe(wanted)
                gradient = with_determinant(*(probed := self._by_prior(tangents)))
        if order < 2:
            return Slopes(gradient, np.zeros((len(gradient), len(gradient))))
        return Slopes(gradient, self._average_information(solved, tangents))

    def cross_slopes(self, first: Array, others: Array) -> Array:
        return self._tangents.weight_moves(first) @ others.T

    @lazy
    def _tangents(self) -> Tangents:
        return Tangents(self.kernel, self.prior)

    def _changes(self) -> tuple[Tangents, Array]:
        """Return how theta changes the prior, and the log of the noise (p,)."""
        tangents = self._tangents
        by_noise = tangents.white + self._as_noise(tangents.tail)
        return tangents, by_noise / self._system.noise

    def information(self) -> Array:
        """Return `factored_information`, for a plan that factors."""
        system = self._system
        assert isinstance(system, FactoredSystem)
        count = system.summary.moments.weight
        return factored_information(system, *self._changes(), count)

    def information_of_covariates(self, weights: Array) -> tuple[Array, Array, bool]:
        """Return `covariates_information`, for their weights (c, size)."""
        return covariates_information(self._system, *self._changes(), weights)

    def _average_information(self, solved: Solved, tangents: Tangents) -> Array:
        """Return ``(dK alpha)' inverse(C) (dK alpha) / 2``."""
        system, weights, total = self._system, solved.solutions, self._system.noise
        # Where rows are reweighted, the common noise is only part of a typical row's.
        share = min(1, system.summary.moments.weight / self._dataset.geometry.weight)
        noise = (tangents.white + self._as_noise(tangents.tail)) * share
        squares = (np.trace(solved.gram) - self.misfit_of_weights(solved)) / total
        matrix = np.outer(noise, noise) * squares / total
        for row in weights[: self.n_outputs]:
            moves = tangents.weight_moves(row)
            combined = moves - np.outer(noise / total, row)
            matrix += moves @ moves.T
            matrix -= total * combined @ system.solve_roughly(combined).T
        return (matrix + matrix.T) / 4
