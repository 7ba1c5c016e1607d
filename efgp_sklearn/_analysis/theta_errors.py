"""The covariance of a kernel's theta, and where it means nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._interface.kernel_theta import is_at_bound, theta_names
from .._interface.messages import warn, warn_of_rough_stds
from .._models.base import Model
from .._numerics.fourier.hartley import Array
from .._numerics.inference.information import FLAT_ERROR
from .._numerics.variance.base import Estimate

# Stands in for none. Any more would understate the error of whatever can trade off with
# a flat direction.
_LEAST_INFORMATION = 1e-8


@dataclass(frozen=True)
class ThetaErrors:
    """The inverse (p, p) of the information, and masks (p,) of where it is no error."""

    names: list[str]
    theta: Array
    covariance: Array
    at_bound: Array
    is_flat: Array

    @classmethod
    def of(cls, model: Model) -> ThetaErrors:
        """Return a regression's."""
        kernel = model.fitted_kernel
        return cls.from_information(
            theta_names(kernel), kernel, lambda: model.known_information
        )

    @classmethod
    def from_information(
        cls, names: list[str], kernel: Kernel, information: Callable[[], Estimate]
    ) -> ThetaErrors:
        """Return a kernel's. Entries at a bound are held fixed for the others."""
        theta, covariance = kernel.theta, np.full((kernel.n_dims,) * 2, np.nan)
        if not (at_bound := is_at_bound(kernel)).all():
            warn_of_rough_stds(found := information())
            free = np.ix_(~at_bound, ~at_bound)
            values, vectors = np.linalg.eigh(found.values[free])
            inverse = vectors / (np.abs(values) + _LEAST_INFORMATION) @ vectors.T
            covariance[free] = (inverse + inverse.T) / 2
        is_flat = np.diag(covariance) > FLAT_ERROR**2
        covariance[is_flat], covariance[:, is_flat] = np.nan, np.nan
        covariance[is_flat, is_flat] = np.inf
        return cls(names, theta, covariance, at_bound, is_flat)

    def first(self, count: int) -> ThetaErrors:
        """Return those of the first entries alone."""
        own = slice(count)
        return ThetaErrors(
            self.names[own],
            self.theta[own],
            self.covariance[own, own],
            self.at_bound[own],
            self.is_flat[own],
        )

    def warn(self) -> None:
        """Say where a bound or a flat direction makes the covariance meaningless."""
        names = np.array(self.names)
        if self.at_bound.any():
            warn(
                f"theta_cov_ is NaN for {', '.join(names[self.at_bound])}: at a bound, "
                "the likelihood's curvature is no standard error. The other entries "
                "take that as fixed. Widen the bound, or fix the hyperparameter."
            )
        if self.is_flat.any():
            warn(
                f"theta_cov_ is infinite for {', '.join(names[self.is_flat])}: the "
                "likelihood is flat along it, so the data do not determine it. Fix it, "
                "or remove what it duplicates."
            )
