"""The page for people who come from kriging, against PyKrige and GSTools."""

import re
from math import degrees, pi, sqrt
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_std_close, efgp, rms
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel
from test_docs import code_in

import efgp_sklearn

gstools, pykrige = map(pytest.importorskip, ["gstools", "pykrige"])
PAGE = Path(__file__).parents[1] / "docs" / "kriging.md"
VARIOGRAM = {"psill": 0.8, "range": 60.0, "nugget": 0.1}
SYMBOLS = {"r": 60.0, "q": 25.0, "s": 2.5, "a": 0.7, "pi": pi}


@pytest.fixture(scope="module")
def page():
    names = {}
    exec(code_in(PAGE), names)
    return names


def by_pykrige(
    X, y, Z, model="exponential", kind=pykrige.OrdinaryKriging, at=None, **options
):
    fitted = kind(*X.T[:2], y, model, VARIOGRAM, **options)
    return fitted.execute("points", *Z.T[:2], **(at or {}))


def by_gstools(X, y, Z, model, **options):
    columns = [1, 0] if options.get("latlon") else [0, 1]
    covariance = model(dim=2, var=0.8, nugget=0.1, **{"len_scale": 60.0} | options)
    return gstools.krige.Ordinary(covariance, X.T[columns], y)(Z.T[columns])


def assert_agrees(model, Z, peer, y):
    mean, std = model.predict(Z, return_std=True)
    assert rms(mean - peer[0]) <= 2e-3 * y.std()
    assert_std_close(std, np.sqrt(np.asarray(peer[1])))


PEERS = {
    'PyKrige `"exponential"`': (by_pykrige, {}),
    'PyKrige `"gaussian"`': (by_pykrige, {"model": "gaussian"}),
    "GSTools `Exponential`": (by_gstools, {"model": gstools.Exponential}),
    "GSTools `Gaussian`": (by_gstools, {"model": gstools.Gaussian}),
    "GSTools `Matern": (by_gstools, {"model": gstools.Matern, "nu": 1.5}),
    "PyKrige `anisotropy": (
        by_pykrige,
        {"anisotropy_scaling": 2.5, "anisotropy_angle": 40.0},
    ),
    "GSTools `len_scale": (
        by_gstools,
        {"model": gstools.Exponential, "len_scale": [60.0, 25.0], "angles": 0.7},
    ),
    "GSTools `latlon": (
        by_gstools,
        {"model": gstools.Exponential, "latlon": True, "geo_scale": gstools.KM_SCALE},
    ),
}


@pytest.mark.parametrize("row", PEERS)
def test_the_table_of_correlations(row):
    peer, options = PEERS[row]
    text = re.search(rf"\| {re.escape(row)}.*\| `(.*?)`", PAGE.read_text())[1]
    names = vars(efgp_sklearn) | SYMBOLS | {"sqrt": sqrt, "degrees": degrees}
    correlation = eval(text, names | {"a": options.get("anisotropy_angle", 0.7)})
    rng, side = np.random.default_rng(0), 2 if "latlon" in row else 100
    X, Z = 40 + side * rng.random((2, 200, 2))
    y = 5 + np.sin(9 * X / side).sum(axis=1) + rng.normal(0, 0.3, len(X))
    model = efgp(0.8 * correlation + WhiteKernel(0.1) + ConstantKernel(1e6)).fit(X, y)
    assert_agrees(model, Z, peer(X, y, Z, **options), y)


@pytest.mark.xdist_group("kriging")
@pytest.mark.parametrize(
    "name", ["simple", "ordinary", "universal", "quadratic", "external_drift"]
)
def test_recipes(page, name):
    X, y, Z = page["X"], page["y"], page["targets"]
    if name == "simple":
        y, covariance = y - 20, gstools.Exponential(2, 0.8, 20.0, 0.1)
        peer = gstools.krige.Simple(covariance, X.T[:2], y)(Z.T[:2])
    elif name == "ordinary":
        peer = by_pykrige(X, y, Z)
    elif name == "universal":
        peer = by_pykrige(
            X, y, Z, kind=pykrige.UniversalKriging, drift_terms="regional_linear"
        )
    elif name == "quadratic":
        covariance = gstools.Exponential(2, 0.8, 20.0, 0.1)
        peer = gstools.krige.Universal(covariance, X.T[:2], y, "quadratic")(Z.T[:2])
    else:
        drift = {"drift_terms": ["specified"], "specified_drift": [X[:, 2]]}
        at = {"specified_drift_arrays": [Z[:, 2]]}
        peer = by_pykrige(X, y, Z, kind=pykrige.UniversalKriging, at=at, **drift)
        assert abs(page["effect"] + 0.03) < 2 * page["error"] < 2e-3
    assert_agrees(page[name], Z, peer, y)
    assert_agrees(efgp(page[name].kernel).fit(X, y), Z, peer, y)


@pytest.mark.xdist_group("kriging")
def test_simulations_scatter_by_the_kriging_variance(page):
    mean, variance = by_pykrige(page["X"], page["y"], page["targets"])
    scores = np.asarray((page["fields"].T - mean) / np.sqrt(variance))
    assert np.abs(scores.mean(axis=0)).max() < 4 / sqrt(len(scores))
    assert scores.std() == pytest.approx(1, abs=0.02)


@pytest.mark.xdist_group("kriging")
def test_cross_validation_kriges_each_row_from_the_others(page):
    X, y = page["X"], page["y"]
    mean, variance = by_pykrige(X[1:], y[1:], X[:1])
    found = page["left_out"][0], page["left_out_std"][0] ** 2
    np.testing.assert_allclose(found, [mean[0], variance[0]], rtol=1e-3)


@pytest.mark.xdist_group("kriging")
def test_blocks_are_means_of_their_points(page):
    inside = page["points"][page["blocks"] == 1]
    mean = by_pykrige(page["X"], page["y"], inside)[0].mean()
    covariance = page["ordinary"].predict(inside, return_cov=True, noise=False)[1]
    assert page["block_means"][1] == pytest.approx(mean, abs=2e-3)
    assert page["block_stds"][1] == pytest.approx(covariance.mean() ** 0.5, rel=0.02)


@pytest.mark.xdist_group("kriging")
def test_lognormal_moments_are_those_of_draws(page):
    draws = np.exp(page["of_logs"].sample_y(page["targets"], 20_000))
    np.testing.assert_allclose(draws.mean(axis=1), page["mean_grade"], rtol=0.015)
    np.testing.assert_allclose(draws.std(axis=1), page["grade_std"], rtol=0.04)
    covered = (page["low"] < draws.T) & (page["high"] > draws.T)
    assert covered.mean() == pytest.approx(0.95, abs=0.005)
    gap = page["average_grade"] - page["mean_grade"].mean()
    assert abs(gap) < 4 * page["average_error"] / 20
