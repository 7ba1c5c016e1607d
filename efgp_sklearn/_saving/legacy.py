"""The private classes that format 1 named. No other module knows them.

A format-1 pickle imports these by module path before the estimator sees its version.
Each path is registered here as a module, whose classes only collect their fields.
None of the paths may ever be used for a real module again.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

_CLASSES = {
    "_core": "",
    "_core.data": "",
    "_core.data.cells": "Cells",
    "_core.data.rows": "Rows",
    "_core.data.summary": "Summary",
    "_core.data.survey": "Moments Scaling Survey",
    "_core.fourier": "",
    "_core.fourier.grid": "Box Grid",
    "_core.kernel": "",
    "_core.kernel.broad": "BasisSize",
    "_core.kernel.prior": "Split",
    "_core.kernel.spectrum": "Atoms Spectrum",
    "_core.kernel.tabulated": "TabulatedDensity",
    "_core.mean": "",
    "_core.mean.result": "Mean Spikes",
    "_core.plan": "",
    "_core.plan.dataset": "Dataset",
    "_core.plan.ladder": "Design",
    "_core.plan.stream": "Stream",
    "_core.posterior": "",
    "_core.posterior.model": "FourierPosterior",
    "_core.resources": "Settings",
    "_covariance": "KernelCovariance",
    "_estimator": "",
    "_exact": "ExactModel",
    "_fourier": "FourierModel",
    "_options": "Options",
    "_streaming": "StreamedFit",
}


class _Record:
    """Stands in for one of those classes."""


def register(estimator: type) -> None:
    """Let pickle find the classes, and the estimator itself at its path of then."""
    for path, names in _CLASSES.items():
        module = ModuleType(f"efgp_sklearn.{path}")
        for name in names.split():
            setattr(
                module, name, type(name, (_Record,), {"__module__": module.__name__})
            )
        sys.modules.setdefault(module.__name__, module)
    vars(sys.modules["efgp_sklearn._estimator"])["EFGPRegressor"] = estimator


def as_mapping(value: Any) -> Any:
    """Return a value with each record in it turned into a dict of its fields."""
    if isinstance(value, _Record):
        return {name: as_mapping(field) for name, field in vars(value).items()}
    return tuple(map(as_mapping, value)) if type(value) is tuple else value
