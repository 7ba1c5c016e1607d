"""Memory maps, summaries in place of rows, and streams."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from helpers import (
    assert_keeps_promise,
    assert_likelihood_close,
    assert_std_close,
    draw,
    efgp,
    everywhere,
    exact_twin,
    mean_errors,
    points,
    rms,
    wave,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import WhiteKernel as White

from efgp_sklearn import RBF, EFGPRegressor, Matern
from efgp_sklearn._numerics.weight_space import solver

pytestmark = pytest.mark.usefixtures("off_the_line")

SQUARE = [[0, 1], [0, 1]]
X = points("gaps", 900, 2)
Y = 20 + 3 * wave(X)


def streamed(kernel=None, **options):
    options = {"sigma": 0.1, "domain": SQUARE, "normalize_y": True} | options
    return efgp(kernel or RBF(0.2), **options)


def peak_allocation(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_memory_map_is_never_copied(tmp_path):
    count = 12_000_000
    mapped = np.lib.format.open_memmap(
        tmp_path / "rows.npy", "w+", np.float32, (count, 3)
    )
    for start in range(0, count, 10**6):
        chunk = points("uniform", 10**6, 2, seed=start)
        mapped[start : start + 10**6] = np.column_stack(
            [chunk, wave(chunk, seed=start)]
        )
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    model = efgp(RBF(0.3), sigma=0.1, normalize_y=True, copy_X_train=False)
    # Compiling allocates too.
    model.fit(mapped[: 10**6, :2], mapped[: 10**6, 2])
    _, peak = peak_allocation(lambda: model.fit(mapped[:, :2], mapped[:, 2]))
    one_column = 4 * count
    assert peak < one_column
    assert np.shares_memory(model.X_train_, mapped)
    mean, peak = peak_allocation(lambda: model.predict(mapped[:, :2]))
    assert peak < mean.nbytes + one_column
    assert rms(mean[-1000:] - wave(mapped[-1000:, :2].astype(float), 0)) < 1e-3


@pytest.mark.parametrize("how", ["fit", "stream"])
def test_pickles_do_not_grow_with_the_rows(how):
    sizes = []
    for count in (20_000, 400_000):
        rows = points("uniform", count, 2)
        model = streamed(copy_X_train=False)
        (model.fit if how == "fit" else model.partial_fit)(rows, wave(rows))
        model.predict(X, return_std=True)
        sizes.append(len(pickle.dumps(model)))
    assert sizes[1] < 1.3 * sizes[0] < 2e6
    with pytest.raises(AttributeError, match="copy_X_train=True"):
        pickle.loads(pickle.dumps(model)).X_train_  # noqa: B018


@pytest.mark.parametrize(
    ("kernel", "layout"),
    [(RBF(0.2), "uniform"), (RBF(0.2), "gaps"), (Matern(0.6), "gaps")],
    ids=str,
)
def test_the_summary_alone_gives_every_result(kernel, layout):
    rows, kernel = points(layout, 1200, 2), kernel + White(0.1)
    y = draw(kernel, rows)
    model = efgp(kernel, copy_X_train=False)
    assert_keeps_promise(model, rows, y)
    model, exact = pickle.loads(pickle.dumps(model)), exact_twin(model).fit(rows, y)
    assert max(mean_errors(model, exact, rows, y).values()) <= 2e-3
    assert_std_close(
        *(m.predict(everywhere(rows, 20), return_std=True)[1] for m in (model, exact))
    )
    assert_likelihood_close(model, exact, kernel.theta + 0.1)
    assert np.isfinite(model.sample_y(everywhere(rows, 400))).all()


@settings(max_examples=8)
@given(st.lists(st.integers(1, 899), max_size=6, unique=True), st.integers(0, 9))
def test_any_chunking_and_order_gives_one_fit(cuts, seed):
    chunks = np.split(np.argsort(X[:, 0]), sorted(cuts))
    model = streamed()
    for index in np.random.default_rng(seed).permutation(len(chunks)):
        model.partial_fit(X[chunks[index]], Y[chunks[index]])
    assert max(mean_errors(model, exact_twin(model).fit(X, Y), X, Y).values()) <= 2e-3


def test_a_weighted_stream_of_two_targets_through_one_reused_buffer():
    y, counts = np.column_stack([Y, X[:, 0]]), np.arange(900) % 3
    model, buffer = streamed(Matern(0.4), expected_samples=5000), np.empty((100, 2))
    for part in np.split(np.arange(900), 9):
        buffer[:] = X[part]
        model.partial_fit(buffer, y[part], counts[part])
    exact = exact_twin(model).fit(X.repeat(counts, axis=0), y.repeat(counts, axis=0))
    assert max(mean_errors(model, exact, X, y).values()) <= 2e-3
    assert_std_close(
        *(m.predict(everywhere(X, 20), return_std=True)[1] for m in (model, exact))
    )


def test_a_stream_solves_only_when_asked_and_from_a_warm_start(monkeypatch):
    starts, fit_mean = [], solver.fit_mean

    def spy(plan, budget, previous, interior):
        starts.append(previous)
        return fit_mean(plan, budget, previous, interior)

    monkeypatch.setattr(solver, "fit_mean", spy)
    model = streamed().partial_fit(X[:400], Y[:400]).partial_fit(X[400:800], Y[400:800])
    assert starts == []
    model.predict(X), model.predict(X)
    model.partial_fit(X[800:], Y[800:]).predict(X)
    assert [start is None for start in starts] == [True, False]


@pytest.mark.parametrize(
    ("chunk", "y", "message"),
    [
        ([[0.5, 0.5], [np.nan, 0.5]], [1, 2], "NaN"),
        ([[0.5, 0.5]], [np.inf], "infinity"),
        ([[0.5, 0.5, 0.5]], [1], "3 features"),
        ([[0.5, 0.5], [0.5, 1.01]], [1, 2], "outside the domain"),
        ([[0.5, 0.5]], [[1, 2]], "number of targets"),
    ],
)
def test_a_bad_chunk_leaves_the_stream_untouched(chunk, y, message):
    model = streamed().partial_fit(X, Y)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(chunk, y)
    np.testing.assert_array_equal(
        model.predict(X), streamed().partial_fit(X, Y).predict(X)
    )


@pytest.mark.parametrize("before", ["stream", "fit", "exact fit", "summary fit"])
def test_a_pickled_model_takes_more_rows(before):
    model = streamed(copy_X_train=before != "summary fit", method="auto")
    count = 100 if before == "exact fit" else 800
    if before == "summary fit":
        model.set_params(method="efgp")
    (model.partial_fit if before == "stream" else model.fit)(X[:count], Y[:count])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[count:], Y[count:])
    assert max(mean_errors(model, exact_twin(model).fit(X, Y), X, Y).values()) <= 2e-3


def test_fit_forgets_a_stream():
    model = streamed().partial_fit(X, -Y).fit(X, Y)
    np.testing.assert_array_equal(model.predict(X), streamed().fit(X, Y).predict(X))


@pytest.mark.parametrize("start", [RBF(1.0), RBF(0.03), Matern(1.0, nu=2.5)], ids=str)
def test_hyperparameters_are_learned_from_the_summary(start):
    y = draw(start.clone_with_theta(np.log([0.2])), X, 0.3)
    model = EFGPRegressor(
        C() * start + White(), domain=SQUARE, expected_samples=1e4, tol=0.01
    )
    model.partial_fit(X[:500], y[:500]).partial_fit(X[500:], y[500:])
    exact = exact_twin(model).set_params(kernel=model.kernel_).fit(X, y)
    reached = exact.log_marginal_likelihood(model.kernel_.theta)
    assert reached >= exact.log_marginal_likelihood_value_ - 2


def test_a_stream_that_outgrows_its_grid_warns():
    rows = points("uniform", 300_000, 1)
    kernel = Matern(0.02, nu=0.5)
    y = EFGPRegressor(kernel + White(1.0)).sample_y(rows)[:, 0]
    model = efgp(kernel, sigma=10, domain=[[0, 1]], expected_samples=10, tol=1e-4)
    with pytest.warns(ConvergenceWarning, match="outgrown the 10 rows"):
        model.partial_fit(rows, y, sample_weight=100)
    with pytest.warns(ConvergenceWarning, match="estimated error.*expected_samples"):
        model.predict(rows[:5])


def test_a_stream_far_past_its_plan_is_told_to_expect_more():
    rows = points("uniform", 300_000, 1)
    model = efgp(RBF(0.005), sigma=10, domain=[[0, 1]], expected_samples=10)
    with pytest.warns(ConvergenceWarning, match="outgrown the 10 rows"):
        model.partial_fit(rows, rows[:, 0])
    with pytest.raises(ValueError, match="larger expected_samples"):
        model.predict(rows[:5])


def test_a_stream_far_from_zero_is_right_past_its_edges():
    rows, outside = points("uniform", 2000, 1) ** 3, np.linspace(-0.2, 0, 50)[:, None]
    y = 100 + draw(Matern(0.2), rows, 0.15)
    model = efgp(Matern(0.2), sigma=0.15, domain=[[0, 1]], expected_samples=2000)
    exact = exact_twin(model).fit(rows, y).predict(outside)
    gaps = model.partial_fit(rows, y).predict(outside) - exact
    assert np.sqrt(np.mean(gaps**2)) < 2e-3 * y.std()


def test_a_stream_within_its_plan_is_told_the_real_cause():
    rows = points("uniform", 2000, 1) ** 8
    y = np.sin(1 / (rows[:, 0] + 0.003))
    model = efgp(Matern(0.3), sigma=0.01, domain=[[0, 1]], expected_samples=2000)
    with pytest.warns(ConvergenceWarning, match="clustered, or y is rougher"):
        model.partial_fit(rows, y).predict(rows[:5])


@pytest.mark.parametrize("count", [2, 300_000])
def test_rows_a_rounding_error_outside_the_domain(count):
    rows = np.linspace(-9e-7, 1 + 9e-7, count)[:, None]
    model = efgp(
        RBF(2e-6 * count), sigma=0.5, domain=[[0, 1]], tol=0.1, expected_samples=1e6
    )
    found = model.partial_fit(rows, np.ones(count)).predict(rows[[0, -1]])
    # Two rows are independent, and many leave no doubt.
    np.testing.assert_allclose(found, 0.8 if count == 2 else 1, atol=0.05)


def test_partial_fit_says_what_it_needs():
    assert not hasattr(EFGPRegressor(), "partial_fit")
    with pytest.raises(ValueError, match="domain="):
        EFGPRegressor().partial_fit(X, Y)
    with pytest.raises(ValueError, match="sample_weight"):
        streamed(alpha=np.ones(900)).partial_fit(X, Y)
    with pytest.raises(ValueError, match="Fourier path"):
        streamed(method="exact").partial_fit(X, Y)


def test_per_row_noise_without_a_copy_keeps_the_right_likelihood():
    alpha, kernel = np.linspace(0.01, 0.5, 900), C() * RBF(0.3) + White(0.1)
    model = efgp(kernel, alpha=alpha, normalize_y=True, copy_X_train=False).fit(X, Y)
    model = pickle.loads(pickle.dumps(model))
    assert_likelihood_close(model, exact_twin(model).fit(X, Y), kernel.theta, 1e-4)


def test_a_stream_keeps_the_likelihood_of_a_y_far_from_zero():
    kernel, y = C() * Matern(1.5, nu=2.5) + White(0.07), 300 + wave(X)
    model = streamed(kernel, normalize_y=False, expected_samples=len(X))
    found = model.partial_fit(X, y).log_marginal_likelihood()
    expected = exact_twin(model).fit(X, y).log_marginal_likelihood()
    assert found == pytest.approx(expected, rel=0, abs=0.002 * len(X))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_stream_of_repeats_keeps_its_likelihood():
    """The variance beyond its grid is no noise to rows at one place."""
    X = np.random.default_rng(0).random((20, 2))[np.arange(800) % 20]
    y, stream = wave(X, 0.03), {"domain": [[0, 1]] * 2, "expected_samples": len(X)}
    model = efgp(Matern(0.1), sigma=0.03, tol=0.03, max_memory=1e8, **stream)
    exact = exact_twin(model).fit(X, y).log_marginal_likelihood_value_
    assert abs(model.partial_fit(X, y).log_marginal_likelihood() - exact) < 0.002 * len(
        X
    )
    assert model.solver_info_["backends"]["likelihood"] == "iterative"


def test_a_stream_warns_if_outliers_outgrow_its_grid():
    X, kernel = points("clustered", 1500, 1), 8 * Matern(0.05, nu=2.5)
    y = wave(X, 0.06) + 300 * (np.arange(len(X)) % 500 == 0)
    model = efgp(kernel, sigma=0.06, domain=[[-0.2, 1.2]], expected_samples=len(X))
    with pytest.warns(ConvergenceWarning) as caught:
        found = model.partial_fit(X, y).log_marginal_likelihood()
    error = abs(found - exact_twin(model).fit(X, y).log_marginal_likelihood()) / len(X)
    stated = re.search(r"off by (\S+) nats", str(caught[-1].message))
    assert 0.002 < error < 2 * float(stated[1])


def test_a_likelihood_that_the_summary_spoils_is_repeated_on_the_rows(monkeypatch):
    monkeypatch.setattr(solver.WeightSpaceSolver, "_is_resolved", lambda *_: False)
    X, kernel = points("uniform", 1500, 1), C() * RBF(0.2) + White(0.1)
    model = efgp(kernel).fit(X, wave(X))
    assert_likelihood_close(model, exact_twin(model).fit(X, wave(X)), kernel.theta)
    assert model.solver_info_["backends"]["likelihood"] in ("split", "dense")
