"""Fit on the exact or the Fourier path."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from .._interface.domain import domain_of, is_endless, require_within
from .._interface.inputs import is_points
from .._interface.kernel_adapter import KernelAdapter
from .._interface.options import Options
from .._numerics.data.dataset import Dataset
from .._numerics.data.rows import Rows, Source
from .._numerics.data.sphere import patch_points
from .._numerics.data.stats import DataStats
from .._numerics.fourier.grid import Box
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.routes import mean_routes
from .._numerics.inference.search import INFEASIBLE
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.support import notices
from .._numerics.support.budget import OverBudget
from .._numerics.support.resources import TooLargeError
from .._numerics.support.threads import single_threaded_blas
from .._numerics.weight_space.planner import require_few_dimensions
from .base import Fit, Model
from .exact import exact_fit_seconds, exact_shortage, fit_exact
from .fourier import fit_fourier, problem_of
from .learning import advise_on_noise, pilot_starts
from .line_fit import LineRoute
from .line_learning import period_starts

_SUPPORTED = (
    "It takes RBF, Matern, RationalQuadratic, ExpSineSquared and Oscillator (of one "
    "column), DotProduct, ConstantKernel, WhiteKernel, kernels with a spectral_density "
    "method, their sums and products, and Columns, LonLat and Rotated of those."
)
# Rows that tell where on the globe the data lie.
_FACING_ROWS = 2000


@contextmanager
def _naming_the_kernel(options: Options) -> Iterator[None]:
    try:
        yield
    except UnsupportedKernelError as error:
        raise UnsupportedKernelError(
            f"The Fourier path does not support the kernel {options.kernel}: {error}. "
            f"{_SUPPORTED}"
        ) from None


def framed_kernel(
    options: Options, columns: Box, source: Source | None = None
) -> KernelAdapter:
    """Return the kernel on the frame that it needs.

    Without a source, the rows may lie anywhere within these bounds of their columns.
    """

    def places(which: list[int]) -> Array:
        if source is None:
            return patch_points(columns.lower[which], columns.upper[which])
        return source.on_sample(attrgetter("X"), _FACING_ROWS)[:, which]

    with _naming_the_kernel(options):
        return KernelAdapter.of(options.kernel, len(columns.lower), places)


def require_grid(kernel: KernelAdapter, columns: Box, options: Options) -> None:
    with _naming_the_kernel(options):
        require_few_dimensions(kernel.frame.box(columns) if kernel.frame else columns)
        kernel.spectrum  # noqa: B018


def fourier_kernel(
    options: Options, columns: Box, source: Source | None = None
) -> KernelAdapter:
    """Return the `framed_kernel`, or raise if no grid can hold it."""
    require_grid(kernel := framed_kernel(options, columns, source), columns, options)
    return kernel


@single_threaded_blas()
def checked_stats(source: Source) -> DataStats:
    stats = DataStats.of_all(source)
    if stats is None:
        raise ValueError(
            "There is nothing to fit: X has 0 samples, or every sample weight is zero."
        )
    return stats


def stats_of(source: Source) -> DataStats:
    """Check and describe rows whose X may hold any objects."""
    if isinstance(source, Rows) and not is_points(source.X):
        source = replace(source, X=np.zeros((len(source), 1)))
    return checked_stats(source)


def _owned(rows: Rows, options: Options) -> Rows:
    return rows.copied() if options.copy else rows


def _on_grid(
    kernel: KernelAdapter,
    dataset: Dataset,
    options: Options,
    exact_can_serve: bool,
    start: Array | None,
) -> Fit | None:
    """Fit in weight space or by the split, unless the exact path looks quicker."""
    stats = dataset.stats
    if options.settings.solver == "split" and (
        why := selection.split_obstacle(kernel.spectrum, stats.box, dataset.rows)
    ):
        raise ValueError(f"method='split' cannot serve: {why}. Use method='auto'.")
    starts = [] if start is None else [start]
    if options.learns and not starts:
        starts = pilot_starts(kernel, dataset, options)
        if dataset.source is not None:
            starts += period_starts(kernel, dataset.source, dataset.scaling, options)
    advise_on_noise(kernel, dataset, options, starts)
    if not exact_can_serve:
        return fit_fourier(kernel, dataset, options, starts)
    likely = kernel.with_theta(starts[0]) if starts else kernel
    routes = mean_routes(problem_of(likely, dataset, options), defer_outside=True)
    limit = selection.exact_seconds(stats.count, options.learns)
    if not routes.within(limit):
        return None
    if starts:
        return fit_fourier(kernel, dataset, options, starts)
    try:
        return fit_fourier(kernel, dataset, options, starts, routes, limit=limit)
    except OverBudget:
        return None


def _line_or_grid(
    line: LineRoute, on_grid: Callable[[Array | None], Fit | None], limit: float
) -> Fit | None:
    """Fit by the quicker of the two. If that misses tol, the other gets a turn."""
    turns = [line.fit, lambda: on_grid(line.start)]
    if not line.is_quickest(limit):
        turns.reverse()
    fits, refusal = [], None
    for turn in turns:
        try:
            if (found := turn()) is None:
                return None
        except INFEASIBLE as error:
            refusal = refusal or error
            continue
        if not found.fell_short:
            return found
        fits.append(found)
    if refusal and not fits:
        raise refusal
    return min(fits, key=attrgetter("error"))


@single_threaded_blas()
def _try_fourier(
    given: Source,
    stats: DataStats,
    domain: Box | None,
    options: Options,
    exact_can_serve: bool,
) -> Fit | None:
    """Fit on the Fourier path, unless the exact one can serve and looks quicker."""
    kernel = framed_kernel(options, domain or stats.box, None if domain else given)
    frame, solver = kernel.frame, options.settings.solver
    # Per-row noise reweights the summary with the noise level, so its rows must stay.
    keep = options.copy or given.reweights or solver in ("split", "line")
    if domain and is_endless(domain, kernel):
        domain, keep = None, True
    rows = given if isinstance(given, Rows) else None
    why = selection.line_obstacle(kernel, rows is not None)
    columns = domain or stats.box
    if why and solver == "line":
        raise ValueError(f"method='line' cannot serve: {why}. Use method='auto'.")
    on_line = not why and keep and solver in (None, "line")
    if not on_line:
        require_grid(kernel, columns, options)
    source = _owned(rows, options) if rows else given
    if frame:
        source, domain = frame.source(source), domain and frame.box(domain)
        stats = checked_stats(source)
    box = domain | stats.box if domain else stats.box
    box = box if on_line else kernel.spectrum.grid_box(box)
    scaling = options.scaling(stats.moments)
    dataset = Dataset.of(source, stats, scaling, box)
    dataset.summary_only = not (rows and keep)

    def on_grid(start: Array | None) -> Fit | None:
        require_grid(kernel, columns, options)
        return _on_grid(kernel, dataset, options, exact_can_serve, start)

    if not on_line:
        return on_grid(None)
    line = LineRoute(kernel, dataset, options)
    if solver == "line":
        return line.fit()
    limit = selection.exact_seconds(stats.count, False) if exact_can_serve else np.inf
    return _line_or_grid(line, on_grid, limit)


def _exact_advice(rows: Rows, stats: DataStats, options: Options) -> str:
    """Return what would shorten a long exact fit to these rows."""
    if not is_points(rows.X):
        return "Fewer rows would shorten it."
    try:
        fourier_kernel(options, stats.box, rows)
    except (UnsupportedKernelError, TooLargeError) as error:
        return f"Fewer rows would shorten it, or the Fourier path. {error}"
    if options.method == "exact":
        return "method='auto' or fewer rows would shorten it."
    return (
        "The Fourier path would be slower here, or miss tol. Fewer rows, more noise or "
        "a larger tol would shorten it."
    )


def fit_model(source: Source, options: Options, domain: Any) -> tuple[Model, list[str]]:
    """Return a fitted model and its warnings; "auto" takes the cheaper right path."""
    if isinstance(source, Rows) and not is_points(source.X):
        if options.method == "efgp":
            raise UnsupportedKernelError(
                f"The Fourier path needs numeric X. {_SUPPORTED}"
            )
        options = replace(options, method="exact")
    stats = stats_of(source)
    box = None
    if domain is not None:
        box = domain_of(domain, options.kernel, len(stats.box.lower))
        require_within(source, stats, box, options.kernel)
    shortage = exact_shortage(stats.count, len(stats.moments.mean), options)
    if not isinstance(source, Rows):
        shortage = "The exact method needs the rows in memory; call .compute() first."
    fallback = options.method == "auto" and not shortage
    small = fallback and selection.always_exact(stats.count, options.learns)
    if options.method != "exact" and not small:
        try:
            found = _try_fourier(source, stats, box, options, fallback)
        except (UnsupportedKernelError, TooLargeError) as error:
            if not fallback:
                other = shortage or "method='exact' can take these data."
                raise type(error)(f"{error} {other}") from None
        else:
            if found and not (fallback and found.fell_short):
                return found.model, found.notes
    if shortage:
        raise TooLargeError(f"{shortage} Use method='auto' or 'efgp', or fewer rows.")
    assert isinstance(source, Rows)
    options.settings.report(f"exact fit: {stats.count:,} rows")
    if notices.is_long(seconds := exact_fit_seconds(stats.count, options)):
        advice = _exact_advice(source, stats, options)
        notices.LongWork(f"The exact fit to {stats.count:,} rows", advice).expect(
            seconds
        )
    scaling = options.scaling(stats.moments)
    return fit_exact(_owned(source, options), scaling, options)
