"""Solve nested grids of one period, and measure the finer one's error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.rows import Rows
from ..data.summary import Summary
from ..fourier.grid import Grid
from ..fourier.hartley import Array, resize
from ..fourier.toeplitz import peak_cell_weight
from ..kernel.prior import Prior
from ..solver.cg import row_dots
from ..solver.probes import ProbedPrior, Probes
from ..solver.solve import Solution, build_system, carry_over, solve
from ..solver.system import System
from .accuracy import Residual, period_error, rounding_error
from .forecast import Forecast
from .result import Mean, Spikes

# A block that leaves less than this is cheaper to rebuild for a finer grid.
_LASTING_CONTRAST = 30


@dataclass(frozen=True)
class Level:
    """A solved grid, with its values (k, n) on the probes and (n, k) on the rows."""

    system: System
    solution: Solution
    probed: ProbedPrior
    on_probes: Array
    on_rows: Array | None
    spikes: Spikes | None
    rung: float
    floored: float

    @property
    def prior(self) -> Prior:
        """The kernel on this grid."""
        return self.system.prior

    def distance(self, other: Level) -> tuple[Array, Array]:
        """Return the RMS differences (k,) from a coarser level: on rows, on probes."""
        if self.on_rows is not None and other.on_rows is not None:
            squares = np.mean((self.on_rows - other.on_rows) ** 2, axis=0)
        else:
            change = self.prior.series(self.solution.weights)
            theirs = other.prior.series(other.solution.weights)
            change -= resize(theirs, self.prior.grid.modes)
            image = self.system.toeplitz(change).reshape(len(change), -1)
            squares = row_dots(change.reshape(len(change), -1), image)
            squares = np.abs(squares) / self.system.summary.moments.weight
        return np.sqrt(squares), self.probed.probes.size(
            self.on_probes - other.on_probes
        )


@dataclass(frozen=True)
class Assessment:
    """Errors in the units of ``tol``, and how much rougher than the prior y proved."""

    by_cause: dict[str, float]
    on_rows: float
    roughness: float


class Levels:
    """Solves the grids of one forecast; ``first`` sets the spacing of the probes."""

    def __init__(self, plan: Forecast, first: Grid, previous: Mean | None) -> None:
        self.plan, self.previous = plan, previous
        self.planner, self.dataset = plan.planner, plan.dataset
        self.settings, self.ladder = plan.planner.settings, plan.planner.ladder
        self.unit, self._most_iterations = plan.dataset.scaling.unit, 0
        self.probes = Probes(first, None if self.planner.interior else self._farthest())

    def _farthest(self) -> Array:
        """Return how far outside the box to check: a length scale, up to two boxes."""
        spectrum, extent = self.planner.spectrum, self.dataset.design.box.extent
        limit = np.full(len(extent), 2 * extent.max())
        if spectrum.slope or not spectrum.atoms.decays.all():
            return limit
        return np.minimum(0.4 / np.maximum(self.ladder.cutoff(0), 1e-300), limit)

    def eps(self, grid: Grid) -> float:
        """Return the NUFFT tolerance for a grid."""
        rung, dataset = self.ladder.rung_of(grid.cutoff), self.dataset
        eps = self.planner.transform_tolerance(
            rung, self.settings.tol / dataset.relative_size
        )
        if not dataset.binned:
            return eps
        # The likelihood will have this summary alone to work from.
        noise = self.planner.noise + self.ladder.value(self.ladder.tail, rung)
        return min(eps, dataset.misfit_tolerance(noise))

    def summary(self, grid: Grid, spare: Grid, nugget: float) -> Summary:
        """Return the summary on a grid; a new pass is made on ``spare``."""
        eps, noise = self.eps(spare), self.plan.noise
        return self.dataset.summary_on(grid, eps, noise, nugget, self.settings, spare)

    def solve(
        self,
        grid: Grid,
        spare: Grid,
        goal: float,
        below: Level | None = None,
        least_noise: float = 0.0,
    ) -> Level:
        """Solve a grid to an iteration error of ``goal``, in the units of ``tol``."""
        dataset, settings, interior = self.dataset, self.settings, self.planner.interior
        same = below.prior if below else None
        prior = Prior(self.planner.spectrum, grid, self.plan.layout.split, like=same)
        nugget = dataset.nugget(prior.tail)
        summary, noise = self.summary(grid, spare, nugget), self.plan.noise + nugget
        block = None
        if (
            below
            and not dataset.uneven
            and (
                below.system.contrast > _LASTING_CONTRAST
                or (interior and below.system.contrast > 1)
            )
        ):
            block = below.system.block
        solves = len(self.unit) * (
            1 if below else np.clip(spare.size / grid.size, 1, 4)
        )
        system = build_system(
            prior, summary, max(noise, least_noise), settings, solves, block, interior
        )
        right = system.right_side(summary.projections(dataset.scaling))
        start = None
        if below:
            start = carry_over(below.solution.weights, below.prior, system, right)
        elif self.previous:
            start = carry_over(
                self.previous.weights, self.previous.prior, system, right
            )
        settings.report(f"solve: grid {grid}, dense block of {len(system.block)}")
        probed = ProbedPrior(prior, self.probes, summary.eps / 3)
        least = 0 if interior else self._most_iterations // 3
        solution = solve(
            system, right, probed, goal * self.unit, settings, start, least
        )
        self._most_iterations = max(self._most_iterations, solution.iterations)
        spikes = on_rows = None
        if self.plan.spikes:
            rows = dataset.source
            assert isinstance(rows, Rows)
            on_rows = prior.evaluate(solution.weights, rows.X, self.eps(grid))
            residuals = dataset.scaling.apply(rows.y) - on_rows
            spikes = Spikes.of(prior, residuals, rows, self.plan.noise)
            on_rows += spikes.heights
        rung, values = self.ladder.rung_of(grid.cutoff), probed(solution.weights)
        return Level(
            system,
            solution,
            probed,
            values,
            on_rows,
            spikes,
            rung,
            system.noise / noise,
        )

    def _remaining(self, errors: Array, coarse: Level, fine: Level) -> float:
        """Return the fine level's error over its distance from the coarse level."""
        before, after = (self.ladder.value(errors, x.rung) for x in (coarse, fine))
        # Edges and gaps converge more slowly than is predicted for the bulk.
        shrink = np.clip(after / before, 0.05, 0.93) ** 0.8
        return float(shrink / np.sqrt(1 - shrink**2))

    def unresolved_factor(self, coarse: Level, fine: Level) -> float:
        """Return by how much two grids understate the error, if both are too coarse.

        While the dropped variance exceeds the noise of the most precise rows, it hides
        what those rows tell, and each further grid moves the mean about as much as
        the last. Those moves add somewhere between in quadrature and in line.
        """
        summary, grid = fine.system.summary, fine.prior.grid
        precision = peak_cell_weight(summary.density, grid.modes) / self.plan.noise
        step = np.log(max(coarse.prior.tail / (fine.prior.tail + 1e-300), 2))
        return float((1 + np.log1p(fine.prior.tail * precision) / step) ** 0.6)

    def _truncation(
        self, coarse: Level, fine: Level, residual: Residual
    ) -> tuple[Array, Array]:
        """Return the error (k,) from the dropped modes: on the rows, and anywhere."""
        ladder, errors, spikes = self.ladder, self.plan.errors, self.plan.spikes
        on_rows, on_probes = fine.distance(coarse)
        on_rows *= self._remaining(ladder.at_rows if spikes else errors, coarse, fine)
        on_probes *= self._remaining(errors, coarse, fine)
        # Without a coarser grid to compare with, the prediction has to stand.
        alone = coarse.prior.grid.modes == fine.prior.grid.modes
        floor = (
            errors
            if alone
            else np.maximum(ladder.from_noise, ladder.at_rows * (not spikes))
        )
        from_noise = 0.7 * ladder.value(floor, fine.rung) * residual.ratio
        unresolved = residual.unresolved_error(self.planner)
        on_rows = np.max([on_rows, from_noise, unresolved], axis=0)
        return on_rows, np.maximum(on_rows, on_probes)

    def _rounding(self, fine: Level) -> tuple[Array, Array]:
        """Return the error (k,) from rounding: on the rows, and anywhere."""
        system, grid = fine.system, fine.prior.grid
        error = rounding_error(
            system, fine.solution.weights, fine.probed, self.settings.tol * self.unit
        )
        on_rows = 4e-16 * self.dataset.relative_size * self.unit
        error += on_rows
        if fine.floored > 1.01 or fine.solution.indefinite:
            # The mean moves with the log of the noise, so measure one decade.
            noisier = self.solve(grid, grid, self.settings.tol, fine, 10 * system.noise)
            decades = np.clip(np.log10(fine.floored), 1, 6)
            moves = fine.distance(noisier)
            on_rows, error = (
                on_rows + decades * moves[0],
                error + decades * np.maximum(*moves),
            )
        return on_rows, error

    def assess(self, coarse: Level, fine: Level) -> Assessment:
        """Measure the fine level's error."""
        weights, planner = fine.solution.weights, self.planner
        residual = Residual(
            fine.system, weights, self.dataset.scaling, planner.design.count
        )
        truncation, rounding = (
            self._truncation(coarse, fine, residual),
            self._rounding(fine),
        )
        on_rows = np.linalg.norm(
            [truncation[0], rounding[0], fine.solution.error_on_rows], axis=0
        )
        causes = {
            "grid": truncation[1],
            "iterations": fine.solution.error,
            "period": period_error(weights, fine.probed, seam=not planner.interior),
            "rounding": rounding[1],
        }
        errors = {name: float((e / self.unit).max()) for name, e in causes.items()}
        spread = planner.target / self.settings.tol
        roughness = float((residual.ratio * spread / self.unit).max())
        return Assessment(errors, float((on_rows / self.unit).max()), roughness)
