"""The estimators with a latent function, on Dask collections."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_array
from latent import SMOOTH, assert_is_dense_laplace, estimator, plain, rich
from test_saved_models import assert_saves_as_plain_data, through_pickle

from efgp_sklearn._dask.source import DaskRows
from efgp_sklearn._numerics.inference import selection


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(selection, "LAPLACE_DASK_ROWS", 100)


def lazy(*arrays):
    return [a if a is None else da.from_array(a, 150) for a in arrays]


@pytest.mark.parametrize(
    ("name", "data"),
    [("bernoulli", plain), ("poisson", rich), ("gamma", plain), ("student_t", plain)],
)
def test_the_posterior_is_that_of_all_the_rows(name, data):
    kernel, *arrays = data(name, 400, shape=SMOOTH)
    model = estimator(name, kernel).fit(*lazy(*arrays))
    assert_saves_as_plain_data(model)
    assert_is_dense_laplace(through_pickle(model), *arrays)
    with pytest.raises(ValueError, match="keeps only a sample"):
        model.log_marginal_likelihood(kernel.theta)


def test_a_step_that_overshoots_is_shortened():
    """The sample is sure of a class in places where other rows have the other one."""
    kernel, X, _, _ = plain("bernoulli", 400, 1)
    y = (X[:, 0] > 0.5) ^ (np.arange(400) % 130 == 1)
    model = estimator("bernoulli", 300 * kernel).fit(*lazy(X, y))
    assert_is_dense_laplace(model, X, y)


def test_each_step_reads_the_rows_about_once(monkeypatch):
    kernel, X, y, _ = plain("poisson", 400)
    passes, reduce = [], DaskRows.reduce
    monkeypatch.setattr(DaskRows, "reduce", lambda *a: passes.append(0) or reduce(*a))
    model = estimator("poisson", kernel).fit(*lazy(X, y))
    assert model.n_iter_ < len(passes) <= model.n_iter_ + 2


def test_learning_says_that_it_took_a_sample():
    kernel, X, y, _ = plain("poisson", 400, 1)
    model = estimator("poisson", kernel, optimizer="fmin_l_bfgs_b")
    with pytest.warns(UserWarning, match=r"sample of 10\d of the 400 rows"):
        model.fit(*lazy(X, y))
    assert 100 <= model.solver_info_["learned_rows"] < 110
    assert "Rows behind the hyperparameters" in model.summary()
    assert_is_dense_laplace(model, X, y)
    found = model.predict(*lazy(X), return_std=True)
    assert_same_array(da.compute(*found), model.predict(X, return_std=True), 1e-6)
    assert model.score(*lazy(X, y)) == pytest.approx(model.score(X, y))


@pytest.mark.parametrize("scheme", ["one_vs_rest", "one_vs_one"])
def test_a_frame_of_named_classes(scheme):
    kernel, X, y, _ = plain("poisson", 300, 1)
    table = pd.DataFrame(
        {"t": X[:, 0], "kind": np.array([*"abc"])[y.clip(0, 2).astype(int)]}
    )
    # Sorted, so that some partitions lack a class.
    frame = dd.from_pandas(table.sort_values("kind", ignore_index=True), 3)
    ours, exact = (
        estimator("bernoulli", kernel, multi_class=scheme).fit(
            each[["t"]], each["kind"]
        )
        for each in (frame, table)
    )
    expected = exact.predict(frame[["t"]].compute())
    np.testing.assert_array_equal(ours.predict(frame[["t"]]).compute(), expected)
    assert ours.score(frame[["t"]], frame["kind"]) == pytest.approx(
        exact.score(table[["t"]], table["kind"])
    )


def test_bad_input_on_the_workers_is_refused():
    kernel, X, y, _ = plain("poisson", 400)
    with pytest.raises(ValueError, match="at least 0"):
        estimator("poisson", kernel).fit(*lazy(X, np.r_[y[1:], -1]))
    with pytest.raises(ValueError, match="needs the rows in memory"):
        estimator("poisson", kernel, method="split").fit(*lazy(X, y))
