"""The estimator's methods. They validate, delegate and shape the results."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import Tags, check_random_state

from ._estimator import GPEstimator, refuse_dask, require_draws
from ._interface.custom_search import Candidate, candidate_of, minimise
from ._interface.inputs import (
    as_rows,
    as_targets,
    as_theta,
    is_dask,
    refuse_misreadings,
    split_alpha,
)
from ._interface.messages import warn
from ._interface.options import Options
from ._models.base import Model, Predictor, Streamed
from ._models.exact import ExactModel
from ._models.fit import fit_model
from ._models.prior import PriorModel
from ._models.queries import term_variances
from ._models.streamed import begin_stream
from ._numerics.data.rows import Rows, Source
from ._numerics.fourier.hartley import Array
from ._numerics.kernel.mixture import UnsupportedKernelError
from ._numerics.support import progress
from ._numerics.support.resources import TooLargeError
from ._wrapper import column_names

Self = TypeVar("Self", bound="BaseRegressor")


class _NoDomainError(ValueError, AttributeError):
    """Lets ``hasattr(estimator, "partial_fit")`` be false, yet explains a call."""


class _NeedsDomain:
    """A method that exists only on estimators with a ``domain``."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is not None and estimator.domain is None:
            raise _NoDomainError(
                "partial_fit needs the box that all chunks will lie in: pass "
                "domain=[[low, high], ...], one pair for each feature."
            )
        return self._method.__get__(estimator, owner)


def squeezed(values: Array) -> Array:
    """Return results without their last axis, if there is only one target."""
    return values[..., 0] if values.shape[-1] == 1 else values


def _mean(model: Predictor, X: Array) -> Array:
    return squeezed(model.mean(X))


def _components(model: Predictor, X: Array) -> Array:
    return squeezed(model.components(X))


def as_std(model: Predictor, variances: Array) -> Array:
    """Return each target's standard deviations, in the memory of the variances."""
    std, scale = np.sqrt(variances, out=variances), model.scaling.scale
    return (
        np.multiply(std, scale, out=std) if len(scale) == 1 else std[..., None] * scale
    )


def _std(model: Predictor, X: Array, noise: bool) -> Array:
    return as_std(model, (model if noise else model.without_noise).variance(X))


def _component_stds(model: Predictor, X: Array) -> Array:
    return as_std(model, term_variances(model, X))


class BaseRegressor(RegressorMixin, GPEstimator):
    """The methods of `EFGPRegressor`, which states the parameters."""

    alpha: Any
    optimizer: str | Callable[..., Any] | None
    normalize_y: bool
    n_targets: int | None
    domain: Any
    expected_samples: float | None

    _ON_DEMAND: tuple[str, ...] = (
        "alpha_",
        "y_train_",
        "log_marginal_likelihood_value_",
        "L_",
        "_y_train_mean",
        "_y_train_std",
    )

    def _require_targets(
        self, found: tuple[int, ...], expected: int | None, source: str
    ) -> None:
        count = found[0] if found else 1
        if expected is not None and count != expected:
            raise ValueError(
                f"The number of targets seen in `y` is different from {source}. "
                f"Got {count} != {expected}."
            )

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and learn the kernel unless `optimizer` is None.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, memory map, data frame or Dask collection.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The observations.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of 2 acts as a repeated row.

        Returns
        -------
        self : EFGPRegressor

        Raises
        ------
        ValueError
            If the input is not finite, or neither path can hold the problem. An
            earlier fit is then left as it was.

        Warns
        -----
        ConvergenceWarning
            If `tol` is out of reach, or the search ends at a bound or a limit.
        """
        least_alpha, extra_noise = split_alpha(self.alpha)
        options = Options.of(self, least_alpha)
        with self._all_or_nothing(), progress.showing(self.verbose):
            X = self._points(X, reset=True)
            y = y if is_dask(y) else as_targets(y)
            source: Source
            if any(map(is_dask, (X, y, sample_weight))):
                from ._dask.source import DaskRows

                _refuse_per_row_alpha(extra_noise, "Dask collections")
                source = DaskRows(X, y, sample_weight)
            else:
                source = as_rows(X, y, sample_weight, extra_noise)
            self._target_shape = tuple(y.shape[1:])
            self._require_targets(
                self._target_shape, self.n_targets, "the parameter `n_targets`"
            )
            options = self._for_columns(replace(options, subclass=self._as_subclass()))
            model, notes = fit_model(source, options, self.domain)
            self._fitted: Model | Streamed = model
        for note in notes:
            warn(note)
        return self

    @_NeedsDomain
    def partial_fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a chunk of rows to those seen so far. Needs `domain`.

        The rows go into a summary of fixed size. On a line whose `domain` has no end,
        they are kept instead. The solve, and the search unless `optimizer` is None,
        wait until a result is needed. Parameters are read at the first chunk.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Points within `domain`.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The observations.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of 2 acts as a repeated row.

        Returns
        -------
        self : EFGPRegressor

        Raises
        ------
        ValueError
            If the chunk is not finite, has another width or leaves `domain`. The
            model is then left as it was.
        """
        if any(map(is_dask, (X, y, sample_weight))):
            raise ValueError(
                "partial_fit takes chunks in memory; pass Dask collections to fit."
            )
        state = getattr(self, "_fitted", None)
        with self._all_or_nothing(), self._bars_if_long():
            X, y = self._points(X, reset=state is None), as_targets(y)
            rows = as_rows(X, y, sample_weight, None)
            if state is None:
                self._target_shape = y.shape[1:]
                self._require_targets(
                    y.shape[1:], self.n_targets, "the parameter `n_targets`"
                )
            self._require_targets(
                y.shape[1:], (*self._target_shape, 1)[0], "the earlier rows"
            )
            if not isinstance(state, Streamed):
                least_alpha, extra_noise = split_alpha(self.alpha)
                _refuse_per_row_alpha(extra_noise, "partial_fit")
                options = self._for_columns(Options.of(self, least_alpha))
                state = begin_stream(
                    options, self.domain, self.expected_samples, rows, state
                )
            self._fitted = state.extended(rows)
        return self

    def _model(self) -> Model:
        self._require_fitted()
        state = self._fitted
        return (
            state.model(self._as_subclass()) if isinstance(state, Streamed) else state
        )

    def _model_or_candidate(self) -> Model | Candidate:
        return candidate_of(self) or self._model()

    def _fitted_theta(self) -> Array:
        candidate = candidate_of(self)
        return (candidate.kernel if candidate else self._model().fitted_kernel).theta

    def _overrides(self, name: str) -> bool:
        method = getattr(self, name)
        return getattr(method, "__func__", None) is not getattr(BaseRegressor, name)

    def _as_subclass(self) -> BaseRegressor | None:
        """Return the estimator, if the search has to go through its own methods."""
        hooks = ("_constrained_optimization", "log_marginal_likelihood")
        return self if any(map(self._overrides, hooks)) else None

    def _constrained_optimization(
        self, obj_func: Callable[..., Any], initial_theta: Array, bounds: Array
    ) -> tuple[Array, float]:
        """Minimise ``obj_func``; subclasses override this, as in scikit-learn."""
        end = minimise(self.optimizer, obj_func, initial_theta, bounds, smooth=False)
        for note in end.notes:
            warn(note)
        return end.theta, end.loss

    def _query(self, X: Any) -> tuple[Any, Predictor]:
        """Return the checked points, and the posterior or else the prior."""
        points = self._points(X, reset=False)
        if self.__sklearn_is_fitted__():
            return points, self._model()
        options = Options.of(self, 0.0).for_columns(column_names(X))
        return points, PriorModel(options, self.n_targets or 1)

    def _by_rows(
        self,
        outputs: list[partial[Array]],
        X: Any,
        model: Predictor,
        shape: tuple[int, ...],
        return_std: bool,
    ) -> Any:
        """Return a mean and perhaps its std, of a shape for each point and target."""
        outputs, scale = outputs[: 1 + bool(return_std)], model.scaling.scale
        shape += scale.shape if len(scale) > 1 else ()
        with self._bars_if_long():
            results = [self._on_points(f, X, shape) for f in outputs]
        return tuple(results) if return_std else results[0]

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        noise: bool = True,
    ) -> Any:
        """Predict with the posterior, or with the prior before `fit`.

        ``WhiteKernel`` enters the uncertainty; `alpha` and `sigma` do not.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return the standard deviation too.
        return_cov : bool, default=False
            Whether to return the covariance too.
        noise : bool, default=True
            False leaves ``WhiteKernel`` out of both, and so gives the field itself.

        Returns
        -------
        y_mean : ndarray of shape (n_points,) or (n_points, n_targets)
        y_std : ndarray of the same shape
            Only with `return_std`.
        y_cov : ndarray of shape (n_points, n_points[, n_targets])
            Only with `return_cov`.

        Raises
        ------
        ValueError
            If X is not finite, or the covariance would not fit in memory.
        """
        if return_std and return_cov:
            raise RuntimeError(
                "At most one of return_std or return_cov can be requested."
            )
        X, model = self._query(X)
        scale = model.scaling.scale
        if return_cov:
            refuse_dask(X, "return_cov")
            model.require_covariance_fits(len(X), len(scale))
            covariance = (model if noise else model.without_noise).covariance(X)
            return _mean(model, X), squeezed(covariance[:, :, None] * scale**2)
        outputs = [partial(_mean, model), partial(_std, model, noise=noise)]
        return self._by_rows(outputs, X, model, (), return_std)

    def predict_components(self, X: Any, return_std: bool = False) -> Any:
        """Predict each term of the kernel's top-level sum, such as trend and season.

        The terms add up to `predict`, less the mean that `normalize_y` subtracts, and
        each is held to `tol`. A ``WhiteKernel``'s is zero. On the Fourier path, the
        first call solves once more.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return each term's standard deviation too. The terms' errors are
            correlated, so their variances do not add up to that of `predict`.

        Returns
        -------
        means : ndarray of shape (n_points, n_terms) or (n_points, n_terms, n_targets)
            The posterior mean of each term, in the order of `kernel_`.
        stds : ndarray of the same shape
            Only with `return_std`. A ``WhiteKernel``'s is that of new noise.
        """
        X, model = self._query(X)
        outputs = [partial(f, model) for f in (_components, _component_stds)]
        return self._by_rows(outputs, X, model, model.component_shape[:1], return_std)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², of the posterior mean.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, data frame or Dask collection.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The observations.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.

        Returns
        -------
        float
            The average over the columns of y.
        """
        if not any(map(is_dask, (X, y, sample_weight))):
            for values, name in ((y, "y"), (sample_weight, "sample_weight")):
                refuse_misreadings(values, name)
            return super().score(X, y, sample_weight)
        from ._dask.source import r2_score

        X, model = self._query(X)
        return r2_score(partial(_mean, model), X, y, sample_weight)

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: bool = True
    ) -> Array:
        """Draw functions from the posterior, or from the prior before `fit`.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points; millions are fine.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState or None, default=0
            Seeds the draws.
        noise : bool, default=True
            False leaves out ``WhiteKernel``, and so draws the field itself.

        Returns
        -------
        ndarray of shape (n_points, n_samples) or (n_points, n_targets, n_samples)
        """
        refuse_dask(X, "sample_y")
        count = require_draws(n_samples)
        (X, model), rng = self._query(X), check_random_state(random_state)
        with self._bars_if_long():
            model = model if noise else model.without_noise
            draws = model.samples(X, count, rng)
        return draws[:, 0] if draws.shape[1] == 1 else draws

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return the log marginal likelihood of the training rows.

        Parameters
        ----------
        theta : array-like of shape (n_kernel_params,), default=None
            Log-hyperparameters; by default those of `kernel_`.
        eval_gradient : bool, default=False
            Whether to return the gradient too. Needs `theta`.
        clone_kernel : bool, default=True
            If False, `kernel_` takes `theta`, as in scikit-learn.

        Returns
        -------
        log_likelihood : float
        gradient : ndarray of shape (n_kernel_params,)
            Only with `eval_gradient`.
        """
        model = self._model_or_candidate()
        if theta is None:
            if eval_gradient:
                raise ValueError("Gradient can only be evaluated for theta!=None")
            return self.log_marginal_likelihood_value_
        theta = as_theta(theta, model.n_hyperparameters)
        value, gradient = model.likelihood(theta, bool(eval_gradient))
        if not clone_kernel:
            model.kernel.theta = theta
        return (np.float64(value), gradient) if eval_gradient else np.float64(value)

    def _rows(self, name: str) -> Rows:
        state = getattr(self, "_fitted", None)
        rows = (
            state.rows
            if isinstance(state, Streamed)
            else self._model_or_candidate().rows
        )
        if rows is None:
            raise AttributeError(
                f"{name} needs the training rows, and this model keeps only their "
                "summary. Fit arrays in memory with copy_X_train=True to keep them."
            )
        return rows

    def _like_y(self, values: Array) -> Array:
        return values.reshape(len(values), *self._target_shape)

    @property
    def kernel_(self) -> Kernel:
        """The kernel, with its learned hyperparameters."""
        return self._model_or_candidate().kernel

    @property
    def method_(self) -> str:
        """The path that was taken."""
        streamed = isinstance(getattr(self, "_fitted", None), Streamed)
        return "efgp" if streamed else self._model_or_candidate().method

    @property
    def n_iter_(self) -> int:
        """Conjugate-gradient iterations on the last grid."""
        return self._model().solver_info()["iterations"]

    @property
    def error_estimate_(self) -> float:
        """The estimated error of the mean, in the units of `tol`."""
        return math.hypot(*self._model().solver_info()["errors"].values())

    @property
    def solver_info_(self) -> dict[str, Any]:
        """What has run: algorithms, modes, iterations and the error by cause."""
        return self._model().solver_info()

    @property
    def log_marginal_likelihood_value_(self) -> float:
        """The log marginal likelihood of `kernel_`."""
        if self._overrides("log_marginal_likelihood"):
            # As in scikit-learn, the value includes what a subclass adds to it.
            return self.log_marginal_likelihood(self._fitted_theta())
        return np.float64(self._model_or_candidate().likelihood(None, False)[0])

    @property
    def beta_(self) -> Array:
        """The posterior mean of the weights."""
        try:
            return self._like_y(self._model().weights().T.copy())
        except (UnsupportedKernelError, TooLargeError) as error:
            # The solver on a line takes some kernels that no grid holds.
            raise AttributeError(f"beta_ needs a Fourier grid: {error}") from None

    @property
    def X_train_(self) -> Array:
        """The training points."""
        return self._rows("X_train_").X

    @property
    def y_train_(self) -> Array:
        """The training targets, normalised if `normalize_y` is set."""
        y, scaling = self._rows("y_train_").y, self._model_or_candidate().scaling
        unchanged = not scaling.offset.any() and (scaling.scale == 1).all()
        return self._like_y(y if unchanged else scaling.apply(y))

    def _like_y_statistic(self, values: Array) -> Any:
        scalar = self.normalize_y and not self._target_shape
        return values[0] if scalar else values.copy()

    @property
    def _y_train_mean(self) -> Any:
        """What `normalize_y` subtracts. Tools built on scikit-learn's GP read it."""
        return self._like_y_statistic(self._model_or_candidate().scaling.offset)

    @property
    def _y_train_std(self) -> Any:
        """What `normalize_y` divides by."""
        return self._like_y_statistic(self._model_or_candidate().scaling.scale)

    @property
    def alpha_(self) -> Array:
        """The dual coefficients."""
        self._rows("alpha_")
        return self._like_y(self._model().duals())

    @property
    def L_(self) -> Array:
        """The Cholesky factor of the kernel matrix."""
        if self.method_ == "efgp":
            raise AttributeError(
                "L_ does not exist on the Fourier path, which never forms the n x n "
                "kernel matrix. Use predict(return_cov=True), or method='exact'."
            )
        model = self._model()
        assert isinstance(model, ExactModel)
        return model.solver.factor

    def _unlisted(self) -> set[str]:
        hidden = super()._unlisted()
        state = getattr(self, "_fitted", None)
        if isinstance(state, Streamed) and state.solved is None:
            hidden |= {"kernel_", "beta_", "n_iter_", "error_estimate_", "solver_info_"}
        return hidden

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.target_tags.multi_output = True
        return tags


def _refuse_per_row_alpha(extra_noise: Array | None, where: str) -> None:
    if extra_noise is not None:
        raise ValueError(
            f"An array for alpha does not work with {where}. Pass a scalar alpha, and "
            "sample_weight = alpha / (the noise variance of each row)."
        )
