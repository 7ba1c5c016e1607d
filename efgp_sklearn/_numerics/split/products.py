"""Products with ``K + diag(noise)``: sparse for the short part, by FFT for the rest."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from ..data.rows import add
from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum
from .neighbours import PointTree
from .parts import trend_sums
from .plan import SplitPlan
from .short_range import ShortRange, ShortRangeMatrix
from .smooth import Convolution, Stencils


class Products:
    """The matrix on a tree's points, for each one's noise variance (n,)."""

    def __init__(self, tree: PointTree, noise: Array, plan: SplitPlan) -> None:
        self.plan, self._X, self._noise, split = plan, tree.X, noise, plan.split
        parts = ShortRange.all_of(split, tree)
        self._short = [ShortRangeMatrix(part, plan.keeps_pairs) for part in parts]
        self._smooth = []
        for band, grid in zip(split.bands, plan.grids, strict=True):
            own = split.members(band, tree.X)
            self._smooth.append(
                (own, Stencils(grid, tree.X[own]), Convolution(band.mixture, grid))
            )

    def with_kernel(self, spectrum: Spectrum, noise: Array) -> Products | None:
        """Return a nearby kernel's products on the same pairs and grids, if they fit.

        The two then err alike, so that their difference is a derivative.
        """
        if (split := self.plan.split.with_kernel(spectrum)) is None:
            return None
        other = copy(self)
        other.plan, other._noise = replace(self.plan, split=split), noise
        parts = zip(self._short, split.short_parts, strict=True)
        other._short = [matrix.with_terms(terms) for matrix, terms in parts]
        other._smooth = [
            (members, stencils, Convolution(band.mixture, old.grid))
            for (members, stencils, old), band in zip(
                self._smooth, split.bands, strict=True
            )
        ]
        return other

    def __call__(self, vectors: Array, splines: list[Array] | None = None) -> Array:
        """Multiply vectors (k, n); ``splines`` gets each band's coefficients."""
        duals = np.ascontiguousarray(vectors)
        result = add(matrix(duals) for matrix in self._short)
        result += self._noise * duals
        spectrum = self.plan.split.spectrum
        if spectrum.constant or spectrum.slope:
            result += trend_sums(spectrum, self._X, self._X, duals).T
        for members, stencils, convolve in self._smooth:
            for row, own in zip(duals, result, strict=True):
                nodes = convolve(stencils.spread(row[members]))
                own[members] += stencils.interpolate(nodes)
                if splines is not None:
                    splines.append(nodes)
        return result
