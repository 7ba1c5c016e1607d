"""The search on the exact path: scikit-learn's, and a way off its plateaus.

Where a length scale is far below the spacing of the rows or far above their box, the
kernel matrix is diagonal or constant. The likelihood has no slope there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Kernel

from .._interface.custom_search import Candidate, End, descend_from
from .._interface.inputs import is_points
from .._interface.kernel_adapter import KernelAdapter
from .._interface.messages import bounds_reached, warn
from .._interface.options import Options
from .._numerics.data.rows import Rows, distinct_points
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .._numerics.kernel.mixture import UnsupportedKernelError
from .._numerics.solver.cholesky import safe_threads
from .._numerics.solver.dense import DenseSolver
from .line_learning import period_starts
from .starts import descend, length_scales, two_spacings, with_plausible_scales

# Below this share of the variance, noise leaves repeated rows half their digits.
_FAINT_NOISE = 1e-8
# The hyperparameters that are distances; a period is an oscillator's.
_DISTANCES = ("length_scale", "period")
# A length scale is on a plateau if doubling it changes no correlation of a typical row
# by this much. That is measured on about so many rows.
_FLAT, _CHECKED_ROWS = 0.01, 100
# The longer of the two further starts, over the side of the box.
_LONG_START = 0.3
# Nats by which a further start has to win: to be kept, and to be warned of.
_KEPT_GAIN, _WARNED_GAIN = 0.01, 2.0


def _is_flat(kernel: Kernel, place: slice, X: Array, noise: float) -> bool:
    """Return whether a run of theta does nothing to the kernel matrix of X."""
    theta, some = kernel.theta, X[:: -(-len(X) // _CHECKED_ROWS)]
    theta[place] += np.log(2)
    change = np.abs(kernel.clone_with_theta(theta)(some, X) - kernel(some, X))
    variances = kernel.diag(some) + noise
    return bool(np.median(change.max(axis=1) - _FLAT * variances) < 0)


def _framed(kernel: Kernel, X: Array) -> KernelAdapter:
    try:
        return KernelAdapter.of(kernel, X.shape[1], lambda which: X[:, which])
    except UnsupportedKernelError:
        return KernelAdapter(kernel, X.shape[1])


def _period_starts(rows: Rows, options: Options) -> list[Array]:
    """Return a start from a search on the line, for rows in the kernel's units."""
    kernel, ones = _framed(options.kernel, rows.X), np.ones(rows.n_outputs)
    rows = kernel.frame.rows(rows) if kernel.frame else rows
    options = replace(options, restarts=0)
    return period_starts(kernel, rows, Scaling(0 * ones, ones, ones), options)


def _scaled_starts(start: Kernel, end: Kernel, X: Array, noise: float) -> list[Array]:
    """Return starts at the scales of X, if a search began or ended on a plateau."""
    kernel = _framed(start, X)
    points = kernel.points(X)[0]
    extent = np.ptp(points, axis=0)
    flat = [
        (place, side)
        for name in _DISTANCES
        for place, side in length_scales(kernel, extent, name)
        if any(_is_flat(each, place, X, noise) for each in (start, end))
    ]
    if not (flat and extent.any()):
        return []
    # Rows that differ by rounding alone are at one place.
    places = distinct_points(np.round((points - points[0]) / (extent + 1e-300), 9))[0]
    starts = []
    for share in np.log(_LONG_START), two_spacings(len(places), extent):
        theta = with_plausible_scales(kernel, kernel.theta, extent)
        for place, side in flat:
            theta[place] = side + share
        starts.append(np.clip(theta, *start.bounds.T))
    return starts


def _off_the_plateau(
    candidate: Candidate, end: End, rows: Rows, options: Options
) -> End:
    """Return the likelier of an end and those from further starts, or else warn."""
    reached = options.kernel.clone_with_theta(end.theta)
    bounds, best = options.kernel.bounds, end

    def loss(theta: Array) -> tuple[float, Array]:
        value, gradient = candidate.likelihood(theta, True)
        return min(-value, 1e30), -gradient

    # A free first step could land on the plateau again.
    starts = _scaled_starts(options.kernel, reached, rows.X, options.noise)
    if options.method == "auto":
        starts += _period_starts(rows, options)
    ends = [descend(loss, theta, 2.0, bounds) for theta in starts]
    least, theta = min(ends, key=lambda each: each[0], default=(np.inf, end.theta))
    if options.method == "auto" and least < end.loss - _KEPT_GAIN:
        best = descend_from(candidate, options.optimizer, theta, None)
    elif least < end.loss - _WARNED_GAIN:
        warn(
            f"The search ended at {reached}. It met length scales so far from the "
            "scale of X that the kernel matrix is practically diagonal or constant, "
            f"and {options.kernel.clone_with_theta(theta)} is likelier by "
            f"{end.loss - least:.0f} nats. Start from that, or use method='auto'."
        )
    return best


def _best_end(candidate: Candidate, rows: Rows, options: Options, n_jobs: int) -> End:
    end = options.search(candidate, n_jobs)
    if is_points(rows.X) and not (options.subclass or callable(options.optimizer)):
        end = _off_the_plateau(candidate, end, rows, options)
    return end


def _suits_scikit_learn(solver: DenseSolver, options: Options) -> bool:
    """Return whether its likelihood applies: it has no weights and merges no rows."""
    rows = solver.rows
    if options.subclass or rows.counts is not None:
        return False
    faint = solver.noise < _FAINT_NOISE * options.kernel.diag(rows.X[:1])[0]
    return not (faint and len(solver.places) < len(rows))


def learn_exactly(
    candidate: Candidate, solver: DenseSolver, options: Options, n_jobs: int
) -> tuple[Kernel, list[str]]:
    """Return the learned kernel, and warnings that have not been issued yet."""
    rows = solver.rows
    if not _suits_scikit_learn(solver, options):
        end = _best_end(candidate, rows, options, n_jobs)
        kernel = options.kernel.clone_with_theta(end.theta)
        return kernel, end.notes + bounds_reached(kernel)
    notes: list[str] = []

    def likelihood(theta: Array, gradient: bool) -> tuple[float, Array]:
        found = regressor.log_marginal_likelihood(theta, gradient)
        return found if gradient else (found, np.zeros(0))

    def optimizer(*_: Any, bounds: Array) -> tuple[Array, float]:
        own = replace(candidate, evaluate=likelihood, is_smooth=True)
        end = _best_end(own, rows, options, n_jobs)
        notes.extend(end.notes)
        return end.theta, end.loss

    # Its own likelihood gives scikit-learn's result, digit for digit.
    regressor = GaussianProcessRegressor(
        options.kernel,
        alpha=rows.variances(options.noise),
        optimizer=optimizer,
        copy_X_train=False,
    )
    with safe_threads(len(rows)):
        return regressor.fit(rows.X, rows.y).kernel_, notes
