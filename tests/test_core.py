"""The building blocks, against direct sums and closed forms."""

import numpy as np
import pytest
from helpers import points
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import RBF, Matern
from efgp_sklearn._interface.kernel_adapter import KernelAdapter
from efgp_sklearn._interface.kernel_spectrum import spectrum_of
from efgp_sklearn._numerics.data.cell_plan import CellPlan
from efgp_sklearn._numerics.data.rows import Rows, distinct_points
from efgp_sklearn._numerics.data.stats import Scaling
from efgp_sklearn._numerics.data.summary import Summary
from efgp_sklearn._numerics.fourier import nufft
from efgp_sklearn._numerics.fourier.grid import Box, Grid
from efgp_sklearn._numerics.fourier.toeplitz import Toeplitz, gram

modes_of_any_dimension = st.lists(st.integers(0, 3), min_size=1, max_size=5).map(tuple)
KERNELS = [
    2.0 * sk.RBF(0.3),
    sk.Matern(0.3, nu=0.5),
    sk.Matern(0.2, nu=0.83),
    sk.Matern(0.2, nu=1.5) * sk.RBF(0.5) + 3.0,
    sk.Matern(0.3, nu=2.5) + sk.WhiteKernel(0.1),
    sk.Matern(0.3, nu=30),
    sk.Matern(0.3, nu=np.inf),
    sk.RationalQuadratic(0.2, alpha=0.03),
    sk.RationalQuadratic(0.2, alpha=1.0),
    sk.RationalQuadratic(0.2, alpha=1e4),
    sk.ExpSineSquared(0.4, 0.3) * sk.ExpSineSquared(2.0, 0.7),
    (sk.RBF(0.3) + sk.RBF(0.9) + 0.5 + sk.WhiteKernel(0.2)) ** 2,
    (2.0 * sk.RBF(0.3)) ** 0.5 + 0.3 * sk.DotProduct(2.0),
]


def all_indices(modes):
    axes = [np.arange(-m, m + 1) for m in modes]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(modes))


def basis(phases, modes):
    angles = np.column_stack(phases) @ all_indices(modes).T
    return np.cos(angles) + np.sin(angles)


@given(modes_of_any_dimension, st.integers(1, 3))
def test_transforms_match_direct_sums(modes, count):
    rng = np.random.default_rng(0)
    phases = list(rng.uniform(-3, 3, (len(modes), 30)))
    strengths, matrix = rng.normal(size=(count, 30)), basis(phases, modes)
    sums = nufft.analyse(phases, list(strengths), modes, 1e-12)
    np.testing.assert_allclose(sums.reshape(count, -1), strengths @ matrix, atol=1e-9)
    values = nufft.synthesise(phases, sums, 1e-12)
    expected = matrix @ sums.reshape(count, -1).T
    np.testing.assert_allclose(values, expected, atol=1e-10 * np.abs(expected).max())


@given(modes_of_any_dimension.filter(lambda modes: sum(modes) < 9))
def test_toeplitz_product_and_block_match_the_gram_matrix(modes):
    rng = np.random.default_rng(0)
    phases, weights = list(rng.uniform(-3, 3, (len(modes), 20))), rng.random(20)
    vector = nufft.analyse(phases, [weights], tuple(2 * m for m in modes), 1e-12)[0]
    matrix = basis(phases, modes)
    expected = matrix.T @ (weights[:, None] * matrix)
    np.testing.assert_allclose(gram(vector, all_indices(modes)), expected, atol=1e-9)
    series = rng.normal(size=(2, *(2 * m + 1 for m in modes)))
    product = Toeplitz(vector, modes)(series).reshape(2, -1)
    np.testing.assert_allclose(product, series.reshape(2, -1) @ expected, atol=1e-7)


@given(st.integers(1, 99), st.sampled_from([1e-9, 1.0, 1e9]))
def test_summaries_add_and_slice(cut, scale):
    X = points("uniform", 100, 2)
    rows = Rows(X, scale * (5 + X**2), counts=1 + X[:, 0])
    grid = Grid(Box.around(X), np.array([2.0, 3.0]), (4, 3))
    small = grid.with_modes((2, 1))
    first, second = (
        Summary.of(rows.load(part), grid, 1e-12, 1.0, 0.0, CellPlan(grid.box, (7, 5)))
        for part in (slice(cut), slice(cut, None))
    )
    total = (first + second).cropped(small)
    plain = Scaling.of(total.moments, normalize=False)
    expected = (rows.counts * rows.y.T) @ basis(grid.phases(X), small.doubled)
    found = total.projections(plain).reshape(2, -1)
    np.testing.assert_allclose(found, expected, atol=1e-7 * scale)
    np.testing.assert_allclose(total.squares(plain), rows.counts @ rows.y**2)
    sites = total.cells.sites()
    np.testing.assert_allclose(sites.weights @ sites.points, rows.counts @ X)


@given(st.integers(1, 40), st.integers(1, 3))
def test_merging_repeats_keeps_the_sums(places, ndim):
    rng = np.random.default_rng(places)
    X = rng.random((places, ndim)).round(1)[rng.integers(places, size=60)]
    rows = Rows(X, rng.normal(size=(60, 2)), rng.uniform(0.5, 2, 60))
    distinct, place = distinct_points(X)
    np.testing.assert_array_equal(distinct, np.unique(X, axis=0))
    np.testing.assert_array_equal(distinct[place], X)
    merged, repeats = rows.merged(1.0)
    sums = [(r.counts * np.cos(r.X).T) @ r.y for r in (merged, rows)]
    np.testing.assert_allclose(*sums, atol=1e-10)
    squares = [r.counts @ np.sum(r.y**2, axis=1) for r in (merged, rows)]
    assert squares[0] + np.sum(repeats**2) == pytest.approx(squares[1])


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_spectrum_reproduces_the_kernel(kernel):
    X = np.r_[0, np.geomspace(1e-4, 30, 60)][:, None]
    spectrum, lags = spectrum_of(kernel, 1), X - X.T
    mixture = spectrum.mixture
    waves = np.cos(2 * np.pi * lags[..., None] * mixture.shifts)
    found = (
        np.exp(-0.5 * lags[..., None] ** 2 * mixture.rates.T) * waves
    ) @ mixture.weights
    found += spectrum.constant + spectrum.slope * X @ X.T
    found += spectrum.white * np.eye(len(X))
    np.testing.assert_allclose(found, kernel(X), atol=2e-9, rtol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_dense_blocks_and_their_gradients(kernel):
    X = points("uniform", 20, 1)
    adjoint = np.random.default_rng(1).normal(size=(20, 20))
    theta = kernel.theta + 0.1
    covariance = KernelAdapter(kernel, 1).with_theta(theta)
    found, backward = covariance.with_gradient(X, white=np.ones(20))
    np.testing.assert_allclose(found, kernel.clone_with_theta(theta)(X), atol=1e-8)
    differences = [
        kernel.clone_with_theta(theta + step)(X)
        - kernel.clone_with_theta(theta - step)(X)
        for step in 1e-4 * np.eye(len(theta))
    ]
    expected = np.tensordot(differences, adjoint, 2) / 2e-4
    np.testing.assert_allclose(backward(adjoint), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("nu", [0.5, 1.5, 4.2, np.inf])
def test_public_density_transforms_to_the_kernel(nu):
    kernel = Matern(0.4, nu=nu) if np.isfinite(nu) else RBF(0.4)

    def density(frequency):
        return kernel.spectral_density([[frequency]])[0]

    half = quad(density, 0, np.inf, weight="cos", wvar=2 * np.pi * 0.3)[0]
    assert 2 * half == pytest.approx(kernel([[0.0]], [[0.3]])[0, 0], rel=1e-6)
    tail = spectrum_of(kernel, 1).tail(np.array([[1.0]]))[0]
    assert tail == pytest.approx(2 * quad(density, 1, np.inf)[0], rel=1e-6)


@given(st.floats(0.5, 20), st.integers(1, 3))
def test_mixtures_have_the_closed_form_density(nu, ndim):
    kernel = Matern(np.array([0.1, 0.7, 3.0])[:ndim], nu=nu)
    axes = [np.array([0.0, 0.5, 9.0])] * ndim
    mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, ndim)
    found = spectrum_of(kernel, ndim).mixture.density(axes).ravel()
    expected = kernel.spectral_density(mesh)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-14 * expected[0])
