"""``log det(I + P K)`` for precisions P, tile by tile, each given the data before it."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg

from .hartley import Array
from .kriging import factor_with_noise
from .resources import map_in_threads
from .rows import chunks
from .spectrum import Covariance
from .tree import Frame, Tree

_BUDGETS = (70, 120, 200, 340, 580, 1000, 1700, 2900)
_ONE_TILE = 1000
_TRIALS = 8


def _tile_edges(keys: Array, size: int) -> Array:
    """Halve runs of sorted Morton keys, a bit at a time, until each is short enough."""
    edges = np.array([0, len(keys)])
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
        leaves: float,
        allowed: float,
    ) -> None:
        self.tree = tree = Tree(frame, noise).pruned(leaves)
        self._keys = frame.keys[tree.start[tree.leaves]]
        self._first_level = (0, 1, 3, 4, 4)[len(frame.scale) - 1]
        level, self.error = self._calibrate(covariance, noise / tree.weights, allowed)
        edges = self._edges(level)
        self._tiles = [
            tile
            for batch in chunks(len(edges) - 1, 512)
            for tile in self._with_neighbours(
                edges[:-1][batch], edges[1:][batch], level
            )
        ]

    def _edges(self, level: int) -> Array:
        if len(self._keys) <= max(_ONE_TILE, 3 * _BUDGETS[level]):
            return np.array([0, len(self._keys)])
        return _tile_edges(self._keys, max(128, _BUDGETS[level]))

    def _with_neighbours(
        self, starts: Array, stops: Array, level: int
    ) -> list[tuple[Array, Array]]:
        """Return the conditioning nodes and own leaves of some runs of leaves."""
        tree = self.tree
        own = [tree.leaves[a:b] for a, b in zip(starts, stops, strict=True)]
        low = np.array([tree.low[leaves].min(axis=0) for leaves in own])
        high = np.array([tree.high[leaves].max(axis=0) for leaves in own])
        before = tree.start[tree.leaves[starts]]
        angle, everything = 4 / 1.3**level, len(tree.points)
        groups = tree.neighbourhoods(
            low, high, angle, everything, _BUDGETS[level], before
        )
        return [(g, o) for g, o in zip(groups, own, strict=True) if g is not None]

    def _calibrate(
        self, covariance: Covariance, variances: Array, allowed: float
    ) -> tuple[int, float]:
        """Return the first level that a far finer one confirms on a few tiles."""
        count, error = len(self._keys), np.inf
        for level in range(self._first_level, len(_BUDGETS) - 2):
            edges = self._edges(level)
            if len(edges) == 2:
                return level, 0.0
            places = (np.arange(_TRIALS) + 0.63) / _TRIALS * count
            trials = np.unique(np.searchsorted(edges, places)) - 1
            runs = edges[trials], edges[trials + 1]
            share = (runs[1] - runs[0]).sum() / count
            rough, fine = (
                np.ravel(
                    map_in_threads(
                        partial(self._one, covariance, variances, gradient=False),
                        self._with_neighbours(*runs, each),
                    )
                )
                for each in (level, level + 2)
            )
            change = rough - fine
            error = 1.3 * (
                abs(change.sum()) / share
                + np.sqrt(change @ change / share * (1 - share))
            )
            if error < allowed:
                break
        return level, float(error)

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
