"""A log-determinant by probes of a preconditioned matrix, ``B = W C W'``.

For a vector z of random signs, and any number c,

    log det C = -log det(W' W) + c tr(B - I) + E z' (log B - c (B - I)) z.

With c = 1 and B near the identity, little is left for the probes. A few large
eigenvalues, such as a season's, call for a smaller c. Each probe takes one solve with
B, whose Lanczos coefficients give Gauss's rule for ``z' f(B) z``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..fourier.hartley import Array
from .cg import ConjugateGradients, steps_to

# Applies a function to runs of ``range(count)``, and returns its results in order.
InBlocks = Callable[[Callable[[slice], list["Probe"]], int], list[list["Probe"]]]
_MOST_PROBES, _GRADIENT_SHARE = 127, 0.003


def signs(which: slice, count: int) -> Array:
    """Return a run of the fixed probes (k, count)."""
    # These seeds are no other draw's: a probe must not depend on the order.
    seeds = ([2, index] for index in range(which.start, which.stop))
    draws = (np.random.default_rng(seed).random(count) for seed in seeds)
    return np.array([np.where(draw < 0.5, -1.0, 1.0) for draw in draws])


def round_probes(count: float) -> int:
    """Round up to one less than a power of two, which seldom changes with theta.

    The probes and y then fill whole bundles.
    """
    return int(min(2 ** np.ceil(np.log2(count + 1)) - 1, _MOST_PROBES))


def probes_for_gradient(each: Array, gradient: Array, allowed: float) -> float:
    """Return the probes that bring a gradient's standard errors within a limit.

    ``each`` (p, k) has the probes' own terms. A large entry may err by a share more.
    """
    limits = allowed + _GRADIENT_SHARE * np.abs(gradient)
    return float((each.var(axis=1, ddof=1) / limits**2).max())


@dataclass(frozen=True)
class Probe:
    """Gauss's rule for one z, whose weights sum to n, and ``inverse(B) z`` if kept.

    ``residual`` is the squared residual that its solve left, over n.
    """

    nodes: Array
    weights: Array
    solution: Array | None
    residual: float


class ProbedDeterminant:
    """The estimate of ``log det B``, which more probes make better.

    Parameters
    ----------
    whitened : callable
        Multiplies vectors (k, size) by B.
    residual : float
        The `Probe.residual` that a solve may leave.
    keep : bool
        Whether to keep the probes' solutions, which derivatives need.
    """

    def __init__(
        self,
        whitened: Callable[[Array], Array],
        size: int,
        in_blocks: InBlocks,
        residual: float,
        keep: bool,
    ) -> None:
        self._whitened, self._size, self._in_blocks = whitened, size, in_blocks
        self._residual, self._keep = residual, keep
        self.probes: list[Probe] = []

    def extend(self, count: int, most_steps: float) -> None:
        """Go on to this many probes."""
        first, size = len(self.probes), self._size

        def solve(piece: slice) -> list[Probe]:
            given = signs(slice(first + piece.start, first + piece.stop), size)
            cg = ConjugateGradients(self._whitened, given)
            cg.run(lambda _: cg.energy / (self._residual * size), most_steps)
            return [
                Probe(
                    *cg.quadrature(side),
                    cg.solution[side] if self._keep else None,
                    cg.residual[side] @ cg.residual[side] / size,
                )
                for side in range(len(given))
            ]

        for block in self._in_blocks(solve, count - first) if count > first else ():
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
        return float(
            weights @ (np.log(nodes) * excess) / (weights @ excess**2 + 1e-300)
        )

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
        """Return ``log det B``, given ``tr B``."""
        left, weights = self._left
        return float(self.control * (trace - self._size) + weights @ left)

    @property
    def standard_error(self) -> float:
        """That of the `value`."""
        return self.scatter / len(self.probes) ** 0.5

    def vectors(self) -> tuple[Array, Array]:
        """Return the probes' z and ``inverse(B) z``, (k, size) each."""
        solutions = np.array([probe.solution for probe in self.probes])
        return signs(slice(0, len(solutions)), self._size), solutions
