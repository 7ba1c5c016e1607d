"""A Gaussian density as a product over tiles, each given the data before it.

This is a block Vecchia approximation whose conditioning sets are the tree's
neighbourhoods. The tiles stay fixed, so results are smooth in the kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ..data.rows import Rows, add, chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Covariance
from ..threads import map_in_threads
from .kriging import factor_with_noise
from .tree import Tree

_BUDGETS = (70, 120, 200, 340, 580, 1000, 1700, 2900)
_FIRST_LEVEL = (3, 1, 3, 4, 4)
_LEAST_TILE, _ONE_TILE = 128, 1000
_TRIALS = 8
_STEP = 1e-5


@dataclass(frozen=True)
class Tile:
    """Tree nodes, of which the first ``given`` are only conditioned on."""

    nodes: Array
    given: int

    def __len__(self) -> int:
        return len(self.nodes) - self.given


@dataclass(frozen=True)
class NodeData:
    """Each node's noise variance, its derivative, and columns (n_nodes, c) of data."""

    noise: Array
    noise_slope: Array
    columns: Array

    @classmethod
    def of(
        cls, tree: Tree, rows: Rows, noise: float, columns: Array | None
    ) -> NodeData:
        """Pool the rows that a tree was built on, and their columns (n, c)."""
        precisions = 1 / rows.variances(noise)
        pooled = 1 / tree.sums(precisions)
        shares = precisions / (1 if rows.counts is None else rows.counts)
        slope = pooled * (pooled * tree.sums(precisions * shares))
        if columns is None:
            return cls(pooled, slope, np.zeros((len(pooled), 0)))
        return cls(pooled, slope, tree.sums(columns.T * precisions).T * pooled[:, None])


@dataclass(frozen=True)
class Terms:
    """Sums over tiles, for precisions P and data columns R.

    Attributes
    ----------
    determinant : float
        ``log det(I + P K)``.
    gram : ndarray of shape (c, c)
        ``R' inverse(K + inverse(P)) R``.
    gradient : ndarray
        Of a multiple of the determinant plus the trace of ``gram``: by the noise
        level, then by theta.
    """

    determinant: float
    gram: Array
    gradient: Array

    def __add__(self, other: Terms) -> Terms:
        return Terms(
            self.determinant + other.determinant,
            self.gram + other.gram,
            self.gradient + other.gradient,
        )


def _tile_edges(keys: Array, size: int) -> Array:
    """Halve runs of sorted Morton keys, a bit at a time, until each is short enough."""
    edges = np.array([0, len(keys)])
    for bit in range(int(keys[-1]).bit_length() - 1, -1, -1):
        long = edges[:-1][np.diff(edges) > size]
        edges = np.union1d(edges, np.searchsorted(keys, (keys[long] >> bit | 1) << bit))
    return edges


def _solve(factor: Array, right: Array, transposed: bool = False) -> Array:
    """Solve with a lower factor in C order, or with its transpose."""
    if right.size == 0:
        return right
    return linalg.blas.dtrsm(1.0, factor.T, right, trans_a=int(not transposed))


class Tiling:
    """Tiles over a tree's leaves, with neighbourhoods as large as a goal needs.

    Attributes
    ----------
    level : int
        How large the neighbourhoods are. If given, it takes the place of the goal.
    error : float
        The estimated error of the determinant plus the misfit; zero if not calibrated.
    """

    def __init__(
        self,
        tree: Tree,
        covariance: Covariance,
        data: NodeData,
        allowed: float,
        level: int | None,
    ) -> None:
        self.tree, self.error = tree, 0.0
        self._keys = tree.frame.keys[tree.start[tree.leaves]]
        if level is None:
            terms = partial(self._terms, covariance, data, 0)
            level, self.error = self._calibrate(terms, allowed)
        self.level = level = min(level, len(_BUDGETS) - 1)
        edges = self._edges(level)
        self._tiles = [
            tile
            for batch in chunks(len(edges) - 1, 512)
            for tile in self._with_neighbours(
                edges[:-1][batch], edges[1:][batch], level
            )
        ]

    @property
    def is_whole(self) -> bool:
        """Whether one tile holds every leaf, which makes the density exact."""
        return len(self._tiles) == 1

    def _edges(self, level: int) -> Array:
        if len(self._keys) <= max(_ONE_TILE, 3 * _BUDGETS[level]):
            return np.array([0, len(self._keys)])
        return _tile_edges(self._keys, max(_LEAST_TILE, int(0.8 * _BUDGETS[level])))

    def _with_neighbours(self, starts: Array, stops: Array, level: int) -> list[Tile]:
        tree = self.tree
        own = [tree.leaves[a:b] for a, b in zip(starts, stops, strict=True)]
        low = np.array([tree.low[leaves].min(axis=0) for leaves in own])
        high = np.array([tree.high[leaves].max(axis=0) for leaves in own])
        before = tree.start[tree.leaves[starts]]
        angle, everything = 4 / 1.3**level, len(tree.points)
        groups = tree.neighbourhoods(
            low, high, angle, everything, _BUDGETS[level], before
        )
        pairs = zip(groups, own, strict=True)
        return [Tile(np.r_[g, leaves], len(g)) for g, leaves in pairs if g is not None]

    def _calibrate(
        self, terms: Callable[[Tile], Terms], allowed: float
    ) -> tuple[int, float]:
        """Return the first level that a far finer one confirms on a few tiles."""
        count, error = len(self._keys), np.inf
        for level in range(
            _FIRST_LEVEL[len(self.tree.frame.scale) - 1], len(_BUDGETS) - 2
        ):
            edges = self._edges(level)
            if len(edges) == 2:
                return level, 0.0
            if count <= 2 * _BUDGETS[level + 2]:
                # The trials alone would cost more than one tile of everything.
                return level + 2, 0.0
            places = (np.arange(_TRIALS) + 0.63) / _TRIALS * count
            trials = np.unique(np.searchsorted(edges, places)) - 1
            runs = edges[trials], edges[trials + 1]
            share = (runs[1] - runs[0]).sum() / count
            tiles = self._with_neighbours(*runs, level) + self._with_neighbours(
                *runs, level + 2
            )
            values = [
                t.determinant + np.trace(t.gram) for t in map_in_threads(terms, tiles)
            ]
            change = np.subtract(*np.reshape(values, (2, -1)))
            # A bias adds up over the tiles, and scatter adds in quadrature.
            scatter = change.var() * len(change) / share
            bias = max(change.sum() ** 2 / share**2 - scatter * (1 - share) / share, 0)
            error = 1.3 * np.sqrt(bias + 3 * scatter)
            if error < allowed:
                break
        return level, float(error)

    def _terms(
        self, covariance: Covariance, data: NodeData, targets: int, tile: Tile
    ) -> Terms:
        noise, given = data.noise[tile.nodes], tile.given
        kernel, backward = covariance.with_gradient(self.tree.points[tile.nodes])
        factor = factor_with_noise(kernel, noise)
        determinant = float(np.log(np.diag(factor)[given:] ** 2 / noise[given:]).sum())
        whitened = _solve(factor, data.columns[tile.nodes])
        own = whitened[given:]
        if not targets:
            return Terms(determinant, own.T @ own, np.zeros(0))
        rows = _solve(factor, np.eye(len(noise), len(tile), -given), transposed=True)
        pull = targets * rows
        if own.size:
            earlier = np.vstack([whitened[:given], 0 * own])
            duals = 2 * _solve(factor, earlier, transposed=True) + rows @ own
            pull -= duals @ own.T
        # Only the symmetric part of this counts, since every dK is symmetric.
        adjoint = pull @ rows.T
        slope = data.noise_slope[tile.nodes]
        by_noise = np.diag(adjoint) @ slope - targets * np.sum((slope / noise)[given:])
        return Terms(determinant, own.T @ own, np.r_[by_noise, backward(adjoint)])

    def terms(self, covariance: Covariance, data: NodeData, targets: int = 0) -> Terms:
        """Sum the tiles. With ``targets`` determinants, return the gradient too."""
        one = partial(self._terms, covariance, data, targets)
        batches = chunks(len(self._tiles), 256 if data.columns.shape[1] < 100 else 16)
        return add(add(map_in_threads(one, self._tiles[batch])) for batch in batches)

    def information(
        self, covariance: Covariance, data: NodeData, by_white: Array
    ) -> Array:
        """Estimate the Fisher information (p, p) for one target from a few tiles."""
        theta = covariance.theta
        moved = [covariance.with_theta(theta + _STEP * e) for e in np.eye(len(theta))]

        def one(tile: Tile) -> Array:
            points, given = self.tree.points[tile.nodes], tile.given
            kernel = covariance.between(points)
            factor = factor_with_noise(kernel, data.noise[tile.nodes])
            rows = _solve(
                factor, np.eye(len(points), len(tile), -given), transposed=True
            )
            blocks = []
            for other, white in zip(moved, by_white, strict=True):
                image = (other.between(points) - kernel) @ rows / _STEP
                image += white * data.noise_slope[tile.nodes, None] * rows
                block = _solve(factor, image)
                block[given:] /= np.sqrt(2)
                blocks.append(block.ravel())
            stacked = np.array(blocks)
            return stacked @ stacked.T

        # The first tile holds most of what is known about the largest scales.
        first, *rest = self._tiles
        sample = rest[len(rest) // (2 * _TRIALS) :: max(1, len(rest) // _TRIALS)]
        total, *parts = map_in_threads(one, [first, *sample])
        return total + sum(parts) * sum(map(len, rest)) / max(1, sum(map(len, sample)))
