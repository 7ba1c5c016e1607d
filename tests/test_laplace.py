"""The Laplace layer on every solver, against a dense fit of its own code."""

import numpy as np
import pytest
from helpers import draw, points
from hypothesis import given
from hypothesis import strategies as st
from latent import (
    LIKELIHOODS,
    PARAMETERS,
    ROUGH,
    SMOOTH,
    assert_is_dense_laplace,
    dense_gradient,
    dense_twin,
    estimator,
    plain,
    rich,
)
from scipy import integrate, optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import RBF, Columns, LonLat, Matern, Oscillator, Rotated
from efgp_sklearn._numerics.inference import likelihood_plans, selection
from efgp_sklearn._numerics.laplace.families import FAMILIES, Bernoulli
from efgp_sklearn._numerics.laplace.observations import Observations

MEANS = {
    "exact": "dense",
    "line": "line",
    "split": "split",
    "weight_space": "iterative",
}


@pytest.mark.parametrize("method", MEANS)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_likelihood_on_each_solver(name, method):
    shape = SMOOTH if method == "weight_space" else ROUGH
    kernel, *data = rich(name, 200, 1 if method == "line" else 2, shape)
    model = estimator(name, kernel, method=method).fit(*data)
    assert model.solver_info_["backends"]["mean"] == MEANS[method]
    dense = assert_is_dense_laplace(model, *data)
    effect, variance = dense.of(0.5, 0.5 * data[0][:, -1:].T)
    assert model.effects_[-1] == pytest.approx(effect[0], abs=2e-3 * dense.unit)
    assert model.effects_cov_[-1, -1] == pytest.approx(variance[0], rel=0.04)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "exact") for name in LIKELIHOODS),
        ("negative_binomial", "line"),
        ("bernoulli", "split"),
        ("gamma", "split"),
        ("poisson", "weight_space"),
    ],
)
def test_the_gradient_follows_the_mode(name, method):
    count = 80 if method in ("exact", "line") else 200
    shape = SMOOTH if method == "weight_space" else ROUGH
    kernel, *data = rich(name, count, 1 if method == "line" else 2, shape)
    learned = {PARAMETERS[name]: None} if name in PARAMETERS else {}
    model = estimator(name, kernel, method=method, **learned).fit(*data)
    theta = (
        np.r_[kernel.theta, [np.log(LIKELIHOODS[name].parameter)] * len(learned)] + 0.3
    )
    value, gradient = model.log_marginal_likelihood(theta, eval_gradient=True)
    allowed = 1e-3 if method in ("exact", "line") else 0.4
    assert value == pytest.approx(
        dense_twin(model, *data, theta).likelihood, abs=allowed
    )
    np.testing.assert_allclose(
        gradient, dense_gradient(model, *data, theta), atol=allowed
    )


def test_the_gradient_where_weight_space_iterates(monkeypatch):
    monkeypatch.setattr(likelihood_plans, "factored_likelihood", lambda *_: None)
    kernel, *data = plain("bernoulli")
    model = estimator("bernoulli", kernel, method="weight_space").fit(*data)
    gradient = model.log_marginal_likelihood(kernel.theta + 1, eval_gradient=True)[1]
    expected = dense_gradient(model, *data, kernel.theta + 1)
    assert model.solver_info_["backends"]["mean"] == "iterative"
    np.testing.assert_allclose(gradient, expected, atol=0.6)


def dense_optimum(model, data, theta):
    def loss(theta):
        return -dense_twin(model, *data, theta).likelihood

    return -optimize.minimize(
        loss, theta, method="SLSQP", options={"eps": 1e-4, "ftol": 0.02}
    ).fun


@pytest.mark.parametrize(
    ("name", "method", "search"),
    [
        ("bernoulli", "split", "split"),
        ("negative_binomial", "line", "line"),
        ("gamma", "efgp", "dense"),
        ("student_t", "split", "split"),
        ("student_t", "auto", "dense"),
    ],
)
def test_learning_ends_at_the_optimum_from_a_plateau(name, method, search):
    _, X, *rest = plain(name, 200, 1 if method == "line" else 2)
    learned = {PARAMETERS[name]: None} if name in PARAMETERS else {}
    model = estimator(
        name, 1.0 * Matern(nu=2.5), method=method, optimizer="fmin_l_bfgs_b", **learned
    )
    model.fit(*(data := (3000 * X, *rest)))
    theta = np.r_[
        model.kernel_.theta, [np.log(getattr(model, f"{p}_")) for p in learned]
    ]
    truth = np.log([2, 1200, LIKELIHOODS[name].parameter][: len(theta)])
    assert model.solver_info_["backends"]["search"] == search
    assert dense_twin(model, *data).likelihood > dense_optimum(model, data, truth) - 0.5


def test_learning_in_weight_space():
    _, X, y, _ = plain("poisson", 400, shape=SMOOTH)
    model = estimator("poisson", 1.0 * RBF(), optimizer="fmin_l_bfgs_b")
    model.set_params(method="weight_space").fit(X, y)
    best = dense_optimum(model, (X, y, None), np.log([2, 0.25]))
    assert model.solver_info_["backends"]["search"] == "factored"
    assert dense_twin(model, X, y).likelihood > best - 0.5


def test_many_rows_start_from_a_sample(monkeypatch):
    monkeypatch.setattr(selection, "LEAST_SAMPLED_LAPLACE_ROWS", 400)
    monkeypatch.setattr(selection, "LAPLACE_SAMPLE_ROWS", 200)
    kernel, X, y, _ = plain("poisson", 600, 1)
    model = estimator("poisson", kernel, method="line", optimizer="fmin_l_bfgs_b").fit(
        X, y
    )
    assert model.solver_info_["learned_rows"] == 600
    assert np.abs(dense_gradient(model, X, y, None, model.kernel_.theta)).max() < 0.5


@pytest.mark.parametrize("method", ["exact", "split"])
def test_the_errors_of_theta_come_from_the_true_curvature(method):
    kernel, *data = plain("gamma", 150)
    model = estimator(
        "gamma", kernel, method=method, optimizer="fmin_l_bfgs_b", shape=None
    )
    model.fit(*data)
    theta = np.r_[model.kernel_.theta, np.log(model.shape_)]
    changes = [
        dense_gradient(model, *data, theta - step)
        - dense_gradient(model, *data, theta + step)
        for step in 0.01 * np.eye(3)
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(np.array(changes) / 0.02)))
    found = np.sqrt(np.diag(model.theta_cov_))
    np.testing.assert_allclose(found, expected[:2], 0.01 if method == "exact" else 0.1)


class Density(sk.RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X, Y, eval_gradient)

    def spectral_density(self, frequencies):
        return RBF(self.length_scale).spectral_density(frequencies)


KERNELS = {
    "globe": (2.0 * LonLat(Matern(40.0)), 2),
    "rotated": (3.0 * Rotated(Matern([0.1, 0.6], nu=0.5), 30.0), 2),
    "product": (Columns(RBF(0.3), [0, 1]) * Columns(Matern(0.2), [2]), 3),
    "season": (sk.ExpSineSquared(1.0, 0.2) + Oscillator(0.5) + sk.DotProduct(), 1),
    "a line's own": (sk.DotProduct() * RBF(0.2), 1),
    "trend": (sk.RationalQuadratic(0.3) + sk.DotProduct() ** 2, 2),
    "density": (2.0 * Density(0.2), 2),
    "covariates alone": (sk.DotProduct() + sk.WhiteKernel(0.3), 7),
    "scaled noise": (2.0 * (RBF(0.3) + sk.WhiteKernel(0.1)), 2),
}


@pytest.mark.parametrize("case", KERNELS)
def test_kernels_of_every_kind(case, monkeypatch):
    monkeypatch.setattr(selection, "DENSE_REWEIGHTED_ROWS", 0)
    (kernel, ndim), rng = KERNELS[case], np.random.default_rng(0)
    X = points("gaps" if ndim < 4 else "uniform", 250, ndim)
    y = rng.poisson(np.exp(draw(kernel, X)))
    model = estimator("poisson", kernel, method="efgp").fit(X, y)
    assert model.method_ == "efgp"
    assert_is_dense_laplace(model, X, y)


def hard_case(case):
    X, rng = (
        points("uniform", 1000 if case == "rare" else 300, 2),
        np.random.default_rng(0),
    )
    smooth = draw(Matern(0.3), X)
    return {
        "separable": ("bernoulli", 1e4, X, X[:, 0] > X[:, 1]),
        "rare": ("bernoulli", 20.0, X, np.arange(len(X)) == 7),
        "zeros": ("poisson", 1.0, X, np.zeros(len(X))),
        "millions": ("poisson", 1.0, X, rng.poisson(5e6 * np.exp(smooth))),
        "one spike": (
            "poisson",
            1.0,
            X,
            np.where(np.arange(len(X)), rng.poisson(1, len(X)), 1e4),
        ),
        "wide amounts": ("gamma", 25.0, X, 1e-9 * rng.gamma(2, np.exp(5 * smooth))),
    }[case]


@pytest.mark.parametrize("method", ["exact", "split"])
@pytest.mark.parametrize(
    "case", ["separable", "rare", "zeros", "millions", "one spike", "wide amounts"]
)
def test_hard_data(case, method):
    name, variance, X, y = hard_case(case)
    model = estimator(name, variance * Matern(0.3), method=method).fit(X, y)
    assert_is_dense_laplace(model, X, y)


@pytest.mark.parametrize("method", ["exact", "split"])
def test_blunders_do_not_bend_the_field(method):
    X, kernel = points("uniform", 300, 2), 1.0 * Matern(0.3)
    clean = draw(kernel, X)
    y = clean + 0.02 * np.random.default_rng(0).standard_t(4, 300)
    y[::30] += 3
    model = estimator("student_t", kernel, scale=0.02, method=method).fit(X, y)
    assert np.abs(model.predict(X) - clean).max() < 0.5


def test_running_out_of_steps_is_measured_and_said():
    kernel, X, y, _ = plain("bernoulli")
    model = estimator("bernoulli", 100 * kernel, max_iter_predict=1, method="split")
    with pytest.warns(ConvergenceWarning, match="ran out of steps"):
        model.fit(X, y)
    error = model.latent_mean_and_variance(X)[0] - dense_twin(model, X, y).latent
    assert 0.2 < model.error_estimate_ / np.sqrt(np.mean(error**2)) < 5


@given(st.floats(-40, 40), st.floats(0, 1e4))
def test_the_expected_probability_is_an_integral(mean, variance):
    def density(x):
        return stats.logistic.pdf(x) * special.ndtr((mean + x) / (variance**0.5 + 1e-9))

    ends = sorted([-150, 0, -mean, 150])
    expected = sum(
        integrate.quad(density, *ends[i : i + 2], epsabs=0)[0] for i in range(3)
    )
    found = Bernoulli.probability(np.array([mean]), np.array([variance]))
    assert found[0] == pytest.approx(expected, rel=1e-3)


@given(
    st.sampled_from(list(LIKELIHOODS)),
    st.floats(-8, 8),
    st.floats(1e-4, 30),
    st.sampled_from([1, 40, 10**6]),
)
def test_a_rows_white_noise_ends_at_its_highest_mode(name, field, white, y):
    y, family = np.full(1, 1.0 if name == "bernoulli" else y), FAMILIES[name](0.5)
    ones = np.ones(1)
    found = Observations(family, y, ones, 0.0, white).latent(field * ones)[1]
    noise = np.linspace(-60, 60, 24_001)
    densities = family.log_density(y, ones, field + noise) - noise**2 / white / 2
    assert found[0] >= densities.max() - 1e-6 * (1 + abs(found[0]))
