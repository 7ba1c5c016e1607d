"""Which algorithm runs when. Every threshold between two of them is here.

Times are for two cores. `docs/beyond.md` has the same choices as a table.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.dataset import Dataset
from ..data.rows import Rows
from ..fourier import costs
from ..fourier.grid import Box
from ..kernel.spectrum import Kernel, Spectrum
from ..plan.groups import POOLED_ROWS, Groups
from ..plan.problem import Problem
from ..solver.dense import DenseSolver
from ..solver.mean import Mean
from ..split.neighbours import MAX_AXES
from ..split.result import SplitMean
from ..split.solver import Precision
from ..support.lazy import lazy
from ..variance.base import DenseVariances, Variances
from ..variance.factored import FactoredVariances
from ..variance.grouped import GroupedVariances
from ..variance.local import LocalPlan, LocalVariances
from ..variance.tree import MOST_STRETCH, PLAIN_STRETCH
from ..weight_space.factor_plan import FactorPlan, factor_plan
from ..weight_space.goals import TYPICAL_STD_ERROR, LikelihoodGoal, VarianceGoal
from ..weight_space.series import SeriesMean

# The path, under method="auto"

# Up to these rows, planning a grid costs as much as the exact fit or search.
ALWAYS_EXACT_ROWS, ALWAYS_EXACT_SEARCH_ROWS = 400, 800
# The exact search takes more steps than ours, so it is weighed at this many fits.
EXACT_SEARCH_FACTOR = 7

# The line

# Up to these seconds it is taken without planning a grid, and for few rows up to more.
QUICK_LINE_SECONDS, FEW_LINE_ROWS, FEW_ROWS_LINE_SECONDS = 0.05, 100_000, 2.0
# Beyond that a grid has to be this many times quicker, since on the line the std, the
# likelihood and the outside cost little more than the mean.
LINE_PREFERENCE = 2
# Sorting and the simplest sweeps take this long for each row.
SORTING_SECONDS = 1.2e-7
# Up to these seconds for a likelihood, a search can afford to climb from any start.
CHEAP_LINE_SECONDS = 0.006
# A search refuses a kernel whose likelihood takes both more seconds and more for each
# row than these.
MOST_LINE_SEARCH_SECONDS, MOST_LINE_ROW_SECONDS = 0.6, 2e-5

# The mean

# Importing Numba and reading its cache. It counts even where that is done already, so
# that a fit's route does not depend on earlier fits.
LOAD_SECONDS = 0.3
# The kernel split takes at least this long for each row.
LEAST_SPLIT_SECONDS = 1.5e-6
# It is planned only if it could be within this factor of weight space's forecast.
RIVAL_FACTOR = 3
# A route may spend this many times the next one's forecast. If it gives way, its own
# forecast becomes at least so many times what it was allowed.
PATIENCE, SETBACK = 1.5, 2.5
# Where rounding or conditioning kept one route from tol, the other seldom does better.
# It may take these seconds, or this many times as long as the first.
SECOND_CHANCE_SECONDS, SECOND_CHANCE_FACTOR = 3.0, 3

# Variances and covariances

# One factor of this many rows costs about as little as building the tree's levels.
DENSE_VARIANCE_ROWS = 1200
# Up to these rows it takes a second. It then beats neighbourhoods for a likelihood, and
# for the variances of up to these points.
SOMETIMES_DENSE_ROWS, MOST_DENSE_POINTS = 5000, 20_000
# Factoring these modes takes a second, and buys a std as good as tol. Twice as many
# take eight, which only repays itself against local systems on still more rows.
QUICK_VARIANCE_MODES, MOST_VARIANCE_MODES = 4000, 8000
# A plan aims at a 25th of the promised error at a typical row, which leaves room for
# places this many times as informative.
TOLERATED_CONTRAST = 8
# A factored variance whose estimated error passes this gives way to the rows.
DOUBTFUL_STD_ERROR = 3 * TYPICAL_STD_ERROR
# One system of this many rows or sites takes seconds, and 800 MB for each matrix. It is
# the last resort where iterating proves slower.
MOST_DENSE_ROWS = 10_000
# It takes about as long as this many solves to the digits of a covariance.
DENSE_SOLVES = 32
# One covariance takes up to this many sites; past it, solve by points.
MOST_JOINT_SITES = 10_000
# A term of some axes alone may be too rough for the coarse grid of its share. Up to
# these points then take a solve each, and more get a warning.
MOST_SOLVED_POINTS = 256
# For a kernel that is round in the tree's cube, neighbourhoods need only agree past
# these rows, since a check would take several times as long as they do.
MOST_PLAIN_CHECKED_ROWS = 250_000
# Probes under a term of some axes alone take minutes past these rows, so the coarse
# grid gives that term's share, and only the rest is checked.
MOST_GREEDY_TREND_ROWS = 50_000
# With up to these rows to a degree of freedom, a few chosen rows tell nearly all. They
# are then quicker than the tree, unless the points are enough to share its systems.
MOST_GREEDY_CROWD, MOST_GREEDY_POINTS = 4, 20_000
# That holds for a tail that falls no faster than this power, as a Matern 3/2's does.
MOST_GREEDY_STEEPNESS = 3.5
# A tree over more rows than this takes gigabytes, so they are binned first. A model
# that was asked to keep no rows allows less.
MOST_SITE_ROWS, MOST_BORROWED_SITE_ROWS = 2**21, 2**17

# The likelihood

# A dense evaluation of these rows takes about as long as planning anything else.
DENSE_LIKELIHOOD_ROWS = 1000
# A factor is made at every step of a search, so these are lower than for variances.
# Each entry is a share of the allowed error, and the modes that it is worth. The first
# two are all but exact; the others serve only where the rows are not the better choice.
NEARLY_EXACT_FACTORS = ((1e-8, 1000), (1e-5, 2000))
FAIR_FACTOR, LAST_FACTOR_MODES = (1e-2, 2000), 3000
# A truncation variance below this share of the noise is harmless even for repeats.
HARMLESS_TRUNCATION = 1e-4
# The split reads all the rows at each step, which takes seconds for this many.
MOST_SPLIT_ROWS, MOST_BORROWED_SPLIT_ROWS = 500_000, 125_000
# Up to these rows, it is quicker than iterating on a grid of any size.
ALWAYS_SPLIT_ROWS = 20_000
# The least probes for a value that is iterated in weight space.
VALUE_PROBES = 7
# Up to this many sites may give the determinant for a misfit in weight space.
MOST_DETERMINANT_SITES = 100_000
# Past this mean square of y over the noise, a summary's rounding spoils the misfit.
MOST_SUMMARY_SNR = 1e9
# A search gives up on a solve that would take more iterations than this.
HOPELESS_ITERATIONS = 3000
# It then evaluates the model truncated to this many modes, a true likelihood at least.
TRUNCATED_MODES = 1500
# Where scikit-learn can search too, the user's start gets a climb of its own.
ALWAYS_CLIMB_START_ROWS = 10_000
# Ordering more rows than this takes longer than a search's coarse steps by the summary.
MOST_NEIGHBOUR_ROWS = 4_000_000
# A coarse step by neighbours takes about as long as factoring these modes.
QUICK_SEARCH_MODES = 1200
# The coarse steps sum the terms of this many rows, each given so many neighbours.
SAMPLED_TERMS, SEARCH_NEIGHBOURS = 4000, 20
# Of very many rows they take this share, which costs little beside ordering them all,
# and spares a step of the next level.
SAMPLED_SHARE = 1 / 32
# The finer steps sum all rows, with more neighbours in 3-D.
FINE_NEIGHBOURS = {False: 24, True: 28}
# Those can end 0.002 nats a row short of the optimum. Up to these rows, which are about
# as many as a dense GP can check, the exact likelihood has the last word.
EXACT_SEARCH_ROWS = 50_000
# Its probes may cost the search these nats: on its coarse levels, and on its last.
COARSE_LOSS, FINAL_LOSS = 2.0, 0.25
# A search needs the gradient and not the value. These products and solves cost it
# under 0.1 nats on the surveys, and a solve of more steps is given up.
SEARCH_PRECISION = Precision(
    np.inf, np.inf, products=1e-3, residual=3e-4, energy=0.1, most_steps=500
)
# Neighbours tell little of a trend, so they lead its search only past these rows.
LEAST_TREND_NEIGHBOUR_ROWS = 20_000
# With more rows than this to a degree of freedom, neighbours tell too little, and the
# finer steps iterate on a grid, if one solve there takes at most these seconds a row.
MOST_NEIGHBOUR_CROWD, MOST_GRID_SECONDS = 20, 5e-6

# Other likelihoods than the Gaussian

# Their regressions are planned at this level, for theta within this distance.
REWEIGHTED_LEVEL, REWEIGHTED_REACH = 1, 0.5
# Each takes a factor of its own, so a dense one repays only up to these places.
DENSE_REWEIGHTED_ROWS = 800
# A search on more rows than this finds its start on so many.
LEAST_SAMPLED_LAPLACE_ROWS, LAPLACE_SAMPLE_ROWS = 80_000, 20_000
# On Dask, the search takes no more than these.
LAPLACE_DASK_ROWS = 100_000

# Averages, leaving out, and the information

# Up to these pairs of points, a kernel is summed quicker than its split is planned.
MOST_DIRECT_PAIRS = 4e6
# Past these rows, averages and the information take bins of them.
MOST_UNBINNED_ROWS = 250_000
# Each takes a dense factor up to the first of these rows. Up to the second, it does so
# once a stage of the split's work is forecast to take longer.
DENSE_AVERAGE_ROWS = SOMETIMES_DENSE_ROWS, MOST_DENSE_ROWS
DENSE_LEFT_OUT_ROWS = 2000, MOST_DENSE_ROWS
DENSE_INFORMATION_ROWS = 1500, SOMETIMES_DENSE_ROWS
# The split's products may add this much, which takes a tenth off an error of 3.
ADDED_INFORMATION = 0.02
# With more rows than this to a degree of freedom, variances tell the leverages.
LEAST_LEVERAGE_CROWD = 20
LEFT_OUT_PRECISION = Precision(products=3e-3, worst_products=0.02)

# Samples

# Up to these points, draws are scikit-learn's own for a seed, by an SVD of seconds.
SVD_SAMPLE_POINTS = 2000
# On the Fourier path, a few draws at more points than this are quicker by solves.
QUICK_COVARIANCE_POINTS, FEW_DRAWS = 200, 20
# The exact path factors a covariance up to here, and beyond whenever memory
# allows and a grid would miss a standard deviation by more than this.
EXACT_SAMPLE_POINTS, EXACT_SAMPLE_ERROR = 10_000, 0.005


def always_exact(count: int, learns: bool) -> bool:
    """Return whether the data are too few for the Fourier path to be worth planning."""
    return count <= (ALWAYS_EXACT_SEARCH_ROWS if learns else ALWAYS_EXACT_ROWS)


def exact_seconds(count: float, learns: bool) -> float:
    """Return what the Fourier path's mean may take, for the exact path to lose."""
    return costs.exact_seconds(count) * (EXACT_SEARCH_FACTOR if learns else 1)


def line_obstacle(kernel: Kernel, has_rows: bool = True) -> str | None:
    """Return why the line's solver cannot take a kernel, if so."""
    if not has_rows:
        return "it needs the rows as arrays, and not on Dask"
    if kernel.on_line is None:
        return "it needs built-in kernels of one axis, with any covariates beside them"
    return None


def prefers_line(problem: Problem) -> bool:
    """Return whether reweighted regressions try the line's solver first."""
    return problem.settings.solver in (None, "line") and not line_obstacle(
        problem.kernel
    )


def grid_rival_seconds(line_seconds: float, count: float) -> float:
    """Return what a grid's mean may take, for the line to lose; zero if it cannot."""
    quick = FEW_ROWS_LINE_SECONDS if count < FEW_LINE_ROWS else QUICK_LINE_SECONDS
    return line_seconds / LINE_PREFERENCE * (line_seconds > quick)


def most_line_search_seconds(count: float) -> float:
    """Return the longest likelihood that a search on a line may evaluate."""
    return max(MOST_LINE_SEARCH_SECONDS, MOST_LINE_ROW_SECONDS * count)


def split_obstacle(spectrum: Spectrum, box: Box, rows: Rows | None) -> str | None:
    """Return why the kernel split cannot take a kernel on rows in a box, if so."""
    if rows is None:
        return "it needs the rows as arrays, and not as a stream or on Dask"
    return sums_obstacle(spectrum, box)


def splits(problem: Problem) -> bool:
    """Return whether the split can take a problem, on its rows or on their bins."""
    return not sums_obstacle(problem.kernel.spectrum, problem.dataset.stats.box)


def sums_obstacle(spectrum: Spectrum, box: Box) -> str | None:
    """Return why the kernel split cannot take a kernel on points in a box, if so."""
    if box.active.sum() > MAX_AXES:
        return f"it takes at most {MAX_AXES} axes, and LonLat counts as three"
    if spectrum.densities or not spectrum.terms:
        return "it needs a stationary term, and only built-in ones"
    return None


def can_split(problem: Problem) -> bool:
    """Return whether the split may solve for the mean, which keeps the rows."""
    dataset, spectrum = problem.dataset, problem.kernel.spectrum
    kept = None if dataset.summary_only else dataset.rows
    allowed = problem.settings.solver != "weight_space"
    return allowed and not split_obstacle(spectrum, dataset.stats.box, kept)


def least_split_seconds(count: float) -> float:
    """Return a lower bound on the kernel split's forecast."""
    return LOAD_SECONDS + LEAST_SPLIT_SECONDS * count


def second_chance_seconds(first: float) -> float:
    """Return the seconds that a second try may take, beside those of a first."""
    return max(SECOND_CHANCE_SECONDS, SECOND_CHANCE_FACTOR * first)


def second_chance(missed: Mean, spent: float) -> float:
    """Return the seconds for another route, after one took these to miss tol."""
    cause = max(missed.errors, key=missed.errors.__getitem__)
    if cause == "truncation" and not isinstance(missed, SplitMean):
        return np.inf
    return second_chance_seconds(spent)


def bins_rows(dataset: Dataset) -> bool:
    """Return whether sites have to be bins of rows, and not the rows themselves."""
    most = MOST_BORROWED_SITE_ROWS if dataset.summary_only else MOST_SITE_ROWS
    # A bin's weight would change with the noise level if its rows are reweighted.
    return dataset.rows is None or not (dataset.reweights or len(dataset.rows) <= most)


def keeps_rows_apart(dataset: Dataset) -> bool:
    """Return whether averages and the information take the rows, and not bins."""
    rows = dataset.rows
    return rows is not None and (dataset.reweights or len(rows) <= MOST_UNBINNED_ROWS)


def dense_report_seconds(problem: Problem, most: float) -> float:
    """Return what the split may take, beside a dense factor of up to so many rows."""
    seconds = costs.exact_seconds(problem.dataset.geometry.count)
    return seconds if dense_fits(problem, most) else np.inf


def information_precision(count: float) -> Precision:
    """Return that for so many rows, whose products add under count * error**2 to it."""
    error = (ADDED_INFORMATION / count) ** 0.5
    return Precision(products=min(error, 0.01), worst_products=0.05)


def weighs_rows_alike(dataset: Dataset) -> bool:
    """Return whether each row has a weight of one, and the same noise."""
    stats = dataset.stats
    return (
        not dataset.reweights and stats.peak_weight == dataset.geometry.mean_weight == 1
    )


def tries_leverages(problem: Problem, mean: Mean) -> bool:
    """Return whether rows are first left out by the variances at their own places."""
    if not splits(problem):
        return not dense_fits(problem, MOST_DENSE_ROWS)
    count = problem.dataset.geometry.count
    few = count <= ALWAYS_SPLIT_ROWS and problem.settings.solver != "weight_space"
    if few or not isinstance(mean, SeriesMean):
        return False
    return count > LEAST_LEVERAGE_CROWD * problem.table().degrees_of_freedom


def is_pooled(group: Problem) -> bool:
    """Return whether a group of rows is so small that a dense system is quickest."""
    return group.dataset.geometry.count <= POOLED_ROWS


def dense_solver(problem: Problem) -> DenseSolver:
    """Return the dense solver for a problem with few rows."""
    rows = problem.dataset.scaled_rows()
    return DenseSolver(
        problem.kernel, rows, problem.noise, problem.settings, jitter=True
    )


def _variance_factor(goal: VarianceGoal, few_rows: bool) -> FactorPlan | None:
    """Return the finest grid that is worth factoring, if any is good enough."""
    planner, dataset = goal.planner, goal.problem.dataset
    spread = np.sqrt(
        planner.spectrum.stationary_variance + planner.table.posterior_variance
    )
    like_tol = 0.1 * planner.settings.tol * dataset.scaling.unit.min() / spread
    finest = min(TYPICAL_STD_ERROR, like_tol)
    if few_rows:
        # The rows make the smaller system, unless the modes are about as few.
        tries = [(finest, 2.0 * DENSE_VARIANCE_ROWS)]
    else:
        errors = np.geomspace(finest, TYPICAL_STD_ERROR, 4)
        rows = np.inf if dataset.source is None else dataset.geometry.count
        tries = [(error, QUICK_VARIANCE_MODES) for error in errors]
        tries.append((TYPICAL_STD_ERROR, min(MOST_VARIANCE_MODES, rows)))
    plans = (
        factor_plan(planner, dataset, goal.index_for(e), most) for e, most in tries
    )
    return next(filter(None, plans), None)


def dense_fits(problem: Problem, most: float | None = None) -> bool:
    """Return whether a dense system may serve, which it does for up to so many rows."""
    dataset = problem.dataset
    if dataset.rows is None or problem.settings.solver:
        return False
    count = dataset.geometry.count
    # The matrix, its factor, and the temporaries of a gradient.
    fits = 48 * count**2 <= problem.settings.dense_memory
    most = SOMETIMES_DENSE_ROWS if most is None else most
    return count <= (most if fits else DENSE_VARIANCE_ROWS)


def spreads_exactly(problem: Problem, n_points: int) -> bool:
    """Return whether a dense factor gives the covariates' share of some variances."""
    return n_points <= MOST_DENSE_POINTS and dense_fits(problem)


def covariance_is_dense(problem: Problem, n_points: int) -> bool:
    """Return whether a dense factor is quicker than a solve for each point."""
    return n_points >= DENSE_SOLVES and dense_fits(problem, MOST_DENSE_ROWS)


def local_plan(goal: VarianceGoal) -> LocalPlan:
    """Return how local variances choose their rows, and whether they are checked."""
    problem, dataset = goal.problem, goal.problem.dataset
    spectrum, count = problem.kernel.spectrum, dataset.geometry.count
    plan = LocalPlan(bins_rows(dataset), MOST_JOINT_SITES)
    if spectrum.densities or dataset.geometry.box.active.sum() > MAX_AXES:
        return plan
    plan = replace(plan, can_check=bool(spectrum.terms))
    few = dataset.rows is not None and count <= MOST_PLAIN_CHECKED_ROWS
    if not (
        few or spectrum.stretch > PLAIN_STRETCH or problem.settings.solver == "split"
    ):
        return plan
    local = (problem.kernel.local_part() or problem.kernel).spectrum
    suits_tree = (
        all(t.is_radial for t in spectrum.terms) and local.stretch <= MOST_STRETCH
    )
    suits_tree |= spectrum.mixture.has_partial and count > MOST_GREEDY_TREND_ROWS
    table = goal.planner.table
    screens = count_places(dataset) <= MOST_GREEDY_CROWD * table.degrees_of_freedom
    screens &= table.steepness(table.resolved_index) <= MOST_GREEDY_STEEPNESS
    room = problem.settings.most_factored_rows
    greedy_only = not (suits_tree or plan.bin_rows or spectrum.slope)
    # Only a covariance would then need the trend's grids, which cost more than solves.
    spares_grids = greedy_only and local is not spectrum
    return replace(
        plan,
        checks=True,
        greedy_only=greedy_only,
        most_greedy_points=MOST_GREEDY_POINTS * (screens and not plan.bin_rows),
        most_dense_sites=0 if problem.settings.solver else min(MOST_DENSE_ROWS, room),
        most_solved_points=MOST_SOLVED_POINTS * spares_grids,
    )


def _factored_variances(goal: VarianceGoal, few_rows: bool) -> Variances | None:
    """Return variances by a factor of few enough modes, unless the rows do better."""
    problem, typical, plan = goal.problem, goal, _variance_factor(goal, few_rows)
    # The variance is smallest, and the dropped modes matter most, where rows are
    # precise or crowded. Plan as if the whole box were like that. A finer grid has
    # smaller cells, in which such rows stand out more, so measure again.
    while plan:
        factored = FactoredVariances(goal, plan)
        if (contrast := factored.precision_contrast()) <= TOLERATED_CONTRAST:
            has_rival = few_rows or (
                goal is not typical and problem.dataset.source is not None
            )
            doubted = has_rival and factored.variance_error > DOUBTFUL_STD_ERROR
            return None if doubted else factored
        factor = goal.precision_factor * contrast / (TOLERATED_CONTRAST / 2)
        goal = VarianceGoal(problem, factor)
        plan = _variance_factor(goal, few_rows)
    return None


def _variances_of_many_rows(problem: Problem) -> Variances:
    goal = VarianceGoal(problem)
    if problem.settings.solver != "split" and (
        found := _factored_variances(goal, False)
    ):
        return found
    return LocalVariances(goal, local_plan(goal))


class _DenseForFewPoints(DenseVariances):
    """Dense, unless one call asks for so many points that another algorithm repays."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(dense_solver(problem))
        self._problem = problem

    @lazy
    def _for_many(self) -> Variances:
        return _variances_of_many_rows(self._problem)

    def serving(self, n_points: int) -> Variances:
        few_rows = self._problem.dataset.geometry.count <= DENSE_VARIANCE_ROWS
        return self if few_rows or n_points <= MOST_DENSE_POINTS else self._for_many


def _variances_of_one_group(problem: Problem) -> Variances:
    if not dense_fits(problem):
        return _variances_of_many_rows(problem)
    return _factored_variances(VarianceGoal(problem), True) or _DenseForFewPoints(
        problem
    )


def variances_for(problem: Problem) -> Variances:
    """Return the algorithm for variances and covariances: factored, dense or local."""
    if (groups := Groups.of(problem)) is None:
        return _variances_of_one_group(problem)
    parts = [
        DenseVariances(dense_solver(part))
        if is_pooled(part)
        else _variances_of_one_group(part)
        for part in groups.problems(problem)
    ]
    return GroupedVariances(problem.kernel, groups, parts)


def has_rows(problem: Problem) -> bool:
    """Return whether the rows are at hand, and few enough to probe by the split."""
    dataset = problem.dataset
    most = MOST_BORROWED_SPLIT_ROWS if dataset.summary_only else MOST_SPLIT_ROWS
    return dataset.rows is not None and len(dataset.rows) <= most


def rows_and_modes(goal: LikelihoodGoal) -> tuple[float, float]:
    """Return the rows, if few enough are at hand, and about the modes for a goal."""
    dataset = goal.problem.dataset
    rows = len(dataset.rows) if dataset.rows and has_rows(goal.problem) else np.inf
    # The period is about 1.3 boxes, and there are two modes for each frequency.
    sides = (
        2.6 * goal.planner.table.cutoff(goal.cutoff_index) * dataset.geometry.box.extent
    )
    return rows, float(np.maximum(sides, 1).prod())


def count_places(dataset: Dataset) -> float:
    """Return the rows once repeats are merged, if few enough are at hand to sort."""
    at_hand = dataset.rows is not None and dataset.geometry.count <= MOST_NEIGHBOUR_ROWS
    return dataset.count_places() if at_hand else np.inf


def has_neighbours(problem: Problem) -> bool:
    """Return whether a search may go by neighbours, at any length scale."""
    spectrum, dataset = problem.kernel.spectrum, problem.dataset
    if not can_split(problem) or spectrum.slope:
        return False
    if problem.kernel.trend_part() is None:
        return DENSE_LIKELIHOOD_ROWS < count_places(dataset) < np.inf
    # Neighbours tell little of a trend, but off a line the other ways take minutes.
    return (
        spectrum.ndim > 1
        and LEAST_TREND_NEIGHBOUR_ROWS < count_places(dataset) < np.inf
    )


def search_terms(goal: LikelihoodGoal) -> tuple[float, int]:
    """Return how many rows' terms a search by neighbours sums, and their neighbours."""
    if goal.level == 0:
        share = SAMPLED_SHARE * goal.problem.dataset.geometry.count
        return max(SAMPLED_TERMS, share), SEARCH_NEIGHBOURS
    neighbours = FINE_NEIGHBOURS[goal.problem.dataset.stats.box.active.sum() >= 3]
    return np.inf, goal.level * neighbours


def can_probe(problem: Problem) -> bool:
    """Return whether the likelihood may come from the split, on the rows at hand."""
    dataset, spectrum = problem.dataset, problem.kernel.spectrum
    obstacle = split_obstacle(spectrum, dataset.stats.box, dataset.rows)
    return not obstacle and problem.settings.solver != "weight_space"


def prior_samples_from_covariance(exact: bool, n_points: int) -> bool:
    """Return whether to factor the prior's covariance, as opposed to using a grid."""
    return n_points <= (EXACT_SAMPLE_POINTS if exact else SVD_SAMPLE_POINTS)


def line_samples_from_covariance(seconds: float, n_points: int, n_draws: int) -> bool:
    """Return `samples_from_covariance`, on a line whose likelihood takes so long."""
    slow = seconds > QUICK_LINE_SECONDS and n_points <= SVD_SAMPLE_POINTS
    return slow or samples_from_covariance(False, n_points, n_draws)


def samples_from_covariance(exact: bool, n_points: int, n_draws: int) -> bool:
    """Return whether to factor the posterior's covariance, or else use a grid."""
    if exact:
        return n_points <= EXACT_SAMPLE_POINTS
    quick = n_points <= QUICK_COVARIANCE_POINTS or n_draws > FEW_DRAWS
    return quick and n_points <= SVD_SAMPLE_POINTS
