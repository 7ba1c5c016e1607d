"""Fit on the exact or the Fourier path."""

from __future__ import annotations

from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from .._interface.domain import domain_of, require_within
from .._interface.inputs import is_points
from .._interface.kernel_adapter import KernelAdapter
from .._interface.options import Options
from .._numerics.data.dataset import Dataset
from .._numerics.data.rows import Rows, Source
from .._numerics.data.sphere import patch_points
from .._numerics.data.stats import DataStats, Scaling
from .._numerics.fourier.grid import Box
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.routes import mean_routes
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.support import notices
from .._numerics.support.budget import OverBudget
from .._numerics.support.resources import TooLargeError
from .._numerics.support.threads import single_threaded_blas
from .._numerics.weight_space.planner import require_few_dimensions
from .base import Model
from .exact import exact_fit_seconds, exact_shortage, fit_exact
from .fourier import FourierFit, fit_fourier, problem_of
from .learning import advise_on_noise, pilot_starts

_SUPPORTED = (
    "It takes RBF, Matern, RationalQuadratic, ExpSineSquared and Oscillator (of one "
    "column), DotProduct, ConstantKernel, WhiteKernel, kernels with a spectral_density "
    "method, their sums and products, and Columns, LonLat and Rotated of those."
)
# Rows that tell where on the globe the data lie.
_FACING_ROWS = 2000


def fourier_kernel(
    options: Options, columns: Box, source: Source | None = None
) -> KernelAdapter:
    """Return the kernel for the Fourier path, or raise if it cannot serve.

    Without a source, the rows may lie anywhere within these bounds of their columns.
    """

    def places(which: list[int]) -> Array:
        if source is None:
            return patch_points(columns.lower[which], columns.upper[which])
        return source.on_sample(attrgetter("X"), _FACING_ROWS)[:, which]

    try:
        kernel = KernelAdapter.of(options.kernel, len(columns.lower), places)
        require_few_dimensions(kernel.frame.box(columns) if kernel.frame else columns)
        kernel.spectrum  # noqa: B018
    except UnsupportedKernelError as error:
        raise UnsupportedKernelError(
            f"The Fourier path does not support the kernel {options.kernel}: {error}. "
            f"{_SUPPORTED}"
        ) from None
    return kernel


@single_threaded_blas()
def _stats(source: Source) -> DataStats:
    stats = DataStats.of_all(source)
    if stats is None:
        raise ValueError(
            "There is nothing to fit: X has 0 samples, or every sample weight is zero."
        )
    return stats


def _owned(rows: Rows, options: Options) -> Rows:
    return rows.copied() if options.copy else rows


@single_threaded_blas()
def _try_fourier(
    given: Source,
    stats: DataStats,
    domain: Box | None,
    options: Options,
    exact_can_serve: bool,
) -> FourierFit | None:
    """Fit on the Fourier path, unless the exact one can serve and looks quicker."""
    kernel = fourier_kernel(options, domain or stats.box, None if domain else given)
    source, frame = given, kernel.frame
    if frame:
        source, domain = frame.source(given), domain and frame.box(domain)
        stats = _stats(source)
    box = kernel.spectrum.grid_box(domain | stats.box if domain else stats.box)
    dataset = Dataset.of(
        source, stats, Scaling.of(stats.moments, options.normalize), box
    )
    if options.settings.solver == "split" and (
        why := selection.split_obstacle(kernel.spectrum, stats.box, dataset.rows)
    ):
        raise ValueError(f"method='split' cannot serve: {why}. Use method='auto'.")
    # Per-row noise reweights the summary with the noise level, so its rows must stay.
    keep = options.copy or source.reweights or options.settings.solver == "split"
    dataset.summary_only = not (isinstance(source, Rows) and keep)
    starts = pilot_starts(kernel, dataset, options) if options.learns else []
    advise_on_noise(kernel, dataset, options, starts)
    if isinstance(given, Rows):
        owned = _owned(given, options)
        dataset.source = frame.rows(owned) if frame else owned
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
        stats = _stats(replace(source, X=np.zeros((len(source), 1))))
        options = replace(options, method="exact")
    else:
        stats = _stats(source)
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
    scaling = Scaling.of(stats.moments, options.normalize)
    return fit_exact(_owned(source, options), scaling, options)
