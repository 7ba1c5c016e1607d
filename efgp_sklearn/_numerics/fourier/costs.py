"""Rough models of time (seconds on two cores) and memory, used only to choose.

The coefficients are fitted to timings. An error in one costs speed, never accuracy.
"""

from math import comb
from typing import Any

import numpy as np

from .hartley import Array, Modes, size_of

BLOCK_SIZES = np.round(2 ** np.arange(6, 13.1, 0.25)).astype(np.intp)
# What binning costs beside its rows and cells: samples, buffers and threads.
_BINNING_SETUP_SECONDS = 0.02


def product_seconds(size: float, ndim: int) -> float:
    """Return the time of one iteration on ``size`` modes, without the dense block."""
    return 6e-5 * ndim + 1.2e-8 * 2**ndim * size


def step_seconds(block: Any, size: float, ndim: int) -> Any:
    """Return the time of one iteration with a dense block of this order."""
    return product_seconds(size, ndim) + 3.5e-10 * block**2


def factor_seconds(block: Array | float) -> Array:
    """Return the time to build and factor a dense block."""
    order = np.asarray(block, dtype=float)
    return 7e-9 * order**2 + 4.5e-12 * order**3


def iterations(edge_snr: Array, interior: bool = False) -> Array:
    """Return the iterations needed when the first mode left out has this SNR."""
    if interior:
        return 2 + 7 * edge_snr**0.22
    return 2 + 12 * np.minimum(edge_snr, 1) ** 0.2 + 12 * np.sqrt(edge_snr)


def solve_seconds(
    blocks: Array,
    contrasts: Array,
    size: float,
    ndim: int,
    n_outputs: float,
    interior: bool,
) -> Array:
    """Return the time of a solve for each choice of dense block."""
    step = step_seconds(blocks.astype(float), size, ndim)
    return factor_seconds(blocks) + n_outputs * iterations(contrasts, interior) * step


def largest_block(memory: float) -> int:
    """Return the largest dense block, which may take a third of the memory."""
    return int(min(BLOCK_SIZES[-1], np.sqrt(memory / 3 / 10)))


def pass_seconds(rows: float, modes: Modes) -> float:
    """Return the time to spread the rows."""
    # A grid that outgrows the cache takes up to three times as long.
    misses = 1 + min(2, size_of(modes) / 3e5)
    return rows * 2e-8 * misses * (1, 1, 2, 8, 200, 5000)[np.count_nonzero(modes)]


def binning_seconds(rows: float, cells: int, moments: int, modes: Modes) -> float:
    """Return the time to take so many moments of the rows, and to transform them."""
    # Each doubling past the cache's size slows the sort and the sums by about a tenth.
    doublings = max(0, np.log2(8 * cells * moments / 2**20))
    a_row = (5e-9 + 3e-10 * moments) * (1 + 0.1 * doublings)
    return rows * a_row + 8e-9 * moments * (cells + size_of(modes))


def quickest_pass_seconds(rows: float, modes: Modes) -> float:
    """Return the time of a pass over rows that cell moments suit."""
    ndim = int(np.count_nonzero(modes))
    # A typical plan has degree three, and 1.5 cells for each mode along an axis.
    cells, moments = int(1.5**ndim * size_of(modes)), 2 * comb(3 + ndim, ndim)
    binning = binning_seconds(rows, cells, moments, modes) if ndim <= 3 else np.inf
    return min(pass_seconds(rows, modes), binning + _BINNING_SETUP_SECONDS)


def exact_seconds(rows: float) -> float:
    """Return the time of the dense solver's fit."""
    return 1e-3 + 1.6e-8 * rows**2 + 4e-12 * rows**3


def pass_bytes(modes: Modes, n_outputs: int, upsampling: float = 2.0) -> float:
    """Return the memory that one thread needs for a pass, its rows apart."""
    fine_grid = 16 * np.prod(
        [upsampling * (4.0 * m + 1) for m in sorted(modes)[-3:] if m]
    )
    return float(
        fine_grid + size_of([2 * m for m in modes]) * (48 + 16 * (1 + n_outputs))
    )


def grid_bytes(modes: Modes, n_outputs: int) -> float:
    """Return the peak memory of a pass and a solve, without the dense block."""
    size, doubled = size_of(modes), size_of([2 * m for m in modes])
    one_solve = doubled * (56 + 24 * n_outputs) + size * 96 * n_outputs
    return max(pass_bytes(modes, n_outputs), float(one_solve))
