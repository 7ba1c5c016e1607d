"""The data pass by cell moments, against direct sums and exact posterior means."""

import copy
import pickle

import dask.array as da
import numpy as np
import pytest
from helpers import efgp, points, regions, rms, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.legendre import Legendre
from scipy.sparse.linalg import eigsh
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor

from efgp_sklearn import RBF, Matern
from efgp_sklearn._numerics.data.cell_plan import CellPlan
from efgp_sklearn._numerics.data.cells import CellMoments
from efgp_sklearn._numerics.data.geometry import even_places
from efgp_sklearn._numerics.data.rows import Rows
from efgp_sklearn._numerics.data.stats import DataStats, Scaling
from efgp_sklearn._numerics.data.summary import Summary
from efgp_sklearn._numerics.fourier.grid import Box, Grid
from efgp_sklearn._numerics.fourier.legendre import truncation_error
from efgp_sklearn._numerics.support.spares import Spare
from efgp_sklearn._numerics.weight_space.planner import Planner

SQUARE = [[0, 1], [0, 1]]


def by_moments(model):
    return model.solver_info_["errors"]["cells"] > 0


def direct_moments(rows, plan, offset):
    shape = np.array(plan.shape)
    position = (rows.X - plan.box.lower) / plan.box.extent * shape
    steps = np.minimum(position.astype(int), shape - 1)
    cells, within = np.ravel_multi_index(steps.T, shape), 2 * (position - steps) - 1
    strengths = rows.counts * np.vstack([np.ones(len(rows)), (rows.y - offset).T])
    sums = np.empty((plan.size, len(strengths), len(plan.degrees)))
    for j, degrees in enumerate(plan.degrees):
        terms = [Legendre.basis(n)(u) for n, u in zip(degrees, within.T, strict=True)]
        for k, values in enumerate(strengths * np.prod(terms, axis=0)):
            sums[:, k, j] = np.bincount(cells, values, plan.size)
    return sums


@pytest.mark.parametrize(
    ("shape", "degree"),
    [((3,), 5), ((40_000,), 2), ((640, 300), 2), ((9, 4, 30), 3), ((3, 2, 2, 3), 1)],
    ids=str,
)
def test_moments_are_the_direct_sums(shape, degree):
    """Read-only, strided float32 rows, in several batches and onto earlier moments."""
    rng, ndim = np.random.default_rng(0), len(shape)
    table = rng.random((140_000, ndim + 3), dtype=np.float32)
    table.flags.writeable = False
    rows = Rows(table[:, :ndim], table[:, ndim:], rng.integers(0, 3, len(table)))
    plan, offset = CellPlan(Box.around(rows.load().X), shape, degree), np.r_[1.0, 0, 2]
    first, _ = CellMoments.of(rows.load(slice(1000)), plan, offset)
    before = first.sums.copy()
    rest = Rows(rows.X[1000:], rows.y[1000:], rows.counts[1000:])
    total, count = CellMoments.of(rest, plan, offset, 1e5, len, first)
    expected = direct_moments(rows.load(), plan, offset)
    np.testing.assert_allclose(total.sums, expected, atol=1e-8)
    np.testing.assert_array_equal(first.sums, before)
    assert count == np.count_nonzero(rest.counts)


@settings(max_examples=20)
@given(
    st.sampled_from(["uniform", "lattice", "duplicates", "clustered", "gaps"]),
    st.sampled_from([((300,), (900,)), ((4, 3), (30, 21)), ((1, 2, 1), (8, 12, 7))]),
    st.integers(2, 7),
)
def test_the_summary_errs_by_what_the_degree_leaves_out(layout, sizes, degree):
    (modes, shape), ndim = sizes, len(sizes[0])
    X = points(layout, 200, ndim)
    rows = Rows(X, 7 + wave(X)[:, None], 1 + X[:, 0] ** 2)
    grid = Grid(Box.around(X), 2.1 * np.ptp(X, axis=0), modes)
    plan = CellPlan(grid.box, shape, degree)
    cells, stats = CellMoments.of(rows, plan, np.array([6.0]), visit=DataStats.of)
    summary = Summary.of_cells(cells, stats.moments, grid, 0, keep=True)
    steps = np.meshgrid(*(np.arange(-m, m + 1) for m in grid.doubled), indexing="ij")
    angles = np.tensordot(np.array(grid.phases(X)), np.array(steps), (0, 0))
    for found, strengths in (
        (summary.toeplitz_vector, rows.counts),
        (
            summary.projections(Scaling.of(stats.moments, False))[0],
            rows.counts * rows.y[:, 0],
        ),
    ):
        expected = np.tensordot(strengths, np.cos(angles) + np.sin(angles), 1)
        bound = truncation_error(plan.half_width(grid), degree) + 1e-12
        assert rms((found - expected).ravel()) <= bound * np.abs(strengths).sum()
    sites = summary.cells.sites()
    np.testing.assert_allclose(sites.weights @ sites.points, rows.counts @ X)


def exact_on_lattice(kernel, axis, y, noise):
    """An RBF on a full square lattice is a Kronecker product, of low rank."""
    values, vectors = eigsh(kernel(axis[:, None]), 45, v0=np.cos(99 * axis))
    rotated = vectors.T @ y.reshape(len(axis), -1) @ vectors
    rotated /= np.outer(values, values) + noise

    def mean(Z):
        left, right = (kernel(z[:, None], axis[:, None]) @ vectors for z in Z.T)
        return np.sum(left @ rotated * right, axis=1)

    return mean


def fitted(model, X, y, how):
    if how == "stream":
        model.set_params(domain=SQUARE, expected_samples=len(X))
        for part in np.array_split(np.random.default_rng(0).permutation(len(X)), 7):
            model.partial_fit(X[part], y[part])
        return model
    if how == "dask":
        # Two partitions add their moments, and the last is small enough for a NUFFT.
        sizes = len(X) // 2, len(X) - len(X) // 2 - 50_000, 50_000
        return model.fit(da.from_array(X, (sizes, -1)), da.from_array(y, (sizes,)))
    return model.fit(X, y)


@pytest.mark.parametrize(
    ("how", "sigma", "tol"),
    [
        ("fit", 0.01, 1e-3),
        ("fit", 3.0, 1e-8),
        ("stream", 0.1, 1e-3),
        ("dask", 0.1, 1e-3),
    ],
)
def test_a_lattice(how, sigma, tol):
    axis, kernel = np.linspace(0, 1, 1400 if tol < 1e-6 else 900), RBF(0.15)
    X = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    y = wave(X, sigma)
    model = fitted(efgp(kernel, sigma=sigma, tol=tol), X, y, how)
    assert by_moments(model)
    exact = exact_on_lattice(kernel, axis, y, model.alpha + sigma**2)
    for Z in regions(X, 100).values():
        assert rms(model.predict(Z) - exact(Z)) <= 2 * tol * y.std()


def repeated(layout, ndim, places=2000, repeats=200):
    """Return many rows, and the few weighted ones that have the same posterior."""
    X = points(layout, places, ndim)
    rows = np.tile(X, (repeats, 1))
    y = np.column_stack([wave(rows), 30 * wave(rows[:, ::-1], seed=2) + 100])
    return rows, y, X, y.reshape(repeats, -1, 2).mean(axis=0), repeats


@pytest.mark.parametrize("layout", ["uniform", "clustered", "gaps", "tracks"])
@pytest.mark.parametrize(
    ("kernel", "ndim"), [(Matern(0.2), 1), (RBF(0.2) + 1e4, 2)], ids=str
)
def test_repeated_rows(layout, kernel, ndim):
    rows, y, X, means, repeats = repeated(layout, ndim)
    model = efgp(kernel, sigma=0.5, copy_X_train=False).fit(rows, y)
    exact = GaussianProcessRegressor(kernel, alpha=0.25 / repeats, optimizer=None)
    exact.fit(X, means)
    for Z in regions(X, 100).values():
        assert (rms(model.predict(Z) - exact.predict(Z)) <= 2e-3 * y.std(axis=0)).all()


def exact_by_features(kernel, X, y, weights, noise):
    """An RBF of this width is, to rounding, its interpolant on a few nodes."""
    nodes = np.linspace(-0.3, 1.3, 24)[:, None]
    values, vectors = np.linalg.eigh(kernel(nodes))
    root = vectors[:, values > 1e-13] / np.sqrt(values[values > 1e-13])

    def features(Z):
        left, right = (kernel(z[:, None], nodes) @ root for z in Z.T)
        return (left[:, :, None] * right[:, None]).reshape(len(Z), -1)

    gram, pull = noise * np.eye(root.shape[1] ** 2), 0
    for part in np.array_split(np.arange(len(X)), 30):
        scaled = features(X[part]) * np.sqrt(weights[part, None])
        gram += scaled.T @ scaled
        pull += scaled.T @ (y[part] * np.sqrt(weights[part]))
    return lambda Z: features(Z) @ np.linalg.solve(gram, pull)


@pytest.fixture(scope="module", params=["gaps", "clustered"])
def uneven(request):
    X = points(request.param, 300_000, 2).clip(0, 1)
    y, weights = wave(X, 0.03), 0.5 + np.arange(len(X)) % 2
    mean = exact_by_features(RBF(0.5), X, y, weights, 0.03**2 + 1e-10)
    places = [regions(X, 100)[name] for name in ("training", "new", "gap", "outside")]

    def error(model):
        return max(rms(model.predict(Z) - mean(Z)) for Z in places) / y.std()

    return X, y, weights, error


def test_weighted_gaps_and_clusters(uneven):
    X, y, weights, error = uneven
    model = efgp(RBF(0.5), sigma=0.03).fit(X, y, weights)
    assert by_moments(model)
    assert error(model) <= 2e-3


def test_cells_that_prove_too_coarse_are_read_again_or_warned_of(uneven, monkeypatch):
    X, y, weights, error = uneven
    monkeypatch.setattr(Planner, "cell_goal", lambda *_: 0.0)
    monkeypatch.setattr(CellPlan, "suits", lambda *_: True)
    options = {"sigma": 0.03, "tol": 1e-5, "domain": SQUARE, "expected_samples": 3e5}
    model = efgp(RBF(0.5), **options).fit(X, y, weights)
    assert not by_moments(model)
    assert error(model) <= 2e-5
    stream = efgp(RBF(0.5), **options).partial_fit(X, y, weights)
    with pytest.warns(ConvergenceWarning, match="cells that are too coarse"):
        missed = error(stream)
    assert 2e-5 < missed <= 2 * stream.error_estimate_


def test_cells_for_a_grid_far_coarser_than_the_rows_resolve():
    X = points("gaps", 400_000, 2)
    y, kernel, tol = wave(X, 0.1), Matern(0.3), 0.05
    model = efgp(kernel, sigma=0.1, tol=tol, copy_X_train=False).fit(X, y)
    assert by_moments(model)
    # Rows with noise of their own take the NUFFT.
    alpha = 0.01 + 1e-9 * (np.arange(len(X)) % 2)
    finer = efgp(kernel, alpha=alpha, tol=tol / 10).fit(X, y)
    assert not by_moments(finer)
    for Z in regions(X, 100).values():
        assert rms(model.predict(Z) - finer.predict(Z)) <= 2 * tol * y.std()


def test_only_rows_that_fill_their_box_count_on_averaging():
    def places(X):
        return even_places(X, Box(np.zeros(2), np.ones(2)), 1e7)

    X = points("uniform", 30_000, 2)
    assert places(X) == 1e7
    assert places(X[np.hypot(*(X - 0.5).T) > 0.05]) == places(X[:1000]) == 0
    assert places(np.round(X, 3)) < 2000
    drawn = np.random.default_rng(0).integers(10**6, size=len(X))
    assert 0.8e6 < places(points("uniform", 10**6, 2)[drawn]) < 1.25e6


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_the_cell_error_is_free_of_the_units_of_y(unit):
    X = points("uniform", 300_000, 2)
    model = efgp(RBF(0.3), sigma=0.1, normalize_y=True)
    plain, scaled = (
        model.fit(X, y).solver_info_["errors"]["cells"]
        for y in (wave(X), unit * wave(X))
    )
    assert 0 < plain == pytest.approx(scaled, rel=1e-3)


def test_stations_and_tracks_are_left_to_the_nufft():
    plan = CellPlan(Box(np.zeros(2), np.ones(2)), (300, 300), degree=3)

    def suits(X, peak=1.0):
        return plan.suits(Rows(X, X).sample(plan.sample_size), peak)

    assert all(suits(points(name, 10**5, 2)) for name in ("uniform", "gaps", "lattice"))
    assert not suits(points("tracks", 10**5, 2))
    assert not suits(points("uniform", 500, 2).repeat(200, axis=0))
    assert not suits(points("uniform", 10**5, 2), peak=1e4)


def test_spare_memory_is_reused_only_once_no_view_of_it_lives():
    spare = Spare()
    view = spare.empty((50, 4))[3:].T
    assert not np.shares_memory(spare.empty((50, 4)), view)
    address = view.ctypes.data - 3 * 4 * 8
    del view
    assert spare.empty((20, 2)).ctypes.data == address
    assert spare.empty((500, 4)).shape == (500, 4)


def test_a_copy_of_a_stream_keeps_its_moments_while_the_stream_goes_on():
    X = points("uniform", 300_000, 2)
    y, Z = wave(X), X[:50]
    model = efgp(RBF(0.3), sigma=0.1, domain=SQUARE, expected_samples=2e6)
    earlier = copy.copy(model.partial_fit(X, y).partial_fit(X, y))
    for _ in range(4):
        model.partial_fit(X, y + 3)
    assert by_moments(model)
    assert rms(model.predict(Z) - earlier.predict(Z) - 2) <= 2e-3


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1.5])
def test_a_bad_chunk_a_copy_and_saving_leave_a_binned_stream_as_it_was(fault):
    X = points("uniform", 300_000, 2)
    y, Z = wave(X), X[:50]
    options = {"sigma": 0.1, "domain": SQUARE, "expected_samples": 6e5}
    model, plain = (efgp(RBF(0.3), **options).partial_fit(X, y) for _ in range(2))
    spoiled = X.copy()
    spoiled[-7, 1] = fault
    with pytest.raises(ValueError, match=r"NaN|infinity|outside the domain"):
        model.partial_fit(spoiled, y)
    copy.copy(model).partial_fit(X, -y)
    resumed = pickle.loads(pickle.dumps(model)).partial_fit(X, y + 1)
    np.testing.assert_array_equal(model.predict(Z), plain.predict(Z))
    assert by_moments(resumed)
    assert rms(resumed.predict(Z) - plain.predict(Z) - 0.5) <= 2e-3
