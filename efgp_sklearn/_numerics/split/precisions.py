"""The diagonal of inverse(C), from neighbourhoods that are checked by probes.

Let g be column i of the inverse as a neighbourhood of row i alone gives it, and
``r = e_i - C g``. For probes u whose covariance is the inverse of C,

    inverse(C)_ii = g_i + r' inverse(C) r = g_i + E (u_i - g' C u)**2.

A small excess is added. A row with a large one gets more neighbours, and at last a
solve.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..solver.determinant import signs
from ..solver.excess import passes
from ..support.budget import Budget
from .plan import factor_seconds
from .predictors import inverse_columns
from .system import SplitSystem

# The probes, and the share of their size that their residual may be.
_PROBES, _PROBE_ERROR = 16, 0.05
# Their estimate of an excess errs by about this share of it: sqrt(2 / probes).
_SCATTER = 1 / 3
# The worst entry may err by so many times what a typical one may.
_WORST = 10
# The neighbours of a row in turn, and the nearest that those are chosen from, over the
# preconditioner's first neighbours.
_NEIGHBOURHOODS = ((1.25, 1.25), (2.5, 8), (5, 40))
# The share of an entry's error that its solve aims at.
_SOLVE_SHARE = 0.01
_RUN_ROWS, _SOLVED_ROWS = 2**16, 64


def _solved(system: SplitSystem, rows: Array, allowed: Array) -> tuple[Array, bool]:
    values, converged = np.empty(len(rows)), True
    for run in chunks(len(rows), int(np.clip(system.room // 16, 1, _SOLVED_ROWS))):
        units = np.zeros((run.stop - run.start, len(system)))
        units[np.arange(len(units), dtype=np.intp), rows[run]] = 1
        _, gram, done = system.solve(units, allowed[run], 1e-14)
        values[run], converged = np.diag(gram), converged and done
    return values, converged


def precisions_of(
    system: SplitSystem, allowed: Callable[[Array], Array], budget: Budget
) -> tuple[Array, bool]:
    """Return `RowSolver.precisions`."""
    white = signs(slice(0, _PROBES), len(system))
    roots = system.inverse_roots(white, _PROBE_ERROR, budget)
    probes, images = roots.values.T.copy(), system.times(roots.values).T.copy()
    values, pending = np.empty(len(system)), np.arange(len(system), dtype=np.intp)
    solve_seconds = 2 * roots.steps * system.step_seconds

    def excess_at(rows: Array, count: int, candidates: int) -> Array:
        near = system.others(rows, count, candidates)
        columns, own = inverse_columns(system, rows, near)
        gaps = probes[rows] - columns @ images
        excess = np.einsum("ij,ij->i", gaps, gaps) / _PROBES
        values[rows] = own + excess
        return excess

    for stage, factors in enumerate(_NEIGHBOURHOODS):
        count, candidates = (round(x * system.planner.neighbours) for x in factors)
        seconds = factor_seconds(len(pending), count, candidates, system.spectrum)
        if not len(pending) or (stage and seconds > len(pending) * solve_seconds):
            break
        budget.spend(seconds)
        runs = chunks(len(pending), _RUN_ROWS)
        excess = np.hstack([excess_at(pending[run], count, candidates) for run in runs])
        errors = allowed(values)[pending]
        pending = pending[~passes(excess, errors / _SCATTER, _WORST * errors, _PROBES)]
    converged, aims = roots.converged, np.full(len(system), np.inf)
    # What an entry may miss depends on the entry, and so may fall once it is known.
    while len(pending):
        budget.spend(len(pending) * solve_seconds)
        aims[pending] = _SOLVE_SHARE * allowed(values)[pending]
        values[pending], done = _solved(system, pending, aims[pending])
        pending = pending[aims[pending] > allowed(values)[pending]]
        converged &= done
    return values, converged
