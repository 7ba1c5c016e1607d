"""Which algorithm runs when. Every threshold between two of them is here.

Times are for two cores. `docs/method.md` has the same choices as a table.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..backends.base import Backend, Evaluation
from ..backends.dense import DenseBackend
from ..backends.factored import FactoredBackend
from ..backends.grouped import GroupedBackend
from ..backends.hybrid import HybridBackend
from ..backends.local import LocalBackend
from ..backends.probed import Precision, ProbedLikelihood
from ..data.dataset import Dataset
from ..data.rows import Rows
from ..fourier import costs
from ..fourier.grid import Box
from ..kernel.spectrum import Kernel, Spectrum
from ..local.tree import PLAIN_STRETCH
from ..mean.result import Mean
from ..plan.factor_plan import FactorPlan, coarse_plan, factor_plan
from ..plan.goals import (
    PROMISED_NATS,
    TYPICAL_STD_ERROR,
    LikelihoodGoal,
    VarianceGoal,
)
from ..plan.groups import POOLED_ROWS, Groups
from ..plan.mean_plan import MeanPlan
from ..plan.problem import Problem
from ..split.neighbours import MAX_AXES
from ..split.result import SplitMean
from ..support.budget import OverBudget
from ..support.lazy import lazy

# The path, under method="auto"

# Up to these rows, planning a grid costs as much as the exact fit or search.
ALWAYS_EXACT_ROWS, ALWAYS_EXACT_SEARCH_ROWS = 400, 800
# The exact search takes more steps than ours, so it is weighed at this many fits.
EXACT_SEARCH_FACTOR = 7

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
# A series that solves faster than this everywhere gains nothing by waiting.
QUICK_SERIES_SECONDS = 0.01
# Above these rows the outside always waits. Below, it waits only if it is sure to
# succeed, so that method="auto" can still turn to the exact path.
ALWAYS_DEFER_ROWS = 50_000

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
# One system of this many sites takes seconds and 800 MB; past it, solve by points.
MOST_JOINT_SITES = 10_000
# A term of some axes alone may be too rough for the local back end's coarse grid. Up to
# these points then take a solve each, and more get a warning.
MOST_SOLVED_POINTS = 256
# For a kernel that is round in the tree's cube, neighbourhoods need only agree past
# these rows, since a check would take several times as long as they do.
MOST_PLAIN_CHECKED_ROWS = 50_000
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
# Vecchia on the rows reads them all at each step, which takes seconds for this many.
MOST_VECCHIA_ROWS, MOST_BORROWED_VECCHIA_ROWS = 500_000, 125_000
# The hybrid back end would keep this many rows as sites, and so do the same work
# beside its solve.
ALWAYS_VECCHIA_ROWS = 20_000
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
    np.inf, np.inf, products=1e-3, residual=3e-4, most_steps=500
)
# Neighbours tell little of a trend, so they lead its search only past these rows.
LEAST_TREND_NEIGHBOUR_ROWS = 20_000
# With more rows than this to a degree of freedom, neighbours tell too little, and the
# finer steps solve on a grid. Its determinant takes seconds, which needs these rows to
# repay.
MOST_NEIGHBOUR_CROWD, LEAST_HYBRID_SEARCH_ROWS = 100, 200_000
# Its blocks are conditioned at this level. Finer ones take ten times as long, and move
# the optimum by about as much as the rows leave it in doubt.
HYBRID_SEARCH_LEVEL = 3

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


def split_obstacle(spectrum: Spectrum, box: Box, rows: Rows | None) -> str | None:
    """Return why the kernel split cannot take a kernel on rows in a box, if so."""
    if rows is None:
        return "it needs the rows as arrays, and not as a stream or on Dask"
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


@dataclass(frozen=True)
class MeanPlans:
    """The plan for a mean everywhere, and one for the box alone if that may do."""

    everywhere: MeanPlan
    interior: MeanPlan | None


def _interior_plan(plan: MeanPlan) -> MeanPlan | None:
    """Extrapolation takes several times the iterations, and most users never ask."""
    planner, dataset, geometry = plan.planner, plan.dataset, plan.dataset.geometry
    settings = planner.settings
    # How covariates and the kernel share a smooth shape shows only outside the data.
    if not geometry.is_even or settings.max_iter is not None or geometry.n_covariates:
        return None
    if geometry.box.active.sum() < 2 and plan.seconds < QUICK_SERIES_SECONDS:
        return None
    one_pass_only = dataset.summary_only or dataset.source is None
    # A summary has to serve the outside later, and seasons need their harmonics anyway.
    careful = one_pass_only or bool(planner.spectrum.mixture.shifts.any())
    inner = plan.changed(
        interior=True,
        keep_margin=one_pass_only,
        extrapolates=careful and planner.extrapolates,
    )
    if geometry.count > ALWAYS_DEFER_ROWS:
        return inner
    roomy = planner.grid(inner.layout, plan.index_for(2))
    safe = (
        planner.bytes_for(roomy) < settings.grid_memory / 2
        and planner.iterations(roomy) < settings.iterations / 2
    )
    return inner if safe else None


def plan_mean(problem: Problem, defer_outside: bool = False) -> MeanPlans:
    """Plan in weight space, and choose whether the outside may wait."""
    plan = MeanPlan.of(problem)
    return MeanPlans(plan, _interior_plan(plan) if defer_outside else None)


def bins_rows(dataset: Dataset) -> bool:
    """Return whether sites have to be bins of rows, and not the rows themselves."""
    most = MOST_BORROWED_SITE_ROWS if dataset.summary_only else MOST_SITE_ROWS
    # A bin's weight would change with the noise level if its rows are reweighted.
    return dataset.rows is None or not (dataset.reweights or len(dataset.rows) <= most)


def is_pooled(group: Problem) -> bool:
    """Return whether a group of rows is so small that a dense system is quickest."""
    return group.dataset.geometry.count <= POOLED_ROWS


def dense_backend(problem: Problem) -> DenseBackend:
    """Return the dense back end for a problem with few rows."""
    rows = problem.dataset.scaled_rows()
    return DenseBackend(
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


def variance_backend(problem: Problem) -> Backend:
    """Return the back end for variances and covariances: factored, dense or local."""
    if (groups := Groups.of(problem)) is None:
        return _one_variance_backend(problem)
    parts = [
        (dense_backend if is_pooled(part) else _one_variance_backend)(part)
        for part in groups.problems(problem)
    ]
    return GroupedBackend(problem.kernel, groups, parts)


class _DenseForFewPoints(Backend):
    """Dense, unless one call asks for so many points that another back end repays."""

    name = DenseBackend.name

    def __init__(self, problem: Problem) -> None:
        self._problem, self._dense = problem, dense_backend(problem)

    @lazy
    def _for_many(self) -> Backend:
        return _sparing_variance_backend(self._problem, few_rows=False)

    def serving(self, n_points: int) -> Backend:
        return self._dense if n_points <= MOST_DENSE_POINTS else self._for_many


def _dense_fits(problem: Problem, most: float = SOMETIMES_DENSE_ROWS) -> bool:
    dataset = problem.dataset
    if dataset.rows is None or problem.settings.solver:
        return False
    count = dataset.geometry.count
    # The matrix, its factor, and the temporaries of a gradient.
    fits = 48 * count**2 <= problem.settings.dense_memory
    return count <= (most if fits else DENSE_VARIANCE_ROWS)


def spreads_exactly(problem: Problem, n_points: int) -> bool:
    """Return whether a dense factor gives the covariates' share of some variances."""
    return n_points <= MOST_DENSE_POINTS and _dense_fits(problem)


def checks_variances(problem: Problem) -> bool:
    """Return whether local variances are checked against the split's products."""
    dataset, spectrum = problem.dataset, problem.kernel.spectrum
    if spectrum.densities or dataset.geometry.box.active.sum() > MAX_AXES:
        return False
    few = dataset.rows is not None and dataset.geometry.count <= MOST_PLAIN_CHECKED_ROWS
    return few or spectrum.stretch > PLAIN_STRETCH


def _one_variance_backend(problem: Problem) -> Backend:
    if problem.settings.solver == "split":
        bins = bins_rows(problem.dataset)
        return LocalBackend(VarianceGoal(problem), bins, MOST_JOINT_SITES, checks=True)
    few_rows, count = _dense_fits(problem), problem.dataset.geometry.count
    backend = _sparing_variance_backend(problem, few_rows)
    if isinstance(backend, DenseBackend) and count > DENSE_VARIANCE_ROWS:
        return _DenseForFewPoints(problem)
    return backend


def _sparing_variance_backend(problem: Problem, few_rows: bool) -> Backend:
    dataset, typical = problem.dataset, VarianceGoal(problem)
    goal, plan = typical, _variance_factor(typical, few_rows)
    # The variance is smallest, and the dropped modes matter most, where rows are
    # precise or crowded. Plan as if the whole box were like that. A finer grid has
    # smaller cells, in which such rows stand out more, so measure again.
    while (
        plan
        and (contrast := FactoredBackend(goal, plan).precision_contrast())
        > TOLERATED_CONTRAST
    ):
        factor = goal.precision_factor * contrast / (TOLERATED_CONTRAST / 2)
        goal = VarianceGoal(problem, factor)
        plan = _variance_factor(goal, few_rows)
    if plan:
        factored = FactoredBackend(goal, plan)
        rows_do_better = few_rows or (
            goal is not typical and dataset.source is not None
        )
        if not (rows_do_better and factored.variance_error > DOUBTFUL_STD_ERROR):
            return factored
    if few_rows:
        return dense_backend(problem)
    checks = checks_variances(problem)
    return LocalBackend(typical, bins_rows(dataset), MOST_JOINT_SITES, checks)


@dataclass(frozen=True)
class LikelihoodPlan:
    """A back end for the likelihood, which serves theta within ``reach`` of its goal's.

    Attributes
    ----------
    error_nats : float or None
        Its error, where the plan itself can tell.
    limited : bool
        Whether a limit made it coarser than its goal asks.
    vecchia_level : int or None
        The size of its conditioning sets, if it has any.
    is_exact : bool
        Whether it is one dense system of all the rows.
    is_last : bool
        Whether a finer level would give the same plan.
    negligible : float
        A gain well below what the approximation itself moves the optimum by.
    measures_itself : bool
        Whether an evaluation errs by no more than its own standard error says.
    """

    goal: LikelihoodGoal
    backend: Backend
    error_nats: float | None = None
    limited: bool = False
    reach: float = 0.4
    vecchia_level: int | None = None
    is_exact: bool = False
    is_last: bool = False
    negligible: float = 0.0
    measures_itself: bool = False


def factored_likelihood(
    goal: LikelihoodGoal, nearly_exact_only: bool = False
) -> LikelihoodPlan | None:
    """Return a plan that factors all the modes that matter, if they are few."""
    planner, dataset = goal.planner, goal.problem.dataset
    tries = [
        *NEARLY_EXACT_FACTORS,
        FAIR_FACTOR,
        (1, LAST_FACTOR_MODES * 1.5**goal.level),
    ]
    for position, (share, most) in enumerate(tries):
        index = goal.index_for(share)
        # Repeated rows share the truncation variance, so it is not noise to them.
        added = (
            planner.table.value(planner.table.tail, index)
            * dataset.geometry.mean_weight
        )
        harmless = added * goal.strictness <= HARMLESS_TRUNCATION * planner.noise
        nearly_exact = position < len(NEARLY_EXACT_FACTORS) and harmless
        if nearly_exact_only and not nearly_exact:
            continue
        if plan := factor_plan(planner, dataset, index, most, patience=4):
            return LikelihoodPlan(
                goal, FactoredBackend(goal, plan), 0.0 if nearly_exact else None
            )
    return None


def dense_likelihood(goal: LikelihoodGoal) -> LikelihoodPlan:
    """Return a plan for the exact likelihood, which serves any theta."""
    return LikelihoodPlan(
        goal, dense_backend(goal.problem), 0.0, reach=np.inf, is_exact=True
    )


class _ProbedOrDense(Backend):
    """The likelihood by probes, until they prove slower than a dense system."""

    def __init__(
        self, problem: Problem, precision: Precision, for_search: bool
    ) -> None:
        self._problem, seconds = problem, np.inf
        if _dense_fits(problem, MOST_JOINT_SITES):
            seconds = exact_seconds(problem.dataset.geometry.count, for_search)
        self._backend: Backend = ProbedLikelihood(problem, precision, seconds)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._backend.name

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation | None:
        try:
            return self._backend.likelihood(kernel, order)
        except OverBudget:
            self._backend = dense_backend(self._problem)
            return self._backend.likelihood(kernel, order)


def probed_likelihood(goal: LikelihoodGoal, for_search: bool = False) -> LikelihoodPlan:
    """Return a plan for the exact likelihood on the rows, to a standard error."""
    precision, count = Precision(), goal.problem.dataset.geometry.count
    if for_search:
        loss = FINAL_LOSS if goal.level else COARSE_LOSS
        precision = replace(SEARCH_PRECISION, loss=loss)
    return LikelihoodPlan(
        goal,
        _ProbedOrDense(goal.problem, precision, for_search),
        PROMISED_NATS * count,
        reach=0.5,
        is_last=goal.level > 0,
        negligible=precision.loss * 10 if for_search else 0.0,
        measures_itself=True,
    )


def local_likelihood(goal: LikelihoodGoal) -> LikelihoodPlan:
    """Return a plan for Vecchia's approximation on the rows."""
    backend = LocalBackend(goal)
    vecchia = backend.row_likelihood.vecchia
    exact = vecchia.is_whole and goal.problem.kernel.trend_part() is None
    # Neighbourhoods, unlike a grid, serve kernels of quite another length scale.
    return LikelihoodPlan(
        goal, backend, vecchia.error / 2, False, 1.5, vecchia.level, exact
    )


def hybrid_likelihood(goal: LikelihoodGoal) -> LikelihoodPlan:
    """Return a plan that solves for the misfit; if that is hopeless, truncate."""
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
    iterations = planner.iterations(dataset.within_summary(planner.grid(layout, index)))
    if (
        limit < 0
        or iterations > HOPELESS_ITERATIONS
        or (limited and nats_a_row > 30 * PROMISED_NATS)
    ):
        plan = coarse_plan(planner, layout, dataset, index, TRUNCATED_MODES)
        return LikelihoodPlan(goal, FactoredBackend(goal, plan), np.inf, limited=True)
    backend = HybridBackend(goal, index, bins_rows(dataset))
    error = count * nats_a_row if limited else None
    return LikelihoodPlan(
        goal, backend, error, limited, vecchia_level=backend.vecchia.level
    )


def has_rows(problem: Problem) -> bool:
    """Return whether the rows are at hand, and few enough for Vecchia's blocks."""
    dataset = problem.dataset
    most = MOST_BORROWED_VECCHIA_ROWS if dataset.summary_only else MOST_VECCHIA_ROWS
    return dataset.rows is not None and len(dataset.rows) <= most


def _rows_and_modes(goal: LikelihoodGoal) -> tuple[float, float]:
    """Return the rows, if few enough are at hand, and about the modes for a goal."""
    dataset = goal.problem.dataset
    rows = len(dataset.rows) if dataset.rows and has_rows(goal.problem) else np.inf
    # The period is about 1.3 boxes, and there are two modes for each frequency.
    sides = (
        2.6 * goal.planner.table.cutoff(goal.cutoff_index) * dataset.geometry.box.extent
    )
    return rows, float(np.maximum(sides, 1).prod())


def _places(dataset: Dataset) -> float:
    """Return the rows once repeats are merged, if few enough are at hand to sort."""
    at_hand = dataset.rows is not None and dataset.geometry.count <= MOST_NEIGHBOUR_ROWS
    return dataset.count_places() if at_hand else np.inf


def has_neighbours(problem: Problem) -> bool:
    """Return whether the neighbours back end takes a problem, at any length scale."""
    spectrum = problem.kernel.spectrum
    if not can_split(problem) or spectrum.slope:
        return False
    if problem.kernel.trend_part() is None:
        return DENSE_LIKELIHOOD_ROWS < _places(problem.dataset) < np.inf
    # Neighbours tell little of a trend, but off a line the other ways take minutes.
    return (
        spectrum.ndim > 1
        and LEAST_TREND_NEIGHBOUR_ROWS < _places(problem.dataset) < np.inf
    )


def plan_search(goal: LikelihoodGoal) -> LikelihoodPlan | None:
    """Return a search's plan where it `has_neighbours`, or None to take those."""
    dataset, modes = goal.problem.dataset, _rows_and_modes(goal)[1]
    count = dataset.count_places()
    if goal.problem.settings.solver:
        return None
    if goal.level == 0:
        return factored_likelihood(goal) if modes <= QUICK_SEARCH_MODES else None
    if plan := factored_likelihood(goal, nearly_exact_only=count <= 2 * modes):
        return plan
    crowd = count / max(goal.planner.table.degrees_of_freedom, 1)
    # In 3-D the hybrid determinant needs blocks of thousands, and takes far longer.
    hybrid = dataset.stats.box.active.sum() < 3 and crowd > MOST_NEIGHBOUR_CROWD
    if hybrid and count >= max(LEAST_HYBRID_SEARCH_ROWS, modes):
        plan = plan_likelihood(replace(goal, vecchia_level=HYBRID_SEARCH_LEVEL), True)
        return replace(plan, is_last=plan.vecchia_level is not None)
    return None


def search_terms(goal: LikelihoodGoal) -> tuple[float, int]:
    """Return how many rows' terms a search by neighbours sums, and their neighbours."""
    if goal.level == 0:
        return SAMPLED_TERMS, SEARCH_NEIGHBOURS
    neighbours = FINE_NEIGHBOURS[goal.problem.dataset.stats.box.active.sum() >= 3]
    return np.inf, goal.level * neighbours


def can_probe(problem: Problem) -> bool:
    """Return whether the likelihood may come from the split, on the rows at hand."""
    dataset, spectrum = problem.dataset, problem.kernel.spectrum
    obstacle = split_obstacle(spectrum, dataset.stats.box, dataset.rows)
    return not obstacle and problem.settings.solver != "weight_space"


def plan_likelihood(goal: LikelihoodGoal, for_search: bool) -> LikelihoodPlan:
    """Return the plan for a likelihood: factored, dense, split, local or hybrid."""
    problem, (count, modes) = goal.problem, _rows_and_modes(goal)
    dataset, solver = problem.dataset, problem.settings.solver
    if solver == "split" and can_probe(problem):
        return probed_likelihood(goal, for_search)
    if solver == "weight_space":
        return factored_likelihood(goal) or hybrid_likelihood(goal)
    dense = _places(dataset) <= DENSE_LIKELIHOOD_ROWS or (
        not for_search and _dense_fits(problem)
    )
    rows_are_fewer = dense or count <= 2 * modes
    on_rows = rows_are_fewer or count <= ALWAYS_VECCHIA_ROWS
    on_rows |= goal.planner.lacks_modes and count < np.inf
    rounded = (
        dataset.mean_square.max() * dataset.geometry.mean_weight
        > MOST_SUMMARY_SNR * goal.planner.noise
    )
    if not (on_rows and rounded) and (
        plan := factored_likelihood(goal, rows_are_fewer)
    ):
        return plan
    if dense:
        return dense_likelihood(goal)
    if not on_rows:
        return hybrid_likelihood(goal)
    if can_probe(problem):
        return probed_likelihood(goal, for_search)
    return local_likelihood(goal)


def prior_samples_from_covariance(exact: bool, n_points: int) -> bool:
    """Return whether to factor the prior's covariance, as opposed to using a grid."""
    return n_points <= (EXACT_SAMPLE_POINTS if exact else SVD_SAMPLE_POINTS)


def samples_from_covariance(exact: bool, n_points: int, n_draws: int) -> bool:
    """Return whether to factor the posterior's covariance, or else use a grid."""
    if exact:
        return n_points <= EXACT_SAMPLE_POINTS
    quick = n_points <= QUICK_COVARIANCE_POINTS or n_draws > FEW_DRAWS
    return quick and n_points <= SVD_SAMPLE_POINTS
