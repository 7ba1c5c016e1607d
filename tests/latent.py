"""Data of each likelihood, and the comparison with a dense Laplace fit."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_std_close, draw, everywhere, points, rms
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from benchmarks.audit.dense_laplace import PARAMETERS, DenseLaplace, Likelihood
from efgp_sklearn import RBF, Columns, EFGPClassifier, EFGPGeneralizedRegressor, Matern

LIKELIHOODS = {
    each.name: each
    for each in (
        Likelihood("bernoulli"),
        Likelihood("poisson"),
        Likelihood("negative_binomial", 0.3),
        Likelihood("gamma", 2.0),
        Likelihood("student_t", 0.6),
    )
}


def estimator(name, kernel, **options):
    """Return one whose kernel and parameter are fixed, unless the options say not."""
    options = {"optimizer": None} | options
    if name == "bernoulli":
        return EFGPClassifier(kernel, **options)
    if name in PARAMETERS:
        options = {PARAMETERS[name]: LIKELIHOODS[name].parameter} | options
    return EFGPGeneralizedRegressor(kernel, name, **options)


# Where weight space has to serve alone, a smooth kernel keeps its factors small.
ROUGH, SMOOTH = Matern(0.4, nu=2.5), RBF(0.25)


def plain(name, count=300, ndim=2, shape=ROUGH, seed=0):
    """Return a kernel, X, y and no weights."""
    X, kernel = points("uniform", count, ndim, seed), 2.0 * shape
    rng = np.random.default_rng(seed + 1)
    return kernel, X, LIKELIHOODS[name].draw(draw(kernel, X), np.ones(count), rng), None


def rich(name, count=300, ndim=2, shape=ROUGH):
    """The same with repeated places, weights, a covariate and white noise."""
    rng = np.random.default_rng(0)
    X = np.c_[points("duplicates", count, ndim), rng.normal(size=count)]
    kernel = 2.0 * Columns(shape, list(range(ndim))) + WhiteKernel(0.1)
    kernel += 0.5 * Columns(DotProduct(0, "fixed"), [ndim])
    weights = rng.integers(1, 4, count).astype(float)
    return kernel, X, LIKELIHOODS[name].draw(draw(kernel, X), weights, rng), weights


def dense_twin(model, X, y, weights=None, theta=None):
    """Return the dense fit at the model's hyperparameters, or else at some theta."""
    name, kernel = getattr(model, "likelihood", "bernoulli"), model.kernel_
    likelihood = LIKELIHOODS[name]
    if name in PARAMETERS:
        likelihood = replace(
            likelihood, parameter=getattr(model, PARAMETERS[name] + "_")
        )
    if theta is not None:
        if len(theta) > kernel.n_dims:
            likelihood = replace(likelihood, parameter=np.exp(theta[-1]))
        kernel = kernel.clone_with_theta(theta[: kernel.n_dims])
    intercept = getattr(model, "fit_intercept", False)
    return DenseLaplace(kernel, likelihood, X, y.astype(float), weights, intercept)


def dense_gradient(model, X, y, weights, theta, step=1e-3):
    ends = [
        dense_twin(model, X, y, weights, theta + sign * change).likelihood
        for change in step * np.eye(len(theta))
        for sign in (1, -1)
    ]
    return -np.diff(ends)[::2] / (2 * step)


def assert_is_dense_laplace(model, X, y, weights=None):
    """Require the promises about the latent function and the likelihood."""
    dense, Z = dense_twin(model, X, y, weights), everywhere(X, 15)
    mean, variance = model.latent_mean_and_variance(Z)
    expected = dense.mean_and_variance(Z)
    assert rms(mean - expected[0]) <= 2 * model.tol * dense.unit
    assert_std_close(np.sqrt(variance), np.sqrt(expected[1]))
    value = model.log_marginal_likelihood_value_
    assert value == pytest.approx(dense.likelihood, abs=0.002 * len(y))
    return dense
