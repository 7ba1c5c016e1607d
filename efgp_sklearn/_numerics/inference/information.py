"""Fisher's information about theta, for any `RowSolver`.

With ``M_i = C**-0.5 dC_i C**-0.5``, it is ``tr(M_i M_j) / 2`` for each output. A draw
of y gives an unbiased estimate, the average information. That scatters much for what
the rows barely determine, but such an M has few large eigenvalues. So the images of one
round's draws join a basis, over which the trace is summed, and the next round's draws
sample only the rest. This is Hutch++ (Meyer et al., 2021).

A *vector* here is a pair (2, size): the duals u, and ``y = C u``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..plan.problem import Problem
from ..solver.base import RowSolver, solve_with_effects
from ..solver.cg import orthonormal_mixing
from ..support.notices import LongWork
from ..variance.base import Estimate
from ..weight_space.goals import LikelihoodGoal
from ..weight_space.solver import WeightSpaceSolver
from .likelihood import SolverLikelihood
from .likelihood_plans import factored_likelihood
from .objective import Objective

# The draws of each round.
_DRAWS = 8, 16, 32, 64, 128
# A standard error in theta above this says that the rows hardly determine it.
FLAT_ERROR = 5.0


def _products(left: Array, right: Array) -> Array:
    """Return ``u' C v`` (k, m) for vectors (k, 2, size) and (m, 2, size)."""
    return left[:, 0] @ right[:, 1].T


def _each(changes: Array, covariates: Array) -> Array:
    """Return each vector's share (k, p, p) of the traces, from (p, k, 2, size).

    That is ``(M_i v)' (I - 2 V V') (M_j v) / 2``, for covariates' duals V (c, size).
    """
    duals, images = changes[:, :, 0].swapaxes(0, 1), changes[:, :, 1].swapaxes(0, 1)
    along = images @ covariates.T
    each = duals @ images.swapaxes(1, 2) - 2 * along @ along.swapaxes(1, 2)
    return (each + each.swapaxes(1, 2)) / 4


def _without(vectors: Array, basis: list[Array]) -> Array:
    for known in basis:
        vectors = vectors - np.tensordot(_products(vectors, known), known, 1)
    return vectors


def _orthonormal(vectors: Array, basis: list[Array]) -> Array:
    """Return vectors that span what some others add to a basis."""
    sizes = np.sqrt(np.abs(np.diag(_products(vectors, vectors)))) + 1e-150
    vectors = _without(vectors / sizes[:, None, None], basis)
    return np.tensordot(orthonormal_mixing(_products(vectors, vectors)), vectors, 1)


def _of_effects(root: Array, kernel: Kernel, forms: Array) -> Array:
    """Return what the prior of one output's effects, of an `Effects.root`, adds (p, p).

    ``forms`` (p, c, c) are each M between the mixed covariates.
    """
    determined, logs = np.eye(len(root)) - root @ root.T, kernel.effect_slopes
    across = np.einsum("ci,pij,cj->pc", root, forms, root) @ logs.T
    return (logs @ determined**2 @ logs.T + across + across.T) / 2


def _of_covariates(solver: RowSolver, by_noise: Array) -> tuple[Array, Array]:
    """Return what covariates add (p, p) beside `_each`, and their duals V.

    With V their mixed columns, whitened, the inverse of the covariance is ``I - V V'``.
    Among repeats, each M is the derivative ``by_noise`` (p,) of the log of the noise.
    """
    effects, solved = solve_with_effects(solver, outputs=False)
    rest = slice(solver.n_outputs, None)
    duals, within = solved.solutions[rest], solved.within[rest, rest]
    forms = by_noise[:, None, None] * within
    for run in chunks(len(duals), solver.most_vectors):
        forms[:, run] += solver.images_of_changes(duals[run]) @ duals.T
    total = np.einsum("pij,qji->pq", forms, forms) / 2
    total -= np.outer(by_noise, by_noise) * np.trace(within)
    return total + _of_effects(effects.root, solver.kernel, forms), duals


def _doubts(known: Array, each: Array) -> tuple[Array, Array]:
    """Return the relative standard errors (p,) of theta's, from estimates (k, p, p).

    Also returns the combination (p, p) of the M that decides each.
    """
    total = known + each.mean(axis=0) + np.eye(len(known)) / FLAT_ERROR**2
    covariance = np.linalg.inv(total)
    variances = np.einsum("pi,kij,pj->kp", covariance, each, covariance)
    scatter = variances.std(axis=0, ddof=1) / np.abs(np.diag(covariance))
    return scatter / np.sqrt(len(each)) / 2, covariance


def _sampled(solver: RowSolver, known: Array, covariates: Array) -> Estimate:
    """Return what is known (p, p) plus the traces, in rounds until that is precise."""
    basis: list[Array] = []
    images: list[Array] = []
    work, first = LongWork("The errors of theta", "Fewer rows would shorten it."), 0
    for count in _DRAWS:
        for duals in images:
            if len(new := _orthonormal(solver.with_images(duals), basis)):
                basis.append(new)
                known = known + _each(solver.changes(new[:, 0]), covariates).sum(axis=0)
        each, images = np.zeros((0, *known.shape)), []
        size = min(count, solver.most_vectors)
        for start in range(first, first := first + count, size):
            draws = _without(solver.draws(slice(start, start + size)), basis)
            changes = solver.changes(draws[:, 0])
            each = np.vstack([each, _each(changes, covariates)])
            doubts, combinations = _doubts(known, each)
            worst = np.flatnonzero(doubts >= min(solver.trace_error, doubts.max()))
            mixes = combinations[np.resize(worst, size)]
            images.append(np.einsum("kp,pkn->kn", mixes, changes[:, :, 0]))
        if doubts.max() <= solver.trace_error:
            break
        work.reached(0.4)
    return Estimate(known + each.mean(axis=0), 2 * float(doubts.max()), "probes")


def information_of_y(problem: Problem) -> tuple[Estimate, str]:
    """Return the average information of y itself, and the algorithm's name.

    Its mean is Fisher's, and it scatters by up to the root of that.
    """
    objective, theta = Objective(problem), problem.kernel.theta
    found = objective.converged(theta, 2, theta)[0]
    inverse = np.linalg.inv(found.information + np.eye(len(theta)) / FLAT_ERROR**2)
    own = Estimate(found.information, np.abs(np.diag(inverse)).max() ** 0.5, "one draw")
    own = own if found.trusted else own.or_worse(np.inf, "rounding")
    return own, objective.plan.likelihood.name


def with_covariates(found: Estimate, solver: WeightSpaceSolver) -> Estimate:
    """Return some information (p, p) of the field alone, with what covariates do."""
    if not solver.n_covariates:
        return found
    effects, solved = solve_with_effects(solver, outputs=False)
    weights = solved.solutions[solver.n_outputs :]
    change, forms, converged = solver.information_of_covariates(weights)
    change += _of_effects(effects.root, solver.kernel, forms)
    found = replace(found, values=found.values + solver.n_outputs * change)
    return found if converged else found.or_worse(np.inf, "iterations")


def information_by_factor(problem: Problem, nearly_exact: bool) -> Estimate | None:
    """Return the information in weight space, if the modes are few enough to factor."""
    if (plan := factored_likelihood(LikelihoodGoal(problem), nearly_exact)) is None:
        return None
    assert isinstance(plan.likelihood, SolverLikelihood)
    solver = plan.likelihood.solver
    assert isinstance(solver, WeightSpaceSolver)
    return with_covariates(Estimate(solver.n_outputs * solver.information()), solver)


def information_of(solver: RowSolver) -> Estimate:
    """Return the information (p, p), with the error of a standard error at worst."""
    (known, by_noise), covariates = solver.of_repeats(), np.zeros((0, solver.size))
    if solver.n_covariates:
        added, covariates = _of_covariates(solver, by_noise)
        known = known + added
    if (basis := solver.whole_basis()) is None:
        found = _sampled(solver, known, covariates)
    else:
        runs = chunks(len(basis), solver.most_vectors)
        each = (
            _each(solver.changes(basis[run]), covariates).sum(axis=0) for run in runs
        )
        found = Estimate(sum(each, known))
    found = found if solver.converged else found.or_worse(np.inf, "iterations")
    return Estimate(solver.n_outputs * found.values, found.error, found.cause)
