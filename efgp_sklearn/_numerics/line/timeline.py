"""Rows on one axis in the order of time, and what plans need to know of them."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..data.rows import Rows
from ..fourier.hartley import Array
from ..solver.places import Places
from ..support.lazy import Lazy, lazy

# Windows start at every so many rows, and are longer by as many.
_STRIDE = 8
# Times lie on a lattice if they miss it by at most this many roundings.
_ROUNDINGS = 8
# The cycles after which a season has to meet the lattice again; 4 for 365.25 days.
_MOST_CYCLES = 100


def rounded_up(value: float, ratio: float) -> float:
    """Return the next power of a ratio, so that nearby problems get the same plan."""
    return float(ratio ** np.ceil(np.log(max(value, 1e-100)) / np.log(ratio)))


def steps_to(times: Array, start: float) -> Array:
    """Return the lag (n,) of each sorted time behind the one before, or the start."""
    steps = np.empty(len(times))
    steps[0] = times[0] - start
    np.subtract(times[1:], times[:-1], out=steps[1:])
    return steps


@dataclass(frozen=True)
class Timeline(Lazy):
    """Sorted places. With per-row noise, repeats stay apart."""

    places: Places

    @classmethod
    def of(cls, rows: Rows) -> Timeline:
        """Sort and merge loaded rows."""
        times = rows.X[:, 0]
        if (times[1:] < times[:-1]).any():
            rows = rows.in_order(np.argsort(times))
            times = rows.X[:, 0]
        repeats = (times[1:] == times[:-1]).any()
        return cls(Places.of(rows) if repeats else Places.unmerged(rows))

    def __len__(self) -> int:
        return len(self.places)

    @lazy
    def times(self) -> Array:
        """The places (n,)."""
        return np.require(self.places.rows.X[:, 0], requirements=["C", "W"])

    @lazy
    def steps(self) -> Array:
        """The lag (n,) of each place behind the one before."""
        return steps_to(self.times, self.times[0])

    @property
    def extent(self) -> float:
        """The lag from the first place to the last."""
        return float(self.times[-1] - self.times[0])

    @property
    def farthest(self) -> float:
        """The largest distance of a place from zero."""
        return float(max(-self.times[0], self.times[-1]))

    def most_within(self, values: Array, length: float) -> float:
        """Bound the sum of positive values (n,) over any window of a length."""
        if length >= self.extent or len(self) <= _STRIDE:
            return float(values.sum())
        sums, lasts = np.cumsum(values), self.times[_STRIDE::_STRIDE]
        ends = np.searchsorted(self.times, np.r_[lasts, np.inf] + length, "right") - 1
        return float((sums[ends] - sums[::_STRIDE] + values[::_STRIDE]).max())

    @lazy
    def _lattice_step(self) -> float:
        """The step of a lattice that holds all the places, or zero."""
        slack = _ROUNDINGS * np.spacing(self.farthest)
        gaps = self.steps[self.steps > slack]
        if not len(gaps) or gaps.min() < 1e3 * slack:
            return 0.0
        counts = np.cumsum(np.rint(self.steps / gaps.min()))
        step = self.extent / counts[-1]
        misses = np.abs(self.times - self.times[0] - step * counts)
        return float(step) if misses.max() <= slack else 0.0

    def phases(self, period: float) -> float:
        """Return how many equispaced phases hold all the places; or infinity."""
        if not (step := self._lattice_step):
            return np.inf
        ratio = Fraction(period / step).limit_denominator(_MOST_CYCLES)
        drift = abs(ratio * step / period - 1) * self.extent
        close = drift <= _ROUNDINGS * np.spacing(self.farthest)
        return ratio.numerator if close else np.inf
