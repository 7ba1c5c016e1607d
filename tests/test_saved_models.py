"""Saved models hold plain data, and files of every released format open whole."""

import io
import pickle
import pickletools
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
from helpers import assert_std_close, efgp, everywhere, exact_twin, points, rms, wave
from saved.make import HELD_BACK
from sklearn.exceptions import InconsistentVersionWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Kernel

from efgp_sklearn import RBF, EFGPRegressor, Matern

FOLDER = Path(__file__).parent / "saved"
pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")


@cache
def opened(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        path = FOLDER / name
        return (
            joblib.load(path) if "joblib" in name else pickle.loads(path.read_bytes())
        )


CASES = [
    (path.name, kind)
    for path in sorted(FOLDER.glob("format-*-kinds.*"))
    for kind in opened(path.name)
]


def through_pickle(model):
    return pickle.loads(pickle.dumps(model))


def through_joblib(model):
    joblib.dump(model, file := io.BytesIO())
    return joblib.load(io.BytesIO(file.getvalue()))


def assert_is_plain(value):
    if type(value) is dict:
        assert all(type(key) is str for key in value)
        value = list(value.values())
    if type(value) in (list, tuple):
        for item in value:
            assert_is_plain(item)
    elif not isinstance(value, Kernel):
        assert type(value) in (type(None), bool, int, float, str, np.ndarray)


def assert_saves_as_plain_data(model):
    state = model.__getstate__()
    assert state["_format_version"] == 2
    assert_is_plain(state)
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(model))]
    modules = {w for w in words if isinstance(w, str) and w.startswith("efgp_sklearn")}
    assert modules <= {"efgp_sklearn", "efgp_sklearn.kernels"}


def assert_is_exact_gp(model, X, y, weights=None):
    counts = np.ones(len(X), int) if weights is None else weights
    alpha = np.broadcast_to(model.alpha + model.sigma**2, len(X)).repeat(counts)
    exact = GaussianProcessRegressor(
        model.kernel_, alpha=alpha, optimizer=None, normalize_y=model.normalize_y
    ).fit(X.repeat(counts, axis=0), y.repeat(counts, axis=0))
    Z = everywhere(X, 20)
    (mean, std), expected = (m.predict(Z, return_std=True) for m in (model, exact))
    assert mean.shape == expected[0].shape
    assert np.all(rms(mean - expected[0]) <= 2 * model.tol * y.std(axis=0))
    assert_std_close(std, expected[1])
    assert model.log_marginal_likelihood() == pytest.approx(
        exact.log_marginal_likelihood(), abs=0.002 * y.size
    )


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_every_kind_of_every_format_opens_whole(name, kind):
    case = opened(name)[kind]
    model, X, y = case["model"], case["X"], case["y"]
    assert_saves_as_plain_data(model)
    assert model.get_params()["n_jobs"] is None
    copies = [model, through_pickle(model), through_joblib(model)]
    for each in copies * ("mean" in case):
        np.testing.assert_allclose(each.predict(X), case["mean"], atol=0.1 * model.tol)
    for each in copies * hasattr(model, "partial_fit"):
        each.partial_fit(X[-HELD_BACK:], y[-HELD_BACK:])
    assert_is_exact_gp(model, X, y, case["weights"])
    for each in copies[1:]:
        np.testing.assert_allclose(each.predict(X), model.predict(X), atol=1e-9)
    if "frame" in kind:
        assert list(copies[2].feature_names_in_) == ["east", "north"]
    if model.optimizer:
        exact = exact_twin(model).fit(X, y)
        reached = exact.log_marginal_likelihood(copies[1].kernel_.theta)
        assert reached >= exact.log_marginal_likelihood() - 2


def test_the_first_file_of_format_1():
    X, y, models = opened("format-1.pkl")
    models["stream"].partial_fit(X[-50:], y[-50:])
    for model in models.values():
        assert_is_exact_gp(model, X, y)


def test_an_old_file_opens_before_the_package_is_imported():
    script = f"""
import pathlib, pickle
case = pickle.loads(pathlib.Path({str(FOLDER / "format-1-kinds.pkl")!r}).read_bytes())
print(case["cusps"]["model"].score(case["cusps"]["X"], case["cusps"]["y"]) > 0.9)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert done.stdout.strip() == "True", done.stderr


def test_the_version_is_checked_before_anything_is_rebuilt():
    state = EFGPRegressor().__getstate__() | {"_fitted": {"kind": "from the future"}}
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        EFGPRegressor().__setstate__(state | {"_format_version": 3})


@pytest.mark.parametrize("copy", [True, False])
def test_a_fresh_model_gives_the_same_results_and_does_not_grow(copy, tmp_path):
    X = points("uniform", 500, 2)
    model = efgp(Matern(0.6, nu=2.5), sigma=0.5, copy_X_train=copy).fit(X, wave(X))
    assert_saves_as_plain_data(model)
    size = len(pickle.dumps(model))
    expected = model.predict(everywhere(X), return_std=True)
    assert len(pickle.dumps(model)) == size
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    np.testing.assert_allclose(
        loaded.predict(everywhere(X), return_std=True), expected, atol=1e-6
    )
    assert loaded.log_marginal_likelihood() == pytest.approx(
        model.log_marginal_likelihood(), abs=1e-3
    )


def test_saving_changes_nothing_in_a_stream():
    X = points("uniform", 300, 1)

    def streamed(save):
        model = efgp(RBF(0.2), sigma=0.1, domain=[[0, 1]])
        for part in np.split(np.arange(300), 3):
            save(model.partial_fit(X[part], wave(X)[part]))
        return model.predict(X)

    np.testing.assert_array_equal(streamed(pickle.dumps), streamed(lambda _: None))


def test_the_manual_names_every_saved_field():
    def keys(value):
        if type(value) is dict:
            yield from value
            for inner in value.values():
                yield from keys(inner)

    manual = (FOLDER.parents[1] / "docs" / "saved-models.md").read_text()
    models = [opened(name)[kind]["model"] for name, kind in CASES if "-2-" in name]
    found = {key for model in models for key in keys(model.__getstate__()["_fitted"])}
    assert [key for key in found if f"`{key}`" not in manual] == []


@pytest.mark.parametrize("kind", opened("format-2-latent.joblib"))
def test_models_with_a_latent_function_open_whole(kind):
    case = opened("format-2-latent.joblib")[kind]
    assert_saves_as_plain_data(model := case["model"])
    found, expected = model.predict(case["X"]), case["predicted"]
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(found, expected, rtol=2e-3)
    else:
        np.testing.assert_array_equal(found, expected)
    assert model.log_marginal_likelihood() == pytest.approx(case["likelihood"], abs=0.1)
    assert "Log marginal likelihood" in model.summary()
