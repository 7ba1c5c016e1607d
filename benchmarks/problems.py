"""The regression problems, and references for their posterior means."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import linalg
from sklearn.gaussian_process.kernels import Kernel
from threadpoolctl import threadpool_limits

from efgp_sklearn import RBF, EFGPRegressor, Matern

from .measure import Run

HEATON_MEAN = 44.49105
HEATON_NOISE = {"satellite": 0.81, "simulated": 0.05}


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    y: np.ndarray
    targets: np.ndarray
    nu: float
    sigma: float
    scale: float = 0.1
    variance: float = 1.0
    keep_rows: bool = True

    @property
    def kernel(self) -> Kernel:
        shape = RBF(self.scale) if np.isinf(self.nu) else Matern(self.scale, nu=self.nu)
        return shape if self.variance == 1 else self.variance * shape

    def model(self, tol: float, **options: object) -> EFGPRegressor:
        options = {"method": "efgp", "optimizer": None} | options
        options.setdefault("copy_X_train", self.keep_rows)
        return EFGPRegressor(self.kernel, sigma=self.sigma, tol=tol, **options)

    def ours(self, tol: float, **options: object) -> np.ndarray:
        return self.model(tol, **options).fit(self.X, self.y).predict(self.targets)


def kernel_name(nu: float) -> str:
    return "RBF" if np.isinf(nu) else f"Matern {round(2 * nu)}/2"


def wave_rows(
    count: int, frequency: tuple[float, ...], sigma: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the paper's data: a noisy plane wave, uniform in the unit cube."""
    rng = np.random.default_rng(seed)
    X = rng.random((count, len(frequency)))
    return X, np.cos(2 * np.pi * (X @ frequency) + 1.3) + rng.normal(0, sigma, count)


def lattice(side: int, ndim: int) -> np.ndarray:
    axes = [np.arange(side) / side] * ndim
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, ndim)


def wave(
    count: int,
    frequency: tuple[float, ...],
    nu: float,
    sigma: float,
    side: int,
    scale: float = 0.1,
) -> Problem:
    X, y = wave_rows(count, frequency, sigma)
    return Problem(X, y, lattice(side, len(frequency)), nu, sigma, scale)


def heaton(path: Path) -> tuple[Problem, np.ndarray, np.ndarray]:
    """Return the fixed-kernel problem, its exact mean and its test values."""
    data, noise = np.load(path), HEATON_NOISE[path.stem.split("_")[1]]
    y, exact, test = (
        data[k] - HEATON_MEAN for k in ("y_train", "exact_mean", "y_test")
    )
    return (
        Problem(data["X_train"], y, data["X_test"], 0.5, noise**0.5, 4 / 3, 16.40771),
        exact,
        test,
    )


def dense_posterior(
    kernel: Kernel, X: np.ndarray, y: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact GP's Cholesky factor and duals, in one matrix of memory."""
    matrix = np.zeros((len(X), len(X)))
    for start in range(0, len(X), 500):
        rows = slice(start, start + 500)
        matrix[rows, start:] = kernel(X[rows], X[start:])
        matrix[rows, rows] = kernel(X[rows])
    matrix.flat[:: len(X) + 1] += noise
    # OpenBLAS's threaded factorisation can crash on matrices this large.
    with threadpool_limits(1 if len(X) > 12_000 else None):
        factor = linalg.cholesky(
            matrix.T, lower=True, overwrite_a=True, check_finite=False
        )
    return factor, linalg.cho_solve((factor, True), y, check_finite=False)


def _dense_mean(p: Problem) -> np.ndarray:
    duals = dense_posterior(p.kernel, p.X, p.y, p.sigma**2)[1]
    pieces = np.array_split(p.targets, 1 + len(p.targets) // 2000)
    return np.concatenate([p.kernel(piece, p.X) @ duals for piece in pieces])


def _markov_mean(p: Problem) -> np.ndarray:
    """Return the exact mean for a 1-D exponential kernel, by a Kalman smoother."""
    times = np.r_[p.X[:, 0], p.targets[:, 0]]
    order = np.argsort(times)
    decays = np.exp(-np.diff(times[order], prepend=-np.inf) / p.scale).tolist()
    observed = np.r_[p.y, np.full(len(p.targets), np.nan)][order].tolist()
    means, gains, mean, variance, noise = [], [], 0.0, 1.0, p.sigma**2
    for decay, value in zip(decays, observed, strict=True):
        ahead = decay * decay * (variance - 1) + 1
        gains.append(decay * variance / ahead)
        mean, variance = decay * mean, ahead
        if value == value:
            share = ahead / (ahead + noise)
            mean, variance = mean + share * (value - mean), share * noise
        means.append(mean)
    for i in range(len(means) - 1, 0, -1):
        means[i - 1] += gains[i] * (means[i] - decays[i] * means[i - 1])
    return np.array(means)[np.argsort(order)[len(p.y) :]]


def reference(run: Run, problem: Problem, tol: float) -> tuple[np.ndarray, float]:
    """Return a reference mean and its doubt, which is zero if it is exact.

    Otherwise it is our own fit at ``tol``, and the doubt is that fit's error estimate.
    """
    if len(problem.X) <= 10_000:
        return _dense_mean(problem), 0.0
    if problem.X.shape[1] == 1 and problem.nu == 0.5:
        return _markov_mean(problem), 0.0

    def solve() -> tuple[np.ndarray, float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = problem.model(tol, max_memory=18e9).fit(problem.X, problem.y)
        return model.predict(problem.targets), model.error_estimate_ * problem.y.std()

    return run.kept((problem, tol), solve)
