"""What the estimator asks of a model, whichever path made it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._interface.inputs import as_float
from .._interface.kernel_adapter import KernelAdapter
from .._interface.kernel_frame import summands
from .._interface.messages import warn_of_rough_samples
from .._numerics.data.rows import Rows, chunks
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.inference.left_out import LeftOut
from .._numerics.inference.prior_draws import draws_from
from .._numerics.inference.selection import SVD_SAMPLE_POINTS
from .._numerics.solver.mean import Mean
from .._numerics.solver.queries import Averages, Values
from .._numerics.support import progress
from .._numerics.support.lazy import Lazy, lazy
from .._numerics.support.resources import Settings, TooLargeError, format_bytes
from .._numerics.variance.base import Estimate


def in_chunks(
    function: Callable[[Array], Array], X: Array, size: int, shape: tuple[int, ...]
) -> Array:
    """Apply a function to chunks of X, so that only the result is as long as X."""
    bar = progress.bar("predict", len(X))
    if len(X) <= size:
        with bar.piece(len(X)):
            return function(as_float(X))
    result = np.empty((len(X), *shape))
    for piece in chunks(len(X), size):
        with bar.piece(piece.stop - piece.start):
            result[piece] = function(as_float(X[piece]))
    return result


def plus_effects(values: Array, mean: Mean, covariates: Array | None) -> Array:
    """Add the covariates' effects to a mean's values, in place."""
    if covariates is not None and mean.effects is not None:
        values += covariates @ mean.effects.T
    return values


def _covariance_bytes(count: int, n_outputs: int) -> float:
    return 8.0 * count**2 * (5 + n_outputs)


class Predictor(Lazy, ABC):
    """A prior or a posterior. Means are in the units of y, the rest in the kernel's."""

    kernel: Kernel
    scaling: Scaling
    settings: Settings

    @abstractmethod
    def mean(self, X: Array) -> Array:
        """Return the mean (n, k)."""

    @abstractmethod
    def components(self, X: Array) -> Array:
        """Return each term's mean (n, n_terms, k), without the offset of y."""

    @property
    def component_shape(self) -> tuple[int, int]:
        """The numbers of terms and of outputs."""
        return len(summands(self.fitted_kernel)), len(self.scaling.scale)

    @property
    def fitted_kernel(self) -> Kernel:
        """The kernel behind the results."""
        return self.kernel

    @abstractmethod
    def variance(self, X: Array) -> Array:
        """Return the variance (n,), white noise included."""

    @abstractmethod
    def covariance(self, X: Array) -> Array:
        """Return the covariance (n, n), white noise included."""

    @abstractmethod
    def _draws_on_grid(
        self, X: Array, count: int, rng: Callable[[], np.random.Generator]
    ) -> tuple[Estimate, float] | None:
        """Return latent draws (n, count) about the mean, and the white noise to add.

        Return None to draw from the covariance.
        """

    @property
    @abstractmethod
    def without_noise(self) -> Predictor:
        """The same field, with the kernel's white noise left to the rows."""

    @abstractmethod
    def kernel_for(self, X: Array) -> KernelAdapter:
        """Return the kernel, with the frame that takes such points to its axes."""

    @abstractmethod
    def variance_of(self, queries: Values) -> Array:
        """Return the variances (n,) of queries on the axes, without covariates."""

    @abstractmethod
    def average_variance(self, averages: Averages, Z: Array | None) -> Array:
        """Return the variances (n,) of averages on the axes, with covariates (m, p)."""

    @abstractmethod
    def slope_mean(self, lengths: Array, steps: Array) -> Mean | None:
        """Return a mean whose slopes keep the promise; None if it is zero."""

    def effect_spread(self, queries: Values, Z: Array, variance: Array) -> Array:
        """Return L (n, p), where ``L L'`` is what a frame's covariates add.

        ``variance`` (n,) is that of all else.
        """
        raise NotImplementedError

    @property
    def effect_covariance_root(self) -> Array:
        """A root (p, p) of the covariance of the effects of a frame's covariates."""
        raise NotImplementedError

    def extent_for(self, kernel: KernelAdapter) -> Array:
        """Return a length (d,) along each axis, for a kernel that has none."""
        return np.ones(kernel.ndim)

    @property
    def resolution(self) -> Array | float:
        """The finest length (d,) that the rows resolve, where slopes depend on it."""
        return np.inf

    def covariance_fits(self, count: int, n_outputs: int = 0) -> bool:
        """Return whether a dense covariance and its temporaries fit in memory."""
        return _covariance_bytes(count, n_outputs) <= self.settings.dense_memory

    def require_covariance_fits(self, count: int, n_outputs: int = 0) -> None:
        """Raise unless `covariance_fits`."""
        if not self.covariance_fits(count, n_outputs):
            needed = _covariance_bytes(count, n_outputs)
            allowed = self.settings.dense_memory
            raise TooLargeError(
                f"A covariance between {count:,} points needs {format_bytes(needed)} "
                f"of memory, and max_memory allows {format_bytes(allowed)}. Use "
                "return_std=True, sample_y or fewer points, or raise max_memory."
            )

    def samples(self, X: Array, count: int, rng: np.random.RandomState) -> Array:
        """Return draws (n, k, count) in the units of y."""

        def generator() -> np.random.Generator:
            # A Generator draws twice as fast. Seeding it only when it is needed leaves
            # the other draws as scikit-learn's.
            return np.random.default_rng(rng.randint(2**31, size=4))

        mean, scales = self.mean(X), self.scaling.scale
        if found := self._draws_on_grid(X, len(scales) * count, generator):
            latent, white = found
            warn_of_rough_samples(latent.error)
            draws = latent.values
            if white:
                draws += np.sqrt(white) * generator().standard_normal(draws.shape)
        else:
            self.require_covariance_fits(len(X))
            covariance = self.covariance(X)
            if len(X) <= SVD_SAMPLE_POINTS:
                # Rounding and truncation leave tiny negative eigenvalues.
                each = [
                    rng.multivariate_normal(
                        column, covariance * scale**2, count, check_valid="ignore"
                    ).T
                    for column, scale in zip(mean.T, scales, strict=True)
                ]
                return np.stack(each, axis=1)
            draws = draws_from(covariance, len(scales) * count, generator())
        return mean[:, :, None] + scales[:, None] * draws.reshape(len(X), -1, count)


class Model(Predictor):
    """A posterior. ``kernel`` is a copy of the fitted one, which users may change."""

    method: str
    # The variance of a row of unit weight, apart from the kernel's white noise.
    noise: float

    @property
    @abstractmethod
    def rows(self) -> Rows | None:
        """The training rows as given, if they are at hand."""

    @property
    @abstractmethod
    def n_rows(self) -> int:
        """The number of training rows of positive weight."""

    @property
    def n_hyperparameters(self) -> int:
        """The length of theta."""
        return self.kernel.n_dims

    def weights(self) -> Array:
        """Return the paper's beta (k, size)."""
        raise AttributeError("beta_ exists on the Fourier path only; see alpha_.")

    @abstractmethod
    def solver_info(self) -> dict[str, Any]:
        """Return what has run, as `EFGPRegressor.solver_info_` describes it."""

    @abstractmethod
    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        """Return the log marginal likelihood, at the fitted theta by default."""

    @abstractmethod
    def duals(self) -> Array:
        """Return ``inverse(K + noise) y``, (n_rows, k)."""

    @abstractmethod
    def left_out(self) -> LeftOut:
        """Return the error of each row of positive weight, given all the others."""

    @abstractmethod
    def effects(self) -> tuple[Array, Array]:
        """Return the columns' linear effects (k, c), and their covariance (c, c)."""

    @abstractmethod
    def information(self) -> Estimate:
        """Return Fisher's information (p, p) about theta."""

    @lazy
    def known_effects(self) -> tuple[Array, Array]:
        """The `effects`, computed once."""
        return self.effects()

    @lazy
    def known_information(self) -> Estimate:
        """The `information`, computed once."""
        return self.information()

    def _on_all_rows(self, values: Array) -> Array:
        """Return values of the rows of positive weight, with zeros for the others."""
        rows = self.rows
        assert rows is not None
        result = np.zeros(rows.y.shape)
        result[slice(None) if rows.counts is None else rows.counts > 0] = values
        return result

    def _in_units_of_y(self, values: Array) -> Array:
        values *= self.scaling.scale
        values += self.scaling.offset
        return values


@dataclass(frozen=True)
class Fit:
    """A model, its warnings, and whether a limit kept it from its promises."""

    model: Model
    notes: list[str]
    fell_short: bool

    @property
    def error(self) -> float:
        """The estimated error of the mean, in the units of ``tol``."""
        return float(np.linalg.norm([*self.model.solver_info()["errors"].values()]))


class Streamed(Lazy, ABC):
    """The chunks so far. Adding one makes a new object; queries only set `solved`."""

    solved: Any

    @property
    def rows(self) -> Rows | None:
        """The rows of positive weight, if they are kept."""
        return None

    @abstractmethod
    def extended(self, rows: Rows) -> Streamed:
        """Return the stream with more rows; this one is left as it is."""

    @abstractmethod
    def model(self, subclass: Any) -> Model:
        """Return the model for the rows so far, which the first call fits."""

    @staticmethod
    def _require_rows(has_rows: bool) -> None:
        if not has_rows:
            raise ValueError(
                "There is nothing to fit yet: every sample weight was zero."
            )
