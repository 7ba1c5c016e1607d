"""Results for independent groups of rows, from a back end for each."""

from __future__ import annotations

from collections.abc import Iterator
from math import hypot

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.groups import Groups, coupling_reach
from .base import Backend, Estimate, Evaluation


class GroupedBackend(Backend):
    """The groups' likelihoods add, and so does what each explains of a variance."""

    def __init__(self, kernel: Kernel, groups: Groups, parts: list[Backend]) -> None:
        self._kernel, self._groups, self._parts = kernel, groups, parts
        self._last: list[Evaluation | None] = [None] * len(parts)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._parts[0].name

    @property
    def variance_error(self) -> float:
        return max(part.variance_error for part in self._parts)

    def _near(self, X: Array) -> Iterator[tuple[Backend, Array]]:
        """Yield each group's back end with the indices of X that the group reaches."""
        reach = coupling_reach(self._kernel.spectrum)
        for dataset, part in zip(self._groups.datasets, self._parts, strict=True):
            box: Box = dataset.geometry.box
            if len(near := np.flatnonzero(box.contains(X, reach))):
                yield part.serving(len(near)), near

    def variance(self, X: Array) -> Estimate:
        prior = self._kernel.variance(X)
        values, error = prior.copy(), 0.0
        for part, near in self._near(X):
            found = part.variance(X[near])
            # In this order, a small variance beside a large prior keeps its digits.
            low, high = np.sort([values[near], found.values], axis=0)
            values[near], error = low - (prior[near] - high), max(error, found.error)
        return Estimate(np.maximum(values, 0), error)

    def covariance(self, X: Array) -> Estimate | None:
        prior = self._kernel.between(X)
        values, error = prior.copy(), 0.0
        for part, near in self._near(X):
            if (found := part.covariance(X[near])) is None:
                return None
            block = np.ix_(near, near)
            values[block] += found.values - prior[block]
            error = max(error, found.error)
        return Estimate(values, error)

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation | None:
        if not self._groups.serve(kernel.spectrum):
            return None
        each = []
        for index, part in enumerate(self._parts):
            if (found := part.likelihood(kernel, order, self._last[index])) is None:
                return None
            self._last[index] = found
            each.append(found)
        size = len(kernel.theta)
        return Evaluation(
            sum(found.value for found in each),
            sum((found.gradient for found in each if order), np.zeros(size)),
            sum(
                (found.information for found in each if order > 1),
                np.zeros((size, size)),
            ),
            sum(found.misfit for found in each),
            all(found.trusted for found in each),
            standard_error=hypot(*(found.standard_error for found in each)),
        )
