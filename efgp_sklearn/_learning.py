"""Learn a kernel's hyperparameters on the Fourier path."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize
from sklearn.utils import check_random_state

from ._core.data.rows import Rows
from ._core.data.survey import Scaling
from ._core.fourier.hartley import Array
from ._core.likelihood.objective import Objective
from ._core.likelihood.search import INFEASIBLE, Optimum, maximise
from ._core.plan.dataset import Dataset
from ._core.resources import TooLargeError
from ._core.threads import single_threaded_blas
from ._covariance import KernelCovariance
from ._dense import DenseLikelihood
from ._messages import bounds_reached
from ._options import Options

_POOL, _SPREAD_ROWS, _PATCHES, _PATCH_ROWS = 200_000, 400, 4, 150
_MAX_CLIMBS = 3


def starting_points(covariance: KernelCovariance, options: Options) -> list[Array]:
    """Return the kernel's own theta, then a log-uniform draw for each restart."""
    bounds = covariance.kernel.bounds
    if options.restarts and not np.isfinite(bounds).all():
        raise ValueError(
            "Multiple optimizer restarts (n_restarts_optimizer>0) requires that all "
            "bounds are finite."
        )
    rng = check_random_state(options.random_state)
    draws = [rng.uniform(*bounds.T) for _ in range(options.restarts)]
    return [np.clip(covariance.theta, *bounds.T), *draws]


def _with_plausible_scales(
    covariance: KernelCovariance, theta: Array, extent: Array
) -> Array:
    """Return theta with each length scale brought near the size of the box."""
    theta, side = theta.copy(), np.where(extent > 0, extent, extent.max() or 1)
    free = (p for p in covariance.kernel.hyperparameters if not p.fixed)
    start = 0
    for parameter in free:
        place = slice(start, start := start + parameter.n_elements)
        if parameter.name.endswith("length_scale"):
            sides = side if parameter.n_elements == len(side) else side.max()
            theta[place] = np.clip(theta[place], np.log(sides / 30), np.log(sides))
    return np.clip(theta, *covariance.kernel.bounds.T)


def _pilot_blocks(rows: Rows) -> list[Rows]:
    """Return rows spread over the box, and compact patches for the finest scales."""
    if len(rows) <= 1.5 * _SPREAD_ROWS:
        return [rows]
    rng = np.random.default_rng(0)
    spread = rng.choice(len(rows), _SPREAD_ROWS, replace=False)
    unit = (rows.X - rows.X[0]) / np.maximum(np.ptp(rows.X, axis=0), 1e-300)
    distances = (np.sum((unit - unit[i]) ** 2, axis=1) for i in spread[:_PATCHES])
    patches = [np.argpartition(d, _PATCH_ROWS)[:_PATCH_ROWS] for d in distances]
    return [rows.load(chosen) for chosen in (spread, *patches)]


def _descend(
    loss: Callable[[Array], Any], theta: Array, bounds: Array, reach: float
) -> tuple[float, Array]:
    """Run L-BFGS-B in boxes of this half-width, moving on while it ends at a side."""
    for _ in range(20):
        box = np.clip(bounds, theta[:, None] - reach, theta[:, None] + reach)
        options = {"maxfun": 150, "ftol": 1e-6}
        found = optimize.minimize(
            loss, theta, method="L-BFGS-B", jac=True, bounds=box, options=options
        )
        moved, theta = np.abs(found.x - theta).max(), found.x
        if moved < 0.999 * reach:
            break
    return float(found.fun), theta


def _pilot(
    rows: Rows,
    covariance: KernelCovariance,
    starts: list[Array],
    scaling: Scaling,
    noise: float,
) -> list[Array]:
    rows = replace(rows, y=scaling.apply(rows.y))
    blocks = [DenseLikelihood.merging(block, noise) for block in _pilot_blocks(rows)]
    bounds = covariance.kernel.bounds

    def loss(theta: Array) -> tuple[float, Array]:
        trial = covariance.with_theta(theta)
        values, gradients = zip(*(block(trial) for block in blocks), strict=True)
        return min(-sum(values), 1e30), -np.sum(gradients, axis=0)

    # A free first step can land on the plateau where the kernel is white noise.
    tries = [(starts[0], 2.0), *((theta, np.inf) for theta in starts)]
    plausible = _with_plausible_scales(covariance, starts[0], np.ptp(rows.X, axis=0))
    if np.abs(plausible - starts[0]).max() > 1:
        tries.append((plausible, 2.0))
    with single_threaded_blas():
        ends = [_descend(loss, theta, bounds, reach) for theta, reach in tries]
    ends.sort(key=lambda end: end[0])
    distinct = [ends[0]]
    for end in ends[1:]:
        apart = all(end[0] > kept[0] + 0.1 for kept in distinct)
        if apart and end[0] < ends[0][0] + 5:
            distinct.append(end)
    return [theta for _, theta in distinct[: 1 + (len(starts) > 1) * (_MAX_CLIMBS - 1)]]


def pilot_starts(
    covariance: KernelCovariance, dataset: Dataset, options: Options
) -> list[Array]:
    """Return where to start the search: the best exact fits to a thousand rows.

    Far from the optimum a kernel can ask for a grid that the data never need.
    """
    starts = starting_points(covariance, options)
    if dataset.source is None:
        return starts
    options.settings.report("search: pilot fit on a sample of the rows")
    pilot = partial(
        _pilot,
        covariance=covariance,
        starts=starts,
        scaling=dataset.scaling,
        noise=options.positive_noise,
    )
    return dataset.source.on_sample(pilot, _POOL)


def _climb(objective: Objective, covariance: KernelCovariance, theta: Array) -> Optimum:
    """Climb from theta, or from the nearest kernel that a grid can hold."""
    bounds = covariance.kernel.bounds
    plausible = _with_plausible_scales(
        covariance, theta, objective.dataset.design.box.extent
    )
    for share in (0, 0.25, 0.5, 0.75):
        start = theta + share * (plausible - theta)
        if objective.can_hold(start):
            return maximise(objective, start, bounds)
    return maximise(objective, plausible, bounds)


def _call_optimizer(
    objective: Objective, covariance: KernelCovariance, options: Options, pilot: Array
) -> Optimum:
    # Wild trial steps get a few times the grid that a sensible kernel needs, no more.
    objective.limit_effort_near(pilot)

    def loss(theta: Array, eval_gradient: bool = True) -> Any:
        theta = np.asarray(theta, dtype=float)
        try:
            found = objective.evaluate(theta, level=1, order=int(eval_gradient))
            value, gradient = found.value, found.gradient
        except INFEASIBLE:
            value, gradient = -np.inf, np.zeros(len(theta))
        options.settings.report(f"search: log likelihood {value:.2f}")
        return (-value, -gradient) if eval_gradient else -value

    bounds = covariance.kernel.bounds
    ends = [
        options.optimizer(loss, theta, bounds=bounds)
        for theta in starting_points(covariance, options)
    ]
    theta = np.asarray(min(ends, key=lambda end: end[1])[0], dtype=float)
    value = -loss(theta, eval_gradient=False)
    return Optimum(
        theta, value, bool(objective.plan and objective.plan.exhausted), converged=True
    )


def learn(
    covariance: KernelCovariance,
    dataset: Dataset,
    options: Options,
    starts: list[Array],
) -> tuple[KernelCovariance, list[str], bool]:
    """Return the learned kernel, warnings, and whether the grid's limit decided it."""
    objective = Objective(covariance, dataset, options.positive_noise, options.settings)
    if callable(options.optimizer):
        best = _call_optimizer(objective, covariance, options, starts[0])
    else:
        optima, failure = [], None
        for theta in starts:
            try:
                optima.append(_climb(objective, covariance, theta))
            except TooLargeError as error:
                failure = error
        if failure and not optima:
            raise failure
        best = max(optima, key=lambda optimum: optimum.value)
    learned = KernelCovariance(
        covariance.kernel.clone_with_theta(best.theta), covariance.ndim
    )
    notes = bounds_reached(learned.kernel)
    if best.limited:
        notes.append(
            f"The limit of the Fourier grid decided the search, so {learned.kernel} "
            "may not be the best. Raise max_memory, add a WhiteKernel or more noise, "
            "or raise the lower bounds of the length scales and the noise level. A "
            "stream needs a starting kernel nearer to the data's."
        )
    if not best.converged:
        notes.append(
            "The search ran out of steps. Fit again from kernel_, or fix "
            "the hyperparameters that the data do not determine."
        )
    return learned, notes, best.limited
