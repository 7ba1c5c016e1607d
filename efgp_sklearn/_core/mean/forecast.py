"""Plan a posterior mean before any pass, as if y were drawn from the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import costs
from ..data.rows import Rows
from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum
from ..plan.dataset import Dataset
from ..plan.planning import Layout, Planner
from ..resources import Settings

_TRUNCATION_SHARE = 0.6
_MAX_SPIKES = 5_000_000
_EVEN_CLUMPING = 1.25
_QUICK_SECONDS = 0.01
_ALWAYS_DEFER = 50_000


def mean_planner(
    spectrum: Spectrum, dataset: Dataset, noise: float, settings: Settings
) -> Planner:
    """Return the planner for a mean that is right everywhere."""
    noise = dataset.typical_noise(noise)
    spread = expected = np.sqrt(
        spectrum.variance_over(dataset.design.box.extent) + noise
    )
    # Too coarse a plan is mended later and too fine a one is not, so trust y little.
    if (actual := dataset.scaling.unit.min()) ** 2 >= noise:
        spread = np.clip(actual, expected / 3, expected * 3)
    # A y that is large for the kernel, in its mean or its spread, is like a rough y.
    prior = np.sqrt(max(expected**2, spectrum.constant + spectrum.stationary_variance))
    roughness = max(1, dataset.relative_size * spread / prior)
    target = max(settings.tol, 1e-15) * spread
    return Planner(spectrum, dataset.design, noise, settings, target, roughness)


@dataclass(frozen=True)
class Forecast:
    """The grid that a mean should need.

    Attributes
    ----------
    noise : float
        The noise variance of a row of unit weight, white noise included.
    spikes : bool
        Whether to restore the dropped variance at the rows; see `Spikes`.
    """

    planner: Planner
    dataset: Dataset
    noise: float
    spikes: bool

    @classmethod
    def of(
        cls, spectrum: Spectrum, dataset: Dataset, noise: float, settings: Settings
    ) -> Forecast:
        """Plan for a mean that is right everywhere."""
        planner = mean_planner(spectrum, dataset, noise, settings)
        rows, ladder = dataset.source, planner.ladder
        spiked = cls(planner, dataset, noise, spikes=True)
        if isinstance(rows, Rows) and not dataset.binned and len(rows) <= _MAX_SPIKES:
            rung = spiked._rung_for(1)
            sides = 2 * ladder.cutoff(rung) * dataset.design.box.extent
            cusps = ladder.value(ladder.at_rows, rung) / planner.target
            if np.maximum(sides, 1).prod() > 500 and cusps > _TRUNCATION_SHARE:
                return spiked
        return replace(spiked, spikes=False)

    def on_distinct_rows(self) -> Forecast:
        """Return the plan with repeated rows merged, if spikes call for that."""
        if not self.spikes:
            return self
        dataset = self.dataset.merged(self.noise)
        if dataset.design.count == self.dataset.design.count and not dataset.uneven:
            return self
        planner = self.planner.changed(design=dataset.design)
        return replace(self, planner=planner, dataset=dataset)

    def changed(self, **changes: object) -> Forecast:
        """Return the plan with other arguments to its planner."""
        return replace(self, planner=self.planner.changed(**changes))

    @cached_property
    def errors(self) -> Array:
        """The predicted error at each rung, in the kernel's units."""
        return self.planner.ladder.errors(self.spikes)

    def _rung_for(self, safety: float) -> float:
        goal = _TRUNCATION_SHARE * self.planner.target / safety
        return self.planner.ladder.rung_where(self.errors, goal)

    @cached_property
    def layout(self) -> Layout:
        """The period and the split."""
        return self.dataset.layout(self.planner, self._rung_for(1))

    @cached_property
    def rung(self) -> float:
        """The rung for the tolerance, or a far safer one if that is nearly free."""
        rung = self._rung_for(1)
        allowed = max(1.5 * self.planner.grid(self.layout, rung).size, 300)
        for safer in map(self._rung_for, (30, 10, 3)):
            if self.planner.grid(self.layout, safer).size <= allowed:
                return safer
        return rung

    @cached_property
    def seconds(self) -> float:
        """The rough time of the fit; infinite if the tolerance is out of reach."""
        planner, layout = self.planner, self.layout
        if planner.affordable(layout, self.rung) < self.rung:
            return np.inf
        grid = planner.grid(layout, self.rung)
        checks = 10 * costs.product_seconds(grid.size, grid.ndim)
        one_pass = costs.pass_seconds(self.dataset.design.count, grid.modes)
        return 4e-3 + 1.6 * planner.seconds(layout, grid) + one_pass + checks

    @cached_property
    def interior(self) -> Forecast | None:
        """The plan for the box alone, if the outside can safely wait until needed.

        Extrapolation takes several times the iterations and padding, which most
        users never draw on. For small data it waits only if no limit is likely to
        stop it, so that any warning comes from the fit.
        """
        planner, design = self.planner, self.dataset.design
        if design.clumping > _EVEN_CLUMPING or planner.settings.max_iter is not None:
            return None
        if design.box.active.sum() < 2 and self.seconds < _QUICK_SECONDS:
            return None
        one_pass_only = self.dataset.binned or self.dataset.source is None
        inner = self.changed(interior=True, keep_margin=one_pass_only)
        if design.count > _ALWAYS_DEFER:
            return inner
        roomy = planner.grid(inner.layout, self._rung_for(2))
        safe = (
            planner.bytes_for(roomy) < planner.settings.grid_memory / 2
            and planner.iterations(roomy) < planner.settings.iterations / 2
        )
        return inner if safe else None
