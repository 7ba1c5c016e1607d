"""The regressor for counts, amounts and outliers: its responses, inputs and reports."""

import numpy as np
import pytest
from helpers import assert_same_array, points
from latent import LIKELIHOODS, assert_is_dense_laplace, estimator, plain, rich
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from sklearn.linear_model import PoissonRegressor
from test_saved_models import assert_saves_as_plain_data, through_pickle

from efgp_sklearn import EFGPGeneralizedRegressor, Matern

NAMES = [name for name in LIKELIHOODS if name != "bernoulli"]


@pytest.mark.parametrize("name", NAMES)
def test_predictions_are_the_moments_of_new_observations(name):
    kernel, X, y, _ = plain(name, 200)
    kernel, Z, rng = kernel + WhiteKernel(0.1), X[:4], np.random.default_rng(0)
    model = estimator(name, kernel).fit(X, y)
    latent, variance = model.latent_mean_and_variance(Z)
    link = np.positive if name == "student_t" else lambda f: np.exp(f + 0.05)
    field = rng.normal(latent, np.sqrt(variance - 0.1), (200_000, 4))
    observed = LIKELIHOODS[name].draw(rng.normal(field, 0.1**0.5), 1.0, rng)
    for noise, truth in (True, observed), (False, link(field)):
        mean, std = model.predict(Z, return_std=True, noise=noise)
        draws = model.sample_y(Z, 200_000, noise=noise).T
        for each in truth, draws:
            assert (np.abs(each.mean(axis=0) - mean) < 0.01 * std).all()
            np.testing.assert_allclose(each.std(axis=0), std, rtol=0.03)
        assert_same_array(model.predict(Z), mean)


def test_a_linear_kernel_is_scikit_learns_poisson_regression_with_exposures():
    rng, X = np.random.default_rng(0), points("uniform", 2000, 3)
    exposure = rng.uniform(0.1, 30, 2000)
    rates = rng.poisson(exposure * np.exp(X @ [1, -2, 0.5] - 1)) / exposure
    model = estimator("poisson", DotProduct(0.0, "fixed")).fit(X, rates, exposure)
    linear = PoissonRegressor(
        alpha=1 / exposure.sum(), solver="newton-cholesky", tol=1e-9
    )
    linear.fit(X, rates, exposure)
    assert model.method_ == "efgp"
    assert_same_array(model.effects_, linear.coef_, 1e-3)
    assert model.intercept_ == pytest.approx(linear.intercept_, abs=1e-3)


@pytest.mark.parametrize("name", ["poisson", "student_t"])
def test_without_an_intercept(name):
    kernel, X, y, _ = plain(name, 100)
    model = estimator(name, kernel, fit_intercept=False).fit(X, y + 5)
    assert_is_dense_laplace(model, X, y + 5)
    assert model.intercept_ == 0


def test_student_t_takes_y_in_any_units():
    _, X, y, _ = plain("student_t", 120)
    small, large = (
        EFGPGeneralizedRegressor(1.0 * Matern(), "student_t").fit(X, each)
        for each in (y, 1e6 + 100 * y)
    )
    assert_same_array((large.predict(X) - 1e6) / 100, small.predict(X), 5e-3)
    assert large.scale_ == pytest.approx(100 * small.scale_, rel=0.01)


@pytest.mark.parametrize(
    ("name", "bad", "match"),
    [
        ("poisson", -1, "holds -1.*at least 0"),
        ("negative_binomial", -0.5, "at least 0"),
        ("gamma", 0, "holds 0.*above 0"),
        ("student_t", np.nan, "NaN"),
        ("poisson", np.inf, "infinity"),
    ],
)
def test_a_y_outside_the_range_is_refused_unless_it_has_no_weight(name, bad, match):
    kernel, X, y, _ = plain(name, 40)
    model, y = estimator(name, kernel), np.r_[bad, y[1:]]
    with pytest.raises(ValueError, match=match):
        model.fit(X, y)
    found = model.fit(X, y, np.arange(40) > 0).predict(X)
    assert_same_array(found, model.fit(X[1:], y[1:]).predict(X), 1e-8)


@pytest.mark.parametrize(
    "options",
    [{"likelihood": "normal"}, {"shape": 0}, {"degrees_of_freedom": -1}, {"tol": 0}],
    ids=str,
)
def test_a_bad_parameter_is_named(options):
    with pytest.raises(ValueError, match=f"The '{next(iter(options))}' parameter"):
        EFGPGeneralizedRegressor(**options).fit([[0.0], [1.0]], [1, 2])


@pytest.mark.parametrize("method", ["auto", "split"])
def test_learning_from_zeros_alone_predicts_next_to_none(method):
    X = points("uniform", 100, 2)
    model = EFGPGeneralizedRegressor(1.0 * Matern(0.3, "fixed"), method=method)
    with pytest.warns(ConvergenceWarning, match="all zero"):
        model.fit(X, np.zeros(100))
    assert 0 < model.predict(X).min() < model.predict(X).max() < 2 / len(X)


def test_a_parameter_at_its_bound_is_named():
    X = points("uniform", 100, 2)
    model = estimator("negative_binomial", Matern(), dispersion=None)
    with pytest.warns(ConvergenceWarning, match="dispersion ended at its bound"):
        model.fit(X, np.full(100, 1000))


def test_the_summary_shows_what_the_attributes_hold_and_survives_saving():
    kernel, *data = rich("negative_binomial", 100)
    model = estimator("negative_binomial", kernel, dispersion=None).fit(*data)
    assert_saves_as_plain_data(model)
    text = model.summary()
    lines = {line.split("  ")[0]: line.split() for line in text.splitlines()}
    shown = [lines["dispersion"][1], *lines["x2"][1:3], lines["Intercept"][1]]
    error = model.effects_cov_[2, 2] ** 0.5
    expected = [model.dispersion_, model.effects_[2], error, model.intercept_]
    np.testing.assert_allclose(np.array(shown, float), expected, rtol=5e-3)
    assert through_pickle(model).summary() == text
    assert not hasattr(model, "shape_") and "intercept_" not in dir(model)


def test_a_warning_advises_nothing_that_only_a_regressor_has():
    X = points("uniform", 200, 1)
    y = np.round(1e15 * np.exp(np.sin(3 * X[:, 0])))
    with pytest.warns(ConvergenceWarning) as caught:
        model = estimator("poisson", Matern(1.0, nu=2.5), method="line").fit(X, y)
        model.predict(X, return_std=True)
    said = " ".join(str(each.message) for each in caught)
    assert "WhiteKernel" in said and "sigma" not in said
