"""Queries from many threads at once give the serial results, and do lazy work once."""

import functools
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from helpers import efgp, everywhere, points, wave
from sklearn.gaussian_process.kernels import WhiteKernel

from efgp_sklearn import RBF, Matern
from efgp_sklearn._numerics.inference import selection
from efgp_sklearn._numerics.support.lazy import lazy

X = points("uniform", 1300, 1)
Z = everywhere(X, 5)
BOX = {"domain": [[0, 1]], "expected_samples": 2000}
MODELS = {
    "exact": lambda: efgp(RBF(0.2), sigma=0.1, method="exact").fit(X[:200], X[:200, 0]),
    "factored": lambda: efgp(RBF(0.2), sigma=0.1, method="weight_space").fit(
        X, wave(X)
    ),
    "split": lambda: efgp(Matern(0.1, nu=0.5), sigma=0.1, tol=0.03, method="split").fit(
        X, wave(X)
    ),
    "summary": lambda: efgp(RBF(0.2), sigma=0.1, copy_X_train=False).fit(X, wave(X)),
    "stream": lambda: efgp(
        RBF(0.2) + WhiteKernel(0.1), optimizer="fmin_l_bfgs_b", **BOX
    ).partial_fit(X, wave(X)),
}
QUERIES = [
    lambda model: model.predict(Z),
    lambda model: model.predict(Z, return_std=True)[1],
    lambda model: model.predict(Z, return_cov=True)[1],
    lambda model: model.sample_y(everywhere(X, 40), 2),
    lambda model: model.log_marginal_likelihood(),
    lambda model: model.log_marginal_likelihood(model.kernel_.theta + 0.1, True)[1],
    lambda model: pickle.loads(pickle.dumps(model)).predict(Z),
]


def at_once(tasks):
    """Start the tasks together, and switch between their threads very often."""
    barrier, interval = threading.Barrier(len(tasks)), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(tasks)) as pool:
            return list(pool.map(lambda task: (barrier.wait(), task())[1], tasks))
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("kind", MODELS)
def test_results_are_the_serial_ones(kind):
    serial, shared = MODELS[kind](), MODELS[kind]()
    found = at_once([functools.partial(query, shared) for query in 2 * QUERIES])
    for result, query in zip(found, 2 * QUERIES, strict=True):
        np.testing.assert_allclose(result, query(serial), rtol=1e-7, atol=1e-7)


def test_a_stream_is_solved_once(capsys):
    model = efgp(RBF(0.2), sigma=0.1, verbose=2, **BOX).partial_fit(X, wave(X))
    efgp(RBF(0.2), sigma=0.1, verbose=2, **BOX).partial_fit(X, wave(X)).predict(X)
    once = capsys.readouterr().out.count("solve: grid")
    at_once([lambda: model.predict(X)] * 8)
    assert capsys.readouterr().out.count("solve: grid") == once > 0


def test_dask_threads_share_one_factorisation(monkeypatch):
    made, choose = [], selection.variances_for
    monkeypatch.setattr(
        selection, "variances_for", lambda p: made.append(1) or choose(p)
    )
    std = MODELS["factored"]().predict(da.from_array(X, 100), return_std=True)[1]
    std.compute(scheduler="threads", num_workers=8)
    assert len(made) == 1


def test_one_model_does_not_wait_for_another(monkeypatch):
    """Up to Python 3.11, cached_property has one lock for all objects."""
    both_inside, choose = threading.Barrier(2, timeout=20), selection.variances_for

    def meeting(problem):
        both_inside.wait()
        return choose(problem)

    monkeypatch.setattr(selection, "variances_for", meeting)
    models = MODELS["factored"](), MODELS["factored"]()
    first, second = at_once([functools.partial(QUERIES[1], model) for model in models])
    np.testing.assert_allclose(first, second)


def test_a_lazy_value_is_computed_once_and_again_after_a_failure():
    class Slow:
        calls = 0

        @lazy
        def value(self):
            self.calls += 1
            threading.Event().wait(0.02)
            return 1 / (self.calls - 1)

    slow = Slow()
    with pytest.raises(ZeroDivisionError):
        slow.value  # noqa: B018
    assert at_once([lambda: slow.value] * 8) == [1.0] * 8
    assert slow.calls == 2
