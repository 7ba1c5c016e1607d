"""Posterior variances on a line, by sweeps over the rows and the points together.

Given the features' weights, earlier rows and then later ones explain a point's states.
The doubt about those weights adds ``|inverse(R') (f(x) - smoothed f at x)|**2``.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..fourier.hartley import Array
from .factor import StateFactor, Transitions
from .system import LineSystem
from .timeline import steps_to

# The share of a variance that the backward sweep's rounding may take.
_MOST_ROUNDING = 0.01


def _factor_at(
    system: LineSystem, times: Array, noise: Array, reads: Array | None = None
) -> StateFactor:
    states = system.plan.states
    moves = Transitions.of(states, times, steps_to(times, times[0]))
    return StateFactor(states, moves, noise, None, reads)


class AmongRows:
    """Points (m,), in any order, among the rows of a system.

    With ``reads`` (see `StateFactor`), they serve only for `explained`.
    """

    def __init__(
        self, system: LineSystem, points: Array, reads: Array | None = None
    ) -> None:
        self._system, self._order = system, np.argsort(points)
        self._points = points[self._order]
        after = np.searchsorted(system.times, self._points, "right")
        self._at = after + np.arange(len(points), dtype=np.intp)
        self._times = np.insert(system.times, after, self._points)
        self._noise = np.insert(system.noise, after, np.inf)
        reads = None if reads is None else reads[self._order]
        self._factor = _factor_at(system, self._times, self._noise, reads)

    def explained(self) -> Array:
        """Return the variance (m,) that the rows explain of what the points read."""
        (h, w), factor = np.split(self._factor.reads, 2, axis=1), self._factor
        by_earlier = np.einsum("ijk,ijk->i", h, w - factor.gains[self._at])
        values = np.empty(len(self._at))
        values[self._order] = by_earlier + factor.from_later()[0][self._at]
        return values

    def _of_features(self, jointly: bool) -> Array | float:
        """Return the variance or covariance that the features' products add."""
        system, features = self._system, self._system.plan.features
        if not features.terms:
            return 0.0
        own = errors = features.at(self._points, False)
        if len(system.plan.states):
            columns = np.empty((len(self._factor.pivots), len(features)))
            columns[np.isfinite(self._factor.pivots)] = features.at(system.times, True)
            columns[self._at] = own
            self._factor.smooth(self._factor.whiten(columns))
            errors = columns[self._at]
        spread = errors @ system.inverse_root
        doubt = spread @ spread.T if jointly else np.einsum("ij,ij->i", spread, spread)
        return doubt + features.left_out(self._points, own, jointly)

    def variance(self) -> Array:
        """Return the variance (m,), without white noise."""
        before = self._factor.variances[self._at]
        of_states = before - self._factor.from_later()[0][self._at]
        if (self._system.rounding * before > _MOST_ROUNDING * of_states).any():
            # Just ahead of precise rows that difference cancels. In a mirror, the same
            # points come just after them.
            times, at = -self._times[::-1], len(self._times) - 1 - self._at
            mirrored = _factor_at(self._system, times, self._noise[::-1].copy())
            others = (mirrored.variances - mirrored.from_later()[0])[at]
            of_states = np.where(mirrored.variances[at] < before, others, of_states)
        values = np.empty(len(self._at))
        values[self._order] = np.maximum(of_states + self._of_features(False), 0)
        return values

    def _of_states(self) -> Array:
        """Return the states' covariance, whose entries are ``(h - N g)' carried g``."""
        factor, at, count = self._factor, self._at, len(self._at)
        moves, matrix = factor.moves, np.zeros((count, count))
        reads = -factor.from_later(images=True)[1][at]
        reads[:, 0] += moves.blocks[:, 1] * moves.powers[at][:, moves.blocks[:, 2]]
        reads, carried = (
            each.swapaxes(1, 2).reshape(count, -1) for each in (reads, factor.gains[at])
        )
        for index, (before, here) in enumerate(pairwise([at[0], *at])):
            if index:
                carried[:index] = (
                    carried[:index] @ factor.carried(slice(before + 1, here + 1)).T
                )
                # Products of smaller values would take the slow path of subnormals.
                carried[:index][np.abs(carried[:index]) < 1e-150] = 0
            matrix[index, : index + 1] = carried[: index + 1] @ reads[index]
        return matrix + np.tril(matrix, -1).T

    def covariance(self) -> Array:
        """Return the covariance (m, m), without white noise."""
        back = np.argsort(self._order)
        matrix = np.zeros((len(back), len(back)))
        if len(self._system.plan.states):
            matrix = self._of_states()
        matrix += self._of_features(True)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        return matrix[np.ix_(back, back)]
