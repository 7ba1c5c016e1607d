"""Streams whose domain has no end in time."""

import pickle

import numpy as np
import pytest
from helpers import assert_std_close, draw, efgp, exact_twin, rms
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import DotProduct
from sklearn.gaussian_process.kernels import ExpSineSquared as Season
from sklearn.gaussian_process.kernels import WhiteKernel as White

from efgp_sklearn import RBF, Columns, Matern
from efgp_sklearn._numerics.line.forecast import Forecaster

X = np.arange(400.0)[:, None]
ENDLESS = [[0, np.inf]]
KERNELS = {
    "states": Matern(30.0),
    "features": Season(0.5, 24.0) + DotProduct() * 1e-4,
    "both": Season(1.0, 24.0) * RBF(500.0) + 0.3 * RBF(4.0) + White(0.01),
}


def assert_is_exact_gp(model, X, y, Z):
    (mean, std), exact = model.predict(Z, return_std=True), exact_twin(model)
    expected = exact.fit(X, y).predict(Z, return_std=True)
    assert np.all(rms(mean - expected[0]) < 2e-4 * y.std(axis=0))
    np.testing.assert_allclose(std, expected[1], rtol=1e-4)


@pytest.mark.parametrize("name", KERNELS)
def test_forecasts_between_chunks(name):
    y = 50 + 3 * np.c_[draw(KERNELS[name], X, 0.1), draw(KERNELS[name], X, 0.1, 2)]
    model = efgp(KERNELS[name], sigma=0.1, normalize_y=True, domain=ENDLESS)
    for start, stop in (0, 2), (2, 300), (300, 312), (312, 313), (313, 400):
        model.partial_fit(X[start:stop], y[start:stop])
        assert_is_exact_gp(model, X[:stop], y[:stop], stop + np.c_[[30, 0, 5.5, 900]])
    assert_is_exact_gp(model, X, y, X[::37] - 0.5)
    np.testing.assert_array_equal(model.X_train_, X)


def test_a_forecast_sweeps_only_the_new_rows(monkeypatch):
    swept, extended = [], Forecaster.extended

    def counted(self, rows, noise):
        swept.append(len(rows))
        return extended(self, rows, noise)

    monkeypatch.setattr(Forecaster, "extended", counted)
    y, model = np.sin(X[:, 0] / 9), efgp(KERNELS["both"], domain=ENDLESS)
    for rows in np.split(np.arange(400), range(300, 400, 4)):
        model.partial_fit(X[rows], y[rows]).predict(X[:4] + rows[-1], return_std=True)
    assert swept[0] == 300 and swept.count(4) >= 22
    assert "system" not in vars(model._model().solver)


@given(st.permutations(range(4)), st.booleans())
def test_any_order_of_chunks_with_weights_and_covariates(order, saves):
    rng = np.random.default_rng(0)
    table, counts = np.c_[rng.normal(size=120), X[:120] // 2], rng.integers(0, 3, 120)
    kernel = Columns(Matern(10.0) + Season(1.0, 7.0), [1]) + Columns(DotProduct(), [0])
    y, Z = draw(kernel, table, 0.1), np.c_[[1, -1], [61, 70]]
    model = efgp(kernel, sigma=0.1, domain=[[-np.inf, np.inf], [0, np.inf]])
    for rows in np.arange(120).reshape(4, -1)[order]:
        model.partial_fit(table[rows], y[rows], counts[rows]).predict(Z)
        model = pickle.loads(pickle.dumps(model)) if saves else model
    assert_is_exact_gp(model, table.repeat(counts, axis=0), y.repeat(counts), Z)


def test_a_stream_learns_and_goes_on_from_a_fit():
    y, start = draw(2.0 * Matern(20.0), X, 0.2), 1.0 * Matern(5.0) + White()
    model = efgp(start, optimizer="fmin_l_bfgs_b", domain=ENDLESS, copy_X_train=False)
    model.fit(X[:200], y[:200]).partial_fit(X[200:300], y[200:300]).predict(X[300:])
    model.partial_fit(X[300:], y[300:])
    exact = exact_twin(model).fit(X, y)
    assert model.log_marginal_likelihood() == pytest.approx(
        exact.log_marginal_likelihood(), abs=0.01
    )
    assert_std_close(*(m.predict(X + 400, return_std=True)[1] for m in (model, exact)))


def test_a_bad_chunk_changes_nothing():
    y, model = np.sin(X[:, 0] / 9), efgp(Matern(30.0), sigma=0.1, domain=ENDLESS)
    before = model.partial_fit(X, y).predict(X + 400)
    for rows, values, cause in (X - 5, y, "outside the domain"), (X, y * np.nan, "NaN"):
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(rows, values)
    np.testing.assert_array_equal(model.predict(X + 400), before)


def test_what_needs_an_end_says_so():
    y, plane = np.sin(X[:, 0] / 9), np.c_[X, X]
    with pytest.raises(ValueError, match="finite bounds"):
        efgp(RBF(), domain=ENDLESS, method="weight_space").partial_fit(X, y)
    with pytest.raises(ValueError, match="finite bounds"):
        efgp(RBF(), domain=ENDLESS * 2).partial_fit(plane, y)
    with pytest.raises(ValueError, match="every sample weight was zero"):
        efgp(RBF(), domain=ENDLESS).partial_fit(X, y, 0 * y).predict(X)
