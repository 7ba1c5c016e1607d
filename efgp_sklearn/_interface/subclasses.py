"""Users' subclasses of kernels: when they act as built-in ones, and their gradients."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

# What decides a kernel's values and the layout of its theta.
_DEFINING = ("__call__", "diag", "theta", "bounds", "n_dims", "hyperparameters")
_PREFIX, _NU = "hyperparameter_", "hyperparameter_nu"


def is_built_in(kernel: Kernel) -> bool:
    """Return whether a kernel's own class is scikit-learn's or this package's."""
    return type(kernel).__module__.startswith(("sklearn.", "efgp_sklearn."))


@cache
def _inherits_definition(subclass: type, kind: type) -> bool:
    return all(getattr(subclass, name) is getattr(kind, name) for name in _DEFINING)


def is_a(kernel: Kernel, kind: type) -> bool:
    """Match subclasses too, unless their covariance or their theta is another."""
    if type(kernel) is kind:
        return True
    own: Any = type(kernel)
    if not (isinstance(kernel, kind) and _inherits_definition(own, kind)):
        return False
    if is_built_in(kernel):
        return True
    added = [n for n in dir(kernel) if n.startswith(_PREFIX) and not hasattr(kind, n)]
    # scikit-learn's Matern has no such hyperparameter, so subclasses add their own.
    if getattr(own, _NU, None) is not getattr(kind, _NU, None):
        added.append(_NU)
    return all(getattr(kernel, name).fixed for name in added)


def require_whole_gradient(gradient: Any, size: int, kernel: Kernel) -> None:
    """Raise unless a gradient has ``size`` entries; an optimiser would read past it."""
    if np.size(gradient) != size:
        own = {
            type(part).__name__
            for part in [kernel, *kernel.get_params().values()]
            if isinstance(part, Kernel) and not is_built_in(part)
        }
        source = " or ".join(sorted(own)) or "log_marginal_likelihood"
        raise ValueError(
            f"The gradient has {np.size(gradient)} entries for the {size} free "
            f"hyperparameters of {kernel}. With eval_gradient=True, {source} has to "
            "return a derivative for each, in the order of theta. Add the missing "
            "ones, fix those hyperparameters, or use an optimizer without gradients."
        )
