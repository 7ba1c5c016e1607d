"""The exact path: scikit-learn's regressor, with weights and bounded memory."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor

from ._core.data.rows import Rows
from ._core.data.survey import Scaling, Survey
from ._core.fourier.hartley import Array
from ._core.kernel.spectrum import UnsupportedKernelError
from ._core.plan.dataset import Dataset
from ._core.posterior.sampling import sample_deviations
from ._core.resources import TooLargeError, format_bytes
from ._core.threads import single_threaded_blas
from ._covariance import KernelCovariance
from ._dense import DenseLikelihood, white_noise
from ._model import (
    DENSE_SAMPLING,
    Model,
    as_float,
    in_chunks,
    is_points,
    with_white_noise,
)
from ._options import Options

_MOST_THREADED_ROWS = 12_000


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
        if options.learns and (weighted or len(self._dense.rows) < len(used)):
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

    def deviations(self, X: Array, count: int, rng: Any) -> Array | None:
        if len(X) <= DENSE_SAMPLING or not is_points(X):
            return None
        rows = self._rows.load()
        survey = Survey.of(rows)
        dataset = Dataset.of(rows, survey, self.scaling, survey.box)
        try:
            spectrum = KernelCovariance(self.regressor.kernel_, X.shape[1]).spectrum
            noise = max(self._noise + spectrum.white, 1e-100)
            draw = partial(
                sample_deviations,
                spectrum,
                dataset,
                noise,
                as_float(X),
                count,
                settings=self.settings,
            )
            return with_white_noise(draw, spectrum.white, rng)
        except (UnsupportedKernelError, TooLargeError):
            return None
