"""`alpha_` on the Fourier path, against scikit-learn's."""

import pickle

import numpy as np
import pytest
from helpers import draw, efgp, exact_twin, points, rms
from sklearn.gaussian_process.kernels import DotProduct

from efgp_sklearn import Columns, LonLat, Matern

pytestmark = pytest.mark.usefixtures("off_the_line")

ROUGH, SQUARE = Matern(0.2, nu=0.5), points("uniform", 900, 2)
REPEATED = np.vstack([SQUARE, SQUARE[:200]])
UNEVEN = np.geomspace(1e-8, 1e-4, len(REPEATED))
CASES = {
    "no noise": (ROUGH, SQUARE, {}),
    "repeats, uneven noise": (ROUGH, REPEATED, {"alpha": UNEVEN}),
    "covariates": (
        Columns(ROUGH, [0, 1]) + Columns(DotProduct(), [2]),
        points("uniform", 900, 3),
        {},
    ),
    "globe": (LonLat(Matern(900.0, nu=0.5)), 40 * SQUARE, {}),
    "far groups": (ROUGH, np.vstack([SQUARE, SQUARE[:40] + 900, [[-800, 0]]]), {}),
    "a series at low noise": (Matern(0.02), np.linspace(0, 1, 900)[:, None], {}),
}


@pytest.mark.parametrize("name", CASES)
def test_duals_at_low_noise(name):
    kernel, X, options = CASES[name]
    y = np.c_[draw(kernel, X), 3 + 5 * draw(kernel, X, seed=2)]
    model = efgp(kernel, normalize_y=True, **options).fit(X, y)
    expected = exact_twin(model).fit(X, y).alpha_
    found = pickle.loads(pickle.dumps(model)).alpha_
    assert (rms(found - expected) < 0.02 * rms(expected)).all()


def test_a_weight_adds_the_duals_of_its_repeats():
    counts = np.random.default_rng(0).integers(0, 3, len(SQUARE))
    y, which = draw(ROUGH, SQUARE), np.repeat(np.arange(len(SQUARE)), counts)
    model = efgp(ROUGH, alpha=1e-8).fit(SQUARE, y, counts)
    each = exact_twin(model).fit(SQUARE[which], y[which]).alpha_
    expected = np.bincount(which, each, len(SQUARE))
    assert rms(model.alpha_ - expected) < 0.02 * rms(expected)
    assert not model.alpha_[counts == 0].any()
