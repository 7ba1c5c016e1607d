"""How accurate a variance or a likelihood has to be, in the planner's terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..fourier.grid import Grid
from ..fourier.hartley import n_active_dims
from ..kernel.spectrum import Kernel
from ..plan.problem import PROMISED_NATS, Problem
from ..plan.truncation import TruncationTable
from ..support.lazy import Lazy, lazy
from .mean_plan import mean_planner
from .planner import Layout, Planner
from .reuse import fixed_grid_holds, layout_for

# The error to plan for at a typical row: a fifth of the 2% promised at the median.
TYPICAL_STD_ERROR = 0.004
# Each check of a likelihood plans this many times more finely than the last.
CHECK_FACTOR = 30.0


@dataclass(frozen=True)
class Goal(Lazy, ABC):
    """A problem, and the accuracy that a result should reach on it."""

    problem: Problem

    @abstractmethod
    def _make_planner(self) -> Planner: ...

    @lazy
    def planner(self) -> Planner:
        """The planner whose period and low-rank part are accurate enough."""
        return self._make_planner()

    @property
    @abstractmethod
    def cutoff_index(self) -> float:
        """The cutoff at which the dropped modes no longer matter."""

    @abstractmethod
    def transform_tolerance(self, cutoff_index: float) -> float:
        """Return the NUFFT tolerance for a summary that reaches a cutoff."""


@dataclass(frozen=True)
class VarianceGoal(Goal):
    """Standard deviations within `TYPICAL_STD_ERROR`.

    Attributes
    ----------
    precision_factor : float
        Plan as if every row were this many times as precise as the typical one.
    """

    precision_factor: float = 1.0

    def _make_planner(self) -> Planner:
        planner = mean_planner(self.problem, extrapolates=False)
        if self.precision_factor != 1:
            factor = self.precision_factor
            contrast = max(1.0, planner.precision_contrast / factor)
            planner = planner.changed(
                noise=planner.noise / factor, precision_contrast=contrast
            )
        deviation = np.sqrt(planner.table.posterior_variance)
        allowed = min(planner.allowed_error, TYPICAL_STD_ERROR * deviation)
        planner = planner.changed(allowed_error=allowed, misfit_factor=1)
        # A stream's margin was planned for the mean, and cannot grow.
        while 0 < planner.allowed_error < deviation and not fixed_grid_holds(
            planner, self.problem.dataset
        ):
            planner = planner.changed(allowed_error=2 * planner.allowed_error)
        return planner

    def index_for(self, error: float) -> float:
        """Return the cutoff index for a relative error in a typical std."""
        table = self.planner.table
        return table.index_where(table.std_errors(), error)

    @property
    def cutoff_index(self) -> float:
        return self.index_for(TYPICAL_STD_ERROR)

    def transform_tolerance(self, cutoff_index: float) -> float:
        error = 1e-2 * min(self.problem.settings.tol, 1e-3)
        return self.planner.transform_tolerance(cutoff_index, error)


@dataclass(frozen=True)
class LikelihoodGoal(Goal):
    """A log likelihood within `nats`.

    Attributes
    ----------
    level : int
        Each level allows a quarter of the error of the last.
    misfit_factor : float
        How much larger the misfit is than a draw from the prior would give.
    checks : int
        How many times `CHECK_FACTOR` finer to plan, to check a coarser result.
    most_modes : float
        A cap on the grid, beside the memory's.
    as_noise : float
        The share of the variance beyond the grid that counts as noise.
    coarsest : LikelihoodGoal or None
        The same goal at level 0. A planner takes milliseconds, so its own is shared.
    """

    level: int = 0
    misfit_factor: float = 1.0
    checks: int = 0
    most_modes: float = np.inf
    as_noise: float = 1.0
    coarsest: LikelihoodGoal | None = None

    @property
    def strictness(self) -> float:
        """How much finer the plan is than a typical y with even noise would need."""
        return self.misfit_factor * CHECK_FACTOR**self.checks

    def at(self, kernel: Kernel) -> LikelihoodGoal:
        """Return the same goal for another kernel."""
        if kernel is self.problem.kernel:
            return self
        return replace(
            self, problem=replace(self.problem, kernel=kernel), coarsest=None
        )

    def at_level(self, level: int) -> LikelihoodGoal:
        """Return the same goal at a level."""
        return replace(self, level=level, coarsest=self)

    def _make_planner(self) -> Planner:
        problem = self.problem
        if self.coarsest and self.coarsest.problem is problem:
            return self.coarsest.planner
        spectrum, geometry = problem.kernel.spectrum, problem.dataset.geometry
        noise = problem.dataset.typical_noise(problem.total_noise)
        table = TruncationTable(spectrum, geometry, noise)
        # An error e in the mean costs about (e / posterior std)**2 / 2 nats for each
        # degree of freedom.
        allowed = 3e-3 * np.sqrt(table.posterior_variance) / self.strictness
        contrast = problem.dataset.precision_contrast(problem.total_noise)
        return Planner(
            spectrum,
            geometry,
            noise,
            problem.settings,
            allowed,
            # Only the rows matter here, so the margins of two copies may overlap.
            interior=True,
            precision_contrast=contrast,
            table=table,
            free_period=problem.kernel.has_free_period,
        )

    @property
    def nats(self) -> float:
        """The error allowed: under half the promise, and small beside the evidence."""
        count = self.problem.dataset.geometry.count
        evidence = max(4e-3 * self.planner.table.degrees_of_freedom, 0.3)
        return min(PROMISED_NATS / 2 * count, evidence) / 4**self.level

    def index_for(self, share: float) -> float:
        """Return the cutoff index at which truncation costs a share of `nats`."""
        table, count = self.planner.table, self.problem.dataset.geometry.count
        return table.index_where(
            table.nats_a_row(), share * self.nats / count / self.strictness
        )

    @property
    def cutoff_index(self) -> float:
        return self.index_for(1)

    @lazy
    def layout(self) -> Layout:
        """The period and partition; a search keeps its summary at twice the cost."""
        return layout_for(
            self.planner, self.problem.dataset, self.cutoff_index, patience=2
        )

    def highest_index(self, most_modes: float) -> float:
        """Return the last cutoff index within memory, a fixed grid and a cap, or -1."""
        limit = self.planner.highest_index(self.layout, most_modes)
        fixed = self.problem.dataset.fixed_grid
        return min(limit, self.planner.table.index_of(fixed.cutoff)) if fixed else limit

    def transform_tolerance(self, cutoff_index: float) -> float:
        planner = self.planner
        noise = planner.noise + planner.table.value(planner.table.tail, cutoff_index)
        eps = min(
            self.problem.dataset.misfit_tolerance(noise),
            planner.transform_tolerance(cutoff_index, 1e-4),
        )
        return eps / CHECK_FACTOR**self.checks

    def summarise_ahead(self, grid: Grid, eps: float) -> None:
        """Unless a summary serves a grid, make one for the next steps too."""
        problem, dataset, planner = self.problem, self.problem.dataset, self.planner
        if dataset.source is None or dataset.reweights or dataset.has(grid, eps):
            return
        given = planner.noise, 0, problem.settings
        dataset.summary_on(
            grid, eps / 10, *given, self._larger(grid), planner.cell_goal
        )

    def _larger(self, grid: Grid) -> Grid:
        ndim, count = n_active_dims(grid.modes), self.problem.dataset.geometry.count
        # Four times the modes cost little while the rows dominate the pass.
        growth = (4 if grid.size < count + 30_000 else 2) ** (1 / ndim)
        least = (64, 28, 0, 0, 0)[ndim - 1] * grid.box.active
        larger = grid.with_modes(np.maximum(np.array(grid.modes) * growth, least))
        fits = self.planner.bytes_for(larger) <= self.problem.settings.grid_memory / 2
        return larger if fits else grid
