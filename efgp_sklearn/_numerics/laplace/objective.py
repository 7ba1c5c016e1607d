"""Laplace's marginal likelihood as the objective of the search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..fourier.hartley import Array
from ..inference.likelihood import Evaluation
from ..inference.likelihood_plans import LikelihoodPlan
from ..inference.objective import SEARCH_STEPS, search_work
from ..kernel.spectrum import Kernel
from ..support import progress
from ..support.resources import Settings
from .marginal import STEP, Changes, marginal_likelihood
from .mode import Mode, cold_start, find_mode
from .observations import Observations
from .regressions import Regressions

# The squared energy that Newton's method may leave: in a search, for a gradient that is
# reported, and for each row on the exact path.
_SEARCH_ENERGY, _REPORT_ENERGY, _EXACT_ENERGY = 0.05, 1e-4, 1e-18
# Under heavy tails, among more rows than these, some row is always on its slow way to
# another mode. A search leaves this much more for each, which later steps take up.
_SETTLED_ROWS, _UNSETTLED_ENERGY = 5000, 1e-3
# The gains that a search's two levels count as negligible; see `LikelihoodPlan`.
_NEGLIGIBLE = 20.0, 1.0
# Differences of the gradient span a standard error, but at most this much of theta.
_CURVATURE_STEP = 0.1
# The first evaluation has no mode to start from, and is about this share of a search.
_COLD_SHARE = 0.3


class Hyperparameters(Protocol):
    """What theta (p,) stands for, on some rows.

    Attributes
    ----------
    of_kernel : ndarray of int
        The entries that are the field's kernel's own theta.
    centre, unit : float
        See `Family.rough_latent` and `Family.unit`.
    is_concave : bool
        The family's.
    """

    of_kernel: Array
    centre: float
    unit: float
    is_concave: bool

    def kernel(self, theta: Array) -> Kernel:
        """Return the field's kernel, which has no white noise."""

    def observations(self, theta: Array) -> Observations:
        """Return the rows, with their likelihood's parameter and their white noise."""


class LaplaceObjective:
    """A search's `Surface`. Each mode starts from the one before.

    Attributes
    ----------
    mode : ndarray of shape (n,) or None
        The field at the rows, for the likeliest theta so far.
    """

    plan: LikelihoodPlan

    def __init__(
        self,
        given: Hyperparameters,
        regressions: Regressions,
        most_steps: int,
        mode: Array | None = None,
    ) -> None:
        self._given, self.regressions, self.most_steps = given, regressions, most_steps
        self.mode, self._best = mode, -np.inf
        self._known: dict[bytes, tuple[Evaluation, LikelihoodPlan | None]] = {}
        self._work = search_work()

    @property
    def settings(self) -> Settings:
        return self.regressions.settings

    @property
    def count(self) -> float:
        return len(self.regressions)

    def find_mode(
        self, theta: Array, is_near: Callable[[Array, Array], bool]
    ) -> tuple[Observations, Mode]:
        """Return the observations at theta and their mode; see `find_mode`."""
        given, regressions = self._given, self.regressions
        regressions.kernel, observations = (
            given.kernel(theta),
            given.observations(theta),
        )
        start = self.mode
        if start is None:
            start = cold_start(regressions.mean, observations, given.centre, given.unit)
        found = find_mode(
            regressions.mean, observations, start, is_near, self.most_steps
        )
        self.settings.report(f"mode: {found.steps} steps of Newton's method")
        return observations, found

    def _has_little_energy(self, misses: Array, precisions: Array) -> bool:
        allowed = _REPORT_ENERGY
        if self.regressions.exact:
            # Precise rows magnify the rounding of the field.
            rounding = (1e-12 * self._given.unit) ** 2 * precisions.sum()
            allowed = _EXACT_ENERGY * len(misses) + rounding
        elif self.regressions.for_search:
            allowed = _SEARCH_ENERGY
            if not self._given.is_concave:
                allowed += _UNSETTLED_ENERGY * max(len(misses) - _SETTLED_ROWS, 0)
        return bool(precisions @ misses**2 <= allowed)

    def _changes(self, theta: Array, here: Observations) -> Changes:
        of_rows = {}
        for index, step in enumerate(STEP * np.eye(len(theta))):
            ahead = self._given.observations(theta + step)
            if ahead.family != here.family or np.any(ahead.white != here.white):
                of_rows[index] = ahead, self._given.observations(theta - step)
        return Changes(len(theta), self._given.of_kernel, of_rows)

    def likelihood(self, theta: Array, order: int) -> Evaluation:
        """Return the likelihood at theta, to an order."""
        observations, mode = self.find_mode(theta, self._has_little_energy)
        changes, unit = self._changes(theta, observations), self._given.unit
        found = marginal_likelihood(
            self.regressions, observations, mode.field, changes, unit, order
        )
        if found.value > self._best:
            self.mode, self._best = mode.field, found.value
        if order:
            progress.bar("search").advance(1, f"log likelihood {found.value:.1f}")
        return found

    def evaluate(
        self, theta: Array, level: int, order: int, anchor: Array | None = None
    ) -> Evaluation:
        """Evaluate alike at each level, so that the next finds its start known."""
        if (known := self._known.get(theta.tobytes())) is None:
            share = _COLD_SHARE if self.mode is None else 1 / SEARCH_STEPS
            self._work.restart()
            known = self.likelihood(theta, order), self.regressions.plan
            self._work.reached(share)
            if order == 2:
                self._known[theta.tobytes()] = known
        found, plan = known
        assert plan is not None
        self.plan = replace(
            plan,
            goal=plan.goal.at_level(level),
            is_last=level > 0,
            negligible=_NEGLIGIBLE[level > 0],
        )
        return found

    def curvature(self, theta: Array, free: Array) -> Array:
        """Return minus the Hessian (p, p) among the free (p,) entries, and else zero.

        It is made of differences of the gradient along the average information's axes.
        Along a ridge, differences by single entries would cancel.
        """
        guess = self.likelihood(theta, 2).information[np.ix_(free, free)]
        values, axes = np.linalg.eigh(guess)
        lengths = 1 / np.sqrt(np.abs(values) + _CURVATURE_STEP**-2)
        lengths *= 0.01 if self.regressions.exact else 1
        steps = np.zeros((len(values), len(theta)))
        steps[:, free] = (axes * lengths).T
        changes = [
            self.likelihood(theta - step, 1).gradient
            - self.likelihood(theta + step, 1).gradient
            for step in steps
        ]
        among_steps = steps @ np.transpose(changes)
        back = np.linalg.pinv(steps)
        return back @ (among_steps + among_steps.T) @ back.T / 4

    def degrees_of_freedom(self, theta: Array) -> float:
        """Return none, since no level is finer than another."""
        return 0.0

    def can_hold(self, theta: Array) -> bool:
        """Return True, since only an evaluation can tell."""
        return True

    def apart(self) -> LaplaceObjective:
        """Return an objective whose modes and set-ups leave this one's alone."""
        return LaplaceObjective(self._given, self.regressions.apart(), self.most_steps)

    def limit_effort_near(self, theta: Array) -> None:
        """Do nothing, since each plan has limits of its own."""
