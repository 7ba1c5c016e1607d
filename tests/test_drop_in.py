"""Code that was written for scikit-learn's estimators, its own tests included."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pytest
from helpers import assert_same_array, efgp, points, wave
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from efgp_sklearn import EFGPRegressor

X = points("uniform", 300, 1)
Y = wave(X)
BOX = {"domain": [[0, 1]], "expected_samples": 1000}


@pytest.mark.parametrize("kind", ["Regressor", "Classifier"])
def test_scikit_learns_own_tests_pass_with_our_class(kind, tmp_path):
    (tmp_path / "swap.py").write_text(
        "import efgp_sklearn, sklearn.gaussian_process as gp\n"
        f"gp.GaussianProcess{kind} = efgp_sklearn.EFGP{kind}\n"
        "import pytest\n"
        "global_random_seed = pytest.fixture(lambda: 42, name='global_random_seed')\n"
        "def pytest_collection_finish(session):\n"
        "    module = session.items[0].module\n"
        f"    assert module.GaussianProcess{kind} is efgp_sklearn.EFGP{kind}\n"
    )
    suite = find_spec(f"sklearn.gaussian_process.tests.test_gp{kind[0].lower()}").origin
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "swap", "--noconftest", suite],
        cwd=tmp_path,
        env=os.environ
        | {"PYTEST_ADDOPTS": "-p no:cacheprovider", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:]


def test_the_default_kernel_is_scikit_learns():
    ours, theirs = (
        kind(alpha=0.01).fit(X, Y).kernel_
        for kind in (EFGPRegressor, GaussianProcessRegressor)
    )
    assert ours.n_dims == theirs.n_dims
    np.testing.assert_allclose(ours(X[:5]), theirs(X[:5]), rtol=1e-4)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("shape", [(), (1,), (2,)])
def test_the_scaling_of_y_has_scikit_learns_names(shape, normalize):
    y = np.column_stack([3 + Y, 5 * Y])[:, : (*shape, 1)[0]].reshape(-1, *shape)
    options = {"alpha": 0.01, "optimizer": None, "normalize_y": normalize}
    ours = efgp(RBF(0.2), **options).fit(X, y)
    theirs = GaussianProcessRegressor(RBF(0.2), **options).fit(X, y)
    assert_same_array(ours._y_train_mean, theirs._y_train_mean)
    assert_same_array(ours._y_train_std, theirs._y_train_std)


def with_prior(base):
    class WithPrior(base):
        def log_marginal_likelihood(self, theta=None, eval_gradient=False, **rest):
            found = super().log_marginal_likelihood(theta, eval_gradient, **rest)
            if theta is None:
                return found
            cost, slope = 50 * np.sum((theta + 3) ** 2), 100 * (theta + 3)
            return (
                (found[0] - cost, found[1] - slope) if eval_gradient else found - cost
            )

    return WithPrior


def with_scan(base):
    class Scan(base):
        def _constrained_optimization(self, obj_func, initial_theta, bounds):
            trials = initial_theta + np.linspace(-2, 0, 7)[:, None]
            with ThreadPoolExecutor(1) as pool:
                losses = list(pool.map(lambda theta: obj_func(theta, False), trials))
            self.seen_ = self.kernel_.n_dims
            return trials[np.argmin(losses)], min(losses)

    return Scan


def with_tighter_bounds(base):
    class Bounded(base):
        def _constrained_optimization(self, obj_func, initial_theta, bounds):
            assert self.y_train_.shape == (len(self.X_train_),)
            bounds = np.clip(bounds, -1.0, 0.0)
            return super()._constrained_optimization(obj_func, initial_theta, bounds)

    return Bounded


@pytest.mark.parametrize(
    ("subclass", "way"),
    [(s, way) for s in (with_prior, with_scan) for way in ("exact", "efgp", "stream")]
    + [(with_tighter_bounds, way) for way in ("exact", "efgp")],
)
def test_a_subclass_steers_the_search(subclass, way):
    theirs = subclass(GaussianProcessRegressor)(RBF(0.5), alpha=0.01).fit(X, Y)
    plain = GaussianProcessRegressor(RBF(0.5), alpha=0.01).fit(X, Y)
    assert abs(theirs.kernel_.theta - plain.kernel_.theta) > 0.02
    ours = subclass(EFGPRegressor)(RBF(0.5), alpha=0.01)
    if way == "stream":
        ours.set_params(**BOX).partial_fit(X, Y)
    else:
        ours.set_params(method=way).fit(X, Y)
    np.testing.assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=2e-3)
    assert ours.log_marginal_likelihood_value_ == pytest.approx(
        theirs.log_marginal_likelihood_value_, abs=0.05
    )
    assert getattr(ours, "seen_", None) == getattr(theirs, "seen_", None)


def test_a_search_that_fails_leaves_the_earlier_fit():
    class Fragile(EFGPRegressor):
        def _constrained_optimization(self, obj_func, initial_theta, bounds):
            found = optimize.minimize(obj_func, initial_theta, jac=True, bounds=bounds)
            if len(self.X_train_) < len(X):
                raise RuntimeError("too few rows")
            return found.x, found.fun

    model = Fragile(RBF(0.5), alpha=0.01).fit(X, Y)
    before = model.kernel_.theta, model.predict(X)
    with pytest.raises(RuntimeError, match="too few rows"):
        model.fit(X[:50], -Y[:50])
    np.testing.assert_array_equal(model.kernel_.theta, before[0])
    np.testing.assert_array_equal(model.predict(X), before[1])


@pytest.mark.parametrize("first", ["exact", "efgp", "stream"])
def test_changing_the_fitted_kernel_reaches_no_later_result(first):
    def after(meddle):
        model = EFGPRegressor(RBF(0.2) + WhiteKernel(0.01, "fixed"), **BOX)
        if first == "stream":
            model.partial_fit(X[:200], Y[:200])
        else:
            model.set_params(optimizer=None, method=first).fit(X[:200], Y[:200])
        model.log_marginal_likelihood(np.log([0.5]), clone_kernel=not meddle)
        return model.set_params(method="efgp").partial_fit(X[200:], Y[200:]).predict(X)

    np.testing.assert_array_equal(after(meddle=True), after(meddle=False))
