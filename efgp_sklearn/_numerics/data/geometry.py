"""How the rows are spread over their box, which is all that planning needs of X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array


def clustering_of(X: Array, box: Box) -> float:
    """Return the density near a typical row of a sample over the mean density.

    With B equal bins, this is B times the chance that two rows share a bin.
    """
    ndim = int(box.active.sum())
    if ndim == 0 or ndim > 8 or len(X) < 32:
        return 1.0
    side = max(2, int(len(X) ** (1 / ndim) / 2))
    unit = (X - box.lower)[:, box.active] / box.extent[box.active]
    cells = np.clip(unit * side, 0, side - 1).astype(int) @ side ** np.arange(ndim)
    counts = np.bincount(cells)
    pairs = counts @ (counts - 1) / (len(X) * (len(X) - 1))
    return max(1.0, float(pairs * side**ndim))


@dataclass(frozen=True)
class DataGeometry:
    """The rows' box, their number, their total weight and their `clustering_of`."""

    box: Box
    count: float
    weight: float
    clustering: float = 1.0
    n_outputs: int = 1

    @property
    def mean_weight(self) -> float:
        """The weight of an average row."""
        return self.weight / self.count

    def weight_within(self, sides: Array) -> Array:
        """Return the weight in cells of these sides (n, d) about a typical row."""
        active = self.box.active
        share = np.minimum(1, sides[:, active] / self.box.extent[active]).prod(axis=1)
        return self.weight * np.minimum(1, self.clustering * share)
