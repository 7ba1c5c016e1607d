"""Check what an analyst reports against dense formulas, with scikit-learn's kernels."""

import numpy as np
from scipy import linalg
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import EFGPRegressor

from ..measure import rms
from .problems import Problem
from .reference import Reference
from .verdicts import Finding, finding, stated_in, std_excess, watched, without_mean

# A slope's reference is a difference quotient, over which a term changes by this share
# of its variance; a rough one by less. Near nu = 1, that converges too slowly.
_CHANGE, _ROUGH_CHANGE, _LEAST_SMOOTHNESS = 1e-8, 1e-11, 1.45
# The rounding of such a change, over the term's variance.
_ROUNDING = 1e-15
# The whole traces of Fisher's information take seconds for these rows.
_MOST_TRACE_ROWS = 2200
# A standard error in theta above this is not held to any figure.
_FLAT = 3.0
_THETA_STEP = 1e-4


def _variances(truth: Reference, prior: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Return those of functionals, from their covariances (m, n) with the rows."""
    whitened = linalg.solve_triangular(truth.factor, cross.T, lower=True)
    return truth.scale**2 * (prior - np.sum(whitened**2, axis=0))


def _paired(kernel: sk.Kernel, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.diag(kernel(X, Y.copy()))


def _mean_excess(
    found: np.ndarray, expected: np.ndarray, std: np.ndarray, size: float
) -> float:
    """Return the RMS error over twice the default tol, or a twentieth of the std."""
    return rms((found - expected) / np.maximum(2e-3 * size, std / 20))


def _verdict(
    quantity: str, excesses: list[float], said: str, seconds: float
) -> Finding:
    return finding(quantity, np.max(excesses), said, seconds, stated_in("%", said) / 10)


def _check_field_std(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    Z, kernel = truth.everywhere(20), truth.latent
    (_, std), said, seconds = watched(lambda: model.predict(Z, True, noise=False))
    expected = np.sqrt(_variances(truth, kernel.diag(Z), kernel(Z, truth.X)))
    return _verdict(
        "field std", [std_excess(std, expected)], without_mean(said), seconds
    )


def _terms(kernel: sk.Kernel) -> list[sk.Kernel]:
    return _terms(kernel.k1) + _terms(kernel.k2) if type(kernel) is sk.Sum else [kernel]


def _check_term_stds(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    Z, excesses = truth.everywhere(20), []
    (_, stds), said, seconds = watched(lambda: model.predict_components(Z, True))
    for std, term in zip(stds.T, _terms(truth.latent), strict=False):
        expected = np.sqrt(_variances(truth, term.diag(Z), term(Z, truth.X)))
        excesses.append(std_excess(std, expected))
    return _verdict("term stds", excesses, without_mean(said), seconds)


def _half_step(
    term: sk.Kernel, X: np.ndarray, column: int, coarseness: float
) -> np.ndarray:
    """Return that (d,) of a term's difference quotient."""
    point, unit = np.median(X, axis=0)[None], np.diag(np.ptp(X, axis=0))[column]
    steps = np.geomspace(1e-1, 1e-10, 60)[:, None] * unit
    ahead, behind = point + steps, point - steps
    changes = term.diag(ahead) + term.diag(behind) - 2 * _paired(term, ahead, behind)
    curvatures = changes[:9] / steps[:9, column] ** 2
    if np.allclose(curvatures, curvatures[0], 1e-7, 1e-300):
        # A covariate's quotient is exact at any step, and rounds least at a long one.
        return steps[0]
    is_rough = "nu=1." in str(term) or "Oscillator" in str(term)
    change = coarseness * (_ROUGH_CHANGE if is_rough else _CHANGE) * term.diag(point)
    return steps[np.flatnonzero(changes > change).max(initial=0)]


def _quotients(
    term: sk.Kernel, X: np.ndarray, Z: np.ndarray, column: int, coarseness: float
) -> np.ndarray:
    """Return the variance of a term's slopes, its rounding, and their covariances."""
    step = _half_step(term, X, column, coarseness)
    ahead, behind = Z + step, Z - step
    spans = (ahead - behind)[:, [column]]
    prior = term.diag(ahead) + term.diag(behind) - 2 * _paired(term, ahead, behind)
    own = np.c_[prior, _ROUNDING * term.diag(Z)] / spans
    return np.c_[own, term(ahead, X) - term(behind, X)] / spans


def _slopes(
    truth: Reference, Z: np.ndarray, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return means and stds, by the shortest steps that rounding allows."""
    for coarseness in 10.0 ** np.arange(5):
        each = (
            _quotients(k, truth.X, Z, column, coarseness) for k in _terms(truth.latent)
        )
        (prior, rounding), cross = np.split(sum(each).T, [2])
        variances = _variances(truth, prior, cross.T)
        if (truth.scale**2 * rounding < 0.02 * variances).all():
            break
    return truth.scale * truth.duals @ cross, np.sqrt(variances)


def _check_slopes(model: EFGPRegressor, problem: Problem, truth: Reference) -> Finding:
    Z, excesses = truth.everywhere(20), []
    if "globe" in problem.description:
        Z[:, 1] = np.clip(Z[:, 1], -70, 70)
    found, said, seconds = watched(lambda: model.predict_gradient(Z, True))
    for column in range(Z.shape[1]):
        slopes, std = _slopes(truth, Z, column)
        excesses.append(_mean_excess(found[0][:, column], slopes, std, rms(slopes)))
        excesses.append(std_excess(found[1][:, column], std))
    return _verdict("slopes", excesses, said, seconds)


def _check_averages(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    """Average over each region; over the box, by enough points for the fast sums."""
    blocks = [*truth.regions(40).values(), truth.regions(1200)["box"]]
    sizes, kernel, rng = [*map(len, blocks)], truth.latent, np.random.default_rng(0)
    weights = [rng.dirichlet(np.ones(size)) for size in sizes]
    given = np.vstack(blocks), np.repeat(range(len(sizes)), sizes), np.hstack(weights)
    (_, std), said, seconds = watched(lambda: model.predict_average(*given, True))
    pairs = [*zip(blocks, weights, strict=True)]
    prior = np.array([w @ kernel(Z, Z.copy()) @ w for Z, w in pairs])
    cross = np.array([w @ kernel(Z, truth.X) for Z, w in pairs])
    excess = std_excess(std, np.sqrt(_variances(truth, prior, cross)))
    return _verdict("averages", [excess], without_mean(said), seconds)


def _check_left_out(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    (mean, std), said, seconds = watched(lambda: model.leave_one_out(True))
    inverse = linalg.lapack.dtrtri(truth.factor, lower=1)[0]
    variances = 1 / np.einsum("ij,ij->j", inverse, inverse)
    residuals = truth.scale * truth.duals * variances
    expected = truth.scale * variances**0.5
    excesses = [
        _mean_excess(mean[truth.kept], truth.y - residuals, expected, truth.spread),
        std_excess(std[truth.kept], expected),
    ]
    return _verdict("leave one out", excesses, said, seconds)


def _trend(kernel: sk.Kernel) -> sk.Kernel | None:
    """Return the sum of a kernel's terms that are linear, if it has one."""
    if "DotProduct" not in str(kernel) or type(kernel) is sk.DotProduct:
        return kernel if type(kernel) is sk.DotProduct else None
    if type(kernel) is sk.Sum:
        return _trend(kernel.k1) or _trend(kernel.k2)
    if type(kernel) is not sk.Product:
        return kernel
    inner = _trend(kernel.k2) if type(kernel.k1) is sk.ConstantKernel else None
    return inner and kernel.k1 * inner


def _check_effects(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    (effects, covariance), said, seconds = watched(
        lambda: (model.effects_, model.effects_cov_)
    )
    trend, units = _trend(truth.latent), np.eye(truth.X.shape[1])
    prior = trend.diag(units) - trend.diag(0 * units)
    cross, used = prior[:, None] * truth.X.T, prior > 0
    std = np.sqrt(_variances(truth, prior, cross)[used])
    expected = truth.scale * (cross @ truth.duals)[used]
    excesses = [
        _mean_excess(effects[used], expected, std, np.abs(expected)),
        std_excess(np.sqrt(np.diag(covariance))[used], std),
    ]
    return _verdict("effects", excesses, said, seconds)


def _gradients(kernel: sk.Kernel, X: np.ndarray) -> np.ndarray:
    """Return each dK (p, n, n). For most nu, scikit-learn's have few digits."""
    gradients = np.moveaxis(kernel(X, eval_gradient=True)[1], 2, 0)
    free = [each for each in kernel.hyperparameters if not each.fixed]
    names = [each.name for each in free for _ in range(each.n_elements)]
    for gradient, name, unit in zip(gradients, names, np.eye(len(names)), strict=True):
        nu = kernel.get_params().get(name.replace("length_scale", "nu"), np.inf)
        if name.endswith("length_scale") and nu not in (0.5, 1.5, 2.5, np.inf):
            ahead, behind = (
                kernel.clone_with_theta(kernel.theta + step * unit)(X)
                for step in (_THETA_STEP, -_THETA_STEP)
            )
            gradient[:] = (ahead - behind) / (2 * _THETA_STEP)
    return gradients


def _information(truth: Reference) -> np.ndarray:
    """Return Fisher's, where a weight counts as repeated rows."""
    inverse = linalg.cho_solve((truth.factor, True), np.eye(len(truth.X)))
    gradients = _gradients(truth.latent, truth.X)
    each = [linalg.cho_solve((truth.factor, True), gradient) for gradient in gradients]
    if truth.white:
        each.append(inverse * truth.white / truth.weights)
    information = np.array([[np.sum(a * b.T) / 2 for a in each] for b in each])
    information[-1, -1] += bool(truth.white) * np.sum(truth.weights - 1) / 2
    return information


def _check_theta_errors(model: EFGPRegressor, _: Problem, truth: Reference) -> Finding:
    covariance, said, seconds = watched(lambda: model.theta_cov_)
    said = " | ".join(text for text in said.split(" | ") if "theta_cov_" not in text)
    free = ~np.isnan(np.diag(covariance))
    information = _information(truth)[np.ix_(free, free)]
    expected = np.sqrt(np.diag(np.linalg.inv(information + 1e-8 * np.eye(free.sum()))))
    errors = np.abs(np.sqrt(np.diag(covariance))[free] / expected - 1)[expected < _FLAT]
    return _verdict("theta errors", [errors.max(initial=0) / 0.1], said, seconds)


# Each quantity's check, and what `solver_info_` calls its result.
CHECKS = {
    "field std": (_check_field_std, "variance"),
    "term stds": (_check_term_stds, "variance"),
    "slopes": (_check_slopes, "variance"),
    "averages": (_check_averages, "averages"),
    "leave one out": (_check_left_out, "leave_one_out"),
    "effects": (_check_effects, "mean"),
    "theta errors": (_check_theta_errors, "information"),
}


def left_out(problem: Problem) -> set[str]:
    """Return the quantities that a problem does not have, or has no reference for."""
    parts = [problem.latent, *problem.latent.get_params().values()]
    applies = {
        "field std": problem.white > 0,
        "term stds": type(problem.latent) is sk.Sum,
        "slopes": all(
            p.nu > _LEAST_SMOOTHNESS for p in parts if isinstance(p, sk.Matern)
        ),
        "leave one out": not problem.streams,
        "effects": _trend(problem.latent) is not None,
        "theta errors": len(problem.y) <= _MOST_TRACE_ROWS,
    }
    return {name for name, holds in applies.items() if not holds}
