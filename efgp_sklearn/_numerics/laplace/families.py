"""One record for each likelihood of a row's y, given its latent value f.

A weight w is either an *exposure*, so that y is a rate or a mean over w units, or else
a number of repeats. Only a family of the first kind is ever given one other than 1.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special, stats

from ..data.rows import add
from ..fourier.hartley import Array

# A trial step may reach any f, and a rate of exp(this) is already absurd.
_MOST_LOG = 200.0
# A logistic variable is a normal one times 2 K, where K has Kolmogorov's distribution.
# The trapezoidal rule in log K has nine digits on these nodes, down to exp(-30).
_KOLMOGOROV = np.geomspace(0.22, 5.0, 40)


def _exp(f: Array) -> Array:
    return np.exp(np.minimum(f, _MOST_LOG))


@dataclass(frozen=True)
class Family(ABC):
    """A likelihood and its link. Arrays are (n,), and ``parameter`` is its own one.

    Attributes
    ----------
    parameter_name : str
        Empty if it has no parameter.
    support : str
        The values that y may have, in words.
    has_exposure : bool
        Whether a weight is an exposure.
    is_concave : bool
        Whether the log density is concave in f, so that there is one mode.
    """

    name: ClassVar[str]
    parameter_name: ClassVar[str] = ""
    support: ClassVar[str] = "finite"
    has_exposure: ClassVar[bool] = False
    is_concave: ClassVar[bool] = True

    parameter: float = 1.0

    @abstractmethod
    def log_density(self, y: Array, w: Array, f: Array) -> Array:
        """Return ``log p(y | f)``."""

    @abstractmethod
    def derivatives(self, y: Array, w: Array, f: Array) -> tuple[Array, Array]:
        """Return its slope by f, and a positive curvature for a step to the mode."""

    def precision(self, curvature: Array) -> Array:
        """Return what a row tells in the approximation, given a step's curvature."""
        return curvature

    @abstractmethod
    def link(self, mean: float, weight: float) -> float:
        """Return a finite f for rows of this mean y and total weight."""

    @abstractmethod
    def rough_latent(self, y: Array, w: Array, centre: float) -> Array:
        """Return f from each row alone, where ``centre`` is the `link` of them all."""

    def rough_slope(self, centre: float, exposure: float) -> float:
        """Return about the slope of the expected `rough_latent` by f, at the centre."""
        return 1.0

    def allows(self, y: Array) -> Array:
        """Return which of some finite y are in the `support`."""
        return np.ones(len(y), bool)

    def is_empty(self, mean: float) -> bool:
        """Return whether rows of this mean y are counts of nothing at all."""
        return False

    def unit(self, spread: float) -> float:
        """Return a change of f that is large, for y of this standard deviation."""
        return 1.0

    def bounds(self, unit: float) -> tuple[float, float]:
        """Return those of the parameter."""
        raise NotImplementedError

    def parameter_for(self, noise: float) -> float:
        """Return about the parameter that gives `rough_latent` this noise variance."""
        raise NotImplementedError


class Response(Family):
    """A family whose y is a number to be predicted, at an exposure of one."""

    @abstractmethod
    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return those of the expected y, where f is normal."""

    def averaged(self, f: Array, white: Array | float) -> Array:
        """Return the f whose expected y is that of f plus noise of this variance."""
        return f

    @abstractmethod
    def noise(self, mean: Array, square: Array) -> Array:
        """Return the variance of y about an expected y of this mean and mean square."""

    @abstractmethod
    def draw(self, mean: Array, rng: np.random.RandomState) -> Array:
        """Return y, for expected ones of any shape."""


class Bernoulli(Family):
    """y is 0 or 1, with the logistic link."""

    name = "bernoulli"

    def log_density(self, y: Array, w: Array, f: Array) -> Array:
        return special.log_expit((2 * y - 1) * f)

    def derivatives(self, y: Array, w: Array, f: Array) -> tuple[Array, Array]:
        one, zero = special.expit(f), special.expit(-f)
        return np.where(y, zero, -one), one * zero

    def link(self, mean: float, weight: float) -> float:
        return float(special.logit((weight * mean + 0.5) / (weight + 1)))

    def rough_latent(self, y: Array, w: Array, centre: float) -> Array:
        # Four is the slope of the logit at one half.
        return centre + 4 * (y - special.expit(centre))

    def rough_slope(self, centre: float, exposure: float) -> float:
        return float(4 * special.expit(centre) * special.expit(-centre))

    @staticmethod
    def probability(mean: Array, variance: Array) -> Array:
        """Return that of a one, where f is normal."""
        weights = _KOLMOGOROV * stats.kstwobign.pdf(_KOLMOGOROV)
        return add(
            weight * special.ndtr(mean / np.sqrt(4 * node**2 + variance))
            for weight, node in zip(weights / weights.sum(), _KOLMOGOROV, strict=True)
        )


class _LogLink(Response):
    has_exposure = True

    def averaged(self, f: Array, white: Array | float) -> Array:
        return f + white / 2

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            expected = np.exp(mean + variance / 2)
            return expected, expected**2 * np.expm1(variance)


class _Counts(_LogLink):
    support = "at least 0"

    def allows(self, y: Array) -> Array:
        return y >= 0

    def is_empty(self, mean: float) -> bool:
        return not mean

    def link(self, mean: float, weight: float) -> float:
        return float(np.log(mean or 0.5 / weight))

    def rough_latent(self, y: Array, w: Array, centre: float) -> Array:
        # One more count, at the mean rate, keeps a zero finite.
        return np.log((w * y + 1) / (w + np.exp(-centre)))

    def rough_slope(self, centre: float, exposure: float) -> float:
        mean = exposure * np.exp(centre)
        return float(mean * np.log1p(1 / (mean + 1)))


class Poisson(_Counts):
    """The count ``w y`` is Poisson, with the mean ``w exp(f)``."""

    name = "poisson"

    def log_density(self, y: Array, w: Array, f: Array) -> Array:
        count = w * y
        return count * (f + np.log(w)) - w * _exp(f) - special.gammaln(count + 1)

    def derivatives(self, y: Array, w: Array, f: Array) -> tuple[Array, Array]:
        mean = w * _exp(f)
        return w * y - mean, mean

    def noise(self, mean: Array, square: Array) -> Array:
        return mean

    def draw(self, mean: Array, rng: np.random.RandomState) -> Array:
        return _poisson(mean, rng)


def _poisson(mean: Array, rng: np.random.RandomState) -> Array:
    # NumPy's counts may have only 32 bits. Past that, a count is normal to five digits.
    normal = np.round(mean + np.sqrt(mean) * rng.standard_normal(mean.shape))
    return np.where(mean < 1e9, rng.poisson(np.minimum(mean, 1e9)), normal)


class NegativeBinomial(_Counts):
    """The count ``w y`` has the mean ``m = w exp(f)``, and the variance ``m + a m**2``.

    The parameter is the dispersion a.
    """

    name, parameter_name = "negative_binomial", "dispersion"

    def log_density(self, y: Array, w: Array, f: Array) -> Array:
        count, size, odds = w * y, 1 / self.parameter, f + np.log(self.parameter * w)
        ways = -special.betaln(count + 1, size) - np.log(count + size)
        return ways + count * special.log_expit(odds) + size * special.log_expit(-odds)

    def derivatives(self, y: Array, w: Array, f: Array) -> tuple[Array, Array]:
        count, size, odds = w * y, 1 / self.parameter, f + np.log(self.parameter * w)
        one, zero = special.expit(odds), special.expit(-odds)
        return count * zero - size * one, (count + size) * one * zero

    def bounds(self, unit: float) -> tuple[float, float]:
        return 1e-6, 1e3

    def parameter_for(self, noise: float) -> float:
        # Among small counts, most of that noise is Poisson's own.
        return min(noise, 1.0)

    def noise(self, mean: Array, square: Array) -> Array:
        return mean + self.parameter * square

    def draw(self, mean: Array, rng: np.random.RandomState) -> Array:
        return _poisson(rng.gamma(1 / self.parameter, self.parameter * mean), rng)


class Gamma(_LogLink):
    """y has the mean ``exp(f)``. Its shape is w times the parameter."""

    name, parameter_name, support = "gamma", "shape", "above 0"

    def log_density(self, y: Array, w: Array, f: Array) -> Array:
        shape, logs = w * self.parameter, np.log(y)
        constant = shape * np.log(shape) - special.gammaln(shape) - logs
        return constant + shape * (logs - f - _exp(logs - f))

    def derivatives(self, y: Array, w: Array, f: Array) -> tuple[Array, Array]:
        shape, ratio = w * self.parameter, _exp(np.log(y) - f)
        return shape * (ratio - 1), shape * ratio

    def allows(self, y: Array) -> Array:
        return y > 0

    def link(self, mean: float, weight: float) -> float:
        return float(np.log(mean))

    def rough_latent(self, y: Array, w: Array, centre: float) -> Array:
        return np.log(y)

    def bounds(self, unit: float) -> tuple[float, float]:
        return 1e-3, 1e6

    def parameter_for(self, noise: float) -> float:
        # The variance of log y is about 1 / shape, or 1 / shape**2 for a small one.
        return max(1 / noise, noise**-0.5)

    def noise(self, mean: Array, square: Array) -> Array:
        return square / self.parameter

    def draw(self, mean: Array, rng: np.random.RandomState) -> Array:
        return rng.gamma(self.parameter, mean / self.parameter)


@dataclass(frozen=True)
class StudentT(Response):
    """``(y - f) / scale`` has Student's distribution. The parameter is the scale.

    The curvature is negative at outliers, so the approximation takes Fisher's
    information in its place (Hartmann and Vanhatalo, 2019).
    """

    name, parameter_name, is_concave = "student_t", "scale", False

    degrees_of_freedom: float = 4.0

    def log_density(self, y: Array, w: Array, f: Array) -> Array:
        nu = self.degrees_of_freedom
        constant = special.betaln(nu / 2, 0.5) + np.log(nu**0.5 * self.parameter)
        return -constant - (nu + 1) / 2 * np.log1p(((y - f) / self.parameter) ** 2 / nu)

    def derivatives(self, y: Array, w: Array, f: Array) -> tuple[Array, Array]:
        nu, squares = self.degrees_of_freedom, (y - f) ** 2
        width = nu * self.parameter**2
        weights = (nu + 1) / (width + squares)
        # The true curvature converges sooner than the weights. Any above half of them
        # is sure to gain.
        shares = np.maximum((width - squares) / (width + squares), 0.6)
        return weights * (y - f), weights * shares

    def precision(self, curvature: Array) -> Array:
        nu = self.degrees_of_freedom
        return np.full(len(curvature), (nu + 1) / (nu + 3) / self.parameter**2)

    def link(self, mean: float, weight: float) -> float:
        return mean

    def rough_latent(self, y: Array, w: Array, centre: float) -> Array:
        return y

    def unit(self, spread: float) -> float:
        return spread

    def bounds(self, unit: float) -> tuple[float, float]:
        return 1e-6 * unit, 10 * unit

    def parameter_for(self, noise: float) -> float:
        return (noise / 2) ** 0.5

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance

    def noise(self, mean: Array, square: Array) -> Array:
        nu = self.degrees_of_freedom
        return np.full(
            len(mean), self.parameter**2 * nu / (nu - 2) if nu > 2 else np.inf
        )

    def draw(self, mean: Array, rng: np.random.RandomState) -> Array:
        return mean + self.parameter * rng.standard_t(
            self.degrees_of_freedom, mean.shape
        )


FAMILIES: dict[str, type[Family]] = {
    each.name: each for each in (Bernoulli, Poisson, NegativeBinomial, Gamma, StudentT)
}
