"""The exact path: scikit-learn's regressor, with weights and bounded memory."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Kernel

from ._core.data.rows import Rows, chunks
from ._core.data.survey import Scaling
from ._core.fourier.hartley import Array
from ._core.kernel.spectrum import UnsupportedKernelError
from ._core.posterior.sampling import PriorSampler, draws_from, telling_points
from ._core.resources import TooLargeError, format_bytes
from ._core.threads import single_threaded_blas
from ._covariance import KernelCovariance
from ._custom_search import Candidate
from ._dense import DenseLikelihood, white_noise
from ._messages import bounds_reached
from ._model import (
    DENSE_SAMPLING,
    Model,
    as_float,
    covariance_fits,
    in_chunks,
    is_points,
    require_covariance_fits,
    seeded_generator,
    with_white_noise,
)
from ._options import Options
from ._translate import spectrum_of

_MOST_THREADED_ROWS = 12_000
_HALF_THE_DIGITS = 1e-8
# Factoring a covariance takes seconds at this size, and minutes at three times it.
_MOST_DENSE_POINTS = 10_000
# Past that, this share of the variance may come without its correlation.
_EXACT_ENOUGH = 0.01


def exact_shortage(count: int, targets: int, options: Options) -> str | None:
    """Return why the exact path cannot hold this many rows, or None if it can."""
    matrices = 5 + 3 * options.kernel.n_dims + 2 * targets if options.learns else 4
    needed, allowed = 8.0 * matrices * count**2, options.settings.dense_memory
    if needed <= allowed:
        return None
    return (
        f"The exact method needs {format_bytes(needed)} of memory for {count:,} rows, "
        f"and max_memory allows {format_bytes(allowed)}."
    )


def _safe_threads(count: int) -> AbstractContextManager[None]:
    """OpenBLAS's threaded Cholesky can crash the process on large matrices."""
    large = count > _MOST_THREADED_ROWS
    return single_threaded_blas(throughout=True) if large else nullcontext()


class _Repeats(GaussianProcessRegressor):
    """scikit-learn's search, on a likelihood that counts weights as repeated rows."""

    objective: DenseLikelihood

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        found = self.objective(
            KernelCovariance(self.kernel_.clone_with_theta(theta), 0)
        )
        return found if eval_gradient else found[0]


class ExactModel(Model):
    """Fits on construction."""

    method = "exact"

    def __init__(self, rows: Rows, scaling: Scaling, options: Options) -> None:
        self._rows, self.scaling, self.settings = rows, scaling, options.settings
        self._noise, self.notes = options.noise, []
        self.settings.report(f"exact fit: {len(rows):,} rows")
        with _safe_threads(len(rows)):
            self._fit(options)

    def _fit(self, options: Options) -> None:
        rows, used = self._rows, self._used()
        search = {
            "optimizer": options.optimizer,
            "n_restarts_optimizer": options.restarts,
            "random_state": options.random_state,
        }
        kernel, weighted = options.kernel, rows.counts is not None
        if options.learns and options.subclass:
            kernel, search = self._search_by_subclass(options), {"optimizer": None}
        elif options.learns and (weighted or self._repeats_drown_noise(used, kernel)):
            searcher = _Repeats(kernel, **search)
            searcher.objective = self._dense
            kernel, search = (
                searcher.fit(used.X[:1], used.y[:1]).kernel_,
                {"optimizer": None},
            )
        alpha: Any = self._noise
        if weighted or rows.excess is not None:
            # The kernel adds its white noise whole; a weight has to divide it.
            white = white_noise(KernelCovariance(kernel, 0), used.X)[0]
            alpha = used.variances(self._noise + white) - white
        self.regressor = GaussianProcessRegressor(
            kernel, alpha=alpha, copy_X_train=False, **search
        )
        self.kernel = deepcopy(self.regressor.fit(used.X, used.y).kernel_)

    def _repeats_drown_noise(self, used: Rows, kernel: Kernel) -> bool:
        """Return whether repeated rows make K singular but for its rounding errors."""
        faint = self._noise < _HALF_THE_DIGITS * kernel.diag(used.X[:1])[0]
        return bool(faint) and len(self._dense.rows) < len(used)

    def _search_by_subclass(self, options: Options) -> Kernel:
        start = KernelCovariance(options.kernel, 0)

        def likelihood(theta: Array, _: bool) -> tuple[float, Array]:
            return self._dense(start.with_theta(theta))

        candidate = Candidate.of(
            "exact", start.kernel, self._rows, self.scaling, likelihood
        )
        kernel = start.kernel.clone_with_theta(options.search(candidate))
        self.notes += bounds_reached(kernel)
        return kernel

    def _used(self) -> Rows:
        """Return the rows of positive weight, with y in the kernel's units."""
        rows = self._rows
        if is_points(rows.X):
            rows = rows.load()
        elif rows.counts is not None:
            keep = rows.counts > 0
            excess = None if rows.excess is None else rows.excess[keep]
            rows = Rows(rows.X[keep], rows.y[keep], rows.counts[keep], excess)
        return replace(rows, y=self.scaling.apply(rows.y))

    @cached_property
    def _dense(self) -> DenseLikelihood:
        return DenseLikelihood.merging(self._used(), max(self._noise, 1e-100))

    @property
    def fitted_kernel(self) -> Kernel:
        return self.regressor.kernel_

    @property
    def rows(self) -> Rows:
        return self._rows

    @property
    def iterations(self) -> int:
        return 1

    @property
    def error(self) -> float:
        return 0.0

    @property
    def _chunk(self) -> int:
        return max(
            16, int(min(2**25, self.settings.dense_memory / 64)) // len(self._rows)
        )

    def mean(self, X: Array) -> Array:
        def latent(points: Array) -> Array:
            fitted = self.regressor
            return fitted.kernel_(points, fitted.X_train_) @ fitted.alpha_

        values = in_chunks(latent, X, self._chunk, self.scaling.scale.shape)
        values *= self.scaling.scale
        values += self.scaling.offset
        return values

    def variance(self, X: Array) -> Array:
        def one_chunk(points: Array) -> Array:
            std = self.regressor.predict(points, return_std=True)[1]
            return std.reshape(len(points), -1)[:, 0] ** 2

        return in_chunks(one_chunk, X, self._chunk, ())

    def covariance(self, X: Array) -> Array:
        matrix = self.regressor.predict(as_float(X), return_cov=True)[1]
        return matrix.reshape(len(X), len(X), -1)[:, :, 0]

    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        with _safe_threads(len(self._rows)):
            if self._rows.counts is not None:
                kernel = self.regressor.kernel_
                kernel = kernel if theta is None else kernel.clone_with_theta(theta)
                return self._dense(KernelCovariance(kernel, 0))
            found = self.regressor.log_marginal_likelihood(theta, gradient)
        return found if gradient else (found, np.zeros(0))

    def duals(self) -> Array:
        duals, counts = np.zeros(self._rows.y.shape), self._rows.counts
        duals[slice(None) if counts is None else counts > 0] = self.regressor.alpha_
        return duals

    def _duals_of(self, values: Array) -> Array:
        return linalg.cho_solve((self.regressor.L_, True), values, check_finite=False)

    def _conditioned(
        self, X: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Condition draws from the prior on a grid exactly (Matheron's rule)."""
        fitted = self.regressor
        rows, spectrum = fitted.X_train_, spectrum_of(fitted.kernel_, X.shape[1])
        noise = np.broadcast_to(fitted.alpha + spectrum.white, len(rows))
        checked = telling_points(X, rows, 1 / np.maximum(noise, 1e-100))
        # At a row itself the draws are exact, whatever the grid.
        checked = checked[KDTree(rows).query(checked)[0] > 0]
        variances = self.variance(checked if len(checked) else X[:1])
        least = max(np.quantile(variances, 0.05), 1e-12 * spectrum.stationary_variance)
        sampler = PriorSampler(
            spectrum, np.vstack([rows, X]), least or 1.0, self.settings
        )
        prior = np.hstack(
            [sampler.draw(b.stop - b.start, rng) for b in sampler.batches(count)]
        )
        observed, draws = prior[: len(rows)], prior[len(rows) :]
        observed += np.sqrt(noise)[:, None] * rng.standard_normal(observed.shape)
        duals = self._duals_of(observed)
        for piece in chunks(len(X), self._chunk):
            draws[piece] -= fitted.kernel_(X[piece], rows) @ duals
        return draws, sampler.white_share

    def _from_covariance(self, X: Array, count: int, rng: Any) -> Array:
        require_covariance_fits(len(X), 0, self.settings)
        with _safe_threads(len(X)):
            return draws_from(self.covariance(X), count, rng)

    def deviations(self, X: Array, count: int, rng: Any) -> Array | None:
        if len(X) <= DENSE_SAMPLING:
            return None
        fits = covariance_fits(len(X), 0, self.settings)
        if not is_points(X) or (fits and len(X) <= _MOST_DENSE_POINTS):
            return self._from_covariance(X, count, rng)
        X, generator = as_float(X), seeded_generator(rng)
        try:
            draws, error = self._conditioned(X, count, generator)
        except (UnsupportedKernelError, TooLargeError):
            return self._from_covariance(X, count, rng)
        if fits and error > _EXACT_ENOUGH:
            return self._from_covariance(X, count, rng)
        white = spectrum_of(self.regressor.kernel_, X.shape[1]).white
        return with_white_noise(draws, error, white, generator)
