"""scikit-learn's search protocol, for callable optimizers and for subclasses.

A subclass may override ``_constrained_optimization`` or ``log_marginal_likelihood``.
Both then run in the middle of a fit, and may read ``kernel_`` or ``X_train_``. The
estimator answers from a `Candidate` in that thread alone, so that other threads and a
failed fit never see a half-made model.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed

from .._numerics.data.rows import Rows
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .subclasses import require_whole_gradient

Likelihood = Callable[[Array, bool], tuple[float, Array]]
_SEARCHING: ContextVar[tuple[Any, Candidate] | None] = ContextVar(
    "search", default=None
)


@dataclass(frozen=True)
class Candidate:
    """What a model shows of itself while its hyperparameters are being searched.

    ``is_smooth`` is true of scikit-learn's own likelihood, whose warnings it then gets.
    """

    method: str
    kernel: Kernel
    rows: Rows | None
    scaling: Scaling
    evaluate: Likelihood
    is_smooth: bool = False

    @property
    def n_hyperparameters(self) -> int:
        """The length of theta."""
        return self.kernel.n_dims

    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        """Return the log marginal likelihood, and its gradient if asked for."""
        theta = self.kernel.theta if theta is None else theta
        found = self.evaluate(theta, gradient)
        if gradient:
            require_whole_gradient(found[1], len(theta), self.kernel)
        return found


@dataclass(frozen=True)
class End:
    """Where the search from one start ended, with warnings to give if it is kept."""

    theta: Array
    loss: float
    notes: list[str]


def candidate_of(estimator: Any) -> Candidate | None:
    """Return the candidate, if this thread is inside the estimator's search."""
    found = _SEARCHING.get()
    return found[1] if found and found[0] is estimator else None


@contextmanager
def _showing(estimator: Any, candidate: Candidate) -> Iterator[None]:
    token = _SEARCHING.set((estimator, candidate))
    try:
        yield
    finally:
        _SEARCHING.reset(token)


def starting_points(kernel: Kernel, restarts: int, random_state: Any) -> list[Array]:
    """Return the kernel's own theta, then a log-uniform draw for each restart."""
    bounds = kernel.bounds
    if restarts and not np.isfinite(bounds).all():
        raise ValueError(
            "Multiple optimizer restarts (n_restarts_optimizer>0) requires that all "
            "bounds are finite."
        )
    rng = check_random_state(random_state)
    with np.errstate(divide="ignore"):
        return [kernel.theta, *(rng.uniform(*bounds.T) for _ in range(restarts))]


def minimise(
    optimizer: Any, loss: Callable[..., Any], theta: Array, bounds: Array, smooth: bool
) -> End:
    """Run a callable optimizer, or else L-BFGS-B.

    Unless the loss is ``smooth``, line searches also end on the small steps between one
    grid and the next, which is no failure.
    """
    if callable(optimizer):
        found, value = optimizer(loss, theta, bounds=bounds)
        return End(np.asarray(found, dtype=float), value, [])
    found = optimize.minimize(loss, theta, method="L-BFGS-B", jac=True, bounds=bounds)
    failed = not found.success and (smooth or found.status == 1 or found.nit == 0)
    notes = [f"lbfgs failed to converge: {found.message}"] if failed else []
    return End(found.x, found.fun, notes)


def descend_from(
    candidate: Candidate, optimizer: Any, start: Array, subclass: Any
) -> End:
    """Search from one start, through a subclass's methods if any."""
    # A subclass changes the kernel as it goes, and other starts may run meanwhile.
    candidate = replace(candidate, kernel=deepcopy(candidate.kernel))

    def loss(theta: Array, eval_gradient: bool = True) -> Any:
        theta = np.asarray(theta, dtype=float)
        if subclass is None:
            value, gradient = candidate.likelihood(theta, eval_gradient)
            return (-value, -gradient) if eval_gradient else -value
        # An optimizer may call this from threads of its own.
        with _showing(subclass, candidate):
            found = subclass.log_marginal_likelihood(
                theta, eval_gradient=eval_gradient, clone_kernel=False
            )
        if not eval_gradient:
            return -found
        require_whole_gradient(found[1], len(theta), candidate.kernel)
        return -found[0], -found[1]

    bounds = candidate.kernel.bounds
    if subclass is None:
        return minimise(optimizer, loss, start, bounds, candidate.is_smooth)
    with _showing(subclass, candidate):
        theta, value = subclass._constrained_optimization(loss, start, bounds)
    return End(np.asarray(theta, dtype=float), value, [])


def search(
    candidate: Candidate,
    optimizer: Any,
    starts: list[Array],
    subclass: Any,
    n_jobs: int,
) -> End:
    """Return the best end of the searches from these starts, in so many jobs."""
    ends = Parallel(min(n_jobs, len(starts)))(
        delayed(descend_from)(candidate, optimizer, start, subclass) for start in starts
    )
    return min(ends, key=lambda end: end.loss)
