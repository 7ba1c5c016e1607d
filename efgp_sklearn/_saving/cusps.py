"""The cusps of means that earlier releases saved. No fit makes them any more."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._numerics.fourier.hartley import Array
from .._numerics.support.lazy import Lazy, lazy
from .._numerics.support.threads import thread_count


@dataclass(frozen=True)
class Cusps(Lazy):
    """A cone at each of X (n, d), with heights (n, k) and a radius (d,)."""

    X: Array
    heights: Array
    radius: Array

    @lazy
    def _tree(self) -> KDTree:
        return KDTree((self.X - self.X[0]) / self.radius, balanced_tree=False)

    def __call__(self, X: Array) -> Array:
        """Return the cusps' values (n, k) at X (n, d)."""
        scaled = np.clip((X - self.X[0]) / self.radius, -1e150, 1e150)
        workers = thread_count() if len(X) > 10_000 else 1
        distance, row = self._tree.query(
            scaled, distance_upper_bound=1, workers=workers
        )
        row = np.minimum(row, len(self.X) - 1)
        return np.maximum(1 - distance, 0)[:, None] * self.heights[row]
