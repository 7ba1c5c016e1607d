"""A balanced k-d tree on points (n, 4), and searches in it.

The tree is implicit. Node 1 is the root, node k has the children 2k and 2k + 1, and the
last half of the nodes are leaves. Leaf j of L holds the points from ``j n // L`` on.
``boxes`` (2 L, 8) has each node's lower corner, then its upper one.

SciPy's tree can neither search among earlier points nor stream its pairs.
"""

import numpy as np

from ..fourier.hartley import Array
from .jit import jit

# No tree is deeper than this.
_STACK = 64


@jit
def _select(
    points: Array, order: Array, axis: int, low: int, high: int, k: int
) -> None:
    """Move the k-th least of points low to high into its place, by Hoare's method."""
    while low < high:
        pivot, i, j = points[k, axis], low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(4):
                    points[i, a], points[j, a] = points[j, a], points[i, a]
                i, j = i + 1, j - 1
        low, high = (i if j < k else low), (j if k < i else high)


@jit
def build(points: Array, order: Array, boxes: Array) -> None:
    """Sort the points and their ``order`` in place, and fill the boxes."""
    count, width = len(points), 1
    for node in range(1, len(boxes)):
        width *= 2 if node == 2 * width else 1
        place = node - width
        start, stop = place * count // width, (place + 1) * count // width
        widest, longest = np.int64(0), -1.0
        for axis in range(4):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                x = points[i, axis]
                low, high = (x if x < low else low), (x if x > high else high)
            boxes[node, axis], boxes[node, 4 + axis] = low, high
            if high - low > longest:
                widest, longest = np.int64(axis), high - low
        if 2 * node < len(boxes):
            middle = (2 * place + 1) * count // (2 * width)
            _select(points, order, widest, start, stop - 1, middle)


@jit
def _gap(low: float, high: float, x: float) -> float:
    below, above = low - x, x - high
    gap = below if below > above else above
    return gap * gap if gap > 0 else 0.0


@jit
def nearest(
    points: Array,
    boxes: Array,
    ranks: Array,
    least_ranks: Array,
    queries: Array,
    limits: Array,
    found: Array,
    squares: Array,
) -> None:
    """Find each query's nearest points among those of rank below its limit.

    ``found`` and ``squares`` (q, m) get the points and their squared distances, nearest
    first. They come in filled with -1 and infinity.
    """
    leaves, last = len(boxes) // 2, found.shape[1] - 1
    stack, bounds = np.empty(_STACK, np.int64), np.empty(_STACK)
    for q in range(len(queries)):
        x, y, z, t = queries[q, 0], queries[q, 1], queries[q, 2], queries[q, 3]
        limit = limits[q]
        stack[0], bounds[0], top, size, worst = 1, 0.0, 1, 0, np.inf
        while top:
            top -= 1
            node = stack[top]
            if bounds[top] >= worst or least_ranks[node] >= limit:
                continue
            if node < leaves:
                for k in range(2):
                    child = 2 * node + k
                    stack[top + k] = child
                    bounds[top + k] = (
                        _gap(boxes[child, 0], boxes[child, 4], x)
                        + _gap(boxes[child, 1], boxes[child, 5], y)
                        + _gap(boxes[child, 2], boxes[child, 6], z)
                        + _gap(boxes[child, 3], boxes[child, 7], t)
                    )
                if bounds[top] < bounds[top + 1]:
                    stack[top], stack[top + 1] = stack[top + 1], stack[top]
                    bounds[top], bounds[top + 1] = bounds[top + 1], bounds[top]
                top += 2
                continue
            start = (node - leaves) * len(points) // leaves
            for j in range(start, (node - leaves + 1) * len(points) // leaves):
                dx, dy = points[j, 0] - x, points[j, 1] - y
                dz, dt = points[j, 2] - z, points[j, 3] - t
                square = dx * dx + dy * dy + dz * dz + dt * dt
                if (square < worst) & (ranks[j] < limit):
                    k = size
                    size += size < last
                    while k and squares[q, k - 1] > square:
                        squares[q, k], found[q, k] = squares[q, k - 1], found[q, k - 1]
                        k -= 1
                    squares[q, k], found[q, k] = square, j
                    worst = squares[q, last]


@jit
def within(
    points: Array,
    boxes: Array,
    queries: Array,
    firsts: Array,
    radius: float,
    enough: int,
    ends: Array,
    found: Array,
) -> int:
    """List the points near each query, from its index in ``firsts`` on.

    The lists lie end to end in ``found``, and ``ends`` tells where each one ends. Stops
    once ``enough`` are listed, and returns the number of queries that are done.
    """
    leaves, count, bound = len(boxes) // 2, 0, radius * radius
    stack = np.empty(_STACK, np.int64)
    for q in range(len(queries)):
        x, y, z, t = queries[q, 0], queries[q, 1], queries[q, 2], queries[q, 3]
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            square = (
                _gap(boxes[node, 0], boxes[node, 4], x)
                + _gap(boxes[node, 1], boxes[node, 5], y)
                + _gap(boxes[node, 2], boxes[node, 6], z)
                + _gap(boxes[node, 3], boxes[node, 7], t)
            )
            if square > bound:
                continue
            if node < leaves:
                stack[top], stack[top + 1] = 2 * node + 1, 2 * node
                top += 2
                continue
            start = (node - leaves) * len(points) // leaves
            start = start if start > firsts[q] else firsts[q]
            for j in range(start, (node - leaves + 1) * len(points) // leaves):
                dx, dy = points[j, 0] - x, points[j, 1] - y
                dz, dt = points[j, 2] - z, points[j, 3] - t
                # Writing every point and counting only some spares a branch.
                found[count] = j
                count += dx * dx + dy * dy + dz * dz + dt * dt <= bound
        ends[q] = count
        if count >= enough:
            return q + 1
    return len(queries)
