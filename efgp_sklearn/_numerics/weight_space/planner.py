"""Choose the period, the modes, and which Gaussians are on the grid or low-rank.

A grid of period P (the paper's 1 / h) adds copies of the kernel at distance P: the
aliasing error of eq. 23. The mean feels it times the dual weights alpha, so a Gaussian
of weight w and scale s needs a margin of ``s sqrt(2 log(w |alpha| / allowed error))``
around the box. One that would need too wide a margin goes to the low-rank part.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import gamma, prod
from typing import Any

import numpy as np
from scipy import special

from ..data.geometry import DataGeometry
from ..fourier import costs
from ..fourier.grid import Box, Grid
from ..fourier.hartley import Array, n_active_dims, size_of
from ..kernel.low_rank import BasisSize
from ..kernel.prior import Partition
from ..kernel.spectrum import Spectrum
from ..plan.truncation import TruncationTable
from ..support.resources import Settings, TooLargeError, format_bytes

MAX_DIMENSIONS = 5
# The low-rank basis joins the preconditioner's dense block; this many take a second.
_MAX_BASIS = 3000
# Past this degree, a polynomial's Fourier series is no longer short.
_MAX_TERMS = 260
# Keeps absurd grids within integers until they are refused.
_MAX_MODES = 1e15
# More Gaussians than this share their estimates of the dual weights.
_DISTINCT_SCALES = 300
# Polynomials continue to short Fourier series only across a margin this wide.
_LOW_RANK_MARGIN = 0.15
# Weeks and years of 365.25 days meet after 28 years.
_MOST_SEASONS = 28
# The share of the allowed error that goes to aliasing.
_WRAP_SHARE = 0.2
# Fitted so that the measured error of cell moments stays under half of the allowed one,
# on lattices, clusters and gaps. A likelihood also needs it small beside the noise.
_CELLS_AT_EDGES, _CELLS_IN_GAPS, _CELL_NOISE_SHARE = 0.5, 0.22, 0.05
# Below this share of the allowed error, truncation decides the likelihood's anyway.
_CELL_TRUNCATION_SHARE = 0.3
# Up to this variance over the noise, that share also covers extrapolation.
_SAFE_SNR = 1e4
# A solve of fewer seconds than this is quicker than weighing further layouts.
_NOT_WORTH_SPLITTING = 0.012


def require_few_dimensions(box: Box) -> None:
    """Raise if a grid over the box would have too many axes."""
    if (count := box.active.sum()) > MAX_DIMENSIONS:
        raise TooLargeError(
            f"The Fourier path takes at most {MAX_DIMENSIONS} features that vary; X "
            f"has {count}: the grid grows exponentially with them. Select fewer "
            "features, reduce them with PCA, or give the others a linear effect, as in "
            "Columns(Matern(), [0, 1]) + Columns(DotProduct(), others). LonLat counts "
            "as three."
        )


def _is_whole(cycles: Array) -> Array:
    return np.abs(cycles - np.round(cycles)) <= 1e-11 * cycles


def _common_period(frequencies: Array) -> float:
    """Return the least period of some waves, or zero if they have no short one."""
    if not len(frequencies):
        return 0.0
    frequencies = np.unique(frequencies)
    periods = np.arange(1, _MOST_SEASONS + 1, dtype=np.intp) / frequencies[0]
    return next((p for p in periods if _is_whole(p * frequencies).all()), 0.0)


@dataclass(frozen=True)
class Layout:
    """A period with the fewest modes that its partition needs, and that partition."""

    base: Grid
    partition: Partition


class Planner:
    """Plans grids for one kernel, geometry and noise level.

    Parameters
    ----------
    allowed_error : float
        The RMS error allowed, in the kernel's units.
    misfit_factor : float
        How much larger than the prior predicts the data's dual weights are.
    interior : bool
        Whether the result need only hold in a box that the data fill.
    keep_margin : bool
        Whether to pad for the outside all the same, for want of a second pass.
    precision_contrast : float
        The precision of the most precise row over that of a typical one.
    extrapolates : bool
        Whether to allow for a mean outside the box, which magnifies small errors.
    free_period : bool
        Whether the grid has to serve other periods of the kernel's seasons too.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        geometry: DataGeometry,
        noise: float,
        settings: Settings,
        allowed_error: float,
        misfit_factor: float = 1.0,
        interior: bool = False,
        keep_margin: bool = False,
        precision_contrast: float = 1.0,
        extrapolates: bool = False,
        table: TruncationTable | None = None,
        free_period: bool = False,
    ) -> None:
        require_few_dimensions(geometry.box)
        self.spectrum, self.geometry, self.noise = spectrum, geometry, noise
        self.settings = settings
        self.allowed_error = allowed_error
        self.misfit_factor = misfit_factor
        self.interior, self.keep_margin = interior, keep_margin
        self.table = table or TruncationTable(spectrum, geometry, noise)
        self._box, self.precision_contrast = geometry.box, precision_contrast
        mixture = spectrum.mixture
        self._scales, self.free_period = mixture.scales, free_period
        # Along any other axis, a Gaussian's periodic copies are the Gaussian itself.
        self._decays = (mixture.rates > 0) & self._box.active
        self._allowed_wrap = _WRAP_SHARE * allowed_error / misfit_factor
        self.extrapolates = extrapolates
        if extrapolates:
            # Extrapolation magnifies a change at the rows by up to the ratio of the
            # kernel's standard deviation to that of their noise.
            least_noise = noise / (geometry.mean_weight * precision_contrast)
            snr = max(spectrum.stationary_variance / least_noise, _SAFE_SNR)
            self._allowed_wrap /= np.sqrt(min(snr, 1e14) / _SAFE_SNR)
        # Most Gaussians are negligible even for the largest possible dual weights.
        excess = (
            mixture.weights * np.sqrt(2 * geometry.weight / noise) / self._allowed_wrap
        )
        live = excess >= 0.1
        dual_size = self._dual_size(self._scales[live], mixture.shifts[live] > 0)
        excess[live] = mixture.weights[live] * dual_size / self._allowed_wrap
        self._negligible = excess < 0.1
        # Seen from inside, the nearest copy of the data is two margins away.
        share = 0.5 if interior and not keep_margin else 1.0
        sigmas = share * np.sqrt(2 * np.log(np.maximum(excess, 3)))
        self._reach = (
            (sigmas * ~self._negligible)[:, None] * self._scales * self._decays
        )
        # Lines along axis 0, as in space times a season, have to fall on its modes.
        self._pinned = (mixture.shifts > 0) & mixture.decays & self.significant
        self._pinned &= (mixture.rates[:, 0] == 0) & self._box.active[0]
        self._season = (
            0.0 if free_period else _common_period(mixture.shifts[self._pinned])
        )
        self._other_reach = np.zeros(spectrum.ndim)
        for term in spectrum.densities:
            dual_size = min(
                np.sqrt(geometry.weight / noise), 1e3 / np.sqrt(allowed_error)
            )
            reach = share * term.reach(self._allowed_wrap / dual_size)
            self._other_reach = np.maximum(self._other_reach, reach)

    @property
    def significant(self) -> Array:
        """Which Gaussians are large enough to matter."""
        return ~self._negligible

    @property
    def lacks_modes(self) -> bool:
        """Whether the kernel has lines that no period puts on modes."""
        return bool(self._pinned.any() and not self._season)

    def changed(self, **changes: Any) -> Planner:
        """Return a planner with some arguments replaced."""
        names = [
            "spectrum",
            "geometry",
            "noise",
            "settings",
            "allowed_error",
            "misfit_factor",
        ]
        names += ["interior", "keep_margin", "precision_contrast", "extrapolates"]
        names.append("free_period")
        if not changes.keys() & {"spectrum", "geometry", "noise"}:
            names.append("table")
        return Planner(**{name: getattr(self, name) for name in names} | changes)

    def _dual_size(self, scales: Array, seasonal: Array | bool) -> Array:
        """Return the size of the dual weights, summed over cells of these scales.

        It is ``1 / sqrt(v + noise / W)``, for the weight W in a cell and the kernel's
        variance v in the next octave, which acts as noise. For a seasonal Gaussian v
        is zero, since that variance lies at other frequencies.
        """
        cutoffs = np.where(self._box.active, 0.5 / scales, np.inf)
        which: Any = slice(None)
        if len(cutoffs) > _DISTINCT_SCALES:
            # A tail sums over all Gaussians, so scales are rounded to half octaves.
            steps = np.round(2 * np.log2(cutoffs))
            steps, which = np.unique(steps, axis=0, return_inverse=True)
            cutoffs, which = 2 ** (steps / 2), which.ravel()
        octave = (self.spectrum.tail(cutoffs) - self.spectrum.tail(2 * cutoffs))[which]
        finer = np.where(seasonal, 0, np.maximum(octave, 0))
        weight = self.geometry.weight_within(2 * scales) + self.geometry.mean_weight
        floor = 1e-17 * self.spectrum.stationary_variance + 1e-300
        return 1 / np.sqrt(finer + self.noise / weight + floor)

    def basis_size(self, low_rank: Array, period: Array) -> BasisSize:
        """Return the basis that these Gaussians (a,) and the trend need."""
        mixture, extent = self.spectrum.mixture[low_rank], self._box.extent
        active = self._box.active
        finest = np.minimum(
            self._scales[low_rank].min(axis=0, initial=np.inf), extent / 8
        )
        dual_size = float(
            self._dual_size(
                np.where(active, finest, 1.0)[None], bool(mixture.shifts.any())
            )[0]
        )
        allowed = 0.3 * self._allowed_wrap / dual_size
        variance = float(mixture.weights.sum())
        trend = self.spectrum.slope * float(extent @ extent)
        eps = np.clip(0.1 * allowed / max(variance + trend, 1e-300), 1e-13, 1e-4)
        eps = 10 ** np.floor(np.log10(eps))
        sigmas = np.sqrt(2 * np.log(np.maximum(mixture.weights / allowed, 1)))
        degrees = np.arange(_MAX_TERMS + 1, dtype=np.intp)[:, None]
        # Polynomials also bridge a season's frequency and the nearest grid mode.
        gap = np.pi * extent[0] / period[0] / 2
        errors = 2 * variance * np.abs(special.jv(np.arange(1, 17, dtype=np.intp), gap))
        detuning = (1 + np.count_nonzero(errors > allowed)) * bool(mixture.shifts.any())
        terms, envelope = np.ones(len(extent), np.intp), np.zeros(len(extent), np.intp)
        varies = np.asarray(mixture.rates.any(axis=0)) | bool(self.spectrum.slope)
        varies[0] |= mixture.shifts.any()
        for axis in np.flatnonzero(active & varies):
            # Past 1e9 SciPy gives NaN, and far less than that is too narrow anyway.
            spread = np.minimum(mixture.rates[:, axis] * extent[axis] ** 2 / 4, 1e8)
            # The variance of a Gaussian's Chebyshev coefficients is a Bessel function.
            enough = int(min(3 + 9 * np.sqrt(spread.max(initial=0)) + 25, _MAX_TERMS))
            dropped = np.sqrt(special.ive(degrees[:enough], spread)) @ mixture.weights
            above = int(np.sum(dropped > allowed))
            terms[axis] = max(2, above) + detuning * (axis == 0)
            if above == _MAX_TERMS:
                terms[axis] = _MAX_BASIS + 1
            band = (sigmas * mixture.widths[:, axis]).max(initial=0) * period[axis]
            rate = -2 * np.log(np.tan(np.pi * extent[axis] / (4 * period[axis])))
            settling = np.log(1 / eps) / rate
            envelope[axis] = min(max(band, settling, 0.6 * (band + settling)) + 2, 1e6)
        carriers = np.unique(np.r_[0, np.round(mixture.shifts * period[0])]).astype(
            np.intp
        )
        return BasisSize(
            tuple(terms.tolist()),
            tuple(envelope.tolist()),
            tuple(carriers.tolist()),
            float(eps),
            0.3 * allowed**2 / max(variance, 1e-300),
        )

    def _with_harmonics(self, base: Grid, which: Array) -> Grid:
        """Return the grid with room for the seasons among some Gaussians (a,).

        A harmonic is a narrow line, so two grids that both miss it would agree.
        """
        mixture = self.spectrum.mixture
        seasons = mixture[which & (mixture.shifts > 0)]
        if not (len(seasons) and self._box.active[0]):
            return base
        highest = seasons.shifts.max() + 6 * seasons.widths[:, 0].min()
        modes = min(highest * base.period[0] + 1, _MAX_MODES)
        return base.with_modes([int(modes), *base.modes[1:]])

    def layout_on(self, period: Array) -> Layout | None:
        """Return the layout for a period, or None if that cannot hold the kernel."""
        active = self._box.active
        base = Grid(self._box, period, tuple(active.astype(np.intp).tolist()))
        margin = base.margin * (1 + 1e-9)
        if (self._other_reach > margin).any():
            return None
        mixture = self.spectrum.mixture
        on_modes = _is_whole(mixture.shifts * period[0]) & bool(self._season)
        lines = ~mixture.decays | (self._pinned & ~on_modes)
        low_rank = ((self._reach > margin).any(axis=1) | lines) & ~self._negligible
        # The copies of a Gaussian wider than the margin would pile up.
        wide = ((self._scales > 2 * margin) & self._decays).any(axis=1) | lines
        on_grid = ~low_rank & ~(self._negligible & wide)
        if self.extrapolates:
            base = self._with_harmonics(base, on_grid & self.significant)
        if not (low_rank.any() or self.spectrum.slope):
            return Layout(base, Partition(on_grid, low_rank, None))
        if (margin < 0.99 * _LOW_RANK_MARGIN * self._box.extent).any():
            return None
        # A wide Gaussian may be negligible only beside a larger one, so keep it too.
        low_rank |= ~on_grid & (mixture.shifts == 0)
        basis = self.basis_size(low_rank, period)
        if basis.size > min(_MAX_BASIS, costs.largest_block(self.settings.grid_memory)):
            return None
        return Layout(
            base.with_modes(np.maximum(base.modes, basis.modes)),
            Partition(on_grid, low_rank, basis),
        )

    def period_for(self, margin: Array) -> Array:
        """Return the period that leaves a margin (d,) on each side of the box."""
        extent = self._box.extent
        margin = np.maximum(np.maximum(margin, self._other_reach), 1e-3 * extent)
        period = np.where(self._box.active, extent + 2 * margin, 1.0)
        if self._season:
            period[0] = np.ceil(period[0] / self._season) * self._season
        return period

    def _candidates(self) -> Iterator[Layout]:
        """Yield layouts that treat ever narrower Gaussians as low-rank."""
        extent, active = self._box.extent, self._box.active
        mixture = self.spectrum.mixture
        fineness = (mixture.rates * extent**2).max(axis=1, initial=1e-200)
        widths = fineness**-0.5
        eligible = mixture.decays & ~self._negligible
        narrowest = (1 / 100, 1 / 30, 1 / 6, 1 / 2, 1.0)[max(active.sum() - 1, 0)]
        limits = [np.inf, *(narrowest * 1.5 ** np.arange(9, -1, -1, dtype=np.intp))]
        seen = set()
        for limit in limits:
            on_grid = eligible & (widths < limit)
            if (count := int(on_grid.sum())) in seen:
                continue
            seen.add(count)
            margin = self._reach[on_grid].max(axis=0, initial=0)
            if count < (~self._negligible).sum() or self.spectrum.slope:
                least = _LOW_RANK_MARGIN if count else 0.5
                margin = np.maximum(margin, least * extent)
            if layout := self.layout_on(self.period_for(margin)):
                yield layout

    def loses_digits(self, layout: Layout) -> bool:
        """Return whether rounding would spoil the low-rank part outside the box."""
        basis = layout.partition.basis
        mixture = self.spectrum.mixture[layout.partition.low_rank]
        if basis is None:
            return False
        varying = np.minimum(1, mixture.rates @ self._box.extent**2) @ mixture.weights
        return bool(basis.negligible < 1e-18 * varying)

    def layout(self, cutoff_index: float) -> Layout:
        """Return the cheapest layout for a grid at this cutoff index."""
        best, least = None, np.inf
        for layout in self._candidates():
            penalty = 30 if self.loses_digits(layout) else 1
            seconds = penalty * self.seconds(layout, self.grid(layout, cutoff_index))
            if seconds < least:
                best, least = layout, seconds
            # Narrower splits cost ever more to set up, and weighing them takes time.
            if least < _NOT_WORTH_SPLITTING or (
                layout.partition.basis and self._setup_seconds(layout) > least
            ):
                break
        if best is None and self.lacks_modes:
            raise TooLargeError(
                "A grid holds a season times a kernel of other columns only for one "
                "periodicity, which it cannot learn. Pass periodicity_bounds='fixed', "
                "or multiply the season by a long RBF of its own column."
            )
        if best is None:
            raise TooLargeError(
                "The kernel's periodic terms need too many dense features. Use a "
                "longer length scale in them, or raise max_memory."
            )
        return best

    def grid(self, layout: Layout, cutoff_index: float) -> Grid:
        """Return the grid that reaches a cutoff index."""
        needed = np.ceil(self.table.cutoff(cutoff_index) * layout.base.period - 0.5)
        modes = np.maximum(np.minimum(needed, _MAX_MODES), layout.base.modes)
        return layout.base.with_modes(modes)

    def _blocks(self, grid: Grid) -> tuple[Array, Array]:
        """Return the dense blocks that fit in memory, and the SNR that each leaves."""
        active, size = self._box.active, float(grid.size)
        ndim = max(1, int(active.sum()))
        ball = np.pi ** (ndim / 2) / gamma(ndim / 2 + 1)
        counts = ball * np.prod((self.table.cutoffs * grid.period)[:, active], axis=1)
        largest = min(size, costs.largest_block(self.settings.grid_memory))
        blocks = np.minimum(costs.BLOCK_SIZES, largest)
        logs = np.interp(blocks, counts, np.log(self.table.snr + 1e-300), right=-700)
        return blocks, np.exp(logs) * (blocks < size)

    def iterations(self, grid: Grid) -> float:
        """Return the rough number of iterations with the largest dense block."""
        return float(costs.iterations(self._blocks(grid)[1]).min())

    def seconds(self, layout: Layout, grid: Grid) -> float:
        """Return the rough time of a solve."""
        size, ndim = float(grid.size), n_active_dims(grid.modes)
        blocks, contrasts = self._blocks(grid)
        solve = costs.solve_seconds(
            blocks, contrasts, size, ndim, self.geometry.n_outputs, self.interior
        )
        return float(solve.min() + self._setup_seconds(layout))

    def _setup_seconds(self, layout: Layout) -> float:
        """Return the rough time to make the low-rank features and couple them."""
        if (basis := layout.partition.basis) is None:
            return 0.0
        ndim = n_active_dims(basis.modes)
        product = 1.2e-8 * 2**ndim * max(size_of(basis.modes), 1000)
        return float(5e-3 + basis.size * (0.5 * product + 1e-5) + 2e-8 * basis.size**2)

    def transform_tolerance(self, cutoff_index: float, error: float) -> float:
        """Return the NUFFT tolerance for a relative error in the mean.

        A NUFFT's error acts like a row smeared over a few cells of its grid, so it
        is amplified by the kernel's variance at that scale over the noise. The smear
        of a precise row can outweigh the other rows near it.
        """
        table, geometry = self.table, self.geometry
        cutoff = np.where(self._box.active, table.cutoff(cutoff_index), np.inf)
        smeared = self.spectrum.tail(cutoff[None] / 4)[0] * geometry.mean_weight
        noise = (
            self.noise + table.value(table.tail, cutoff_index) * geometry.mean_weight
        )
        crowd = max(
            1,
            geometry.weight_within(0.5 / cutoff[None] + 1e-300)[0]
            / geometry.mean_weight,
        )
        amplification = 1 + self.misfit_factor * crowd**0.25 * smeared / max(
            noise, 1e-150
        )
        eps = 0.03 * error / amplification / self.precision_contrast
        if geometry.n_covariates:
            # What sets a smooth covariate apart from the kernel's own functions is one
            # row's worth of sums over all of them.
            variance = self.spectrum.stationary_variance + self.spectrum.constant
            eps = min(eps, 0.1 * error * noise / (geometry.weight * variance + noise))
        return float(np.clip(eps, 1e-15, 1e-3))

    def cell_goal(
        self, grid: Grid, sides: Array, degree: int, averaging: float
    ) -> float:
        """Return the error of cell moments on filled data, over what is allowed."""
        # The table knows nothing of seasons.
        if self.spectrum.mixture.shifts.any():
            return np.inf
        table, least_noise = self.table, self.noise / self.geometry.mean_weight
        # Edges and gaps magnify an error at the rows, the more the smoother the kernel.
        ratio = max(self.spectrum.stationary_variance / table.posterior_variance, 1)
        growth = ratio ** (0.5 - 0.5 / max(table.steepness(table.resolved_index), 1))
        inside = self.interior and not self.keep_margin
        factor = max(
            1, _CELLS_AT_EDGES * growth**0.5, _CELLS_IN_GAPS * growth * (not inside)
        )
        beside_noise = max(
            _CELL_NOISE_SHARE * least_noise**0.5,
            _CELL_TRUNCATION_SHARE * self.allowed_error,
        )
        allowed = min(self.allowed_error / factor, beside_noise)
        error = table.cell_error(table.index_of(grid.cutoff), sides, degree, averaging)
        return float(error / allowed)

    def bytes_for(self, grid: Grid) -> float:
        """Return the memory that a grid needs beside its dense block."""
        return costs.grid_bytes(grid.modes, self.geometry.n_columns)

    def highest_index(self, layout: Layout, size: float = np.inf) -> float:
        """Return the last cutoff index within memory and ``size`` modes, or -1."""
        memory = 2 / 3 * self.settings.grid_memory

        def fits(cutoff_index: float) -> bool:
            grid = self.grid(layout, cutoff_index)
            return grid.size <= size and self.bytes_for(grid) <= memory

        low, high = 0.0, self.table.last_index
        if not fits(low):
            return -1.0
        if fits(high):
            return high
        for _ in range(12):
            middle = (low + high) / 2
            low, high = (middle, high) if fits(middle) else (low, middle)
        return low

    def affordable(self, layout: Layout, cutoff_index: float) -> float:
        """Return the cutoff index, lowered to fit in memory; raise if none serves."""
        wanted = self.grid(layout, cutoff_index)
        if self.bytes_for(wanted) <= 2 / 3 * self.settings.grid_memory:
            return cutoff_index
        best = self.highest_index(layout)
        tail = self.table.value(self.table.tail, best)
        if best >= 0 and tail <= 0.5 * self.spectrum.stationary_variance:
            return best
        if (
            best < 0
            and layout.partition.basis
            and self.grid(layout, 0).size < 2 * layout.base.size
        ):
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
