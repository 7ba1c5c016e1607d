"""The exact path, by the dense solver."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.gaussian_process.kernels import Kernel

from .._interface.custom_search import Candidate
from .._interface.inputs import as_float, is_points
from .._interface.kernel_adapter import KernelAdapter, VerbatimKernel
from .._interface.kernel_parts import linear_part, without_white
from .._interface.messages import warn_of_rough_stds
from .._interface.options import Options
from .._numerics.data.rows import Rows
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.averages import variances_on_rows
from .._numerics.inference.draws import exact_draws
from .._numerics.inference.information import information_of
from .._numerics.inference.left_out import LeftOut
from .._numerics.inference.likelihood import log_likelihood
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.solver.cholesky import inverse_diagonal
from .._numerics.solver.dense import DenseSolver
from .._numerics.solver.mean import CAUSES, Mean
from .._numerics.solver.queries import Averages, Values
from .._numerics.support import progress
from .._numerics.support.budget import Budget
from .._numerics.support.lazy import lazy
from .._numerics.support.resources import Settings, TooLargeError, format_bytes
from .._numerics.variance.base import DenseVariances, Estimate
from .base import Model, in_chunks
from .exact_search import learn_exactly

_CHUNK = 2**20
# A whole exact search takes about this many times the figure that selection weighs.
_SEARCH_STEPS = 10


def _exact_bytes(count: int, n_outputs: int, options: Options) -> float:
    matrices = 5 + 3 * options.kernel.n_dims + 2 * n_outputs if options.learns else 4
    return 8.0 * matrices * count**2


def exact_shortage(count: int, n_outputs: int, options: Options) -> str | None:
    """Return why the exact path cannot hold this many rows, or None if it can."""
    needed = _exact_bytes(count, n_outputs, options)
    allowed = options.settings.dense_memory
    if needed <= allowed:
        return None
    return (
        f"The exact method needs {format_bytes(needed)} of memory for {count:,} rows, "
        f"and max_memory allows {format_bytes(allowed)}."
    )


class ExactModel(Model):
    """The exact GP for a given kernel.

    Parameters
    ----------
    duals : ndarray, optional
        From an earlier fit, so that means need no factorisation.
    solver : DenseSolver, optional
        One that is already set up.

    Attributes
    ----------
    backends : dict
        The name of the algorithm for each kind of request that has been made.
    """

    method = "exact"

    def __init__(
        self,
        kernel: Kernel,
        rows: Rows,
        scaling: Scaling,
        noise: float,
        settings: Settings,
        duals: Array | None = None,
        solver: DenseSolver | None = None,
    ) -> None:
        self._given = solver
        self.kernel, self._fitted_kernel = deepcopy(kernel), kernel
        self._rows, self.scaling, self.noise, self.settings = (
            rows,
            scaling,
            noise,
            settings,
        )
        self._duals, self.backends = duals, {"mean": DenseSolver.name}

    @lazy
    def solver(self) -> DenseSolver:
        """The solver, on the rows of positive weight."""
        if self._given:
            return self._given
        rows = self._rows
        if is_points(rows.X):
            rows = rows.load()
        elif rows.counts is not None:
            keep = rows.counts > 0
            extra = None if rows.extra_noise is None else rows.extra_noise[keep]
            rows = Rows(rows.X[keep], rows.y[keep], rows.counts[keep], extra)
        kernel = VerbatimKernel(self._fitted_kernel, rows.X.shape[-1])
        rows = replace(rows, y=self.scaling.apply(rows.y))
        return DenseSolver(kernel, rows, self.noise, self.settings, duals=self._duals)

    def solve(self) -> None:
        """Factor the kernel matrix now, so that `fit` reports a failure."""
        try:
            self._duals = self.solver.duals
        except np.linalg.LinAlgError as error:
            # Programs match scikit-learn's wording.
            raise np.linalg.LinAlgError(
                f"The kernel, {self.kernel}, is not returning a positive definite "
                "matrix. Try gradually increasing the 'alpha' parameter of your "
                "GaussianProcessRegressor estimator."
            ) from error

    def _serving(self, request: str) -> DenseSolver:
        self.backends[request] = self.solver.name
        return self.solver

    @property
    def fitted_kernel(self) -> Kernel:
        return self._fitted_kernel

    @property
    def rows(self) -> Rows:
        return self._rows

    @property
    def n_rows(self) -> int:
        return len(self.solver.rows)

    def solver_info(self) -> dict[str, Any]:
        return {
            "backends": self.backends.copy(),
            "modes": (),
            "low_rank_features": 0,
            "iterations": 1,
            "errors": dict.fromkeys(CAUSES, 0.0),
            "error_on_rows": 0.0,
            "checked_outside": True,
            "likelihood_standard_error": 0.0 if "likelihood" in self.backends else None,
        }

    def mean(self, X: Array) -> Array:
        return self._in_units_of_y(
            in_chunks(
                partial(self.solver.kernel_sums, self.solver.kernel),
                X,
                _CHUNK,
                self.scaling.scale.shape,
            )
        )

    def components(self, X: Array) -> Array:
        solver = self.solver
        terms = VerbatimKernel(self._fitted_kernel, X.shape[-1]).terms

        def of_chunk(points: Array) -> Array:
            each = [solver.kernel_sums(term, points) for term in terms]
            return np.stack(each, axis=1) * self.scaling.scale

        return in_chunks(of_chunk, X, _CHUNK, self.component_shape)

    def variance(self, X: Array) -> Array:
        variances = DenseVariances(self._serving("variance"))
        return in_chunks(
            lambda points: variances.variance(points).values, X, _CHUNK, ()
        )

    def covariance(self, X: Array) -> Array:
        return (
            DenseVariances(self._serving("covariance")).covariance(as_float(X)).values
        )

    @lazy
    def without_noise(self) -> ExactModel:
        solver, noisy = self.solver, self._fitted_kernel
        if (kernel := without_white(noisy)) is noisy:
            return self
        rows = solver.rows
        white = noisy.diag(rows.X) - kernel.diag(rows.X)
        extra = white if rows.extra_noise is None else white + rows.extra_noise
        solver = DenseSolver(
            VerbatimKernel(kernel, rows.X.shape[-1]),
            replace(rows, extra_noise=extra),
            self.noise,
            self.settings,
            duals=solver.duals,
            factor=solver.factor,
        )
        given = self._rows, self.scaling, self.noise, self.settings
        clean = ExactModel(kernel, *given, solver=solver)
        clean.backends = self.backends
        return clean

    def kernel_for(self, X: Array) -> KernelAdapter:
        return VerbatimKernel(self._fitted_kernel, X.shape[-1])

    def variance_of(self, queries: Values) -> Array:
        return DenseVariances(self._serving("variance")).variance_of(queries).values

    def average_variance(self, averages: Averages, Z: Array | None) -> Array:
        solver = self._serving("averages")
        found = variances_on_rows(solver.kernel, [solver], averages, self.settings)
        warn_of_rough_stds(found)
        return found.values

    def slope_mean(self, lengths: Array, steps: Array) -> Mean:
        return self.solver.mean(Budget())

    def left_out(self) -> LeftOut:
        solver = self._serving("leave_one_out")
        variances = 1 / inverse_diagonal(solver.factor)
        return LeftOut(variances[:, None] * solver.duals, Estimate(variances))

    def effects(self) -> tuple[Array, Array]:
        if not is_points(self._rows.X):
            raise AttributeError("Effects need numeric X, with a column for each.")
        solver = self.solver
        prior = linear_part(self._fitted_kernel, solver.points.shape[1])[1]
        if not prior.any():
            return np.zeros((solver.n_outputs, len(prior))), prior
        columns = prior @ solver.points.T
        explained = solver.explained(columns, np.zeros(len(prior)))[0]
        return (columns @ solver.duals).T, prior - explained

    def information(self) -> Estimate:
        solver = self._serving("information")
        return information_of(solver.with_kernel(solver.kernel))

    def _likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        solver = self._serving("likelihood")
        kernel = solver.kernel if theta is None else solver.kernel.with_theta(theta)
        found = log_likelihood(solver.with_kernel(kernel), int(gradient))
        return float(found.value), found.gradient

    @lazy
    def _fitted_likelihood(self) -> tuple[float, Array]:
        return self._likelihood(None, gradient=False)

    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        return (
            self._fitted_likelihood
            if theta is None
            else self._likelihood(theta, gradient)
        )

    def duals(self) -> Array:
        return self._on_all_rows(self.solver.duals)

    def _draws_on_grid(
        self, X: Array, count: int, rng: Callable[[], np.random.Generator]
    ) -> tuple[Estimate, float] | None:
        solver, fits = self._serving("samples"), self.covariance_fits(len(X))
        if not is_points(X) or (
            fits and selection.samples_from_covariance(True, len(X), count)
        ):
            return None
        try:
            draws = exact_draws(solver, as_float(X), count, rng())
        except (UnsupportedKernelError, TooLargeError):
            return None
        if fits and draws.error > selection.EXACT_SAMPLE_ERROR:
            return None
        return draws, solver.kernel.framed(as_float(X[:1]))[0].spectrum.white


def exact_fit_seconds(count: int, options: Options) -> float:
    """Return the rough time of a fit to so many rows, with its search."""
    seconds = selection.exact_seconds(count, options.learns)
    return seconds * (_SEARCH_STEPS if options.learns else 1)


def _learn(start: ExactModel, options: Options) -> tuple[Kernel, list[str]]:
    rows = start.solver.rows
    candidate = Candidate(
        "exact", options.kernel, start.rows, start.scaling, start.likelihood
    )
    # Each job has matrices of its own.
    room = options.settings.dense_memory // _exact_bytes(
        len(rows), rows.n_outputs, options
    )
    n_jobs = int(max(1, min(effective_n_jobs(options.n_jobs), room)))
    return learn_exactly(candidate, start.solver, options, n_jobs)


def fit_exact(
    rows: Rows, scaling: Scaling, options: Options
) -> tuple[ExactModel, list[str]]:
    """Learn the kernel unless it is fixed, and solve; also return warnings."""
    model = ExactModel(options.kernel, rows, scaling, options.noise, options.settings)
    notes: list[str] = []
    if options.learns:
        with progress.bar("search", 1).piece(1):
            kernel, notes = _learn(model, options)
        model = ExactModel(kernel, rows, scaling, options.noise, options.settings)
        model.backends["search"] = DenseSolver.name
    with progress.bar("solve", 1).piece(1):
        model.solve()
    return model, notes
