"""The terms' variances, slopes and averages, for any `Predictor`.

Points have the user's columns, and results are in the kernel's units.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._interface.inputs import as_float
from .._interface.kernel_adapter import KernelAdapter
from .._interface.kernel_frame import summands
from .._numerics.fourier.hartley import Array
from .._numerics.solver.cg import row_dots
from .._numerics.solver.queries import Averages, FieldSlopes, TermValues, Values
from .._numerics.support.threads import single_threaded_blas
from .base import Predictor, in_chunks

_CHUNK = 2**21
# A difference spans at most these shares of a length scale, and of what rows resolve.
_OF_SCALE, _OF_RESOLUTION = 1e-5, 1e-3


def _chunk_rows(model: Predictor, width: int) -> int:
    """Return the rows of a chunk, for so many queries at each."""
    most = model.settings.dense_memory / 4 / (256 * width)
    return int(np.clip(most, 256, _CHUNK // width + 1))


def _variance(model: Predictor, queries: Values, Z: Array | None) -> Array:
    values = model.variance_of(queries)
    if Z is not None:
        spread = model.effect_spread(queries, Z, values)
        values += row_dots(spread, spread)
    return values


def _term_variances(model: Predictor, columns: Array) -> Array:
    latent = model.without_noise
    kernel = latent.kernel_for(columns)
    (X, Z), terms = kernel.points(columns), kernel.terms
    values = np.empty((len(X), len(terms)))
    for own, noisy, clean in zip(
        values.T, summands(model.fitted_kernel), terms, strict=True
    ):
        own[:] = noisy.diag(columns) - clean.wrapped.diag(columns)
    fields = [place for place, term in enumerate(terms) if not term.is_nothing]
    if len(fields) == 1:
        values[:, fields[0]] += latent.variance(columns)
        return values
    for place in fields:
        term, share = TermValues(terms[place], X, [*terms], place), None
        if Z is not None:
            # Terms that share a covariate know its effect only as a sum.
            share = term.kernel.effects / (kernel.effects + 1e-300)
            values[:, place] += Z**2 @ (share * (1 - share) * kernel.effects)
        values[:, place] += _variance(latent, term, None if Z is None else share * Z)
    return values


@single_threaded_blas()
def term_variances(model: Predictor, X: Array) -> Array:
    """Return each term's variance (n, n_terms), with its white noise."""
    shape = model.component_shape[:1]
    return in_chunks(partial(_term_variances, model), X, _chunk_rows(model, 2), shape)


def _lengths_and_steps(
    model: Predictor, kernel: KernelAdapter, X: Array
) -> tuple[Array, Array]:
    """Return the finest length (d,) in the mean along each axis, and steps to suit."""
    scales = np.minimum(kernel.shortest_scales(X[0]), model.extent_for(kernel))
    lengths = np.minimum(scales, model.resolution)
    return lengths, np.minimum(_OF_SCALE * scales, _OF_RESOLUTION * lengths)


def require_slopes(model: Predictor, n_columns: int) -> None:
    """Raise unless the field has a slope by each of so many columns."""
    kernel = model.kernel_for(columns := np.zeros((1, n_columns)))
    kernel.shortest_scales(kernel.points(columns)[0][0])


def _slopes(model: Predictor, columns: Array) -> Array:
    kernel = model.kernel_for(columns)
    X = kernel.points(columns)[0]
    shape = *columns.shape, len(model.scaling.scale)
    lengths, steps = _lengths_and_steps(model, kernel, X)
    if (mean := model.slope_mean(lengths, steps)) is None:
        return np.zeros(shape)
    gradient = mean.gradient(X, steps)
    if kernel.frame is None:
        return gradient
    found = np.empty(shape)
    for column in range(columns.shape[1]):
        on_axes, of_covariates = kernel.tangents(columns, column)
        found[:, column] = np.einsum("nd,ndk->nk", on_axes, gradient)
        if of_covariates is not None and mean.effects is not None:
            found[:, column] += of_covariates @ mean.effects.T
    return found


@single_threaded_blas()
def slopes(model: Predictor, X: Array) -> Array:
    """Return the mean's derivatives (n, n_columns, k)."""
    shape = X.shape[1], len(model.scaling.scale)
    return in_chunks(partial(_slopes, model), X, _chunk_rows(model, shape[0]), shape)


def _slope_variances(model: Predictor, columns: Array) -> Array:
    kernel, values = model.kernel_for(columns), np.zeros(columns.shape)
    X, Z = kernel.points(columns)
    moving, directions, covariates = [], [], []
    for column in range(columns.shape[1]):
        on_axes, of_covariates = kernel.tangents(columns, column)
        if on_axes.any():
            moving.append(column)
            directions.append(on_axes)
            covariates.append(of_covariates)
        elif of_covariates is not None:
            spread = of_covariates @ model.effect_covariance_root
            values[:, column] = row_dots(spread, spread)
    if not moving:
        return values
    lengths, steps = _lengths_and_steps(model, kernel, X)
    along = np.hstack(directions).reshape(-1, X.shape[1])
    units = 1 / np.linalg.norm(along / lengths, axis=1, keepdims=True)
    queries = FieldSlopes(kernel, np.repeat(X, len(moving), 0), units * along, steps)
    if Z is not None:
        Z = units * np.hstack(covariates).reshape(-1, Z.shape[1])  # type: ignore[arg-type]
    found = _variance(model, queries, Z) / units[:, 0] ** 2
    values[:, moving] = found.reshape(len(X), -1)
    return values


@single_threaded_blas()
def slope_variances(model: Predictor, X: Array) -> Array:
    """Return the variances (n, n_columns) of the field's derivatives."""
    of_chunk = partial(_slope_variances, model.without_noise)
    return in_chunks(of_chunk, X, _chunk_rows(model, X.shape[1]), X.shape[1:])


@single_threaded_blas()
def average_variances(model: Predictor, averages: Averages) -> Array:
    """Return the variances (n,) of the field's averages over the user's points."""
    latent, values = model.without_noise, np.empty(len(averages))
    alone = np.diff(averages.starts) == 1
    if alone.any():
        values[alone] = latent.variance(averages[np.flatnonzero(alone)].X)
    if not alone.all():
        others = averages[np.flatnonzero(~alone)]
        X, Z = latent.kernel_for(others.X).points(as_float(others.X))
        values[~alone] = latent.average_variance(
            Averages(X, others.weights, others.starts), Z
        )
    return values
