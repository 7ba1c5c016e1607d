"""Learn a kernel's hyperparameters on the Fourier path."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._interface.custom_search import Candidate, starting_points
from .._interface.kernel_adapter import KernelAdapter
from .._interface.kernel_parts import with_fixed_smoothness
from .._interface.messages import bounds_reached, warn, warn_of_missing_noise
from .._interface.options import Options
from .._numerics.data.dataset import Dataset
from .._numerics.fourier.hartley import Array
from .._numerics.inference.likelihood_plans import LikelihoodPlans
from .._numerics.inference.objective import Objective
from .._numerics.inference.search import (
    INFEASIBLE,
    Optimum,
    maximise,
)
from .._numerics.line.solver import LineSolver
from .._numerics.plan.problem import Problem
from .._numerics.support import progress
from .pilot import POOL_ROWS, missing_noise, propose
from .starts import with_plausible_scales, with_turns

# Up to this, alpha only steadies a factorisation; scikit-learn's default is 1e-10.
_JITTER = 1e-9
# With fewer rows any fit is quick, and stays as quiet as scikit-learn's.
_ADVISED_ROWS = 800


def pilot_starts(
    kernel: KernelAdapter, dataset: Dataset, options: Options
) -> list[Array]:
    """Return where to start the search on all rows."""
    starts = starting_points(kernel.wrapped, options.restarts, options.random_state)
    starts[0] = np.clip(starts[0], *kernel.wrapped.bounds.T)
    starts += with_turns(kernel, starts[0])
    if dataset.source is None:
        return starts
    progress.bar("search").advance(0, "pilot fit")
    options.settings.report("search: pilot fit on a sample of the rows")
    # Each new nu takes a table, which costs more than the pilot's blocks do.
    fixed = replace(kernel, wrapped=with_fixed_smoothness(kernel.wrapped))
    kept = np.ones(len(kernel.theta), bool)
    for place, _ in (
        kernel.places_of("nu") if fixed.wrapped is not kernel.wrapped else ()
    ):
        kept[place] = False
    if not kept.any():
        return starts
    pilot = partial(
        propose,
        kernel=fixed,
        starts=[start[kept] for start in starts],
        scaling=dataset.scaling,
        noise=options.positive_noise,
    )
    found = dataset.source.on_sample(pilot, POOL_ROWS)
    proposals = np.tile(starts[0], (len(found), 1))
    proposals[:, kept] = found
    return [*proposals]


def advise_on_noise(
    kernel: KernelAdapter, dataset: Dataset, options: Options, starts: list[Array]
) -> None:
    """Warn now, before the long steps, if noisy rows meet a model without noise."""
    rows = dataset.rows
    if rows is None or rows.reweights or kernel.white or len(rows) < _ADVISED_ROWS:
        return
    if options.noise <= _JITTER:
        theta, scaling = starts[0] if starts else None, dataset.scaling
        sample = rows.sample(POOL_ROWS if starts else _ADVISED_ROWS)
        if found := missing_noise(
            sample, kernel, theta, scaling, options.positive_noise
        ):
            warn_of_missing_noise(found * float(scaling.scale.mean()), options.noise)


def _nearest_held(objective: Objective, kernel: KernelAdapter, theta: Array) -> Array:
    """Return theta, or the nearest kernel that a grid can hold."""
    extent = objective.problem.dataset.geometry.box.extent
    plausible = with_plausible_scales(kernel, theta, extent)
    trials = (theta + share * (plausible - theta) for share in (0, 0.25, 0.5, 0.75))
    return next(filter(objective.can_hold, trials), plausible)


def _default_search(
    objective: Objective, kernel: KernelAdapter, starts: list[Array]
) -> Optimum:
    """Climb from each start, and end no lower than the user's own kernel."""
    bounds = kernel.wrapped.bounds
    own = np.clip(kernel.theta, *bounds.T)
    starts = [_nearest_held(objective, kernel, theta) for theta in starts]
    return maximise(objective, starts, bounds, own)


def custom_search(
    objective: Objective, kernel: KernelAdapter, options: Options, pilot: Array
) -> Optimum:
    """Return the optimum that the user's optimizer or subclass finds."""
    # Wild trial steps get a few times the grid that a sensible kernel needs, no more.
    objective.limit_effort_near(pilot)

    def likelihood(theta: Array, gradient: bool) -> tuple[float, Array]:
        try:
            found = objective.evaluate(theta, level=1, order=int(gradient))
        except INFEASIBLE:
            return -np.inf, np.zeros(len(theta))
        options.settings.report(f"search: log likelihood {found.value:.2f}")
        return found.value, found.gradient

    dataset = objective.problem.dataset
    rows = None if dataset.rows is None else dataset.rows.as_given
    # The objective keeps a plan between calls and uses every core, so it gets one job.
    end = options.search(
        Candidate("efgp", kernel.wrapped, rows, dataset.scaling, likelihood)
    )
    for note in end.notes:
        warn(note)
    theta = end.theta
    value, plan = objective.evaluate(theta, level=1, order=0).value, objective.plan
    return Optimum(theta, value, plan.limited, True, plan.likelihood.name)


def learn(
    kernel: KernelAdapter, dataset: Dataset, options: Options, starts: list[Array]
) -> tuple[KernelAdapter, list[str], Optimum]:
    """Return the most likely kernel for all the rows, warnings, and the optimum."""
    problem = Problem(kernel, dataset, options.positive_noise, options.settings)
    if options.subclass or callable(options.optimizer):
        best = custom_search(Objective(problem), kernel, options, starts[0])
    else:
        best = _default_search(
            Objective(problem, LikelihoodPlans(for_search=True)), kernel, starts
        )
    learned = kernel.wrapped.clone_with_theta(best.theta)
    return replace(kernel, wrapped=learned), search_notes(learned, best), best


def search_notes(learned: Kernel, best: Optimum) -> list[str]:
    """Return the warnings about where a search ended."""
    notes = bounds_reached(learned)
    if best.limited and best.backend == LineSolver.name:
        notes.append(
            "A season too sharp to evaluate, or double precision, decided the search, "
            f"so {learned} may not be the best. Raise the lower bounds of the seasons' "
            "length scales and of the noise level, or add a WhiteKernel."
        )
    elif best.limited:
        notes.append(
            "The limit of the Fourier grid, or of double precision, decided the "
            f"search, so {learned} may not be the best. Raise max_memory, add a "
            "WhiteKernel or more noise, or raise the lower bounds of the length scales "
            "and the noise level. A stream needs a starting kernel nearer to the "
            "data's."
        )
    if not best.converged:
        notes.append(
            "The search ran out of steps. Fit again from kernel_, or fix "
            "the hyperparameters that the data do not determine."
        )
    return notes
