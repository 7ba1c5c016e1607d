"""Hartley sums of scattered points, from their Legendre moments in equal cells.

In a cell of centre c and half-width a, in radians, and at the position u in [-1, 1],

    exp(i k (c + a u)) = exp(i k c) sum_l (2 l + 1) i**l j_l(k a) P_l(u),

with j_l the spherical Bessel functions. Several axes take products of these, up to a
total degree.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np
from scipy import fft, special

from .hartley import Array, Modes, mirror, shape_of

# Up to these products for each cell and mode, a dense matrix beats three FFTs.
_DENSE_PRODUCTS = 250
_BLOCK_ENTRIES = 2**16


@cache
def degrees_up_to(degree: int, active: tuple[bool, ...]) -> tuple[Modes, ...]:
    """Return each moment's degree on each axis, in rising order of their total."""
    each = product(*(range(degree * on + 1) for on in active))
    kept = (degrees for degrees in each if sum(degrees) <= degree)
    return tuple(sorted(kept, key=lambda degrees: (sum(degrees), degrees[::-1])))


def truncation_error(half_width: Array | float, degree: int) -> Array:
    """Return the first term that a degree leaves out of a wave, for these radians."""
    return np.power(half_width, degree + 1) / np.prod(
        np.arange(1, 2 * degree + 2, 2, dtype=np.intp)
    )


class _Axis:
    """Sums over an axis of cells that span ``[-reach, reach]``, for some modes (m,)."""

    def __init__(self, count: int, reach: float, modes: Array) -> None:
        self._modes, self._half = modes, reach / count
        self._dense = count * len(modes) <= _DENSE_PRODUCTS * (count + len(modes))
        # Cell numbers about the middle; at a step of 2 a, these are exact.
        cells = np.arange(count, dtype=np.intp) - (count - 1) / 2
        if self._dense:
            self._waves = np.exp(2j * self._half * np.outer(cells, modes))
            return
        # Bluestein's convolution: 2 k c = k**2 + c**2 - (k - c)**2.
        gaps = modes[0] - cells[-1] + np.arange(count + len(modes) - 1, dtype=np.intp)
        self._before, self._after = self._chirp(cells), self._chirp(modes)
        self._filter = fft.fft(self._chirp(gaps).conj(), fft.next_fast_len(len(gaps)))

    def _chirp(self, numbers: Array) -> Array:
        return np.exp(1j * self._half * numbers.astype(float) ** 2)

    def _factor(self, degree: int) -> Array:
        bessel = special.spherical_jn(degree, np.abs(self._modes) * self._half)
        return (2 * degree + 1) * (1j * np.sign(self._modes)) ** degree * bessel

    def add(self, moments: Array, degree: int, sums: Array) -> None:
        """Add the terms of moments (n, cells) of one degree to sums (n, m)."""
        factor, count = self._factor(degree), moments.shape[1]
        if self._dense:
            waves = self._waves * factor
            if np.isrealobj(moments):
                sums, waves = sums.view(float), waves.view(float)
            sums += moments @ waves
            return
        factor, length = factor * self._after, len(self._filter)
        step = max(1, _BLOCK_ENTRIES // length)
        for start in range(0, len(moments), step):
            block = fft.fft(moments[start : start + step] * self._before, length)
            block *= self._filter
            block = fft.ifft(block, overwrite_x=True)
            sums[start : start + step] += (
                factor * block[:, count - 1 :][:, : len(factor)]
            )


def hartley_sums(moments: dict[Modes, Array], reach: Array, modes: Modes) -> Array:
    """Return ``sum_n strength[n] cas(j . phase[n])``, as far as some moments carry it.

    ``moments`` maps degrees (d,) to that moment in each cell of a box, whose phases
    span ``[-reach, reach]`` (d,).
    """
    ndim = len(modes)
    for axis in range(ndim - 1, -1, -1):
        # The strengths are real, so half of one axis tells the rest.
        own = np.arange(
            0 if axis == ndim - 1 else -modes[axis], modes[axis] + 1, dtype=np.intp
        )
        *others, count = next(iter(moments.values())).shape
        along = _Axis(count, reach[axis], own)
        by_rest = defaultdict(list)
        for degrees, values in moments.items():
            by_rest[degrees[:-1]].append((degrees[-1], values))
        moments = {}
        for rest, terms in by_rest.items():
            sums = np.zeros((*others, len(own)), complex)
            for degree, values in terms:
                flat = np.ascontiguousarray(values).reshape(-1, count)
                along.add(flat, degree, sums.reshape(-1, len(own)))
            moments[rest] = np.moveaxis(sums, -1, 0)
    half, series = moments[()], np.empty(shape_of(modes))
    np.subtract(half.real, half.imag, out=mirror(series, ndim)[..., modes[-1] :])
    np.add(half.real, half.imag, out=series[..., modes[-1] :])
    return series
