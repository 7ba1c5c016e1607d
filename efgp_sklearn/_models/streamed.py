"""`partial_fit`: a stream, and the model that is solved from it when one is needed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._interface.kernel_adapter import KernelAdapter
from .._interface.messages import warn
from .._interface.options import Options
from .._numerics.data.rows import Rows
from .._numerics.data.stream import Stream
from .._numerics.fourier.grid import Box
from .._numerics.plan.stream_grid import (
    DEFAULT_EXPECTED_ROWS,
    plan_resumed,
    plan_stream,
)
from .._numerics.support.lazy import Lazy, lock_of
from .._numerics.support.threads import single_threaded_blas
from .base import Model
from .fit import fourier_kernel
from .fourier import FourierFit, FourierModel, fit_fourier
from .learning import pilot_starts


@dataclass
class StreamedFit(Lazy):
    """The rows so far. Adding a chunk makes a new one, and queries only set `solved`.

    Attributes
    ----------
    earlier : FourierModel or None
        The last model that was solved from fewer rows, as a warm start.
    solved : tuple of Stream and FourierModel, or None
        The flushed stream and its model, once a query has needed them.
    """

    stream: Stream
    options: Options
    expected: float
    earlier: FourierModel | None = None
    solved: tuple[Stream, FourierModel] | None = None

    @classmethod
    def begin(
        cls,
        options: Options,
        box: Box,
        expected: float | None,
        first: Rows,
        earlier: Model | None,
    ) -> StreamedFit:
        """Fix the grid for a first chunk, and take in the rows of an earlier `fit`."""
        if options.method == "exact":
            raise ValueError(
                "partial_fit needs the Fourier path: use method='auto' or 'efgp'."
            )
        expected, settings = expected or DEFAULT_EXPECTED_ROWS, options.settings
        if isinstance(earlier, FourierModel) and earlier.rows is None:
            dataset = earlier.posterior.problem.dataset
            summary = dataset.summary
            assert summary is not None
            stream = Stream(
                plan_resumed(summary, expected, settings), dataset.stats, summary
            )
            return cls(stream, options, expected, earlier)
        start = replace(options, kernel=earlier.fitted_kernel) if earlier else options
        kernel, box = fourier_kernel(start, box)
        noise = options.positive_noise + kernel.spectrum.white
        data_pass = plan_stream(
            kernel.spectrum, box, expected, noise, settings, options.learns, first
        )
        settings.report(f"stream: grid {data_pass.grid} for up to {expected:,.0f} rows")
        begun = cls(Stream(data_pass), start, expected)
        return begun.extended(earlier.rows) if earlier and earlier.rows else begun

    @property
    def count(self) -> int:
        """The rows of positive weight so far."""
        return stats.count if (stats := self.stream.stats) else 0

    @single_threaded_blas()
    def extended(self, rows: Rows) -> StreamedFit:
        """Return the stream with more rows; this one is left as it is."""
        stream, earlier = self.solved or (self.stream, self.earlier)
        grown = StreamedFit(stream.extended(rows), self.options, self.expected, earlier)
        self.options.settings.report(f"stream: {grown.count:,} rows", 2)
        if self.count <= self.expected < grown.count:
            warn(
                f"The stream has outgrown the {self.expected:,.0f} rows that it was "
                "planned for. Results will warn if they miss tol; to avoid that, start "
                "again with a larger expected_samples."
            )
        return grown

    def _fit(self, stream: Stream, options: Options) -> FourierFit:
        ndim = stream.data_pass.grid.ndim
        kernel, earlier = KernelAdapter(options.kernel, ndim), self.earlier
        dataset = stream.dataset(options.normalize)
        starts = pilot_starts(kernel, dataset, options) if options.learns else []
        if starts and earlier and earlier.fitted_kernel.n_dims == len(starts[0]):
            # A kernel learned from a small part of the rows may be a poor optimum.
            reliable = 4 * earlier.posterior.problem.dataset.stats.count >= self.count
            starts = [earlier.fitted_kernel.theta, *([] if reliable else starts)]
        previous = earlier.posterior.mean if earlier else None
        return fit_fourier(
            kernel, dataset, options, starts, None, previous, self.expected
        )

    def model(self, subclass: Any) -> FourierModel:
        """Return the model for the rows so far, which the first call solves."""
        if not self.count:
            raise ValueError(
                "There is nothing to fit yet: every sample weight was zero."
            )
        with lock_of(self, "solved"):
            if self.solved is None:
                stream = self.stream.flushed()
                found = self._fit(stream, replace(self.options, subclass=subclass))
                self.solved = stream, found.model
                for note in found.notes:
                    warn(note)
            return self.solved[1]
