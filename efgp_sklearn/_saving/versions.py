"""An estimator's saved state: check its version, migrate it, then rebuild the model."""

from __future__ import annotations

from typing import Any

from . import from_format_1
from .fields import model_from, model_to
from .laplace_fields import laplace_from, laplace_to

FORMAT_VERSION = 2
# For each earlier format, the step to the next.
_MIGRATIONS = {1: from_format_1.migrate}
# The defaults of parameters that earlier releases lacked.
_LATER_PARAMETERS = {"n_jobs": None}


def saved(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes as plain data, with the format's version."""
    state = state | {"_format_version": FORMAT_VERSION}
    if "_fitted" in state:
        fitted = state["_fitted"]
        is_laplace = isinstance(fitted, tuple)
        state["_fitted"] = laplace_to(fitted) if is_laplace else model_to(fitted)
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
    # Only the regressor was in those releases, and only it has an alpha.
    state = (_LATER_PARAMETERS if "alpha" in state else {}) | state
    if "_fitted" in state:
        fields = state["_fitted"]
        is_laplace = fields["kind"] == "laplace"
        state["_fitted"] = laplace_from(fields) if is_laplace else model_from(fields)
    return state
