"""Find groups of rows that lie so far apart that the kernel does not couple them.

Each group is then a problem of its own, in a box of its own. One box around them all
would be nearly empty, and its grid huge.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.dataset import Dataset
from ..data.rows import Rows
from ..data.stats import DataStats
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum
from .problem import Problem

# A covariance below this share of the variance is as small as its rounding.
_NEGLIGIBLE = 1e-14
# Gaps are looked for in this many bins, so the shortest is a small share of the box.
_BINS = 64
# Each group takes milliseconds to plan, at every step of a search.
_MOST_GROUPS = 32
# Past this many pieces, rows are sparse all over, which the kernel split suits.
_MOST_PIECES = 1000
# Groups repay that if their boxes, with margins, take at most this share of the whole.
_MOST_VOLUME = 0.3
# Groups of so few rows are pooled, up to a number that one dense system takes quickly.
FEW_ROWS, POOLED_ROWS = 100, 600
_SAMPLE_ROWS = 2048


def coupling_reach(spectrum: Spectrum) -> Array:
    """Return the gap (d,) along each axis across which the kernel vanishes."""
    shared = spectrum.constant or spectrum.slope or np.any(spectrum.effects)
    if shared or spectrum.densities or not spectrum.terms:
        return np.full(spectrum.ndim, np.inf)
    tolerance = _NEGLIGIBLE * spectrum.stationary_variance
    return np.max([term.reach(tolerance) for term in spectrum.terms], axis=0)


def _bins(x: Array, low: float, extent: float) -> Array:
    return np.minimum(((x - low) * (_BINS / extent)).astype(np.intp), _BINS - 1)


def _runs(x: Array, low: float, extent: float, reach: float) -> Array | None:
    """Return a label (_BINS,) for each bin, which rises at each gap; None if none."""
    if not reach < extent:
        return None
    occupied = np.flatnonzero(np.bincount(np.r_[_bins(x, low, extent), 0, _BINS - 1]))
    after_gaps = occupied[1:][(np.diff(occupied) - 1) * extent / _BINS > reach]
    return (
        np.searchsorted(after_gaps, np.arange(_BINS, dtype=np.intp), "right")
        if len(after_gaps)
        else None
    )


def cut_at_gaps(X: Array, reach: Array, most: int) -> list[Array] | None:
    """Return the groups of X (n, d) between gaps of a reach (d,), unless too many."""
    groups: list[Array] = []
    pending = [np.arange(len(X), dtype=np.intp)]
    while pending and len(groups) + len(pending) <= most:
        own = X[which := pending.pop()]
        box = Box.around(own)
        for x, low, extent, gap in zip(
            own.T, box.lower, box.extent, reach, strict=True
        ):
            if (labels := _runs(x, low, extent, gap)) is not None:
                labels = labels[_bins(x, low, extent)]
                pending += [which[labels == label] for label in range(labels.max() + 1)]
                break
        else:
            groups.append(which)
    return None if pending else groups


def may_have_gaps(sample: Array, box: Box, reach: Array) -> bool:
    """Return whether a sample (n, d) of a box's rows has a gap of a reach (d,).

    A gap in the rows is one in the sample too, and most data have none.
    """
    axes = zip(sample.T, box.lower, box.extent, reach, strict=True)
    return any(_runs(*axis) is not None for axis in axes)


def far_groups(X: Array, reach: Array) -> list[Array] | None:
    """Return the indices of each group of X (n, d), if that saves much volume."""
    groups, box = cut_at_gaps(X, reach, _MOST_PIECES) or [], Box.around(X)
    large = [group for group in groups if len(group) > FEW_ROWS]
    if len(groups) < 2 or len(large) > _MOST_GROUPS:
        return None
    # A grid's margins are a few length scales, and far less than the reach.
    margin = np.minimum(reach / 4, 1e100)
    sides = [
        (Box.around(X[group]).extent + margin) / (box.extent + margin)
        for group in large
    ]
    if sum(map(np.prod, sides)) > _MOST_VOLUME:
        return None
    pooled: list[Array] = []
    for group in (group for group in groups if len(group) <= FEW_ROWS):
        if pooled and len(pooled[-1]) + len(group) <= POOLED_ROWS:
            group = np.r_[pooled.pop(), group]
        pooled.append(group)
    return (
        sorted(large, key=len, reverse=True) + pooled
        if len(pooled) <= _MOST_GROUPS
        else None
    )


@dataclass(frozen=True)
class Groups:
    """The rows as datasets, the largest first, that no kernel of a reach couples.

    ``members`` are each one's places among the loaded rows.
    """

    datasets: list[Dataset]
    members: list[Array]
    reach: Array

    @classmethod
    def of(cls, problem: Problem) -> Groups | None:
        """Return the groups of a problem whose rows stay at hand, if it has any."""
        dataset, reach = problem.dataset, coupling_reach(problem.kernel.spectrum)
        box = dataset.stats.box
        if dataset.rows is None or dataset.summary_only or (reach >= box.extent).all():
            return None
        if not may_have_gaps(dataset.rows.sample(_SAMPLE_ROWS).X, box, reach):
            return None
        rows = dataset.rows.load()
        # Groups that a longer reach parts too can serve a search for many steps.
        for factor in (30, 3, 1):
            if found := far_groups(rows.X, factor * reach):
                parts = [_dataset(rows.load(group), problem) for group in found]
                return cls(parts, found, factor * reach)
        return None

    def serve(self, spectrum: Spectrum) -> bool:
        """Return whether the groups are independent under another kernel too."""
        return bool((coupling_reach(spectrum) <= self.reach).all())

    def problems(self, whole: Problem) -> list[Problem]:
        """Return each group's problem."""
        return [replace(whole, dataset=dataset) for dataset in self.datasets]


def _dataset(rows: Rows, whole: Problem) -> Dataset:
    stats = DataStats.of_all(rows)
    assert stats is not None
    box = whole.kernel.spectrum.grid_box(stats.box)
    return Dataset.of(rows, stats, whole.dataset.scaling, box)
