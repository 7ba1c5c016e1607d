"""The model before `fit`: the prior."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._core.data.survey import Scaling
from ._core.fourier.hartley import Array
from ._core.kernel.spectrum import UnsupportedKernelError
from ._core.posterior.sampling import sample_prior
from ._core.resources import TooLargeError
from ._model import (
    DENSE_SAMPLING,
    Predictor,
    as_float,
    in_chunks,
    is_points,
    seeded_generator,
    with_white_noise,
)
from ._options import Options
from ._translate import spectrum_of

_CHUNK = 2**20


class PriorModel(Predictor):
    """Zero mean and the kernel's own covariance, for a number of targets."""

    def __init__(self, options: Options, targets: int) -> None:
        self.kernel, self.settings, self._method = (
            options.kernel,
            options.settings,
            options.method,
        )
        self.scaling = Scaling(np.zeros(targets), np.ones(targets), np.ones(targets))

    def mean(self, X: Array) -> Array:
        shape = self.scaling.scale.shape
        return in_chunks(
            lambda points: np.zeros((len(points), *shape)), X, _CHUNK, shape
        )

    def variance(self, X: Array) -> Array:
        return in_chunks(self.kernel.diag, X, _CHUNK, ()).astype(float)

    def covariance(self, X: Array) -> Array:
        return self.kernel(as_float(X))

    def deviations(self, X: Array, count: int, rng: Any) -> Array | None:
        if len(X) <= DENSE_SAMPLING or not is_points(X):
            return None
        try:
            spectrum = spectrum_of(self.kernel, X.shape[1])
            generator = seeded_generator(rng)
            draws, error = sample_prior(
                spectrum, as_float(X), count, generator, self.settings
            )
            return with_white_noise(draws, error, spectrum.white, generator)
        except (UnsupportedKernelError, TooLargeError):
            if self._method == "efgp":
                raise
            return None
