"""Laplace's approximation by dense matrices, with SciPy's densities and none of ours.

This is Algorithms 3.1 and 3.2 of Rasmussen and Williams, for any likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats
from sklearn.gaussian_process.kernels import Kernel

# What the estimators call each likelihood's own parameter.
PARAMETERS = {"negative_binomial": "dispersion", "gamma": "shape", "student_t": "scale"}


@dataclass(frozen=True)
class Likelihood:
    """A name as the estimators know it, or "bernoulli", and its own parameter."""

    name: str
    parameter: float = 1.0
    degrees_of_freedom: float = 4.0

    @property
    def repeats(self) -> bool:
        """Whether a weight counts repeated rows, and not an exposure."""
        return self.name in ("bernoulli", "student_t")

    def draw(
        self, f: np.ndarray, w: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if self.name == "bernoulli":
            return (rng.logistic(f) > 0).astype(float)
        found = self._distribution(f, w).rvs(random_state=rng)
        return found / w if self.name in ("poisson", "negative_binomial") else found

    def _distribution(self, f: np.ndarray, w: np.ndarray) -> stats.rv_continuous:
        own = self.parameter
        if self.name == "student_t":
            return stats.t(self.degrees_of_freedom, f, own)
        if self.name == "gamma":
            return stats.gamma(w * own, scale=np.exp(f) / (w * own))
        if self.name == "poisson":
            return stats.poisson(w * np.exp(f))
        return stats.nbinom(1 / own, 1 / (1 + own * w * np.exp(f)))

    def total(self, y: np.ndarray, f: np.ndarray, w: np.ndarray) -> float:
        """Return the log likelihood of all the rows."""
        if self.name == "bernoulli":
            return -w @ np.logaddexp(0, np.where(y, -f, f))
        with np.errstate(all="ignore"):
            found = self._distribution(f, w)
            if self.name in ("student_t", "gamma"):
                return np.sum(found.logpdf(y) * (w if self.repeats else 1))
            return found.logpmf(np.round(w * y)).sum()

    def slopes(self, y: np.ndarray, f: np.ndarray, w: np.ndarray) -> tuple:
        """Return the slope by f, and minus the next derivative or else a safe bound."""
        own, nu = self.parameter, self.degrees_of_freedom
        if self.name == "bernoulli":
            chance = special.expit(f)
            return w * (y - chance), w * chance * special.expit(-f)
        if self.name == "student_t":
            weights = w * (nu + 1) / (nu * own**2 + (y - f) ** 2)
            return weights * (y - f), weights
        mean = np.exp(f)
        if self.name == "gamma":
            return w * own * (y / mean - 1), w * own * y / mean
        spread = own * w * (self.name == "negative_binomial")
        ratio = 1 + spread * mean
        return w * (y - mean) / ratio, w * mean * (1 + spread * y) / ratio**2


class DenseLaplace:
    """The posterior for rows of positive weight, with the estimators' own intercept.

    ``start`` (n,) chooses among the modes of Student's t.
    """

    def __init__(
        self,
        kernel: Kernel,
        likelihood: Likelihood,
        X: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        intercept: bool | None = None,
        start: np.ndarray | None = None,
    ) -> None:
        w = np.ones(len(y)) if weights is None else weights
        self.kernel, self.X, is_t = kernel, X, likelihood.name == "student_t"
        mean = np.average(y, weights=w)
        self.unit = np.sqrt(np.average((y - mean) ** 2, weights=w)) if is_t else 1.0
        self.offset, self.constant = 0.0, 0.0
        if likelihood.name != "bernoulli" if intercept is None else intercept:
            self.offset = mean if is_t else np.log(mean or 0.5 / w.sum())
            self.constant = (10 * self.unit) ** 2 if mean or is_t else 1.0
        K = kernel(X, X.copy())
        white = kernel.diag(X) - np.diag(K)
        repeats = w if likelihood.repeats else 1
        K += self.constant + np.diag(white / repeats)
        self._K, self._given = K, (likelihood, y, w)
        f = self._mode(start)
        curvatures = likelihood.slopes(y, f, w)[1]
        if is_t:
            nu = likelihood.degrees_of_freedom
            curvatures = w * (nu + 1) / (nu + 3) / likelihood.parameter**2
        self._factor(curvatures)
        self.latent, self.likelihood = f, self._posterior(self.duals)
        self.likelihood -= np.log(np.diag(self.L)).sum()
        self.likelihood -= (
            np.sum((repeats - 1) * np.log1p(white * curvatures / repeats)) / 2
        )

    def _factor(self, curvatures: np.ndarray) -> None:
        self.roots = np.sqrt(curvatures)
        B = self.roots[:, None] * self._K * self.roots
        B.flat[:: len(B) + 1] += 1
        self.L = linalg.cholesky(B, lower=True, overwrite_a=True, check_finite=False)

    def _posterior(self, duals: np.ndarray) -> float:
        (likelihood, y, w), field = self._given, self._K @ duals
        return likelihood.total(y, self.offset + field, w) - duals @ field / 2

    def _solved(self, pull: np.ndarray) -> np.ndarray:
        """Return ``inverse(I + W K) pull``."""
        inner = linalg.cho_solve(
            (self.L, True), self.roots * (self._K @ pull), check_finite=False
        )
        return pull - self.roots * inner

    def _mode(self, start: np.ndarray | None) -> np.ndarray:
        likelihood, y, w = self._given
        self.duals, f = np.zeros(len(y)), np.full(len(y), self.offset)
        if start is not None:
            slopes, curvatures = likelihood.slopes(y, start, w)
            self._factor(curvatures)
            targets = self.roots * (start - self.offset) + slopes / self.roots
            self.duals = self.roots * linalg.cho_solve((self.L, True), targets)
            f = self.offset + self._K @ self.duals
        moved = np.inf
        for count in range(2000):
            slopes, curvatures = likelihood.slopes(y, f, w)
            # Near the mode, the last factor steers as well as a new one.
            if moved > 0.01 * self.unit or count % 20 == 19:
                self._factor(curvatures)
            step, before = (
                self._solved(slopes - self.duals),
                self._posterior(self.duals),
            )
            while not self._posterior(self.duals + step) >= before - 1e-9 * abs(before):
                step /= 2
            self.duals = self.duals + step
            f, last = self.offset + self._K @ self.duals, f
            if (moved := np.abs(f - last).max()) < 1e-6 * self.unit:
                return f
        raise RuntimeError("the dense mode has not converged")

    def of(self, prior: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return functionals' means and variances, given their covariances (m, n)."""
        whitened = linalg.solve_triangular(self.L, (cross * self.roots).T, lower=True)
        return cross @ self.duals, prior - np.sum(whitened**2, axis=0)

    def mean_and_variance(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior, cross = self.kernel.diag(Z), self.kernel(Z, self.X.copy())
        mean, variance = self.of(prior + self.constant, cross + self.constant)
        return self.offset + mean, variance
