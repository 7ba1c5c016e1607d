"""Each method of each `Solver` in the plane, against dense formulas."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import (
    assert_keeps_promise,
    draw,
    efgp,
    everywhere,
    exact_twin,
    points,
    rms,
    wave,
)
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared
from sklearn.gaussian_process.kernels import WhiteKernel as White

from efgp_sklearn import Columns, Matern
from efgp_sklearn._interface.kernel_spectrum import spectrum_of
from efgp_sklearn._numerics.data.rows import Rows
from efgp_sklearn._numerics.inference import selection
from efgp_sklearn._numerics.inference.likelihood import log_likelihood
from efgp_sklearn._numerics.inference.likelihood_plans import (
    factored_likelihood,
    iterative_likelihood,
)
from efgp_sklearn._numerics.split.plan import SplitPlanner
from efgp_sklearn._numerics.split.solver import Precision, SplitSolver
from efgp_sklearn._numerics.split.table import Table, TableProducts
from efgp_sklearn._numerics.support.budget import Budget
from efgp_sklearn._numerics.support.bundles import in_bundles
from efgp_sklearn._numerics.weight_space.goals import LikelihoodGoal

FIELD = C() * Columns(Matern(0.4, nu=2.5), [0, 1])
KERNEL = FIELD + White(0.05) + C(0.5) * Columns(DotProduct(0, "fixed"), [2, 3])
SOLVERS = {
    "dense": lambda problem: selection.dense_solver(problem),
    "split": lambda problem: SplitSolver(problem, Precision()),
    "factored": lambda problem: on_grid(factored_likelihood, problem),
    "iterative": lambda problem: on_grid(
        iterative_likelihood, with_small_block(problem)
    ),
}


def with_small_block(problem):
    """Too little memory to factor every mode, so that the probes have work to do."""
    settings = replace(problem.settings, max_memory=8e6, solver="weight_space")
    return replace(problem, settings=settings)


def on_grid(plan, problem):
    return plan(LikelihoodGoal(problem, level=3)).likelihood.solver


@cache
def data():
    """A fifth of the rows are repeats."""
    rng, P = np.random.default_rng(0), points("gaps", 400, 2)[np.r_[:400, :100]]
    X = np.c_[P, rng.normal(size=(500, 2))]
    return X, np.c_[wave(P, 0.2) + X[:, 2], wave(P[:, ::-1], 0.2, seed=2)]


@pytest.fixture(params=SOLVERS)
def solver(request):
    model = efgp(KERNEL).fit(*data())
    found = SOLVERS[request.param](model._fitted.posterior.problem.fresh())
    assert found.name == request.param
    return found


def covariance(noise=0.05):
    return FIELD(data()[0]) + noise * np.eye(500)


def targets():
    Z = everywhere(data()[0][:, :2], 10)[:30]
    return Z, FIELD(np.c_[Z, Z], data()[0])


def test_a_solve_gives_the_gram_matrix_and_predictions(solver):
    (X, y), mixing = data(), np.triu(np.ones((4, 4)))
    columns = np.c_[y, X[:, 2:]] @ mixing
    solved, duals = solver.solve(mixing), np.linalg.solve(covariance(), columns)
    np.testing.assert_allclose(solved.gram + solved.within, columns.T @ duals, 1e-3, 1)
    Z, between = targets()
    assert np.abs(solver.mean_of(solved.solutions)(Z) - between @ duals).max() < 0.03


def test_the_determinant_is_within_its_standard_error(solver):
    found = solver.log_determinant(0)
    error = found.value - np.linalg.slogdet(2 * np.pi * covariance())[1]
    assert found.trusted
    assert (found.standard_error > 1e-3) == (solver.name in ("split", "iterative"))
    assert abs(error) <= 4 * found.standard_error + 0.1 <= 0.004 * 500


def test_the_set_up_serves_another_kernel(solver):
    (X, y), theta = data(), KERNEL.theta + np.array([0.1, -0.1, 0.2, 0.3])
    found = log_likelihood(solver.with_kernel(solver.kernel.with_theta(theta)), 1)
    exact = exact_twin(efgp(KERNEL)).fit(X, y)
    value, gradient = exact.log_marginal_likelihood(theta, eval_gradient=True)
    assert found.value == pytest.approx(value, abs=1)
    np.testing.assert_allclose(found.gradient, gradient, rtol=0.01, atol=0.004 * 500)


def test_the_set_up_serves_another_y_and_noise(solver):
    (X, _), rng = data(), np.random.default_rng(1)
    y, weights = wave(3 * X[:, :2], 0.3)[:, None], rng.uniform(0.2, 3, 500)
    solver.mean(Budget())
    mean = solver.with_rows(Rows(X[:, :2], y, weights)).mean(Budget())
    Z, between = targets()
    expected = between @ np.linalg.solve(covariance(0.05 / weights), y)
    assert rms(mean(Z) - expected) < 2e-3


def test_the_mean_has_the_effects(solver):
    (X, y), (Z, between) = data(), targets()
    mean, duals = solver.mean(Budget()), np.linalg.solve(KERNEL(X), y)
    np.testing.assert_allclose(mean.effects.T, 0.5 * X[:, 2:].T @ duals, atol=2e-3)
    assert (rms(mean(Z) - between @ duals) < 2e-3).all()


@given(st.integers(2, 12), st.integers(2, 30), st.integers(1, 10))
def test_products_on_a_table(stations, days, count):
    rng = np.random.default_rng(stations)
    place, day = np.divmod(rng.integers(stations * days, size=80), days)
    X = np.c_[day / days, rng.random((stations, 2))[place]]
    space, time = Columns(Matern(0.4), [1, 2]), Columns(Matern(0.2, nu=0.5), [0])
    kernel = 2 * space * time + 0.3 * space + Columns(ExpSineSquared(1, 0.3), [0])
    terms, vectors = spectrum_of(kernel, 3).terms, rng.normal(size=(count, 80))
    table = Table.of(Rows(X, X[:, :1]), X, terms)
    products = TableProducts(table, X, terms[:1]).with_terms(terms)
    np.testing.assert_allclose(
        in_bundles(products, vectors), vectors @ kernel(X), atol=1e-9
    )


def test_stations_take_their_table():
    rng = np.random.default_rng(0)
    place, day = np.divmod(rng.choice(30 * 60, 1500, replace=False), 60)
    X = np.c_[rng.random((30, 2))[place], day]
    kernel = Columns(Matern(0.4, nu=0.5), [0, 1]) * Columns(Matern(3.0, nu=0.5), [2])
    model = efgp(kernel, sigma=0.1, method="split")
    assert_keeps_promise(model, X, draw(kernel, X, 0.1))
    assert SplitPlanner(model._fitted.posterior.problem).forecast().table.shape == (
        30,
        60,
    )
