"""Measure a function where the error promise holds: in, at and outside the box."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ..fourier.grid import Grid
from ..fourier.hartley import Array, contract, to_complex
from ..kernel.prior import Prior, evaluate_series

# Inner points, patches and outer shells on each axis, by the number of dimensions.
_INNER = (384, 40, 16, 6, 4)
_PATCHES = (12, 5, 2, 1, 1)
_SHELLS = (8, 6, 4, 2, 2)
# The worst of many small patches overstates the RMS over a region that users test.
_PATCH_ALLOWANCE = 1.4
# Test rows, and maps of the sampled region, reach no farther out than these steps
# between rows. On a line, where chance decides the ends, it takes more.
_ROW_STEPS, _END_ROWS = 3, 20
_GOLDEN = (np.sqrt(5) - 1) / 2


class Checkpoints:
    """A product grid of points, grouped into inner patches and outer shells.

    Parameters
    ----------
    grid : Grid
        Gives the box and the distance of the nearest shell.
    farthest : ndarray of shape (d,) or None
        The distance of the last shell. None for the nearest shell alone.
    count : float
        The number of rows. That one shell is no farther out than a few of their steps.

    Attributes
    ----------
    checked_margin : ndarray of shape (d,) or None
        The distance of the shell, if there is only one.
    """

    def __init__(self, grid: Grid, farthest: Array | None, count: float) -> None:
        box = grid.box
        rank = max(0, int(box.active.sum()) - 1)
        inner, patches, shells = _INNER[rank], _PATCHES[rank], _SHELLS[rank]
        nearest, self.checked_margin = 0.25 / grid.cutoff, None
        if farthest is None:
            steps = max(_ROW_STEPS * count ** (-1 / (rank + 1)), _END_ROWS / count)
            share = min(1 / 50, steps)
            nearest = np.minimum(
                nearest, np.minimum(grid.margin / 4, share * box.extent)
            )
            self.checked_margin, farthest, shells = nearest, 4 * nearest, 1
        # Irregular spacing keeps the points off any lattice in the data.
        fractions = (
            np.arange(inner, dtype=np.intp)
            + np.arange(inner, dtype=np.intp) * _GOLDEN % 1
        ) / inner
        fractions[-1] = 1
        self.axes: list[Array] = []
        patch_of, shell_of = [], []
        for axis in range(grid.ndim):
            low, high = box.lower[axis], box.upper[axis]
            if low == high:
                self.axes.append(np.array([low]))
                patch_of.append(np.zeros(1, np.intp))
                shell_of.append(np.zeros(1, np.intp))
                continue
            closest = min(nearest[axis], farthest[axis] / 4)
            gaps = closest * (farthest[axis] / closest) ** np.linspace(0, 1, shells)
            within = np.minimum(low + fractions * (high - low), high)
            self.axes.append(np.r_[low - gaps, within, high + gaps])
            rings = np.arange(1, shells + 1, dtype=np.intp)
            patch_of.append(
                np.r_[
                    0 * rings,
                    np.arange(inner, dtype=np.intp) * patches // inner,
                    0 * rings,
                ]
            )
            shell_of.append(np.r_[rings, np.zeros(inner, np.intp), rings])
        patch = reduce(lambda a, b: np.add.outer(a * patches, b), patch_of).ravel()
        shell = reduce(np.maximum.outer, shell_of).ravel()
        self._groups = np.where(shell > 0, shell - 1, shells + patch)
        self._sizes = np.maximum(np.bincount(self._groups), 1)

    def size(self, values: Array) -> Array:
        """Return the RMS (k,) of values (k, n) over the worst patch or shell."""
        squares = [np.bincount(self._groups, row**2) / self._sizes for row in values]
        return np.sqrt(np.max(squares, axis=1)) / _PATCH_ALLOWANCE


def _waves(grid: Grid, axis: int, x: Array, margin: float) -> Array:
    """Return the modes along an axis at x, and zero past a margin."""
    x, m = x - grid.box.centre[axis], grid.modes[axis]
    near = np.abs(x) <= grid.box.extent[axis] / 2 + margin
    angles = np.outer(
        2 * np.pi / grid.period[axis] * x, np.arange(-m, m + 1, dtype=np.intp)
    )
    return np.exp(1j * angles) * near[:, None]


class PriorAtCheckpoints:
    """Evaluates a prior's functions on the checkpoints, one axis at a time.

    ``earlier`` is for the same checkpoints and low-rank part, whose values it lends.
    """

    def __init__(
        self,
        prior: Prior,
        checkpoints: Checkpoints,
        eps: float,
        earlier: PriorAtCheckpoints | None = None,
    ) -> None:
        self.prior, self.checkpoints, self._eps = prior, checkpoints, eps
        grid, low_rank = prior.grid, prior.low_rank
        # Dense wave matrices beat a transform unless one axis is very long.
        entries = max(grid.modes) * max(map(len, checkpoints.axes))
        self._by_axis = entries < (3e3 if grid.ndim == 1 else 2e4 * grid.ndim**4)
        sheared = prior.spectrum.mixture.shears is not None
        if not self._by_axis or prior.spectrum.slope or sheared:
            mesh = np.meshgrid(*checkpoints.axes, indexing="ij")
            self._points = np.column_stack([x.ravel() for x in mesh])
        if self._by_axis:
            self._waves = [
                [
                    _waves(grid, axis, x, margin[axis])
                    for axis, x in enumerate(checkpoints.axes)
                ]
                for margin, _ in prior.grid_parts
            ]
        self._features: Array | None = None
        if low_rank and low_rank.rank and sheared:
            self._features = (
                earlier._features if earlier else low_rank.by_kernel(self._points)
            )
        elif low_rank and low_rank.rank:
            self._cross = [
                low_rank.basis.cross(low_rank.mixture, axis, x)
                for axis, x in enumerate(checkpoints.axes)
            ]

    def _grid_part(self, series: Array, part: int) -> Array:
        grid, (margin, share) = self.prior.grid, self.prior.grid_parts[part]
        if self._by_axis:
            values = contract(to_complex(series * share, grid.ndim), self._waves[part])
            return values.real.reshape(len(series), -1)
        near = grid.box.contains(self._points, margin)
        return evaluate_series(grid, series * share, self._points, self._eps).T * near

    def __call__(self, weights: Array) -> Array:
        """Return the values (k, n) of the functions with these weights."""
        series, constant = self.prior.series_and_constant(weights)
        parts = range(len(self.prior.grid_parts))
        values = sum(
            (self._grid_part(series, part) for part in parts), constant[:, None]
        )
        low_rank = self.prior.low_rank
        if not low_rank:
            return values
        own = weights[:, self.prior.grid.size :]
        if self._features is not None:
            values += own[:, : low_rank.rank] @ self._features.T
        elif low_rank.rank:
            duals = low_rank.duals(own).reshape(-1, *low_rank.basis.size.shape)
            for index, weight in enumerate(low_rank.mixture.weights):
                part = contract(duals, [cross[index] for cross in self._cross])
                values += weight * part.reshape(len(weights), -1)
        if low_rank.slope:
            values += np.sqrt(low_rank.slope) * own[:, low_rank.rank :] @ self._points.T
        return values

    def wrap_around(self, weights: Array) -> Array:
        """Return the RMS (k,) of the series halfway to the data's periodic copy."""
        grid = self.prior.grid
        on_grid = to_complex(self.prior.series_and_constant(weights)[0], grid.ndim)
        worst = np.zeros(len(weights))
        for axis in np.flatnonzero(grid.box.active):
            signs = 1 - 2 * (
                np.arange(-grid.modes[axis], grid.modes[axis] + 1, dtype=np.intp) % 2
            )
            parts = self.prior.grid_parts
            series = on_grid * sum(share for m, share in parts if np.isfinite(m[axis]))
            face = np.tensordot(series, signs, axes=(1 + axis, 0))
            spread = np.delete(
                grid.period / np.where(grid.box.active, grid.period - grid.margin, 1),
                axis,
            )
            power = (np.abs(face) ** 2).reshape(len(weights), -1).sum(axis=1)
            worst = np.maximum(worst, np.sqrt(power * np.prod(spread)))
        return worst
