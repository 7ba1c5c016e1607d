"""Columns, LonLat, Rotated and Oscillator as scikit-learn kernels."""

import doctest
import pickle

import by_hand
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from sklearn.model_selection import GridSearchCV

from efgp_sklearn import RBF, Columns, LonLat, Matern, Oscillator, Rotated
from efgp_sklearn._numerics.kernel.oscillator import oscillator_mixture

X, Y = np.random.default_rng(0).uniform(-3, 3, (2, 25, 4))
CASES = {
    "covariates": (
        Columns(Matern([1.0, 2.0]), [2, 0]) + Columns(DotProduct(0.5), [1, -1]),
        lambda A, B: (
            by_hand.matern32(by_hand.distance(A, B, [2, 0], [1, 2]))
            + 0.25
            + A[:, 1::2] @ B[:, 1::2].T
        ),
    ),
    "globe": (
        Columns(LonLat(2 * Matern(300.0)), [3, 1]),
        lambda A, B: 2 * by_hand.matern32(by_hand.chord(A, B, 3, 1) / 300),
    ),
    "rotated": (
        Columns(Rotated(Matern([3.0, 0.7]), -25), slice(2)),
        lambda A, B: by_hand.matern32(by_hand.turned_distance(A, B, [3, 0.7], -25)),
    ),
    "nested": (
        Columns(Columns(Oscillator(1.3, 4.0), 1) * RBF(2.0), [0, 3]),
        lambda A, B: (
            by_hand.oscillation(by_hand.gaps(A, B, 3), 1.3, 4)
            * np.exp(-(by_hand.distance(A, B, [0, 3], 2) ** 2) / 2)
        ),
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


def assert_gradient_is_the_slope(kernel, points):
    gradient, theta = kernel(points, eval_gradient=True)[1], kernel.theta
    assert gradient.shape == (len(points), len(points), len(theta))
    for index, step in enumerate(1e-5 * np.eye(len(theta))):
        ends = (kernel.clone_with_theta(theta + s)(points) for s in (step, -step))
        np.testing.assert_allclose(
            gradient[..., index], np.subtract(*ends) / 2e-5, rtol=1e-5, atol=1e-6
        )


@each_case
def test_values_and_gradients(name):
    kernel, covariance = CASES[name]
    np.testing.assert_allclose(kernel(X, Y), covariance(X, Y), atol=1e-12)
    np.testing.assert_allclose(kernel(X), covariance(X, X), atol=1e-12)
    np.testing.assert_allclose(kernel.diag(X), np.diag(covariance(X, X)))
    assert_gradient_is_the_slope(kernel, X)


@each_case
def test_cloning_pickling_and_theta(name):
    kernel = CASES[name][0]
    assert clone(kernel) == kernel == pickle.loads(pickle.dumps(kernel))
    moved = kernel.clone_with_theta(kernel.theta + 0.1)
    assert moved != kernel
    np.testing.assert_allclose(moved.theta, kernel.theta + 0.1)
    assert kernel.bounds.shape == (kernel.n_dims, 2)
    assert {p.name for p in kernel.hyperparameters} <= set(kernel.get_params())


@given(
    st.floats(-3, 3), st.sampled_from([0, 1e-12, -1e-12, 1e-5, -1e-5]), st.booleans()
)
def test_an_oscillator_of_any_quality(log_quality, nudge, critical):
    quality = 0.5 + nudge if critical else 10**log_quality
    kernel, lags = Oscillator(2.5, quality), by_hand.gaps(X, X, 0)
    nearly = 0.5 if abs(quality - 0.5) < 1e-9 else quality
    expected = by_hand.oscillation(lags, 2.5, nearly)
    np.testing.assert_allclose(kernel(X[:, :1]), expected, atol=1e-8)
    assert_gradient_is_the_slope(kernel, X[:, :1])


@pytest.mark.parametrize("quality", [1e-3, 0.3, 0.5, 0.51, 0.8, 2, 10, 1e3, 1e5])
def test_an_oscillator_is_its_gaussians(quality):
    mixture, lags = oscillator_mixture(quality), np.geomspace(1e-4, 1e7, 3000)[:, None]
    waves = np.cos(2 * np.pi * mixture.shifts * lags)
    found = np.exp(-0.5 * mixture.rates.T * lags**2) * waves @ mixture.weights
    expected = by_hand.oscillation(lags[:, 0], 2 * np.pi, quality)
    assert mixture.weights.min() > 0
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("quality", [0.05, 0.4, 0.7, 3.0, 200.0])
def test_an_oscillator_is_celerites(quality):
    terms = pytest.importorskip("celerite2.terms")
    theirs = terms.SHOTerm(sigma=1.0, rho=1.7, Q=quality)
    expected = theirs.get_value(by_hand.gaps(X, Y, 0))
    np.testing.assert_allclose(
        Oscillator(1.7, quality)(X[:, :1], Y[:, :1]), expected, atol=1e-12
    )


def test_one_place_is_one_point_on_the_globe():
    kernel = LonLat(Matern(1e-3, nu=0.5))
    same = [[180, 10], [-180, 10], [900, 10]], [[0, 90], [77, 90]], [[-5, 3], [355, 3]]
    assert all((kernel(places) == 1).all() for places in same)


def test_fixed_hyperparameters_leave_theta():
    inner = Matern([2.0, 1.0], "fixed")
    assert Rotated(inner, 90).theta == pytest.approx([np.pi / 2])
    assert Rotated(inner, 90, "fixed").n_dims == 0
    for kernel, points in (
        (Rotated(inner, 20), X[:, :2] + 1e6),
        (Rotated(Matern([2.0, 1.0]), 20, "fixed"), X[:, :2]),
        (Oscillator(2, 3, "fixed"), X[:, :1]),
        (Oscillator(2, 3, "fixed", "fixed"), X[:, :1]),
    ):
        gradient = kernel(points, eval_gradient=True)[1]
        near = kernel(points - points[0], eval_gradient=True)[1]
        np.testing.assert_allclose(gradient, near, atol=1e-6)
        assert_gradient_is_the_slope(kernel, points - points[0])


def test_scikit_learn_learns_and_searches_them():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 6, (150, 3))
    truth = by_hand.matern32(by_hand.turned_distance(points, points, [4, 0.8], 30))
    y = np.linalg.cholesky(truth + 0.01 * np.eye(150)) @ rng.standard_normal(150)
    kernel = Columns(Rotated(Matern([2.0, 1.0]), 0), [0, 1]) + WhiteKernel(0.1)
    learned = GaussianProcessRegressor(kernel).fit(points, y).kernel_
    assert learned.k1.kernel.angle == pytest.approx(30, abs=8)
    search = GridSearchCV(
        GaussianProcessRegressor(learned, optimizer=None),
        {
            "kernel__k1__kernel__angle": [-30, 30],
            "kernel__k1__columns": [[0, 1], [0, 2]],
        },
    ).fit(points, y)
    assert search.best_params_ == {
        "kernel__k1__kernel__angle": 30,
        "kernel__k1__columns": [0, 1],
    }


@pytest.mark.parametrize(
    ("kernel", "width", "message"),
    [
        (Columns(RBF(), [0, 4]), 4, "among the 4 features"),
        (Columns(RBF(), []), 4, "one or more distinct"),
        (Columns(RBF(), [3, -1]), 4, "distinct"),
        (Columns(RBF(), ["lon"]), 4, "integer positions"),
        (LonLat(RBF()), 3, r"Columns\(LonLat"),
        (LonLat(RBF([1, 2])), 2, "one length scale"),
        (LonLat(RBF(), radius=0), 2, "radius"),
        (Rotated(RBF()), 1, r"Columns\(Rotated"),
        (Rotated(RBF(), np.nan), 2, "angle"),
        (Oscillator(), 2, r"Columns\(Oscillator"),
        (Oscillator(quality=0), 1, "quality"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(kernel, width, message):
    with pytest.raises(ValueError, match=message):
        kernel(X[:, :width])


@pytest.mark.parametrize("kind", [Columns, LonLat, Rotated, Oscillator])
def test_docstring_examples(kind):
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {}, "", "", 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
