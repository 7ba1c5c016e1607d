"""Classes, counts and outliers: learn, then predict the test rows.

Every start is a round guess. GPBoost has its Vecchia approximation at the defaults.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import numpy as np
from scipy import stats
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from sklearn.metrics import log_loss, mean_poisson_deviance

from efgp_sklearn import (
    Columns,
    EFGPClassifier,
    EFGPGeneralizedRegressor,
    EFGPRegressor,
    Matern,
)

from . import lattice_gp
from .measure import Run, load_compiled_loops, timed
from .surveys import SURVEYS, arrays, watched

_TEST_ROWS, _DRAWS = 10_000, 4000


def _split(run: Run, name: str) -> list[np.ndarray] | None:
    data = arrays(run, name)
    return data and [data[key] for key in ("X_train", "y_train", "X_test", "y_test")]


def _clouds(run: Run) -> None:
    if not (data := _split(run, "modis_cloud")):
        return
    (X, y, Z, test), model = data, EFGPClassifier(1.0 * Matern(10.0))
    chances, seconds, warned = watched(lambda: model.fit(X, y).predict_proba(Z))
    row = {"seconds": seconds, "log_loss": log_loss(test, chances)}
    if find_spec("gpboost"):
        import gpboost

        def peer() -> tuple:
            theirs = gpboost.GPModel(
                gp_coords=X,
                cov_function="matern",
                cov_fct_shape=1.5,
                gp_approx="vecchia",
                likelihood="bernoulli_logit",
            )
            theirs.fit(y=y)
            return theirs, theirs.predict(gp_coords_pred=Z, predict_response=True)["mu"]

        (theirs, chances), seconds = timed(peer)
        row |= {"gpboost_seconds": seconds, "gpboost_log_loss": log_loss(test, chances)}
        row["gpboost_kernel"] = np.ravel(theirs.get_cov_pars()).round(2).tolist()
    run.record(work="modis_cloud", **row, warnings=warned, kernel=str(model.kernel_))


def _trees(run: Run) -> None:
    if not (data := _split(run, "bei_trees")):
        return
    X, y, Z, test = data
    kernel = 1.0 * Columns(Matern(50.0, nu=0.5), [0, 1])
    model = EFGPGeneralizedRegressor(kernel + Columns(DotProduct(0, "fixed"), [2, 3]))
    mean, seconds, warned = watched(lambda: model.fit(X, y).predict(Z))
    row = {
        "seconds": seconds,
        "deviance": mean_poisson_deviance(test, mean),
        "effects": model.effects_[2:].round(3).tolist(),
        "errors": np.sqrt(np.diag(model.effects_cov_))[2:].round(3).tolist(),
    }
    if find_spec("gpboost"):
        import gpboost

        design, new = (np.c_[np.ones(len(each)), each[:, 2:]] for each in (X, Z))

        def peer() -> tuple:
            theirs = gpboost.GPModel(
                gp_coords=X[:, :2],
                cov_function="exponential",
                gp_approx="vecchia",
                likelihood="poisson",
            )
            theirs.fit(y=y, X=design)
            given = {"gp_coords_pred": Z[:, :2], "X_pred": new}
            return theirs, theirs.predict(**given, predict_response=True)["mu"]

        (theirs, mean), seconds = timed(peer)
        effects, errors = np.asarray(theirs.get_coef(std_err=True))[:, 1:]
        row |= {
            "gpboost_seconds": seconds,
            "gpboost_deviance": mean_poisson_deviance(test, mean),
            "gpboost_effects": effects.round(3).tolist(),
            "gpboost_errors": errors.round(3).tolist(),
            "gpboost_kernel": np.ravel(theirs.get_cov_pars()).round(2).tolist(),
        }
    run.record(work="bei_trees", **row, warnings=warned, kernel=str(model.kernel_))


def _coverage(ranks: np.ndarray) -> dict[str, float]:
    """Return that of central intervals, from each test row's predicted rank."""
    return {f"coverage_{p}": np.mean(np.abs(ranks - 0.5) < p / 200) for p in (50, 95)}


def _blunders(run: Run) -> None:
    if not (data := _split(run, "rio_magnetic")):
        return
    (X, y, Z, test), field = data, 1.0 * Matern(SURVEYS["rio_magnetic"].start)
    centre, unit = y.mean(), y.std()
    y, test = (y - centre) / unit, (test - centre) / unit
    normal = EFGPRegressor(field + WhiteKernel(0.05))
    heavy = EFGPGeneralizedRegressor(field, "student_t")
    for name, model in ("Gaussian", normal), ("Student's t", heavy):
        (mean, std), seconds, warned = watched(
            lambda model=model: model.fit(X, y).predict(Z, return_std=True)
        )
        ranks = stats.norm.cdf(test, mean, std)
        if model is heavy:
            spread = np.sqrt(model.latent_mean_and_variance(Z)[1])
            nodes = stats.t.ppf(
                (np.arange(_DRAWS) + 0.5) / _DRAWS, model.degrees_of_freedom
            )
            ranks = stats.norm.cdf(
                test, mean + model.scale_ * nodes[:, None], spread
            ).mean(0)
        run.record(
            work=f"rio_magnetic, {name}",
            seconds=seconds,
            MAE=unit * np.abs(mean - test).mean(),
            median_error=unit * np.median(np.abs(mean - test)),
            **_coverage(ranks),
            warnings=warned,
            kernel=str(model.kernel_),
        )


def _classify(X: np.ndarray, y: np.ndarray) -> dict:
    """Learn from all rows but the last few. The peak is that of the whole process."""
    load_compiled_loops()
    model, (train, test) = (
        EFGPClassifier(1.0 * Matern(0.3)),
        np.split(np.arange(len(y)), [-_TEST_ROWS]),
    )
    chances, seconds, warned = watched(
        lambda: model.fit(X[train], y[train]).predict_proba(X[test]), 1
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "peak_GB": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "log_loss": log_loss(y[test], chances),
        "warnings": warned,
        "kernel": str(model.kernel_),
    }


def _many_rows(run: Run) -> None:
    truth, context = 4.0 * Matern(0.1), multiprocessing.get_context("forkserver")
    for count in (10**4,) if run.quick else (10**5, 10**6, 3 * 10**6):
        X, field = lattice_gp.draw(truth, count + _TEST_ROWS)
        y = np.random.default_rng(1).logistic(field) > 0
        with ProcessPoolExecutor(1, context) as pool:
            found = pool.submit(_classify, X, y).result()
        run.record(work="binary rows", N=count, **found, truth=str(truth))


def run(run: Run) -> None:
    _many_rows(run)
    if not run.quick:
        _blunders(run)
        _trees(run)
        _clouds(run)
