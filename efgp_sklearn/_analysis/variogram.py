"""The empirical variogram, and the model's over the very same pairs of rows.

Taking the same pairs keeps the two comparable under any anisotropy or noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn.gaussian_process.kernels import ConstantKernel

from .._interface.kernel_adapter import KernelAdapter
from .._interface.kernel_frame import is_trend, summands
from .._interface.kernel_parts import without_white
from .._models.base import Model
from .._numerics.data.frame import Frame
from .._numerics.data.rows import Rows
from .._numerics.fourier.grid import Box
from .._numerics.fourier.hartley import Array
from .._numerics.kernel.mixture import UnsupportedKernelError

# All pairs of up to these rows count. More rows give so many blocks of so many rows.
_WHOLE_ROWS, _BLOCKS, _BLOCK_ROWS = 3000, 48, 400
_POOL_ROWS = 2**20
# The bins reach this many times as far as a correlation of this size.
_RANGES, _LEAST_CORRELATION = 1.5, 0.05


@dataclass(frozen=True)
class Variogram:
    """The bins' edges (b + 1,), and each one's pairs, distance and semivariances."""

    edges: Array
    counts: Array
    distances: Array
    empirical: Array
    model: Array


def frame_of(model: Model, X: Array) -> Frame:
    """Return the frame whose axes are the coordinates among the columns of X."""
    count = X.shape[1]
    try:
        kernel = KernelAdapter.of(model.fitted_kernel, count, lambda which: X[:, which])
    except UnsupportedKernelError:
        kernel = KernelAdapter(model.fitted_kernel, count)
    if kernel.frame and kernel.frame.parts:
        return kernel.frame
    return Frame(tuple(range(count)), (), count)


class _Pairs:
    """Loaded rows of one output, less the kernel's trends."""

    def __init__(self, model: Model, rows: Rows, target: int) -> None:
        self._model, self._rows, self._target = model, rows, target
        terms = summands(model.fitted_kernel)
        self._trends = [place for place, term in enumerate(terms) if is_trend(term)]
        others = (term for place, term in enumerate(terms) if place not in self._trends)
        self._noisy = reduce(add, others, ConstantKernel(0.0, "fixed"))
        self._kernel = KernelAdapter(without_white(self._noisy), rows.X.shape[1])
        self.points = frame_of(model, rows.X[:_WHOLE_ROWS]).on_axes(rows.X)

    def _from(self, centre: int) -> Array:
        return np.linalg.norm(self.points - self.points[centre], axis=1)

    def reach(self, rng: np.random.RandomState) -> float:
        """Return a distance a little past the kernel's range, within half the box."""
        X, ranges = self._rows.X, []
        for centre in rng.randint(len(X), size=5):
            covariances = np.abs(self._kernel.between(X, X[[centre]])[:, 0])
            felt = covariances >= _LEAST_CORRELATION * covariances[centre]
            ranges.append(self._from(centre)[felt].max())
        half = np.linalg.norm(Box.around(self.points).extent) / 2
        return float(min(_RANGES * np.median(ranges) or half, half) or 1)

    def blocks(self, reach: float, rng: np.random.RandomState) -> Iterator[Array]:
        """Yield sets of rows, whose pairs count; for many rows, random near ones."""
        if len(self.points) <= _WHOLE_ROWS:
            yield np.arange(len(self.points), dtype=np.intp)
            return
        for centre in rng.randint(len(self.points), size=_BLOCKS):
            near = np.flatnonzero(self._from(centre) <= reach)
            yield rng.choice(near, min(len(near), _BLOCK_ROWS), replace=False)

    def semivariances(self, block: Array) -> tuple[Array, Array]:
        """Return each pair's in y and under the model, in the order of `pdist`."""
        model, rows = self._model, self._rows.load(block)
        y = rows.y[:, self._target]
        if self._trends:
            y = y - model.components(rows.X)[:, self._trends, self._target].sum(axis=1)
        matrix = self._kernel.between(rows.X)
        white = self._noisy.diag(rows.X) - self._kernel.wrapped.diag(rows.X)
        own = np.diag(matrix) + rows.variances(model.noise)
        own += white if rows.counts is None else white / rows.counts
        expected = squareform((own + own[:, None]) / 2 - matrix, checks=False)
        scale = model.scaling.scale[self._target]
        return pdist(y[:, None], "sqeuclidean") / 2, expected * scale**2


def _edges(bins: Any, pairs: _Pairs, rng: np.random.RandomState) -> Array:
    if isinstance(bins, int | np.integer) and bins > 0:
        return np.linspace(0, pairs.reach(rng), bins + 1)
    edges = np.asarray(bins, dtype=float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(
            "bins must be a positive int, or the rising edges of the distances; got "
            f"{bins!r}."
        )
    return edges


def variogram_of(
    model: Model, target: int, bins: Any, rng: np.random.RandomState
) -> Variogram:
    """Return the variogram of one output of a model that has its rows."""
    assert model.rows is not None
    pairs = _Pairs(model, model.rows.sample(_POOL_ROWS), target)
    edges = _edges(bins, pairs, rng)
    sums = np.zeros((4, len(edges) + 1))
    for block in pairs.blocks(edges[-1], rng):
        distances = pdist(pairs.points[block])
        places = np.searchsorted(edges, distances, "right")
        each = np.ones(len(places)), distances, *pairs.semivariances(block)
        sums += [np.bincount(places, values, sums.shape[1]) for values in each]
    counts, *totals = sums[:, 1:-1]
    means = (total / np.where(counts, counts, np.nan) for total in totals)
    return Variogram(edges, counts.astype(np.int64), *means)
