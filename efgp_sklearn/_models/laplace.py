"""A fitted Laplace approximation. Its posterior is one weighted regression's."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._interface.inputs import as_float
from .._interface.kernel_parts import linear_part, white_variance
from .._interface.kernel_theta import is_at_bound
from .._interface.messages import about_latent_function, warn
from .._interface.options import Options
from .._numerics.data.rows import Rows
from .._numerics.fourier.hartley import Array
from .._numerics.laplace.objective import LaplaceObjective
from .._numerics.support.lazy import Lazy, lazy
from .._numerics.support.threads import single_threaded_blas
from .._numerics.variance.base import Estimate
from .base import Model
from .laplace_mode import Posterior, posterior_at_mode
from .specification import Specification


@dataclass
class LaplaceModel(Lazy):
    """One latent function.

    Attributes
    ----------
    rows : Rows
        The training rows of positive weight, or a sample of them if ``is_sampled``.
    exact : bool
        Whether the modes on them are found by the exact path.
    search : str or None
        The algorithm that learned the hyperparameters, if any did.
    kernel : Kernel
        A copy of the fitted one, which users may change.
    """

    specification: Specification
    posterior: Posterior
    rows: Rows
    options: Options
    most_steps: int
    exact: bool
    search: str | None = None
    is_sampled: bool = False
    kernel: Kernel = field(default=None)

    def __post_init__(self) -> None:
        if self.kernel is None:
            self.kernel = deepcopy(self.specification.kernel)

    @property
    def gaussian(self) -> Model:
        """The regression whose posterior is the field's."""
        return self.posterior.gaussian

    @about_latent_function()
    def mean(self, X: Array) -> Array:
        """Return the latent mean (n,), which is also the mode."""
        return self.gaussian.mean(X)[:, 0] + self.specification.offset

    def white(self, X: Array) -> Array | float:
        """Return the variance (n,) of the kernel's white noise."""
        return white_variance(self.specification.kernel, as_float(X))

    @about_latent_function()
    def field_variance(self, X: Array) -> Array:
        """Return the latent variance (n,), without the white noise."""
        return np.maximum(self.gaussian.variance(X), 0)

    def variance(self, X: Array) -> Array:
        """Return the latent variance (n,)."""
        return self.field_variance(X) + self.white(X)

    @about_latent_function()
    def field_samples(self, X: Array, count: int, rng: np.random.RandomState) -> Array:
        """Return latent draws (n, count), without the white noise."""
        return self.gaussian.samples(X, count, rng)[:, 0] + self.specification.offset

    @lazy
    @about_latent_function()
    def intercept(self) -> float:
        """The posterior mean of the latent function's constant."""
        given, X = self.specification, self.rows.X[:1]
        if not given.intercept_variance:
            return 0.0
        own = float(self.gaussian.components(X)[0, -1, 0])
        # The kernel's own constants share in it, each by its prior variance.
        total = linear_part(given.field_kernel, X.shape[-1])[0]
        return given.offset + own * total / given.intercept_variance

    @property
    @about_latent_function()
    def effects(self) -> tuple[Array, Array]:
        """The columns' linear effects (c,), and their covariance (c, c)."""
        means, covariance = self.gaussian.known_effects
        return means[0], covariance

    def solver_info(self) -> dict[str, Any]:
        """Return what has run, as `EFGPClassifier.solver_info_` describes it."""
        found = self.gaussian.solver_info()
        found["errors"]["newton"] = self.posterior.error
        if self.search:
            found["backends"]["search"] = self.search
        return found | {
            "newton_steps": self.posterior.steps,
            "learned_rows": len(self.rows) if self.search else 0,
        }

    @lazy
    @about_latent_function()
    def value(self) -> float:
        """The log marginal likelihood of all the rows."""
        if self.exact:
            return self._evaluated(self.specification, 0)[0]
        return self.posterior.likelihood()

    @lazy
    @about_latent_function()
    def mode(self) -> Array:
        """The field (n,) at the rows."""
        return self.gaussian.mean(self.rows.X)[:, 0]

    def _objective(self, specification: Specification) -> LaplaceObjective:
        given = self.rows, self.options.settings, self.exact, self.most_steps
        return specification.objective(*given, self.mode)

    @single_threaded_blas()
    def _evaluated(self, given: Specification, order: int) -> tuple[float, Array]:
        found = self._objective(given).likelihood(given.carrier.theta, order)
        return found.value, found.gradient

    @about_latent_function()
    def likelihood(self, theta: Array, gradient: bool) -> tuple[float, Array]:
        """Return the log marginal likelihood and its gradient; see `with_theta`."""
        if self.is_sampled:
            raise ValueError(
                "The mode moves with theta, so this needs the training rows, and a fit "
                "on Dask keeps only a sample. Fit again with that kernel and "
                "optimizer=None, and read log_marginal_likelihood_value_."
            )
        given, slopes = self.specification.with_theta(theta), np.zeros(0)
        if gradient or self.exact:
            value, slopes = self._evaluated(given, int(gradient))
        if not self.exact:
            # Only a whole regression measures the error of its likelihood.
            found = posterior_at_mode(
                self._objective(given), given, self.rows, self.options
            )
            for note in found.notes:
                warn(note)
            value = found.likelihood()
        return value, slopes[: len(theta)]

    @lazy
    def information(self) -> Estimate:
        """The likelihood's curvature (p, p), or zero along a direction without one."""
        carrier = self.specification.carrier
        with single_threaded_blas():
            objective = self._objective(self.specification)
            found = objective.curvature(carrier.theta, ~is_at_bound(carrier))
        values, vectors = np.linalg.eigh(found)
        return Estimate(vectors * np.maximum(values, 0) @ vectors.T)
