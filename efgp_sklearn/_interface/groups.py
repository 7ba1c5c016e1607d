"""Check the groups and weights of an average, and sort its points by group."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.fourier.hartley import Array
from .._numerics.solver.queries import Averages
from .inputs import as_numbers, refuse_misreadings


def _one_each(values: Array, name: str, count: int) -> Array:
    if values.shape != (count,):
        raise ValueError(
            f"{name} needs one entry for each of the {count:,} points, and has the "
            f"shape {values.shape}."
        )
    return values


def _labelled(groups: Any, count: int) -> tuple[Array, Array]:
    """Return the sorted labels, and each point's place among them."""
    if groups is None:
        return np.array([None]), np.zeros(count, np.intp)
    if np.ma.is_masked(groups):
        refuse_misreadings(groups, "groups")
    values = _one_each(np.asarray(groups), "groups", count)
    try:
        labels, places = np.unique(values, return_inverse=True)
        is_missing = any(label is None or label != label for label in labels[[0, -1]])
    except TypeError:
        is_missing = True
    if is_missing:
        raise ValueError(
            "groups needs labels that can be sorted, with no missing ones. Leave out "
            "the points that belong to no group."
        )
    return labels, places


def averages_of(X: Array, groups: Any, sample_weight: Any) -> Averages:
    """Return the averages in the order of their labels, less points of no weight."""
    labels, places = _labelled(groups, len(X))
    weights = np.ones(len(X))
    if sample_weight is not None:
        given = as_numbers(sample_weight, "sample_weight")
        weights = _one_each(given, "sample_weight", len(X)).astype(float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("sample_weight must be finite, and not negative.")
    totals = np.bincount(places, weights)
    if not totals.all():
        which = "" if groups is None else f" in the group {labels[totals == 0][0]}"
        raise ValueError(f"Every sample_weight{which} is zero, so there is no average.")
    if groups is not None or not weights.all():
        order = np.flatnonzero(weights)
        order = order[np.argsort(places[order], kind="stable")]
        X, weights, places = X[order], weights[order], places[order]
    starts = np.r_[0, np.cumsum(np.bincount(places))]
    return Averages(X, weights / totals[places], starts)
