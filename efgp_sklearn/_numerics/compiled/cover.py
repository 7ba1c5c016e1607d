"""Open a tree's nodes as seen from a box, those of the widest angle first.

``geometry`` (nodes, 2 d + 2) has each node's lower corner, upper corner, size and merge
size. ``links`` (nodes, 2) has its first child and its number of children.
"""

import numpy as np

from ..fourier.hartley import Array
from .jit import jit


@jit
def _distance(geometry: Array, node: int, boxes: Array, b: int) -> float:
    ndim, total = boxes.shape[1] // 2, 0.0
    for axis in range(ndim):
        above = geometry[node, axis] - boxes[b, ndim + axis]
        below = boxes[b, axis] - geometry[node, ndim + axis]
        gap = above if above > below else below
        total += gap * gap if gap > 0 else 0.0
    return np.sqrt(total)


@jit
def _sift(keys: Array, nodes: Array, size: int, at: int, key: float, node: int) -> None:
    """Put a node at the end (``at = size - 1``) or the top of a heap of the largest."""
    while at and keys[(at - 1) // 2] < key:
        keys[at], nodes[at] = keys[(at - 1) // 2], nodes[(at - 1) // 2]
        at = (at - 1) // 2
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= key:
            break
        keys[at], nodes[at], at = keys[child], nodes[child], child
    keys[at], nodes[at] = key, node


@jit
def cover(
    geometry: Array,
    links: Array,
    boxes: Array,
    reach: float,
    screening: float,
    angle: float,
    least_angle: float,
    budget: int,
    found: Array,
    counts: Array,
    angles: Array,
) -> None:
    """Cover the sites for each box (b, 2 d).

    Nodes are opened down to ``least_angle`` within the budget, and down to ``angle``
    while ``found`` (b, limit) has room. ``angles`` gets the widest that is left.
    """
    limit, last = found.shape[1], geometry.shape[1] - 1
    keys, nodes = np.empty(limit + 1), np.empty(limit + 1, np.int64)
    for b in range(len(boxes)):
        # Following the nearest child gives about the distance to the data.
        node, nearest = 0, _distance(geometry, np.int64(0), boxes, b)
        while links[node, 1]:
            first = links[node, 0]
            stop = links[node, 0] + links[node, 1]
            nearest = np.inf
            for child in range(first, stop):
                distance = _distance(geometry, child, boxes, b)
                if distance < nearest or child == first:
                    node, nearest = child, distance
        side = boxes[b, boxes.shape[1] // 2] - boxes[b, 0]
        keys[0], nodes[0], size = ((np.inf if links[0, 1] else 0.0), 0, 1)
        while size and keys[0] > least_angle:
            node = nodes[0]
            grown = size - 1 + links[node, 1]
            if grown > (limit if keys[0] > angle else budget):
                break
            size -= 1
            _sift(keys, nodes, size, np.int64(0), keys[size], nodes[size])
            for child in range(links[node, 0], links[node, 0] + links[node, 1]):
                distance, key = _distance(geometry, child, boxes, b), 0.0
                if not links[child, 1]:
                    nearest = distance if distance < nearest else nearest
                else:
                    # Detail is worth less behind nearer data and beyond the reach.
                    behind = distance / (2 * (nearest + side) + 1e-30)
                    behind = screening if behind > screening else behind
                    beyond = (distance / reach) ** 4
                    worth = distance * ((behind if behind > 1 else 1.0) + beyond)
                    key = geometry[child, last - 1] / (
                        worth + geometry[child, last] + 1e-300
                    )
                size += 1
                _sift(keys, nodes, size, size - 1, key, child)
        counts[b], angles[b] = size, keys[0] if size else 0.0
        for k in range(size):
            found[b, k] = nodes[k]
