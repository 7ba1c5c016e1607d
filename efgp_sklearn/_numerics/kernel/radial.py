"""Stationary kernels as sums of products of radial factors, for use at many pairs.

A flat `GaussianMixture` is the right form for a spectrum, but a product of two kernels
has thousands of Gaussians. In space, each factor is one function of distance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import zip_longest
from operator import add, mul
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy.spatial.distance import cdist

from .. import compiled
from ..fourier.hartley import Array
from .mixture import MOST_CORRELATION, GaussianMixture, turned_form
from .oscillator import DampedWaves

# Returns ``sum(rates * gap**2)`` of each pair in a new array, for rates (d,) and the
# points `slanted` by a number.
Squares = Callable[[Array, float], Array]

# Tables span squared distances from 2**-80 to 2**80 length scales. With polynomials of
# degree seven on 16 segments an octave, they are good to 2e-15.
_OCTAVES, _SEGMENTS = 80, 16
_FIRST_SEGMENT = (1023 - _OCTAVES) * _SEGMENTS
# These Matern kernels take a quarter of a table's time.
_CLOSED_FORMS = (0.5, 1.5, 2.5, np.inf)


def slanted(points: Array, slant: float) -> Array:
    """Return points (d, ...) with the plane's first axis slanted by its second."""
    if slant:
        points = points.copy()
        points[-2] += slant * (points[-1] - points[-1].flat[0])
    return points


@lru_cache(maxsize=64)
def _table(weights: bytes, rates: bytes, waves: bytes = b"", phase: float = 0) -> Array:
    """Return each segment's polynomial for a sum of Gaussians.

    With ``waves``, each is times ``cos(wave * r + phase)``.
    """
    nodes = chebpts1(8)
    places = (
        1 + (np.arange(_SEGMENTS, dtype=np.intp)[:, None] + (nodes + 1) / 2) / _SEGMENTS
    )
    squares = np.multiply.outer(
        2.0 ** np.arange(-_OCTAVES, _OCTAVES, dtype=np.intp), places
    )
    values, lowest = np.zeros(squares.shape), squares[:, 0, 0]
    each = zip_longest(*map(np.frombuffer, (weights, rates, waves)))
    for weight, rate, wave in each:
        # Outside these octaves the Gaussian is one or zero.
        start, stop = np.searchsorted(lowest, [1e-17 / rate, 100 / rate])
        own = weight * np.exp(-0.5 * rate * squares[start:stop])
        if wave is not None:
            own *= np.cos(wave * np.sqrt(squares[start:stop]) + phase)
        values[:start] += weight * np.cos(phase)
        values[start:stop] += own
    powers = np.vander(nodes, increasing=True)
    return np.linalg.solve(powers, values.reshape(-1, 8).T).T.copy()


@dataclass(frozen=True)
class Factor:
    """``sum(weights * exp(-rates * r**2 / 2))``, with r in length scales (d,).

    The length scale is infinite along an axis that the factor does not depend on.

    Attributes
    ----------
    period, harmonics : float, GaussianMixture or None
        With a period, r is the chord ``2 sin(pi gap / period)`` along axis 0 in place
        of the gap, and the harmonics are the same function as a mixture.
    nu, quality : float or None
        Set if the sum is a whole Matern kernel or RBF, or a whole oscillator.
    shifts : ndarray or None
        Each Gaussian is then times ``cos(2 pi shift r)``, along axis 0.
    shear : float or None
        ``r**2`` has twice this times the product of the plane's two gaps added.
    """

    weights: Array
    rates: Array
    length_scale: Array
    period: float = 0.0
    harmonics: GaussianMixture | None = None
    nu: float | None = None
    quality: float | None = None
    shifts: Array | None = None
    shear: float | None = None

    @classmethod
    def of(cls, unit: GaussianMixture, length_scale: Array, **whole: Any) -> Factor:
        """Return the factor for a mixture in one dimension, at unit length scale."""
        shifts = unit.shifts if unit.shifts.any() else None
        rates, scale = unit.rates[:, 0].copy(), np.array(length_scale)
        return cls(unit.weights, rates, scale, shifts=shifts, **whole)

    @property
    def mixture(self) -> GaussianMixture:
        """The factor's Gaussians."""
        if self.harmonics is not None:
            return self.harmonics
        found = GaussianMixture.mixture(self.weights, self.rates, self.length_scale)
        if self.shifts is not None:
            return replace(found, shifts=self.shifts / self.length_scale[0])
        if self.shear is not None:
            return replace(found, shears=self.rates * self.shear)
        return found

    def only(self, which: Array) -> Factor:
        """Return the sum of some of the Gaussians."""
        if which.all():
            return self
        shifts = None if self.shifts is None else self.shifts[which]
        own = self.weights[which], self.rates[which], self.length_scale
        return Factor(*own, shifts=shifts, shear=self.shear)

    def on_axes(self, axes: Array, ndim: int) -> Factor:
        """Return the same function of some axes among more."""
        scale = np.full(ndim, np.inf)
        scale[axes] = self.length_scale
        harmonics = self.harmonics and self.harmonics.on_axes(axes, ndim)
        return replace(self, length_scale=scale, harmonics=harmonics)

    def turned(self, angle: float) -> Factor:
        """Return a factor in two dimensions, turned anticlockwise by some radians."""
        *rates, shear = turned_form(self.length_scale**-2.0, self.shear or 0.0, angle)
        return replace(self, length_scale=np.array(rates) ** -0.5, shear=shear)

    @property
    def key(self) -> tuple:
        """Equal for factors of equal values."""
        arrays = self.weights, self.rates, self.length_scale
        return (*(a.tobytes() for a in arrays), self.period, self.quality, self.shear)

    @property
    def form(self) -> Array:
        """The matrix (d, d) of ``r**2`` as a function of the gap."""
        form = np.diag(self.length_scale**-2.0)
        if self.shear:
            cross = self._correlation / self.length_scale[-2:].prod()
            form[-2, -1] = form[-1, -2] = cross
        return form

    @property
    def _correlation(self) -> float:
        ratio = self.shear * self.length_scale[-2:].prod() if self.shear else 0.0
        return float(np.clip(ratio, -MOST_CORRELATION, MOST_CORRELATION))

    @property
    def outer_scale(self) -> Array:
        """Length scales (d,) at which the factor, without its shear, is no smaller."""
        scale = self.length_scale.astype(float)
        scale[-2:] /= np.sqrt(1 - abs(self._correlation))
        return scale

    def _scaled_squares(self, squares: Squares) -> Array:
        rates, slant = self.length_scale**-2.0, 0.0
        if self.period:
            values = squares(np.sign(rates) / self.period**2, 0.0)
            compiled.lookup.squared_chords(rates[0], values.reshape(-1))
            return values
        if self.shear:
            # Complete the square.
            slant = self.shear / rates[-2]
            rates[-1] *= 1 - self._correlation**2
        return squares(rates, slant)

    def _look_up(self, values: Array, *waves: Any) -> Array:
        table = _table(self.weights.tobytes(), self.rates.tobytes(), *waves)
        compiled.lookup.polynomials(
            table, _FIRST_SEGMENT, values.view(np.int64), values
        )
        return values

    def __call__(self, squares: Squares) -> Array:
        """Return the value at each pair, in a new array."""
        scaled = self._scaled_squares(squares)
        values = scaled.reshape(-1)
        if self.nu in _CLOSED_FORMS:
            compiled.lookup.matern(self.nu, values)
        elif self.quality and self.quality > 0.5:
            compiled.lookup.oscillator(0.5 / self.quality, values)
        elif self.quality:
            values = DampedWaves(np.sqrt(values), self.quality).values()
        elif self.shifts is not None:
            # A table cannot follow many cycles, but it can follow their envelope.
            waves = 2 * np.pi * self.shifts
            angles = waves.max() * np.sqrt(values)
            beats = (waves - waves.max()).tobytes()
            sines = np.sin(angles) * self._look_up(values.copy(), beats, np.pi / 2)
            values = np.cos(angles) * self._look_up(values, beats) + sines
        else:
            self._look_up(values)
        return values.reshape(scaled.shape)


@dataclass(frozen=True)
class Term:
    """A coefficient times a product of factors."""

    coefficient: float
    factors: tuple[Factor, ...]

    def scaled(self, factor: float) -> Term:
        """Return the term times a constant."""
        return replace(self, coefficient=self.coefficient * factor)

    def mapped(self, change: Callable[[Factor], Factor]) -> Term:
        """Return the term with each factor changed."""
        return replace(self, factors=tuple(map(change, self.factors)))

    @property
    def varies(self) -> Array:
        """The axes (d,) that the term depends on."""
        return np.isfinite(np.min([f.length_scale for f in self.factors], axis=0))

    @property
    def is_radial(self) -> bool:
        """Whether each factor depends on every axis."""
        return bool(np.isfinite([f.length_scale for f in self.factors]).all())

    def __mul__(self, other: Term) -> Term:
        return Term(self.coefficient * other.coefficient, self.factors + other.factors)

    @property
    def variance(self) -> float:
        """The value at distance zero."""
        return self.coefficient * np.prod([f.weights.sum() for f in self.factors])

    @property
    def mixture(self) -> GaussianMixture:
        """The term's Gaussians."""
        return reduce(mul, (f.mixture for f in self.factors)).scaled(self.coefficient)

    def unit_values(self, squares: Squares, known: dict[tuple, Array]) -> Array:
        """Return the factors' product at each pair, which may be one of ``known``."""
        for factor in self.factors:
            if factor.key not in known:
                known[factor.key] = factor(squares)
        return reduce(mul, (known[factor.key] for factor in self.factors))

    def reach(self, tolerance: float) -> Array:
        """Return the half-axes (d,) of an ellipsoid that holds all above a tolerance.

        No factor exceeds its variance, so each one gives a bound.
        """
        bounds = [np.full(len(self.factors[0].length_scale), np.inf)]
        for factor in self.factors:
            if not factor.period:
                heights = self.variance / factor.weights.sum() * factor.weights
                squares = 2 * np.log(np.maximum(heights / tolerance, 1)) / factor.rates
                bounds.append(np.sqrt(squares.max() + 1e-200) * factor.outer_scale)
        return np.min(bounds, axis=0)


def mixture_of(terms: tuple[Term, ...], ndim: int) -> GaussianMixture:
    """Return the Gaussians of a sum of terms."""
    return reduce(add, (term.mixture for term in terms), GaussianMixture.none(ndim))


def evaluate(
    terms: tuple[Term, ...], squares: Squares, known: dict[tuple, Array] | None = None
) -> Array:
    """Return a sum of one or more terms at each pair, in a new array.

    ``known`` keeps the factors' values for other sums at the same pairs.
    """
    if known is None and len(terms) == 1:
        values = terms[0].unit_values(squares, {})
        return np.multiply(values, terms[0].coefficient, out=values)
    known = {} if known is None else known
    total: Any = None
    for term in terms:
        values = term.coefficient * term.unit_values(squares, known)
        total = values if total is None else total + values
    return total


@dataclass(frozen=True)
class TermSum:
    """One or more terms and a constant, in a third of the time that NumPy takes."""

    terms: tuple[Term, ...]
    constant: float

    def between(self, X: Array, Y: Array | None = None) -> Array:
        """Return the covariance (n, m) of points (n, d) and (m, d)."""
        both = np.vstack([X, X if Y is None else Y]).T

        def squares(rates: Array, slant: float) -> Array:
            points = slanted(both, slant).T
            return cdist(points[: len(X)], points[len(X) :], "sqeuclidean", w=rates)

        values = evaluate(self.terms, squares)
        return np.add(values, self.constant, out=values)


def split_terms(
    terms: tuple[Term, ...], widths: Array, like: tuple[Term, ...] | None = None
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the terms whose Gaussians all exceed some widths (d,), and the rest.

    With each factor as smooth + short, a product is the product of the smooth parts,
    plus one term for each factor in turn being the first that is short. Terms that
    are ``like`` these may stand in for them when the widths are compared.
    """
    smooth, short = [], []
    for term, model in zip(terms, like or terms, strict=True):
        leading: tuple[Factor, ...] = ()
        for index, factor in enumerate(term.factors):
            judged = model.factors[index]
            scales = judged.length_scale / np.sqrt(judged.rates[:, None])
            wide = np.asarray((scales >= widths).all(axis=1) | bool(factor.period))
            if not wide.all():
                rest = factor.only(~wide), *term.factors[index + 1 :]
                short.append(Term(term.coefficient, leading + rest))
            if not wide.any():
                break
            leading += (factor.only(wide),)
        else:
            smooth.append(Term(term.coefficient, leading))
    return tuple(smooth), tuple(short)
