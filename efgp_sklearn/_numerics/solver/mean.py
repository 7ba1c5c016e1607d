"""A fitted posterior mean; one by direct sums; and the sum over groups of rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from ..kernel.spectrum import Kernel
from ..support.lazy import Lazy

# The promise is twice tol, and the estimate can itself be low by a third.
_WARNING_FACTOR = 1.3
CAUSES = ("truncation", "aliasing", "iterations", "rounding", "cells")


def no_errors() -> dict[str, Any]:
    """Return the fields of a `Mean` whose errors are nil, or are counted elsewhere."""
    errors = dict.fromkeys(CAUSES, 0.0)
    return {
        "iterations": 0,
        "errors": errors,
        "error_on_rows": 0.0,
        "checked_margin": None,
    }


def stepped(X: Array, axis: int, step: float) -> Array:
    """Return points (n, d) moved along an axis, by more than their rounding."""
    moved = X.copy()
    least = 4 * np.spacing(np.abs(X[:, axis]))
    moved[:, axis] += np.copysign(np.maximum(abs(step), least), step)
    return moved


def central_differences(
    function: Callable[[Array], Array], X: Array, steps: Array
) -> Array:
    """Return the gradient (n, d, k) of a smooth function, by steps (d,)."""
    each = []
    for axis, step in enumerate(steps):
        ahead, behind = stepped(X, axis, step), stepped(X, axis, -step)
        spans = ahead[:, axis] - behind[:, axis]
        each.append((function(ahead) - function(behind)) / spans[:, None])
    return np.stack(each, axis=1)


@dataclass(frozen=True)
class Mean(Lazy, ABC):
    """A fitted posterior mean, in the kernel's units.

    Attributes
    ----------
    errors : dict
        The estimated error from each cause, in the units of ``tol``.
    error_on_rows : float
        The estimated error at the training points alone.
    checked_margin : ndarray of shape (d,) or None
        How far outside the box the error was checked; None for everywhere.
    effects : ndarray of shape (k, p) or None
        Those of the covariates, which a call leaves out.
    """

    iterations: int
    errors: dict[str, float]
    error_on_rows: float
    checked_margin: Array | None
    effects: Array | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def box(self) -> Box:
        """The box that holds the rows."""

    @property
    @abstractmethod
    def modes(self) -> Modes:
        """The number of frequencies on each axis."""

    @property
    def low_rank_features(self) -> int:
        """The number of features beside the modes."""
        return 0

    @abstractmethod
    def __call__(self, X: Array) -> Array:
        """Return the mean (n, k) at X (n, d)."""

    def gradient(self, X: Array, steps: Array) -> Array:
        """Return the gradient (n, d, k) at X (n, d); differences take steps (d,)."""
        return central_differences(self, X, steps)

    def _size_of(self, kernel: Kernel) -> int:
        """Return how many parts a kernel has for this mean: by default, Gaussians."""
        return len(kernel.spectrum.mixture)

    @abstractmethod
    def _term(self, kernel: Kernel, parts: slice, /) -> Mean:
        """Return the mean of one term, which has this run of the sum's parts."""

    def term(self, kernels: list[Kernel], place: int) -> Mean:
        """Return the mean of one of some kernels that add up to this mean's own."""
        kernel, start = kernels[place], sum(map(self._size_of, kernels[:place]))
        mean = self._term(kernel, slice(start, start + self._size_of(kernel)))
        if self.effects is None:
            return mean
        share = kernel.effects / (sum(each.effects for each in kernels) + 1e-300)
        return replace(mean, effects=share * self.effects)

    def terms(self, kernels: list[Kernel]) -> list[Mean]:
        """Return the mean of each such `term`."""
        return [self.term(kernels, place) for place in range(len(kernels))]

    @property
    def checked_outside(self) -> bool:
        """Whether the errors hold everywhere."""
        return self.checked_margin is None

    def unchecked(self, X: Array) -> Array:
        """Return which of X (n, d) lie where the errors were not checked."""
        if self.checked_margin is None:
            return np.zeros(len(X), dtype=bool)
        return ~self.box.contains(X, self.checked_margin)

    @property
    def error(self) -> float:
        """The estimated total error, in the units of ``tol``."""
        return float(np.linalg.norm(list(self.errors.values())))

    def meets(self, tol: float) -> bool:
        """Return whether the estimated error keeps the promise of a tolerance."""
        return self.error <= _WARNING_FACTOR * tol


@dataclass(frozen=True)
class DirectMean(Mean):
    """Eq. 3 by direct sums, for a few places X (n, d) and their duals (k, n)."""

    kernel: Kernel
    X: Array
    duals: Array

    @classmethod
    def of(cls, kernel: Kernel, X: Array, duals: Array) -> DirectMean:
        """Return the mean for exact dual weights."""
        return cls(**no_errors(), kernel=kernel, X=X, duals=duals)

    @property
    def box(self) -> Box:
        return Box.around(self.X)

    @property
    def modes(self) -> Modes:
        return ()

    def _term(self, kernel: Kernel, gaussians: slice) -> Mean:
        return replace(self, kernel=kernel)

    def __call__(self, X: Array) -> Array:
        pieces = chunks(len(X), max(1, 2**18 // len(self.X)))
        return np.vstack(
            [self.kernel.between(X[p], self.X) @ self.duals.T for p in pieces]
        )

    def gradient(self, X: Array, steps: Array) -> Array:
        found = np.empty((*X.shape, len(self.duals)))
        for piece in chunks(len(X), max(1, 2**18 // len(self.X))):
            for axis, unit in enumerate(np.eye(X.shape[1])):
                directions = np.broadcast_to(unit, X[piece].shape)
                slopes = self.kernel.slope_between(X[piece], directions, self.X)
                found[piece, axis] = slopes @ self.duals.T
        return found


@dataclass(frozen=True)
class GroupedMean(Mean):
    """The groups' means, the largest first. None is felt past a reach (d,)."""

    parts: tuple[Mean, ...]
    reach: Array

    @classmethod
    def of(cls, parts: list[Mean], reach: Array) -> GroupedMean:
        """Return the sum, with the worst of each error."""
        return cls(
            max(part.iterations for part in parts),
            max(parts, key=lambda part: part.error).errors,
            max(min(part.error_on_rows, part.error) for part in parts),
            None,
            tuple(parts),
            reach,
        )

    @property
    def box(self) -> Box:
        return Box.around(np.vstack([[p.box.lower, p.box.upper] for p in self.parts]))

    @property
    def modes(self) -> Modes:
        return self.parts[0].modes

    @property
    def checked_outside(self) -> bool:
        return all(part.checked_outside for part in self.parts)

    def unchecked(self, X: Array) -> Array:
        each = [p.unchecked(X) & p.box.contains(X, self.reach) for p in self.parts]
        return np.any(each, axis=0)

    def _term(self, kernel: Kernel, gaussians: slice) -> Mean:
        return replace(
            self, parts=tuple(p._term(kernel, gaussians) for p in self.parts)
        )

    def __call__(self, X: Array) -> Array:
        values = np.zeros((len(X), self.parts[0](X[:1]).shape[1]))
        for part in self.parts:
            if (near := part.box.contains(X, self.reach)).any():
                values[near] += part(X[near])
        return values

    def gradient(self, X: Array, steps: Array) -> Array:
        values = np.zeros((*X.shape, self.parts[0](X[:1]).shape[1]))
        for part in self.parts:
            if (near := part.box.contains(X, self.reach)).any():
                values[near] += part.gradient(X[near], steps)
        return values
