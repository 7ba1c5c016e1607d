"""Solve ``(K + noise) alpha = y`` on the rows, by preconditioned conjugate gradients.

Vecchia's factor only preconditions, so the result is the exact GP's.
"""

from __future__ import annotations

import numpy as np

from ..fourier.hartley import Array
from ..solver.cg import ConjugateGradients
from ..solver.mean import CAUSES
from ..support import progress
from ..support.budget import Budget
from ..support.resources import TooLargeError
from .covariates import RowCovariates
from .plan import NO_PLAN, PRODUCT_SHARE, SplitPlan
from .result import SplitMean
from .system import TRIAL_STEPS, SplitSystem

# The share of the tolerance for the iteration. Errors add in quadrature.
_ITERATION_SHARE = 0.6
_MAX_PLANS = 3
# The energy norm's bound is met only if the whole error lies at one place. On the
# audit's problems, the RMS over any region stays below the bound over this.
ENERGY_ALLOWANCE = 10


def _rms(vectors: Array) -> Array:
    return np.sqrt(np.mean(vectors**2, axis=1))


class _Solve:
    """The solve for y (k, n), or else for the covariates' own right side.

    Its vectors end with any effects.
    """

    def __init__(
        self,
        system: SplitSystem,
        y: Array,
        covariates: RowCovariates | None,
        budget: Budget,
    ) -> None:
        self.system, self.covariates, self.budget = system, covariates, budget
        self.unit = system.planner.problem.dataset.scaling.unit
        self.y = covariates.y if covariates else y
        self.solution = covariates.start if covariates else None
        self.iterations, self._eigenvalue = 0, 1.0
        # The sums' measured error over the planned one, if it has been more.
        self._surplus: Array | float = 1.0

    def _product(
        self, vectors: Array, splines: list[list[Array]] | None = None
    ) -> Array:
        result = self.system.times(vectors[:, : len(self.system)], splines)
        return self.covariates.product(result, vectors) if self.covariates else result

    def _precondition(self, residual: Array) -> Array:
        duals = self.system.factor(residual[:, : len(self.system)])
        return self.covariates.preconditioned(duals) if self.covariates else duals

    def dual_size(self) -> Array:
        """Return the RMS (k,) of the duals to plan the products for.

        Before a solve it is by the preconditioner alone.
        """
        duals = self.system.factor(self.y) if self.solution is None else self.solution
        return self._surplus * _rms(duals[:, : len(self.system)])

    def _error(self, cg: ConjugateGradients, allowed: Array) -> Array:
        """Estimate the error (k,) that the iteration has left in the mean.

        At the rows it is less than the residual. Anywhere, it is less than the prior's
        standard deviation times the error's energy norm.
        """
        variance = self.system.spectrum.stationary_variance
        anywhere = np.sqrt(variance * np.abs(cg.energy)) / ENERGY_ALLOWANCE
        if (anywhere <= allowed * np.sqrt(self._eigenvalue)).all():
            self._eigenvalue = min(self._eigenvalue, cg.least_eigenvalue())
        return np.maximum(_rms(cg.residual), anywhere / np.sqrt(self._eigenvalue))

    def _iterate(self) -> ConjugateGradients:
        """Iterate, and again from there each time that a better W repays."""
        system, budget, settings = self.system, self.budget, self.system.settings
        allowed = _ITERATION_SHARE * settings.tol * self.unit
        seconds, factor = system.step_seconds * len(self.y), system.factor
        cg = ConjugateGradients(
            self._product, self.y, self.solution, self._precondition
        )
        bar = progress.bar("solve")

        def shortfall(steps: int) -> float:
            self.iterations += steps
            bar.advance(steps, f"{len(system):,} places")
            ratio = float((self._error(cg, allowed) / allowed).max())
            if ratio <= 1 or cg.indefinite:
                return ratio
            budget.iterated(steps, seconds, ratio, settings.iterations)
            settings.report(f"solve: iteration {self.iterations}, {ratio:.2g} x goal")
            left = budget.steps_left() * seconds * (cg.iterations >= TRIAL_STEPS)
            return 0.0 if left and system.refine_if_quicker(left, budget) else ratio

        cg.run(shortfall, settings.iterations - self.iterations)
        self.solution = cg.solution
        if system.factor is factor:
            return cg
        if self.covariates:
            self.covariates.use(system.factor)
        return self._iterate()

    def run(self, plan: SplitPlan) -> tuple[SplitMean, bool]:
        """Return the mean, and whether the products' errors made K indefinite."""
        system, covariates = self.system, self.covariates
        system.plan_products(plan)
        cg = self._iterate()
        error = self._error(cg, np.inf * self.unit)
        duals = np.ascontiguousarray(cg.solution[:, : len(system)])
        splines: list[list[Array]] = [[] for _ in plan.grids]
        residual = self.y - self._product(cg.solution, splines)
        sums = system.mean_of(duals)
        sums.adopt(plan.grids, splines)
        # A plan adds errors up over the rows of a cell. They can add up over far more,
        # as over a station's days under a kernel of space times time.
        planned = plan.split.tolerance * plan.crowding * _rms(duals)
        from_products = np.maximum(planned, sums.measured_error())
        self._surplus = np.maximum(from_products / (planned + 1e-300), 1)
        errors = dict.fromkeys(CAUSES, 0 * error) | {
            "truncation": plan.growth * from_products,
            "iterations": error,
            # The iteration's own residual falls on where rounding stops the true one.
            "rounding": plan.growth * _rms(residual - cg.residual),
        }
        on_rows = np.hypot(_rms(residual), from_products)
        mean = sums.described(
            iterations=self.iterations,
            errors={cause: float((e / self.unit).max()) for cause, e in errors.items()},
            error_on_rows=float((on_rows / self.unit).max()),
            effects=covariates.effects_of(cg.solution) if covariates else None,
        )
        return mean, cg.indefinite


def fit_split(
    system: SplitSystem, y: Array, covariates: RowCovariates | None, budget: Budget
) -> SplitMean:
    """Return the posterior mean, as near the tolerance as the limits allow."""
    solve, settings = _Solve(system, y, covariates, budget), system.settings
    # The preconditioner's own solution tells how accurate the products have to be.
    dual_size, mean = solve.dual_size(), None
    for _ in range(_MAX_PLANS):
        if (plan := system.planner.plan(dual_size)) is None:
            break
        settings.report(f"solve: {len(system):,} places, by the kernel split")
        budget.expect(plan.seconds)
        if (held := system.plan) and plan.split.tolerance > held.split.tolerance / 2:
            if mean:
                break
            plan = held
        budget.spend(plan.setup_seconds * (plan is not held))
        mean, indefinite = solve.run(plan)
        excess = mean.errors["truncation"] / (PRODUCT_SHARE * settings.tol)
        if mean.iterations >= settings.iterations or (excess < 2.5 and not indefinite):
            break
        dual_size = np.maximum(dual_size, solve.dual_size())
        dual_size *= 100 if indefinite else 2
    if mean is None:
        raise TooLargeError(NO_PLAN)
    return mean
