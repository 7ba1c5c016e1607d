"""What a forecast needs of the rows, in a size that does not grow with them.

That is the states at the last row, and the triangular root of the whitened columns
``[features, covariates, 1, y]``. Later rows update both without the earlier ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..data.rows import Rows
from ..data.stats import Scaling
from ..fourier.hartley import Array
from .factor import StateFactor, Transitions
from .plan import LinePlan
from .timeline import steps_to


@dataclass(frozen=True)
class Forecaster:
    """The rows up to the ``last`` time, under a plan.

    Attributes
    ----------
    deviations : ndarray of shape (p,)
        The prior ones of the covariates' effects.
    shift : ndarray of shape (k,)
        Taken from y, whose scaling is not known until the last row.
    explained, means : ndarray
        See `StateFactor`.
    least_pivot : float
        The least variance of a row given the earlier ones.
    """

    plan: LinePlan
    deviations: Array
    shift: Array
    last: float
    explained: Array | None
    means: Array
    root: Array
    least_pivot: float = np.inf

    @classmethod
    def before(cls, plan: LinePlan, effects: Array | float, rows: Rows) -> Forecaster:
        """Return the forecaster that has seen nothing, for rows like these."""
        deviations = np.sqrt(np.broadcast_to(effects, rows.n_covariates))
        size, count = len(plan.features) + rows.n_covariates, rows.n_outputs
        root = np.diag(np.r_[np.ones(size), np.zeros(1 + count)])
        means = np.zeros((2 * len(plan.states), len(root)))
        return cls(plan, deviations, rows.y[0, :count], rows.X.min(), None, means, root)

    def _swept(
        self, times: Array, noise: Array, columns: Array
    ) -> tuple[StateFactor, Array]:
        """Whiten the columns at sorted later times; return the factor and the means."""
        states = self.plan.states
        moves = Transitions.of(states, times, steps_to(times, self.last))
        factor = StateFactor(states, moves, noise, self.explained)
        means = self.means.copy()
        factor.whiten(columns, means)
        return factor, means

    def extended(self, rows: Rows, noise: float) -> Forecaster:
        """Return the forecaster after loaded rows, none of which is before the last."""
        rows = rows.in_order(np.argsort(rows.X[:, 0]))
        times, (y, Z) = np.array(rows.X[:, 0]), np.hsplit(rows.y, [rows.n_outputs])
        features = self.plan.features.at(times, True)
        columns = np.column_stack(
            [features, Z * self.deviations, np.ones(len(y)), y - self.shift]
        )
        columns = np.ascontiguousarray(columns)
        factor, means = self._swept(times, rows.variances(noise), columns)
        return replace(
            self,
            last=times[-1],
            explained=factor.explained,
            means=means,
            root=np.asarray(np.linalg.qr(np.vstack([self.root, columns]), mode="r")),
            least_pivot=min(self.least_pivot, factor.pivots.min()),
        )

    def _mixing(self, scaling: Scaling) -> Array:
        """Return the matrix from the last columns to y in the kernel's units."""
        return (
            np.vstack([self.shift - scaling.offset, np.eye(len(self.shift))])
            / scaling.scale
        )

    def misfit(self, scaling: Scaling) -> float:
        """Return the largest output's."""
        mixing = self._mixing(scaling)
        corner = self.root[-len(mixing) :, -len(mixing) :]
        return float(np.sum((corner @ mixing) ** 2, axis=0).max())

    def __call__(self, times: Array, Z: Array, scaling: Scaling) -> tuple[Array, Array]:
        """Return the mean (m, k) and the latent variance (m,) at later times."""
        order, mixing = np.argsort(times), self._mixing(scaling)
        times, size = times[order], len(self.root) - len(mixing)
        features = self.plan.features.at(times, False)
        errors = np.zeros((len(times), len(self.root)))
        errors[:, :size] = np.hstack([features, Z[order] * self.deviations])
        factor = self._swept(times, np.full(len(times), np.inf), errors)[0]
        spread = errors[:, :size].T
        if size:
            spread = linalg.solve_triangular(self.root[:size, :size], spread, trans="T")
        mean = (spread.T @ self.root[:size, size:] - errors[:, size:]) @ mixing
        variance = factor.variances + np.sum(spread**2, axis=0)
        variance += self.plan.features.left_out(times, features, False)
        back = np.argsort(order)
        return mean[back], np.maximum(variance, 0)[back]
