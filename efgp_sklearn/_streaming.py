"""`partial_fit`: a stream, and the model that is solved from it when one is needed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ._core.data.rows import Rows
from ._core.fourier.grid import Box
from ._core.plan.stream import DEFAULT_EXPECTED_ROWS, Stream, plan_stream
from ._covariance import KernelCovariance
from ._dispatch import fourier_covariance
from ._fourier import FourierModel
from ._learning import pilot_starts
from ._messages import warn
from ._model import Model
from ._options import Options


@dataclass
class StreamedFit:
    """The rows so far, with the last solution as a warm start for the next."""

    stream: Stream
    options: Options
    expected: float
    solved: FourierModel | None = None
    up_to_date: bool = False

    @classmethod
    def begin(
        cls,
        options: Options,
        box: Box,
        expected: float | None,
        targets: int,
        earlier: Model | None,
    ) -> StreamedFit:
        """Fix the grid, and take in the rows of an earlier `fit`."""
        if options.method == "exact":
            raise ValueError(
                "partial_fit needs the Fourier path: use method='auto' or 'efgp'."
            )
        expected = expected or DEFAULT_EXPECTED_ROWS
        if isinstance(earlier, FourierModel) and earlier.rows is None:
            dataset = earlier.posterior.dataset
            assert dataset.summary is not None
            summary = dataset.summary
            stream = Stream(
                summary.grid, summary.eps, options.settings, dataset.survey, summary
            )
            return cls(stream, options, expected, earlier)
        start = replace(options, kernel=earlier.fitted_kernel) if earlier else options
        covariance, box = fourier_covariance(start, box)
        noise = options.positive_noise + covariance.spectrum.white
        grid, eps = plan_stream(
            covariance.spectrum,
            box,
            expected,
            targets,
            noise,
            options.settings,
            options.learns,
        )
        options.settings.report(f"stream: grid {grid} for up to {expected:,.0f} rows")
        begun = cls(Stream(grid, eps, options.settings), start, expected)
        return begun.extended(earlier.rows) if earlier and earlier.rows else begun

    @property
    def count(self) -> int:
        """The rows of positive weight so far."""
        return self.stream.survey.count if self.stream.survey else 0

    def extended(self, rows: Rows) -> StreamedFit:
        """Return the stream with more rows; this one is left as it is."""
        grown = replace(self, stream=self.stream.extended(rows), up_to_date=False)
        self.options.settings.report(f"stream: {grown.count:,} rows", 2)
        if self.count <= self.expected < grown.count:
            warn(
                f"The stream has outgrown the {self.expected:,.0f} rows that it was "
                "planned for. Results will warn if they miss tol; to avoid that, start "
                "again with a larger expected_samples."
            )
        return grown

    def model(self, subclass: Any) -> FourierModel:
        """Return the model for the rows so far, solving if they have changed."""
        if self.solved and self.up_to_date:
            return self.solved
        if not self.count:
            raise ValueError(
                "There is nothing to fit yet: every sample weight was zero."
            )
        self.stream, last = self.stream.flushed(), self.solved
        options = replace(self.options, subclass=subclass)
        covariance = KernelCovariance(options.kernel, self.stream.grid.ndim)
        dataset = self.stream.dataset(options.normalize)
        starts = pilot_starts(covariance, dataset, options) if options.learns else []
        if starts and last and last.fitted_kernel.n_dims == len(starts[0]):
            # A kernel learned from a small part of the rows may be a poor optimum.
            seasoned = 4 * last.posterior.dataset.survey.count >= self.count
            starts = [last.fitted_kernel.theta, *([] if seasoned else starts)]
        self.solved = FourierModel(
            covariance,
            dataset,
            options,
            starts,
            last.posterior.mean if last else None,
            planned_rows=self.expected,
        )
        self.up_to_date = True
        for note in self.solved.notes:
            warn(note)
        return self.solved

    def __getstate__(self) -> dict[str, Any]:
        self.stream = self.stream.flushed()
        return vars(self)
