"""Fit the posterior mean to a tolerance: plan, solve, measure the error, refine.

The plan assumes that y was drawn from the prior. The measurement does not: it
compares the solutions on two nested grids and reads the residual's spectrum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import costs
from .accuracy import Residual, period_error, rounding_error
from .cg import row_dots
from .dataset import Dataset
from .grid import Grid
from .hartley import Array, resize
from .mean import Mean, Spikes
from .planning import Layout, Planner
from .prior import Prior
from .probes import ProbedPrior, Probes
from .resources import Settings, TooLargeError
from .rows import Rows
from .solve import Solution, build_system, carry_over, solve
from .spectrum import Spectrum
from .system import System

# Shares of the tolerance. Their errors add in quadrature.
_PLANNED, _ITERATION = 0.6, 0.35
_COARSE_RATIO = 2.5
_FIRST_GRID = 60_000
_SMALL_GRID = 20_000
_GROWTH = 10
_MAX_SPIKES = 5_000_000
_MAX_ROUNDS = 14


def expected_spread(spectrum: Spectrum, dataset: Dataset, noise: float) -> float:
    """Return the std(y) to plan for: the data's, kept near what the prior expects."""
    expected = np.sqrt(spectrum.variance_over(dataset.design.box.extent) + noise)
    actual = dataset.scaling.unit.min()
    if actual**2 < noise or expected == 0:
        return float(expected or 1.0)
    return float(np.clip(actual, expected / 3, expected * 3))


def plan_mean(
    spectrum: Spectrum,
    dataset: Dataset,
    noise: float,
    settings: Settings,
    roughness: float = 1.0,
) -> Planner:
    """Return the planner for a posterior mean at the user's tolerance."""
    noise = dataset.typical_noise(noise)
    spread = expected_spread(spectrum, dataset, noise)
    # A large mean in y is, to the kernel, like a rough y.
    offset = (
        relative_size(dataset)
        * spread
        / np.sqrt(spread**2 + spectrum.constant + spectrum.stationary_variance)
    )
    target = max(settings.tol, 1e-15) * spread
    return Planner(
        spectrum, dataset.design, noise, settings, target, max(roughness, offset, 1)
    )


def relative_size(dataset: Dataset) -> float:
    """Return the largest RMS of a target over the unit of its tolerance."""
    return max(1.0, float((np.sqrt(dataset.mean_square) / dataset.scaling.unit).max()))


def planned_rung(
    planner: Planner, layout: Layout | None, errors: Array, goal: float
) -> float:
    """Return the rung for an error goal, or a far safer one if that is nearly free."""
    ladder = planner.ladder
    rung = ladder.rung_where(errors, goal)
    if layout is None:
        return rung
    size = planner.grid(layout, rung).size
    for safety in (30, 10, 3):
        safer = ladder.rung_where(errors, goal / safety)
        if planner.grid(layout, safer).size <= max(1.5 * size, 300):
            return safer
    return rung


def wants_spikes(planner: Planner, dataset: Dataset) -> bool:
    """Return whether restoring the tail at the rows allows a much smaller grid."""
    if (
        not isinstance(dataset.source, Rows)
        or dataset.binned
        or len(dataset.source) > _MAX_SPIKES
    ):
        return False
    ladder, goal = planner.ladder, _PLANNED * planner.target
    rung = ladder.rung_where(ladder.errors(spikes=True), goal)
    size = np.prod(np.maximum(2 * ladder.cutoff(rung) * planner.design.box.extent, 1))
    return bool(size > 500 and ladder.value(ladder.at_rows, rung) > goal)


@dataclass(frozen=True)
class _Level:
    """A solved grid."""

    system: System
    solution: Solution
    probed: ProbedPrior
    values: Array
    rung: float
    wanted_noise: float
    spikes: Spikes | None
    at_rows: Array | None

    @property
    def prior(self) -> Prior:
        return self.system.prior


class _Refinement:
    """Solves ever finer grids of one period."""

    def __init__(
        self,
        planner: Planner,
        layout: Layout,
        dataset: Dataset,
        noise: float,
        spikes: bool,
        previous: Mean | None,
    ) -> None:
        self.planner, self.layout, self.dataset = planner, layout, dataset
        self.noise, self.spikes, self.previous = noise, spikes, previous
        self.settings, self.ladder = planner.settings, planner.ladder
        self.errors = self.ladder.errors(spikes)
        self.unit = dataset.scaling.unit
        self.probes: Probes | None = None

    def grid(self, rung: float) -> Grid:
        grid, fixed = self.planner.grid(self.layout, rung), self.dataset.fixed_grid
        return grid.with_modes(np.minimum(grid.modes, fixed.modes)) if fixed else grid

    def predicted(self, rung: float) -> float:
        return self.ladder.value(self.errors, rung)

    def eps(self, rung: float) -> float:
        error = self.settings.tol / relative_size(self.dataset)
        eps = self.planner.transform_tolerance(rung, error)
        if self.dataset.binned:
            noise = self.planner.noise + self.ladder.value(self.ladder.tail, rung)
            eps = min(eps, self.dataset.misfit_tolerance(noise))
        return eps

    def _farthest(self) -> Array:
        """Return how far outside the box to check: a length scale, up to two boxes."""
        spectrum, extent = self.planner.spectrum, self.layout.base.box.extent
        limit = np.full(len(extent), 2 * extent.max())
        if spectrum.slope or not spectrum.atoms.decays.all():
            return limit
        return np.minimum(0.4 / np.maximum(self.ladder.cutoff(0), 1e-300), limit)

    def _start(
        self, system: System, right: Array, below: _Level | None
    ) -> Array | None:
        if below is not None:
            return carry_over(below.solution.weights, below.prior, system, right)
        old = self.previous
        return carry_over(old.weights, old.prior, system, right) if old else None

    def solve(
        self,
        grid: Grid,
        goal: float,
        spare: Grid,
        below: _Level | None = None,
        floor_factor: float = 1.0,
    ) -> _Level:
        """Solve a grid to an iteration error of ``goal``, in the units of ``tol``."""
        dataset, settings = self.dataset, self.settings
        prior = Prior(self.planner.spectrum, grid, self.layout.split)
        rung = self.ladder.rung_of(grid.cutoff)
        nugget = dataset.nugget(prior.tail)
        noise = self.noise
        eps = self.eps(self.ladder.rung_of(spare.cutoff))
        summary = dataset.summary_on(grid, eps, noise, nugget, settings, spare)
        block = below.system.block if below and not dataset.uneven else None
        if below and block and below.system.contrast < 30:
            block = None
        solves = len(self.unit) * (
            1 if below else int(np.clip(spare.size / grid.size, 1, 4))
        )
        system = build_system(prior, summary, noise + nugget, settings, solves, block)
        if floor_factor != 1:
            system = build_system(
                prior, summary, floor_factor * system.noise, settings, solves
            )
        self.probes = self.probes or Probes(self._finest, self._farthest())
        probed = ProbedPrior(prior, self.probes)
        right = system.right_side(summary.projections(dataset.scaling))
        settings.report(f"solve: grid {grid}, dense block of {len(system.block)}")
        solution = solve(
            system,
            right,
            probed,
            goal * self.unit,
            settings,
            self._start(system, right, below),
        )
        spikes = at_rows = None
        if self.spikes:
            rows = dataset.source
            assert isinstance(rows, Rows)
            at_rows = prior.evaluate(solution.weights, rows.X, eps)
            spikes = Spikes.of(
                prior, dataset.scaling.apply(rows.y) - at_rows, rows, noise
            )
            at_rows += spikes.heights
        values = probed(solution.weights)
        return _Level(
            system, solution, probed, values, rung, noise + nugget, spikes, at_rows
        )

    def distance(self, coarse: _Level, fine: _Level) -> tuple[Array, Array]:
        """Return the RMS differences (k,) on the rows and on the probes."""
        if fine.at_rows is not None:
            at_rows = np.mean((fine.at_rows - coarse.at_rows) ** 2, axis=0)
        else:
            change = fine.prior.series(fine.solution.weights)
            change -= resize(
                coarse.prior.series(coarse.solution.weights), fine.prior.grid.modes
            )
            image = fine.system.toeplitz(change).reshape(len(change), -1)
            at_rows = row_dots(change.reshape(len(change), -1), image)
            at_rows = np.abs(at_rows) / fine.system.summary.moments.weight
        between = fine.probed.probes.size(fine.values - coarse.values)
        return np.sqrt(at_rows), between

    def _remaining(self, errors: Array, coarse: _Level, fine: _Level) -> float:
        """Return the fine level's error over its distance from the coarse level."""
        before, after = (self.ladder.value(errors, x.rung) for x in (coarse, fine))
        # Extrapolation converges more slowly than predicted for the interior.
        shrink = np.clip(after / before, 0.05, 0.93) ** 0.8
        return float(shrink / np.sqrt(1 - shrink**2))

    def assess(self, coarse: _Level, fine: _Level) -> tuple[dict[str, float], float]:
        """Return the fine level's error by cause, and the roughness of y."""
        system, weights = fine.system, fine.solution.weights
        design, ladder = self.dataset.design, self.ladder
        residual = Residual(system, weights, self.dataset.scaling)
        ratio = residual.ratio(design.count)
        at_rows, between = self.distance(coarse, fine)
        slowest = ladder.at_rows if self.spikes else self.errors
        compared = np.maximum(
            at_rows * self._remaining(slowest, coarse, fine),
            between * self._remaining(self.errors, coarse, fine),
        )
        from_noise = ladder.value(ladder.from_noise, fine.rung)
        if not self.spikes:
            from_noise = max(from_noise, ladder.value(ladder.at_rows, fine.rung))
        unresolved = residual.unresolved_error(self.planner)
        rounding = rounding_error(system, weights, fine.probed)
        if system.noise > 1.01 * fine.wanted_noise or fine.solution.indefinite:
            # The mean moves with the log of the noise, so measure one decade.
            grid = fine.prior.grid
            noisier = self.solve(grid, self.settings.tol, grid, fine, floor_factor=10)
            decades = np.clip(np.log10(system.noise / fine.wanted_noise), 1, 6)
            rounding = rounding + decades * np.maximum(*self.distance(noisier, fine))
        causes = {
            "grid": np.max([compared, unresolved, 0.7 * from_noise * ratio], axis=0),
            "iterations": fine.solution.error,
            "period": period_error(weights, fine.probed),
            "rounding": rounding + 4e-16 * relative_size(self.dataset) * self.unit,
        }
        if TRACE:
            print(
                "  ",
                fine.prior.grid,
                len(system.block),
                "it",
                coarse.solution.iterations,
                fine.solution.iterations,
                "contrast %.1e" % system.contrast,
                "cmp %.1e unres %.1e noise %.1e pred %.1e seam %.1e round %.1e"
                % tuple(
                    np.max(v / self.unit)
                    for v in (
                        compared,
                        unresolved,
                        from_noise * ratio,
                        self.predicted(fine.rung),
                        causes["period"],
                        rounding,
                    )
                ),
                "eps %.0e" % system.summary.eps,
                self.spikes,
                self.layout.split.basis
                and (self.layout.split.basis.size, len(fine.prior.broad)),
                fine.prior.grid.period.round(2),
            )
        errors = {name: float((e / self.unit).max()) for name, e in causes.items()}
        spread = self.planner.target / self.settings.tol
        return errors, float((ratio * spread / self.unit).max())

    def _coarser(self, grid: Grid) -> Grid:
        error = _COARSE_RATIO * self.predicted(self.ladder.rung_of(grid.cutoff))
        coarse = self.grid(self.ladder.rung_where(self.errors, error))
        fewer = np.maximum(np.array(grid.modes) - 1, self.layout.base.modes)
        return grid.with_modes(np.minimum(coarse.modes, fewer))

    def _spare(self, rung: float, limit: float) -> Grid:
        """Return the grid to summarise on: a larger one where a second pass is dear."""
        grid, design = self.grid(rung), self.dataset.design
        ndim = max(1, np.count_nonzero(grid.modes))
        if (
            self.dataset.binned
            and not self.dataset.has(grid, 1)
            and grid.size < _SMALL_GRID
        ):
            # Variances and likelihoods will have this summary alone to work from.
            roomy = grid.with_modes(np.ceil(np.array(grid.modes) * 3 ** (1 / ndim)))
            if self.planner.bytes_for(roomy) < self.settings.grid_memory / 2:
                return roomy
        error = self.predicted(rung) / 2
        larger = self.grid(min(self.ladder.rung_where(self.errors, error), limit))
        dear = costs.pass_seconds(
            design.count, grid.modes
        ) > 40 * costs.product_seconds(larger.size, ndim)
        return (
            larger
            if dear and larger.covers(grid) and not self.dataset.has(grid, 1)
            else grid
        )

    def run(self, rung: float) -> tuple[Mean, float]:
        """Refine from a rung until the error is met; also return y's roughness."""
        planner, tol, fixed = self.planner, self.settings.tol, self.dataset.fixed_grid
        if fixed:
            limit = self.ladder.rung_of(fixed.cutoff)
        else:
            rung = planner.affordable(self.layout, rung)
            limit = max(rung, planner.highest_rung(self.layout))
        # Past a plateau, such as a term too fine for any grid, more modes buy nothing.
        limit = min(
            limit, self.ladder.rung_where(self.errors, 1.05 * self.predicted(limit))
        )
        rung = min(rung, limit)
        # Start small where the plan is costly: y may well be smoother than the prior.
        first = max(
            _FIRST_GRID, self.dataset.design.count / 4, 2 * self.layout.base.size
        )
        if self.grid(rung).size > 4 * first:
            rung = max(0, planner.highest_rung(self.layout, first))
        grid, spare = self.grid(rung), self._spare(rung, limit)
        self._finest = grid
        coarse: _Level | None = None
        for _ in range(_MAX_ROUNDS):
            # A grid that is only a stepping stone need not be solved to the end.
            expected = self.predicted(rung) * tol / planner.target
            goal = _ITERATION * tol
            if coarse is None:
                coarse = self.solve(
                    self._coarser(grid), 2 * max(goal, 0.1 * expected), spare
                )
            fine = self.solve(grid, max(goal, 0.1 * expected), spare, coarse)
            errors, roughness = self.assess(coarse, fine)
            others = np.hypot(errors["period"], errors["rounding"])
            if fine.solution.iterations >= self.settings.iterations:
                others = max(others, errors["iterations"])
            allowed = max(0.85 * tol, 0.5 * others)
            wanted = (
                self.predicted(fine.rung) * 0.7 * allowed / max(errors["grid"], 1e-300)
            )
            rung = min(
                self.ladder.rung_where(
                    self.errors, min(wanted, self.predicted(fine.rung) / 1.6)
                ),
                planner.highest_rung(self.layout, _GROWTH * max(grid.size, 500)),
                limit,
            )
            larger = grid.with_modes(np.maximum(self.grid(rung).modes, grid.modes))
            if (
                errors["grid"] <= allowed
                or fine.solution.iterations >= self.settings.iterations
                or larger.size <= 1.05 * grid.size
                and (rung >= limit or larger.size == grid.size)
            ):
                if (
                    errors["iterations"] > max(goal, 0.3 * errors["grid"])
                    and others < errors["iterations"]
                ):
                    fine = self.solve(
                        grid, max(goal, 0.3 * errors["grid"]), spare, fine
                    )
                    errors["iterations"] = float(
                        (fine.solution.error / self.unit).max()
                    )
                break
            coarse, grid, spare = fine, larger, self._spare(rung, limit)
            spare = spare if spare.covers(grid) else grid
        mean = Mean(
            planner.spectrum,
            fine.prior.grid,
            self.layout.split,
            fine.solution.weights,
            self.dataset.scaling,
            fine.spikes,
            self.eps(fine.rung) / 3,
            fine.solution.iterations,
            errors,
        )
        vars(mean)["prior"] = fine.prior
        return mean, roughness


TRACE = False


def forecast(
    spectrum: Spectrum, dataset: Dataset, noise: float, settings: Settings
) -> float:
    """Return the rough seconds that a fit takes; infinite if ``tol`` is out of reach."""
    planner = plan_mean(spectrum, dataset, noise, settings)
    errors = planner.ladder.errors(wants_spikes(planner, dataset))
    rung = planned_rung(planner, None, errors, _PLANNED * planner.target)
    layout = planner.layout(rung)
    if planner.affordable(layout, rung) < rung:
        return np.inf
    grid = planner.grid(layout, rung)
    return (
        4e-3
        + 1.6 * planner.seconds(layout, grid)
        + costs.pass_seconds(dataset.design.count, grid.modes)
        + 10 * costs.product_seconds(grid.size, grid.ndim)
    )


def fit_mean(
    spectrum: Spectrum,
    dataset: Dataset,
    noise: float,
    settings: Settings,
    previous: Mean | None = None,
) -> Mean:
    """Return the posterior mean, as near the tolerance as the limits allow.

    Parameters
    ----------
    noise : float
        The noise variance of a row of unit weight, white noise included.
    previous : Mean, optional
        An earlier fit to start from.
    """
    planner = plan_mean(spectrum, dataset, noise, settings)
    spikes = wants_spikes(planner, dataset)
    if spikes:
        dataset = dataset.merged(noise)
        planner = plan_mean(spectrum, dataset, noise, settings)
    best: Mean | None = None
    for _ in range(4):
        errors, goal = planner.ladder.errors(spikes), _PLANNED * planner.target
        try:
            layout = dataset.layout(planner, planned_rung(planner, None, errors, goal))
            refinement = _Refinement(planner, layout, dataset, noise, spikes, previous)
            mean, roughness = refinement.run(
                planned_rung(planner, layout, errors, goal)
            )
        except TooLargeError:
            if best is None:
                raise
            break
        stalled = (
            best is not None
            and mean.error > 0.8 * best.error
            and mean.error > settings.tol
        )
        best = best if best and stalled and best.error < mean.error else mean
        wrapped = mean.errors["period"] / max(
            0.4 * settings.tol, 0.5 * mean.errors["grid"], mean.errors["rounding"]
        )
        rougher = roughness / planner.roughness if layout.split.basis else 0
        if stalled or (wrapped <= 1 and rougher <= 5):
            break
        roughness = planner.roughness * max(3 * wrapped, rougher)
        planner = plan_mean(spectrum, dataset, noise, settings, roughness)
    assert best is not None
    return best
