"""Periods that stand out in y, as starts for a search."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from ..fourier.hartley import Array
from .timeline import Timeline

# Bins for each typical step between rows, and at most in all.
_BINS_A_STEP, _MOST_BINS = 2, 2**18
# Frequencies for each width of a peak, which is one cycle over the extent.
_OVERSAMPLING = 4
# Peaks nearer than so many widths, or than this share of their frequency, are one.
_SIDE_LOBES, _SAME_SHARE = 2.5, 0.02
# The background is the median power in bands of this ratio of frequencies.
_BAND = 1.5
# Each running mean spans so many of its band's longest periods, and serves this ratio.
_PERIODS_A_MEAN, _LEVEL_RATIO = 2, 6


def _power(bins: Array, y: Array, size: int) -> Array:
    """Return the power of y in sorted bins, at the first frequencies of a transform.

    Uneven rows spread a slow swing's power over all frequencies, so each band is taken
    from y less its running mean over a few of the band's periods.
    """
    lags, power = bins - bins.mean(), np.zeros(size // (2 * _BINS_A_STEP) + 2)
    y = y - y.mean() - lags * (lags @ y) / (lags @ lags)
    sums, counts = np.bincount(bins, y), np.bincount(bins).astype(float)
    first, left = 0, sums
    while first < len(power):
        last = _LEVEL_RATIO * max(first, _PERIODS_A_MEAN * _OVERSAMPLING)
        power[first:last] = np.abs(fft.rfft(left, size)[: len(power)][first:last]) ** 2
        first, width = last, _PERIODS_A_MEAN * size // last | 1
        around = [uniform_filter1d(x, width, mode="constant") for x in (sums, counts)]
        left = sums - counts * around[0] / np.maximum(around[1], 1 / width)
    return power


class Periodogram:
    """The local maxima of the outputs' power."""

    def __init__(self, timeline: Timeline) -> None:
        rows, self._extent = timeline.places.rows, timeline.extent
        self._frequencies = self._powers = self._contrasts = np.zeros(0)
        if not self._extent:
            return
        typical = np.median(timeline.steps[timeline.steps > 0])
        step = max(typical / _BINS_A_STEP, self._extent / _MOST_BINS)
        bins = np.rint((timeline.times - timeline.times[0]) / step).astype(np.intp)
        size = fft.next_fast_len(_OVERSAMPLING * int(bins[-1] + 1), real=True)
        power = np.sum(
            [_power(bins, y, size) for y in rows.y.T[: rows.n_outputs]], axis=0
        )
        logs = np.log(power + 1e-300)
        at = 1 + np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:]))
        before, self._powers, after = logs[at - 1], logs[at], logs[at + 1]
        # The top of the parabola through three points.
        shift = (before - after) / (2 * (before - 2 * self._powers + after))
        self._frequencies = (at + shift) / (size * step)
        count = max(2, int(np.log(len(logs)) / np.log(_BAND)))
        edges = np.unique(np.geomspace(1, len(logs), count).astype(np.intp))
        # A narrow band would be all peak, so each takes in the next.
        bands = [
            *zip(edges, np.r_[edges[2:], edges[-1]] + 8 * _OVERSAMPLING, strict=False)
        ]
        background = [np.median(logs[low:high]) for low, high in bands]
        middles = [(low + high) / 2 for low, high in bands]
        self._contrasts = self._powers - np.interp(at, middles, background)

    def _highest(
        self, scores: Array, shortest: float, longest: float, count: int
    ) -> list[float]:
        frequencies = self._frequencies
        periods: list[float] = []
        left = (frequencies * shortest <= 1) & (frequencies * longest >= 1)
        while left.any() and len(periods) < count:
            best = frequencies[np.argmax(np.where(left, scores, -np.inf))]
            periods.append(1 / best)
            left &= np.abs(frequencies - best) > max(
                _SIDE_LOBES / self._extent, _SAME_SHARE * best
            )
        return periods

    def strongest(self, shortest: float, longest: float, count: int) -> list[float]:
        """Return the periods of the most powerful peaks in a range."""
        return self._highest(self._powers, shortest, longest, count)

    def clearest(self, shortest: float, longest: float, count: int) -> list[float]:
        """Return the periods of those that rise most above their surroundings."""
        return self._highest(self._contrasts, shortest, longest, count)
