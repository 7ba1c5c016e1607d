"""Each algorithm against scikit-learn's exact GP, and which one a problem gets."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import assert_std_close, draw, efgp, everywhere, exact_twin, points, wave
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import (
    DotProduct,
    ExpSineSquared,
    RationalQuadratic,
)
from sklearn.gaussian_process.kernels import WhiteKernel as White

from efgp_sklearn import RBF, EFGPRegressor, Matern
from efgp_sklearn._numerics.inference import selection
from efgp_sklearn._numerics.inference.likelihood_plans import (
    dense_likelihood,
    factored_likelihood,
    iterative_likelihood,
    split_likelihood,
)
from efgp_sklearn._numerics.inference.neighbours import NeighbourLikelihood, OrderedRows
from efgp_sklearn._numerics.inference.objective import Objective
from efgp_sklearn._numerics.inference.search import maximise
from efgp_sklearn._numerics.inference.solved_variances import SolvedVariances
from efgp_sklearn._numerics.split.metric import Metric
from efgp_sklearn._numerics.split.solver import SplitSolver
from efgp_sklearn._numerics.support.budget import Budget
from efgp_sklearn._numerics.variance.base import DenseVariances
from efgp_sklearn._numerics.variance.factored import FactoredVariances
from efgp_sklearn._numerics.variance.local import LocalPlan, LocalVariances
from efgp_sklearn._numerics.weight_space import factored as weight_space_factor
from efgp_sklearn._numerics.weight_space.factor_plan import factor_plan
from efgp_sklearn._numerics.weight_space.goals import LikelihoodGoal, VarianceGoal
from efgp_sklearn._numerics.weight_space.solver import WeightSpaceSolver

pytestmark = pytest.mark.usefixtures("off_the_line")

SEASONAL = C() * ExpSineSquared(1.0, 1.0) * RBF(30.0)
SEASONAL += C(0.1) * DotProduct() + C(0.3) * Matern(0.1)
# A trend and a season within sums that an amplitude or an envelope multiplies.
NESTED = C(4.0) * (Matern(0.1, nu=2.5) + C(0.05) * DotProduct())
NESTED += (ExpSineSquared(1.0, 1.0) + C(0.1) * Matern(0.3)) * RBF(30.0)
LIKELIHOODS = {
    "dense": dense_likelihood,
    "factored": factored_likelihood,
    "iterative": iterative_likelihood,
    "split": split_likelihood,
}


def problem_of(model):
    return model._fitted.posterior.problem.fresh()


def factored(model):
    goal = VarianceGoal(problem_of(model))
    plan = factor_plan(goal.planner, goal.problem.dataset, goal.cutoff_index)
    return FactoredVariances(goal, plan)


def iterative(model):
    return WeightSpaceSolver(LikelihoodGoal(problem_of(model))).mean(Budget())


def split(model):
    return SplitSolver(problem_of(model)).mean(Budget())


def local(model, **plan):
    return LocalVariances(VarianceGoal(problem_of(model)), LocalPlan(**plan))


def by_solves(model, mean, method):
    problem = problem_of(model)
    problem = replace(problem, settings=replace(problem.settings, solver=method))
    return SolvedVariances(problem, mean(model), least=1e-3)


COVARIANCES = {
    "split": lambda model: by_solves(model, split, "split"),
    "dense": lambda model: DenseVariances(selection.dense_solver(problem_of(model))),
    "factored": factored,
    "local": local,
    "iterative": lambda model: by_solves(model, iterative, "weight_space"),
}


@pytest.mark.parametrize(
    ("name", "kernel", "ndim", "side"),
    [(name, Matern(0.3, nu=2.5), 2, 1) for name in COVARIANCES]
    + [
        ("iterative", Matern(0.1), 2, 1),
        ("split", Matern(0.1, nu=0.5), 3, 1),
        ("local", SEASONAL, 1, 20),
        ("local", NESTED, 1, 20),
    ],
    ids=str,
)
def test_variance_and_covariance(name, kernel, ndim, side):
    X = side * points("gaps", 1500, ndim)
    model = efgp(kernel, sigma=0.2, tol=5e-3).fit(X, draw(kernel, X, 0.2))
    backend, Z = COVARIANCES[name](model), everywhere(X, 6)
    expected = exact_twin(model).fit(X, X[:, 0]).predict(Z, return_cov=True)[1]
    std, found = np.sqrt(np.diag(expected)), backend.covariance(Z).values
    assert backend.name == name
    own = np.sqrt(np.diag(found))
    assert_std_close(own, std)
    assert (
        np.abs(found / np.outer(own, own) - expected / np.outer(std, std)).max() < 0.03
    )
    if name not in ("iterative", "split"):
        assert_std_close(np.sqrt(backend.variance(Z).values), std)


def test_local_variances_far_out_under_a_trend_within_a_product():
    X, kernel = points("lattice", 2500, 2), 6 * (Matern(0.08, nu=2.5) + DotProduct())
    model, Z = efgp(kernel, sigma=0.6).fit(X, wave(X)), 2 + X[::200]
    found = COVARIANCES["local"](model).variance(Z).values
    expected = exact_twin(model).fit(X, wave(X)).predict(Z, return_std=True)[1]
    assert_std_close(np.sqrt(found), expected)


def test_local_variances_under_a_trend_among_rows_of_uneven_weight():
    X, kernel = points("uniform", 1200, 2), Matern(0.05) + 100 * DotProduct()
    weights = np.where(X[:, 0] < 0.5, 1.0, 1e6)
    model = efgp(kernel, alpha=0.01, tol=0.1).fit(X, wave(X), weights)
    exact = exact_twin(model).set_params(alpha=0.01 / weights).fit(X, wave(X))
    found = COVARIANCES["local"](model).variance(Z := everywhere(X, 10)).values
    assert_std_close(np.sqrt(found), exact.predict(Z, return_std=True)[1])


def test_a_trend_share_that_rounding_spoils_is_not_used(monkeypatch):
    X, kernel = points("uniform", 300, 1), Matern(5.0) + 100 * DotProduct()
    model, Z = efgp(kernel, sigma=0.1).fit(X, wave(X)), 1.5 + X[:10]
    # A factor that breaks down raises its noise. Here it is the one without the trend.
    factor_block, raised = weight_space_factor.factor_block, iter([1, 1e6])
    monkeypatch.setattr(
        weight_space_factor,
        "factor_block",
        lambda prior, summary, noise, kept: factor_block(
            prior, summary, next(raised, 1) * noise, kept
        ),
    )
    backend = local(model, checks=True)
    found = backend.variance(Z).values
    assert backend._trend.is_spoiled
    expected = exact_twin(model).fit(X, wave(X)).predict(Z, return_std=True)[1]
    assert_std_close(np.sqrt(found), expected)


def test_a_covariance_too_large_for_one_system_takes_solves():
    X = points("gaps", 1500, 2)
    model = efgp(Matern(0.1), sigma=0.2, tol=0.01, max_memory=3e7).fit(X, wave(X))
    Z = everywhere(X, 5)
    found = model.predict(Z, return_cov=True)[1]
    expected = exact_twin(model).fit(X, wave(X)).predict(Z, return_cov=True)[1]
    std = np.sqrt(np.diag(expected))
    assert model.solver_info_["backends"]["covariance"] in ("iterative", "split")
    assert np.abs((found - expected) / np.outer(std, std)).max() < 0.06


@pytest.mark.parametrize("bin_rows", [True, False])
def test_local_variances_on_dense_rows(bin_rows):
    """Too many rows for the exact GP, so the factored variance is the reference."""
    X = points("gaps", 150_000, 2)
    model, Z = efgp(Matern(0.3, nu=2.5), sigma=1.5).fit(X, wave(X)), everywhere(X, 40)
    both = local(model, bin_rows=bin_rows), factored(model)
    assert_std_close(*(np.sqrt(each.variance(Z).values) for each in both))


def assert_likelihood(name, model, exact, theta, nats_a_row=0.002):
    objective = Objective(problem_of(model), LIKELIHOODS[name])
    found = objective.converged(theta, 1, theta)[0]
    value, gradient = exact.log_marginal_likelihood(theta, eval_gradient=True)
    allowed = nats_a_row * len(exact.X_train_)
    assert objective.plan.likelihood.name == name
    np.testing.assert_allclose(found.value, value, rtol=0, atol=allowed)
    np.testing.assert_allclose(found.gradient, gradient, rtol=0.01, atol=2 * allowed)


probed_likelihoods = pytest.mark.parametrize(
    ("name", "method"),
    [("split", "split"), ("iterative", "efgp"), ("iterative", "weight_space")],
    ids=["split", "probes on the rows", "probes on the grid"],
)


@pytest.mark.parametrize(("scale", "layout"), [(0.1, "gaps"), (0.5, "uniform")])
@probed_likelihoods
def test_likelihood_with_many_modes(name, method, scale, layout):
    X, kernel = points(layout, 1500, 2), C() * Matern(scale) + White(0.1)
    y = draw(kernel, X)
    model = efgp(kernel, tol=0.1, method=method).fit(X, y)
    assert_likelihood(name, model, exact_twin(model).fit(X, y), kernel.theta + 0.2)


@probed_likelihoods
@pytest.mark.parametrize("latent", [SEASONAL, NESTED], ids=["flat", "nested"])
def test_likelihood_with_a_trend_and_a_season(name, method, latent):
    X, kernel = 20 * points("gaps", 900, 1), clone(latent) + White(0.05)
    if method != "weight_space":
        # Probes on the rows hold a period's slope to a tenth of a deviation, not to 1%.
        periods = (
            key for key in kernel.get_params() if key.endswith("periodicity_bounds")
        )
        kernel.set_params(**dict.fromkeys(periods, "fixed"))
    y = draw(kernel, X)
    model = efgp(kernel, tol=0.1, method=method)
    exact = exact_twin(model.fit(X, y)).fit(X, y)
    assert_likelihood(name, model, exact, kernel.theta + 0.003)


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("per_row", [False, True])
def test_likelihood_with_weights_and_per_row_noise(name, per_row):
    X, rng = points("uniform", 400, 1), np.random.default_rng(0)
    y, counts = wave(X, 0.3), rng.integers(0, 4, 400)
    alpha = rng.uniform(0.01, 0.2, 400) if per_row else np.full(400, 0.01)
    kernel = C() * Matern(0.2, nu=0.5 if name == "split" else 2.5) + White(0.05)
    method = "split" if name == "split" else "efgp"
    model = efgp(kernel, alpha=alpha, method=method).fit(X, y, counts)
    exact = exact_twin(model).set_params(alpha=alpha.repeat(counts))
    exact.fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_likelihood(name, model, exact, kernel.theta + 0.2, nats_a_row=5e-4)
    found = model.set_params(method="exact").fit(X, y, counts).log_marginal_likelihood()
    assert found == pytest.approx(exact.log_marginal_likelihood())


@pytest.mark.parametrize("per_row", [False, True])
def test_with_every_neighbour_the_searchs_likelihood_is_exact(per_row):
    X, rng = points("uniform", 60, 2)[np.r_[:60, :15]], np.random.default_rng(0)
    y, counts = np.column_stack([wave(X), wave(X, 0.3, 2)]), rng.integers(0, 3, 75)
    alpha = rng.uniform(0.01, 0.2, 75) if per_row else np.full(75, 0.01)
    kernel = C() * Matern([0.2, 0.4], nu=0.5) * RationalQuadratic() + C(2) + White(0.05)
    model = efgp(kernel, alpha=alpha).fit(X, y, counts)
    problem, exact = problem_of(model), exact_twin(model)
    exact.set_params(alpha=alpha.repeat(counts))
    exact.fit(X.repeat(counts, axis=0), y.repeat(counts, axis=0))
    ordered = OrderedRows(problem, Metric(np.ones(2)))
    backend = NeighbourLikelihood(
        ordered, ordered.conditionals(np.inf, 75), problem.noise
    )
    found = backend(problem.kernel, order=2)
    value, gradient = exact.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    assert found.value == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(found.gradient, gradient, rtol=1e-3, atol=1e-3)
    matrix, slopes = kernel(exact.X_train_, eval_gradient=True)
    steps = np.linalg.solve(matrix + np.diag(exact.alpha), slopes.transpose(2, 0, 1))
    fisher = np.einsum("aij,bji->ab", steps, steps)
    np.testing.assert_allclose(found.information, fisher, rtol=1e-3, atol=1e-3)


def test_the_gradient_of_a_low_rank_kernel_at_a_million_rows():
    X, near = points("uniform", 10**6, 2), C(0.4) * RBF(0.18) + White(0.04)
    objective = Objective(problem_of(efgp(near, tol=0.1).fit(X, wave(X, 0.2))))
    # The first evaluation fixes a period, on which the second kernel is all low-rank.
    objective.evaluate(near.theta, level=0, order=0)
    theta, step = np.log([2.0, 0.25, 0.04]), np.array([0, 0.01, 0])
    found = objective.evaluate(theta, level=0, order=1)
    assert objective.plan.likelihood.solver.prior.low_rank.rank > 100
    above, below = (objective.evaluate(theta + s, 0, 0).value for s in (step, -step))
    assert found.gradient[1] == pytest.approx((above - below) / 0.02, rel=0.03)


@pytest.mark.parametrize("name", ["dense", "split", "iterative"])
def test_each_likelihood_can_lead_a_search(name):
    X, start = points("uniform", 700, 2), C(3.0) * Matern(0.6) + White(0.5)
    y = draw(Matern(0.2), X, 0.3)
    model = efgp(start, tol=0.1).fit(X, y)
    plan = LIKELIHOODS[name]
    plan = plan if name == "dense" else partial(plan, for_search=True)
    objective = Objective(problem_of(model), plan)
    best = maximise(objective, [start.theta], start.bounds)
    exact = exact_twin(model).set_params(optimizer="fmin_l_bfgs_b").fit(X, y)
    assert best.backend == name
    assert (
        exact.log_marginal_likelihood(best.theta) >= exact.log_marginal_likelihood() - 2
    )


@pytest.mark.parametrize(
    ("kernel", "count", "options", "mean", "variance", "likelihood"),
    [
        (RBF(0.3), 300, {"method": "exact"}, "dense", "dense", "dense"),
        (RBF(0.3), 3000, {}, "iterative", "factored", "factored"),
        (Matern(0.1, nu=0.5), 900, {}, "split", "dense", "dense"),
        (Matern(0.1, nu=0.5), 6000, {}, "split", "local", "split"),
        (
            Matern(0.03, nu=2.5),
            60_000,
            {"sigma": 1.0},
            "iterative",
            "local",
            "iterative",
        ),
    ],
    ids=str,
)
def test_solver_info_tells_what_the_manual_says_runs(
    kernel, count, options, mean, variance, likelihood
):
    X = points("uniform", count, 2)
    model = efgp(kernel, **{"sigma": 0.3, "tol": 0.05} | options).fit(X, wave(X, 0.3))
    model.predict(X[:3], return_std=True), model.log_marginal_likelihood()
    info = model.solver_info_
    assert info["backends"] == {
        "mean": mean,
        "variance": variance,
        "likelihood": likelihood,
    }
    assert json.loads(json.dumps(info))["iterations"] == model.n_iter_
    assert np.linalg.norm([*info["errors"].values()]) == pytest.approx(
        model.error_estimate_
    )
    if mean == "iterative":
        assert np.prod(info["modes"]) + info["low_rank_features"] == len(model.beta_)


def test_solver_info_names_the_search():
    X = points("uniform", 2000, 1)
    model = EFGPRegressor(C() * RBF(0.3) + White(0.1)).fit(X, wave(X))
    assert model.solver_info_["backends"] == {"search": "factored", "mean": "iterative"}
