"""Variances from the posterior covariance of the weights on some modes.

With ``R' R`` that covariance, the variance at x is ``|R phi(x)|**2`` plus the variance
of the other modes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ..data.rows import chunks
from ..fourier.hartley import Array, size_of
from ..fourier.toeplitz import fft_shape, from_samples, to_samples
from ..kernel.prior import Prior, evaluate_series, tail_second_moment
from ..solver.cg import row_dots
from ..solver.cholesky import cholesky_with_jitter
from ..solver.queries import FieldSlopes, TermValues
from ..support.lazy import Lazy, lazy, lock_of
from ..support.notices import std_work
from ..support.threads import threaded_blas

# A sample of the variance's series takes about as long as these products.
_SERIES_WORK = 300
# A series is no quicker than the features of this many weights.
_FEW_WEIGHTS = 64


class WeightPosterior(Lazy):
    """The weights of a prior's modes at ``positions``, and of its low-rank features.

    Attributes
    ----------
    root : ndarray of shape (size, size)
        R, which is lower triangular.
    truncation_variance : float
        The variance of all other frequencies.
    """

    def __init__(
        self, prior: Prior, positions: Array, root: Array, truncation_variance: float
    ) -> None:
        self.prior, self.positions, self.root = prior, positions, root
        self.truncation_variance = truncation_variance
        self.places = prior.places(positions)
        self._series: dict[int | None, Array] = {}

    def _sum_of_squares(self, axis: int | None) -> Array:
        """Return the variance inside the box, or a slope's, on twice the modes."""
        prior, shape = self.prior, fft_shape(self.prior.grid.modes)
        total = np.zeros(shape)
        for piece in chunks(len(self.root), max(1, 2**19 // total.size)):
            weights = np.zeros((piece.stop - piece.start, prior.size))
            weights[:, self.places] = self.root[piece]
            series = prior.series(weights)
            if axis is not None:
                series = prior.grid.differentiated(series, axis)
            samples = to_samples(series, shape)
            total += np.einsum("k...,k...->...", samples, samples)
        return from_samples(total, prior.grid.doubled)[None]

    def _by_series(self, X: Array, axis: int | None = None) -> Array:
        """Return what the weights add to a variance or a slope's; NaN where unsure."""
        grid, result = self.prior.grid, np.full(len(X), np.nan)
        # Past three dimensions the series of the variance costs more than it saves.
        affordable = size_of(grid.doubled) * len(self.places) < 1e9
        if affordable and (inside := grid.box.contains(X)).any():
            with lock_of(self, "_series"):
                if axis not in self._series:
                    self._series[axis] = self._sum_of_squares(axis)
            series = self._series[axis]
            values = evaluate_series(grid, series, X[inside], 1e-14)[:, 0]
            # Summing the series cancels, which only the smallest variances feel.
            sure = values >= 1e-11 * np.abs(series).sum()
            result[inside] = np.where(sure, values, np.nan)
        return result

    def _spread(self, features: Array) -> Array:
        """Return features (n, size), scaled to their posterior spread."""
        with threaded_blas(min(len(self.root), 4 * len(features))):
            return linalg.blas.dtrmm(1.0, self.root, features.T, lower=1).T

    def _pieces(self, count: int) -> Iterator[slice]:
        work = std_work(count)
        for piece in chunks(count, max(1, 2**21 // len(self.places))):
            yield piece
            work.reached(piece.stop / count)

    def _parts(self, X: Array) -> tuple[Array, Array]:
        """Return the features but for a trend's, and the `_spread` of them all."""
        features = self.prior.features(X, self.positions)
        spread = self._spread(features)
        trend = self.prior.grid.ndim if self.prior.spectrum.slope else 0
        return features[:, : features.shape[1] - trend], spread

    def _direct_variance(self, X: Array) -> Array:
        spectrum = self.prior.spectrum
        result = np.empty(len(X))
        for piece in self._pieces(len(X)):
            features, spread = self._parts(X[piece])
            total = spectrum.stationary_variance + spectrum.constant
            unseen = total - np.einsum("ij,ij->i", features, features)
            inside = self.prior.grid.box.contains(X[piece])
            unseen = np.where(
                inside,
                self.truncation_variance,
                np.maximum(unseen, self.truncation_variance),
            )
            result[piece] = unseen + np.einsum("ij,ij->i", spread, spread)
        return result

    def variance(self, X: Array) -> Array:
        """Return the posterior variance (n,) at X (n, d)."""
        result = self._by_series(X) + self.truncation_variance
        unsure = np.isnan(result)
        result[unsure] = self._direct_variance(X[unsure])
        return result

    def variance_once(self, X: Array) -> Array:
        """Return `variance`, without its series unless these points alone repay it."""
        direct = len(X) * len(self.places)
        if direct < _SERIES_WORK * size_of(self.prior.grid.doubled):
            return self._direct_variance(X)
        return self.variance(X)

    def covariance(self, X: Array, prior_covariance: Array) -> Array:
        """Return the posterior covariance (n, n), given the kernel's own at X."""
        features, spread = self._parts(X)
        unseen = prior_covariance - features @ features.T
        if slope := self.prior.spectrum.slope:
            unseen -= slope * X @ X.T
        seen = spread @ spread.T
        # Beside the dropped modes, `unseen` undoes the wrap-around of the period. The
        # data have already removed that, as far as they have removed the variance.
        inside = self.prior.grid.box.contains(X)
        dropped = np.where(
            inside,
            self.truncation_variance,
            np.maximum(np.diag(unseen), self.truncation_variance),
        )
        total = self.prior.spectrum.stationary_variance + 1e-300
        left = np.sqrt(np.minimum(4 * (np.diag(seen) + dropped) / total, 1))
        bound = np.sqrt(np.outer(dropped, dropped)) + np.abs(unseen) * np.outer(
            left, left
        )
        return np.clip(unseen, -bound, bound) + seen

    def of_term(self, term: TermValues) -> WeightPosterior:
        """Return the same for the weights of one term of the kernel.

        With T the map from the sum's mean weights to the term's, their covariance is
        ``I - T' (I - R' R) T``.
        """
        whole, positions = self.prior, self.positions
        own = whole.term(term.kernel.spectrum, term.gaussians)
        ratios, of_features = whole.shares_of(own)
        ratios = ratios[positions]
        modal, dense = np.hsplit(self.root, [len(positions)])
        spread = np.hstack([modal * ratios, dense @ of_features])
        features = np.eye(of_features.shape[1]) - of_features.T @ of_features
        values, vectors = np.linalg.eigh(features)
        with threaded_blas(len(spread)):
            matrix = spread.T @ spread + linalg.block_diag(
                np.diag(np.maximum(1 - ratios**2, 0)),
                vectors * np.maximum(values, 0) @ vectors.T,
            )
            # In reverse order, the factor comes out with the shape of R.
            factor = cholesky_with_jitter(matrix[::-1, ::-1].copy(), 0 * matrix[0])
        root = np.asfortranarray(factor.T[::-1, ::-1])
        return WeightPosterior(own, positions, root, own.dropped_variance(positions))

    def _dropped_slopes(self, slopes: FieldSlopes) -> Array:
        """Return what the other frequencies add to slopes' variances in the box."""
        prior, grid = self.prior, self.prior.grid
        rates = 2 * np.pi * prior.mode_indices(self.positions) / grid.period
        held = rates.T * prior.variances.ravel()[self.positions] @ rates
        if prior.low_rank:
            held += prior.low_rank.mixture.slope_covariance()
            held += prior.low_rank.slope * np.eye(grid.ndim)
        directions = slopes.directions * grid.box.active
        found = slopes.prior() - row_dots(directions @ held, directions)
        # That difference has the period's aliasing too, which the data remove. Direct
        # sums over the other frequencies bound it.
        within, beyond = self._unheld_slopes
        least = row_dots(directions @ within, directions)
        steepest = np.abs(directions) @ np.where(grid.box.active, grid.cutoff, 0)
        most = least + beyond * (2 * np.pi * steepest) ** 2
        in_plane = (directions == slopes.directions).all(axis=1)
        return np.clip(found, least, np.where(in_plane, most, np.inf))

    @lazy
    def _unheld_slopes(self) -> tuple[Array, float]:
        """The gradient's covariance in the grid's other modes; `tail_second_moment`."""
        prior, grid = self.prior, self.prior.grid
        others = np.delete(np.arange(grid.size, dtype=np.intp), self.positions)
        rates = 2 * np.pi * prior.mode_indices(others) / grid.period
        within = rates.T * prior.variances.ravel()[others] @ rates
        return within, tail_second_moment(prior.spectrum, prior.partition, grid)

    def _direct_slope_variance(self, slopes: FieldSlopes) -> Array:
        *ends, spans = slopes.difference
        ahead, behind = (self.prior.features(slopes.X, self.positions, x) for x in ends)
        features = (ahead - behind) / spans[:, None]
        if slope := self.prior.spectrum.slope:
            # The trend's series follows its values better than its slopes.
            features[:, -slopes.X.shape[1] :] = np.sqrt(slope) * slopes.directions
        dropped = self._dropped_slopes(slopes) * ~self.prior.off_plane_of(slopes.X)
        outside = ~self.prior.grid.box.contains(slopes.X)
        spread = self._spread(features)
        unseen = np.maximum(
            dropped, outside * (slopes.prior() - row_dots(features, features))
        )
        return unseen + row_dots(spread, spread)

    def slope_variance(self, slopes: FieldSlopes) -> Array:
        """Return the posterior variances (n,) of slopes."""
        result, moves = np.full(len(slopes), np.nan), slopes.directions != 0
        work = _SERIES_WORK * size_of(self.prior.grid.doubled)
        if len(self.places) > _FEW_WEIGHTS and len(slopes) * len(self.places) > work:
            for axis, along in enumerate(moves.T & (moves.sum(axis=1) == 1)):
                result[along] = self._by_series(slopes.X[along], axis)
                result[along] *= slopes.directions[along, axis] ** 2
            result += self._dropped_slopes(slopes)
        unsure = np.flatnonzero(np.isnan(result))
        for piece in self._pieces(len(unsure)):
            result[unsure[piece]] = self._direct_slope_variance(slopes[unsure[piece]])
        return result
