"""The kernel split as a `Solver`, for built-in kernels on rows at hand.

The order, the neighbours and the probes are fixed, so a likelihood is repeatable, and
smooth in theta.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import Rows
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel, Spectrum
from ..plan.problem import PROMISED_NATS, Problem
from ..solver.base import LogDeterminant, RowSolver, Slopes, Solved
from ..solver.cholesky import LEAST_JITTER
from ..solver.determinant import (
    ProbedDeterminant,
    probes_for_gradient,
    round_probes,
    signs,
)
from ..solver.effects import COVARIATE_ENERGY, Effects, covariates_work
from ..solver.mean import Mean
from ..solver.places import Places
from ..support.budget import Budget
from ..support.lazy import lazy
from ..support.notices import LongWork
from .covariance import covariance_of
from .covariates import RowCovariates
from .derivatives import (
    Derivatives,
    average_information,
    expected_loss,
    solved_changes,
    trust_in_traces,
)
from .mean import ENERGY_ALLOWANCE, fit_split
from .plan import SplitPlanner, Workload
from .precisions import precisions_of
from .result import SplitMean
from .system import TRIAL_GROWTH, TRIAL_STEPS, SplitSystem

# Products planned for one theta serve others this near.
_PRODUCT_REACH = 0.12
# A few probes tell the scatter of the value, but it takes more to show the gradient's.
_FIRST_PROBES, _FIRST_SLOPE_PROBES = 3, 7
# The share of the products' error that has one sign, in the value and in a derivative.
# The surveys show up to 0.04 and 0.2.
_VALUE_BIAS, _SLOPE_BIAS = 0.05, 0.3
# The vectors that a column or a probe keeps, for its solve and the gradient.
_VECTORS_A_SIDE = 6
# Probes beyond those that are needed may take these modelled seconds.
_SPARE_SECONDS = 2.0
# The error of a covariate's mean at its worst place, over tol.
_WORST_ERROR = 3.0
# Duals of one sign add up the products' errors about this many times as fast as others.
_COHERENCE = 10.0
# The residual that a draw may leave, of which it has one unit along each eigenvector.
_DRAW_ERROR = 0.1


@dataclass(frozen=True)
class Precision:
    """What a likelihood has to reach.

    Attributes
    ----------
    aimed, needed : float
        Standard errors of the value, in nats a row: if that comes cheap, and at most.
    products : float
        The error of a product, times the precision of a row given all the others.
    worst_products : float
        The same for the most precise row.
    residual : float
        The squared residual a row that a probe leaves. The value errs by about as much.
    energy : float
        The squared energy error of the solve for y. The gradient errs by up to its
        root, in units of the root of the information.
    loss : float
        The nats by which the gradient's scatter may put a search below the optimum.
    most_steps : float
        A solve that takes more counts as failed.
    seconds : float
        A stage that would take longer raises `OverBudget`.
    """

    aimed: float = PROMISED_NATS / 10
    needed: float = PROMISED_NATS / 4
    products: float = 3e-4
    worst_products: float = np.inf
    residual: float = 1e-5
    energy: float = 1e-5
    loss: float = np.inf
    most_steps: float = np.inf
    seconds: float = np.inf


class SplitSolver(RowSolver):
    """A solver for one problem.

    Parameters
    ----------
    precision : Precision, optional
        A likelihood needs one. Without it, solves are for predictions within ``tol``.
    set_up : tuple of Places and SplitSystem, optional
        From another solver on the same X.
    """

    name, is_direct = "split", False

    def __init__(
        self,
        problem: Problem,
        precision: Precision | None = None,
        set_up: tuple[Places, SplitSystem] | None = None,
        least_probes: int = 0,
    ) -> None:
        self.problem, self.kernel, self._precision = problem, problem.kernel, precision
        self.n_outputs = problem.dataset.geometry.n_outputs
        self.n_covariates = problem.dataset.geometry.n_covariates
        self._given, self._n_probes = set_up, least_probes
        self.settings, self._products_error = problem.settings, np.inf
        self._probed: tuple[ProbedDeterminant, Derivatives] | None = None

    @lazy
    def planner(self) -> SplitPlanner:
        """It forecasts the time of the mean, before any set-up."""
        metric = self._given[1].tree.metric if self._given else None
        return SplitPlanner(self.problem, metric)

    def _places_of(self, rows: Rows) -> Places:
        return Places.of(rows, None if self._precision else self.problem.total_noise)

    @lazy
    def _set_up(self) -> tuple[Places, SplitSystem]:
        if self._given:
            return self._given
        places = self._places_of(self.problem.dataset.scaled_rows())
        noise = places.rows.variances(self.problem.total_noise)
        system = SplitSystem(self.planner, places.rows.X, noise)
        return places.in_order(system.tree.order), system

    def _noise_of(self, spectrum: Spectrum) -> Array:
        return self._set_up[0].rows.variances(self.problem.noise + spectrum.white)

    def with_kernel(self, kernel: Kernel) -> SplitSolver:
        if kernel is self.kernel:
            return self
        (places, old), spectrum = self._set_up, kernel.spectrum
        system = old.with_model(spectrum, self._noise_of(spectrum))
        if old.plan:
            planned = old.planner.problem.kernel.theta
            near = np.isclose(kernel.theta, planned, rtol=0, atol=_PRODUCT_REACH).all()
            del system.products
            # A table's products are exact for any kernel.
            if (near or old.plan.table) and (
                products := old.products.with_kernel(spectrum)
            ):
                system.products = products
        problem = replace(self.problem, kernel=kernel)
        return SplitSolver(problem, self._precision, (places, system), self._n_probes)

    def with_rows(self, rows: Rows) -> SplitSolver:
        old, problem = self._set_up[1], self.problem.with_rows(rows)
        places = self._places_of(rows).in_order(old.tree.order)
        system = old.with_model(
            old.spectrum, places.rows.variances(problem.total_noise)
        )
        return SplitSolver(problem, self._precision, (places, system), self._n_probes)

    def _covariates(self) -> RowCovariates:
        (places, system), noise = self._set_up, self.problem.total_noise
        guess = places.least_squares(self.kernel, noise)
        return RowCovariates(places, noise, guess, system.factor)

    def guess_effects(self, earlier: Effects | None = None) -> Effects:
        """Return the posterior under the preconditioner alone."""
        return self._guess

    @lazy
    def _guess(self) -> Effects:
        return self._covariates().effects

    def mean(self, budget: Budget) -> Mean:
        places, system = self._set_up
        system.plan_by(self.planner)
        y = np.ascontiguousarray(places.rows.y.T[: self.n_outputs])
        covariates = self._covariates() if self.n_covariates else None
        return fit_split(system, y, covariates, budget)

    def _system(self, order: int = 0) -> SplitSystem:
        """Return the system with its products, planned for slopes of some order."""
        places, system = self._set_up
        if system.plan:
            return system
        system.plan_by(planner := self.planner)
        y = places.rows.y
        if self.n_covariates:
            y = y @ self._guess.mixing[:, : self.n_outputs]
        squares = np.mean(system.factor(y.T) ** 2, axis=1)
        precision, sides = self._precision, self.n_outputs + self.n_covariates
        sides += self._first_probes(order) if precision else 0
        kernels = 1 + max(len(self.kernel.theta) - 2, 0) * (order > 0)
        work = Workload(sides, planner.iterations, kernels, _VECTORS_A_SIDE * sides)
        if precision is None:
            plan = planner.plan(np.sqrt(squares), work)
        else:
            # The misfit errs by the products' error times the square of a typical dual.
            error = precision.products / max(planner.precision, squares.mean())
            if np.isfinite(precision.worst_products):
                error = min(
                    error, precision.worst_products / system.factor.diagonal.max()
                )
            plan = planner.plan_for(error, work)
        system.plan_products(plan)
        return system

    @property
    def _worst_error(self) -> float:
        problem = self.problem
        return _WORST_ERROR * problem.settings.tol * problem.dataset.scaling.unit.min()

    @property
    def resolution(self) -> float:
        # An error of a tenth of a standard deviation adds 1% to its variance.
        return (10 * self._worst_error) ** 2

    def covariate_error(self, solved: Solved) -> float:
        duals = np.ascontiguousarray(solved.solutions[self.n_outputs :])
        columns = self.places.columns(solved.mixing)[self.n_outputs :]
        from_iterations = np.mean((columns - self._system().times(duals)) ** 2, axis=1)
        from_products = self.mean_of(duals).measured_error() ** 2
        return float(np.sum(from_iterations + from_products))

    def _budget(self) -> Budget:
        work = LongWork("Solving on the rows", "More noise would shorten it.")
        return Budget(self._precision.seconds if self._precision else np.inf, work)

    def solve(
        self, mixing: Array, start: Array | None = None, outputs: bool = True
    ) -> Solved:
        places, system, budget = self._set_up[0], self._system(), None
        if precision := self._precision:
            goal, most = precision.energy, precision.most_steps
            # After a determinant, its probes have shown how good W has to be.
            budget = None if self._probed else self._budget()
        else:
            variance = self.kernel.spectrum.stationary_variance + 1e-300
            goal = (ENERGY_ALLOWANCE * self._worst_error) ** 2 / variance / 3
            most = np.inf
            budget = Budget(work=covariates_work())
        allowed = np.full(len(mixing), min(goal, COVARIATE_ENERGY))
        allowed[: self.n_outputs] = goal if outputs else np.inf
        duals, gram, converged = system.solve(
            places.columns(mixing), allowed, 1e-14, budget, most
        )
        within = places.within(mixing, self.problem.total_noise)
        return Solved(mixing, duals, gram, within, converged)

    def mean_of(self, solutions: Array) -> SplitMean:
        return self._system().mean_of(np.ascontiguousarray(solutions))

    def _first_probes(self, order: int) -> int:
        return max(self._n_probes, _FIRST_SLOPE_PROBES if order else _FIRST_PROBES)

    def _probes_for(self, determinant: ProbedDeterminant, precision: Precision) -> int:
        """Return the probes for the precision that is aimed at, or else needed."""
        scatter = determinant.scatter / 2 / self.problem.dataset.geometry.count
        wanted, needed = (
            (scatter / x) ** 2 for x in (precision.aimed, precision.needed)
        )
        seconds = determinant.steps * self._system().step_seconds + 1e-9
        affordable = min(wanted, _SPARE_SECONDS / seconds)
        return round_probes(max(affordable, needed, len(determinant.probes)))

    def _extend(self, determinant: ProbedDeterminant, count: int, order: int) -> None:
        assert self._precision is not None
        system = self._system()
        if order:
            count = min(count, _FIRST_SLOPE_PROBES + system.room // _VECTORS_A_SIDE)
        most = min(self._precision.most_steps, system.settings.iterations)
        determinant.extend(count, most)
        self._n_probes = len(determinant.probes)

    def _determinant(self, precision: Precision, order: int) -> ProbedDeterminant:
        """Take more neighbours or more probes, whichever is quicker, until precise."""
        system = self._system(order)
        advice = "More noise or fewer rows would shorten it."
        budget = Budget(precision.seconds, LongWork("The log likelihood", advice))
        first = min(self._first_probes(order), _FIRST_SLOPE_PROBES)
        given = system.whitened, len(system), system.in_blocks, precision.residual
        most = min(precision.most_steps, system.settings.iterations)
        allowed = min(TRIAL_STEPS, most)
        while True:
            determinant = ProbedDeterminant(*given, keep=order > 0)
            determinant.extend(first, allowed)
            count = max(self._probes_for(determinant, precision), self._n_probes)
            solves = count - first * determinant.converged + self.n_outputs
            steps = (solves + self.n_covariates) * determinant.steps
            if system.refine_if_quicker(steps * system.step_seconds, budget):
                continue
            budget.expect(steps * system.step_seconds)
            if determinant.converged or allowed == most:
                break
            allowed = min(TRIAL_GROWTH * allowed, most)
        if determinant.converged:
            self._extend(determinant, count, order)
        return determinant

    def _bias(self, precision: Precision) -> float:
        """Return the nats that the products' error would add, if all of one sign."""
        return precision.products * len(self._system())

    def log_determinant(self, order: int) -> LogDeterminant:
        assert self._precision is not None
        determinant = self._determinant(self._precision, order)
        places, system = self._set_up
        derivatives = Derivatives(
            system, self.kernel if order else None, self._noise_of
        )
        self._probed = determinant, derivatives
        value = system.factor.log_determinant + determinant.value(derivatives.traces[0])
        bias = 2 * _VALUE_BIAS * self._bias(self._precision)
        least = LEAST_JITTER * self.kernel.spectrum.stationary_variance
        return LogDeterminant(
            value + places.log_determinant(self.problem.total_noise),
            float(np.hypot(determinant.standard_error, bias)),
            bool(determinant.converged and system.noise.min() > least),
        )

    def slopes(self, solved: Solved, order: int) -> Slopes:
        """Return them, with more probes while they scatter too much."""
        precision = self._precision
        assert self._probed and precision
        (determinant, derivatives), (places, system) = self._probed, self._set_up
        bias = _SLOPE_BIAS * self.n_outputs * self._bias(precision)
        information, kept = np.zeros((len(self.kernel.theta),) * 2), self.n_outputs
        while True:
            of_misfit, plain, each, changes = derivatives.terms(
                solved.solutions, determinant, kept * (order == 2)
            )
            for change in changes:
                information += average_information(system, change, precision.most_steps)
            count, kept = len(determinant.probes), 0
            known = min(determinant.control, 1) * (
                derivatives.traces[1][:, None] - plain
            )
            if order == 2:
                known = trust_in_traces(information / count, bias) @ known
            each = self.n_outputs * (each + known) / 2
            gradient = -of_misfit / 2 - each.mean(axis=1)
            if order == 2:
                wanted = count * expected_loss(each, information) / precision.loss
            else:
                allowed = precision.needed * self.problem.dataset.geometry.count
                wanted = probes_for_gradient(each, gradient, allowed)
            if wanted > count and determinant.converged:
                self._extend(determinant, round_probes(wanted), order)
            if len(determinant.probes) == count:
                break
        noise = self.problem.total_noise
        repeats = places.slopes(solved.within, noise, derivatives.of_white)
        return Slopes(gradient, information) + repeats

    @property
    def points(self) -> Array:
        """The places (n, d), in the order of all vectors."""
        return self._set_up[1].tree.X

    def explained(self, columns: Array, allowed: Array) -> tuple[Array, bool]:
        """Return the Gram matrix of vectors (k, n) under inverse(C), to errors (k,).

        Also returns whether the solves converged.
        """
        system, found = self._set_up[1], None
        sizes = np.minimum(np.sum(system.factor(columns) ** 2, axis=1), 1)
        work = Workload(len(columns), 2 * self.planner.iterations)
        while True:
            error = np.min(allowed / (_COHERENCE * sizes + 1e-300))
            if self._products_error > 3 * error:
                self._products_error = min(error, 0.1 / system.planner.precision)
                system.plan_products(
                    system.planner.plan_for(self._products_error, work)
                )
            elif found:
                return found[1:]
            found = system.solve(columns, allowed, 1e-15, self._budget())
            sizes = np.sum(found[0] ** 2, axis=1)

    def covariance(self, X: Array, least: float) -> tuple[Array, bool]:
        """Return the posterior's at X (m, d); see `covariance_of`."""
        return covariance_of(self._set_up[1], self.kernel, X, least)

    @property
    def places(self) -> Places:
        return self._set_up[0]

    def at_places(self, solved: Solved) -> Array:
        system, columns = self._system(), self.places.columns(solved.mixing)
        duals = np.ascontiguousarray(solved.solutions)
        # K times the duals would keep the solve's residual, which may exceed the noise.
        duals = duals + system.factor(columns - system.times(duals))
        return columns - system.noise * duals

    @property
    def size(self) -> int:
        return len(self.points)

    def duals_of(self, solutions: Array) -> tuple[Array, Array]:
        return self.points, solutions

    def precisions(self, allowed: Callable[[Array], Array]) -> tuple[Array, bool]:
        return precisions_of(self._system(), allowed, self._budget())

    def with_images(self, solutions: Array) -> Array:
        return np.stack([solutions, self._system(2).times(solutions)], axis=1)

    def draws(self, run: slice) -> Array:
        system = self._system(2)
        white, error = signs(run, len(system)), _DRAW_ERROR / np.sqrt(len(system))
        roots = system.inverse_roots(white, error, self._budget())
        self.converged &= roots.converged
        return self.with_images(roots.values)

    @lazy
    def _derivatives(self) -> Derivatives:
        return Derivatives(self._system(2), self.kernel, self._noise_of)

    def images_of_changes(self, solutions: Array) -> Array:
        return np.array([*self._derivatives.times(np.ascontiguousarray(solutions))])

    def changes(self, solutions: Array) -> Array:
        images = self.images_of_changes(solutions)
        duals, converged = solved_changes(self._system(2), images, self._budget())
        self.converged &= converged
        return np.stack([duals, images], axis=2)

    def of_repeats(self) -> tuple[Array, Array]:
        noise, by_white = self.problem.total_noise, self._derivatives.of_white
        return self._set_up[0].information(noise, by_white)
