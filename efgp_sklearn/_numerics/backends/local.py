"""Variances and the likelihood from dense systems on neighbourhoods of the rows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.cells import Sites
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..local.kriging import LocalKriging
from ..local.tree import MOST_STRETCH, sites_for
from ..plan.factor_plan import coarse_plan
from ..plan.goals import Goal, LikelihoodGoal
from ..plan.truncation import TruncationTable
from ..support.lazy import lazy
from ..support.resources import TooLargeError
from .base import Backend, Estimate, Evaluation
from .checked import CheckedKriging
from .row_likelihood import RowLikelihood
from .trend import TrendTerm, dropped_variance, trend_layout, trend_terms

# Modes for the correction, which is factored once: for a linear trend, and for others.
_TREND_MODES, _SEASON_MODES = 2000, 4000
# A correction below this share of the variance moves its root by 1% at most.
_SMALL_SHARE = 0.02
# Probes under a term of some axes alone take minutes past these rows, so the coarse
# grid gives that term's share, and only the rest is checked.
_MOST_GREEDY_TREND_ROWS = 50_000


class LocalBackend(Backend):
    """Time in proportion to the query points or the rows, for any number of modes.

    Parameters
    ----------
    bin_rows : bool
        Whether the rows are too many to take one by one as sites.
    most_joint_sites : float
        The largest system that all query points may share.
    checks : bool
        Whether to check each variance against the exact products.
    """

    name = "local"

    def __init__(
        self,
        goal: Goal,
        bin_rows: bool = False,
        most_joint_sites: float = np.inf,
        checks: bool = False,
    ) -> None:
        self._checks = checks
        self.goal, self._bin_rows, self._most_joint_sites = (
            goal,
            bin_rows,
            most_joint_sites,
        )

    @property
    def _is_linear(self) -> bool:
        """Whether the kernel's trend is a linear one alone."""
        trend = self.goal.problem.kernel.trend_part()
        return not (
            trend
            and (
                trend.spectrum.mixture.shifts.any()
                or trend.spectrum.mixture.has_partial
            )
        )

    @lazy
    def _trend(self) -> list[TrendTerm]:
        goal, dataset = self.goal, self.goal.problem.dataset
        if goal.problem.kernel.local_part() is None:
            return []
        if (rows := dataset.rows) and rows.counts is not None and not rows.reweights:
            # The coarse grid drops much, so each row takes its own share of that.
            rows = replace(rows, extra_noise=np.broadcast_to(0.0, len(rows)))
            dataset = replace(dataset, source=rows, summary=None)
            goal = replace(goal, problem=replace(goal.problem, dataset=dataset))
        layout = trend_layout(goal)
        modes = _TREND_MODES if self._is_linear else _SEASON_MODES
        plan = coarse_plan(goal.planner, layout, dataset, goal.cutoff_index, modes)
        return trend_terms(
            goal, layout, plan, goal.transform_tolerance(plan.cutoff_index)
        )

    def _table_and_sites(self, kernel: Kernel) -> tuple[TruncationTable, Sites]:
        problem, table = self.goal.problem, self.goal.planner.table
        if kernel is not problem.kernel:
            noise = self.goal.planner.noise
            table = TruncationTable(kernel.spectrum, table.geometry, noise)
        return table, sites_for(
            problem.dataset, problem.total_noise, table, self._bin_rows
        )

    def _kriging_for(self, kernel: Kernel) -> LocalKriging:
        problem, (table, sites) = self.goal.problem, self._table_and_sites(kernel)
        # A system, its factor and their temporaries take six matrices.
        most = min(self._most_joint_sites, np.sqrt(problem.settings.dense_memory / 48))
        return LocalKriging(kernel, sites, table, problem.total_noise, int(most))

    @lazy
    def _local_kernel(self) -> Kernel:
        kernel = self.goal.problem.kernel
        return kernel.local_part() or kernel

    @lazy
    def _kriging(self) -> LocalKriging:
        return self._kriging_for(self._local_kernel)

    @property
    def _is_greedy(self) -> bool:
        """Whether no one distance suits the kernel, so rows are chosen greedily."""
        spectrum = self.goal.problem.kernel.spectrum
        local = self._local_kernel.spectrum
        radial = all(term.is_radial for term in spectrum.terms)
        suits_tree = radial and local.stretch <= MOST_STRETCH
        count = self.goal.problem.dataset.geometry.count
        if spectrum.mixture.has_partial and count > _MOST_GREEDY_TREND_ROWS:
            return False
        return self._checks and not (suits_tree or self._bin_rows or spectrum.slope)

    @lazy
    def _checked(self) -> CheckedKriging:
        problem, greedy = self.goal.problem, self._is_greedy
        kernel = problem.kernel if greedy else self._local_kernel
        (table, sites), first = (
            self._table_and_sites(kernel),
            None if greedy else self._kriging,
        )
        return CheckedKriging(problem, kernel, sites, first, table.posterior_variance)

    def _local_variance(self, X: Array) -> tuple[Array, float]:
        if self._checks and self._local_kernel.spectrum.terms and not self._is_greedy:
            # Without room for the products, two neighbourhoods have to agree.
            with suppress(TooLargeError):
                found = self._checked.variance(X)
                binning = self._kriging.binning_error_beside(found.values)
                return found.values, max(found.error, binning)
        return self._kriging.variance(X)

    @lazy
    def _kriging_with_trend(self) -> LocalKriging:
        return self._kriging_for(self.goal.problem.kernel)

    @property
    def variance_error(self) -> float:
        return 0.0 if self._is_greedy else self._kriging.binning_error

    def variance(self, X: Array) -> Estimate:
        if self._is_greedy:
            with suppress(TooLargeError):
                return self._checked.variance(X)
        local, error = self._local_variance(X)
        if not self._trend:
            return Estimate(local, error)
        whole, coarse = (term.system.variance_once(X) for term in self._trend)
        total = local + np.maximum(whole - coarse, 0)
        white = self.goal.problem.kernel.spectrum.white
        # The coarse grid overstates a trend's share among rows that it cannot resolve.
        # Kriging with the trend does so far from them, so the lower result is nearer.
        unresolved = 1 if self._is_linear else 1 - local / (coarse + 1e-300)
        doubted = (total - local) * unresolved > _SMALL_SHARE * (local + white)
        if doubted.any():
            bound = self._kriging_with_trend.variance(X[doubted])[0]
            total[doubted] = np.clip(bound, local[doubted], total[doubted])
        # What the coarse grid drops of the trend is taken as unknown, perhaps wrongly.
        dropped = np.minimum(dropped_variance(self._trend), total - local)
        return Estimate(
            total, max(error, np.max(dropped / (total + white + 1e-300)) / 2)
        )

    def covariance(self, X: Array) -> Estimate | None:
        matrix = self._kriging.covariance(X)
        if matrix is None:
            return None
        for term in self._trend:
            matrix += term.sign * term.system.covariance(X, term.kernel.between(X))
        return Estimate(matrix)

    @lazy
    def row_likelihood(self) -> RowLikelihood:
        """Vecchia's approximation on the rows themselves."""
        assert isinstance(self.goal, LikelihoodGoal)
        return RowLikelihood(self.goal)

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation | None:
        return self.row_likelihood(kernel, order)
