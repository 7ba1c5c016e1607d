"""Choose the period, the split into short and broad atoms, and the modes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import gamma, prod
from typing import Any

import numpy as np
from scipy import special

from .. import costs
from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, rank_of, size_of
from ..kernel.broad import BasisSize
from ..kernel.prior import Split
from ..kernel.spectrum import Spectrum
from ..resources import Settings, TooLargeError, format_bytes
from .ladder import Design, Ladder

MAX_DIMENSIONS = 5
_MAX_BASIS = 3000
_MAX_TERMS = 260
_MAX_MODES = 1e15
_DISTINCT_SCALES = 300
# Polynomials continue to short Fourier series only across a margin this wide.
_BROAD_MARGIN = 0.15
_WRAP_SHARE = 0.2
_NOT_WORTH_SPLITTING = 0.012


def require_few_dimensions(box: Box) -> None:
    """Raise if a grid over the box would have too many axes."""
    if (count := box.active.sum()) > MAX_DIMENSIONS:
        raise TooLargeError(
            f"The Fourier path takes at most {MAX_DIMENSIONS} features that vary; X "
            f"has {count}: the grid grows exponentially with them. Select fewer "
            "features, or reduce them with PCA."
        )


@dataclass(frozen=True)
class Layout:
    """A period with the fewest modes that its split needs, and that split."""

    base: Grid
    split: Split


class Planner:
    """Plans grids for one kernel, design and noise level.

    Parameters
    ----------
    target : float
        The RMS error allowed, in the kernel's units.
    roughness : float
        How much larger than the prior predicts the data's dual weights are.
    interior : bool
        Whether the result need only hold in a box that the data fill.
    keep_margin : bool
        Whether to pad for the outside all the same, for want of a second pass.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        design: Design,
        noise: float,
        settings: Settings,
        target: float,
        roughness: float = 1.0,
        interior: bool = False,
        keep_margin: bool = False,
        ladder: Ladder | None = None,
    ) -> None:
        require_few_dimensions(design.box)
        self.spectrum, self.design, self.noise = spectrum, design, noise
        self.settings, self.target, self.roughness = settings, target, roughness
        self.interior, self.keep_margin = interior, keep_margin
        self.ladder = ladder or Ladder(spectrum, design, noise)
        self._box = design.box
        atoms = spectrum.atoms
        self._scales = 1 / np.sqrt(np.maximum(atoms.rates, 1e-200))
        self._allowed = _WRAP_SHARE * target / roughness
        # Most of a mixture's atoms are negligible even at the greatest leverage.
        excess = atoms.weights * np.sqrt(2 * design.weight / noise) / self._allowed
        live = excess >= 0.1
        leverage = self._leverage(self._scales[live], atoms.shifts[live] > 0)
        excess[live] = atoms.weights[live] * leverage / self._allowed
        self._negligible = excess < 0.1
        # Seen from inside, the nearest copy of the data is two margins away.
        share = 0.5 if interior and not keep_margin else 1.0
        sigmas = share * np.sqrt(2 * np.log(np.maximum(excess, 3)))
        self._reach = (sigmas * ~self._negligible)[:, None] * self._scales
        self._reach[:, ~self._box.active] = 0
        self._other_reach = np.zeros(spectrum.ndim)
        for term in spectrum.densities:
            leverage = min(np.sqrt(design.weight / noise), 1e3 / np.sqrt(target))
            reach = share * term.reach(self._allowed / leverage)
            self._other_reach = np.maximum(self._other_reach, reach)

    @property
    def significant(self) -> Array:
        """Which atoms are large enough to matter."""
        return ~self._negligible

    def changed(self, **changes: Any) -> Planner:
        """Return a planner with some arguments replaced."""
        names = ["spectrum", "design", "noise", "settings", "target", "roughness"]
        names += ["interior", "keep_margin"]
        if not changes.keys() & {"spectrum", "design", "noise"}:
            names.append("ladder")
        return Planner(**{name: getattr(self, name) for name in names} | changes)

    def _leverage(self, scales: Array, seasonal: Array | bool) -> Array:
        """Return the size of the dual weights, summed over cells of these scales.

        Noise damps them, and so does the kernel's variance in the next octave, which
        says nothing about the frequency of a seasonal atom.
        """
        cutoffs = np.where(self._box.active, 0.5 / scales, np.inf)
        which: Any = slice(None)
        if len(cutoffs) > _DISTINCT_SCALES:
            # Each tail sums over all atoms, so those within half an octave share one.
            steps = np.round(2 * np.log2(cutoffs))
            steps, which = np.unique(steps, axis=0, return_inverse=True)
            cutoffs, which = 2 ** (steps / 2), which.ravel()
        octave = (self.spectrum.tail(cutoffs) - self.spectrum.tail(2 * cutoffs))[which]
        finer = np.where(seasonal, 0, np.maximum(octave, 0))
        weight = self.design.weight_within(2 * scales) + self.design.mean_weight
        floor = 1e-17 * self.spectrum.stationary_variance + 1e-300
        return 1 / np.sqrt(finer + self.noise / weight + floor)

    def basis_size(self, broad: Array, period: Array) -> BasisSize:
        """Return the basis that these atoms (a,) and the trend need."""
        atoms, extent = self.spectrum.atoms[broad], self._box.extent
        active = self._box.active
        finest = np.minimum(self._scales[broad].min(axis=0, initial=np.inf), extent / 8)
        leverage = float(
            self._leverage(
                np.where(active, finest, 1.0)[None], bool(atoms.shifts.any())
            )[0]
        )
        allowed = 0.3 * self._allowed / leverage
        variance = float(atoms.weights.sum())
        trend = self.spectrum.slope * float(extent @ extent)
        eps = np.clip(0.1 * allowed / max(variance + trend, 1e-300), 1e-13, 1e-4)
        eps = 10 ** np.floor(np.log10(eps))
        sigmas = np.sqrt(2 * np.log(np.maximum(atoms.weights / allowed, 1)))
        degrees = np.arange(_MAX_TERMS + 1)[:, None]
        # Polynomials also make up the gap between an atom's frequency and its carrier.
        gap = np.pi * extent[0] / period[0] / 2
        errors = 2 * variance * np.abs(special.jv(np.arange(1, 17), gap))
        detuning = (1 + np.count_nonzero(errors > allowed)) * bool(atoms.shifts.any())
        terms, envelope = np.ones(len(extent), int), np.zeros(len(extent), int)
        for axis in np.flatnonzero(active):
            spread = atoms.rates[:, axis] * extent[axis] ** 2 / 4
            # The variance of a Gaussian's Chebyshev coefficients is a Bessel function.
            enough = int(min(3 + 9 * np.sqrt(spread.max(initial=0)) + 25, _MAX_TERMS))
            dropped = np.sqrt(special.ive(degrees[:enough], spread)) @ atoms.weights
            above = int(np.sum(dropped > allowed))
            terms[axis] = max(2, above) + detuning
            if above == _MAX_TERMS:
                terms[axis] = _MAX_BASIS + 1
            band = (sigmas * atoms.widths[:, axis]).max(initial=0) * period[axis]
            rate = -2 * np.log(np.tan(np.pi * extent[axis] / (4 * period[axis])))
            settling = np.log(1 / eps) / rate
            envelope[axis] = min(max(band, settling, 0.6 * (band + settling)) + 2, 1e6)
        carriers = np.unique(np.r_[0, np.round(atoms.shifts * period[0])]).astype(int)
        return BasisSize(
            tuple(terms.tolist()),
            tuple(envelope.tolist()),
            tuple(carriers.tolist()),
            float(eps),
            0.3 * allowed**2 / max(variance, 1e-300),
        )

    def layout_on(self, period: Array) -> Layout | None:
        """Return the split for a given period, or None if it cannot hold the kernel."""
        active = self._box.active
        base = Grid(self._box, period, tuple(active.astype(int).tolist()))
        margin = base.margin * (1 + 1e-9)
        if (self._other_reach > margin).any():
            return None
        lines = ~self.spectrum.atoms.decays
        broad = ((self._reach > margin).any(axis=1) | lines) & ~self._negligible
        # The copies of an atom wider than the margin would pile up.
        wide = (self._scales > 2 * margin).any(axis=1) | lines
        short = ~broad & ~(self._negligible & wide)
        if not (broad.any() or self.spectrum.slope):
            return Layout(base, Split(short, broad, None))
        if (margin < 0.99 * _BROAD_MARGIN * self._box.extent).any():
            return None
        # An atom can be negligible for the mean only because a broad one dwarfs it.
        broad |= ~short & (self.spectrum.atoms.shifts == 0)
        basis = self.basis_size(broad, period)
        if basis.size > min(_MAX_BASIS, costs.largest_block(self.settings.grid_memory)):
            return None
        return Layout(base.with_modes(basis.modes), Split(short, broad, basis))

    def period_for(self, margin: Array) -> Array:
        """Return the period that leaves a margin (d,) on each side of the box."""
        extent = self._box.extent
        margin = np.maximum(np.maximum(margin, self._other_reach), 1e-3 * extent)
        return np.where(self._box.active, extent + 2 * margin, 1.0)

    def _candidates(self) -> Iterator[Layout]:
        """Yield layouts that treat ever narrower atoms as broad."""
        extent, active = self._box.extent, self._box.active
        atoms = self.spectrum.atoms
        widths = (self._scales[:, active] / extent[active]).min(axis=1, initial=1e100)
        eligible = atoms.decays & ~self._negligible
        narrowest = (1 / 100, 1 / 30, 1 / 6, 1 / 2, 1.0)[max(active.sum() - 1, 0)]
        limits = [np.inf, *(narrowest * 1.5 ** np.arange(9, -1, -1))]
        seen = set()
        for limit in limits:
            short = eligible & (widths < limit)
            if (count := int(short.sum())) in seen:
                continue
            seen.add(count)
            margin = self._reach[short].max(axis=0, initial=0)
            if count < (~self._negligible).sum() or self.spectrum.slope:
                least = _BROAD_MARGIN if count else 0.5
                margin = np.maximum(margin, least * extent)
            if layout := self.layout_on(self.period_for(margin)):
                yield layout

    def loses_digits(self, layout: Layout) -> bool:
        """Return whether rounding would spoil the broad part outside the box."""
        basis, atoms = layout.split.basis, self.spectrum.atoms[layout.split.broad]
        if basis is None:
            return False
        varying = np.minimum(1, atoms.rates @ self._box.extent**2) @ atoms.weights
        return bool(basis.negligible < 1e-18 * varying)

    def layout(self, rung: float) -> Layout:
        """Return the cheapest layout for a grid at this rung."""
        best, least = None, np.inf
        for layout in self._candidates():
            penalty = 30 if self.loses_digits(layout) else 1
            seconds = penalty * self.seconds(layout, self.grid(layout, rung))
            if seconds < least:
                best, least = layout, seconds
            # Narrower splits cost ever more to set up, and weighing them takes time.
            if least < _NOT_WORTH_SPLITTING or (
                layout.split.basis and self._setup_seconds(layout) > least
            ):
                break
        if best is None:
            raise TooLargeError(
                "The kernel's periodic terms need too many dense features. Use a "
                "longer length scale in them, or raise max_memory."
            )
        return best

    def grid(self, layout: Layout, rung: float) -> Grid:
        """Return the grid that reaches a rung."""
        needed = np.ceil(self.ladder.cutoff(rung) * layout.base.period - 0.5)
        modes = np.maximum(np.minimum(needed, _MAX_MODES), layout.base.modes)
        return layout.base.with_modes(modes)

    def _blocks(self, grid: Grid) -> tuple[Array, Array]:
        """Return the dense blocks that fit in memory, and the SNR that each leaves."""
        active, size = self._box.active, float(grid.size)
        ndim = max(1, int(active.sum()))
        ball = np.pi ** (ndim / 2) / gamma(ndim / 2 + 1)
        counts = ball * np.prod((self.ladder.cutoffs * grid.period)[:, active], axis=1)
        largest = min(size, costs.largest_block(self.settings.grid_memory))
        blocks = np.minimum(costs.BLOCK_SIZES, largest)
        logs = np.interp(blocks, counts, np.log(self.ladder.snr + 1e-300), right=-700)
        return blocks, np.exp(logs) * (blocks < size)

    def iterations(self, grid: Grid) -> float:
        """Return the rough number of iterations with the largest dense block."""
        return float(costs.iterations(self._blocks(grid)[1]).min())

    def seconds(self, layout: Layout, grid: Grid) -> float:
        """Return the rough time of a solve."""
        size, ndim = float(grid.size), rank_of(grid.modes)
        blocks, contrasts = self._blocks(grid)
        solve = costs.solve_seconds(
            blocks, contrasts, size, ndim, self.design.targets, self.interior
        )
        return float(solve.min() + self._setup_seconds(layout))

    def _setup_seconds(self, layout: Layout) -> float:
        """Return the rough time to make the broad features and couple them."""
        if (basis := layout.split.basis) is None:
            return 0.0
        ndim = rank_of(basis.modes)
        product = 1.2e-8 * 2**ndim * max(size_of(basis.modes), 1000)
        return float(5e-3 + basis.size * (0.5 * product + 1e-5) + 2e-8 * basis.size**2)

    def transform_tolerance(self, rung: float, error: float) -> float:
        """Return the NUFFT tolerance for a relative error in the mean.

        A NUFFT's error acts like a row smeared over a few cells of its grid, so it
        is amplified by the kernel's variance at that scale over the noise.
        """
        ladder, design = self.ladder, self.design
        cutoff = np.where(self._box.active, ladder.cutoff(rung), np.inf)
        smeared = self.spectrum.tail(cutoff[None] / 4)[0] * design.mean_weight
        noise = self.noise + ladder.value(ladder.tail, rung) * design.mean_weight
        crowd = max(
            1, design.weight_within(0.5 / cutoff[None] + 1e-300)[0] / design.mean_weight
        )
        amplification = 1 + self.roughness * crowd**0.25 * smeared / max(noise, 1e-150)
        return float(np.clip(0.03 * error / amplification, 1e-15, 1e-3))

    def bytes_for(self, grid: Grid) -> float:
        """Return the memory that a grid needs beside its dense block."""
        return costs.grid_bytes(grid.modes, self.design.targets)

    def highest_rung(self, layout: Layout, size: float = np.inf) -> float:
        """Return the last rung within the memory limit and ``size`` modes, or -1."""
        memory = 2 / 3 * self.settings.grid_memory

        def fits(rung: float) -> bool:
            grid = self.grid(layout, rung)
            return grid.size <= size and self.bytes_for(grid) <= memory

        low, high = 0.0, self.ladder.top
        if not fits(low):
            return -1.0
        if fits(high):
            return high
        for _ in range(12):
            middle = (low + high) / 2
            low, high = (middle, high) if fits(middle) else (low, middle)
        return low

    def affordable(self, layout: Layout, rung: float) -> float:
        """Return the rung, lowered to fit in memory; raise if nothing useful fits."""
        wanted = self.grid(layout, rung)
        if self.bytes_for(wanted) <= 2 / 3 * self.settings.grid_memory:
            return rung
        best = self.highest_rung(layout)
        tail = self.ladder.value(self.ladder.tail, best)
        if best >= 0 and tail <= 0.5 * self.spectrum.stationary_variance:
            return best
        if best < 0 and layout.split.basis and self.grid(layout, 0).size < 2 * layout.base.size:
            raise TooLargeError(
                "No useful Fourier grid fits in memory: the kernel's long-range part "
                f"alone needs {format_bytes(1.5 * self.bytes_for(layout.base))} in "
                f"{self._box.active.sum()} dimensions, and max_memory allows "
                f"{format_bytes(self.settings.grid_memory)}. Raise max_memory or tol."
            )
        count = prod(float(n) for n in wanted.shape)
        raise TooLargeError(
            "No useful Fourier grid fits in memory: the kernel's length scale is too "
            f"short for a box of sides {np.array2string(self._box.extent, precision=3)}"
            f" in {self._box.active.sum()} dimensions. It needs about {count:.2g} modes"
            f" ({format_bytes(1.5 * self.bytes_for(wanted))}), and max_memory allows "
            f"{format_bytes(self.settings.grid_memory)}. Check that the length scale is"
            " in the units of X, use a longer one, drop far outliers or features from "
            "X, or raise max_memory."
        )
