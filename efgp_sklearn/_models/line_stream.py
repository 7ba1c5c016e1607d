"""`partial_fit` on a line: the rows are kept, so the stream needs no end in time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._interface import messages
from .._interface.domain import require_within
from .._interface.kernel_adapter import KernelAdapter
from .._interface.options import Options
from .._numerics.data.dataset import Dataset
from .._numerics.data.rows import Rows, add
from .._numerics.data.stats import DataStats, Scaling
from .._numerics.fourier.grid import Box
from .._numerics.fourier.hartley import Array
from .._numerics.line.forecast import Forecaster
from .._numerics.line.mean import LineMean
from .._numerics.plan.problem import Problem
from .._numerics.support import progress
from .._numerics.support.budget import Budget
from .._numerics.support.lazy import lazy, lock_of
from .._numerics.support.threads import single_threaded_blas
from .base import Streamed
from .line import LineModel, solver_for
from .line_fit import learned_model

# Chunks are joined once there are this many.
_MOST_CHUNKS = 256
# A search starts from the last kernel alone, if that had this share of the rows.
_RELIABLE_SHARE = 0.25
# Past this relative rounding, a forecast is left to the whole solver, which can warn.
_MOST_ROUNDING = 1e-6


class ForecastingModel(LineModel):
    """A model whose forecasts go on from those of a model of the first of its rows.

    Attributes
    ----------
    head_start : tuple of Forecaster and int, or None
        The latest forecaster, and the number of rows that it has seen.
    """

    head_start: tuple[Forecaster, int] | None = None

    @lazy
    def solved(self) -> LineMean:
        """The mean among the rows, which takes a sweep over them all."""
        with single_threaded_blas():
            mean = self.solver.mean(Budget())
        if missed := messages.missed_on_line(mean, self.settings.tol):
            messages.warn(missed)
        return mean

    @lazy
    def _forecaster(self) -> Forecaster | None:
        """The forecaster for all the rows, if it is accurate enough."""
        solver, rows = self.solver, self.problem.dataset.rows
        assert rows is not None
        rounding = solver.plan.rounding(solver.timeline.farthest)
        if rounding > _MOST_ROUNDING * solver.row_noise.min():
            return None
        forecaster, seen = self.head_start or (None, 0)
        later = rows.load(slice(seen, None))
        if not (
            forecaster
            and forecaster.plan.key == solver.plan.key
            and later.X.min(initial=np.inf) >= forecaster.last
        ):
            later = rows.load()
            forecaster = Forecaster.before(solver.plan, solver.line.effects, later)
        if len(later):
            forecaster = forecaster.extended(later, solver.total_noise)
        self.head_start = forecaster, len(rows)
        errors = solver.errors(
            forecaster.misfit(self.scaling), rounding / forecaster.least_pivot
        )
        return forecaster if sum(errors.values()) <= self.settings.tol else None

    def _forecast(self, columns: Array) -> tuple[Array, Array] | None:
        """Return the mean and the latent variance, if no point precedes a row."""
        X, Z = self.adapter.points(columns)
        if X.min() < self.problem.dataset.stats.box.upper[0] or not self._forecaster:
            return None
        return self._forecaster(X[:, 0], X[:, :0] if Z is None else Z, self.scaling)

    def _mean_of_chunk(self, columns: Array) -> Array:
        found = self._forecast(columns) if len(columns) <= len(self.rows) else None
        return found[0] if found else super()._mean_of_chunk(columns)

    def _variance_of_chunk(self, columns: Array) -> Array:
        if found := self._forecast(columns):
            return found[1] + self._serving("variance").line.white
        return super()._variance_of_chunk(columns)


@dataclass
class LineStream(Streamed):
    """The rows so far, as the user's own columns. See `StreamedFit`.

    Attributes
    ----------
    stats : DataStats or None
        Of the rows on the kernel's frame.
    """

    kernel: KernelAdapter
    options: Options
    domain: Box
    chunks: tuple[Rows, ...] = ()
    stats: DataStats | None = None
    earlier: ForecastingModel | None = None
    solved: ForecastingModel | None = None

    @property
    def rows(self) -> Rows | None:
        return Rows.joined(self.chunks) if self.chunks else None

    def _framed(self, rows: Rows) -> Rows:
        return self.kernel.frame.rows(rows) if self.kernel.frame else rows

    def extended(self, rows: Rows) -> LineStream:
        if not (stats := DataStats.of_all(rows)):
            return self
        require_within(rows, stats, self.domain, self.options.kernel)
        if self.kernel.frame:
            stats = DataStats.of_all(self._framed(rows))
        # Joining copies, so the caller may reuse the arrays.
        chunks = (*self.chunks, Rows.joined([rows.load()]))
        return replace(
            self,
            chunks=(Rows.joined(chunks),) if len(chunks) > _MOST_CHUNKS else chunks,
            stats=add([self.stats, stats]),
            earlier=self.solved or self.earlier,
            solved=None,
        )

    def model_for(self, kernel: KernelAdapter) -> ForecastingModel:
        """Return the model of the rows so far under a given kernel, not yet solved."""
        rows, stats, options = self.rows, self.stats, self.options
        assert rows is not None and stats is not None
        scaling = Scaling.of(stats.moments, options.normalize)
        dataset = Dataset.of(self._framed(rows), stats, scaling, stats.box)
        return ForecastingModel(
            Problem(kernel, dataset, options.positive_noise, options.settings)
        )

    @single_threaded_blas()
    def _fit(self, subclass: Any) -> tuple[ForecastingModel, list[str]]:
        model, earlier = self.model_for(self.kernel), self.earlier
        if not self.options.learns:
            model.head_start = earlier.head_start if earlier else None
            return model, []
        start, options = None, replace(self.options, subclass=subclass)
        if earlier and len(earlier.rows) >= _RELIABLE_SHARE * len(model.rows):
            start = earlier.adapter.theta
        learned, notes = learned_model(
            model.problem, solver_for(model.problem), options, start
        )
        model = ForecastingModel(learned.problem, learned.solver)
        model.backends = learned.backends
        return model, notes

    def model(self, subclass: Any) -> ForecastingModel:
        self._require_rows(self.stats is not None)
        with lock_of(self, "solved"):
            if self.solved is None:
                with progress.showing(self.options.settings.verbose):
                    self.solved, notes = self._fit(subclass)
                for note in notes:
                    messages.warn(note)
            return self.solved
