"""An estimator's saved state: check its version, migrate it, then rebuild the model."""

from __future__ import annotations

from typing import Any

from . import from_format_1
from .fields import model_from, model_to

FORMAT_VERSION = 2
# For each earlier format, the step to the next.
_MIGRATIONS = {1: from_format_1.migrate}
# The defaults of parameters that earlier releases lacked.
_LATER_PARAMETERS = {"n_jobs": None}


def saved(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes as plain data, with the format's version."""
    state = state | {"_format_version": FORMAT_VERSION}
    if "_fitted" in state:
        state["_fitted"] = model_to(state["_fitted"])
    return state


def restored(state: dict[str, Any]) -> dict[str, Any]:
    """Invert `saved`, for this format or any earlier one."""
    state = dict(state)
    version = state.pop("_format_version", None)
    if version != FORMAT_VERSION and version not in _MIGRATIONS:
        raise ValueError(
            f"This model was saved in format version {version}, and this release reads "
            f"versions 1 to {FORMAT_VERSION}. Upgrade efgp-sklearn to open it."
        )
    for step in range(version, FORMAT_VERSION):
        state = _MIGRATIONS[step](state)
    state = _LATER_PARAMETERS | state
    if "_fitted" in state:
        state["_fitted"] = model_from(state["_fitted"])
    return state
