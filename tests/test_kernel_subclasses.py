"""Subclasses of built-in kernels: which count as built in, and their gradients."""

import numpy as np
import pytest
from helpers import assert_likelihood_close, efgp, exact_twin, points, wave
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import EFGPRegressor, Matern

X = points("uniform", 120, 1)
Y, NOISE = wave(X), sk.WhiteKernel(0.01)


def with_free_nu(base, bounds=(0.5, 5), nu=1.5):
    """At a half-integer nu, the inherited gradient lacks the entry for it."""

    class FreeNu(base):
        @property
        def hyperparameter_nu(self):
            return sk.Hyperparameter("nu", "numeric", bounds)

    return FreeNu(0.2, nu=nu)


class FixedScale(sk.RBF):
    @property
    def hyperparameter_length_scale(self):
        return sk.Hyperparameter("length_scale", "numeric", "fixed")


class OwnDiagonal(sk.RBF):
    def diag(self, X):
        return 2 * super().diag(X)


class Renamed(sk.Matern):
    def __repr__(self):
        return "Renamed"


@pytest.mark.parametrize("base", [sk.Matern, Matern])
@pytest.mark.parametrize("way", ["auto", "weights", "efgp"])
def test_a_short_gradient_reaches_no_optimiser(base, way):
    model = EFGPRegressor(1.0 * with_free_nu(base) + NOISE)
    model.set_params(method="efgp" if way == "efgp" else "auto")
    with pytest.raises(ValueError, match="FreeNu has"):
        model.fit(X, Y, np.ones(len(X)) if way == "weights" else None)


def test_an_optimizer_without_gradients_learns_the_added_hyperparameter():
    def scan(loss, theta, bounds):
        trials = [np.r_[theta[0], np.log(nu), theta[2]] for nu in (0.6, 1.4, 4.0)]
        losses = [loss(trial, eval_gradient=False) for trial in trials]
        return trials[np.argmin(losses)], min(losses)

    model = EFGPRegressor(with_free_nu(sk.Matern) + NOISE, optimizer=scan).fit(X, Y)
    assert model.kernel_.k1.nu == pytest.approx(4.0)


@pytest.mark.parametrize("method", ["exact", "efgp"])
def test_a_whole_gradient_has_the_added_hyperparameter(method):
    model = efgp(with_free_nu(Matern, nu=1.4) + NOISE, method=method).fit(X, Y)
    assert_likelihood_close(model, exact_twin(model).fit(X, Y), model.kernel_.theta)


def test_a_subclass_of_the_estimator_with_a_short_gradient():
    class Short(EFGPRegressor):
        def log_marginal_likelihood(self, *given, **named):
            value, gradient = super().log_marginal_likelihood(*given, **named)
            return value, gradient[1:]

    with pytest.raises(ValueError, match="1 entries for the 2 free"):
        Short(sk.RBF() + NOISE).fit(X, Y)


@pytest.mark.parametrize(
    "kernel",
    [Renamed(0.3), FixedScale(0.2), with_free_nu(sk.Matern, "fixed")],
    ids=lambda kernel: type(kernel).__name__,
)
def test_a_harmless_subclass_takes_the_fourier_path(kernel):
    model = efgp(1.0 * kernel + NOISE).fit(X, Y)
    exact = exact_twin(model).fit(X, Y)
    assert_likelihood_close(model, exact, model.kernel_.theta + 0.1)


def test_another_diagonal_is_another_kernel():
    with pytest.raises(ValueError, match="OwnDiagonal has no spectral_density"):
        efgp(OwnDiagonal(0.2) + NOISE).fit(X, Y)
