"""A latent Gaussian model: a kernel, a likelihood and an intercept."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel

from .._interface.kernel_adapter import KernelAdapter, VerbatimKernel
from .._interface.kernel_parts import white_variance, without_white
from .._interface.kernel_theta import theta_names
from .._numerics.data.rows import Rows
from .._numerics.data.stats import Moments
from .._numerics.fourier.hartley import Array
from .._numerics.laplace.families import Family
from .._numerics.laplace.objective import LaplaceObjective
from .._numerics.laplace.observations import Observations
from .._numerics.laplace.regressions import Regressions
from .._numerics.support.resources import Settings

# The intercept's prior deviation, in the family's unit. It lies about the link of the
# mean of y, so this is all but flat.
_INTERCEPT_DEVIATION = 10.0
# Without any count, nothing bounds the intercept from below. A normal posterior as wide
# above its mode as below would then expect counts far above the rows' own bound.
_EMPTY_DEVIATION = 1.0
# The likelihood's parameter starts as if this share of the unit were noise.
_FIRST_NOISE = 0.5


@dataclass(frozen=True)
class Specification:
    """Its theta is the kernel's, and then the log of the family's parameter if free.

    Attributes
    ----------
    centre, unit : float
        See `Family.rough_latent` and `Family.unit`. The second is that of ``tol``.
    intercept_variance : float
        The prior's, about the centre; zero for no intercept.
    """

    kernel: Kernel
    family: Family
    learns_parameter: bool
    centre: float
    unit: float
    intercept_variance: float

    @classmethod
    def for_rows(
        cls,
        kernel: Kernel,
        family: Family,
        moments: Moments,
        learns_parameter: bool = False,
        has_intercept: bool = False,
    ) -> Specification:
        """Return the model for a y of these moments."""
        mean = float(moments.mean[0])
        unit = family.unit(float(moments.std[0]) or abs(mean) or 1.0)
        if learns_parameter:
            first = family.parameter_for((_FIRST_NOISE * unit) ** 2)
            family = replace(family, parameter=first)
        deviation = _EMPTY_DEVIATION if family.is_empty(mean) else _INTERCEPT_DEVIATION
        variance = has_intercept * (deviation * unit) ** 2
        centre = family.link(mean, moments.weight)
        return cls(kernel, family, learns_parameter, centre, unit, variance)

    @property
    def offset(self) -> float:
        """The latent function's prior mean."""
        return self.centre if self.intercept_variance else 0.0

    @property
    def carrier(self) -> Kernel:
        """A kernel that has all of theta and its bounds, for scikit-learn's search."""
        if not self.learns_parameter:
            return self.kernel
        bounds = self.family.bounds(self.unit)
        return self.kernel + ConstantKernel(self.family.parameter, bounds)

    @property
    def names(self) -> list[str]:
        """The name of each entry of theta."""
        own = [self.family.parameter_name] * self.learns_parameter
        return theta_names(self.kernel) + own

    @property
    def of_kernel(self) -> Array:
        """The entries of theta that the `field_kernel` has."""
        own = theta_names(without_white(self.kernel))
        return np.flatnonzero(np.isin(self.names, own))

    def with_theta(self, theta: Array) -> Specification:
        """Return the model for theta, or for the kernel's entries alone."""
        size, family = self.kernel.n_dims, self.family
        if len(theta) > size:
            family = replace(family, parameter=float(np.exp(theta[size])))
        kernel = self.kernel.clone_with_theta(theta[:size])
        return replace(self, kernel=kernel, family=family)

    @property
    def field_kernel(self) -> Kernel:
        """What the solvers get: the intercept, and all but the white noise."""
        clean = without_white(self.kernel)
        if not self.intercept_variance:
            return clean
        return clean + ConstantKernel(self.intercept_variance, "fixed")

    def observations(self, rows: Rows) -> Observations:
        """Return loaded rows of the user's columns under the likelihood."""
        weights = np.ones(len(rows)) if rows.counts is None else rows.counts
        white = white_variance(self.kernel, rows.X)
        return Observations(self.family, rows.y[:, 0], weights, self.offset, white)

    def objective(
        self,
        rows: Rows,
        settings: Settings,
        exact: bool,
        most_steps: int,
        start: Array | None = None,
        for_search: bool = False,
    ) -> LaplaceObjective:
        """Return the likelihood of such rows, with a field (n,) to start its modes."""
        kernel: KernelAdapter = VerbatimKernel(self.field_kernel, rows.X.shape[-1])
        X, Z = rows.X, None
        if not exact:
            kernel, X, Z = kernel.framed(X)
        Z = np.zeros((len(X), 0)) if Z is None else Z
        regressions = Regressions(X, Z, settings, exact, for_search)
        return LaplaceObjective(
            _OnRows(self, kernel, rows), regressions, most_steps, start
        )


class _OnRows:
    """A specification's `Hyperparameters`, given its field's kernel and loaded rows."""

    def __init__(self, given: Specification, kernel: KernelAdapter, rows: Rows) -> None:
        self._given, self._kernel, self._rows = given, kernel, rows
        self.is_concave = given.family.is_concave
        self.centre, self.unit = given.centre, given.unit
        self.of_kernel = given.of_kernel

    def kernel(self, theta: Array) -> KernelAdapter:
        return self._kernel.with_theta(theta[self.of_kernel])

    def observations(self, theta: Array) -> Observations:
        return self._given.with_theta(theta).observations(self._rows)
