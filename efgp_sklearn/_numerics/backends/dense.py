"""The exact GP, by a Cholesky factor of the rows' kernel matrix (eqs. 3 and 4)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ..data.rows import Rows, chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..local import cholesky as dense
from ..support.lazy import lazy
from ..support.resources import Settings
from ..support.threads import threaded_blas
from .base import Backend, Estimate, Evaluation
from .sampling import PriorSampler, matheron, telling_points

# The step in theta for differences of the kernel matrix.
_STEP = 1e-6


def _white_noise(kernel: Kernel, X: Array) -> tuple[float, Array]:
    """Return the variance of a kernel's white noise, and its gradient."""
    (noisy, with_noise), (clean, without) = (
        kernel.with_gradient(X[:1], white) for white in (np.ones(1), None)
    )
    unit = np.ones((1, 1))
    return float((noisy - clean)[0, 0]), with_noise(unit) - without(unit)


def _counts(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.counts is None else rows.counts


class DenseBackend(Backend):
    """O(N**3) time and O(N**2) memory, for any kernel.

    Parameters
    ----------
    rows : Rows
        Loaded rows, with y in the kernel's units. A weight counts as repeats.
    noise : float
        The noise variance that is not the kernel's own.
    jitter : bool
        For the Fourier path: raise the noise where rounding makes K indefinite.
        Without it the factor raises `LinAlgError`, and the likelihood is -inf.
    """

    name = "dense"

    def __init__(
        self,
        kernel: Kernel,
        rows: Rows,
        noise: float,
        settings: Settings,
        jitter: bool = False,
    ) -> None:
        self.kernel, self.rows, self.noise = kernel, rows, noise
        self._settings, self._jitter = settings, jitter

    def _factored(
        self, kernel: Kernel, rows: Rows
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Return K with its white noise, the factor, and the map to K's gradient."""
        matrix, backward = kernel.with_gradient(rows.X, 1 / _counts(rows))
        factorise = dense.cholesky_with_jitter if self._jitter else dense.cholesky
        return matrix, factorise(matrix, rows.variances(self.noise)), backward

    @lazy
    def factor(self) -> Array:
        """The lower Cholesky factor of ``K + noise``."""
        if not self._jitter:
            return self._factored(self.kernel, self.rows)[1]
        # Strips spare the temporary matrices, where scikit-learn's digits are not due.
        noise = self.rows.variances(self.noise + self.kernel.spectrum.white)
        matrix = dense.upper_half(self.kernel, self.rows.X)
        with threaded_blas(len(matrix)):
            return dense.cholesky_with_jitter(matrix, noise)

    def _solve(self, right: Array) -> Array:
        return dense.solve(
            self.factor, dense.solve(self.factor, right), transposed=True
        )

    @lazy
    def duals(self) -> Array:
        """The paper's alpha (n, k): ``inverse(K + noise) y``."""
        return self._solve(self.rows.y)

    def _kernel_sums(self, X: Array, duals: Array) -> Array:
        entries = int(min(2**25, self._settings.dense_memory / 64))
        pieces = chunks(len(X), max(16, entries // len(self.rows)))
        return np.vstack(
            [self.kernel.between(X[p], self.rows.X) @ duals for p in pieces]
        )

    def mean(self, X: Array) -> Array:
        return self._kernel_sums(X, self.duals)

    def variance(self, X: Array) -> Estimate:
        explained = dense.explained_variance(self.kernel, self.rows.X, self.factor, X)
        return Estimate(np.maximum(self.kernel.variance(X) - explained, 0))

    def covariance(self, X: Array) -> Estimate:
        return Estimate(
            dense.posterior_covariance(self.kernel, self.rows.X, self.factor, X)
        )

    def samples(self, X: Array, count: int, rng: np.random.Generator) -> Estimate:
        """Condition prior draws from a grid exactly, for X too many to factor."""
        points, spectrum = self.rows.X, self.kernel.spectrum
        noise = self.rows.variances(self.noise + spectrum.white)
        checked = telling_points(X, points, 1 / np.maximum(noise, 1e-100))
        # At a row itself the draws are exact, whatever the grid.
        checked = checked[KDTree(points).query(checked)[0] > 0]
        variances = self.variance(checked if len(checked) else X[:1]).values
        least = max(np.quantile(variances, 0.05), 1e-12 * spectrum.stationary_variance)
        sampler = PriorSampler(
            self.kernel, np.vstack([points, X]), least or 1.0, self._settings
        )

        def mean_given(y: Array) -> Estimate:
            return Estimate(self._kernel_sums(X, self._solve(y)))

        return matheron(sampler, noise, mean_given, count, rng)

    @lazy
    def merged(self) -> tuple[Rows, float]:
        """The rows with repeats merged, and the sum of squares that this takes out.

        Weights and repeats then give the same likelihood, digit for digit.
        """
        rows = self.rows
        if rows.extra_noise is not None or rows.X.ndim != 2 or rows.X.dtype.kind != "f":
            return rows, 0.0
        merged = rows.merged(self.noise)
        # Plain rows keep their order, and with it scikit-learn's rounding.
        plain = rows.counts is None and len(merged[0]) == len(rows)
        return (rows, 0.0) if plain else merged

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation:
        rows, scatter = self.merged
        counts, n_outputs, size = _counts(rows), rows.y.shape[1], len(kernel.theta)
        try:
            matrix, factor, backward = self._factored(kernel, rows)
        except np.linalg.LinAlgError:
            return Evaluation(-np.inf, np.zeros(size), np.eye(size), np.inf, False)
        whitened = dense.solve(factor, rows.y)
        misfit = float(np.sum(whitened**2))
        logs = 2 * np.log(np.diag(factor)).sum() + counts.sum() * np.log(2 * np.pi)
        white, by_white = _white_noise(kernel, rows.X)
        noise = rows.variances(self.noise + white)
        deviance = misfit + n_outputs * logs
        gradient, information = np.zeros(size), np.zeros((size, size))
        if order:
            # Eq. 5.9 of Rasmussen and Williams.
            duals = dense.solve(factor, whitened, transposed=True)
            with dense.safe_threads(len(rows)):
                inverse = linalg.lapack.dpotri(factor.T)[0]
            # Gradients of K are symmetric, so one half of its inverse can count twice.
            adjoint = inverse.T
            adjoint *= 2 * n_outputs
            adjoint.flat[:: len(rows) + 1] /= 2
            adjoint -= np.einsum("ik,jk->ij", duals, duals)
            gradient = backward(adjoint)
        if order == 2:
            information = _average_information(kernel, rows, matrix, factor, duals)
        if (counts != 1).any():
            # Repeats add the density of their deviations from each place's mean.
            single = np.maximum(noise * counts, 1e-100)
            deviance += n_outputs * (
                np.log(counts).sum() + (counts - 1) @ np.log(single)
            )
            deviance += scatter / single[0]
            by_noise = (
                n_outputs * np.sum((counts - 1) / single) - scatter / single[0] ** 2
            )
            gradient = gradient + by_noise * by_white
            curvature = n_outputs * max(np.sum((counts - 1) / single**2), 0) / 2
            information += curvature * np.outer(by_white, by_white)
        trusted = bool((noise > dense.LEAST_JITTER * np.diag(matrix)).all())
        return Evaluation(-deviance / 2, -gradient / 2, information, misfit, trusted)


def _average_information(
    kernel: Kernel, rows: Rows, matrix: Array, factor: Array, duals: Array
) -> Array:
    """Return ``(dK alpha)' inverse(K) (dK alpha) / 2``, whose mean is Fisher's."""
    moves = []
    for step in _STEP * np.eye(len(kernel.theta)):
        moved = kernel.with_theta(kernel.theta + step).with_gradient(
            rows.X, 1 / _counts(rows)
        )[0]
        moves.append(dense.solve(factor, (moved - matrix) @ duals / _STEP).ravel())
    return np.inner(moves, moves) / 2
