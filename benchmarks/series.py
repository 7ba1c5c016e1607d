"""Time series: beside celerite2, on real records, in streams, and by their length.

Compiled loops are loaded before any clock starts. Test rows only score.
"""

import time
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import optimize
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import RBF, Columns, EFGPRegressor, Matern, Oscillator

from .measure import Run, rms, timed
from .surveys import arrays, peak_gib, scores, watched

TWO_OSCILLATORS = (
    0.07 * Oscillator(2.7, 0.74) + 5e-4 * Oscillator(0.17, 0.7) + WhiteKernel(6e-4)
)
_CALLS = 30


def _season(shape: float, period: float) -> ExpSineSquared:
    return ExpSineSquared(shape, period, periodicity_bounds="fixed")


def starts() -> dict[str, Any]:
    """Return a kernel of round guesses for each record."""
    star = 0.07 * Oscillator(3.5, 3) + 0.007 * Oscillator(
        0.5, 0.7, quality_bounds="fixed"
    )
    tides = 0.01 * Oscillator(12.42, 100) + 0.01 * Oscillator(23.93, 100)
    tides += 0.001 * Oscillator(25.82, 100)
    tides += 0.003 * Oscillator(500, 0.5, quality_bounds="fixed")
    days = 0.3 * RBF(1000.0) + 0.02 * RBF(20.0) + 0.5 * _season(1.0, 7.0) * RBF(3000.0)
    days += 0.1 * _season(1.0, 365.25) * RBF(5000.0)
    holidays = 1.0 * Columns(DotProduct(0, "fixed"), range(1, 13))
    hours = 1.0 * _season(0.5, 24.0) + 0.3 * _season(0.1, 168.0) + 0.1 * RBF(1000.0)
    hours += 0.05 * Matern(5.0)
    weather = 0.1 * Columns(DotProduct(0, "fixed"), range(1, 6))
    return {
        "kepler": star + WhiteKernel(1e-3, (1e-8, 1)),
        "tides": tides + WhiteKernel(1e-4),
        "births": Columns(days, [0]) + holidays + WhiteKernel(0.05),
        "bike_hourly": Columns(hours, [0]) + weather + WhiteKernel(0.05),
    }


class Celerite:
    """celerite2 for a sum of oscillators and a WhiteKernel, by the same theta."""

    def __init__(self, kernel: Any, X: np.ndarray, y: np.ndarray, alpha: Any) -> None:
        import celerite2

        order = np.argsort(X[:, 0])
        self.times, self.y = X[order, 0], y[order]
        self.alpha = np.broadcast_to(alpha, len(y))[order]
        parameters, values = kernel.hyperparameters, kernel.get_params()
        self.values = np.array([values[each.name] for each in parameters], float)
        self.free = np.array([not each.fixed for each in parameters])
        self.term = celerite2.terms.SHOTerm
        self.process = celerite2.GaussianProcess(self.term(sigma=1, rho=1, Q=1))

    def likelihood(self, theta: np.ndarray) -> float:
        self.values[self.free] = np.exp(theta)
        each = self.values[:-1].reshape(-1, 3)
        first, *rest = (self.term(sigma=v**0.5, rho=p, Q=q) for v, p, q in each)
        self.process.kernel = sum(rest, first)
        diagonal = self.alpha + self.values[-1]
        self.process.compute(self.times, diag=diagonal, check_sorted=False, quiet=True)
        return self.process.log_likelihood(self.y)


def _median_seconds(calls: list, arguments: np.ndarray) -> list[float]:
    """Time each call in turn at every argument, so that all meet the same machine."""
    times = np.empty((len(arguments), len(calls)))
    for row, argument in zip(times, arguments, strict=True):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call(argument)
            row[index] = time.perf_counter() - start
    return np.median(times, axis=0).tolist()


def _star(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return uneven times as dense as Kepler's, and a draw of the two oscillators."""
    X = np.sort(np.random.default_rng(0).uniform(0, count / 49, (count, 1)), axis=0)
    if not find_spec("celerite2"):
        return X, EFGPRegressor(TWO_OSCILLATORS).sample_y(X)[:, 0]
    peer = Celerite(TWO_OSCILLATORS, X, X[:, 0], 0.0)
    peer.likelihood(TWO_OSCILLATORS.theta)
    return X, peer.process.dot_tril(np.random.default_rng(1).standard_normal(count))


def _likelihood(run: Run, name: str, X: np.ndarray, y: np.ndarray, alpha: Any) -> None:
    kernel = TWO_OSCILLATORS
    model = EFGPRegressor(kernel, alpha=alpha, optimizer=None).fit(X, y)
    peer = Celerite(kernel, X, y, alpha)
    thetas = kernel.theta + np.random.default_rng(0).normal(0, 0.05, (_CALLS, 7))
    calls = [model.log_marginal_likelihood, peer.likelihood]
    ours, theirs = _median_seconds(calls, thetas)
    gap = max(abs(calls[0](theta) - calls[1](theta)) for theta in thetas[:3])
    run.record(
        work=f"likelihood, {name}",
        N=len(y),
        seconds=ours,
        celerite2_seconds=theirs,
        ratio=ours / theirs,
        nats_a_row=gap / len(y),
        refit_seconds=timed(lambda: model.fit(X, y))[1],
    )


def _learning(run: Run, name: str, data: dict[str, np.ndarray]) -> EFGPRegressor:
    """celerite2 has no gradient without JAX or PyMC, so L-BFGS-B takes differences."""
    kernel, X, y = starts()[name], data["X_train"], data["y_train"]
    alpha = data["error_train"] ** 2 if "error_train" in data else 1e-10
    y = y - y.mean()
    model, seconds, warned = watched(
        lambda: EFGPRegressor(kernel, alpha=alpha).fit(X, y)
    )
    peer = Celerite(kernel, X, y, alpha)
    given = {"method": "L-BFGS-B", "bounds": kernel.bounds}
    found, theirs, _ = watched(
        lambda: optimize.minimize(lambda t: -peer.likelihood(t), kernel.theta, **given)
    )
    run.record(
        work=f"learning, {name}",
        seconds=seconds,
        celerite2_seconds=theirs,
        ratio=seconds / theirs,
        gain_in_nats=peer.likelihood(model.kernel_.theta) + found.fun,
        warnings=warned,
        kernel=str(model.kernel_),
    )
    return model


def _bands(run: Run, model: EFGPRegressor) -> None:
    """Both start from a fitted model, which has not predicted yet."""
    X, y, kernel = model.X_train_, model.y_train_, model.kernel_
    peer, Z = Celerite(kernel, X, y, model.alpha), np.linspace(X.min(), X.max(), 2000)
    peer.likelihood(kernel.theta)
    fresh = [
        EFGPRegressor(kernel, alpha=model.alpha, optimizer=None).fit(X, y)
        for _ in range(5)
    ]
    (mean, std), seconds = timed(
        lambda: fresh.pop().predict(Z[:, None], return_std=True)
    )
    exact, theirs = timed(lambda: peer.process.predict(peer.y, Z, return_var=True))
    run.record(
        work="mean and std, kepler",
        seconds=seconds,
        celerite2_seconds=theirs,
        speed_up=theirs / seconds,
        error=rms(mean - exact[0]) / y.std(),
        std_error=np.abs(std / np.sqrt(exact[1] + kernel.k2.noise_level) - 1).max(),
    )


def _forecast(run: Run, name: str) -> None:
    if not (data := arrays(run, name)):
        return
    model, Z = EFGPRegressor(starts()[name], normalize_y=True), data["X_test"]

    def task() -> tuple:
        model.fit(data["X_train"], data["y_train"]).predict_components(Z)
        return model.predict(Z, return_std=True)

    (mean, std), seconds, warned = watched(task)
    run.record(
        work=f"learn, forecast and components, {name}",
        N=len(data["y_train"]),
        seconds=seconds,
        **scores(mean, std, data["y_test"]),
        likelihood=f"{model.log_marginal_likelihood():.1f}",
        warnings=warned,
        kernel=str(model.kernel_),
    )


def _stream(run: Run, name: str, kernel: Any) -> None:
    """Hourly rows, twelve at a time, and a forecast of the next day."""
    X = np.arange(20_000.0 + 12 * _CALLS)[:, None]
    y = np.sin(X[:, 0] / 40) + np.sin(np.pi * X[:, 0] / 12) ** 3
    y += np.random.default_rng(0).normal(0, 0.1, len(y))
    options = {"sigma": 0.1, "optimizer": None}
    model = EFGPRegressor(kernel, domain=[[0, np.inf]], **options)
    model.partial_fit(X[:20_000], y[:20_000]).predict(X[20_000:20_024], return_std=True)

    def step(end: int) -> tuple:
        model.partial_fit(X[end - 12 : end], y[end - 12 : end])
        return model.predict(X[:24] + end, return_std=True)

    (seconds,) = _median_seconds([step], np.arange(20_012, len(X) + 1, 12))
    whole = EFGPRegressor(kernel, tol=1e-5, **options).fit(X, y)
    gaps = model.predict(X[:24] + len(X)) - whole.predict(X[:24] + len(X))
    run.record(work=f"stream, {name}", seconds=seconds, error=rms(gaps) / y.std())


def _scaling(run: Run, name: str, kernel: Any, count: int) -> None:
    X, y = _star(count)
    Z = np.linspace(X.min(), X.max(), count // 10)[:, None]

    def task() -> None:
        model = EFGPRegressor(kernel, optimizer=None, method="line").fit(X, y)
        model.predict(Z, return_std=True), model.sample_y(Z)
        model.log_marginal_likelihood(kernel.theta, eval_gradient=True)

    _, seconds, warned = watched(task)
    run.record(
        work=f"every result, {name}",
        N=count,
        seconds=seconds,
        GiB=peak_gib(task),
        warnings=warned,
    )


def _beside_celerite(run: Run) -> None:
    for count in (10**4,) if run.quick else (10**5, 10**6):
        _likelihood(run, "simulated", *_star(count), 1e-10)
    if data := arrays(run, "kepler"):
        given = data["X_train"], data["y_train"], data["error_train"] ** 2
        _likelihood(run, "kepler", *given)
        _bands(run, _learning(run, "kepler", data))
    if data := arrays(run, "tides"):
        _learning(run, "tides", data)


def run(run: Run) -> None:
    if find_spec("celerite2"):
        _beside_celerite(run)
    else:
        run.record(work="celerite2", skipped="not installed")
    seasons = _season(0.5, 24.0) * RBF(5000.0) + 0.3 * _season(0.1, 168.0)
    _stream(run, "Matern 3/2", Matern(60.0))
    _stream(run, "with a drifting day and a week", Matern(60.0) + seasons)
    mixed = TWO_OSCILLATORS + 0.01 * _season(1.0, 1.0) + 0.01 * RBF(0.5)
    for name, kernel in (
        ("oscillators", TWO_OSCILLATORS),
        ("with a season and an RBF", mixed),
    ):
        for count in (10**3, 10**4) if run.quick else (10**5, 10**6):
            _scaling(run, name, kernel, count)
    for name in () if run.quick else ("births", "bike_hourly"):
        _forecast(run, name)
