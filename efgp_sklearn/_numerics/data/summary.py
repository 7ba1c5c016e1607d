"""The data summary: all that a fit needs from the rows, at a size free of N.

These are steps 2 and 3 of the paper's Algorithm 6.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fourier import legendre, nufft
from ..fourier.grid import Grid
from ..fourier.hartley import Array, Modes, crop
from ..fourier.toeplitz import Toeplitz
from ..support.threads import map_in_threads
from .cell_plan import CellPlan
from .cells import CellMoments
from .rows import Rows, add
from .stats import Moments, Scaling

# A further degree of cell moments was measured to change the mean at most this much.
_NEXT_DEGREE = 0.3


def _per_output(values: Array, ndim: int) -> Array:
    return values.reshape(-1, *[1] * ndim)


def _skew(weights: Array | None) -> float:
    """Return the mean weight over the geometric mean, at least one.

    A transform's error scales with the former, which a few heavy rows can dominate,
    and has to be small beside ordinary rows.
    """
    if weights is None:
        return 1.0
    return max(1.0, weights.mean() / np.exp(np.log(weights + 1e-300).mean()))


def _recentred(weight_sums: Array, y_sums: Array, shift: Array) -> Array:
    """Return the sums of ``y + shift`` (k,) from those of y."""
    return y_sums + _per_output(shift, weight_sums.ndim) * weight_sums


@dataclass(frozen=True)
class CellError:
    """Sums like those that cell moments left out of a summary.

    They are the terms of the last degree, scaled to the size of the next.

    Attributes
    ----------
    toeplitz_vector : ndarray of shape (4 m + 1, ...)
    y_sums : ndarray of shape (k, 2 m + 1, ...)
    """

    toeplitz_vector: Array
    y_sums: Array

    def shifted(self, shift: Array) -> CellError:
        """Return the error for ``y + shift`` (k,)."""
        near = crop(self.toeplitz_vector, [n // 2 for n in self.y_sums.shape[1:]])
        return CellError(self.toeplitz_vector, _recentred(near, self.y_sums, shift))

    def __add__(self, other: CellError) -> CellError:
        return CellError(
            self.toeplitz_vector + other.toeplitz_vector, self.y_sums + other.y_sums
        )

    def cropped(self, grid: Grid) -> CellError:
        """Return a view on a smaller grid of the same period."""
        return CellError(
            crop(self.toeplitz_vector, grid.doubled), crop(self.y_sums, grid.modes)
        )


@dataclass(frozen=True)
class Summary:
    """Hartley sums of the weights and of the centred y, on twice the grid's modes.

    Summaries on one grid add, and a smaller grid of the same period is a slice.

    Attributes
    ----------
    toeplitz_vector : ndarray of shape (4 m + 1, ...)
        ``sum w cas(j . phase)``: the paper's v, eq. 20.
    y_sums : ndarray of shape (k, 4 m + 1, ...)
        ``sum w (y - mean) cas(j . phase)``: eq. 21, for centred y and covariates.
    moments : Moments
        The moments of y under the same weights.
    eps : float
        The relative accuracy of the sums.
    cells : CellMoments or None
        A histogram of the rows, for models that do not keep them.
    cell_error : CellError or None
        Set if cell moments made some of the sums.
    """

    grid: Grid
    toeplitz_vector: Array
    y_sums: Array
    moments: Moments
    eps: float
    cells: CellMoments | None = None
    cell_error: CellError | None = None

    @classmethod
    def of(
        cls,
        rows: Rows,
        grid: Grid,
        eps: float,
        noise: float,
        truncation_noise: float,
        histogram: CellPlan | None = None,
    ) -> Summary:
        """Summarise one loaded chunk by NUFFT."""
        weights = rows.weights(noise, truncation_noise)
        moments = Moments.of(rows.y, weights, rows.n_covariates)
        std = np.sqrt(moments.scatter / moments.weight)
        scale = np.where(std > 0, std, 1.0)
        strengths = [np.ones(1) if weights is None else weights]
        for y, mean, size in zip(rows.y.T, moments.mean, scale, strict=True):
            strengths.append(y - mean)
            strengths[-1] *= 1 / size if weights is None else weights / size
        phases, finer = grid.phases(rows.X), eps / _skew(weights)
        sums = nufft.analyse(phases, strengths, grid.doubled, finer)
        sums[1:] *= _per_output(std, grid.ndim)
        eps = max(eps, nufft.finest_tolerance(grid.doubled))
        cells = CellMoments.histogram_of(rows, histogram) if histogram else None
        return cls(grid, sums[0], sums[1:], moments, eps, cells)

    @classmethod
    def of_cells(
        cls, cells: CellMoments, moments: Moments, grid: Grid, eps: float, keep: bool
    ) -> Summary:
        """Transform the cell moments of some rows, and keep a histogram if asked."""
        plan, reach = cells.plan, np.pi * grid.box.extent / grid.period
        first_of_last = sum(sum(degrees) < plan.degree for degrees in plan.degrees)
        next_degree = min(_NEXT_DEGREE, plan.half_width(grid) / (2 * plan.degree + 1))

        def transform(strength: int) -> list[Array]:
            planes = cells.sums[:, strength].T.reshape(-1, *plan.shape)
            terms = list(zip(plan.degrees, planes, strict=True))
            parts = terms[:first_of_last], terms[first_of_last:]
            return [legendre.hartley_sums(dict(p), reach, grid.doubled) for p in parts]

        weights, *outputs = map_in_threads(transform, range(cells.sums.shape[1]))
        shift = cells.offset - moments.mean
        y_parts = [
            _recentred(own, np.array(each), shift)
            for own, *each in zip(weights, *outputs, strict=True)
        ]
        return cls(
            grid,
            add(weights),
            add(y_parts),
            moments,
            max(eps, nufft.finest_tolerance(grid.doubled)),
            cells.histogram() if keep else None,
            CellError(
                next_degree * weights[1], next_degree * crop(y_parts[1], grid.modes)
            ),
        )

    def _y_sums_about(self, offset: Array) -> Array:
        return _recentred(self.toeplitz_vector, self.y_sums, self.moments.mean - offset)

    def _cell_error_about(self, offset: Array) -> CellError | None:
        error = self.cell_error
        return error.shifted(self.moments.mean - offset) if error else None

    def __add__(self, other: Summary) -> Summary:
        moments = self.moments + other.moments
        y_sums = self._y_sums_about(moments.mean)
        y_sums += other._y_sums_about(moments.mean)
        return Summary(
            self.grid,
            self.toeplitz_vector + other.toeplitz_vector,
            y_sums,
            moments,
            max(self.eps, other.eps),
            self.cells + other.cells if self.cells and other.cells else None,
            add(part._cell_error_about(moments.mean) for part in (self, other)),
        )

    def count_places(self) -> float:
        """Return about how many places the rows have, as seen from beyond the grid.

        There each sum of the weights has the mean square ``sum(place's weight**2)``.
        """
        whole = self.toeplitz_vector
        inner = crop(whole, self.grid.modes)
        squares = float(np.vdot(whole, whole)) - float(np.vdot(inner, inner))
        return float(
            self.moments.weight**2 * (whole.size - inner.size) / max(squares, 1e-100)
        )

    def cropped(self, grid: Grid) -> Summary:
        """Return a view on a smaller grid of the same period."""
        error, modes = self.cell_error, grid.doubled
        return replace(
            self,
            grid=grid,
            toeplitz_vector=crop(self.toeplitz_vector, modes),
            y_sums=crop(self.y_sums, modes),
            cell_error=error.cropped(grid) if error else None,
        )

    def cell_errors(self, series: Array, scaling: Scaling) -> tuple[Array, Array]:
        """Return the `cell_error` in `projections`, and in T times series (k, ...)."""
        error = self._cell_error_about(scaling.offset)
        assert error is not None
        modes = tuple(n // 2 for n in series.shape[1:])
        scale = _per_output(scaling.scale, self.grid.ndim)
        image = Toeplitz(error.toeplitz_vector, modes)(series)
        return crop(error.y_sums, modes) / scale, image

    def without_covariates(self) -> Summary:
        """Return a view with the outputs' sums alone."""
        moments = self.moments.outputs
        return replace(self, y_sums=self.y_sums[: len(moments.mean)], moments=moments)

    def projections(self, scaling: Scaling, modes: Modes | None = None) -> Array:
        """Return ``sum w y cas(j . phase)`` in the kernel's units, up to some modes."""
        modes = modes or self.grid.doubled
        weights, sums = crop(self.toeplitz_vector, modes), crop(self.y_sums, modes)
        if scaling.mixing is not None:
            means, matrix = scaling.mixed_columns(self.moments.mean)
            return _recentred(weights, np.tensordot(matrix, sums, (0, 0)), means)
        shift = self.moments.outputs.mean - scaling.offset
        scale = _per_output(scaling.scale, self.grid.ndim)
        return _recentred(weights, sums[: len(shift)], shift) / scale

    def squares(self, scaling: Scaling) -> Array:
        """Return ``sum w y**2`` in the kernel's units, (k,)."""
        if scaling.mixing is not None:
            return np.diag(self.moments.gram(scaling))
        return self.moments.outputs.squares_about(scaling.offset) / scaling.scale**2
