"""The classifier, against scikit-learn's own."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_array, draw, everywhere, rms
from latent import plain
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from test_saved_models import assert_saves_as_plain_data, through_joblib, through_pickle

from efgp_sklearn import RBF, Columns, EFGPClassifier, Matern

KERNEL, X, Y, _ = plain("bernoulli", 150)
Z = everywhere(X, 10)
LABELS = np.array(["ash", "elm", "fir", "oak"])[
    np.argmax([3 * draw(Matern(0.3), X, 0.3, seed) for seed in range(4)], axis=0)
]


def both(kernel, y, method="auto", **options):
    ours = EFGPClassifier(kernel, method=method, **options).fit(X, y)
    return ours, GaussianProcessClassifier(kernel, **options).fit(X, y)


def test_it_has_scikit_learns_parameters_and_defaults():
    ours, theirs = (
        EFGPClassifier().get_params(),
        GaussianProcessClassifier().get_params(),
    )
    assert ours == theirs | {
        "tol": 1e-3,
        "method": "auto",
        "max_memory": None,
        "verbose": 0,
    }
    ours, theirs = both(None, Y)
    assert ours.kernel_ == theirs.kernel_


def test_the_exact_path_is_scikit_learn():
    ours, theirs = both(1.0 * RBF(0.5) + WhiteKernel(0.3, "fixed"), Y, "exact")
    assert_same_array(ours.kernel_.theta, theirs.kernel_.theta, 1e-4)
    for name in "X_train_", "y_train_", "pi_", "W_sr_", "L_", "classes_":
        found, expected = (getattr(m.base_estimator_, name) for m in (ours, theirs))
        assert_same_array(found, expected, 1e-4)
    theta = ours.kernel_.theta + 0.5
    found, expected = (m.log_marginal_likelihood(theta, True) for m in (ours, theirs))
    assert_same_array(np.hstack(found), np.hstack(expected), 1e-6)
    # scikit-learn's five error functions have only three digits of the integral.
    assert_same_array(ours.predict_proba(Z), theirs.predict_proba(Z), 1e-3)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("method", ["split", "weight_space"])
def test_the_fourier_path_gives_its_probabilities(method):
    ours, theirs = both(KERNEL, Y, method, optimizer=None)
    assert ours.method_ == "efgp" and not hasattr(ours, "L_")
    assert rms(ours.predict_proba(Z) - theirs.predict_proba(Z)).max() < 2e-3
    value = theirs.log_marginal_likelihood_value_
    assert ours.log_marginal_likelihood() == pytest.approx(value, abs=0.002 * len(X))


@pytest.mark.parametrize("scheme", ["one_vs_rest", "one_vs_one"])
def test_several_classes(scheme):
    ours, theirs = both(4.0 * RBF(0.3), LABELS, optimizer=None, multi_class=scheme)
    for model in ours, ours.base_estimator_:
        np.testing.assert_array_equal(model.predict(Z[:50]), theirs.predict(Z[:50]))
    assert_same_array(ours.kernel_.theta, theirs.kernel_.theta)
    for theta in None, [1.0, -1.0]:
        expected = theirs.log_marginal_likelihood(theta)
        assert ours.log_marginal_likelihood(theta) == pytest.approx(expected)
    if scheme == "one_vs_one":
        with pytest.raises(ValueError, match="one_vs_rest"):
            ours.predict_proba(Z)
        return
    assert_same_array(ours.predict_proba(Z), theirs.predict_proba(Z), 2e-3)
    theta = np.linspace(-1, 1, 8)
    value, gradient = ours.log_marginal_likelihood(theta, eval_gradient=True)
    moved = theirs.log_marginal_likelihood(theta + 1e-5 * np.cos(theta))
    assert (moved - value) / 1e-5 == pytest.approx(gradient @ np.cos(theta), rel=1e-2)


def test_binomial_counts_are_weighted_rows():
    trials = np.random.default_rng(0).integers(0, 3, (2, 60))
    rows, y, weights = np.tile(X[:60], (2, 1)), np.repeat([0, 1], 60), trials.ravel()
    kernel = KERNEL + WhiteKernel(0.2)
    ours = EFGPClassifier(kernel, optimizer=None).fit(rows, y, weights)
    theirs = GaussianProcessClassifier(kernel, optimizer=None)
    theirs.fit(rows.repeat(weights, axis=0), y.repeat(weights))
    assert_same_array(ours.predict_proba(Z), theirs.predict_proba(Z), 1e-3)
    found, expected = (
        m.log_marginal_likelihood(kernel.theta, True) for m in (ours, theirs)
    )
    assert_same_array(np.hstack(found), np.hstack(expected), 1e-5)


def test_a_class_without_weight_is_no_class():
    model = EFGPClassifier(KERNEL, optimizer=None).fit(X, LABELS, LABELS != "elm")
    assert list(model.classes_) == ["ash", "fir", "oak"]
    assert model.predict_proba(Z).shape == (len(Z), 3)


@pytest.mark.parametrize(
    ("y", "weights", "match"),
    [
        (np.ones(150), None, "1 class"),
        (Y, Y, "1 class"),
        (X[:, 0], None, "Unknown label type"),
        (np.where(Y, np.nan, 0), None, "NaN"),
        (np.ma.masked_equal(Y, 1), None, "masked"),
        (Y, -np.ones(150), "Negative"),
        (Y[1:], None, "inconsistent"),
    ],
)
def test_bad_labels_leave_an_earlier_fit_alone(y, weights, match):
    model = EFGPClassifier(KERNEL, optimizer=None).fit(X, LABELS)
    before = model.predict(Z)
    with pytest.raises(ValueError, match=match):
        model.fit(X, y, weights)
    np.testing.assert_array_equal(model.predict(Z), before)


def test_nothing_is_predicted_before_a_fit():
    for name in "predict", "predict_proba", "latent_mean_and_variance":
        with pytest.raises(NotFittedError):
            getattr(EFGPClassifier(), name)(X)


def test_reports_for_several_classes_name_their_columns():
    frame = pd.DataFrame(X, columns=["east", "north"])
    kernel = 4.0 * Columns(RBF(0.3, "fixed"), ["east"])
    kernel += Columns(DotProduct(1, "fixed"), ["north"])
    model = EFGPClassifier(kernel).fit(
        frame, labels := np.where(LABELS == "ash", "elm", LABELS)
    )
    alone = EFGPClassifier(kernel).fit(frame, labels == "fir")
    assert model.effects_.shape == (2, 3) and model.effects_cov_.shape == (2, 2, 3)
    assert_same_array(model.effects_[:, 1], alone.effects_, 1e-9)
    assert_same_array(model.theta_cov_[1], [0, alone.theta_cov_[0, 0], 0], 1e-9)
    text = model.summary()
    assert "'fir' against the rest" in text and text.count("\nnorth ") == 3
    assert f"{alone.effects_[1]:.4g}" in text


@pytest.mark.parametrize("method", ["exact", "split"])
def test_it_saves_as_plain_data(method):
    model = EFGPClassifier(KERNEL, optimizer=None, method=method).fit(X, LABELS)
    assert_saves_as_plain_data(model)
    for copy in through_pickle(model), through_joblib(model):
        assert_same_array(copy.predict_proba(Z), model.predict_proba(Z), 1e-9)
    found, expected = (m.log_marginal_likelihood([0, -1]) for m in (copy, model))
    assert found == pytest.approx(expected)
