"""`partial_fit`: a stream, and the model that is solved from it when one is needed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from sklearn.gaussian_process.kernels import Kernel

from .._interface.domain import domain_of, is_endless, require_within
from .._interface.kernel_adapter import KernelAdapter
from .._interface.messages import warn
from .._interface.options import Options
from .._numerics.data.frame import Frame
from .._numerics.data.rows import Rows
from .._numerics.data.stats import DataStats
from .._numerics.data.stream import Stream
from .._numerics.fourier.grid import Box
from .._numerics.inference import selection
from .._numerics.support import progress
from .._numerics.support.lazy import lock_of
from .._numerics.support.resources import TooLargeError
from .._numerics.support.threads import single_threaded_blas
from .._numerics.weight_space.stream_grid import (
    DEFAULT_EXPECTED_ROWS,
    plan_resumed,
    plan_stream,
)
from .base import Fit, Model, Streamed
from .fit import fourier_kernel, framed_kernel
from .fourier import FourierModel, fit_fourier
from .learning import pilot_starts
from .line_stream import LineStream


def _require_within(rows: Rows, domain: Box, kernel: Kernel) -> None:
    if stats := DataStats.of_all(rows):
        require_within(rows, stats, domain, kernel)


@dataclass
class StreamedFit(Streamed):
    """A summary of the rows so far.

    Attributes
    ----------
    earlier : FourierModel or None
        The last model that was solved from fewer rows, as a warm start.
    solved : tuple of Stream and FourierModel, or None
        The flushed stream and its model, once a query has needed them.
    frame, domain : Frame and Box, or None
        If the kernel has a frame, rows are first checked against the user's domain.
    """

    stream: Stream
    options: Options
    expected: float
    earlier: FourierModel | None = None
    solved: tuple[Stream, FourierModel] | None = None
    frame: Frame | None = None
    domain: Box | None = None

    @classmethod
    def begin(
        cls,
        options: Options,
        columns: Box,
        expected: float | None,
        first: Rows,
        earlier: Model | None,
    ) -> StreamedFit:
        """Fix the grid for a first chunk, or resume the summary of an earlier `fit`."""
        expected, settings = expected or DEFAULT_EXPECTED_ROWS, options.settings
        if isinstance(earlier, FourierModel) and earlier.rows is None:
            dataset = earlier.posterior.problem.dataset
            summary = dataset.summary
            assert summary is not None
            stream = Stream(
                plan_resumed(summary, expected, settings), dataset.stats, summary
            )
            frame = earlier.adapter.frame
            return cls(stream, options, expected, earlier, None, frame, columns)
        kernel = fourier_kernel(options, columns)
        box, frame = columns, kernel.frame
        if frame:
            _require_within(first, columns, options.kernel)
            box, first = frame.box(columns), frame.rows(first)
        box = kernel.spectrum.grid_box(box)
        noise = options.positive_noise + kernel.spectrum.white
        data_pass = plan_stream(
            kernel,
            box,
            expected,
            noise,
            settings,
            options.learns,
            first,
            options.normalize,
        )
        settings.report(f"stream: grid {data_pass.grid} for up to {expected:,.0f} rows")
        return cls(Stream(data_pass), options, expected, None, None, frame, columns)

    @property
    def count(self) -> int:
        """The rows of positive weight so far."""
        return stats.count if (stats := self.stream.stats) else 0

    @single_threaded_blas()
    def extended(self, rows: Rows) -> StreamedFit:
        stream, earlier = self.solved or (self.stream, self.earlier)
        if self.frame and self.domain:
            _require_within(rows, self.domain, self.options.kernel)
            rows = self.frame.rows(rows)
        with progress.bar("data pass", len(rows)).piece(len(rows)):
            grown = replace(
                self, stream=stream.extended(rows), earlier=earlier, solved=None
            )
        self.options.settings.report(f"stream: {grown.count:,} rows")
        if self.count <= self.expected < grown.count:
            warn(
                f"The stream has outgrown the {self.expected:,.0f} rows that it was "
                "planned for. Results will warn if they miss tol; to avoid that, start "
                "again with a larger expected_samples."
            )
        return grown

    def _fit(self, stream: Stream, options: Options) -> Fit:
        ndim = stream.data_pass.grid.ndim
        kernel, earlier = KernelAdapter(options.kernel, ndim, self.frame), self.earlier
        dataset = stream.dataset(options.normalize)
        starts = pilot_starts(kernel, dataset, options) if options.learns else []
        if starts and earlier and earlier.fitted_kernel.n_dims == len(starts[0]):
            # A kernel learned from a small part of the rows may be a poor optimum.
            reliable = 4 * earlier.posterior.problem.dataset.stats.count >= self.count
            starts = [earlier.fitted_kernel.theta, *([] if reliable else starts)]
        previous = earlier.posterior.mean if earlier else None
        try:
            return fit_fourier(
                kernel, dataset, options, starts, None, previous, self.expected
            )
        except TooLargeError as error:
            if dataset.geometry.weight <= self.expected:
                raise
            raise TooLargeError(
                f"The stream has outgrown the {self.expected:,.0f} rows that it was "
                "planned for, and its grid cannot hold the kernel for so many. Start "
                "again with a larger expected_samples."
            ) from error

    def model(self, subclass: Any) -> FourierModel:
        self._require_rows(self.count > 0)
        with lock_of(self, "solved"):
            if self.solved is None:
                with progress.showing(self.options.settings.verbose):
                    stream = self.stream.flushed()
                    found = self._fit(stream, replace(self.options, subclass=subclass))
                assert isinstance(found.model, FourierModel)
                self.solved = stream, found.model
                for note in found.notes:
                    warn(note)
            return self.solved[1]


def begin_stream(
    options: Options,
    domain: Any,
    expected: float | None,
    first: Rows,
    earlier: Model | None,
) -> Streamed:
    """Return a stream for a first chunk, with the rows of any earlier `fit`."""
    solver = options.settings.solver
    if options.method == "exact" or solver == "split":
        raise ValueError(
            "partial_fit needs the Fourier path in weight space or on a line: use "
            "method='auto', 'efgp', 'weight_space' or 'line'."
        )
    options = replace(options, kernel=earlier.fitted_kernel) if earlier else options
    columns = domain_of(domain, options.kernel, first.X.shape[1])
    kernel = framed_kernel(options, columns)
    if solver == "line" or is_endless(columns, kernel):
        why = selection.line_obstacle(kernel)
        if solver == "weight_space":
            why = "method='weight_space' rules it out"
        elif earlier and not earlier.rows:
            why = "the earlier fit did not keep its rows"
        if why:
            raise ValueError(
                f"This stream needs the solver on a line, which cannot serve: {why}. "
                "Any other stream needs a domain with finite bounds."
            )
        begun: Streamed = LineStream(kernel, options, columns)
    else:
        begun = StreamedFit.begin(options, columns, expected, first, earlier)
    if not (earlier and earlier.rows):
        return begun
    # A stream has one noise level, which the parameters now state.
    return begun.extended(replace(earlier.rows, extra_noise=None))
