"""Where the search for a latent model's hyperparameters starts."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from .._interface.inputs import is_points
from .._interface.kernel_parts import without_white
from .._interface.options import Options
from .._numerics.data.rows import Rows
from .._numerics.fourier.hartley import Array
from .._numerics.inference import selection
from .._numerics.inference.likelihood_plans import LikelihoodPlans
from .._numerics.inference.objective import Objective
from .._numerics.inference.search import INFEASIBLE, rough_optimum
from .._numerics.plan.problem import Problem
from .._numerics.support.notices import silenced
from .fit import checked_stats, fit_model, fourier_kernel
from .specification import Specification
from .starts import with_finest_scale, with_plausible_scales, with_turns

# The compact patches of a sample, which hold half of it.
_PATCHES = 2
# A regression that only finds a start needs no more than this tol.
_ROUGH_TOL = 0.03


def _by_neighbours(rows: Rows, options: Options) -> Array | None:
    """Return a regression's rough optimum, if neighbours can find it from any scale."""
    kernel = fourier_kernel(options, checked_stats(rows).box, rows)
    rows = kernel.frame.rows(rows).load() if kernel.frame else rows
    noise = options.noise + kernel.white
    problem = Problem.of_rows(kernel, rows, noise, options.settings)
    if kernel.ndim == 1 or not selection.has_neighbours(problem):
        return None
    extent, bounds = problem.dataset.stats.box.extent, kernel.wrapped.bounds
    wide = with_plausible_scales(kernel, kernel.theta, extent)
    starts = [wide, with_finest_scale(kernel, wide, extent, len(rows))]
    objective = Objective(problem, LikelihoodPlans(for_search=True))
    return rough_optimum(objective, starts + with_turns(kernel, wide), bounds)


def _regression_optimum(rows: Rows, options: Options) -> Array:
    if options.method != "exact":
        with suppress(*INFEASIBLE):
            if (theta := _by_neighbours(rows, options)) is not None:
                return theta
    # Weights keep the search from scikit-learn, which would warn of this one's bounds.
    rows = replace(rows, counts=np.ones(len(rows)))
    with silenced():
        return fit_model(rows, options, None)[0].fitted_kernel.theta


def regression_start(given: Specification, rows: Rows, options: Options) -> list[Array]:
    """Return theta from a regression on each row's own rough latent value, if any.

    That finds the scales, the angles and the periods, at a small share of the cost.
    """
    field = given.observations(rows).unbiased_field(given.centre)
    spread, kernel = field.var(), without_white(given.kernel)
    if not (spread > 1e-12 * given.unit**2 and kernel.n_dims and is_points(rows.X)):
        return []
    own = replace(
        options,
        kernel=kernel + WhiteKernel(spread / 4, (1e-8 * spread, 10 * spread)),
        noise=1e-10 * spread,
        optimizer="fmin_l_bfgs_b",
        restarts=0,
        settings=replace(options.settings, tol=_ROUGH_TOL, solver=None),
    )
    try:
        *of_kernel, noise = _regression_optimum(Rows(rows.X, field[:, None]), own)
    except INFEASIBLE:
        return []
    theta = given.carrier.theta
    theta[given.of_kernel] = of_kernel
    if given.learns_parameter:
        theta[-1] = np.log(given.family.parameter_for(np.exp(noise)))
    return [np.clip(theta, *given.carrier.bounds.T)]


def search_sample(rows: Rows, size: int) -> Rows:
    """Return random rows, for the long scales, and patches for the short ones."""
    # This seed is no other draw's, since y may have been simulated from a common one.
    rng = np.random.default_rng([3, 0])
    chosen = rng.random(len(rows)) < size / 2 / len(rows)
    spread = rows.X[chosen]
    sides = np.ptp(np.quantile(spread, [0.05, 0.95], axis=0), axis=0) + 1e-300
    count = size // (2 * _PATCHES)
    for centre in rng.choice(spread, _PATCHES):
        squares = np.sum(((rows.X - centre) / sides) ** 2, axis=1)
        chosen[np.argpartition(squares, count)[:count]] = True
    return rows.load(np.flatnonzero(chosen))
