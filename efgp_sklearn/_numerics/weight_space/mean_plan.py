"""Plan a posterior mean before any pass, as if y were drawn from the prior.

This is step 1 of the paper's Algorithm 6.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.dataset import Dataset
from ..fourier import costs
from ..fourier.hartley import Array
from ..plan.problem import Problem
from ..support.lazy import Lazy, lazy
from .planner import Layout, Planner
from .reuse import fixed_grid_holds, layout_for

# The share of the tolerance that a plan spends on the modes that it drops.
TRUNCATION_SHARE = 0.6
# A series that solves faster than this everywhere gains nothing by waiting.
_QUICK_SERIES_SECONDS = 0.01
# Above these rows the outside always waits. Below, it waits only if it is sure to
# succeed, so that method="auto" can still turn to the exact path.
_ALWAYS_DEFER_ROWS = 50_000


def mean_planner(problem: Problem, extrapolates: bool) -> Planner:
    """Return the planner for a mean within ``tol``."""
    spectrum = problem.kernel.spectrum
    dataset = problem.dataset
    settings = problem.settings
    noise = dataset.typical_noise(problem.total_noise)
    spread = expected = np.sqrt(
        spectrum.variance_over(dataset.geometry.box.extent) + noise
    )
    # Too coarse a plan is mended later and too fine a one is not, so the observed
    # std(y) may move the prior's by a factor of three at most.
    if (actual := dataset.scaling.unit.min()) ** 2 >= noise:
        spread = np.clip(actual, expected / 3, expected * 3)
    # A y that is large for the kernel, in its mean or its spread, has large duals.
    prior = np.sqrt(max(expected**2, spectrum.constant + spectrum.stationary_variance))
    misfit_factor = max(1, dataset.relative_size * spread / prior)
    allowed = max(settings.tol, 1e-15) * spread
    contrast = dataset.precision_contrast(problem.total_noise)
    planner = Planner(
        spectrum,
        dataset.geometry,
        noise,
        settings,
        allowed,
        misfit_factor,
        precision_contrast=contrast,
        extrapolates=extrapolates,
    )
    if extrapolates and not fixed_grid_holds(planner, dataset):
        # A summary that lacks the room for that allowance still has to serve.
        return planner.changed(extrapolates=False)
    return planner


@dataclass(frozen=True)
class MeanPlan(Lazy):
    """The grid that a mean should need.

    Attributes
    ----------
    noise : float
        The noise variance of a row of unit weight, white noise included.
    """

    planner: Planner
    dataset: Dataset
    noise: float

    @classmethod
    def of(cls, problem: Problem) -> MeanPlan:
        """Plan for a mean that is right everywhere."""
        return cls(
            mean_planner(problem, extrapolates=True),
            problem.dataset,
            problem.total_noise,
        )

    def changed(self, **changes: object) -> MeanPlan:
        """Return the plan with other arguments to its planner."""
        return replace(self, planner=self.planner.changed(**changes))

    @lazy
    def errors(self) -> Array:
        """The predicted error at each cutoff, in the kernel's units."""
        return self.planner.table.errors()

    def index_for(self, safety: float) -> float:
        """Return the cutoff index that meets the tolerance with a factor to spare."""
        goal = TRUNCATION_SHARE * self.planner.allowed_error / safety
        return self.planner.table.index_where(self.errors, goal)

    @lazy
    def layout(self) -> Layout:
        """The period and the partition."""
        return layout_for(self.planner, self.dataset, self.index_for(1))

    @lazy
    def cutoff_index(self) -> float:
        """The index for the tolerance, or a far safer one if that is nearly free."""
        index = self.index_for(1)
        allowed = max(1.5 * self.planner.grid(self.layout, index).size, 300)
        for safer in map(self.index_for, (30, 10, 3)):
            if self.planner.grid(self.layout, safer).size <= allowed:
                return safer
        return index

    @lazy
    def seconds(self) -> float:
        """The rough time of the fit; infinite if the tolerance is out of reach."""
        planner, layout = self.planner, self.layout
        if planner.affordable(layout, self.cutoff_index) < self.cutoff_index:
            return np.inf
        grid = planner.grid(layout, self.cutoff_index)
        checks = 10 * costs.product_seconds(grid.size, grid.ndim)
        one_pass = self.dataset.geometry.pass_seconds(grid.modes)
        # The coarser grid that measures the error adds 60% to the solve.
        return 4e-3 + 1.6 * planner.seconds(layout, grid) + one_pass + checks

    def interior(self) -> MeanPlan | None:
        """Return a plan for the box alone, if that may do.

        Extrapolation takes several times the iterations, and most users never ask.
        """
        planner, dataset, geometry = self.planner, self.dataset, self.dataset.geometry
        settings = planner.settings
        # How covariates and the kernel share a smooth shape shows only outside.
        if (
            not geometry.is_even
            or settings.max_iter is not None
            or geometry.n_covariates
        ):
            return None
        if geometry.box.active.sum() < 2 and self.seconds < _QUICK_SERIES_SECONDS:
            return None
        one_pass_only = dataset.summary_only or dataset.source is None
        # A summary has to serve the outside later, and seasons need their harmonics.
        careful = one_pass_only or bool(planner.spectrum.mixture.shifts.any())
        inner = self.changed(
            interior=True,
            keep_margin=one_pass_only,
            extrapolates=careful and planner.extrapolates,
        )
        if geometry.count > _ALWAYS_DEFER_ROWS:
            return inner
        roomy = planner.grid(inner.layout, self.index_for(2))
        safe = (
            planner.bytes_for(roomy) < settings.grid_memory / 2
            and planner.iterations(roomy) < settings.iterations / 2
        )
        return inner if safe else None
