"""Covariates in a likelihood. See `solver.effects` for the algebra."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.rows import Rows
from ..data.stats import Moments, Scaling
from ..kernel.spectrum import Kernel
from ..solver.effects import Effects
from .base import Evaluation


def guess_effects(kernel: Kernel, moments: Moments, noise: float) -> Effects:
    """Return a first mixing, for the moments of rows in the kernel's units."""
    ones = np.ones(moments.n_outputs)
    plain = Scaling(0 * ones, ones, ones)
    return Effects.least_squares(kernel.spectrum.effects, moments, plain, noise)


def moments_of(rows: Rows) -> Moments:
    """Return the moments of loaded rows."""
    return Moments.of(rows.y, rows.counts, rows.n_covariates)


def with_effects(
    found: Evaluation, effects: Effects | None, kernel: Kernel, order: int
) -> Evaluation:
    """Return the likelihood of y, from a back end's own for the mixed columns.

    It has to have taken the posterior's mixing times its `Effects.repeats`. Their
    misfit then has the gradient of the determinant that the effects add.
    """
    if effects is None:
        return found
    weights, n_outputs = effects.weights, effects.weights.shape[1]
    determined = np.eye(len(weights)) - effects.root @ effects.root.T
    misfit = np.sum(weights**2) - n_outputs * np.trace(determined)
    determinant = -2 * np.linalg.slogdet(effects.root)[1]
    gradient, information = found.gradient, found.information
    if order:
        logs = kernel.effect_slopes
        by_log = n_outputs * np.diag(determined) - np.sum(weights**2, axis=1)
        gradient = gradient - logs @ by_log / 2
    if order == 2:
        information = information + n_outputs / 2 * logs @ determined**2 @ logs.T
    return replace(
        found,
        value=found.value - (misfit + n_outputs * determinant) / 2,
        gradient=gradient,
        information=information,
        misfit=max(found.misfit + misfit, 0.0),
        effects=effects,
    )
