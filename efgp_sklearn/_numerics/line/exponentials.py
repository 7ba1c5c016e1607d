"""Kernels that are sums of polynomials times complex exponentials."""

from __future__ import annotations

from dataclasses import dataclass
from math import comb, factorial, perm, sqrt

import numpy as np

from ..fourier.hartley import Array
from ..kernel.on_line import Shape

# A Matern kernel of this nu has as many states as a fit by exponentials.
_SMOOTHEST = 6.5
# Within this of critical damping, an oscillator's two exponentials nearly cancel. Three
# terms of a series in d**2 are then good to 2e-10.
_NEAR_CRITICAL = 1e-3


def is_exact(shape: Shape) -> bool:
    """Return whether a shape that decays is such a sum."""
    half_integer = shape.form <= _SMOOTHEST and shape.form % 1 == 0.5
    return shape.kind == "oscillator" or (shape.kind == "matern" and half_integer)


def damping_of(oscillator: Shape) -> tuple[float, float]:
    """Return c and ``d**2 = 1 - c**2``, for lags in radians."""
    damping = 0.5 / oscillator.form
    return damping, (1 - damping) * (1 + damping)


@dataclass(frozen=True)
class Exponentials:
    """The real part of the sum of ``weights[j, m] lag**m exp(-rates[j] lag)``.

    ``real`` (j,) marks the terms that are real for any hyperparameters.
    """

    rates: Array
    weights: Array
    real: Array

    @classmethod
    def of_real(cls, rates: list[float], weights: list[list[float]]) -> Exponentials:
        """Return terms that do not oscillate."""
        real = np.ones(len(rates), dtype=bool)
        return cls(np.array(rates, complex), np.array(weights, complex), real)

    @classmethod
    def exact(cls, shape: Shape, like: Shape) -> Exponentials:
        """Return a shape, in the same terms as a nearby one."""
        if shape.kind == "oscillator":
            return _oscillator(shape, like).stretched(shape.scale / (2 * np.pi))
        degree = int(shape.form)
        weights = [
            2**m * comb(degree, m) / perm(2 * degree, m) for m in range(degree + 1)
        ]
        return cls.of_real([1.0], [weights]).stretched(
            shape.scale / sqrt(2 * shape.form)
        )

    def stretched(self, scale: float) -> Exponentials:
        """Return the same function of ``lag / scale``."""
        powers = scale ** np.arange(self.weights.shape[1], dtype=float)
        return Exponentials(self.rates / scale, self.weights / powers, self.real)

    def __mul__(self, other: Exponentials) -> Exponentials:
        # Re(a) Re(b) is half of Re(a b) + Re(a conj(b)), which differ only for waves.
        both = ~self.real[:, None] & ~other.real
        i, j = np.hstack([np.nonzero(np.ones_like(both)), np.nonzero(both)])
        rates, weights = other.rates[j], other.weights[j] / (1 + both[i, j, None])
        for values in rates[both.size :], weights[both.size :]:
            np.conjugate(values, out=values)
        width = self.weights.shape[1]
        products = np.zeros((len(i), width + weights.shape[1] - 1), complex)
        for power, column in enumerate(weights.T):
            products[:, power : power + width] += self.weights[i] * column[:, None]
        return Exponentials(
            self.rates[i] + rates, products, self.real[i] & other.real[j]
        )


def _oscillator(shape: Shape, like: Shape) -> Exponentials:
    """Return ``exp(-c x) (cos(d x) + c sin(d x) / d)``."""
    (damping, square), regime = damping_of(shape), damping_of(like)[1]
    root = sqrt(abs(square))
    if regime > _NEAR_CRITICAL:
        rates, weights = [damping + 1j * root], [[1 + 1j * damping / root]]
        return Exponentials(np.array(rates), np.array(weights), np.zeros(1, bool))
    if regime < -_NEAR_CRITICAL:
        fast = damping + root
        shares = [[fast / (2 * root)], [-1 / (2 * root * fast)]]
        return Exponentials.of_real([1 / fast, fast], shares)
    series = [
        (-square) ** (m // 2) * damping ** (m % 2) / factorial(m) for m in range(6)
    ]
    return Exponentials.of_real([damping], [series])
