"""The kernel of a damped oscillator that white noise drives."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.gaussian_process.kernels import (
    Hyperparameter,
    Kernel,
    NormalizedKernelMixin,
    StationaryKernelMixin,
)

from .._numerics.kernel.oscillator import DampedWaves


class Oscillator(StationaryKernelMixin, NormalizedKernelMixin, Kernel):
    """The stochastically driven damped oscillator in one dimension, at unit variance.

    It is celerite2's ``SHOTerm(sigma=1, rho=period, Q=quality)``. Its spectral density
    is a multiple of ``1 / ((w**2 - w0**2)**2 + (w0 w / quality)**2)``, with
    ``w0 = 2 pi / period``.

    Parameters
    ----------
    period : float, default=1.0
        The undamped period, in the unit of X.
    quality : float, default=1.0
        The quality factor, above 0. The correlation falls by a factor e in
        ``quality / pi`` periods. At 0.5 the kernel is a Matern 3/2, and below that it
        does not oscillate.
    period_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the period is learned.
    quality_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the quality is learned.

    Examples
    --------
    >>> from efgp_sklearn import Oscillator
    >>> Oscillator(period=2.0, quality=30.0)([[0.0]], [[1.0], [2.0]]).round(2)
    array([[-0.95,  0.9 ]])
    """

    # Saved models name the class by its public path.
    __module__ = "efgp_sklearn.kernels"

    def __init__(
        self,
        period: float = 1.0,
        quality: float = 1.0,
        period_bounds: Any = (1e-5, 1e5),
        quality_bounds: Any = (1e-5, 1e5),
    ) -> None:
        self.period = period
        self.quality = quality
        self.period_bounds = period_bounds
        self.quality_bounds = quality_bounds

    @property
    def hyperparameter_period(self) -> Hyperparameter:
        """The specification of the period."""
        return Hyperparameter("period", "numeric", self.period_bounds)

    @property
    def hyperparameter_quality(self) -> Hyperparameter:
        """The specification of the quality."""
        return Hyperparameter("quality", "numeric", self.quality_bounds)

    def _check(self, n_features: int) -> None:
        if n_features != 1:
            raise ValueError(
                f"Oscillator takes one feature, such as time, and got {n_features}. "
                "Choose it with Columns(Oscillator(...), [0])."
            )
        for name in ("period", "quality"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(
                    f"{name} of Oscillator must be finite and positive, not {value!r}."
                )

    def _waves(self, X: ArrayLike, Y: ArrayLike) -> DampedWaves:
        left, right = (np.atleast_2d(np.asarray(Z, dtype=float)) for Z in (X, Y))
        for points in left, right:
            self._check(points.shape[1])
        # Centring first keeps the digits of times with a large offset.
        origin, rate = right[:1].sum(), 2 * np.pi / self.period
        x, y = (rate * (points[:, 0] - origin) for points in (left, right))
        return DampedWaves.between(x, y, self.quality)

    def _slopes(self, waves: DampedWaves) -> list[NDArray[Any]]:
        """Return the derivatives by each entry of theta."""
        both = zip(
            waves.slopes(), (self.period_bounds, self.quality_bounds), strict=True
        )
        return [slope for slope, bounds in both if not isinstance(bounds, str)]

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Return the kernel k(X, Y), and its gradient if asked.

        Parameters
        ----------
        X : array-like of shape (n_samples_X, 1)
        Y : array-like of shape (n_samples_Y, 1), default=None
            None means X.
        eval_gradient : bool, default=False
            Whether to return the gradient by `theta` too. Y must be None.

        Returns
        -------
        K : ndarray of shape (n_samples_X, n_samples_Y)
        K_gradient : ndarray of shape (n_samples_X, n_samples_X, n_dims)
            Only with `eval_gradient`.
        """
        if eval_gradient and Y is not None:
            raise ValueError("Gradient can only be evaluated when Y is None.")
        waves = self._waves(X, X if Y is None else Y)
        values = waves.values()
        if not eval_gradient:
            return values
        return values, np.dstack([np.empty((*values.shape, 0)), *self._slopes(waves)])

    def __repr__(self) -> str:
        return f"Oscillator(period={self.period:.3g}, quality={self.quality:.3g})"
