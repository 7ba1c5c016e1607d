"""Newton's method on rows that stay where they are, by one pass for each step.

The field is then a function and not a vector. Each pass evaluates it at the rows, makes
their Gaussian targets, and sums those. It also sums what the line search needs to judge
the step that led there, so only a step that proves too long costs a pass more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._numerics.data.dataset import Dataset
from .._numerics.data.rows import Rows, Source, add
from .._numerics.data.stats import DataStats
from .._numerics.fourier.hartley import Array
from .._numerics.laplace.observations import STEP_LENGTHS, Expansion
from .._numerics.laplace.regressions import normalising_constant
from .._numerics.solver.mean import Mean
from .base import Model
from .fit import fourier_kernel
from .fourier import FourierModel, fit_fourier
from .laplace import LaplaceModel
from .laplace_mode import Posterior, as_gaussian, regression_options, rms
from .specification import Specification

# The shares of a step that a pass judges.
_LENGTHS = STEP_LENGTHS[:7]
# Newton's method aims at this share of tol before the last step.
_AIM = 0.5
# The last step may move the field by this much, since the variances and the likelihood
# keep the precisions from before it.
_MOST_MOVE = 0.005


@dataclass(frozen=True)
class _Field:
    """A weighted sum of regressions' means."""

    terms: tuple[tuple[float, Model], ...]

    def __call__(self, X: Array) -> Array:
        return add(weight * model.mean(X)[:, 0] for weight, model in self.terms)

    def times(self, factor: float) -> tuple[tuple[float, Model], ...]:
        """Return its terms times a factor."""
        return tuple((factor * weight, model) for weight, model in self.terms)


@dataclass(frozen=True)
class _Sums:
    """What a pass was asked for, and what it found on the way."""

    asked: Any
    stats: DataStats
    constant: float
    gains: Array

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(
            self.asked + other.asked,
            self.stats + other.stats,
            self.constant + other.constant,
            self.gains + other.gains,
        )


@dataclass(frozen=True)
class _Expander:
    """Turns the user's rows into Gaussian ones, about a field.

    Attributes
    ----------
    before : _Field or None
        Where the whole step to this field began, if that has yet to be judged.
    for_step : bool
        See `Observations.expansion`.
    """

    given: Specification
    framed: Callable[[Rows], Rows] | None
    noise: float
    field: _Field
    before: _Field | None = None
    for_step: bool = True

    def expansion(self, rows: Rows) -> Expansion:
        """Return that of the user's rows."""
        return self.given.observations(rows).expansion(
            self.field(rows.X), self.for_step
        )

    def moved_to(self, model: Model, for_step: bool) -> _Expander:
        """Return the expander after the whole step to a regression's mean."""
        before, field = self.field if for_step else None, _Field(((1.0, model),))
        return replace(self, field=field, before=before, for_step=for_step)

    def shortened(self, gains: Array) -> _Expander:
        """Return the expander after a share of its own step, given each one's gain."""
        assert self.before is not None
        length = next(iter(_LENGTHS[gains >= 0]), _LENGTHS[-1])
        field = _Field(self.before.times(1 - length) + self.field.times(length))
        return replace(self, field=field, before=None)

    def _gaussian(self, rows: Rows, here: Expansion) -> Rows:
        targets = as_gaussian(rows.X, here, self.noise)
        return self.framed(targets).load() if self.framed else targets

    def apply(self, function: Callable[[Rows], Any], rows: Rows) -> Any:
        """Return a function of the Gaussian rows."""
        return function(self._gaussian(rows, self.expansion(rows)))

    def sums(self, function: Callable[[Rows], Any], rows: Rows) -> _Sums:
        """Return the same with the rows' other sums."""
        targets = self._gaussian(rows, here := self.expansion(rows))
        gains = np.zeros(len(_LENGTHS))
        if self.before:
            observations = self.given.observations(rows)
            start = observations.expansion(self.before(rows.X), for_step=True)
            gains += [observations.gain(start, here.field, each) for each in _LENGTHS]
        constant = here.peak + normalising_constant(targets, self.noise)
        return _Sums(function(targets), DataStats.of(targets), constant, gains)


class _GaussianRows:
    """A `Source` of an expander's rows, which keeps the sums of its last pass."""

    reweights = False
    sums: _Sums | None = None

    def __init__(self, source: Source, expander: _Expander) -> None:
        self._source, self._expander = source, expander

    def reduce(
        self, function: Callable[[Rows], Any], chunk_rows: int, lanes: int = 1024
    ) -> Any:
        found = self._source.reduce(
            partial(self._expander.sums, function), chunk_rows, lanes
        )
        self.sums = replace(found, asked=None)
        return found.asked

    def on_sample(self, function: Callable[[Rows], Any], size: int) -> Any:
        return self._source.on_sample(partial(self._expander.apply, function), size)


def _with_stats(model: Model, stats: DataStats) -> FourierModel:
    """Return a model whose rows were only forecast, with their true statistics."""
    assert isinstance(model, FourierModel)
    problem = model.posterior.problem
    geometry = replace(problem.dataset.geometry, weight=stats.moments.weight)
    dataset = replace(problem.dataset, stats=stats, geometry=geometry)
    problem = replace(problem, dataset=dataset)
    return FourierModel(replace(model.posterior, problem=problem))


class _Passes:
    """The regressions of all the rows, given a model of a sample of them."""

    def __init__(self, sample: LaplaceModel, source: Source, stats: DataStats) -> None:
        self._source, self._count = source, stats.count
        self._rows, self.given = sample.rows, sample.specification
        self._observations = self.given.observations(self._rows)
        noise = 1 / self._observations.expansion(sample.mode).precisions.mean()
        self._options = regression_options(self.given, sample.options, noise)
        self._kernel = fourier_kernel(self._options, stats.box, self._rows)
        frame = self._kernel.frame
        self._last: Mean | None = None
        self._box = frame.box(stats.box) if frame else stats.box
        start = _Field(((1.0, sample.gaussian),))
        self.first = _Expander(self.given, frame.rows if frame else None, noise, start)

    def _forecast(self, expander: _Expander) -> DataStats:
        """Return about the statistics of all the Gaussian rows, from the sample's."""
        stats = expander.apply(DataStats.of, self._rows)
        moments, factor = stats.moments, self._count / stats.count
        products = None if moments.products is None else factor * moments.products
        moments = replace(
            moments,
            weight=factor * moments.weight,
            scatter=factor * moments.scatter,
            products=products,
        )
        return DataStats(self._box, self._count, stats.peak_weight, moments)

    def sizes(self, expander: _Expander, model: Model) -> tuple[float, float]:
        """Return the RMS on the sample of a step's misses, and of the step itself."""
        here, field = expander.expansion(self._rows), model.mean(self._rows.X)[:, 0]
        there = self._observations.expansion(field, expander.for_step)
        unit = self.given.unit
        return rms(here.misses(there)) / unit, rms(field - here.field) / unit

    def fit(self, expander: _Expander) -> tuple[FourierModel, _Sums]:
        """Return the regression on an expander's rows, and its pass's sums."""
        source, stats = _GaussianRows(self._source, expander), self._forecast(expander)
        box = self._kernel.spectrum.grid_box(self._box)
        dataset = Dataset.of(source, stats, self._options.scaling(stats.moments), box)
        dataset.summary_only = True
        fit = fit_fourier(self._kernel, dataset, self._options, [], previous=self._last)
        assert source.sums is not None
        model = _with_stats(fit.model, source.sums.stats)
        self._last = model.posterior.mean
        return model, source.sums


def posterior_by_passes(
    sample: LaplaceModel, source: Source, stats: DataStats
) -> Posterior:
    """Return the posterior for all the rows, from the model of a sample of them.

    That sample also tells when the steps have settled.
    """
    passes, settings = _Passes(sample, source, stats), sample.options.settings
    expander, is_concave = passes.first, passes.given.family.is_concave
    for steps in range(1, sample.most_steps + 1):
        model, sums = passes.fit(expander)
        error, moved = passes.sizes(expander, model)
        settings.report(f"mode: step {steps}, leaves {error:.2g}")
        # No step gets below the error of its own regression.
        own = 2 * model.posterior.mean.error
        near = error <= max(_AIM * settings.tol, own * (not is_concave))
        has_precisions = is_concave or not expander.for_step
        if settled := near and has_precisions and moved <= max(_MOST_MOVE, own):
            break
        if expander.before and sums.gains[0] < 0:
            expander = expander.shortened(sums.gains)
        else:
            expander = expander.moved_to(model, for_step=expander.for_step and not near)
    return Posterior(model, sums.constant, steps, error).judged(settings.tol, settled)
