"""Posterior variances from local systems on the tree's neighbourhoods."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ..data.cells import Sites
from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Covariance
from ..plan.ladder import Ladder
from ..threads import map_in_threads
from .tree import Frame, Tree

ONE_SYSTEM, MAX_NODES = 1200, 5000
_ANGLES, _BUDGETS = (1.7, 0.85, 0.4, 0.19), (330, 850, 2000, 4500)
# A change from one level to the next that leaves the finer level good to about 2%.
_SETTLED = 0.045
_SMOOTH = 5.5
_COARSEST_DEPTH = -12


def factor_with_noise(kernel: Array, noise: Array) -> Array:
    """Return the lower factor of ``kernel + diag(noise)``, from its upper half."""
    diagonal = np.diag(kernel).copy()
    for jitter in 10.0 ** np.arange(-15, -3):
        np.fill_diagonal(kernel, diagonal + np.maximum(noise, jitter * diagonal))
        try:
            # NumPy's factorisation releases the GIL, so tiles can share the cores.
            return np.linalg.cholesky(kernel.T)
        except np.linalg.LinAlgError:
            continue
        finally:
            np.fill_diagonal(kernel, diagonal)
    raise np.linalg.LinAlgError("The kernel is not positive definite.")


class LocalKriging:
    """Variances for a kernel and sites. Each target is refined until it settles.

    Attributes
    ----------
    error : float
        The relative error of a standard deviation from sites that were binned.
    """

    def __init__(
        self, covariance: Covariance, sites: Sites, ladder: Ladder, noise: float
    ) -> None:
        self.covariance, self.noise = covariance, noise
        self._frame = Frame(sites, ladder)
        self._one_system = len(sites.points) <= ONE_SYSTEM
        self._tree = Tree(self._frame, noise, lossless=self._one_system)
        # Very smooth kernels extrapolate from fine detail, which the two coarsest
        # levels can both miss, and so agree.
        smooth = ladder.steepness(ladder.rung_where(ladder.snr, 1)) > _SMOOTH
        self._first_level = int(smooth)
        shared = sites.weights[sites.weights > 1.5 * ladder.design.mean_weight]
        self.error = self._blurred = 0.0
        if self._frame.blur and len(shared):
            self._blurred = self._frame.variance_within(np.array([self._frame.blur]))[0]
            self.error = min(1.0, float(shared.max() * self._blurred / noise))

    def _binning_error(self, variances: Array) -> float:
        """Bins hide the variance within them, which only small variances feel."""
        return min(
            self.error, self._blurred / max(variances.min(initial=np.inf), 1e-300)
        )

    def _whitened(
        self, tree: Tree, nodes: Array, X: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield the whitened covariances (n_nodes, n) with one piece of X at a time."""
        points = tree.points[nodes]
        # The factorisation reads one triangle, and strips of it stay in the cache.
        kernel = np.zeros((len(points), len(points)))
        for strip in chunks(len(points), 64):
            rest = slice(strip.start, None)
            kernel[strip, rest] = self.covariance.between(points[strip], points[rest])
        factor = factor_with_noise(kernel, self.noise / tree.weights[nodes])
        for piece in chunks(len(X), max(64, 2**16 // len(nodes))):
            cross = self.covariance.between(X[piece], points).T
            yield (
                piece,
                linalg.blas.dtrsm(1.0, factor.T, cross, trans_a=1, overwrite_b=1),
            )

    def _tiles(self, unit: Array, level: int) -> Iterator[list[tuple[Array, Array]]]:
        """Yield batches of (nodes, targets). A target's tile depends on it alone."""
        tree, budget, angle = self._tree, _BUDGETS[level], _ANGLES[level]
        pending, parent_size = np.arange(len(unit)), np.full(len(unit), np.inf)
        last, limit = self._frame.bits, min(4 * budget, MAX_NODES)
        for depth in range(_COARSEST_DEPTH, last + 1):
            if len(pending) == 0:
                return
            corners = np.floor(unit[pending] * 2.0**depth)
            order = np.lexsort(corners.T)
            corners, pending = corners[order], pending[order]
            firsts = np.flatnonzero(np.r_[True, np.diff(corners, axis=0).any(axis=1)])
            members, low = np.split(pending, firsts[1:]), corners[firsts] * 2.0**-depth
            unsettled = [pending[:0]]
            for batch in chunks(len(low), max(16, 2**18 // budget)):
                high = low[batch] + 2.0**-depth
                groups = tree.neighbourhoods(
                    low[batch], high, angle, limit, int(0.62 * budget) * (level > 0)
                )
                ready = []
                for nodes, targets in zip(groups, members[batch], strict=True):
                    size = np.inf if nodes is None else len(nodes)
                    stalled = size > 0.75 * parent_size[targets[0]] or depth == last
                    if nodes is not None and (size <= budget or stalled):
                        ready.append((nodes, targets))
                    else:
                        parent_size[targets] = size
                        unsettled.append(targets)
                yield ready
            pending = np.concatenate(unsettled)
            if depth == tree.depth + 1:
                # Boxes are now smaller than any node, so what is too large stays so.
                pending = pending[np.isfinite(parent_size[pending])]

    def _to_unit(self, X: Array) -> Array:
        bound = 2.0**-_COARSEST_DEPTH
        return np.clip(self._frame.to_unit(X), -bound, bound)

    def _at_level(self, X: Array, level: int) -> Array:
        """Return variances (n,); NaN where the neighbourhood would be too large."""
        tree, explained = self._tree, np.full(len(X), np.nan)

        def fill(tile: tuple[Array, Array]) -> None:
            nodes, targets = tile
            for piece, whitened in self._whitened(tree, nodes, X[targets]):
                explained[targets[piece]] = np.einsum("ij,ij->j", whitened, whitened)

        for batch in self._tiles(self._to_unit(X), level):
            map_in_threads(fill, batch)
        return np.maximum(self.covariance.spectrum.variance(X) - explained, 0)

    def variance(self, X: Array) -> tuple[Array, float]:
        """Return the variance (n,) at X (n, d), and the worst error of its root."""
        result = self.covariance.spectrum.variance(X)
        if self._one_system:
            for piece, whitened in self._whitened(self._tree, self._tree.leaves, X):
                result[piece] -= np.einsum("ij,ij->j", whitened, whitened)
            return np.maximum(result, 0), self._binning_error(result)
        floor = 1e-12 * self.covariance.spectrum.stationary_variance + 1e-300
        pending, change = np.arange(len(X)), np.ones(len(X))
        known = np.zeros(len(X), dtype=bool)
        for level in range(self._first_level, len(_BUDGETS)):
            finer = self._at_level(X[pending], level)
            found = ~np.isnan(finer)
            done, finer = pending[found], finer[found]
            ratio = np.sqrt((result[done] + floor) / (finer + floor))
            change[done] = np.where(known[done], np.abs(ratio - 1), 1)
            result[done], known[done] = finer, True
            pending = pending[(change[pending] > _SETTLED) & (found | ~known[pending])]
            if len(pending) == 0:
                break
        return result, max(
            self._binning_error(result), float(change.max(initial=0)) / 2
        )

    def _joint_nodes(self, X: Array, level: int, limit: int) -> Array | None:
        """Return the finest nodes that any target needs, which tile the data."""
        tree, unit = self._tree, self._to_unit(X)
        if self._one_system:
            return tree.leaves
        used = np.zeros(len(tree.points), dtype=bool)
        angle, budget = _ANGLES[level], _BUDGETS[level] // 2
        for batch in chunks(len(X), 256):
            for group in tree.neighbourhoods(
                unit[batch], unit[batch], angle, limit, budget
            ):
                if group is None:
                    return None
                used[group] = True
        nodes = np.flatnonzero(used)
        nodes = nodes[np.lexsort((-nodes, tree.stop[nodes], tree.start[nodes]))]
        nodes = nodes[np.diff(tree.start[nodes], prepend=-1) > 0]
        return nodes if len(nodes) <= limit else None

    def covariance_at(self, X: Array, limit: int) -> Array | None:
        """Return the covariance (n, n) from one joint system, if it is small enough."""
        for level, most in ((2, limit // 2), (1, limit)):
            if (nodes := self._joint_nodes(X, level, most)) is not None:
                whitened = np.hstack(
                    [w for _, w in self._whitened(self._tree, nodes, X)]
                )
                return self.covariance.between(X) - whitened.T @ whitened
        return None
