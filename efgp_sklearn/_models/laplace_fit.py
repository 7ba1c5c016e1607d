"""Fit a latent model, on the exact or the Fourier path."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._interface.inputs import is_points
from .._interface.messages import about_latent_function
from .._interface.options import Options
from .._numerics.data.rows import Rows, Source
from .._numerics.data.stats import DataStats
from .._numerics.inference import selection
from .._numerics.inference.search import INFEASIBLE
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.support import notices
from .._numerics.support.resources import TooLargeError
from .._numerics.support.threads import single_threaded_blas
from .exact import exact_fit_seconds, exact_shortage
from .fit import checked_stats, framed_kernel, require_grid
from .laplace import LaplaceModel
from .laplace_mode import posterior_at_mode
from .laplace_passes import posterior_by_passes
from .laplace_search import learn
from .specification import Specification

# A fit takes about this many times as long as a regression's.
_NEWTON_FACTOR = 5


def _loaded(rows: Rows, copy: bool) -> Rows:
    """Return the rows of positive weight, with numbers as float64."""
    if is_points(rows.X):
        return rows.load().copied() if copy else rows.load()
    keep = np.ones(len(rows), bool) if rows.counts is None else rows.counts > 0
    return replace(replace(rows, X=np.zeros(len(rows))).load(), X=rows.X[keep])


def _require_fourier(given: Specification, rows: Rows, options: Options) -> None:
    """Raise if the Fourier path cannot take the kernel, or not by the chosen solver."""
    if not is_points(rows.X):
        raise UnsupportedKernelError("The Fourier path needs numeric X.")
    box, solver = checked_stats(rows).box, options.settings.solver
    kernel = framed_kernel(replace(options, kernel=given.field_kernel), box, rows)
    why = selection.line_obstacle(kernel)
    if solver != "line" and (why or solver):
        require_grid(kernel, box, options)
    if solver == "split":
        axes = kernel.frame.box(box) if kernel.frame else box
        why = selection.sums_obstacle(kernel.spectrum, axes)
    if why and solver in ("line", "split"):
        raise ValueError(f"method={solver!r} cannot serve: {why}. Use method='auto'.")


def _fit_on(
    given: Specification, rows: Rows, options: Options, most_steps: int, exact: bool
) -> tuple[LaplaceModel, list[str]]:
    notes: list[str] = []
    search, start = None, None
    if options.learns or given.learns_parameter:
        found = learn(given, rows, options, exact, most_steps)
        given, notes, search, start = found
    objective = given.objective(rows, options.settings, exact, most_steps, start)
    posterior = posterior_at_mode(objective, given, rows, options)
    model = LaplaceModel(given, posterior, rows, options, most_steps, exact, search)
    return model, notes


def _fit_rows(
    given: Specification, rows: Rows, options: Options, most_steps: int
) -> tuple[LaplaceModel, list[str]]:
    """Return a fit to loaded rows, and the warnings about its search."""
    learns = options.learns or given.learns_parameter
    shortage = exact_shortage(len(rows), 1, replace(options, kernel=given.carrier))
    fallback = options.method == "auto" and not shortage
    small = fallback and selection.always_exact(len(rows), learns)
    if options.method != "exact" and not small:
        try:
            _require_fourier(given, rows, options)
            return _fit_on(given, rows, options, most_steps, False)
        except INFEASIBLE as error:
            if not fallback:
                other = shortage or "method='exact' can take these data."
                raise type(error)(f"{error} {other}") from None
    if shortage:
        raise TooLargeError(f"{shortage} Use method='auto' or 'efgp', or fewer rows.")
    work = notices.LongWork(
        f"The exact fit to {len(rows):,} rows",
        "Fewer rows would shorten it, or a kernel that the Fourier path takes.",
    )
    work.expect(_NEWTON_FACTOR * exact_fit_seconds(len(rows), options))
    return _fit_on(given, rows, options, most_steps, True)


def _as_they_are(rows: Rows) -> Rows:
    return rows


@single_threaded_blas()
@about_latent_function()
def fit_laplace(
    given: Specification,
    source: Source,
    stats: DataStats,
    options: Options,
    most_steps: int,
) -> tuple[LaplaceModel, list[str]]:
    """Return the fit to checked rows of these statistics, and its warnings."""
    copy, options = options.copy, replace(options, copy=True)
    if isinstance(source, Rows):
        model, notes = _fit_rows(given, _loaded(source, copy), options, most_steps)
        return model, notes + model.posterior.notes
    sample = source.on_sample(_as_they_are, selection.LAPLACE_DASK_ROWS).load()
    if len(sample) == stats.count:
        return fit_laplace(given, sample, stats, options, most_steps)
    if options.method == "exact" or options.settings.solver in ("split", "line"):
        raise ValueError(
            f"method={options.settings.solver or 'exact'!r} needs the rows in memory. "
            "Call .compute() first, or use method='auto'."
        )
    model, notes = _fit_rows(given, sample, replace(options, method="efgp"), most_steps)
    posterior = posterior_by_passes(model, source, stats)
    return replace(model, posterior=posterior, is_sampled=True), notes + posterior.notes
