"""A kernel's low-rank part: Gaussians too wide for the padding, and a linear trend.

Padding the period for a length scale near or beyond the box would multiply the
number of modes. On the box such Gaussians are of low rank, so they become a few dense
features: Chebyshev polynomials, times a carrier wave for periodic Gaussians. Each is
continued to a short Fourier series, so the one data summary serves them too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, reduce
from math import prod

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import linalg

from ..data.rows import chunks
from ..fourier.grid import Grid
from ..fourier.hartley import (
    Array,
    Modes,
    contract,
    crop,
    from_complex,
    outer_rows,
    outer_sum,
    to_complex,
)
from ..support.lazy import Lazy, lazy
from .mixture import GaussianMixture


@dataclass(frozen=True)
class BasisSize:
    """The size and accuracy of a low-rank basis.

    Attributes
    ----------
    terms : tuple of int
        Polynomials on each axis.
    envelope : tuple of int
        Modes on each axis for one continued polynomial.
    carriers : tuple of int
        The modes of axis 0 nearest to the seasons' frequencies; zero comes first.
    eps : float
        The relative accuracy of the continuation.
    negligible : float
        The variance below which a feature is dropped.
    """

    terms: Modes
    envelope: Modes
    carriers: Modes
    eps: float
    negligible: float

    @property
    def shape(self) -> Modes:
        """Basis functions on each axis."""
        return (self.terms[0] * (2 * len(self.carriers) - 1), *self.terms[1:])

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return prod(self.shape)

    @property
    def modes(self) -> Modes:
        """The Fourier modes that the basis touches."""
        return (self.envelope[0] + self.carriers[-1], *self.envelope[1:])


@lru_cache(maxsize=16)
def _continuation(terms: int, modes: int, half_angle: float, eps: float) -> Array:
    """Return series (2 modes + 1, terms) that equal the polynomials on the box."""
    nodes = chebpts1(3 * modes + terms + 8)
    angles = np.outer(nodes * half_angle, np.arange(-modes, modes + 1, dtype=np.intp))
    left, singular, right = np.linalg.svd(
        np.cos(angles) + np.sin(angles), full_matrices=False
    )
    damped = singular / (singular**2 + eps**2 * len(nodes))
    series = right.T @ (damped[:, None] * (left.T @ chebvander(nodes, terms - 1)))
    series[:, 0] = np.arange(-modes, modes + 1, dtype=np.intp) == 0
    return to_complex(series.T, 1).T


def _gains(series: Array) -> tuple[Array, Array]:
    """Return orthonormal mixes (terms, terms) of polynomials, and their series' norms.

    The constant is continued exactly, so it stays a mix of its own.
    """
    terms = series.shape[1]
    directions, gains = np.eye(terms), np.zeros(terms)
    gains[0] = 1
    if terms > 1:
        _, singular, right = np.linalg.svd(np.vstack([series.real, series.imag])[:, 1:])
        directions[1:, 1:], gains[1 : 1 + len(singular)] = right.T, singular
    return directions, gains


@lru_cache(maxsize=16)
def _interpolation(terms: int) -> Array:
    """Return the matrix from values at the Chebyshev nodes to coefficients."""
    matrix = chebvander(chebpts1(terms), terms - 1).T * (2 / terms)
    matrix[0] /= 2
    return matrix


class LowRankBasis(Lazy):
    """Functions on the box, their Fourier series, and Gaussians expanded in them."""

    def __init__(self, grid: Grid, size: BasisSize) -> None:
        self.box, self.period, self.size = grid.box, grid.period, size

    @lazy
    def _envelopes(self) -> list[Array]:
        """For each axis, the complex series (modes, terms) of its polynomials."""
        half_angles = np.pi * self.box.extent / self.period
        return [
            _continuation(terms, modes, float(angle), self.size.eps)
            for terms, modes, angle in zip(
                self.size.terms, self.size.envelope, half_angles, strict=True
            )
        ]

    @lazy
    def _series(self) -> list[Array]:
        """For each axis, the complex series (modes, functions) of its factors."""
        return [self._modulated(self._envelopes[0]), *self._envelopes[1:]]

    @lazy
    def _damping(self) -> tuple[list[Array], Array] | None:
        """Each axis' `_gains`, and the factor for each product of their directions.

        One axis magnifies a polynomial by at most ``most = 1 / (2 eps)``, but a product
        by that much on each. A sheared kernel has such products, and their huge series
        would magnify the summary's errors. So a gain g is damped by ``(most / g)**2``.
        """
        directions, gains = zip(*map(_gains, self._envelopes), strict=True)
        excess = 2 * self.size.eps * reduce(np.multiply.outer, gains)
        if np.count_nonzero(np.greater(self.size.terms, 1)) < 2 or excess.max() <= 1:
            return None
        return list(directions), np.maximum(excess, 1) ** -2

    def _damped(self, coefficients: Array) -> Array:
        """Apply `_damping`, which is symmetric, to functions (k, size)."""
        if self._damping is None:
            return coefficients
        directions, factors = self._damping
        tensor = coefficients.reshape(-1, *self.size.terms)
        tensor = factors * contract(tensor, [matrix.T for matrix in directions])
        return contract(tensor, directions).reshape(coefficients.shape)

    def at(self, X: Array) -> Array:
        """Return the basis functions (n, size) at points in the box."""
        values = np.ones((len(X), 1))
        gaps = (X - self.box.centre).T
        for axis, (x, terms) in enumerate(zip(gaps, self.size.terms, strict=True)):
            factor = chebvander(2 * x / (self.box.extent[axis] or 1), terms - 1)
            if axis == 0:
                angles = (
                    2 * np.pi / self.period[0] * np.outer(self.size.carriers[1:], x)
                )
                waves = (
                    wave(a)[:, None] * factor
                    for a in angles
                    for wave in (np.cos, np.sin)
                )
                factor = np.hstack([factor, *waves])
            values = (values[:, :, None] * factor[:, None]).reshape(len(X), -1)
        return values

    def continued(self, X: Array) -> Array:
        """Return `at` by the Fourier series, which is how a summary sees the basis."""
        values = np.ones((len(X), 1))
        angles = (2 * np.pi * (X - self.box.centre) / self.period).T
        for angle, series in zip(angles, self._series, strict=True):
            modes = np.arange(len(series), dtype=np.intp) - len(series) // 2
            factor = (np.exp(1j * np.outer(angle, modes)) @ series).real
            values = (values[:, :, None] * factor[:, None]).reshape(len(X), -1)
        return self._damped(values)

    def _modulated(self, envelope: Array) -> Array:
        highest = self.size.carriers[-1]
        centred = np.zeros((len(envelope) + 2 * highest, envelope.shape[1]), complex)
        centred[highest : highest + len(envelope)] = envelope
        bands = [centred]
        for carrier in self.size.carriers[1:]:
            up, down = np.roll(centred, carrier, 0), np.roll(centred, -carrier, 0)
            bands += [(up + down) / 2, (up - down) / 2j]
        return np.hstack(bands)

    def expand(self, coefficients: Array) -> Array:
        """Return the Hartley series of functions given as (k, size)."""
        tensor = self._damped(coefficients).reshape(-1, *self.size.shape)
        return from_complex(contract(tensor, self._series))

    def project(self, series: Array) -> Array:
        """Apply the transpose of `expand` to series (k, *shape)."""
        near = to_complex(crop(series, self.size.modes), len(self.period))
        tensor = contract(near, [matrix.conj().T for matrix in self._series])
        return self._damped(tensor.real.reshape(len(series), -1))

    def _nodes(self, axis: int) -> Array:
        return chebpts1(self.size.terms[axis]) * self.box.extent[axis] / 2

    def _bands(self, mixture: GaussianMixture) -> list[tuple[Array, slice, float]]:
        """Return each carrier's Gaussians, its functions on axis 0, its frequency."""
        carriers = np.array(self.size.carriers) / self.period[0]
        nearest = np.abs(mixture.shifts[:, None] - carriers).argmin(axis=1)
        n = self.size.terms[0]
        return [
            (
                np.flatnonzero(nearest == i),
                slice(max(0, (2 * i - 1) * n), (2 * i + 1) * n),
                carrier,
            )
            for i, carrier in enumerate(carriers)
        ]

    def _along(
        self, mixture: GaussianMixture, axis: int, x: Array, carrier: float = 0
    ) -> Array:
        """Return complex envelopes (a, len(x), terms) of Gaussians centred at x."""
        gaps = x[:, None] - self._nodes(axis)
        exponent = np.maximum(-0.5 * mixture.rates[:, axis, None, None] * gaps**2, -150)
        if axis == 0 and mixture.shifts.any():
            detuning = (mixture.shifts - carrier)[:, None, None]
            exponent = exponent + 2j * np.pi * detuning * gaps
        # Leaving the constant out keeps the digits of very wide Gaussians.
        return np.expm1(exponent) @ _interpolation(self.size.terms[axis]).T

    def _axis_covariance(
        self, mixture: GaussianMixture, axis: int, carrier: float = 0
    ) -> Array:
        values = self._along(mixture, axis, self._nodes(axis), carrier)
        matrices = _interpolation(self.size.terms[axis]) @ values
        matrices[:, 0, 0] += 1
        return matrices

    def _plane_sums(self, mixture: GaussianMixture, factors: list[Array]) -> Array:
        """Return `outer_sum` of some axes' covariances and those of a sheared plane."""
        planes, sums = mixture.by_plane(outer_rows(len(mixture), factors))
        x, y = (np.subtract.outer(*[self._nodes(i)] * 2).ravel() for i in (-2, -1))
        total = np.zeros((sums.shape[1], len(x), len(y)), sums.dtype)
        for rows in chunks(len(x), max(1, 2**17 // (len(planes) * len(y)))):
            values = np.expm1(planes.plane_exponents(x[rows, None], y[None]))
            total[:, rows] = np.tensordot(sums, values, (0, 0))
        terms = np.repeat(self.size.terms[-2:], 2)
        total = contract(total.reshape(-1, *terms), list(map(_interpolation, terms)))
        total[:, 0, 0, 0, 0] += sums.sum(axis=0)
        return total

    def _band_covariance(self, mixture: GaussianMixture, carrier: float) -> Array:
        """Return the complex covariance of the envelopes of one carrier."""
        terms, sheared = self.size.terms, mixture.shears is not None
        factors = [
            self._axis_covariance(mixture, axis, carrier).reshape(len(mixture), -1)
            for axis in range(len(terms) - 2 * sheared)
        ]
        paired = (
            self._plane_sums(mixture, factors)
            if sheared
            else outer_sum(mixture.weights, factors)
        ).reshape(np.repeat(terms, 2))
        order = [*range(0, paired.ndim, 2), *range(1, paired.ndim, 2)]
        return paired.transpose(order).reshape(prod(terms), prod(terms))

    def covariance(self, mixture: GaussianMixture) -> Array:
        """Return the Gaussians' prior covariance between the basis' coefficients."""
        total, rest = np.zeros((self.size.size,) * 2), prod(self.size.terms[1:])
        for which, place, carrier in self._bands(mixture):
            if len(which):
                band = self._band_covariance(mixture[which], carrier)
                if carrier:
                    band = np.block([[band.real, band.imag], [-band.imag, band.real]])
                own = slice(rest * place.start, rest * place.stop)
                total[own, own] = band.real
        return total

    def cross_plane(self, mixture: GaussianMixture, X: Array) -> Array:
        """Like `cross`, for both axes of a sheared plane at points X (n, d)."""
        x, y = ((X[:, i, None] - self.box.centre[i]) - self._nodes(i) for i in (-2, -1))
        values = np.expm1(mixture.plane_exponents(x[:, :, None], y[:, None]))
        first, second = map(_interpolation, self.size.terms[-2:])
        values = first @ values @ second.T
        values[..., 0, 0] += 1
        return values.reshape(len(mixture), len(X), -1)

    def cross(self, mixture: GaussianMixture, axis: int, x: Array) -> Array:
        """Expand each Gaussian's factor on one axis, centred at x: (a, len(x), n)."""
        x = x - self.box.centre[axis]
        if axis > 0:
            values = self._along(mixture, axis, x)
            values[..., 0] += 1
            return values
        result = np.zeros((len(mixture), len(x), self.size.shape[0]))
        for which, place, carrier in self._bands(mixture):
            values = self._along(mixture[which], 0, x, carrier)
            values[..., 0] += 1
            if carrier:
                values = values * np.exp(2j * np.pi * carrier * x)[:, None]
                values = np.concatenate([values.real, values.imag], axis=2)
            result[which, :, place] = values.real
        return result

    def coordinates(self) -> Array:
        """Return the coefficients (d, size) of the functions ``x_i``."""
        ndim = len(self.period)
        result = np.zeros((ndim, *self.size.shape))
        for axis in range(ndim):
            index = [0] * ndim
            result[(axis, *index)] = self.box.centre[axis]
            if self.box.active[axis]:
                index[axis] = 1
                result[(axis, *index)] = self.box.extent[axis] / 2
        return result.reshape(ndim, -1)


def negligible_variance(size: BasisSize, covariance: Array) -> float:
    """Return the variance below which a feature does not matter, or is rounding."""
    return max(size.negligible, 1e-15 * np.diag(covariance)[1:].max(initial=0), 1e-300)


@dataclass(frozen=True)
class PivotedFactor:
    """A pivoted Cholesky factor: rows (rank, size), and the pivot (rank,) of each."""

    rows: Array
    pivots: Array

    @classmethod
    def of(cls, matrix: Array, negligible: float) -> PivotedFactor:
        """Factor until what is left of the diagonal is negligible."""
        if not matrix.any():
            return cls(np.zeros((0, len(matrix))), np.zeros(0, dtype=np.intp))
        factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=negligible, lower=1)
        rows = np.zeros((rank, len(matrix)))
        rows[:, pivots - 1] = np.tril(factor[:, :rank]).T
        return cls(rows, pivots[:rank] - 1)


class LowRankFeatures:
    """Features whose outer product is the low-rank part's covariance.

    Outside the box they are continued by the kernel itself (Nystrom), not by their
    Fourier series, so they hold at any distance.

    Parameters
    ----------
    factor : PivotedFactor, optional
        The factor from an earlier fit. Rounding can change the pivots, and with them
        the meaning of that fit's weights.
    """

    def __init__(
        self,
        basis: LowRankBasis,
        mixture: GaussianMixture,
        slope: float,
        factor: PivotedFactor | None = None,
    ) -> None:
        self.basis, self.mixture, self.slope = basis, mixture, slope
        self._cut = max(basis.size.negligible, 1e-300)
        if factor is None:
            covariance = basis.covariance(mixture)
            self._cut = negligible_variance(basis.size, covariance)
            factor = PivotedFactor.of(covariance, self._cut)
        self.factor = factor
        self.coefficients = factor.rows
        self._pivots = factor.pivots
        self._pivot_factor = factor.rows[:, factor.pivots].T
        if slope:
            trend = np.sqrt(slope) * basis.coordinates()
            self.coefficients = np.vstack([self.coefficients, trend])

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def rank(self) -> int:
        """The number of features that come from Gaussians; the trend's follow them."""
        return len(self._pivots)

    def omitted_scales(self) -> Array:
        """Return factors that shrink the last features to the size of omitted ones.

        Those features then stand in for the omitted ones in an error estimate.
        """
        ratios = np.sqrt(self._cut) / np.diag(self._pivot_factor)
        faintest = ratios > max(1e-3, 0.3 * ratios.max(initial=0))
        return np.r_[ratios * faintest, np.zeros(len(self) - self.rank)]

    def _unwhiten(self, values: Array, transposed: bool) -> Array:
        if self.rank == 0:
            return values
        return linalg.solve_triangular(
            self._pivot_factor, values.T, lower=True, trans=int(transposed)
        ).T

    def from_cross(self, cross: Array) -> Array:
        """Return the Gaussians' features (n, rank) from covariances (n, size)."""
        return self._unwhiten(cross[:, self._pivots], transposed=False)

    def whitened(self, change: Array) -> Array:
        """Return a change (size, size) of the basis' covariance, for the features."""
        if self.rank == 0:
            return np.zeros((0, 0))
        return self.from_cross(self.from_cross(change).T)

    def duals(self, weights: Array) -> Array:
        """Return v (k, size) such that these weights give ``cross-covariance . v``."""
        duals = np.zeros((len(weights), self.basis.size.size))
        duals[:, self._pivots] = self._unwhiten(weights[:, : self.rank], True)
        return duals

    def _cross(self, X: Array) -> Array:
        """Return the Gaussians' covariance (n, size) between X and the coefficients."""
        sheared = self.mixture.shears is not None
        axes = enumerate(X.T[: -2 if sheared else None])
        factors = [self.basis.cross(self.mixture, i, x) for i, x in axes]
        if sheared:
            factors.append(self.basis.cross_plane(self.mixture, X))
        leading = np.broadcast_to(
            self.mixture.weights[:, None], (len(X), len(self.mixture), 1)
        )
        for factor in factors[:-1]:
            wider = leading[..., None] * factor.transpose(1, 0, 2)[:, :, None]
            leading = wider.reshape(len(X), len(self.mixture), -1)
        cross = leading.transpose(0, 2, 1) @ factors[-1].transpose(1, 0, 2)
        return cross.reshape(len(X), -1)

    def _pieces(self, count: int) -> list[slice]:
        shape = self.basis.size.shape
        if self.mixture.shears is not None:
            shape = (*shape[:-2], prod(shape[-2:]))
        width = len(self.mixture) * max(prod(shape[:-1]), *shape) + prod(shape)
        return chunks(count, max(1, 2**19 // width)) if self.rank else []

    def by_kernel(self, X: Array) -> Array:
        """Return the Gaussians' features (n, rank), as the kernel continues them."""
        values = np.empty((len(X), self.rank))
        for piece in self._pieces(len(X)):
            values[piece] = self.from_cross(self._cross(X[piece]))
        return values

    def at(self, X: Array, inside: Array | None = None) -> Array:
        """Return the features (n, len(self)) at any points, which lie inside or not."""
        values = np.zeros((len(X), len(self)))
        inside = self.basis.box.contains(X) if inside is None else inside
        values[~inside, : self.rank] = self.by_kernel(X[~inside])
        if self.slope:
            values[:, self.rank :] = np.sqrt(self.slope) * X
        # Near precise rows, even the series' tiny error would show in a variance.
        if inside.any():
            values[inside] = self.basis.continued(X[inside]) @ self.coefficients.T
        return values

    def evaluate(self, weights: Array, X: Array) -> Array:
        """Return ``at(X) @ weights.T`` without forming the features."""
        values, duals = np.zeros((len(X), len(weights))), self.duals(weights)
        for piece in self._pieces(len(X)):
            values[piece] = self._cross(X[piece]) @ duals.T
        if self.slope:
            values += np.sqrt(self.slope) * X @ weights[:, self.rank :].T
        return values
