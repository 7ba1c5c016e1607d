"""Choose the split's width by cost: the short part's pairs against the smooth grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from ..data.geometry import DataGeometry
from ..data.rows import Rows
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum
from ..plan.groups import FEW_ROWS, cut_at_gaps, may_have_gaps
from ..plan.problem import Problem
from ..plan.truncation import TruncationTable
from ..support.bundles import BUNDLE, LEAST_BUNDLE
from .metric import kernel_metric, upright_metric
from .parts import Islands, KernelSplit
from .spline_grid import SplineGrid
from .table import Table

# The share of the tolerance for the errors of the products.
PRODUCT_SHARE = 0.3
# Earlier neighbours in the preconditioner, by dimension.
NEIGHBOURS = (8, 8, 16, 20, 24)
# Nanoseconds on one core, to set up and for each iteration.
_PAIR_SETUP, _PAIR_STEP = 16, 1.5
_NEIGHBOUR_STEP = 2.5
# A sparse product of a whole bundle takes this many times as long as one of a vector.
_BUNDLE_COST = 1.6
# The other cost models count seconds on two cores.
SECONDS_A_NANOSECOND = 0.5e-9
_PAIR_BYTES, _ROW_BYTES = 12, 600
# A Matern kernel's Gaussians are this far apart, so finer steps would change nothing.
_WIDTH_STEP = 1.22
_MOST_SAMPLED_ROWS = 2500
# Gaps to try, over the box's longest side. A narrow one needs a fine overall grid.
_ISLAND_GAPS = (0.4, 0.1, 0.03)
# Each island takes a few calls at every iteration, so they have to save much volume.
_MOST_ISLANDS, _MOST_ISLAND_VOLUME = 64, 0.1
# Widths are compared with splines of this order, which is usually the quickest.
_TRIAL_ORDER = 6
NO_PLAN = (
    "Neither a grid nor the pairs of near rows fit in memory. Raise max_memory or tol."
)


def factor_seconds(
    count: float, neighbours: int, candidates: int, spectrum: Spectrum
) -> float:
    """Return the time to find the neighbours and make the preconditioner."""
    each = 1000 + 3 * neighbours**2 + 0.07 * neighbours**3
    choosing = greedy_seconds(count, neighbours, candidates, spectrum)
    return SECONDS_A_NANOSECOND * count * each + choosing


def greedy_seconds(
    count: float, neighbours: int, candidates: int, spectrum: Spectrum
) -> float:
    """Return the time for so many points to choose neighbours among the nearest."""
    each = 150.0 * candidates
    if candidates > neighbours:
        factors = sum(len(term.factors) for term in spectrum.terms)
        each += candidates * neighbours * (3 + 3 * factors + 0.1 * neighbours)
    return SECONDS_A_NANOSECOND * count * each


@dataclass(frozen=True)
class SplitPlan:
    """A split with a grid for each band, and the forecast for solving by it.

    Attributes
    ----------
    crowding : float
        The error of a product at a row, over its tolerance times a typical dual.
    growth : float
        By how much an error at the rows may grow in gaps and outside the box.
    step_seconds : float
        The time of an iteration, for each right side.
    keeps_pairs : bool
        If not, every product finds the near pairs again, which takes no memory.
    in_bundles : bool
        Whether products take several vectors at once.
    table : Table or None
        If there is one, products use it, and only predictions use the split.
    """

    split: KernelSplit
    grids: list[SplineGrid]
    crowding: float
    growth: float
    setup_seconds: float
    step_seconds: float
    seconds: float
    bytes: float
    pairs: float
    keeps_pairs: bool
    in_bundles: bool
    table: Table | None = None


@dataclass(frozen=True)
class Workload:
    """What products are set up for: so many steps of so many right sides at once.

    ``kernels`` counts the times that their entries are computed, and ``kept`` the
    vectors that the caller holds beside them.
    """

    sides: int
    steps: float
    kernels: int = 1
    kept: int = 0


@dataclass(frozen=True)
class _Request:
    """What all the trial plans share. See `SplitPlanner.plan_for` and `SplitPlan`."""

    error: float
    at_rows: bool
    work: Workload
    keeps_pairs: bool
    in_bundles: bool

    @property
    def share(self) -> float:
        """What each side pays of a sparse product of its own."""
        return _BUNDLE_COST / min(self.work.sides, BUNDLE) if self.in_bundles else 1.0

    @property
    def pair_step(self) -> float:
        """The nanoseconds of a pair, for each side of a product."""
        return self.share * (_PAIR_STEP + _PAIR_SETUP * (not self.keeps_pairs))


class SplitPlanner:
    """Plans from a sample of the rows, which have to be at hand.

    Parameters
    ----------
    metric : ndarray of shape (d,), optional
        The units of a tree that is already built.

    Attributes
    ----------
    count : float
        The number of distinct places.
    precision : float
        `InverseFactor.mean_precision`. Both are forecasts until a solve sets them.
    """

    def __init__(self, problem: Problem, metric: Array | None = None) -> None:
        self.problem, dataset = problem, problem.dataset
        self.spectrum, self.box = problem.kernel.spectrum, dataset.stats.box
        assert dataset.rows is not None
        noise, old = dataset.typical_noise(problem.total_noise), dataset.geometry
        geometry = DataGeometry(self.box, old.count, old.weight, old.clustering)
        table = TruncationTable(self.spectrum, geometry, noise)
        self.metric = upright_metric(self.spectrum, table) if metric is None else metric
        self.kernel_metric = kernel_metric(self.spectrum, table)
        size = min(_MOST_SAMPLED_ROWS, int(2 * np.sqrt(old.count)) + 300)
        X = dataset.rows.sample(size).X
        distances = np.sort(pdist((X - self.box.lower) / self.metric))
        repeats = np.count_nonzero(distances == 0)
        self._distances = (
            distances[repeats:] if repeats < len(distances) else np.ones(1)
        )
        self.count: float = old.count / (
            1 + (old.count - 1) * repeats / max(len(distances), 1)
        )
        self.precision: float = 1 / (
            noise * self.count / old.weight
            + table.value(table.tail, table.resolved_index)
            + 1e-300
        )
        # Vecchia's neighbours tell less where many rows go to a degree of freedom.
        crowd = self.count / max(table.degrees_of_freedom, 1)
        self.iterations = 12 + 3 * np.sqrt(crowd)
        self._sample = X - self.box.lower
        self._island_rows: dict[int, float] = {}
        self._islands = self._find_islands(dataset.rows, X)
        self._table = Table.of(dataset.rows, X, self.spectrum.terms)

    def _find_islands(self, rows: Rows, sample: Array) -> Islands | None:
        """Return boxes around groups of rows, if those leave most of the box empty."""
        for gap in _ISLAND_GAPS:
            if not may_have_gaps(sample, self.box, gap * self.metric):
                continue
            X = rows.load().X
            groups = cut_at_gaps(X, gap * self.metric, _MOST_ISLANDS) or []
            boxes = [Box.around(X[group]) for group in groups]
            active = self.box.active
            share = sum(
                np.prod(b.extent[active] / self.box.extent[active]) for b in boxes
            )
            if groups and share < _MOST_ISLAND_VOLUME:
                each = zip(boxes, groups, strict=True)
                self._island_rows = {id(box): len(group) for box, group in each}
                return Islands(tuple(boxes), gap)
        return None

    @property
    def neighbours(self) -> int:
        """The earlier neighbours of a row in the preconditioner."""
        return NEIGHBOURS[self.box.active.sum()]

    def _pairs(self, radius: float) -> float:
        """Estimate the number of pairs within a radius."""
        distances, ndim = self._distances, self.box.active.sum()
        within = float(np.searchsorted(distances, radius))
        # The few nearest pairs of a sample are a poor count.
        if within < (known := min(8, len(distances))):
            within = known * (radius / distances[known - 1]) ** ndim
        return within / len(distances) * self.count**2 / 2

    def _share_within(self, reach: Array) -> float:
        """Return the share of pairs of rows within an ellipsoid's half-axes (d,)."""
        count, reach = len(self._sample), np.maximum(reach, 1e-15 * self.box.extent)
        tree = KDTree(self._sample / (reach + 1e-300))
        return (tree.count_neighbors(tree, 1.0) - count) / max(count * (count - 1), 1)

    def _short_pairs(self, split: KernelSplit) -> float:
        """Estimate the entries of a split's sparse matrices."""
        pairs = self._pairs(split.radius) if split.radial_terms else 0.0
        for term, reach in split.non_radial_terms:
            same = self._share_within(np.where(term.varies, 0, np.inf))
            places = min(self.count, 1 / (same + 1e-300))
            pairs += (
                max(self._share_within(reach) - same, 0) * places**2 / 2 + self.count
            )
        return pairs

    def _neighbours_in(self, cell: float) -> float:
        """Estimate the rows in a cell, which is endless where a term does not decay."""
        counts = [2 * self._pairs(cell) / self.count]
        for term in self.spectrum.terms:
            if 0 < (decays := np.isfinite(term.reach(1.0 + term.variance))).mean() < 1:
                reach = np.where(decays, cell * self.metric, np.inf)
                counts.append(self.count * self._share_within(reach))
        return max(counts)

    def _plan_at(
        self, request: _Request, width: float, cell: float, order: int | None
    ) -> SplitPlan:
        """Plan products that move the mean by an error times a typical dual.

        Their errors add in quadrature over the rows within a ``cell``. In gaps and
        outside, they grow by at most the ratio of the prior's standard deviation to
        that of such a cell given the others, and seldom by a third of that.
        """
        variance, error = self.spectrum.stationary_variance, request.error
        split = KernelSplit(
            self.spectrum, self.box, self.metric, width, error, self._islands
        )
        crowding = np.sqrt(1 + self._neighbours_in(cell))
        noise = 1 / self.precision
        of_cell = sum(t.variance for t in split.short_terms) + noise / crowding**2
        growth = 0.3 * np.sqrt(variance / min(noise, of_cell))
        growth = 1.0 if request.at_rows else max(1.0, growth)
        # Larger errors than this could make the matrix indefinite.
        tolerance = min(error / growth, 1e-2 * min(variance, noise)) / crowding
        split = replace(split, tolerance=max(tolerance, 1e-16 * variance))
        memory = self.problem.settings.grid_memory
        pairs, grids, on_grid = self._short_pairs(split), [], 0.0
        for band in split.bands:
            rows = self._island_rows.get(id(band.box), self.count)
            each = request.share * rows
            # Small islands would only slow the comparison of widths.
            if order is None:
                grids.append(
                    SplineGrid.cheapest(
                        band.mixture, band.box, split.tolerance, each, memory
                    )
                )
            elif rows > FEW_ROWS or band.box is self.box:
                grids.append(
                    SplineGrid.of(band.mixture, band.box, order, split.tolerance)
                )
            else:
                continue
            on_grid += grids[-1].nanoseconds(each)
        work, geometry = request.work, self.problem.dataset.geometry
        setup = work.kernels * (_PAIR_SETUP * pairs + 3 * on_grid) + 4e7
        setup = SECONDS_A_NANOSECOND * setup + factor_seconds(
            self.count, self.neighbours, self.neighbours, self.spectrum
        )
        step = self._step_seconds(request, request.pair_step * pairs + on_grid)
        a_row = _ROW_BYTES + 64 * geometry.n_outputs + 32 * geometry.n_covariates
        a_row += 8 * work.kept
        memory = _PAIR_BYTES * pairs * request.keeps_pairs + a_row * self.count
        for grid in grids:
            nodes = 8 * geometry.n_outputs * np.prod(grid.shape, dtype=float)
            memory += grid.bytes + nodes + request.in_bundles * grid.bundle_bytes
        return SplitPlan(
            split,
            grids,
            crowding,
            growth,
            setup,
            step,
            setup + work.steps * work.sides * step,
            memory,
            pairs,
            request.keeps_pairs,
            request.in_bundles,
        )

    def _step_seconds(self, request: _Request, product: float) -> float:
        """Return the time of a step for one side, given a product's nanoseconds."""
        entries = request.share * self.count * (self.neighbours + 1)
        return SECONDS_A_NANOSECOND * (product + _NEIGHBOUR_STEP * entries + 2e5)

    def _fits(self, plan: SplitPlan) -> bool:
        settings = self.problem.settings
        return (
            plan.bytes <= settings.dense_memory
            and sum(grid.bytes for grid in plan.grids) <= settings.grid_memory
        )

    def plan(self, dual_size: Array, work: Workload | None = None) -> SplitPlan | None:
        """Return the quickest plan for a mean, whose duals have this RMS (k,)."""
        settings, unit = self.problem.settings, self.problem.dataset.scaling.unit
        error = PRODUCT_SHARE * settings.tol / max((dual_size / unit).max(), 1e-300)
        work = work or Workload(len(dual_size), self.iterations)
        return self.plan_for(error, work, at_rows=False)

    def plan_for(
        self, error: float, work: Workload, at_rows: bool = True
    ) -> SplitPlan | None:
        """Return the quickest plan within memory, for products of some accuracy.

        They err by ``error`` times a typical dual: ``at_rows``, or else everywhere.
        """
        for keeps_pairs in True, False:
            for in_bundles in dict.fromkeys([work.sides >= LEAST_BUNDLE, False]):
                request = _Request(error, at_rows, work, keeps_pairs, in_bundles)
                if plan := self._quickest(request):
                    return self._by_table(request, plan) or plan
        return None

    def _by_table(self, request: _Request, rival: SplitPlan) -> SplitPlan | None:
        """Return the plan whose products use the rows' table, if that is quicker."""
        if (table := self._table) is None:
            return None
        terms, work = self.spectrum.terms, request.work
        step = self._step_seconds(request, table.nanoseconds(terms))
        seconds = SECONDS_A_NANOSECOND * _PAIR_SETUP * table.entries * work.kernels
        seconds += work.steps * work.sides * step
        if rival.setup_seconds / 2 + seconds > rival.seconds:
            return None
        once = replace(request, work=replace(work, steps=1, kernels=1))
        plan = self._quickest(once) or rival
        plan = replace(
            plan,
            step_seconds=step,
            seconds=plan.setup_seconds + seconds,
            bytes=plan.bytes + table.bytes(terms),
            table=table,
        )
        return plan if self._fits(plan) else None

    def _quickest(self, request: _Request) -> SplitPlan | None:
        settings, plan_at = self.problem.settings, partial(self._plan_at, request)
        work = request.work
        a_pair = (
            _PAIR_SETUP * work.kernels + request.pair_step * work.steps * work.sides
        )
        ndim = max(1, self.box.active.sum())
        sides = np.maximum(self.box.extent / self.metric, 1e-3)[self.box.active]
        width = (sides.prod() / self.count) ** (1 / ndim) / 4
        while self._pairs(4 * width) > 4 * self.count and width > 1e-15:
            width /= 2
        all_pairs = plan_at(np.inf, 2.0, _TRIAL_ORDER)
        trials = [all_pairs] if self._fits(all_pairs) else []
        least = all_pairs.seconds if trials else np.inf
        while width < 1:
            plan = plan_at(width, 1.3 * width, _TRIAL_ORDER)
            if self._fits(plan):
                trials.append(plan)
                least = min(least, plan.seconds)
            pairs = plan.pairs
            if (
                SECONDS_A_NANOSECOND * a_pair * pairs > least
                or _PAIR_BYTES * pairs * request.keeps_pairs > settings.dense_memory
            ):
                break
            near = (
                sum(grid.nanoseconds(0) for grid in plan.grids)
                < 30 * request.share * _PAIR_STEP * pairs
            )
            width *= _WIDTH_STEP if near else _WIDTH_STEP**2
        trials.sort(key=lambda plan: plan.seconds)
        # Tuning can take a plan past the memory limit.
        tuned = (plan_at(t.split.width, self._cell(t), None) for t in trials)
        return next(filter(self._fits, tuned), None)

    def _cell(self, trial: SplitPlan) -> float:
        """Return the size of the cells over which a plan's errors add up."""
        # The narrowest smooth Gaussian, and so the grid's step, can be far wider.
        finest = max(trial.grids, key=lambda grid: grid.size, default=None)
        steps = (
            (finest.step / self.metric)[finest.box.active] if finest else np.zeros(1)
        )
        return min(max(1.3 * trial.split.width, steps.max(initial=0)), 2.0)

    def forecast(self) -> SplitPlan | None:
        """Return the plan for a y like a draw from the prior."""
        n_outputs = self.problem.dataset.geometry.n_outputs
        return self.plan(np.full(n_outputs, np.sqrt(self.precision)))
