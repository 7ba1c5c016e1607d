"""The experiments of Greengard, Rachh and Barnett, with their published figures.

Those come from a 6-core 2.6 GHz laptop running MATLAB, so they are context only.
"""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from . import plain
from .equal_error import peer_curves, versus_plain
from .measure import Run, sweep
from .problems import kernel_name, reference, wave

TABLE_WAVES = (
    (3.0,),
    tuple(np.array([3, 6]) / 5**0.5),
    tuple(np.array([3, 9, 6]) / 14**0.5),
)
PANEL_WAVES = ((3.0,), (4.0, 3.0), (2.0, 3.0, 5.0))
# By (nu, dimension): the paper's tolerance, then its (seconds, error) at each size.
TABLE = {
    (np.inf, 1): (1e-4, (0.003, 4.9e-4), (0.016, 3.2e-3), (1.137, 1.3e-3)),
    (np.inf, 2): (1e-4, (0.022, 1.2e-4), (0.063, 9.2e-4), (2.217, 1.8e-3)),
    (np.inf, 3): (1e-3, (0.304, 1.3e-3), (1.060, 3.4e-3), (4.596, 6.9e-3)),
    (0.5, 1): (1e-4, (0.076, 2.0e-3), (0.178, 1.7e-2), (1.577, 6.8e-3)),
    (0.5, 2): (1e-3, (0.353, 1.4e-2), (1.217, 5.8e-2), (4.023, 2.6e-2)),
    (0.5, 3): (5e-3, (1.737, 5.6e-2), (3.201, 1.0e-1), (7.059, 4.6e-2)),
}
# The paper's own EFGP curves, as (log10 error, log10 seconds).
PANELS = {
    (np.inf, 1): [(-2.04, -2.13), (-3.66, -2.23), (-5.58, -2.22), (-8.94, -1.95)],
    (np.inf, 2): [(-1.87, -1.32), (-3.88, -1.29), (-5.78, -0.423), (-7.85, -0.618)],
    (np.inf, 3): [(-2.43, 0.186), (-3.49, 0.184), (-5.45, 0.401), (-7.45, 1.17)],
    (0.5, 1): [
        (-1.42, -1.85),
        (-1.62, -1.24),
        (-2.3, -0.385),
        (-3.26, 0.4),
        (-4.26, 0.948),
    ],
    (0.5, 2): [(-0.951, -1.37), (-1.01, -1.06), (-1.37, -0.0776), (-2.25, 1.64)],
    (0.5, 3): [(-0.942, -0.212), (-1.47, 1.85), (-2.07, 3.49)],
}
PUBLISHED = "published (other hardware)"


def _reference_tol(nu: float, ndim: int, count: int) -> float:
    if np.isinf(nu):
        return 1e-7 if count > 10**5 else 1e-10
    # More digits for these would take the kernel split past 18 GB.
    return 3e-3 if (ndim, count) == (3, 10**7) else 1e-5


def run_table(run: Run) -> None:
    """The 18 rows, against the plain algorithm at the paper's tolerance."""
    for (nu, ndim), (eps, *published) in TABLE.items():
        counts = (10**3,) if run.quick else (10**3, 10**5, 10**7)
        for count, (seconds, error) in zip(counts, published, strict=False):
            problem = wave(
                count, TABLE_WAVES[ndim - 1], nu, 0.3, 20 if run.quick else 60
            )
            truth, doubt = reference(run, problem, _reference_tol(nu, ndim, count))
            run.record(
                kernel=kernel_name(nu),
                d=ndim,
                N=count,
                reference_doubt=doubt,
                **versus_plain(replace(problem, keep_rows=count < 10**7), truth, eps),
                published_seconds=seconds,
                published_error=error,
            )


def run_panels(run: Run) -> None:
    """Time against achieved error for every method, in six panels."""
    patience = 0.05 if run.quick else 2.5
    for (nu, ndim), published in PANELS.items():
        count = 3000 if run.quick else 10**5
        problem = wave(count, PANEL_WAVES[ndim - 1], nu, 0.5, 100 if ndim < 3 else 30)
        truth, doubt = reference(run, problem, _reference_tol(nu, ndim, count))
        if np.isinf(nu):
            tols = 10.0 ** -np.arange(0, 8, 1.5)
            epsilons = 10.0 ** -np.arange(2, 11, 2.0)
        else:
            tols, epsilons = 0.4 / 2.5 ** np.arange(9), 3e-2 / 4.0 ** np.arange(9)
        curves = {
            "efgp-sklearn": sweep(problem.ours, tols, truth, patience, 2 * doubt),
            "plain algorithm": sweep(
                partial(plain.posterior_mean, problem),
                epsilons,
                truth,
                patience / 2,
                2 * doubt,
            ),
        } | peer_curves(run, problem, truth, patience)
        panel = {"kernel": kernel_name(nu), "d": ndim, "reference_doubt": doubt}
        for method, points in curves.items():
            for point in points:
                run.record(**panel, method=method, **asdict(point))
        for error, seconds in [] if run.quick else 10.0 ** np.array(published):
            run.record(**panel, method=PUBLISHED, seconds=seconds, error=error)
    _plot(run)


def _plot(run: Run) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    rows = [row for row in run.rows if "error" in row]
    methods, lines = list(dict.fromkeys(row["method"] for row in rows)), {}
    for axes, (nu, ndim) in zip(
        figure.subplots(2, 3, sharey=True).flat, PANELS, strict=True
    ):
        panel = [r for r in rows if (r["kernel"], r["d"]) == (kernel_name(nu), ndim)]
        for index, method in enumerate(methods):
            points = [
                (r["error"], r["seconds"]) for r in panel if r["method"] == method
            ]
            style = "x:" if method == PUBLISHED else "o-"
            if points:
                lines[method] = axes.loglog(
                    *np.transpose(points), style, color=f"C{index}", ms=4
                )[0]
        axes.invert_xaxis()
        axes.set(title=f"{ndim}-D {kernel_name(nu)}", xlabel="RMS error of the mean")
        axes.set_ylabel("seconds" if ndim == 1 else "")
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=6)
    figure.savefig(run.out / "panels.png", dpi=90)
