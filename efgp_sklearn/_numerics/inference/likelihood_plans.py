"""Choose how to evaluate a likelihood, and keep what later plans can use again.

The thresholds are in `selection`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..data.rows import Rows, distinct_points
from ..line.plan import LIKELIHOOD_ERROR, SEARCH_ERROR, Accuracy
from ..line.solver import LineSolver
from ..line.timeline import Timeline
from ..plan.groups import Groups
from ..plan.problem import PROMISED_NATS, Problem
from ..split.metric import Metric, kernel_metric
from ..split.solver import Precision, SplitSolver
from ..support.resources import TooLargeError
from ..variance.tree import sites_for
from ..weight_space.factor_plan import FactorPlan, coarse_plan, factor_plan
from ..weight_space.goals import LikelihoodGoal
from ..weight_space.solver import GridPlan, WeightSpaceSolver
from . import selection
from .likelihood import GroupedLikelihood, Likelihood, SolverLikelihood
from .neighbours import NeighbourLikelihood, OrderedRows

# An order and its neighbours serve until the anisotropy changes by this factor.
_STRETCH = 1.6
# What too few neighbours lose is measured on these rows, against so many times more.
_CHECKED_ROWS, _MORE_NEIGHBOURS = 200, 3
# The optimum by neighbours is off by a few times these nats a row over the square
# of their number, and by a few times this share of the sampling error.
_NEGLIGIBLE_NATS, _NEGLIGIBLE_SHARE = 0.15, 0.03
# A step whose gain is forecast at this many times the probes' loss needs no check.
_SAFE_LOSSES = 16


@dataclass(frozen=True)
class LikelihoodPlan:
    """A likelihood that serves theta within ``reach`` of its goal's.

    Attributes
    ----------
    error_nats : float or None
        Its error beyond any standard error, where the plan itself can tell.
    limited : bool
        Whether a limit made it coarser than its goal asks.
    is_exact : bool
        Whether it truncates nothing, so that only a standard error is left.
    is_last : bool
        Whether a search ends with it.
    negligible : float
        A gain well below what the approximation itself moves the optimum by.
    """

    goal: LikelihoodGoal
    likelihood: Likelihood
    error_nats: float | None = None
    limited: bool = False
    reach: float = 0.4
    is_exact: bool = False
    is_last: bool = False
    negligible: float = 0.0


def dense_likelihood(goal: LikelihoodGoal) -> LikelihoodPlan:
    """Return a plan for one system of all the rows, which serves any theta."""
    likelihood = SolverLikelihood(selection.dense_solver(goal.problem))
    return LikelihoodPlan(goal, likelihood, 0.0, reach=np.inf, is_exact=True)


def _loss(goal: LikelihoodGoal) -> float:
    """Return the nats that probes may cost a search at this goal's level."""
    return selection.FINAL_LOSS if goal.level else selection.COARSE_LOSS


def _split_precision(goal: LikelihoodGoal, for_search: bool) -> Precision:
    if for_search:
        return replace(selection.SEARCH_PRECISION, loss=_loss(goal))
    return Precision()


def split_likelihood(goal: LikelihoodGoal, for_search: bool = False) -> LikelihoodPlan:
    """Return a plan by the split; or dense, once the probes prove slower than that."""
    problem, precision = goal.problem, _split_precision(goal, for_search)
    if selection.dense_fits(problem, selection.MOST_DENSE_ROWS):
        seconds = selection.exact_seconds(problem.dataset.geometry.count, for_search)
        precision = replace(precision, seconds=seconds)
    instead = partial(selection.dense_solver, problem)
    return LikelihoodPlan(
        goal,
        SolverLikelihood(SplitSolver(problem, precision), instead),
        0.0,
        reach=0.5,
        is_exact=True,
        is_last=goal.level > 0,
        negligible=_SAFE_LOSSES * precision.loss if for_search else 0.0,
    )


def _factored(goal: LikelihoodGoal, plan: FactorPlan) -> SolverLikelihood:
    eps = goal.transform_tolerance(plan.cutoff_index)
    on_grid = GridPlan(plan.grid, eps, plan.count, as_noise=goal.as_noise)
    return SolverLikelihood(WeightSpaceSolver(goal, on_grid))


def factored_likelihood(
    goal: LikelihoodGoal, nearly_exact_only: bool = False
) -> LikelihoodPlan | None:
    """Return a plan that factors all the modes that matter, if they are few."""
    planner, dataset = goal.planner, goal.problem.dataset
    last = 1, selection.LAST_FACTOR_MODES * 1.5**goal.level
    tries = *selection.NEARLY_EXACT_FACTORS, selection.FAIR_FACTOR, last
    for position, (share, most) in enumerate(tries):
        index = goal.index_for(share)
        # Repeated rows share the truncation variance, so it is not noise to them.
        tail = planner.table.value(planner.table.tail, index)
        added = tail * dataset.geometry.mean_weight * goal.strictness
        harmless = added <= selection.HARMLESS_TRUNCATION * planner.noise
        nearly_exact = position < len(selection.NEARLY_EXACT_FACTORS) and harmless
        if nearly_exact_only and not nearly_exact:
            continue
        if plan := factor_plan(planner, dataset, index, most, patience=4):
            error = 0.0 if nearly_exact else None
            return LikelihoodPlan(goal, _factored(goal, plan), error)
    return None


def _is_crowded(goal: LikelihoodGoal) -> bool:
    determined = goal.planner.table.degrees_of_freedom
    count = goal.problem.dataset.geometry.count
    return count > selection.MOST_NEIGHBOUR_CROWD * determined


def _sites_solver(goal: LikelihoodGoal, for_search: bool) -> SplitSolver | None:
    """Return the split on the rows or their bins, where it is the one to probe.

    Probes in weight space do better only if crowded rows fill their box, which cannot
    be told without the rows.
    """
    problem, dataset, table = goal.problem, goal.problem.dataset, goal.planner.table
    if dataset.reweights or (
        dataset.rows is not None and (_is_crowded(goal) or problem.settings.solver)
    ):
        return None
    sites = sites_for(dataset, problem.total_noise, table, selection.bins_rows(dataset))
    rows = Rows(sites.points, np.zeros((len(sites.points), 1)), sites.weights)
    if len(rows) > selection.MOST_DETERMINANT_SITES or selection.split_obstacle(
        problem.kernel.spectrum, dataset.stats.box, rows
    ):
        return None
    own = Problem.of_rows(problem.kernel, rows, problem.total_noise, problem.settings)
    # A precision counts nats for each site, and a site stands for this many rows.
    rows_a_site = 1 if for_search else dataset.geometry.count / len(rows)
    aimed, needed = rows_a_site * Precision.aimed, rows_a_site * Precision.needed
    return SplitSolver(replace(own, noise=problem.noise), Precision(aimed, needed))


def _share_between(goal: LikelihoodGoal, sites: SplitSolver) -> float:
    """Return the share of the residuals that lie between places, and not among repeats.

    Repeats share the variance beyond the grid. So to them it is no noise, and the
    sites' determinant does not count it as such.
    """
    dataset, rows = goal.problem.dataset, sites.problem.dataset.rows
    assert rows is not None
    places, count = float(len(distinct_points(rows.X)[0])), dataset.geometry.count
    if dataset.source is None and dataset.summary:
        places = max(places, dataset.summary.count_places())
    determined = min(goal.planner.table.degrees_of_freedom, places)
    return float(np.clip((places - determined + 1) / (count - determined + 1), 0, 1))


def iterative_likelihood(
    goal: LikelihoodGoal, for_search: bool = False
) -> LikelihoodPlan:
    """Return a plan that iterates in weight space; if that is hopeless, truncate."""
    planner, dataset, layout = goal.planner, goal.problem.dataset, goal.layout
    table, count = planner.table, dataset.geometry.count
    # The table allows for close pairs of rows. A lattice has none, so a few modes a
    # row are enough if they resolve all that the data do; finer levels check this.
    enough = max(40_000, 5 * count, layout.base.size) * 2**goal.level
    index = min(
        goal.cutoff_index,
        max(planner.highest_index(layout, enough), table.index_where(table.snr, 3)),
    )
    limit = goal.highest_index(goal.most_modes)
    limited, index = limit < index, max(0, min(index, limit))
    nats_a_row = table.value(table.nats_a_row(), index)
    grid = dataset.within_summary(planner.grid(layout, index))
    if (
        limit < 0
        or planner.iterations(grid) > selection.HOPELESS_ITERATIONS
        or (limited and nats_a_row > 30 * PROMISED_NATS)
    ):
        coarse = coarse_plan(planner, layout, dataset, index, selection.TRUNCATED_MODES)
        return LikelihoodPlan(goal, _factored(goal, coarse), np.inf, limited=True)
    eps, negligible = goal.transform_tolerance(index), 0.0
    probes, error = selection.VALUE_PROBES, Precision.aimed * count
    energy = Precision.energy
    if for_search:
        # With k probes, each hyperparameter costs at most 1 / (2 k) nats.
        probes = 2 * math.ceil(len(goal.problem.kernel.theta) / (4 * _loss(goal)))
        error, energy = np.inf, selection.SEARCH_PRECISION.energy
        negligible = _SAFE_LOSSES / 4 * _loss(goal)
    sites = _sites_solver(goal, for_search)
    probes = 0 if sites else probes
    as_noise = _share_between(goal, sites) if sites else goal.as_noise
    plan = GridPlan(grid, eps, None, probes, error, energy, as_noise, for_search)
    return LikelihoodPlan(
        goal,
        SolverLikelihood(WeightSpaceSolver(goal, plan, sites=sites)),
        count * nats_a_row if limited else None,
        limited,
        negligible=negligible,
    )


def plan_likelihood(goal: LikelihoodGoal, for_search: bool) -> LikelihoodPlan:
    """Return the plan for a likelihood: factored, dense, split or iterative."""
    problem, (count, modes) = goal.problem, selection.rows_and_modes(goal)
    dataset, solver = problem.dataset, problem.settings.solver
    if solver == "split" and selection.can_probe(problem):
        return split_likelihood(goal, for_search)
    if solver == "weight_space":
        return factored_likelihood(goal) or iterative_likelihood(goal, for_search)
    dense = selection.count_places(dataset) <= selection.DENSE_LIKELIHOOD_ROWS or (
        not for_search and selection.dense_fits(problem)
    )
    rows_are_fewer = dense or count <= 2 * modes
    on_rows = rows_are_fewer or count <= selection.ALWAYS_SPLIT_ROWS
    on_rows |= goal.planner.lacks_modes and count < np.inf
    size = dataset.mean_square.max() * dataset.geometry.mean_weight
    rounded = size > selection.MOST_SUMMARY_SNR * goal.planner.noise
    if not (on_rows and rounded) and (
        plan := factored_likelihood(goal, rows_are_fewer)
    ):
        return plan
    if on_rows and not dense and selection.can_probe(problem):
        return split_likelihood(goal, for_search)
    if dense or (on_rows and selection.dense_fits(problem, selection.MOST_DENSE_ROWS)):
        return dense_likelihood(goal)
    return iterative_likelihood(goal, for_search)


def _line_likelihood(goal: LikelihoodGoal, for_search: bool) -> LikelihoodPlan:
    problem = goal.problem
    timeline = Timeline.of(problem.dataset.scaled_rows())
    accuracy = Accuracy(SEARCH_ERROR if for_search else LIKELIHOOD_ERROR)
    solver = LineSolver(
        problem.kernel, timeline, problem.noise, problem.settings, accuracy=accuracy
    )
    if not problem.settings.solver and (
        solver.seconds > selection.most_line_search_seconds(len(timeline))
    ):
        raise TooLargeError("On a line this kernel has too many states or features.")
    return LikelihoodPlan(goal, SolverLikelihood(solver), 0.0, is_exact=True)


def reweighted_split(goal: LikelihoodGoal, for_search: bool) -> LikelihoodPlan:
    """Return `reweighted_likelihood` by the split, planned for bundles of vectors."""
    precision = _split_precision(goal, for_search)
    solver = SplitSolver(goal.problem, precision, least_probes=selection.VALUE_PROBES)
    return LikelihoodPlan(goal, SolverLikelihood(solver), 0.0, is_exact=True)


def reweighted_likelihood(goal: LikelihoodGoal, for_search: bool) -> LikelihoodPlan:
    """Return a plan for rows at hand, whose one solver will get other weights and y."""
    problem, chosen = goal.problem, goal.problem.settings.solver
    if selection.prefers_line(problem):
        try:
            return _line_likelihood(goal, for_search)
        except TooLargeError:
            if chosen:
                raise
    places = selection.count_places(problem.dataset)
    if not chosen and places <= selection.DENSE_REWEIGHTED_ROWS:
        return dense_likelihood(goal)
    count, modes = selection.rows_and_modes(goal)
    few = min(count, places) <= selection.ALWAYS_SPLIT_ROWS or count <= 2 * modes
    if chosen != "split" and (plan := factored_likelihood(goal, few and not chosen)):
        return plan
    on_rows = chosen == "split" or few or not _is_crowded(goal)
    if on_rows and selection.can_probe(problem) and (chosen or count < np.inf):
        return reweighted_split(goal, for_search)
    if selection.dense_fits(problem):
        return dense_likelihood(goal)
    # Sites would keep the first weights.
    alone = replace(problem, settings=replace(problem.settings, solver="weight_space"))
    return iterative_likelihood(replace(goal, problem=alone), for_search)


def _search_on_grid(goal: LikelihoodGoal) -> LikelihoodPlan | None:
    """Return a search's plan in weight space, where that beats the neighbours."""
    dataset, modes = goal.problem.dataset, selection.rows_and_modes(goal)[1]
    count = dataset.count_places()
    if goal.problem.settings.solver:
        return None
    if goal.level == 0:
        quick = modes <= selection.QUICK_SEARCH_MODES
        return factored_likelihood(goal) if quick else None
    if plan := factored_likelihood(goal, nearly_exact_only=count <= 2 * modes):
        return plan
    crowd = count / max(goal.planner.table.degrees_of_freedom, 1)
    many = count > max(selection.EXACT_SEARCH_ROWS, modes)
    if many and crowd > selection.MOST_NEIGHBOUR_CROWD:
        grid = goal.planner.grid(goal.layout, goal.cutoff_index)
        seconds = goal.planner.seconds(goal.layout, grid)
        if seconds <= selection.MOST_GRID_SECONDS * count:
            plan = iterative_likelihood(goal, for_search=True)
            return None if plan.limited else replace(plan, is_last=True)
    return None


class LikelihoodPlans:
    """Chooses the plans for one problem's likelihood at many kernels.

    Parameters
    ----------
    for_search : bool
        Whether only the optimum is wanted, and not the value.
    """

    def __init__(self, for_search: bool = False) -> None:
        self._for_search = for_search
        self._ordered: OrderedRows | None = None
        self._groups: tuple[Groups, list[LikelihoodPlans]] | None = None

    def _order_for(self, goal: LikelihoodGoal) -> OrderedRows:
        problem, ordered = goal.problem, self._ordered
        metric = kernel_metric(problem.kernel.spectrum, goal.planner.table)
        if ordered:
            tree = ordered.tree
            old, thin = Metric(tree.metric, tree.slant), len(tree) ** -0.5
            if metric.stretch(old, tree.box, thin) <= _STRETCH:
                return ordered
        self._ordered = OrderedRows(problem, metric)
        return self._ordered

    def _by_neighbours(self, goal: LikelihoodGoal, is_last: bool) -> LikelihoodPlan:
        ordered = self._order_for(goal)
        most_rows, neighbours = selection.search_terms(goal)
        terms = ordered.conditionals(most_rows, neighbours)
        kernel, noise = goal.problem.kernel, goal.problem.noise

        def log_determinant(count: int) -> float:
            sample = ordered.conditionals(_CHECKED_ROWS, count)
            found = NeighbourLikelihood(ordered, sample, noise)(kernel, order=0)
            return -2 * found.value - found.misfit

        finer = min(_MORE_NEIGHBOURS * neighbours, neighbours + 50)
        # The loss is half the determinant's excess, of which this shows about half.
        lost = log_determinant(neighbours) - log_determinant(finer)
        return LikelihoodPlan(
            goal,
            NeighbourLikelihood(ordered, terms, noise),
            abs(lost) + terms.sampling_error + 1,
            reach=1.0,
            is_last=is_last,
            negligible=_NEGLIGIBLE_NATS * len(ordered.places) / neighbours**2
            + _NEGLIGIBLE_SHARE * terms.sampling_error,
        )

    def _of_one_group(self, goal: LikelihoodGoal, all_rows: float) -> LikelihoodPlan:
        """Return a group's plan; ``all_rows`` counts those of other groups too.

        A search by neighbours has three levels: a sample of the rows' terms, all of
        them, and for few enough rows the exact likelihood.
        """
        if not (self._for_search and selection.has_neighbours(goal.problem)):
            return plan_likelihood(goal, self._for_search)
        if plan := _search_on_grid(goal):
            return plan
        ends_exactly = all_rows <= selection.EXACT_SEARCH_ROWS
        if ends_exactly and goal.level > 1:
            return split_likelihood(goal, for_search=True)
        return self._by_neighbours(goal, goal.level > 0 and not ends_exactly)

    def __call__(self, goal: LikelihoodGoal) -> LikelihoodPlan:
        """Return the plan for a goal."""
        problem, count = goal.problem, goal.problem.dataset.geometry.count
        if not (self._groups and self._groups[0].serve(problem.kernel.spectrum)):
            if (found := Groups.of(problem)) is None:
                return self._of_one_group(goal, count)
            self._groups = (
                found,
                [LikelihoodPlans(self._for_search) for _ in found.datasets],
            )
        groups, choosers = self._groups
        plans = [
            dense_likelihood(replace(goal, problem=part))
            if selection.is_pooled(part)
            else chooser._of_one_group(replace(goal, problem=part), count)
            for part, chooser in zip(groups.problems(problem), choosers, strict=True)
        ]
        errors = [plan.error_nats for plan in plans if plan.error_nats is not None]
        return LikelihoodPlan(
            goal,
            GroupedLikelihood(groups, [plan.likelihood for plan in plans]),
            sum(errors) if len(errors) == len(plans) else None,
            any(plan.limited for plan in plans),
            min(plan.reach for plan in plans),
            all(plan.is_exact for plan in plans),
            all(plan.is_last or plan.error_nats == 0 for plan in plans),
            sum(plan.negligible for plan in plans),
        )
