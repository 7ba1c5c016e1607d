"""Posterior variances from local systems on the tree's neighbourhoods."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from .cells import Sites
from .hartley import Array
from .ladder import Ladder
from .resources import map_in_threads
from .rows import chunks
from .spectrum import Covariance
from .tree import Detail, Frame, Tree

MAX_NODES = 4000
_LEVELS = 8
_PROBES = 36
# Changes from one level of detail to the next that count as converged.
_TYPICAL_CHANGE, _WORST_CHANGE = 0.005, 0.025
_COARSEST_DEPTH = -12


def factor_with_noise(kernel: Array, noise: Array) -> Array:
    """Return the lower Cholesky factor of ``kernel + diag(noise)``."""
    scale = np.diag(kernel).copy()
    for jitter in 10.0 ** np.arange(-15, -3):
        matrix = kernel.copy()
        matrix.flat[:: len(matrix) + 1] += np.maximum(noise, jitter * scale)
        try:
            # NumPy's factorisation releases the GIL, so tiles can share the cores.
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The kernel is not positive definite.")


class LocalKriging:
    """Variances for a kernel and sites. Detail rises until probe points settle.

    Attributes
    ----------
    error : float
        The estimated relative error of the standard deviation at the worst point.
    """

    def __init__(
        self, covariance: Covariance, sites: Sites, ladder: Ladder, noise: float
    ) -> None:
        self.covariance, self.noise = covariance, noise
        frame = Frame(sites, ladder)
        probes = self._probes(frame)
        self.tree = Tree(frame, noise, Detail.at(0))
        current = self._at_points(self.tree, probes, len(sites.points))
        assert current is not None
        self.error = 1.0
        for level in range(1, _LEVELS):
            finer = Tree(frame, noise, Detail.at(level))
            refined = self._at_points(finer, probes, MAX_NODES)
            if refined is None:
                break
            change = np.abs(current[0] / refined[0] - 1)
            self.error = 2 * float(change.max())
            if np.median(change) < _TYPICAL_CHANGE and change.max() < _WORST_CHANGE:
                break
            self.tree, current, self.error = finer, refined, float(change.max())
        self._budget = int(min(max(2.2 * current[1], 250), MAX_NODES))
        # Bins that were too coarse to begin with look converged at every level.
        shared = sites.weights[sites.weights > 1.5 * ladder.design.mean_weight]
        if frame.blur and len(shared):
            within = frame.variance_within(np.array([frame.blur]))[0]
            self.error = max(
                self.error, min(1, np.quantile(shared, 0.9) * within / noise)
            )

    @staticmethod
    def _probes(frame: Frame) -> Array:
        """Return points at sites, between them, in gaps and just outside."""
        rng = np.random.default_rng(0)
        third, ndim = _PROBES // 3, len(frame.scale)
        low, high = frame.unit.min(axis=0), frame.unit.max(axis=0)
        anywhere = low + (high - low) * rng.random((2 * third, ndim))
        faces = rng.integers(ndim, size=third)
        anywhere[np.arange(third), faces] = high[faces] + np.geomspace(1e-3, 0.2, third)
        return np.vstack([rng.choice(frame.unit, third), anywhere])

    def _at_points(
        self, tree: Tree, unit: Array, limit: int
    ) -> tuple[Array, float] | None:
        groups = tree.neighbourhoods(unit, unit, limit)
        present = [nodes for nodes in groups if nodes is not None]
        if len(present) < len(groups):
            return None
        points = tree.frame.from_unit(unit)[:, None]
        jobs = zip(present, points, strict=True)
        variances = map_in_threads(lambda job: self._solve(tree, *job), jobs)
        floor = 1e-12 * self.covariance.spectrum.stationary_variance + 1e-300
        sizes = [len(nodes) for nodes in present]
        return np.sqrt(np.concatenate(variances) + floor), float(np.median(sizes))

    def _whitener(self, tree: Tree, nodes: Array) -> Array:
        kernel = self.covariance.between(tree.points[nodes])
        return factor_with_noise(kernel, self.noise / tree.weights[nodes])

    def _whitened(self, factor: Array, points: Array, X: Array) -> Array:
        cross = self.covariance.between(X, points).T
        return linalg.solve_triangular(
            factor, cross, lower=True, overwrite_b=True, check_finite=False
        )

    def _solve(self, tree: Tree, nodes: Array, X: Array) -> Array:
        factor, variances = (
            self._whitener(tree, nodes),
            self.covariance.spectrum.variance(X),
        )
        for piece in chunks(len(X), max(1, 2**19 // len(nodes))):
            whitened = self._whitened(factor, tree.points[nodes], X[piece])
            variances[piece] -= np.einsum("ij,ij->j", whitened, whitened)
        return np.maximum(variances, 0)

    def _tiles(self, unit: Array) -> Iterator[list[tuple[Array, Array]]]:
        """Yield batches of (nodes, targets). A target's tile depends on it alone."""
        pending = np.arange(len(unit))
        parent_size = np.full(len(unit), np.inf)
        last = self.tree.frame.bits
        for depth in range(_COARSEST_DEPTH, last + 1):
            if len(pending) == 0:
                return
            corners = np.floor(unit[pending] * 2.0**depth)
            order = np.lexsort(corners.T)
            corners, pending = corners[order], pending[order]
            firsts = np.flatnonzero(
                np.r_[True, (corners[1:] != corners[:-1]).any(axis=1)]
            )
            members, low = np.split(pending, firsts[1:]), corners[firsts] * 2.0**-depth
            limit = len(self.tree.points) if depth == last else 2 * self._budget
            unsettled = [pending[:0]]
            for batch in chunks(len(low), 512):
                groups = self.tree.neighbourhoods(
                    low[batch], low[batch] + 2.0**-depth, limit
                )
                ready = []
                for nodes, targets in zip(groups, members[batch], strict=True):
                    size = np.inf if nodes is None else len(nodes)
                    stalled = size > 0.85 * parent_size[targets[0]] or depth == last
                    if nodes is not None and (size <= self._budget or stalled):
                        ready.append((nodes, targets))
                    else:
                        parent_size[targets] = size
                        unsettled.append(targets)
                yield ready
            pending = np.concatenate(unsettled)

    def _to_unit(self, X: Array) -> Array:
        bound = 2.0**-_COARSEST_DEPTH
        return np.clip(self.tree.frame.to_unit(X), -bound, bound)

    def variance(self, X: Array) -> Array:
        """Return the posterior variance (n,) at X (n, d)."""
        result = np.empty(len(X))

        def fill(tile: tuple[Array, Array]) -> None:
            result[tile[1]] = self._solve(self.tree, tile[0], X[tile[1]])

        for batch in self._tiles(self._to_unit(X)):
            map_in_threads(fill, batch)
        return result

    def covariance_at(self, X: Array, limit: int) -> Array | None:
        """Return the covariance (n, n) from one joint system, if it is small enough."""
        tree, unit = self.tree, self._to_unit(X)
        used = np.zeros(len(tree.points), dtype=bool)
        for batch in chunks(len(X), 512):
            for nodes in tree.neighbourhoods(unit[batch], unit[batch], len(used)):
                used[nodes] = True
        # The finest nodes that any target uses tile the data between them.
        candidates = np.flatnonzero(used)
        nodes = candidates[
            np.lexsort((-candidates, tree.stop[candidates], tree.start[candidates]))
        ]
        nodes = nodes[np.r_[True, np.diff(tree.start[nodes]) > 0]]
        if len(nodes) > limit:
            return None
        whitened = self._whitened(self._whitener(tree, nodes), tree.points[nodes], X)
        return self.covariance.between(X) - whitened.T @ whitened
