"""The `Solver` for a built-in kernel of one axis. Nothing in it iterates or is random.

Its set-up is all `lazy`, so unlike the others it may serve many threads.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.rows import Rows
from ..fourier.hartley import Array
from ..kernel.on_line import LineKernel
from ..kernel.spectrum import Kernel, by_theta
from ..solver.base import LogDeterminant, RowSolver, Slopes, Solved, solve_with_effects
from ..solver.determinant import signs
from ..solver.effects import Effects
from ..solver.mean import no_errors
from ..solver.places import Places
from ..support.budget import Budget
from ..support.lazy import lazy
from ..support.resources import Settings, TooLargeError
from .mean import LineMean
from .plan import Accuracy, LinePlan, plan_line
from .slopes import LineSlopes
from .system import LineSystem
from .timeline import Timeline, rounded_up

# A plan aims at this share of tol, since each product and a typical y add their own.
_SHARE = 0.2
# No plan is coarser than this, which serves a std and a likelihood with room to spare.
_COARSEST = 1e-4
# A result that rounding may move by more than this share is not trusted.
_MOST_ROUNDING = 0.01


class LineSolver(RowSolver):
    """A solver for rows in the kernel's units.

    Parameters
    ----------
    noise : float
        The noise variance that is not the kernel's own.
    unit : float
        What ``tol`` is relative to.
    accuracy : Accuracy, optional
        By default, that of a mean within ``tol``.
    system : LineSystem, optional
        From another solver with the same kernel, times and noise.
    """

    name = "line"
    resolution = 0.0

    def __init__(
        self,
        kernel: Kernel,
        timeline: Timeline,
        noise: float,
        settings: Settings,
        unit: float = 1.0,
        accuracy: Accuracy | None = None,
        system: LineSystem | None = None,
    ) -> None:
        self.kernel, self.timeline, self.settings = kernel, timeline, settings
        self._noise, self._unit, self._accuracy, self._given = (
            noise,
            unit,
            accuracy,
            system,
        )
        rows, line = timeline.places.rows, kernel.on_line
        assert line is not None
        self.n_outputs, self.n_covariates = rows.n_outputs, rows.n_covariates
        self.line: LineKernel = line
        self.total_noise = noise + line.white

    def with_kernel(self, kernel: Kernel) -> LineSolver:
        if kernel is self.kernel:
            return self
        given = self._noise, self.settings, self._unit, self._accuracy
        return LineSolver(kernel, self.timeline, *given)

    def with_accuracy(self, accuracy: Accuracy) -> LineSolver:
        """Return the solver at another accuracy."""
        given = self._noise, self.settings, self._unit, accuracy
        return LineSolver(self.kernel, self.timeline, *given)

    def with_rows(self, rows: Rows) -> LineSolver:
        timeline = Timeline.of(rows)
        noise = timeline.places.rows.variances(self.total_noise)
        system = self.system if np.array_equal(noise, self.row_noise) else None
        given = self._noise, self.settings, self._unit, self._accuracy, system
        return LineSolver(self.kernel, timeline, *given)

    def with_white_as_noise(self, kernel: Kernel) -> LineSolver:
        """Return the same solver, for a kernel that lacks the white noise."""
        given = self.total_noise, self.settings, self._unit, self._accuracy, self.system
        return LineSolver(kernel, self.timeline, *given)

    def on_rows(self, rows: Rows) -> LineSolver:
        """Return the solver for rows at other times, to the same accuracy."""
        given = self._noise, self.settings, self._unit, self.accuracy
        return LineSolver(self.kernel, Timeline.of(rows), *given)

    @lazy
    def row_noise(self) -> Array:
        """The noise variance (n,) of each place."""
        return self.timeline.places.rows.variances(self.total_noise)

    def _magnification(self, misfit: float) -> float:
        """Return a mean's error in the units of tol, over the relative error of C.

        By Cauchy and Schwarz it is at most the posterior's deviation times the root of
        the misfit. Outside the rows that deviation is the prior's.
        """
        farthest, products = self.timeline.farthest, self.line.products
        variance = sum(
            p.variance * farthest ** (2 * p.degree) for p in products if p.shapes
        )
        return float(np.sqrt(variance * misfit) / self._unit)

    @lazy
    def accuracy(self) -> Accuracy:
        """What the plan aims at."""
        if self._accuracy:
            return self._accuracy
        typical = self._magnification(len(self.timeline)) + 1e-100
        error = min(_SHARE * self.settings.tol / typical, _COARSEST)
        return Accuracy(1 / rounded_up(1 / error, 4), extrapolates=True)

    @lazy
    def plan(self) -> LinePlan:
        """The states and features; raises `TooLargeError` if they do not fit."""
        if self._given:
            return self._given.plan
        accuracy, seasonal = self.accuracy, any(p.seasons for p in self.line.products)
        folds = seasonal and (accuracy.extrapolates or not self.kernel.has_free_period)
        plan = plan_line(self.line, self.timeline, self.row_noise, accuracy, folds)
        n_columns = self.n_outputs + self.n_covariates
        plan.require_room(len(self.timeline), n_columns, self.settings)
        return plan

    @property
    def seconds(self) -> float:
        """The rough time of a likelihood."""
        return self.plan.seconds(len(self.timeline))

    @lazy
    def system(self) -> LineSystem:
        """The factor of C."""
        return self._given or LineSystem(self.plan, self.timeline, self.row_noise)

    def guess_effects(self, earlier: Effects | None = None) -> Effects:
        return self.timeline.places.least_squares(self.kernel, self.total_noise)

    def solve(
        self, mixing: Array, start: Array | None = None, outputs: bool = True
    ) -> Solved:
        """Return solutions that are `LineSystem.fitted`, transposed."""
        places, system = self.timeline.places, self.system
        columns = np.array(places.columns(mixing).T, order="C")
        fitted = system.fitted(system.factor.whiten(columns))
        within = places.within(mixing, self.total_noise)
        return Solved(mixing, fitted.T, fitted.T @ fitted, within)

    def duals_of(self, solutions: Array) -> tuple[Array, Array]:
        system = self.system
        duals = np.array(solutions[:, len(system.root) :].T, order="C")
        system.factor.smooth(duals)
        return system.times[:, None], duals.T

    def mean_of(self, solutions: Array) -> LineMean:
        system, plan = self.system, self.plan
        (X, duals), moves = self.duals_of(solutions), system.factor.moves
        return LineMean(
            **no_errors(),
            X=X,
            duals=duals,
            states=plan.states,
            sums=[(moves.sums(own, False), moves.sums(own, True)) for own in duals],
            features=plan.features,
            weights=solutions[:, : len(system.root)].copy(),
        )

    def errors(self, misfit: float, rounding: float) -> dict[str, float]:
        """Return a mean's errors by cause, for its misfit and the system's rounding."""
        # Rounding differs from row to row, so only that of the nearest few adds up.
        of_few = self._magnification(misfit / len(self.timeline))
        return no_errors()["errors"] | {
            "truncation": self.plan.error * self._magnification(misfit),
            "rounding": rounding * of_few,
        }

    def _planned_mean(self) -> LineMean:
        effects, count = None, self.n_outputs
        if self.n_covariates:
            effects, solved = solve_with_effects(self)
        else:
            solved = self.solve(np.eye(count))
        errors = self.errors(solved.gram.diagonal()[:count].max(), self.system.rounding)
        return replace(
            self.mean_of(solved.solutions[:count]),
            errors=errors,
            error_on_rows=np.inf,
            effects=effects.mean if effects else None,
        )

    def mean(self, budget: Budget) -> LineMean:
        """Return the mean, on a finer plan if the misfit proves large."""
        mean, error = self._planned_mean(), self.accuracy.error
        excess = mean.errors["truncation"] / self.settings.tol
        if excess <= 1:
            return mean
        finer = self.with_accuracy(
            Accuracy(_SHARE * min(error, self.plan.error) / excess, True)
        )
        try:
            return min(mean, finer._planned_mean(), key=lambda each: each.error)
        except (TooLargeError, np.linalg.LinAlgError):
            return mean

    def log_determinant(self, order: int) -> LogDeterminant:
        system = self.system
        of_repeats = self.timeline.places.log_determinant(self.total_noise)
        trusted = system.rounding + self.plan.error <= _MOST_ROUNDING
        return LogDeterminant(system.log_determinant + of_repeats, trusted=trusted)

    def _slopes_of(self, solutions: Array, n_outputs: int) -> LineSlopes:
        rows = self.timeline.places.rows
        counts = 1.0 if rows.counts is None else rows.counts
        return LineSlopes(self.system, self.kernel, counts, solutions, n_outputs)

    def slopes(self, solved: Solved, order: int) -> Slopes:
        places = self.timeline.places
        own = self._slopes_of(solved.solutions, self.n_outputs)
        return own(order) + places.slopes(solved.within, self.total_noise, own.by_white)

    @property
    def places(self) -> Places:
        return self.timeline.places

    @property
    def size(self) -> int:
        return len(self.system.root) + len(self.timeline)

    def precisions(self, allowed: Callable[[Array], Array]) -> tuple[Array, bool]:
        system = self.system
        spread = system.over_root(system.whitened.copy())
        system.factor.smooth(spread)
        return system.precisions(system.factor.from_later()[0], spread), True

    def with_images(self, solutions: Array) -> Array:
        return np.stack([solutions, solutions], axis=1)

    def draws(self, run: slice) -> Array:
        system = self.system
        white = signs(run, self.size).T
        weights, own = np.split(white, [len(system.root)])
        return self.with_images(system.fitted(own + system.whitened @ weights, True).T)

    def images_of_changes(self, solutions: Array) -> Array:
        return self._slopes_of(solutions, len(solutions)).changes()

    def changes(self, solutions: Array) -> Array:
        images = self.images_of_changes(solutions)[:, :, None]
        return np.broadcast_to(images, (*images.shape[:2], 2, self.size))

    def of_repeats(self) -> tuple[Array, Array]:
        by_white = by_theta([each.white for each in self.kernel.stepped])
        return self.timeline.places.information(self.total_noise, by_white)
