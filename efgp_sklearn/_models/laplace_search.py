"""Learn a latent model's hyperparameters, by the searches that regressions have."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._interface.custom_search import Candidate, End, descend_from, starting_points
from .._interface.kernel_theta import is_at_bound
from .._interface.messages import bounds_reached
from .._interface.options import Options
from .._numerics.data.rows import Rows
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.search import INFEASIBLE, Optimum, maximise
from .._numerics.laplace.objective import LaplaceObjective
from .._numerics.solver.dense import DenseSolver
from .laplace_starts import regression_start, search_sample
from .learning import search_notes
from .specification import Specification

# The nats by which a further start has to beat scikit-learn's own on the exact path.
_KEPT_GAIN = 0.01


class Learned(NamedTuple):
    """A search's result, its warnings, its algorithm, and a field near the mode."""

    specification: Specification
    notes: list[str]
    backend: str
    mode: Array | None


def _by_optimizer(
    objective: LaplaceObjective, given: Specification, rows: Rows, options: Options
) -> End:
    """Return the end of scikit-learn's search, or of the user's optimizer."""
    free, fixed, ones = given.carrier, np.zeros(0), np.ones(1)
    if not options.learns:
        free, fixed = free.k2, given.kernel.theta

    def likelihood(theta: Array, gradient: bool) -> tuple[float, Array]:
        try:
            found = objective.likelihood(np.r_[fixed, theta], int(gradient))
        except INFEASIBLE:
            return -np.inf, np.zeros(len(theta))
        return found.value, found.gradient[len(fixed) :]

    candidate = Candidate("", free, rows, Scaling(0 * ones, ones, ones), likelihood)
    optimizer = options.optimizer or "fmin_l_bfgs_b"
    end = replace(options, kernel=free, optimizer=optimizer).search(candidate)
    if options.learns and options.method == "auto" and not callable(optimizer):
        # The user's start may lie on a plateau, where the likelihood has no slope.
        for start in regression_start(given, rows, options):
            other = descend_from(candidate, optimizer, start, None)
            end = other if other.loss < end.loss - _KEPT_GAIN else end
    return replace(end, theta=np.r_[fixed, end.theta])


def _by_climbs(
    objective: LaplaceObjective, given: Specification, rows: Rows, options: Options
) -> Optimum:
    """Return the optimum on the Fourier path; for many rows, from a sample's."""
    carrier, size = given.carrier, given.kernel.n_dims
    bounds = carrier.bounds
    if not options.learns:
        bounds[:size] = carrier.theta[:size, None]
    own = np.clip(carrier.theta, *bounds.T)
    if len(rows) > selection.LEAST_SAMPLED_LAPLACE_ROWS:
        sample = search_sample(rows, selection.LAPLACE_SAMPLE_ROWS)
        found = learn(given, sample, options, False, objective.most_steps)
        return maximise(objective, [found.specification.carrier.theta], bounds)
    if not options.learns:
        return maximise(objective, [own], bounds)
    starts = regression_start(given, rows, options) or [own]
    starts += starting_points(carrier, options.restarts, options.random_state)[1:]
    return maximise(objective, starts, bounds, own)


def _parameter_notes(given: Specification) -> list[str]:
    """Return a warning if the likelihood's parameter has ended at a bound."""
    if not (given.learns_parameter and is_at_bound(given.carrier)[-1]):
        return []
    name, value = given.family.parameter_name, given.family.parameter
    return [
        f"The {name} ended at its bound, {value:g}, so the data do not determine it. "
        f"Set {name}, or choose another likelihood."
    ]


def learn(
    given: Specification, rows: Rows, options: Options, exact: bool, most_steps: int
) -> Learned:
    """Return the likeliest model for loaded rows."""
    objective = given.objective(rows, options.settings, exact, most_steps, None, True)
    if exact or callable(options.optimizer):
        end = _by_optimizer(objective, given, rows, options)
        found, plan = given.with_theta(end.theta), objective.regressions.plan
        notes = end.notes + (bounds_reached(found.kernel) if options.learns else [])
        backend = plan.likelihood.name if plan else DenseSolver.name
    else:
        best = _by_climbs(objective, given, rows, options)
        found, backend = given.with_theta(best.theta), best.backend
        notes = search_notes(found.kernel, best) if options.learns else []
    if not options.learns:
        found = replace(found, kernel=given.kernel)
    return Learned(found, notes + _parameter_notes(found), backend, objective.mode)
