"""Fisher's information about theta, for any `RowSolver`.

With ``M_i = C**-0.5 dC_i C**-0.5``, it is ``tr(M_i M_j) / 2`` for each output. A draw of
y gives an unbiased estimate, the average information. That scatters much for what the
rows barely determine, but such an M has few large eigenvalues. So the images of one
round's draws join a basis, over which the trace is summed, and the next round's draws
sample only the rest. This is Hutch++ (Meyer et al., 2021).

A *vector* here is a pair (2, size): the duals u, and ``y = C u``.
"""

from __future__ import annotations

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..solver.base import RowSolver, solve_with_effects
from ..support.bundles import BUNDLE
from ..support.notices import LongWork
from ..variance.base import Estimate

# The draws of each round, and the relative standard error of a standard error to reach.
_DRAWS, _AIM = (8, 16, 32, 64, 128), 0.03
# A standard error in theta above this says that the rows hardly determine it.
FLAT_ERROR = 5.0


def _products(left: Array, right: Array) -> Array:
    """Return ``u' C v`` (k, m) for vectors (k, 2, size) and (m, 2, size)."""
    return left[:, 0] @ right[:, 1].T


def _each(changes: Array) -> Array:
    """Return each vector's ``(M_i v)' (M_j v) / 2`` (k, p, p), from (p, k, 2, size)."""
    each = changes[:, :, 0].swapaxes(0, 1) @ changes[:, :, 1].transpose(1, 2, 0)
    return (each + each.swapaxes(1, 2)) / 4


def _without(vectors: Array, basis: list[Array]) -> Array:
    for known in basis:
        vectors = vectors - np.tensordot(_products(vectors, known), known, 1)
    return vectors


def _orthonormal(vectors: Array, basis: list[Array]) -> Array:
    """Return vectors that span what some others add to a basis."""
    sizes = np.sqrt(np.abs(np.diag(_products(vectors, vectors)))) + 1e-150
    vectors = _without(vectors / sizes[:, None, None], basis)
    values, turn = np.linalg.eigh(_products(vectors, vectors))
    mixing = (turn / np.sqrt(np.maximum(values, 1e-6))).T[values > 1e-6]
    return np.tensordot(mixing, vectors, 1)


def of_effects(root: Array, kernel: Kernel) -> Array:
    """Return what effects of this `Effects.root` tell of their prior, for one output."""
    determined, logs = np.eye(len(root)) - root @ root.T, kernel.effect_slopes
    return logs @ determined**2 @ logs.T / 2


def _of_covariates(solver: RowSolver, by_noise: Array) -> Array:
    """Return the change (p, p) that covariates make, for one output.

    With V their mixed columns, whitened, the inverse of the covariance is ``I - V V'``.
    Among repeats, each M is the derivative ``by_noise`` (p,) of the log of the noise.
    """
    effects, solved = solve_with_effects(solver, outputs=False)
    rest = slice(solver.n_outputs, None)
    vectors, within = (
        solver.with_images(solved.solutions[rest]),
        solved.within[rest, rest],
    )
    squares = np.outer(by_noise, by_noise) * np.trace(within) / 2
    forms = by_noise[:, None, None] * within
    for run in chunks(len(vectors), BUNDLE):
        changes = solver.changes(vectors[run])
        squares += _each(changes).sum(axis=0)
        forms[:, run] += changes[:, :, 1] @ vectors[:, 0].T
    by_effect = np.einsum("ci,pij,cj->pc", effects.root, forms, effects.root)
    across = by_effect @ solver.kernel.effect_slopes.T
    total = np.einsum("pij,qji->pq", forms, forms) / 2 - 2 * squares
    return total + (across + across.T) / 2 + of_effects(effects.root, solver.kernel)


def _doubts(known: Array, each: Array) -> tuple[Array, Array]:
    """Return the relative standard errors (p,) of theta's, from estimates (k, p, p).

    Also returns the combination (p, p) of the M that decides each.
    """
    total = known + each.mean(axis=0) + np.eye(len(known)) / FLAT_ERROR**2
    covariance = np.linalg.inv(total)
    variances = np.einsum("pi,kij,pj->kp", covariance, each, covariance)
    scatter = variances.std(axis=0, ddof=1) / np.abs(np.diag(covariance))
    return scatter / np.sqrt(len(each)) / 2, covariance


def _sampled(solver: RowSolver, known: Array) -> Estimate:
    """Return what is known (p, p) plus the traces, in rounds until that is precise."""
    basis: list[Array] = []
    images: list[Array] = []
    work, first = LongWork("The errors of theta", "Fewer rows would shorten it."), 0
    for count in _DRAWS:
        for duals in images:
            if len(new := _orthonormal(solver.with_images(duals), basis)):
                basis.append(new)
                known = known + _each(solver.changes(new)).sum(axis=0)
        each, images = np.zeros((0, *known.shape)), []
        for start in range(first, first := first + count, BUNDLE):
            draws = _without(solver.draws(slice(start, start + BUNDLE)), basis)
            each = np.vstack([each, _each(changes := solver.changes(draws))])
            doubts, combinations = _doubts(known, each)
            worst = np.flatnonzero(doubts >= min(_AIM, doubts.max()))
            mixes = combinations[np.resize(worst, BUNDLE)]
            images.append(np.einsum("kp,pkn->kn", mixes, changes[:, :, 0]))
        if doubts.max() <= _AIM:
            break
        work.reached(0.4)
    return Estimate(known + each.mean(axis=0), 2 * float(doubts.max()), "probes")


def information_of(solver: RowSolver) -> Estimate:
    """Return the information (p, p), with the error of a standard error at worst."""
    known, by_noise = solver.of_repeats()
    if solver.n_covariates:
        known = known + _of_covariates(solver, by_noise)
    exact = solver.exact_information()
    found = _sampled(solver, known) if exact is None else Estimate(known + exact)
    found = found if solver.converged else found.or_worse(np.inf, "iterations")
    return Estimate(solver.n_outputs * found.values, found.error, found.cause)
