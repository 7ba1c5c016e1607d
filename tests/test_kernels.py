"""Trends, seasons, heavy tails, users' own kernels, and four and five dimensions."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_keeps_promise,
    assert_likelihood_close,
    assert_std_close,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    rms,
    wave,
)
from sklearn.gaussian_process import kernels as sk
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import DotProduct, RationalQuadratic
from sklearn.gaussian_process.kernels import ExpSineSquared as Periodic
from sklearn.gaussian_process.kernels import WhiteKernel as White
from test_learning import assert_as_likely_as_scikit_learn, learner

from efgp_sklearn import RBF, Matern

pytestmark = pytest.mark.usefixtures("off_the_line")


class Tilted(sk.StationaryKernelMixin, sk.NormalizedKernelMixin, sk.Kernel):
    """A Gaussian along sheared axes, which no built-in kernel is."""

    SHEAR = np.array([[1.0, 0.0], [0.8, 0.6]])

    def __init__(self, width=0.2, width_bounds=(1e-2, 1e1), error=1.0):
        self.width, self.width_bounds, self.error = width, width_bounds, error

    @property
    def hyperparameter_width(self):
        return sk.Hyperparameter("width", "numeric", self.width_bounds)

    def __call__(self, X, Y=None, eval_gradient=False):
        others = None if Y is None else Y @ self.SHEAR
        return sk.RBF(self.width)(X @ self.SHEAR, others, eval_gradient)

    def spectral_density(self, frequencies):
        unsheared = frequencies @ np.linalg.inv(self.SHEAR).T
        return RBF(self.width * self.error).spectral_density(unsheared) / 0.6


class OwnExponential(sk.Matern):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X, Y, eval_gradient)

    def spectral_density(self, frequencies):
        angular = 2 * np.pi * self.length_scale * frequencies[:, 0]
        return 2 * self.length_scale / (1 + angular**2)


CASES = [
    (C() * RationalQuadratic(0.05, alpha=0.1), 1),
    (C() * RationalQuadratic(0.2, alpha=1.0), 2),
    (C() * Periodic(0.8, 0.13), 1),
    (C() * Periodic(1.0, 3.0), 1),
    (C() * Periodic(1.0, 0.1) * RBF(2.0), 1),
    (C() * Periodic(1.0, 0.1) * RBF(0.15), 1),
    (C() * Periodic(1.0, 0.2) * Matern(1.0, nu=1.5), 1),
    (C() * Periodic(1.0, 0.11) + C(0.2) * Matern(0.1, nu=0.5) + DotProduct(), 1),
    (RBF([0.3, 2.0]) * RBF([2.0, 0.2]) * C(), 2),
    (C() * RBF(0.3) ** 2.5, 2),
    (DotProduct(2.0), 2),
    (C(2.0) * DotProduct() + C(0.3) * RBF(0.2), 2),
    (C() * Tilted(), 2),
    (C() * OwnExponential(0.3, nu=0.5), 1),
]


def assert_matches_exact(model, X, y):
    exact = exact_twin(model).fit(X, y)
    assert_keeps_promise(model, X, y, exact)
    white = np.sqrt(model.kernel(X[:1]) - model.kernel(X[:1], X[:1]))[0, 0]
    found, expected = (
        m.predict(everywhere(X, 30), return_std=True)[1] for m in (model, exact)
    )
    assert_std_close(np.sqrt(found**2 - white**2), np.sqrt(expected**2 - white**2))
    assert_likelihood_close(model, exact, model.kernel.theta + 0.003)


@pytest.mark.parametrize(("kernel", "ndim"), CASES, ids=str)
def test_mean_std_and_likelihood(kernel, ndim):
    X, kernel = points("gaps", 500, ndim), kernel + White(0.05)
    assert_matches_exact(efgp(kernel), X, draw(kernel, X))


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize(("kernel", "ndim"), CASES, ids=str)
def test_learning(kernel, ndim):
    X = points("uniform", 160, ndim)
    y = draw(kernel, X, 0.2)
    assert_as_likely_as_scikit_learn(learner(kernel + White(0.1)), X, y)


@pytest.mark.parametrize("other", [Matern(1.0, nu=0.5), RationalQuadratic()], ids=str)
def test_a_product_of_two_long_mixtures(other):
    X, kernel = points("gaps", 300, 1), Matern(0.3, nu=0.5) * other + White(0.05)
    assert_matches_exact(efgp(kernel, tol=1e-2), X, draw(kernel, X))


def test_a_faint_long_tail_under_a_large_trend():
    X = 60 * points("uniform", 1300, 1)
    kernel = 3e4 * RBF(100.0) + 270 * RationalQuadratic(7.5, alpha=1e-4) + White(0.3)
    assert_matches_exact(efgp(kernel), X, draw(kernel, X))


def test_a_trend_far_from_the_origin():
    unit = points("uniform", 500, 1)
    kernel = C(1e-2) * DotProduct(1e3) + RBF(3.0) + White(0.01)
    assert_matches_exact(efgp(kernel), 1960 + 60 * unit, 30 * unit[:, 0] + wave(unit))


def test_a_density_that_is_not_the_kernels_is_refused():
    class Doubled(Tilted):
        def spectral_density(self, frequencies):
            return 2 * super().spectral_density(frequencies)

    X = points("uniform", 100, 2)
    with pytest.raises(ValueError, match="integrates to 2"):
        efgp(Doubled()).fit(X, wave(X))
    with pytest.raises(ValueError, match="not the Fourier transform"):
        efgp(Tilted(error=2 * np.pi)).fit(X, wave(X))


def test_a_subclass_with_another_covariance_is_not_mistaken_for_its_parent():
    class Halved(sk.RBF):
        def __call__(self, X, Y=None, eval_gradient=False):
            return super().__call__(X, Y) / 2

    X = points("uniform", 100, 1)
    with pytest.raises(ValueError, match="Halved has no spectral_density"):
        efgp(Halved()).fit(X, wave(X))


@pytest.mark.parametrize(
    ("ndim", "scale", "noise"), [(4, [0.5, 0.6, 0.7, 2.0], 0.25), (5, 3.0, 1.0)]
)
def test_four_and_five_dimensions(ndim, scale, noise):
    X, kernel = points("uniform", 400, ndim), RBF(scale) + White(noise)
    assert_matches_exact(efgp(kernel, tol=1e-2), X, draw(kernel, X))


def test_mauna_loa_with_a_ten_year_forecast(data_folder):
    table = pd.read_csv(data_folder / "co2-ppm-daily.csv", parse_dates=[0]).iloc[::9]
    years = 1958 + (table.iloc[:, 0] - pd.Timestamp("1958")).dt.days / 365.2425
    X, y = years.to_numpy()[:, None], table.iloc[:, 1].to_numpy() - 360
    kernel = 50.0**2 * RBF(50.0) + 2.0**2 * RBF(100.0) * Periodic(
        1.0, 1.0, periodicity_bounds="fixed"
    )
    kernel += 0.5**2 * RationalQuadratic() + 0.1**2 * RBF(0.1) + White(0.1)
    model = efgp(kernel, tol=1e-4).fit(X, y)
    exact, Z = exact_twin(model).fit(X, y), np.linspace(2015, 2035, 500)[:, None]
    (mean, std), expected = (m.predict(Z, return_std=True) for m in (model, exact))
    assert rms(mean - expected[0]) <= 2e-4 * y.std()
    assert_std_close(std, expected[1])
