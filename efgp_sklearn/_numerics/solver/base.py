"""The interface that the dense, weight-space and split solvers each implement whole.

A solver is for ``C = K + noise``: one kernel on one set of rows. Their *columns* are
the outputs y and then any covariates Z. `inference` writes the likelihood, the search,
the covariates' share of a variance and the draws once, in these terms.

Set-up waits for the first call that needs it. A solver belongs to one thread.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..data.rows import Rows
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..support.budget import Budget
from ..support.lazy import Lazy
from ..support.resources import Settings
from .effects import Effects
from .mean import Mean

if TYPE_CHECKING:
    from .places import Places

# Each round gains three digits or more on a covariate that the kernel nearly explains.
_MOST_ROUNDS = 8
# The solutions of y err by their last shift, in posterior deviations of the effects,
# times the errors of the covariates' own.
_MOST_SHIFT = 3.0
_CHANGE_BYTES = 2**30


@dataclass(frozen=True)
class Solved:
    """The columns times a ``mixing`` (c, c), solved with C.

    Attributes
    ----------
    solutions : ndarray of shape (c, size)
        In the solver's own terms: duals of its places, or weights of its modes.
    gram, within : ndarray of shape (c, c)
        The Gram matrix under the inverse of C is their sum. The second is what repeated
        rows add to that of their places. Without covariates only the diagonals count.
    trusted : bool
        False if rounding or the iteration limit spoiled the result.
    """

    mixing: Array
    solutions: Array
    gram: Array
    within: Array
    trusted: bool = True

    def mixed(self, change: Array) -> Solved:
        """Return the same for these columns times a further matrix (c, c)."""
        return replace(
            self,
            mixing=self.mixing @ change,
            solutions=change.T @ self.solutions,
            gram=change.T @ self.gram @ change,
            within=change.T @ self.within @ change,
        )


@dataclass(frozen=True)
class LogDeterminant:
    """``log det(2 pi C)``, where a weight counts as repeated rows."""

    value: float
    standard_error: float = 0.0
    trusted: bool = True


@dataclass(frozen=True)
class Slopes:
    """The gradient (p,) of a log likelihood by theta, and its information (p, p)."""

    gradient: Array
    information: Array

    def __add__(self, other: Slopes) -> Slopes:
        return Slopes(
            self.gradient + other.gradient, self.information + other.information
        )


class Solver(Lazy, ABC):
    """C for one kernel on one set of rows, in the kernel's units.

    Attributes
    ----------
    n_outputs, n_covariates : int
        The numbers of columns.
    """

    kernel: Kernel
    n_outputs: int
    n_covariates: int

    @property
    @abstractmethod
    def name(self) -> str:
        """What `solver_info_` calls it."""

    @abstractmethod
    def mean(self, budget: Budget) -> Mean:
        """Return the posterior mean, as near ``tol`` as the limits allow."""

    @abstractmethod
    def guess_effects(self, earlier: Effects | None = None) -> Effects:
        """Return a quick posterior of the effects, to mix the columns by."""

    @abstractmethod
    def solve(
        self, mixing: Array, start: Array | None = None, outputs: bool = True
    ) -> Solved:
        """Solve for the columns times a matrix, perhaps from earlier solutions.

        Unless ``outputs`` is set, only the covariates' solutions need be right.
        """

    def misfit_of_weights(self, solved: Solved) -> float:
        """Return the misfit's ``|beta|**2``; zero for a solver without modes."""
        return 0.0

    @abstractmethod
    def mean_of(self, solutions: Array) -> Mean:
        """Return the function that some solutions (k, size) predict."""

    @property
    @abstractmethod
    def resolution(self) -> float:
        """A variance beside which the error of such a function is no longer small."""

    def covariate_error(self, solved: Solved) -> float:
        """Return the squared error of the mixed covariates' means, at a typical row.

        It is summed over the covariates, and is zero for a direct solver.
        """
        return 0.0

    @abstractmethod
    def log_determinant(self, order: int) -> LogDeterminant:
        """Return it, and keep what `slopes` of this order will need."""

    @abstractmethod
    def slopes(self, solved: Solved, order: int) -> Slopes:
        """Return those of ``-(tr(Gram matrix) + n_outputs log det C) / 2``.

        Below order 2, the information is zero.
        """

    @abstractmethod
    def cross_slopes(self, first: Array, others: Array) -> Array:
        """Return ``a' dK b`` (p, k), between solutions (size,) and (k, size)."""

    @abstractmethod
    def with_kernel(self, kernel: Kernel) -> Solver | None:
        """Return a solver for other hyperparameters on this set-up, if that serves."""

    @abstractmethod
    def with_rows(self, rows: Rows) -> Solver:
        """Return a solver for the same X with another y or noise, on this set-up."""


class RowSolver(Solver):
    """A solver whose unknowns are its rows' places: dense, the split or the line.

    A *vector* (2, size) is some solutions, and C times them. A solver in whose terms C
    is the identity has the same for both.

    Attributes
    ----------
    converged : bool
        Whether the solves behind all vectors so far did.
    is_direct : bool
        Whether it factors C, so that `precisions` are exact and quick.
    trace_error : float
        The relative standard error that draws should leave in the errors of theta.
    """

    converged, is_direct, trace_error = True, True, 0.03
    settings: Settings

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of a solution."""

    @property
    @abstractmethod
    def places(self) -> Places:
        """Its rows, in the order of all vectors."""

    def at_places(self, solved: Solved) -> Array:
        """Return the means (c, n) there, of the columns that were solved."""
        return self.mean_of(solved.solutions)(self.places.rows.X).T

    def cross_slopes(self, first: Array, others: Array) -> Array:
        return self.images_of_changes(first[None])[:, 0] @ others.T

    @property
    def most_vectors(self) -> int:
        """How many vectors' `changes` to hold at once: a power of two."""
        room = min(_CHANGE_BYTES, self.settings.dense_memory / 2)
        count = room / (64 * (len(self.kernel.theta) + 1) * self.size)
        return 2 ** int(np.log2(max(count, 1)))

    @abstractmethod
    def duals_of(self, solutions: Array) -> tuple[Array, Array]:
        """Return the places (n, d), and the duals (k, n) that solutions stand for."""

    @abstractmethod
    def precisions(self, allowed: Callable[[Array], Array]) -> tuple[Array, bool]:
        """Return the diagonal (n,) of inverse(C), and whether its solves converged.

        ``allowed`` returns the error (n,) that each entry may have, given them all.
        """

    @abstractmethod
    def with_images(self, solutions: Array) -> Array:
        """Return the vectors (k, 2, size) of some solutions."""

    @abstractmethod
    def draws(self, run: slice) -> Array:
        """Return the vectors of a run of fixed draws of y, whose covariance is C."""

    @abstractmethod
    def images_of_changes(self, solutions: Array) -> Array:
        """Return (p, k, size) each dC times some solutions (k, size)."""

    @abstractmethod
    def changes(self, solutions: Array) -> Array:
        """Return the vectors (p, k, 2, size) that have those as their y."""

    @abstractmethod
    def of_repeats(self) -> tuple[Array, Array]:
        """Return `Places.information`."""

    def whole_basis(self) -> Array | None:
        """Return a basis of solutions that is orthonormal under C, if it is small."""
        return None


def solve_with_effects(
    solver: Solver, earlier: Effects | None = None, outputs: bool = True
) -> tuple[Effects, Solved]:
    """Return the effects' posterior, and the solve for the columns as it mixes them.

    This is Woodbury's step. It is repeated until its own mixing proves about right.
    """
    effects, n_outputs, start = solver.guess_effects(earlier), solver.n_outputs, None
    for _ in range(_MOST_ROUNDS):
        solved = solver.solve(effects.mixing, start, outputs)
        effects, change = effects.updated(solved.gram + solved.within)
        solved = solved.mixed(change)
        shift, half = np.hsplit(change[n_outputs:], [n_outputs])
        stretch = np.abs(np.log(np.linalg.svd(half, compute_uv=False))).max()
        if stretch < 0.5 and (not outputs or np.linalg.norm(shift) <= _MOST_SHIFT):
            break
        start = solved.solutions
    return effects, solved
