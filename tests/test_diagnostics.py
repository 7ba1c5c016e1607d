"""The numbers behind `DiagnosticsDisplay`, and what it draws of them."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_array, draw, efgp, points, wave
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from efgp_sklearn import Columns, DiagnosticsDisplay, LonLat, Matern

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_variograms_agree_with_gstools():
    gstools, X = pytest.importorskip("gstools"), points("uniform", 400, 2)
    kernel = 2.0 * Matern(0.2, nu=0.5) + WhiteKernel(0.3)
    y, edges = draw(kernel, X), np.linspace(0, 0.5, 26)
    display = DiagnosticsDisplay.from_estimator(efgp(kernel).fit(X, y), bins=edges)
    _, empirical, counts = gstools.vario_estimate(X.T, y, edges, return_counts=True)
    assert_same_array(display.empirical_variogram, empirical)
    assert_same_array(display.pair_counts, counts)
    model = gstools.Exponential(dim=2, var=2.0, len_scale=0.2, nugget=0.3)
    np.testing.assert_allclose(
        display.model_variogram, model.variogram(display.distances), 5e-3
    )


def test_many_rows_sample_their_near_pairs():
    """Neither a steep trend nor normalize_y shows in the variogram."""
    rng = np.random.default_rng(0)
    times = np.arange(20_000.0)
    field = pd.Series(rng.normal(size=len(times))).ewm(alpha=0.1, adjust=False).mean()
    scale, variance = -1 / np.log(0.9), 0.1 / 1.9
    y = field.to_numpy() + 1e-3 * times + 0.1 * rng.normal(size=len(times))
    kernel = (1 / y.var()) * (variance * Matern(scale, nu=0.5) + WhiteKernel(0.01))
    model = efgp(kernel + DotProduct(), normalize_y=True).fit(times[:, None], y)
    display = DiagnosticsDisplay.from_estimator(model, bins=8)
    assert 2 * scale < display.bin_edges[-1] < 6 * scale
    expected = 0.01 + variance * (1 - np.exp(-display.distances / scale))
    np.testing.assert_allclose(display.model_variogram, expected, rtol=0.03)
    np.testing.assert_allclose(display.empirical_variogram, expected, rtol=0.15)
    assert len(display.residuals) == 20_000 > len(display.normal_quantiles)
    assert display.residual_quantiles[-1] == display.residuals.max()
    middle = np.abs(display.normal_quantiles) < 2.5
    gaps = display.residual_quantiles - display.normal_quantiles
    assert np.abs(gaps[middle]).max() < 0.1
    assert display.ax_[2].get_ylabel() == "standardised residual"


def test_a_map_on_the_globe_shows_its_attributes():
    unit = points("uniform", 150, 3)
    frame = pd.DataFrame(unit * [1, 10, 20], columns=["depth", "lat", "lon"])
    kernel = Columns(LonLat(Matern(500.0)), ["lon", "lat"]) + WhiteKernel(0.02)
    y, weights = np.c_[unit[:, 0], wave(unit[:, 1:])], np.r_[0, np.ones(149)]
    model = efgp(kernel + Columns(DotProduct(), ["depth"])).fit(frame, y, weights)
    axes = plt.subplots(3)[1]
    display = DiagnosticsDisplay.from_estimator(model, target=1, ax=axes)
    mean, std = model.leave_one_out(return_std=True)
    assert_same_array(display.residuals, ((y - mean) / std)[1:, 1], atol=1e-9)
    assert_same_array(display.locations, frame[["lon", "lat"]][1:].to_numpy())
    assert 500 < display.bin_edges[-1] < 1500
    assert display.figure_ is axes[0].figure and axes[2].get_xlabel() == "lon"
    assert_same_array(axes[0].lines[0].get_ydata(), display.empirical_variogram)
    assert_same_array(axes[1].lines[0].get_ydata(), np.sort(display.residuals))


@pytest.mark.parametrize(
    ("given", "message"),
    [({"bins": [1, 0]}, "rising edges"), ({"target": 1}, "from 0 to 0")],
)
def test_bad_options_are_refused(given, message):
    X = points("uniform", 30, 1)
    with pytest.raises(ValueError, match=message):
        DiagnosticsDisplay.from_estimator(
            efgp(Matern(), alpha=0.1).fit(X, wave(X)), **given
        )
