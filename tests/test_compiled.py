"""Each compiled loop against plain NumPy, by the class that lays out its arrays."""

import os
import pkgutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_std_close, efgp, exact_twin, points, rms
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import Columns, Oscillator, Rotated
from efgp_sklearn._interface.kernel_spectrum import spectrum_of
from efgp_sklearn._numerics import compiled
from efgp_sklearn._numerics.fourier.grid import Box
from efgp_sklearn._numerics.kernel.radial import (
    evaluate,
    mixture_of,
    slanted,
    split_terms,
)
from efgp_sklearn._numerics.solver.queries import Values
from efgp_sklearn._numerics.split.conditionals import Batch, InverseFactor
from efgp_sklearn._numerics.split.greedy import most_telling
from efgp_sklearn._numerics.split.neighbours import CoarseToFine, PointTree
from efgp_sklearn._numerics.split.shells import Spline
from efgp_sklearn._numerics.split.short_range import ShortRange, ShortRangeMatrix
from efgp_sklearn._numerics.split.spline_grid import ORDERS, SplineGrid
from efgp_sklearn._numerics.support.bundles import in_bundles
from efgp_sklearn._numerics.variance import small_systems

layouts = st.sampled_from(["uniform", "clustered", "lattice", "tracks", "duplicates"])
KERNELS = [
    sk.Matern(0.3, nu=0.5),
    sk.Matern([0.2, 0.5], nu=0.8),
    2 * sk.RBF(0.1) ** 1.5 + sk.RationalQuadratic(0.4, 0.3),
    (sk.Matern([0.2, 1.0]) + 1) * sk.Matern([1.0, 0.3], nu=2.5) * sk.RBF(2.0),
]


def tree_of(X, metric=1.0):
    return PointTree(X, Box.around(X), np.broadcast_to(metric, X.shape[1]))


def values_of(terms, X):
    def squares(rates, slant):
        points = slanted(X.T, slant).T
        return (points[:, None] - points) ** 2 @ rates

    return evaluate(terms, squares)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_tables_give_the_kernel_and_its_parts_add_up(kernel):
    X = points("uniform", 60, 2) * np.geomspace(1e-9, 30, 60)[:, None]
    terms = spectrum_of(kernel, 2).terms
    np.testing.assert_allclose(values_of(terms, X), kernel(X), atol=1e-9)
    # The parts add up to the mixture, which is good to fewer digits than a closed form.
    terms = tuple(
        replace(term, factors=tuple(replace(f, nu=None) for f in term.factors))
        for term in terms
    )
    np.testing.assert_allclose(values_of(terms, X), kernel(X), atol=1e-9)
    smooth, short = split_terms(terms, np.array([0.05, 0.1]))
    total = values_of(smooth, X) + values_of(short, X)
    np.testing.assert_allclose(total, values_of(terms, X), atol=1e-13)


def test_a_season_in_a_product():
    kernel = sk.ExpSineSquared(0.7, 0.13) * sk.Matern(0.5, nu=0.5)
    X = 3 * points("uniform", 50, 1)
    found = values_of(spectrum_of(kernel, 1).terms, X)
    np.testing.assert_allclose(found, kernel(X), atol=1e-9)


@given(layouts, st.integers(10, 300), st.integers(1, 4), st.integers(1, 30))
def test_earlier_neighbours(layout, count, ndim, wanted):
    tree = tree_of(points(layout, count, ndim, seed=count), [1.0, 0.3, 2.0, 1.0][:ndim])
    order = CoarseToFine(tree, np.ones(len(tree)))
    distances = cdist(tree.X / tree.metric, tree.X / tree.metric)
    distances[order.ranks[:, None] <= order.ranks] = np.inf
    found = order.earlier_neighbours(min(wanted, len(tree)))
    own = np.where(found < 0, np.inf, np.take_along_axis(distances, found, axis=1))
    np.testing.assert_allclose(own, np.sort(distances)[:, : found.shape[1]], atol=1e-12)


@given(layouts, st.integers(10, 700), st.integers(1, 4), st.floats(0.011, 2))
def test_short_range_products(layout, count, ndim, radius):
    tree, kernel = tree_of(points(layout, count, ndim, seed=count)), sk.Matern(0.2)
    # Lattices have pairs at round distances, where rounding would decide.
    radius *= np.pi / 3
    part = ShortRange(tree, spectrum_of(kernel, ndim).terms, radius)
    vectors = np.random.default_rng(0).normal(size=(1 + count % 11, len(tree)))
    products = in_bundles(ShortRangeMatrix(part, keeps=count % 3 > 0), vectors)
    Z = 1.4 * points("uniform", 40, ndim, seed=1) - 0.2
    for found, A in (products.T, tree.X), (part(Z, vectors), Z):
        active = tree.box.active
        matrix = kernel(A, tree.X) * (cdist(A * active, tree.X * active) <= radius)
        np.testing.assert_allclose(found, matrix @ vectors.T, atol=1e-7)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("sides", [[1.0], [1, 0.2], [1, 0, 2], [0.5, 1, 0.3]], ids=str)
def test_splines_meet_their_tolerance(sides, order):
    X, ndim = points("uniform", 200, len(sides)) * sides, len(sides)
    kernel = sk.RBF(0.15) + 3 * sk.RBF(20.0)
    mixture = mixture_of(spectrum_of(kernel, ndim).terms, ndim)
    level = 10.0 ** -(order - 1)
    grid = SplineGrid.of(mixture, Box.around(X), order, level)
    found = Spline.of(mixture, grid, X, np.eye(8, len(X)))(X)
    alone = Spline.of(mixture, grid, X, np.eye(1, len(X)))(X)
    np.testing.assert_allclose(alone, found[:, :1], atol=1e-10)
    errors = np.abs(found - kernel(X, X[:8]))
    assert rms(errors.ravel()) < level
    assert level / 1000 < errors.max() < 2 * level


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_closed_forms_are_exact_to_rounding(nu):
    distances = np.r_[0, np.geomspace(1e-12, 20, 1000), 1e150]
    found = distances**2
    compiled.lookup.matern(nu, found)
    expected = sk.Matern(nu=nu)(np.zeros((1, 1)), distances[:, None])[0]
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-100)


def test_waves_are_exact_to_rounding():
    lags = np.r_[0, np.geomspace(1e-9, 20, 1000)]
    chords, waves = lags**2, lags**2
    compiled.lookup.squared_chords(3.0, chords)
    np.testing.assert_allclose(chords, 12 * np.sin(np.pi * lags) ** 2, 1e-10, 1e-26)
    compiled.lookup.oscillator(0.6, waves)
    expected = np.exp(-0.6 * lags) * (np.cos(0.8 * lags) + 0.75 * np.sin(0.8 * lags))
    np.testing.assert_allclose(waves, expected, atol=1e-14)


@pytest.mark.parametrize(
    "kernel",
    [
        Rotated(sk.Matern([0.1, 0.4]), 30.0) + 2.0,
        Columns(Oscillator(0.2, 5.0), [0]) * Columns(sk.RBF(0.3), [1]),
        Columns(sk.ExpSineSquared(1.0, 0.3), [0]) + sk.RationalQuadratic(0.2),
    ],
)
def test_a_sum_of_terms_between_two_sets_of_points(kernel):
    X, Y = points("clustered", 30, 2) + 1e3, points("uniform", 50, 2) + 1e3
    term_sum = spectrum_of(kernel, 2).term_sum
    np.testing.assert_allclose(term_sum.between(X, Y), kernel(X, Y), atol=1e-9)
    np.testing.assert_allclose(term_sum.between(X), kernel(X), atol=1e-9)


def test_an_oscillator_vanishes_where_the_squared_lag_overflows():
    values = np.array([1e299, np.inf])
    compiled.lookup.oscillator(0.05, values)
    np.testing.assert_allclose(values, 0, atol=1e-100)


def test_batches_factor_solve_and_multiply():
    X, kernel, rng = points("uniform", 90, 2), KERNELS[3], np.random.default_rng(0)
    terms, noise = spectrum_of(kernel, 2).terms, rng.uniform(0.01, 1, 90)
    members = np.array([rng.permutation(90)[:12] for _ in range(45)])
    batch = Batch(X, members[:, -1], members[:, :-1])
    factors = batch.matrices(terms)
    batch.factor(factors, noise)
    last = batch.last_rows(factors)
    images = batch.by_row(batch.product(terms, last, {}))
    for own, row, image in zip(members, batch.by_row(last), images, strict=True):
        factor = np.linalg.cholesky(kernel(X[own]) + np.diag(noise[own]))
        np.testing.assert_allclose(row, np.linalg.inv(factor)[-1], atol=1e-8)
        np.testing.assert_allclose(image, kernel(X[own]) @ row, atol=1e-8)


def test_with_every_neighbour_the_inverse_factor_is_exact():
    tree, kernel = tree_of(points("clustered", 40, 2)), sk.Matern(0.2, nu=0.5)
    noise = np.geomspace(1e-3, 1, 40)
    near = CoarseToFine(tree, noise).earlier_neighbours(40)
    factor = InverseFactor(tree.X, near, spectrum_of(kernel, 2), noise)
    found = factor(kernel(tree.X) + np.diag(noise))
    np.testing.assert_allclose(found, np.eye(40), atol=1e-7)


def test_small_systems():
    sites, X = points("uniform", 80, 2), points("uniform", 300, 2, seed=1)
    kernel, noise = sk.Matern(0.3) + 2.0, np.geomspace(1e-3, 1, 80)
    cells = [(np.arange(50), np.arange(3)), (np.arange(60, 80), np.arange(3, 300))]
    framed = (
        efgp(kernel, sigma=0.1).fit(sites, sites[:, 0])._fitted.posterior.problem.kernel
    )
    found = small_systems.krige(framed, sites, noise, sites, Values(framed, X), cells)
    for nodes, queries in cells:
        cross = kernel(sites[nodes], X[queries])
        matrix = kernel(sites[nodes]) + np.diag(noise[nodes])
        weights = np.linalg.solve(matrix, cross)
        expected = np.c_[np.sum(cross * weights, axis=0), weights.T @ sites[nodes]]
        np.testing.assert_allclose(found[queries], expected, atol=1e-7)


@pytest.mark.parametrize("kernel", [KERNELS[0], Rotated(sk.Matern([0.1, 0.6]), 30.0)])
def test_each_greedy_step_explains_the_most(kernel):
    X, Z = points("uniform", 25, 2), points("uniform", 4, 2, seed=1)
    noise, near = np.geomspace(0.01, 1, 25), np.tile(np.r_[:25, -1], (4, 1))
    found = most_telling(spectrum_of(kernel, 2).terms, X, noise, Z, near, 5)

    def explained(z, rows):
        cross = kernel(X[rows], z[None])[:, 0]
        return cross @ np.linalg.solve(kernel(X[rows]) + np.diag(noise[rows]), cross)

    for z, chosen in zip(Z, found, strict=True):
        for step in range(5):
            others = np.setdiff1d(np.arange(25), chosen[:step])
            gains = [explained(z, np.r_[chosen[:step], row]) for row in others]
            assert chosen[step] == others[np.argmax(gains)]


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_a_smooth_fit_imports_neither_numba_nor_matplotlib():
    run_python("""
import sys, numpy as np
from efgp_sklearn import EFGPRegressor, RBF
X = np.random.default_rng(0).random((20_000, 2))
model = EFGPRegressor(RBF(0.3), sigma=0.1, optimizer=None).fit(X, X[:, 0])
model.predict(X, return_std=True)
assert model.method_ == "efgp" and not {"numba", "matplotlib"} & set(sys.modules)""")


def test_loops_compile_where_no_cache_can_be_written():
    # Numba has no place for the cache of a function without a source file, either.
    run_python("""
from efgp_sklearn._numerics.compiled.jit import jit
assert jit(lambda x: x + 1)(1) == 2""")


def test_only_the_modules_are_attributes():
    assert not hasattr(compiled, "no_such_name")
    for module in pkgutil.iter_modules(compiled.__path__):
        if module.name != "jit":
            assert compiled.__getattr__(module.name).__name__.endswith(module.name)


@pytest.fixture
def fresh_loop(tmp_path, monkeypatch):
    """Return a function that makes one loop anew, with its cache in a folder."""
    import numba

    from efgp_sklearn._numerics.compiled.jit import jit

    def successor(x):
        return x + 1

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: jit(successor)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_costs_one_compile(suffix, kept, fresh_loop, tmp_path):
    fresh_loop()(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    for hits in (0, 1):
        loop = fresh_loop()
        assert loop(1) == 2
        assert sum(loop.stats.cache_hits.values()) == hits


def test_a_full_disk_costs_a_compile(fresh_loop, monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert fresh_loop()(1) == 2
    assert not list(tmp_path.rglob("*.nb?"))


def test_lapack_of_other_integers_is_not_called(monkeypatch):
    cells = compiled.cells
    assert cells.CALLS_LAPACK
    wide = SimpleNamespace(__pyx_capi__={"f": "void (char *, __pyx_t_blas_int *)"})
    assert not cells._takes_32_bits(wide, "f")
    monkeypatch.setattr(cells, "CALLS_LAPACK", False)
    monkeypatch.delattr(cells, "explained_variance")
    X, Z = points("uniform", 1500, 2), points("uniform", 50, 2, seed=1)
    model = efgp(sk.Matern(0.2, nu=0.5), sigma=0.1, max_memory=5e7).fit(X, X[:, 0])
    found = model.predict(Z, return_std=True)[1]
    assert model.solver_info_["backends"]["variance"] == "local"
    assert_std_close(found, exact_twin(model).fit(X, X[:, 0]).predict(Z, True)[1])


def test_every_loop_also_runs_as_python():
    run_python(
        f"""
import sys, warnings
sys.path.insert(0, {os.path.dirname(__file__)!r})
warnings.simplefilter("error", RuntimeWarning)
from helpers import *
from efgp_sklearn import Matern
X, Z = points("uniform", 1300, 1), points("uniform", 20, 1, seed=1)
options = dict(sigma=0.02, max_memory=5e7, method="split")
model = efgp(Matern(0.05, nu=0.5), **options).fit(X, wave(X))
mean, std = model.predict(Z, return_std=True)
expected = exact_twin(model).fit(X, wave(X)).predict(Z, return_std=True)
assert model.solver_info_["backends"] == dict(mean="split", variance="local")
assert rms(mean - expected[0]) < 2e-3
assert_std_close(std, expected[1])
from sklearn.gaussian_process.kernels import ExpSineSquared
kernel, Z = Matern(0.1, nu=2.5) + ExpSineSquared(2.0, 0.3), Z[:6]
model = efgp(kernel, sigma=0.1, method="line").fit(Z, wave(Z))
assert_likelihood_close(model, exact_twin(model).fit(Z, wave(Z)), kernel.theta, 1e-5)
from test_cell_moments import Box, CellMoments, CellPlan, Rows, direct_moments
rows, plan = Rows(X, X**2, 1 + X[:, 0]), CellPlan(Box.around(X), (3,), 5)
found, _ = CellMoments.of(rows, plan, np.ones(1))
assert np.allclose(found.sums, direct_moments(rows, plan, np.ones(1)))""",
        NUMBA_DISABLE_JIT="1",
    )
