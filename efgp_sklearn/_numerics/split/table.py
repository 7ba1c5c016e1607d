"""Products for rows that nearly fill a table, such as stations by days.

If every factor of the kernel depends on one side of the table alone, each term is a
Kronecker product of two small dense matrices: ``(A x B) vec(T) = vec(A T B)``.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..data.rows import Rows, chunks, distinct_points
from ..fourier.hartley import Array
from ..kernel.radial import Term, TermSum
from ..support.bundles import by_column

# Sorted days are correlated only near the diagonal. Entries below rounding are nil.
_BLOCK_COLUMNS, _NIL = 96, 1e-16


def _axis_groups(terms: tuple[Term, ...]) -> list[Array]:
    """Return masks (d,) of the axes that factors join, directly or through others."""
    groups: list[Array] = []
    for factor in (factor for term in terms for factor in term.factors):
        axes = np.isfinite(factor.length_scale)
        joined = np.any([axes, *(g for g in groups if (g & axes).any())], axis=0)
        groups = [*(g for g in groups if not (g & axes).any()), joined]
    return groups


def _count(X: Array, axes: Array) -> int:
    return len(distinct_points(X[:, axes])[0])


@dataclass(frozen=True)
class Table:
    """The axes (d,) of the first side, and the numbers of places on both sides."""

    axes: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, rows: Rows, sample: Array, terms: tuple[Term, ...]) -> Table | None:
        """Return the table of some rows under a kernel's terms, if it may be small."""
        if len(groups := _axis_groups(terms)) < 2:
            return None
        axes = min(groups, key=lambda group: _count(sample, group))
        if _count(sample, axes) == len(sample):
            return None
        X = rows.load().X
        return cls(axes, (_count(X, axes), _count(X, ~axes)))

    @property
    def entries(self) -> float:
        """Those of one term's two matrices."""
        return float(self.shape[0]) ** 2 + float(self.shape[1]) ** 2

    def nanoseconds(self, terms: tuple[Term, ...]) -> float:
        """Return the rough time of a product on one core."""
        whole = sum(
            term.varies[self.axes].any() & term.varies[~self.axes].any()
            for term in terms
        )
        cells = float(self.shape[0]) * self.shape[1]
        return (
            cells * (10 + 0.05 * whole * sum(self.shape))
            + len(terms) * self.entries / 4
        )

    def bytes(self, terms: tuple[Term, ...]) -> float:
        """Return the memory of two kernels' matrices, and of a product's tables."""
        return 8 * (
            3 * len(terms) * self.entries + 10.0 * self.shape[0] * self.shape[1]
        )


class _Banded:
    """A symmetric matrix in blocks of columns, without the rows that are nil there."""

    def __init__(self, matrix: Array) -> None:
        self._blocks = []
        for columns in chunks(len(matrix), _BLOCK_COLUMNS):
            felt = np.flatnonzero(np.abs(matrix[columns]).max(axis=0) > _NIL)
            rows = slice(felt[0], felt[-1] + 1)
            self._blocks.append((rows, matrix[rows, columns].copy()))

    def __call__(self, table: Array) -> Array:
        """Multiply each row of a table by the matrix."""
        return np.hstack([table[:, rows] @ block for rows, block in self._blocks])


class TableProducts:
    """Some terms between points X (n, d) on a table."""

    def __init__(self, table: Table, X: Array, terms: tuple[Term, ...]) -> None:
        self._sides = table.axes, ~table.axes
        (first, row), (second, column) = (distinct_points(X * a) for a in self._sides)
        self._places, self._shape = (first, second), (len(first), len(second))
        self._cells = row * len(second) + column
        self._known: dict[tuple, _Banded] = {}
        self._terms = [self._matrices(term) for term in terms]

    def _matrices(self, term: Term) -> tuple[float, _Banded | None, _Banded | None]:
        """Return a term's coefficient and its two matrices; None stands for ones."""
        found: list[_Banded | None] = []
        for axes, places in zip(self._sides, self._places, strict=True):
            own = tuple(
                f for f in term.factors if np.isfinite(f.length_scale[axes]).any()
            )
            if own and (key := tuple(factor.key for factor in own)) not in self._known:
                self._known[key] = _Banded(
                    TermSum((Term(1.0, own),), 0.0).between(places)
                )
            found.append(self._known[key] if own else None)
        return term.coefficient, found[0], found[1]

    def with_terms(self, terms: tuple[Term, ...]) -> TableProducts:
        """Return the products of other terms, which share the matrices that stay."""
        other = copy(self)
        other._known = self._known.copy()
        other._terms = [other._matrices(term) for term in terms]
        used = {id(matrix) for term in other._terms for matrix in term[1:]}
        other._known = {k: m for k, m in other._known.items() if id(m) in used}
        return other

    def _times(self, x: Array) -> Array:
        cells = np.bincount(self._cells, x, self._shape[0] * self._shape[1])
        table, total = cells.reshape(self._shape), np.zeros(self._shape)
        for coefficient, A, B in self._terms:
            part = table.sum(axis=0, keepdims=True) if A is None else table
            part = part.sum(axis=1, keepdims=True) if B is None else B(part)
            total += coefficient * (part if A is None else A(part.T).T)
        return total.ravel()[self._cells]

    def __call__(self, bundle: Array) -> Array:
        """Multiply a bundle by the matrix."""
        return by_column(self._times, bundle)
