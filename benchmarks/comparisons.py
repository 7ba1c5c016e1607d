"""Other methods at equal error, the choice of path, and the limits of the machine."""

from dataclasses import asdict
from functools import partial

import finufft
import numpy as np
from scipy import fft

from efgp_sklearn._numerics.fourier.toeplitz import Toeplitz, fft_shape

from . import peers, plain
from .equal_error import ours_as_accurate, peer_curves, versus_plain
from .measure import Run, measure, sweep, timed
from .problems import heaton, kernel_name, reference, wave


def _curves(run: Run, nu: float, epsilons: tuple[float, ...]) -> None:
    """Time against error, at settings that are fixed beforehand, ours included."""
    problem = wave(3000 if run.quick else 10**5, (4.0, 3.0), nu, 0.5, 100)
    truth, doubt = reference(run, problem, 1e-10 if np.isinf(nu) else 1e-6)
    work = {"work": kernel_name(nu), "N": len(problem.y), "reference_doubt": doubt}
    patience = 0.1 if run.quick else 60
    by_plain = partial(plain.posterior_mean, problem)
    curves = {
        "efgp-sklearn": sweep(problem.ours, (1e-1, 1e-2, 1e-3, 1e-4), truth, patience),
        "plain": sweep(by_plain, epsilons, truth, patience),
    } | peer_curves(run, problem, truth, patience)
    for method, points in curves.items():
        for point in points:
            run.record(**work, method=method, **asdict(point))


def run_peers(run: Run) -> None:
    """SKI, Vecchia, scikit-learn and the plain algorithm in two dimensions."""
    _curves(run, np.inf, (1e-2, 1e-3, 1e-4, 1e-5))
    _curves(run, 1.5, (1e-3, 1e-4, 1e-5, 1e-6))
    for nu in (np.inf, 1.5):
        problem = wave(2000 if run.quick else 10**4, (4.0, 3.0), nu, 0.5, 100)
        truth, seconds = timed(partial(peers.exact, problem))
        ours = measure(problem.ours, 1e-3, truth)
        run.record(
            work=kernel_name(nu),
            N=len(problem.y),
            other="scikit-learn",
            other_seconds=seconds,
            seconds=ours.seconds,
            error=ours.error,
            speedup=seconds / ours.seconds,
        )
    for name in () if run.quick else ("satellite", "simulated"):
        if path := run.data_file(f"heaton_{name}.npz"):
            problem, truth, _ = heaton(path)
            run.record(work=name, other="plain", **versus_plain(problem, truth, 1e-4))


def run_large(run: Run) -> None:
    """The paper's large case against the plain algorithm, which takes minutes."""
    problem = wave(10**4 if run.quick else 3 * 10**6, (3.0, 4.0), 1.5, 0.1, 100)
    truth, doubt = reference(run, problem, 1e-5)
    found = versus_plain(problem, truth, 1e-4 if run.quick else 1e-7)
    run.record(N=len(problem.y), reference_doubt=doubt, **found)
    if found["error"] > 2e-4 and not run.quick:
        ours = ours_as_accurate(problem, truth, 2e-4)
        speedup = found["other_seconds"] / ours.seconds
        run.record(
            tol=ours.setting, seconds=ours.seconds, error=ours.error, speedup=speedup
        )


def run_auto(run: Run) -> None:
    """``method="auto"`` against both paths: a fit and 1,000 predictions."""
    counts = (
        (100, 1000) if run.quick else (100, 200, 350, 600, 1000, 2000, 5000, 20_000)
    )
    for frequency, side in (((3.0,), 1000), ((4.0, 3.0), 32), ((2.0, 3.0, 5.0), 10)):
        for nu in (np.inf, 1.5):
            seconds = {"exact": 0.0, "efgp": np.inf}
            for count in counts:
                problem = wave(count, frequency, nu, 0.5, side)
                # Once the exact path is far behind, it only falls further.
                behind = (
                    seconds["exact"] > 5 * seconds["efgp"]
                    or not seconds["exact"] < np.inf
                )
                seconds = {"exact": np.inf}
                for method in ("auto", "efgp") if behind else ("auto", "efgp", "exact"):
                    fit = partial(problem.ours, method=method)
                    seconds[method] = measure(
                        fit, 1e-3 if len(frequency) < 3 else 1e-2, 0
                    ).seconds
                run.record(
                    kernel=kernel_name(nu),
                    d=len(frequency),
                    N=count,
                    **{k: v if np.isfinite(v) else None for k, v in seconds.items()},
                    ratio=seconds["auto"] / min(seconds["efgp"], seconds["exact"]),
                )


def _bare_transform(
    phases: list[np.ndarray], strengths: np.ndarray, shape: tuple[int, ...], eps: float
) -> None:
    plan = finufft.Plan(1, shape, eps=eps)
    plan.setpts(*phases)
    plan.execute(strengths)


def _bare_fft_pair(samples: np.ndarray) -> None:
    workers = -1 if samples.size > 100_000 else 1
    fft.irfftn(fft.rfftn(samples, workers=workers), samples.shape, workers=workers)


def run_limits(run: Run) -> None:
    """A whole fit beside one FINUFFT call and one read; a product beside its FFTs."""
    for nu in (np.inf, 1.5):
        problem = wave(10**5 if run.quick else 10**7, (3.0, 4.0), nu, 0.1, 10)
        model, seconds = timed(partial(problem.model(1e-3).fit, problem.X, problem.y))
        mean = model._fitted.posterior.mean
        grid, rng = mean.grid, np.random.default_rng(0)
        shape = tuple(4 * m + 1 for m in grid.modes)
        transform = partial(
            _bare_transform, grid.phases(problem.X), problem.y + 1j, shape, 3 * mean.eps
        )
        product = partial(
            Toeplitz(rng.random(shape), grid.modes), rng.random((1, *grid.shape))
        )
        run.record(
            kernel=kernel_name(nu),
            N=len(problem.y),
            grid=str(grid),
            fit=seconds,
            bare_finufft=timed(transform)[1],
            plain_read=timed(problem.X.sum)[1] + timed(problem.y.sum)[1],
            toeplitz_product=timed(product)[1],
            bare_fft_pair=timed(
                partial(_bare_fft_pair, rng.random(fft_shape(grid.modes)))
            )[1],
        )
