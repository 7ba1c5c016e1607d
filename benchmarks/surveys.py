"""Rough and clustered data: real surveys, and the exponential kernel at scale.

Compiled loops are loaded before any clock starts. Test rows only score.
"""

import runpy
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.stats import norm
from sklearn.gaussian_process.kernels import WhiteKernel

from efgp_sklearn import EFGPRegressor, Matern

from .measure import Run, rms, timed
from .peers import celerite
from .problems import HEATON_MEAN, HEATON_NOISE, Problem


@dataclass(frozen=True)
class Survey:
    """The model behind a file's exact mean, and the length scale to learn from."""

    variance: float
    scale: float | list[float]
    nu: float
    noise: float
    start: float | list[float] | None = None


SURVEYS = {
    "rio_magnetic": Survey(0.64, 0.00828, 1.5, 0.006, 0.05),
    "argo_2d": Survey(4.08, [264, 166], 0.5, 0.0142, [20, 10]),
    "argo_3d": Survey(0.406, [9.81, 5.25, 108], 1.5, 0.0104, [20, 10, 100]),
    "noaa_tmax": Survey(0.5, [10.8, 6.72, 2], 1.5, 0.0096, [5, 5, 5]),
} | {
    f"heaton_{name}": Survey(16.40771, 4 / 3, 0.5, noise)
    for name, noise in HEATON_NOISE.items()
}
# GPBoost takes many minutes on the fourth.
WITH_GPBOOST = ("rio_magnetic", "argo_2d", "argo_3d")


def watched(action: Callable[[], Any], repeats: int = 5) -> tuple[Any, float, int]:
    """Return a result, its seconds, and the number of its different warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, seconds = timed(action, repeats)
    return result, seconds, len({str(w.message) for w in caught})


def arrays(run: Run, name: str) -> dict[str, np.ndarray] | None:
    if not (path := run.data_file(f"{name}.npz")):
        return None
    return {key: values.astype(float) for key, values in np.load(path).items()}


def _fixed(run: Run, name: str, survey: Survey, rival: Callable | None) -> None:
    if not (data := arrays(run, name)):
        return
    X, y, Z = data["X_train"], data["y_train"], data["X_test"]
    offset, unit = (y.mean(), y.std()) if survey.start else (HEATON_MEAN, 1.0)
    scaled, exact = (y - offset) / unit, (data["exact_mean"] - offset) / unit
    kernel = survey.variance * Matern(survey.scale, nu=survey.nu)
    model = EFGPRegressor(kernel, alpha=survey.noise, optimizer=None)
    mean, seconds, warned = watched(lambda: model.fit(X, scaled).predict(Z))
    row = {"seconds": seconds, "error": rms(mean - exact) / scaled.std()}
    if rival:
        arguments = np.array(survey.scale), survey.nu, survey.variance, survey.noise
        (mean, _), seconds = timed(lambda: rival(X, scaled, Z, *arguments))
        row |= {
            "rival_seconds": seconds,
            "rival_error": rms(mean - exact) / scaled.std(),
        }
    run.record(work=f"{name}, fixed", N=len(y), **row, warnings=warned)


def _likelihood(run: Run, name: str, survey: Survey) -> None:
    """Time one likelihood with its gradient, beside the fit of the same kernel."""
    if not (data := arrays(run, name)):
        return
    kernel = survey.variance * Matern(survey.scale, nu=survey.nu)
    kernel += WhiteKernel(survey.noise)
    model = EFGPRegressor(kernel, optimizer=None, normalize_y=True)
    fit_seconds = timed(lambda: model.fit(data["X_train"], data["y_train"]))[1]
    _, seconds, warned = watched(
        lambda: model.log_marginal_likelihood(kernel.theta, True)
    )
    run.record(
        work=f"{name}, likelihood and gradient",
        seconds=seconds,
        fit_seconds=fit_seconds,
        nats_a_row=model.solver_info_["likelihood_standard_error"]
        / len(data["y_train"]),
        warnings=warned,
    )


def _gpboost(X: np.ndarray, y: np.ndarray, Z: np.ndarray, survey: Survey) -> np.ndarray:
    """Learn, then predict with variances: Vecchia's 20 neighbours and the defaults."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=X,
        cov_function="matern_ard" if np.ndim(survey.start) else "matern",
        cov_fct_shape=survey.nu,
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=(y - y.mean()) / y.std())
    return y.mean() + y.std() * model.predict(gp_coords_pred=Z, predict_var=True)["mu"]


def scores(mean: np.ndarray, std: np.ndarray, test: np.ndarray) -> dict[str, float]:
    z = (test - mean) / std
    ranked = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5
    return {
        "RMSE": rms(mean - test),
        "MAE": np.abs(mean - test).mean(),
        "CRPS": np.mean(std * ranked),
        "coverage": np.mean(np.abs(z) < 1.96),
    }


def learned(run: Run, name: str, kernel: Any, label: str = "") -> EFGPRegressor | None:
    """Learn and score; a run without a label is timed beside GPBoost."""
    if not (data := arrays(run, name)):
        return None
    X, y, Z, test = (data[key] for key in ("X_train", "y_train", "X_test", "y_test"))
    model = EFGPRegressor(kernel, normalize_y=True)
    (mean, std), seconds, warned = watched(
        lambda: model.fit(X, y).predict(Z, return_std=True)
    )
    row = {"seconds": seconds} | scores(mean, std, test)
    if name in WITH_GPBOOST and not label and find_spec("gpboost"):
        mean, seconds = timed(lambda: _gpboost(X, y, Z, SURVEYS[name]))
        row |= {"gpboost_seconds": seconds, "gpboost_RMSE": rms(mean - test)}
    run.record(
        work=f"{name}, {label or 'learned'}",
        **row,
        warnings=warned,
        kernel=str(model.kernel_),
    )
    return model


def _map(run: Run, model: EFGPRegressor) -> None:
    """A fresh model, so that it has no factors from earlier calls."""
    X, y = model.X_train_, model.y_train_
    fresh = EFGPRegressor(model.kernel_, optimizer=None).fit(X, y)
    axes = np.linspace(X.min(axis=0), X.max(axis=0), 1000).T
    Z = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    _, seconds, warned = watched(lambda: fresh.predict(Z, return_std=True))
    run.record(work="rio_magnetic, map with std", seconds=seconds, warnings=warned)


def run_surveys(run: Run) -> None:
    rival = runpy.run_path(str(run.rival))["posterior_mean"] if run.rival else None
    if rival:
        X = np.random.default_rng(0).random((600, 2))
        rival(X, X[:, 0], X, np.array(0.1), 0.5, 1.0, 0.1)
    for name, survey in list(SURVEYS.items())[: 1 if run.quick else None]:
        _fixed(run, name, survey, rival)
    if run.quick:
        return
    for name, survey in SURVEYS.items():
        if survey.start:
            _likelihood(run, name, survey)
            kernel = 1.0 * Matern(survey.start, nu=survey.nu) + WhiteKernel(0.05)
            if (model := learned(run, name, kernel)) and name == "rio_magnetic":
                _map(run, model)
    # A round guess from the box's size.
    kernel = 0.5 * Matern(1.0) + 0.2 * Matern(0.05, nu=0.5) + WhiteKernel(0.01)
    learned(run, "heaton_satellite", kernel)


def _exponential(count: int, ndim: int, scale: float, sigma: float) -> Problem:
    rng = np.random.default_rng(0)
    X, targets = rng.random((count, ndim)), rng.random((10_000, ndim))
    y = np.cos(2 * np.pi * X @ [3, 4, 2][:ndim] + 1.3) + rng.normal(0, sigma, count)
    return Problem(X, y, targets, 0.5, sigma, scale)


def peak_gib(action: Callable[[], Any]) -> float:
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**30


def run_rough(run: Run) -> None:
    """Matern 1/2 on uniform rows. Beyond 1-D the reference is our own, at tol=1e-5."""
    shrink = 100 if run.quick else 1
    for count, ndim, scale, sigma, checked in (
        (10**6, 1, 1e-4, 0.1, True),
        (10**6, 2, 0.1, 0.5, True),
        (10**5, 3, 0.1, 0.5, True),
        (10**7, 2, 0.1, 0.5, False),
        (10**6, 3, 0.1, 0.5, False),
    ):
        problem = _exponential(count // shrink, ndim, scale, sigma)

        def ours(tol: float = 1e-3, problem: Problem = problem) -> np.ndarray:
            model = EFGPRegressor(
                problem.kernel, sigma=problem.sigma, optimizer=None, tol=tol
            )
            return model.fit(problem.X, problem.y).predict(problem.targets)

        if checked:
            mean, seconds, warned = watched(ours)
            row = {"seconds": seconds, "warnings": warned, "GiB": peak_gib(ours)}
        else:
            start = time.perf_counter()
            row = {"GiB": peak_gib(ours), "seconds": time.perf_counter() - start}
        if ndim == 1 and find_spec("celerite2"):
            exact, row["celerite2_seconds"] = timed(lambda p=problem: celerite(p))
            row["ratio"] = seconds / row["celerite2_seconds"]
            row["error"] = rms(mean - exact) / problem.y.std()
        elif checked:
            row["error"] = rms(mean - ours(1e-5)) / problem.y.std()
        run.record(work=f"{ndim}-D", N=len(problem.y), **row)
