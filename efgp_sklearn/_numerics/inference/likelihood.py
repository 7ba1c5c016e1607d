"""The log marginal likelihood, for any `Solver`.

    -2 log p(y) = misfit + log det(2 pi C),    misfit = y' inverse(C) y.

`solver.effects` has the algebra of covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import hypot
from typing import Protocol

import numpy as np

from ..data.rows import add
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.groups import Groups
from ..solver.base import Slopes, Solver, solve_with_effects
from ..solver.effects import Effects
from ..support.budget import OverBudget


@dataclass(frozen=True)
class Evaluation:
    """A log likelihood with its gradient (p,) and information (p, p), if asked for.

    Attributes
    ----------
    misfit : float
        That of the rows' places; about their number if y suits the kernel.
    trusted : bool
        False if rounding or the iteration limit spoiled it.
    effects : Effects, optional
        The posterior of the covariates' effects.
    standard_error : float
        That of the value in nats, if random probes went into it.
    of_weights : float
        The part of the misfit that is ``|beta|**2`` in weight space, and no residual.
    """

    value: float
    gradient: Array
    information: Array
    misfit: float
    trusted: bool
    effects: Effects | None = None
    standard_error: float = 0.0
    of_weights: float = 0.0


class Likelihood(Protocol):
    """One problem's likelihood, for kernels near its own."""

    @property
    def name(self) -> str:
        """What `solver_info_` calls it."""

    def __call__(self, kernel: Kernel, order: int) -> Evaluation | None:
        """Evaluate for a kernel; None if it is too far.

        ``order`` is 0 for the value, 1 for the gradient and 2 for the information too.
        """


def with_effects(
    found: Evaluation, effects: Effects | None, kernel: Kernel, order: int
) -> Evaluation:
    """Return the likelihood of y, from that of the mixed columns.

    They have to be mixed by the posterior, times its `Effects.multiplicity`. Their
    misfit then has the gradient of the determinant that the effects add.
    """
    if effects is None:
        return found
    weights, n_outputs = effects.weights, effects.weights.shape[1]
    determined = np.eye(len(weights)) - effects.root @ effects.root.T
    misfit = np.sum(weights**2) - n_outputs * np.trace(determined)
    determinant = -2 * np.linalg.slogdet(effects.root)[1]
    gradient, information = found.gradient, found.information
    if order:
        logs = kernel.effect_slopes
        by_log = n_outputs * np.diag(determined) - np.sum(weights**2, axis=1)
        gradient = gradient - logs @ by_log / 2
    if order == 2:
        information = information + n_outputs / 2 * logs @ determined**2 @ logs.T
    return replace(
        found,
        value=found.value - (misfit + n_outputs * determinant) / 2,
        gradient=gradient,
        information=information,
        misfit=max(found.misfit + misfit, 0.0),
        effects=effects,
    )


def log_likelihood(
    solver: Solver, order: int, earlier: Effects | None = None
) -> Evaluation:
    """Return the likelihood to an order; minus infinity if C has no factor."""
    size, n_outputs, effects = len(solver.kernel.theta), solver.n_outputs, None
    slopes = Slopes(np.zeros(size), np.eye(size))
    try:
        determinant = solver.log_determinant(order)
    except np.linalg.LinAlgError:
        return Evaluation(-np.inf, slopes.gradient, slopes.information, np.inf, False)
    if solver.n_covariates:
        effects, solved = solve_with_effects(solver, earlier)
        solved = solved.mixed(np.diag(effects.multiplicity))
    else:
        solved = solver.solve(np.eye(n_outputs))
    if order:
        slopes = solver.slopes(solved, order)
    misfit = float(np.trace(solved.gram))
    found = Evaluation(
        -(misfit + float(np.trace(solved.within)) + n_outputs * determinant.value) / 2,
        slopes.gradient,
        slopes.information,
        misfit,
        solved.trusted and determinant.trusted,
        standard_error=n_outputs * determinant.standard_error / 2,
        of_weights=solver.misfit_of_weights(solved),
    )
    return with_effects(found, effects, solver.kernel, order)


class SolverLikelihood:
    """Evaluates on one solver's set-up, or on another's once that is over budget."""

    def __init__(
        self, solver: Solver, instead: Callable[[], Solver] | None = None
    ) -> None:
        self.solver, self._instead = solver, instead
        self._effects: Effects | None = None

    @property
    def name(self) -> str:
        return self.solver.name

    def __call__(self, kernel: Kernel, order: int) -> Evaluation | None:
        if (solver := self.solver.with_kernel(kernel)) is None:
            return None
        self.solver = solver
        try:
            found = log_likelihood(solver, order, self._effects)
        except OverBudget:
            assert self._instead is not None
            self.solver = self._instead()
            return self(kernel, order)
        self._effects = found.effects
        return found


class GroupedLikelihood:
    """The sum over groups of rows, for as long as the kernel does not couple them."""

    def __init__(self, groups: Groups, parts: list[Likelihood]) -> None:
        self._groups, self._parts = groups, parts

    @property
    def name(self) -> str:
        return self._parts[0].name

    def __call__(self, kernel: Kernel, order: int) -> Evaluation | None:
        if not self._groups.serve(kernel.spectrum):
            return None
        each = []
        for part in self._parts:
            if (found := part(kernel, order)) is None:
                return None
            each.append(found)
        return Evaluation(
            sum(found.value for found in each),
            add(found.gradient for found in each if order),
            add(found.information for found in each if order),
            sum(found.misfit for found in each),
            all(found.trusted for found in each),
            standard_error=hypot(*(found.standard_error for found in each)),
            of_weights=sum(found.of_weights for found in each),
        )
