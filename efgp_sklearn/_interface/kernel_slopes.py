"""A scikit-learn kernel's derivatives, as points X (n, d) move in directions (n, d).

They give the covariances of the field's slope. White noise has no slope, and is left
out.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._numerics.data.rows import chunks
from .._numerics.data.sphere import unit_tangents
from .._numerics.fourier.hartley import Array
from .._wrapper import Wrapper
from ..kernels import Columns, LonLat, Rotated
from . import leaf_blocks
from .kernel_blocks import block
from .leaf_kernels import MATERN, leaf_of, reach_of
from .subclasses import is_a

# A difference of a built-in kernel spans this share of its length scale.
_STEP = 1e-5
# One of a user's kernel spans a change of about this share of the variance.
_OWN_CHANGE = 1e-6
# Over a tenth of that step, a field with a slope changes by a hundredth as much.
_LEAST_FALL = 90


class Jet(NamedTuple):
    """At each point: the variance of the field, of its slope, and their covariance.

    ``rate`` is the inverse of the shortest length scale along the direction.
    """

    variance: Any
    of_slope: Any = 0.0
    covariance: Any = 0.0
    rate: Any = 0.0


def _is_wrapper(kernel: sk.Kernel) -> bool:
    return is_a(kernel, Columns) or is_a(kernel, LonLat) or is_a(kernel, Rotated)


def _inner(kernel: Wrapper, X: Array, directions: Array) -> tuple[Array, Array]:
    """Return the points and directions that a wrapper's kernel sees."""
    if isinstance(kernel, LonLat):
        return kernel._mapped(X), kernel.radius * unit_tangents(X, directions)
    return kernel._mapped(X), kernel._mapped(directions)


def _too_rough(kernel: sk.Kernel) -> ValueError:
    return ValueError(
        f"{kernel} is too rough for a slope: its functions have no derivative. Use a "
        "smoother kernel, such as a Matern with nu above 1, or take differences of "
        "predict over a distance that matters to you."
    )


def _paired(kernel: sk.Kernel, X: Array, Y: Array) -> Array:
    """Return the kernel (n,) between each point and its partner."""
    return np.concatenate([np.diag(kernel(X[p], Y[p])) for p in chunks(len(X), 64)])


def _own_step(kernel: sk.Kernel, origin: Array, unit: Array) -> float:
    """Return the step along a unit vector (d,) that suits a user's kernel."""
    steps = 10.0 ** np.arange(12, -17, -1, dtype=float)
    points = np.vstack([origin, origin + steps[:, None] * unit])
    with np.errstate(all="ignore"):
        matrix = kernel(points, points.copy())
    changes = matrix[0, 0] + np.diag(matrix)[1:] - 2 * matrix[0, 1:]
    large = np.flatnonzero(~(changes[:-2] <= _OWN_CHANGE * matrix[0, 0]))
    first = large.max(initial=-1) + 1
    if len(large) and not changes[first] > _LEAST_FALL * changes[first + 1] > 0:
        raise _too_rough(kernel)
    return float(steps[first])


def _own_steps(kernel: sk.Kernel, X: Array, directions: Array) -> Array:
    """Return such steps (n,), in units of the directions."""
    used = directions.any(axis=0)
    steps = [_own_step(kernel, X[0], unit) for unit in np.eye(X.shape[1])[used]]
    rates = np.abs(directions[:, used] / steps).max(axis=1)
    return 1 / np.where(rates, rates, 1)


def _own_jet(kernel: sk.Kernel, X: Array, directions: Array) -> Jet:
    steps = _own_steps(kernel, X, directions)
    ahead, behind = (X + sign * steps[:, None] * directions for sign in (1, -1))
    first, second, across = (
        _paired(kernel, *pair)
        for pair in ((ahead, ahead), (behind, behind), (ahead, behind))
    )
    return Jet(
        _paired(kernel, X, X),
        (first + second - 2 * across) / (2 * steps) ** 2,
        (first - second) / (4 * steps),
        _OWN_CHANGE**0.5 / steps,
    )


def _leaf_jet(kernel: sk.Kernel, X: Array, directions: Array) -> Jet:
    leaf = leaf_of(kernel)
    if is_a(kernel, sk.DotProduct):
        along = np.sum(X * directions, axis=1)
        return Jet(kernel.diag(X), np.sum(directions**2, axis=1), along)
    if leaf is None:
        moves = directions.any()
        return _own_jet(kernel, X, directions) if moves else Jet(_paired(kernel, X, X))
    if leaf.rates is None:
        return Jet(block(kernel, X[:1], X[:1], None)[0])
    if not directions.any():
        return Jet(1.0)
    if np.isinf(rates := leaf.rates(kernel)).any():
        raise _too_rough(kernel)
    squares = directions**2 @ np.broadcast_to(np.square(rates), X.shape[1])
    return Jet(1.0, squares, 0.0, np.sqrt(squares))


def jet(kernel: sk.Kernel, X: Array, directions: Array) -> Jet:
    """Return a kernel's `Jet`; raise `ValueError` if its functions have no slope."""
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        a, b = (jet(part, X, directions) for part in (kernel.k1, kernel.k2))
        rate = np.maximum(a.rate, b.rate)
        if is_a(kernel, sk.Sum):
            return Jet(*(x + y for x, y in zip(a, b, strict=True)))._replace(rate=rate)
        return Jet(
            a.variance * b.variance,
            a.of_slope * b.variance
            + a.variance * b.of_slope
            + 2 * a.covariance * b.covariance,
            a.covariance * b.variance + a.variance * b.covariance,
            rate,
        )
    if is_a(kernel, sk.Exponentiation):
        base, power = jet(kernel.kernel, X, directions), kernel.exponent
        variance = np.maximum(base.variance, 1e-100)
        factor = power * variance ** (power - 1)
        of_slope = base.of_slope + (power - 1) * base.covariance**2 / variance
        return Jet(
            base.variance**power, factor * of_slope, factor * base.covariance, base.rate
        )
    if _is_wrapper(kernel):
        return jet(kernel.kernel, *_inner(kernel, X, directions))
    return _leaf_jet(kernel, X, directions)


def _leaf_slopes(kernel: sk.Kernel, X: Array, directions: Array, Y: Array) -> Array:
    if is_a(kernel, sk.DotProduct):
        return directions @ Y.T
    if (leaf := leaf_of(kernel)) is MATERN:
        return leaf_blocks.matern_slope(kernel, X, directions, Y)
    if leaf:
        # A far origin would round the differences away.
        X, Y, rates = X - Y[0], Y - Y[0], _leaf_jet(kernel, X, directions).rate
        steps = _STEP / np.where(rates, rates, 1)[:, None]
    else:
        steps = _own_steps(kernel, X, directions)[:, None]
    ahead, behind = (
        block(kernel, X + sign * steps * directions, Y, None)[0] for sign in (1, -1)
    )
    return (ahead - behind) / (2 * steps)


def slope_block(kernel: sk.Kernel, X: Array, directions: Array, Y: Array) -> Any:
    """Return the covariance (n, m) of the slopes at X with the field at Y, or zero."""

    def times(slopes: Any, other: sk.Kernel, power: float = 1) -> Any:
        if not np.ndim(slopes):
            return 0.0
        return slopes * block(other, X, Y, None)[0] ** power

    if not directions.any() or reach_of(kernel) in ("constant", "white"):
        return 0.0
    if is_a(kernel, sk.Sum) or is_a(kernel, sk.Product):
        one, two = (slope_block(k, X, directions, Y) for k in (kernel.k1, kernel.k2))
        if is_a(kernel, sk.Sum):
            return one + two
        return times(one, kernel.k2) + times(two, kernel.k1)
    if is_a(kernel, sk.Exponentiation):
        base, power = slope_block(kernel.kernel, X, directions, Y), kernel.exponent
        return power * times(base, kernel.kernel, power - 1)
    if _is_wrapper(kernel):
        given = *_inner(kernel, X, directions), kernel._mapped(Y)
        return slope_block(kernel.kernel, *given)
    return _leaf_slopes(kernel, X, directions, Y)
