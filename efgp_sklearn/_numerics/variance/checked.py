"""Variances by kriging on some rows, each checked against the exact products.

A predictor with weights w has the true variance plus ``r' inverse(C) r``, where
``r = k(X, x) - C w``. For probes u whose covariance is the inverse of C,

    r' inverse(C) r = E (k(x, X) u - w' C u)**2.

So the same neighbourhoods also krige ``C u``, and one prediction for each probe checks
all points at once. A small excess is taken off. A point with a large one gets more
rows, and at last a solve.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..data.cells import Sites
from ..data.rows import Rows, chunks, distinct_points
from ..fourier import costs
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.problem import Problem
from ..solver import cholesky
from ..solver.dense import DenseSolver
from ..solver.determinant import signs
from ..solver.excess import passes
from ..solver.queries import TermValues, Values
from ..split.plan import SplitPlanner, Workload, greedy_seconds
from ..split.result import SplitMean
from ..split.system import SplitSystem
from ..support.budget import Budget, OverBudget
from ..support.lazy import Lazy, lazy
from ..support.notices import LongWork, std_work
from ..support.threads import map_in_threads
from . import small_systems
from .base import WORST_EXCESS, DenseVariances, Estimate
from .kriging import LocalKriging
from .terms import term_variances

# The probes, and the share of its variance that a point's estimated excess may be.
# Where no one distance suits the kernel, neighbourhoods leave more excess, and so get
# more probes.
_WITH_DISTANCE, _WITHOUT_DISTANCE = (16, 0.05), (32, 0.08)
# The residual that a probe may leave, and a product's error beside a posterior std.
_PROBE_ERROR, _PRODUCT_ERROR = 0.4, 0.04
# The rows that a point gets in turn, and the nearest that those are chosen from.
_NEIGHBOURHOODS = ((40, 160), (80, 600), (200, 2000))
# The steps of a point's solve, over those of a probe.
_SOLVE_STEPS = 1.5
# The relative residual of a solve. Small eigenvalues of B magnify what it leaves.
_SOLVE_ERROR = 1e-3
# Its products are planned for this share of the variance, since weights on precise rows
# are large and magnify their errors.
_SOLVE_MARGIN = 0.01
# Those for a term are planned for this share of its least variance, and about so many
# solves serve any number of points.
_TERM_MARGIN, _TERM_SOLVES = 0.1, 500
_TASK_POINTS = 64
# The arrays with a number for each probe: at each site, and at each point of a query.
_SITE_ARRAYS, _POINT_ARRAYS = 4, 6


@dataclass(frozen=True)
class _Probes:
    """The probes u (k, n), ``C u`` at the rows (n, k), and the function ``k(x, X) u``.

    Attributes
    ----------
    floor : float
        The excess that the products' own errors can show.
    solve_seconds, steps : float
        The forecasts for a solve at one point.
    """

    system: SplitSystem
    duals: Array
    images: Array
    sums: SplitMean
    floor: float
    solve_seconds: float
    steps: float
    converged: bool


class CheckedKriging(Lazy):
    """Variances for a problem's built-in kernel, or a part of it, given some sites.

    Parameters
    ----------
    typical : float
        About the posterior variance among the sites.
    greedy_only : bool
        Whether no one distance suits the kernel.
    most_dense_sites : float
        Up to this many, a dense system may stand in for the last solves.
    """

    def __init__(
        self,
        problem: Problem,
        kernel: Kernel,
        sites: Sites,
        typical: float,
        greedy_only: bool,
        most_dense_sites: float,
    ) -> None:
        self._typical = typical
        self._n_probes, self._passed = (
            _WITHOUT_DISTANCE if greedy_only else _WITH_DISTANCE
        )
        self._kernel, self._white = kernel, problem.kernel.spectrum.white
        X, self._places = distinct_points(sites.points)
        weights = np.bincount(self._places, sites.weights)
        rows = Rows(X, np.zeros((len(X), 1)), weights)
        self._problem = Problem.of_rows(
            kernel, rows, problem.total_noise, problem.settings
        )
        self._X, self._noise = X, problem.total_noise / weights
        dense = DenseSolver(
            kernel, rows, self._problem.noise, problem.settings, jitter=True
        )
        self._dense = DenseVariances(dense) if len(X) <= most_dense_sites else None

    def _plan_products(
        self, system: SplitSystem, variance: float, work: Workload
    ) -> float:
        """Make the products accurate beside a variance; return their `floor`."""
        planner = system.planner
        least = min(1 / planner.precision, variance + self._white)
        error = _PRODUCT_ERROR * np.sqrt(least / planner.precision)
        system.plan_products(planner.plan_for(min(error, 0.3 * least), work))
        return error**2 * planner.precision

    @lazy
    def _quick_probes(self) -> _Probes | None:
        """The probes, unless a dense system is at hand and would be quicker."""
        try:
            return self._probes_within(self._dense_seconds(0))
        except OverBudget:
            return None

    @lazy
    def _probes(self) -> _Probes:
        return self._quick_probes or self._probes_within(np.inf)

    def _dense_seconds(self, n_points: int) -> float:
        count = len(self._X)
        seconds = costs.exact_seconds(count) + 3e-11 * count**2 * n_points
        return seconds if self._dense else np.inf

    def _probes_within(self, seconds: float) -> _Probes:
        system = SplitSystem(SplitPlanner(self._problem), self._X, self._noise)
        work = Workload(
            self._n_probes,
            system.planner.iterations,
            kept=_SITE_ARRAYS * self._n_probes,
        )
        floor = self._plan_products(system, self._typical, work)
        budget = Budget(
            seconds, LongWork("Checking the std", "More noise would shorten it.")
        )
        white = signs(slice(0, self._n_probes), len(system))
        # A few small eigenvalues of B can hold most of the excess. A probe has one unit
        # along each of them, so its whole residual has to be less than that.
        error = _PROBE_ERROR / np.sqrt(len(system))
        roots = system.inverse_roots(white, error, budget)
        images, sums = system.times(roots.values).T, system.mean_of(roots.values)
        steps = _SOLVE_STEPS * roots.steps
        seconds = steps * system.step_seconds
        # Solves plan their own products, so these need not stay in memory.
        del system.products
        return _Probes(
            system, roots.values, images, sums, floor, seconds, steps, roots.converged
        )

    def _cells(self, X: Array, count: int, candidates: int) -> list[small_systems.Cell]:
        near = self._probes.system.neighbours_of(X, count, candidates)
        return [(row[row >= 0], np.full(1, i, np.intp)) for i, row in enumerate(near)]

    def _greedily(self, queries: Values, count: int, candidates: int) -> Array:
        """Return what each point's best rows explain, then their probes: (n, 1 + k)."""
        probes, system = self._probes, self._probes.system
        given = self._kernel, system.tree.X, system.noise, probes.images

        def krige(piece: slice) -> Array:
            cells = self._cells(queries.X[piece], count, candidates)
            return small_systems.krige(*given, queries[piece], cells)

        return np.vstack(map_in_threads(krige, chunks(len(queries), _TASK_POINTS)))

    def _of_term(self, term: TermValues) -> Estimate:
        """Return variances by solves, of which each helps all the points."""
        system, probes = copy(self._probes.system), self._probes
        # No term is known much better than the mean of all the rows is.
        least = 1 / (len(system) * system.planner.precision)
        load = Workload(min(len(term), 4 * _TASK_POINTS), probes.steps)
        self._plan_products(system, _TERM_MARGIN * least, load)
        return term_variances(self._kernel, term, system, probes.duals, self._passed)

    def _solved(self, queries: Values, least: float, work: LongWork) -> Estimate:
        """Return exact variances: those of small neighbourhoods, less the excess.

        ``least`` is about the smallest of them.
        """
        system, X = copy(self._probes.system), queries.X
        values, converged = np.empty(len(X)), True
        load = Workload(len(X), self._probes.steps)
        floor = self._plan_products(
            system, _SOLVE_MARGIN * min(least, self._typical), load
        )
        kernel, points = self._kernel.spectrum.term_sum or self._kernel, system.tree.X
        for piece in chunks(len(X), int(np.clip(system.room // 16, 1, _TASK_POINTS))):
            columns = queries[piece].between(kernel, points)
            weights, local = np.zeros(columns.shape), queries[piece].prior()
            for nodes, (i,) in self._cells(X[piece], *_NEIGHBOURHOODS[0]):
                matrix = kernel.between(points[nodes])
                factor = cholesky.cholesky_with_jitter(matrix, system.noise[nodes])
                half = cholesky.solve(factor, columns[i, nodes, None])
                weights[i, nodes] = cholesky.solve(factor, half, transposed=True)[:, 0]
                local[i] -= np.sum(half**2)
            allowed = _SOLVE_ERROR**2 * np.abs(local) + _SOLVE_ERROR * floor
            # At a point's own rows, only the products' error would be left.
            residuals = np.where(weights, 0, columns - system.times(weights))
            _, gram, done = system.solve(residuals, allowed, _SOLVE_ERROR**2)
            values[piece], converged = local - np.diag(gram), converged and done
            work.reached(piece.stop / len(X))
        return Estimate(
            np.maximum(values, 0), 0.0 if converged else np.inf, "iterations"
        )

    def _exact_seconds(self, n_points: int) -> tuple[float, float]:
        """Return the time for exact variances: by solves, and by a dense system."""
        return n_points * self._probes.solve_seconds, self._dense_seconds(n_points)

    def variance(self, queries: Values, first: LocalKriging | None = None) -> Estimate:
        """Return the queries' variances (n,); ``first`` has the first try, if any."""
        X = queries.X
        few = self._dense_seconds(len(X)) <= 2 * self._dense_seconds(0)
        if self._dense and few and not self._quick_probes:
            return self._dense.variance_of(queries)
        room = self._problem.settings.dense_memory / 4
        size = max(_TASK_POINTS, int(room / (8 * _POINT_ARRAYS * self._n_probes)))
        # Near points share their work, so each run takes a strip of them.
        order = np.arange(len(X), dtype=np.intp)
        if len(X) > size:
            order = np.argsort(X[:, 0], kind="stable")
        whole = Estimate(np.empty(len(X)))
        for run in chunks(len(X), size):
            found = self._checked(queries[order[run]], first)
            whole.values[order[run]] = found.values
            whole = whole.or_worse(found.error, found.cause)
        return whole

    def _checked(self, queries: Values, first: LocalKriging | None) -> Estimate:
        probes, prior, X = self._probes, queries.prior(), queries.X
        values, expected = np.full(len(X), self._typical), queries.of(probes.sums)
        is_term = isinstance(queries, TermValues)
        work = std_work(len(X))

        def failing(points: Array, found: Array, merged: bool = False) -> Array:
            own = np.maximum(prior[points] - found[:, 0], 0)
            excess = np.mean((expected[points] - found[:, 1:]) ** 2, axis=1)
            # Merged rows only approximate their predictor's variance, so it stands.
            values[points] = (
                own
                if merged
                else np.maximum(own - np.maximum(excess - probes.floor, 0), own / 2)
            )
            # Under the floor the check is blind. The tree's sizes have at least agreed.
            size, blind = own + self._white, probes.floor if merged else 0.0
            most, worst = self._passed * size + blind, WORST_EXCESS * size + blind
            return points[~passes(excess, most, worst, self._n_probes)]

        pending, whole = np.arange(len(X), dtype=np.intp), Estimate(values)
        if first:
            images = np.empty_like(probes.images)
            images[probes.system.tree.order] = probes.images
            pending = failing(
                pending, first.krige(queries, images[self._places])[0], merged=True
            )
        for sizes in _NEIGHBOURHOODS:
            seconds = greedy_seconds(len(pending), *sizes, self._kernel.spectrum)
            if not len(pending) or 2 * seconds > min(self._exact_seconds(len(pending))):
                break
            if is_term and len(trial := pending[:: len(pending) // 32 + 1]) > 8:
                # No neighbourhood can tell a term that reaches far from the others.
                left = failing(trial, self._greedily(queries[trial], *sizes))
                if len(left) > len(trial) / 2:
                    continue
            work.expect(seconds)
            pending = failing(pending, self._greedily(queries[pending], *sizes))
        if len(pending):
            by_solves, by_dense = self._exact_seconds(len(pending))
            if is_term:
                by_solves *= min(1, _TERM_SOLVES / len(pending))
            work.expect(min(by_solves, by_dense))
            work.restart()
            if self._dense and by_dense < by_solves:
                found = self._dense.variance_of(queries[pending])
            elif isinstance(queries, TermValues):
                found = self._of_term(queries[pending])
            else:
                least = max(values[pending].min(), self._noise.min() / len(self._X))
                found = self._solved(queries[pending], least, work)
            values[pending] = found.values
            whole = whole.or_worse(found.error, found.cause)
        return whole if probes.converged else whole.or_worse(np.inf, "iterations")
