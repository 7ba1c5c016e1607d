"""Propose where to start the search, from exact fits to small blocks of the rows.

Far from the optimum a kernel can ask for a grid that the data never need, so the
search on all rows starts from these proposals. The pilot decides nothing: data with
several scales look different at each density, and only all the rows can tell which
of those kernels is best.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from .._interface.kernel_adapter import KernelAdapter
from .._numerics.data.rows import Rows
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.inference.likelihood import log_likelihood
from .._numerics.solver.dense import DenseSolver
from .._numerics.support.resources import Settings
from .._numerics.support.threads import map_in_threads, single_threaded_blas
from .starts import descend, with_finest_scale, with_plausible_scales

POOL_ROWS = 200_000
# Dense fits cost the cube of these sizes; they make one evaluation take 10 ms.
_SPREAD_ROWS, _PATCHES, _PATCH_ROWS = 400, 4, 150
# A patch sees scales from its spacing to its width, so densities this far apart meet.
_DENSITY_RATIO = 30
# Nats by which chance alone seldom sets two fits to the same rows apart.
_DECISIVE = 8.0
_MAX_PROPOSALS = 6
# Nats a row that noise has to gain before it is advised. A fixed kernel is the user's
# choice, so it has to be off by about 30 standard deviations.
_LEARNED_GAIN, _FIXED_GAIN = 0.1, 500.0


@dataclass(frozen=True)
class _View:
    """Blocks of rows at one density, taken as independent, and their sides (d,)."""

    blocks: list[DenseSolver]
    extent: Array

    def loss(self, theta: Array, kernel: KernelAdapter) -> tuple[float, Array]:
        trial = kernel.with_theta(theta)
        found = [
            log_likelihood(block.with_kernel(trial), order=1) for block in self.blocks
        ]
        value = sum(each.value for each in found)
        return min(-value, 1e30), -np.sum([each.gradient for each in found], axis=0)


def _views(rows: Rows, kernel: KernelAdapter, noise: float) -> list[_View]:
    """Return rows spread over the box, then compact patches at ever higher density."""

    def view(groups: list[Rows]) -> _View:
        sides = np.median([np.ptp(group.X, axis=0) for group in groups], axis=0)
        return _View([DenseSolver(kernel, g, noise, Settings()) for g in groups], sides)

    if len(rows) <= 1.5 * _SPREAD_ROWS:
        return [view([rows])]
    order = np.random.default_rng(0).permutation(len(rows))
    # A few far rows should not squeeze an axis.
    sides = np.ptp(
        np.quantile(rows.X[order[:_SPREAD_ROWS]], [0.05, 0.95], axis=0), axis=0
    )
    sides = np.where(sides > 0, sides, np.maximum(np.ptp(rows.X, axis=0), 1e-300))
    unit = (rows.X[order] - rows.X[order[0]]) / sides
    steps = int(np.ceil(np.log(len(rows) / _SPREAD_ROWS) / np.log(_DENSITY_RATIO)))
    views = [view([rows.load(order[:_SPREAD_ROWS])])]
    for step, size in enumerate(np.geomspace(_SPREAD_ROWS, len(rows), steps + 1)[1:]):
        centres = unit[step * _PATCHES :][: _PATCHES if step == steps - 1 else 2]
        squares = (np.sum((unit[: round(size)] - c) ** 2, axis=1) for c in centres)
        nearest = (np.argpartition(s, _PATCH_ROWS)[:_PATCH_ROWS] for s in squares)
        views.append(view([rows.load(order[chosen]) for chosen in nearest]))
    return views


def _distinct_optima(
    view: _View, kernel: KernelAdapter, tries: list[tuple[Array, float]]
) -> list[tuple[float, Array]]:
    """Return the (loss, theta) that descents end at, best first and each once."""
    bounds = kernel.wrapped.bounds
    loss = partial(view.loss, kernel=kernel)
    ends = map_in_threads(lambda each: descend(loss, *each, bounds), tries)
    distinct: list[tuple[float, Array]] = []
    for end in sorted(ends, key=lambda end: end[0]):
        if not distinct or end[0] > distinct[-1][0] + 1:
            distinct.append(end)
    return distinct


@single_threaded_blas()
def propose(
    rows: Rows,
    kernel: KernelAdapter,
    starts: list[Array],
    scaling: Scaling,
    noise: float,
) -> list[Array]:
    """Return the best theta for all densities at once, then its serious rivals."""
    views = _views(replace(rows, y=scaling.apply(rows.y)), kernel, noise)
    joint = _View([block for view in views for block in view.blocks], views[0].extent)
    # A free first step, as scikit-learn takes, can reach a better optimum, or land on
    # the plateau where the kernel is white noise.
    tries = [(starts[0], 2.0), *((theta, np.inf) for theta in starts)]
    plausible = with_plausible_scales(kernel, starts[0], joint.extent)
    if np.abs(plausible - starts[0]).max() > 1:
        tries.append((plausible, 2.0))
    optima = _distinct_optima(joint, kernel, tries)
    least, best = optima[0]
    proposals = [best]
    for view in views:
        finest = with_finest_scale(
            kernel, best, view.extent, len(view.blocks[0].places)
        )
        tries = [(best, 2.0), (finest, 2.0)]
        loss, theta = _distinct_optima(view, kernel, tries)[0]
        if all(view.loss(known, kernel)[0] > loss + _DECISIVE for known in proposals):
            proposals.append(theta)
    proposals += [theta for loss, theta in optima[1:] if loss < least + 3 * _DECISIVE]
    return proposals[:_MAX_PROPOSALS]


@single_threaded_blas()
def missing_noise(
    rows: Rows,
    kernel: KernelAdapter,
    theta: Array | None,
    scaling: Scaling,
    noise: float,
) -> float | None:
    """Return the std of the noise that the rows call for, if they clearly do.

    ``theta`` is the best that the kernel has found without it, or None if it is fixed.
    """
    rows = replace(rows, y=scaling.apply(rows.y))
    blocks = [block for view in _views(rows, kernel, noise) for block in view.blocks]
    joint = _View(blocks, np.ptp(rows.X, axis=0))
    size = rows.n_outputs * sum(len(block.rows) for block in blocks)
    variance = rows.without_covariates().y.var(axis=0).mean()
    best, least_gain = (
        (kernel.theta, _FIXED_GAIN) if theta is None else (theta, _LEARNED_GAIN)
    )
    without = joint.loss(best, kernel)[0]
    # A fixed kernel that suits the rows is not worth a search for noise.
    if not variance or (
        theta is None and without < size * (least_gain + np.log(variance) / 2)
    ):
        return None
    white = WhiteKernel(0.1 * variance, (1e-10 * variance, 10 * variance))
    noisy = replace(kernel, wrapped=kernel.wrapped + white)
    bounds = noisy.wrapped.bounds
    start = with_plausible_scales(noisy, noisy.theta, joint.extent)
    if theta is None:
        start = noisy.theta
        bounds[:-1] = start[:-1, None]
    loss, found = descend(partial(joint.loss, kernel=noisy), start, 4.0, bounds)
    return float(np.exp(found[-1] / 2)) if without - loss > least_gain * size else None
