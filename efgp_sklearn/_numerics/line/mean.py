"""The posterior mean on a line: the duals' sums on either side, and the features."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from ..kernel.spectrum import Kernel
from ..solver.mean import Mean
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

    def _at(self, times: Array) -> Array:
        values, places = np.zeros((len(times), len(self.duals))), self.X[:, 0]
        if self.weights.any():
            values += self.features.at(times, False) @ self.weights.T
        after = np.searchsorted(places, times, "right")
        for side, nearest in enumerate([after - 1, after]):
            exists, nearest = (
                (nearest >= 0) & (nearest < len(places)),
                nearest % len(places),
            )
            moves = Transitions.of(self.states, times, np.abs(times - places[nearest]))
            weights = moves.of_weights(self.states.weights)
            for column, sums in zip(values.T, self.sums, strict=True):
                column += exists * np.einsum("ijk,ijk->i", weights, sums[side][nearest])
        return values

    def __call__(self, X: Array) -> Array:
        size = _ENTRIES // (4 + 2 * len(self.states) + self.features.width)
        times = np.ascontiguousarray(X[:, 0])
        return np.vstack([self._at(times[piece]) for piece in chunks(len(X), size)])
