"""The distance in which near rows are those that a kernel correlates.

Between near rows a kernel falls as ``r' Q r``, where Q sums its Gaussians' rates and
shears by their weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.mixture import MOST_CORRELATION
from ..kernel.spectrum import Spectrum
from ..plan.truncation import TruncationTable


@dataclass(frozen=True)
class Metric:
    """Distance in some units (d,), between points that are `slanted` by a number."""

    units: Array
    slant: float = 0.0

    @classmethod
    def of(cls, form: Array, box: Box) -> Metric:
        """Return the metric of a matrix Q (d, d), scaled to the size of a box."""
        rates, slant = np.diag(form).copy(), 0.0
        if len(rates) > 1 and (shear := form[-2, -1]):
            # Complete the square.
            slant = shear / rates[-2]
            rates[-1] *= 1 - min(shear * slant / rates[-1], MOST_CORRELATION)
        units = rates**-0.5
        return cls(units * ((box.extent / units).max() or 1), float(slant))

    def stretch(self, other: Metric, box: Box, thin: float) -> float:
        """Return by what factor a sphere in one metric is out of round in the other.

        An axis along which the box is thinner than this share parts no neighbours.
        """
        forms = []
        for metric in self, other:
            root = np.diag(1 / metric.units)
            if metric.slant:
                root[-2, -1] = metric.slant * root[-2, -2]
            root *= box.extent
            forms.append(root.T @ root + thin**2 * np.eye(len(root)))
        active = np.ix_(box.active, box.active)
        if not box.active.any():
            return 1.0
        ratios = np.abs(linalg.eigvals(forms[0][active], forms[1][active]))
        return float(np.sqrt(ratios.max() / ratios.min()))


def _form(spectrum: Spectrum, table: TruncationTable) -> Array:
    """Return Q (d, d) at the spacing that the rows resolve."""
    mixture = spectrum.mixture
    box = table.geometry.box
    cutoff = table.cutoff(table.resolved_index)[box.active]
    spacing = np.minimum(0.5 / np.maximum(cutoff, 1e-100), box.extent[box.active])
    # Gaussians narrower than the spacing act as noise, and have no direction.
    slopes = mixture.weights / (1 + mixture.rates[:, box.active] @ spacing**2)
    form = np.diag(slopes @ mixture.rates + 1e-200)
    if mixture.shears is not None:
        form[-2, -1] = form[-1, -2] = slopes @ mixture.shears
    return form


def upright_metric(spectrum: Spectrum, table: TruncationTable) -> Array:
    """Return units (d,) in which the kernel, but for any shear, is about isotropic."""
    form = np.diag(np.diag(_form(spectrum, table)))
    return Metric.of(form, table.geometry.box).units


def kernel_metric(spectrum: Spectrum, table: TruncationTable) -> Metric:
    """Return the metric in which the kernel is about isotropic."""
    return Metric.of(_form(spectrum, table), table.geometry.box)
