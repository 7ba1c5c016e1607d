"""A product of seasons as a comb of spectral lines."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ..fourier.hartley import Array
from ..kernel.on_line import Shape
from ..support.resources import TooLargeError

# More lines than this would make more features or states than any solve could take.
_MOST_LINES = 5000


def season_values(season: Shape, lags: Array) -> Array:
    """Return the kernel at some lags."""
    sines = np.sin(np.pi * np.fmod(lags, season.scale) / season.scale)
    return np.exp(np.maximum(-2 * (sines / season.form) ** 2, -300))


def _harmonics(season: Shape, negligible: float) -> float:
    """Bound the last harmonic whose share of the variance is not negligible."""
    depth = max(-np.log(negligible), 1)
    # The shares are a Skellam distribution, and this is Bernstein's inequality.
    return float(np.sqrt(2 * depth) / season.form + 2 * depth / 3)


def _require_few(count: float) -> None:
    if count > _MOST_LINES:
        raise TooLargeError(
            "A periodic term is so sharp that it has thousands of harmonics. Use a "
            "longer length scale in it."
        )


@dataclass(frozen=True)
class Comb:
    """Lines whose frequencies are whole multiples (lines, seasons) of the seasons'.

    Attributes
    ----------
    phases : int
        If not zero, the one season is *folded*: it is seen at so many equispaced phases
        alone, where each line stands for all the harmonics that look like it.
    error : float
        The share of the variance that the lines leave out.
    """

    orders: Array
    phases: int = 0
    error: float = 0.0

    @classmethod
    def of(cls, seasons: list[Shape], negligible: float, phases: float) -> Comb:
        """Return the lines that leave out a negligible share, or fold if that saves."""
        with suppress(TooLargeError):
            if (comb := cls._unfolded(seasons, negligible)).size <= phases:
                return comb
        _require_few(phases / 2)
        return cls(np.arange(phases // 2 + 1, dtype=np.intp)[:, None], int(phases))

    @classmethod
    def _unfolded(cls, seasons: list[Shape], negligible: float) -> Comb:
        comb = cls(np.zeros((1, 0), np.intp))
        for count, season in enumerate(seasons, 1):
            last = _harmonics(season, negligible / 10)
            _require_few(last)
            _require_few(len(comb.orders) * last / 20)
            own = np.arange(-int(last), int(last) + 1, dtype=np.intp)
            orders = np.column_stack(
                [comb.orders.repeat(len(own), axis=0), np.tile(own, len(comb.orders))]
            )
            # A line and its mirror image are one.
            orders = orders[orders[:, :-1].any(axis=1) | (orders[:, -1] >= 0)]
            shares = cls(orders).shares(seasons[:count])
            weakest = np.argsort(shares)
            dropped = weakest[:-1][np.cumsum(shares[weakest[:-1]]) <= negligible]
            error = comb.error + shares[dropped].sum()
            comb = cls(np.delete(orders, dropped, axis=0), 0, error)
        _require_few(len(comb.orders))
        return comb

    @property
    def is_wave(self) -> Array:
        """Which lines have a sine as well as a cosine."""
        return np.asarray(self.orders.any(axis=1)) & (
            (2 * self.orders != self.phases).all(axis=1) | (not self.phases)
        )

    @property
    def size(self) -> int:
        """The number of cosines and sines."""
        return len(self.orders) + int(self.is_wave.sum())

    def frequencies(self, seasons: list[Shape]) -> Array:
        """Return each line's cycles per unit of time."""
        return self.orders @ np.array([1 / season.scale for season in seasons])

    def shares(self, seasons: list[Shape]) -> Array:
        """Return each line's share of the variance."""
        if self.phases:
            lags = seasons[0].scale * np.arange(self.phases, dtype=float) / self.phases
            each = fft.rfft(season_values(seasons[0], lags)).real / self.phases
            # Smaller shares are rounding.
            each = np.maximum(each, 1e-17)
        else:
            sharpness = np.array([season.form**-2 for season in seasons])
            each = special.ive(np.abs(self.orders), sharpness).prod(axis=1)
        return each * (1 + self.is_wave)

    def between_phases(self, season: Shape, times: Array) -> Array:
        """Return (n, 2, lines) a folded comb's waves, as the season continues them.

        This is Nystrom's extension, so covariances with the phases stay exact.
        """
        phases = season.scale * np.arange(self.phases, dtype=float) / self.phases
        sums = fft.rfft(season_values(season, times[:, None] - phases))
        sums *= (1 + self.is_wave) / (self.phases * self.shares([season]))
        return np.stack([sums.real, -sums.imag], axis=1)
