"""Choose how, and how finely, to resolve the likelihood at given hyperparameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.rows import Rows
from ..fourier.grid import Grid
from ..fourier.hartley import Array, rank_of
from ..kernel.spectrum import Covariance, UnsupportedKernelError
from ..local.tiles import Tiling
from ..local.tree import Frame, Tree
from ..plan.dataset import Dataset
from ..plan.ladder import Ladder
from ..plan.planning import Layout, Planner
from ..resources import Settings, TooLargeError
from ..solver.factored import DenseGrid, coarse_grid, dense_grid
from .gridwise import Evaluation, Evaluator, Resolution, node_noise
from .sitewise import SiteLikelihood

# The promise for a reported value, in nats a row, and the share of it to aim for.
PROMISE, _AIM = 0.002, 0.2
FINEST_LEVEL = 8
_QUICK_MODES, _DENSE_MODES, _COARSE_MODES = 1000, 3000, 1500
_MAX_SITES, _LEAVES = 500_000, 20_000
_HOPELESS_ITERATIONS = 3000
# Up to this misfit a row, y counts as typical of the prior that plans are made for.
_TYPICAL_MISFIT = 2.0
_MAX_CHECKS, _CHECK_FACTOR = 4, 30.0


@dataclass(frozen=True)
class Plan:
    """A discretisation, which serves theta within ``reach`` of its own.

    Attributes
    ----------
    evaluate : callable
        Takes a covariance and an order; returns None if it cannot hold that kernel.
    error : float or None
        The error in nats, where the plan itself can tell.
    exhausted : bool
        Whether a limit made it coarser than its level asks.
    is_exact : bool
        Whether it is one dense system of all the rows.
    """

    theta: Array
    level: int
    evaluate: Callable[[Covariance, int], Evaluation | None]
    error: float | None = None
    exhausted: bool = False
    reach: float = 0.4
    tiling: Tiling | None = None
    is_exact: bool = False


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
        self.plan: Plan | None = None
        self._max_modes = np.inf
        self._last: Evaluation | None = None
        # How much finer plans are than a typical y and even noise would need.
        self._strictness, self._checks = 1.0, 0
        self._tile_level: int | None = None

    def _at(self, theta: Array) -> Covariance:
        same = np.array_equal(theta, self.covariance.theta)
        return self.covariance if same else self.covariance.with_theta(theta)

    def _planner(self, covariance: Covariance) -> Planner:
        """Return a planner whose period and broad part suit the likelihood."""
        spectrum, design = covariance.spectrum, self.dataset.design
        noise = self.dataset.typical_noise(self.noise + spectrum.white)
        ladder = Ladder(spectrum, design, noise)
        target = 3e-3 * np.sqrt(ladder.variance) / self._strictness
        return Planner(spectrum, design, noise, self.settings, target, ladder=ladder)

    def freedom(self, theta: Array) -> float:
        """Return about how many degrees of freedom the data determine."""
        return self._planner(self._at(theta)).ladder.freedom

    def doubt(self, plan: Plan) -> float:
        """Return about how many nats a plan's values may be off."""
        if plan.error is not None:
            return 3 * plan.error
        return self._nats(self._planner(self._at(plan.theta)).ladder, plan.level)

    def error_nats(self, plan: Plan) -> float:
        """Return `doubt`, or zero where the plan's truncated model has to stand."""
        doubt = self.doubt(plan)
        return doubt if np.isfinite(doubt) else 0.0

    def _nats(self, ladder: Ladder, level: int) -> float:
        """Return the nats that truncation may cost at a level."""
        count = self.dataset.design.count
        return min(1e-3 * count, max(4e-3 * ladder.freedom, 0.3)) / 4**level

    def _rung(self, ladder: Ladder, nats: float) -> float:
        allowed = nats / self.dataset.design.count / self._strictness
        return ladder.rung_where(ladder.misfit(), allowed)

    def _layout(self, theta: Array) -> tuple[Planner, Layout, float]:
        planner = self._planner(self._at(theta))
        rung = self._rung(planner.ladder, self._nats(planner.ladder, 0))
        return planner, self.dataset.layout(planner, rung, patience=2), rung

    def _highest_rung(self, planner: Planner, layout: Layout, size: float) -> float:
        limit, fixed = planner.highest_rung(layout, size), self.dataset.fixed_grid
        return min(limit, planner.ladder.rung_of(fixed.cutoff)) if fixed else limit

    def can_hold(self, theta: Array) -> bool:
        """Return whether some grid on offer holds most of this kernel's variance."""
        try:
            planner, layout, _ = self._layout(theta)
        except (TooLargeError, UnsupportedKernelError):
            return False
        best, ladder = self._highest_rung(planner, layout, np.inf), planner.ladder
        lost = ladder.value(ladder.tail, best)
        return best >= 0 and lost <= 0.3 * planner.spectrum.stationary_variance + 1e-200

    def limit_effort_near(self, theta: Array) -> None:
        """Cap the modes at a few times what these hyperparameters need."""
        if self.can_hold(theta):
            planner, layout, rung = self._layout(theta)
            self._max_modes = max(30_000, 4 * planner.grid(layout, rung).size)

    def _summarise(self, planner: Planner, grid: Grid, rung: float) -> float:
        """Make sure of a summary, with room for later steps; return its tolerance."""
        dataset, ladder = self.dataset, planner.ladder
        noise = planner.noise + ladder.value(ladder.tail, rung)
        eps = min(
            dataset.misfit_tolerance(noise), planner.transform_tolerance(rung, 1e-4)
        )
        eps /= _CHECK_FACTOR**self._checks
        if dataset.uneven or dataset.source is None or dataset.has(grid, eps):
            return eps
        ndim = rank_of(grid.modes)
        growth = (4 if grid.size < dataset.design.count + 30_000 else 2) ** (1 / ndim)
        least = (64, 28, 0, 0, 0)[ndim - 1] * grid.box.active
        spare = grid.with_modes(np.maximum(np.array(grid.modes) * growth, least))
        if planner.bytes_for(spare) > self.settings.grid_memory / 2:
            spare = grid
        dataset.summary_on(grid, eps / 10, planner.noise, 0, self.settings, spare)
        return eps

    def _on_grid(
        self, resolution: Resolution
    ) -> Callable[[Covariance, int], Evaluation | None]:
        def evaluate(covariance: Covariance, order: int) -> Evaluation | None:
            planner = self._planner(covariance)
            layout = planner.layout_on(resolution.grid.period)
            if not (layout and resolution.grid.covers(layout.base)):
                return None
            noise = self.noise + covariance.spectrum.white
            evaluator = Evaluator(
                covariance, planner, layout, self.dataset, noise, resolution
            )
            self._last = evaluator(order, self._last)
            return self._last

        return evaluate

    def _factored(
        self, planner: Planner, dense: DenseGrid
    ) -> Callable[[Covariance, int], Evaluation | None]:
        eps = self._summarise(planner, dense.grid, dense.rung)
        return self._on_grid(Resolution(dense.grid, dense, None, eps, 0))

    def _plan_factored(
        self, theta: Array, planner: Planner, level: int, by_sites: bool
    ) -> Plan | None:
        """Return a plan that factors all the modes that matter, if they are few."""
        ladder, nats = planner.ladder, self._nats(planner.ladder, level)
        tries = [(1e-8, _QUICK_MODES), (1e-5, 2 * _QUICK_MODES)]
        if not by_sites:
            tries += [(1e-2, 2 * _QUICK_MODES), (1, int(_DENSE_MODES * 1.5**level))]
        for finer, limit in tries:
            rung = self._rung(ladder, nats * finer)
            # A nugget is wrong for repeated rows, which share the dropped variance.
            nugget = ladder.value(ladder.tail, rung) * planner.design.mean_weight
            settled = (
                finer <= 1e-5 and nugget * self._strictness <= 1e-4 * planner.noise
            )
            if by_sites and not settled:
                continue
            if dense := dense_grid(planner, self.dataset, rung, limit, patience=4):
                error = 0.0 if settled else None
                return Plan(theta, level, self._factored(planner, dense), error)
        return None

    def _plan_iterative(self, theta: Array, planner: Planner, level: int) -> Plan:
        """Return a plan that solves for the misfit and tiles the determinant."""
        dataset, ladder, covariance = self.dataset, planner.ladder, self._at(theta)
        nats = self._nats(ladder, level)
        rung = self._rung(ladder, nats)
        layout = dataset.layout(planner, rung, patience=2)
        # The ladder fears close pairs of rows, which a lattice has none of.
        enough = max(40_000, 5 * dataset.design.count, layout.base.size) * 2**level
        rung = min(
            rung,
            max(planner.highest_rung(layout, enough), ladder.rung_where(ladder.snr, 3)),
        )
        limit = self._highest_rung(planner, layout, self._max_modes)
        exhausted, rung = limit < rung, max(0, min(rung, limit))
        grid = dataset.on_offer(planner.grid(layout, rung))
        coarse = coarse_grid(planner, layout, dataset, rung, _COARSE_MODES)
        unresolved = exhausted and ladder.value(ladder.misfit(), rung) > 30 * PROMISE
        if unresolved or limit < 0 or planner.iterations(grid) > _HOPELESS_ITERATIONS:
            # Far from resolved, only the truncated model itself is a true likelihood.
            return Plan(theta, level, self._factored(planner, coarse), np.inf, True)
        eps = self._summarise(planner, grid, rung)
        noise, local = self.noise + covariance.spectrum.white, covariance.local_part()
        own = Ladder(local.spectrum, dataset.design, planner.noise) if local else ladder
        sites, leaves = dataset.sites(noise, own), _LEAVES * 2**level
        tree = Tree(Frame(sites, own), noise, len(sites.points) <= leaves).pruned(
            leaves
        )
        tiling = Tiling(
            tree,
            local or covariance,
            node_noise(tree, dataset, noise),
            2 * nats,
            self._tile_level,
        )
        resolution = Resolution(grid, coarse, tiling, eps, max(0.01, nats / 100))
        error = (
            dataset.design.count * ladder.value(ladder.misfit(), rung)
            if exhausted
            else None
        )
        return Plan(
            theta, level, self._on_grid(resolution), error, exhausted, tiling=tiling
        )

    @property
    def _rows(self) -> Rows | None:
        """The rows, if they are few enough to work on directly."""
        rows = self.dataset.source
        most = _MAX_SITES // (4 if self.dataset.binned else 1)
        return rows if isinstance(rows, Rows) and len(rows) <= most else None

    def _make_plan(self, theta: Array, level: int) -> Plan:
        covariance = self._at(theta)
        planner, rows = self._planner(covariance), self._rows
        ladder, extent = planner.ladder, self.dataset.design.box.extent
        nats = self._nats(ladder, level)
        modes = np.prod(
            np.maximum(2.6 * ladder.cutoff(self._rung(ladder, nats)) * extent, 1)
        )
        by_sites = rows is not None and len(rows) < max(2 * float(modes), _QUICK_MODES)
        # A summary's rounding is amplified by one over the noise; the rows' is not.
        rounded = self.dataset.mean_square.max() > 1e9 * planner.noise
        rounded &= by_sites or (rows is not None and len(rows) <= _LEAVES)
        if plan := not rounded and self._plan_factored(theta, planner, level, by_sites):
            return plan
        if not (by_sites or (rows is not None and len(rows) <= _LEAVES)):
            return self._plan_iterative(theta, planner, level)
        sites = SiteLikelihood(
            covariance, planner, self.dataset, self.noise, nats, self._tile_level
        )
        exact = sites.tiling.is_whole and covariance.global_part() is None
        return Plan(
            theta,
            level,
            sites,
            sites.error,
            reach=1.5,
            tiling=sites.tiling,
            is_exact=exact,
        )

    def evaluate(
        self, theta: Array, level: int, order: int, anchor: Array | None = None
    ) -> Evaluation:
        """Evaluate at theta, on the last plan if near, or one made for ``anchor``.

        ``order`` is 0 for the value, 1 for the gradient and 2 for the information too.
        """
        if anchor is not None:
            self.plan = self._make_plan(anchor, level)
        plan, covariance = self.plan, self._at(theta)
        near = plan and (np.isclose(theta, plan.theta, rtol=0, atol=plan.reach)).all()
        found = (
            plan.evaluate(covariance, order)
            if plan and near and plan.level == level
            else None
        )
        if found is None:
            self.plan = self._make_plan(theta, level)
            found = self.plan.evaluate(covariance, order)
        assert found is not None
        return found

    @property
    def _observations(self) -> float:
        design = self.dataset.design
        return design.count * design.targets

    def converged(
        self, theta: Array, order: int, anchor: Array
    ) -> tuple[Evaluation, float]:
        """Return an evaluation that has settled, and its error in nats a row.

        Plans assume even noise and a y like a draw from the prior. Errors grow with
        the misfit, and gather at outliers and precise rows, which a calibration on a
        sample can miss. For such data, whole plans are compared with finer ones.
        """
        found, error = self._settled(theta, order, anchor)
        design = self.dataset.design
        surprise = max(1, found.misfit / self._observations / _TYPICAL_MISFIT)
        if surprise == 1 and design.weight == design.count and not self.dataset.uneven:
            return found, error
        error *= surprise
        for check in range(1, _MAX_CHECKS + 1):
            assert self.plan is not None
            tiling = self.plan.tiling
            if self.plan.is_exact:
                return found, 0.0 if found.trusted else np.inf
            self._strictness, self._checks = surprise * _CHECK_FACTOR**check, check
            self._tile_level = tiling.level + 1 if tiling else None
            try:
                finer, own = self._settled(theta, order, anchor)
            except TooLargeError:
                break
            if np.isinf(own) and np.isfinite(error):
                break
            change = abs(finer.value - found.value) / self._observations
            # A limit can make two plans alike, so the plan's own estimate counts too.
            found, error = finer, max(change, own * surprise)
            assert self.plan is not None
            if error <= _AIM * PROMISE or self.plan.exhausted or not change:
                break
        return found, error

    def _settled(
        self, theta: Array, order: int, anchor: Array
    ) -> tuple[Evaluation, float]:
        """Raise the level until the value settles; also return its error a row."""
        rows = self._observations
        previous, error = None, np.inf
        # A truncation that costs n nats on average scatters by the root of 2 n, and
        # the gradient by several times that.
        allowed = (_AIM * PROMISE * self.dataset.design.count) ** 2 / 50
        excess = self._nats(self._planner(self._at(anchor)).ladder, 0) / allowed
        first = int(np.clip(np.ceil(np.log2(excess) / 2), 0, FINEST_LEVEL - 2))
        for level in range(first, FINEST_LEVEL + 1):
            current = self.evaluate(theta, level, order, anchor)
            plan = self.plan
            assert plan is not None
            if plan.error is not None and not (plan.exhausted and previous):
                error = plan.error / rows
            elif previous and (current.value != previous.value or not plan.exhausted):
                error = abs(current.value - previous.value) / rows
            if (
                error <= _AIM * PROMISE
                or plan.exhausted
                or (level >= first + 2 and plan.error)
            ):
                break
            previous = current
        return current, error if current.trusted else np.inf
