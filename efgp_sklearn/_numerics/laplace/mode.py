"""The posterior mode by Newton's method, whose every step is a weighted regression.

This is Algorithm 3.1 of Rasmussen and Williams, with a line search. A start need not be
a function that the kernel can follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..fourier.hartley import Array
from ..support import progress
from .observations import STEP_LENGTHS, Expansion, Observations

# Returns the posterior mean (n,) at the rows, given an expansion's Gaussian rows.
Regress = Callable[[Expansion], Array]
# The factor between the scales of two steps, while a cold start narrows them.
_COOLING = 2.0


@dataclass(frozen=True)
class Mode:
    """The field (n,) at the rows, and the steps that it took."""

    field: Array
    steps: int
    converged: bool


def step_length(gain: Callable[[float], float]) -> float:
    """Return the longest share of a step that is sure to gain; zero if none is."""
    return next((length for length in STEP_LENGTHS if gain(length) >= 0), 0.0)


def _step(
    regress: Regress, observations: Observations, here: Expansion
) -> tuple[Array, float]:
    """Return the field after one step, and the share of it that was taken."""
    mean = regress(here)
    length = step_length(lambda length: observations.gain(here, mean, length))
    progress.bar("solve").advance(1, "Newton's method")
    return here.field + length * (mean - here.field), length


def cold_start(
    regress: Regress, observations: Observations, centre: float, unit: float
) -> Array:
    """Return a field (n,) to start from; see `Family.rough_latent` and `Family.unit`.

    Heavy tails have a mode for each choice of the rows to believe. Narrowing them step
    by step gives up an outlier before the field can bend to it.
    """
    family = observations.family
    if family.is_concave:
        return observations.rough_field(centre)
    field, scale = np.full(len(observations.y), centre - observations.offset), unit
    while scale > family.parameter:
        wide = replace(observations, family=replace(family, parameter=scale))
        field = _step(regress, wide, wide.expansion(field, for_step=True))[0]
        scale /= _COOLING
    return field


def find_mode(
    regress: Regress,
    observations: Observations,
    start: Array,
    is_near: Callable[[Array, Array], bool],
    most_steps: int,
) -> Mode:
    """Step until ``is_near`` accepts the `Expansion.misses` and the precisions."""
    here = observations.expansion(start, for_step=True)
    for steps in range(1, most_steps + 1):
        field, length = _step(regress, observations, here)
        before, here = here, observations.expansion(field, for_step=True)
        if length == 1 and is_near(before.misses(here), here.precisions):
            return Mode(field, steps, True)
        if not length:
            break
    return Mode(here.field, steps, False)
