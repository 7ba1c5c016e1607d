"""Solve ``(K + noise) alpha = y`` on the rows, by preconditioned conjugate gradients.

Vecchia's factor only preconditions, so the result is the exact GP's.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.rows import add
from ..fourier.hartley import Array
from ..mean.result import CAUSES
from ..solver.cg import ConjugateGradients
from ..solver.effects import COVARIATE_ENERGY, Effects
from ..support import progress
from ..support.budget import Budget
from ..support.notices import LongWork
from ..support.resources import TooLargeError
from .conditionals import InverseFactor
from .covariates import RowCovariates
from .neighbours import PointTree
from .parts import trend_sums
from .plan import PRODUCT_SHARE, SplitPlan, SplitPlanner, factor_seconds
from .result import SplitMean
from .shells import Spline
from .short_range import ShortRange, ShortRangeMatrix
from .smooth import Convolution, Stencils

# The share of the tolerance for the iteration. Errors add in quadrature.
_ITERATION_SHARE = 0.6
_MAX_PLANS = 3
# The energy norm's bound is met only if the whole error lies at one place. On the
# audit's problems, the RMS over any region stays below the bound over this.
_ENERGY_ALLOWANCE = 10
# A preconditioner gets these steps before it is judged, and at most these neighbours.
_LEAST_STEPS, _MOST_NEIGHBOURS = 24, 96
_ENTRY_BYTES = 16
_NO_PLAN = (
    "Neither a grid nor the pairs of near rows fit in memory. Raise max_memory or tol."
)


def _rms(vectors: Array) -> Array:
    return np.sqrt(np.mean(vectors**2, axis=1))


class RowSystem:
    """``K + diag(noise)`` on the tree's points, with its preconditioner.

    With ``covariates``, vectors end with their effects.
    """

    def __init__(
        self,
        tree: PointTree,
        noise: Array,
        plan: SplitPlan,
        factor: InverseFactor,
        covariates: RowCovariates | None = None,
    ) -> None:
        self.factor, self.plan, self._covariates = factor, plan, covariates
        self._X, self._noise, split = tree.X, noise, plan.split
        self._short = list(map(ShortRangeMatrix, ShortRange.all_of(split, tree)))
        self._smooth = []
        for band, grid in zip(split.bands, plan.grids, strict=True):
            own = split.members(band, tree.X)
            self._smooth.append(
                (own, Stencils(grid, tree.X[own]), Convolution(band.mixture, grid))
            )

    def product(self, vectors: Array, splines: list[Array] | None = None) -> Array:
        """Multiply vectors (k, n); ``splines`` gets each band's coefficients."""
        duals = np.ascontiguousarray(vectors[:, : len(self._X)])
        result = add(matrix(duals) for matrix in self._short)
        result += self._noise * duals
        spectrum = self.plan.split.spectrum
        if spectrum.constant or spectrum.slope:
            result += trend_sums(spectrum, self._X, self._X, duals).T
        for members, stencils, convolve in self._smooth:
            for row, own in zip(duals, result, strict=True):
                nodes = convolve(stencils.spread(row[members]))
                own[members] += stencils.interpolate(nodes)
                if splines is not None:
                    splines.append(nodes)
        return self._covariates.product(result, vectors) if self._covariates else result

    def __call__(self, vectors: Array) -> Array:
        return self.product(vectors)

    def precondition(self, residual: Array) -> Array:
        """Apply Vecchia's approximation of the inverse."""
        duals = self.factor(np.ascontiguousarray(residual[:, : len(self._X)]))
        return self._covariates.preconditioned(duals) if self._covariates else duals


class _Solve:
    """The rows at distinct places, in the tree's order, and their preconditioner."""

    def __init__(self, planner: SplitPlanner, budget: Budget) -> None:
        problem, self.budget = planner.problem, budget
        self.settings, self.unit = problem.settings, problem.dataset.scaling.unit
        self.spectrum, total = planner.spectrum, problem.total_noise
        dataset = problem.dataset
        rows, repeats = dataset.scaled_rows().merged(total)
        self.tree = PointTree(rows.X, planner.box, planner.metric)
        rows = rows.load(self.tree.order)
        self.noise = rows.variances(total)
        self.factor = self._factor(planner.neighbours)
        self.iterations, self._eigenvalue = 0, 1.0
        self.columns_converged = False
        planner.count, planner.precision = len(rows), self.factor.mean_precision
        self.covariates: RowCovariates | None = None
        self.solution: Array | None = None
        if rows.n_covariates:
            given = dataset.stats.moments, dataset.scaling, dataset.typical_noise(total)
            guess = Effects.least_squares(self.spectrum.effects, *given)
            found = RowCovariates(rows, repeats / np.sqrt(total), guess, self.factor)
            self.covariates, self.y, self.solution = found, found.y, found.start
        else:
            self.y = np.ascontiguousarray(rows.y.T)

    def dual_size(self) -> Array:
        """Return the duals' RMS (k,); before a solve, by the preconditioner alone."""
        duals = self.factor(self.y) if self.solution is None else self.solution
        return _rms(duals[:, : len(self.tree)])

    def _factor(self, neighbours: int) -> InverseFactor:
        return InverseFactor(self.tree, self.spectrum.terms, self.noise, neighbours)

    def _error(self, cg: ConjugateGradients, allowed: Array) -> Array:
        """Estimate the error (k,) that the iteration has left in the mean.

        At the rows it is less than the residual. Anywhere, it is less than the prior's
        standard deviation times the error's energy norm.
        """
        anywhere = np.sqrt(self.spectrum.stationary_variance * np.abs(cg.energy))
        anywhere /= _ENERGY_ALLOWANCE
        if (anywhere <= allowed * np.sqrt(self._eigenvalue)).all():
            self._eigenvalue = min(self._eigenvalue, cg.least_eigenvalue())
        return np.maximum(_rms(cg.residual), anywhere / np.sqrt(self._eigenvalue))

    def _repays_more_neighbours(self, plan: SplitPlan, steps: int) -> bool:
        """Return whether to double them, which about halves the steps that are left."""
        neighbours, count = 2 * self.factor.neighbours, len(self.tree)
        seconds = factor_seconds(count, neighbours)
        memory = plan.bytes + _ENTRY_BYTES * count * neighbours
        return (
            steps >= _LEAST_STEPS
            and neighbours <= min(_MOST_NEIGHBOURS, 2 * count)
            and self.budget.steps_left() * plan.step_seconds > 2 * seconds
            and memory <= self.settings.dense_memory
        )

    def _double_neighbours(self, system: RowSystem) -> None:
        neighbours = 2 * self.factor.neighbours
        self.budget.spend(factor_seconds(len(self.tree), neighbours))
        self.factor = system.factor = self._factor(neighbours)
        if self.covariates:
            self.covariates.use(self.factor)

    def _iterate(self, system: RowSystem) -> tuple[ConjugateGradients, Array]:
        settings, plan = self.settings, system.plan
        allowed = _ITERATION_SHARE * settings.tol * self.unit
        cg, bar = (
            ConjugateGradients(system, self.y, self.solution),
            progress.bar("solve"),
        )
        while self.iterations < settings.iterations:
            if self._repays_more_neighbours(plan, cg.iterations):
                self._double_neighbours(system)
                cg = ConjugateGradients(system, self.y, cg.solution)
            cg.advance(1)
            bar.advance(1, f"{len(self.tree):,} places")
            self.iterations += 1
            shortfall = float((self._error(cg, allowed) / allowed).max())
            if cg.indefinite or shortfall <= 1:
                break
            self.budget.iterated(1, plan.step_seconds, shortfall, settings.iterations)
            settings.report(
                f"solve: iteration {self.iterations}, {shortfall:.2g} x goal"
            )
        return cg, self._error(cg, np.inf * allowed)

    def run(self, plan: SplitPlan) -> tuple[SplitMean, bool]:
        """Return the mean, and whether the products' errors made K indefinite."""
        split, covariates = plan.split, self.covariates
        system = RowSystem(self.tree, self.noise, plan, self.factor, covariates)
        cg, error = self._iterate(system)
        self.solution = cg.solution
        duals = np.ascontiguousarray(cg.solution[:, : len(self.tree)])
        splines: list[Array] = []
        residual = self.y - system.product(cg.solution, splines)
        from_products = split.level * plan.crowding * _rms(duals)
        errors = dict.fromkeys(CAUSES, 0 * error) | {
            "truncation": plan.growth * from_products,
            "iterations": error,
            # The iteration's own residual falls on where rounding stops the true one.
            "rounding": plan.growth * _rms(residual - cg.residual),
        }
        mean = SplitMean(
            self.iterations,
            {cause: float((e / self.unit).max()) for cause, e in errors.items()},
            float((np.hypot(_rms(residual), from_products) / self.unit).max()),
            None,
            split,
            self.tree.X,
            duals,
            effects=covariates.effects_of(cg.solution) if covariates else None,
        )
        vars(mean).update(tree=self.tree, sorted_duals=duals)
        count = len(self.y)
        for index, (sums, grid) in enumerate(zip(mean.smooth, plan.grids, strict=True)):
            sums.splines[0] = Spline(grid, np.array(splines[index * count :][:count]))
        return mean, cg.indefinite

    def columns(
        self, system: RowSystem, goal: float, mixing: Array, start: Array | None
    ) -> tuple[Array, Array]:
        """Return the mixed columns' duals (k + p, n) and their Gram matrix.

        ``goal`` is for the squared energy norm of each covariate's error.
        """
        assert self.covariates is not None
        right, within = self.covariates.mixed(mixing)
        plan, most, first = system.plan, self.settings.iterations, len(self.y)
        cg, steps, taken = ConjugateGradients(system, right, start), 0, 0
        self.budget.begin_solve()
        while True:
            self._eigenvalue = min(self._eigenvalue, cg.least_eigenvalue())
            shortfall = np.sqrt(
                np.abs(cg.energy[first:]).max() / self._eigenvalue / goal
            )
            self.columns_converged = bool(shortfall <= 1) and not cg.indefinite
            if self.columns_converged or cg.indefinite or taken >= most:
                break
            self.budget.iterated(steps, plan.step_seconds, shortfall, most)
            if self._repays_more_neighbours(plan, cg.iterations):
                self._double_neighbours(system)
                cg = ConjugateGradients(system, right, cg.solution)
            cg.advance(steps := 1 + cg.iterations // 16)
            taken += steps
        gram = right @ cg.solution.T + cg.solution @ cg.residual.T
        return cg.solution, gram + within


def fit_split(planner: SplitPlanner, budget: Budget) -> SplitMean:
    """Return the posterior mean, as near the tolerance as the limits allow."""
    solve, settings = _Solve(planner, budget), planner.problem.settings
    # The preconditioner's own solution tells how accurate the products have to be.
    dual_size, mean = solve.dual_size(), None
    for _ in range(_MAX_PLANS):
        plan = planner.plan(dual_size)
        if plan is None or (mean and plan.split.level > mean.split.level / 2):
            break
        settings.report(f"solve: {len(solve.tree):,} places, by the kernel split")
        budget.expect(plan.seconds)
        budget.spend(plan.setup_seconds)
        mean, indefinite = solve.run(plan)
        excess = mean.errors["truncation"] / (PRODUCT_SHARE * settings.tol)
        if mean.iterations >= settings.iterations or (excess < 2.5 and not indefinite):
            break
        dual_size = np.maximum(dual_size, _rms(mean.duals)) * (100 if indefinite else 2)
    if mean is None:
        raise TooLargeError(_NO_PLAN)
    return mean


def fit_covariates(
    planner: SplitPlanner, work: LongWork
) -> tuple[Array, SplitMean, float]:
    """Return a root of the effects' covariance, and the covariates' mean times it.

    The third value is that mean's error, at any one place.
    """
    solve, settings = _Solve(planner, Budget(work=work)), planner.problem.settings
    covariates, first = solve.covariates, len(solve.y)
    assert covariates is not None
    if (plan := planner.plan(solve.dual_size())) is None:
        raise TooLargeError(_NO_PLAN)
    # The plan's steps are for the outputs alone.
    columns = planner.problem.dataset.geometry.n_columns
    plan = replace(plan, step_seconds=plan.step_seconds * columns / first)
    system = RowSystem(solve.tree, solve.noise, plan, solve.factor)
    # As in `_Solve._error`; the worst place errs by a few times the RMS.
    allowed = 3 * settings.tol * solve.unit.min()
    variance = solve.spectrum.stationary_variance + 1e-300
    goal = min(COVARIATE_ENERGY, (_ENERGY_ALLOWANCE * allowed) ** 2 / variance) / 3
    effects, duals = covariates.effects.solved(partial(solve.columns, system, goal))
    errors = dict.fromkeys(CAUSES, 0.0)
    mean = SplitMean(0, errors, 0.0, None, plan.split, solve.tree.X, duals[first:])
    vars(mean).update(tree=solve.tree, sorted_duals=mean.duals)
    return effects.spread, mean, allowed if solve.columns_converged else np.inf
