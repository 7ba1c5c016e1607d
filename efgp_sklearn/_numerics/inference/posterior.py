"""A fitted model on the Fourier path: the mean, and everything else on demand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..backends.base import Backend, Estimate
from ..backends.effects import EffectSpread
from ..backends.iterative import IterativeBackend, RowsBackend, SeriesBackend
from ..data.rows import Rows
from ..fourier.hartley import Array
from ..mean.result import Mean, SeriesMean
from ..plan.goals import PROMISED_NATS, PROMISED_STD_ERROR
from ..plan.problem import Problem
from ..support.lazy import Lazy, lazy
from ..support.resources import TooLargeError
from . import selection
from .objective import Objective
from .routes import solve_mean

Result = TypeVar("Result")
# Likelihoods within half this step of one another share a plan, so they are smooth.
_ANCHOR_STEP = 0.1
# The data fix a sum far better than its terms, whose errors cancel in it.
_TERM_SHARE = 1 / 3
_SOLVED_SHARE = 0.1


@dataclass
class FourierPosterior(Lazy):
    """The posterior, in the kernel's units. Results do not depend on earlier calls.

    Attributes
    ----------
    borrowed : Rows or None
        The caller's own arrays, read only where the summary falls short. They never
        leave this process.
    backends : dict
        The name of the back end that last served each kind of request.
    """

    problem: Problem
    mean: Mean
    borrowed: Rows | None = field(default=None, repr=False)
    backends: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.backends["mean"] = self.inner.name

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
        dataset = replace(self.problem.dataset, source=self.borrowed, summary=None)
        return compute(replace(self.problem, dataset=dataset))

    def _iterative(
        self,
        problem: Problem,
        mean: Mean,
        variance: Callable[[Array], Estimate] | None = None,
    ) -> IterativeBackend:
        bin_rows = selection.bins_rows(problem.dataset)
        kind = SeriesBackend if isinstance(mean, SeriesMean) else RowsBackend
        return kind(
            problem.without_covariates().fresh(),
            mean,
            variance or self.variance,
            solve_mean,
            bin_rows,
        )

    @property
    def inner(self) -> IterativeBackend:
        """The back end of the fit, whose mean may hold only inside the box."""
        return self._iterative(self.problem, self.mean)

    @lazy
    def _outer(self) -> tuple[Problem, Mean]:
        def solve(problem: Problem) -> tuple[Problem, Mean]:
            mean = solve_mean(problem, self.mean)
            return problem.fresh(), mean

        if self.mean.checked_outside:
            return self.problem, self.mean
        tol = self.problem.settings.tol
        return self._from_summary_or_rows(solve, lambda found: found[1].meets(tol))

    @property
    def outer(self) -> IterativeBackend:
        """The back end whose mean holds outside the box too; solved on first use."""
        return self._iterative(*self._outer)

    @lazy
    def _variance_backend(self) -> Backend:
        return self._from_summary_or_rows(
            lambda problem: selection.variance_backend(problem.without_covariates()),
            lambda backend: backend.variance_error <= PROMISED_STD_ERROR,
        )

    @lazy
    def effect_spread(self) -> EffectSpread:
        """What the covariates add to `variance`, `covariance` and `samples`."""
        return EffectSpread.of(self.problem.fresh(), self.mean)

    @lazy
    def term_mean(self) -> Mean:
        """A mean that is accurate enough to be taken apart; solved on first use."""
        tol = self.problem.settings.tol

        def solve(problem: Problem) -> Mean:
            finer = replace(problem.settings, tol=_TERM_SHARE * tol)
            return solve_mean(replace(problem, settings=finer), self.mean)

        return self._from_summary_or_rows(solve, lambda mean: mean.meets(tol))

    def variance(self, X: Array) -> Estimate:
        """Return the latent function's variance (n,) at X (n, d)."""
        backend = self._variance_backend.serving(len(X))
        found = backend.variance(X)
        if (
            found.error > PROMISED_STD_ERROR
            and self.problem.kernel.spectrum.mixture.has_partial
            and len(X) <= selection.MOST_SOLVED_POINTS
        ):
            # The doubtful variances are too large, so the solves get digits to spare.
            least = Estimate(np.full(1, _SOLVED_SHARE * found.values.min()))
            backend = self._iterative(*self._outer, lambda _: least)
            found = backend.variance(X)
        self.backends["variance"] = backend.name
        return found

    def covariance(self, X: Array, variance: Array) -> Estimate:
        """Return the latent covariance (n, n), scaled to have this diagonal (n,).

        Its error is the largest change in a standard deviation that this takes.
        """
        backend = self._variance_backend.serving(len(X))
        found = backend.covariance(X)
        if found is None:
            backend = self.outer
            found = backend.covariance(X)
        self.backends["covariance"] = backend.name
        matrix, own = found.values, np.maximum(np.diag(found.values), 0)
        scale = np.sqrt(variance / np.maximum(own, variance / 4 + 1e-300))
        matrix *= np.outer(scale, scale)
        np.fill_diagonal(matrix, variance)
        kernel = self.problem.kernel
        floor = kernel.spectrum.white + 1e-12 * kernel.variance(X) + 1e-300
        ratios = np.sqrt((own + floor) / (variance + floor))
        return Estimate(matrix, float(np.abs(ratios - 1).max()))

    def likelihood(self, theta: Array, gradient: bool) -> tuple[float, Array, float]:
        """Return the log likelihood, its gradient, and its error in nats a row."""
        fitted = self.problem.kernel.theta
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(
                np.round((theta - fitted) / _ANCHOR_STEP), posinf=0, neginf=0
            )
        anchor = np.where(np.isfinite(fitted), fitted + _ANCHOR_STEP * steps, theta)

        def compute(problem: Problem) -> tuple[float, Array, float]:
            objective = Objective(problem)
            found, error = objective.converged(
                theta, int(gradient and len(theta) > 0), anchor
            )
            self.backends["likelihood"] = objective.plan.backend.name
            return found.value, found.gradient, error

        return self._from_summary_or_rows(
            compute, lambda found: found[2] <= PROMISED_NATS
        )

    def samples(self, X: Array, count: int, rng: np.random.Generator) -> Estimate:
        """Return latent draws (n, count) about the mean."""
        self.backends["samples"] = self.inner.name
        return self.inner.samples(X, count, rng)
