"""Stationary kernels as sums of products of radial factors, for use at many pairs.

A flat `GaussianMixture` is the right form for a spectrum, but a product of two kernels
has thousands of Gaussians. In space, each factor is one function of distance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import add, mul
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from .. import compiled
from ..fourier.hartley import Array
from .mixture import GaussianMixture

# Returns ``sum(rates * gap**2)`` of each pair in a new array, for rates (d,).
Squares = Callable[[Array], Array]

# Tables span squared distances from 2**-80 to 2**80 length scales. With polynomials of
# degree seven on 16 segments an octave, they are good to 2e-15.
_OCTAVES, _SEGMENTS = 80, 16
_FIRST_SEGMENT = (1023 - _OCTAVES) * _SEGMENTS
# These Matern kernels take a quarter of a table's time.
_CLOSED_FORMS = (0.5, 1.5, 2.5, np.inf)


@lru_cache(maxsize=64)
def _table(weights: bytes, rates: bytes) -> Array:
    """Return each segment's polynomial for a sum of Gaussians."""
    nodes = chebpts1(8)
    places = 1 + (np.arange(_SEGMENTS)[:, None] + (nodes + 1) / 2) / _SEGMENTS
    squares = np.multiply.outer(2.0 ** np.arange(-_OCTAVES, _OCTAVES), places)
    values, lowest = np.zeros(squares.shape), squares[:, 0, 0]
    for weight, rate in zip(np.frombuffer(weights), np.frombuffer(rates), strict=True):
        # Outside these octaves the Gaussian is one or zero.
        start, stop = np.searchsorted(lowest, [1e-17 / rate, 100 / rate])
        values[:start] += weight
        values[start:stop] += weight * np.exp(-0.5 * rate * squares[start:stop])
    powers = np.vander(nodes, increasing=True)
    return np.linalg.solve(powers, values.reshape(-1, 8).T).T.copy()


@dataclass(frozen=True)
class Factor:
    """``sum(weights * exp(-rates * r**2 / 2))``, with r in length scales (d,).

    With a period, r is the chord ``2 sin(pi gap / period)`` in place of the gap, and
    ``harmonics`` is the same function as a mixture. ``nu`` is set if the sum is a
    whole Matern kernel or an RBF.
    """

    weights: Array
    rates: Array
    length_scale: Array
    period: float = 0.0
    harmonics: GaussianMixture | None = None
    nu: float | None = None

    @classmethod
    def of(
        cls, unit: GaussianMixture, length_scale: Array, nu: float | None = None
    ) -> Factor:
        """Return the factor for a mixture in one dimension, at unit length scale."""
        return cls(unit.weights, unit.rates[:, 0].copy(), np.array(length_scale), nu=nu)

    @property
    def mixture(self) -> GaussianMixture:
        """The factor's Gaussians."""
        if self.harmonics is not None:
            return self.harmonics
        return GaussianMixture.mixture(self.weights, self.rates, self.length_scale)

    def only(self, which: Array) -> Factor:
        """Return the sum of some of the Gaussians."""
        if which.all():
            return self
        return Factor(self.weights[which], self.rates[which], self.length_scale)

    @property
    def key(self) -> tuple:
        """Equal for factors of equal values."""
        arrays = self.weights, self.rates, self.length_scale
        return (*(array.tobytes() for array in arrays), self.period)

    def __call__(self, squares: Squares) -> Array:
        """Return the value at each pair, in a new array."""
        if self.period:
            angles = np.pi / self.period * np.sqrt(squares(np.ones(1)))
            scaled = (2 * np.sin(angles) / self.length_scale) ** 2
        else:
            scaled = squares(self.length_scale**-2.0)
        values = scaled.reshape(-1)
        if self.nu in _CLOSED_FORMS:
            compiled.lookup.matern(self.nu, values)
        else:
            table = _table(self.weights.tobytes(), self.rates.tobytes())
            bits = values.view(np.int64)
            compiled.lookup.polynomials(table, _FIRST_SEGMENT, bits, values)
        return values.reshape(scaled.shape)


@dataclass(frozen=True)
class Term:
    """A coefficient times a product of factors."""

    coefficient: float
    factors: tuple[Factor, ...]

    def scaled(self, factor: float) -> Term:
        """Return the term times a constant."""
        return replace(self, coefficient=self.coefficient * factor)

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

    def reach(self, level: float) -> Array:
        """Return the half-axes (d,) of an ellipsoid outside which it is below a level.

        No factor exceeds its variance, so each one gives a bound.
        """
        bounds = [np.full(len(self.factors[0].length_scale), np.inf)]
        for factor in self.factors:
            if not factor.period:
                heights = self.variance / factor.weights.sum() * factor.weights
                squares = 2 * np.log(np.maximum(heights / level, 1)) / factor.rates
                bounds.append(np.sqrt(squares.max()) * factor.length_scale)
        return min(bounds, key=np.prod)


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


def split_terms(
    terms: tuple[Term, ...], widths: Array
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the terms whose Gaussians all exceed some widths (d,), and the rest.

    With each factor as smooth + short, a product is the product of the smooth parts,
    plus one term for each factor in turn being the first that is short.
    """
    smooth, short = [], []
    for term in terms:
        leading: tuple[Factor, ...] = ()
        for index, factor in enumerate(term.factors):
            scales = factor.length_scale / np.sqrt(factor.rates[:, None])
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
