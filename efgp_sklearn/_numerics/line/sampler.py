"""Prior draws at a solver's rows and at further points, by a factor of them all."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..data.rows import Rows, chunks
from ..fourier.hartley import Array
from ..solver.places import Places
from ..support.notices import LongWork
from ..support.resources import TooLargeError
from .plan import Accuracy, plan_line
from .solver import LineSolver
from .system import LineSystem
from .timeline import Timeline

# A factor needs some white noise at the points: the first of these shares of their
# variance at which the relative error is small enough.
_NUGGETS, _MOST_ERROR = (1e-4, 1e-2), 0.02
_BATCH_ENTRIES = 2**22
# Draws take about as long as this many likelihoods of the rows and points together.
_SWEEPS = 3


class LineSampler:
    """Draws of the rows, with their noise, and then of the function at points (m,).

    They are accurate beside a variance, to the relative ``error`` of a std.
    """

    def __init__(self, solver: LineSolver, points: Array, variance: float) -> None:
        # Equal points must get equal values.
        points, inverse = np.unique(points, return_inverse=True)
        count, times = len(solver.timeline), np.r_[solver.timeline.times, points]
        order = np.argsort(times, kind="stable")
        self._places = np.argsort(order)[np.r_[:count, count + inverse]]
        rows = Rows(times[order, None], np.zeros((len(times), 0)))
        timeline, self.error = Timeline(Places.unmerged(rows)), np.inf
        work = LongWork("Drawing samples", "Fewer points would shorten it.")
        for share in _NUGGETS:
            nugget = np.full(len(points), max(share * variance, 1e-100))
            noise = np.r_[solver.row_noise, nugget][order]
            with suppress(np.linalg.LinAlgError, TooLargeError):
                plan = plan_line(solver.line, timeline, noise, Accuracy(1e-3), True)
                plan.require_room(len(times), 1, solver.settings)
                work.expect(_SWEEPS * plan.seconds(len(times)))
                self._system = LineSystem(plan, timeline, noise)
                self.error = share + plan.error + self._system.rounding
            if self.error <= _MOST_ERROR:
                break
        if np.isinf(self.error):
            raise TooLargeError(
                f"Draws at {len(points):,} points need more memory than max_memory "
                "allows, or a smoother season. Ask for fewer points at a time."
            )

    def __len__(self) -> int:
        return len(self._places)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` draws (n + m, count)."""
        return self._system.draws(count, rng)[self._places]

    def batches(self, count: int) -> list[slice]:
        """Return slices of ``count`` draws that are small enough to make at once."""
        entries = len(self) * (1 + len(self._system.plan.states))
        return chunks(count, max(1, _BATCH_ENTRIES // entries))
