"""Rows binned in space: where the data are, at a size free of N."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np

from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, Modes
from .rows import CHUNK_ROWS, Rows, chunks

# A histogram takes 8 (d + 1) bytes a bin, in every task and in a saved model.
MAX_CELLS = 2**21
_MIN_CELLS = 2**13


@dataclass(frozen=True)
class Sites:
    """Points (n, d) of precision ``weights / noise``, from bins with sides (d,)."""

    points: Array
    weights: Array
    bin_sides: Array

    @classmethod
    def of(cls, rows: Rows, noise: float) -> Sites:
        """Return a site for each of some loaded rows."""
        return cls(rows.X, noise / rows.variances(noise), np.zeros(rows.X.shape[1]))


def cell_counts(box: Box, wanted: Array) -> Modes:
    """Return bins for each axis in the wanted proportions, within the size limits."""
    counts = np.where(box.active, np.maximum(wanted, 1), 1)
    for _ in range(len(counts)):
        free = max(1, int(np.sum(counts > 1)))
        factor = np.clip(counts.prod(), _MIN_CELLS, MAX_CELLS) / counts.prod()
        counts = np.where(counts > 1, np.maximum(counts * factor ** (1 / free), 1), 1)
    return tuple(np.round(counts).astype(int).tolist())


@dataclass(frozen=True)
class Cells:
    """A histogram that keeps each bin's centre of mass. Histograms add.

    Attributes
    ----------
    sums : ndarray of shape (1 + d, n_bins)
        The weight, then the weight times the position within the bin.
    """

    box: Box
    shape: Modes
    sums: Array

    @staticmethod
    def shape_for(grid: Grid) -> Modes:
        """Return bins as fine as the grid's Toeplitz vector."""
        wanted = (4 * np.array(grid.modes) + 2) * grid.box.extent / grid.period
        return cell_counts(grid.box, wanted)

    @classmethod
    def of(cls, rows: Rows, box: Box, shape: Modes, noise: float) -> Cells:
        """Bin one chunk."""
        weights = rows.weights(noise, 0.0)
        sums = np.zeros((1 + len(shape), prod(shape)))
        scales = np.array(shape) / np.where(box.active, box.extent, 1)
        for piece in chunks(len(rows), max(CHUNK_ROWS, sums.shape[1])):
            weight = None if weights is None else weights[piece]
            index, within = np.zeros(piece.stop - piece.start, np.intp), []
            for x, low, scale, n in zip(
                rows.X[piece].T, box.lower, scales, shape, strict=True
            ):
                position = (x - low) * scale
                # A stream accepts rows a rounding error outside its box.
                step = np.clip(position.astype(np.intp), 0, n - 1)
                position -= step
                within.append(position if weight is None else position * weight)
                index *= n
                index += step
            for total, values in zip(sums, [weight, *within], strict=True):
                total += np.bincount(index, values, len(total))
        return cls(box, shape, sums)

    def __add__(self, other: Cells) -> Cells:
        return Cells(self.box, self.shape, self.sums + other.sums)

    def sites(self) -> Sites:
        """Return the centre of mass of each occupied bin."""
        occupied = np.flatnonzero(self.sums[0])
        weights = self.sums[0, occupied]
        corners = np.column_stack(np.unravel_index(occupied, self.shape))
        positions = corners + self.sums[1:, occupied].T / weights[:, None]
        sides = self.box.extent / np.array(self.shape)
        return Sites(self.box.lower + positions * sides, weights, sides)
