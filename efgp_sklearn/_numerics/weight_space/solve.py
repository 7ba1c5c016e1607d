"""Solve eq. 8 on one grid (step 4 of Algorithm 6), until the mean has settled."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError

from ..data.summary import Summary
from ..fourier import costs
from ..fourier.hartley import Array, resize
from ..kernel.prior import Prior
from ..solver.cg import ConjugateGradients, row_dots
from ..support import progress
from ..support.budget import Budget
from ..support.resources import Settings
from .checkpoints import PriorAtCheckpoints
from .system import DenseBlock, System, cheapest_block_size, strongest_modes

# The relative error of a Toeplitz product in double precision.
_ROUNDING = 4e-16
# The share of its steps so far that a solve takes between two looks at its error.
_STRIDE = 1 / 8


def noise_floor(prior: Prior, weight: float) -> float:
    """Return the noise variance below which rounding would make A indefinite."""
    largest = prior.peak
    if prior.low_rank and prior.low_rank.rank > 1:
        largest = max(largest, float(np.square(prior.low_rank.coefficients[1]).sum()))
    return max(_ROUNDING * weight * largest, 1e-200)


def factor_block(
    prior: Prior,
    summary: Summary,
    noise: float,
    positions: Array,
    coupling: Array | None = None,
) -> DenseBlock:
    """Factor the block, raising the noise as far as double precision demands."""
    noise = max(noise, noise_floor(prior, summary.moments.weight))
    for _ in range(20):
        try:
            return DenseBlock(
                prior, summary.toeplitz_vector, noise, positions, coupling
            )
        except LinAlgError:
            noise *= 10
    raise LinAlgError(
        "The kernel's variance is too large for this noise level in double precision. "
        "Increase alpha or sigma, or centre and scale X and y."
    )


def build_system(
    prior: Prior,
    summary: Summary,
    noise: float,
    settings: Settings,
    solves: float,
    block: DenseBlock | None = None,
    interior: bool = False,
    budget: Budget | None = None,
    coupling: Array | None = None,
) -> System:
    """Return the system, reusing a block if it fits; the noise may come out higher."""
    budget = budget or Budget()
    noise = max(noise, noise_floor(prior, summary.moments.weight))
    if not (
        block and 0.5 < block.noise / noise < 2 and block.positions(prior) is not None
    ):
        size = cheapest_block_size(
            prior,
            summary.toeplitz_vector,
            noise,
            solves,
            settings.grid_memory,
            interior,
        )
        budget.spend(float(costs.factor_seconds(size)))
        block = factor_block(
            prior, summary, noise, strongest_modes(prior, size), coupling
        )
        noise = block.noise
    budget.begin_solve()
    return System(prior, summary, noise, block, coupling)


def carry_over(
    weights: Array, old: Prior, system: System, right: Array
) -> Array | None:
    """Return a start for a system from another prior's weights, if periods match."""
    new = system.prior
    if not np.array_equal(old.grid.period, new.grid.period):
        return None
    modal = weights[:, : old.grid.size].reshape(-1, *old.grid.shape)
    if old.spectrum is not new.spectrum:
        # The data fix the function, so rescale its weights to the new prior.
        modal = resize(modal * old.amplitudes, new.grid.modes)
        modal /= np.maximum(new.amplitudes, resize(old.amplitudes, new.grid.modes) / 3)
    start = np.zeros_like(right)
    start[:, : new.grid.size] = resize(modal, new.grid.modes).reshape(len(weights), -1)
    if old.partition is new.partition:
        start[:, new.grid.size :] = weights[:, old.grid.size :]
    else:
        residual = (right - system(start))[:, system.positions]
        start[:, system.positions] += system.block.solve(residual)
    return start


class WeightSpaceSolve(ConjugateGradients):
    """A solve of eq. 8, whose preconditioner comes with a bound."""

    def __init__(
        self, system: System, right: Array, start: Array | None = None
    ) -> None:
        super().__init__(system, right, start, system.precondition)
        self._system = system

    def energy_bound(self) -> Array:
        """Return a bound (k,) on the squared energy norm of the error.

        It is ``r' inverse(P) r`` over the least eigenvalue of the preconditioned A.
        """
        return np.abs(self.energy) * 2 * (1 + self._system.edge_snr)

    def recent_gain(self, steps: int) -> Array:
        """Return the squared energy norm (k,) of the change over the last steps."""
        return np.sum(self.gains[-steps:], axis=0)

    def run_to_energy(
        self, allowed: Array | float, most_steps: int, budget: Budget | None = None
    ) -> bool:
        """Iterate until the squared energy error seems below ``allowed``."""

        def shortfall(steps: int) -> Array:
            error = self.energy_bound()
            if self.iterations >= (window := max(8, self.iterations // 3)):
                error = np.minimum(error, self.recent_gain(window))
            if budget and not self.resting.all():
                seconds = np.count_nonzero(~self.resting) * self._system.step_seconds
                ratio = np.sqrt((error / allowed)[~self.resting].max())
                budget.iterated(steps, seconds, ratio, most_steps)
            return error / allowed

        self.resting |= self.energy_bound() <= allowed
        return self.run(shortfall, most_steps, _STRIDE)


@dataclass(frozen=True)
class Solution:
    """Weights (k, size), and the errors (k,) that the iteration left in the mean."""

    weights: Array
    iterations: int
    error: Array
    error_on_rows: Array
    indefinite: bool


def solve(
    system: System,
    right: Array,
    at_checkpoints: PriorAtCheckpoints,
    allowed: Array,
    settings: Settings,
    budget: Budget,
    start: Array | None = None,
    least_iterations: int = 0,
) -> Solution:
    """Iterate until the mean's error on the checkpoints is below ``allowed`` (k,).

    The residual is no guide: in gaps and outside the box a large error leaves
    almost none. The change over the last third of the iterations is, once the
    energy norm shows that those slow directions have been reached. After a warm
    start they take about as long to reach again, hence ``least_iterations``.
    """
    cg = WeightSpaceSolve(system, right, start)
    spectrum = system.prior.spectrum
    spread = spectrum.stationary_variance + 1e-300
    # In a gap A is noise * I, so an error of energy E changes the mean by about
    # sqrt(v E / noise), for the variance v of the modes that it lies in. Those are the
    # strongest outside the dense block, and the block's own as far as they couple.
    edge = system.edge_variance
    exposure = max(10 * edge, 0.3 * np.sqrt(edge * system.prior.peak))
    if interior := at_checkpoints.checkpoints.checked_margin is not None:
        # Where data are everywhere, the energy norm bounds the error itself.
        blurred = system.noise + edge * len(system.block)
        exposure = min(exposure, 10 * blurred / system.summary.moments.weight)
    history = deque([(0, cg.solution.copy())])
    error = np.full(len(right), np.inf)
    grid, bar = system.prior.grid, progress.bar("solve")
    bar.advance(0, f"{grid} modes")

    def shortfall(steps: int) -> float:
        bar.advance(steps)
        error[:] = np.sqrt(spread * cg.energy_bound() / system.noise)
        if (error <= allowed).all():
            return 0.0
        while len(history) > 1 and history[1][0] <= 2 * cg.iterations // 3 - 1:
            history.popleft()
        since, earlier = history[0]
        history.append((cg.iterations, cg.solution.copy()))
        gain = cg.recent_gain(cg.iterations - since)
        if interior:
            # The term noise * |change|**2 is mostly in the padding, so leave it out.
            moved = cg.solution - earlier
            gain = np.maximum(gain - system.noise * row_dots(moved, moved), 0.01 * gain)
        hidden = np.sqrt(exposure * gain / system.noise)
        last = cg.iterations >= settings.iterations or cg.indefinite
        if last or (cg.iterations >= least_iterations and (hidden <= allowed).all()):
            change = at_checkpoints(cg.solution - earlier)
            change = at_checkpoints.checkpoints.size(change)
            np.minimum(error, np.maximum(change, hidden), out=error)
        if (error > allowed).any():
            ratio = (np.minimum(error, hidden) / allowed).max()
            seconds = len(right) * system.step_seconds
            budget.iterated(steps, seconds, ratio, settings.iterations)
            if cg.iterations > 8:
                settings.report(f"solve: iteration {cg.iterations}, {ratio:.2g} x goal")
        return float((error / allowed).max())

    cg.run(shortfall, settings.iterations, _STRIDE)
    # The energy norm bounds the sum of squares over the rows.
    energy = np.minimum(cg.energy_bound(), 10 * cg.recent_gain(1 + cg.iterations // 3))
    on_rows = np.minimum(error, np.sqrt(energy / system.summary.moments.weight))
    return Solution(cg.solution, cg.iterations, error, on_rows, cg.indefinite)
