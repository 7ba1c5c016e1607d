"""The posterior mean on a line: the duals' sums on either side, and the features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from ..kernel.spectrum import Kernel
from ..solver.mean import Mean, central_differences
from .factor import Transitions
from .features import Features
from .states import States

# The entries of the arrays for one run of points.
_ENTRIES = 2**19


@dataclass(frozen=True)
class LineMean(Mean):
    """Eq. 3 for sorted places X (n, 1) and their duals (k, n).

    Attributes
    ----------
    sums : list of pairs of ndarray of shape (n, 2, blocks)
        For each output, `Transitions.sums` of its duals, up to and from each place.
    weights : ndarray of shape (k, features)
    """

    X: Array
    duals: Array
    states: States
    sums: list[tuple[Array, Array]]
    features: Features
    weights: Array

    @property
    def box(self) -> Box:
        return Box(self.X[0], self.X[-1])

    @property
    def modes(self) -> Modes:
        return (self.features.count,)

    def _size_of(self, kernel: Kernel) -> int:
        assert kernel.on_line is not None
        return len(kernel.on_line.products)

    def _term(self, kernel: Kernel, parts: slice) -> Mean:
        own, weights = range(parts.start, parts.stop), np.zeros_like(self.weights)
        for place, run in self.features.columns.items():
            weights[:, run] = self.weights[:, run] * (place in own)
        return replace(self, states=self.states.only(own), weights=weights)

    def _of_features(self, X: Array) -> Array:
        if not self.weights.any():
            return np.zeros((len(X), len(self.duals)))
        return self.features.at(np.ascontiguousarray(X[:, 0]), False) @ self.weights.T

    def _of_states(self, X: Array, slopes: bool) -> Array:
        """Return the states' part (n, k) of the mean, or of its slope."""
        values, places = np.zeros((len(X), len(self.duals))), self.X[:, 0]
        times, states = np.ascontiguousarray(X[:, 0]), self.states
        after = np.searchsorted(places, times, "right")
        for side, nearest in enumerate([after - 1, after]):
            exists, nearest = (
                (nearest >= 0) & (nearest < len(places)),
                nearest % len(places),
            )
            moves = Transitions.of(states, times, np.abs(times - places[nearest]))
            if slopes:
                # The lag to earlier rows grows with time, and that to later ones falls.
                weights = (1 - 2 * side) * moves.of_weights(states.rates_of_change()[1])
                weights += moves.by_time().of_weights(states.weights)
            else:
                weights = moves.of_weights(states.weights)
            for column, sums in zip(values.T, self.sums, strict=True):
                column += exists * np.einsum("ijk,ijk->i", weights, sums[side][nearest])
        return values

    def _pieces(self, X: Array) -> Iterator[Array]:
        size = _ENTRIES // (4 + 2 * len(self.states) + self.features.width)
        return (X[piece] for piece in chunks(len(X), size))

    def __call__(self, X: Array) -> Array:
        return np.vstack(
            [self._of_features(x) + self._of_states(x, False) for x in self._pieces(X)]
        )

    def gradient(self, X: Array, steps: Array) -> Array:
        each = (
            central_differences(self._of_features, x, steps)
            + self._of_states(x, True)[:, None]
            for x in self._pieces(X)
        )
        return np.vstack([*each])
