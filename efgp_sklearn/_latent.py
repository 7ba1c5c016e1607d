"""What the estimators with a latent function share: reports, and the likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg
from sklearn.gaussian_process.kernels import CompoundKernel, Kernel

from ._analysis.summary import laplace_errors, laplace_parts
from ._analysis.tables import Report, Table
from ._estimator import GPEstimator
from ._interface.inputs import as_rows, as_theta, is_dask, is_points
from ._interface.messages import warn
from ._interface.options import Options, check_parameters
from ._models.laplace import LaplaceModel
from ._numerics.data.rows import Source
from ._numerics.fourier.hartley import Array
from ._numerics.support import notices


def source_of(X: Any, y: Any, sample_weight: Any) -> Source:
    """Return checked X and y with their weights, as rows."""
    if not any(map(is_dask, (X, y, sample_weight))):
        return as_rows(X, y, sample_weight, None)
    from ._dask.source import DaskRows

    return DaskRows(X, y, sample_weight)


class LatentEstimator(GPEstimator):
    """An estimator of one or more latent functions, by Laplace's approximation."""

    _fitted: tuple[LaplaceModel, ...]
    _ON_DEMAND: tuple[str, ...] = (
        "log_marginal_likelihood_value_",
        "effects_",
        "effects_cov_",
        "theta_cov_",
    )

    def _options(self, default: Kernel, own: str) -> Options:
        """Check the shared parameters and some others, and return the fit's options."""
        check_parameters(self, own)
        if isinstance(self.kernel, CompoundKernel):
            # Programs match scikit-learn's wording.
            raise ValueError("kernel cannot be a CompoundKernel")
        return Options.common_to(self, default if self.kernel is None else self.kernel)

    def _announce(self, notes: list[str]) -> None:
        """Issue a fit's warnings."""
        for note in notes:
            warn(note)
        if sampled := [
            each for each in self._fitted if each.is_sampled and each.search
        ]:
            notices.warn(
                f"The hyperparameters were learned from a sample of "
                f"{len(sampled[0].rows):,} of the {sampled[0].gaussian.n_rows:,} rows. "
                "The posterior is that of them all.",
                UserWarning,
            )

    @property
    def _models(self) -> tuple[LaplaceModel, ...]:
        self._require_fitted()
        return self._fitted

    def _query(self, X: Any) -> Any:
        self._require_fitted()
        return self._points(X, reset=False)

    def _latent(self, X: Any) -> tuple[Any, Any]:
        X, model = self._query(X), self._models[0]
        with self._bars_if_long():
            return self._on_points(model.mean, X), self._on_points(model.variance, X)

    def _likelihood(self, theta: Any, eval_gradient: bool, clone_kernel: bool) -> Any:
        """Return `log_marginal_likelihood`, for a single latent function."""
        model = self._models[0]
        size = model.specification.kernel.n_dims
        theta = as_theta(theta, size, len(model.specification.names))
        value, gradient = model.likelihood(theta, bool(eval_gradient))
        if not clone_kernel:
            model.kernel.theta = theta[:size]
        return (np.float64(value), gradient) if eval_gradient else np.float64(value)

    def _fitted_likelihood(self, eval_gradient: bool) -> float:
        if eval_gradient:
            raise ValueError("Gradient can only be evaluated for theta!=None")
        return self.log_marginal_likelihood_value_

    def _summary(self, likelihoods: list[str]) -> str:
        """Return the summary, given a line about each latent function's likelihood."""
        names = self._column_names() if is_points(self._models[0].rows.X) else None
        parts: list[Table | str] = []
        for model, likelihood in zip(self._models, likelihoods, strict=True):
            parts += laplace_parts(model, names, likelihood)
        return Report.of(parts)

    @property
    def kernel_(self) -> Kernel:
        """The kernel, with its learned hyperparameters."""
        kernels = [model.kernel for model in self._models]
        return kernels[0] if len(kernels) == 1 else CompoundKernel(kernels)

    @property
    def log_marginal_likelihood_value_(self) -> float:
        """The log marginal likelihood of `kernel_`."""
        return np.float64(np.mean([model.value for model in self._models]))

    @property
    def method_(self) -> str:
        """The path that was taken."""
        methods = {model.gaussian.method for model in self._models}
        return "efgp" if "efgp" in methods else "exact"

    @property
    def n_iter_(self) -> int:
        """Newton's steps to the last mode."""
        return max(model.posterior.steps for model in self._models)

    @property
    def solver_info_(self) -> Any:
        """What has run: algorithms, steps and the error by cause."""
        each = [model.solver_info() for model in self._models]
        return each[0] if len(each) == 1 else each

    @property
    def error_estimate_(self) -> float:
        """The estimated error of the latent mode, in the units of `tol`."""
        each = (model.solver_info()["errors"].values() for model in self._models)
        return max(float(np.linalg.norm([*errors])) for errors in each)

    def _side_by_side(self, each: list[Array]) -> Array:
        return each[0].copy() if len(each) == 1 else np.stack(each, axis=-1)

    @property
    def effects_(self) -> Array:
        """The posterior mean of each column's linear effect on the latent function."""
        return self._side_by_side([m.effects[0] for m in self._models])

    @property
    def effects_cov_(self) -> Array:
        """The posterior covariance of those effects."""
        return self._side_by_side([m.effects[1] for m in self._models])

    @property
    def theta_cov_(self) -> Array:
        """The inverse of the likelihood's curvature by ``kernel_.theta``."""
        each = [
            laplace_errors(model).first(model.specification.kernel.n_dims)
            for model in self._models
        ]
        for errors in each:
            errors.warn()
        return linalg.block_diag(*(errors.covariance for errors in each))
