"""The estimator's parameters, checked and frozen for one fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Kernel

from .._numerics.support.resources import Settings
from .._wrapper import with_positions
from .custom_search import Candidate, End, search, starting_points

# The values of ``method`` that are the Fourier path by one solver.
_SOLVERS = ("weight_space", "split", "line")


def _number(kind: type, least: float, strict: bool = False) -> Callable[[Any], bool]:
    return lambda v: isinstance(v, kind) and (v > least if strict else v >= least)  # type: ignore[operator]


def _optional(check: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda v: v is None or check(v)


def _one_of(*choices: str) -> Callable[[Any], bool]:
    return lambda v: isinstance(v, str) and v in choices


def _flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "kernel": (
        _optional(lambda v: isinstance(v, Kernel)),
        "a scikit-learn kernel or None",
    ),
    "optimizer": (
        _optional(lambda v: callable(v) or _one_of("fmin_l_bfgs_b")(v)),
        "'fmin_l_bfgs_b', a callable or None",
    ),
    "n_restarts_optimizer": (_number(Integral, 0), "an int, at least 0"),
    "normalize_y": (_flag, "True or False"),
    "copy_X_train": (_flag, "True or False"),
    "n_targets": (_optional(_number(Integral, 1)), "a positive int or None"),
    "sigma": (
        lambda v: _number(Real, 0)(v) and v < 1e150,
        "a finite number, at least 0",
    ),
    "tol": (
        lambda v: _number(Real, 0, True)(v) and v < np.inf,
        "a positive, finite number",
    ),
    "method": (
        _one_of("auto", "efgp", "exact", *_SOLVERS),
        "'auto', 'efgp', 'exact', 'weight_space', 'split' or 'line'",
    ),
    "expected_samples": (
        _optional(lambda v: _number(Real, 1)(v) and v < np.inf),
        "a number, at least 1, or None",
    ),
    "max_iter": (_optional(_number(Integral, 1)), "a positive int or None"),
    "max_memory": (
        _optional(_number(Real, 0, True)),
        "a positive number of bytes or None",
    ),
    "n_jobs": (
        _optional(lambda v: isinstance(v, Integral) and v != 0),
        "an int other than 0, or None",
    ),
    "verbose": (lambda v: _flag(v) or _number(Integral, 0)(v), "an int, at least 0"),
}


@cache
def _default_kernel() -> Kernel:
    """Ask scikit-learn what ``kernel=None`` means: older releases fix its values."""
    return GaussianProcessRegressor(optimizer=None).fit([[0.0]], [0.0]).kernel_


@dataclass(frozen=True)
class Options:
    """What a fit needs to know.

    Attributes
    ----------
    noise : float
        The least ``alpha`` plus ``sigma**2``.
    subclass : estimator or None
        The estimator, if it overrides the likelihood or the optimisation.
    """

    kernel: Kernel
    noise: float
    optimizer: Any
    restarts: int
    normalize: bool
    copy: bool
    method: str
    random_state: Any
    settings: Settings
    subclass: Any = None
    n_jobs: int | None = None

    @classmethod
    def of(cls, estimator: Any, least_alpha: float) -> Options:
        """Check an estimator's parameters."""
        for name, (valid, expected) in _RULES.items():
            if not valid(value := getattr(estimator, name)):
                raise ValueError(
                    f"The {name!r} parameter of {type(estimator).__name__} must be "
                    f"{expected}. Got {value!r} instead."
                )
        e = estimator
        solver = e.method if e.method in _SOLVERS else None
        return cls(
            clone(_default_kernel() if e.kernel is None else e.kernel),
            least_alpha + float(e.sigma) ** 2,
            e.optimizer,
            e.n_restarts_optimizer,
            bool(e.normalize_y),
            bool(e.copy_X_train),
            "efgp" if solver else e.method,
            e.random_state,
            Settings(float(e.tol), e.max_iter, e.max_memory, int(e.verbose), solver),
            n_jobs=e.n_jobs,
        )

    def for_columns(self, names: Any) -> Options:
        """Return the options for an X whose columns have these names, or None."""
        return replace(self, kernel=with_positions(self.kernel, names))

    @property
    def learns(self) -> bool:
        """Whether there are hyperparameters to search for."""
        with np.errstate(divide="ignore"):
            return self.optimizer is not None and self.kernel.n_dims > 0

    def search(self, candidate: Candidate, n_jobs: int = 1) -> End:
        """Return the best end of the optimizer's or a subclass's searches."""
        starts = starting_points(self.kernel, self.restarts, self.random_state)
        return search(candidate, self.optimizer, starts, self.subclass, n_jobs)

    @property
    def positive_noise(self) -> float:
        """The noise, kept off zero so that precisions exist."""
        return max(self.noise, 1e-100)
