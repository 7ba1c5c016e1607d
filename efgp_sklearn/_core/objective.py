"""Choose how finely to resolve the likelihood at given hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .dataset import Dataset
from .determinant import LocalDeterminant
from .factored import coarse_grid, dense_grid
from .grid import Grid
from .hartley import Array
from .ladder import Ladder
from .likelihood import Evaluation, Evaluator, Resolution
from .planning import Layout, Planner
from .resources import Settings, TooLargeError
from .rows import Rows
from .spectrum import Covariance, UnsupportedKernelError
from .survey import Moments
from .tree import Frame

# The promise for a reported value, in nats a row, and the share of it to aim for.
PROMISE, _AIM = 0.002, 0.25
FINEST_LEVEL = 6
_QUICK_MODES, _DENSE_MODES, _COARSE_MODES = 1200, 3500, 1500
_NEARBY = 0.3
_HOPELESS = 3000
_MAX_MERGED = 5_000_000


@dataclass(frozen=True)
class _Plan:
    theta: Array
    level: int
    resolution: Resolution
    exhausted: bool
    resolved: bool


class Objective:
    """The log likelihood of a dataset. Each level is four times finer than the last.

    Parameters
    ----------
    noise : float
        The noise variance that is not the kernel's own.
    """

    def __init__(
        self, covariance: Covariance, dataset: Dataset, noise: float, settings: Settings
    ) -> None:
        self.covariance, self.dataset = covariance, dataset
        self.noise, self.settings = noise, settings
        self.max_modes = np.inf
        self._scatter, self._merged = 0.0, False
        self._plan: _Plan | None = None
        self._last: Evaluation | None = None

    @property
    def resolution(self) -> Resolution | None:
        """How the last evaluation was discretised."""
        return self._plan.resolution if self._plan else None

    @property
    def exhausted(self) -> bool:
        """Whether the last evaluation wanted a finer grid than it could get."""
        return bool(self._plan and self._plan.exhausted)

    @property
    def resolved(self) -> bool:
        """Whether the last evaluation was so fine that no level would change it."""
        return bool(self._plan and self._plan.resolved)

    def _noise(self, covariance: Covariance) -> float:
        return self.noise + covariance.spectrum.white

    def planner(self, covariance: Covariance) -> Planner:
        """Return a planner whose period and broad part suit the likelihood."""
        noise = self.dataset.typical_noise(self._noise(covariance))
        spectrum, design = covariance.spectrum, self.dataset.design
        spread = Ladder(spectrum, design, noise).variance
        return Planner(spectrum, design, noise, self.settings, 3e-3 * np.sqrt(spread))

    def _wanted(self, theta: Array) -> tuple[Planner, Layout, float]:
        planner = self.planner(self.covariance.with_theta(theta))
        rung = planner.ladder.rung_where(
            planner.ladder.misfit(), self._goal(planner.ladder, 0)
        )
        return planner, self.dataset.layout(planner, rung, patience=2), rung

    def can_hold(self, theta: Array) -> bool:
        """Return whether some grid on offer holds most of this kernel's variance."""
        try:
            planner, layout, rung = self._wanted(theta)
        except (TooLargeError, UnsupportedKernelError):
            return False
        ladder, fixed = planner.ladder, self.dataset.fixed_grid
        best = ladder.rung_of(fixed.cutoff) if fixed else planner.highest_rung(layout)
        lost = ladder.value(ladder.tail, best)
        return best >= 0 and lost <= 0.3 * planner.spectrum.stationary_variance + 1e-200

    def limit_effort_near(self, theta: Array) -> None:
        """Cap the modes at a few times what these hyperparameters need."""
        if self.can_hold(theta):
            planner, layout, rung = self._wanted(theta)
            self.max_modes = max(30_000, 4 * planner.grid(layout, rung).size)

    def _goal(self, ladder: Ladder, level: int) -> float:
        """Return the nats a row that truncation may cost."""
        count = self.dataset.design.count
        return min(1e-3, max(4e-3 * ladder.freedom, 0.3) / count) / 4**level

    def _merge_repeats(self, noise: float) -> None:
        """Repeated rows share the dropped variance, which a nugget would not."""
        rows, self._merged = self.dataset.source, True
        if (
            not isinstance(rows, Rows)
            or rows.excess is not None
            or len(rows) > _MAX_MERGED
            or self.dataset.binned
        ):
            return
        merged = self.dataset.merged(noise)
        sites = merged.source
        assert isinstance(sites, Rows)
        if sites.counts is not None:
            lost = (
                self.dataset.survey.moments.scatter
                - Moments.of(sites.y, sites.counts).scatter
            )
            self._scatter = float(np.maximum(lost / merged.scaling.scale**2, 0).sum())
            self.dataset = merged

    def _eps(self, planner: Planner, rung: float) -> float:
        noise = planner.noise + planner.ladder.value(planner.ladder.tail, rung)
        return min(
            self.dataset.misfit_tolerance(noise),
            planner.transform_tolerance(rung, 1e-4),
        )

    def _prefetch(
        self, planner: Planner, layout: Layout, grid: Grid, eps: float
    ) -> None:
        """Summarise on a grid with room for the steps and levels to come."""
        dataset = self.dataset
        if dataset.uneven or dataset.source is None or dataset.has(grid, eps):
            return
        ndim = max(1, np.count_nonzero(grid.modes))
        growth = (4 if grid.size < dataset.design.count + 30_000 else 2) ** (1 / ndim)
        floor = (64, 28, 0, 0, 0)[ndim - 1] * grid.box.active
        spare = grid.with_modes(np.maximum(np.array(grid.modes) * growth, floor))
        if planner.bytes_for(spare) > self.settings.grid_memory / 2:
            spare = grid
        dataset.summary_on(grid, eps / 10, planner.noise, 0, self.settings, spare)

    def _iterative_rung(
        self, planner: Planner, layout: Layout, rung: float, level: int
    ) -> tuple[float, bool]:
        """Return the rung for a solve by iteration, and whether a limit lowered it."""
        ladder, fixed = planner.ladder, self.dataset.fixed_grid
        # The ladder fears close pairs of rows, which a lattice has none of.
        enough = max(40_000, 5 * self.dataset.design.count, layout.base.size) * 2**level
        wanted = min(
            rung,
            max(planner.highest_rung(layout, enough), ladder.rung_where(ladder.snr, 3)),
        )
        limit = planner.highest_rung(layout, self.max_modes)
        if fixed:
            limit = min(limit, ladder.rung_of(fixed.cutoff))
        return min(wanted, limit), limit < wanted

    def _resolve(self, covariance: Covariance, level: int) -> _Plan:
        planner, noise = self.planner(covariance), self._noise(covariance)
        ladder, theta = planner.ladder, covariance.theta
        goal = self._goal(ladder, level)
        rung = ladder.rung_where(ladder.misfit(), goal)
        share = (
            ladder.value(ladder.tail, rung) * planner.design.mean_weight / planner.noise
        )
        if share > 1e-3 and not self._merged:
            self._merge_repeats(noise)
            return self._resolve(covariance, level)
        dataset = self.dataset
        for finer, limit in (
            (1e-8, _QUICK_MODES),
            (1e-5, _QUICK_MODES),
            (1e-2, _QUICK_MODES),
            (1, _DENSE_MODES * 1.5**level),
        ):
            safer = ladder.rung_where(ladder.misfit(), goal * finer)
            if dense := dense_grid(planner, dataset, safer, int(limit), patience=4):
                eps = self._eps(planner, safer)
                self._prefetch(planner, dense.layout, dense.grid, eps)
                resolution = Resolution(
                    dense.grid, dense.grid, dense.count, None, eps, 0
                )
                return _Plan(theta, level, resolution, False, finer <= 1e-5)
        layout = dataset.layout(planner, rung, patience=2)
        rung, exhausted = self._iterative_rung(planner, layout, rung, level)
        eps, local = self._eps(planner, max(rung, 0)), covariance.local_part()
        hopeless = planner.iterations(planner.grid(layout, max(rung, 0))) > _HOPELESS
        if (
            rung < 0
            or hopeless
            or ladder.value(ladder.misfit(), rung) > 30 * PROMISE
            and exhausted
        ):
            # Far from resolved: only the truncated model itself is a true likelihood.
            coarse = coarse_grid(planner, dataset, max(rung, 0), _COARSE_MODES)
            self._prefetch(planner, coarse.layout, coarse.grid, eps)
            resolution = Resolution(
                coarse.grid, coarse.grid, coarse.count, None, eps, 0
            )
            return _Plan(theta, level, resolution, True, False)
        grid = planner.grid(layout, rung)
        if dataset.fixed_grid:
            grid = grid.with_modes(np.minimum(grid.modes, dataset.fixed_grid.modes))
        self._prefetch(planner, layout, grid, eps)
        block = (
            grid.with_modes(
                np.minimum(
                    planner.grid(
                        layout, max(0, planner.highest_rung(layout, 2 * _COARSE_MODES))
                    ).modes,
                    grid.modes,
                )
            )
            if local
            else None
        )
        if local:
            ladder = Ladder(local.spectrum, dataset.design, planner.noise)
        sites = dataset.sites(noise, ladder.cutoff(ladder.rung_where(ladder.snr, 1)))
        nats = goal * dataset.design.count
        determinant = LocalDeterminant(
            local or covariance,
            Frame(sites, ladder),
            noise,
            20_000 * 2**level,
            2 * nats,
        )
        resolution = Resolution(
            grid, block, _COARSE_MODES, determinant, eps, max(0.01, nats / 100)
        )
        return _Plan(theta, level, resolution, exhausted, False)

    def evaluate(
        self, theta: Array, level: int, order: int, anchor: Array | None = None
    ) -> Evaluation:
        """Evaluate at theta, on a plan made near it, or made for ``anchor``."""
        covariance = (
            self.covariance.with_theta(theta) if len(theta) else self.covariance
        )
        plan, layout = self._plan, None
        if anchor is not None and not (
            plan and plan.level == level and np.array_equal(plan.theta, anchor)
        ):
            plan = self._resolve(
                self.covariance.with_theta(anchor) if len(theta) else covariance, level
            )
            plan = replace(plan, theta=anchor)
        planner = self.planner(covariance)
        if (
            plan
            and plan.level == level
            and np.abs(theta - plan.theta).max(initial=0) <= _NEARBY
        ):
            layout = planner.layout_on(plan.resolution.grid.period)
        if not (plan and layout and plan.resolution.grid.covers(layout.base)):
            plan = self._resolve(covariance, level)
            planner = self.planner(covariance)
            layout = planner.layout_on(plan.resolution.grid.period)
        assert layout is not None
        self._plan = plan
        evaluator = Evaluator(
            covariance,
            planner,
            layout,
            self.dataset,
            self._noise(covariance),
            plan.resolution,
            self._scatter,
        )
        self._last = evaluator(order, self._last)
        return self._last

    def converged(
        self, theta: Array, order: int, anchor: Array
    ) -> tuple[Evaluation, float]:
        """Refine until the value settles; also return its error in nats a row."""
        rows = self.dataset.design.weight * len(self.dataset.scaling.unit)
        previous, error = None, np.inf
        for level in range(FINEST_LEVEL + 1):
            before = self.resolution
            current = self.evaluate(theta, level, order if level else 0, anchor)
            resolution = self.resolution
            assert resolution is not None
            if self.resolved:
                error = 0.0
            elif (
                previous
                and before
                and (before.grid.modes, before.count)
                != (resolution.grid.modes, resolution.count)
            ):
                error = abs(current.value - previous.value) / rows
            elif self.exhausted and not previous:
                ladder = self.planner(
                    self.covariance.with_theta(theta) if len(theta) else self.covariance
                ).ladder
                error = ladder.value(
                    ladder.misfit(), ladder.rung_of(resolution.grid.cutoff)
                )
            if resolution.determinant:
                error = max(
                    error, resolution.determinant.error / self.dataset.design.weight / 2
                )
            if error <= _AIM * PROMISE or self.exhausted:
                break
            previous = current
        if order and not level:
            current = self.evaluate(theta, level, order, anchor)
        return current, error if current.trusted else np.inf
