"""The search on a line: its optimum, periods and bounds; and MCMC."""

import warnings

import dask.array as da
import emcee
import numpy as np
import pytest
from helpers import draw, efgp, exact_twin, points, wave
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import ExpSineSquared as Season
from sklearn.gaussian_process.kernels import RationalQuadratic
from sklearn.gaussian_process.kernels import WhiteKernel as White

from benchmarks.audit.problems import random_problem
from efgp_sklearn import RBF, EFGPRegressor, Matern, Oscillator
from efgp_sklearn._numerics.data.rows import Rows
from efgp_sklearn._numerics.inference import selection
from efgp_sklearn._numerics.line.periodogram import Periodogram
from efgp_sklearn._numerics.line.timeline import Timeline


def learner(kernel, **options):
    return efgp(kernel, **{"optimizer": "fmin_l_bfgs_b", "method": "line"} | options)


def pulses(X, period, seed=0):
    """A season whose second harmonic is stronger than its first."""
    angles = 2 * np.pi * X[:, 0] / period
    noise = np.random.default_rng(seed).normal(0, 0.2, len(X))
    return 0.5 * np.sin(angles) + np.cos(2 * angles) + 0.3 * np.sin(3 * angles) + noise


@pytest.mark.parametrize(
    "kernel",
    [Matern(0.05), RBF(0.02), RationalQuadratic(0.05, 0.5), Oscillator(0.1, 3.0)],
    ids=str,
)
def test_the_optimum_is_scikit_learns(kernel):
    X = points("gaps", 300, 1)
    y = draw(2.0 * kernel, X, 0.2)
    model = learner(1.0 * kernel.clone_with_theta(kernel.theta + 0.4) + White(0.3))
    exact = exact_twin(model).fit(X, y)
    reached = exact.log_marginal_likelihood(model.fit(X, y).kernel_.theta)
    assert reached >= exact.log_marginal_likelihood() - 0.05
    assert model.solver_info_["backends"]["search"] == "line"


def test_two_terms_take_the_likeliest_two_of_three_scales():
    # A climb from the problem's own kernel ends at the finest and the longest, 7.7 nats
    # below these values, which scikit-learn's search finds.
    problem, best = random_problem(100_259), [0.1475, 0.005635, 2.21, 0.1214, 0.0359]
    model = EFGPRegressor(problem.kernel, method="line").fit(problem.X, problem.y)
    assert np.exp(model.kernel_.theta[[1, 3]]).max() == pytest.approx(best[3], rel=0.05)
    exact = exact_twin(efgp(model.kernel_)).fit(problem.X, problem.y)
    found = exact.log_marginal_likelihood()
    assert found > exact.log_marginal_likelihood(np.log(best)) - 0.01


def test_the_periodogram_finds_a_weak_line_beside_a_strong_drift():
    X = np.sort(100 * points("uniform", 2000, 1), axis=0)
    y = draw(100 * Matern(10.0, nu=2.5), X, 0.1) + 0.5 * np.sin(
        2 * np.pi * X[:, 0] / 1.37
    )
    peaks = Periodogram(Timeline.of(Rows(X, y[:, None])))
    assert peaks.clearest(0.1, 100, 1) == pytest.approx([1.37], rel=1e-3)
    assert peaks.strongest(0.1, 100, 1)[0] > 10
    assert all(2 <= period <= 5 for period in peaks.clearest(2, 5, 3))


@pytest.mark.parametrize("start", [1.0, 2.62, 2.78, 1.35, 5.4, 20.0])
def test_a_period_is_found_from_any_start(start):
    X = 60 * points("uniform", 600, 1)
    kernel = 1.0 * Season(1.0, start, (0.1, 10)) + White()
    learned = learner(kernel).fit(X, pulses(X, 2.7)).kernel_
    assert learned.k1.k2.periodicity == pytest.approx(2.7, rel=1e-3)


def test_a_drifting_season_from_a_near_start():
    X = np.linspace(0, 27, 500)[:, None]
    y = draw(RBF(10.0) * Season(0.8, 3.3), X, 0.1)
    learned = learner(1.0 * RBF(5.0) * Season(1.0, 3.2) + White()).fit(X, y).kernel_
    assert learned.k1.k2.periodicity == pytest.approx(3.3, abs=0.1)


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (np.asarray, {"method": "auto"}),
        (np.asarray, {"method": "efgp", "copy_X_train": False}),
        (da.from_array, {"method": "efgp"}),
    ],
    ids=["exact path", "summary", "dask"],
)
def test_the_other_solvers_get_the_periods_too(convert, options):
    X = 30 * points("uniform", 200, 1)
    kernel = 1.0 * Season(1.0, 1.0, (0.3, 10), (0.5, 10)) + White()
    model = learner(kernel, **options).fit(convert(X), convert(pulses(X, 2.7)))
    assert model.solver_info_["backends"]["search"] != "line"
    assert model.kernel_.k1.k2.periodicity == pytest.approx(2.7, rel=3e-3)


def test_proposed_periods_keep_to_their_bounds():
    X = 60 * points("uniform", 400, 1)
    kernel = 1.0 * Season(1.0, 5.0, (0.1, 10), (4, 7)) + White()
    learned = learner(kernel).fit(X, pulses(X, 2.7)).kernel_
    assert learned.k1.k2.periodicity == pytest.approx(5.4, rel=1e-3)


def test_two_oscillators_from_one_default():
    X = np.sort(200 * points("uniform", 3000, 1), axis=0)
    truth = Oscillator(0.7, 20.0) + 2.0 * Oscillator(11.0, 5.0)
    y = EFGPRegressor(truth + White(0.05)).sample_y(X)[:, 0]
    model = learner(1.0 * Oscillator() + 1.0 * Oscillator() + White()).fit(X, y)
    periods = sorted(
        term.k2.period for term in (model.kernel_.k1.k1, model.kernel_.k1.k2)
    )
    assert periods == pytest.approx([0.7, 11.0], rel=0.15)


def test_weekday_means_at_default_bounds():
    X, means = np.arange(2000.0)[:, None], np.array([0, 1, -1, 2, 0, -2, 1.0])
    y = means[np.arange(2000) % 7] + np.random.default_rng(0).normal(0, 0.3, 2000)
    kernel = 1.0 * Season(1.0, 7.0, periodicity_bounds="fixed") + White()
    model = learner(kernel).fit(X, y)
    np.testing.assert_allclose(model.predict(X[:7]), means, atol=0.06)


def test_a_season_that_sharpens_without_end_stops_with_a_warning(monkeypatch):
    """Each phase has a value of its own, and the times lie on no lattice."""
    rng = np.random.default_rng(0)
    phase = rng.integers(100, size=300)
    X = (rng.random(100)[phase] + rng.integers(20, size=300))[:, None]
    y = rng.normal(size=100)[phase] + rng.normal(0, 0.01, 300)
    monkeypatch.setattr(selection, "MOST_LINE_SEARCH_SECONDS", 0.03)
    kernel = Season(0.02, 1.0, periodicity_bounds="fixed") + White(1e-4, "fixed")
    with pytest.warns(ConvergenceWarning, match="too sharp"):
        model = learner(kernel).fit(X, y)
    assert model.log_marginal_likelihood() > model.log_marginal_likelihood(kernel.theta)


def test_seconds_since_1970_from_the_default_length_scale():
    X = 1.7e9 + 3e5 * points("uniform", 1000, 1)
    y = wave((X - 1.7e9) / 1e5)
    model = learner(1.0 * Matern(1.0, (1e-5, 1e7)) + White()).fit(X, y)
    assert model.kernel_.k2.noise_level == pytest.approx(0.01, rel=0.2)


def test_many_rows_start_from_a_sample():
    X = 100 * points("uniform", 70_000, 1)
    truth = 1.0 * Matern(0.05) + White(0.25)
    y = EFGPRegressor(truth).sample_y(X)[:, 0]
    model = learner(5.0 * Matern(1.0) + White(0.05)).fit(X, y)
    assert (np.abs(model.kernel_.theta - truth.theta) < [0.15, 0.08, 0.02]).all()


def test_a_callable_optimizer_gets_the_exact_slopes():
    X, seen = points("uniform", 200, 1), []

    def optimizer(loss, theta, bounds):
        seen.extend(loss(theta))
        return theta, seen[0]

    model = learner(kernel := 1.0 * Matern(0.1) + White(0.1), optimizer=optimizer)
    exact = exact_twin(efgp(kernel)).fit(X, wave(X))
    model.fit(X, wave(X))
    value, gradient = exact.log_marginal_likelihood(kernel.theta, True)
    np.testing.assert_allclose(np.r_[seen[0], seen[1]], -np.r_[value, gradient], 1e-7)


def test_emcee_samples_the_posterior_that_a_grid_integrates():
    X = 10 * points("uniform", 100, 1)
    kernel = 1.0 * Oscillator(1.0, 3.0, (0.5, 2), "fixed")
    kernel.k1.constant_value_bounds = (0.1, 10)
    y = draw(kernel, X, 0.2)
    model, (low, high) = efgp(kernel, sigma=0.2).fit(X, y), kernel.bounds.T

    def log_posterior(theta):
        inside = ((low < theta) & (theta < high)).all()
        return model.log_marginal_likelihood(theta) if inside else -np.inf

    sampler = emcee.EnsembleSampler(8, 2, log_posterior)
    sampler.random_state = np.random.RandomState(0).get_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sampler.run_mcmc(
            kernel.theta + np.random.default_rng(0).normal(0, 0.1, (8, 2)), 450
        )
    chain = sampler.get_chain(discard=50, flat=True)
    assert model.solver_info_["backends"]["likelihood"] == "line"

    grid = np.stack(np.meshgrid(*np.linspace(low, high, 25).T), axis=-1).reshape(-1, 2)
    exact = exact_twin(model).fit(X, y)
    logs = np.array(
        [exact.log_marginal_likelihood(t, clone_kernel=False) for t in grid]
    )
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, axis=0, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    assert (np.abs(chain.mean(axis=0) - mean) < 0.35 * std).all()
    np.testing.assert_allclose(chain.std(axis=0), std, rtol=0.25)
