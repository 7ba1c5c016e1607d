"""What the estimator asks of a fitted model, whichever path made it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ._core.caching import Cached
from ._core.data.rows import Rows, chunks
from ._core.data.survey import Scaling, require_finite
from ._core.fourier.hartley import Array
from ._core.resources import Settings, TooLargeError, format_bytes
from ._messages import warn

# Up to this many targets, samples come from the dense covariance.
DENSE_SAMPLING = 2000


def is_points(X: Array) -> bool:
    """Return whether X holds coordinates, and not objects for a kernel of its own."""
    return X.ndim == 2 and X.dtype.kind in "fiub"


def as_float(X: Array) -> Array:
    """Return points as finite float64; other objects pass through."""
    if not is_points(X):
        return X
    X = np.asarray(X, dtype=float)
    require_finite(X, "X")
    return X


def in_chunks(
    function: Callable[[Array], Array], X: Array, size: int, shape: tuple[int, ...]
) -> Array:
    """Apply a function to chunks of X, so that only the result is as long as X."""
    if len(X) <= size:
        return function(as_float(X))
    result = np.empty((len(X), *shape))
    for piece in chunks(len(X), size):
        result[piece] = function(as_float(X[piece]))
    return result


def _covariance_bytes(count: int, targets: int) -> float:
    return 8.0 * count**2 * (5 + targets)


def covariance_fits(count: int, targets: int, settings: Settings) -> bool:
    """Return whether a dense covariance and its temporaries fit in memory."""
    return _covariance_bytes(count, targets) <= settings.dense_memory


def require_covariance_fits(count: int, targets: int, settings: Settings) -> None:
    """Raise unless `covariance_fits`."""
    if not covariance_fits(count, targets, settings):
        needed = _covariance_bytes(count, targets)
        raise TooLargeError(
            f"A covariance between {count:,} points needs {format_bytes(needed)} of "
            f"memory, and max_memory allows {format_bytes(settings.dense_memory)}. Use "
            "return_std=True, sample_y or fewer points, or raise max_memory."
        )


def warn_of_rough_samples(error: float) -> None:
    """Warn if much of the samples' variance is not as it should be."""
    if error > 0.2:
        warn(
            f"About {min(error, 1):.0%} of the samples' variance is finer than the "
            "grid and has the wrong correlation. Raise max_memory, or sample a "
            "smaller region."
        )


class Predictor(Cached, ABC):
    """A prior or a posterior. Means are in the units of y, the rest in the kernel's."""

    kernel: Kernel
    scaling: Scaling
    settings: Settings

    @abstractmethod
    def mean(self, X: Array) -> Array:
        """Return the mean (n, k)."""

    @abstractmethod
    def variance(self, X: Array) -> Array:
        """Return the variance (n,), white noise included."""

    @abstractmethod
    def covariance(self, X: Array) -> Array:
        """Return the covariance (n, n), white noise included."""

    @abstractmethod
    def deviations(self, X: Array, count: int, rng: Any) -> Array | None:
        """Return draws (n, count) about the mean, or None to use the covariance."""

    def samples(self, X: Array, count: int, rng: np.random.RandomState) -> Array:
        """Return draws (n, k, count) in the units of y."""
        mean, scales = self.mean(X), self.scaling.scale
        draws = self.deviations(X, len(scales) * count, rng)
        if draws is not None:
            return mean[:, :, None] + scales[:, None] * draws.reshape(len(X), -1, count)
        require_covariance_fits(len(X), 3, self.settings)
        covariance = self.covariance(X)
        # Rounding and truncation leave tiny negative eigenvalues.
        each = [
            rng.multivariate_normal(
                column, covariance * scale**2, count, check_valid="ignore"
            ).T
            for column, scale in zip(mean.T, scales, strict=True)
        ]
        return np.stack(each, axis=1)


class Model(Predictor):
    """A posterior. ``notes`` holds the warnings from its fit."""

    method: str
    notes: list[str]

    @property
    @abstractmethod
    def fitted_kernel(self) -> Kernel:
        """The kernel behind the results; ``kernel`` is a copy that users may change."""

    @property
    @abstractmethod
    def rows(self) -> Rows | None:
        """The training rows as given, if they are at hand."""

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The iterations spent on the mean."""

    @property
    @abstractmethod
    def error(self) -> float:
        """The estimated error of the mean, in the units of ``tol``."""

    @abstractmethod
    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        """Return the log marginal likelihood, at the fitted theta by default."""

    @abstractmethod
    def duals(self) -> Array:
        """Return ``inverse(K + noise) y``, (n_rows, k)."""


def seeded_generator(rng: np.random.RandomState) -> np.random.Generator:
    """Return a generator, which draws faster, seeded from ``rng``."""
    return np.random.default_rng(rng.randint(2**31, size=4))


def with_white_noise(
    draws: Array, error: float, white: float, rng: np.random.Generator
) -> Array:
    """Add white noise to latent draws, and warn if their variance's error is large."""
    warn_of_rough_samples(error)
    if white:
        draws += np.sqrt(white) * rng.standard_normal(draws.shape)
    return draws
