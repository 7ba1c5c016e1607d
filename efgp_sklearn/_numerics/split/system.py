"""The kernel split's matrix and preconditioner: ``C = K + noise`` on some points.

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
from ..solver.cg import ConjugateGradients
from ..solver.mean import no_errors
from ..support.budget import Budget
from ..support.bundles import BUNDLE, in_bundles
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
# A preconditioner gets these steps before it is judged. Early steps understate a slow
# solve, so one that stays is judged again after so many times more.
TRIAL_STEPS, TRIAL_GROWTH = 28, 6
# The arrays that an iteration keeps for each right side.
_ARRAYS_A_SIDE = 12


@dataclass(frozen=True)
class Iterated:
    """Vectors (k, n) from an iteration, and the steps that each side needs."""

    values: Array
    steps: float
    converged: bool


class SplitSystem:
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
        self.plan_by(planner)

    def __len__(self) -> int:
        return len(self.tree)

    def plan_by(self, planner: SplitPlanner) -> None:
        """Take a planner, and replace its forecasts by what is now known."""
        self.planner = planner
        planner.count, planner.precision = len(self), self.factor.mean_precision

    @property
    def plan(self) -> SplitPlan | None:
        """That of the products, if there are any yet."""
        return self.products.plan if hasattr(self, "products") else None

    def plan_products(self, plan: SplitPlan | None) -> None:
        """Set up the products by a plan; without one there is no room for them."""
        if plan is None:
            raise TooLargeError(NO_PLAN)
        if plan is not self.plan:
            if self.plan:
                del self.products
            self.products = Products(self.tree, plan)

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

    def others(self, which: Array, count: int, candidates: int) -> Array:
        """Return the other points (m, count) that tell most about some of its own."""
        count, candidates = min(count, len(self)), min(candidates, len(self))
        return self._order.others(which, count, self.spectrum.terms, candidates)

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

    def with_model(self, spectrum: Spectrum, noise: Array) -> SplitSystem:
        """Return a system of the same order and neighbours, but the old products."""
        other = copy(self)
        if spectrum is not self.spectrum or not np.array_equal(noise, self.noise):
            other.spectrum, other.noise = spectrum, noise
            other.factor = InverseFactor(self.tree.X, self.factor.near, spectrum, noise)
        return other

    def _in_bundles(self, function: Callable[[Array], Array], vectors: Array) -> Array:
        return in_bundles(function, vectors, self.products.plan.in_bundles)

    def _times(self, bundle: Array, splines: list[list[Array]] | None = None) -> Array:
        result = self.products(bundle, splines)
        result += (self.noise * bundle.T).T
        return result

    def times(self, vectors: Array, splines: list[list[Array]] | None = None) -> Array:
        """Multiply vectors (k, n) by C. See `Products` for the splines."""
        return self._in_bundles(lambda x: self._times(x, splines), vectors)

    def kernel_times(self, vectors: Array, products: Products | None = None) -> Array:
        """Multiply vectors (k, n) by K, or by other products on the same points."""
        return self._in_bundles(products or self.products, vectors)

    def whitened(self, vectors: Array) -> Array:
        """Multiply vectors (k, n) by B."""
        W = self.factor
        return self._in_bundles(
            lambda x: W.times(self._times(W.transposed_times(x))), vectors
        )

    @property
    def room(self) -> int:
        """How many vectors fit in the memory that the set-up leaves."""
        free = max(self.settings.dense_memory - self.products.plan.bytes, 0)
        return int(free / (8 * len(self)))

    def _sides(self, arrays: float) -> tuple[int, bool]:
        """Return the right sides of a block, and whether each thread may have one."""
        room = int(self.room / (_ARRAYS_A_SIDE + arrays))
        if self.products.plan.in_bundles and room >= BUNDLE:
            return BUNDLE, room >= BUNDLE * thread_count()
        return 1, room >= thread_count()

    def in_blocks(
        self, function: Callable[[slice], Result], count: int, arrays: float = 0
    ) -> list[Result]:
        """Apply a function to runs of so many right sides, on all cores.

        ``arrays`` are those that it keeps for each side beyond an iteration's.
        """
        sides, threaded = self._sides(arrays)
        pieces = chunks(count, sides)
        return (
            map_in_threads(function, pieces) if threaded else [*map(function, pieces)]
        )

    def _iterated(
        self,
        iterate: Callable[[slice, float], Iterated],
        count: int,
        budget: Budget | None,
        most_steps: float,
        keeps_steps: bool = False,
    ) -> Iterated:
        """Iterate on runs of so many sides, for at most some steps.

        With a budget, a few steps on the first run show if a better W repays.
        """
        most_steps = min(most_steps, self.settings.iterations)
        parts: list[Iterated] = []
        done, steps, allowed = 0, 0.0, min(TRIAL_STEPS, most_steps)
        while budget:
            first = slice(0, min(count, self._sides(allowed * keeps_steps)[0]))
            trial = iterate(first, allowed)
            seconds = (count - first.stop * trial.converged) * trial.steps
            if self.refine_if_quicker(seconds := seconds * self.step_seconds, budget):
                continue
            budget.expect(seconds)
            if trial.converged or allowed == most_steps:
                parts, done, steps = [trial], first.stop, trial.steps
                break
            allowed = min(TRIAL_GROWTH * allowed, most_steps)

        def rest(piece: slice) -> Iterated:
            return iterate(slice(done + piece.start, done + piece.stop), most_steps)

        parts += self.in_blocks(rest, count - done, steps * keeps_steps)
        return Iterated(
            np.concatenate([part.values for part in parts]),
            max(part.steps for part in parts),
            all(part.converged for part in parts),
        )

    def solve(
        self,
        columns: Array,
        allowed: Array | float,
        share: float,
        budget: Budget | None = None,
        most_steps: float = np.inf,
    ) -> tuple[Array, Array, bool]:
        """Return the duals of vectors (k, n), their Gram matrix, and if they converged.

        The squared energy error of each is ``allowed``, plus a share of its own energy.
        """
        limits = np.broadcast_to(allowed, len(columns))
        # The first run has to show how slow the solves are.
        order = np.argsort(limits, kind="stable")

        def iterate(piece: slice, most_steps: float) -> Iterated:
            cg = ConjugateGradients(
                self.whitened, self.factor.whiten(columns[order[piece]])
            )
            goals = limits[order[piece]] + share * cg.energy + 1e-300
            cg.resting |= np.isinf(goals)
            done = cg.run(lambda _: cg.energy_error(goals) / goals, most_steps)
            both = np.stack([cg.solution, cg.residual], axis=1)
            return Iterated(both, cg.steps_to(goals), done)

        found = self._iterated(iterate, len(columns), budget, most_steps)
        (solutions, residuals), back = found.values.swapaxes(0, 1), np.argsort(order)
        duals = self.factor.transposed(solutions)[back]
        # In this form, the error is of second order in that of the solutions.
        gram = columns @ duals.T + (solutions @ residuals.T)[np.ix_(back, back)]
        return duals, gram, found.converged

    def inverse_roots(self, white: Array, error: float, budget: Budget) -> Iterated:
        """Return ``W' B**-0.5`` times vectors (k, n), to about a relative error.

        For vectors of unit variance, their covariance is the inverse of C.
        """

        def iterate(piece: slice, most_steps: float) -> Iterated:
            cg = ConjugateGradients(self.whitened, white[piece])
            basis, goals = [cg.residual.copy()], error**2 * cg.energy

            def shortfall(_: int) -> Array:
                basis.append(cg.residual.copy())
                return cg.energy / goals

            done, roots = cg.run(shortfall, most_steps), np.zeros(cg.residual.shape)
            for side, root in enumerate(roots):
                mix = cg.mix_of_residuals(side, lambda values: values**-0.5)
                for weight, residuals in zip(mix, basis, strict=False):
                    root += weight * residuals[side]
            return Iterated(self.factor.transposed(roots), cg.steps_to(goals), done)

        return self._iterated(iterate, len(white), budget, np.inf, keeps_steps=True)

    def mean_of(self, duals: Array) -> SplitMean:
        """Return the function ``k(x, X) duals`` for some duals (k, n)."""
        split, tree = self.products.plan.split, self.tree
        return SplitMean(
            **no_errors(), split=split, X=tree.X, duals=duals, sorted_by=tree
        )
