"""Other periods for a search to try: the periodogram's peaks, and their multiples.

The likelihood has a narrow optimum at every period that fits a few cycles, so a climb
stays at the one nearest to its start.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._interface.kernel_adapter import KernelAdapter
from .._numerics.fourier.hartley import Array
from .._numerics.inference.line_objective import LineObjective
from .._numerics.line.periodogram import Periodogram

# The peaks of each kind that are tried.
_PEAKS = 3
# The multiples of a peak that are tried for a season.
_HARMONICS = 3
# The best peak within this ratio of a period is tried too.
_NEARBY = 1.15
# Periods whose phases differ by fewer cycles than this over the rows are the same.
_SAME_CYCLES = 0.25


@dataclass(frozen=True)
class _Period:
    """A free period's place in theta, and that of its season's free length scale."""

    place: int
    is_season: bool
    shape: int | None


class PeriodTrials:
    """Trials for a kernel's free periods, on an objective's rows."""

    def __init__(
        self, objective: LineObjective, kernel: KernelAdapter, bounds: Array
    ) -> None:
        self._objective, self._bounds = objective, bounds
        shapes = [place.start for place, _ in kernel.places_of("season_shape")]
        self._periods = [
            _Period(p.start, False, None) for p, _ in kernel.places_of("period")
        ]
        for place, _ in kernel.places_of("periodicity"):
            shape = place.start - 1 if place.start - 1 in shapes else None
            self._periods.append(_Period(place.start, True, shape))
        self._timeline = objective.solver.timeline
        self._peaks = Periodogram(self._timeline) if self._periods else None

    @property
    def has_season(self) -> bool:
        """Whether a free period is a season's."""
        return any(period.is_season for period in self._periods)

    def pinned(self, theta: Array) -> Array | None:
        """Return bounds that keep the seasons' periods as in theta, if any is free."""
        places = [p.place for p in self._periods if p.is_season]
        bounds = self._bounds.copy()
        bounds[places] = theta[places, None]
        return bounds if places else None

    def _trials(self, theta: Array, period: _Period) -> Iterator[Array]:
        """Yield theta with other values of one period."""
        assert self._peaks is not None
        own = np.exp(theta[period.place])
        low, high = np.exp(self._bounds[period.place])
        peaks = self._peaks.clearest(low, high, _PEAKS)
        if period.is_season:
            # A peak may be a harmonic, which tells the period more sharply.
            for peak in self._peaks.clearest(low / _HARMONICS, high, _PEAKS):
                peaks += [(np.ceil(low / peak) + k) * peak for k in range(_HARMONICS)]
        peaks += self._peaks.strongest(low, high, _PEAKS)
        peaks += self._peaks.strongest(own / _NEARBY, own * _NEARBY, 1)
        tried = [own]
        for value, keeps_detail in [(own / 2, True), (own * 2, True)] + [
            (p, False) for p in peaks
        ]:
            cycles = self._timeline.extent * np.abs(1 / np.array(tried) - 1 / value)
            if low <= value <= high and cycles.min() > _SAME_CYCLES:
                tried.append(value)
                trial = theta.copy()
                trial[period.place] = np.log(value)
                if keeps_detail and period.shape is not None:
                    # A season's length scale is a share of its period.
                    trial[period.shape] += np.log(own / value)
                yield np.clip(trial, *self._bounds.T)

    def better_than(self, theta: Array, margin: float) -> Array | None:
        """Return theta with the likeliest other periods, if any lose under a margin."""
        if not self._periods:
            return None
        own = self._objective.value(theta)
        best, highest = None, own - margin
        for period in self._periods:
            if best is not None and highest > own:
                theta = best
            for trial in list(self._trials(theta, period)):
                if (value := self._objective.value(trial)) > highest:
                    best, highest = trial, value
        return best
