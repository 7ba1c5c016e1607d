"""Variances of one term of a sum, where neighbourhoods leave too much excess.

Telling a season or a trend from the rest takes rows from far away, but in few ways. So
a solve for one point helps all the others. For directions V with ``V' C V = I``, a
predictor with the residual r (see `checked`) gains ``|V' r|**2``. The probes, less
their parts along V, measure the excess that is left.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..fourier.hartley import Array
from ..kernel.spectrum import Kernel
from ..solver.cg import orthonormal_mixing, row_dots
from ..solver.excess import passes
from ..solver.queries import TermValues
from ..split.predictors import kriging_weights
from ..split.system import SplitSystem
from ..support.notices import std_work
from .base import WORST_EXCESS, Estimate

# The points that are solved for at once, and the share of its excess that each keeps.
_SOLVED_POINTS, _SOLVE_SHARE = 32, 1e-4
# A point that fails after this many solves of its own has met rounding.
_MOST_SOLVES = 3
_NEIGHBOURHOOD = 40, 160


class _Directions:
    """Vectors (k, n) that are orthonormal under a system's C, and their images."""

    def __init__(self, system: SplitSystem) -> None:
        self._system = system
        self._found: list[tuple[Array, Array]] = []

    @property
    def is_full(self) -> bool:
        """Whether there is no memory for more."""
        return 4 * _SOLVED_POINTS * (len(self._found) + 2) > self._system.room

    def left_of(self, residuals: Array) -> Array:
        """Return residuals (k, n), less what the directions account for."""
        for vectors, images in self._found:
            residuals = residuals - residuals @ vectors.T @ images
        return residuals

    def extend(self, vectors: Array) -> tuple[Array, Array]:
        """Add and return what is new in some vectors (k, n), with its images."""
        for old, images in self._found:
            vectors = vectors - vectors @ images.T @ old
        images = self._system.times(vectors)
        sizes = np.sqrt(np.abs(row_dots(vectors, images))) + 1e-150
        mixing = orthonormal_mixing(vectors @ images.T / np.outer(sizes, sizes)) / sizes
        self._found.append((mixing @ vectors, mixing @ images))
        return self._found[-1]


def _is_roughest(term: TermValues, system: SplitSystem) -> bool:
    box = system.tree.box
    spacing = box.extent / len(system) ** (1 / max(1, box.active.sum()))
    variances = [each.spectrum.variance_over(spacing) for each in term.terms]
    return term.place == np.argmax(variances) and bool(term.kernel.spectrum.terms)


def _predictors(
    term: TermValues, system: SplitSystem
) -> tuple[sparse.csr_array, Array]:
    """Return weights (m, n) on the rows, and their errors' variances (m,).

    The roughest term is the field less a few smooth functions, so it starts from the
    field's own predictor. The others are few such functions, and start from nothing.
    """
    if not _is_roughest(term, system):
        return sparse.csr_array((len(term), len(system))), term.prior()
    near = system.neighbours_of(term.X, *_NEIGHBOURHOOD)
    return kriging_weights(system, term.X, near, term.kernel.spectrum)


def term_variances(
    whole: Kernel, term: TermValues, system: SplitSystem, probes: Array, passed: float
) -> Estimate:
    """Return the variances, once each excess is below a share ``passed`` of its own.

    The system has products, and the ``probes`` (k, n) have the covariance inverse(C).
    """
    weights, values = _predictors(term, system)

    def gaps_of(points: Array, vectors: Array, images: Array) -> Array:
        return term[points].of(system.mean_of(vectors)) - weights[points] @ images.T

    pending = np.random.default_rng(0).permutation(len(term))
    gaps = gaps_of(pending, probes, system.times(probes))
    directions = _Directions(system)
    solves, whole_estimate = np.zeros(len(term), np.intp), Estimate(values)
    work = std_work(len(term), "A term's std")
    while True:
        excess = np.mean(gaps**2, axis=1)
        shares = excess / np.maximum(values[pending], 1e-300)
        done = passes(shares, passed, WORST_EXCESS, len(probes))
        done |= solves[pending] >= _MOST_SOLVES
        values[pending[done]] -= np.minimum(excess, values[pending] / 2)[done]
        worst = shares[done].max(initial=0) / 2
        whole_estimate = whole_estimate.or_worse(worst, "rounding")
        if not len(pending := pending[~done]):
            return whole_estimate
        work.reached(max(1 - len(pending) / len(term), solves.mean()))
        gaps, chosen = gaps[~done], pending[:_SOLVED_POINTS]
        residuals = term[chosen].between(whole, system.tree.X)
        residuals -= system.times(weights[chosen].toarray())
        duals, gram, converged = system.solve(
            directions.left_of(residuals), 0.0, _SOLVE_SHARE
        )
        solves[chosen] += 1
        if not converged:
            whole_estimate = whole_estimate.or_worse(np.inf, "iterations")
            solves[chosen] = _MOST_SOLVES
        if directions.is_full:
            values[chosen] -= np.diag(gram)
            gaps[: len(chosen)] *= _SOLVE_SHARE**0.5
            solves[chosen] = _MOST_SOLVES
        elif len((found := directions.extend(duals))[0]):
            gains = gaps_of(pending, *found)
            values[pending] -= row_dots(gains, gains)
            gaps -= gains @ (found[1] @ probes.T)
