"""Nested frequency boxes, and the error that dropping everything outside causes.

With ``q`` the signal-to-noise ratio of a frequency, the mean loses about
``integral of density * q / (1 + q)`` over the dropped frequencies. A *rung* is a
real-valued position on the ladder of boxes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.spectrum import Spectrum

_DEPTHS = np.r_[np.arange(0.5, 40, 0.5), np.arange(40, 160, 2.0)]
# Most of a shell between two boxes lies below the density on its axes.
_SHELL_DENSITY = 0.6


@dataclass(frozen=True)
class Design:
    """Where the rows lie and how much they weigh.

    ``clumping`` is the density near a typical row over the box's mean density.
    """

    box: Box
    count: float
    weight: float
    clumping: float = 1.0
    targets: int = 1

    @property
    def mean_weight(self) -> float:
        """The weight of an average row."""
        return self.weight / self.count

    def weight_within(self, sides: Array) -> Array:
        """Return the weight in cells (n, d) about a typical row."""
        active = self.box.active
        share = np.minimum(1, sides[:, active] / self.box.extent[active]).prod(axis=1)
        return self.weight * np.minimum(1, self.clumping * share)


class Ladder:
    """Cutoffs (n, d) at ever lower spectral densities, and what each leaves out."""

    def __init__(self, spectrum: Spectrum, design: Design, noise: float) -> None:
        active = design.box.active
        atoms = spectrum.atoms[spectrum.atoms.decays]
        peaks = [
            atoms.log_peaks(active),
            np.array([d.log_peak for d in spectrum.densities]),
        ]
        log_levels = np.concatenate(peaks).max(initial=-600) - _DEPTHS
        extents = [d.extent(log_levels) for d in spectrum.densities]
        cutoffs = np.max([atoms.extent(log_levels, active), *extents], axis=0)
        self.cutoffs = np.where(active, np.maximum(cutoffs, 1e-100), np.inf)
        self.tail = Spectrum(atoms, spectrum.densities).tail(self.cutoffs)
        self.spectrum, self.design = spectrum, design
        self._rungs = np.arange(len(log_levels), dtype=float)

        # Several atoms of a mixture overlap at any frequency.
        density = np.exp(log_levels) * np.clip(len(atoms), 1, 4)
        cell = np.prod(2 * self.cutoffs[:, active], axis=1)
        self._signal = density * cell * design.weight_within(0.5 / self.cutoffs)
        self._noise = np.maximum(noise + self.tail * design.mean_weight, 1e-150)
        self.snr = self._signal / self._noise
        shells = np.maximum(self.tail - np.r_[self.tail[1:], 0], 0)
        q = np.triu(_SHELL_DENSITY * self._signal / self._noise[:, None])
        passed = q / (1 + q)
        self.between_rows = np.sqrt(passed @ shells)
        self.from_noise = np.sqrt((passed / (1 + q)) @ shells)
        # The posterior variance at a typical row, and the data's degrees of freedom.
        kept = self.tail[0] if not active.any() else shells @ (1 / (1 + self.snr))
        common = spectrum.stationary_variance + spectrum.constant + spectrum.slope
        self.variance = max(
            kept, 1 / (1 / max(common, 1e-300) + design.weight / max(noise, 1e-150))
        )
        self.freedom = min(
            design.count, design.weight * self.variance / max(noise, 1e-150)
        )
        self.levels = np.exp(log_levels)
        self.at_rows = self.tail * np.sqrt(design.mean_weight / self._noise)

    def errors(self, spikes: bool) -> Array:
        """Return the predicted RMS error; ``spikes`` restores the tail at the rows."""
        at_rows = 0 if spikes else self.at_rows
        return np.minimum.accumulate(np.hypot(self.between_rows, at_rows))

    def misfit(self) -> Array:
        """Return the nats a row by which the truncated model's likelihood is off."""
        return self.between_rows**2 * self.design.mean_weight / (4 * self._noise)

    def std_errors(self) -> Array:
        """Return the relative error of the posterior standard deviation."""
        noise = self._noise / self.design.mean_weight
        spread = self.between_rows / np.sqrt(noise) + self.tail / noise
        return spread + self.between_rows**2 / (2 * self.variance)

    def value(self, values: Array, rung: float) -> float:
        """Interpolate a positive quantity along the ladder."""
        logs = np.log(np.maximum(values, 1e-300))
        return float(np.exp(np.interp(rung, self._rungs, logs)))

    def rung_where(self, values: Array, target: float) -> float:
        """Return the rung past which a quantity stays below a target."""
        envelope = np.maximum.accumulate(np.maximum(values, 1e-300)[::-1])
        wanted = np.log(max(target, 1e-299))
        return float(np.interp(wanted, np.log(envelope), self._rungs[::-1]))

    def steepness(self, rung: float) -> float:
        """Return the power at which the tail falls past a rung: 2 nu for a Matern."""
        rung = min(rung, self.top - 4)
        drop = self.value(self.tail, rung) / self.value(self.tail, rung + 4)
        growth = (self.cutoff(rung + 4).max() + 1e-300) / (
            self.cutoff(rung).max() + 1e-300
        )
        return float(np.log(drop) / max(np.log(growth), 1e-9))

    def cutoff(self, rung: float) -> Array:
        """Return the frequency box (d,) at a rung; zero on flat axes."""
        columns = np.where(self.design.box.active, self.cutoffs, 0).T
        return np.array([np.interp(rung, self._rungs, column) for column in columns])

    def rung_of(self, cutoff: Array) -> float:
        """Return the highest rung that fits in a frequency box (d,)."""
        rungs = [
            np.interp(cutoff[axis], self.cutoffs[:, axis], self._rungs)
            for axis in np.flatnonzero(self.design.box.active)
        ]
        return float(min(rungs, default=self._rungs[-1]))

    @property
    def top(self) -> float:
        """The last rung."""
        return float(self._rungs[-1])
