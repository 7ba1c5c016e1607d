"""Periods that stand out in y, as starts for a search."""

from __future__ import annotations

import numpy as np
from scipy import fft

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


class Periodogram:
    """The local maxima of the outputs' power, less their linear trend."""

    def __init__(self, timeline: Timeline) -> None:
        rows, self._extent = timeline.places.rows, timeline.extent
        self._frequencies = self._powers = self._contrasts = np.zeros(0)
        if not self._extent:
            return
        typical = np.median(timeline.steps[timeline.steps > 0])
        step = max(typical / _BINS_A_STEP, self._extent / _MOST_BINS)
        bins = np.rint((timeline.times - timeline.times[0]) / step).astype(np.intp)
        size = fft.next_fast_len(_OVERSAMPLING * int(bins[-1] + 1), real=True)
        lags, power = bins - bins.mean(), np.zeros(size // (2 * _BINS_A_STEP) + 2)
        for y in rows.y.T[: rows.n_outputs]:
            y = y - y.mean() - lags * (lags @ y) / (lags @ lags)
            power += np.abs(fft.rfft(np.bincount(bins, y), size)[: len(power)]) ** 2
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
        frequencies, periods = self._frequencies, []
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
