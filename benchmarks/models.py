"""Covariates, the globe, oscillators, space and time, rotation: learn, then predict.

Every start is a round guess. Test rows only score, after all choices are made.
"""

from functools import partial

import numpy as np
from scipy import linalg
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import Columns, EFGPRegressor, LonLat, Matern, Oscillator, Rotated

from . import lattice_gp
from .measure import Run
from .surveys import arrays, learned, peak_gib, scores, watched

OSCILLATORS = ((1.0, 1.0, 10.0), (0.5, 23.0, 3.0))
STARTS = {"rough guesses": (2.0, 10.0), "defaults": (1.0, 1.0)}


def _globe(run: Run) -> None:
    noise, days = WhiteKernel(0.05), Columns(Matern(100.0), [2])
    learned(run, "argo_2d", 1.0 * Matern([20.0, 10.0], nu=0.5) + noise, "in the plane")
    kernel = 1.0 * LonLat(Matern(2000.0, nu=0.5)) + noise
    if model := learned(run, "argo_2d", kernel, "on the globe"):
        axes = np.linspace(model.X_train_.min(axis=0), model.X_train_.max(axis=0), 500)
        Z = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)
        draws, seconds, warned = watched(lambda: model.sample_y(Z, 5), repeats=1)
        mean, std = model.predict(Z[::50], return_std=True)
        spread = np.std((draws[::50] - mean[:, None]) / std[:, None])
        run.record(
            work="argo_2d, five draws", seconds=seconds, spread=spread, warnings=warned
        )
    learned(run, "argo_3d", 1.0 * Matern([20.0, 10.0, 100.0]) + noise, "in the plane")
    kernel = 1.0 * Columns(LonLat(Matern(1000.0)), [0, 1]) * days + noise
    learned(run, "argo_3d", kernel, "on the globe")


def _memory(run: Run) -> None:
    """The peak of each call, apart from what earlier calls have left in the model."""
    rng, count = np.random.default_rng(0), 10**4 if run.quick else 10**5
    X, Z = rng.random((2, count, 22))
    y = np.sin(5 * X[:, 0]) + X[:, 2] + rng.normal(0, 0.1, count)
    kernel = 1.0 * Columns(Matern(0.1, nu=0.5), [0, 1]) + WhiteKernel(0.01)
    kernel += 1.0 * Columns(DotProduct(sigma_0_bounds="fixed"), range(2, 22))
    model = EFGPRegressor(kernel, optimizer=None, max_memory=4e8)
    calls = {
        "fit": lambda: model.fit(X, y),
        "std": lambda: model.predict(Z[:2000], return_std=True),
        "covariance": lambda: model.predict(Z[:20], return_cov=True),
        "gradient": lambda: model.log_marginal_likelihood(kernel.theta, True),
        "samples": lambda: model.sample_y(Z[:5000], 3),
    }
    peaks = {name: peak_gib(call) * 2**30 / 1e6 for name, call in calls.items()}
    run.record(work="20 covariates, peak MB for a limit of 400", N=count, **peaks)


def _covariates(run: Run) -> None:
    """Fifteen noisy covariates, a smooth one, and a factor of four levels."""
    rng, count = np.random.default_rng(0), 10**4 if run.quick else 10**6
    places, field = lattice_gp.draw(1.0 * Matern(0.1), count + 10_000)
    Z = np.column_stack(
        [
            rng.normal(size=(len(places), 15)),
            np.sin(40 * places[:, 0]) * np.cos(50 * places[:, 1]),
            np.eye(4)[rng.integers(4, size=len(places))],
        ]
    )
    X, effects = np.hstack([places, Z]), rng.normal(0, 0.5, 20)
    y = field + Z @ effects + rng.normal(0, 0.3, len(X))
    kernel = 0.5 * Columns(Matern(0.3), [0, 1]) + WhiteKernel(0.5)
    kernel += 1.0 * Columns(DotProduct(sigma_0_bounds="fixed"), range(2, 22))
    model = EFGPRegressor(kernel)
    (mean, std), seconds, warned = watched(
        lambda: model.fit(X[:count], y[:count]).predict(X[count:], return_std=True)
    )
    steps = np.hstack([np.full((21, 2), 0.5), np.eye(21, 20, -1)])
    found = model.predict(steps)
    errors = found[1:] - found[0] - effects
    # Only the differences between a factor's levels can be told from the field's mean.
    errors[-4:] -= errors[-4:].mean()
    run.record(
        work="20 covariates",
        N=count,
        seconds=seconds,
        **scores(mean, std, y[count:]),
        noisy_effects_worst=np.abs(np.delete(errors, 15)).max(),
        smooth_effect=abs(errors[15]),
        warnings=warned,
        kernel=str(model.kernel_),
    )


def _oscillation(
    times: np.ndarray, period: float, quality: float, rng: np.random.Generator
) -> np.ndarray:
    """Step the oscillator's equation of motion exactly, between sorted times."""
    drift = 2 * np.pi / period * np.array([[0, 1], [-1, -1 / quality]])
    moves = linalg.expm(np.diff(times)[:, None, None] * drift)
    values, vectors = np.linalg.eigh(np.eye(2) - moves @ moves.transpose(0, 2, 1))
    pushes = np.sqrt(np.abs(values)) * rng.standard_normal(values.shape)
    states = [rng.standard_normal(2)]
    for move, turn, push in zip(moves, vectors, pushes, strict=True):
        states.append(move @ states[-1] + turn @ push)
    return np.array(states)[:, 0]


def _oscillators(run: Run) -> None:
    rng, count = np.random.default_rng(0), 10**4 if run.quick else 10**5
    times = np.sort(rng.uniform(0, count / 50, count + 10_000))
    y = rng.normal(0, 0.3, len(times))
    for variance, period, quality in OSCILLATORS:
        y += np.sqrt(variance) * _oscillation(times, period, quality, rng)
    train, test = np.split(rng.permutation(len(times)), [count])
    X = times[:, None]
    for label, periods in STARTS.items():
        first, second = (1.0 * Oscillator(period) for period in periods)
        fit = partial(
            EFGPRegressor(first + second + WhiteKernel()).fit, X[train], y[train]
        )

        def task(fit: partial = fit) -> tuple:
            return (model := fit()), *model.predict(X[test], return_std=True)

        (model, mean, std), seconds, warned = watched(task)
        run.record(
            work=f"two oscillators, from {label}",
            N=count,
            seconds=seconds,
            **scores(mean, std, y[test]),
            warnings=warned,
            truth=OSCILLATORS,
            kernel=str(model.kernel_),
        )


def _space_and_time(run: Run) -> None:
    weather = Columns(Matern([5.0, 5.0]), [0, 1]) * Columns(Matern(5.0, nu=0.5), [2])
    season = Columns(ExpSineSquared(2.0, 365.25, periodicity_bounds="fixed"), [2])
    kernel = 0.5 * weather + 1.0 * season + WhiteKernel(0.05)
    learned(run, "noaa_tmax", kernel, "space x time + season")
    region, station = (Columns(Matern(km, nu=0.5), [0, 1]) for km in (200.0, 20.0))
    kernel = 0.5 * region * Columns(Matern(3.0, nu=0.5), [2]) + 0.2 * station
    learned(run, "pm10", kernel + WhiteKernel(0.05), "space x time + station")


def heaton_kernels() -> dict[str, object]:
    """A smooth term and a rough one, each round or else with an axis to learn."""
    wide, fine = Matern([1.0, 1.0]), Matern([0.05, 0.05], nu=0.5)
    pairs = {
        "round": (Matern(1.0), Matern(0.05, nu=0.5)),
        "stretched": (wide, fine),
        "rotated": (Rotated(wide), Rotated(fine)),
    }
    return {k: 0.5 * a + 0.2 * b + WhiteKernel(0.01) for k, (a, b) in pairs.items()}


def choose_for_heaton(run: Run, X: np.ndarray, y: np.ndarray) -> tuple:
    """Return the likeliest model's name, the model, and the seconds for them all."""
    results, total = [], 0.0
    for name, kernel in heaton_kernels().items():
        model = EFGPRegressor(kernel, normalize_y=True)
        _, learning, warned = watched(partial(model.fit, X, y))
        value, seconds, doubted = watched(model.log_marginal_likelihood, repeats=1)
        run.record(
            work=f"heaton_satellite, {name}",
            learn_seconds=learning,
            likelihood_seconds=seconds,
            likelihood=f"{value:.0f}",
            warnings=warned + doubted,
            kernel=str(model.kernel_),
        )
        results.append((value, name, model))
        total += learning + seconds
    return *max(results)[1:], total


def _heaton(run: Run) -> None:
    if not (data := arrays(run, "heaton_satellite")):
        return
    name, model, choosing = choose_for_heaton(run, data["X_train"], data["y_train"])
    predict = partial(model.predict, data["X_test"], return_std=True)
    (mean, std), seconds, warned = watched(predict, repeats=1)
    run.record(
        work=f"heaton_satellite, chosen: {name}",
        seconds=choosing + seconds,
        **scores(mean, std, data["y_test"]),
        warnings=warned,
    )


def run(run: Run) -> None:
    _covariates(run)
    _memory(run)
    _oscillators(run)
    if not run.quick:
        _globe(run)
        _space_and_time(run)
        _heaton(run)
