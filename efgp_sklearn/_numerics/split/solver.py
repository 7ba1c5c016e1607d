"""The kernel split as a solver: ``C = K + noise`` on some points, set up once.

It has exact products with C, and Vecchia's sparse W, for which ``B = W C W'`` is near
the identity. Every solve, determinant and draw iterates on B, so W decides only how
long they take.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum
from ..mean.result import CAUSES
from ..solver.cg import ConjugateGradients, row_dots
from ..support.budget import Budget
from ..support.resources import TooLargeError
from ..support.threads import map_in_threads, thread_count
from .conditionals import InverseFactor
from .neighbours import CoarseToFine, PointTree
from .plan import NO_PLAN, SplitPlan, SplitPlanner, factor_seconds
from .products import Products
from .result import SplitMean

Result = TypeVar("Result")

# Each better preconditioner's neighbours, and the candidates that those are chosen
# from, over the first one's neighbours. Each about halves the steps of a solve.
_REFINEMENTS = ((1, 1), (2, 2), (2, 8), (4, 16))
_NEIGHBOUR_BYTES = 16
# A preconditioner gets these steps before it is judged.
_LEAST_STEPS = 24
# The arrays that an iteration keeps for each right side, and the most sides at once.
_ARRAYS_A_SIDE, _MOST_SIDES = 10, 8


def steps_to(goal: float, taken: float, left: float) -> float:
    """Return the steps to a share of a squared residual, at the rate of those taken."""
    return float(taken * np.log(goal) / np.log(np.clip(left, goal, goal**0.1)))


@dataclass(frozen=True)
class Solved:
    """The duals (k, n) of some columns, and the columns' Gram matrix under them."""

    duals: Array
    gram: Array
    converged: bool


@dataclass(frozen=True)
class Roots:
    """Vectors (k, n) whose covariance is the inverse of C, and each one's steps."""

    values: Array
    steps: float
    converged: bool


class _Whitened:
    """B, for conjugate gradients."""

    def __init__(self, solver: SplitSolver) -> None:
        self._factor, self._products = solver.factor, solver.products

    def __call__(self, vectors: Array) -> Array:
        factor = self._factor
        return factor.whiten(self._products(factor.transposed(vectors)))

    def precondition(self, residual: Array) -> Array:
        return residual.copy()


class SplitSolver:
    """C for a planner's kernel, on points X (n, d) of these noise variances (n,).

    All its vectors (k, n) are in the order of its `tree`.

    Attributes
    ----------
    factor : InverseFactor
    products : Products
        Set by `plan_products`, once the factor has told how accurate they have to be.
    """

    products: Products

    def __init__(self, planner: SplitPlanner, X: Array, noise: Array) -> None:
        self.planner, self.spectrum = planner, planner.spectrum
        self.settings = planner.problem.settings
        self.tree = PointTree(X, planner.box, planner.metric)
        self.noise = noise[self.tree.order]
        self._order = CoarseToFine(self.tree, self.noise, planner.kernel_metric)
        self._choose_neighbours(0)
        planner.count, planner.precision = len(X), self.factor.mean_precision

    def __len__(self) -> int:
        return len(self.tree)

    @property
    def step_seconds(self) -> float:
        """The modelled time of an iteration, for each right side."""
        return self.products.plan.step_seconds

    def _sizes(self, refinement: int) -> tuple[int, ...]:
        first = self.planner.neighbours
        return tuple(min(first * x, len(self)) for x in _REFINEMENTS[refinement])

    def _choose_neighbours(self, refinement: int) -> None:
        self._refinement, (count, candidates) = refinement, self._sizes(refinement)
        order, terms = self._order, self.spectrum.terms
        near = order.neighbours(self.tree.X, order.ranks, count, terms, candidates)
        self.factor = InverseFactor(self.tree.X, near, self.spectrum, self.noise)

    def neighbours_of(self, Z: Array, count: int, candidates: int) -> Array:
        """Return the near points (m, count) that tell most about Z (m, d)."""
        count, candidates = min(count, len(self)), min(candidates, len(self))
        limits, terms = np.full(len(Z), len(self), np.int64), self.spectrum.terms
        return self._order.neighbours(Z, limits, count, terms, candidates)

    def refine_if_quicker(self, seconds_left: float, budget: Budget) -> bool:
        """Take a better preconditioner if it repays, by halving this much work."""
        if self._refinement + 1 == len(_REFINEMENTS):
            return False
        neighbours, candidates = self._sizes(self._refinement + 1)
        seconds = factor_seconds(len(self), neighbours, candidates, self.spectrum)
        memory = self.products.plan.bytes + _NEIGHBOUR_BYTES * len(self) * neighbours
        if seconds_left <= 2 * seconds or memory > self.settings.dense_memory:
            return False
        budget.spend(seconds)
        self._choose_neighbours(self._refinement + 1)
        return True

    def refine_if_behind(self, steps: int, step_seconds: float, budget: Budget) -> bool:
        """Like `refine_if_quicker`, for a solve that a budget has seen so far."""
        return steps >= _LEAST_STEPS and self.refine_if_quicker(
            budget.steps_left() * step_seconds, budget
        )

    def plan_products(self, plan: SplitPlan | None) -> None:
        """Set up the products by a plan; without one there is no room for them."""
        if plan is None:
            raise TooLargeError(NO_PLAN)
        self.products = Products(self.tree, self.noise, plan)

    def with_kernel(self, spectrum: Spectrum, noise: Array) -> SplitSolver:
        """Return a solver of the same order and neighbours, but the old products."""
        other = copy(self)
        other.spectrum, other.noise = spectrum, noise
        other.factor = InverseFactor(self.tree.X, self.factor.near, spectrum, noise)
        return other

    def times(self, vectors: Array, products: Products | None = None) -> Array:
        """Multiply vectors (k, n) by C, or by other products on the same points."""
        apply = products or self.products
        return np.concatenate(self.in_blocks(lambda p: apply(vectors[p]), len(vectors)))

    def iterate(
        self,
        right: Array,
        allowed: Array | float,
        most_steps: float = np.inf,
        visit: Callable[[ConjugateGradients], None] | None = None,
    ) -> ConjugateGradients:
        """Solve with B until each squared residual is below ``allowed``.

        Sides that did not get there are not `resting`. ``visit`` sees each iterate.
        """
        cg = ConjugateGradients(_Whitened(self), right)
        cg.resting |= cg.energy <= 0
        while not (cg.resting.all() or cg.indefinite):
            if cg.iterations >= min(most_steps, self.settings.iterations):
                break
            if visit:
                visit(cg)
            cg.advance(1)
            cg.resting |= cg.energy <= allowed
        return cg

    def solve(
        self,
        columns: Array,
        allowed: Array | float,
        share: float,
        most_steps: float = np.inf,
    ) -> Solved:
        """Solve with C for vectors (k, n).

        The squared energy error of each is ``allowed``, plus a share of its own energy.
        """
        right = self.factor.whiten(columns)
        goals = allowed + share * row_dots(right, right)

        def block(piece: slice) -> tuple[Array, Array, Array]:
            cg = self.iterate(right[piece], goals[piece], most_steps)
            return cg.solution, cg.residual, cg.resting

        each = zip(*self.in_blocks(block, len(right)), strict=True)
        found, residuals, resting = map(np.concatenate, each)
        # In this form, the error is of second order in that of the solutions.
        gram = right @ found.T + found @ residuals.T
        return Solved(self.factor.transposed(found), gram, bool(resting.all()))

    @property
    def room(self) -> int:
        """How many vectors fit in the memory that the set-up leaves."""
        free = max(self.settings.dense_memory - self.products.plan.bytes, 0)
        return int(free / (8 * len(self)))

    def in_blocks(
        self, function: Callable[[slice], Result], count: int, arrays: int = 0
    ) -> list[Result]:
        """Apply a function to runs of so many right sides, on all cores.

        ``arrays`` are those that it keeps for each side beyond an iteration's.
        """
        room = self.room // (_ARRAYS_A_SIDE + arrays)
        if room < thread_count():
            return [function(piece) for piece in chunks(count, 1)]
        size = min(room // thread_count(), _MOST_SIDES, -(-count // thread_count()))
        return map_in_threads(function, chunks(count, max(size, 1)))

    def _inverse_root(self, white: Array, error: float, most_steps: float) -> Roots:
        basis: list[Array] = []
        energies = row_dots(white, white)
        cg = self.iterate(
            white,
            error**2 * energies,
            most_steps,
            lambda cg: basis.append(cg.residual.copy()),
        )
        roots = np.zeros(white.shape)
        for side, root in enumerate(roots):
            mix = cg.mix_of_residuals(side, lambda values: values**-0.5)
            for weight, residuals in zip(mix, basis, strict=False):
                root += weight * residuals[side]
        left = (row_dots(cg.residual, cg.residual) / energies).max()
        steps = steps_to(error**2, cg.iterations, left)
        return Roots(self.factor.transposed(roots), steps, bool(cg.resting.all()))

    def inverse_roots(self, white: Array, error: float, budget: Budget) -> Roots:
        """Return ``W' B**-0.5`` times vectors (k, n), to about a relative error.

        For vectors of unit variance, their covariance is the inverse of C. A first few
        steps show whether a better preconditioner repays.
        """
        while True:
            first = self._inverse_root(white[:1], error, _LEAST_STEPS)
            seconds = len(white) * first.steps * self.step_seconds
            if not self.refine_if_quicker(seconds, budget):
                break
        budget.expect(seconds)
        parts, rest = [first] * first.converged, white[int(first.converged) :]
        parts += self.in_blocks(
            lambda piece: self._inverse_root(rest[piece], error, np.inf),
            len(rest),
            int(first.steps),
        )
        values = np.vstack([part.values for part in parts])
        return Roots(values, first.steps, all(part.converged for part in parts))

    def mean_of(self, duals: Array) -> SplitMean:
        """Return the function ``k(x, X) duals`` for some duals (k, n)."""
        errors, split = dict.fromkeys(CAUSES, 0.0), self.products.plan.split
        return SplitMean(0, errors, 0.0, None, split, self.tree.X, duals, self.tree)
