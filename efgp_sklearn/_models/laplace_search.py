"""Learn a latent model's hyperparameters, by the searches that regressions have."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from .._interface.custom_search import Candidate, End, descend_from, starting_points
from .._interface.inputs import is_points
from .._interface.kernel_parts import without_white
from .._interface.messages import bounds_reached
from .._interface.options import Options
from .._numerics.data.rows import Rows
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.search import INFEASIBLE, maximise
from .._numerics.laplace.objective import LaplaceObjective
from .._numerics.support.notices import silenced
from .fit import fit_model
from .learning import search_notes
from .specification import OnRows, Specification

# The nats by which a further start has to beat scikit-learn's own on the exact path.
_KEPT_GAIN = 0.01
# The compact patches of a sample, which hold half of it.
_PATCHES = 2


@dataclass(frozen=True)
class Learned:
    """A search's result, its algorithm and its warnings."""

    specification: Specification
    backend: str
    notes: list[str]


def _regression_start(
    given: Specification, rows: Rows, options: Options
) -> list[Array]:
    """Return theta from a regression on each row's own rough latent value, if any.

    That finds the scales, the angles and the periods, at a small share of the cost.
    """
    field = given.observations(rows).rough_field(given.centre)
    spread, kernel = field.var(), without_white(given.kernel)
    if not (spread > 1e-12 * given.unit**2 and kernel.n_dims and is_points(rows.X)):
        return []
    noisy = kernel + WhiteKernel(spread / 4, (1e-8 * spread, 10 * spread))
    settings = replace(options.settings, tol=max(options.settings.tol, 0.03))
    own = replace(options, kernel=noisy, noise=1e-10 * spread, settings=settings)
    own = replace(own, optimizer="fmin_l_bfgs_b", restarts=0)
    targets = Rows(rows.X, (field - field.mean())[:, None])
    with suppress(*INFEASIBLE), silenced():
        learned = fit_model(targets, own, None)[0].fitted_kernel
        carrier = given.carrier
        theta = carrier.theta
        theta[OnRows(given, rows, True).of_kernel] = learned.k1.theta
        if given.learns_parameter:
            theta[-1] = np.log(given.family.parameter_for(learned.k2.noise_level))
        return [np.clip(theta, *carrier.bounds.T)]
    return []


def _sample(rows: Rows, size: int) -> Rows:
    """Return random rows, for the long scales, and patches for the short ones."""
    rng = np.random.default_rng(0)
    chosen = rng.random(len(rows)) < size / 2 / len(rows)
    spread = rows.X[chosen]
    sides = np.ptp(np.quantile(spread, [0.05, 0.95], axis=0), axis=0) + 1e-300
    count = size // (2 * _PATCHES)
    for centre in rng.choice(spread, _PATCHES):
        squares = np.sum(((rows.X - centre) / sides) ** 2, axis=1)
        chosen[np.argpartition(squares, count)[:count]] = True
    return rows.load(np.flatnonzero(chosen))


def objective_for(
    given: Specification, rows: Rows, options: Options, exact: bool, most_steps: int
) -> LaplaceObjective:
    """Return the objective of a search on loaded rows."""
    on_rows = OnRows(given, rows, exact)
    regressions = on_rows.regressions(options.settings, for_search=True)
    return LaplaceObjective(on_rows, regressions, most_steps)


def _by_optimizer(
    objective: LaplaceObjective, given: Specification, rows: Rows, options: Options
) -> End:
    """Return the end of scikit-learn's search, or of the user's optimizer."""
    carrier, ones = given.carrier, np.ones(1)
    size = carrier.n_dims if options.learns else 0
    fixed = carrier.theta[: given.kernel.n_dims * (not size)]
    if not size:
        carrier = carrier.k2

    def likelihood(theta: Array, gradient: bool) -> tuple[float, Array]:
        try:
            found = objective.likelihood(np.r_[fixed, theta], int(gradient))
        except INFEASIBLE:
            return -np.inf, np.zeros(len(theta))
        return found.value, found.gradient[len(fixed) :]

    candidate = Candidate("", carrier, rows, Scaling(0 * ones, ones, ones), likelihood)
    optimizer = options.optimizer or "fmin_l_bfgs_b"
    end = replace(options, kernel=carrier, optimizer=optimizer).search(candidate)
    if options.learns and options.method == "auto" and not callable(optimizer):
        # The user's start may lie on a plateau, where the likelihood has no slope.
        for start in _regression_start(given, rows, options):
            other = descend_from(candidate, optimizer, start, None)
            end = other if other.loss < end.loss - _KEPT_GAIN else end
    return replace(end, theta=np.r_[fixed, end.theta])


def _notes(given: Specification, options: Options) -> list[str]:
    """Return warnings of a likelihood's parameter at a bound."""
    family = given.family
    if not given.learns_parameter:
        return []
    if not np.isclose(
        np.log(family.bounds(given.unit)), np.log(family.parameter)
    ).any():
        return []
    name = family.parameter_name
    return [
        f"The {name} ended at its bound, {family.parameter:g}, so the data do not "
        f"determine it. Set {name}, or choose another likelihood."
    ]


def learn(
    objective: LaplaceObjective, given: Specification, rows: Rows, options: Options
) -> Learned:
    """Return the likeliest model for the objective's own loaded rows."""
    if objective.regressions.exact or callable(options.optimizer):
        end = _by_optimizer(objective, given, rows, options)
        found, plan = given.with_theta(end.theta), objective.regressions.plan
        notes = end.notes + bounds_reached(found.kernel) * options.learns
        name = plan.likelihood.name if plan else "dense"
        return Learned(found, name, notes + _notes(found, options))
    carrier = given.carrier
    bounds, theta, size = carrier.bounds, carrier.theta, given.kernel.n_dims
    if not options.learns:
        bounds[:size] = theta[:size, None]
    own: Array | None = np.clip(theta, *bounds.T)
    if len(rows) > selection.LEAST_SAMPLED_LAPLACE_ROWS:
        sample = _sample(rows, selection.LAPLACE_SAMPLE_ROWS)
        smaller = objective_for(given, sample, options, False, objective.most_steps)
        starts, own = (
            [learn(smaller, given, sample, options).specification.carrier.theta],
            None,
        )
    elif options.learns:
        starts = _regression_start(given, rows, options) or [own]
        starts += starting_points(carrier, options.restarts, options.random_state)[1:]
    else:
        starts, own = [own], None
    best = maximise(objective, starts, bounds, own)
    found = given.with_theta(best.theta)
    notes = search_notes(found.kernel, best) if options.learns else []
    return Learned(found, best.backend, notes + _notes(found, options))
