"""Notice when two reads of Dask collections give other rows, or other pairs.

A graph does not show what a user's own functions do. The covariances of X, y and the
weights do not depend on the order of the rows, and any change of partners moves them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.data.rows import CHUNK_ROWS, Rows, add, chunks
from .._numerics.fourier.hartley import Array
from .graphs import PERSIST_ADVICE

# New partners move a correlation by about 1 / sqrt(rows), and rounding by far less.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Checksum:
    """The number of rows, and the means (c,) and scatter (c, c) of their columns."""

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, rows: Rows, piece: slice) -> Checksum:
        """Return the checksum of a slice of loaded rows."""
        weights = [] if rows.counts is None else [rows.counts[piece]]
        columns = np.array([*rows.X[piece].T, *rows.y[piece].T, *weights])
        mean = columns.mean(axis=1)
        columns -= mean[:, None]
        return cls(columns.shape[1], mean, np.einsum("in,jn->ij", columns, columns))

    def __add__(self, other: Checksum) -> Checksum:
        count = self.count + other.count
        share, gap = other.count / count, other.mean - self.mean
        between = self.count * share * np.outer(gap, gap)
        return Checksum(
            count, self.mean + share * gap, self.scatter + other.scatter + between
        )

    def require_same(self, other: Checksum | None) -> None:
        """Raise unless another read gave the same rows, in any order."""
        # The second term covers the rounding of a column that is nearly constant.
        unit = np.sqrt(np.diag(self.scatter) / self.count) + _ROUNDING * abs(self.mean)
        allowed = _ROUNDING * self.count * np.outer(unit, unit)
        if (
            other is None
            or other.count != self.count
            or (abs(other.mean - self.mean) > _ROUNDING * unit).any()
            or (abs(other.scatter - self.scatter) > allowed).any()
        ):
            raise ValueError(
                "X, y or sample_weight changed between two reads, or their rows were "
                f"paired differently, as after a random step. {PERSIST_ADVICE}"
            )


@dataclass(frozen=True)
class Checked:
    """A sum over some rows, with their checksum."""

    value: Any
    checksum: Checksum

    @classmethod
    def of(cls, function: Callable[[Rows], Any], rows: Rows) -> Checked:
        """Apply a function to loaded rows."""
        value = function(rows)
        pieces = chunks(len(rows), CHUNK_ROWS)
        return cls(value, add(Checksum.of(rows, piece) for piece in pieces))

    def __add__(self, other: Checked) -> Checked:
        return Checked(add([self.value, other.value]), self.checksum + other.checksum)
