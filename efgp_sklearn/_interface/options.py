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

from .._numerics.data.stats import Moments, Scaling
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


def _positive(value: Any) -> bool:
    return _number(Real, 0, True)(value) and value < np.inf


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
    "tol": (_positive, "a positive, finite number"),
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
    "max_iter_predict": (_number(Integral, 1), "a positive int"),
    "warm_start": (_flag, "True or False"),
    "multi_class": (
        _one_of("one_vs_rest", "one_vs_one"),
        "'one_vs_rest' or 'one_vs_one'",
    ),
    "likelihood": (
        _one_of("poisson", "negative_binomial", "gamma", "student_t"),
        "'poisson', 'negative_binomial', 'gamma' or 'student_t'",
    ),
    "fit_intercept": (_flag, "True or False"),
    "degrees_of_freedom": (_positive, "a positive, finite number"),
    **dict.fromkeys(
        ("dispersion", "shape", "scale"),
        (_optional(_positive), "a positive, finite number or None"),
    ),
    "verbose": (lambda v: _flag(v) or _number(Integral, 0)(v), "an int, at least 0"),
}


# The parameters that every estimator has, and those that a regressor adds.
_SHARED = "kernel optimizer n_restarts_optimizer tol method max_memory verbose"
_REGRESSION = (
    "normalize_y copy_X_train n_targets sigma expected_samples max_iter n_jobs"
)


def check_parameters(estimator: Any, names: str) -> None:
    """Raise unless an estimator's shared parameters are valid, and these others."""
    for name in f"{_SHARED} {names}".split():
        valid, expected = _RULES[name]
        if not valid(value := getattr(estimator, name)):
            raise ValueError(
                f"The {name!r} parameter of {type(estimator).__name__} must be "
                f"{expected}. Got {value!r} instead."
            )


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
    unit : float or None
        What ``tol`` is relative to, if that is not std(y).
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
    unit: float | None = None

    @classmethod
    def of(cls, estimator: Any, least_alpha: float) -> Options:
        """Check a regressor's parameters."""
        check_parameters(e := estimator, _REGRESSION)
        common = cls.common_to(e, _default_kernel() if e.kernel is None else e.kernel)
        return replace(
            common,
            noise=least_alpha + float(e.sigma) ** 2,
            normalize=bool(e.normalize_y),
            copy=bool(e.copy_X_train),
            settings=replace(common.settings, max_iter=e.max_iter),
            n_jobs=e.n_jobs,
        )

    @classmethod
    def common_to(cls, estimator: Any, kernel: Kernel) -> Options:
        """Return those of the checked parameters that every estimator has."""
        e = estimator
        solver = e.method if e.method in _SOLVERS else None
        return cls(
            kernel=clone(kernel),
            noise=0.0,
            optimizer=e.optimizer,
            restarts=e.n_restarts_optimizer,
            normalize=False,
            copy=True,
            method="efgp" if solver else e.method,
            random_state=e.random_state,
            settings=Settings(float(e.tol), None, e.max_memory, int(e.verbose), solver),
        )

    def scaling(self, moments: Moments) -> Scaling:
        """Return the map into the kernel's units, for a y of these moments."""
        scaling = Scaling.of(moments, self.normalize)
        if self.unit is None:
            return scaling
        return replace(scaling, unit=np.full(len(scaling.unit), self.unit))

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
