"""The exact GP, by a Cholesky factor of the rows' kernel matrix (eqs. 3 and 4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..data.rows import Rows, chunks
from ..fourier.hartley import Array
from ..kernel.radial import TermSum
from ..kernel.spectrum import Kernel
from ..support.budget import Budget
from ..support.lazy import lazy
from ..support.resources import Settings
from ..support.threads import threaded_blas
from . import cholesky
from .base import LogDeterminant, RowSolver, Slopes, Solved, solve_with_effects
from .determinant import signs
from .effects import Effects
from .mean import DirectMean, Mean
from .places import Places

# The step in theta for differences of the kernel matrix.
_STEP = 1e-6
# From these rows on, the compiled kernels repay importing Numba.
_COMPILED_ROWS = 3000
# Up to these places, the information's whole traces take a few seconds.
_WHOLE_TRACE_PLACES = 1500


class DenseSolver(RowSolver):
    """O(N**3) time and O(N**2) memory, for any kernel.

    Parameters
    ----------
    rows : Rows
        Loaded rows, with y in the kernel's units. A weight counts as repeats.
    noise : float
        The noise variance that is not the kernel's own.
    jitter : bool
        For the Fourier path: raise the noise where rounding makes K indefinite.
        Without it a factorisation raises `LinAlgError`.
    duals, factor, places, matrix : optional
        Those that are known already. The last is K on the places, and its gradient.
    """

    name = "dense"
    resolution, trace_error = 0.0, 0.005

    def __init__(
        self,
        kernel: Kernel,
        rows: Rows,
        noise: float,
        settings: Settings,
        jitter: bool = False,
        *,
        duals: Array | None = None,
        factor: Array | None = None,
        places: Places | None = None,
        matrix: tuple[Array, Callable] | None = None,
    ) -> None:
        self.kernel, self.rows, self.noise = kernel, rows, noise
        self.n_outputs, self.n_covariates = rows.n_outputs, rows.n_covariates
        self.settings, self._jitter = settings, jitter
        self._duals, self._factor, self._places = duals, factor, places
        self._given_matrix = matrix

    def with_kernel(self, kernel: Kernel) -> DenseSolver:
        given = self.rows, self.noise, self.settings, self._jitter
        return DenseSolver(kernel, *given, places=self.places)

    def with_rows(self, rows: Rows) -> DenseSolver:
        # Weights sort the places, and share out the kernel's white noise.
        same = (rows.counts is None) == (self.rows.counts is None)
        same &= rows.reweights == self.rows.reweights
        same &= rows.counts is self.rows.counts or not self.kernel.white
        given = self.noise, self.settings, self._jitter
        matrix = self._on_places if same else None
        return DenseSolver(self.kernel, rows, *given, matrix=matrix)

    def _matrix(self, kernel: Kernel, rows: Rows) -> tuple[Array, Callable]:
        """Return K with its white noise, and the map to its gradient."""
        shares = np.ones(len(rows)) if rows.counts is None else 1 / rows.counts
        return kernel.with_gradient(rows.X, shares)

    @property
    def covariance(self) -> Kernel | TermSum:
        """The kernel in the form that is quickest between these rows and others."""
        if self._jitter and len(self.rows) >= _COMPILED_ROWS:
            return self.kernel.spectrum.term_sum or self.kernel
        return self.kernel

    @lazy
    def factor(self) -> Array:
        """The lower Cholesky factor of C, on the rows as they were given."""
        if self._factor is not None:
            return self._factor
        if not self._jitter:
            matrix = self._matrix(self.kernel, self.rows)[0]
            return cholesky.cholesky(matrix, self.rows.variances(self.noise))
        # Strips spare the temporary matrices, where scikit-learn's digits are not due.
        noise = self.rows.variances(self.noise + self.kernel.spectrum.white)
        matrix = cholesky.upper_half(self.covariance, self.rows.X)
        with threaded_blas(len(matrix)):
            return cholesky.cholesky_with_jitter(matrix, noise)

    @lazy
    def duals(self) -> Array:
        """The paper's alpha (n, k), on the rows as they were given."""
        if self._duals is not None:
            return self._duals
        half = cholesky.solve(self.factor, self.rows.y)
        return cholesky.solve(self.factor, half, transposed=True)

    def kernel_sums(self, kernel: Kernel, X: Array) -> Array:
        """Return any kernel's ``k(X, rows) duals`` (n, k)."""
        entries = int(min(2**25, self.settings.dense_memory / 64))
        pieces = chunks(len(X), max(16, entries // len(self.rows)))
        return np.vstack(
            [kernel.between(X[p], self.rows.X) @ self.duals for p in pieces]
        )

    @property
    def points(self) -> Array:
        """The rows (n, d) that `explained` takes."""
        return self.rows.X

    def explained(self, columns: Array, allowed: Array) -> tuple[Array, bool]:
        """Return the Gram matrix of vectors (k, n) under inverse(C), which is exact."""
        whitened = cholesky.solve(self.factor, columns.T)
        return whitened.T @ whitened, True

    def mean(self, budget: Budget) -> Mean:
        if not self.n_covariates:
            return DirectMean.of(self.kernel, self.rows.X, self.duals.T)
        effects, solved = solve_with_effects(self)
        return replace(
            self.mean_of(solved.solutions[: self.n_outputs]), effects=effects.mean
        )

    @lazy
    def places(self) -> Places:
        """Merged, so that weights and repeats give one likelihood, digit for digit."""
        rows = self.rows
        if self._places:
            return self._places
        if rows.X.ndim != 2 or rows.X.dtype.kind != "f":
            return Places.unmerged(rows)
        merged = Places.of(rows)
        # Plain rows keep their order, and with it scikit-learn's rounding.
        plain = rows.counts is None and len(merged) == len(rows)
        return Places.unmerged(rows) if plain else merged

    @lazy
    def _on_places(self) -> tuple[Array, Callable]:
        return self._given_matrix or self._matrix(self.kernel, self.places.rows)

    @lazy
    def _system(self) -> tuple[Array, Array, Callable]:
        """K on the places, the factor of C, and the map to K's gradient."""
        rows = self.places.rows
        matrix, backward = self._on_places
        factorise = cholesky.cholesky_with_jitter if self._jitter else cholesky.cholesky
        with threaded_blas(len(matrix)):
            return matrix, factorise(matrix, rows.variances(self.noise)), backward

    @lazy
    def _total_noise(self) -> tuple[float, Array]:
        """The noise variance with the kernel's white noise, and its gradient (p,)."""
        (noisy, with_noise), (clean, without) = (
            self.kernel.with_gradient(self.rows.X[:1], white)
            for white in (np.ones(1), None)
        )
        unit, white = np.ones((1, 1)), float((noisy - clean)[0, 0])
        return self.noise + white, with_noise(unit) - without(unit)

    def guess_effects(self, earlier: Effects | None = None) -> Effects:
        return self.places.least_squares(self.kernel, self._total_noise[0])

    def solve(
        self, mixing: Array, start: Array | None = None, outputs: bool = True
    ) -> Solved:
        factor = self._system[1]
        whitened = cholesky.solve(factor, self.places.columns(mixing).T)
        duals = cholesky.solve(factor, whitened, transposed=True)
        within = np.zeros(mixing.shape)
        if self.places.repeats.any():
            within = self.places.within(mixing, self._total_noise[0])
        return Solved(mixing, duals.T, whitened.T @ whitened, within)

    def mean_of(self, solutions: Array) -> Mean:
        return DirectMean.of(self.kernel, self.places.rows.X, solutions)

    def log_determinant(self, order: int) -> LogDeterminant:
        (matrix, factor, _), noise = self._system, self._total_noise[0]
        logs = 2 * np.log(np.diag(factor)).sum() + self.places.log_determinant(noise)
        least = cholesky.LEAST_JITTER * np.diag(matrix)
        resolved = (self.places.rows.variances(noise) > least).all()
        return LogDeterminant(logs, trusted=bool(resolved))

    def slopes(self, solved: Solved, order: int) -> Slopes:
        """Return eq. 5.9 of Rasmussen and Williams, and the average information."""
        (_, factor, backward), duals = self._system, solved.solutions
        with cholesky.safe_threads(len(factor)):
            adjoint = linalg.lapack.dpotri(factor.T)[0].T
        # Gradients of K are symmetric, so one half of its inverse can count twice.
        adjoint *= 2 * self.n_outputs
        adjoint.flat[:: len(factor) + 1] /= 2
        adjoint -= np.einsum("ki,kj->ij", duals, duals)
        gradient = -backward(adjoint) / 2
        information = np.zeros((len(gradient), len(gradient)))
        if order == 2:
            information = self._average_information(duals[: self.n_outputs].T)
        repeats = self.places.slopes(solved.within, *self._total_noise)
        return Slopes(gradient, information) + repeats

    def _average_information(self, duals: Array) -> Array:
        """Return ``(dK alpha)' inverse(C) (dK alpha) / 2``, whose mean is Fisher's."""
        (matrix, factor, _), kernel, moves = self._system, self.kernel, []
        for step in _STEP * np.eye(len(kernel.theta)):
            moved = kernel.with_theta(kernel.theta + step)
            change = self._matrix(moved, self.places.rows)[0] - matrix
            moves.append(cholesky.solve(factor, change @ duals / _STEP).ravel())
        return np.inner(moves, moves) / 2

    @property
    def size(self) -> int:
        return len(self.places)

    def at_places(self, solved: Solved) -> Array:
        return solved.solutions @ self._on_places[0]

    def duals_of(self, solutions: Array) -> tuple[Array, Array]:
        return self.places.rows.X, solutions

    def precisions(self, allowed: Callable[[Array], Array]) -> tuple[Array, bool]:
        with threaded_blas(len(self.places)):
            return cholesky.inverse_diagonal(self._system[1]), True

    def with_images(self, solutions: Array) -> Array:
        factor = self._system[1]
        return np.stack([solutions, solutions @ factor @ factor.T], axis=1)

    def draws(self, run: slice) -> Array:
        white, factor = signs(run, len(self.places)), self._system[1]
        return self.with_images(cholesky.solve(factor, white.T, transposed=True).T)

    @lazy
    def _gradients(self) -> Array:
        """Each dC (p, n, n) on the places."""
        rows = self.places.rows
        self.settings.require_dense(
            24.0 * len(self.kernel.theta) * len(rows) ** 2, "The errors of theta"
        )
        gradients = np.moveaxis(self.kernel.gradients(rows.X), 2, 0).copy()
        if rows.counts is not None:
            for gradient, by_white in zip(gradients, self._total_noise[1], strict=True):
                gradient.flat[:: len(rows) + 1] += by_white * (1 / rows.counts - 1)
        return gradients

    def images_of_changes(self, solutions: Array) -> Array:
        with threaded_blas(self.size):
            return solutions @ self._gradients

    def changes(self, solutions: Array) -> Array:
        images, factor = self.images_of_changes(solutions), self._system[1]
        half = cholesky.solve(factor, images.reshape(-1, len(factor)).T)
        duals = cholesky.solve(factor, half, transposed=True).T.reshape(images.shape)
        return np.stack([duals, images], axis=2)

    def of_repeats(self) -> tuple[Array, Array]:
        return self.places.information(*self._total_noise)

    def whole_basis(self) -> Array | None:
        if self.size > _WHOLE_TRACE_PLACES:
            return None
        return cholesky.solve(self._system[1], np.eye(self.size))
