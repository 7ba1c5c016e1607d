"""Several vectors side by side, so that one read of a matrix serves them all.

A *bundle* is an array (n, BUNDLE) with a vector in each column, or else a single
vector (n,). Sparse products take little longer for the first than for the second.
"""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .threads import map_in_threads

# A row of a bundle fills one line of the cache.
BUNDLE = 8
# Fewer vectors than this are quicker one by one.
LEAST_BUNDLE = 3


def whole_bundles(count: int) -> int:
    """Return the columns of as many bundles as so many vectors take."""
    return -(-count // BUNDLE) * BUNDLE


def aligned_zeros(shape: tuple[int, ...]) -> NDArray[Any]:
    """Return zeros that start on a line of the cache."""
    space = np.zeros(prod(shape) + BUNDLE)
    first = -space.__array_interface__["data"][0] // space.itemsize % BUNDLE
    return space[first : first + prod(shape)].reshape(shape)


def bundled(vectors: NDArray[Any]) -> NDArray[Any]:
    """Return up to `BUNDLE` vectors (k, n) as columns, with zeros in the spare ones."""
    bundle = aligned_zeros((vectors.shape[1], BUNDLE))
    bundle[:, : len(vectors)] = vectors.T
    return bundle


def in_bundles(
    function: Callable[[NDArray[Any]], NDArray[Any]],
    vectors: NDArray[Any],
    together: bool = True,
) -> NDArray[Any]:
    """Apply a linear map of bundles to vectors (k, n); one by one unless together."""
    if len(vectors) < LEAST_BUNDLE or not together:
        return np.array([function(np.ascontiguousarray(each)) for each in vectors])
    images = np.zeros(0)
    for start in range(0, len(vectors), BUNDLE):
        image = function(bundled(run := vectors[start : start + BUNDLE]))
        images = images if start else np.empty((len(vectors), len(image)))
        images[start : start + BUNDLE] = image.T[: len(run)]
    return images


def by_column(
    function: Callable[[NDArray[Any]], NDArray[Any]], bundle: NDArray[Any]
) -> NDArray[Any]:
    """Apply a linear map from vectors (n,) to vectors (n,) to a bundle."""
    if bundle.ndim == 1:
        return function(bundle)
    vectors = np.ascontiguousarray(bundle.T)
    images = map_in_threads(lambda x: function(x) if x.any() else x, vectors)
    return bundled(np.array(images))


def summed(bundles: list[NDArray[Any]]) -> NDArray[Any]:
    """Return the sum of some bundles, in the memory of the first."""
    total, *others = bundles
    for other in others:
        total += other
    return total
