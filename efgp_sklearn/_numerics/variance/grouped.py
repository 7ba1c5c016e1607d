"""Variances for independent groups of rows, from those of each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.groups import Groups, coupling_reach
from ..solver.queries import Values
from .base import Estimate, Variances


class GroupedVariances(Variances):
    """What the groups explain of a variance adds up."""

    def __init__(self, kernel: Kernel, groups: Groups, parts: list[Variances]) -> None:
        self.kernel, self._groups, self._parts = kernel, groups, parts

    @property
    def name(self) -> str:
        return self._parts[0].name

    @property
    def variance_error(self) -> float:
        return max(part.variance_error for part in self._parts)

    def _near(self, X: Array) -> Iterator[tuple[Variances, Array]]:
        """Yield each group's variances with the indices of X that the group reaches."""
        reach = coupling_reach(self.kernel.spectrum)
        for dataset, part in zip(self._groups.datasets, self._parts, strict=True):
            box: Box = dataset.geometry.box
            if len(near := np.flatnonzero(box.contains(X, reach))):
                yield part.serving(len(near)), near

    def variance_of(self, queries: Values) -> Estimate:
        prior = queries.prior()
        whole = Estimate(values := prior.copy())
        for part, near in self._near(queries.X):
            found = part.variance_of(queries[near])
            # In this order, a small variance beside a large prior keeps its digits.
            low, high = np.sort([values[near], found.values], axis=0)
            values[near] = np.maximum(low - (prior[near] - high), 0)
            whole = whole.or_worse(found.error, found.cause)
        return whole

    def covariance(self, X: Array) -> Estimate | None:
        prior = self.kernel.between(X)
        values, error = prior.copy(), 0.0
        for part, near in self._near(X):
            if (found := part.covariance(X[near])) is None:
                return None
            block = np.ix_(near, near)
            values[block] += found.values - prior[block]
            error = max(error, found.error)
        return Estimate(values, error)
