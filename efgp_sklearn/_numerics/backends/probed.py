"""The likelihood on rows: the exact misfit, and Vecchia's determinant made exact.

The order, the neighbours and the probes are fixed, so the value is repeatable, and
smooth in theta. `split.determinant` has the algebra, and `solver.effects` that of
covariates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel, Spectrum
from ..local.cholesky import LEAST_JITTER
from ..plan.goals import PROMISED_NATS
from ..plan.problem import Problem
from ..solver.cg import row_dots
from ..solver.effects import COVARIATE_ENERGY, Effects
from ..split.derivatives import Derivatives
from ..split.determinant import Determinant
from ..split.plan import SplitPlanner
from ..split.solver import Solved, SplitSolver
from ..support.budget import Budget
from ..support.notices import LongWork
from .base import Backend, Evaluation
from .effects import guess_effects, moments_of, with_effects
from .repeats import with_repeats

# Products planned for one theta serve others this near.
_PRODUCT_REACH = 0.06
# The squared energy error of a solve for the information, over its right side's.
_INFORMATION_ERROR = 0.1
# One probe tells the scatter of the value, but it takes a few to show the gradient's.
_FIRST_PROBES, _FIRST_SEARCH_PROBES, _MOST_PROBES = 2, 4, 128
# The first probes get these steps before the preconditioner is judged.
_TRIAL_STEPS = 32
# The share of the products' error that has one sign, in the value and in a derivative.
# The surveys show up to 0.04 and 0.2.
_VALUE_BIAS, _SLOPE_BIAS = 0.05, 0.3
# The vectors that a probe keeps for the gradient.
_VECTORS_A_PROBE = 6
# Probes beyond those that are needed may take these modelled seconds.
_SPARE_SECONDS = 2.0
_ADVICE = "More noise, or fewer rows, would shorten it."


@dataclass(frozen=True)
class Precision:
    """What the probes have to reach.

    Attributes
    ----------
    aimed, needed : float
        Standard errors of the value, in nats a row: if that comes cheap, and at most.
    products : float
        The error of a product, times the precision of a row given all the others.
    residual : float
        The squared residual a row that a solve leaves. The value errs by about as much.
    loss : float
        The nats by which the gradient's scatter may put a search below the optimum.
    most_steps : float
        A solve that takes more counts as failed.
    """

    aimed: float = PROMISED_NATS / 10
    needed: float = PROMISED_NATS / 4
    products: float = 3e-4
    residual: float = 1e-5
    loss: float = np.inf
    most_steps: float = np.inf


class ProbedLikelihood(Backend):
    """The likelihood of built-in kernels near a problem's own, by the kernel split.

    An evaluation that would take over ``seconds`` raises `OverBudget`.
    """

    name = "split"

    def __init__(
        self, problem: Problem, precision: Precision, seconds: float = np.inf
    ) -> None:
        self._problem, self._precision, self._seconds = problem, precision, seconds
        rows, total = problem.dataset.scaled_rows(), problem.total_noise
        self._moments = moments_of(rows) if rows.n_covariates else None
        rows, self._repeats = rows.merged_for_any_noise()
        self._solver = SplitSolver(SplitPlanner(problem), rows.X, rows.variances(total))
        self._rows = rows.load(self._solver.tree.order)
        self._plan_products(self._solver, problem.kernel)
        self._probes = 0

    def _noise_of(self, spectrum: Spectrum) -> Array:
        return self._rows.variances(self._problem.noise + spectrum.white)

    def _guess(self, solver: SplitSolver, kernel: Kernel) -> Effects | None:
        """Return the effects' posterior under the preconditioner alone, if any."""
        if self._moments is None:
            return None
        total = self._problem.noise + kernel.spectrum.white
        guess = guess_effects(kernel, self._moments, total)
        columns, within = self._columns(guess.mixing, total)
        whitened = solver.factor.whiten(columns)
        return guess.updated(whitened @ whitened.T + within)[0]

    def _columns(self, mixing: Array, noise: float) -> tuple[Array, Array]:
        """Return mixed columns (c, n), and their Gram matrix within the places."""
        repeats = self._repeats @ mixing / np.sqrt(noise)
        return np.ascontiguousarray(mixing.T @ self._rows.y.T), repeats.T @ repeats

    def _plan_products(self, solver: SplitSolver, kernel: Kernel) -> None:
        if kernel is not self._problem.kernel:
            problem = replace(self._problem, kernel=kernel)
            solver.planner = SplitPlanner(problem, solver.tree.metric)
        planner, y = solver.planner, self._rows.y
        planner.count, planner.precision = len(solver), solver.factor.mean_precision
        if guess := self._guess(solver, kernel):
            y = y @ guess.mixing[:, : self._rows.n_outputs]
        # The misfit errs by the products' error times the square of a typical dual.
        duals = solver.factor(np.ascontiguousarray(y.T))
        error = self._precision.products / max(planner.precision, np.mean(duals**2))
        solver.plan_products(planner.plan_for(error, at_rows=True))

    def _solver_at(self, kernel: Kernel) -> SplitSolver:
        old, spectrum = self._solver, kernel.spectrum
        if spectrum is not old.spectrum:
            self._solver = solver = old.with_kernel(spectrum, self._noise_of(spectrum))
            planned = old.planner.problem.kernel.theta
            near = np.isclose(kernel.theta, planned, rtol=0, atol=_PRODUCT_REACH).all()
            if near and (products := old.products.with_kernel(spectrum, solver.noise)):
                solver.products = products
            else:
                self._plan_products(solver, kernel)
        return self._solver

    def _probes_for(self, solver: SplitSolver, determinant: Determinant) -> int:
        """Return the probes for the precision that is aimed at, or else needed."""
        scatter = determinant.scatter / 2 / self._problem.dataset.geometry.count
        precision = self._precision
        wanted, needed = (
            (scatter / x) ** 2 for x in (precision.aimed, precision.needed)
        )
        affordable = _SPARE_SECONDS / (determinant.steps * solver.step_seconds + 1e-9)
        count = max(
            min(wanted, affordable), needed, self._probes, len(determinant.probes)
        )
        # In powers of two, the count seldom changes with theta.
        return int(min(2 ** np.ceil(np.log2(count)), _MOST_PROBES))

    def _determinant(self, solver: SplitSolver, order: int) -> Determinant:
        """Take more neighbours or more probes, whichever is quicker, until precise."""
        budget = Budget(self._seconds, LongWork("The log marginal likelihood", _ADVICE))
        first = _FIRST_SEARCH_PROBES if order == 2 else _FIRST_PROBES
        while True:
            determinant = Determinant(solver, self._precision.residual, keep=order > 0)
            determinant.extend(first, _TRIAL_STEPS)
            count = self._probes_for(solver, determinant)
            solves = count - first * determinant.converged + self._rows.y.shape[1]
            seconds = solves * determinant.steps * solver.step_seconds
            if not solver.refine_if_quicker(seconds, budget):
                break
        budget.expect(seconds)
        if not determinant.converged:
            determinant = Determinant(solver, self._precision.residual, keep=order > 0)
            determinant.extend(first, self._precision.most_steps)
        if determinant.converged:
            count = self._probes_for(solver, determinant)
            self._extend(determinant, solver, count, order)
        return determinant

    def _extend(
        self, determinant: Determinant, solver: SplitSolver, count: int, order: int
    ) -> None:
        count = min(count, solver.room // _VECTORS_A_PROBE) if order else count
        determinant.extend(count, self._precision.most_steps)
        self._probes = len(determinant.probes)

    def _misfit(
        self, solver: SplitSolver, kernel: Kernel
    ) -> tuple[Solved, float, Effects | None]:
        """Return the solve for y, the scatter of its repeats, and any effects.

        With covariates, the solve is for the columns that `with_effects` asks for.
        """
        total, most = (
            self._problem.noise + kernel.spectrum.white,
            self._precision.most_steps,
        )
        allowed, effects = (
            self._precision.residual * len(solver),
            self._guess(solver, kernel),
        )
        if effects is None:
            solved = solver.solve(self._rows.y.T, allowed, 1e-14, most)
            return solved, float(np.sum(self._repeats**2)), None
        columns, within = self._columns(effects.mixing, total)
        solved = solver.solve(columns, min(allowed, COVARIATE_ENERGY), 1e-14, most)
        effects, change = effects.updated(solved.gram + within)
        change = change * effects.repeats
        duals, gram = change.T @ solved.duals, change.T @ solved.gram @ change
        scatter = total * np.trace(change.T @ within @ change)
        return replace(solved, duals=duals, gram=gram), scatter, effects

    def _slopes(
        self,
        derivatives: Derivatives,
        determinant: Determinant,
        duals: Array,
        order: int,
    ) -> tuple[Array, Array, Array]:
        """Return the misfit's gradient, the probes' terms, and the information.

        Those terms (2, p, probes) are ``z' W dC W'`` times z and ``inverse(B) z``.
        """
        n_outputs, (given, solved) = self._rows.n_outputs, determinant.vectors()
        of_misfit, terms, moves = [], [], []
        for change in derivatives.times(np.vstack([duals, given])):
            of_duals, of_probes = np.split(change, [len(duals)])
            of_misfit.append(-np.vdot(duals, of_duals))
            terms.append([row_dots(of_probes, given), row_dots(of_probes, solved)])
            moves.append(of_duals[: n_outputs * (order == 2)].copy())
        information = np.zeros((len(moves), len(moves)))
        for output in range(n_outputs * (order == 2)):
            right = np.array([move[output] for move in moves])
            information += _information(self._solver, right, self._precision.most_steps)
        return np.array(of_misfit), np.swapaxes(terms, 0, 1), information

    @property
    def _bias(self) -> float:
        """The nats that the products' error would add if it had one sign throughout."""
        return self._precision.products * len(self._rows) * self._rows.n_outputs

    def _derivatives(
        self,
        derivatives: Derivatives,
        determinant: Determinant,
        duals: Array,
        order: int,
    ) -> tuple[Array, Array]:
        """Return the gradient and any information, with more probes if they scatter."""
        solver, allowed = self._solver, self._precision.loss
        while True:
            of_misfit, (plain, each), information = self._slopes(
                derivatives, determinant, duals, order
            )
            count = len(determinant.probes)
            known = determinant.control * (derivatives.traces[1][:, None] - plain)
            if order == 2:
                known = _trust(information / count, _SLOPE_BIAS * self._bias) @ known
            each = self._rows.n_outputs * (each + known) / 2
            loss = _loss(each, information) if order == 2 else 0.0
            if loss > allowed and determinant.converged:
                wanted = count * 2 ** np.ceil(np.log2(loss / allowed))
                self._extend(determinant, solver, int(min(wanted, _MOST_PROBES)), order)
            if len(determinant.probes) == count:
                return -of_misfit / 2 - each.mean(axis=1), information

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation:
        solver, rows, spectrum = self._solver_at(kernel), self._rows, kernel.spectrum
        determinant = self._determinant(solver, order)
        solved, scatter, effects = self._misfit(solver, kernel)
        derivatives = Derivatives(solver, kernel if order else None, self._noise_of)
        gradient, information = np.zeros(0), np.zeros((0, 0))
        if order:
            gradient, information = self._derivatives(
                derivatives, determinant, solved.duals, order
            )
        misfit = float(np.trace(solved.gram))
        logs = determinant.value(derivatives.traces[0]) + len(rows) * np.log(2 * np.pi)
        of_probes = rows.n_outputs * determinant.standard_error / 2
        resolved = solver.noise.min() > LEAST_JITTER * spectrum.stationary_variance
        found = Evaluation(
            -(misfit + rows.n_outputs * logs) / 2,
            gradient,
            information,
            misfit,
            bool(solved.converged and determinant.converged and resolved),
            standard_error=float(np.hypot(of_probes, _VALUE_BIAS * self._bias)),
        )
        total = self._problem.noise + spectrum.white
        found = with_repeats(found, rows, scatter, total, derivatives.of_white)
        return with_effects(found, effects, kernel, order)


def _trust(variance: Array, bias: float) -> Array:
    """Return the plain traces' weights (p, p): ``v / (v + bias**2)`` by direction.

    They take the scatter v out of the probes, but lack the products' error, which would
    otherwise cancel the misfit's. Along a flat ridge that bias is the greater harm.
    """
    values, vectors = np.linalg.eigh(variance)
    return vectors * (np.abs(values) / (np.abs(values) + bias**2)) @ vectors.T


def _information(solver: SplitSolver, changes: Array, most_steps: float) -> Array:
    """Return the average information, for ``dC alpha`` (p, n): half their Gram matrix.

    Along a ridge they nearly cancel, so rough solves need them mixed apart first.
    """
    _, sizes, mixing = np.linalg.svd(
        solver.factor.whiten(changes).T, full_matrices=False
    )
    kept = sizes > 1e-12 * sizes[0]
    if not kept.any():
        return np.zeros((len(changes), len(changes)))
    sizes, mixing = sizes[kept, None], mixing[kept]
    gram = solver.solve(
        mixing / sizes @ changes, 0, _INFORMATION_ERROR, most_steps
    ).gram
    return (sizes * mixing).T @ (gram + gram.T) @ (sizes * mixing) / 4


def _loss(gradients: Array, information: Array) -> float:
    """Return the nats that the scatter of the mean of gradients (p, k) should cost."""
    gaps, count = gradients - gradients.mean(axis=1, keepdims=True), gradients.shape[1]
    # No step is much longer than one, however flat the likelihood.
    steps = np.linalg.solve(information + np.eye(len(information)), gaps)
    return float(np.vdot(gaps, steps) / (2 * count * (count - 1)))
