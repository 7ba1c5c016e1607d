"""The model before `fit`: the prior."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np

from .._interface.inputs import as_float, is_points
from .._interface.kernel_adapter import KernelAdapter, VerbatimKernel
from .._interface.kernel_parts import without_white
from .._interface.options import Options
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.averages import variances_on_rows
from .._numerics.inference.prior_draws import sample_prior
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.solver.queries import Averages, Values
from .._numerics.support.resources import TooLargeError
from .._numerics.variance.base import Estimate
from .base import Predictor, in_chunks

_CHUNK = 2**20


def _zeros(X: Array, shape: tuple[int, ...]) -> Array:
    return in_chunks(lambda points: np.zeros((len(points), *shape)), X, _CHUNK, shape)


class PriorModel(Predictor):
    """Zero mean and the kernel's own covariance, for a number of outputs."""

    def __init__(self, options: Options, n_outputs: int) -> None:
        self.kernel, self.settings = options.kernel, options.settings
        self._method = options.method
        self.scaling = Scaling(
            np.zeros(n_outputs), np.ones(n_outputs), np.ones(n_outputs)
        )

    def mean(self, X: Array) -> Array:
        return _zeros(X, self.scaling.scale.shape)

    def components(self, X: Array) -> Array:
        return _zeros(X, self.component_shape)

    def variance(self, X: Array) -> Array:
        return in_chunks(self.kernel.diag, X, _CHUNK, ()).astype(float)

    def covariance(self, X: Array) -> Array:
        return self.kernel(as_float(X))

    @property
    def without_noise(self) -> PriorModel:
        clean = copy(self)
        clean.kernel = without_white(self.kernel)
        return clean

    def kernel_for(self, X: Array) -> KernelAdapter:
        return VerbatimKernel(self.kernel, X.shape[-1])

    def variance_of(self, queries: Values) -> Array:
        return queries.prior()

    def average_variance(self, averages: Averages, Z: Array | None) -> Array:
        kernel = self.kernel_for(averages.X)
        return variances_on_rows(kernel, [], averages, self.settings).values

    def slope_mean(self, lengths: Array, steps: Array) -> None:
        return None

    def _draws_on_grid(
        self, X: Array, count: int, rng: Callable[[], np.random.Generator]
    ) -> tuple[Estimate, float] | None:
        dense = selection.prior_samples_from_covariance(self._method == "exact", len(X))
        if not is_points(X) or (dense and self.covariance_fits(len(X))):
            return None
        try:
            kernel = VerbatimKernel(self.kernel, X.shape[1])
            draws = sample_prior(kernel, as_float(X), count, rng(), self.settings)
        except (UnsupportedKernelError, TooLargeError):
            if self._method == "efgp":
                raise
            return None
        return draws, kernel.framed(as_float(X[:1]))[0].spectrum.white
