"""Learn a kernel on a line. Steps are cheap there, so no pilot screens the starts."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._interface.custom_search import starting_points
from .._interface.kernel_adapter import KernelAdapter
from .._interface.options import Options
from .._numerics.data.dataset import Dataset
from .._numerics.data.rows import CHUNK_ROWS, Rows, Source, chunks
from .._numerics.data.stats import DataStats, Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.line_objective import LineObjective
from .._numerics.inference.search import INFEASIBLE, Optimum, maximise, rough_optimum
from .._numerics.line.solver import LineSolver
from .._numerics.line.timeline import Timeline
from .._numerics.plan.problem import Problem
from .._numerics.support.resources import Settings
from .._numerics.support.threads import single_threaded_blas
from .learning import custom_search
from .periods import PeriodTrials
from .starts import length_scales, two_spacings, with_plausible_scales

# A search on more rows than this finds its start on a sample of about so many.
SAMPLED_ROWS = 30_000
# Half of that sample lies in so many runs of neighbouring rows.
_RUNS = 5
# Another period gets a climb if it starts within these nats of the optimum.
_PERIOD_MARGIN = 20.0
# The most times that an optimum is compared with other periods and scales.
_ROUNDS = 4


def _scale_range(timeline: Timeline) -> tuple[float, float]:
    """Return the logs of two spacings of the rows, and of their extent."""
    side = float(np.log(timeline.extent or 1))
    return side + two_spacings(len(timeline), np.full(1, timeline.extent)), side


def _scaled_starts(
    kernel: KernelAdapter, theta: Array, timeline: Timeline
) -> list[Array]:
    """Return theta with its length scales near the extent, or the least near a step."""
    extent = np.full(1, timeline.extent)
    if not (scales := length_scales(kernel, extent)):
        return []
    wide, fine = with_plausible_scales(kernel, theta, extent), theta.copy()
    place, _ = min(scales, key=lambda scale: theta[scale[0]].min())
    fine[place] = _scale_range(timeline)[0]
    starts = (np.clip(start, *kernel.wrapped.bounds.T) for start in (wide, fine))
    return [start for start in starts if np.abs(start - theta).max() > 1]


def _gap_starts(kernel: KernelAdapter, theta: Array, timeline: Timeline) -> list[Array]:
    """Return theta with each length scale in turn amid the widest gap that they leave.

    Data with more scales than the kernel has terms have an optimum for each choice.
    """
    if len(scales := length_scales(kernel, np.full(1, timeline.extent))) < 2:
        return []
    ends = _scale_range(timeline)
    taken = np.concatenate([ends, *(theta[place] for place, _ in scales)])
    taken = np.sort(np.clip(taken, *ends))
    widest, starts = np.diff(taken).argmax(), [theta.copy() for _ in scales]
    for start, (place, _) in zip(starts, scales, strict=True):
        start[place] = taken[widest : widest + 2].mean()
    return [np.clip(start, *kernel.wrapped.bounds.T) for start in starts]


def _search(
    objective: LineObjective, kernel: KernelAdapter, starts: list[Array]
) -> Optimum:
    """Climb from the starts, then from other periods and scales of the optimum.

    Scaled starts get a climb at once only where steps are cheap.
    """
    bounds = kernel.wrapped.bounds
    trials, own = PeriodTrials(objective, kernel, bounds), np.clip(starts[0], *bounds.T)
    starts = [own, *starts[1:]]
    # An oscillator's optimum is broad, so its other periods can wait for the first one.
    if (
        trials.has_season
        and (proposed := trials.better_than(own, _PERIOD_MARGIN)) is not None
    ):
        starts.append(proposed)
    scaled = partial(_scaled_starts, kernel, timeline=objective.solver.timeline)
    starts += [start for start in scaled(own) if objective.is_cheap(start)]

    def settled(theta: Array) -> Array:
        # While the noise is far off, a step in a period would leap past its optimum.
        with suppress(*INFEASIBLE):
            if (
                pinned := trials.pinned(theta := np.clip(theta, *bounds.T))
            ) is not None:
                return rough_optimum(objective, [theta], pinned)
        return theta

    best = maximise(objective, [*map(settled, starts)], bounds)
    for _ in range(_ROUNDS):
        rivals = [s for s in scaled(best.theta) if objective.value(s) > best.value]
        gaps = _gap_starts(kernel, best.theta, objective.solver.timeline)
        rivals += [start for start in gaps if objective.is_cheap(start)]
        if (proposed := trials.better_than(best.theta, _PERIOD_MARGIN)) is not None:
            rivals.append(proposed)
        before = best
        if rivals:
            best = maximise(objective, [best.theta, *map(settled, rivals)], bounds)
        if best.value < before.value + 1:
            break
    return best


def _sample(rows: Rows) -> Rows:
    """Return random rows, for the long scales, and runs of them for the short ones."""
    if len(rows) <= SAMPLED_ROWS:
        return rows.load()
    spread = rows.sample(SAMPLED_ROWS // 2)
    share = SAMPLED_ROWS / (2 * _RUNS * len(rows))
    middles = (np.arange(_RUNS, dtype=float) + 0.5) / _RUNS
    ends = np.quantile(
        spread.X[:, 0], (middles[:, None] + [-share / 2, share / 2]).ravel()
    )
    chosen = np.random.default_rng(0).random(len(rows), np.float32) < len(spread) / len(
        rows
    )
    for piece in chunks(len(rows), CHUNK_ROWS):
        chosen[piece] |= np.searchsorted(ends, rows.X[piece][:, 0]) % 2 == 1
    # Repeated times can put very many rows in a run.
    which = np.flatnonzero(chosen)
    return rows.load(which[:: max(1, len(which) // SAMPLED_ROWS)])


def _starts(kernel: KernelAdapter, options: Options) -> list[Array]:
    return starting_points(kernel.wrapped, options.restarts, options.random_state)


@single_threaded_blas()
def _optimum_of(
    rows: Rows,
    kernel: KernelAdapter,
    starts: list[Array],
    scaling: Scaling,
    noise: float,
    settings: Settings,
) -> list[Array]:
    """Return the optimum for loaded rows, or nothing if the line cannot find one."""
    stats, scaled = DataStats.of(rows), replace(rows, y=scaling.apply(rows.y))
    problem = Problem(
        kernel, Dataset.of(rows, stats, scaling, stats.box), noise, settings
    )
    solver = LineSolver(kernel, Timeline.of(scaled), noise, settings)
    with suppress(*INFEASIBLE):
        return [_search(LineObjective(problem, solver), kernel, starts).theta]
    return []


def sample_starts(
    kernel: KernelAdapter, source: Source, scaling: Scaling, options: Options
) -> list[Array]:
    """Return the optimum for a sample of the rows, if there is one."""
    optimum = partial(
        _optimum_of,
        kernel=kernel,
        starts=_starts(kernel, options),
        scaling=scaling,
        noise=options.positive_noise,
        settings=options.settings,
    )
    if isinstance(source, Rows):
        return optimum(_sample(source))
    return source.on_sample(optimum, SAMPLED_ROWS)


def period_starts(
    kernel: KernelAdapter, source: Source, scaling: Scaling, options: Options
) -> list[Array]:
    """Return `sample_starts` for another solver's search, if a period is free."""
    free = kernel.places_of("period") or kernel.places_of("periodicity")
    if not free or selection.line_obstacle(kernel):
        return []
    return sample_starts(kernel, source, scaling, options)


def learn_on_line(
    problem: Problem, solver: LineSolver, options: Options, start: Array | None
) -> Optimum:
    """Return the optimum for all the rows; from one start, if a good one is known."""
    kernel, objective = problem.kernel, LineObjective(problem, solver)
    assert isinstance(kernel, KernelAdapter)
    if options.subclass or callable(options.optimizer):
        return custom_search(objective, kernel, options, kernel.theta)
    if start is None:
        return _search(objective, kernel, _starts(kernel, options))
    bounds = kernel.wrapped.bounds
    best, own = maximise(objective, [start], bounds), np.clip(kernel.theta, *bounds.T)
    return (
        maximise(objective, [own], bounds)
        if objective.value(own) > best.value
        else best
    )
