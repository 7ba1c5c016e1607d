"""Laplace's marginal likelihood and its slopes, from regressions at the mode.

With P the rows' precisions there, and s the field,

    log p(y) = sum of log p(y_i | s_i) - s' inverse(K) s / 2 - log det(I + K P) / 2.

That is the Gaussian likelihood of the expansions' targets, plus a constant. Its
gradient has a further term, since the mode moves with theta and P with the mode
(Rasmussen and Williams, eq. 5.21). Let q be the slope of the determinant's term by the
mode. The regression of ``q / P`` then gives that term for all of theta at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier.hartley import Array
from ..inference.likelihood import Evaluation, log_likelihood
from .observations import Expansion, Observations
from .regressions import Regressions

# The half step of central differences, in a log parameter and in the field's own unit.
STEP = 1e-4


@dataclass(frozen=True)
class Changes:
    """How theta (p,) enters.

    Attributes
    ----------
    of_kernel : ndarray of int
        The entries that are the field's kernel's own theta.
    of_rows : dict
        For each entry that the observations depend on, those a `STEP` ahead and behind.
    """

    size: int
    of_kernel: Array
    of_rows: dict[int, tuple[Observations, Observations]]


@dataclass(frozen=True)
class _Derivative:
    """Those (n,) of an expansion's parts, along some change."""

    values: Array
    slopes: Array
    log_precisions: Array
    widths: Array

    @classmethod
    def between(cls, ahead: Expansion, behind: Expansion, step: float) -> _Derivative:
        return cls(
            (ahead.values - behind.values) / (2 * step),
            (ahead.slopes - behind.slopes) / (2 * step),
            np.log(ahead.precisions / behind.precisions) / (2 * step),
            (ahead.widths - behind.widths) / (2 * step),
        )

    def of_determinant(self, leverages: Array) -> Array:
        """Return what each row's share of the determinant adds."""
        return self.widths - leverages * self.log_precisions / 2


def _with_slopes(
    found: Evaluation,
    regressions: Regressions,
    observations: Observations,
    here: Expansion,
    changes: Changes,
    unit: float,
) -> Evaluation:
    """Return the slopes by all of theta, from the Gaussian ones by the kernel's."""
    field, precisions, step = here.field, here.precisions, STEP * unit
    leverages = regressions.leverages(precisions)
    above, below = (observations.expansion(field + side) for side in (step, -step))
    by_mode = _Derivative.between(above, below, step).of_determinant(leverages)
    by_rows = [
        _Derivative.between(ahead.expansion(field), behind.expansion(field), STEP)
        for ahead, behind in changes.of_rows.values()
    ]
    # A change of the precisions acts as one of C, so these are its dC alpha.
    moves = [-each.log_precisions * here.slopes / precisions for each in by_rows]
    columns = np.array([here.targets, by_mode / precisions, *moves])
    regression = regressions.fit(precisions, columns)
    (mode, response, *fitted), cross = regression.means, regression.cross_slopes()

    own, of_rows = changes.of_kernel, np.array([*changes.of_rows], np.intp)
    gradient, information = np.zeros(changes.size), np.zeros((changes.size,) * 2)
    # The true mode is a small step further, which the value and these terms allow for.
    gradient[own] = found.gradient + cross[:, 0]
    gradient[of_rows] += [
        np.sum(each.values + each.of_determinant(leverages) + response * each.slopes)
        + each.slopes @ (mode - field)
        for each in by_rows
    ]
    information[np.ix_(own, own)] = found.information
    if len(of_rows):
        information[np.ix_(own, of_rows)] += cross[:, 1:] / 2
        information[np.ix_(of_rows, own)] += cross[:, 1:].T / 2
        forms = precisions * columns[2:] @ (columns[2:] - fitted).T
        # Among precise rows that difference cancels, and the solver's own sums do not.
        np.fill_diagonal(forms, regression.misfits[2:])
        information[np.ix_(of_rows, of_rows)] += (forms + forms.T) / 4
    value = found.value + by_mode @ (mode - field)
    return replace(found, value=value, gradient=gradient, information=information)


def marginal_likelihood(
    regressions: Regressions,
    observations: Observations,
    mode: Array,
    changes: Changes,
    unit: float,
    order: int,
) -> Evaluation:
    """Return the likelihood to an order, given the mode (n,) and `Family.unit`.

    The information is the average one of the Gaussian rows, which only guides a search.
    """
    here = observations.expansion(mode)
    solver = regressions.solver(here.precisions, here.targets[None])
    found = log_likelihood(solver, order * bool(len(changes.of_kernel)))
    value = found.value + here.peak + regressions.constant(here.precisions)
    found = replace(found, value=value)
    if not (order and np.isfinite(value)):
        zeros = np.zeros(changes.size)
        return replace(found, gradient=zeros, information=np.diag(zeros))
    return _with_slopes(found, regressions, observations, here, changes, unit)
