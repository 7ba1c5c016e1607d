"""How the analyst's calls take input, shape their results and refuse."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dense_reports import DenseReports
from helpers import assert_moments, assert_same_array, efgp, points, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, WhiteKernel

from efgp_sklearn import RBF, Columns, EFGPRegressor, Matern, Rotated

X = points("uniform", 60, 2)
Y, Z = wave(X), points("uniform", 6, 2, seed=5)
KERNEL = 1.0 * Matern(0.3) + WhiteKernel(0.02)


def exact(kernel=KERNEL, X=X, y=Y, **given):
    return efgp(kernel, method="exact").fit(X, y, **given)


@pytest.mark.parametrize(
    ("method", "ndim"), [("exact", 2), ("split", 2), ("weight_space", 1), ("line", 1)]
)
def test_covariances_and_draws_without_noise(method, ndim):
    X, kernel = points("uniform", 200, ndim), Matern(0.2, nu=2.5)
    field = GaussianProcessRegressor(kernel, alpha=0.3, optimizer=None).fit(X, wave(X))
    model = efgp(kernel + WhiteKernel(0.3), method=method).fit(X, wave(X))
    mean, covariance = field.predict(Z[:, :ndim], return_cov=True)
    found = model.predict(Z[:, :ndim], return_cov=True, noise=False)[1]
    assert_same_array(found, covariance, atol=0.04 * covariance.diagonal().min())
    assert_moments(model.sample_y(Z[:, :ndim], 3000, noise=False), mean, covariance)
    draws = model.sample_y(np.tile(Z[:, :ndim], (400, 1)), 2, noise=False)
    assert np.ptp(draws.reshape(400, -1), axis=0).max() < 0.05


def test_the_prior_answers_before_a_fit():
    model = EFGPRegressor(4.0 * RBF([0.5, 2.0]) + WhiteKernel(9.0))
    assert_same_array(model.predict(Z, True, noise=False)[1], np.full(6, 2.0))
    assert_same_array(model.predict_components(Z, True)[1], np.tile([2.0, 3.0], (6, 1)))
    slopes, stds = model.predict_gradient(Z, True)
    assert_same_array(np.c_[slopes, stds], np.tile([0, 0, 4.0, 1.0], (6, 1)))
    expected = np.sqrt(model.kernel.k1(Z).mean())
    np.testing.assert_allclose(model.predict_average(Z, return_std=True), [0, expected])


def test_shapes_for_one_target():
    model = exact()
    assert model.predict_gradient(Z).shape == (6, 2)
    assert [np.shape(x) for x in model.predict_average(Z, return_std=True)] == [(), ()]
    assert model.leave_one_out().shape == (60,)
    assert (model.effects_.shape, model.effects_cov_.shape) == ((2,), (2, 2))
    assert not model.effects_cov_.any()


def test_groups_come_in_the_order_of_their_labels():
    model, labels = exact(), pd.Series(list("cabcab"))
    expected = pd.Series(model.predict(Z)).groupby(labels).mean()
    assert_same_array(model.predict_average(Z, labels), expected.to_numpy())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"groups": [0, 1]}, "one entry for each of the 6"),
        ({"groups": [0, 1, np.nan, 0, 0, 0]}, "no missing"),
        ({"groups": ["a", None, "a", "a", "b", "b"]}, "no missing"),
        ({"sample_weight": [1, 1, 1, 1, 1, -1]}, "not negative"),
        ({"groups": [3] * 5 + [7], "sample_weight": [1] * 5 + [0]}, "group 7 is zero"),
    ],
)
def test_bad_groups_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        exact().predict_average(Z, **given)


@pytest.mark.parametrize("method", ["exact", "split"])
def test_a_row_of_no_weight_is_predicted_from_all_the_others(method):
    weights = np.r_[0, np.ones(59)]
    model = efgp(KERNEL, method=method).fit(X, Y, weights)
    (mean, std), without = model.leave_one_out(True), exact(X=X[1:], y=Y[1:])
    expected = np.r_[without.predict(X[:1]), without.leave_one_out()]
    assert_same_array(mean, expected, atol=5e-3)
    assert np.isinf(std[0]) and np.isfinite(std[1:]).all()


@settings(max_examples=8)
@given(st.integers(0, 59), st.floats(0.05, 2), st.floats(1e-4, 1))
def test_leaving_out_is_refitting(row, scale, noise):
    kernel, others = Matern(scale) + WhiteKernel(noise), np.arange(60) != row
    refit = GaussianProcessRegressor(kernel, optimizer=None).fit(X[others], Y[others])
    found = np.array(exact(kernel).leave_one_out(True))[:, row]
    assert_same_array(found, np.ravel(refit.predict(X[[row]], True)), atol=1e-7)


class Rough(sk.Matern):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X, Y, eval_gradient)


@pytest.mark.parametrize(
    "kernel",
    [Matern(nu=1.0), Columns(RBF(), [0]) * Columns(Matern(nu=0.5), [1]), Rough(nu=0.5)],
)
def test_a_rough_kernel_has_no_slope(kernel):
    with pytest.raises(ValueError, match="too rough for a slope"):
        exact(kernel + WhiteKernel()).predict_gradient(Z)


@pytest.mark.parametrize(
    "kernel",
    [
        Rough([0.01, 3.0], nu=2.5),
        sk.RationalQuadratic(0.4) ** 1.5,
        (DotProduct() + Rotated(RBF([0.3, 0.9]), 40.0)) ** 2 * DotProduct(0.5),
    ],
)
def test_slopes_of_any_kernel_on_the_exact_path(kernel):
    kernel = kernel + WhiteKernel(0.02)
    expected = DenseReports(kernel, X, Y).slopes(Z)[..., 0]
    np.testing.assert_allclose(
        exact(kernel).predict_gradient(Z, True), expected, 2e-3, 1e-4
    )


def test_slopes_far_from_the_origin():
    model, far = efgp(KERNEL, method="split"), efgp(KERNEL, method="split")
    expected = np.array(model.fit(X, Y).predict_gradient(Z, True))
    found = far.fit(X + 1e9, Y).predict_gradient(Z + 1e9, True)
    assert (np.abs(found - expected) < 0.02 * expected[1]).all()


def test_dask_points_give_lazy_results():
    model, lazy = exact(), da.from_array(Z, (4, 2))
    for call in model.predict_gradient, model.predict_components:
        assert_same_array(da.compute(*call(lazy, True)), call(Z, True), atol=1e-9)
    with pytest.raises(ValueError, match="in memory"):
        model.predict_average(lazy)


def test_terms_that_share_a_covariate():
    linear = Columns(DotProduct(0.5), [1])
    kernel = Columns(Matern(0.3), [0]) + linear + 3.0 * linear + WhiteKernel(0.02)
    found = efgp(kernel, method="line").fit(X, Y).predict_components(Z, True)
    assert_same_array(found, DenseReports(kernel, X, Y).components(Z)[..., 0], 1e-6)


def test_a_bound_and_a_flat_direction_are_named():
    kernel = 1.0 * (1.0 * Matern(0.3)) + WhiteKernel(0.02, (0.02, 1))
    with pytest.warns(ConvergenceWarning) as caught:
        covariance = exact(kernel).theta_cov_
    assert "NaN for k2__noise_level" in str(caught[0].message)
    assert "infinite for k1__k1__constant_value, k1__k2__k1" in str(caught[1].message)
    plain = exact(1.0 * Matern(0.3) + WhiteKernel(0.02, "fixed")).theta_cov_
    np.testing.assert_allclose(
        np.diag(covariance), [np.inf, np.inf, plain[1, 1], np.nan]
    )
    text = exact(kernel).summary()
    assert "at a bound" in text and text.count("not determined") == 2


def test_an_error_of_theta_includes_what_a_flat_direction_can_trade_for():
    kernel = 1.0 * Matern(0.3) + 0.1 * Matern(0.5) + WhiteKernel(0.02)
    expected = np.diag(np.linalg.inv(DenseReports(kernel, X, Y).information()))
    with pytest.warns(ConvergenceWarning, match="infinite"):
        found = np.diag(exact(kernel).theta_cov_)
    np.testing.assert_allclose(found, np.where(expected > 25, np.inf, expected), 0.01)


def test_averages_among_precise_rows_keep_their_digits_beside_many_points():
    kernel = 100.0 * Matern(2.0) + ExpSineSquared(1.8, 0.06)
    times, y, alpha = X[:, :1], Y, np.where(np.arange(len(Y)) % 3, 0.2, 1e-6)
    Z = np.r_[times[:60:3], np.linspace(0, 1, 2000)[:, None]]
    groups = np.arange(len(Z)) >= 20
    model = efgp(kernel, alpha=alpha, method="line").fit(times, y)
    dense = DenseReports(kernel, times, y, 1.0, 1 / alpha)
    expected = dense.averages(Z, groups, np.ones(len(Z)))[1][:, 0]
    found = model.predict_average(Z, groups, return_std=True)[1]
    np.testing.assert_allclose(found, expected, rtol=0.005)


def test_intervals_of_theta_cover_the_truth():
    truth, rng = 1.0 * Matern(0.01) + WhiteKernel(0.1), np.random.default_rng(0)
    X, errors = rng.random((1000, 1)), []
    for y in (np.linalg.cholesky(truth(X)) @ rng.normal(size=(1000, 60))).T:
        model = EFGPRegressor(truth, method="line").fit(X, y)
        errors.append(
            (model.kernel_.theta - truth.theta) / np.diag(model.theta_cov_) ** 0.5
        )
    assert 0.9 <= np.mean(np.abs(errors) < 1.96) <= 0.99
    np.testing.assert_allclose(np.std(errors, axis=0), 1, atol=0.25)


def test_the_summary_shows_what_the_attributes_hold():
    frame = pd.DataFrame(X, columns=["east", "a<b"])
    kernel = Columns(KERNEL.k1, ["east"]) + Columns(DotProduct(1, "fixed"), ["a<b"])
    model = exact(kernel + KERNEL.k2, frame)
    text, (mean, std) = model.summary(), model.leave_one_out(True)
    lines = {line.split("  ")[0]: line.split() for line in text.splitlines()}
    high = 0.02 * np.exp(1.96 * model.theta_cov_[-1, -1] ** 0.5)
    shown = [
        lines["k2__noise_level"][-1],
        *lines["a<b"][1:3],
        lines["Log marginal likelihood"][-1],
        lines["Leave-one-out RMSE"][-1],
        lines["Leave-one-out 95% coverage"][-1][:-1],
    ]
    expected = [
        high,
        model.effects_[1],
        model.effects_cov_[1, 1] ** 0.5,
        model.log_marginal_likelihood_value_,
        np.sqrt(np.mean((mean - Y) ** 2)),
        100 * np.mean(np.abs(mean - Y) < 1.96 * std),
    ]
    np.testing.assert_allclose(np.array(shown, float), expected, rtol=5e-3)
    assert "east" not in lines and repr(text) == str(text)
    assert "a&lt;b" in pickle.loads(pickle.dumps(text))._repr_html_()


def test_listing_attributes_computes_no_report():
    model = exact()
    assert not {"effects_", "effects_cov_", "theta_cov_"} & set(dir(model))
    assert "information" not in model.solver_info_["backends"]


def test_effects_agree_with_gpboost():
    gpboost, rng = pytest.importorskip("gpboost"), np.random.default_rng(0)
    X = np.c_[points("uniform", 400, 2), rng.normal(size=(400, 2))]
    y = wave(X[:, :2]) + X[:, 2:] @ [0.5, -2]
    peer = gpboost.GPModel(gp_coords=X[:, :2], cov_function="exponential")
    peer.fit(y=y, X=np.c_[np.ones(400), X[:, 2:]])
    noise, variance, scale = np.ravel(peer.get_cov_pars())
    effects, errors = np.asarray(peer.get_coef(std_err=True))[:, 1:]
    kernel = variance * Columns(Matern(scale, nu=0.5), [0, 1]) + WhiteKernel(noise)
    model = efgp(kernel + 1e4 * Columns(DotProduct(), [2, 3]), method="split").fit(X, y)
    assert (np.abs(model.effects_[2:] - effects) < errors / 20).all()
    np.testing.assert_allclose(
        np.diag(model.effects_cov_)[2:] ** 0.5, errors, rtol=0.02
    )
