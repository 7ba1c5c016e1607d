"""Timing, errors and the record of a run."""

import json
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import ExpSineSquared, WhiteKernel

from efgp_sklearn import Columns, EFGPRegressor, Matern

PACKAGES = (
    "efgp-sklearn numpy scipy scikit-learn finufft numba gpytorch gpboost celerite2"
)


def load_compiled_loops() -> None:
    """Compile the loops or read them from the cache, so that no clock counts that."""
    X = np.random.default_rng(0).random((5100, 2))
    kernel = 1.0 * Matern(0.1, nu=0.5) + WhiteKernel(0.01)
    model = EFGPRegressor(kernel, optimizer=None, method="efgp").fit(X, X[:, 0])
    model.predict(X[:10], return_std=True)
    # A product over columns has its neighbours chosen greedily.
    kernel = Columns(Matern(0.1), [0]) * Columns(Matern(0.1), [1]) + WhiteKernel(0.1)
    model = EFGPRegressor(kernel, optimizer=None, method="split").fit(X[:99], X[:99, 0])
    model.predict(X[:10], return_std=True), model.log_marginal_likelihood()
    X = np.random.default_rng(0).random((10**6, 1))
    model = EFGPRegressor(Matern(), sigma=1.0, optimizer=None, method="weight_space")
    model.fit(X, X[:, 0])
    kernel = (
        1.0 * Matern() + ExpSineSquared(periodicity_bounds="fixed") + WhiteKernel(0.1)
    )
    model = EFGPRegressor(kernel, optimizer=None, method="line").fit(X[:99], X[:99, 0])
    (
        model.predict(X[:10], return_cov=True),
        model.log_marginal_likelihood(kernel.theta, True),
    )


def timed(action: Callable[[], Any], repeats: int = 5) -> tuple[Any, float]:
    """Return a result and its seconds: the best of some runs, if they are short."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < 2:
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return result, min(times)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass(frozen=True)
class Point:
    """One setting of one method."""

    setting: Any
    seconds: float
    error: float
    warned: bool


def measure(
    method: Callable[[Any], np.ndarray], setting: Any, truth: np.ndarray
) -> Point:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        found, seconds = timed(lambda: method(setting))
    warned = any(issubclass(w.category, ConvergenceWarning) for w in caught)
    return Point(setting, seconds, rms(found - truth), warned)


def sweep(
    method: Callable[[Any], np.ndarray],
    settings: Iterable[Any],
    truth: np.ndarray,
    patience: float = np.inf,
    enough: float = 0.0,
) -> list[Point]:
    """Try ever finer settings, until one takes too long or is accurate enough."""
    points = []
    for setting in settings:
        points.append(measure(method, setting, truth))
        if points[-1].seconds > patience or points[-1].error <= enough:
            break
    return points


def _machine() -> dict[str, Any]:
    versions = {}
    for name in PACKAGES.split():
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "missing"
    system = {"machine": platform.machine(), "python": platform.python_version()}
    return system | {"cores": os.cpu_count(), "packages": versions}


@dataclass
class Run:
    """One suite's options and results, which are saved as they come."""

    name: str
    quick: bool
    data: Path | None
    out: Path
    rival: Path | None = None
    patience: float = 1.0
    first_seed: int | None = None
    rows: list[dict[str, Any]] = field(default_factory=list)

    def record(self, **row: Any) -> None:
        row = {
            k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()
        }
        self.rows.append(row)
        print(self.name, *(f"{k}={v}" for k, v in row.items()), sep="  ", flush=True)
        head = json.dumps({"quick": self.quick} | _machine())
        lines = [head, *map(json.dumps, self.rows)]
        (self.out / f"{self.name}.jsonl").write_text("\n".join(lines) + "\n")

    def kept(
        self, key: object, solve: Callable[[], tuple[np.ndarray, float]]
    ) -> tuple[np.ndarray, float]:
        """Return a reference and its doubt. They take minutes, so they stay on disk."""
        path = self.out / "references" / f"{joblib.hash(key)}.npz"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            mean, doubt = solve()
            np.savez(path, mean=mean, doubt=doubt)
        with np.load(path) as saved:
            return saved["mean"], float(saved["doubt"])

    def data_file(self, name: str) -> Path | None:
        if self.data and (self.data / name).exists():
            return self.data / name
        self.record(work=name, skipped="not found; pass --data")
        return None
