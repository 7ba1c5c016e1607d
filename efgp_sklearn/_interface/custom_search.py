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
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_random_state

from .._numerics.data.rows import Rows
from .._numerics.data.stats import Scaling
from .._numerics.fourier.hartley import Array
from .messages import warn

Likelihood = Callable[[Array, bool], tuple[float, Array]]
_SEARCHING: ContextVar[tuple[Any, Candidate] | None] = ContextVar(
    "search", default=None
)


@dataclass(frozen=True)
class Candidate:
    """What a model shows of itself while its hyperparameters are being searched."""

    method: str
    kernel: Kernel
    rows: Rows | None
    scaling: Scaling
    evaluate: Likelihood

    @classmethod
    def of(cls, method: str, kernel: Kernel, *rest: Any) -> Candidate:
        """Return a candidate with a copy of the kernel, which a search changes."""
        return cls(method, deepcopy(kernel), *rest)

    def likelihood(self, theta: Array | None, gradient: bool) -> tuple[float, Array]:
        """Return the log marginal likelihood, and its gradient if asked for."""
        return self.evaluate(self.kernel.theta if theta is None else theta, gradient)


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
    optimizer: Any, loss: Callable[..., Any], theta: Array, bounds: Array
) -> tuple[Array, float]:
    """Run a callable optimizer, or else L-BFGS-B; return theta and its loss."""
    if callable(optimizer):
        return optimizer(loss, theta, bounds=bounds)
    found = optimize.minimize(loss, theta, method="L-BFGS-B", jac=True, bounds=bounds)
    # Line searches also end on the small steps between one grid and the next.
    if not found.success and (found.status == 1 or found.nit == 0):
        warn(f"L-BFGS-B failed to converge: {found.message}")
    return found.x, found.fun


def search(
    candidate: Candidate, optimizer: Any, starts: list[Array], subclass: Any
) -> Array:
    """Return the best theta from these starts, through a subclass's methods if any."""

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
        return (-found[0], -found[1]) if eval_gradient else -found

    bounds = candidate.kernel.bounds
    with _showing(subclass, candidate):
        ends = [
            minimise(optimizer, loss, theta, bounds)
            if subclass is None
            else subclass._constrained_optimization(loss, theta, bounds)
            for theta in starts
        ]
    return np.asarray(min(ends, key=lambda end: end[1])[0], dtype=float)
