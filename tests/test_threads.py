"""A call leaves the process's thread limits as it found them."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from helpers import efgp, points, wave
from threadpoolctl import threadpool_info, threadpool_limits

from efgp_sklearn import RBF
from efgp_sklearn._numerics.solver.cholesky import safe_threads
from efgp_sklearn._numerics.support.threads import (
    map_in_threads,
    single_threaded_blas,
    thread_count,
)

# The test session holds a limit of its own, so each scenario gets a fresh process.
PRELUDE = """
import threading, numpy as np
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from efgp_sklearn import EFGPRegressor, RBF

def limits():
    return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}

def fit(pause=lambda: None):
    X = np.random.default_rng(0).random((300, 2))
    def search(loss, theta, bounds):
        pause()
        return theta, 0
    EFGPRegressor(RBF(0.3), sigma=0.1, method="efgp", optimizer=search).fit(X, X[:, 0])

def overlap(first, second):
    '''Start `second` inside `first`, and let it end last.'''
    pool = ThreadPoolExecutor(2)
    first_in, second_in = threading.Event(), threading.Event()
    one = pool.submit(first, lambda: (first_in.set(), second_in.wait(20)))
    first_in.wait(20)
    pool.submit(second, lambda: (second_in.set(), one.result())).result()

def limited(pause=lambda: None):
    with threadpool_limits(1):
        pause()
        return limits()

def failing():
    try:
        fit(lambda: 1 / 0)
    except ZeroDivisionError:
        return
    raise AssertionError

before = limits()
"""


@pytest.mark.skipif(thread_count() == 1, reason="needs a threaded BLAS")
def test_limits_are_left_as_they_were_found():
    scenarios = ("fit()", "overlap(fit, fit)", "overlap(limited, fit)", "failing()")
    script = PRELUDE + "".join(
        f"{scenario}\n"
        f"assert limits() == before, {scenario!r}\n"
        "seen = ThreadPoolExecutor(1).submit(limited).result()\n"
        f"assert seen == {{1}}, {scenario!r}\n"
        for scenario in scenarios
    )
    script += "seen = []\nfit(lambda: seen.append(limits()))\nassert seen == [{1}]\n"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_threads_follow_threadpoolctl_and_are_restored():
    X = points("uniform", 200_000, 1)
    with threadpool_limits(2):
        threaded = efgp(RBF(0.1), sigma=0.1).fit(X, wave(X)).predict(X[:100])
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
    with threadpool_limits(1):
        assert thread_count() == 1
        alone = efgp(RBF(0.1), sigma=0.1).fit(X, wave(X)).predict(X[:100])
    np.testing.assert_allclose(alone, threaded, atol=1e-6)


@pytest.mark.parametrize(("order", "threads"), [(5000, 2), (18_000, 1)])
def test_large_factorisations_avoid_the_threaded_cholesky(order, threads):
    """It crashes some OpenBLAS builds at 18,000 rows."""
    with threadpool_limits(2), safe_threads(order):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert {pool["num_threads"] for pool in pools} == {threads}


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_fits_in_a_forked_child_without_dask():
    script = """
import multiprocessing, sys, numpy as np
from efgp_sklearn import EFGPRegressor, RBF
def score(_):
    X = np.linspace(0, 1, 200_000)[:, None]
    return EFGPRegressor(RBF(0.2), sigma=0.1, optimizer=None).fit(X, X).score(X, X)
score(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map(score, [0])[0] > 0.999, "dask" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=100
    )
    assert done.stdout.split() == ["True", "False"], done.stderr


def test_helpers_keep_the_order_pass_on_errors_and_end_with_the_call():
    before = threading.active_count()
    with threadpool_limits(2), single_threaded_blas():
        assert map_in_threads(abs, range(0, -500, -1)) == list(range(500))
        with pytest.raises(ZeroDivisionError):
            map_in_threads(lambda n: 1 / n, range(-500, 500))
        assert map_in_threads(lambda _: thread_count(), range(4)) == [1] * 4
    assert threading.active_count() == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_child_that_is_forked_during_a_call_needs_no_helpers():
    """As under an optimizer that evaluates the likelihood in a pool of processes."""
    script = """
import multiprocessing, time
from efgp_sklearn._numerics.support.threads import map_in_threads, single_threaded_blas
def naps(_):
    return len(map_in_threads(time.sleep, [0.02] * 4))
with single_threaded_blas():
    naps(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(naps, [0]).get(20))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert done.stdout.strip() == "[4]", done.stderr
