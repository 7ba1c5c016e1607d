"""The posterior mean as ``k(x, X) alpha`` (eq. 3), summed by the kernel split."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.rows import add, chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from ..kernel.radial import TermSum
from ..kernel.spectrum import Kernel
from ..solver.mean import Mean, stepped
from ..support.lazy import lazy
from ..support.threads import map_in_threads
from .neighbours import PointTree
from .parts import KernelSplit, trend_sums
from .shells import SmoothSums, Spline
from .short_range import ShortRange
from .spline_grid import SplineGrid

# The places at which direct sums check the split's, and the terms of one step there.
_CHECKED_PLACES, _TERMS_A_STEP = 32, 2**11
# The kernel's tables and its Gaussians agree to this share of its variance.
_KERNEL_ROUNDING = 1e-14


@dataclass(frozen=True)
class SplitMean(Mean):
    """Distinct places X (n, d) and their dual weights (k, n).

    ``sorted_by`` is a tree that has X in this very order, if one is at hand.
    """

    split: KernelSplit
    X: Array
    duals: Array
    sorted_by: PointTree | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"sorted_by": None}

    @property
    def box(self) -> Box:
        return self.split.box

    @property
    def modes(self) -> Modes:
        grids = [sums.grid for sums in self.smooth]
        return max(grids, key=lambda grid: grid.size).padded if grids else ()

    @lazy
    def tree(self) -> PointTree:
        """The places, sorted for searches."""
        return self.sorted_by or PointTree(self.X, self.split.box, self.split.metric)

    @lazy
    def sorted_duals(self) -> Array:
        """The duals in the tree's order."""
        order = slice(None) if self.sorted_by else self.tree.order
        return np.ascontiguousarray(self.duals[:, order])

    @lazy
    def smooth(self) -> list[SmoothSums]:
        """The smooth part's sums, for each of the split's bands."""
        split, X, duals = self.split, self.tree.X, self.sorted_duals
        members = (split.members(band, X) for band in split.bands)
        return [
            SmoothSums(band, split.metric, split.tolerance, X[own], duals[:, own])
            for band, own in zip(split.bands, members, strict=True)
        ]

    @lazy
    def short(self) -> list[ShortRange]:
        """The parts of the short range."""
        return ShortRange.all_of(self.split, self.tree)

    def adopt(self, grids: list[SplineGrid], splines: list[list[Array]]) -> None:
        """Take each band's splines in the box from a product with the same duals."""
        for sums, grid, found in zip(self.smooth, grids, splines, strict=True):
            if found:
                sums.splines[0] = Spline(grid, np.array(found[: len(self.duals)]))

    def described(self, **fields: Any) -> SplitMean:
        """Return the same sums with their errors and effects, and keep their set-up."""
        other = replace(self, **fields)
        vars(other).update(smooth=self.smooth, short=self.short)
        return other

    def _term(self, kernel: Kernel, gaussians: slice) -> Mean:
        return replace(self, split=replace(self.split, spectrum=kernel.spectrum))

    def _beside(self, X: Array, moved: list[Array]) -> Array:
        """Return the mean (s, n, k) at points a tiny step from X.

        X decides the pairs and the shells, so that differences are smooth.
        """
        values = add(part.beside(X, moved, self.sorted_duals) for part in self.short)
        for at, own in zip(moved, values, strict=True):
            own += trend_sums(self.split.spectrum, at, self.X, self.duals.T)
        for sums in self.smooth:
            values += sums.beside(X, moved)
        return values

    def __call__(self, X: Array) -> Array:
        return self._beside(X, [X])[0]

    def measured_error(self) -> Array:
        """Return the RMS (k,) by which it differs from direct sums, at a few places."""
        spectrum, count = self.split.spectrum, len(self.X)
        # At random, since a stride could meet one station again and again.
        Z = self.X[np.random.default_rng(0).integers(count, size=_CHECKED_PLACES)]
        terms, duals = TermSum(spectrum.terms, 0.0), self.duals.T

        def part(run: slice) -> Array:
            return terms.between(Z, self.X[run]) @ duals[run]

        direct = add(map_in_threads(part, chunks(count, _TERMS_A_STEP)))
        errors = self(Z) - trend_sums(spectrum, Z, self.X, duals) - direct
        rounding = _KERNEL_ROUNDING * spectrum.stationary_variance
        rounding *= np.linalg.norm(duals, axis=0)
        return np.maximum(np.sqrt(np.mean(errors**2, axis=0)) - rounding, 0)

    def gradient(self, X: Array, steps: Array) -> Array:
        moved = [stepped(X, axis, step) for axis, step in enumerate(steps)]
        spans = np.array([(at - X)[:, axis] for axis, at in enumerate(moved)])
        values = self._beside(X, [X, *moved])
        return ((values[1:] - values[0]) / spans[:, :, None]).swapaxes(0, 1)
