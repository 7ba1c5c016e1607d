"""Solve ``(K + noise) alpha = y`` on the rows, by preconditioned conjugate gradients.

Vecchia's factor only preconditions, so the result is the exact GP's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..fourier.hartley import Array
from ..mean.result import CAUSES
from ..solver.cg import ConjugateGradients
from ..solver.effects import COVARIATE_ENERGY, Effects
from ..support import progress
from ..support.budget import Budget
from ..support.notices import LongWork
from ..support.resources import TooLargeError
from .covariates import RowCovariates
from .plan import NO_PLAN, PRODUCT_SHARE, SplitPlan, SplitPlanner
from .result import SplitMean
from .shells import Spline
from .solver import SplitSolver

# The share of the tolerance for the iteration. Errors add in quadrature.
_ITERATION_SHARE = 0.6
_MAX_PLANS = 3
# The energy norm's bound is met only if the whole error lies at one place. On the
# audit's problems, the RMS over any region stays below the bound over this.
_ENERGY_ALLOWANCE = 10


def _rms(vectors: Array) -> Array:
    return np.sqrt(np.mean(vectors**2, axis=1))


@dataclass(frozen=True)
class _System:
    """A solver's matrix and preconditioner. Vectors end with any effects."""

    solver: SplitSolver
    covariates: RowCovariates | None

    def __call__(self, vectors: Array, splines: list[Array] | None = None) -> Array:
        result = self.solver.products(vectors[:, : len(self.solver)], splines)
        return self.covariates.product(result, vectors) if self.covariates else result

    def precondition(self, residual: Array) -> Array:
        duals = self.solver.factor(
            np.ascontiguousarray(residual[:, : len(self.solver)])
        )
        return self.covariates.preconditioned(duals) if self.covariates else duals


class _Solve:
    """The rows at distinct places, in the order of their solver."""

    def __init__(self, planner: SplitPlanner, budget: Budget) -> None:
        problem, self.budget = planner.problem, budget
        self.settings, self.unit = problem.settings, problem.dataset.scaling.unit
        self.spectrum, total = planner.spectrum, problem.total_noise
        dataset = problem.dataset
        rows, repeats = dataset.scaled_rows().merged(total)
        self.solver = solver = SplitSolver(planner, rows.X, rows.variances(total))
        rows = rows.load(solver.tree.order)
        self.iterations, self._eigenvalue = 0, 1.0
        self.columns_converged = False
        self.covariates: RowCovariates | None = None
        self.solution: Array | None = None
        if rows.n_covariates:
            given = dataset.stats.moments, dataset.scaling, dataset.typical_noise(total)
            guess = Effects.least_squares(self.spectrum.effects, *given)
            found = RowCovariates(rows, repeats / np.sqrt(total), guess, solver.factor)
            self.covariates, self.y, self.solution = found, found.y, found.start
        else:
            self.y = np.ascontiguousarray(rows.y.T)

    def dual_size(self) -> Array:
        """Return the duals' RMS (k,); before a solve, by the preconditioner alone."""
        duals = self.solver.factor(self.y) if self.solution is None else self.solution
        return _rms(duals[:, : len(self.solver)])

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

    def _refined(self, steps: int, step_seconds: float) -> bool:
        """Take a better preconditioner if the solve is behind, and say so."""
        refined = self.solver.refine_if_behind(steps, step_seconds, self.budget)
        if refined and self.covariates:
            self.covariates.use(self.solver.factor)
        return refined

    def _iterate(self, system: _System) -> tuple[ConjugateGradients, Array]:
        settings, seconds = self.settings, self.solver.step_seconds * len(self.y)
        allowed = _ITERATION_SHARE * settings.tol * self.unit
        cg, bar = (
            ConjugateGradients(system, self.y, self.solution),
            progress.bar("solve"),
        )
        while self.iterations < settings.iterations:
            if self._refined(cg.iterations, seconds):
                cg = ConjugateGradients(system, self.y, cg.solution)
            cg.advance(1)
            bar.advance(1, f"{len(self.solver):,} places")
            self.iterations += 1
            shortfall = float((self._error(cg, allowed) / allowed).max())
            if cg.indefinite or shortfall <= 1:
                break
            self.budget.iterated(1, seconds, shortfall, settings.iterations)
            settings.report(
                f"solve: iteration {self.iterations}, {shortfall:.2g} x goal"
            )
        return cg, self._error(cg, np.inf * allowed)

    def run(self, plan: SplitPlan) -> tuple[SplitMean, bool]:
        """Return the mean, and whether the products' errors made K indefinite."""
        split, covariates = plan.split, self.covariates
        self.solver.plan_products(plan)
        system = _System(self.solver, covariates)
        cg, error = self._iterate(system)
        self.solution = cg.solution
        duals = np.ascontiguousarray(cg.solution[:, : len(self.solver)])
        splines: list[Array] = []
        residual = self.y - system(cg.solution, splines)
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
            self.solver.tree.X,
            duals,
            self.solver.tree,
            effects=covariates.effects_of(cg.solution) if covariates else None,
        )
        count = len(self.y)
        for index, (sums, grid) in enumerate(zip(mean.smooth, plan.grids, strict=True)):
            sums.splines[0] = Spline(grid, np.array(splines[index * count :][:count]))
        return mean, cg.indefinite

    def columns(
        self, goal: float, mixing: Array, start: Array | None
    ) -> tuple[Array, Array]:
        """Return the mixed columns' duals (k + p, n) and their Gram matrix.

        ``goal`` is for the squared energy norm of each covariate's error.
        """
        assert self.covariates is not None
        right, within = self.covariates.mixed(mixing)
        system, most, first = (
            _System(self.solver, None),
            self.settings.iterations,
            len(self.y),
        )
        seconds = self.solver.step_seconds * len(right)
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
            self.budget.iterated(steps, seconds, shortfall, most)
            if self._refined(cg.iterations, seconds):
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
        settings.report(f"solve: {len(solve.solver):,} places, by the kernel split")
        budget.expect(plan.seconds)
        budget.spend(plan.setup_seconds)
        mean, indefinite = solve.run(plan)
        excess = mean.errors["truncation"] / (PRODUCT_SHARE * settings.tol)
        if mean.iterations >= settings.iterations or (excess < 2.5 and not indefinite):
            break
        dual_size = np.maximum(dual_size, _rms(mean.duals)) * (100 if indefinite else 2)
    if mean is None:
        raise TooLargeError(NO_PLAN)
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
    solve.solver.plan_products(planner.plan(solve.dual_size()))
    # As in `_Solve._error`; the worst place errs by a few times the RMS.
    allowed = 3 * settings.tol * solve.unit.min()
    variance = solve.spectrum.stationary_variance + 1e-300
    goal = min(COVARIATE_ENERGY, (_ENERGY_ALLOWANCE * allowed) ** 2 / variance) / 3
    effects, duals = covariates.effects.solved(partial(solve.columns, goal))
    mean = solve.solver.mean_of(duals[first:])
    return effects.spread, mean, allowed if solve.columns_converged else np.inf
