"""The covariance of a kernel's theta, and where it means nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._interface.messages import warn, warn_of_rough_stds
from .._models.base import Model
from .._numerics.fourier.hartley import Array
from .._numerics.inference.information import FLAT_ERROR

# Stands in for none. Any more would understate the error of whatever can trade off with
# a flat direction.
_LEAST_INFORMATION = 1e-8


def theta_names(kernel: Kernel) -> list[str]:
    """Return the name of each entry of theta, as ``set_params`` knows it."""
    return [
        f"{each.name}[{index}]" if each.n_elements > 1 else each.name
        for each in kernel.hyperparameters
        if not each.fixed
        for index in range(each.n_elements)
    ]


@dataclass(frozen=True)
class ThetaErrors:
    """The inverse (p, p) of the information, and masks (p,) of where it is no error."""

    kernel: Kernel
    covariance: Array
    at_bound: Array
    is_flat: Array

    @classmethod
    def of(cls, model: Model) -> ThetaErrors:
        """Return a model's. Entries at a bound are held fixed for the others."""
        kernel = model.fitted_kernel
        theta, covariance = kernel.theta, np.full((kernel.n_dims,) * 2, np.nan)
        at_bound = np.isclose(kernel.bounds.reshape(-1, 2), theta[:, None]).any(axis=1)
        if not at_bound.all():
            warn_of_rough_stds(found := model.known_information)
            free = np.ix_(~at_bound, ~at_bound)
            values, vectors = np.linalg.eigh(found.values[free])
            inverse = vectors / (np.abs(values) + _LEAST_INFORMATION) @ vectors.T
            covariance[free] = (inverse + inverse.T) / 2
        is_flat = np.diag(covariance) > FLAT_ERROR**2
        covariance[is_flat], covariance[:, is_flat] = np.nan, np.nan
        covariance[is_flat, is_flat] = np.inf
        return cls(kernel, covariance, at_bound, is_flat)

    def warn(self) -> None:
        """Say where a bound or a flat direction makes the covariance meaningless."""
        names = np.array(theta_names(self.kernel))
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
