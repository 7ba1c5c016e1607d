"""A Gaussian density as a product over blocks, each given the data before it.

This is a block Vecchia approximation whose conditioning sets are the tree's
neighbourhoods: ``p(y) = prod_b p(y_b | the nodes before b)``, with the blocks b in
Morton order. The blocks stay fixed, so results are smooth in the kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.rows import Rows, add, chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..support.threads import map_in_threads
from .cholesky import cholesky_with_jitter, solve
from .tree import Tree

# The nodes that a block is conditioned on, at each level.
_BUDGETS = (70, 120, 200, 340, 580, 1000, 1700, 2900)
# By dimension, the first level worth trying. On a line, larger blocks cost no more.
_FIRST_LEVEL = (3, 1, 3, 4, 4)
# Smaller blocks than this spend their time in Python.
_LEAST_BLOCK = 128
# Blocks in the sample that calibrates the level, or estimates the information.
_TRIALS = 8
# The step in theta for differences of the kernel matrix.
_STEP = 1e-5


@dataclass(frozen=True)
class VecchiaBlock:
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
class VecchiaSums:
    """Sums over blocks, for precisions P and data columns R.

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

    def __add__(self, other: VecchiaSums) -> VecchiaSums:
        return VecchiaSums(
            self.determinant + other.determinant,
            self.gram + other.gram,
            self.gradient + other.gradient,
        )


def _block_edges(keys: Array, size: int) -> Array:
    """Halve runs of sorted Morton keys, a bit at a time, until each is short enough."""
    edges = np.array([0, len(keys)], np.intp)
    for bit in range(int(keys[-1]).bit_length() - 1, -1, -1):
        long = edges[:-1][np.diff(edges) > size]
        edges = np.union1d(edges, np.searchsorted(keys, (keys[long] >> bit | 1) << bit))
    return edges


class Vecchia:
    """Blocks over a tree's leaves, with neighbourhoods as large as a goal needs.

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
        kernel: Kernel,
        data: NodeData,
        allowed: float,
        level: int | None,
    ) -> None:
        self.tree, self.error = tree, 0.0
        self._keys = tree.cube.keys[tree.start[tree.leaves]]
        if level is None:
            block_sums = partial(self._block_sums, kernel, data, 0)
            level, self.error = self._calibrate(block_sums, allowed)
        self.level = level = min(level, len(_BUDGETS) - 1)
        edges = self._edges(level)
        self._blocks = [
            block
            for batch in chunks(len(edges) - 1, 512)
            for block in self._with_neighbours(
                edges[:-1][batch], edges[1:][batch], level
            )
        ]

    @property
    def is_whole(self) -> bool:
        """Whether one block holds every leaf, which makes the density exact."""
        return len(self._blocks) == 1

    def _edges(self, level: int) -> Array:
        if len(self._keys) <= 3 * _BUDGETS[level]:
            return np.array([0, len(self._keys)], np.intp)
        return _block_edges(self._keys, max(_LEAST_BLOCK, int(0.8 * _BUDGETS[level])))

    def _with_neighbours(
        self, starts: Array, stops: Array, level: int
    ) -> list[VecchiaBlock]:
        tree = self.tree
        own = [tree.leaves[a:b] for a, b in zip(starts, stops, strict=True)]
        low = np.array([tree.low[leaves].min(axis=0) for leaves in own])
        high = np.array([tree.high[leaves].max(axis=0) for leaves in own])
        before = tree.start[tree.leaves[starts]]
        angle, everything = 4 / 1.3**level, len(tree.points)
        groups = tree.neighbourhoods(
            low, high, angle, everything, int(0.85 * _BUDGETS[level]), before
        )
        pairs = zip(groups, own, strict=True)
        return [
            VecchiaBlock(np.r_[g, leaves], len(g))
            for g, leaves in pairs
            if g is not None
        ]

    def _calibrate(
        self, block_sums: Callable[[VecchiaBlock], VecchiaSums], allowed: float
    ) -> tuple[int, float]:
        """Return the first level that a far finer one confirms on a few blocks."""
        count, error = len(self._keys), np.inf
        for level in range(
            _FIRST_LEVEL[len(self.tree.cube.scale) - 1], len(_BUDGETS) - 2
        ):
            edges = self._edges(level)
            if len(edges) == 2:
                return level, 0.0
            if count <= 2 * _BUDGETS[level + 2]:
                # The trials alone would cost more than one block of everything.
                return level + 2, 0.0
            places = (np.arange(_TRIALS, dtype=np.intp) + 0.63) / _TRIALS * count
            trials = np.unique(np.searchsorted(edges, places)) - 1
            runs = edges[trials], edges[trials + 1]
            share = (runs[1] - runs[0]).sum() / count
            blocks = self._with_neighbours(*runs, level) + self._with_neighbours(
                *runs, level + 2
            )
            values = [
                t.determinant + np.trace(t.gram)
                for t in map_in_threads(block_sums, blocks)
            ]
            change = np.subtract(*np.reshape(values, (2, -1)))
            # A bias adds up over the blocks, and scatter adds in quadrature.
            scatter = change.var() * len(change) / share
            bias = max(change.sum() ** 2 / share**2 - scatter * (1 - share) / share, 0)
            error = 1.3 * np.sqrt(bias + 3 * scatter)
            if error < allowed:
                break
        return level, float(error)

    def _block_sums(
        self, kernel: Kernel, data: NodeData, n_outputs: int, block: VecchiaBlock
    ) -> VecchiaSums:
        noise, given = data.noise[block.nodes], block.given
        matrix, backward = kernel.with_gradient(self.tree.points[block.nodes])
        factor = cholesky_with_jitter(matrix, noise)
        determinant = float(np.log(np.diag(factor)[given:] ** 2 / noise[given:]).sum())
        whitened = solve(factor, data.columns[block.nodes])
        own = whitened[given:]
        if not n_outputs:
            return VecchiaSums(determinant, own.T @ own, np.zeros(0))
        rows = solve(factor, np.eye(len(noise), len(block), -given), transposed=True)
        pull = n_outputs * rows
        if own.size:
            earlier = np.vstack([whitened[:given], 0 * own])
            duals = 2 * solve(factor, earlier, transposed=True) + rows @ own
            pull -= duals @ own.T
        # Only the symmetric part of this counts, since every dK is symmetric.
        adjoint = pull @ rows.T
        slope = data.noise_slope[block.nodes]
        by_noise = np.diag(adjoint) @ slope - n_outputs * np.sum(
            (slope / noise)[given:]
        )
        return VecchiaSums(determinant, own.T @ own, np.r_[by_noise, backward(adjoint)])

    def sums(self, kernel: Kernel, data: NodeData, n_outputs: int = 0) -> VecchiaSums:
        """Sum the blocks. With ``n_outputs`` determinants, return the gradient too."""
        one = partial(self._block_sums, kernel, data, n_outputs)
        batches = chunks(len(self._blocks), 256 if data.columns.shape[1] < 100 else 16)
        return add(add(map_in_threads(one, self._blocks[batch])) for batch in batches)

    def information(self, kernel: Kernel, data: NodeData, by_white: Array) -> Array:
        """Estimate the Fisher information (p, p) for one output from a few blocks."""
        theta = kernel.theta
        moved = [kernel.with_theta(theta + _STEP * e) for e in np.eye(len(theta))]

        def one(block: VecchiaBlock) -> Array:
            points, given = self.tree.points[block.nodes], block.given
            matrix = kernel.between(points)
            factor = cholesky_with_jitter(matrix, data.noise[block.nodes])
            rows = solve(
                factor, np.eye(len(points), len(block), -given), transposed=True
            )
            blocks = []
            for other, white in zip(moved, by_white, strict=True):
                image = (other.between(points) - matrix) @ rows / _STEP
                image += white * data.noise_slope[block.nodes, None] * rows
                whitened = solve(factor, image)
                whitened[given:] /= np.sqrt(2)
                blocks.append(whitened.ravel())
            stacked = np.array(blocks)
            return stacked @ stacked.T

        # The first block holds most of what is known about the largest scales.
        first, *rest = self._blocks
        sample = rest[len(rest) // (2 * _TRIALS) :: max(1, len(rest) // _TRIALS)]
        total, *parts = map_in_threads(one, [first, *sample])
        return total + sum(parts) * sum(map(len, rest)) / max(1, sum(map(len, sample)))
