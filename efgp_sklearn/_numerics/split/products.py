"""Products with K: sparse for the short part and by FFT for the rest, or by a table."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum
from ..support.bundles import summed
from .neighbours import PointTree
from .parts import trend_sums
from .plan import SplitPlan
from .short_range import ShortRange, ShortRangeMatrix
from .smooth import Convolution, Stencils
from .table import TableProducts


class Products:
    """The kernel's matrix on a tree's points, without noise."""

    def __init__(self, tree: PointTree, plan: SplitPlan) -> None:
        self.plan, self._X, split = plan, tree.X, plan.split
        self._short: list[ShortRangeMatrix] = []
        self._smooth: list[tuple[Array | slice, Stencils, Convolution]] = []
        self._table = plan.table and TableProducts(
            plan.table, tree.X, split.spectrum.terms
        )
        if self._table:
            return
        parts = ShortRange.all_of(split, tree)
        self._short = [ShortRangeMatrix(part, plan.keeps_pairs) for part in parts]
        for band, grid in zip(split.bands, plan.grids, strict=True):
            own = split.members(band, tree.X)
            self._smooth.append(
                (own, Stencils(grid, tree.X[own]), Convolution(band.mixture, grid))
            )

    def with_kernel(self, spectrum: Spectrum, keeps: bool = True) -> Products | None:
        """Return a nearby kernel's products on the same pairs and grids, if they fit.

        The two then err alike, so that their difference is a derivative. For a single
        product, nothing is gained if it ``keeps`` the entries.
        """
        if (split := self.plan.split.with_kernel(spectrum)) is None:
            return None
        other = copy(self)
        other.plan = replace(self.plan, split=split)
        if self._table:
            other._table = self._table.with_terms(spectrum.terms)
            return other
        parts = zip(self._short, split.short_parts, strict=True)
        other._short = [matrix.with_terms(terms, keeps) for matrix, terms in parts]
        other._smooth = [
            (members, stencils, Convolution(band.mixture, old.grid))
            for (members, stencils, old), band in zip(
                self._smooth, split.bands, strict=True
            )
        ]
        return other

    def __call__(
        self, bundle: Array, splines: list[list[Array]] | None = None
    ) -> Array:
        """Multiply a bundle. Each band's list in ``splines`` gets its coefficients."""
        parts = [self._table] if self._table else self._short
        result = summed([matrix(bundle) for matrix in parts])
        spectrum = self.plan.split.spectrum
        if spectrum.constant or spectrum.slope:
            result += trend_sums(spectrum, self._X, self._X, bundle)
        for band, (members, stencils, convolve) in enumerate(self._smooth):
            nodes = convolve(stencils.spread(bundle[members]))
            result[members] += stencils.interpolate(nodes)
            if splines is not None:
                splines[band].extend(nodes.reshape(len(nodes), -1).T)
        return result
