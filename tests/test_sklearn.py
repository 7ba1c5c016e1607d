"""Life as a scikit-learn estimator: checks, pipelines and attributes."""

import doctest

import numpy as np
import pytest
from helpers import (
    assert_same_array,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    rms,
    wave,
)
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from efgp_sklearn import (
    RBF,
    EFGPClassifier,
    EFGPGeneralizedRegressor,
    EFGPRegressor,
    Matern,
)

quiet = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@quiet
@parametrize_with_checks(
    [EFGPRegressor(), EFGPClassifier(), EFGPGeneralizedRegressor()]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def refused_by_the_fourier_path(error):
    reasons = ("features that vary", "No useful Fourier grid")
    while error is not None:
        if any(reason in str(error) for reason in reasons):
            return True
        error = error.__cause__ or error.__context__
    return False


@quiet
@parametrize_with_checks([EFGPRegressor(method="efgp", max_memory=3e7, max_iter=100)])
def test_estimator_checks_on_the_fourier_path(estimator, check):
    try:
        check(estimator)
    except (ValueError, AssertionError) as error:
        if not refused_by_the_fourier_path(error):
            raise
        pytest.skip("the Fourier path refuses this check's data")


def test_grid_search_in_a_pipeline_on_two_workers():
    X = 1000 * points("uniform", 600, 2)
    y = wave(X / 1000)
    pipeline = make_pipeline(StandardScaler(), efgp(Matern(nu=2.5)))
    scales, sigmas = [0.3, 3.0], [0.1, 2.0]
    grid = {
        "efgpregressor__kernel__length_scale": scales,
        "efgpregressor__sigma": sigmas,
    }
    search = GridSearchCV(pipeline, grid, cv=3, n_jobs=2, error_score="raise").fit(X, y)
    twin = make_pipeline(StandardScaler(), exact_twin(pipeline[-1]))
    grid = {"kernel__length_scale": scales, "alpha": np.square(sigmas)}
    grid = {f"gaussianprocessregressor__{name}": v for name, v in grid.items()}
    expected = GridSearchCV(twin, grid, cv=3).fit(X, y).cv_results_["mean_test_score"]
    found = search.cv_results_["mean_test_score"].reshape(2, 2).T.ravel()
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert not hasattr(clone(search.best_estimator_[-1]), "kernel_")


@pytest.mark.parametrize(
    ("kernel", "count", "ndim", "method"),
    [
        (RBF(0.2), 100, 2, "exact"),
        (RBF(0.2), 3000, 2, "efgp"),
        (RBF(2.0), 1000, 8, "exact"),
        (sk.DotProduct() * RBF(), 1000, 2, "exact"),
        (Matern(0.1, nu=0.5), 1000, 3, "exact"),
        (RBF(1e-6), 1000, 2, "exact"),
    ],
    ids=str,
)
def test_auto_takes_the_cheaper_path_that_is_right(kernel, count, ndim, method):
    X = points("uniform", count, ndim)
    y = wave(X[:, :2])
    model = EFGPRegressor(kernel, sigma=0.1, optimizer=None).fit(X, y)
    assert model.method_ == method
    assert (
        rms(model.predict(X) - exact_twin(model).fit(X, y).predict(X)) <= 2e-3 * y.std()
    )


@pytest.mark.parametrize("targets", [(), (1,), (2,)])
def test_exact_path_is_scikit_learn(targets):
    X = points("uniform", 60, 2)
    y = 3 + np.column_stack([wave(X), wave(X, seed=5)])[:, : (*targets, 1)[0]]
    y, Z = y.reshape(60, *targets), everywhere(X, 5)
    options = {"normalize_y": True, "n_restarts_optimizer": 1, "random_state": 0}
    kernel = 1.0 * RBF() + sk.WhiteKernel()
    ours, theirs = (
        k(kernel, **options).fit(X, y)
        for k in (EFGPRegressor, GaussianProcessRegressor)
    )
    for name in (
        "X_train_",
        "y_train_",
        "alpha_",
        "L_",
        "log_marginal_likelihood_value_",
    ):
        assert_same_array(getattr(ours, name), getattr(theirs, name), atol=1e-4)
    for ask in ({"return_std": True}, {"return_cov": True}):
        for found, expected in zip(
            ours.predict(Z, **ask), theirs.predict(Z, **ask), strict=True
        ):
            assert_same_array(found, expected, atol=1e-6)
    assert_same_array(ours.sample_y(Z, 3), theirs.sample_y(Z, 3), atol=1e-3)


class SharedLetters(sk.GenericKernelMixin, sk.Kernel):
    def __init__(self):
        pass

    def __call__(self, X, Y=None, eval_gradient=False):
        others = X if Y is None else Y
        return np.array([[float(len(set(a) & set(b))) for b in others] for a in X])

    def diag(self, X):
        return np.diag(self(X))

    def is_stationary(self):
        return False


def test_exact_path_takes_kernels_on_objects():
    words, y = ["ab", "bc", "cde", "a"], [1.0, 2.0, 3.0, 0.5]
    model = EFGPRegressor(SharedLetters(), alpha=0.1)
    found = model.fit(words, y).predict(["abc", "e"], return_std=True)
    expected = exact_twin(model).fit(words, y).predict(["abc", "e"], return_std=True)
    np.testing.assert_allclose(found, expected)


def test_training_attributes_on_the_fourier_path():
    X = points("uniform", 400, 2)
    y = 5 + 3 * wave(X)
    model = efgp(RBF(0.3), sigma=0.1, tol=1e-7, normalize_y=True).fit(X, y)
    exact = exact_twin(model).fit(X, y)
    for name in ("X_train_", "y_train_", "alpha_"):
        assert_same_array(getattr(model, name), getattr(exact, name), atol=1e-4)
    # The weights are standard normal, so their norm is the mean's under the kernel.
    norm = exact.alpha_ @ exact.kernel_(X) @ exact.alpha_
    assert model.beta_ @ model.beta_ == pytest.approx(norm, rel=1e-5)
    with pytest.raises(AttributeError, match="never forms"):
        model.L_  # noqa: B018


def test_alpha_warns_where_the_residuals_are_too_small_to_give_it():
    X = points("uniform", 400, 1)
    model = efgp(Matern(0.3), sigma=1e-4, tol=1e-2, copy_X_train=False)
    model.fit(X, draw(Matern(0.3), X, 1e-4))
    with pytest.warns(ConvergenceWarning, match="smaller tol"):
        model.alpha_  # noqa: B018


def test_a_plain_fit_computes_no_likelihood_or_variance():
    X = points("uniform", 500, 2)
    model = efgp(Matern(0.3), sigma=0.1).fit(X, wave(X))
    assert model.score(X, wave(X, 0)) > 0.99
    assert "EFGPRegressor" in model._repr_html_()
    assert model.solver_info_["backends"] == {"mean": "iterative"}


@pytest.mark.parametrize(
    "kind", [EFGPRegressor, EFGPClassifier, EFGPGeneralizedRegressor]
)
def test_docstring_example(kind):
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {}, "", "", 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted >= 5 and not failed
