"""A latent model's predictions of y. The kernel's white noise counts as noise."""

from __future__ import annotations

import numpy as np

from .._numerics.fourier.hartley import Array
from .._numerics.laplace.families import Response, StudentT
from .laplace import LaplaceModel


def _family(model: LaplaceModel) -> Response:
    family = model.specification.family
    assert isinstance(family, Response)
    return family


def mean(model: LaplaceModel, X: Array) -> Array:
    """Return the expected y (n,)."""
    if isinstance(family := _family(model), StudentT):
        # The identity link needs no variance.
        return model.mean(X)
    return family.moments(model.mean(X), model.variance(X))[0]


def mean_and_std(model: LaplaceModel, noise: bool, X: Array) -> Array:
    """Return the expected y and a std (n, 2): of a new y, or of the expected one."""
    family, latent, white = _family(model), model.mean(X), model.white(X)
    field = model.field_variance(X)
    expected, variance = family.moments(latent, field + white)
    if noise:
        variance = variance + family.noise(expected, variance + expected**2)
    else:
        variance = family.moments(family.averaged(latent, white), field)[1]
    return np.column_stack([expected, np.sqrt(variance)])


def samples(
    model: LaplaceModel, X: Array, count: int, rng: np.random.RandomState, noise: bool
) -> Array:
    """Return draws (n, count) of new y, or else of the expected ones."""
    family, latent = _family(model), model.field_samples(X, count, rng)
    white = np.broadcast_to(model.white(X), len(X))[:, None]
    if not noise:
        return family.moments(latent, white)[0]
    latent += np.sqrt(white) * rng.standard_normal(latent.shape)
    return family.draw(family.moments(latent, 0 * white)[0], rng)
