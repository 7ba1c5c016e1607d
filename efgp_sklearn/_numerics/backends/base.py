"""The interface that every back end has.

==========  ====  ====================  ==========  =======
back end    mean  variance, covariance  likelihood  samples
==========  ====  ====================  ==========  =======
dense       yes   yes                   yes         yes
iterative   yes   yes                               yes
split       yes   yes                               yes
factored          yes                   yes
local             yes                   yes
hybrid                                  yes
neighbours                              to search
==========  ====  ====================  ==========  =======

`inference.selection` says which one runs when. Results are in the kernel's units and,
but for the likelihood, without its white noise. Set-up waits for the first query,
happens once, and is safe from many threads.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..kernel.spectrum import Kernel
from ..solver.effects import Effects
from ..support.lazy import Lazy


@dataclass(frozen=True)
class Estimate:
    """Values, with the estimated relative error of a standard deviation at worst."""

    values: Array
    error: float = 0.0


@dataclass(frozen=True)
class Evaluation:
    """A log likelihood with its gradient (p,) and information (p, p), if asked for.

    Attributes
    ----------
    misfit : float
        ``y' inverse(K + noise) y``; about the number of rows if y suits the kernel.
    trusted : bool
        False if rounding or the iteration limit spoiled it.
    solution : tuple of Prior and ndarray, optional
        A start for the next solve.
    effects : Effects, optional
        The posterior of the covariates' effects.
    standard_error : float
        That of the value in nats, if random probes went into it.
    """

    value: float
    gradient: Array
    information: Array
    misfit: float
    trusted: bool
    solution: tuple[Prior, Array] | None = None
    effects: Effects | None = None
    standard_error: float = 0.0


class Backend(Lazy):
    """One algorithm for one problem. It overrides the methods that it offers."""

    name: ClassVar[str]

    def serving(self, n_points: int) -> Backend:
        """Return the back end that answers a query of this size."""
        return self

    def mean(self, X: Array) -> Array:
        """Return the posterior mean (n, k) at X (n, d)."""
        raise NotImplementedError(f"The {self.name} back end gives no mean.")

    def variance(self, X: Array) -> Estimate:
        """Return the posterior variance (n,) at X (n, d)."""
        raise NotImplementedError(f"The {self.name} back end gives no variance.")

    def covariance(self, X: Array) -> Estimate | None:
        """Return the posterior covariance (n, n), or None if X needs too much."""
        raise NotImplementedError(f"The {self.name} back end gives no covariance.")

    def likelihood(
        self, kernel: Kernel, order: int, start: Evaluation | None = None
    ) -> Evaluation | None:
        """Evaluate for a kernel near the problem's own; None if it is too far.

        ``order`` is 0 for the value, 1 for the gradient and 2 for the information too.
        ``start`` is an earlier evaluation that may speed this one up.
        """
        raise NotImplementedError(f"The {self.name} back end gives no likelihood.")

    def samples(self, X: Array, count: int, rng: np.random.Generator) -> Estimate:
        """Return draws (n, count) of the posterior less its mean."""
        raise NotImplementedError(f"The {self.name} back end gives no samples.")

    @property
    def variance_error(self) -> float:
        """The error of a standard deviation, as far as it is known before a query."""
        return 0.0
