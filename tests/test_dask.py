"""Dask collections, on threads and on a cluster of two local processes."""

import os
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import draw, efgp, everywhere, exact_twin, mean_errors, points, wave
from sklearn.gaussian_process.kernels import WhiteKernel

from efgp_sklearn import RBF, EFGPRegressor, Matern

X = points("gaps", 800, 2)
Y = 5 + wave(X)
UNEVEN = (1, 0, 500, 0, 299)


def model(**options):
    return efgp(Matern(0.3, nu=2.5), sigma=0.1, normalize_y=True, **options)


def assert_is_exact_gp(fitted, X=X, y=Y):
    errors = mean_errors(fitted, exact_twin(fitted).fit(X, y), X, y)
    assert max(errors.values()) <= 2 * fitted.tol


def filtered():
    keep = da.from_array(np.r_[np.ones(800, bool), np.zeros(400, bool)], chunks=200)
    padded = np.r_[X, np.full((400, 2), np.nan)], np.r_[Y, np.zeros(400)]
    return [da.from_array(a, chunks=200)[keep] for a in padded]


COLLECTIONS = {
    "uneven and empty": lambda: (
        da.from_array(X, (UNEVEN, 2)),
        da.from_array(Y, (UNEVEN,)),
    ),
    "split columns, other chunks": lambda: (
        da.from_array(X, (300, 1)),
        da.from_array(Y, 170),
    ),
    "unknown sizes": filtered,
    "unknown sizes, y in memory": lambda: (filtered()[0], Y),
    "unknown, unlike sizes": lambda: (filtered()[0], da.from_array(Y, 134)),
    "X in memory": lambda: (X, da.from_array(Y, 100)),
    "many partitions": lambda: (da.from_array(X, (16, 2)), da.from_array(Y, 16)),
}


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    started = LocalCluster(n_workers=2, **options)
    yield started
    # Closing can hang while a lost worker is being replaced.
    started.wait_for_workers(2, timeout=60)
    started.close(timeout=30)


@pytest.mark.parametrize("name", COLLECTIONS)
def test_on_threads(name):
    assert_is_exact_gp(model().fit(*COLLECTIONS[name]()))


@pytest.mark.xdist_group("cluster")
@pytest.mark.parametrize("name", ["uneven and empty", "unknown sizes"])
def test_on_a_cluster(cluster, name):
    with Client(cluster):
        collection, y = COLLECTIONS[name]()
        fitted = model().fit(collection, y)
        lazy = fitted.predict(collection).compute()
    assert_is_exact_gp(fitted)
    np.testing.assert_allclose(lazy, fitted.predict(X), atol=1e-4)


@pytest.mark.xdist_group("cluster")
def test_a_worker_lost_in_the_data_pass(cluster, tmp_path):
    def load(index):
        # The first read is the survey; the second is the pass that makes summaries.
        mark = tmp_path / f"read-{index}"
        with mark.open("a") as file:
            file.write(f"{os.getpid()}\n")
        if index == 5 and len(mark.read_text().split()) == 2:
            os._exit(1)
        return np.column_stack([X, Y])[100 * index : 100 * index + 100]

    parts = [da.from_delayed(dask.delayed(load)(i), (100, 3), float) for i in range(8)]
    table = da.concatenate(parts)
    with Client(cluster):
        fitted = model().fit(table[:, :2], table[:, 2])
    readers = (tmp_path / "read-5").read_text().split()
    assert readers[2] != readers[1]
    assert str(os.getpid()) not in readers
    assert_is_exact_gp(fitted)


def test_only_sums_reach_the_client():
    results = []

    def recording(graph, keys, **options):
        found = dask.threaded.get(graph, keys, **options)
        results.append(len(pickle.dumps(found)))
        return found

    rows = points("uniform", 400_000, 1)
    y = EFGPRegressor(RBF(0.05) + WhiteKernel(0.04)).sample_y(rows)[:, 0]
    with dask.config.set(scheduler=recording):
        fitted = EFGPRegressor(1.0 * RBF(0.3) + WhiteKernel())
        fitted.fit(da.from_array(rows, 50_000), da.from_array(y, 50_000))
    assert 0 < max(results) < rows.nbytes / 10
    assert len(pickle.dumps(fitted)) < rows.nbytes / 10
    np.testing.assert_allclose(np.exp(fitted.kernel_.theta[1:]), [0.05, 0.04], rtol=0.1)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_parquet_folder_with_weights(tmp_path):
    counts = np.arange(800) % 3
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y, "n": counts})
    dd.from_pandas(table, npartitions=5).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    fitted = model().fit(frame[["a", "b"]], frame["y"], sample_weight=frame["n"])
    assert list(fitted.feature_names_in_) == ["a", "b"]
    assert_is_exact_gp(fitted, X.repeat(counts, axis=0), Y.repeat(counts))
    lazy = fitted.predict(frame[["a", "b"]])
    np.testing.assert_allclose(lazy.compute(), fitted.predict(X), atol=1e-4)
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(frame[["b", "a"]])


def test_predictions_are_lazy():
    reads, Z = [], everywhere(X, 20)
    y = np.column_stack([Y, draw(RBF(0.3), X, 0.1)])
    fitted = model().fit(da.from_array(X, 300), da.from_array(y, 300))
    watched = da.from_array(Z, (50, 2)).map_blocks(
        lambda b: reads.append(1) or b, meta=Z[:0]
    )
    mean, std = fitted.predict(watched, return_std=True)
    assert reads == []
    assert mean.shape == std.shape == (120, 2)
    np.testing.assert_allclose(
        dask.compute(mean, std), fitted.predict(Z, return_std=True), atol=1e-4
    )


def test_refusals():
    lazy_X, lazy_y = da.from_array(X, 300), da.from_array(Y, 300)
    with pytest.raises(ValueError, match="NaN"):
        model().fit(da.where(lazy_X > 0.99, np.nan, lazy_X), lazy_y)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        model().fit(lazy_X, lazy_y[1:])
    with pytest.raises(ValueError, match="rows in memory"):
        model(method="exact").fit(lazy_X, lazy_y)
    with pytest.raises(ValueError, match="timedelta64"):
        model().fit(lazy_X.astype("datetime64[D]"), lazy_y)
    with pytest.raises(ValueError, match="compute"):
        model().fit(X, Y).predict(lazy_X, return_cov=True)
