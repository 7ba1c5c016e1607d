"""Classes, counts and outliers on the audit's places and kernels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import EFGPClassifier, EFGPGeneralizedRegressor

from ..measure import rms
from . import problems
from .dense_laplace import PARAMETERS, DenseLaplace, Likelihood
from .problems import log_uniform
from .reference import regions_around
from .verdicts import Finding, finding, stated_in, std_excess, watched

# Seeds from here on are for these problems.
FIRST_LATENT = 200_000
_PARAMETER_RANGES = {
    "bernoulli": (1, 1),
    "poisson": (1, 1),
    "negative_binomial": (0.02, 3),
    "gamma": (0.5, 100),
    "student_t": (0.05, 2),
}
# The rows of a problem that learns, whose reference takes dozens of dense fits.
_LEARNING_ROWS = 1200
Estimator = EFGPClassifier | EFGPGeneralizedRegressor


@dataclass(frozen=True)
class LatentProblem:
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    kernel: sk.Kernel
    likelihood: Likelihood
    learns: bool
    description: str


def _regression_behind(seed: int, rng: np.random.Generator) -> problems.Problem:
    """Of ten problems, six are small, two are series, one is large and one learns."""
    kind, first = seed % 10, 10 * int(rng.integers(60))
    if kind == 9:
        return problems.random_problem(first % problems.FIRST_STRUCTURED + kind)
    start = (
        0 if kind < 6 else problems.FIRST_SERIES if kind < 8 else problems.FIRST_LARGE
    )
    return problems.random_problem(start + first + kind)


def random_problem(seed: int) -> LatentProblem:
    """Return a problem with a latent variance of 0.1 to 10, or to 100 for classes."""
    base = _regression_behind(seed, rng := np.random.default_rng(seed))
    X = base.X[:_LEARNING_ROWS] if base.learns else base.X
    name = str(rng.choice([*_PARAMETER_RANGES, "bernoulli"]))
    likelihood = Likelihood(name, float(log_uniform(rng, *_PARAMETER_RANGES[name])))
    variance = log_uniform(rng, 0.1, 100 if name == "bernoulli" else 10)
    factor = variance / base.latent.diag(X).mean()
    kernel = sk.ConstantKernel(factor, "fixed") * base.latent
    traits = [name, base.description.split(",")[0]]
    if not base.learns and rng.random() < 0.2:
        kernel += sk.WhiteKernel(log_uniform(rng, 0.01, 0.5))
    weights = None
    # Repeats that never differ would make a learned scale zero.
    if rng.random() < 0.3 and not (base.learns and name == "student_t"):
        weights = log_uniform(rng, 0.3, 100, len(X))
        weights = np.ceil(weights / 10) if likelihood.repeats else weights
        traits.append("weights")
    matrix = kernel(X) + 1e-8 * variance * np.eye(len(X))
    f = np.linalg.cholesky(matrix) @ rng.standard_normal(len(X))
    if name == "bernoulli":
        # Some classes are rare, and none is missing.
        f -= np.quantile(f, rng.choice([0.5, 0.5, 0.99]))
    else:
        f = np.clip(f, -12, 12) + rng.choice([-2, 0, 0, 3, 10])
    y = likelihood.draw(f, np.ones(len(X)) if weights is None else weights, rng)
    return LatentProblem(
        X, y, weights, kernel, likelihood, base.learns, ", ".join(traits)
    )


def _estimator(problem: LatentProblem) -> Estimator:
    name = problem.likelihood.name
    optimizer = "fmin_l_bfgs_b" if problem.learns else None
    if name == "bernoulli":
        return EFGPClassifier(problem.kernel, optimizer=optimizer, method="efgp")
    model = EFGPGeneralizedRegressor(
        problem.kernel, name, optimizer=optimizer, method="efgp"
    )
    if name in PARAMETERS and not problem.learns:
        model.set_params(**{PARAMETERS[name]: problem.likelihood.parameter})
    return model


def _dense(problem: LatentProblem, start: np.ndarray) -> DenseLaplace:
    given = problem.kernel, problem.likelihood, problem.X, problem.y, problem.weights
    return DenseLaplace(*given, start=start)


def _start(model: Estimator, problem: LatentProblem) -> np.ndarray:
    """Return our latent values at the rows, so that both are at one mode of several."""
    fitted = model._fitted[0]
    return fitted.specification.observations(fitted.rows).latent(fitted.mode)[0]


def _lost_by_learning(model: Estimator, problem: LatentProblem) -> float:
    """Return the nats that a dense search gains, from where ours has ended."""
    kernel, start = model.kernel_, _start(model, problem)
    theta, bounds = kernel.theta, kernel.bounds
    if name := PARAMETERS.get(problem.likelihood.name):
        theta = np.r_[theta, np.log(getattr(model, f"{name}_"))]
        bounds = np.vstack([bounds, theta[-1] + [-2, 2]])

    def loss(theta: np.ndarray) -> float:
        moved = replace(
            problem,
            kernel=kernel.clone_with_theta(theta[: kernel.n_dims]),
            likelihood=replace(problem.likelihood, parameter=np.exp(theta[-1])),
        )
        return -_dense(moved, start).likelihood

    near = np.clip(bounds, theta[:, None] - 2, theta[:, None] + 2)
    options = {"eps": 1e-4, "ftol": 0.02, "maxiter": 12}
    best = optimize.minimize(loss, theta, method="SLSQP", bounds=near, options=options)
    return loss(theta) - best.fun


def quantities(problem: LatentProblem) -> tuple[str, ...]:
    """Return what `audit` checks for a problem, in order."""
    return ("learning",) if problem.learns else ("mode", "std", "likelihood")


def audit(problem: LatentProblem) -> Iterator[Finding]:
    """Yield a finding for each quantity, on the Fourier path at the default tol."""
    model = _estimator(problem)

    def routed(found: Finding, result: str) -> Finding:
        return replace(found, route=model.solver_info_["backends"].get(result, ""))

    _, said, seconds = watched(lambda: model.fit(problem.X, problem.y, problem.weights))
    if problem.learns:
        said = " | ".join(text for text in said.split(" | ") if "search" in text)
        lost = _lost_by_learning(model, problem)
        yield routed(finding("learning", lost, said, seconds), "search")
        return
    truth, on_globe = (
        _dense(problem, _start(model, problem)),
        "LonLat" in str(problem.kernel),
    )
    errors = [
        rms(model._fitted[0].mean(Z) - truth.mean_and_variance(Z)[0])
        for Z in regions_around(problem.X, 300, on_globe).values()
    ]
    excess = max(errors) / truth.unit / (2 * model.tol)
    stated = stated_in(r"\. ", said) / (2 * model.tol)
    yield routed(finding("mode", excess, said, seconds, stated), "mean")

    Z = np.vstack([*regions_around(problem.X, 40, on_globe).values()])
    (_, variance), said, seconds = watched(lambda: model.latent_mean_and_variance(Z))
    excess = std_excess(np.sqrt(variance), np.sqrt(truth.mean_and_variance(Z)[1]))
    stated = stated_in("%", said) / 10
    yield routed(finding("std", excess, said, seconds, stated), "variance")

    value, said, seconds = watched(model.log_marginal_likelihood)
    excess = abs(value - truth.likelihood) / (0.002 * len(problem.y))
    stated = stated_in(" nats", said) / 0.002
    yield routed(finding("likelihood", excess, said, seconds, stated), "likelihood")
