"""Compare another method with ours at the same achieved error."""

from functools import partial
from typing import Any

import numpy as np

from . import plain
from .measure import Point, Run, measure, rms, sweep
from .peers import peers_for
from .problems import Problem


def ours_as_accurate(
    problem: Problem, truth: np.ndarray, error: float, method: str = "efgp"
) -> Point:
    """Return our loosest tolerance, to a factor of 1.2, that reaches an error."""
    ours = partial(problem.ours, method=method)
    tol = min(1.0, 2.0 ** np.ceil(np.log2(64 * error / problem.y.std())))
    while tol > 1e-3 * error and rms(ours(tol) - truth) > error:
        tol /= 2
    for factor in (2**0.5, 2**0.25):
        if rms(ours(tol * factor) - truth) <= error:
            tol *= factor
    return measure(ours, tol, truth)


def versus_plain(problem: Problem, truth: np.ndarray, eps: float) -> dict[str, Any]:
    log: dict[str, Any] = {"plain_eps": eps}
    other = measure(partial(plain.posterior_mean, problem, log=log), eps, truth)
    ours = ours_as_accurate(problem, truth, other.error)
    model = problem.model(ours.setting).fit(problem.X, problem.y)
    log["solver"], on_grid = model.solver_info_["backends"]["mean"], ours
    if log["solver"] != "iterative":
        on_grid = ours_as_accurate(problem, truth, other.error, "weight_space")
    return log | {
        "weight_space_seconds": on_grid.seconds,
        "weight_space_error": on_grid.error,
        "other_seconds": other.seconds,
        "other_error": other.error,
        "tol": ours.setting,
        "seconds": ours.seconds,
        "error": ours.error,
        "speedup": other.seconds / ours.seconds,
    }


def peer_curves(
    run: Run, problem: Problem, truth: np.ndarray, patience: float
) -> dict[str, list[Point]]:
    """Sweep each peer's settings; a missing peer is recorded as missing."""
    curves = {}
    for peer in peers_for(problem):
        if peer.installed:
            curves[peer.name] = sweep(
                partial(peer.method, problem), peer.settings, truth, patience
            )
        else:
            run.record(method=peer.name, skipped="missing; install the bench extra")
    return curves
