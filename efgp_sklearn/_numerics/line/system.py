"""``C = L L' + F F'``: the states' factor L, and features F by Woodbury's identity.

With the whitened features ``Z = inverse(L) F`` and ``R' R = I + Z' Z``, a column y has
the weights ``beta = argmin |z - Z beta|**2 + |beta|**2``, where ``z = inverse(L) y``.
That minimum is its misfit, and its duals are ``inverse(L') (z - Z beta)``.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..fourier.hartley import Array
from ..support.lazy import Lazy, lazy
from ..support.threads import threaded_blas
from .factor import StateFactor, Transitions
from .plan import LinePlan
from .timeline import Timeline

# Past this trace, the rounding of Z' Z matters beside I, and so R comes from Z itself.
_MOST_TRACE = 1e11
# Past this one, the weights take a step of iterative refinement.
_REFINED_TRACE = 1e7
# The least noise, over the rounding of a variance, that keeps a sweep stable.
_LEAST_NOISE = 10.0


class LineSystem(Lazy):
    """C for a plan, on a timeline with these noise variances (n,).

    Attributes
    ----------
    noise : ndarray of shape (n,)
        Raised where a sweep could not tell it from rounding.
    rounding : float
        The relative error that this and the sweep's rounding cause.
    whitened : ndarray of shape (n, features)
    root : ndarray of shape (features, features)
        Z and R.
    """

    def __init__(self, plan: LinePlan, timeline: Timeline, noise: Array) -> None:
        self.plan, self.times, states = plan, timeline.times, plan.states
        rounding = plan.rounding(timeline.farthest)
        is_raised = noise.min() < _LEAST_NOISE * rounding
        self.noise = np.maximum(noise, _LEAST_NOISE * rounding) if is_raised else noise
        moves = Transitions.of(states, self.times, timeline.steps)
        self.factor = StateFactor(states, moves, self.noise)
        self.rounding = _LEAST_NOISE**is_raised * rounding / self.factor.pivots.min()
        self.whitened = np.zeros((len(noise), 0))
        self.root = np.eye(0)
        self._trace = 0.0
        if plan.feature_terms:
            self._add_features()

    def _add_features(self) -> None:
        self.whitened = self.factor.whiten(self.plan.features.at(self.times, True))
        if not self.whitened.size:
            return
        identity = np.eye(self.whitened.shape[1])
        # NumPy's BLAS has threads of its own, which would contend with SciPy's.
        with threaded_blas(self._order):
            gram = linalg.blas.dsyrk(1.0, self.whitened.T) + identity
            self._trace = float(np.trace(gram))
            if self._trace <= _MOST_TRACE:
                self.root = linalg.cholesky(gram, check_finite=False)
            else:
                stacked = np.vstack([self.whitened, identity])
                self.root = linalg.qr(stacked, mode="raw", check_finite=False)[1]
        # Columns that are large and apart, such as a constant, cost no digits.
        lost = np.sqrt(np.diag(gram)) / np.abs(np.diag(self.root))
        self.rounding += 2e-16 * lost.max(initial=0)

    @property
    def _order(self) -> int:
        """That of a square matrix whose products take as long as those of Z."""
        count, size = self.whitened.shape
        return int(3 * (count * size**2) ** (1 / 3))

    @lazy
    def inverse_root(self) -> Array:
        """The inverse of R, which is a root of the weights' covariance."""
        if not len(self.root):
            return self.root
        return linalg.lapack.dtrtri(self.root)[0]

    def over_root(self, columns: Array, transposed: bool = False) -> Array:
        """Multiply (n, features) by the inverse of R, or of R', in their own memory."""
        if not columns.size:
            return columns
        with threaded_blas(self._order):
            options = {"trans_a": not transposed, "overwrite_b": True}
            return linalg.blas.dtrmm(1.0, self.inverse_root, columns.T, **options).T

    @property
    def log_determinant(self) -> float:
        """That of C."""
        of_features = 2 * np.log(np.abs(self.root.diagonal())).sum()
        return self.factor.log_determinant + float(of_features)

    def fitted(self, whitened: Array, rough: bool = False) -> Array:
        """Return ``[beta, z - Z beta]`` (size, c) for whitened columns (n, c).

        A ``rough`` result is only good for its products with other such results.
        """
        if not len(self.root):
            return whitened
        weights, residuals = np.zeros((len(self.root), whitened.shape[1])), whitened
        refines = self._trace > (_MOST_TRACE if rough else _REFINED_TRACE)
        for _ in range(1 + refines + (self._trace > _MOST_TRACE)):
            pull = self.whitened.T @ residuals - weights
            step = linalg.cho_solve((self.root, False), pull, check_finite=False)
            weights, residuals = weights + step, residuals - self.whitened @ step
        return np.vstack([weights, residuals])

    def precisions(self, explained: Array, spread: Array) -> Array:
        """Return the diagonal (n,) of inverse(C).

        It takes `StateFactor.from_later`, and ``inverse(L') Z inverse(R)``.
        """
        pivots = self.factor.pivots
        return (1 + explained / pivots) / pivots - np.einsum("ij,ij->i", spread, spread)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws (n, count) of covariance C."""
        weights = rng.standard_normal((len(self.root), count))
        white = rng.standard_normal((len(self.times), count))
        return self.factor.colour(white + self.whitened @ weights)
