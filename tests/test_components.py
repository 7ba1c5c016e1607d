"""`predict_components` against each term's covariance times the exact GP's duals."""

import dask.array as da
import numpy as np
import pytest
from helpers import assert_same_array, efgp, exact_twin, points, regions, rms, wave
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared
from sklearn.gaussian_process.kernels import WhiteKernel as White

from efgp_sklearn import RBF, EFGPRegressor, Matern

pytestmark = pytest.mark.usefixtures("off_the_line")

SERIES = [
    4.0 * RBF(3.0),
    ExpSineSquared(1.0, 0.13) * RBF(2.0),
    White(0.01),
    0.1 * DotProduct(),
    0.3 * Matern(0.03),
]
PROBLEMS = {
    "series": (SERIES, points("gaps", 1000, 1), {}),
    "stream": (
        SERIES,
        points("uniform", 1000, 1),
        {"domain": [[0, 1]], "expected_samples": 1000},
    ),
    "summary": (SERIES, points("uniform", 1000, 1), {"copy_X_train": False}),
    "exact": (SERIES, points("gaps", 300, 1), {"method": "exact"}),
    "alike": (
        [RBF(0.2), RBF(0.25), C(9.0), White(0.001)],
        points("uniform", 1000, 2),
        {},
    ),
    "split": (
        [C(9.0), Matern(1.0), 0.2 * Matern(0.05, nu=0.5), White(0.001)],
        points("tracks", 1000, 2),
        {},
    ),
    "groups": (
        [RBF(0.3), 0.2 * RBF(0.1), White(0.01)],
        points("uniform", 900, 2) + 500 * (np.arange(900) % 12 == 0)[:, None],
        {},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_term_is_within_tol_and_they_add_up(name):
    terms, X, options = PROBLEMS[name]
    y = np.c_[5 + wave(X % 500), 10 * wave(3 * (X % 500))]
    model = efgp(sum(terms[1:], terms[0]), normalize_y=True, **options)
    (model.partial_fit if name == "stream" else model.fit)(X, y)
    duals = exact_twin(model).fit(X, y).alpha_
    for Z in regions(X, 100).values():
        found = model.predict_components(Z)
        expected = np.stack([term(Z, X) @ duals for term in terms], axis=1)
        assert found.shape == expected.shape
        assert rms(found / y.std(axis=0) - expected).max() <= 2 * model.tol
        np.testing.assert_allclose(
            found.sum(axis=1) + y.mean(axis=0), model.predict(Z), atol=1e-9
        )
        assert not found[:, [isinstance(term, White) for term in terms]].any()


@pytest.mark.parametrize("method", ["efgp", "exact"])
def test_shapes(method):
    X = points("uniform", 200, 1)
    model = efgp(2.0 * (RBF(0.3) + Matern()), sigma=0.1, method=method)
    np.testing.assert_array_equal(model.predict_components(X), np.zeros((200, 1)))
    found = model.fit(X, wave(X)).predict_components(X)
    assert_same_array(found, model.predict(X)[:, None])
    found = (
        model.set_params(kernel=RBF(0.3) + Matern())
        .fit(X, wave(X))
        .predict_components(X)
    )
    lazily = model.predict_components(da.from_array(X, 70))
    assert lazily.shape == found.shape == (200, 2)
    np.testing.assert_allclose(lazily.compute(), found, atol=1e-4)


def test_bad_points_are_refused():
    model = EFGPRegressor(RBF() + White(), optimizer=None).fit([[0.0]], [1.0])
    for X, message in ([[np.nan]], "NaN"), ([[0.0, 1.0]], "2 features"):
        with pytest.raises(ValueError, match=message):
            model.predict_components(X)
