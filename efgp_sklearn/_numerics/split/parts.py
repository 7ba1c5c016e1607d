"""A kernel split at a width: ``K = K_smooth + K_short``, as in Ewald summation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.mixture import GaussianMixture
from ..kernel.radial import Term, mixture_of, split_terms
from ..kernel.spectrum import Spectrum
from ..support.lazy import Lazy, lazy

# A Gaussian has fallen to rounding at this many widths.
_WIDTHS_A_GAP = 9


@dataclass(frozen=True)
class Band(Lazy):
    """Smooth terms of a kernel, to be summed over the rows in a box."""

    terms: tuple[Term, ...]
    box: Box

    @lazy
    def mixture(self) -> GaussianMixture:
        """The terms' Gaussians."""
        return mixture_of(self.terms, len(self.box.lower))


@dataclass(frozen=True)
class Islands:
    """Boxes that hold all the rows, at least ``gap`` apart in the split's metric."""

    boxes: tuple[Box, ...]
    gap: float


@dataclass(frozen=True)
class KernelSplit(Lazy):
    """The Gaussians wider than ``width * metric`` on a box's active axes, and the rest.

    Attributes
    ----------
    metric : ndarray of shape (d,)
    tolerance : float
        The error allowed in the kernel's value, for each of the two parts.
    islands : Islands or None
        With these, only Gaussians that span their gap get a grid over the whole box.
    like : KernelSplit or None
        The split of a nearby kernel, which then says where each Gaussian goes.
    """

    spectrum: Spectrum
    box: Box
    metric: Array
    width: float
    tolerance: float
    islands: Islands | None = None
    like: KernelSplit | None = None

    def with_kernel(self, spectrum: Spectrum) -> KernelSplit | None:
        """Return the same split of a nearby kernel, if it has the same Gaussians."""
        ours, theirs = (
            [[len(factor.weights) for factor in term.factors] for term in each.terms]
            for each in (self.spectrum, spectrum)
        )
        like = self.like or self
        return replace(self, spectrum=spectrum, like=like) if ours == theirs else None

    def _at(
        self, terms: tuple[Term, ...], width: float, like: tuple[Term, ...]
    ) -> tuple[tuple[Term, ...], ...]:
        widths = np.where(self.box.active, width * self.metric, 0)
        return split_terms(terms, widths, like)

    def _reach(self, terms: tuple[Term, ...], tolerance: float) -> float:
        reaches = (term.reach(tolerance) / self.metric for term in terms)
        return max((r[self.box.active].max(initial=0) for r in reaches), default=0.0)

    @lazy
    def _terms(self) -> tuple[tuple[Term, ...], ...]:
        return self._at(
            self.spectrum.terms, self.width, (self.like or self).spectrum.terms
        )

    @lazy
    def bands(self) -> list[Band]:
        """The smooth part, as a sum."""
        smooth, islands = self._terms[0], self.islands
        bands = [Band(smooth, self.box)]
        if islands:
            width, like = islands.gap / _WIDTHS_A_GAP, (self.like or self)._terms[0]
            wide, narrow = self._at(smooth, width, like)
            # A Gaussian can be narrow along one axis and span the gap along another.
            if (
                self._reach(self._at(like, width, like)[1], 1e-3 * self.tolerance)
                <= islands.gap
            ):
                bands = [
                    *(Band(narrow, box) for box in islands.boxes),
                    Band(wide, self.box),
                ]
        return [band for band in bands if band.terms]

    def members(self, band: Band, X: Array) -> Array | slice:
        """Return which of the rows X (n, d) a band sums over."""
        return (
            slice(None)
            if band.box is self.box
            else np.flatnonzero(band.box.contains(X))
        )

    @property
    def short_terms(self) -> tuple[Term, ...]:
        """The short-range part."""
        return self._terms[1]

    @lazy
    def radial_terms(self) -> tuple[Term, ...]:
        """The short terms that share the split's own metric."""
        return tuple(term for term in self.short_terms if term.is_radial)

    @lazy
    def radius(self) -> float:
        """The distance, in the metric, past which those are negligible."""
        return self._reach(self.radial_terms, self.tolerance)

    @lazy
    def non_radial_terms(self) -> list[tuple[Term, Array]]:
        """The other short terms, each with its reach (d,), which may be infinite.

        In space times time, one is short in space and long in time, one the reverse.
        """
        terms = (term for term in self.short_terms if not term.is_radial)
        return [(term, term.reach(self.tolerance)) for term in terms]

    @property
    def short_parts(self) -> list[tuple[Term, ...]]:
        """The terms of each sparse matrix: the radial ones, then each other one."""
        others = ((term,) for term in self.short_terms if not term.is_radial)
        return [self.radial_terms, *others]


def trend_sums(spectrum: Spectrum, Z: Array, X: Array, duals: Array) -> Array:
    """Return the constant and linear terms' ``k(Z, X) duals``, for duals (n, ...).

    Without a linear term, one row stands for all of Z.
    """
    sums = spectrum.constant * duals.sum(axis=0)
    return sums + Z @ (spectrum.slope * (X.T @ duals)) if spectrum.slope else sums
