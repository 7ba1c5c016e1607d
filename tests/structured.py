"""Kernels of chosen columns, each with rows for it and its covariance by hand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from by_hand import (
    ExactGP,
    chord,
    distance,
    gaps,
    matern32,
    oscillation,
    season,
    turned_distance,
)
from helpers import regions, rms
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, Kernel

from efgp_sklearn import RBF, Columns, LonLat, Matern, Oscillator, Rotated

NOISE = 0.03


def cube(*sides):
    return lambda rng, n: sides * rng.random((n, len(sides)))


def globe(rng, n):
    """Both poles, and longitudes of several turns."""
    latitudes = np.rad2deg(np.arcsin(np.r_[1, -1, rng.uniform(-1, 1, n - 2)]))
    return np.column_stack([rng.uniform(-500, 500, n), latitudes])


def date_line(rng, n):
    """A covariate, the latitude, then a longitude that jumps from 180 to -180."""
    east = (rng.uniform(172, 188, n) + 180) % 360 - 180
    return np.column_stack([rng.normal(size=n), rng.uniform(50, 60, n), east])


def stations(rng, n):
    places = np.random.default_rng(0).random((30, 2))
    return np.column_stack(
        [places[rng.integers(30, size=n)], rng.integers(200, size=n) / 50]
    )


def with_covariates(rng, n):
    """Noise, a large linear function of place, a factor of three levels, and a wave."""
    x, y = rng.random((2, n))
    factor = np.eye(3)[rng.integers(3, size=n)]
    return np.column_stack(
        [x, y, rng.normal(size=n), 300 + 20 * x, factor, np.sin(5 * y)]
    )


def revisited(rng, n):
    """The same, with other covariates at each visit to a place."""
    X = with_covariates(rng, n)
    X[:, :2] = X[rng.integers(n // 3 + 1, size=n), :2]
    return X


def bell(r):
    return np.exp(-(r**2) / 2)


def linear(X, Y, columns):
    return 1 + X[:, columns] @ Y[:, columns].T


@dataclass(frozen=True)
class Case:
    """``terms`` has the covariance of each term of the kernel's sum."""

    rows: Callable
    kernel: Kernel
    terms: tuple

    def covariance(self, X, Y):
        return sum(term(X, Y) for term in self.terms)

    def data(self, count=900, seed=0):
        rng = np.random.default_rng(seed)
        X = self.rows(rng, count)
        factor = np.linalg.cholesky(self.covariance(X, X) + NOISE * np.eye(count))
        return X, factor @ rng.standard_normal(count)

    def targets(self, X, count=100):
        fresh = self.rows(np.random.default_rng(5), count)
        found = regions(X, count) | {"fresh": fresh}
        if self.rows in (globe, date_line):
            for Z in found.values():
                Z[:, 1] = np.clip(Z[:, 1], -90, 90)
        return found

    def mean_error(self, predict, exact, term=None):
        """Return the worst region's, in the units of tol."""
        each = self.targets(exact.X).values()
        return max(rms(predict(Z) - exact.mean(Z, term)) for Z in each) / exact.y.std()


REST = slice(2, None)
YEARLY = ExpSineSquared(1.5, 1.0, periodicity_bounds="fixed")
CASES = {
    "columns": Case(
        cube(*[1] * 7),
        Columns(2.0 * Matern([0.3, 0.5]), [5, 2]),
        (lambda X, Y: 2 * matern32(distance(X, Y, [5, 2], [0.3, 0.5])),),
    ),
    "covariates": Case(
        with_covariates,
        Columns(Matern(0.3), [0, 1]) + 0.5 * Columns(DotProduct(), REST),
        (
            lambda X, Y: matern32(distance(X, Y, [0, 1], 0.3)),
            lambda X, Y: 0.5 * linear(X, Y, REST),
        ),
    ),
    "revisits": Case(
        revisited,
        0.1 * Columns(DotProduct(), [2, 3, 7])
        + Columns(RBF(0.2), [0, 1])
        + 2.0 * Columns(DotProduct(), [2, 4, 5, 6]),
        (
            lambda X, Y: 0.1 * linear(X, Y, [2, 3, 7]),
            lambda X, Y: bell(distance(X, Y, [0, 1], 0.2)),
            lambda X, Y: 2 * linear(X, Y, [2, 4, 5, 6]),
        ),
    ),
    "globe": Case(
        globe,
        1.0 * LonLat(Matern(4000.0)),
        (lambda X, Y: matern32(chord(X, Y) / 4000),),
    ),
    "date line": Case(
        date_line,
        Columns(LonLat(RBF(0.06), radius=1.0), [2, 1]) + Columns(DotProduct(), 0),
        (
            lambda X, Y: bell(chord(X, Y, 2, 1, 1.0) / 0.06),
            lambda X, Y: linear(X, Y, [0]),
        ),
    ),
    "rotated": Case(
        cube(1, 1),
        1.0 * Rotated(Matern([0.6, 0.2]), 30.0),
        (lambda X, Y: matern32(turned_distance(X, Y, [0.6, 0.2], 30)),),
    ),
    "two angles": Case(
        cube(1, 1),
        Rotated(RBF([3.0, 0.8]), 110.0) + 0.3 * Rotated(RBF([0.3, 0.12]), -20.0),
        (
            lambda X, Y: bell(turned_distance(X, Y, [3, 0.8], 110)),
            lambda X, Y: 0.3 * bell(turned_distance(X, Y, [0.3, 0.12], -20)),
        ),
    ),
    "oscillators": Case(
        cube(1),
        1.0 * Oscillator(0.05, 20.0) + 0.5 * Oscillator(0.4, 0.3),
        (
            lambda X, Y: oscillation(gaps(X, Y, 0), 0.05, 20),
            lambda X, Y: 0.5 * oscillation(gaps(X, Y, 0), 0.4, 0.3),
        ),
    ),
    "space x time": Case(
        cube(1, 1, 1),
        Columns(Rotated(RBF([0.7, 0.35]), 40.0), [0, 2]) * Columns(Matern(0.6), [1]),
        (
            lambda X, Y: (
                bell(turned_distance(X, Y, [0.7, 0.35], 40, (0, 2)))
                * matern32(distance(X, Y, [1], 0.6))
            ),
        ),
    ),
    "space + time": Case(
        cube(1, 1),
        Columns(Matern(0.3), [0]) + 0.5 * Columns(RBF(0.1), [1]),
        (
            lambda X, Y: matern32(distance(X, Y, [0], 0.3)),
            lambda X, Y: 0.5 * bell(distance(X, Y, [1], 0.1)),
        ),
    ),
    "space x season": Case(
        cube(1, 4),
        1.0 * Columns(RBF(0.25), [0]) * Columns(YEARLY, [1]),
        (lambda X, Y: bell(distance(X, Y, [0], 0.25)) * season(gaps(X, Y, 1), 1.5, 1),),
    ),
    "weather": Case(
        stations,
        Columns(Matern(0.6), [0, 1]) * Columns(Matern(0.1, nu=0.5), [2])
        + 1.0 * Columns(ExpSineSquared(1.5, 1.0), [2]),
        (
            lambda X, Y: (
                matern32(distance(X, Y, [0, 1], 0.6))
                * np.exp(-distance(X, Y, [2], 0.1))
            ),
            lambda X, Y: season(gaps(X, Y, 2), 1.5, 1),
        ),
    ),
    "station seasons": Case(
        stations,
        Columns(Matern(0.4), [0, 1]) * Columns(ExpSineSquared(1.5, 1.0), [2]),
        (
            lambda X, Y: (
                matern32(distance(X, Y, [0, 1], 0.4)) * season(gaps(X, Y, 2), 1.5, 1)
            ),
        ),
    ),
}


@cache
def exact_gp(name, count=900):
    case = CASES[name]
    return ExactGP(case.covariance, *case.data(count), NOISE)
