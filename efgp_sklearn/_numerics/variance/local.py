"""Variances from dense systems on neighbourhoods of the rows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..data.cells import Sites
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.truncation import TruncationTable
from ..solver.queries import TermValues, Values
from ..support.lazy import Lazy, lazy
from ..support.resources import TooLargeError
from ..weight_space.goals import Goal
from .base import Estimate, Variances
from .checked import CheckedKriging
from .kriging import LocalKriging
from .tree import sites_for
from .trend import TrendShare

# A trend's share below this much of the variance moves its root by 1% at most.
_SMALL_SHARE = 0.02
# The products' errors are rough, and a slope magnifies them. So its check plans them as
# for this share of the variance.
_SLOPE_SHARE = 0.01


@dataclass(frozen=True)
class LocalPlan:
    """The choices that `selection` makes for local variances.

    Attributes
    ----------
    bin_rows : bool
        Whether the rows are too many to take one by one as sites.
    most_joint_sites : float
        The largest system that all query points may share.
    can_check, checks : bool
        Whether exact products can check a variance, and whether they check the field's.
    greedy_only : bool
        Whether to choose each point's rows under the whole kernel, without the tree.
    most_greedy_points : int
        Otherwise, up to this many points in a call still start with such rows.
    most_dense_sites : float
        Up to this many sites, a dense system may settle what the check rejects.
    most_solved_points : int
        Up to this many points, the covariance is left to solves.
    """

    bin_rows: bool = False
    most_joint_sites: float = np.inf
    can_check: bool = False
    checks: bool = False
    greedy_only: bool = False
    most_greedy_points: int = 0
    most_dense_sites: float = 0
    most_solved_points: int = 0


class _Neighbourhoods(Lazy):
    """A goal's sites under its kernel or a part of it, and the ways to krige them."""

    def __init__(self, goal: Goal, kernel: Kernel, plan: LocalPlan) -> None:
        self._problem, self.kernel, self._plan = goal.problem, kernel, plan
        self._table = table = goal.planner.table
        if kernel is not goal.problem.kernel:
            noise = goal.planner.noise
            self._table = TruncationTable(kernel.spectrum, table.geometry, noise)

    @lazy
    def _sites(self) -> Sites:
        dataset, noise = self._problem.dataset, self._problem.total_noise
        return sites_for(dataset, noise, self._table, self._plan.bin_rows)

    @lazy
    def by_tree(self) -> LocalKriging:
        problem, sites = self._problem, self._sites
        # A system, its factor and their temporaries take six matrices.
        room = np.sqrt(problem.settings.dense_memory / 48)
        most = int(min(self._plan.most_joint_sites, room))
        return LocalKriging(self.kernel, sites, self._table, problem.total_noise, most)

    def _checked(self, share: float) -> CheckedKriging:
        plan, typical = self._plan, share * self._table.posterior_variance
        given = self._problem, self.kernel, self._sites, typical
        return CheckedKriging(*given, plan.greedy_only, plan.most_dense_sites)

    @lazy
    def checked(self) -> CheckedKriging:
        return self._checked(1.0)

    @lazy
    def checked_finely(self) -> CheckedKriging:
        return self._checked(_SLOPE_SHARE)


class LocalVariances(Variances):
    """Time in proportion to the query points, for any number of modes."""

    name = "local"

    def __init__(self, goal: Goal, plan: LocalPlan) -> None:
        kernel, self._goal, self._plan = goal.problem.kernel, goal, plan
        self.kernel = kernel
        self._whole = self._local = _Neighbourhoods(goal, kernel, plan)
        if local := kernel.local_part():
            self._local = _Neighbourhoods(goal, local, replace(plan, greedy_only=False))

    @lazy
    def _trend(self) -> TrendShare | None:
        return None if self._local is self._whole else TrendShare(self._goal)

    @property
    def variance_error(self) -> float:
        return self._local.by_tree.binning_error if self._plan.bin_rows else 0.0

    def _without_trend(self, X: Array) -> Estimate:
        local, plan, queries = self._local, self._plan, Values(self._local.kernel, X)
        if plan.checks and local.kernel.spectrum.terms and not plan.greedy_only:
            # Without room for the products, two neighbourhoods have to agree.
            with suppress(TooLargeError):
                if len(X) <= plan.most_greedy_points:
                    return local.checked.variance(queries)
                return self._with_binning(
                    local.checked.variance(queries, local.by_tree)
                )
        values, error = local.by_tree.variance(queries)
        return self._with_binning(Estimate(values, error, "neighbourhoods"))

    def _with_binning(self, found: Estimate) -> Estimate:
        error = self._local.by_tree.binning_error_beside(found.values)
        return found.or_worse(error, "bins")

    def _of_slopes_or_term(self, queries: Values) -> Estimate:
        """Return variances under the whole kernel; a term's hold only if checked."""
        whole, plan = self._whole, self._plan
        is_term = isinstance(queries, TermValues)
        reaches_far = is_term or self._local is not whole
        if plan.can_check and (plan.checks or reaches_far):
            checked = whole.checked if is_term else whole.checked_finely
            greedy = plan.greedy_only or len(queries) <= plan.most_greedy_points
            with suppress(TooLargeError):
                found = checked.variance(
                    queries, None if greedy or is_term else whole.by_tree
                )
                return self._with_binning(found) if plan.bin_rows else found
        values, error = whole.by_tree.variance(queries)
        error = np.inf if is_term else error
        return self._with_binning(Estimate(values, error, "neighbourhoods"))

    def variance_of(self, queries: Values) -> Estimate:
        if type(queries) is not Values:
            return self._of_slopes_or_term(queries)
        plan, X = self._plan, queries.X
        if plan.greedy_only or (plan.checks and self._trend and self._trend.is_spoiled):
            with suppress(TooLargeError):
                return self._whole.checked.variance(queries)
        found, trend = self._without_trend(X), self._trend
        if trend is None:
            return found
        if trend.is_spoiled:
            # The trend's share then lies between nothing and that of local systems.
            bound = np.maximum(self._whole.by_tree.variance(queries)[0], found.values)
            floor = found.values + self._goal.problem.kernel.spectrum.white + 1e-300
            error = np.sqrt(1 + np.max((bound - found.values) / floor)) - 1
            return replace(found, values=bound).or_worse(error, "rounding")
        local, white = found.values, self._goal.problem.kernel.spectrum.white
        added, coarse = trend.variance(X)
        total = local + added
        # The coarse grid overstates a trend's share among rows that it cannot resolve.
        # Kriging with the trend does so far from them, so the lower result is nearer.
        unresolved = 1 if trend.is_linear else 1 - local / (coarse + 1e-300)
        if (doubted := added * unresolved > _SMALL_SHARE * (local + white)).any():
            bound = self._whole.by_tree.variance(queries[doubted])[0]
            total[doubted] = np.clip(bound, local[doubted], total[doubted])
        # What the coarse grid drops of the trend is taken as unknown, perhaps wrongly.
        dropped = np.minimum(trend.dropped_variance, total - local)
        error = np.max(dropped / (total + white + 1e-300)) / 2
        return replace(found, values=total).or_worse(error, "trend")

    def covariance(self, X: Array) -> Estimate | None:
        if len(X) <= self._plan.most_solved_points:
            return None
        if (matrix := self._local.by_tree.covariance(X)) is None:
            return None
        return Estimate(matrix + self._trend.covariance(X) if self._trend else matrix)
