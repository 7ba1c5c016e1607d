"""Dask collections, on threads and on a cluster of two local processes."""

import os
import pickle
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.utils.masked import Masked
from distributed import Client, LocalCluster
from helpers import draw, efgp, everywhere, exact_twin, mean_errors, points, wave
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.metrics import r2_score

from efgp_sklearn import RBF, EFGPRegressor, Matern
from efgp_sklearn._dask import source as dask_source
from efgp_sklearn._dask.source import DaskRows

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
    "xarray": lambda: (xr.DataArray(X).chunk(300), xr.DataArray(Y).chunk(170)),
    "xarray, X in memory": lambda: (xr.DataArray(X), xr.DataArray(Y).chunk(170)),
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


# Pairing. In this table y and the weights follow from X, so any wrong pair shows.

KEYS = np.random.default_rng(0).integers(100, size=800)
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "key": KEYS, "spare": 0.5}).assign(
    y=X @ [1, 2], w=1 + X[:, 0]
)
LOOKUP = pd.DataFrame({"key": np.arange(100), "z": 1.0})
AB = ["a", "b"]


def at_random(frame):
    return frame.map_partitions(lambda part: part.sample(frac=1))


MOVES = {
    "shuffle": lambda f: f.shuffle("key"),
    "shuffle by tasks": lambda f: f.shuffle("key", shuffle_method="tasks"),
    "merge": lambda f: f.merge(dd.from_pandas(LOOKUP, 3), on="key", broadcast=False),
    "broadcast": lambda f: f.merge(dd.from_pandas(LOOKUP, 2), on="key", broadcast=True),
    "set_index": lambda f: f.set_index("key"),
    "sort_values": lambda f: f.sort_values("key"),
    "drop_duplicates": lambda f: f.drop_duplicates("key"),
    "groupby": lambda f: f.groupby("key").mean(split_out=2),
    "equal indexes": lambda f: f.shuffle("key").query("a < 0.9").reset_index(drop=True),
}
KEEPS = {
    "filter": lambda f: f[f.key > 30],
    "repartition": lambda f: f.repartition(npartitions=3),
    "sample": lambda f: f.sample(frac=0.5),
    "own random step": at_random,
    "persisted": lambda f: f.shuffle("key").persist(),
}
FORMS = {
    "frames": lambda f: (f[AB], f.y, f.w),
    "derived": lambda f: (f[AB].astype(float), np.log(np.exp(f.y)), f.a + 1),
    "one array": lambda f: (lambda a: (a[:, :2], a[:, 2]))(f[[*AB, "y"]].values),
    "values": lambda f: (f[AB].values, f.y.values),
    "lengths": lambda f: [c.to_dask_array(lengths=True) for c in (f[AB], f.y)],
    "mixed": lambda f: (f[AB], f.y.to_dask_array()),
    "array of weights": lambda f: (f[AB], f.y, f.w.values),
}


def frame_of(table=TABLE):
    return dd.from_pandas(table, npartitions=4)


def wrong_pairs(X, y, weights=None):
    def count(rows):
        wrong = abs(rows.y[:, 0] - rows.X @ [1, 2]) > 1e-9
        if rows.counts is not None:
            wrong |= abs(rows.counts - 1 - rows.X[:, 0]) > 1e-9
        return int(wrong.sum())

    return DaskRows(X, y, weights).reduce(count, 1000)


def assert_paired_or_refused(frame):
    for form in ("frames", "derived", "one array"):
        assert wrong_pairs(*FORMS[form](frame)) == 0
    for form in ("values", "lengths", "mixed", "array of weights"):
        try:
            assert wrong_pairs(*FORMS[form](frame)) == 0
        except ValueError as error:
            assert "frame.persist()" in str(error)


@pytest.mark.parametrize("step", MOVES)
def test_rows_that_move_stay_paired_or_are_refused(step):
    frame = MOVES[step](frame_of())
    assert_paired_or_refused(frame)
    y = frame.y.compute().to_numpy()
    for inputs in ((frame[AB], y), (frame[AB].values, y), (frame[AB], frame.y, y)):
        with pytest.raises(ValueError, match=r"same order.*persist\(\)"):
            model().fit(*inputs)


@pytest.mark.parametrize("step", KEEPS)
def test_steps_that_can_be_shared_are_never_refused(step):
    frame = KEEPS[step](frame_of())
    assert {form: wrong_pairs(*FORMS[form](frame)) for form in FORMS} == dict.fromkeys(
        FORMS, 0
    )


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_shuffled_frame_gives_the_exact_gp():
    frame = frame_of(TABLE.assign(y=Y)).shuffle("key")
    assert_is_exact_gp(model().fit(frame[AB], frame.y))
    frame = frame.persist()
    assert_is_exact_gp(model().fit(frame[AB].values, frame.y.compute()))


@pytest.mark.xdist_group("cluster")
def test_pairing_on_a_cluster(cluster):
    with Client(cluster):
        frame = MOVES["merge"](frame_of())
        assert_paired_or_refused(frame)
        with pytest.raises(ValueError, match=r"persist\(\)"):
            model().fit(frame[AB], TABLE.y)
        assert wrong_pairs(*FORMS["values"](frame.persist())) == 0


def test_other_orders_are_refused():
    frame = frame_of()
    with pytest.raises(ValueError, match=r"same order.*persist\(\)"):
        model().fit(frame.sort_values("key")[AB], frame.y)
    mixed = at_random(frame)
    with pytest.raises(ValueError, match=r"same index labels.*persist\(\)"):
        model().fit(mixed[AB].persist(), mixed.y.persist())
    with pytest.raises(ValueError, match=r"between two reads.*persist\(\)"):
        model().fit(mixed[AB], mixed.y.compute())


def test_other_sources_and_labels_are_paired_by_position():
    relabelled = TABLE.set_index(np.arange(800) // 300)
    lazy_X = dd.from_pandas(relabelled[AB], npartitions=1)
    assert wrong_pairs(lazy_X, frame_of().y.repartition(npartitions=1)) == 0
    assert wrong_pairs(frame_of()[AB], dd.from_pandas(TABLE.y, 3), TABLE.w) == 0


def test_random_arrays_are_drawn_once_a_read():
    drawn = da.random.default_rng(0).random((800, 2), chunks=(300, 1))
    assert wrong_pairs(drawn, (drawn @ np.array([1, 2])).rechunk(170)) == 0
    fresh = drawn.rechunk((300, 2)).map_blocks(
        lambda block: np.random.default_rng().random(block.shape)
    )
    assert wrong_pairs(fresh, fresh[:, 0] + 2 * fresh[:, 1]) == 0
    with pytest.raises(ValueError, match="between two reads"):
        model().fit(fresh, fresh[:, 0])


def test_lengths_that_are_stated_wrongly():
    frame = frame_of()
    lazy_X = frame[AB].to_dask_array(lengths=[100, 300, 200, 200])
    assert wrong_pairs(lazy_X, frame.y.to_dask_array(lengths=[300, 100, 200, 200])) == 0
    assert wrong_pairs(lazy_X, TABLE.y) == 0


@pytest.mark.parametrize("step", ["filter", "shuffle"])
def test_only_the_columns_in_use_are_read(tmp_path, step):
    frame_of().to_parquet(tmp_path)
    frame = (MOVES | KEEPS)[step](dd.read_parquet(tmp_path))
    seen = set()

    def note(key, result, *_):
        seen.update(result.columns if isinstance(result, pd.DataFrame) else [])

    with dask.callbacks.Callback(posttask=note):
        assert wrong_pairs(*FORMS["derived"](frame)) == 0
    assert "y" in seen
    assert "spare" not in seen


def test_partitions_without_weight():
    keep = (np.arange(800) >= 600) | (np.arange(800) == 250)
    lazy = [da.from_array(a, 20) for a in (X, Y, keep)]
    assert_is_exact_gp(model().fit(*lazy), X[keep], Y[keep])
    source = DaskRows(*lazy)
    assert source.reduce(len, 1000) == 201
    sample = source.on_sample(lambda rows: rows.X, 100)
    assert 100 <= len(sample) <= 111
    assert np.isin(sample, X[keep]).all()
    with pytest.raises(ValueError, match="weight is zero"):
        model().fit(*lazy[:2], da.zeros(800, chunks=20))


def test_chunked_xarray_predicts_lazily_and_takes_weights():
    counts = np.arange(800) % 3
    lazy = [xr.DataArray(a).chunk(300) for a in (X, Y, counts)]
    fitted = model().fit(*lazy)
    assert_is_exact_gp(fitted, X.repeat(counts, axis=0), Y.repeat(counts))
    mean = fitted.predict(lazy[0])
    assert isinstance(mean, da.Array)
    np.testing.assert_allclose(mean.compute(), fitted.predict(X), atol=1e-4)
    with pytest.raises(ValueError, match="DataArray"):
        model().fit(lazy[0].to_dataset(name="X"), Y)


@pytest.mark.parametrize("masked", [np.ma.masked_array, Masked])
@pytest.mark.parametrize("chunks", [(300, 2), (300, 1)])
def test_masked_blocks_are_refused(masked, chunks):
    def hiding(array):
        return array.map_blocks(lambda b: masked(b, mask=b > b.mean()), meta=array)

    lazy_X, lazy_y = da.from_array(X, chunks), da.from_array(Y, 170)
    with pytest.raises(ValueError, match="X is a masked"):
        model().fit(hiding(lazy_X), lazy_y)
    with pytest.raises(ValueError, match="y is a masked"):
        model().fit(lazy_X, hiding(lazy_y))
    with pytest.raises(ValueError, match="sample_weight is a masked"):
        model().fit(lazy_X, lazy_y, hiding(lazy_y))
    with pytest.raises(ValueError, match="X is a masked"):
        dask_source.map_rows(len, hiding(lazy_X), ()).compute()


def guess(X):
    return np.column_stack([5 + X[:, 0], np.full(len(X), 2.0), 1e8 + X[:, 1]])


@pytest.mark.parametrize("weights", [None, np.arange(800) // 300])
@pytest.mark.parametrize("constant", [2.0, 3.0])
def test_the_score_is_scikit_learns(weights, constant):
    y = np.column_stack([Y, np.full(800, constant), 1e8 + X[:, 0]])
    expected = pytest.approx(r2_score(y, guess(X), sample_weight=weights))
    for inputs in ((da.from_array(X, (UNEVEN, 2)), y), (X, da.from_array(y, 170))):
        assert dask_source.r2_score(guess, *inputs, weights) == expected


def test_scores_of_frames_and_of_too_little():
    fitted = model().fit(TABLE[AB], Y)
    frame = frame_of(TABLE.assign(y=Y)).shuffle("key")
    expected = r2_score(Y, fitted.predict(TABLE[AB]), sample_weight=TABLE.w)
    assert fitted.score(frame[AB], frame.y, frame.w) == pytest.approx(expected, 1e-5)
    with pytest.raises(ValueError, match="outputs"):
        dask_source.r2_score(guess, da.from_array(X), Y, None)
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(
            dask_source.r2_score(guess, da.from_array(X[:1]), guess(X[:1]), None)
        )


def peak_of_reading_a_memory_map(folder, **options):
    """Return the most memory that two reads hold, as a share of the map."""
    count = 2_000_000
    np.save(folder / "y.npy", np.arange(2.0 * count).reshape(count, 2))
    y = np.load(folder / "y.npy", mmap_mode="r")
    # A scheduler keeps a log of messages under 1 MB, and here it shares our process.
    lazy_X = da.arange(0, 2 * count, 2, chunks=count // 25)[:, None]
    tracemalloc.start()
    try:
        source = DaskRows(lazy_X, y, None, **options)
        assert source.reduce(lambda r: int((r.y[:, :1] == r.X).sum()), 2**14) == count
        sample = source.on_sample(lambda rows: rows, 1000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(sample) >= 1000
    np.testing.assert_array_equal(sample.X, sample.y[:, :1])
    return peak / y.nbytes


def test_a_memory_map_is_read_in_slices(tmp_path):
    with dask.config.set(num_workers=2):
        assert peak_of_reading_a_memory_map(tmp_path) < 0.5


@pytest.mark.xdist_group("cluster")
def test_a_memory_map_goes_to_a_cluster_in_batches(cluster, tmp_path):
    with Client(cluster):
        assert peak_of_reading_a_memory_map(tmp_path, batch_bytes=3 * 2**20) < 0.5
