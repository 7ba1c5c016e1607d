"""The paper's large case from a million to a billion rows, streamed.

Each size runs in a process of its own, so that its peak memory is its own.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from efgp_sklearn import EFGPRegressor, Matern

from .measure import Run, rms
from .problems import lattice, wave_rows

CHUNK = 10**7
TOL, REFERENCE_TOL = 1.5e-3, 3e-4


def _peak_bytes() -> int:
    # On Linux, getrusage would count the parent's peak too.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _stream(
    count: int, tol: float, memory: float | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the mean at a million targets, and the figures of the run."""
    model = EFGPRegressor(
        Matern(0.1),
        sigma=0.1,
        optimizer=None,
        tol=tol,
        domain=[[0, 1], [0, 1]],
        expected_samples=count,
        max_memory=memory,
    )
    clock = dict.fromkeys(("generate", "data_pass"), 0.0)
    for seed in range(max(1, count // CHUNK)):
        start = time.perf_counter()
        X, y = wave_rows(min(count, CHUNK), (3.0, 4.0), 0.1, seed)
        middle = time.perf_counter()
        model.partial_fit(X, y)
        clock["generate"] += middle - start
        clock["data_pass"] += time.perf_counter() - middle
    del X, y
    start = time.perf_counter()
    mean = model.predict(lattice(1000, 2))
    clock["solve_and_predict"] = time.perf_counter() - start
    peak = _peak_bytes()
    seconds = clock["data_pass"] + clock["solve_and_predict"]
    return mean, clock | {
        "seconds": seconds,
        "peak_GB": peak / 1e9,
        "estimate": model.error_estimate_,
    }


def _in_new_process(*arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_stream, *arguments).result()


def run(run: Run) -> None:
    for count in (10**5,) if run.quick else (10**6, 10**7, 10**8, 10**9):
        mean, figures = _in_new_process(count, TOL, None)
        truth, own = _in_new_process(count, REFERENCE_TOL, 14e9)
        run.record(
            N=count,
            tol=TOL,
            **figures,
            error=rms(mean - truth),
            reference_estimate=own["estimate"],
        )
