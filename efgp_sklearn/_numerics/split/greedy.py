"""Neighbours by what they tell, where no one distance ranks them.

From a target's candidates, each step takes the row that most reduces its variance.
"""

from __future__ import annotations

import numpy as np

from .. import compiled
from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.radial import Term, evaluate

# Entries of the factors that are worked on at once.
_FACTOR_ENTRIES = 2**20


def _chosen(
    terms: tuple[Term, ...], X: Array, noise: Array, Z: Array, near: Array, count: int
) -> Array:
    points, own = np.array([x[near] for x in X.T]), noise[near]

    def kernel_with(centres: Array) -> Array:
        def squares(rates: Array, slant: float) -> Array:
            result = np.empty(near.shape)
            compiled.greedy.squared_distances(points, centres, rates, slant, result)
            return result

        return evaluate(terms, squares)

    covariances, targets = kernel_with(Z.T.copy()), np.arange(len(Z), dtype=np.intp)
    variances = np.where(near < 0, np.inf, own + sum(t.variance for t in terms))
    factor = np.empty((len(Z), count, near.shape[1]))
    found, best = np.empty((len(Z), count), np.int32), np.empty(len(Z), np.intp)
    for step in range(count):
        compiled.greedy.choose(covariances, variances, best)
        used_up = np.isinf(variances[targets, best])
        found[:, step] = np.where(used_up, -1, near[targets, best])
        kernel = kernel_with(points[:, targets, best].copy())
        compiled.greedy.condition(
            step, best, kernel, own, factor, covariances, variances
        )
    return found


def most_telling(
    terms: tuple[Term, ...], X: Array, noise: Array, Z: Array, near: Array, count: int
) -> Array:
    """Return the best ``count`` of each target's candidates, the best first.

    The targets are Z (n, d), and their candidates (n, m) are among rows X of this
    noise. Where there are too few, -1 stands for one.
    """
    pieces = chunks(len(Z), max(1, _FACTOR_ENTRIES // (count * near.shape[1])))
    return np.vstack([_chosen(terms, X, noise, Z[p], near[p], count) for p in pieces])
