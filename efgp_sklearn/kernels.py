"""The public kernels.

`RBF` and `Matern` know their spectral density. The convention is
``k(r) = integral of S(f) exp(2 pi i f . r) df``, with frequencies ``f`` in cycles per
unit of X.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln
from sklearn.gaussian_process import kernels

from ._kernels.oscillator import Oscillator
from ._kernels.wrappers import Columns, LonLat, Rotated

__all__ = ["RBF", "Columns", "LonLat", "Matern", "Oscillator", "Rotated"]


def _radial_density(
    frequencies: ArrayLike, length_scale: ArrayLike, nu: float
) -> NDArray[Any]:
    frequencies = np.asarray(frequencies, dtype=float)
    if frequencies.ndim != 2:
        raise ValueError(
            "frequencies must have shape (n_frequencies, n_features), "
            f"not {frequencies.shape}."
        )
    ndim = frequencies.shape[1]
    scales = np.broadcast_to(np.ravel(length_scale).astype(float), ndim)
    squares = np.sum((2 * np.pi * frequencies * scales) ** 2, axis=1)
    height = (2 * np.pi) ** (ndim / 2) * scales.prod()
    if np.isinf(nu):
        return height * np.exp(-squares / 2)
    power = nu + ndim / 2
    log_norm = gammaln(power) - gammaln(nu) - ndim / 2 * np.log(nu)
    return height * np.exp(log_norm - power * np.log1p(squares / (2 * nu)))


class RBF(kernels.RBF):
    """scikit-learn's squared-exponential kernel, ``exp(-|r / l|**2 / 2)``.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features,), default=1.0
        One length scale ``l``, or one for each feature.
    length_scale_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the length scale is learned.
    """

    def spectral_density(self, frequencies: ArrayLike) -> NDArray[Any]:
        """Return ``(2 pi)**(d/2) prod(l) exp(-2 pi**2 |l f|**2)``.

        Parameters
        ----------
        frequencies : array-like of shape (n_frequencies, n_features)
            In cycles per unit of X.

        Returns
        -------
        ndarray of shape (n_frequencies,)
        """
        return _radial_density(frequencies, self.length_scale, np.inf)


class Matern(kernels.Matern):
    """scikit-learn's Matern kernel.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_features,), default=1.0
        One length scale ``l``, or one for each feature.
    length_scale_bounds : pair of floats or "fixed", default=(1e-5, 1e5)
        The range in which the length scale is learned.
    nu : float, default=1.5
        The smoothness. The Fourier path takes 0.5 to infinity.
    """

    def spectral_density(self, frequencies: ArrayLike) -> NDArray[Any]:
        """Return the density, a multiple of ``(2 nu + 4 pi**2 |l f|**2)**(-nu - d/2)``.

        Parameters
        ----------
        frequencies : array-like of shape (n_frequencies, n_features)
            In cycles per unit of X.

        Returns
        -------
        ndarray of shape (n_frequencies,)
        """
        return _radial_density(frequencies, self.length_scale, self.nu)
