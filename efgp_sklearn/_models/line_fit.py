"""Fit on a line, unless a grid or the exact path would be quicker."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from .._interface import messages
from .._interface.kernel_adapter import KernelAdapter
from .._interface.options import Options
from .._numerics.data.dataset import Dataset
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.routes import mean_routes
from .._numerics.inference.search import INFEASIBLE
from .._numerics.line.solver import LineSolver
from .._numerics.plan.problem import Problem
from .._numerics.support import progress
from .base import Fit
from .fourier import problem_of
from .learning import advise_on_noise, search_notes
from .line import LineModel, solver_for
from .line_learning import SAMPLED_ROWS, learn_on_line, sample_starts


def learned_model(
    problem: Problem, solver: LineSolver, options: Options, start: Array | None
) -> tuple[LineModel, list[str]]:
    """Return the model for the likeliest kernel, not yet solved, and its warnings."""
    best, kernel = learn_on_line(problem, solver, options, start), problem.kernel
    assert isinstance(kernel, KernelAdapter)
    kernel = replace(kernel, wrapped=kernel.with_theta(best.theta).wrapped)
    model = LineModel(replace(problem, kernel=kernel), solver.with_kernel(kernel))
    model.backends["search"] = best.backend
    return model, search_notes(kernel.wrapped, best)


class LineRoute:
    """The line's turn at a fit, for rows that are kept.

    Attributes
    ----------
    start : ndarray or None
        The best theta so far: a sample's if the rows are many, and then the fit's.
    """

    def __init__(
        self, kernel: KernelAdapter, dataset: Dataset, options: Options
    ) -> None:
        self._kernel, self._options = kernel, options
        self.start: Array | None = None
        self._problem = Problem(
            kernel, dataset, options.positive_noise, options.settings
        )
        self._solver: LineSolver | None = None
        if options.learns and dataset.stats.count > SAMPLED_ROWS:
            assert dataset.rows is not None
            found = sample_starts(kernel, dataset.rows, dataset.scaling, options)
            self.start = found[0] if found else None

    def _likely(self) -> LineSolver:
        """Return the solver for the kernel that the fit will about end with."""
        self._solver = self._solver or solver_for(
            replace(self._problem, kernel=self._near())
        )
        return self._solver

    def _near(self) -> KernelAdapter:
        return (
            self._kernel if self.start is None else self._kernel.with_theta(self.start)
        )

    def _grid_beats(self, seconds: float) -> bool:
        count = self._problem.dataset.stats.count
        if not (allowed := selection.grid_rival_seconds(seconds, count)):
            return False
        with suppress(*INFEASIBLE):
            problem = problem_of(self._near(), self._problem.dataset, self._options)
            routes = mean_routes(problem, defer_outside=True)
            return routes.within(allowed)
        return False

    def is_quickest(self, exact_seconds: float) -> bool:
        """Return whether the line beats a grid, and an exact path of these seconds."""
        count = self._problem.dataset.stats.count
        least = selection.SORTING_SECONDS * count
        # A grid's forecast for a kernel that is yet to be learned says little.
        known = self.start is not None or not self._options.learns
        if known and self._grid_beats(least):
            return False
        try:
            seconds = least + self._likely().seconds
        except INFEASIBLE:
            return False
        if seconds > max(exact_seconds, selection.QUICK_LINE_SECONDS):
            return False
        if not known:
            return seconds <= selection.most_line_search_seconds(count)
        return seconds < 2 * least or not self._grid_beats(seconds)

    def fit(self) -> Fit:
        """Learn the kernel if asked, and solve for the mean."""
        problem, options = self._problem, self._options
        notes: list[str] = []
        if options.learns:
            model, notes = learned_model(problem, self._likely(), options, self.start)
        else:
            model = LineModel(problem, self._likely())
        self.start = model.adapter.theta if options.learns else None
        starts = [] if self.start is None else [self.start]
        advise_on_noise(self._kernel, problem.dataset, options, starts)
        options.settings.report(
            f"solve: on a line, {len(model.solver.timeline):,} places"
        )
        with progress.bar("solve", 1).piece(1):
            missed = messages.missed_on_line(model.solved, options.settings.tol)
        return Fit(model, [*notes, missed] if missed else notes, bool(missed))
