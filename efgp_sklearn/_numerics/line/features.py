"""Products that are a few basis functions: polynomials, seasons, and long RBFs of them.

Each *feature* is a power of time, times a wave of the comb, times a function of the
envelope. Its weight is standard normal.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .. import compiled
from ..data.rows import chunks
from ..fourier.hartley import Array
from ..kernel.on_line import Product
from ..support.bundles import LEAST_BUNDLE, whole_bundles
from .seasons import Comb, season_values
from .timeline import rounded_up

# A Gaussian and its density fall to rounding within this many deviations.
_REACH = 8.6
# On a box of more length scales than twice this, few Fourier features are redundant.
_WIDEST_COMPRESSED = 40.0
# The entries of the tables for one run of times, which should stay in the cache.
_ENTRIES = 2**18


def _waves(times: Array, frequencies: Array) -> Array:
    waves = np.empty((len(times), 2, len(frequencies)))
    compiled.lookup.plain_waves(times, frequencies, waves)
    return waves


def _moved(waves: Array, times: Array, change: Array) -> Array:
    """Return the derivative of waves (n, 2, m), given those (m,) of the frequencies."""
    return waves[:, ::-1] * (
        times[:, None, None] * (2 * np.pi * np.outer([-1, 1], change))
    )


@dataclass(frozen=True)
class Envelope:
    """Functions whose products add up to an RBF, between a box and any point.

    They are Fourier features, turned so that most are negligible on the box. Places are
    in length scales from its centre.

    Attributes
    ----------
    mixing : ndarray of shape (2 m, k) or (2 m,)
        From the cosines and sines to the functions; a vector if it is diagonal.
    peaks : ndarray of shape (k,)
        Each function's largest square on the box.
    """

    half_width: float
    frequencies: Array
    mixing: Array
    peaks: Array

    @staticmethod
    @lru_cache(maxsize=64)
    def on(half_width: float) -> Envelope:
        """Return the functions for a box."""
        period = 2 * (half_width + _REACH)
        frequencies = np.arange(_REACH * period / (2 * np.pi), dtype=float) / period
        variances = (
            np.exp(-2 * (np.pi * frequencies) ** 2) * np.sqrt(8 * np.pi) / period
        )
        variances = np.r_[variances[0] / 2, variances[1:], 0, variances[1:]]
        if half_width > _WIDEST_COMPRESSED:
            return Envelope(half_width, frequencies, np.sqrt(variances), variances)
        nodes = half_width * np.cos(np.linspace(0, np.pi, 2 * len(variances)))
        values = _waves(nodes, frequencies).reshape(len(nodes), -1) * np.sqrt(variances)
        turn = np.linalg.svd(values, full_matrices=False)[2].T
        peaks = np.max((values @ turn) ** 2, axis=0)
        return Envelope(
            half_width, frequencies, np.sqrt(variances)[:, None] * turn, peaks
        )

    def at(self, places: Array, which: Array, stretching: bool = False) -> Array:
        """Return some functions (n, k), or their derivatives by log length scale."""
        near = np.abs(places) < self.half_width + _REACH
        places = np.where(near, places, 0)
        waves = _waves(places, self.frequencies)
        if stretching:
            waves = _moved(waves, places, -self.frequencies)
        waves = waves.reshape(len(places), -1)
        # Farther out the series would repeat, where the rows tell nothing.
        waves[~near] = 0
        if self.mixing.ndim == 1:
            return waves.take(which, axis=1) * self.mixing[which]
        return waves @ self.mixing[:, which]


def half_width_for(extent: float, scale: float) -> float:
    """Return the half-width of a box for an extent, in length scales."""
    return rounded_up(max(extent / scale / 2, 1e-9), 1.2)


@dataclass(frozen=True)
class FeatureTerm:
    """How a product, and any near it, becomes features.

    Attributes
    ----------
    origin, centre : float
        The times at which the phases are zero, and at the middle of the envelope's box.
    functions : ndarray of shape (k,)
        Those of the envelope that are used.
    pairs : ndarray of shape (2, size)
        Each feature's wave, with all cosines first, and its place among the functions.
    error : float
        The variance that is left out, times the rows' whole precision.
    """

    origin: float
    centre: float
    comb: Comb
    envelope: Envelope | None
    functions: Array
    pairs: Array
    error: float

    @classmethod
    def of(
        cls,
        product: Product,
        comb: Comb,
        ends: tuple[float, float],
        snr: float,
        error: float,
        extrapolates: bool,
    ) -> FeatureTerm:
        """Keep the features that matter; ``snr`` is variance times precision."""
        shares = comb.shares(product.seasons)
        shares, peaks = np.r_[shares, shares * comb.is_wave][:, None], np.ones(1)
        envelope, centre = None, ends[0]
        if product.envelope:
            scale = product.envelope[0].scale
            envelope = Envelope.on(half_width_for(ends[1] - ends[0], scale))
            centre, peaks = ends[0] + scale * envelope.half_width, envelope.peaks
        losses = snr * shares * peaks
        if extrapolates and envelope and envelope.mixing.ndim > 1:
            # Outside the box such a function is not small, so its weight has to be.
            losses *= np.maximum(1, shares / error)
        weakest = np.argsort(losses, axis=None)
        lost = np.cumsum(losses.flat[weakest])
        count = int(np.searchsorted(lost, error, "right"))
        waves, functions = np.divmod(np.sort(weakest[count:]), len(peaks))
        functions, places = np.unique(functions, return_inverse=True)
        pairs = np.array([waves, places], np.uint64)
        left_out = snr * comb.error + lost[:count].max(initial=0)
        return cls(ends[0], centre, comb, envelope, functions, pairs, float(left_out))

    def __len__(self) -> int:
        return self.pairs.shape[1]

    def sizes(self, product: Product) -> Array:
        """Return each feature's factor."""
        shares = np.tile(self.comb.shares(product.seasons), 2)
        return np.sqrt(product.variance * shares[self.pairs[0].astype(np.intp)])

    def _in_time(
        self, product: Product, times: Array, stretching: bool = False
    ) -> Array:
        """Return the envelope's functions (n, k), times the power of time."""
        values = np.ones((len(times), 1))
        if self.envelope:
            places = (times - self.centre) / product.envelope[0].scale
            values = self.envelope.at(places, self.functions, stretching)
        return values * times[:, None] ** product.degree if product.degree else values

    def _paired(
        self,
        product: Product,
        waves: Array,
        functions: Array,
        first: int,
        result: Array,
    ) -> None:
        given = (
            waves.reshape(len(waves), -1),
            functions,
            self.pairs,
            self.sizes(product),
        )
        compiled.sweeps.paired_columns(*given, first, result)

    def fill(
        self, product: Product, times: Array, on_rows: bool, first: int, result: Array
    ) -> None:
        """Write the features at times (n,) into a result's columns from ``first``."""
        if self.comb.phases and not on_rows:
            waves = self.comb.between_phases(product.seasons[0], times - self.origin)
        else:
            waves = _waves(times - self.origin, self.comb.frequencies(product.seasons))
        self._paired(product, waves, self._in_time(product, times), first, result)

    def motion(self, product: Product) -> Array:
        """Return what moves the features: log length scale, then frequencies."""
        scale = product.envelope[0].scale if self.envelope else 1.0
        return np.r_[np.log(scale), self.comb.frequencies(product.seasons)]

    def moved(self, product: Product, times: Array, change: Array) -> Array:
        """Return the features' derivative (n, size) at rows, for one of `motion`."""
        lags, parts = times - self.origin, []
        waves = _waves(lags, self.comb.frequencies(product.seasons))
        if change[0]:
            parts.append((waves, change[0] * self._in_time(product, times, True)))
        if change[1:].any():
            parts.append(
                (_moved(waves, lags, change[1:]), self._in_time(product, times))
            )
        results = np.empty((len(parts), len(times), len(self)))
        for part, result in zip(parts, results, strict=True):
            self._paired(product, *part, 0, result)
        return results[0] if len(parts) == 1 else results.sum(axis=0)


def _values(product: Product, left: Array, right: Array) -> Array:
    """Return a product of seasons and RBFs between times that broadcast."""
    lags = left - right
    values = product.variance * (left * right) ** product.degree
    for season in product.seasons:
        values = values * season_values(season, lags)
    for shape in product.envelope:
        values = values * np.exp(-0.5 * np.minimum(np.abs(lags / shape.scale), 24) ** 2)
    return values


@dataclass(frozen=True)
class Features:
    """The features of the products at some places in a kernel, side by side.

    Features of zero follow, so that the sweeps take whole bundles.
    """

    terms: dict[int, FeatureTerm]
    products: tuple[Product, ...]

    @property
    def count(self) -> int:
        """The features that are not zero."""
        return sum(map(len, self.terms.values()))

    def __len__(self) -> int:
        return whole_bundles(self.count) if self.count >= LEAST_BUNDLE else self.count

    @property
    def width(self) -> int:
        """The numbers that it takes to compute the features at one time."""
        tables = [
            2 * len(term.comb.orders)
            + (len(term.envelope.peaks) if term.envelope else 0)
            for term in self.terms.values()
        ]
        return len(self) + 2 * max(tables, default=0)

    @property
    def columns(self) -> dict[int, slice]:
        """Each product's run of the features."""
        ends = np.cumsum([0, *map(len, self.terms.values())]).tolist()
        return {i: slice(*ends[k : k + 2]) for k, i in enumerate(self.terms)}

    def at(self, times: Array, on_rows: bool) -> Array:
        """Return the features (n, size) at times, which may be the rows' own."""
        result = np.empty((len(times), len(self)))
        result[:, self.count :] = 0
        for piece in chunks(len(times), max(1, _ENTRIES // max(1, self.width))):
            for i, run in self.columns.items():
                given = self.products[i], times[piece], on_rows, run.start
                self.terms[i].fill(*given, result[piece])
        return result

    def left_out(self, times: Array, features: Array, jointly: bool) -> Array:
        """Return the prior variance (n,) or covariance that some features lack."""
        left = times[:, None] if jointly else times
        total = np.zeros((len(times),) * (1 + jointly))
        for i, run in self.columns.items():
            if self.products[i].shapes:
                own = features[:, run]
                total += _values(self.products[i], left, times)
                total -= own @ own.T if jointly else np.einsum("ij,ij->i", own, own)
        return total
