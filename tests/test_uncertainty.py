"""Standard deviations, covariances and samples."""

import numpy as np
import pytest
from helpers import (
    assert_moments,
    assert_same_array,
    assert_std_close,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    regions,
    wave,
)
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import RBF, EFGPRegressor, Matern

pytestmark = pytest.mark.usefixtures("off_the_line")


def fitted_pair(kernel, X, y, **options):
    model = efgp(kernel, **options).fit(X, y)
    return model, exact_twin(model).fit(X, y)


def is_factored(model):
    return model.solver_info_["backends"]["variance"] == "factored"


@pytest.mark.parametrize(
    ("kernel", "ndim", "tol"),
    [
        (RBF(0.05), 1, 1e-7),
        (Matern(0.2), 1, 1e-3),
        (RBF([0.15, 0.3]) + 2.0, 2, 1e-5),
        (RBF(8.0) + 0.2 * RBF(0.15), 2, 1e-3),
        (RBF(1.2), 3, 1e-2),
    ],
    ids=str,
)
def test_factored_std_is_within_tol(kernel, ndim, tol):
    X = points("gaps", 1300, ndim)
    y = draw(kernel, X, 0.2)
    # Without the rows, no dense system of them can stand in.
    model, exact = fitted_pair(kernel, X, y, sigma=0.2, tol=tol, copy_X_train=ndim < 3)
    found, expected = (
        m.predict(everywhere(X), return_std=True)[1] for m in (model, exact)
    )
    assert is_factored(model)
    np.testing.assert_allclose(found, expected, atol=tol * y.std())
    assert_std_close(found, expected)


@pytest.mark.parametrize(
    ("kernel", "ndim", "layout", "sigma"),
    [
        (Matern(0.05, nu=0.5), 1, "gaps", 0.03),
        (Matern(0.2, nu=0.5), 2, "gaps", 0.1),
        (Matern(0.2, nu=0.5), 2, "duplicates", 0.1),
        (Matern(0.1), 2, "uniform", 0.5),
        (Matern([0.05, 0.3]), 2, "clustered", 0.1),
        (Matern(1.0, nu=0.8) + 5.0, 2, "lattice", 0.05),
        (Matern(0.1, nu=2.5), 2, "tracks", 0.03),
        (RBF(0.015), 2, "tracks", 0.05),
        (RBF(0.1), 3, "clustered", 0.1),
        (Matern(0.3), 3, "gaps", 0.3),
    ],
    ids=str,
)
def test_std_with_many_modes(kernel, ndim, layout, sigma):
    X = points(layout, 1400, ndim)
    y = draw(kernel, X, sigma)
    model, exact = fitted_pair(kernel, X, y, sigma=sigma, tol=0.1, method="split")
    Z = everywhere(X, 40)
    assert_std_close(*(m.predict(Z, return_std=True)[1] for m in (model, exact)))
    assert model.solver_info_["backends"]["variance"] == "local"


@pytest.mark.parametrize("kernel", [RBF(0.2), Matern(0.2, nu=0.5)], ids=str)
def test_std_is_repeatable_and_returns_to_the_prior(kernel):
    X = points("gaps", 1200, 2)
    model = efgp(4.0 * kernel + sk.WhiteKernel(0.41), sigma=0.5, tol=0.05).fit(
        X, wave(X)
    )
    Z = np.vstack([everywhere(X, 10), [[50, 0], [-1e30, 1e9]]])
    together = model.predict(Z, return_std=True)[1]
    alone = [model.predict(z[None], return_std=True)[1][0] for z in Z[::9]]
    np.testing.assert_allclose(alone, together[::9], rtol=1e-9)
    np.testing.assert_allclose(together[-2:], 2.1, rtol=1e-9)


def test_noise_free_std_is_small_and_never_negative():
    X = np.linspace(0, 1, 12)[:, None]
    model, exact = fitted_pair(RBF(0.15), X, wave(X, 0))
    found, expected = (
        m.predict(everywhere(X), return_std=True)[1] for m in (model, exact)
    )
    assert (found >= 0).all()
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("kernel", [RBF(0.2), Matern(0.2, nu=0.5)], ids=str)
def test_covariance_of_normalised_targets(kernel):
    X = points("gaps", 2000, 2)
    y = np.column_stack([wave(X), 10 + 30 * wave(X[:, ::-1])])
    kernel = kernel + sk.WhiteKernel(0.01)
    model, exact = fitted_pair(kernel, X, y, sigma=0.2, normalize_y=True, tol=0.02)
    Z = everywhere(X, 20)
    found, expected = (m.predict(Z, return_cov=True)[1] for m in (model, exact))
    std = exact.predict(Z, return_std=True)[1]
    assert found.shape == expected.shape
    assert np.abs((found - expected) / std[:, None] / std).max() < 0.04
    own_std = model.predict(Z, return_std=True)[1]
    np.testing.assert_allclose(np.einsum("iik->ik", found), own_std**2, rtol=1e-9)
    assert np.linalg.eigvalsh(found[:, :, 0]).min() > 0


def test_weights_and_per_row_noise_enter_the_std():
    X = points("uniform", 1500, 2)
    rng = np.random.default_rng(0)
    alpha, counts = rng.uniform(0.01, 0.5, 1500), rng.uniform(0.2, 5, 1500)
    for kernel in (RBF(0.2), Matern(0.2, nu=0.5)):
        model = efgp(kernel, alpha=alpha, tol=0.05).fit(X, wave(X), counts)
        exact = GaussianProcessRegressor(kernel, alpha=alpha / counts, optimizer=None)
        pair = model, exact.fit(X, wave(X))
        assert_std_close(
            *(m.predict(everywhere(X, 20), return_std=True)[1] for m in pair)
        )


def test_impossible_requests_are_refused():
    X = points("uniform", 400, 1)
    model = efgp(RBF(0.2), sigma=0.1).fit(X, wave(X))
    with pytest.raises(ValueError, match=r"covariance between 1,000,000 .*return_std"):
        model.predict(np.zeros((1_000_000, 1)), return_cov=True)
    with pytest.raises(RuntimeError, match="At most one"):
        model.predict(X, return_std=True, return_cov=True)


@pytest.mark.parametrize("targets", [None, 3])
def test_predictions_before_fit_are_the_prior(targets):
    kernel, Z = 2.0 * Matern(0.3) + sk.WhiteKernel(0.1), points("uniform", 7, 2)
    ours, theirs = (
        efgp(kernel, n_targets=targets),
        GaussianProcessRegressor(kernel, n_targets=targets),
    )
    for ask in ({"return_std": True}, {"return_cov": True}):
        for found, expected in zip(
            ours.predict(Z, **ask), theirs.predict(Z, **ask), strict=True
        ):
            assert_same_array(found, expected)
    assert_same_array(ours.sample_y(Z, 2), theirs.sample_y(Z, 2))


@pytest.mark.parametrize("fit", [False, True], ids=["prior", "posterior"])
@pytest.mark.parametrize(
    ("kernel", "ndim", "method"),
    [
        (Matern(0.1, nu=0.5) + sk.WhiteKernel(0.01), 1, "efgp"),
        (Matern(0.3, nu=2.5) + 2.0, 2, "efgp"),
        (Matern(0.1) + sk.DotProduct(), 1, "exact"),
    ],
    ids=str,
)
def test_moments_of_samples_at_many_points(kernel, ndim, method, fit):
    X = points("gaps", 300, ndim)
    model = efgp(kernel, sigma=0.3, normalize_y=True, method=method)
    exact = exact_twin(model)
    if fit:
        model.fit(X, 4 + 2 * wave(X)), exact.fit(X, 4 + 2 * wave(X))
    Z = everywhere(X, 400)
    draws = model.sample_y(Z, 300)
    assert draws.shape == (2400, 300)
    assert_moments(draws[::120], *exact.predict(Z[::120], return_cov=True))


def test_moments_of_samples_at_few_points():
    X = points("gaps", 500, 2)
    model, exact = fitted_pair(Matern(0.3), X, wave(X), sigma=0.2)
    Z = everywhere(X, 3)
    assert_moments(model.sample_y(Z, 4000), *exact.predict(Z, return_cov=True))


@pytest.mark.parametrize("count", [2500, 12_000], ids=["dense", "on a grid"])
def test_exact_samples_pass_through_noise_free_rows(count):
    X = np.linspace(0, 1, 10)[:, None]
    model = efgp(Matern(0.3, nu=0.5), method="exact", max_memory=1e9).fit(X, wave(X))
    draws = model.sample_y(np.r_[X, points("uniform", count, 1)], 300)
    np.testing.assert_allclose(draws[:10] - wave(X)[:, None], 0, atol=1e-4)
    exact = exact_twin(model).fit(X, wave(X))
    Z = points("uniform", count, 1)[:25]
    assert_moments(draws[10:35], *exact.predict(Z, return_cov=True))


def test_samples_at_a_million_points():
    X = points("uniform", 2000, 2)
    y = np.column_stack([wave(X), -wave(X)])
    model = EFGPRegressor(RBF(0.05), sigma=0.3, optimizer=None).fit(X, y)
    Z = points("uniform", 1_000_000, 2, seed=3)
    draws = model.sample_y(Z, random_state=1)
    mean, std = model.predict(Z, return_std=True)
    assert draws.shape == (1_000_000, 2, 1)
    assert np.std((draws[..., 0] - mean) / std) == pytest.approx(1, abs=0.1)


def test_samples_follow_their_seed():
    X = points("uniform", 400, 1)
    model, Z = efgp(RBF(0.1), sigma=0.3).fit(X, wave(X)), regions(X, 3000)["new"]
    np.testing.assert_array_equal(model.sample_y(Z), model.sample_y(Z))
    assert not np.allclose(model.sample_y(Z), model.sample_y(Z, random_state=1))


def test_no_noise_at_all():
    X, y = np.linspace(0, 1, 8)[:, None], np.arange(8.0)
    model, exact = fitted_pair(RBF(0.1), X, y, alpha=0)
    Z = regions(X)["outside"]
    assert_std_close(*(m.predict(Z, return_std=True)[1] for m in (model, exact)))


def test_samples_of_white_noise_alone():
    X = points("uniform", 3000, 1)
    draws = efgp(sk.WhiteKernel(4.0)).fit(X, wave(X)).sample_y(X)
    assert draws.std() == pytest.approx(2, rel=0.05)
