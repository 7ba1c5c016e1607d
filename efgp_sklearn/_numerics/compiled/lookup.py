"""Radial functions from tables that the bits of a squared distance index.

A float's exponent and first four bits pick one of 16 segments in its octave, and
the other bits are the place within. So no root, logarithm or exponential is taken.
"""

from ..fourier.hartley import Array
from .jit import jit


@jit
def polynomials(table: Array, first: int, bits: Array, values: Array) -> None:
    """Evaluate a table (segments, 8) of powers on [-1, 1], starting at a segment."""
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
