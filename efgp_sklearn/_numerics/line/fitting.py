"""Fit a mixture of Gaussians by exponentials, to an error in its spectral density.

``w exp(-rate lag)`` has the density ``2 rate w / (omega**2 + rate**2)``, so this is a
rational fit in ``omega**2``, by Gustavsen and Semlyen's vector fitting.

What a posterior feels is the error beside the density plus the noise. With lags in
length scales, and `snr` the variance times the precision of the rows within one,

    error = max |fit - S| / (S + 1 / (snr max(1, omega / pi))).

It bounds the relative change in the variance of any combination of the rows.

The same poles fit the density's derivatives by its parameters. A gradient needs that,
and it keeps them apart: a Matern of half-integer nu has one multiple pole, around which
they would gather with huge weights that cancel.
"""

from __future__ import annotations

from dataclasses import dataclass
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
# The relative step in a parameter, for the derivatives that the poles must suit.
_STEP = 1e-3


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


def _slopes(shapes: tuple[Shape, ...], widest: float, at: Array) -> list[Array]:
    """Return the density's derivatives by the log of each form and ratio of scales."""

    def moved(index: int, name: str, step: float) -> Array:
        shape, others = shapes[index], shapes[:index] + shapes[index + 1 :]
        shape = shape._replace(**{name: getattr(shape, name) * (1 + step)})
        return _Target.of((shape, *others), widest).density(at)

    free = [(i, "form") for i, shape in enumerate(shapes) if not shape.is_rbf]
    free += [(i, "scale") for i in range(1, len(shapes))]
    return [(moved(*each, _STEP) - moved(*each, -_STEP)) / (2 * _STEP) for each in free]


def _fractions(poles: Array, squares: Array) -> Array:
    """Return a real basis (samples, n): real poles, then the others' two parts."""
    terms, paired = 1 / (squares[:, None] - poles), poles.imag > 0
    return np.hstack([terms.real, -terms.imag[:, paired]])


def _least_squares(matrix: Array, right: Array) -> Array:
    sizes = np.linalg.norm(matrix, axis=0)
    options = {"cond": 1e-17, "check_finite": False, "lapack_driver": "gelsy"}
    return (linalg.lstsq(matrix / sizes, right, **options)[0].T / sizes).T


def _relocated(poles: Array, basis: Array, scales: Array, targets: Array) -> Array:
    """Return the zeros of the denominator that best fits ``numerator = target * it``.

    Each of the ``targets`` (samples, k) has its own numerator. ``basis`` is weighted.
    """
    size, paired = basis.shape[1], np.flatnonzero(poles.imag > 0)
    systems = (
        np.c_[basis, -each[:, None] * basis, scales * each] for each in targets.T
    )
    # The later rows of a triangle are what its numerator leaves to the denominator.
    triangles = np.array([np.linalg.qr(each, "r") for each in systems])
    rows = triangles[:, size:, size:].reshape(-1, size + 1)
    residues = _least_squares(rows[:, :-1], rows[:, -1])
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

    def exponentials(self, shapes: list[Shape]) -> Exponentials:
        """Return these shapes, or nearby ones, on the same poles."""
        unit, residues, constant = _at_unit_scale(shapes), self.residues, self.constant
        if unit != self.shapes:
            target = _Target.of(unit, self.widest)
            basis = self.scales[:, None] * _fractions(self.poles, self.frequencies**2)
            # Fitting only the change keeps rounding out of differences by theta.
            change = target.density(self.frequencies)
            change -= _Target.of(self.shapes, self.widest).density(self.frequencies)
            residues = residues + _least_squares(basis, self.scales * change)
            constant = target.constant
        rates, real = np.sqrt(-self.poles), self.poles.imag == 0
        weights = residues[: len(rates)].astype(complex)
        weights[~real] += 1j * residues[len(rates) :]
        weights /= 2 * rates
        if self.constant:
            rates, weights = np.r_[1e-9 / self.widest, rates], np.r_[constant, weights]
            real = np.r_[True, real]
        return Exponentials(rates, weights[:, None], real).stretched(shapes[0].scale)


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
    targets = np.column_stack([density, *_slopes(shapes, widest, frequencies)])
    fits: list[Fit] = []
    errors: list[float] = []
    while len(poles) < _MOST_POLES:
        basis = scales[:, None] * _fractions(poles, squares)
        residues = _least_squares(basis, scales[:, None] * targets)
        # The sum's own rounding counts, so that huge weights that cancel do not win.
        misses = np.abs(basis @ residues - scales[:, None] * targets)
        misses += 1e-16 * np.abs(basis) @ np.abs(residues)
        given = shapes, widest, frequencies, scales, poles, residues[:, 0], constant
        fits.append(Fit(*given, float(misses[:, 0].max())))
        errors.append(misses.max())
        recent = _PATIENCE * _RELOCATIONS
        stuck = min(errors[-recent:]) > min(errors[:-recent], default=np.inf) / 2
        if errors[-1] <= error or (stuck and len(fits) > 3 * recent):
            break
        if len(fits) % _RELOCATIONS == 0:
            worst = squares[misses.max(axis=1).argmax()]
            poles = np.r_[poles, worst * (-1 + 0.7j)]
            basis = scales[:, None] * _fractions(poles, squares)
        poles = _relocated(poles, basis, scales, targets)
    return fits[np.argmin(errors)]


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
