"""The Fourier path, as a `Model`."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ._core.data.rows import Rows
from ._core.data.summary import rows_per_transform
from ._core.fourier.hartley import Array
from ._core.likelihood.objective import PROMISE
from ._core.mean.fitting import fit_mean
from ._core.mean.forecast import Forecast
from ._core.mean.result import Mean
from ._core.plan.dataset import Dataset
from ._core.posterior.model import FourierPosterior
from ._core.posterior.variance import PROMISED_STD_ERROR
from ._core.threads import single_threaded_blas, thread_count
from ._covariance import KernelCovariance
from ._learning import learn
from ._messages import missed_tolerance, warn
from ._model import (
    DENSE_SAMPLING,
    Model,
    as_float,
    in_chunks,
    seeded_generator,
    with_white_noise,
)
from ._options import Options

_VARIANCE_CHUNK = 2**21


class FourierModel(Model):
    """Fits on construction.

    Parameters
    ----------
    starts : list of ndarray
        Where to start the hyperparameter search; empty for no search.
    previous : Mean, optional
        An earlier fit to start the solve from.
    plan : Forecast, optional
        The plan for the mean, if there is no search and it is already made.
    planned_rows : float, optional
        The rows that a stream's grid was made for.

    Attributes
    ----------
    shortfall : bool
        Whether a limit kept the fit from its promise.
    """

    method = "efgp"
    planned_rows: float | None = None

    @single_threaded_blas()
    def __init__(
        self,
        covariance: KernelCovariance,
        dataset: Dataset,
        options: Options,
        starts: list[Array],
        previous: Mean | None = None,
        plan: Forecast | None = None,
        planned_rows: float | None = None,
    ) -> None:
        self.notes, limited, self.planned_rows = [], False, planned_rows
        if starts:
            learned = learn(covariance, dataset, options, starts)
            covariance, self.notes, limited = (
                learned.covariance,
                learned.notes,
                learned.limited,
            )
        # Users may change kernel_, so the posterior keeps a kernel of its own.
        self.kernel, self.scaling = deepcopy(covariance.kernel), dataset.scaling
        self.settings, noise = options.settings, options.positive_noise
        spectrum, source = covariance.spectrum, dataset.source
        # Less noise than this is lost in rounding the kernel itself.
        noise = max(noise, 2e-15 * spectrum.stationary_variance - spectrum.white)
        plan = plan or Forecast.of(
            spectrum, dataset, noise + spectrum.white, self.settings
        )
        mean = fit_mean(plan, previous, defer=True)
        missed = missed_tolerance(mean, self.settings, dataset, planned_rows)
        self.notes += [missed] if missed else []
        self.shortfall = limited or bool(missed)
        borrowed = source if dataset.binned and isinstance(source, Rows) else None
        kept = dataset.without_rows() if dataset.binned else dataset.fresh()
        self.posterior = FourierPosterior(
            covariance, kept, noise, self.settings, mean, borrowed
        )

    @property
    def fitted_kernel(self) -> Kernel:
        covariance = self.posterior.covariance
        assert isinstance(covariance, KernelCovariance)
        return covariance.kernel

    @property
    def rows(self) -> Rows | None:
        return self.posterior.rows

    @property
    def iterations(self) -> int:
        return max(1, self.posterior.mean.iterations)

    @property
    def error(self) -> float:
        return self.posterior.mean.error

    @property
    def _white(self) -> float:
        return self.posterior.covariance.spectrum.white

    def _mean_of_chunk(self, X: Array) -> Array:
        posterior = self.posterior
        outside = posterior.outside(X)
        if not outside.any():
            return posterior.mean(X)
        outer = posterior.outer_mean
        missed = missed_tolerance(
            outer, self.settings, posterior.dataset, self.planned_rows
        )
        if missed and (not self.shortfall or outer.error > 1.5 * self.error):
            warn(f"Some points lie outside the box of the training data. {missed}")
        values = np.empty((len(X), len(self.scaling.scale)))
        values[outside] = outer(X[outside])
        if not outside.all():
            values[~outside] = posterior.mean(X[~outside])
        return values

    @single_threaded_blas()
    def mean(self, X: Array) -> Array:
        mean = self.posterior.mean
        size = thread_count() * rows_per_transform(mean.grid.size, self.settings)
        shape = self.scaling.scale.shape
        return in_chunks(self._mean_of_chunk, X, min(size, 2**22), shape)

    def _latent_variance(self, X: Array) -> Array:
        variance, error = self.posterior.variance(X)
        if error > PROMISED_STD_ERROR:
            warn(
                f"Some standard deviations may be off by {min(error, 1):.0%} or more: "
                "the noise is too low for these data and limits. Increase alpha or "
                "sigma, raise max_memory, or keep the rows with copy_X_train=True."
            )
        return variance

    @single_threaded_blas()
    def variance(self, X: Array) -> Array:
        result = in_chunks(self._latent_variance, X, _VARIANCE_CHUNK, ())
        result += self._white
        return result

    @single_threaded_blas()
    def covariance(self, X: Array) -> Array:
        X, posterior = as_float(X), self.posterior
        matrix, error = posterior.variance.matrix(
            X, lambda: posterior.outer_mean, self._latent_variance(X)
        )
        if error > PROMISED_STD_ERROR:
            warn(
                f"Some correlations may be off by {min(error, 1):.2g} or more: these "
                "points need more detail than one system of all the rows can hold. Ask "
                "for fewer points or a smaller region at a time, or lower tol."
            )
        matrix.flat[:: len(X) + 1] += self._white
        return matrix

    @single_threaded_blas()
    def _likelihood(self, theta: Array, gradient: bool) -> tuple[float, Array]:
        value, slope, error = self.posterior.likelihood(theta, gradient)
        if error > PROMISE:
            amount = (
                f"by {error:.2g} nats a row" if np.isfinite(error) else "considerably"
            )
            warn(
                f"The log marginal likelihood may be off {amount}: the grid or double "
                "precision cannot resolve this kernel and noise level. Raise "
                "max_memory, or use more noise or a longer length scale."
            )
        return value, slope

    @cached_property
    def _fitted_likelihood(self) -> tuple[float, Array]:
        return self._likelihood(self.posterior.covariance.theta, gradient=False)

    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        return (
            self._fitted_likelihood
            if theta is None
            else self._likelihood(theta, gradient)
        )

    def duals(self) -> Array:
        assert self.rows is not None
        rows, mean = self.rows, self.posterior.mean
        residuals = (rows.y - self.mean(rows.X)) / self.scaling.scale
        if (
            mean.error * self.scaling.unit
            > 0.2 * np.sqrt(np.mean(residuals**2, axis=0))
        ).any():
            warn(
                "alpha_ is the residual over the noise variance, and the residuals are "
                "not much larger than the error of the mean. Fit with a smaller tol."
            )
        with np.errstate(divide="ignore"):
            return residuals / rows.variances(self.posterior.total_noise)[:, None]

    @single_threaded_blas()
    def deviations(self, X: Array, count: int, rng: Any) -> Array | None:
        if len(X) <= DENSE_SAMPLING and (len(X) <= 200 or count > 20):
            return None
        generator = seeded_generator(rng)
        draws, error = self.posterior.deviations(as_float(X), count, generator)
        return with_white_noise(draws, error, self._white, generator)
