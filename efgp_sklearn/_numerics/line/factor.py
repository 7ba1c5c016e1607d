"""The Cholesky factor of states plus noise, which one sweep over the times applies.

This is Kalman's filter in the form of Foreman-Mackey et al. (2017). It carries what the
rows explain and not what is left, so a term need not be a kernel on its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .. import compiled
from ..fourier.hartley import Array
from ..support.bundles import BUNDLE, LEAST_BUNDLE, aligned_zeros, whole_bundles
from ..support.lazy import Lazy, lazy
from .states import States

# Nothing is left of a state after this lag, whose powers are still finite.
_LONGEST_LAG = 1e25
_UNUSED, _NO_READS = np.zeros((1, 0, 0)), np.zeros((0, 0, 0))


class Transitions(NamedTuple):
    """How some states move up to each of n times.

    Attributes
    ----------
    steps : ndarray of shape (n,)
    waves : ndarray of shape (chains, 2, n)
        ``exp(-c step)`` times C and S.
    squares : ndarray of shape (chains,)
    blocks : ndarray of shape (blocks, 3)
        Each block's chain, whether h reads it, and its power of time.
    shears : ndarray of shape (shears, 4)
        In order: where a run of blocks starts, where the run that it gains from does,
        the power of the step, and the length of the runs.
    powers : ndarray of shape (n, degree + 1)
        Those of the times.
    """

    steps: Array
    waves: Array
    squares: Array
    blocks: Array
    shears: Array
    powers: Array

    @classmethod
    def of(cls, states: States, times: Array, steps: Array) -> Transitions:
        """Return the moves by steps (n,) to times (n,)."""
        if steps.max() > _LONGEST_LAG:
            steps = np.minimum(steps, _LONGEST_LAG)
        waves = np.empty((len(states.rates), 2, len(steps)))
        compiled.lookup.damped_waves(states.rates, states.squares, steps, waves)
        powers = np.ones((len(times), 1))
        if degree := states.blocks[:, 2].max(initial=0):
            powers = np.vander(times, degree + 1, increasing=True)
        return cls(
            steps, waves, states.squares, states.blocks, states.layout.shears, powers
        )

    def extended(self, states: States) -> Transitions:
        """Return the same for the extended blocks, which hold derivatives too."""
        layout = states.layout
        return self._replace(blocks=layout.blocks, shears=layout.extended_shears)

    def by_time(self) -> Transitions:
        """Return the same, with the derivative of each power of time."""
        degrees = np.arange(self.powers.shape[1], dtype=np.intp)
        return self._replace(powers=degrees * np.roll(self.powers, 1, axis=1))

    @property
    def block_powers(self) -> Array:
        """Each block's power of each time, (n, blocks) or (1, 1) if all are equal."""
        if self.powers.shape[1] == 1:
            return self.powers[:1]
        return self.powers[:, self.blocks[:, 2]]

    def of_weights(self, weights: Array) -> Array:
        """Return (n, 2, blocks) ``A(step) w`` at each time, for weights (2, blocks)."""
        first, second = np.repeat(weights[:, :, None], len(self.steps), axis=2)
        for start, other, order, run in self.shears:
            factor = self.steps**order / np.prod(np.arange(1, order + 1, dtype=float))
            target, source = slice(start, start + run), slice(other, other + run)
            first[target] += factor * first[source]
            second[target] += factor * second[source]
        cosine, sine = self.waves[self.blocks[:, 0]].swapaxes(0, 1)
        lower = -self.squares[self.blocks[:, 0], None] * sine
        turned = [cosine * first + sine * second, lower * first + cosine * second]
        return np.transpose(turned, (2, 0, 1)) * self.block_powers[:, None]

    def sums(self, values: Array, backward: bool) -> Array:
        """Return (n, 2, blocks) sums of ``value A(lag)' h`` up to or from each time."""
        sums = np.empty((len(values), 2, len(self.blocks)))
        compiled.sweeps.lag_sums(*self, backward, np.ascontiguousarray(values), sums)
        return sums


@contextmanager
def _in_lanes(
    columns: Array, count: int, means: Array | None = None
) -> Iterator[list[Array]]:
    """Lend bundles for C-ordered columns (n, c), some blocks' means, and a row."""
    width = columns.shape[1]
    lanes = whole_bundles(width) if width >= LEAST_BUNDLE else width
    padded, carried = columns, aligned_zeros((2 * count + 1, lanes))
    if lanes > width:
        padded = np.zeros((len(columns), lanes))
        padded[:, :width] = columns
    if means is not None:
        carried[:-1, :width] = means
    shape = (-1, BUNDLE) if width >= LEAST_BUNDLE else (-1,)
    yield [each.reshape(shape) for each in (padded, carried[:-1], carried[-1])]
    if lanes > width:
        columns[...] = padded[:, :width]
    if means is not None:
        means[...] = carried[:-1, :width]


def _no_covariance(count: int, width: int) -> Array:
    return aligned_zeros((count, 4, whole_bundles(max(1, width))))


class StateFactor(Lazy):
    """L, with ``L L' = K + noise`` for some states, at times of these noises (n,).

    A time whose noise is infinite is a *point*: it is predicted, and tells nothing.

    Parameters
    ----------
    explained : ndarray, optional
        That of a factor on earlier times, to go on from.
    reads : ndarray of shape (points, 4, blocks), optional
        For each point, the h and the w of what it asks for in place of the value. Its
        variance and pivot then mean nothing.

    Attributes
    ----------
    gains : ndarray of shape (n, 2, blocks)
    variances : ndarray of shape (n,)
        The states' covariance with the function, and its variance, given earlier rows.
    pivots : ndarray of shape (n,)
        Those variances plus the noise.
    explained : ndarray
        What all the rows explain of the last states' covariance.
    """

    def __init__(
        self,
        states: States,
        moves: Transitions,
        noise: Array,
        explained: Array | None = None,
        reads: Array | None = None,
    ) -> None:
        self.states, self.moves, self._noise = states, moves, noise
        self.reads = _NO_READS if reads is None else reads
        self.explained = _no_covariance(len(states), len(states))
        if explained is not None:
            self.explained[...] = explained
        self.gains = np.empty((len(noise), 2, len(states)))
        self.variances = np.empty(len(noise))
        self._covariances(moves, False, self.explained, self.variances, _UNUSED)
        self.pivots = self.variances + noise
        if not self.pivots.min() > 0:
            raise np.linalg.LinAlgError("The kernel is not positive definite.")
        self.scales = np.sqrt(self.pivots)
        np.reciprocal(self.scales, out=self.scales)

    def _covariances(
        self, moves: Transitions, backward: bool, matrix: Array, *results: Array
    ) -> None:
        work = aligned_zeros((compiled.sweeps.WORK_ROWS, matrix.shape[2]))
        given = backward, self.states.weights, self.reads, self._noise, matrix
        results = self.gains, *results
        compiled.sweeps.covariances(*moves, *given, *results, work)

    def _forward(self, columns: Array, inverse: bool, means: Array | None) -> Array:
        with _in_lanes(columns, len(self.states), means) as bundles:
            given = self.gains, self.scales, inverse
            compiled.sweeps.whiten(*self.moves, *given, *bundles)
        return columns

    def whiten(self, columns: Array, means: Array | None = None) -> Array:
        """Solve with L for columns (n, c), in place.

        The states' ``means`` (2 blocks, c) before the first time are carried along.
        """
        return self._forward(columns, True, means)

    def colour(self, columns: Array) -> Array:
        """Multiply columns (n, c) by L, in place."""
        return self._forward(columns, False, None)

    def smooth(self, columns: Array, moves: Transitions | None = None) -> Array:
        """Solve with L' for columns (n, c), in place, and return their lag moments.

        Those (2, blocks) are the sums over pairs i > j of ``u_i u_j A(lag)' h``.
        """
        moves = moves or self.moves
        count = len(moves.blocks)
        with _in_lanes(columns, count) as bundles:
            moments = np.zeros((2 * count, *bundles[0].shape[1:]))
            compiled.sweeps.smooth(*moves, self.gains, self.scales, *bundles, moments)
        return (
            (moments.sum(axis=1) if moments.ndim > 1 else moments).reshape(count, 2).T
        )

    def from_later(
        self, moves: Transitions | None = None, images: bool = False
    ) -> tuple[Array, Array]:
        """Return the variance (n,) that later rows explain, and some ``N g``.

        The last of those (2, blocks) is minus the lag moments of the inverse of
        ``L L'``. With ``images``, one for each time comes first.
        """
        moves, explained = moves or self.moves, self.variances.copy()
        found = np.zeros((images * len(explained) + 1, 2, len(moves.blocks)))
        matrix = _no_covariance(len(self.states), len(moves.blocks))
        self._covariances(moves, True, matrix, explained, found)
        return explained, found

    def carried(self, rows: slice) -> Array:
        """Return the matrix by which a run of rows carries the states' means on."""
        steps, waves, *layout, powers = self.moves
        moves = (
            steps[rows],
            np.ascontiguousarray(waves[:, :, rows]),
            *layout,
            powers[rows],
        )
        size = 2 * len(self.states)
        means, given = np.eye(size), (self.gains[rows], self.scales[rows], True)
        with _in_lanes(
            np.zeros((len(moves[0]), size)), len(self.states), means
        ) as bundles:
            compiled.sweeps.whiten(*moves, *given, *bundles)
        return means

    @lazy
    def log_determinant(self) -> float:
        """That of ``L L'``."""
        return float(np.log(self.pivots).sum())
