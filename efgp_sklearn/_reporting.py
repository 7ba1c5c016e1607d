"""The estimator's methods for what an analyst reports, beyond a prediction."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ._analysis.summary import summary_of
from ._analysis.theta_errors import ThetaErrors
from ._estimator import refuse_dask
from ._interface.groups import averages_of
from ._interface.inputs import is_points
from ._interface.messages import warn_of_rough_stds
from ._models import queries
from ._models.base import Model, Predictor
from ._numerics.fourier.hartley import Array
from ._numerics.support.resources import TooLargeError
from ._regressor import BaseRegressor, as_std, squeezed


def _slopes(model: Predictor, X: Array) -> Array:
    return squeezed(queries.slopes(model, X) * model.scaling.scale)


def _slope_stds(model: Predictor, X: Array) -> Array:
    return as_std(model, queries.slope_variances(model, X))


class ReportingRegressor(BaseRegressor):
    """Slopes, averages, cross-validation, effects and the errors of theta."""

    _ON_DEMAND = (*BaseRegressor._ON_DEMAND, "effects_", "effects_cov_", "theta_cov_")

    def predict_gradient(self, X: Any, return_std: bool = False) -> Any:
        """Predict the field's slope along each column of X.

        On the globe, slopes are by the degree. A covariate's slope is its effect. On
        the Fourier path, the first call may solve once more.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return the standard deviation too. White noise has no part in it.

        Returns
        -------
        gradient : ndarray of shape (n_points, n_features[, n_targets])
        std : ndarray of the same shape
            Only with `return_std`.

        Raises
        ------
        ValueError
            If the kernel is too rough for a slope, as a Matern is up to ``nu=1``.
        """
        X, model = self._query(X)
        if isinstance(X, np.ndarray) and not is_points(X):
            raise ValueError("Slopes need numeric X, with a column for each feature.")
        queries.require_slopes(model, X.shape[1])
        outputs = [partial(f, model) for f in (_slopes, _slope_stds)]
        return self._by_rows(outputs, X, model, (X.shape[1],), return_std)

    def predict_average(
        self,
        X: Any,
        groups: Any = None,
        sample_weight: Any = None,
        return_std: bool = False,
    ) -> Any:
        """Predict the field's weighted mean over each group of points: block kriging.

        It never forms the points' covariance. For a total, multiply both results by the
        sum of the weights.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points; millions are fine.
        groups : array-like of shape (n_points,), default=None
            Each point's label. By default all points are one group.
        sample_weight : array-like of shape (n_points,), default=None
            Non-negative weights, such as the cells' areas.
        return_std : bool, default=False
            Whether to return the standard deviation too. White noise has no part in it.

        Returns
        -------
        average : ndarray of shape (n_groups,) or (n_groups, n_targets)
            In the sorted order of the labels. Without `groups`, the first axis is gone.
        std : ndarray of the same shape
            Only with `return_std`.
        """
        for values in X, groups, sample_weight:
            refuse_dask(values, "predict_average")
        X, model = self._query(X)
        averages = averages_of(X, groups, sample_weight)
        with self._bars_if_long():
            results = [squeezed(averages.averaged(model.mean(averages.X)))]
            if return_std:
                results.append(
                    as_std(model, queries.average_variances(model, averages))
                )
        results = [each[0] if groups is None else each for each in results]
        return tuple(results) if return_std else results[0]

    def _model_with_rows(self, name: str) -> Model:
        if (model := self._model()).rows is None:
            raise ValueError(
                f"{name} needs the training rows, and this model keeps only their "
                "summary. Fit arrays in memory with copy_X_train=True to keep them."
            )
        return model

    def _left_out(self, model: Model) -> tuple[Array, Array]:
        """Return the residuals and stds (n, k) of the rows of positive weight."""
        with self._bars_if_long():
            found, scale = model.left_out(), model.scaling.scale
        warn_of_rough_stds(found.variances)
        return found.residuals * scale, np.outer(np.sqrt(found.variances.values), scale)

    def leave_one_out(self, return_std: bool = False) -> Any:
        """Predict each training row from all the others, without refitting.

        The kernel, and the scaling of `normalize_y`, stay as they were fitted.

        Parameters
        ----------
        return_std : bool, default=False
            Whether to return the standard deviation too. It includes all of that row's
            noise, over its weight, so it is infinite for a weight of zero.

        Returns
        -------
        y_mean : ndarray of shape (n_samples,) or (n_samples, n_targets)
            In the order of the rows.
        y_std : ndarray of the same shape
            Only with `return_std`.

        Raises
        ------
        ValueError
            If the model kept only a summary of its rows.
        """
        rows = (model := self._model_with_rows("leave_one_out")).rows
        assert rows is not None
        mean, std = np.full(rows.y.shape, np.nan), np.full(rows.y.shape, np.inf)
        used = np.ones(len(rows), bool) if rows.counts is None else rows.counts > 0
        residuals, std[used] = self._left_out(model)
        mean[used], unused = rows.y[used] - residuals, np.flatnonzero(~used)
        if is_points(rows.X):
            unused = unused[np.isfinite(rows.X[unused]).all(axis=1)]
        if len(unused):
            mean[unused] = model.mean(rows.X[unused])
        return (squeezed(mean), squeezed(std)) if return_std else squeezed(mean)

    @property
    def effects_(self) -> Array:
        """The posterior mean of each column's linear effect."""
        model = self._model()
        return squeezed(model.known_effects[0].T * model.scaling.scale)

    @property
    def effects_cov_(self) -> Array:
        """The posterior covariance of those effects."""
        model = self._model()
        return squeezed(model.known_effects[1][:, :, None] * model.scaling.scale**2)

    @property
    def theta_cov_(self) -> Array:
        """The inverse of Fisher's information about ``kernel_.theta``."""
        errors = ThetaErrors.of(self._model())
        errors.warn()
        return errors.covariance

    def summary(self) -> str:
        """Return a table of the fit, which shows in terminals and in notebooks.

        It has the hyperparameters with 95% intervals, the effects with their errors,
        the log marginal likelihood, and the RMSE and coverage of `leave_one_out`.

        Returns
        -------
        str
        """
        model = self._model()
        left_out: tuple[Array, Array] | str = (
            "There are no leave-one-out scores, since the model keeps only a summary "
            "of its rows."
        )
        if model.rows is not None:
            try:
                left_out = self._left_out(model)
            except TooLargeError as error:
                left_out = f"There are no leave-one-out scores. {error}"
        has_columns = model.rows is None or is_points(model.rows.X)
        names = self._column_names() if has_columns else None
        return summary_of(model, names, self.log_marginal_likelihood_value_, left_out)
