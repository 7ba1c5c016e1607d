"""Class labels as numbers, and the binary problems that several classes make."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from .._numerics.data.rows import CHUNK_ROWS, MappedSource, Rows, Source
from .._numerics.fourier.hartley import Array
from .inputs import refuse_misreadings, require_targets


def as_labels(y: Any) -> Array:
    """Return y as an array (n,) of labels."""
    require_targets(y)
    refuse_misreadings(y, "y")
    labels = column_or_1d(y, warn=True)
    assert_all_finite(labels, input_name="y")
    check_classification_targets(labels)
    return labels


def codes_of(classes: Array, labels: Any) -> Array:
    """Return each label's place (n,) among the sorted classes."""
    return np.searchsorted(classes, np.asarray(labels).ravel()).astype(float)


def _class_weights(n_classes: int, rows: Rows) -> Array:
    return np.bincount(rows.y[:, 0].astype(np.intp), rows.counts, n_classes)


def _recoded(codes: Array, rows: Rows) -> Rows:
    return replace(rows, y=codes[rows.y.astype(np.intp)])


def weighted_classes(classes: Array, source: Source) -> tuple[Array, Source]:
    """Return the classes that have any weight, and rows of codes among those."""
    count = partial(_class_weights, len(classes))
    weights = (
        count(source) if isinstance(source, Rows) else source.reduce(count, CHUNK_ROWS)
    )
    if (present := weights > 0).sum() < 2:
        raise ValueError(
            "EFGPClassifier requires 2 or more distinct classes; got 1 class (only "
            f"class {classes[present][0]} has rows of any weight)."
        )
    codes = np.cumsum(present, dtype=float) - 1
    return classes[present], MappedSource.of(source, partial(_recoded, codes))


@dataclass(frozen=True)
class Contest:
    """A binary problem: one class against another, or else against all the others."""

    positive: int
    negative: int | None = None

    @classmethod
    def all_of(cls, n_classes: int, multi_class: str) -> list[Contest]:
        """Return those that so many classes make, in scikit-learn's order."""
        if n_classes == 2:
            return [cls(1)]
        if multi_class == "one_vs_rest":
            return [*map(cls, range(n_classes))]
        return [cls(two, one) for one, two in combinations(range(n_classes), 2)]

    def __call__(self, rows: Rows) -> Rows:
        """Return rows of codes with a y of 0 or 1, and no weight on other classes."""
        wins, counts = rows.y == self.positive, rows.counts
        if self.negative is not None:
            takes_part = (wins | (rows.y == self.negative))[:, 0]
            counts = takes_part * (1.0 if counts is None else counts)
        return replace(rows, y=wins.astype(float), counts=counts)


def winners(contests: list[Contest], n_classes: int, chances: Array) -> Array:
    """Return the class (n,) with the most wins in pairs, from their chances (n, m).

    As in scikit-learn, the summed chances break a tie.
    """
    wins, sums = np.zeros((2, len(chances), n_classes))
    for contest, chance in zip(contests, chances.T, strict=True):
        wins[:, contest.positive] += chance > 0.5
        wins[:, contest.negative] += chance <= 0.5
        sums[:, contest.positive] += chance
        sums[:, contest.negative] -= chance
    return np.argmax(wins + sums / (2 * len(contests) + 1), axis=1)
