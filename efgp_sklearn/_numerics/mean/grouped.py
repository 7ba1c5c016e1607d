"""The mean of independent groups of rows, which is the sum of theirs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from ..kernel.spectrum import Kernel
from .result import CAUSES, Mean


@dataclass(frozen=True)
class DirectMean(Mean):
    """Eq. 3 by direct sums, for a few places X (n, d) and their duals (k, n)."""

    kernel: Kernel
    X: Array
    duals: Array

    @classmethod
    def of(cls, kernel: Kernel, X: Array, duals: Array) -> DirectMean:
        """Return the mean for exact dual weights."""
        return cls(0, dict.fromkeys(CAUSES, 0.0), 0.0, None, kernel, X, duals)

    @property
    def box(self) -> Box:
        return Box.around(self.X)

    @property
    def modes(self) -> Modes:
        return ()

    def _term(self, kernel: Kernel, gaussians: slice) -> Mean:
        return replace(self, kernel=kernel)

    def __call__(self, X: Array) -> Array:
        pieces = chunks(len(X), max(1, 2**18 // len(self.X)))
        return np.vstack(
            [self.kernel.between(X[p], self.X) @ self.duals.T for p in pieces]
        )


@dataclass(frozen=True)
class GroupedMean(Mean):
    """The groups' means, the largest first. None is felt past a reach (d,)."""

    parts: tuple[Mean, ...]
    reach: Array

    @classmethod
    def of(cls, parts: list[Mean], reach: Array) -> GroupedMean:
        """Return the sum, with the worst of each error."""
        return cls(
            max(part.iterations for part in parts),
            max(parts, key=lambda part: part.error).errors,
            max(min(part.error_on_rows, part.error) for part in parts),
            None,
            tuple(parts),
            reach,
        )

    @property
    def box(self) -> Box:
        return Box.around(np.vstack([[p.box.lower, p.box.upper] for p in self.parts]))

    @property
    def modes(self) -> Modes:
        return self.parts[0].modes

    @property
    def checked_outside(self) -> bool:
        return all(part.checked_outside for part in self.parts)

    def unchecked(self, X: Array) -> Array:
        each = [p.unchecked(X) & p.box.contains(X, self.reach) for p in self.parts]
        return np.any(each, axis=0)

    def _term(self, kernel: Kernel, gaussians: slice) -> Mean:
        return replace(
            self, parts=tuple(p._term(kernel, gaussians) for p in self.parts)
        )

    def __call__(self, X: Array) -> Array:
        values = np.zeros((len(X), self.parts[0](X[:1]).shape[1]))
        for part in self.parts:
            if (near := part.box.contains(X, self.reach)).any():
                values[near] += part(X[near])
        return values
