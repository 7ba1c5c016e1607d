"""The line's solver as a `Model`: it adds units, white noise, chunks and warnings."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._interface import messages
from .._interface.inputs import as_float
from .._interface.kernel_adapter import KernelAdapter
from .._numerics.data.rows import Rows, chunks
from .._numerics.fourier.hartley import Array
from .._numerics.inference import line_queries, selection
from .._numerics.inference.draws import line_draws
from .._numerics.inference.duals import duals_of
from .._numerics.inference.effect_spread import EffectSpread
from .._numerics.inference.information import information_of
from .._numerics.inference.left_out import LeftOut, left_out
from .._numerics.inference.likelihood import log_likelihood
from .._numerics.inference.objective import Objective
from .._numerics.line.mean import LineMean
from .._numerics.line.plan import LIKELIHOOD_ERROR, Accuracy
from .._numerics.line.solver import LineSolver
from .._numerics.line.timeline import Timeline
from .._numerics.line.variances import AmongRows
from .._numerics.plan.problem import PROMISED_NATS, Problem
from .._numerics.solver.mean import Mean
from .._numerics.solver.queries import Averages, Values
from .._numerics.support.budget import Budget
from .._numerics.support.lazy import lazy
from .._numerics.support.resources import TooLargeError
from .._numerics.support.threads import single_threaded_blas
from .._numerics.variance.base import Estimate
from .._numerics.weight_space.implied import implied_weights
from .base import in_chunks, plus_effects
from .framed import FramedModel

_MEAN_CHUNK = 2**20
# A chunk's variances take a sweep over the rows, so it has at least as many points.
_LEAST_VARIANCE_CHUNK = 2**14
# A value, its gradient, and its error in nats a row.
_Likelihood = tuple[float, Array, float]


def solver_for(problem: Problem) -> LineSolver:
    """Return the solver for a problem whose rows are at hand."""
    dataset = problem.dataset
    timeline, unit = Timeline.of(dataset.scaled_rows()), dataset.scaling.unit.min()
    return LineSolver(problem.kernel, timeline, problem.noise, problem.settings, unit)


class LineModel(FramedModel):
    """A posterior on a line, which is solved when it is first needed.

    Attributes
    ----------
    backends : dict
        The name of the algorithm for each kind of request that has been made.
    """

    def __init__(self, problem: Problem, solver: LineSolver | None = None) -> None:
        super().__init__(problem)
        self._given, self.backends = solver, {"mean": LineSolver.name}
        self._standard_error: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_given": None}

    @lazy
    def solver(self) -> LineSolver:
        """The solver, on the rows of positive weight."""
        return self._given or solver_for(self.problem)

    @lazy
    def solved(self) -> LineMean:
        """The mean, in the kernel's units."""
        with single_threaded_blas():
            return self.solver.mean(Budget())

    @lazy
    def without_noise(self) -> LineModel:
        if (kernel := self.adapter.without_white()) is self.adapter:
            return self
        problem = self.problem.with_white_as_noise(kernel)
        clean = LineModel(problem, self.solver.with_white_as_noise(kernel))
        clean.backends = self.backends
        return clean

    @property
    def n_hyperparameters(self) -> int:
        return len(self.adapter.theta)

    @property
    def rows(self) -> Rows:
        assert self.problem.dataset.rows is not None
        return self.problem.dataset.rows.as_given

    def _serving(self, request: str) -> LineSolver:
        self.backends[request] = LineSolver.name
        return self.solver

    def solver_info(self) -> dict[str, Any]:
        mean = self.solved
        return {
            "backends": self.backends.copy(),
            "modes": mean.modes,
            "low_rank_features": 0,
            "iterations": 1,
            "errors": dict(mean.errors),
            "error_on_rows": mean.error,
            "checked_outside": True,
            "likelihood_standard_error": self._standard_error,
        }

    def _values(self, mean: Mean, columns: Array) -> Array:
        X, Z = self.adapter.points(columns)
        return plus_effects(mean(X), mean, Z)

    def _mean_of_chunk(self, columns: Array) -> Array:
        return self._values(self.solved, columns)

    @single_threaded_blas()
    def mean(self, X: Array) -> Array:
        shape = self.scaling.scale.shape
        return self._in_units_of_y(
            in_chunks(self._mean_of_chunk, X, _MEAN_CHUNK, shape)
        )

    @single_threaded_blas()
    def components(self, X: Array) -> Array:
        terms = self.solved.terms([*self.adapter.terms])

        def of_chunk(columns: Array) -> Array:
            each = [self._values(term, columns) for term in terms]
            return np.stack(each, axis=1) * self.scaling.scale

        return in_chunks(of_chunk, X, _MEAN_CHUNK, self.component_shape)

    @lazy
    def _spread(self) -> EffectSpread:
        return EffectSpread.of(self.solver)

    def _spread_at(self, X: Array, Z: Array) -> Array:
        return self._spread(Values(self.adapter, X), Z)

    def effect_spread(self, queries: Values, Z: Array, variance: Array) -> Array:
        return self._spread(queries, Z)

    @property
    def effect_covariance_root(self) -> Array:
        return self._spread.spread

    def _checked(self, variance: Array) -> Array:
        """Return variances (n,) that include white noise; warn if they may be off."""
        plan, farthest = self.solver.plan, self.solver.timeline.farthest
        rounding = plan.rounding(farthest) / (variance.min() + 1e-300)
        error = max(plan.error, rounding, self.solver.system.rounding) / 2
        messages.warn_of_rough_stds(Estimate(variance, error, "rounding"))
        return variance

    def _field_variance(self, X: Array, Z: Array | None) -> Array:
        values = AmongRows(self.solver.system, X[:, 0]).variance()
        if Z is not None:
            values += np.sum(self._spread_at(X, Z) ** 2, axis=1)
        return values

    def _variance_of_chunk(self, columns: Array) -> Array:
        white = self._serving("variance").line.white
        return self._checked(
            self._field_variance(*self.adapter.points(columns)) + white
        )

    @property
    def _chunk_rows(self) -> int:
        solver = self.solver
        room = self.settings.dense_memory / solver.plan.bytes(1, 1, factors=False)
        size = min(max(_LEAST_VARIANCE_CHUNK, len(solver.timeline)), int(room / 2))
        return max(size, 1)

    @single_threaded_blas()
    def variance(self, X: Array) -> Array:
        return in_chunks(self._variance_of_chunk, X, self._chunk_rows, ())

    @single_threaded_blas()
    def covariance(self, X: Array) -> Array:
        (X, Z), solver = self.adapter.points(as_float(X)), self._serving("covariance")
        matrix = AmongRows(solver.system, X[:, 0]).covariance()
        matrix.flat[:: len(X) + 1] += solver.line.white
        if Z is not None:
            spread = self._spread_at(X, Z)
            matrix += spread @ spread.T
        self._checked(matrix.diagonal())
        return matrix

    def variance_of(self, queries: Values) -> Array:
        solver = self._serving("variance")
        each = [
            line_queries.variance_of(solver, queries[piece])
            for piece in chunks(len(queries), self._chunk_rows)
        ]
        messages.warn_of_rough_stds(max(each, key=lambda found: found.error))
        return np.concatenate([found.values for found in each])

    def average_variance(self, averages: Averages, Z: Array | None) -> Array:
        solver, X = self._serving("averages"), averages.X
        total = sum(
            self._field_variance(X[run], None if Z is None else Z[run]).sum()
            for run in chunks(len(X), self._chunk_rows)
        )
        rows, Z = self.problem.dataset.scaled_rows(), X[:, :0] if Z is None else Z
        return self._checked(
            line_queries.average_variance(solver, rows, averages, Z, total)
        )

    def slope_mean(self, lengths: Array, steps: Array) -> Mean:
        return self.solved

    @single_threaded_blas()
    def left_out(self) -> LeftOut:
        solver, dataset = self._serving("leave_one_out"), self.problem.dataset
        rows = dataset.scaled_rows().with_noise_as_weights(solver.total_noise)
        solver = solver.on_rows(rows) if dataset.reweights else solver
        found = left_out(
            rows, solver.total_noise, self.problem.allowed_errors, lambda _: solver
        )
        error = solver.plan.error + solver.system.rounding
        return replace(found, variances=found.variances.or_worse(error, "rounding"))

    def _covariate_effects(self) -> Array:
        assert self.solved.effects is not None
        return self.solved.effects

    def _trend_effects(self) -> tuple[Array, Array]:
        return line_queries.trend_effect(self.solver)

    @single_threaded_blas()
    def information(self) -> Estimate:
        solver = self._serving("information")
        if self.adapter.has_free_period:
            # The mean's plan may fold a season onto a lattice, which pins its period.
            solver = solver.with_accuracy(Accuracy(LIKELIHOOD_ERROR))
        error = solver.plan.error + solver.system.rounding
        return information_of(solver).or_worse(error, "rounding")

    def _on_line(self, kernel: KernelAdapter, order: int, error: float) -> _Likelihood:
        """Return the likelihood on a plan of some relative error."""
        solver = self.solver.with_kernel(kernel).with_accuracy(Accuracy(error))
        # Setting the limit takes as long as a whole sweep of a few thousand rows.
        with single_threaded_blas() if solver.plan.feature_terms else nullcontext():
            found = log_likelihood(solver, order)
        if not np.isfinite(found.value):
            return found.value, found.gradient, np.inf
        surprise = (1 + found.misfit / (len(solver.timeline) * solver.n_outputs)) / 2
        if (
            error == LIKELIHOOD_ERROR
            and solver.plan.error * surprise > PROMISED_NATS / 10
        ):
            with suppress(TooLargeError):
                return self._on_line(kernel, order, error / (2 * surprise))
        return (
            found.value,
            found.gradient,
            (solver.plan.error + solver.system.rounding) * surprise,
        )

    def _likelihood(self, theta: Array | None, gradient: bool) -> _Likelihood:
        kernel = self.adapter if theta is None else self.adapter.with_theta(theta)
        order = int(gradient and len(kernel.theta) > 0)
        try:
            found = self._on_line(kernel, order, LIKELIHOOD_ERROR)
        except TooLargeError:
            if self.settings.solver:
                raise
            # A sampler may try a kernel that suits another solver far better.
            objective = Objective(self.problem.fresh())
            with single_threaded_blas():
                other, error = objective.converged(kernel.theta, order, kernel.theta)
            self.backends["likelihood"] = objective.plan.likelihood.name
            self._standard_error = other.standard_error
            return other.value, other.gradient, error
        self.backends["likelihood"], self._standard_error = LineSolver.name, 0.0
        return found

    @lazy
    def _fitted_likelihood(self) -> _Likelihood:
        return self._likelihood(None, gradient=False)

    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        value, slope, error = (
            self._fitted_likelihood
            if theta is None
            else self._likelihood(theta, gradient)
        )
        on_line = self.backends["likelihood"] == LineSolver.name
        messages.warn_of_rough_likelihood(error, on_line)
        return value, slope

    @single_threaded_blas()
    def duals(self) -> Array:
        dataset = self.problem.dataset
        found = duals_of(dataset, self.solver.total_noise, self.solved)
        messages.warn_of_rough_duals(
            self.solver.plan.error + self.solver.system.rounding
        )
        return self._on_all_rows(found.values)

    @single_threaded_blas()
    def weights(self) -> Array:
        mean, problem = self.solved, self.problem.without_covariates()
        spacing = max(self.solver.timeline.extent, 1e-100) / len(mean.X)
        return implied_weights(problem, mean.X, mean.duals, np.full(1, 0.5 / spacing))

    @single_threaded_blas()
    def _draws_on_grid(
        self, X: Array, count: int, rng: Callable[[], np.random.Generator]
    ) -> tuple[Estimate, float] | None:
        solver = self._serving("samples")
        if selection.line_samples_from_covariance(solver.seconds, len(X), count):
            self.backends["samples"] = "dense"
            return None
        (X, Z), generator = self.adapter.points(as_float(X)), rng()
        try:
            draws = line_draws(solver, X, count, generator)
        except TooLargeError:
            if not self.covariance_fits(len(X)):
                raise
            self.backends["samples"] = "dense"
            return None
        if Z is not None:
            effects = generator.standard_normal((Z.shape[1], count))
            draws = replace(
                draws, values=draws.values + self._spread_at(X, Z) @ effects
            )
        return draws, solver.line.white
