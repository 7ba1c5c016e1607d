"""What users bring, and what is refused."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from helpers import efgp, exact_twin, points, rms, wave
from scipy import sparse
from sklearn.gaussian_process import kernels as sk
from sklearn.model_selection import KFold, cross_val_predict

from efgp_sklearn import RBF, EFGPRegressor, Matern

X = np.round(100 * points("uniform", 400, 2))
Y = np.round(10 * wave(X / 100))
DAYS = np.datetime64("2020-01-01") + np.arange(400)


def model(**options):
    return efgp(RBF(20.0) * 50, sigma=1.0, **options)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "float32": lambda a: a.astype(np.float32),
    "int": lambda a: a.astype(np.int16),
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "list": lambda a: a.tolist(),
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "nothing masked": np.ma.masked_invalid,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim > 1 else pd.Series(a),
    "nullable": lambda a: (pd.DataFrame(a) if a.ndim > 1 else pd.Series(a)).astype(
        "Int64"
    ),
    "polars": lambda a: pl.DataFrame(a) if a.ndim > 1 else pl.Series(a),
    "pyarrow": lambda a: (
        pa.table(list(a.T), ["a", "b"]) if a.ndim > 1 else pa.chunked_array([a])
    ),
    "xarray with a mask coordinate": lambda a: xr.DataArray(a).assign_coords(mask=True),
    "astropy, nothing masked": Masked,
}


@pytest.mark.parametrize("method", ["efgp", "exact"])
@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(name, method):
    convert = CONTAINERS[name]
    found = model(method=method).fit(convert(X), convert(Y)).predict(convert(X + 1))
    expected = exact_twin(model()).fit(X, Y).predict(X + 1)
    assert type(found) is np.ndarray
    assert found.shape == expected.shape
    assert rms(found - expected) <= 2e-3 * Y.std()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_are_checked_by_name(frame):
    table = frame({"east": X[:, 0], "north": X[:, 1]})
    fitted = model().fit(table, Y)
    assert list(fitted.feature_names_in_) == ["east", "north"]
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(table[["north", "east"]])
    with pytest.warns(UserWarning, match="feature names"):
        fitted.predict(X)


def with_entry(array, value):
    array = array.copy()
    array.flat[7] = value
    return array


BAD_X = {
    "NaN": (with_entry(X, np.nan), "NaN"),
    "infinity": (with_entry(X, -np.inf), "infinity"),
    "pandas NA": (pd.DataFrame(with_entry(X, np.nan)).astype("Float64"), "NaN"),
    "polars null": (pl.DataFrame(with_entry(X, np.nan)).fill_nan(None), "NaN"),
    "masked": (np.ma.masked_equal(with_entry(X, -999), -999), "getmaskarray"),
    "1-D": (X[:, 0], r"reshape\(-1, 1\)"),
    "series": (pd.Series(X[:, 0]), r"reshape\(-1, 1\)"),
    "datetime64": (np.column_stack([DAYS, DAYS]), "timedelta64"),
    "timedelta": (np.column_stack([DAYS, DAYS]) - DAYS[0], "timedelta64"),
    "list of datetime64": ([[day, day] for day in DAYS], "timedelta64"),
    "dates": ([[datetime.date(2020, 1, 1), 1.0]] * 400, "timedelta64"),
    "pandas times": (pd.DataFrame({"t": DAYS, "x": X[:, 0]}), "timedelta64"),
    "pandas zoned": (
        pd.DataFrame({"t": pd.to_datetime(DAYS, utc=True), "x": X[:, 0]}),
        "timedelta64",
    ),
    "pandas index": (pd.DatetimeIndex(DAYS), "timedelta64"),
    "polars dates": (pl.DataFrame({"t": DAYS, "x": X[:, 0]}), "total_seconds"),
    "complex": (X + 1j, "Complex"),
}


@pytest.mark.parametrize("name", BAD_X)
def test_bad_points_are_refused_and_leave_the_model_whole(name):
    bad, message = BAD_X[name]
    fitted = model().fit(X, Y)
    before = fitted.predict(X)
    with pytest.raises(ValueError, match=message):
        fitted.fit(bad, Y)
    with pytest.raises(ValueError, match=message):
        fitted.predict(bad.to_numpy() if "null" in name else bad)
    np.testing.assert_array_equal(fitted.predict(X), before)


HIDDEN = np.arange(400) == 7
SECONDS = DAYS.astype("datetime64[s]")
ARROW_TIMES = {
    "timestamp": pa.array(SECONDS),
    "zoned": pa.array(SECONDS).cast(pa.timestamp("s", "UTC")),
    "date": pa.array(DAYS),
    "duration": pa.array(SECONDS - SECONDS[0]),
    "time of day": pa.array(np.arange(400, dtype=np.int32), pa.time32("s")),
    "dictionary": pa.array(SECONDS).dictionary_encode(),
}


def assert_refused(table, column, message):
    """Require one refusal of a table as X, and of a column wherever it can stand."""
    for inputs in ((table, Y), (X, table), (X, column), (X, Y, column)):
        with pytest.raises(ValueError, match=message):
            model().fit(*inputs)
    with pytest.raises(ValueError, match=message):
        model().predict(table)
    with pytest.raises(ValueError, match=message):
        model(alpha=column).fit(X, Y)


@pytest.mark.parametrize("name", ARROW_TIMES)
def test_arrow_times_are_refused(name):
    column = ARROW_TIMES[name]
    table = pa.table({"x": Y, "t": column})
    assert_refused(table, table["t"], "dates or durations")
    assert_refused(table.to_batches()[0], column, "dates or durations")
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    assert_refused(frame, frame["t"], "dates or durations")


def test_other_times_are_refused():
    times = Time(58849.0 + np.arange(400), format="mjd")
    assert_refused(times[:, None], times, "dates or durations")
    assert_refused(QTable({"t": times}), times - times[0], "dates or durations")
    assert_refused([[t] for t in times[:3]], list(times[:3]), "dates or durations")
    array = xr.DataArray(DAYS.astype("datetime64[ns]"))
    assert_refused(array.expand_dims("t", 1), array - array[0], "dates or durations")
    records = np.rec.fromarrays([DAYS])
    assert_refused(records[:, None], records, "dates or durations")


@pytest.mark.parametrize("dtype", [float, int, bool])
def test_arrow_nulls_are_refused(dtype):
    column = pa.array(abs(Y).astype(dtype), mask=HIDDEN)
    assert_refused(pa.table({"x": Y, "z": column}), column, "nulls")
    coded = pa.chunked_array([column.dictionary_encode()])
    assert_refused(pa.table({"z": coded}), coded, "nulls")


def test_masks_are_refused_in_any_container():
    column, mask = MaskedColumn(abs(Y), mask=HIDDEN), np.c_[HIDDEN, HIDDEN]
    assert_refused(Masked(X, mask), Masked(abs(Y), HIDDEN), "masked entries")
    assert_refused(Table({"z": column}), column, "masked entries")
    assert_refused(QTable({"z": Masked(Y, HIDDEN)}), list(column), "masked entries")
    assert_refused(list(np.ma.array(X, mask=mask)), column, "masked entries")
    records = Table({"z": column}).as_array()
    assert_refused(records[:, None], records, "masked entries")


def test_an_arrow_table_has_the_feature_names_that_scikit_learn_finds():
    table = pa.table({"east": X[:, 0], "north": X[:, 1]})
    fitted, exact = model().fit(table, Y), exact_twin(model()).fit(table, Y)
    names = [list(getattr(m, "feature_names_in_", [])) for m in (fitted, exact)]
    assert names[0] == names[1]
    assert fitted.n_features_in_ == 2


def test_cross_validation_with_uneven_noise_takes_the_advice():
    noise = np.linspace(0.5, 4, 400)
    with pytest.raises(
        ValueError,
        match="alpha must be a scalar or an array with same number of entries as y"
        r".*sample_weight = a / \(the noise variance",
    ):
        cross_val_predict(model(alpha=noise), X, Y)
    weighted = model(alpha=2.0).set_params(sigma=0.0)
    params = {"sample_weight": 2.0 / noise}
    found = cross_val_predict(weighted, X, Y, cv=KFold(2), params=params)
    exact = exact_twin(weighted).set_params(alpha=noise[200:]).fit(X[200:], Y[200:])
    assert rms(found[:200] - exact.predict(X[:200])) <= 2e-3 * Y.std()


@pytest.mark.parametrize(
    ("y", "weights", "message"),
    [
        (with_entry(Y, np.nan), None, "y contains NaN"),
        (np.ma.masked_equal(with_entry(Y, -999), -999), None, "masked"),
        (DAYS, None, "dates"),
        (Y[1:], None, "inconsistent numbers"),
        (Y * 1e200, None, "rescale"),
        (Y, -np.ones(400), "Negative"),
        (Y, np.zeros(400), "weight is zero"),
        (Y, with_entry(np.ones(400), np.nan), "sample_weight contains NaN"),
        (Y, np.ones(3), "sample_weight"),
    ],
)
def test_bad_targets_and_weights(y, weights, message):
    with pytest.raises(ValueError, match=message):
        model().fit(X, y, sample_weight=weights)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": np.nan},
        {"sigma": -1},
        {"alpha": -1},
        {"alpha": np.ones(3)},
        {"method": "fast"},
        {"optimizer": "adam"},
        {"kernel": "rbf"},
        {"max_iter": 0},
        {"max_memory": "2GB"},
        {"n_targets": 2},
        {"domain": [[0, 100]]},
        {"domain": [[0, 100], [100, 0]]},
        {"domain": [[0, 100], [0, 50]]},
    ],
    ids=str,
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        model().set_params(**options).fit(X, Y)


@pytest.mark.parametrize(
    ("kernel", "ndim", "message"),
    [
        (
            sk.PairwiseKernel(),
            2,
            "PairwiseKernel has no spectral_density.*exact method needs",
        ),
        (sk.ExpSineSquared(), 2, "one feature"),
        (sk.DotProduct() * RBF(), 2, "constants only"),
        (Matern(nu=0.1), 2, "nu >= 0.2"),
        (RBF(), 10, "at most 5 features.*exact method needs"),
        (RBF(1e-5), 5, "length scale is too short.*max_memory"),
        (RBF(0.02), 5, "5 dimensions.*max_memory"),
        (RBF([1.0, 2.0, 3.0]), 2, "same number of dimensions"),
        (RBF(-1.0), 2, "positive"),
    ],
    ids=str,
)
def test_what_neither_path_can_hold_is_refused(kernel, ndim, message):
    big = points("uniform", 200_000, ndim)
    with pytest.raises(ValueError, match=message):
        EFGPRegressor(kernel, sigma=0.1, optimizer=None).fit(big, big[:, 0])


@pytest.mark.parametrize(("scale", "ndim"), [(1e-5, 2), (1e-3, 3), (1e-12, 1)])
def test_a_scale_too_short_for_a_grid_needs_the_rows(scale, ndim):
    big = points("uniform", 20_000, ndim)
    model = efgp(Matern(scale), sigma=0.1)
    # Rows so far apart are independent, and each keeps its share of its own value.
    found = model.fit(big, big[:, 0]).predict(big)
    assert np.median(np.abs(found - big[:, 0] / 1.01)) < 1e-4
    with pytest.raises(ValueError, match="length scale is too short"):
        model.set_params(copy_X_train=False).fit(big, big[:, 0])


def test_efgp_never_falls_back_and_exact_never_overflows():
    with pytest.raises(ValueError, match="method='exact' can take"):
        efgp(sk.PairwiseKernel()).fit(X, Y)
    with pytest.raises(ValueError, match="exact method needs"):
        model(method="exact", max_memory=1e5).fit(X, Y)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    own_X, own_y = X.copy(), Y.copy()
    fitted = efgp(Matern(20.0, nu=0.5), sigma=1.0, tol=0.01, normalize_y=True)
    before = fitted.fit(own_X, own_y).predict(X, return_std=True)
    np.testing.assert_array_equal(own_X, X)
    np.testing.assert_array_equal(own_y, Y)
    own_X[:], own_y[:] = 0, 0
    np.testing.assert_array_equal(fitted.predict(X, return_std=True), before)


def test_sparse_input_is_told_how_to_become_dense():
    with pytest.raises(TypeError, match="sparse_threshold=0"):
        model().fit(sparse.csr_matrix(X), Y)


@pytest.mark.parametrize(
    ("shape", "advice"), [((400, 1), "ravel"), ((400, 2, 2), "each target"), ((7,), "")]
)
def test_an_alpha_of_another_shape_is_not_blamed_on_cross_validation(shape, advice):
    with pytest.raises(ValueError, match=f"alpha must be a scalar.*{advice}") as caught:
        model(alpha=np.full(shape, 0.1)).fit(X, Y)
    assert "Cross-validation" not in str(caught.value)
