"""The diagonal of inverse(C), from neighbourhoods that are checked by probes.

Let g be column i of the inverse as a neighbourhood of row i alone gives it, and
``r = e_i - C g``. For probes u whose covariance is the inverse of C,

    inverse(C)_ii = g_i + r' inverse(C) r = g_i + E (u_i - g' C u)**2.

A small excess is added. A row with a large one gets more neighbours, and at last a solve.
"""

from __future__ import annotations

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..solver.determinant import signs
from ..support.budget import Budget
from .plan import factor_seconds
from .predictors import inverse_columns
from .system import SplitSystem

# The probes, the share of their size that their residual may be, and the share of an
# entry that its estimated excess may be. A std then errs by 1% at that share, typically.
PROBES, _PROBE_ERROR, _PASSED = 16, 0.05, 0.06
# The neighbours of a row in turn, and the nearest that those are chosen from, over the
# preconditioner's first neighbours.
_NEIGHBOURHOODS = ((1.25, 1.25), (2.5, 8), (5, 40))
# The share of an entry that a solve may miss.
_SOLVE_SHARE = 1e-3
_RUN_ROWS, _SOLVED_ROWS = 2**16, 64


def _solved(system: SplitSystem, rows: Array, allowed: Array) -> tuple[Array, bool]:
    values, converged = np.empty(len(rows)), True
    for run in chunks(len(rows), int(np.clip(system.room // 16, 1, _SOLVED_ROWS))):
        units = np.zeros((run.stop - run.start, len(system)))
        units[np.arange(len(units), dtype=np.intp), rows[run]] = 1
        _, gram, done = system.solve(units, allowed[run], 1e-14)
        values[run], converged = np.diag(gram), converged and done
    return values, converged


def precisions_of(system: SplitSystem, taken: Array, budget: Budget) -> tuple[Array, bool]:
    """Return the diagonal (n,), and whether the solves converged.

    It is accurate even when ``taken`` (n,) is subtracted from it.
    """
    white = signs(slice(0, PROBES), len(system))
    roots = system.inverse_roots(white, _PROBE_ERROR, budget)
    probes, images = roots.values.T.copy(), system.times(roots.values).T.copy()
    values, pending = np.empty(len(system)), np.arange(len(system), dtype=np.intp)
    solve_seconds = 2 * roots.steps * system.step_seconds

    def fails(rows: Array, count: int, candidates: int) -> Array:
        columns, own = inverse_columns(
            system, rows, system.others(rows, count, candidates)
        )
        gaps = probes[rows] - columns @ images
        excess = np.einsum("ij,ij->i", gaps, gaps) / PROBES
        values[rows] = own + excess
        return ~(excess <= _PASSED * (values[rows] - taken[rows]))

    for stage, factors in enumerate(_NEIGHBOURHOODS):
        count, candidates = (round(x * system.planner.neighbours) for x in factors)
        seconds = factor_seconds(len(pending), count, candidates, system.spectrum)
        if not len(pending) or (stage and seconds > len(pending) * solve_seconds):
            break
        budget.spend(seconds)
        runs = chunks(len(pending), _RUN_ROWS)
        pending = pending[
            np.concatenate([fails(pending[run], count, candidates) for run in runs])
        ]
    budget.spend(len(pending) * solve_seconds)
    # Where covariates take most of an entry, what they leave is not known yet.
    left = np.where(taken < values / 2, values - taken, 1e-8 * values)[pending]
    values[pending], converged = _solved(system, pending, _SOLVE_SHARE * left / 10)
    return values, converged and roots.converged
