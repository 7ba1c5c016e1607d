"""Functions of distances and lags: from tables, and in closed form."""

from math import factorial

import numpy as np

from ..fourier.hartley import Array
from .jit import jit

# The Taylor series of 2**-t, highest power first. It is exact to rounding up to a half.
_HALVING = tuple((-np.log(2)) ** n / factorial(n) for n in range(13, -1, -1))
_LOG2_E = float(np.log2(np.e))
# Those of cos(pi t) and sin(pi t) / t in t**2, which are too.
_COSINE, _SINE = (
    tuple((-1) ** (n // 2) * np.pi**n / factorial(n) for n in range(top, -1, -2))
    for top in (22, 21)
)


@jit
def polynomials(table: Array, first: int, bits: Array, values: Array) -> None:
    """Evaluate a table (segments, 8) of powers on [-1, 1], starting at a segment.

    A float's exponent and first four bits pick one of 16 segments in its octave, and
    the other bits are the place within. So no root, logarithm or exponential is taken.
    """
    lowest, highest = first << 48, ((first + len(table)) << 48) - 1
    for i in range(len(bits)):
        b = bits[i] if bits[i] > lowest else lowest
        b = b if b < highest else highest
        s = ((b - lowest) >> 48) & 0xFFFF
        t = (b & ((1 << 48) - 1)) * 2.0**-47 - 1
        square = t * t
        low = table[s, 0] + t * table[s, 1] + square * (table[s, 2] + t * table[s, 3])
        high = table[s, 4] + t * table[s, 5] + square * (table[s, 6] + t * table[s, 7])
        values[i] = low + square * square * high


@jit
def _decay(z: float) -> float:
    """Return ``exp(-z)`` for z up to 300, in a way that vectorises."""
    whole = np.int32(z * _LOG2_E + 0.5)
    t, decay = z * _LOG2_E - whole, 0.0
    for coefficient in _HALVING:
        decay = decay * t + coefficient
    return decay * np.int64((1023 - np.int64(whole)) << 52).view(np.float64)


@jit
def _wave(cycles: float) -> tuple[float, float]:
    """Return the cosine and the sine of some cycles, in a way that vectorises."""
    t, cos, sin = cycles - np.rint(cycles), 0.0, 0.0
    for coefficient in _COSINE:
        cos = cos * (t * t) + coefficient
    for coefficient in _SINE:
        sin = sin * (t * t) + coefficient
    # Those are of half the angle.
    return 1 - 2 * (t * sin) ** 2, 2 * t * sin * cos


@jit
def matern(nu: float, values: Array) -> None:
    """Replace squared distances by the kernel, for nu = 1/2, 3/2, 5/2 or infinity.

    Unlike a table or the library's exponential, this loop vectorises.
    """
    smooth = nu > 3
    linear = 1.0 if 1 < nu < 3 else 0.0
    quadratic = 1 / 3 if 2 < nu < 3 else 0.0
    rate = 0.5 if smooth else 2 * nu
    for i in range(len(values)):
        z = rate * values[i]
        z = z if smooth else np.sqrt(z)
        # Products of smaller values would take the slow path of subnormal numbers.
        z = z if z < 300.0 else 300.0
        decay = _decay(z)
        values[i] = decay + decay * z * (linear + quadratic * z)


@jit
def oscillator(damping: float, values: Array) -> None:
    """Replace squared lags, in radians, by the kernel for a damping below one."""
    frequency = np.sqrt((1 - damping) * (1 + damping))
    cycles, ratio = frequency / (2 * np.pi), damping / frequency
    for i in range(len(values)):
        # The square of a huge lag is infinite, and would have no phase.
        lag = np.sqrt(values[i] if values[i] < 1e300 else 1e300)
        z = damping * lag
        cos, sin = _wave(cycles * lag)
        values[i] = _decay(z if z < 300.0 else 300.0) * (cos + ratio * sin)


@jit
def squared_chords(rate: float, values: Array) -> None:
    """Replace squared lags, in periods, by ``rate * (2 sin(pi lag))**2``."""
    for i in range(len(values)):
        lag = np.sqrt(values[i])
        t, sin = lag - np.rint(lag), 0.0
        for coefficient in _SINE:
            sin = sin * (t * t) + coefficient
        values[i] = 4 * rate * (t * sin) ** 2


@jit
def damped_waves(rates: Array, squares: Array, lags: Array, waves: Array) -> None:
    """Set ``exp(-c lag)`` times ``cos(d lag)`` and ``sin(d lag) / d``, (chains, 2, n).

    Each chain has a rate c, and a square of d that may have either sign.
    """
    for chain in range(len(rates)):
        rate, root = rates[chain], np.sqrt(abs(squares[chain]))
        first, second = waves[chain, 0], waves[chain, 1]
        slowest = rate - root if squares[chain] < 0 else rate
        for i in range(len(lags)):
            # Products of smaller values would take the slow path of subnormal numbers.
            z = slowest * lags[i]
            first[i] = _decay(z if z < 100.0 else 100.0) * (z < 100.0)
        if squares[chain] > 0:
            cycles, inverse = root / (2 * np.pi), 1 / root
            for i in range(len(lags)):
                cos, sin = _wave(cycles * lags[i])
                first[i], second[i] = first[i] * cos, first[i] * sin * inverse
        elif squares[chain] == 0:
            for i in range(len(lags)):
                second[i] = first[i] * lags[i]
        else:
            for i in range(len(lags)):
                second[i] = -first[i] * np.expm1(-2 * root * lags[i]) / (2 * root)
                first[i] -= root * second[i]


@jit
def plain_waves(times: Array, frequencies: Array, waves: Array) -> None:
    """Set (n, 2, m) the cosines and sines at times (n,) of frequencies (m,)."""
    cycles = np.outer(times, frequencies).ravel()
    cosines, sines = np.empty(len(cycles)), np.empty(len(cycles))
    # A flat loop vectorises however few the frequencies are.
    for i in range(len(cycles)):
        cosines[i], sines[i] = _wave(cycles[i])
    for i in range(len(times)):
        for k in range(len(frequencies)):
            at = np.uint64(i * len(frequencies) + k)
            waves[i, 0, k], waves[i, 1, k] = cosines[at], sines[at]
