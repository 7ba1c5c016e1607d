"""The paper's large case from a million to a billion rows, streamed.

Each stream runs in a process of its own, so that its peak memory is its own.
"""

import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from efgp_sklearn import EFGPRegressor, Matern

from .measure import Run, rms
from .problems import lattice, wave_rows

CHUNK, SIGMA, WAVE = 10**7, 0.1, (3.0, 4.0)
TOL, REFERENCE_TOL, SPLIT_TOL = 1.5e-3, 3e-4, 1e-5
REPEATS = 1000

Chunks = Iterator[tuple[np.ndarray, np.ndarray]]


def _peak_bytes() -> int:
    # On Linux, getrusage would count the parent's peak too.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _distinct_rows(count: int) -> Chunks:
    for seed in range(max(1, count // CHUNK)):
        yield wave_rows(min(count, CHUNK), WAVE, SIGMA, seed)


def _repeated_rows(count: int) -> Chunks:
    """Visit each place a thousand times, with fresh noise."""
    places, signal = wave_rows(count // REPEATS, WAVE, 0.0)
    rng, visits = np.random.default_rng(1), min(count, CHUNK) // len(places)
    X = np.tile(places, (visits, 1))
    for _ in range(REPEATS // visits):
        yield X, rng.normal(signal, SIGMA, (visits, len(places))).ravel()


def _stream(
    rows: Callable[[int], Chunks], count: int, tol: float, memory: float | None = None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the mean at a million targets, and the figures of the run."""
    model = EFGPRegressor(
        Matern(0.1),
        sigma=SIGMA,
        optimizer=None,
        tol=tol,
        domain=[[0, 1], [0, 1]],
        expected_samples=count,
        max_memory=memory,
    )
    data_pass = 0.0
    for X, y in rows(count):
        start = time.perf_counter()
        model.partial_fit(X, y)
        data_pass += time.perf_counter() - start
        del X, y
    start = time.perf_counter()
    mean = model.predict(lattice(1000, 2))
    rest = time.perf_counter() - start
    return mean, {
        "data_pass": data_pass,
        "solve_and_predict": rest,
        "seconds": data_pass + rest,
        "peak_GB": _peak_bytes() / 1e9,
        "estimate": model.error_estimate_,
    }


def _in_new_process(*arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_stream, *arguments).result()


def _by_finer_stream(count: int) -> tuple[np.ndarray, float]:
    mean, figures = _in_new_process(_distinct_rows, count, REFERENCE_TOL, 14e9)
    return mean, figures["estimate"]


def _by_kernel_split(count: int) -> tuple[np.ndarray, float]:
    """Solve for the mean at each place, which takes no summary, cells or NUFFT."""
    places = wave_rows(count // REPEATS, WAVE, 0.0)[0]
    sums = sum(y.reshape(-1, len(places)).sum(axis=0) for _, y in _repeated_rows(count))
    model = EFGPRegressor(
        Matern(0.1), alpha=SIGMA**2 / REPEATS, optimizer=None, tol=SPLIT_TOL
    ).fit(places, sums / REPEATS)
    assert model.solver_info_["backends"]["mean"] in ("split", "dense")
    return model.predict(lattice(1000, 2)), model.error_estimate_


def run(run: Run) -> None:
    counts = (10**5,) if run.quick else (10**6, 10**7, 10**8, 10**9)
    cases = [("distinct", _distinct_rows, _by_finer_stream, n) for n in counts]
    cases.append(("repeated", _repeated_rows, _by_kernel_split, counts[-1]))
    for name, rows, solve, count in cases:
        mean, figures = _in_new_process(rows, count, TOL)
        truth, doubt = run.kept(("billion", name, count), partial(solve, count))
        run.record(
            places=name,
            N=count,
            tol=TOL,
            **figures,
            error=rms(mean - truth),
            reference_estimate=doubt,
        )
