"""A pickle at any point of a model's life changes none of its later results."""

import pickle

import numpy as np
import pytest
from helpers import assert_std_close, points, rms, wave
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import WhiteKernel

from efgp_sklearn import RBF, EFGPRegressor

X = points("uniform", 1200, 1)
Y, Z = 2 + wave(X), np.linspace(0, 1, 30)[:, None]
CHANGES = [
    {"optimizer": None},
    {"optimizer": "fmin_l_bfgs_b"},
    {"kernel": 2.0 * RBF(0.15) + WhiteKernel(0.02)},
    {"normalize_y": True},
    {"copy_X_train": True},
    {"copy_X_train": False},
    {"sigma": 0.05},
    {"method": "auto"},
]
QUERIES = ["mean", "std", "likelihood", "samples", "components"]
steps = st.sampled_from(["fit", "partial_fit", "partial_fit", *QUERIES, *CHANGES])


def take(model, step, index):
    rows = slice(150 * index, 150 * (index + 1))
    if isinstance(step, dict):
        model.set_params(**step)
    elif "fit" in step:
        getattr(model, step)(X[rows], Y[rows])
    elif step == "likelihood":
        if model.__sklearn_is_fitted__():
            model.log_marginal_likelihood(model.kernel_.theta + 0.1, clone_kernel=False)
    elif step == "samples":
        model.sample_y(Z)
    elif step == "components":
        model.predict_components(Z)
    else:
        model.predict(Z, return_std=step == "std")


@settings(max_examples=15)
@given(st.lists(steps, min_size=2, max_size=7), st.integers(0, 7), st.booleans())
@example(["fit", {"optimizer": None}, "partial_fit"], 1, False)
@example(["fit", CHANGES[2], {"optimizer": None}, "partial_fit"], 2, False)
@example(["partial_fit", "mean", "partial_fit", {"optimizer": None}], 3, True)
@pytest.mark.filterwarnings("ignore:The optimal value found")
def test_a_pickle_changes_nothing(sequence, when, copy):
    def run(pickled):
        model = EFGPRegressor(
            1.0 * RBF(0.1) + WhiteKernel(0.1),
            method="efgp",
            copy_X_train=copy,
            domain=[[0, 1]],
            expected_samples=len(X),
        )
        for index, step in enumerate([*sequence, "partial_fit"]):
            if pickled and index == when % (len(sequence) + 1):
                model = pickle.loads(pickle.dumps(model))
            take(model, step, index)
        return model

    kept, loaded = run(pickled=False), run(pickled=True)
    (mean, std), expected = (m.predict(Z, return_std=True) for m in (loaded, kept))
    assert rms(mean - expected[0]) < 2 * kept.tol * Y.std()
    assert_std_close(std, expected[1])
    # Two searches end within a fraction of a nat of each other, and not at one point.
    value = kept.log_marginal_likelihood()
    assert loaded.log_marginal_likelihood() == pytest.approx(value, abs=0.2)
    assert kept.log_marginal_likelihood(loaded.kernel_.theta) == pytest.approx(
        value, abs=0.2
    )
