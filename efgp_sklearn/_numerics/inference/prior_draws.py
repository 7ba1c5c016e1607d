"""Draws from a covariance, and from the prior at any number of points."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg

from ..data.geometry import DataGeometry
from ..data.rows import Rows, chunks, distinct_points
from ..fourier import costs
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..kernel.spectrum import Kernel, Spectrum
from ..plan.groups import coupling_reach, far_groups
from ..plan.problem import Problem
from ..solver.cholesky import safe_threads
from ..solver.dense import DenseSolver
from ..split.neighbours import MAX_AXES
from ..split.plan import SplitPlanner, Workload
from ..split.system import SplitSystem
from ..support.budget import Budget, OverBudget
from ..support.notices import LongWork
from ..support.resources import Settings, TooLargeError
from ..variance.base import Estimate
from ..weight_space.planner import Planner

# Shares of a draw's variance that may lie beyond the grid, and be drawn as white noise:
# if modes come free, if the grid stays within `_COMFORTABLE_MODES`, and at most.
_IDEAL_SHARE, _GOOD_SHARE, _FAIR_SHARE = 1e-7, 2e-3, 0.05
_COMFORTABLE_MODES = 500_000
# A draw by the kernel split takes about as long as one on this many modes a point.
_MODES_A_POINT = 30
# That draw's share of white noise, and the relative error of its products and solve.
_SPLIT_SHARE, _SPLIT_ERROR = 0.01, 0.03
_BATCH_ENTRIES = 2**22
# Factoring the covariance of this many points takes as long as one draw on a fine grid.
_DENSE_POINTS = 2000


def draws_from(covariance: Array, count: int, rng: Any) -> Array:
    """Return draws (n, count) from a covariance that may be singular; overwrites it."""
    # Pivoting stops where only rounding is left; a plain Cholesky would fail there.
    with safe_threads(len(covariance)):
        factor, pivots, rank, _ = linalg.lapack.dpstrf(
            covariance.T, lower=1, overwrite_a=1
        )
    draws = np.empty((len(factor), count))
    draws[pivots - 1] = np.tril(factor[:, :rank]) @ rng.standard_normal((rank, count))
    return draws


class _GridSampler:
    """Draws at distinct points X (n, d), from one grid. See `PriorSampler`.

    If a fair grid has more than ``most_modes``, this raises `TooLargeError`.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        X: Array,
        variance: float,
        settings: Settings,
        most_modes: float,
    ) -> None:
        self._X = X
        box = spectrum.grid_box(Box.around(X))
        geometry = DataGeometry(box, len(X), len(X))
        planner = Planner(
            spectrum, geometry, variance, settings, 1e-2 * np.sqrt(variance)
        )
        table = planner.table
        ideal, good, fair = (
            table.index_where(table.tail, share * variance)
            for share in (_IDEAL_SHARE, _GOOD_SHARE, _FAIR_SHARE)
        )
        layout = planner.layout(fair)
        if most_modes < np.inf and planner.highest_index(layout, most_modes) < fair:
            raise TooLargeError("No grid holds the detail of these draws.")
        index = min(
            ideal,
            max(good, planner.highest_index(layout, max(len(X), 20_000))),
            max(fair, planner.highest_index(layout, _COMFORTABLE_MODES)),
        )
        grid = planner.grid(layout, planner.affordable(layout, index))
        self.prior = Prior(spectrum, grid, layout.partition)
        self.size, self.error = self.prior.size, self.prior.tail / variance / 2
        share = variance / (spectrum.variance(X[:1])[0] + variance)
        self._eps = float(np.clip(1e-4 * np.sqrt(share), 1e-14, 1e-6))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        values, size = np.empty((len(self._X), count)), self.prior.size
        for batch in chunks(count, max(1, _BATCH_ENTRIES // (16 * size))):
            weights = rng.standard_normal((batch.stop - batch.start, size))
            values[:, batch] = self.prior.evaluate(weights, self._X, self._eps)
        values += np.sqrt(self.prior.tail) * rng.standard_normal(values.shape)
        return values


class _SplitSampler:
    """Draws at distinct points X (n, d) as ``C u``, where u has the covariance 1 / C.

    C is the kernel plus the little white noise that a grid would leave too. If the
    solves for u fall behind a dense factor of C, that takes over.
    """

    def __init__(
        self, kernel: Kernel, X: Array, variance: float, settings: Settings, count: int
    ) -> None:
        nugget, rows = _SPLIT_SHARE * variance, Rows(X, np.zeros((len(X), 1)))
        problem = Problem.of_rows(kernel, rows, nugget, settings)
        planner = SplitPlanner(problem)
        self._system = SplitSystem(planner, X, np.full(len(X), nugget))
        error = _SPLIT_ERROR / planner.precision
        self._system.plan_products(
            planner.plan_for(error, Workload(count, planner.iterations / 2))
        )
        self.size, self.error = len(X), _SPLIT_SHARE / 2
        self._dense = DenseSolver(kernel, rows, problem.noise, settings, jitter=True)
        fits = len(X) <= settings.most_factored_rows
        seconds = (
            costs.exact_seconds(len(X)) if fits and not settings.solver else np.inf
        )
        self._seconds_a_draw = seconds / count
        self._work = LongWork(
            "Drawing samples", "Fewer points or draws would shorten it."
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((count, self.size))
        if self._seconds_a_draw:
            with suppress(OverBudget):
                return self._by_solves(white)
        self._seconds_a_draw = 0.0
        return self._dense.factor @ white.T

    def _by_solves(self, white: Array) -> Array:
        system, values = self._system, np.empty(white.T.shape)
        budget = Budget(len(white) * self._seconds_a_draw, self._work)
        roots = system.inverse_roots(white, _SPLIT_ERROR, budget)
        values[system.tree.order] = system.times(roots.values).T
        self.error = self.error if roots.converged else np.inf
        return values


def _sampler(
    kernel: Kernel, X: Array, variance: float, settings: Settings, count: int
) -> _GridSampler | _SplitSampler:
    """Return a grid if one of modest size is fine enough, and else the kernel split."""
    spectrum = kernel.spectrum
    if (
        spectrum.terms
        and not spectrum.densities
        and Box.around(X).active.sum() <= MAX_AXES
    ):
        with suppress(TooLargeError):
            most = max(_COMFORTABLE_MODES, _MODES_A_POINT * len(X))
            return _GridSampler(spectrum, X, variance, settings, most)
        with suppress(TooLargeError):
            return _SplitSampler(kernel, X, variance, settings, count)
    return _GridSampler(spectrum, X, variance, settings, np.inf)


class PriorSampler:
    """Draws a kernel's functions at fixed points, accurately beside some variance.

    ``count`` is how many draws there will be.
    """

    def __init__(
        self, kernel: Kernel, X: Array, variance: float, settings: Settings, count: int
    ) -> None:
        kernel, X, self._covariates = kernel.framed(X)
        self._deviations = np.sqrt(kernel.spectrum.effects)
        # Equal points must get equal values, also of the white part.
        X, self._inverse = distinct_points(X)
        spectrum, self._count = kernel.spectrum, len(X)
        self._large: list[tuple[Array | slice, _GridSampler | _SplitSampler]] = []
        self._pooled: list[tuple[Array, Array]] = []
        groups = far_groups(X, coupling_reach(spectrum))
        for group in groups or [np.arange(len(X), dtype=np.intp)]:
            if len(group) <= _DENSE_POINTS:
                self._pooled.append((group, kernel.between(X[group], X[group])))
            else:
                sampler = _sampler(kernel, X[group], variance, settings, count)
                self._large.append((group if groups else slice(None), sampler))

    @property
    def error(self) -> float:
        """That of a std so far: half the share of its variance drawn as noise."""
        return max((each.error for _, each in self._large), default=0.0)

    def __len__(self) -> int:
        return len(self._inverse)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` draws (n, count)."""
        values = np.empty((self._count, count))
        for group, sampler in self._large:
            values[group] = sampler.draw(count, rng)
        for group, covariance in self._pooled:
            values[group] = draws_from(covariance.copy(), count, rng)
        values = values[self._inverse]
        if self._covariates is not None:
            effects = rng.standard_normal((count, self._covariates.shape[1]))
            values += self._covariates @ (self._deviations * effects).T
        return values

    def batches(self, count: int) -> list[slice]:
        """Return slices of ``count`` draws that are small enough to make at once."""
        sizes = [sampler.size for _, sampler in self._large]
        return chunks(count, max(1, _BATCH_ENTRIES // max(1, 4 * len(self), *sizes)))


def sample_prior(
    kernel: Kernel,
    X: Array,
    count: int,
    rng: np.random.Generator,
    settings: Settings,
) -> Estimate:
    """Return draws (n, count) from the prior, without its white noise."""
    framed, points, _ = kernel.framed(X)
    spectrum = framed.spectrum
    extent = Box.around(points).extent
    spread = max(spectrum.variance_over(extent), spectrum.least_variance)
    sampler = PriorSampler(kernel, X, spread or 1.0, settings, count)
    draws = np.empty((len(X), count))
    for batch in sampler.batches(count):
        draws[:, batch] = sampler.draw(batch.stop - batch.start, rng)
    return Estimate(draws, sampler.error)
