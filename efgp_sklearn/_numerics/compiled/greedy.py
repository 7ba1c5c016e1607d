"""Choose rows one by one, each time the one that most reduces a target's variance.

Every array has a row for each target, and a column for each of its candidates. Given
the rows chosen so far, ``variances`` are the candidates' own, noise included, and
``covariances`` are with the target. A step is one of a pivoted Cholesky factorisation.
"""

import numpy as np

from ..fourier.hartley import Array
from .jit import jit


@jit
def squared_distances(
    points: Array, centres: Array, rates: Array, slant: float, squares: Array
) -> None:
    """Fill the `Squares` from centres (d, targets) to points (d, targets, c)."""
    last = len(rates) - 1
    for t in range(len(squares)):
        for axis in range(len(rates)):
            x, across, rate = centres[axis, t], centres[last, t], rates[axis]
            lean = slant if axis == last - 1 else 0.0
            for c in range(squares.shape[1]):
                gap = points[axis, t, c] - x + lean * (points[last, t, c] - across)
                squares[t, c] = (squares[t, c] if axis else 0.0) + rate * gap * gap


@jit
def choose(covariances: Array, variances: Array, chosen: Array) -> None:
    """Set each target's best candidate. One of infinite variance is never better."""
    for t in range(len(chosen)):
        best, most = 0, -1.0
        for c in range(variances.shape[1]):
            gain = covariances[t, c] * covariances[t, c] / variances[t, c]
            if gain > most and variances[t, c] < np.inf:
                best, most = c, gain
        chosen[t] = best


@jit
def condition(
    step: int,
    chosen: Array,
    kernel: Array,
    noise: Array,
    factor: Array,
    covariances: Array,
    variances: Array,
) -> None:
    """Condition on the chosen candidates, whose ``kernel`` with the others is given.

    ``factor`` (targets, steps, candidates) gets a column.
    """
    for t in range(len(chosen)):
        pivot, column = chosen[t], factor[t, step]
        for c in range(len(column)):
            column[c] = kernel[t, c]
        for j in range(step):
            earlier, weight = factor[t, j], factor[t, j, pivot]
            for c in range(len(column)):
                column[c] -= weight * earlier[c]
        scale = 1 / np.sqrt(variances[t, pivot])
        explained = covariances[t, pivot] * scale
        for c in range(len(column)):
            column[c] *= scale
            covariances[t, c] -= explained * column[c]
            # Rounding must not take a variance below its noise.
            left = variances[t, c] - column[c] * column[c]
            variances[t, c] = left if left > noise[t, c] else noise[t, c]
        variances[t, pivot] = np.inf
