"""The four kernels of our own on the Fourier path, against their formulas."""

import pickle
from functools import cache

import numpy as np
import pytest
from by_hand import ExactGP, matern32, turned_distance
from helpers import assert_moments, assert_std_close, efgp, exact_twin, rms
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared
from sklearn.gaussian_process.kernels import WhiteKernel as White
from structured import CASES, NOISE, Case, bell, cube, exact_gp
from test_backends import LIKELIHOODS, iterative, local, problem_of, split

from efgp_sklearn import (
    RBF,
    Columns,
    EFGPRegressor,
    LonLat,
    Matern,
    Oscillator,
    Rotated,
)
from efgp_sklearn._interface.kernel_spectrum import spectrum_of
from efgp_sklearn._numerics.inference import selection
from efgp_sklearn._numerics.inference.objective import Objective

pytestmark = pytest.mark.usefixtures("off_the_line")


@cache
def fitted(name):
    exact = exact_gp(name)
    return efgp(CASES[name].kernel + White(NOISE)).fit(exact.X, exact.y)


def some_targets(name, count=10):
    return np.vstack(list(CASES[name].targets(exact_gp(name).X, count).values()))


@pytest.mark.parametrize("name", CASES)
def test_every_result(name):
    case, exact, Z = CASES[name], exact_gp(name), some_targets(name)
    model = pickle.loads(pickle.dumps(fitted(name)))
    np.testing.assert_array_equal(model.X_train_, exact.X)
    assert case.mean_error(model.predict, exact) <= 2e-3
    variances = model.predict(Z, return_std=True)[1] ** 2 - NOISE
    assert_std_close(np.sqrt(variances), exact.std(Z))
    found = model.predict(Z[::3], return_cov=True)[1] - NOISE * np.eye(len(Z[::3]))
    std = exact.std(Z[::3])
    assert np.abs((found - exact.covariance(Z[::3])) / np.outer(std, std)).max() < 0.1
    value = model.log_marginal_likelihood_value_
    assert value == pytest.approx(exact.likelihood, abs=0.002 * len(exact.X))
    for index, term in enumerate(case.terms):
        error = case.mean_error(
            lambda Z, index=index: model.predict_components(Z)[:, index], exact, term
        )
        assert error <= 2e-3


@pytest.mark.parametrize(
    ("name", "route"),
    [(name, split) for name in CASES if name not in ("columns", "station seasons")]
    + [("date line", iterative)],
)
def test_each_route_to_the_mean(name, route):
    model = fitted(name)
    mean = route(model)

    def predict(columns):
        X, Z = model._fitted.adapter.points(columns)
        return (mean(X) + (0 if Z is None else Z @ mean.effects.T))[:, 0]

    assert CASES[name].mean_error(predict, exact_gp(name)) <= 2e-3


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("two angles", "factored"),
        ("rotated", "iterative"),
        ("oscillators", "iterative"),
        ("oscillators", "split"),
        ("space + time", "factored"),
        ("space + time", "iterative"),
        ("space x season", "factored"),
        ("weather", "dense"),
        ("globe", "split"),
        *(("revisits", backend) for backend in LIKELIHOODS),
    ],
)
def test_likelihood_and_gradient(name, backend):
    model, exact = fitted(name), exact_gp(name)
    theta = model.kernel_.theta
    objective = Objective(problem_of(model), LIKELIHOODS[backend])
    found = objective.converged(theta, 1, theta)[0]
    twin = exact_twin(model).fit(exact.X, exact.y)
    gradient = twin.log_marginal_likelihood(theta, True)[1]
    assert found.trusted
    assert found.value == pytest.approx(exact.likelihood, abs=0.002 * len(exact.X))
    np.testing.assert_allclose(found.gradient, gradient, rtol=0.01, atol=1.5)


@pytest.mark.parametrize("name", ["globe", "rotated", "oscillators", "space + time"])
def test_local_variances(name):
    model, Z = fitted(name), some_targets(name)
    X = model._fitted.adapter.points(Z)[0]
    found = local(model).variance(X)
    assert_std_close(np.sqrt(found.values), exact_gp(name).std(Z))


def test_a_term_too_rough_for_local_variances_takes_solves():
    name = "station seasons"
    model, Z = pickle.loads(pickle.dumps(fitted(name))), some_targets(name, 1)
    vars(model._fitted.posterior)["_variances"] = local(model)
    variances = model.predict(Z, return_std=True)[1] ** 2 - NOISE
    assert model.solver_info_["backends"]["variance"] != "local"
    assert_std_close(np.sqrt(variances), exact_gp(name).std(Z))


@pytest.mark.parametrize(
    "name", ["revisits", "date line", "two angles", "space x season", "oscillators"]
)
def test_samples_by_solves(name):
    model, exact, Z = fitted(name), exact_gp(name), some_targets(name, 1)[[1, 4, 6]]
    # So many points are drawn by Matheron's rule, and not from their covariance.
    crowd = np.tile(Z, (selection.SVD_SAMPLE_POINTS // 3 + 1, 1))
    draws = model.sample_y(crowd, 150)[:3]
    assert (
        model.solver_info_["backends"]["samples"]
        == model.solver_info_["backends"]["mean"]
    )
    assert_moments(draws, exact.mean(Z), exact.covariance(Z) + NOISE * np.eye(3))


@pytest.mark.parametrize(
    "name", ["revisits", "date line", "two angles", "space + time", "oscillators"]
)
def test_prior_samples_on_a_grid(name):
    case = CASES[name]
    X = case.rows(np.random.default_rng(0), 2100)
    draws = EFGPRegressor(case.kernel, method="efgp").sample_y(X, 200)[:4]
    assert_moments(draws, np.zeros(4), case.covariance(X[:4], X[:4]))


@pytest.mark.parametrize(("angle", "start"), [(45, 0), (-70, 0), (20, 110)])
def test_the_angle_is_learned_from_any_start(angle, start):
    case = Case(
        cube(1, 1),
        None,
        (lambda X, Y: bell(turned_distance(X, Y, [0.5, 0.15], angle)),),
    )
    kernel = Rotated(RBF([0.3, 0.3]), start)
    model = efgp(kernel, alpha=NOISE, optimizer="fmin_l_bfgs_b").fit(*case.data(1100))
    first, second = model.kernel_.kernel.length_scale
    longest = model.kernel_.angle + 90 * (first < second)
    assert abs((longest - angle + 90) % 180 - 90) < 5
    np.testing.assert_allclose(sorted([first, second]), [0.15, 0.5], rtol=0.25)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("globe", 0.3 * LonLat(Matern(1000.0))),
        (
            "oscillators",
            1.0 * Oscillator(0.1) + 0.5 * Oscillator(0.4, 0.3, "fixed", "fixed"),
        ),
        ("space + time", Columns(Matern(), [0]) + 1.0 * Columns(RBF(), [1])),
    ],
    ids=str,
)
def test_a_learned_kernel_is_as_likely_as_the_truth(name, start):
    exact = exact_gp(name, 1100)
    model = efgp(start, alpha=NOISE, optimizer="fmin_l_bfgs_b").fit(exact.X, exact.y)
    learned = ExactGP(model.kernel_, exact.X, exact.y, NOISE)
    assert learned.likelihood > exact.likelihood - 0.1


@pytest.mark.parametrize("name", ["date line", "two angles", "space x season"])
def test_streams(name):
    case, exact, Z = CASES[name], exact_gp(name), some_targets(name, 5)
    domain = np.column_stack([exact.X.min(axis=0), exact.X.max(axis=0)])
    model = efgp(
        case.kernel, alpha=NOISE, domain=domain, expected_samples=900, tol=3e-3
    )
    model.partial_fit(exact.X[:400], exact.y[:400])
    model = pickle.loads(pickle.dumps(model)).partial_fit(exact.X[400:], exact.y[400:])
    assert case.mean_error(model.predict, exact) <= 6e-3
    assert_std_close(model.predict(Z, return_std=True)[1], exact.std(Z))


def test_a_rotated_kernel_off_a_line_of_rows():
    X, Z = np.random.default_rng(0).random((2, 300, 2))
    X[:, 1], y = 0.5, np.sin(7 * X[:, 0])
    exact = ExactGP(
        lambda A, B: matern32(turned_distance(A, B, [0.6, 0.2], 30)), X, y, 0.01
    )
    model = efgp(Rotated(Matern([0.6, 0.2]), 30.0), alpha=0.01).fit(X, y)
    assert rms(model.predict(Z) - exact.mean(Z)) <= 2e-3 * y.std()


@given(st.floats(-200, 200), st.floats(0.05, 20), st.floats(0.1, 3), st.floats(0.1, 3))
def test_the_tail_of_a_turned_gaussian(angle, ratio, first, second):
    mixture = spectrum_of(Rotated(RBF([1.0, ratio]), angle), 2).mixture
    cos, sin = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
    root = np.array([[cos, -sin / ratio], [sin, cos / ratio]]) / (2 * np.pi)
    cutoff = np.linalg.norm(root, axis=1) * [first, second]
    inside = multivariate_normal(cov=root @ root.T).cdf(cutoff, lower_limit=-cutoff)
    assert mixture.tail(cutoff[None])[0] == pytest.approx(1 - inside, abs=1e-4)


@pytest.mark.parametrize(
    ("kernel", "width", "message"),
    [
        (Columns(Matern(), range(6)), 7, "at most 5 .* Columns"),
        (LonLat(DotProduct()), 2, "distance alone"),
        (Rotated(DotProduct() + RBF()), 2, "stationary"),
        (Columns(DotProduct(), [1]) * Columns(RBF(), [0]), 2, "constants only"),
        (Columns(Oscillator(), [0]) + Columns(ExpSineSquared(), [1]), 2, "share one"),
        (
            Columns(Rotated(RBF()), [0, 1]) + Columns(Rotated(RBF()), [1, 2]),
            3,
            "share their",
        ),
    ],
    ids=str,
)
def test_what_only_the_exact_path_takes(kernel, width, message):
    X = np.random.default_rng(0).random((500, width))
    with pytest.raises(ValueError, match=message):
        efgp(kernel, alpha=0.1).fit(X, X[:, 0])
    model = EFGPRegressor(kernel, alpha=0.1, optimizer=None).fit(X, X[:, 0])
    assert model.method_ == "exact"


@pytest.mark.parametrize("method", ["efgp", "exact"])
def test_a_latitude_beyond_the_poles(method):
    X, y = np.array([[10.0, 20.0], [120.0, 40.0], [5.0, 999.0]]), np.arange(3.0)
    model = efgp(LonLat(RBF(3000.0)), alpha=0.1, method=method)
    with pytest.raises(ValueError, match="swapped"):
        model.fit(X[:2, ::-1], y[:2])
    with pytest.raises(ValueError, match="swapped"):
        model.fit(X, y, [1, 1, 0]).predict(X)


@pytest.mark.parametrize(
    ("scales", "nu", "angle", "covariates"),
    [([0.6, 0.15], 2.5, 60.0, 0), ([1.2, 0.25], 1.5, 130.0, 1)],
)
def test_a_rotated_stream_keeps_its_noise(scales, nu, angle, covariates):
    """Its low-rank features once had series of norm 1e6, which spoiled the system."""
    rng = np.random.default_rng(0)
    X, Z = rng.random((2, 2000, 2 + covariates))
    y = 2 * np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1]) + rng.normal(0, 0.14, len(X))
    kernel = Columns(Rotated(Matern(scales, nu=nu), angle), [0, 1]) + White(0.02)
    if covariates:
        kernel += Columns(DotProduct(), [2])
    model = efgp(kernel, domain=[[0, 1]] * X.shape[1], expected_samples=4000)
    error = model.partial_fit(X, y).predict(Z) - exact_twin(model).fit(X, y).predict(Z)
    assert rms(error) < 2 * model.tol * y.std()
    assert model.solver_info_["low_rank_features"] > 100
    assert model.solver_info_["errors"]["rounding"] < 1e-6
