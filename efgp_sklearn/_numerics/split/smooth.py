"""Sums of a kernel's smooth Gaussians, by splines on a grid and a convolution.

With P the B-splines at the points and B the same at the nodes, the matrix is

    P' inverse(B) K(nodes, nodes) inverse(B) P,

which is positive semi-definite. This is the smooth particle mesh Ewald method (Essmann
et al., 1995): a pair of NUFFTs whose window is a B-spline. Unlike a Fourier series of
the kernel, it never pads by more than the box, however long the length scale is.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from math import prod

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy import fft
from scipy.interpolate import BSpline

from .. import compiled
from ..data.rows import chunks
from ..fourier.hartley import Array, outer_rows, outer_sum
from ..kernel.mixture import GaussianMixture
from ..support.bundles import aligned_zeros, by_column, summed
from ..support.threads import map_in_threads, shares, thread_count
from .neighbours import MAX_AXES
from .spline_grid import SplineGrid

# The inverse of B falls to rounding within this many nodes for each order.
_FILTER_NODES = 12
# Smaller FFTs are quicker on one thread.
_THREADED_SIZE = 200_000


@cache
def _spline_powers(order: int) -> Array:
    """Return the matrix from powers of a place in [-1/2, 1/2] to a cell's B-splines."""
    spline = BSpline.basis_element(np.arange(order + 1.0))
    places = chebpts1(order) / 2
    values = spline(places[:, None] + order - 0.5 - np.arange(order, dtype=np.intp))
    return np.linalg.solve(np.vander(places, increasing=True), values)


class Stencils:
    """The B-splines P of a grid at points (n, d) in its box."""

    def __init__(self, grid: SplineGrid, X: Array) -> None:
        axes, self._grid = np.flatnonzero(grid.box.active), grid
        shape = [1] * (MAX_AXES - len(axes)) + [grid.shape[axis] for axis in axes]
        widths = [1] * (MAX_AXES - len(axes)) + [grid.order] * len(axes)
        lines = np.indices([*widths[:-1], 1]).reshape(MAX_AXES, -1)
        self._offsets = np.ravel_multi_index(tuple(lines), shape)
        self._corners = np.zeros(len(X), np.int64)
        self._weights = [np.ones((len(X), 1))] * (MAX_AXES - len(axes))
        for axis in axes:
            places = (X[:, axis] - grid.box.lower[axis]) / grid.step[axis]
            cells = np.clip(places.astype(np.int64), 0, grid.shape[axis] - grid.order)
            self._corners = self._corners * grid.shape[axis] + cells
            self._weights.append(self._splines(places - cells - 0.5))
        self._nanoseconds = len(X) * grid.order ** len(axes)

    def _splines(self, places: Array) -> Array:
        order = self._grid.order
        values = np.empty((len(places), order))
        for piece in chunks(len(places), 2**13):
            powers = np.ones((order, piece.stop - piece.start))
            for degree in range(1, order):
                np.multiply(powers[degree - 1], places[piece], out=powers[degree])
            np.matmul(powers.T, _spline_powers(order), out=values[piece])
        return values

    def _of(self, piece: slice) -> tuple:
        weights = (each[piece] for each in self._weights)
        return self._corners[piece], *weights, self._offsets

    def spread(self, values: Array) -> Array:
        """Return P times a bundle, on the flattened grid."""
        shape = (prod(self._grid.shape), *values.shape[1:])

        def part(piece: slice) -> Array:
            nodes = aligned_zeros(shape)
            compiled.stencil.spread(*self._of(piece), values[piece], nodes)
            return nodes

        return summed(map_in_threads(part, shares(len(values), self._nanoseconds)))

    def interpolate(self, nodes: Array) -> Array:
        """Return the transpose of P times a bundle."""
        values = aligned_zeros((len(self._corners), *nodes.shape[1:]))
        map_in_threads(
            lambda piece: compiled.stencil.interpolate(
                *self._of(piece), nodes, values[piece]
            ),
            shares(len(values), self._nanoseconds),
        )
        return values


def _axis_spectrum(samples: Array, order: int, length: int, odd: bool = False) -> Array:
    """Return the circulant's eigenvalues (a, length) for even functions of the lag.

    ``samples`` (a, n) start at lag zero, and run well past ``length / 2``. Those of odd
    functions are imaginary, and are returned over i.
    """
    at_nodes = BSpline.basis_element(np.arange(order + 1.0) - order / 2)(
        np.arange(1, order // 2, dtype=np.intp)
    )
    angles = np.linspace(0, np.pi, samples.shape[1])
    symbol = np.ones(len(angles))
    for lag, value in enumerate(at_nodes, 1):
        symbol -= 2 * value * (1 - np.cos(lag * angles))
    lags = np.arange(length, dtype=np.intp)
    folded, signs = np.minimum(lags, length - lags), np.sign(length - 2 * lags)
    if not odd:
        filtered = fft.idct(fft.dct(samples, 1) / symbol**2, 1)
        return fft.rfft(filtered[:, folded]).real[:, folded]
    filtered = np.zeros(samples.shape)
    filtered[:, 1:-1] = fft.idst(fft.dst(samples[:, 1:-1], 1) / symbol[1:-1] ** 2, 1)
    return fft.rfft(filtered[:, folded] * signs).imag[:, folded] * signs


def _lags(grid: SplineGrid, axis: int) -> Array:
    last = grid.padded[axis] // 2 + _FILTER_NODES * grid.order
    return grid.step[axis] * np.arange(fft.next_fast_len(last, True) + 1, dtype=np.intp)


def _plane_spectrum(mixture: GaussianMixture, grid: SplineGrid) -> Array:
    """Return the flat eigenvalues of a sum of Gaussians in a sheared plane."""
    x, y = _lags(grid, -2), _lags(grid, -1)
    ahead, behind = np.zeros((2, len(x), len(y)))
    for index, (across, along) in enumerate(9 * mixture.scales):
        one = mixture[index : index + 1]
        i = x.searchsorted(across)
        j = y.searchsorted(along)
        for values, sign in (ahead, 1), (behind, -1):
            exponents = one.plane_exponents(x[:i, None], sign * y[None, :j])[0]
            values[:i, :j] += one.weights * np.exp(exponents)
    # One part is even in both lags, and the other odd in both.
    parts, (rows, columns) = [], grid.padded[-2:]
    for odd, samples in enumerate([ahead + behind, ahead - behind]):
        half = _axis_spectrum(samples / 2, grid.order, columns, bool(odd))
        parts.append(
            _axis_spectrum(half.T[: columns // 2 + 1], grid.order, rows, bool(odd))
        )
    return (parts[0] - parts[1]).T.ravel()


def _profiles(mixture: GaussianMixture, axis: int, lags: Array, summed: bool) -> Array:
    """Return each Gaussian's factor (a, n) at sorted lags, or their weighted sum."""
    values = np.zeros((1 if summed else len(mixture), len(lags)))
    for index, rate in enumerate(mixture.rates[:, axis]):
        near = lags[: np.searchsorted(lags, 9 / np.sqrt(max(rate, 1e-200)))]
        own = np.exp(-0.5 * rate * near**2)
        if shift := mixture.shifts[index] * (axis == 0):
            own *= np.cos(2 * np.pi * shift * near)
        values[0 if summed else index, : len(near)] += (
            mixture.weights[index] * own if summed else own
        )
    return values


def _sum_of_products(mixture: GaussianMixture, factors: list[Array]) -> Array:
    """Return the `outer_sum` of a mixture's factors (a, n) on each axis.

    A product of two kernels has thousands of Gaussians, but few on each one's axes.
    """
    if (found := mixture.as_product) is None:
        return outer_sum(mixture.weights, factors)
    cut, firsts, weights, lasts = found
    left = outer_rows(len(firsts), [each[firsts] for each in factors[:cut]])
    right = outer_rows(len(lasts), [each[lasts] for each in factors[cut:]])
    return (left.T @ weights @ right).reshape([each.shape[1] for each in factors])


class Convolution:
    """``inverse(B) K(nodes, nodes) inverse(B)`` for some Gaussians on a grid."""

    def __init__(self, mixture: GaussianMixture, grid: SplineGrid) -> None:
        self.grid = grid
        self._axes = np.flatnonzero(grid.box.active).tolist()
        on_a_line, factors = len(self._axes) == 1, []
        sheared = mixture.shears is not None and grid.box.active[-2:].all()
        for axis, length in enumerate(grid.padded[: -2 if sheared else None]):
            if axis not in self._axes:
                factors.append(np.ones((1 if on_a_line else len(mixture), 1)))
                continue
            samples = _profiles(mixture, axis, _lags(grid, axis), on_a_line)
            spectrum = _axis_spectrum(samples, grid.order, length)
            factors.append(
                spectrum[:, : length // 2 + 1 if axis == self._axes[-1] else None]
            )
        if on_a_line:
            self._eigenvalues = outer_sum(np.ones(1), factors)
            return
        if not sheared:
            self._eigenvalues = _sum_of_products(mixture, factors)
            return
        planes, sums = mixture.by_plane(outer_rows(len(mixture), factors))
        if len(self._axes) == 2:
            values = _plane_spectrum(replace(planes, weights=sums[:, 0]), grid)
        else:
            each = (planes[i : i + 1] for i in range(len(planes)))
            values = sums.T @ [_plane_spectrum(one, grid) for one in each]
        self._eigenvalues = values.reshape(*grid.padded[:-1], -1)

    def __call__(self, nodes: Array) -> Array:
        """Convolve a bundle on the flattened grid."""
        shape = self.grid.shape
        return by_column(lambda x: self._convolved(x.reshape(shape)).ravel(), nodes)

    def _convolved(self, nodes: Array) -> Array:
        """Convolve values on the grid. The padding is left out wherever it can be."""
        if not self._axes:
            return self._eigenvalues * nodes
        (*others, last), grid = self._axes, self.grid
        workers = thread_count() if grid.size > _THREADED_SIZE else 1
        options = {"workers": workers, "overwrite_x": True}
        values = fft.rfft(nodes, grid.padded[last], last, workers=workers)
        for axis in reversed(others):
            values = fft.fft(values, grid.padded[axis], axis, **options)
        values *= self._eigenvalues
        for axis in others:
            values = fft.ifft(values, axis=axis, **options)
            values = values[(slice(None),) * axis + (slice(grid.shape[axis]),)]
        values = fft.irfft(values, grid.padded[last], last, **options)
        return values[(slice(None),) * last + (slice(grid.shape[last]),)].copy()
