"""The likelihood's gradient on a line, in a few sweeps for any number of parameters.

It is ``tr(W dC) / 2``, with ``W = alpha alpha' - inverse(C)`` for one output. A change
of the states is a weight on their blocks and on the extended ones, so one set of W's
lag moments serves all parameters. Only those weights are taken by differences.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel, by_theta
from ..solver.base import Slopes
from ..support.threads import map_in_threads, shares, threaded_blas
from .plan import LinePlan
from .system import LineSystem


class LineSlopes:
    """The slopes for a system's kernel, given its columns' solutions (c, size).

    ``counts`` (n,) divide the white noise.

    Attributes
    ----------
    by_white : ndarray of shape (p,)
        The derivatives of the white noise.
    """

    def __init__(
        self,
        system: LineSystem,
        kernel: Kernel,
        counts: Array | float,
        solutions: Array,
        n_outputs: int,
    ) -> None:
        self._system, self._n_outputs = system, n_outputs
        self._shares = np.broadcast_to(1 / counts, len(system.times))
        lines = [each.on_line for each in kernel.stepped]
        self._plans = [system.plan.for_kernel(line) for line in lines if line]
        self.by_white = by_theta([line.white for line in lines if line])
        states = system.plan.states
        self._by_states = states.slopes(
            self._slope_of(lambda plan: plan.states.weights),
            self._slope_of(lambda plan: plan.states.rates),
            self._slope_of(lambda plan: plan.states.squares),
        )
        self._motions = {
            place: by_theta([term.motion(plan.products[place]) for plan in self._plans])
            for place, term in system.plan.feature_terms.items()
        }
        self._moves = system.factor.moves.extended(states)
        self._weights, residuals = np.split(solutions.T, [len(system.root)])
        self._duals = np.array(residuals, order="C")

    def _slope_of(self, value: Callable[[LinePlan], Array]) -> Array:
        return by_theta([value(plan) for plan in self._plans])

    def _of_states_and_noise(self, spread: Array) -> Array:
        """Return their gradient. The duals and the spread (n, features) get smoothed.

        ``inverse(C)`` is that of the states' matrix less ``spread spread'``.
        """
        factor, moves, n_outputs = self._system.factor, self._moves, self._n_outputs
        sweeps: list[Callable[[], Any]] = [
            partial(factor.smooth, spread, moves),
            partial(factor.from_later, moves),
            partial(factor.smooth, self._duals, moves),
        ]
        # In nanoseconds, roughly.
        work = (spread.size + 20 * len(spread)) * len(moves.blocks)
        each = map_in_threads if len(shares(2, work)) > 1 else map
        of_spread, (explained, (pulls,)), moments = each(lambda sweep: sweep(), sweeps)
        moments += n_outputs * (pulls + of_spread)
        precisions = self._system.precisions(explained, spread)
        diagonal = np.einsum("ij,ij->i", self._duals, self._duals)
        diagonal -= n_outputs * precisions
        at_zero = diagonal @ moves.powers**2 / 2
        moments[0] += moves.blocks[:, 1] * at_zero[moves.blocks[:, 2]]
        of_noise = self.by_white * (diagonal @ self._shares) / 2
        return np.tensordot(self._by_states, moments, 2) + of_noise

    def _changes(self, duals: Array) -> Array:
        """Return (n, p) the states' and the noise's ``dC`` times duals (n,)."""
        moves = self._moves
        sums = moves.sums(duals, False)
        sums += moves.sums(duals, True)
        sums[:, 0] -= duals[:, None] * (moves.blocks[:, 1] * moves.block_powers)
        if moves.powers.shape[1] > 1:
            sums *= moves.block_powers[:, None]
        weights = self._by_states.reshape(len(self.by_white), -1)
        changes = sums.reshape(len(duals), -1) @ weights.T
        for index in np.flatnonzero(self.by_white):
            changes[:, index] += self.by_white[index] * self._shares * duals
        return changes

    def __call__(self, order: int) -> Slopes:
        """Return the gradient, and at order 2 the average information."""
        system = self._system
        spread = system.over_root(system.whitened.copy())
        gradient = self._of_states_and_noise(spread)
        if any(motions.any() for motions in self._motions.values()):
            # It becomes inverse(C) times the features.
            spread = system.over_root(spread, transposed=True)
        changes, along = self._first_changes(self._n_outputs * (order == 2))
        for place, run in system.plan.features.columns.items():
            gradient += self._of_sizes(place, run, along)
            for index, moved, pulls in self._motion(place, run, changes, along):
                trace = np.einsum("ij,ij->", moved, spread[:, run])
                pull = np.vdot(pulls, self._weights[run])
                gradient[index] += pull - self._n_outputs * trace
        information = np.zeros((len(gradient), len(gradient)))
        for solved in self._solved(changes, along).swapaxes(0, 1) if order == 2 else ():
            information += solved @ solved.T / 2
        return Slopes(gradient, information)

    def changes(self) -> Array:
        """Return the solutions (p, c, size) for each dC times each column's duals."""
        self._system.factor.smooth(self._duals)
        changes, along = self._first_changes(self._n_outputs)
        for place, run in self._system.plan.features.columns.items():
            self._of_sizes(place, run, along)
            deque(self._motion(place, run, changes, along), maxlen=0)
        return self._solved(changes, along)

    def _first_changes(self, count: int) -> tuple[Array, Array]:
        """Return dC times so many duals (n, count, p), less what features add.

        Also returns room (features, count, p) for what they add along themselves.
        """
        shape = count, len(self.by_white)
        changes = np.empty((len(self._duals), *shape))
        for column in range(count):
            changes[:, column] = self._changes(self._duals[:, column])
        return changes, np.zeros((len(self._system.root), *shape))

    def _solved(self, changes: Array, along: Array) -> Array:
        system, whitened = self._system, changes.reshape(len(changes), -1)
        system.factor.whiten(whitened)
        with threaded_blas(
            int((3 * system.whitened.size * whitened.shape[1]) ** (1 / 3))
        ):
            if len(along):
                whitened += system.whitened @ along.reshape(len(along), -1)
            return system.fitted(whitened, rough=True).reshape(-1, *changes.shape[1:]).T

    def _of_sizes(self, place: int, run: slice, along: Array) -> Array:
        """Return the gradient by one product's sizes, and add what they change."""
        system, weights = self._system, self._weights[run]
        term, root = system.plan.feature_terms[place], system.inverse_root[run]
        by_sizes = self._slope_of(lambda plan: np.log(term.sizes(plan.products[place])))
        determined = 1 - np.einsum("ij,ij->i", root, root)
        along[run] += 2 * weights[:, : along.shape[1], None] * by_sizes.T[:, None]
        return by_sizes @ (np.sum(weights**2, axis=1) - self._n_outputs * determined)

    def _motion(
        self, place: int, run: slice, changes: Array, along: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        """Add what each entry of theta changes by moving one product's features.

        Yields the entry, the features' derivative, and its products with the duals.
        """
        plan, motions, count = self._system.plan, self._motions[place], along.shape[1]
        for index in np.flatnonzero(motions.any(axis=1)).tolist():
            moved = plan.feature_terms[place].moved(
                plan.products[place], self._system.times, motions[index]
            )
            pulls = moved.T @ self._duals
            changes[:, :, index] += moved @ self._weights[run, :count]
            along[run, :, index] += pulls[:, :count]
            yield index, moved, pulls
