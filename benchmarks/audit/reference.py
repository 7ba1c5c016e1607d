"""The exact GP for a problem, from scikit-learn's kernels and a Cholesky factor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg
from sklearn.gaussian_process.kernels import Kernel

from .problems import Problem, dense_factor

# The step in theta for differences of the kernel.
_STEP = 1e-6
# The nats by which rounding in K may move a likelihood, before it is taken with care.
# The check of a gradient resolves as little as 0.006.
_MOST_ROUNDING = 1e-3


def regions_around(X: np.ndarray, count: int, on_globe: bool) -> dict[str, np.ndarray]:
    """Return query points in each place where the promises hold."""
    rng = np.random.default_rng(0)
    low, side = X.min(axis=0), np.ptp(X, axis=0)
    unit = rng.random((count, X.shape[1]))

    def outside(share: float) -> np.ndarray:
        moved, gap = unit.copy(), share * rng.random(count)
        axis = rng.integers(X.shape[1], size=count)
        moved[np.arange(count), axis] = np.where(rng.random(count) < 0.5, -gap, 1 + gap)
        return low + side * moved

    rows = X[rng.integers(len(X), size=count)]
    regions = {
        "rows": rows,
        "near rows": rows + 2e-3 * side * rng.standard_normal(rows.shape),
        "box": low + side * unit,
        "centre": low + side * (0.35 + 0.2 * unit),
        "edge": outside(0.01),
        "outside": outside(0.2),
        "far": outside(2.0),
    }
    for Z in regions.values() if on_globe else ():
        Z[:, 1] = np.clip(Z[:, 1], -90, 90)
    return regions


class Reference:
    """A weight counts as repeated rows."""

    def __init__(self, problem: Problem) -> None:
        weights = (
            np.ones(len(problem.y)) if problem.weights is None else problem.weights
        )
        keep = weights > 0
        single = np.broadcast_to(problem.alpha + problem.white, len(keep))[keep]
        self.X, y, weights = problem.X[keep], problem.y[keep], weights[keep]
        mean = np.average(y, weights=weights)
        self.spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
        self.offset, self.scale = (mean, self.spread) if problem.normalize else (0, 1)
        self._on_globe = "globe" in problem.description
        self.latent, self.white = problem.latent, problem.white
        self.y, self.weights, self.kept = y, weights, keep
        self.noise, y = single / weights, (y - self.offset) / self.scale
        self.factor = dense_factor(self.latent, self.X, self.noise)
        self.duals = linalg.cho_solve((self.factor, True), y, check_finite=False)
        repeats = np.log(self.noise) - weights * np.log(2 * np.pi * single)
        self.likelihood = (repeats.sum() - y @ self.duals) / 2
        self.likelihood -= np.log(np.diag(self.factor)).sum()
        rounding = np.finfo(float).eps * self.latent.diag(self.X) @ self.duals**2
        if rounding > _MOST_ROUNDING:
            linear = self.latent.k2 if "covariates" in problem.description else None
            self.likelihood = (repeats.sum() - self._careful_deviance(y, linear)) / 2

    def _careful_deviance(self, y: np.ndarray, linear: Kernel | None) -> float:
        """Return ``misfit + log det C``, with neither repeats nor covariates in K."""
        X, place = np.unique(self.X, axis=0, return_inverse=True)
        place, width = place.ravel(), X.shape[1]
        precision = np.bincount(place, 1 / self.noise)
        means = np.bincount(place, y / self.noise) / precision
        within = np.sum((y - means[place]) ** 2 / self.noise + np.log(self.noise))
        features, field = np.zeros((len(X), 0)), self.latent
        if linear:
            intercept = linear.diag(np.zeros((1, width)))
            variances = np.r_[intercept, linear.diag(np.eye(width)) - intercept]
            features, field = np.c_[np.ones(len(X)), X] * np.sqrt(variances), field.k1
        factor = dense_factor(field, X, 1 / precision)
        whitened = linalg.solve_triangular(factor, np.c_[features, means], lower=True)
        prior = np.eye(features.shape[1], whitened.shape[1])
        pivots = np.diag(np.linalg.qr(np.r_[whitened, prior], mode="r")) ** 2
        logs = np.log(precision * np.diag(factor) ** 2).sum()
        return float(within + pivots[-1] + logs + np.log(pivots[:-1]).sum())

    @classmethod
    def at(cls, problem: Problem, theta: np.ndarray) -> "Reference":
        """Return the reference for other hyperparameters."""
        kernel = problem.kernel.clone_with_theta(theta)
        if problem.white:
            return cls(replace(problem, latent=kernel.k1, white=kernel.k2.noise_level))
        return cls(replace(problem, latent=kernel))

    def term_mean(self, term: Kernel, Z: np.ndarray) -> np.ndarray:
        pieces = np.array_split(Z, 1 + len(Z) // 20)
        return self.scale * np.hstack([term(p, self.X) @ self.duals for p in pieces])

    def mean(self, Z: np.ndarray) -> np.ndarray:
        return self.offset + self.term_mean(self.latent, Z)

    def covariance(self, Z: np.ndarray) -> np.ndarray:
        whitened = linalg.solve_triangular(
            self.factor, self.latent(Z, self.X).T, lower=True, check_finite=False
        )
        latent = self.latent(Z) - whitened.T @ whitened
        return self.scale**2 * (latent + self.white * np.eye(len(Z)))

    def _changes(self, rows: slice) -> Iterator[np.ndarray]:
        """Yield some rows of the latent kernel's derivative by each entry of theta."""
        theta, here = self.latent.theta, self.latent(self.X[rows], self.X)
        for step in _STEP * np.eye(len(theta)):
            moved = self.latent.clone_with_theta(theta + step)
            yield (moved(self.X[rows], self.X) - here) / _STEP

    def gain_left(self) -> float:
        """Return the nats that a step of Fisher scoring should gain; no weights."""
        inverse, duals = linalg.lapack.dpotri(self.factor, lower=1)[0].T, self.duals
        np.fill_diagonal(inverse, np.diag(inverse) / 2)
        moves = np.empty((len(duals), self.latent.n_dims + 1))
        traces = np.zeros(moves.shape[1])
        moves[:, -1], traces[-1] = (
            self.white * duals,
            2 * self.white * np.trace(inverse),
        )
        for start in range(0, len(duals), 100):
            rows = slice(start, start + 100)
            for index, change in enumerate(self._changes(rows)):
                moves[rows, index] = change @ duals
                traces[index] += 2 * np.vdot(inverse[rows], change)
        gradient = (duals @ moves - traces) / 2
        whitened = linalg.solve_triangular(self.factor, moves, lower=True)
        # No step is much longer than one, however flat the likelihood.
        information = whitened.T @ whitened / 2 + np.eye(len(gradient))
        return float(gradient @ np.linalg.solve(information, gradient) / 2)

    def regions(self, count: int) -> dict[str, np.ndarray]:
        return regions_around(self.X, count, self._on_globe)

    def everywhere(self, count: int) -> np.ndarray:
        """Return points in each region, and at the most precise rows."""
        precise = self.X[np.argsort(self.noise)[:count]]
        return np.vstack([*self.regions(count).values(), precise])
