"""Learn a kernel's hyperparameters on the Fourier path."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ._core.data.rows import Rows
from ._core.fourier.hartley import Array
from ._core.likelihood.objective import Objective
from ._core.likelihood.search import INFEASIBLE, Optimum, maximise, may_beat
from ._core.plan.dataset import Dataset
from ._covariance import KernelCovariance
from ._custom_search import Candidate, starting_points
from ._messages import bounds_reached
from ._options import Options
from ._pilot import POOL_ROWS, propose, with_plausible_scales

# Where scikit-learn can search too, the user's start gets a climb of its own.
_ALWAYS_CLIMB_START = 10_000


@dataclass(frozen=True)
class Learned:
    """A learned kernel, warnings, and whether the grid's limit decided the search."""

    covariance: KernelCovariance
    notes: list[str]
    limited: bool


def pilot_starts(
    covariance: KernelCovariance, dataset: Dataset, options: Options
) -> list[Array]:
    """Return where to start the search on all rows."""
    starts = starting_points(covariance.kernel, options.restarts, options.random_state)
    starts[0] = np.clip(starts[0], *covariance.kernel.bounds.T)
    if dataset.source is None:
        return starts
    options.settings.report("search: pilot fit on a sample of the rows")
    pilot = partial(
        propose,
        covariance=covariance,
        starts=starts,
        scaling=dataset.scaling,
        noise=options.positive_noise,
    )
    return dataset.source.on_sample(pilot, POOL_ROWS)


def _nearest_held(
    objective: Objective, covariance: KernelCovariance, theta: Array
) -> Array:
    """Return theta, or the nearest kernel that a grid can hold."""
    extent = objective.dataset.design.box.extent
    plausible = with_plausible_scales(covariance, theta, extent)
    trials = (theta + share * (plausible - theta) for share in (0, 0.25, 0.5, 0.75))
    return next(filter(objective.can_hold, trials), plausible)


def _default_search(
    objective: Objective, covariance: KernelCovariance, starts: list[Array]
) -> Optimum:
    """Climb from each start, and end no lower than the user's own kernel."""
    bounds = covariance.kernel.bounds
    own = np.clip(covariance.theta, *bounds.T)
    starts = [_nearest_held(objective, covariance, theta) for theta in starts]
    if any(np.array_equal(own, theta) for theta in starts):
        return maximise(objective, starts, bounds)
    if objective.dataset.design.count <= _ALWAYS_CLIMB_START:
        return maximise(objective, starts + [own] * objective.can_hold(own), bounds)
    best = maximise(objective, starts, bounds)
    if not may_beat(objective, own, best):
        return best
    return max(best, maximise(objective, [own], bounds), key=lambda end: end.value)


def _custom_search(
    objective: Objective, covariance: KernelCovariance, options: Options, pilot: Array
) -> Optimum:
    # Wild trial steps get a few times the grid that a sensible kernel needs, no more.
    objective.limit_effort_near(pilot)

    def likelihood(theta: Array, gradient: bool) -> tuple[float, Array]:
        try:
            found = objective.evaluate(theta, level=1, order=int(gradient))
        except INFEASIBLE:
            return -np.inf, np.zeros(len(theta))
        options.settings.report(f"search: log likelihood {found.value:.2f}")
        return found.value, found.gradient

    source, scaling = objective.dataset.source, objective.dataset.scaling
    rows = source if isinstance(source, Rows) else None
    theta = options.search(
        Candidate.of("efgp", covariance.kernel, rows, scaling, likelihood)
    )
    value = likelihood(theta, gradient=False)[0]
    return Optimum(
        theta, value, bool(objective.plan and objective.plan.exhausted), converged=True
    )


def learn(
    covariance: KernelCovariance,
    dataset: Dataset,
    options: Options,
    starts: list[Array],
) -> Learned:
    """Maximise the likelihood of all the rows, from these starts."""
    objective = Objective(covariance, dataset, options.positive_noise, options.settings)
    if options.subclass or callable(options.optimizer):
        best = _custom_search(objective, covariance, options, starts[0])
    else:
        best = _default_search(objective, covariance, starts)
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
    return Learned(learned, notes, best.limited)
