"""Nested frequency cutoffs, and the error that dropping everything beyond each causes.

The paper bounds the error of the truncated kernel (eq. 23). What matters is the error
of the posterior, which depends on the data. With rows of density rho and noise
variance s2, a frequency of spectral density S has the signal-to-noise ratio
``q = S rho / s2``, and the posterior mean passes a share ``q / (1 + q)`` of it.

A *cutoff index* is a real-valued position in the table; values between its rows are
interpolated.
"""

from __future__ import annotations

import numpy as np

from ..data.geometry import DataGeometry
from ..fourier.hartley import Array
from ..fourier.legendre import truncation_error
from ..kernel.spectrum import Spectrum

# How far the log density at each cutoff lies below its peak.
_DEPTHS = np.r_[np.arange(0.5, 40, 0.5), np.arange(40, 160, 2.0)]
# The mean density between two cutoff boxes, over the density on the inner one's faces.
_SHELL_DENSITY = 0.6


class TruncationTable:
    """Cutoff boxes at ever lower spectral densities. Arrays have a row for each.

    Attributes
    ----------
    cutoffs : ndarray of shape (n, d)
        The highest frequency kept on each axis.
    densities, snr : ndarray of shape (n,)
        S and q at each cutoff.
    tail : ndarray of shape (n,)
        The truncation variance: the integral of S beyond the cutoff.
    between_rows : ndarray of shape (n,)
        The RMS error of the mean: the root of the integral of ``S q / (1 + q)``.
    from_noise : ndarray of shape (n,)
        Its part that noise alone causes, with ``S q / (1 + q)**2``.
    at_rows : ndarray of shape (n,)
        The further error at a row itself: the tail times the row's dual weight.
    posterior_variance : float
        At a typical row: the integral of ``S / (1 + q)`` over all frequencies.
    degrees_of_freedom : float
        The trace of the smoother: N times that variance over the noise.
    """

    def __init__(
        self, spectrum: Spectrum, geometry: DataGeometry, noise: float
    ) -> None:
        active = geometry.box.active
        mixture = spectrum.mixture[spectrum.mixture.decays].blurred(geometry.box.extent)
        peaks = [
            mixture.log_peaks(active),
            np.array([d.log_peak for d in spectrum.densities]),
        ]
        log_levels = np.concatenate(peaks).max(initial=-600) - _DEPTHS
        extents = [d.extent(log_levels) for d in spectrum.densities]
        cutoffs = np.max([mixture.extent(log_levels, active), *extents], axis=0)
        self.cutoffs = np.where(active, np.maximum(cutoffs, 1e-100), np.inf)
        self.densities = np.exp(log_levels)
        self.tail = Spectrum(mixture, spectrum.densities).tail(self.cutoffs)
        self.spectrum, self.geometry = spectrum, geometry
        self._indices = np.arange(len(log_levels), dtype=float)

        # The levels are those of single Gaussians, of which about four overlap.
        density = self.densities * np.clip(len(mixture), 1, 4)
        volume = np.prod(2 * self.cutoffs[:, active], axis=1)
        signal = density * volume * geometry.weight_within(0.5 / self.cutoffs)
        self._noise = np.maximum(noise + self.tail * geometry.mean_weight, 1e-150)
        self.snr = signal / self._noise
        self._shells = shells = np.maximum(self.tail - np.r_[self.tail[1:], 0], 0)
        q = np.triu(_SHELL_DENSITY * signal / self._noise[:, None])
        passed = q / (1 + q)
        self.between_rows = np.sqrt(passed @ shells)
        self.from_noise = np.sqrt((passed / (1 + q)) @ shells)
        self.at_rows = self.tail * np.sqrt(geometry.mean_weight / self._noise)

        noise = max(noise, 1e-150)
        unknown = self.tail[0] if not active.any() else shells @ (1 / (1 + self.snr))
        # Even a constant function keeps the variance of a sample mean.
        common = spectrum.stationary_variance + spectrum.constant + spectrum.slope
        of_constant = 1 / (1 / max(common, 1e-300) + geometry.weight / noise)
        self.posterior_variance = max(unknown, of_constant)
        self.degrees_of_freedom = min(
            geometry.count, geometry.weight * self.posterior_variance / noise
        )

    def errors(self) -> Array:
        """Return the mean's RMS error at the rows."""
        return np.minimum.accumulate(np.hypot(self.between_rows, self.at_rows))

    def cell_error(
        self, cutoff_index: float, sides: Array, degree: int, averaging: float
    ) -> float:
        """Return the mean's error from cell moments, on a grid up to a cutoff.

        Moments stand in for products of the mean and of the function that weights the
        rows near a point, whose frequencies reach as far as both the data and the grid
        resolve. The places in a cell average that error out by a factor, but not the
        noise's own.
        """
        active = self.geometry.box.active
        half_widths = np.pi * (self.cutoffs[:, active] * sides[active]).max(axis=1)
        highest = min(self.resolved_index, cutoff_index)
        resolved = np.interp(highest, self._indices, half_widths)
        alone = truncation_error(resolved, degree)
        together = truncation_error(
            np.minimum(half_widths, resolved) + resolved, degree
        )
        shells = np.diff(np.r_[self.spectrum.stationary_variance, self.tail])
        in_mean = np.abs(shells) * self.snr / (1 + self.snr)
        from_mean = in_mean @ ((together - alone) / averaging) ** 2
        return float(np.sqrt(from_mean + self.posterior_variance * alone**2))

    def nats_a_row(self) -> Array:
        """Return the likelihood's error, ``between_rows**2 / (4 s2)``.

        This is the Kullback-Leibler divergence of the truncated model, for small q.
        """
        return self.between_rows**2 * self.geometry.mean_weight / (4 * self._noise)

    def std_errors(self) -> Array:
        """Return the relative error of a posterior standard deviation.

        Two terms are for treating the tail as white noise, which it is not. The third
        is the variance that the dropped modes would have let the data explain.
        """
        noise = self._noise / self.geometry.mean_weight
        as_white = self.between_rows / np.sqrt(noise) + self.tail / noise
        return as_white + self.between_rows**2 / (2 * self.posterior_variance)

    def slope_variances(self) -> Array:
        """Return the posterior variance (d,) of each slope at a typical row.

        It is the integral of ``(2 pi f)**2 S / (1 + q)``. What the rows do not resolve
        counts as noise, and the active axes share a shell's squared frequency.
        """
        active = self.geometry.box.active
        snr = self.snr * self._noise / self.value(self._noise, self.resolved_index)
        squares = (2 * np.pi * np.where(active, self.cutoffs, 0)) ** 2
        return (self._shells / (1 + snr)) @ squares / max(1, active.sum())

    def value(self, values: Array, cutoff_index: float) -> float:
        """Interpolate a positive column of the table."""
        logs = np.log(np.maximum(values, 1e-300))
        return float(np.exp(np.interp(cutoff_index, self._indices, logs)))

    def index_where(self, values: Array, bound: float) -> float:
        """Return the cutoff index past which a column stays below a bound."""
        envelope = np.maximum.accumulate(np.maximum(values, 1e-300)[::-1])
        wanted = np.log(max(bound, 1e-299))
        return float(np.interp(wanted, np.log(envelope), self._indices[::-1]))

    @property
    def resolved_index(self) -> float:
        """The cutoff index up to which the data resolve the function: q = 1."""
        return self.index_where(self.snr, 1)

    def steepness(self, cutoff_index: float) -> float:
        """Return the power at which the tail falls past a cutoff: 2 nu for a Matern."""
        low = min(cutoff_index, self.last_index - 4)
        drop = self.value(self.tail, low) / self.value(self.tail, low + 4)
        growth = (self.cutoff(low + 4).max() + 1e-300) / (
            self.cutoff(low).max() + 1e-300
        )
        return float(np.log(drop) / max(np.log(growth), 1e-9))

    def cutoff(self, cutoff_index: float) -> Array:
        """Return the frequency box (d,) at an index; zero on flat axes."""
        columns = np.where(self.geometry.box.active, self.cutoffs, 0).T
        return np.array([np.interp(cutoff_index, self._indices, c) for c in columns])

    def index_of(self, cutoff: Array) -> float:
        """Return the highest index whose box fits in a frequency box (d,)."""
        indices = [
            np.interp(cutoff[axis], self.cutoffs[:, axis], self._indices)
            for axis in np.flatnonzero(self.geometry.box.active)
        ]
        return float(min(indices, default=self.last_index))

    @property
    def last_index(self) -> float:
        """The index of the highest cutoff."""
        return float(self._indices[-1])
