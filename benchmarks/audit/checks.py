"""Compare one problem's results with the exact GP's, and give each a verdict."""

import pickle
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from unittest import mock

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Sum

from efgp_sklearn import EFGPRegressor
from efgp_sklearn._numerics.inference import selection

from ..measure import rms
from . import reports
from .problems import Problem
from .reference import Reference
from .verdicts import Finding, finding, stated_in, std_excess, watched, without_mean

FAULTS = ("silent miss", "understated", "ordinary miss", "crash")
# The length of a step in theta, along which the gradient is checked.
_STEP = 1e-3
# A season's harmonics have thousands of cycles, so its period takes this share of it.
_SEASON_UNIT = 1e-4
_DRAWS = 8


def _fit(model: EFGPRegressor, problem: Problem) -> None:
    if not problem.streams:
        model.fit(problem.X, problem.y, problem.weights)
        return
    domain = np.column_stack([problem.X.min(axis=0), problem.X.max(axis=0)])
    total = len(problem.y) if problem.weights is None else problem.weights.sum()
    model.set_params(domain=domain, expected_samples=round(total))
    for rows in np.array_split(np.arange(len(problem.y)), 3):
        weights = None if problem.weights is None else problem.weights[rows]
        model.partial_fit(problem.X[rows], problem.y[rows], weights)


def _check_mean(model: EFGPRegressor, problem: Problem, truth: Reference) -> Finding:
    regions = truth.regions(300).values()

    def fit_and_predict() -> list[np.ndarray]:
        _fit(model, problem)
        return [model.predict(Z) for Z in regions]

    means, said, seconds = watched(fit_and_predict)
    errors = [rms(mean - truth.mean(Z)) for mean, Z in zip(means, regions, strict=True)]
    error = np.max(errors) / truth.spread
    excess = error / (2 * model.tol)
    stated = stated_in(r" times std\(y\)", said) / (2 * model.tol)
    return finding("mean", excess, said, seconds, stated)


def _check_components(
    model: EFGPRegressor, problem: Problem, truth: Reference
) -> Finding:
    regions, errors = truth.regions(300).values(), []
    found, said, seconds = watched(lambda: [*map(model.predict_components, regions)])
    for values, Z in zip(found, regions, strict=True):
        for own, term in zip(
            values.T, (problem.latent.k1, problem.latent.k2), strict=False
        ):
            errors.append(rms(own - truth.term_mean(term, Z)))
    excess = max(errors) / truth.spread / (2 * model.tol)
    return finding("components", excess, said, seconds)


def _check_std(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    Z = truth.everywhere(40)
    std, said, seconds = watched(lambda: model.predict(Z, return_std=True)[1])
    expected, said = truth.covariance(Z), without_mean(said)
    return finding(
        "std",
        std_excess(std, np.sqrt(np.diag(expected))),
        said,
        seconds,
        stated_in("%", said) / 10,
    )


def _check_bulk_std(
    model: EFGPRegressor, problem: Problem, truth: Reference
) -> Finding:
    """Check the algorithm that a call for many points, or on more rows, would get."""
    with mock.patch.multiple(selection, MOST_DENSE_POINTS=0, MOST_DENSE_ROWS=0):
        return replace(_check_std(model, problem, truth), quantity="bulk std")


def _check_covariance(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    Z = truth.everywhere(8)
    found, said, seconds = watched(lambda: model.predict(Z, return_cov=True)[1])
    expected = truth.covariance(Z)
    ours, theirs = (np.sqrt(np.diag(matrix)) for matrix in (found, expected))
    gap = np.abs(found / np.outer(ours, ours) - expected / np.outer(theirs, theirs))
    excess = np.max([std_excess(ours, theirs), gap.max() / 0.1])
    return finding("covariance", excess, without_mean(said), seconds)


def _check_likelihood(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    value, said, seconds = watched(model.log_marginal_likelihood)
    excess = abs(value - truth.likelihood) / (0.002 * len(truth.X))
    return finding(
        "likelihood", excess, said, seconds, stated_in(" nats", said) / 0.002
    )


def _check_gradient(
    model: EFGPRegressor, problem: Problem, truth: Reference
) -> Finding:
    """Compare the slope halfway along a short step with the exact change over it."""
    theta = problem.kernel.theta
    step = np.random.default_rng(0).standard_normal(len(theta))
    free = [each for each in problem.kernel.hyperparameters if not each.fixed]
    is_season = np.hstack(
        [[p.name.endswith("periodicity")] * p.n_elements for p in free]
    )
    units = np.where(is_season, _SEASON_UNIT, 1)
    step *= units * _STEP / np.linalg.norm(step)
    (_, gradient), said, seconds = watched(
        lambda: model.log_marginal_likelihood(theta + step / 2, eval_gradient=True)
    )
    change = Reference.at(problem, theta + step).likelihood - truth.likelihood
    allowed = _STEP * (0.004 * len(truth.X) + 0.01 * np.linalg.norm(units * gradient))
    return finding("gradient", abs(gradient @ step - change) / allowed, said, seconds)


def _check_samples(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    """Whiten draws about the model's own mean, and compare their size with chance."""
    Z = truth.everywhere(40)
    draws, said, seconds = watched(
        lambda: model.sample_y(Z, _DRAWS) - model.predict(Z)[:, None]
    )
    covariance = truth.covariance(Z)
    std = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(std, std))
    # Directions of next to no variance would magnify errors that the promise allows.
    white = vectors.T @ (draws / std[:, None]) / np.sqrt(values + 0.3)[:, None]
    shares = values / (values + 0.3)
    ratio = np.sqrt(np.sum(white**2) / (_DRAWS * shares.sum()))
    chance = np.linalg.norm(shares) / shares.sum() / np.sqrt(2 * _DRAWS)
    excess = abs(ratio - 1) / (0.05 + 3 * chance)
    return finding("samples", excess, without_mean(said), seconds)


def _check_bulk_likelihood(
    model: EFGPRegressor, problem: Problem, truth: Reference
) -> Finding:
    """Check the algorithm that more rows would get."""
    if model.solver_info_["backends"]["likelihood"] == "dense":
        model = pickle.loads(pickle.dumps(model))
    with mock.patch.multiple(selection, SOMETIMES_DENSE_ROWS=0, MOST_DENSE_ROWS=0):
        found = _check_likelihood(model, problem, truth)
    return replace(found, quantity="bulk likelihood")


def _check_learning(problem: Problem) -> Finding:
    """Compare with scikit-learn's search, or for more rows with the exact slopes."""
    model = EFGPRegressor(problem.kernel, method="efgp")
    _, said, seconds = watched(lambda: model.fit(problem.X, problem.y))
    if problem.is_large:
        lost = Reference.at(problem, model.kernel_.theta).gain_left()
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            exact = GaussianProcessRegressor(problem.kernel).fit(problem.X, problem.y)
        reached = exact.log_marginal_likelihood(model.kernel_.theta)
        lost = exact.log_marginal_likelihood_value_ - reached
    said = " | ".join(text for text in said.split(" | ") if "search" in text)
    found = finding("learning", lost, said, seconds)
    return replace(found, route=model.solver_info_["backends"]["search"])


# Each quantity's check, and what `solver_info_` calls its result.
_CHECKS = {
    "mean": (_check_mean, "mean"),
    "std": (_check_std, "variance"),
    "covariance": (_check_covariance, "covariance"),
    "likelihood": (_check_likelihood, "likelihood"),
    "bulk std": (_check_bulk_std, "variance"),
    "bulk likelihood": (_check_bulk_likelihood, ""),
    "gradient": (_check_gradient, "likelihood"),
    "samples": (_check_samples, "samples"),
    "components": (_check_components, "mean"),
} | reports.CHECKS


def quantities(problem: Problem) -> tuple[str, ...]:
    """Return what `audit` checks for a problem, in order."""
    if problem.learns:
        return ("learning",)
    left_out = {"bulk std", "bulk likelihood"}
    if not (problem.is_large or problem.is_series):
        left_out = {"gradient", "samples"}
    if not isinstance(problem.latent, Sum):
        left_out.add("components")
    left_out |= reports.left_out(problem)
    return tuple(name for name in _CHECKS if name not in left_out)


def audit(problem: Problem, only: Iterable[str] = ()) -> Iterator[Finding]:
    """Yield a finding for each quantity, on the Fourier path at the default tol."""
    if problem.learns:
        yield _judged(_check_learning(problem), problem)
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
        check, result = _CHECKS[quantity]
        found = check(model, problem, truth)
        route = model.solver_info_["backends"].get(result, "")
        yield _judged(replace(found, route=route), problem)


def _judged(found: Finding, problem: Problem) -> Finding:
    """On ordinary input, a warning does not excuse a miss."""
    if found.verdict == "warned" and problem.is_ordinary:
        return replace(found, verdict="ordinary miss")
    return found
