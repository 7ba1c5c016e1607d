"""The methods of the regressor for counts, amounts and outliers."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.gaussian_process.kernels import RBF
from sklearn.utils import Tags, check_random_state, column_or_1d

from ._estimator import refuse_dask, require_draws
from ._interface.inputs import as_targets, is_dask, refuse_misreadings
from ._latent import LatentEstimator, source_of
from ._models import responses
from ._models.fit import stats_of
from ._models.laplace_fit import fit_laplace
from ._models.specification import Specification
from ._numerics.data.rows import MappedSource, Rows
from ._numerics.fourier.hartley import Array
from ._numerics.laplace.families import FAMILIES, Family, StudentT
from ._numerics.support import progress

Self = TypeVar("Self", bound="BaseGeneralizedRegressor")

# For max_iter=None.
_MOST_STEPS = 100
_NOTHING_TO_LEARN = (
    "The counts are all zero, so they say nothing about the hyperparameters. Those "
    "stay as they were given."
)


def _within_support(family: Family, rows: Rows) -> Rows:
    """Return the rows as they are, or raise if their y cannot occur."""
    if rows.y.shape[1] != 1:
        raise ValueError("y should be a 1d array. Fit a model for each target.")
    y = rows.y[:, 0] if rows.counts is None else rows.y[rows.counts != 0, 0]
    if len(outside := y[~(family.allows(y) | np.isnan(y))]):
        raise ValueError(
            f"y holds {outside[0]:g}, which is outside the range of "
            f"likelihood={family.name!r}: y has to be {family.support}. Drop those "
            "rows, or choose another likelihood."
        )
    return rows


class BaseGeneralizedRegressor(RegressorMixin, LatentEstimator):
    """The methods of `EFGPGeneralizedRegressor`, which states the parameters."""

    likelihood: str
    fit_intercept: bool
    degrees_of_freedom: float
    max_iter: int | None

    _ON_DEMAND = (*LatentEstimator._ON_DEMAND, "intercept_")

    def _family(self) -> tuple[Family, bool]:
        """Return the likelihood, and whether its parameter is to be learned."""
        kind = FAMILIES[self.likelihood]
        value = getattr(self, kind.parameter_name) if kind.parameter_name else 1.0
        others = [float(self.degrees_of_freedom)] * (kind is StudentT)
        return kind(float(value or 1), *others), value is None

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the posterior mode, and learn the kernel unless `optimizer` is None.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, data frame or Dask collection.
        y : array-like of shape (n_samples,)
            Counts or rates, which are at least 0. For "gamma" they are above 0, and for
            "student_t" any numbers.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. For counts it is the exposure, and y the count over
            it. For "gamma", y is the mean of so many values. For "student_t", a weight
            of 2 acts as a repeated row.

        Returns
        -------
        self : EFGPGeneralizedRegressor

        Raises
        ------
        ValueError
            If the input is not finite, y is outside the likelihood's range, or neither
            path can hold the problem. An earlier fit is then left as it was.

        Warns
        -----
        ConvergenceWarning
            If `tol` is out of reach, or the search ends at a bound or a limit.
        """
        own = "likelihood fit_intercept dispersion shape scale degrees_of_freedom"
        options = self._options(1.0 * RBF(1.0), f"{own} max_iter")
        (family, learns), most_steps = self._family(), self.max_iter or _MOST_STEPS
        with self._all_or_nothing(), progress.showing(self.verbose):
            X = self._points(X, reset=True)
            y = y if is_dask(y) else column_or_1d(as_targets(y), warn=True)
            source, options = source_of(X, y, sample_weight), self._for_columns(options)
            stats = stats_of(MappedSource.of(source, partial(_within_support, family)))
            empty = family.is_empty(stats.moments.mean[0]) and (
                options.learns or learns
            )
            if empty:
                options, learns = replace(options, optimizer=None), False
            given = Specification.for_rows(
                options.kernel, family, stats.moments, learns, bool(self.fit_intercept)
            )
            model, notes = fit_laplace(given, source, stats, options, most_steps)
            self._fitted = (model,)
        self._announce([_NOTHING_TO_LEARN] * bool(empty) + notes)
        return self

    def predict(self, X: Any, return_std: bool = False, *, noise: bool = True) -> Any:
        """Predict the expected y, for an exposure of one.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return a standard deviation too.
        noise : bool, default=True
            True gives that of a new observation. False leaves out the likelihood's
            scatter and any ``WhiteKernel``, and so gives that of the expected y itself.

        Returns
        -------
        y_mean : ndarray of shape (n_points,)
        y_std : ndarray of shape (n_points,)
            Only with `return_std`.
        """
        X, model = self._query(X), self._models[0]
        if not return_std:
            return self._on_points(partial(responses.mean, model), X)
        both = self._on_points(partial(responses.mean_and_std, model, noise), X, (2,))
        return both[:, 0], both[:, 1]

    def latent_mean_and_variance(self, X: Any) -> tuple[Any, Any]:
        """Predict the latent function f, with its intercept.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.

        Returns
        -------
        latent_mean, latent_var : ndarray of shape (n_points,)
            The variance includes any ``WhiteKernel``.
        """
        return self._latent(X)

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: bool = True
    ) -> Array:
        """Draw new observations jointly, for an exposure of one.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points; millions are fine.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState or None, default=0
            Seeds the draws.
        noise : bool, default=True
            False draws the expected y itself, as in `predict`.

        Returns
        -------
        ndarray of shape (n_points, n_samples)
        """
        refuse_dask(X, "sample_y")
        count, X = require_draws(n_samples), self._query(X)
        with self._bars_if_long():
            rng = check_random_state(random_state)
            return responses.samples(self._models[0], X, count, rng, noise)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², of the expected y.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, data frame or Dask collection.
        y : array-like of shape (n_samples,)
            The observations.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.

        Returns
        -------
        float
        """
        if not any(map(is_dask, (X, y, sample_weight))):
            for values, name in ((y, "y"), (sample_weight, "sample_weight")):
                refuse_misreadings(values, name)
            return super().score(X, y, sample_weight)
        from ._dask.source import r2_score

        X, predict = self._query(X), partial(responses.mean, self._models[0])
        return r2_score(predict, X, y, sample_weight)

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return Laplace's log marginal likelihood of the training rows.

        Parameters
        ----------
        theta : array-like of shape (n_kernel_params,), default=None
            Log-hyperparameters; by default those of `kernel_`. The log of the
            likelihood's parameter may follow, if that was learned.
        eval_gradient : bool, default=False
            Whether to return the gradient too. Needs `theta`.
        clone_kernel : bool, default=True
            If False, `kernel_` takes `theta`, as in scikit-learn.

        Returns
        -------
        log_likelihood : float
        gradient : ndarray of the shape of theta
            Only with `eval_gradient`.
        """
        if theta is None:
            return self._fitted_likelihood(eval_gradient)
        return self._likelihood(theta, eval_gradient, clone_kernel)

    def summary(self) -> str:
        """Return a table of the fit, which shows in terminals and in notebooks.

        It has the hyperparameters and the likelihood's parameter with 95% intervals,
        the effects with their errors, the intercept, and the log marginal likelihood.

        Returns
        -------
        str
        """
        family = self._models[0].specification.family
        line = family.name
        if family.parameter_name:
            line += f", {family.parameter_name} {family.parameter:.4g}"
        if isinstance(family, StudentT):
            line += f", {family.degrees_of_freedom:g} degrees of freedom"
        return self._summary([line])

    def _parameter(self, name: str) -> float:
        family = self._models[0].specification.family
        if family.parameter_name != name:
            raise AttributeError(f"likelihood={family.name!r} has no {name}.")
        return family.parameter

    @property
    def dispersion_(self) -> float:
        """The negative binomial's dispersion."""
        return self._parameter("dispersion")

    @property
    def shape_(self) -> float:
        """The gamma distribution's shape."""
        return self._parameter("shape")

    @property
    def scale_(self) -> float:
        """The scale of Student's t."""
        return self._parameter("scale")

    @property
    def intercept_(self) -> float:
        """The posterior mean of the latent function's constant."""
        return self._models[0].intercept

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.likelihood != "student_t"
        return tags
