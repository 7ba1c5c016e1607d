"""Whole tasks: fixed kernels, learning, uncertainty, and the Mauna Loa record."""

import csv
import time
from functools import partial

import numpy as np
from scipy import linalg
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import (
    ExpSineSquared,
    RationalQuadratic,
    WhiteKernel,
)

from efgp_sklearn import RBF, EFGPRegressor, Matern

from . import lattice_gp
from .measure import Run, measure, rms, timed
from .problems import dense_posterior, kernel_name, reference, wave


def _fixed_kernels(run: Run) -> None:
    shrink = 20 if run.quick else 1
    for work, problem, tol, reference_tol in (
        (
            "2-D Matern 3/2",
            wave(10**5 // shrink, (4.0, 3.0), 1.5, 0.5, 100),
            1e-3,
            1e-6,
        ),
        ("large case", wave(10**7 // shrink**2, (3.0, 4.0), 1.5, 0.1, 100), 4e-4, 6e-5),
        (
            "4-D RBF",
            wave(10**5 // shrink, (1.0, 0.5, 0.5, 1.0), np.inf, 0.3, 10, 0.3),
            1e-2,
            1e-4,
        ),
    ):
        truth, doubt = reference(run, problem, reference_tol)
        point = measure(problem.ours, tol, truth)
        run.record(
            work=work,
            N=len(problem.y),
            tol=tol,
            seconds=point.seconds,
            error=point.error,
            reference_doubt=doubt,
        )


def _learning(run: Run) -> None:
    rng = np.random.default_rng(0)
    count = 10**4 if run.quick else 10**6
    targets = rng.random((count // 10, 2))
    for nu in (np.inf, 1.5):
        true = C(1.0) * (RBF(0.1) if np.isinf(nu) else Matern(0.1)) + WhiteKernel(0.01)
        X, y = lattice_gp.draw(true.k1, count)
        y += rng.normal(0, 0.1, count)
        errors = lattice_gp.standard_errors(true, count)
        for factor in (5, 0.2):
            model = EFGPRegressor(true.clone_with_theta(true.theta + np.log(factor)))
            seconds = timed(partial(model.fit, X, y))[1]
            learned = np.exp(model.kernel_.theta).round(4).tolist()
            run.record(
                work=f"learn {kernel_name(nu)}",
                N=len(X),
                start=factor,
                seconds=seconds,
                truth=[1, 0.1, 0.01],
                learned=learned,
                deviations=((model.kernel_.theta - true.theta) / errors)
                .round(1)
                .tolist(),
            )
        start = time.perf_counter()
        model.predict(targets, return_std=True)
        seconds = time.perf_counter() - start
        errors = _std_errors(model, X, nu)
        run.record(
            work=f"std {kernel_name(nu)}",
            targets=len(targets),
            seconds=seconds,
            checked_points=len(errors),
            median_error=np.median(errors),
            worst_error=errors.max(),
        )
        seconds = timed(partial(model.sample_y, X))[1]
        run.record(work=f"sample {kernel_name(nu)}", targets=len(X), seconds=seconds)


def _std_errors(model: EFGPRegressor, X: np.ndarray, nu: float) -> np.ndarray:
    """Return the relative errors of the latent std, inside the box and at its edges."""
    given = model.kernel_.k1, X, (noise := model.kernel_.k2.noise_level)
    points = np.vstack(patches := lattice_gp.patches())
    if np.isinf(nu):
        expected = lattice_gp.variance_by_eigenfunctions(*given, points)
    else:
        expected = np.hstack(
            [lattice_gp.variance_by_nearest(*given, p) for p in patches]
        )
    found = model.predict(points, return_std=True)[1] ** 2 - noise
    return np.abs(np.sqrt(found / expected) - 1)


def run_mauna_loa(run: Run) -> None:
    """scikit-learn's example model on every daily row, against the dense exact GP."""
    if not (path := run.data_file("co2-ppm-daily.csv")):
        return
    with path.open() as file:
        dates, values = zip(*list(csv.reader(file))[1:], strict=True)
    days = (np.array(dates, "datetime64[D]") - np.datetime64("1958")).astype(float)
    step = 10 if run.quick else 1
    X, y = 1958 + days[::step, None] / 365.2425, np.array(values, float)[::step]
    y -= y.mean()
    kernel = (
        50.0**2 * RBF(50.0)
        + 2.0**2 * RBF(100.0) * ExpSineSquared(1.0, 1.0, periodicity_bounds="fixed")
        + 0.5**2 * RationalQuadratic(1.0, 1.0)
        + 0.1**2 * RBF(0.1)
        + WhiteKernel(0.1**2)
    )
    model = EFGPRegressor(kernel, method="efgp")
    seconds = timed(lambda: model.fit(X, y))[1]
    factor, duals = dense_posterior(model.kernel_, X, y, model.alpha)
    exact = (
        -y @ duals / 2 - np.log(np.diag(factor)).sum() - len(y) / 2 * np.log(2 * np.pi)
    )
    run.record(
        work="Mauna Loa, learned",
        N=len(y),
        seconds=seconds,
        likelihood=f"{model.log_marginal_likelihood_value_:.1f}",
        exact_likelihood=f"{exact:.1f}",
        kernel=str(model.kernel_),
    )
    for span, ends in (
        ("record", (X.min(), X.max())),
        ("forecast", (X.max(), X.max() + 10)),
    ):
        Z = np.linspace(*ends, 500)[:, None]
        mean, std = model.predict(Z, return_std=True)
        cross = model.kernel_(X, Z)
        whitened = linalg.solve_triangular(
            factor, cross, lower=True, check_finite=False
        )
        errors = np.abs(
            std / np.sqrt(model.kernel_.diag(Z) - np.sum(whitened**2, axis=0)) - 1
        )
        run.record(
            work=f"Mauna Loa, {span}",
            error_over_std=rms(mean - duals @ cross) / y.std(),
            std_error_median=np.median(errors),
            std_error_worst=errors.max(),
        )


def run(run: Run) -> None:
    _fixed_kernels(run)
    _learning(run)
