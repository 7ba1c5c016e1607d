"""A fitted model on the Fourier path: the mean, and everything else on demand."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..data.rows import Rows
from ..fourier.hartley import Array
from ..plan.problem import PROMISED_NATS, PROMISED_STD_ERROR, Problem
from ..solver.base import Solver
from ..solver.mean import GroupedMean, Mean
from ..solver.queries import Averages, TermValues, Values
from ..split.result import SplitMean
from ..split.solver import SplitSolver
from ..support.lazy import Lazy, lazy, lock_of
from ..support.resources import TooLargeError
from ..variance.base import DenseVariances, Estimate, Variances
from ..variance.local import LocalVariances
from ..weight_space.goals import LikelihoodGoal
from ..weight_space.implied import implied_weights
from ..weight_space.series import SeriesMean
from ..weight_space.solver import WeightSpaceSolver
from . import selection
from .draws import posterior_draws
from .duals import Duals, row_duals
from .effect_spread import EffectSpread
from .likelihood_plans import split_likelihood
from .objective import Objective
from .routes import solve_mean, solver_name
from .slope_means import slope_mean, table_at_rows
from .solved_variances import solved_variances

Result = TypeVar("Result")
# Likelihoods within half this step of one another share a plan, so they are smooth.
_ANCHOR_STEP = 0.1
# The data fix a sum far better than its terms, whose errors cancel in it.
_TERM_SHARE = 1 / 3
_SOLVED_SHARE = 0.1
# The covariates are solved again, this much more finely and so many times at most,
# for points whose std they could otherwise move by more than this.
_SPREAD_STEP, _SPREAD_LEVELS, _SPREAD_ERROR = 10.0, 5, 0.02
# An error that adds a share s to a variance can move a correlation by the root of s. So
# for a covariance they aim at this share of each variance.
_JOINT_SHARE = 1 / 8


@dataclass
class FourierPosterior(Lazy):
    """The posterior, in the kernel's units. Results do not depend on earlier calls.

    Attributes
    ----------
    borrowed : Rows or None
        The caller's own arrays, read only where the summary falls short. They never
        leave this process.
    backends : dict
        The name of the algorithm that last served each kind of request.
    likelihood_error : float or None
        The standard error in nats of the last likelihood.
    """

    problem: Problem
    mean: Mean
    borrowed: Rows | None = field(default=None, repr=False)
    backends: dict[str, str] = field(default_factory=dict)
    likelihood_error: float | None = None

    def __post_init__(self) -> None:
        self.backends["mean"] = solver_name(self.mean)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "borrowed": None,
            "backends": self.backends.copy(),
        }

    @property
    def rows(self) -> Rows | None:
        """The training rows, if they are still at hand."""
        return self.problem.dataset.rows or self.borrowed

    @property
    def with_rows(self) -> Problem:
        """The problem, on the rows if they are still at hand."""
        if self.borrowed is None:
            return self.problem.fresh()
        dataset = replace(self.problem.dataset, source=self.borrowed, summary=None)
        return replace(self.problem, dataset=dataset)

    def _from_summary_or_rows(
        self, compute: Callable[[Problem], Result], good: Callable[[Result], bool]
    ) -> Result:
        if self.borrowed is None:
            return compute(self.problem.fresh())
        try:
            if good(result := compute(self.problem)):
                return result
        except TooLargeError:
            pass
        return compute(self.with_rows)

    @lazy
    def outer(self) -> tuple[Problem, Mean]:
        """The problem and a mean that holds outside the box too; solved on use."""

        def solve(problem: Problem) -> tuple[Problem, Mean]:
            mean = solve_mean(problem, self.mean)
            return problem.fresh(), mean

        if self.mean.checked_outside:
            return self.problem, self.mean
        tol = self.problem.settings.tol
        return self._from_summary_or_rows(solve, lambda found: found[1].meets(tol))

    @lazy
    def _variances(self) -> Variances:
        return self._from_summary_or_rows(
            lambda problem: selection.variances_for(problem.without_covariates()),
            lambda backend: backend.variance_error <= PROMISED_STD_ERROR,
        )

    @lazy
    def term_mean(self) -> Mean:
        """A mean that is accurate enough to be taken apart; solved on first use."""
        return self._from_summary_or_rows(
            lambda problem: solve_mean(problem.finer(_TERM_SHARE), self.mean),
            lambda mean: mean.meets(self.problem.settings.tol),
        )

    @lazy
    def resolution(self) -> Array:
        """The length (d,) of a radian at the highest frequency that rows resolve."""
        table = table_at_rows(self.problem)
        return 1 / (2 * np.pi * table.cutoff(table.resolved_index) + 1e-100)

    @lazy
    def _slope_means(self) -> list[tuple[Problem, Mean]]:
        return []

    def slope_mean(self, lengths: Array, steps: Array) -> tuple[Problem, Mean]:
        """Return `slope_means.slope_mean`, which the first call solves for."""
        with lock_of(self, "_slope_means"):
            if not self._slope_means:
                found = self._from_summary_or_rows(
                    lambda problem: slope_mean(problem, self.mean, lengths, steps),
                    lambda found: found[1].meets(found[0].settings.tol),
                )
                self._slope_means.append(found)
            return self._slope_means[0]

    @lazy
    def _exact_spread(self) -> EffectSpread:
        return EffectSpread.of(selection.dense_solver(self.problem))

    @lazy
    def _spreads(self) -> dict[int, EffectSpread]:
        return {}

    def _spread(self, level: int) -> EffectSpread:
        """Solve for the covariates by the mean's route, at a finer tol each level."""
        problem, mean, share = self.problem.fresh(), self.mean, _SPREAD_STEP**-level
        with lock_of(self, "_spreads"):
            if level in self._spreads:
                return self._spreads[level]
            if level and isinstance(mean, SeriesMean):
                problem = self.with_rows
                mean = solve_mean(problem.finer(share), self.mean)
            solver: Solver = SplitSolver(problem.finer(share))
            if isinstance(mean, SeriesMean):
                solver = WeightSpaceSolver(LikelihoodGoal(problem), None, mean)
            self._spreads[level] = EffectSpread.of(solver)
        return self._spreads[level]

    @property
    def effect_covariance_root(self) -> Array:
        """A root (p, p) of the covariance of the covariates' effects."""
        exact = selection.spreads_exactly(self.problem, 0)
        return (self._exact_spread if exact else self._spread(0)).spread

    def effect_spread(
        self,
        queries: Values | Averages,
        Z: Array,
        variance: Array,
        jointly: bool = False,
    ) -> Estimate:
        """Return L (n, p), where ``L L'`` is what covariates add to the covariance.

        ``variance`` (n,) is that of all else, which sets the accuracy. ``jointly`` is
        whether correlations between the queries are wanted too.
        """
        if selection.spreads_exactly(self.problem, len(queries.X)):
            return Estimate(self._exact_spread(queries, Z))
        if (
            isinstance(queries, TermValues)
            and not queries.kernel.spectrum.stationary_variance
        ):
            # A trend's share is summed exactly, whatever the grid.
            return Estimate(self._spread(0)(queries, Z))
        factor, errors = np.empty(Z.shape), np.ones(len(Z))
        pending, resolution = np.arange(len(Z), dtype=np.intp), np.inf
        aimed = variance * (_JOINT_SHARE if jointly else 1)
        for level in range(_SPREAD_LEVELS):
            spread = self._spread(level)
            if level and not spread.resolution < resolution / 2:
                # A grid that did not grow is at its limit, but the split may go on.
                if isinstance(spread.mean, SeriesMean) or np.isinf(spread.resolution):
                    break
                continue
            factor[pending] = own = spread(queries[pending], Z[pending])
            errors[pending] = spread.errors(own, variance[pending])
            doubts = spread.errors(own, aimed[pending])
            pending, resolution = pending[doubts > _SPREAD_ERROR], spread.resolution
            if not len(pending):
                break
        return Estimate(
            factor,
            float(errors.max()),
            "iterations" if np.isinf(resolution) else "grid",
        )

    def variance(self, X: Array) -> Estimate:
        """Return the latent function's variance (n,) at X (n, d)."""
        return self.variance_of(Values(self.problem.kernel, X))

    def _needs_solves(self, queries: Values, found: Estimate) -> bool:
        if found.error <= PROMISED_STD_ERROR:
            return False
        if isinstance(queries, TermValues):
            unchecked = found.cause == "neighbourhoods"
            return unchecked and isinstance(self.outer[1], SeriesMean)
        few = type(queries) is Values and len(queries) <= selection.MOST_SOLVED_POINTS
        return few and self.problem.kernel.spectrum.mixture.has_partial

    def variance_of(self, queries: Values) -> Estimate:
        """Return the variances (n,) of the latent function, of a term or of slopes."""
        backend = self._variances.serving(len(queries))
        found = backend.variance_of(queries)
        if self._needs_solves(queries, found):
            # These variances may be too large, so the solves aim at a smaller one.
            backend = solved_variances(*self.outer, _SOLVED_SHARE * found.values.min())
            found = backend.variance_of(queries)
        self.backends["variance"] = backend.name
        return found

    def covariance(self, X: Array, variance: Array) -> Estimate:
        """Return the latent covariance (n, n), scaled to have this diagonal (n,).

        Its error is the largest change in a standard deviation that this takes.
        """
        backend = self._variances.serving(len(X))
        found = backend.covariance(X)
        # One system for all the points is not checked, but its diagonal can be.
        if found is None or (
            isinstance(backend, LocalVariances)
            and self._mismatch(X, found.values, variance) > PROMISED_STD_ERROR / 2
        ):
            if selection.covariance_is_dense(self.problem, len(X)):
                problem = self.problem.without_covariates()
                backend = DenseVariances(selection.dense_solver(problem))
            else:
                backend = solved_variances(*self.outer, variance.min())
            found = backend.covariance(X)
        assert found is not None
        self.backends["covariance"] = backend.name
        error = max(self._mismatch(X, found.values, variance), found.error)
        matrix, own = found.values, np.maximum(np.diag(found.values), 0)
        scale = np.sqrt(variance / np.maximum(own, variance / 4 + 1e-300))
        matrix *= np.outer(scale, scale)
        np.fill_diagonal(matrix, variance)
        return Estimate(matrix, error)

    def _mismatch(self, X: Array, covariance: Array, variance: Array) -> float:
        """Return the largest relative gap between the stds of the two."""
        kernel, own = self.problem.kernel, np.maximum(np.diag(covariance), 0)
        floor = kernel.spectrum.white + 1e-12 * kernel.variance(X) + 1e-300
        return float(np.abs(np.sqrt((own + floor) / (variance + floor)) - 1).max())

    def likelihood(self, theta: Array, gradient: bool) -> tuple[float, Array, float]:
        """Return the log likelihood, its gradient, and its error in nats a row."""
        fitted = self.problem.kernel.theta
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(
                np.round((theta - fitted) / _ANCHOR_STEP), posinf=0, neginf=0
            )
        anchor = np.where(np.isfinite(fitted), fitted + _ANCHOR_STEP * steps, theta)

        given = theta, int(gradient and len(theta) > 0), anchor

        def compute(problem: Problem) -> tuple[float, Array, float]:
            objective = Objective(problem)
            found, error = objective.converged(*given)
            # Rounding can spoil a summary where it leaves the rows themselves sound.
            at_hand = selection.has_rows(problem) and selection.can_probe(problem)
            if at_hand and not (found.trusted or objective.plan.is_exact):
                on_rows = Objective(problem, split_likelihood)
                with suppress(TooLargeError):
                    other, own = on_rows.converged(*given)
                    if own < error:
                        objective, found, error = on_rows, other, own
            self.backends["likelihood"] = objective.plan.likelihood.name
            self.likelihood_error = found.standard_error
            return found.value, found.gradient, error

        return self._from_summary_or_rows(
            compute, lambda found: found[2] <= PROMISED_NATS
        )

    def duals(self) -> Duals:
        """Return the dual weights of the rows, which have to be at hand."""
        return row_duals(self.with_rows, self.mean)

    def samples(self, X: Array, count: int, rng: np.random.Generator) -> Estimate:
        """Return latent draws (n, count) about the mean."""
        self.backends["samples"] = solver_name(self.mean)
        problem = self.problem.without_covariates().fresh()
        return posterior_draws(problem, self.variance, X, count, rng)

    def weights(self) -> Array:
        """Return the paper's beta (k, size); for groups, one after the other."""
        return _weights(self.problem.without_covariates().fresh(), self.mean)


def _weights(problem: Problem, mean: Mean) -> Array:
    if isinstance(mean, SeriesMean):
        return mean.weights
    if isinstance(mean, SplitMean):
        smooth = 0.5 / (min(mean.split.width, 1) * mean.split.metric)
        cutoff = np.where(mean.box.active, smooth, np.inf)
        return implied_weights(problem, mean.X, mean.duals, cutoff)
    empty = np.zeros((problem.dataset.geometry.n_outputs, 0))
    parts = mean.parts if isinstance(mean, GroupedMean) else ()
    return np.hstack([empty, *(_weights(problem, part) for part in parts)])
