"""What an analyst reports: cross-validation, summaries, slopes, averages and nu.

Each time is that of a first call on a newly fitted model.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from efgp_sklearn import RBF, Columns, EFGPRegressor, LonLat, Matern

from .measure import Run, rms, timed
from .problems import lattice, wave_rows
from .series import starts
from .surveys import SURVEYS, arrays, watched

_CHECKED_ROWS, _REFERENCE_TOL = 40, 1e-5
_NU_BOUNDS = 0.2, 5.0


def _first_call(
    model: EFGPRegressor, X: np.ndarray, y: np.ndarray, call: Callable[..., Any]
) -> tuple[Any, float, int]:
    """Return `watched` of a call on a fresh fit; of quick ones, the best of three."""
    each: list[tuple[Any, float, int]] = []
    while len(each) < 3 and sum(found[1] for found in each) < 4:
        fresh = clone(model).fit(X, y)
        each.append(watched(lambda fresh=fresh: call(fresh), 1))
    return min(each, key=lambda found: found[1])


def _survey(run: Run, name: str) -> tuple[EFGPRegressor, np.ndarray, np.ndarray] | None:
    if not (data := arrays(run, name)):
        return None
    survey, y = SURVEYS[name], data["y_train"]
    kernel = survey.variance * Matern(survey.scale, nu=survey.nu)
    model = EFGPRegressor(kernel + WhiteKernel(survey.noise), optimizer=None)
    return model, data["X_train"], (y - y.mean()) / y.std()


def _leave_one_out(run: Run, name: str) -> None:
    """The reference is our own fit without a few rows, which lie far apart."""
    if not (given := _survey(run, name)):
        return
    model, X, y = given
    fit_seconds = timed(lambda: model.fit(X, y))[1]
    (mean, std), seconds, warned = _first_call(*given, lambda m: m.leave_one_out(True))
    out = np.random.default_rng(0).permutation(len(y))[:_CHECKED_ROWS]
    others = clone(model).set_params(tol=_REFERENCE_TOL)
    others.fit(np.delete(X, out, axis=0), np.delete(y, out))
    expected, spread = others.predict(X[out], return_std=True)
    run.record(
        work=f"{name}, leave one out",
        seconds=seconds,
        fit_seconds=fit_seconds,
        error_in_stds=rms((mean[out] - expected) / spread),
        worst_std_error=np.abs(std[out] / spread - 1).max(),
        warnings=warned,
    )


def _housing_kernel() -> Any:
    field = 0.1 * Columns(LonLat(Matern(20.0, nu=0.5)), [0, 1])
    return field + Columns(DotProduct(15, "fixed"), range(2, 8)) + WhiteKernel(0.05)


def _summary(run: Run, name: str, kernel: Any, normalize: bool) -> None:
    if not (data := arrays(run, name)):
        return
    X, y = data["X_train"], data["y_train"]
    learned = EFGPRegressor(kernel, normalize_y=normalize)
    learned = watched(lambda: learned.fit(X, y), 1)[0]
    model = EFGPRegressor(learned.kernel_, optimizer=None, normalize_y=normalize)
    text, seconds, warned = _first_call(model, X, y, EFGPRegressor.summary)
    print(text)
    run.record(work=f"{name}, summary", N=len(y), seconds=seconds, warnings=warned)


def _effects_by_gpboost(run: Run) -> None:
    """Both learn an exponential kernel in degrees; GPBoost's effects have no prior."""
    if not (find_spec("gpboost") and (data := arrays(run, "housing"))):
        return
    import gpboost

    X, y = data["X_train"], data["y_train"]
    field = 0.1 * Columns(Matern(0.2, nu=0.5), [0, 1]) + WhiteKernel(0.05)
    model = EFGPRegressor(field + Columns(DotProduct(15, "fixed"), range(2, 8)))
    effects, seconds, warned = watched(lambda: model.fit(X, y).effects_[2:], 1)
    errors = np.sqrt(np.diag(model.effects_cov_))[2:]
    peer = gpboost.GPModel(
        gp_coords=X[:, :2], cov_function="exponential", gp_approx="vecchia"
    )
    design = np.column_stack([np.ones(len(y)), X[:, 2:]])
    peer_seconds = timed(lambda: peer.fit(y=y, X=design), 1)[1]
    theirs, their_errors = np.asarray(peer.get_coef(std_err=True))[:, 1:]
    run.record(
        work="housing, effects",
        seconds=seconds,
        gpboost_seconds=peer_seconds,
        worst_gap_in_errors=np.abs((effects - theirs) / their_errors).max(),
        worst_ratio_of_errors=np.exp(np.abs(np.log(errors / their_errors)).max()),
        warnings=warned,
    )


def _map_of(X: np.ndarray, side: int) -> np.ndarray:
    return X.min(axis=0) + np.ptp(X, axis=0) * lattice(side, 2)


def _slopes(
    run: Run, name: str, model: EFGPRegressor, X: np.ndarray, y: np.ndarray
) -> None:
    """The reference is differences of our own fit at a far smaller tol."""
    Z, seconds = _map_of(X, 100 if run.quick else 1000), {}
    for key, call in {
        "predict": lambda m: m.predict(Z),
        "with_std": lambda m: m.predict(Z, return_std=True),
        "slopes": lambda m: m.predict_gradient(Z),
        "slopes_with_std": lambda m: m.predict_gradient(Z, return_std=True),
    }.items():
        found, seconds[key], warned = _first_call(model, X, y, call)
    some, finer = slice(None, None, 997), clone(model).set_params(tol=1e-7).fit(X, y)
    steps = np.diag(1e-5 * np.ptp(X, axis=0))
    changes = [finer.predict(Z[some] + s) - finer.predict(Z[some] - s) for s in steps]
    gaps = found[0][some] - np.transpose(changes) / (2 * np.diag(steps))
    error = rms(gaps / found[1][some])
    run.record(work=f"{name}, slopes", **seconds, error_in_stds=error, warnings=warned)


def _averages(run: Run, model: EFGPRegressor, X: np.ndarray, y: np.ndarray) -> None:
    """The reference is the spread of our own draws' averages, on a coarser map."""
    Z, coarse = _map_of(X, 1000), _map_of(X, 250)
    draws = clone(model).fit(X, y).sample_y(coarse, 20, noise=False)
    for count in 1, 10:

        def blocks(points: np.ndarray, count: int = count) -> np.ndarray:
            unit = (points - X.min(axis=0)) / np.ptp(X, axis=0)
            return np.minimum(unit * count, count - 1).astype(int) @ [count, 1]

        _, seconds, warned = _first_call(
            model, X, y, lambda m, b=blocks: m.predict_average(Z, b(Z), return_std=True)
        )
        labels = blocks(coarse)
        mean, std = model.fit(X, y).predict_average(coarse, labels, return_std=True)
        drawn = [np.bincount(labels, each) / np.bincount(labels) for each in draws.T]
        run.record(
            work=f"rio_magnetic, {count**2} averages of a map",
            seconds=seconds,
            spread_of_draws=rms((drawn - mean) / std),
            warnings=warned,
        )


def _smoothness(run: Run, name: str) -> None:
    if not (data := arrays(run, name)):
        return
    survey, row = SURVEYS[name], {}
    fixed = {str(nu): (nu, "fixed") for nu in (0.5, 1.5, 2.5)}
    for key, (nu, bounds) in (fixed | {"free": (survey.nu, _NU_BOUNDS)}).items():
        kernel = 1.0 * Matern(survey.start, nu=nu, nu_bounds=bounds) + WhiteKernel(0.05)
        model = EFGPRegressor(kernel, normalize_y=True)
        _, row[f"seconds_{key}"], warned = watched(
            lambda model=model: model.fit(data["X_train"], data["y_train"]), 1
        )
        row[f"likelihood_{key}"] = round(model.log_marginal_likelihood())
    run.record(work=f"{name}, nu", nu=model.kernel_.k1.k2.nu, **row, warnings=warned)


def _coverage(run: Run) -> None:
    """Learn from exact draws, and count the intervals that hold the truth."""
    truth, rng = 1.0 * Matern(0.04) + WhiteKernel(0.1), np.random.default_rng(0)
    X, covered = rng.random((2500, 2)), []
    factor = np.linalg.cholesky(truth(X))
    for _ in range(4 if run.quick else 100):
        model = EFGPRegressor(truth, method="split")
        model.fit(X, factor @ rng.standard_normal(len(X)))
        errors = np.sqrt(np.diag(model.theta_cov_))
        covered.append(np.abs(model.kernel_.theta - truth.theta) < 1.96 * errors)
    amplitude, scale, noise = np.mean(covered, axis=0)
    run.record(
        work="95% intervals of theta", amplitude=amplitude, scale=scale, noise=noise
    )


def run(run: Run) -> None:
    X, y = wave_rows(10**4 if run.quick else 10**6, (3.0, 4.0), 0.3)
    _slopes(run, "RBF", EFGPRegressor(RBF(0.1), sigma=0.3, optimizer=None), X, y)
    _coverage(run)
    if run.quick:
        return
    for name in (name for name, survey in SURVEYS.items() if survey.start):
        _leave_one_out(run, name)
    _summary(run, "housing", _housing_kernel(), normalize=False)
    _summary(run, "births", starts()["births"], normalize=True)
    _effects_by_gpboost(run)
    if rio := _survey(run, "rio_magnetic"):
        _slopes(run, "rio_magnetic", *rio)
        _averages(run, *rio)
    for name in "argo_2d", "rio_magnetic":
        _smoothness(run, name)
