"""The Matern kernel of any smoothness nu, by Bessel functions of squared distances."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..fourier.hartley import Array

# The step in log nu for central differences.
LOG_NU_STEP = 1e-4


def matern(nu: float, squares: Array) -> Array:
    """Return ``2**(1 - nu) z**nu K_nu(z) / Gamma(nu)``, for ``z**2 = 2 nu squares``."""
    z = np.sqrt(2 * nu * squares)
    with np.errstate(all="ignore"):
        logs = nu * np.log(z / 2) - z + np.log(2 * special.kve(nu, z))
    # K overflows only where z**2 is far below nu, and there the kernel is a Gaussian.
    rate = nu / (2 * max(nu - 1, 1))
    near = -rate * squares + (rate * squares) ** 2 / (2 * max(nu - 2, 1))
    near = np.where(z < nu, near, -np.inf)
    return np.exp(np.where(np.isfinite(logs), logs - special.gammaln(nu), near))


def by_log_scale(nu: float, squares: Array) -> Array:
    """Return the derivative by the log of the length scale."""
    if nu > 2:
        return nu / (nu - 1) * squares * matern(nu - 1, nu / (nu - 1) * squares)
    z = np.sqrt(2 * nu * squares)
    with np.errstate(all="ignore"):
        values = 4 * (z / 2) ** (nu + 1) * special.kv(nu - 1, z) / special.gamma(nu)
    return np.where(np.isfinite(values), values, 0)


def by_log_nu(nu: float, squares: Array) -> Array:
    """Return the derivative by the log of nu."""
    above, below = (matern(nu * np.exp(s * LOG_NU_STEP), squares) for s in (1, -1))
    return (above - below) / (2 * LOG_NU_STEP)
