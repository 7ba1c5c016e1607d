"""How the rows are spread over their box, which is all that planning needs of X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier import costs
from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from .rows import distinct_points

# Bins of this many sampled rows are all but never empty by chance.
_ROWS_A_BIN = 20
# On a lattice the errors of cells add up, so this many of its steps count as one.
_LATTICE_STEPS = 30
# Rows any more clustered than this leave gaps, which are as hard as the outside.
_EVEN_CLUSTERING = 1.25


def _bin_counts(X: Array, box: Box, side: int) -> Array:
    ndim = int(box.active.sum())
    unit = (X - box.lower)[:, box.active] / box.extent[box.active]
    cells = np.clip(unit * side, 0, side - 1).astype(np.intp) @ side ** np.arange(
        ndim, dtype=np.intp
    )
    return np.bincount(cells, minlength=side**ndim)


def clustering_of(X: Array, box: Box) -> float:
    """Return the density near a typical row of a sample over the mean density.

    With B equal bins, this is B times the chance that two rows share a bin.
    """
    ndim = int(box.active.sum())
    if ndim == 0 or ndim > 8 or len(X) < 32:
        return 1.0
    counts = _bin_counts(X, box, max(2, int(len(X) ** (1 / ndim) / 2)))
    pairs = counts @ (counts - 1) / (len(X) * (len(X) - 1))
    return max(1.0, float(pairs * len(counts)))


def _distinct(sample: Array) -> float:
    """Estimate the distinct rows behind a sample (n, d), from below if none repeats."""
    counts = np.bincount(distinct_points(sample)[1])
    return len(sample) ** 2 / float(np.sum(counts * (counts - 1)) + 2)


def even_places(X: Array, box: Box, count: float) -> float:
    """Return at least how many places so many rows have, if they are like a sample.

    It is zero if the sample leaves a gap in the box, or is too small to tell.
    """
    ndim = int(box.active.sum())
    side = int((len(X) / _ROWS_A_BIN) ** (1 / ndim)) if ndim else 0
    if side < 8 or not _bin_counts(X, box, side).all():
        return 0.0
    steps = [_distinct(x[:, None]) / _LATTICE_STEPS for x in X.T[box.active]]
    return min(count, _distinct(X), float(np.prod(steps)))


@dataclass(frozen=True)
class DataGeometry:
    """The rows' box, their number, their total weight and their `clustering_of`."""

    box: Box
    count: float
    weight: float
    clustering: float = 1.0
    n_outputs: int = 1
    n_covariates: int = 0

    @property
    def n_columns(self) -> int:
        """The outputs and the covariates, each of which has sums of its own."""
        return self.n_outputs + self.n_covariates

    @property
    def mean_weight(self) -> float:
        """The weight of an average row."""
        return self.weight / self.count

    @property
    def is_even(self) -> bool:
        """Whether the rows are spread so evenly that they may leave no gaps."""
        return self.clustering <= _EVEN_CLUSTERING

    def pass_seconds(self, modes: Modes) -> float:
        """Return the rough time of a data pass."""
        if self.n_covariates:
            # Two columns share a transform, whose stencil is twice as large.
            return (1 + self.n_columns) * costs.pass_seconds(self.count, modes)
        seconds = costs.quickest_pass_seconds if self.is_even else costs.pass_seconds
        return seconds(self.count, modes)

    def weight_within(self, sides: Array) -> Array:
        """Return the weight in cells of these sides (n, d) about a typical row."""
        active = self.box.active
        share = np.minimum(1, sides[:, active] / self.box.extent[active]).prod(axis=1)
        return self.weight * np.minimum(1, self.clustering * share)
