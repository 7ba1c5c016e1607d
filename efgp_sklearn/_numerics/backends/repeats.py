"""What repeated rows add to the likelihood of their places' means.

Given its mean, each repeat at a place is one more draw of the noise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.rows import Rows
from ..fourier.hartley import Array
from .base import Evaluation


def with_repeats(
    found: Evaluation, rows: Rows, scatter: float, noise: float, by_white: Array
) -> Evaluation:
    """Return the likelihood of all the rows, from that of merged or weighted ones.

    Parameters
    ----------
    scatter : float
        The weighted sum of squares that merging took out of y.
    noise : float
        The noise variance of a row of unit weight.
    by_white : ndarray of shape (p,)
        Its derivatives by theta.
    """
    if rows.counts is None:
        return found
    single = np.maximum(rows.variances(noise) * rows.counts, 1e-100)
    extra, n_outputs, noise = rows.counts - 1, rows.n_outputs, max(noise, 1e-100)
    logs = np.log(rows.counts).sum() + extra @ np.log(2 * np.pi * single)
    slope = n_outputs * np.sum(extra / single) - scatter / noise / noise
    curvature = n_outputs * max(np.sum(extra / single / single), 0) / 2
    return replace(
        found,
        value=found.value - (n_outputs * logs + scatter / noise) / 2,
        gradient=found.gradient - slope / 2 * by_white,
        information=found.information + curvature * np.outer(by_white, by_white),
    )
