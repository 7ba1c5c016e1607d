"""Weighted regressions at the same points, one after another on a solver's set-up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import Rows, chunks, distinct_points
from ..fourier.hartley import Array
from ..inference import selection
from ..inference.likelihood import SolverLikelihood
from ..inference.likelihood_plans import (
    LikelihoodPlan,
    reweighted_likelihood,
    reweighted_split,
)
from ..inference.objective import report_level
from ..kernel.spectrum import Kernel
from ..plan.problem import Problem
from ..solver.base import RowSolver, Solved, Solver, solve_with_effects
from ..solver.dense import DenseSolver
from ..solver.determinant import signs
from ..split.solver import SplitSolver
from ..support.bundles import BUNDLE
from ..support.resources import Settings
from ..weight_space.goals import LikelihoodGoal
from .intercept import with_constant_as_effect
from .observations import Expansion

# A plan serves until the rows' mean precision has changed by this factor.
_PRECISION_REACH = 4.0
# The probes for the leverages: in a search, and for a gradient that is reported.
_SEARCH_PROBES, _REPORT_PROBES = BUNDLE, 4 * BUNDLE
# The leverages' probes are not the determinant's, which come first.
_FIRST_PROBE = 1000


@dataclass(frozen=True)
class Regression:
    """The posterior for k columns of y.

    Attributes
    ----------
    means : ndarray of shape (k, n)
        At the rows, with the covariates' effects.
    solutions : ndarray of shape (k, size)
    misfits : ndarray of shape (k,)
    weights : ndarray of shape (p, k)
        The effects, in units of their prior deviations.
    of_effects : ndarray of shape (n,)
        What the effects add to the posterior variance at the rows.
    """

    solver: Solver
    means: Array
    solutions: Array
    misfits: Array
    weights: Array
    of_effects: Array | float

    def cross_slopes(self) -> Array:
        """Return ``a' dC b`` (p, k - 1), between the first column and the others."""
        kernel, (first, *others) = self.solver.kernel, self.solutions
        if not len(kernel.theta):
            return np.zeros((0, len(others)))
        found = self.solver.cross_slopes(first, np.array(others))
        if len(self.weights):
            found += kernel.effect_slopes @ (self.weights[:, :1] * self.weights[:, 1:])
        return found


class Regressions:
    """For loaded points (n, d) and their covariates (n, p).

    Parameters
    ----------
    exact : bool
        Whether to take the dense solver, on the kernel's matrix just as it is given.
    for_search : bool
        Whether the accuracy of a search will do.

    Attributes
    ----------
    kernel : Kernel
        That of the next regression. It has no white noise.
    plan : LikelihoodPlan or None
        That of the last one, unless they are exact.
    """

    kernel: Kernel
    plan: LikelihoodPlan | None = None

    def __init__(
        self, X: Array, Z: Array, settings: Settings, exact: bool, for_search: bool
    ) -> None:
        self._X, self._covariates, self.settings, self.exact = X, Z, settings, exact
        # The solver's own covariates; see `intercept`.
        self._Z = Z
        self.for_search, self._noise = for_search, 0.0
        self._solver: Solver | None = None
        self._places: Array | None = None

    def __len__(self) -> int:
        return len(self._X)

    def _rows(self, precisions: Array, columns: Array, covariates: bool) -> Rows:
        Z = self._Z if covariates else self._Z[:, :0]
        y = np.column_stack([*columns, Z])
        if self.exact:
            return Rows(self._X, y, None, 1 / precisions)
        return Rows(self._X, y, self._noise * precisions, None, Z.shape[1])

    def _own_kernel(self) -> Kernel:
        """Return the kernel as the solver takes it."""
        count = self._covariates.shape[1]
        if self._Z.shape[1] == count:
            return self.kernel
        return with_constant_as_effect(self.kernel, count)

    def _goal(
        self, precisions: Array, columns: Array, covariates: bool
    ) -> LikelihoodGoal:
        rows = self._rows(precisions, columns, covariates)
        problem = Problem.of_rows(self._own_kernel(), rows, self._noise, self.settings)
        # As a share of each row's noise, what a grid drops would weigh most on the rows
        # that tell least.
        goal = LikelihoodGoal(problem, as_noise=0.0)
        on_grid = not (self.for_search or selection.prefers_line(problem))
        level = report_level(goal) if on_grid else 0
        return goal.at_level(max(level, selection.REWEIGHTED_LEVEL))

    def _planned(self, precisions: Array, columns: Array, covariates: bool) -> Solver:
        self._Z, self._places = self._covariates, None
        given = precisions, columns, covariates
        if self.exact:
            return DenseSolver(self.kernel, self._rows(*given), 0.0, self.settings)
        # Plans suit weights of about one.
        self._noise = 1 / precisions.mean()
        self.plan = reweighted_likelihood(self._goal(*given), self.for_search)
        if (
            self.plan.likelihood.name == SplitSolver.name
            and self.kernel.spectrum.constant
        ):
            self._Z = np.column_stack([self._Z, np.ones(len(self))])
            self.plan = reweighted_split(self._goal(*given), self.for_search)
        assert isinstance(self.plan.likelihood, SolverLikelihood)
        return self.plan.likelihood.solver

    def _serves(self, precisions: Array) -> bool:
        if self.plan is None:
            return self.exact
        moved = np.abs(self.kernel.theta - self.plan.goal.problem.kernel.theta)
        drift = abs(np.log(self._noise * precisions.mean()))
        near = moved.max(initial=0) <= min(self.plan.reach, selection.REWEIGHTED_REACH)
        return bool(near and drift <= np.log(_PRECISION_REACH))

    def solver(
        self, precisions: Array, columns: Array, covariates: bool = True
    ) -> Solver:
        """Return the solver for columns (k, n) of y, at rows of these precisions."""
        solver = self._solver if self._serves(precisions) else None
        if solver and not np.array_equal(solver.kernel.theta, self.kernel.theta):
            solver = solver.with_kernel(self._own_kernel())
        # The old set-up goes first, so that two never share the memory.
        self._solver = None
        if solver:
            self._solver = solver.with_rows(self._rows(precisions, columns, covariates))
        else:
            self._solver = self._planned(precisions, columns, covariates)
        return self._solver

    def constant(self, precisions: Array) -> float:
        """Return the `normalising_constant` of the last regression's rows."""
        rows = self._rows(precisions, precisions[None], False)
        return normalising_constant(rows, self._noise)

    def _at_rows(self, solver: RowSolver, values: Array) -> Array:
        """Return values (..., places) of a solver's places, at the rows."""
        if self.exact:
            return values
        if self._places is None:
            order = np.argsort(distinct_points(solver.places.rows.X)[1])
            self._places = order[distinct_points(self._X)[1]]
        return values[..., self._places]

    def _field(self, solver: Solver, solved: Solved) -> Array:
        """Return the means (c, n) at the rows, of the columns that were solved."""
        if isinstance(solver, RowSolver):
            return self._at_rows(solver, solver.at_places(solved))
        return solver.mean_of(solved.solutions)(self._X).T

    def fit(
        self, precisions: Array, columns: Array, covariates: bool = True
    ) -> Regression:
        """Return the posterior for columns (k, n) of y."""
        solver, count = self.solver(precisions, columns, covariates), len(columns)
        if not solver.n_covariates:
            solved, none = solver.solve(np.eye(count)), np.zeros((0, count))
            means = self._field(solver, solved)
            misfits = np.diag(solved.gram + solved.within)
            return Regression(solver, means, solved.solutions, misfits, none, 0.0)
        effects, solved = solve_with_effects(solver)
        means, explained = np.split(self._field(solver, solved), [count])
        return Regression(
            solver,
            means + effects.mean @ self._Z.T,
            solved.solutions[:count],
            np.diag(solved.gram + solved.within)[:count]
            + np.sum(effects.weights**2, 0),
            effects.weights,
            np.sum(((self._Z @ effects.spread).T - explained) ** 2, axis=0),
        )

    def mean(self, here: Expansion) -> Array:
        """Return the posterior mean (n,) at the rows, for an expansion's targets."""
        return self.fit(here.precisions, here.targets[None]).means[0]

    @property
    def is_direct(self) -> bool:
        """Whether the last solver's results neither iterate nor scatter."""
        return isinstance(self._solver, RowSolver) and self._solver.is_direct

    def _field_leverages(self, precisions: Array) -> Array:
        if self.is_direct:
            solver = self.solver(precisions, precisions[None], False)
            assert isinstance(solver, RowSolver)
            noise = solver.places.rows.variances(self._noise)
            diagonal = solver.precisions(np.zeros_like)[0]
            return precisions * self._at_rows(solver, noise * (1 - noise * diagonal))
        count = _SEARCH_PROBES if self.for_search else _REPORT_PROBES
        total, roots = np.zeros(len(precisions)), np.sqrt(precisions)
        for run in chunks(count, BUNDLE):
            which = slice(_FIRST_PROBE + run.start, _FIRST_PROBE + run.stop)
            probes = signs(which, len(precisions))
            means = self.fit(precisions, probes / roots, covariates=False).means
            total += np.einsum("kn,kn->n", probes, means)
        return roots * total / count

    def leverages(self, precisions: Array) -> Array:
        """Return each row's posterior variance times its precision (n,).

        They are the diagonal of a matrix H whose eigenvalues lie between 0 and 1. A
        solver that iterates estimates them by ``E z * (H z)`` for random signs z. That
        is rough for one row, but good in a sum over many.
        """
        total = self._field_leverages(precisions)
        if self._Z.shape[1]:
            total += precisions * self.fit(precisions, 0 * precisions[None]).of_effects
        return total

    def release(self) -> None:
        """Let go of the set-up and its memory."""
        self._solver = self.plan = None

    def apart(self) -> Regressions:
        """Return regressions at the same points, which share no set-up with these."""
        return Regressions(
            self._X, self._covariates, self.settings, self.exact, self.for_search
        )


def normalising_constant(rows: Rows, noise: float) -> float:
    """Return what takes Gaussian rows' log likelihood to that of expansions of peak 0.

    A weight counts there as repeats, each with a normalised density.
    """
    single = replace(rows, counts=None).variances(noise)
    counts = 1.0 if rows.counts is None else rows.counts
    return float(np.sum(counts * np.log(2 * np.pi * single)) / 2)
