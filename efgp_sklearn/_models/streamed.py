"""`partial_fit`: a stream, and the model that is solved from it when one is needed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from sklearn.gaussian_process.kernels import Kernel

from .._interface.domain import domain_of, require_within
from .._interface.kernel_adapter import KernelAdapter
from .._interface.messages import warn
from .._interface.options import Options
from .._numerics.data.frame import Frame
from .._numerics.data.rows import Rows
from .._numerics.data.stats import DataStats
from .._numerics.data.stream import Stream
from .._numerics.fourier.grid import Box
from .._numerics.support import progress
from .._numerics.support.lazy import Lazy, lock_of
from .._numerics.support.resources import TooLargeError
from .._numerics.support.threads import single_threaded_blas
from .._numerics.weight_space.stream_grid import (
    DEFAULT_EXPECTED_ROWS,
    plan_resumed,
    plan_stream,
)
from .base import Model
from .fit import fourier_kernel
from .fourier import FourierFit, FourierModel, fit_fourier
from .learning import pilot_starts


def _require_within(rows: Rows, domain: Box, kernel: Kernel) -> None:
    if stats := DataStats.of_all(rows):
        require_within(rows, stats, domain, kernel)


@dataclass
class StreamedFit(Lazy):
    """The rows so far. Adding a chunk makes a new one, and queries only set `solved`.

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
        domain: Any,
        expected: float | None,
        first: Rows,
        earlier: Model | None,
    ) -> StreamedFit:
        """Fix the grid for a first chunk, and take in the rows of an earlier `fit`."""
        if options.method == "exact" or options.settings.solver == "split":
            raise ValueError(
                "partial_fit needs the Fourier path in weight space: use "
                "method='auto', 'efgp' or 'weight_space'."
            )
        expected, settings = expected or DEFAULT_EXPECTED_ROWS, options.settings
        start = replace(options, kernel=earlier.fitted_kernel) if earlier else options
        columns = domain_of(domain, start.kernel, first.X.shape[1])
        if isinstance(earlier, FourierModel) and earlier.rows is None:
            dataset = earlier.posterior.problem.dataset
            summary = dataset.summary
            assert summary is not None
            stream = Stream(
                plan_resumed(summary, expected, settings), dataset.stats, summary
            )
            frame = earlier.adapter.frame
            return cls(stream, start, expected, earlier, None, frame, columns)
        kernel = fourier_kernel(start, columns)
        box, frame = columns, kernel.frame
        if frame:
            _require_within(first, columns, start.kernel)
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
        begun = cls(Stream(data_pass), start, expected, None, None, frame, columns)
        if not (earlier and earlier.rows):
            return begun
        # A stream has one noise level, which the parameters now state.
        return begun.extended(replace(earlier.rows, extra_noise=None))

    @property
    def count(self) -> int:
        """The rows of positive weight so far."""
        return stats.count if (stats := self.stream.stats) else 0

    @single_threaded_blas()
    def extended(self, rows: Rows) -> StreamedFit:
        """Return the stream with more rows; this one is left as it is."""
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

    def _fit(self, stream: Stream, options: Options) -> FourierFit:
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
        """Return the model for the rows so far, which the first call solves."""
        if not self.count:
            raise ValueError(
                "There is nothing to fit yet: every sample weight was zero."
            )
        with lock_of(self, "solved"):
            if self.solved is None:
                with progress.showing(self.options.settings.verbose):
                    stream = self.stream.flushed()
                    found = self._fit(stream, replace(self.options, subclass=subclass))
                self.solved = stream, found.model
                for note in found.notes:
                    warn(note)
            return self.solved[1]
