"""Covariances written out from their definitions, and the exact GP for any of them."""

import numpy as np
from scipy import linalg


def matern32(r):
    return (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)


def gaps(X, Y, column):
    return X[:, column, None] - Y[:, column]


def distance(X, Y, columns, scales=1.0):
    scales = np.broadcast_to(scales, len(columns))
    return np.sqrt(
        sum((gaps(X, Y, c) / s) ** 2 for c, s in zip(columns, scales, strict=True))
    )


def chord(X, Y, lon=0, lat=1, radius=6371.0):
    """By the haversine formula."""
    east, north = (np.deg2rad(gaps(X, Y, column)) for column in (lon, lat))
    cosines = np.outer(*(np.cos(np.deg2rad(Z[:, lat])) for Z in (X, Y)))
    return (
        2 * radius * np.sqrt(np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2)
    )


def turned_distance(X, Y, scales, degrees, columns=(0, 1)):
    lags = gaps(X, Y, columns[0]) + 1j * gaps(X, Y, columns[1])
    lags *= np.exp(-1j * np.deg2rad(degrees))
    return np.hypot(lags.real / scales[0], lags.imag / scales[1])


def oscillation(lags, period, quality):
    """The solution of k'' + w k' / Q + w**2 k = 0 that starts level at one."""
    x = 2 * np.pi * np.abs(lags) / period
    if quality == 0.5:
        return (1 + x) * np.exp(-x)
    a, b = np.roots([1, 1 / quality, 1]).astype(complex)
    return ((b * np.exp(a * x) - a * np.exp(b * x)) / (b - a)).real


def season(lags, length_scale, period):
    return np.exp(-2 * (np.sin(np.pi * lags / period) / length_scale) ** 2)


class ExactGP:
    """Equations 2.23, 2.24 and 2.30 of Rasmussen and Williams."""

    def __init__(self, covariance, X, y, noise):
        self.prior, self.X, self.y = covariance, X, y
        matrix = covariance(X, X) + np.diag(np.broadcast_to(noise, len(X)))
        self.factor = linalg.cho_factor(matrix, lower=True)
        self.duals = linalg.cho_solve(self.factor, y)

    def mean(self, Z, term=None):
        return (term or self.prior)(Z, self.X) @ self.duals

    def covariance(self, Z):
        cross = self.prior(self.X, Z)
        return self.prior(Z, Z) - cross.T @ linalg.cho_solve(self.factor, cross)

    def std(self, Z):
        return np.sqrt(np.diag(self.covariance(Z)))

    @property
    def likelihood(self):
        logs = np.log(2 * np.pi * np.diag(self.factor[0]) ** 2).sum()
        return -(np.vdot(self.y, self.duals) + logs * self.y[0].size) / 2
