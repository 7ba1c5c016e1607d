"""Posterior variances of weighted means over many points: block kriging.

With the kernel's sum g at the rows, the variance is ``w' K w - g' inverse(C) g``. The
two terms nearly cancel, so each has to be accurate beside the result, which is not
known before. So they aim at a guess, and again wherever that proves too large.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..data.rows import chunks
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.mixture import UnsupportedKernelError
from ..kernel.spectrum import Kernel
from ..solver.dense import DenseSolver
from ..solver.queries import Averages
from ..split.solver import SplitSolver
from ..split.sums import weighted_sum
from ..support.notices import LongWork, averages_work
from ..support.resources import Settings
from ..variance.base import Estimate
from ..weight_space.query_solves import QuerySolves, all_features, sum_features
from . import selection

# The share of a variance that the sums and the solve may each miss.
_SHARE = 0.003
# The first guess, over the prior variance at a point, and how far too large it may be.
_FIRST_GUESS, _SLACK = 1e-4, 3.0
# A result this far below its guess may be all error, and tells no more than that.
_MOST_FALL, _MOST_ROUNDS = 1e-3, 5
_GROUPS_AT_ONCE = 32


def _direct_sum(kernel: Kernel, X: Array, weights: Array, Z: Array) -> Array:
    work = LongWork(
        f"The std of an average of {len(X):,} points", "Fewer points would shorten it."
    )
    sums = np.zeros(len(Z))
    for piece in chunks(len(X), max(1, 2**18 // max(len(Z), 1)) if len(Z) else len(X)):
        sums += weights[piece] @ kernel.between(X[piece], Z)
        work.reached(piece.stop / len(X))
    return sums


def kernel_sum(
    kernel: Kernel, X: Array, weights: Array, Z: Array, error: float, settings: Settings
) -> tuple[Array, float]:
    """Return ``k(Z, X) w`` (n,) and ``w' K w``, to an error, for a group X (m, d)."""
    if len(X) * (len(X) + len(Z)) > selection.MOST_DIRECT_PAIRS:
        with suppress(UnsupportedKernelError):
            framed, points, covariates = kernel.framed(np.vstack([X, Z]))
            own, others = np.split(points, [len(X)])
            if not selection.sums_obstacle(framed.spectrum, Box.around(own)):
                sums, variance = weighted_sum(framed, own, weights, error, settings)
                found = sums(others) if len(Z) else np.zeros(0)
                if covariates is None:
                    return found, variance
                means = weights @ covariates[: len(X)]
                pull = framed.effects * means
                return found + covariates[len(X) :] @ pull, variance + means @ pull
    sums_at = _direct_sum(kernel, X, weights, np.vstack([Z, X]))
    return sums_at[: len(Z)], float(sums_at[len(Z) :] @ weights)


def settled(
    variances: Callable[[Array, Array], Array], guesses: Array, least: float
) -> Estimate:
    """Return variances (n,), computed again until each is accurate beside itself.

    The function takes which ones are wanted, and the error that each may have.
    ``least`` is the variance that rounding can resolve.
    """
    values, aims = np.empty(len(guesses)), guesses.copy()
    pending = np.arange(len(guesses), dtype=np.intp)
    for _ in range(_MOST_ROUNDS):
        values[pending] = variances(pending, _SHARE * aims[pending])
        errors = _SHARE * aims / np.maximum(values, 1e-300)
        pending = np.flatnonzero((_SLACK * values < aims) & (aims > least / _SHARE))
        if not len(pending):
            break
        lowest = np.maximum(_MOST_FALL * aims[pending], least / _SHARE)
        aims[pending] = np.maximum(values[pending] / 2, lowest)
    return Estimate(np.maximum(values, 0), float(errors.max()), "rounding")


def _batches(averages: Averages, size: int) -> list[slice]:
    """Return runs of groups: one alone, to learn how to aim, and then the others."""
    rest = chunks(len(averages) - 1, size)
    return [slice(0, 1), *(slice(run.start + 1, run.stop + 1) for run in rest)]


def variances_on_rows(
    kernel: Kernel,
    solvers: list[DenseSolver | SplitSolver],
    averages: Averages,
    settings: Settings,
) -> Estimate:
    """Return the variances (n,), given each solver's independent rows, if any."""
    points = np.vstack([averages.X[:0], *(solver.points for solver in solvers)])
    ends = np.cumsum([len(solver.points) for solver in solvers], dtype=np.intp)
    prior = float(kernel.variance(averages.X[:: len(averages.X) // 64 + 1]).max())
    whole, work = Estimate(np.zeros(len(averages))), averages_work(len(averages))
    guess, converged = _FIRST_GUESS * prior, [True]
    room = int(settings.dense_memory / 64 / (len(points) + 1))
    for run in _batches(averages, max(1, min(room, _GROUPS_AT_ONCE))) if prior else ():

        def variances(which: Array, allowed: Array, first: int = run.start) -> Array:
            each = (
                kernel_sum(kernel, *averages.group(first + i), points, error, settings)
                for i, error in zip(which, allowed, strict=True)
            )
            sums, values = map(np.array, zip(*each, strict=True))
            for solver, own in zip(solvers, np.hsplit(sums, ends), strict=False):
                gram, done = solver.explained(own, allowed)
                values -= np.diag(gram)
                converged.append(done)
            return values

        found = settled(variances, np.full(run.stop - run.start, guess), 1e-15 * prior)
        whole.values[run] = found.values
        whole = whole.or_worse(found.error, found.cause)
        guess = max(found.values.min() / 2, 1e-12 * prior)
        work.reached(run.stop / len(averages))
    return whole if all(converged) else whole.or_worse(np.inf, "iterations")


def _on_grid(
    kernel: Kernel, solves: QuerySolves, X: Array, weights: Array
) -> tuple[Array, float, float]:
    """Return a group's features, and what they lack inside the box and outside."""
    prior, inside = solves.prior, solves.prior.grid.box.contains(X)
    features, dropped = sum_features(prior, X[inside], weights[inside])
    if inside.all():
        return features, dropped, 0.0
    X, weights, beyond = X[~inside], weights[~inside], np.zeros(prior.size)
    for piece in solves.pieces(len(X)):
        beyond += weights[piece] @ all_features(prior, X[piece])
    total, error = weights.sum(), 1e-9 * kernel.spectrum.stationary_variance
    own = kernel_sum(kernel, X, weights / total, X[:0], error, solves.settings)[1]
    return features + beyond, dropped, max(total**2 * own - beyond @ beyond, 0)


def variances_on_grid(
    kernel: Kernel, solves: QuerySolves, averages: Averages, passed: float
) -> Estimate:
    """Return the variances (n,) in weight space.

    ``passed`` is the share of the first dropped modes that the rows would tell.
    """
    values, error, work = np.empty(len(averages)), 0.0, averages_work(len(averages))
    for run in solves.pieces(len(averages)):
        each = (
            _on_grid(kernel, solves, *averages.group(i))
            for i in range(run.start, run.stop)
        )
        features, dropped, unseen = map(np.array, zip(*each, strict=True))
        values[run] = np.diag(solves.covariance(features)) + dropped + unseen
        error = max(error, passed * np.max(dropped / (values[run] + 1e-300)) / 2)
        work.reached(run.stop / len(averages))
    found = Estimate(values, error, "grid")
    return found if solves.converged else found.or_worse(np.inf, "iterations")
