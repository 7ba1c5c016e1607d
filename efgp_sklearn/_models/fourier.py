"""The Fourier path, as a `Model`: it adds units, white noise, chunks and warnings."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._interface import messages
from .._interface.inputs import as_float
from .._interface.kernel_adapter import KernelAdapter
from .._interface.options import Options
from .._numerics.data.data_pass import rows_per_transform
from .._numerics.data.dataset import Dataset
from .._numerics.data.rows import Rows, chunks
from .._numerics.fourier.hartley import Array
from .._numerics.inference import reports, selection
from .._numerics.inference.left_out import LeftOut, by_leverage
from .._numerics.inference.posterior import FourierPosterior
from .._numerics.inference.routes import Routes, mean_routes
from .._numerics.plan.problem import PROMISED_STD_ERROR, Problem
from .._numerics.solver.mean import Mean
from .._numerics.solver.queries import Averages, Values
from .._numerics.support.lazy import lazy
from .._numerics.support.resources import TooLargeError
from .._numerics.support.threads import single_threaded_blas, thread_count
from .._numerics.variance.base import Estimate
from .base import Fit, in_chunks, plus_effects
from .framed import FramedModel
from .learning import learn

_VARIANCE_CHUNK = 2**21


class FourierModel(FramedModel):
    """A posterior on a Fourier grid.

    Parameters
    ----------
    planned_rows : float, optional
        The rows that a stream's grid was made for, which warnings refer to.
    """

    def __init__(
        self, posterior: FourierPosterior, planned_rows: float | None = None
    ) -> None:
        self.posterior, self.planned_rows = posterior, planned_rows
        super().__init__(posterior.problem)

    @lazy
    def without_noise(self) -> FourierModel:
        if (kernel := self.adapter.without_white()) is self.adapter:
            return self
        problem = self.posterior.problem.with_white_as_noise(kernel)
        return FourierModel(replace(self.posterior, problem=problem), self.planned_rows)

    @property
    def rows(self) -> Rows | None:
        rows = self.posterior.rows
        return None if rows is None else rows.as_given

    @property
    def _white(self) -> float:
        return self.posterior.problem.kernel.spectrum.white

    def solver_info(self) -> dict[str, Any]:
        mean = self.posterior.mean
        return {
            "backends": self.posterior.backends.copy(),
            "modes": mean.modes,
            "low_rank_features": mean.low_rank_features,
            "iterations": max(1, mean.iterations),
            "errors": dict(mean.errors),
            "error_on_rows": min(mean.error_on_rows, mean.error),
            "checked_outside": mean.checked_outside,
            "likelihood_standard_error": self.posterior.likelihood_error,
        }

    def _mean_of_chunk(self, columns: Array) -> Array:
        X, Z = self.adapter.points(columns)
        return plus_effects(self._mean_on_axes(X), self.posterior.mean, Z)

    def _mean_on_axes(self, X: Array) -> Array:
        posterior = self.posterior
        inner, outside = posterior.mean, posterior.mean.unchecked(X)
        if not outside.any():
            return inner(X)
        problem, outer = posterior.outer
        missed = messages.missed_tolerance(outer, problem, self.planned_rows)
        # The fit has warned already if it missed tol by about as much.
        if missed and (
            inner.meets(self.settings.tol) or outer.error > 1.5 * inner.error
        ):
            messages.warn(
                f"Some points lie outside the box of the training data. {missed}"
            )
        values = np.empty((len(X), len(self.scaling.scale)))
        values[outside] = outer(X[outside])
        if not outside.all():
            values[~outside] = inner(X[~outside])
        return values

    def _chunk_rows(self, n_terms: int = 1) -> int:
        modes = prod(self.posterior.mean.modes)
        n_covariates = self.posterior.problem.dataset.geometry.n_covariates
        each = rows_per_transform(modes, self.settings, n_covariates + n_terms - 1)
        return min(thread_count() * each, 2**22)

    @single_threaded_blas()
    def mean(self, X: Array) -> Array:
        shape = self.scaling.scale.shape
        return self._in_units_of_y(
            in_chunks(self._mean_of_chunk, X, self._chunk_rows(), shape)
        )

    @lazy
    def _terms(self) -> list[tuple[int, Mean]]:
        """The place and mean of each term but noise, the roughest last."""
        kernels, geometry = self.adapter.terms, self.posterior.problem.dataset.geometry
        spacing = geometry.box.extent / geometry.count ** (1 / self.adapter.ndim)
        spectra = [kernel.spectrum for kernel in kernels]
        terms = [
            (place, mean)
            for place, mean in enumerate(self.posterior.term_mean.terms([*kernels]))
            if not spectra[place].is_noise
        ]
        return sorted(terms, key=lambda term: spectra[term[0]].variance_over(spacing))

    def _components_of_chunk(self, columns: Array) -> Array:
        X, Z = self.adapter.points(columns)
        values = np.zeros((len(X), *self.component_shape))
        for place, mean in self._terms[:-1]:
            values[:, place] = plus_effects(mean(X), mean, Z)
        # The terms have to add up, and the fit's own solve differs only in fine detail.
        for place, _ in self._terms[-1:]:
            values[:, place] = self._mean_of_chunk(columns) - values.sum(axis=1)
        return values * self.scaling.scale

    @single_threaded_blas()
    def components(self, X: Array) -> Array:
        posterior, shape = self.posterior, self.component_shape
        if shape[0] == 1:
            return (self.mean(X) - self.scaling.offset)[:, None]
        values = in_chunks(
            self._components_of_chunk, X, self._chunk_rows(shape[0]), shape
        )
        given = posterior.term_mean, posterior.problem, self.planned_rows
        if missed := messages.missed_tolerance(*given):
            messages.warn(f"The components may be off. {missed}")
        return values

    def variance_of(self, queries: Values) -> Array:
        found = self.posterior.variance_of(queries)
        messages.warn_of_rough_stds(found)
        return found.values

    def _variance_on_axes(self, X: Array) -> Array:
        return self.variance_of(Values(self.adapter, X))

    def effect_spread(
        self,
        queries: Values | Averages,
        Z: Array,
        variance: Array,
        jointly: bool = False,
    ) -> Array:
        found = self.posterior.effect_spread(queries, Z, variance, jointly)
        messages.warn_of_rough_stds(found)
        return found.values

    def _effect_spread(
        self, X: Array, Z: Array, variance: Array, jointly: bool = False
    ) -> Array:
        return self.effect_spread(Values(self.adapter, X), Z, variance, jointly)

    def _variance_of_chunk(self, columns: Array) -> Array:
        X, Z = self.adapter.points(columns)
        values = self._variance_on_axes(X) + self._white
        if Z is not None:
            for piece in chunks(len(X), self._chunk_rows()):
                spread = self._effect_spread(X[piece], Z[piece], values[piece])
                values[piece] += np.sum(spread**2, axis=1)
        return values

    @single_threaded_blas()
    def variance(self, X: Array) -> Array:
        each = 32 * (1 + X.shape[1])
        size = int(np.clip(self.settings.dense_memory / 4 / each, 256, _VARIANCE_CHUNK))
        return in_chunks(self._variance_of_chunk, X, size, ())

    @single_threaded_blas()
    def covariance(self, X: Array) -> Array:
        X, Z = self.adapter.points(as_float(X))
        found = self.posterior.covariance(X, self._variance_on_axes(X))
        messages.warn_of_rough_correlations(found.error)
        matrix = found.values
        matrix.flat[:: len(X) + 1] += self._white
        if Z is not None:
            spread = self._effect_spread(X, Z, np.diag(matrix), jointly=True)
            matrix += spread @ spread.T
        return matrix

    def average_variance(self, averages: Averages, Z: Array | None) -> Array:
        found = reports.average_variances(self.posterior, averages)
        messages.warn_of_rough_stds(found)
        if Z is None:
            return found.values
        spread = self.effect_spread(averages, averages.averaged(Z), found.values)
        return found.values + np.sum(spread**2, axis=1)

    @property
    def resolution(self) -> Array:
        return self.posterior.resolution

    def slope_mean(self, lengths: Array, steps: Array) -> Mean:
        problem, mean = self.posterior.slope_mean(lengths, steps)
        if missed := messages.missed_tolerance(mean, problem, self.planned_rows):
            messages.warn(
                f"The slopes may be off, since they need a finer mean. {missed}"
            )
        return mean

    def _by_leverage(self) -> LeftOut:
        rows, problem = self.rows, self.posterior.problem
        assert rows is not None
        rows = rows.load()
        residuals = (rows.y - self.mean(rows.X)) / self.scaling.scale
        latent = Estimate(self.without_noise.variance(rows.X), PROMISED_STD_ERROR)
        self.posterior.backends["leave_one_out"] = "leverage"
        return by_leverage(
            residuals,
            latent,
            rows.variances(problem.total_noise),
            problem.allowed_errors,
        )

    @single_threaded_blas()
    def left_out(self) -> LeftOut:
        problem = self.posterior.with_rows
        if not selection.tries_leverages(problem, self.posterior.mean):
            return reports.left_out_on_rows(self.posterior)
        found = self._by_leverage()
        if found.variances.error > PROMISED_STD_ERROR:
            with suppress(TooLargeError):
                return reports.left_out_on_rows(self.posterior)
        return found

    @property
    def effect_covariance_root(self) -> Array:
        return self.posterior.effect_covariance_root

    def _covariate_effects(self) -> Array:
        assert self.posterior.mean.effects is not None
        return self.posterior.mean.effects

    def _trend_effects(self) -> tuple[Array, Array]:
        ndim = self.adapter.ndim
        if not self.adapter.spectrum.slope:
            return np.zeros((len(self.scaling.scale), ndim)), np.zeros((ndim, ndim))
        effects, covariance = reports.trend_effects(self.posterior)
        messages.warn_of_rough_stds(covariance)
        return effects, covariance.values

    @single_threaded_blas()
    def information(self) -> Estimate:
        return reports.information(self.posterior)

    @lazy
    def _fitted_likelihood(self) -> tuple[float, Array, float]:
        return self.posterior.likelihood(
            self.posterior.problem.kernel.theta, gradient=False
        )

    @single_threaded_blas()
    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        value, slope, error = (
            self._fitted_likelihood
            if theta is None
            else self.posterior.likelihood(theta, gradient)
        )
        messages.warn_of_rough_likelihood(error)
        return value, slope

    def weights(self) -> Array:
        return self.posterior.weights()

    @single_threaded_blas()
    def duals(self) -> Array:
        found = self.posterior.duals()
        messages.warn_of_rough_duals(found.error)
        return self._on_all_rows(found.values)

    @single_threaded_blas()
    def _draws_on_grid(
        self, X: Array, count: int, rng: Callable[[], np.random.Generator]
    ) -> tuple[Estimate, float] | None:
        if selection.samples_from_covariance(False, len(X), count):
            self.posterior.backends["samples"] = "dense"
            return None
        (X, Z), generator = self.adapter.points(as_float(X)), rng()
        draws = self.posterior.samples(X, count, generator)
        if Z is not None:
            effects = generator.standard_normal((Z.shape[1], count))
            for piece in chunks(len(X), self._chunk_rows()):
                variance = self._variance_on_axes(X[piece]) + self._white
                spread = self._effect_spread(X[piece], Z[piece], variance)
                draws.values[piece] += spread @ effects
        return draws, self._white


def problem_of(kernel: KernelAdapter, dataset: Dataset, options: Options) -> Problem:
    """Return the problem of a mean, with the least noise that rounding allows."""
    spectrum = kernel.spectrum
    floor = 2e-15 * spectrum.stationary_variance - spectrum.white
    return Problem(
        kernel, dataset, max(options.positive_noise, floor), options.settings
    )


@single_threaded_blas()
def fit_fourier(
    kernel: KernelAdapter,
    dataset: Dataset,
    options: Options,
    starts: list[Array],
    routes: Routes | None = None,
    previous: Mean | None = None,
    planned_rows: float | None = None,
    limit: float = np.inf,
) -> Fit:
    """Learn the kernel, and solve for the mean.

    Parameters
    ----------
    starts : list of ndarray
        Where to start the hyperparameter search; empty for no search.
    routes : Routes, optional
        The routes to the mean, if there is no search and they are already planned.
    previous : Mean, optional
        An earlier fit to start the solve from.
    planned_rows : float, optional
        See `FourierModel`.
    limit : float
        The modelled seconds past which the solve raises `OverBudget`.
    """
    notes: list[str] = []
    backends, limited = {}, False
    if starts:
        kernel, notes, optimum = learn(kernel, dataset, options, starts)
        backends["search"], limited = optimum.backend, optimum.limited
    problem = problem_of(kernel, dataset, options)
    mean = (routes or mean_routes(problem, previous, defer_outside=True)).solve(limit)
    if missed := messages.missed_tolerance(mean, problem, planned_rows):
        notes.append(missed)
    borrowed = dataset.rows if dataset.summary_only else None
    kept = dataset.without_rows() if dataset.summary_only else dataset.fresh()
    posterior = FourierPosterior(
        replace(problem, dataset=kept), mean, borrowed, backends
    )
    return Fit(FourierModel(posterior, planned_rows), notes, limited or bool(missed))
