"""The interface of every way to posterior variances.

Results are in the kernel's units, without its white noise or any covariates. Set-up
waits for the first query, happens once, and is safe from many threads.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..solver import cholesky
from ..solver.dense import DenseSolver
from ..solver.queries import Values
from ..support.lazy import Lazy
from ..support.threads import threaded_blas

# A variance with this share too much has a std that is 10% off: 1 - 1 / 1.1**2.
WORST_EXCESS = 0.17

Cause = Literal[
    "grid",
    "bins",
    "neighbourhoods",
    "trend",
    "iterations",
    "rounding",
    "leverage",
    "probes",
    "one draw",
]


@dataclass(frozen=True)
class Estimate:
    """Values, with the estimated relative error of a standard deviation at worst."""

    values: Array
    error: float = 0.0
    cause: Cause = "grid"

    def or_worse(self, error: float, cause: Cause) -> Estimate:
        """Return the same values, with another error if that is the larger."""
        return Estimate(self.values, error, cause) if error > self.error else self


class Variances(Lazy, ABC):
    """One algorithm for one problem."""

    kernel: Kernel

    @property
    @abstractmethod
    def name(self) -> str:
        """What `solver_info_` calls it."""

    def serving(self, n_points: int) -> Variances:
        """Return the algorithm that answers a query of this size."""
        return self

    @abstractmethod
    def variance_of(self, queries: Values) -> Estimate:
        """Return the posterior variances (n,) of the field, a term or slopes."""

    def variance(self, X: Array) -> Estimate:
        """Return the field's posterior variance (n,) at X (n, d)."""
        return self.variance_of(Values(self.kernel, X))

    @abstractmethod
    def covariance(self, X: Array) -> Estimate | None:
        """Return the posterior covariance (n, n), or None if X needs too much."""

    @property
    def variance_error(self) -> float:
        """The error of a standard deviation, as far as it is known before a query."""
        return 0.0


class DenseVariances(Variances):
    """Eq. 4, by a factor of all the rows."""

    name = DenseSolver.name

    def __init__(self, solver: DenseSolver) -> None:
        self._solver, self.kernel = solver, solver.kernel

    def variance_of(self, queries: Values) -> Estimate:
        solver = self._solver
        given = solver.covariance, solver.rows.X, solver.factor, queries
        with threaded_blas(min(len(solver.rows), 8 * len(queries))):
            explained = cholesky.krige(*given, np.zeros((len(solver.rows), 0)))[:, 0]
        return Estimate(np.maximum(queries.prior() - explained, 0))

    def covariance(self, X: Array) -> Estimate:
        solver = self._solver
        given = solver.covariance, solver.rows.X, solver.factor
        return Estimate(cholesky.posterior_covariance(*given, X))
