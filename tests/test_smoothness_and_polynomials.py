"""A Matern kernel that learns nu, and powers of a DotProduct as trends."""

import pickle

import numpy as np
import pytest
from helpers import (
    assert_keeps_promise,
    assert_likelihood_close,
    assert_std_close,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    wave,
)
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from efgp_sklearn import Columns, Matern

BOUNDS = 0.2, 10.0


@given(
    st.sampled_from([0.2, 0.5, 1.0, 1.5, 2.0, 3.7, 20.0]), st.booleans(), st.booleans()
)
def test_it_is_a_true_kernel(nu, anisotropic, fixed_scale):
    X, scale = points("duplicates", 40, 2), [0.2, 0.5] if anisotropic else 0.3
    kernel = Matern(scale, "fixed" if fixed_scale else (1e-5, 1e5), nu, (0.1, 100))
    values, gradient = clone(kernel)(X, eval_gradient=True)
    np.testing.assert_allclose(values, kernel(X, X), atol=1e-12)
    apart = values < 1 - 1e-9
    np.testing.assert_allclose(values[apart], sk.Matern(scale, nu=nu)(X)[apart], 1e-9)
    assert gradient.shape[2] == kernel.n_dims and kernel.theta[-1] == np.log(nu)
    for index, step in enumerate(1e-5 * np.eye(kernel.n_dims)):
        above, below = (
            kernel.clone_with_theta(kernel.theta + s)(X) for s in (step, -step)
        )
        np.testing.assert_allclose(
            gradient[..., index], (above - below) / 2e-5, atol=1e-7
        )


def test_a_very_smooth_one_is_nearly_an_rbf():
    X = np.geomspace(1e-9, 4, 50)[:, None]
    np.testing.assert_allclose(
        Matern(nu=300, nu_bounds=(1, 1e3))(X), sk.RBF()(X), atol=2e-3
    )


def test_a_kernel_from_before_nu_bounds_opens():
    kernel = Matern(0.3)
    del kernel.nu_bounds
    assert clone(pickle.loads(pickle.dumps(kernel))) == Matern(0.3)


@pytest.mark.parametrize(
    ("method", "ndim", "nu"),
    [
        ("split", 2, 0.2),
        ("split", 2, 1.5),
        ("weight_space", 1, 2.5),
        ("line", 1, 0.25),
        ("line", 1, 1.5),
    ],
)
def test_fits_and_gradients_by_nu(method, ndim, nu):
    X = points("uniform", 400, ndim)
    kernel = 1.0 * Matern(0.2, nu=nu, nu_bounds=BOUNDS) + WhiteKernel(0.05)
    model, y = efgp(kernel, method=method), draw(kernel, X)
    exact, Z = exact_twin(model).fit(X, y), everywhere(X, 10)
    assert_keeps_promise(model, X, y, exact)
    assert_std_close(model.predict(Z, True)[1], exact.predict(Z, True)[1])
    assert_likelihood_close(model, exact, kernel.theta)


@pytest.mark.parametrize(
    ("method", "ndim", "count"),
    [("split", 2, 1100), ("line", 1, 600), ("exact", 1, 200)],
)
def test_nu_is_learned(method, ndim, count):
    X, truth = (
        points("uniform", count, ndim),
        1.0 * Matern(0.1, nu=0.8) + WhiteKernel(0.01, "fixed"),
    )
    y, start = (
        draw(truth, X),
        clone(truth).set_params(k1__k2__nu=1.5, k1__k2__nu_bounds=BOUNDS),
    )
    model = efgp(start, method=method, optimizer="fmin_l_bfgs_b").fit(X, y)
    exact = GaussianProcessRegressor(model.kernel_, optimizer=None).fit(X, y)
    gradient, covariance = (
        exact.log_marginal_likelihood(model.kernel_.theta, True)[1],
        model.theta_cov_,
    )
    assert gradient @ covariance @ gradient / 2 < 1
    assert abs(np.log(model.kernel_.k1.k2.nu / 0.8)) < 3 * covariance[2, 2] ** 0.5 < 0.8


def test_bounds_below_a_fifth_are_refused_on_the_fourier_path():
    X = points("uniform", 50, 2)
    with pytest.raises(ValueError, match=r"bounds from 0\.2 up"):
        efgp(Matern(nu_bounds=(0.05, 5))).fit(X, wave(X))


@pytest.mark.parametrize(
    ("method", "ndim", "kernel"),
    [
        ("split", 2, Matern(0.1) + 0.5 * DotProduct(0.7) ** 3),
        ("weight_space", 2, sk.RBF(0.2) + DotProduct() ** 2 + DotProduct(2.0)),
        ("line", 1, Matern(0.1) + (2.0 * DotProduct(0.0, "fixed")) ** 2),
        ("split", 3, Columns(Matern(0.2), [0, 1]) + Columns(DotProduct(), [2, 0]) ** 2),
        ("efgp", 7, Columns(DotProduct() ** 2, slice(1, None))),
    ],
)
def test_a_polynomial_trend(method, ndim, kernel):
    X, kernel = points("uniform", 400, ndim), kernel + WhiteKernel(0.05)
    model, y = efgp(kernel, method=method), draw(kernel, X)
    exact, Z = exact_twin(model).fit(X, y), everywhere(X, 10)
    assert_keeps_promise(model, X, y, exact)
    model = pickle.loads(pickle.dumps(model))
    assert_std_close(model.predict(Z, True)[1], exact.predict(Z, True)[1])
    assert_likelihood_close(model, exact, kernel.theta)
    dense = efgp(kernel, method="exact").fit(X, y)
    (slopes, stds), expected = (
        model.predict_gradient(Z, True),
        dense.predict_gradient(Z, True),
    )
    assert (np.abs(slopes - expected[0]) <= expected[1] / 10 + 1e-9).all()
    np.testing.assert_allclose(stds, expected[1], rtol=0.1)
    np.testing.assert_allclose(model.effects_, dense.effects_, atol=0.01)
    np.testing.assert_allclose(model.effects_cov_, dense.effects_cov_, atol=0.01)


def test_a_polynomial_streams():
    X, kernel = points("uniform", 500, 2), sk.RBF(0.3) + DotProduct() ** 2
    y = draw(kernel, X, 0.2)
    model = efgp(kernel, sigma=0.2, domain=[[0, 1]] * 2, expected_samples=500)
    model = pickle.loads(pickle.dumps(model.partial_fit(X[:200], y[:200])))
    expected = exact_twin(model).fit(X, y).predict(X)
    np.testing.assert_allclose(
        model.partial_fit(X[200:], y[200:]).predict(X), expected, atol=5e-3
    )


def test_too_many_monomials_are_refused():
    X = points("uniform", 50, 12)
    with pytest.raises(ValueError, match="1,820 monomials"):
        efgp(DotProduct() ** 4).fit(X, X[:, 0])
