"""The log-determinant of C and its derivatives, by probes of ``B = W C W'``.

For a triangular W, a vector z of random signs, and any number c,

    log det C = -2 sum(log W_ii) + c tr(B - I) + E z' (log B - c (B - I)) z,
    tr(inverse(C) dC) = c tr(W dC W') + E z' W dC W' (inverse(B) - c I) z.

The plain traces are sums over W's small neighbourhoods. With c = 1 and B near the
identity, little is left for the probes. A few large eigenvalues, such as a season's,
call for a smaller c. Each probe takes one solve with B, whose Lanczos coefficients give
Gauss's rule for ``z' f(B) z``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.hartley import Array
from .solver import SplitSolver, steps_to


def signs(which: slice, count: int) -> Array:
    """Return a run of the fixed probes (k, count)."""
    # These seeds are no other draw's: a probe must not depend on the order.
    seeds = ([2, index] for index in range(which.start, which.stop))
    draws = (np.random.default_rng(seed).random(count) for seed in seeds)
    return np.array([np.where(draw < 0.5, -1.0, 1.0) for draw in draws])


@dataclass(frozen=True)
class Probe:
    """Gauss's rule for one z, whose weights sum to n, and ``inverse(B) z`` if kept.

    ``residual`` is the squared residual a row that its solve left.
    """

    nodes: Array
    weights: Array
    solution: Array | None
    residual: float


class Determinant:
    """The estimate for one solver, which more probes make better.

    Parameters
    ----------
    residual : float
        The squared residual a row that a probe's solve may leave.
    keep : bool
        Whether to keep the probes' solutions, which derivatives need.
    """

    def __init__(self, solver: SplitSolver, residual: float, keep: bool) -> None:
        self._solver, self._residual, self._keep = solver, residual, keep
        self.probes: list[Probe] = []

    def extend(self, count: int, most_steps: float) -> None:
        """Go on to this many probes."""
        solver, first, size = self._solver, len(self.probes), len(self._solver)

        def solve(piece: slice) -> list[Probe]:
            given = signs(slice(first + piece.start, first + piece.stop), size)
            cg = solver.iterate(given, self._residual * size, most_steps)
            return [
                Probe(
                    *cg.quadrature(side),
                    cg.solution[side] if self._keep else None,
                    cg.residual[side] @ cg.residual[side] / size,
                )
                for side in range(len(given))
            ]

        for block in solver.in_blocks(solve, count - first) if count > first else ():
            self.probes += block

    @property
    def converged(self) -> bool:
        """Whether every probe's solve did."""
        return all(probe.residual <= self._residual for probe in self.probes)

    @property
    def steps(self) -> float:
        """The steps of a probe; if it was cut short, at the rate that it had."""
        taken = np.mean([len(probe.nodes) for probe in self.probes])
        left = max(probe.residual for probe in self.probes)
        return steps_to(self._residual, float(taken), left)

    @property
    def _rule(self) -> tuple[Array, Array]:
        """The nodes and weights for the trace of any function of B."""
        nodes = np.concatenate([probe.nodes for probe in self.probes])
        weights = np.concatenate([probe.weights for probe in self.probes])
        return nodes, weights / len(self.probes)

    @property
    def control(self) -> float:
        """The c for which the probes scatter least."""
        nodes, weights = self._rule
        excess = nodes - 1
        fit = weights @ (np.log(nodes) * excess) / (weights @ excess**2 + 1e-300)
        return float(min(fit, 1))

    @property
    def _left(self) -> tuple[Array, Array]:
        """The function of B that is left for the probes, at the rule's nodes."""
        nodes, weights = self._rule
        return np.log(nodes) - self.control * (nodes - 1), weights

    @property
    def scatter(self) -> float:
        """A bound on one probe's deviation, ``sqrt(2 tr f(B)**2)``."""
        left, weights = self._left
        return float(np.sqrt(2 * weights @ left**2))

    def value(self, trace: float) -> float:
        """Return log det C, given ``tr B``."""
        solver, (left, weights) = self._solver, self._left
        known = solver.factor.log_determinant + self.control * (trace - len(solver))
        return float(known + weights @ left)

    @property
    def standard_error(self) -> float:
        """That of the `value`."""
        return self.scatter / len(self.probes) ** 0.5

    def vectors(self) -> tuple[Array, Array]:
        """Return the probes' ``W' z`` and ``W' inverse(B) z``, (k, n) each."""
        factor, given = self._solver.factor, slice(0, len(self.probes))
        solutions = np.array([probe.solution for probe in self.probes])
        return factor.transposed(signs(given, len(self._solver))), factor.transposed(
            solutions
        )
