"""A kernel split at a width: ``K = K_smooth + K_short``, as in Ewald summation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.mixture import GaussianMixture
from ..kernel.radial import Term, mixture_of, split_terms
from ..kernel.spectrum import Spectrum
from ..support.lazy import Lazy, lazy


@dataclass(frozen=True)
class KernelSplit(Lazy):
    """The Gaussians wider than ``width * metric`` on a box's active axes, and the rest.

    Attributes
    ----------
    metric : ndarray of shape (d,)
    level : float
        The error allowed in the kernel's value, for each of the two parts.
    """

    spectrum: Spectrum
    box: Box
    metric: Array
    width: float
    level: float

    @lazy
    def _terms(self) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
        widths = np.where(self.box.active, self.width * self.metric, 0)
        return split_terms(self.spectrum.terms, widths)

    @property
    def smooth_terms(self) -> tuple[Term, ...]:
        """The smooth part."""
        return self._terms[0]

    @lazy
    def smooth(self) -> GaussianMixture:
        """The smooth part's Gaussians."""
        return mixture_of(self.smooth_terms, self.spectrum.ndim)

    @property
    def short_terms(self) -> tuple[Term, ...]:
        """The short-range part."""
        return self._terms[1]

    @lazy
    def radius(self) -> float:
        """The distance, in the metric, past which the short part is negligible."""
        reaches = (term.reach(self.level) / self.metric for term in self.short_terms)
        return max((r[self.box.active].max(initial=0) for r in reaches), default=0.0)


def trend_sums(spectrum: Spectrum, Z: Array, X: Array, duals: Array) -> Array:
    """Return the constant and linear terms' ``k(Z, X) duals'`` (m, k)."""
    sums = np.tile(spectrum.constant * duals.sum(axis=1), (len(Z), 1))
    if spectrum.slope:
        sums += Z @ (spectrum.slope * (duals @ X)).T
    return sums
