"""`Columns` by name, and longitudes in a domain."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_array, efgp, exact_twin, points, rms, wave
from sklearn.gaussian_process.kernels import DotProduct

from efgp_sklearn import RBF, Columns, EFGPRegressor, LonLat

X = points("uniform", 300, 3)
Y, FRAME = wave(X), pd.DataFrame(X, columns=["height", "north", "east"])
NAMED = 2.0 * Columns(RBF([0.3, 0.6]), ["east", 1]) + Columns(DotProduct(), "height")
PLACED = 2.0 * Columns(RBF([0.3, 0.6]), [2, 1]) + Columns(DotProduct(), [0])


@pytest.mark.parametrize("way", ["exact", "efgp", "stream", "polars", "dask"])
def test_names_are_their_positions(way):
    model = efgp(NAMED, sigma=0.1, domain=[[0, 1]] * 3, expected_samples=300)
    model.set_params(method="exact" if way == "exact" else "efgp")
    frame = pl.DataFrame(FRAME.to_dict("list")) if way == "polars" else FRAME
    given = dd.from_pandas(FRAME, npartitions=2) if way == "dask" else frame
    (model.partial_fit if way == "stream" else model.fit)(given, Y)
    model = pickle.loads(pickle.dumps(model))
    expected = exact_twin(model).set_params(kernel=PLACED).fit(X, Y).predict(X)
    assert rms(model.predict(frame) - expected) < 2e-3 * Y.std()
    assert model.kernel_ == PLACED and model.kernel == NAMED


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
def test_the_kernel_and_the_prior_take_a_frame(convert):
    frame = convert(FRAME[:9].to_dict("list"))
    assert_same_array(NAMED(frame, FRAME.iloc[:4, [2, 1, 0]]), PLACED(X[:9], X[:4]))
    assert_same_array(NAMED.diag(frame), PLACED.diag(X[:9]))
    prior = EFGPRegressor(NAMED).predict(frame, return_cov=True)[1]
    assert_same_array(prior, PLACED(X[:9]))


def test_inner_names_are_among_the_outer_ones():
    nested = Columns(Columns(RBF(), "north"), ["north", "height"])
    assert_same_array(nested(FRAME), RBF()(X[:, 1:2]))
    with pytest.raises(ValueError, match="'east', but none"):
        Columns(Columns(RBF(), "east"), ["north", "height"])(FRAME)


def test_an_unknown_name_is_named():
    with pytest.raises(
        ValueError, match=r"'nort', but none.*'height', 'north', 'east'"
    ):
        EFGPRegressor(Columns(RBF(), ["east", "nort"])).fit(FRAME, Y)
    with pytest.raises(ValueError, match="if X is a frame") as caught:
        EFGPRegressor(NAMED).fit(X, Y)
    assert "get_indexer" not in str(caught.value)


DEGREES = np.c_[150 + 60 * X[:, 0], 30 * X[:, 1] - 20]
PATCH = [[150, 210], [-20, 10]]


@pytest.mark.parametrize("way", ["exact", "efgp", "stream", "dask"])
def test_a_longitude_may_be_off_by_whole_turns(way):
    model = efgp(LonLat(RBF(2000.0)), sigma=0.1, domain=PATCH, expected_samples=300)
    model.set_params(method="exact" if way == "exact" else "efgp")
    turned = DEGREES + np.outer(np.arange(len(X)) % 3 - 1, [360, 0])
    fit = model.partial_fit if way == "stream" else model.fit
    fit(da.from_array(turned) if way == "dask" else turned, Y)
    expected = exact_twin(model).fit(DEGREES, Y).predict(DEGREES)
    assert rms(model.predict(DEGREES) - expected) < 2e-3 * Y.std()
    with pytest.raises(ValueError, match="outside the domain: feature 0"):
        fit([[-140.0, 0.0]], [0.0])


def test_a_longitude_that_is_also_a_plain_column_is_not_turned():
    kernel = LonLat(RBF(2000.0)) + Columns(DotProduct(), [0])
    with pytest.raises(ValueError, match="outside the domain"):
        efgp(kernel, sigma=0.1, domain=PATCH).partial_fit([[-170.0, 0.0]], [0.0])
