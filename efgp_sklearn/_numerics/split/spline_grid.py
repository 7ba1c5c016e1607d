"""Choose the grid on which splines interpolate the smooth Gaussians of a kernel."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import fft

from ..fourier.grid import Box
from ..fourier.hartley import Array, Modes
from ..kernel.mixture import GaussianMixture
from ..support.bundles import BUNDLE

ORDERS = (4, 6, 8, 10)
# Frequencies, in standard deviations, at which a Gaussian's error is summed.
_SIGMAS = np.arange(0.25, 8, 0.5)
_MASSES = np.exp(-0.5 * _SIGMAS**2) / np.exp(-0.5 * _SIGMAS**2).sum()
# Keeps absurd grids within integers until they are refused.
_MAX_NODES = 1e15


def _interpolation_error(
    weights: Array, frequencies: Array, step: float, order: int
) -> float:
    """Return the error of Gaussians (a,) along an axis, from their frequencies (a, z).

    A spline of this order turns shares ``(u / (1 +- u))**order`` of a wave with u
    cycles a cell into its nearest aliases, in each of the kernel's two arguments.
    """
    cycles = np.minimum(frequencies * step, 0.5)
    aliases = (cycles / (1 - cycles)) ** order + (cycles / (1 + cycles)) ** order
    return float(2 * weights @ aliases @ _MASSES)


def _widest_step(
    mixture: GaussianMixture, axis: int, order: int, tolerance: float
) -> float:
    """Return about the largest step along an axis whose error is below a tolerance."""
    frequencies = mixture.widths[:, axis, None] * _SIGMAS
    frequencies += mixture.shifts[:, None] * (axis == 0)
    if not frequencies.any() or 2 * mixture.weights.sum() <= tolerance:
        return np.inf
    # Start where the error is a plain power of the step, and then correct.
    top = frequencies.max()
    power = 2 * mixture.weights @ (frequencies / top) ** order @ _MASSES
    cycles = (tolerance / power) ** (1 / order)
    step = cycles / top
    while (
        error := _interpolation_error(mixture.weights, frequencies, step, order)
    ) > tolerance:
        step *= min(0.97, (tolerance / error) ** (0.5 / order))
    return step


@dataclass(frozen=True)
class SplineGrid:
    """Equispaced nodes that carry a box. A flat axis has one node.

    Attributes
    ----------
    order : int
        The B-splines' order, which is the number of nodes that a point touches.
    step : ndarray of shape (d,)
    shape : tuple of int
    padded : tuple of int
        The shape on which a periodic convolution is a plain one.
    """

    box: Box
    order: int
    step: Array
    shape: Modes
    padded: Modes

    @classmethod
    def of(
        cls, mixture: GaussianMixture, box: Box, order: int, tolerance: float
    ) -> SplineGrid:
        """Return the coarsest grid that keeps the kernel's error below a tolerance."""
        step, shape, padded = np.ones(len(box.lower)), [], []
        # The dual weights at a distance can add up, so the wrap has to be far smaller.
        sigmas = np.sqrt(2 * np.log(np.maximum(1e3 * mixture.weights / tolerance, 1)))
        for axis, extent in enumerate(box.extent):
            nodes = length = 1
            if extent:
                widest = _widest_step(
                    mixture, axis, order, tolerance / box.active.sum()
                )
                cells = np.ceil(np.clip(extent / widest, 1, _MAX_NODES))
                step[axis], nodes = extent / cells, int(cells) + order - 1
                reach = (sigmas * mixture.scales[:, axis]).max(initial=0) / step[axis]
                length = nodes + int(min(reach + 4 * order, nodes - 1))
            shape.append(nodes)
            padded.append(fft.next_fast_len(length, real=True))
        return cls(box, order, step, tuple(shape), tuple(padded))

    @classmethod
    def cheapest(
        cls,
        mixture: GaussianMixture,
        box: Box,
        tolerance: float,
        points: float,
        memory: float = np.inf,
    ) -> SplineGrid:
        """Return the grid whose product is quickest for these points, within memory."""
        grids = (cls.of(mixture, box, order, tolerance) for order in ORDERS)
        return min(grids, key=lambda g: (max(g.bytes, memory), g.nanoseconds(points)))

    @property
    def size(self) -> float:
        """The number of frequencies in a convolution."""
        return prod(map(float, self.padded))

    @property
    def bytes(self) -> float:
        """The peak memory of a convolution."""
        return 28 * self.size

    @property
    def bundle_bytes(self) -> float:
        """The memory that a whole bundle takes on the nodes, with its copies."""
        return 4 * 8 * BUNDLE * prod(map(float, self.shape))

    def nanoseconds(self, points: float) -> float:
        """Return the rough time on one core to spread, convolve and interpolate."""
        stencil = float(self.order) ** self.box.active.sum()
        return 1e5 + 18 * self.size + points * (10 + 1.7 * stencil)
