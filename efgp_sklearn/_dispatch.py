"""Choose between the exact and the Fourier path, and fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ._core import costs
from ._core.data.rows import CHUNK_ROWS, Rows, Source
from ._core.data.survey import Scaling, Survey
from ._core.fourier.grid import Box
from ._core.kernel.spectrum import UnsupportedKernelError
from ._core.mean.forecast import Forecast
from ._core.plan.dataset import Dataset
from ._core.plan.planning import require_few_dimensions
from ._core.resources import TooLargeError
from ._core.threads import single_threaded_blas
from ._covariance import KernelCovariance
from ._exact import ExactModel, exact_shortage
from ._fourier import FourierModel
from ._inputs import as_box
from ._learning import pilot_starts
from ._model import Model, is_points
from ._options import Options

# Below these sizes, planning a grid already costs as much as the exact fit.
_ALWAYS_EXACT, _ALWAYS_EXACT_SEARCH = 400, 800
_SUPPORTED = (
    "It takes RBF, Matern, RationalQuadratic, ExpSineSquared (in 1-D), DotProduct, "
    "ConstantKernel, WhiteKernel, their sums and products, and kernels with a "
    "spectral_density method."
)


def fourier_covariance(options: Options, box: Box) -> tuple[KernelCovariance, Box]:
    """Return the kernel and box for the Fourier path, or raise if it cannot serve."""
    require_few_dimensions(box)
    covariance = KernelCovariance(options.kernel, len(box.lower))
    try:
        densities = covariance.spectrum.densities
    except UnsupportedKernelError as error:
        raise UnsupportedKernelError(
            f"The Fourier path does not support the kernel {options.kernel}: {error}. "
            f"{_SUPPORTED}"
        ) from None
    return covariance, box.thickened() if densities else box


def _survey(source: Source) -> Survey:
    survey = source.reduce(Survey.of, CHUNK_ROWS)
    if survey is None:
        raise ValueError(
            "There is nothing to fit: X has 0 samples, or every sample weight is zero."
        )
    return survey


def _owned(rows: Rows, options: Options) -> Rows:
    if not options.copy:
        return rows
    return rows.copied()


@single_threaded_blas()
def _fit_fourier(
    source: Source, survey: Survey, box: Box, options: Options, exact_seconds: float
) -> FourierModel | None:
    """Fit on the Fourier path, unless it looks slower than ``exact_seconds``."""
    covariance, box = fourier_covariance(options, box)
    scaling = Scaling.of(survey.moments, options.normalize)
    dataset = Dataset.of(source, survey, scaling, box)
    # Per-row noise reweights the summary with the noise level, so its rows must stay.
    dataset.binned = not (isinstance(source, Rows) and (options.copy or source.uneven))
    starts = pilot_starts(covariance, dataset, options) if options.learns else []
    if isinstance(source, Rows):
        dataset.source = _owned(source, options)
    plan = None
    if np.isfinite(exact_seconds):
        spectrum = (covariance.with_theta(starts[0]) if starts else covariance).spectrum
        noise = options.positive_noise + spectrum.white
        plan = Forecast.of(spectrum, dataset, noise, options.settings)
        if (plan.interior or plan).seconds > exact_seconds:
            return None
    return FourierModel(
        covariance, dataset, options, starts, plan=None if starts else plan
    )


def fit_model(source: Source, options: Options, domain: Any) -> Model:
    """Return a fitted model; ``method="auto"`` takes the cheaper path that is right."""
    in_memory = isinstance(source, Rows)
    if isinstance(source, Rows) and not is_points(source.X):
        if options.method == "efgp":
            raise UnsupportedKernelError(
                f"The Fourier path needs numeric X. {_SUPPORTED}"
            )
        survey = _survey(replace(source, X=np.zeros((len(source), 1))))
        options = replace(options, method="exact")
    else:
        survey = _survey(source)
    box = survey.box
    if domain is not None:
        box = as_box(domain, len(box.lower))
        survey.require_within(box)
        box |= survey.box
    shortage = exact_shortage(survey.count, len(survey.moments.mean), options)
    if not in_memory:
        shortage = "The exact method needs the rows in memory; call .compute() first."
    small = survey.count <= (_ALWAYS_EXACT_SEARCH if options.learns else _ALWAYS_EXACT)
    fallback = options.method == "auto" and not shortage
    if options.method != "exact" and not (fallback and small):
        rival = costs.exact_seconds(survey.count) * (3 if options.learns else 1)
        try:
            model = _fit_fourier(
                source, survey, box, options, rival if fallback else np.inf
            )
        except (UnsupportedKernelError, TooLargeError) as error:
            if not fallback:
                other = shortage or "method='exact' can take these data."
                raise type(error)(f"{error} {other}") from None
        else:
            if model and not (fallback and model.shortfall):
                return model
    if shortage:
        raise TooLargeError(f"{shortage} Use method='auto' or 'efgp', or fewer rows.")
    assert isinstance(source, Rows)
    return ExactModel(
        _owned(source, options), Scaling.of(survey.moments, options.normalize), options
    )
