"""``log det(I + P K)`` for precisions P, tile by tile, each given the data before it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from .hartley import Array
from .kriging import MAX_NODES, factor_with_noise
from .resources import map_in_threads
from .rows import chunks
from .spectrum import Covariance
from .tree import Detail, Frame, Tree

_TILE = (128, 128, 256, 384, 384)
_ONE_TILE = 600
_TRIALS = 8


def _tile_edges(keys: Array, size: int) -> Array:
    """Halve runs of sorted Morton keys, a bit at a time, until each is short enough."""
    edges = np.array([0, len(keys)])
    if len(keys) <= _ONE_TILE:
        return edges
    for bit in range(int(keys[-1]).bit_length() - 1, -1, -1):
        long = edges[:-1][np.diff(edges) > size]
        middles = np.searchsorted(keys, (keys[long] >> bit | 1) << bit)
        edges = np.union1d(edges, middles)
    return edges


class LocalDeterminant:
    """Fixed tiles and neighbourhoods, so that the result is smooth in the kernel.

    Attributes
    ----------
    error : float
        The estimated error of the log-determinant.
    """

    def __init__(
        self,
        covariance: Covariance,
        frame: Frame,
        noise: float,
        lost: float,
        allowed: float,
    ) -> None:
        self.tree = tree = Tree(
            frame, noise, replace(Detail.at(0), lost=lost, frontier=1.5)
        )
        size = _TILE[len(frame.scale) - 1]
        edges = _tile_edges(frame.keys[tree.start[tree.leaves]], size)
        self._own = np.split(tree.leaves, edges[1:-1])
        self._low = np.minimum.reduceat(tree.low[tree.leaves], edges[:-1])
        self._high = np.maximum.reduceat(tree.high[tree.leaves], edges[:-1])
        self._before = tree.start[tree.leaves[edges[:-1]]]
        self.error = self._calibrate(covariance, noise, allowed)
        everything = np.arange(len(self._own))
        self._tiles = [
            tile
            for batch in chunks(len(everything), 512)
            for tile in self._with_neighbours(everything[batch], len(tree.points)) or ()
        ]

    def _with_neighbours(
        self, tiles: Array, limit: int
    ) -> list[tuple[Array, Array]] | None:
        groups = self.tree.neighbourhoods(
            self._low[tiles], self._high[tiles], limit, self._before[tiles]
        )
        pairs = [
            (g, self._own[i])
            for g, i in zip(groups, tiles, strict=True)
            if g is not None
        ]
        return pairs if len(pairs) == len(tiles) else None

    def _calibrate(self, covariance: Covariance, noise: float, allowed: float) -> float:
        """Narrow the angle until a few tiles settle; return the error left."""
        tree, count = self.tree, len(self._own)
        if count == 1:
            return 0.0
        sizes = np.cumsum([len(own) for own in self._own])
        places = (np.arange(_TRIALS) + 0.63) / _TRIALS * sizes[-1]
        trials = np.unique(np.searchsorted(sizes, places))
        share = sum(len(self._own[i]) for i in trials) / sizes[-1]
        variances = noise / tree.weights
        settled, last, error = tree.detail, None, np.inf
        for level in range(-1, 10):
            tree.detail = replace(tree.detail, angle=Detail.at(level).angle)
            tiles = self._with_neighbours(
                trials, MAX_NODES // 2 if level >= 0 else len(variances)
            )
            if tiles is None:
                break
            values = np.array(
                [self._one(covariance, variances, t, False)[0] for t in tiles]
            )
            if last is not None:
                change = values - last
                error = 2 * max(
                    abs(change.sum()) / share, np.sqrt(change @ change / share)
                )
                if error < allowed:
                    break
                error /= 2
            settled, last = tree.detail, values
        tree.detail = settled
        return float(error)

    def _one(
        self,
        covariance: Covariance,
        variances: Array,
        tile: tuple[Array, Array],
        gradient: bool,
    ) -> Array:
        """Return a tile's term, then its derivatives by log noise and by theta."""
        nodes, given = np.concatenate(tile), len(tile[0])
        noise = variances[nodes]
        kernel, backward = covariance.with_gradient(self.tree.points[nodes])
        factor = factor_with_noise(kernel, noise)
        value = np.log(np.diag(factor)[given:] ** 2 / noise[given:]).sum()
        if not gradient:
            return np.array([value])
        unit = np.eye(len(nodes), len(nodes) - given, -given, order="F")
        rows = linalg.solve_triangular(
            factor.T, unit, lower=False, overwrite_b=True, check_finite=False
        )
        adjoint = rows @ rows.T
        by_noise = np.diag(adjoint) @ noise - (len(nodes) - given)
        return np.r_[value, by_noise, backward(adjoint)]

    def __call__(
        self, covariance: Covariance, variances: Array, gradient: bool
    ) -> Array:
        """Return the log-determinant for node noise variances, then its derivatives."""
        terms = map_in_threads(
            lambda tile: self._one(covariance, variances, tile, gradient), self._tiles
        )
        return np.sum(terms, axis=0)
