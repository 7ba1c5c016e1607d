"""What a posterior may be asked for: linear functionals of the field.

A functional L has the posterior mean ``L m``, and the variance

    L L k - (L k)' inverse(C) (L k).

So an algorithm needs only its prior variance, its covariance with the rows, and its
value on a mean. Any covariates are left to `inference.effect_spread`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.radial import TermSum
from ..kernel.spectrum import Kernel
from ..support.lazy import Lazy, lazy
from .mean import Mean

Self = TypeVar("Self", bound="Values")
# The values that are held at once, while a mean is averaged.
_AVERAGED_ENTRIES = 2**22


@dataclass(frozen=True)
class Values(Lazy):
    """The field of a kernel at points X (n, d). Other queries at points extend it."""

    kernel: Kernel
    X: Array

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self: Self, which: Array | slice) -> Self:
        return replace(self, X=self.X[which])

    def prior(self) -> Array:
        """Return the prior variances (n,)."""
        return self.kernel.variance(self.X)

    def between(self, whole: Kernel | TermSum, points: Array) -> Array:
        """Return the covariances (n, m) with the field at points (m, d).

        ``whole`` is the field's kernel, in whichever form is quickest.
        """
        return whole.between(self.X, points)

    def of(self, mean: Mean) -> Array:
        """Return the queries' values (n, k) on a mean."""
        return mean(self.X)


@dataclass(frozen=True)
class TermValues(Values):
    """One term of the field. Its kernel is at a place among the ``terms`` of a sum."""

    terms: list[Kernel]
    place: int

    @property
    def gaussians(self) -> slice:
        """The term's run of the sum's Gaussians."""
        start = sum(len(term.spectrum.mixture) for term in self.terms[: self.place])
        return slice(start, start + len(self.kernel.spectrum.mixture))

    def between(self, whole: Kernel | TermSum, points: Array) -> Array:
        return self.kernel.between(self.X, points)

    def of(self, mean: Mean) -> Array:
        return mean.term(self.terms, self.place)(self.X)


@dataclass(frozen=True)
class FieldSlopes(Values):
    """The field's derivative along a direction (n, d) at each point.

    A direction should be about as long as the rows resolve. The results are then of the
    size of values, and are held to the same accuracy. ``steps`` (d,) suit differences.
    """

    directions: Array
    steps: Array

    def __getitem__(self, which: Array | slice) -> FieldSlopes:
        return replace(self, X=self.X[which], directions=self.directions[which])

    def prior(self) -> Array:
        return self.kernel.slope_variance(self.X, self.directions)

    def between(self, whole: Kernel | TermSum, points: Array) -> Array:
        return self.kernel.slope_between(self.X, self.directions, points)

    def of(self, mean: Mean) -> Array:
        # A point's directions come one after the other, and share its gradient.
        first = np.r_[True, (self.X[1:] != self.X[:-1]).any(axis=1)]
        gradients = mean.gradient(self.X[first], self.steps)
        places = np.cumsum(first, dtype=np.intp) - 1
        return np.einsum("ndk,nd->nk", gradients[places], self.directions)

    @lazy
    def difference(self) -> tuple[Array, Array, Array]:
        """The points a step ahead and behind, and their distance (n,) in directions."""
        steps = np.maximum(self.steps, 4 * np.spacing(np.abs(self.X)))
        nudges = self.directions / np.abs(self.directions / steps).max(axis=1)[:, None]
        ahead, behind = self.X + nudges, self.X - nudges
        spans = np.einsum("ij,ij->i", ahead - behind, self.directions / self.steps**2)
        return (
            ahead,
            behind,
            spans / np.sum((self.directions / self.steps) ** 2, axis=1),
        )


@dataclass(frozen=True)
class Averages:
    """The field's weighted means over groups of points X (m, d), which lie in order.

    Attributes
    ----------
    weights : ndarray of shape (m,)
        They add up to one in each group.
    starts : ndarray of shape (n + 1,)
        Where each group begins, and the last one ends.
    """

    X: Array
    weights: Array
    starts: Array

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, which: Array | slice) -> Averages:
        firsts, sizes = self.starts[:-1][which], np.diff(self.starts)[which]
        if np.array_equal(firsts, self.starts[:-1]):
            return self
        starts = np.r_[0, np.cumsum(sizes)]
        points = np.repeat(firsts - starts[:-1], sizes)
        points += np.arange(len(points), dtype=np.intp)
        return Averages(self.X[points], self.weights[points], starts)

    def group(self, index: int) -> tuple[Array, Array]:
        """Return one group's points and weights."""
        run = slice(*self.starts[index : index + 2])
        return self.X[run], self.weights[run]

    @property
    def labels(self) -> Array:
        """Each point's group (m,)."""
        return np.repeat(np.arange(len(self), dtype=np.intp), np.diff(self.starts))

    def averaged(self, values: Array) -> Array:
        """Return the groups' means (n, k) of values (m, k) at the points."""
        return np.add.reduceat(self.weights[:, None] * values, self.starts[:-1])

    def of(self, mean: Mean) -> Array:
        """Return the groups' values (n, k) on a mean."""
        totals, labels = np.zeros((len(self), mean(self.X[:1]).shape[1])), self.labels
        for piece in chunks(len(self.X), _AVERAGED_ENTRIES // totals.shape[1]):
            weighted = self.weights[piece, None] * mean(self.X[piece])
            for total, column in zip(totals.T, weighted.T, strict=True):
                total += np.bincount(labels[piece], column, len(self))
        return totals
