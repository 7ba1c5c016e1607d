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
from .effects import guess_effects, moments_of, with_effects
from .repeats import with_repeats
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

    def kernel_sums(self, kernel: Kernel, X: Array, duals: Array) -> Array:
        """Return any kernel's ``k(X, rows) duals`` (n, k)."""
        entries = int(min(2**25, self._settings.dense_memory / 64))
        pieces = chunks(len(X), max(16, entries // len(self.rows)))
        return np.vstack([kernel.between(X[p], self.rows.X) @ duals for p in pieces])

    def mean(self, X: Array) -> Array:
        return self.kernel_sums(self.kernel, X, self.duals)

    def variance(self, X: Array) -> Estimate:
        explained = dense.explained_variance(self.kernel, self.rows.X, self.factor, X)
        return Estimate(np.maximum(self.kernel.variance(X) - explained, 0))

    def covariance(self, X: Array) -> Estimate:
        return Estimate(
            dense.posterior_covariance(self.kernel, self.rows.X, self.factor, X)
        )

    def samples(self, X: Array, count: int, rng: np.random.Generator) -> Estimate:
        """Condition prior draws from a grid exactly, for X too many to factor."""
        points = self.rows.X
        spectrum = self.kernel.framed(points)[0].spectrum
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
            return Estimate(self.kernel_sums(self.kernel, X, self._solve(y)))

        return matheron(sampler, noise, mean_given, count, rng)

    @lazy
    def merged(self) -> tuple[Rows, Array]:
        """The rows with repeats merged, and what this takes out; see `Rows.merged`.

        Weights and repeats then give the same likelihood, digit for digit.
        """
        rows, nothing = self.rows, np.zeros((1, self.rows.y.shape[1]))
        if rows.extra_noise is not None or rows.X.ndim != 2 or rows.X.dtype.kind != "f":
            return rows, nothing
        merged = rows.merged(self.noise)
        # Plain rows keep their order, and with it scikit-learn's rounding.
        plain = rows.counts is None and len(merged[0]) == len(rows)
        return (rows, nothing) if plain else merged

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation:
        rows, repeats = self.merged
        counts, n_outputs, size = _counts(rows), rows.n_outputs, len(kernel.theta)
        try:
            matrix, factor, backward = self._factored(kernel, rows)
        except np.linalg.LinAlgError:
            return Evaluation(-np.inf, np.zeros(size), np.eye(size), np.inf, False)
        white, by_white = _white_noise(kernel, rows.X)
        noise = rows.variances(self.noise + white)
        single = np.maximum(noise * counts, 1e-100)
        whitened, effects = dense.solve(factor, rows.y), None
        if rows.n_covariates:
            effects = guess_effects(kernel, moments_of(self.rows), single.min())
            root = np.vstack([whitened, repeats / np.sqrt(single[0])]) @ effects.mixing
            effects = effects.updated(root.T @ root)[0]
            mixing = effects.mixing * effects.repeats
            whitened, repeats = whitened @ mixing, repeats @ mixing
        misfit, scatter = float(np.sum(whitened**2)), np.sum(repeats**2)
        logs = 2 * np.log(np.diag(factor)).sum() + len(rows) * np.log(2 * np.pi)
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
            information = _average_information(
                kernel, rows, matrix, factor, duals[:, :n_outputs]
            )
        trusted = bool((noise > dense.LEAST_JITTER * np.diag(matrix)).all())
        found = Evaluation(-deviance / 2, -gradient / 2, information, misfit, trusted)
        found = with_repeats(found, rows, scatter, self.noise + white, by_white)
        return with_effects(found, effects, kernel, order)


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
