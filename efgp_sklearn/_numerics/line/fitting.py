"""Fit a mixture of Gaussians by exponentials, to an error in its spectral density.

``w exp(-rate lag)`` has the density ``2 rate w / (omega**2 + rate**2)``, so this is a
rational fit in ``omega**2``, by Gustavsen and Semlyen's vector fitting.

What a posterior feels is the error beside the density plus the noise. With lags in
length scales, and `snr` the variance times the precision of the rows within one,

    error = max |fit - S| / (S + 1 / (snr max(1, omega / pi))).

It bounds the relative change in the variance of any combination of the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import mul

import numpy as np
from scipy import linalg

from ..fourier.hartley import Array
from ..kernel import mixture
from ..kernel.mixture import GaussianMixture
from ..kernel.on_line import Shape
from .exponentials import Exponentials
from .timeline import rounded_up

_MOST_POLES, _RELOCATIONS = 80, 3
# The fit has met rounding once this many further pairs of poles do not halve its error.
_PATIENCE = 4
# Samples for each unit of ``log(omega) + log(density) / 3``.
_SAMPLES = 12
# Shapes whose forms and scales agree within this ratio start from the same poles.
_ALIKE = 1.3
# Gaussians this many times wider than the rows' extent count as a constant.
_WIDEST = 2000.0
# The miss that a pole's relative step of one counts as. Any from 1e-7 to 1e-4 will do.
_DAMPING = 1e-5


def _gaussians(shape: Shape) -> GaussianMixture:
    of_shape = mixture.rational_quadratic_mixture
    if shape.kind == "matern":
        return mixture.matern_mixture(np.full(1, shape.scale), shape.form)
    return of_shape(np.full(1, shape.scale), shape.form)


@dataclass(frozen=True)
class _Target:
    """A product of shapes, less the Gaussians that are far wider than ``widest``."""

    weights: Array
    rates: Array
    constant: float

    @classmethod
    def of(cls, shapes: tuple[Shape, ...], widest: float) -> _Target:
        whole = reduce(mul, map(_gaussians, shapes))
        rates = whole.rates[:, 0]
        # A sharp cut would leave a bump in the density, which takes more poles.
        flat = 1 / (1 + (rates * widest**2) ** 2)
        kept = whole.weights * flat * (rates * widest**2) ** 2
        return cls(kept, rates, float(whole.weights @ flat))

    def density(self, frequencies: Array) -> Array:
        exponents = np.maximum(-0.5 * frequencies[:, None] ** 2 / self.rates, -300)
        return np.exp(exponents) @ (self.weights * np.sqrt(2 * np.pi / self.rates))

    def frequencies(self, snr: float, error: float) -> Array:
        """Return samples from where the density is flat to where none of it matters."""
        peaks, roots = self.weights / np.sqrt(self.rates), np.sqrt(self.rates)
        low = 0.03 * roots[peaks > 0.01 * error * peaks.max()].min()
        high = 1e3 * roots[self.weights > 0.01 * error / snr].max(initial=1)
        logs = np.arange(np.log(low), np.log(high), 0.05, dtype=float)
        falls = -np.log(self.density(np.exp(logs)) + error / snr)
        path = logs + falls / 3
        even = np.arange(path[0], path[-1], 1 / _SAMPLES, dtype=float)
        return np.exp(np.interp(even, path, logs))


def _real_basis(terms: Array, poles: Array) -> Array:
    """Return (samples, n) each pole's real part, then the complex poles' other one."""
    return np.hstack([terms.real, -terms.imag[:, poles.imag > 0]])


def _as_complex(coefficients: Array, poles: Array) -> Array:
    """Return a number for each pole, from coefficients (n,) of a `_real_basis`."""
    values = coefficients[: len(poles)].astype(complex)
    values[poles.imag > 0] += 1j * coefficients[len(poles) :]
    return values


def _fractions(poles: Array, squares: Array) -> Array:
    return _real_basis(1 / (squares[:, None] - poles), poles)


def _least_squares(matrix: Array, right: Array) -> Array:
    sizes = np.linalg.norm(matrix, axis=0)
    options = {"cond": 1e-17, "check_finite": False, "lapack_driver": "gelsy"}
    return linalg.lstsq(matrix / sizes, right, **options)[0] / sizes


def _relocated(poles: Array, basis: Array, density: Array) -> Array:
    """Return the zeros of the denominator that best fits ``numerator = density * it``.

    ``basis`` has the numerator's columns and then the denominator's. All are weighted.
    """
    size, paired = basis.shape[1] // 2, np.flatnonzero(poles.imag > 0)
    residues = _least_squares(basis, density)[size:]
    second = np.arange(len(poles), size, dtype=np.intp)
    matrix = np.diag(np.r_[poles.real, poles.real[paired]])
    matrix[paired, second], matrix[second, paired] = (
        poles.imag[paired],
        -poles.imag[paired],
    )
    matrix[: len(poles)] -= residues
    # In this order the matrix is graded, and its small eigenvalues keep their digits.
    order = np.argsort(-np.abs(np.r_[poles, poles[paired]]), kind="stable")
    zeros = np.linalg.eigvals(matrix[np.ix_(order, order)]).astype(complex)
    zeros = zeros[(zeros.imag >= 0) & (zeros != 0)]
    zeros = np.where(zeros.imag > 0, zeros, -np.abs(zeros))
    return zeros[np.argsort(np.abs(zeros))]


@dataclass(frozen=True)
class Fit:
    """Poles in ``omega**2`` for shapes at unit scale, and the `error` that they leave.

    ``scales`` (samples,) weight the errors at the ``frequencies``.
    """

    shapes: tuple[Shape, ...]
    widest: float
    frequencies: Array
    scales: Array
    poles: Array
    residues: Array
    constant: float
    error: float

    def _moved(self, change: Array) -> tuple[Array, Array]:
        """Return the poles and complex residues after a small change of the density.

        The poles move too. On fixed ones, the error of a derivative would be about the
        root of the fit's.
        """
        squares, residues = self.frequencies**2, _as_complex(self.residues, self.poles)
        terms = 1 / (squares[:, None] - self.poles)
        sizes, count = np.abs(self.poles), len(self.residues)
        by_poles = _real_basis(sizes * residues * terms**2, self.poles)
        basis = np.hstack([_real_basis(terms, self.poles), by_poles])
        # A pole that hardly matters would leap. So its relative step counts as a miss.
        damping = _DAMPING * np.eye(count, 2 * count, count)
        steps = _least_squares(
            np.vstack([self.scales[:, None] * basis, damping]),
            np.r_[self.scales * change, np.zeros(count)],
        )
        of_residues, of_poles = (_as_complex(s, self.poles) for s in np.split(steps, 2))
        return self.poles + sizes * of_poles, residues + of_residues

    def exponentials(self, shapes: list[Shape]) -> Exponentials:
        """Return these shapes, or nearby ones, in the same terms."""
        residues = _as_complex(self.residues, self.poles)
        unit = _at_unit_scale(shapes)
        found = self._terms(self.poles, residues, self.constant)
        if unit != self.shapes:
            target = _Target.of(unit, self.widest)
            # Fitting only the change keeps rounding out of differences by theta.
            change = target.density(self.frequencies)
            change -= _Target.of(self.shapes, self.widest).density(self.frequencies)
            moved = self._terms(*self._moved(change), target.constant)
            # A shape's variance is always one. If an error moved it, a form that the
            # rows hardly see would seem to trade off with an amplitude.
            ratio = found.weights.real.sum() / moved.weights.real.sum()
            found = replace(moved, weights=ratio * moved.weights)
        return found.stretched(shapes[0].scale)

    def _terms(self, poles: Array, residues: Array, constant: float) -> Exponentials:
        rates, real = np.sqrt(-poles), self.poles.imag == 0
        weights = residues / (2 * rates)
        if self.constant:
            rates, weights = np.r_[1e-9 / self.widest, rates], np.r_[constant, weights]
            real = np.r_[True, real]
        return Exponentials(rates, weights[:, None], real)


def _at_unit_scale(shapes: list[Shape]) -> tuple[Shape, ...]:
    return tuple(s._replace(scale=s.scale / shapes[0].scale) for s in shapes)


def _improved(
    shapes: tuple[Shape, ...], widest: float, snr: float, error: float, poles: Array
) -> Fit:
    """Move the poles and add more, until the error is met or rounding stops that."""
    target = _Target.of(shapes, widest)
    frequencies = target.frequencies(snr, error)
    squares, density = frequencies**2, target.density(frequencies)
    scales = 1 / (density + 1 / (snr * np.maximum(1, frequencies / np.pi)))
    constant = target.constant * (target.constant * snr * widest > 0.01 * error)
    fits: list[Fit] = []
    while len(poles) < _MOST_POLES:
        basis = scales[:, None] * _fractions(poles, squares)
        residues = _least_squares(basis, scales * density)
        # The sum's own rounding counts, so that huge weights that cancel do not win.
        misses = np.abs(basis @ residues - scales * density)
        misses += 1e-16 * np.abs(basis) @ np.abs(residues)
        given = shapes, widest, frequencies, scales, poles, residues, constant
        fits.append(Fit(*given, float(misses.max())))
        errors, recent = [fit.error for fit in fits], _PATIENCE * _RELOCATIONS
        stuck = min(errors[-recent:]) > min(errors[:-recent], default=np.inf) / 2
        if errors[-1] <= error or (stuck and len(fits) > 3 * recent):
            break
        if len(fits) % _RELOCATIONS == 0:
            worst = squares[misses.argmax()]
            poles = np.r_[poles, worst * (-1 + 0.7j)]
            basis = scales[:, None] * _fractions(poles, squares)
        both = np.hstack([basis, -density[:, None] * basis])
        poles = _relocated(poles, both, scales * density)
    return min(fits, key=lambda fit: fit.error)


@lru_cache(maxsize=256)
def _fit(shapes: tuple[Shape, ...], widest: float, snr: float, error: float) -> Fit:
    """Start from the poles of the nearest round shapes, which a search meets again."""
    rounded = tuple(
        Shape(kind, *(_round(value) for value in values)) for kind, *values in shapes
    )
    if rounded == shapes:
        return _improved(shapes, widest, snr, error, np.array([-1 + 2j]))
    return _improved(
        shapes, widest, snr, error, _fit(rounded, widest, snr, error).poles
    )


def _round(value: float) -> float:
    if value == np.inf:
        return value
    return float(_ALIKE ** round(np.log(value) / np.log(_ALIKE)))


def fit_exponentials(
    shapes: list[Shape], extent: float, snr: float, error: float
) -> Fit:
    """Return a fit of a product of shapes, for lags up to a few times an extent."""
    scale = shapes[0].scale
    widest = _WIDEST * max(extent, *(shape.scale for shape in shapes)) / scale
    has_tail = all(shape.kind == "rational" for shape in shapes)
    widest = rounded_up(widest, 4) if has_tail else 1e30
    return _fit(
        _at_unit_scale(shapes), widest, rounded_up(min(max(snr, 1), 1e17), 8), error
    )
