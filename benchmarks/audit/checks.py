"""Compare one problem's results with scikit-learn's, and give each a verdict."""

import pickle
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Sum

from efgp_sklearn import EFGPRegressor
from efgp_sklearn._numerics.backends import checked
from efgp_sklearn._numerics.inference import selection

from ..measure import rms
from .problems import Problem

FAULTS = ("silent miss", "understated", "crash")


@dataclass(frozen=True)
class Finding:
    """A verdict on one quantity. ``excess`` is its error over what is promised."""

    quantity: str
    verdict: str
    excess: float = np.nan
    seconds: float = np.nan
    said: str = ""


class Reference:
    """scikit-learn's exact GP for a problem, where a weight counts as repeated rows."""

    def __init__(self, problem: Problem) -> None:
        weights = (
            np.ones(len(problem.y)) if problem.weights is None else problem.weights
        )
        keep = weights > 0
        single = np.broadcast_to(problem.alpha + problem.white, len(keep))[keep]
        self.X, y, weights = problem.X[keep], problem.y[keep], weights[keep]
        mean = np.average(y, weights=weights)
        self.spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
        self.offset, self.scale = (mean, self.spread) if problem.normalize else (0, 1)
        self.white, self.noise = problem.white, single / weights
        self.exact = GaussianProcessRegressor(
            problem.latent, alpha=self.noise, optimizer=None
        ).fit(self.X, (y - self.offset) / self.scale)
        repeats = np.log(2 * np.pi * self.noise) - weights * np.log(2 * np.pi * single)
        self.likelihood = self.exact.log_marginal_likelihood_value_ + repeats.sum() / 2

    def mean(self, Z: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * self.exact.predict(Z)

    def covariance(self, Z: np.ndarray) -> np.ndarray:
        latent = self.exact.predict(Z, return_cov=True)[1]
        return self.scale**2 * (latent + self.white * np.eye(len(Z)))

    def regions(self, count: int) -> dict[str, np.ndarray]:
        """Return query points in each place where the promises hold."""
        rng, X = np.random.default_rng(0), self.X
        low, side = X.min(axis=0), np.ptp(X, axis=0)
        unit = rng.random((count, X.shape[1]))

        def outside(share: float) -> np.ndarray:
            moved, gap = unit.copy(), share * rng.random(count)
            axis = rng.integers(X.shape[1], size=count)
            moved[np.arange(count), axis] = np.where(
                rng.random(count) < 0.5, -gap, 1 + gap
            )
            return low + side * moved

        rows = X[rng.integers(len(X), size=count)]
        return {
            "rows": rows,
            "near rows": rows + 2e-3 * side * rng.standard_normal(rows.shape),
            "box": low + side * unit,
            "centre": low + side * (0.35 + 0.2 * unit),
            "edge": outside(0.01),
            "outside": outside(0.2),
            "far": outside(2.0),
        }

    def everywhere(self, count: int) -> np.ndarray:
        """Return points in each region, and at the most precise rows."""
        precise = self.X[np.argsort(self.noise)[:count]]
        return np.vstack([*self.regions(count).values(), precise])


def _watched(action: Callable[[], Any]) -> tuple[Any, str, float]:
    """Return a result, the warnings about its accuracy, and its seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        start = time.perf_counter()
        result = action()
    said = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    return result, " | ".join(dict.fromkeys(said)), time.perf_counter() - start


def _finding(quantity: str, excess: float, said: str, seconds: float) -> Finding:
    if excess <= 1:
        verdict = "false alarm" if said else "right"
    else:
        verdict = "warned" if said else "silent miss"
    return Finding(quantity, verdict, float(excess), seconds, said)


def _check_mean(model: EFGPRegressor, problem: Problem, truth: Reference) -> Finding:
    regions = truth.regions(300).values()

    def fit_and_predict() -> list[np.ndarray]:
        model.fit(problem.X, problem.y, problem.weights)
        return [model.predict(Z) for Z in regions]

    means, said, seconds = _watched(fit_and_predict)
    errors = [rms(mean - truth.mean(Z)) for mean, Z in zip(means, regions, strict=True)]
    error = np.max(errors) / truth.spread
    excess = error / (2 * model.tol)
    stated = [float(x) for x in re.findall(r"(\d[\d.e+-]*|inf) times std\(y\)", said)]
    if stated and max(stated) < error / 2:
        return Finding("mean", "understated", excess, seconds, said)
    return _finding("mean", excess, said, seconds)


def _check_components(
    model: EFGPRegressor, problem: Problem, truth: Reference
) -> Finding:
    regions, errors = truth.regions(300).values(), []
    found, said, seconds = _watched(lambda: [*map(model.predict_components, regions)])
    for values, Z in zip(found, regions, strict=True):
        for own, term in zip(
            values.T, (problem.latent.k1, problem.latent.k2), strict=False
        ):
            errors.append(
                rms(own - truth.scale * term(Z, truth.X) @ truth.exact.alpha_)
            )
    excess = max(errors) / truth.spread / (2 * model.tol)
    return _finding("components", excess, said, seconds)


def _std_excess(found: np.ndarray, covariance: np.ndarray) -> float:
    errors = np.abs(found / np.sqrt(np.diag(covariance)) - 1)
    return np.max([np.median(errors) / 0.02, errors.max() / 0.1])


def _check_std(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    Z = truth.everywhere(40)
    std, said, seconds = _watched(lambda: model.predict(Z, return_std=True)[1])
    return _finding("std", _std_excess(std, truth.covariance(Z)), _own(said), seconds)


def _check_bulk_std(
    model: EFGPRegressor, problem: Problem, truth: Reference
) -> Finding:
    """Check the back end that a call for many points, or on more rows, would get."""
    with (
        mock.patch.object(selection, "MOST_DENSE_POINTS", 0),
        mock.patch.object(checked, "_MOST_DENSE_ROWS", 0),
    ):
        return replace(_check_std(model, problem, truth), quantity="bulk std")


def _check_covariance(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    Z = truth.everywhere(8)
    found, said, seconds = _watched(lambda: model.predict(Z, return_cov=True)[1])
    expected = truth.covariance(Z)
    ours, theirs = (np.sqrt(np.diag(matrix)) for matrix in (found, expected))
    gap = np.abs(found / np.outer(ours, ours) - expected / np.outer(theirs, theirs))
    excess = np.max([_std_excess(ours, expected), gap.max() / 0.1])
    return _finding("covariance", excess, _own(said), seconds)


def _own(said: str) -> str:
    """Leave out warnings about the mean, which excuse nothing else."""
    return " | ".join(text for text in said.split(" | ") if "std(y)" not in text)


def _check_likelihood(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    value, said, seconds = _watched(model.log_marginal_likelihood)
    excess = abs(value - truth.likelihood) / (0.002 * len(truth.X))
    return _finding("likelihood", excess, said, seconds)


def _check_bulk_likelihood(
    model: EFGPRegressor, problem: Problem, truth: Reference
) -> Finding:
    """Check the back end that more rows would get."""
    if model.solver_info_["backends"]["likelihood"] == "dense":
        model = pickle.loads(pickle.dumps(model))
    with mock.patch.multiple(selection, SOMETIMES_DENSE_ROWS=0, MOST_JOINT_SITES=0):
        found = _check_likelihood(model, problem, truth)
    return replace(found, quantity="bulk likelihood")


def _check_learning(problem: Problem) -> Finding:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        exact = GaussianProcessRegressor(problem.kernel).fit(problem.X, problem.y)
    model = EFGPRegressor(problem.kernel, method="efgp")
    _, said, seconds = _watched(lambda: model.fit(problem.X, problem.y))
    reached = exact.log_marginal_likelihood(model.kernel_.theta)
    lost = exact.log_marginal_likelihood_value_ - reached
    said = " | ".join(text for text in said.split(" | ") if "search" in text)
    return _finding("learning", lost / 2, said, seconds)


_CHECKS = {
    "mean": _check_mean,
    "std": _check_std,
    "covariance": _check_covariance,
    "likelihood": _check_likelihood,
    "bulk std": _check_bulk_std,
    "bulk likelihood": _check_bulk_likelihood,
    "components": _check_components,
}


def quantities(problem: Problem) -> tuple[str, ...]:
    """Return what `audit` checks for a problem, in order."""
    if problem.learns:
        return ("learning",)
    has_terms = isinstance(problem.latent, Sum)
    return tuple(name for name in _CHECKS if has_terms or name != "components")


def audit(problem: Problem, only: Iterable[str] = ()) -> Iterator[Finding]:
    """Yield a finding for each quantity, on the Fourier path at the default tol."""
    if problem.learns:
        yield _check_learning(problem)
        return
    truth = Reference(problem)
    model = EFGPRegressor(
        problem.kernel,
        alpha=problem.alpha,
        normalize_y=problem.normalize,
        optimizer=None,
        method="efgp",
    )
    for quantity in only or quantities(problem):
        yield _CHECKS[quantity](model, problem, truth)
