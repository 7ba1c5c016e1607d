"""Starts of a search that are scaled to the rows, and descents that stay near them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._interface.kernel_adapter import KernelAdapter
from .._numerics.fourier.hartley import Array

# Two steps that gain fewer nats than this end a descent; a proposal needs no more.
_SETTLED = 0.1


def length_scales(
    kernel: KernelAdapter, extent: Array, name: str = "length_scale"
) -> list[tuple]:
    """Return each free length scale's place in theta, and the log of the box's side."""
    side = np.where(extent > 0, extent, extent.max() or 1)
    return [
        (
            place,
            np.log(
                side[axes]
                if place.stop - place.start == len(axes)
                else side[axes].max()
            ),
        )
        for place, axes in kernel.places_of(name)
    ]


def with_turns(kernel: KernelAdapter, theta: Array) -> list[Array]:
    """Return theta with its angles turned by 45 degrees, if it has any.

    That far from the best angle, equal length scales are a saddle point.
    """
    theta, angles = theta.copy(), kernel.places_of("angle")
    for place, _ in angles:
        theta[place] += np.pi / 4
    return [np.clip(theta, *kernel.wrapped.bounds.T)] if angles else []


def with_plausible_scales(kernel: KernelAdapter, theta: Array, extent: Array) -> Array:
    """Return theta with each length scale brought near the size of the box."""
    theta = theta.copy()
    for place, side in length_scales(kernel, extent):
        theta[place] = np.clip(theta[place], side - np.log(30), side)
    return np.clip(theta, *kernel.wrapped.bounds.T)


def two_spacings(count: int, extent: Array) -> float:
    """Return the log of two spacings of so many rows, over the side of their box."""
    return float(np.log(2) - np.log(count) / max(1, np.count_nonzero(extent)))


def with_finest_scale(
    kernel: KernelAdapter, theta: Array, extent: Array, count: int
) -> Array:
    """Return theta with its shortest length scale at two spacings of so many rows."""
    theta, scales = theta.copy(), length_scales(kernel, extent)
    if scales:
        place, side = min(scales, key=lambda scale: np.mean(theta[scale[0]] - scale[1]))
        theta[place] = side + two_spacings(count, extent)
    return np.clip(theta, *kernel.wrapped.bounds.T)


def descend(
    loss: Callable[[Array], tuple[float, Array]],
    theta: Array,
    reach: float,
    bounds: Array,
) -> tuple[float, Array]:
    """Run L-BFGS-B in boxes of this half-width, moving on while it ends at a side."""
    losses = [np.inf]

    def stop_if_settled(intermediate_result: optimize.OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > 2 and losses[-3] - losses[-1] < _SETTLED:
            raise StopIteration

    for _ in range(20):
        del losses[1:]
        found = optimize.minimize(
            loss,
            theta,
            method="L-BFGS-B",
            jac=True,
            callback=stop_if_settled,
            bounds=np.clip(bounds, theta[:, None] - reach, theta[:, None] + reach),
            options={"maxfun": 150, "ftol": 1e-4},
        )
        moved, theta = np.abs(found.x - theta).max(), found.x
        if moved < 0.999 * reach:
            break
    return float(found.fun), theta
