"""The regression at the mode, which is Newton's last step and has a measured error."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._interface.messages import missed_mode
from .._interface.options import Options
from .._numerics.data.rows import Rows
from .._numerics.fourier.hartley import Array
from .._numerics.laplace.mode import find_mode
from .._numerics.laplace.objective import LaplaceObjective
from .._numerics.laplace.observations import Expansion
from .._numerics.laplace.regressions import normalising_constant
from .base import Model
from .fit import fit_model
from .specification import Specification

# Newton's method aims at this share of tol before the last step, and on the exact path.
_AIM, _EXACT_AIM = 0.3, 1e-9
# If that step leaves more than this share of tol, at most so many more follow.
_ENOUGH, _MOST_REPEATS = 0.7, 20
# Steps that are not Newton's own leave more than their misses show, so they aim this
# much lower. The last keeps the error of the one before, so each gets a share of tol.
_LINEAR_AIM, _LINEAR_SHARE = 0.1, 0.4


@dataclass(frozen=True)
class Posterior:
    """A regression on an expansion's targets.

    Attributes
    ----------
    constant : float
        What takes its likelihood to Laplace's.
    error : float
        What a further step of Newton's method would change, in the units of ``tol``.
    notes : list of str
        Warnings that have not been issued yet.
    """

    gaussian: Model
    constant: float
    steps: int
    error: float
    notes: list[str] = field(default_factory=list)

    def likelihood(self) -> float:
        """Return Laplace's log marginal likelihood."""
        return self.gaussian.likelihood(None, False)[0] + self.constant

    def judged(self, tol: float, converged: bool) -> Posterior:
        """Return the same with a warning, if it misses ``tol``."""
        errors = self.gaussian.solver_info()["errors"] | {"newton": self.error}
        note = missed_mode(errors, tol, converged)
        return replace(self, notes=[note] if note else [])


def rms(values: Array) -> float:
    """Return the root of the mean square."""
    return float(np.sqrt(np.mean(values**2)))


def regression_options(given: Specification, options: Options, noise: float) -> Options:
    """Return those for a regression of the field, with a unit weight's noise."""
    settings, kernel = options.settings, given.field_kernel
    if not given.family.is_concave:
        settings = replace(settings, tol=_LINEAR_SHARE * settings.tol)
    options = replace(options, kernel=kernel, optimizer=None, settings=settings)
    return replace(options, noise=noise, unit=given.unit)


def as_gaussian(X: Array, here: Expansion, noise: float) -> Rows:
    """Return the rows that have an expansion, where a unit weight has this noise.

    Without any, each row has a noise of its own.
    """
    if not noise:
        return Rows(X, here.targets[:, None], None, 1 / here.precisions)
    return Rows(X, here.targets[:, None], noise * here.precisions)


def _regression(
    given: Specification, X: Array, options: Options, here: Expansion
) -> Posterior:
    """Return the regression on an expansion's targets, which has yet to be judged."""
    noise = 0.0 if options.method == "exact" else 1 / here.precisions.mean()
    targets = as_gaussian(X, here, noise)
    gaussian = fit_model(targets, regression_options(given, options, noise), None)[0]
    return Posterior(
        gaussian, here.peak + normalising_constant(targets, noise), 0, np.inf
    )


def posterior_at_mode(
    objective: LaplaceObjective, given: Specification, rows: Rows, options: Options
) -> Posterior:
    """Return the posterior for loaded rows, which are the objective's own.

    The objective's solver finds the mode. It is planned for a likelihood, so where that
    proves too rough, whole regressions take the last steps.
    """
    exact, tol, X = objective.regressions.exact, options.settings.tol, rows.X
    aim = given.unit * (min(_EXACT_AIM, tol) if exact else _AIM * tol)
    aim *= 1 if given.family.is_concave else _LINEAR_AIM
    options = replace(options, method="exact") if exact else options

    def is_near(misses: Array, precisions: Array) -> bool:
        return rms(misses) <= aim

    def regress(here: Expansion) -> Array:
        return _regression(given, X, options, here).gaussian.mean(X)[:, 0]

    def at(field: Array, steps: int) -> tuple[Posterior, Array]:
        found = _regression(given, X, options, here := observations.expansion(field))
        there = observations.expansion(found.gaussian.mean(X)[:, 0])
        error = rms(here.misses(there)) / given.unit
        return replace(found, steps=steps, error=error), there.field

    observations, mode = objective.find_mode(given.carrier.theta, is_near)
    objective.regressions.release()
    found, field = at(mode.field, mode.steps)
    if found.error > _ENOUGH * tol and (left := objective.most_steps - mode.steps):
        mode = find_mode(
            regress, observations, field, is_near, min(left, _MOST_REPEATS)
        )
        found = at(mode.field, found.steps + mode.steps)[0]
    return found.judged(tol, found.steps < objective.most_steps)
