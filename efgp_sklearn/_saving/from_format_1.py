"""The migration from format 1 to format 2. It maps mappings, and builds no object."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .legacy import as_mapping

Fields = dict[str, Any]


def _optional(convert: Callable[[Fields], Fields], old: Fields | None) -> Fields | None:
    return None if old is None else convert(old)


def _rows(old: Fields) -> Fields:
    return {
        "X": old["X"],
        "y": old["y"],
        "sample_weight": old["counts"],
        "extra_noise": old["excess"],
    }


def _stats(old: Fields, rows: Fields | None = None) -> Fields:
    weights = None if rows is None else rows["counts"]
    # Without the rows, the mean weight is all that is known.
    peak = old["moments"]["weight"] / old["count"] if weights is None else weights.max()
    return old | {"peak_weight": float(peak)}


def _cells(old: Fields) -> Fields:
    """Positions within a cell ran from zero to one, on flat axes too."""
    box, weights = old["box"], old["sums"][0]
    positions = old["sums"][1:][box["upper"] > box["lower"]]
    return {
        "plan": {"box": box, "shape": old["shape"], "degree": 1, "uniform": False},
        "offset": np.zeros(0),
        "sums": np.column_stack([weights, *(2 * positions - weights)])[:, None],
    }


def _summary(old: Fields) -> Fields:
    return {name: old[name] for name in ("grid", "moments", "eps")} | {
        "toeplitz_vector": old["density"],
        "y_sums": old["signal"],
        "cells": _optional(_cells, old["cells"]),
        "cell_error": None,
    }


def _mean(old: Fields) -> Fields:
    spectrum, split, errors = old["spectrum"], old["split"], old["errors"]
    return {
        "gaussians": spectrum["atoms"],
        "grid": old["grid"],
        "on_grid": split["short"],
        "low_rank": split["broad"],
        "basis": split["basis"],
        "low_rank_factor": None,
        "weights": old["weights"],
        "cusps": old["spikes"],
        "eps": old["eps"],
        "iterations": old["iterations"],
        "errors": {
            "truncation": errors["grid"],
            "iterations": errors["iterations"],
            "aliasing": errors["period"],
            "rounding": errors["rounding"],
            "cells": 0.0,
        },
        "error_on_rows": float("inf"),
        "checked_margin": old["skirt"],
    }


def _fourier(old: Fields, planned_rows: float | None = None) -> Fields:
    posterior = old["posterior"]
    dataset, design = posterior["dataset"], posterior["dataset"]["design"]
    return {
        "kind": "fourier",
        "kernel": posterior["covariance"]["kernel"],
        "shown_kernel": old["kernel"],
        "noise": posterior["noise"],
        "scaling": old["scaling"],
        "settings": old["settings"],
        "search_backend": None,
        "rows": _optional(_rows, dataset["source"]),
        "summary": _optional(_summary, dataset["summary"]),
        "summary_only": dataset["binned"],
        "stats": _stats(dataset["survey"], dataset["source"]),
        "box": design["box"],
        "clustering": design["clumping"],
        "planned_rows": planned_rows,
        "mean": _mean(posterior["mean"]),
    }


def _exact(old: Fields) -> Fields:
    regressor = old["regressor"]
    return {
        "kind": "exact",
        "kernel": regressor.kernel_,
        "shown_kernel": old["kernel"],
        "noise": old["_noise"],
        "scaling": old["scaling"],
        "settings": old["settings"],
        "search_backend": None,
        "rows": _rows(old["_rows"]),
        "duals": regressor.alpha_,
    }


def _stream(old: Fields) -> Fields:
    stream, solved = old["stream"], old["solved"]
    return {
        "kind": "stream",
        "options": old["options"],
        "expected_rows": old["expected"],
        "grid": stream["grid"],
        "eps": stream["eps"],
        "cell_plan": None,
        "stats": _optional(_stats, stream["survey"]),
        "summary": _optional(_summary, stream["summary"]),
        "model": solved and _fourier(solved, old["expected"]),
        "model_is_current": old["up_to_date"],
    }


def migrate(state: Fields) -> Fields:
    """Return an estimator's state in format 2."""
    state = dict(state)
    if "_fitted" in state:
        old = as_mapping(state["_fitted"])
        convert = (
            _stream if "stream" in old else _fourier if "posterior" in old else _exact
        )
        state["_fitted"] = convert(old)
    return state
