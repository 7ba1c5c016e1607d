"""The promise of tol, on the Fourier path."""

import re
import warnings

import numpy as np
import pytest
from helpers import (
    LAYOUTS,
    assert_keeps_promise,
    draw,
    efgp,
    exact_twin,
    mean_errors,
    points,
    regions,
    rms,
    wave,
)
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import RBF, Matern

pytestmark = pytest.mark.usefixtures("off_the_line")

SMOOTHNESS = (np.inf, 2.5, 1.5, 0.5)
# Noise and roughness rotate, so each meets every dimension, kernel and layout.
MATRIX = [
    (
        ndim,
        nu,
        layout,
        (0.5, 0.1, 0.02)[(ndim + i + j) % (3 if ndim < 3 else 2)],
        (i + j) % 2,
    )
    for ndim in (1, 2, 3)
    for i, nu in enumerate(SMOOTHNESS)
    for j, layout in enumerate(LAYOUTS)
]


@pytest.mark.parametrize(("ndim", "nu", "layout", "sigma", "rough"), MATRIX)
def test_matrix(ndim, nu, layout, sigma, rough):
    X, scale = points(layout, 600, ndim), (0.05, 0.15, 0.3)[ndim - 1]
    kernel = Matern(scale, nu=nu)
    y = draw(Matern(scale / 3, nu=0.5) if rough else kernel, X, sigma)
    tol = 1e-3 if ndim == 1 or nu == np.inf else (1e-2, 5e-2)[ndim + (nu < 2) > 3]
    # Rough kernels at low noise are what the split is for.
    method = "split" if nu < 2 and (ndim > 1 or nu < 1) else "weight_space"
    assert_keeps_promise(efgp(kernel, sigma=sigma, tol=tol, method=method), X, y)


@pytest.mark.parametrize(
    ("ndim", "nu", "scale", "layout", "sigma"),
    [
        (2, 2.5, 0.15, "tracks", 0.1),
        (2, 1.5, 0.2, "gaps", 0.1),
        (2, 1.5, 0.3, "clustered", 0.3),
        (2, 0.5, 2.0, "uniform", 0.5),
        (3, 2.5, 0.8, "uniform", 0.3),
        (3, 1.5, 2.0, "gaps", 0.5),
    ],
)
def test_matern_in_space_at_the_default_tol(ndim, nu, scale, layout, sigma):
    X, kernel = points(layout, 1000, ndim), Matern(scale, nu=nu)
    assert_keeps_promise(efgp(kernel, sigma=sigma), X, draw(kernel, X, sigma))


@given(
    st.floats(-1.7, 2),
    st.sampled_from([1.0, 1.5, 3.3, np.inf]),
    st.floats(-2, 0),
    st.sampled_from(LAYOUTS),
    st.floats(-4, -2),
)
def test_any_time_series(log_scale, nu, log_sigma, layout, log_tol):
    X, kernel, sigma = (
        points(layout, 200, 1),
        Matern(10**log_scale, nu=nu),
        10**log_sigma,
    )
    model = efgp(kernel, sigma=sigma, tol=10**log_tol)
    assert_keeps_promise(model, X, draw(kernel, X, sigma))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_rbf_reaches_eight_digits(ndim):
    X = points("gaps", 700, ndim)
    assert_keeps_promise(efgp(RBF(0.1 * ndim), sigma=0.2, tol=1e-8), X, wave(X))


@pytest.mark.parametrize(
    "kernel",
    [
        sk.RBF([0.1, 0.6]),
        sk.Matern([0.5, 0.15], nu=2.5),
        Matern(0.3, nu=1.1),
        Matern(0.2, nu=12),
        4.0 * RBF(0.2) + 9.0 + sk.WhiteKernel(0.05),
        RBF(3.0) + 0.1 * Matern(0.1, nu=2.5),
        RBF([0.05, 2.0]) + RBF([2.0, 0.05]),
        Matern(100.0, nu=1.5) * 1e6,
        RBF(1000.0),
        sk.ConstantKernel(2.0),
        sk.WhiteKernel(0.5) + 1.0,
    ],
    ids=str,
)
def test_kernels(kernel):
    X = points("uniform", 600, 2)
    assert_keeps_promise(efgp(kernel, sigma=0.2), X, 2 + wave(X))


@pytest.mark.parametrize(
    ("scale", "offset"),
    [
        ([5e3, 5e3], [5e5, 6e6]),
        ([86400.0 * 30], [1.7e9]),
        ([1e-9, 1e9], [0, 0]),
    ],
    ids=["utm", "unix", "mixed units"],
)
def test_units(scale, offset):
    unit = points("uniform", 600, len(scale))
    kernel = Matern(0.2 * np.array(scale), nu=2.5)
    assert_keeps_promise(efgp(kernel, sigma=0.1), unit * scale + offset, wave(unit))


@pytest.mark.parametrize("kernel", [RBF(0.5), Matern(0.5)], ids=str)
@pytest.mark.parametrize("width", [0.01, 0.0], ids=["thin", "constant column"])
def test_degenerate_boxes(kernel, width):
    X = points("uniform", 600, 2) * [20, width] + [0, 3]
    assert_keeps_promise(efgp(kernel, sigma=0.1), X, draw(kernel, X, 0.1))


@pytest.mark.parametrize("kernel", [RBF(0.5), Matern(0.5, nu=0.5) + 1.0], ids=str)
@pytest.mark.parametrize("count", [1, 5])
def test_one_place(kernel, count):
    X, y = np.full((count, 2), 3.0), 2.0 + np.arange(count)
    model, Z = efgp(kernel, sigma=0.1).fit(X, y), 3 + points("uniform", 50, 2)
    found, expected = (
        m.predict(Z, return_std=True) for m in (model, exact_twin(model).fit(X, y))
    )
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("value", [0.0, 7.3])
def test_constant_y(value, normalize):
    X, y = points("uniform", 400, 2), np.full(400, value)
    model = efgp(Matern(0.3), sigma=0.1, normalize_y=normalize).fit(X, y)
    Z = regions(X)["outside"]
    expected = exact_twin(model).fit(X, y).predict(Z)
    assert rms(model.predict(Z) - expected) <= 2e-3 * value


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e3)])
def test_size_of_y(scale, offset, normalize):
    X = points("uniform", 500, 1)
    model = efgp(Matern(0.2), sigma=0.1, normalize_y=normalize)
    assert_keeps_promise(model, X, scale * wave(X) + offset)


def test_several_targets_of_unlike_size():
    X = points("gaps", 600, 2)
    y = np.column_stack([wave(X), 1e6 * wave(X[:, ::-1]), 1e-6 * X[:, 0]])
    model = efgp(Matern(0.3, nu=2.5), sigma=0.1)
    assert_keeps_promise(model, X, y)
    assert model.beta_.shape[1] == 3


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_noise_for_each_row(nu):
    X = points("uniform", 600, 1)
    alpha = np.random.default_rng(0).permutation(np.geomspace(1e-3, 1, 600))
    kernel = Matern(0.2, nu=nu) + sk.WhiteKernel(1e-3)
    assert_keeps_promise(efgp(kernel, alpha=alpha, sigma=0.02), X, wave(X))


@pytest.mark.parametrize("method", ["efgp", "exact"])
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_weights_are_repeated_rows(nu, method):
    X = points("uniform", 400, 1)
    y, counts = wave(X), np.random.default_rng(0).integers(0, 4, 400)
    kernel = Matern(0.2, nu=nu) + sk.WhiteKernel(0.02)
    model = efgp(kernel, sigma=0.1, normalize_y=True, method=method)
    model.fit(X, y, sample_weight=counts)
    exact = exact_twin(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert max(mean_errors(model, exact, X, y).values()) <= 2e-3


def test_signal_finer_than_the_planned_grid():
    X = points("uniform", 2000, 1)
    y = np.sin(2 * np.pi * 150 * X[:, 0]) + wave(X)
    assert_keeps_promise(efgp(Matern(0.5), sigma=0.1), X, y)


def test_rough_data_far_outside_a_smooth_kernel():
    X = points("uniform", 1500, 1)
    y = draw(Matern(0.03, nu=0.5), X, 1e-3)
    assert_keeps_promise(efgp(RBF(0.03), sigma=1e-3), X, y)


def test_a_wider_domain_changes_nothing():
    X = points("uniform", 500, 2)
    model = efgp(Matern(0.3, nu=2.5), sigma=0.1, domain=[[-1, 2], [0, 1.5]])
    assert_keeps_promise(model, X, wave(X))


def test_predictions_do_not_depend_on_other_targets_or_earlier_calls():
    X = points("uniform", 3000, 2)
    model = efgp(Matern(0.1), sigma=0.3, normalize_y=True).fit(X, 5 + wave(X))
    inside = regions(X)["new"]
    alone = model.predict(inside)
    together = model.predict(np.vstack([inside, [[1e12, 0], [1.1, 0.5]]]))
    np.testing.assert_allclose(together[:-2], alone, atol=1e-4)
    np.testing.assert_array_equal(model.predict(inside), alone)
    assert together[-2] == pytest.approx(model.y_train_.mean() + np.mean(5 + wave(X)))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"max_iter": 2}, "max_iter=2"),
        ({"max_memory": 3e6, "copy_X_train": False}, "max_memory"),
        ({"max_memory": 8e5}, "max_memory"),
        ({"kernel": RBF(0.2), "tol": 1e-15}, "Double precision"),
    ],
)
def test_a_missed_tolerance_warns_with_an_honest_estimate(options, advice):
    X = points("gaps", 1500, 2)
    y = draw(Matern(0.1), X, 0.05)
    model = efgp(**{"kernel": Matern(0.1), "sigma": 0.05} | options)
    with pytest.warns(ConvergenceWarning, match=f"estimated error is .*{advice}"):
        model.fit(X, y)
    worst = max(mean_errors(model, exact_twin(model).fit(X, y), X, y).values())
    assert model.tol < model.error_estimate_
    assert worst <= 2 * model.error_estimate_ + 1e-10


@pytest.mark.parametrize("spread", [0, 4], ids=["even noise", "uneven noise"])
@pytest.mark.parametrize("layout", ["tracks", "clustered", "lattice"])
def test_a_grid_that_is_far_too_coarse_does_not_understate_its_error(layout, spread):
    X, kernel = points(layout, 1000, 3), Matern(0.7, nu=2.5)
    alpha = 1e-2 * 10 ** (-spread * X[:, 0].clip(0, 1))
    y = draw(kernel, X) + np.sqrt(alpha) * np.random.default_rng(0).normal(size=len(X))
    y[0] += 1
    # Without its rows, the model has no other route.
    model = efgp(kernel, alpha=1.0, max_memory=2.5e7, copy_X_train=False)
    exact = exact_twin(model).set_params(alpha=alpha).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="max_memory") as caught:
        errors = mean_errors(model.fit(X, y, 1 / alpha), exact, X, y)
    stated = [float(re.search(r"is (\S+) times", str(w.message))[1]) for w in caught]
    assert max(stated) >= max(errors.values()) / 2


def test_a_warning_says_when_its_doubt_lies_outside_the_data():
    X = np.linspace(0, 1, 3000)[:, None]
    y, model = (
        np.sin(50 * X[:, 0] ** 3),
        efgp(RBF(0.02), alpha=1e-14, copy_X_train=False),
    )
    with pytest.warns(ConvergenceWarning, match="outside the data") as caught:
        model.fit(X, y)
    stated = float(re.search(r"the estimate is (\S+)\. ", str(caught[0].message))[1])
    # Without noise, the exact mean passes through the rows.
    assert (
        rms(model.predict(X) - y) / y.std() / 2 <= stated < model.error_estimate_ / 100
    )


@pytest.mark.parametrize("ndim", [1, 2])
def test_noise_free_data_at_the_default_alpha(ndim):
    X = points("uniform", 50_000, ndim)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = efgp(RBF(0.2)).fit(X, wave(X, 0))
    # So much noise-free data leave the exact GP no room to differ from the function.
    Z = regions(X)["new"]
    assert rms(model.predict(Z) - wave(Z, 0)) <= 1e-4


def test_satellite(data_folder):
    data = np.load(data_folder / "heaton_satellite.npz")
    model = efgp(16.40771 * Matern(4 / 3, nu=0.5), alpha=0.81, tol=1e-2)
    model.fit(data["X_train"], data["y_train"] - 44.49105)
    error = model.predict(data["X_test"]) + 44.49105 - data["exact_mean"]
    assert rms(error) <= 2e-2 * data["y_train"].std()
