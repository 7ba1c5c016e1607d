"""The box that holds the data and the equispaced frequencies laid over it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..support.lazy import Lazy, lazy
from .hartley import Array, Modes, mirror, shape_of, size_of

# Points that `Box.around` takes as one row; enough to hide the cost of a short loop.
_FOLD = 256


@dataclass(frozen=True)
class Box(Lazy):
    """An axis-aligned box: corners (d,). An axis of zero extent is *flat*."""

    lower: Array
    upper: Array

    @classmethod
    def around(cls, X: Array) -> Box:
        """Return the smallest box that holds X (n, d)."""
        lower = upper = X
        # A reduction vectorises only along long rows, so take many points as one.
        if len(X) > 16 * _FOLD and X.flags.c_contiguous:
            whole = len(X) - len(X) % _FOLD
            folded, rest = X[:whole].reshape(-1, _FOLD * X.shape[1]), X[whole:]
            lower, upper = (
                np.vstack([ends.reshape(_FOLD, -1), rest])
                for ends in (folded.min(axis=0), folded.max(axis=0))
            )
        return cls(
            np.array([x.min() for x in lower.T]), np.array([x.max() for x in upper.T])
        )

    def __or__(self, other: Box) -> Box:
        return Box(
            np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        )

    @property
    def centre(self) -> Array:
        """The midpoint."""
        return self.lower + self.extent / 2

    @lazy
    def extent(self) -> Array:
        """The side lengths."""
        return self.upper - self.lower

    @lazy
    def active(self) -> Array:
        """Which axes are not flat."""
        return self.upper > self.lower

    def thickened(self) -> Box:
        """Return the box with no flat axis, for kernels that cannot drop one."""
        sliver = 1e-12 * np.maximum(np.abs(self.lower), self.extent.max() or 1e-6)
        return Box(self.lower, np.where(self.active, self.upper, self.upper + sliver))

    def contains(self, X: Array, margin: Array | None = None) -> Array:
        """Return which of X (n, d) lie within a margin (d,) of the box."""
        margin = np.zeros(len(self.lower)) if margin is None else margin
        inside = np.ones(len(X), dtype=bool)
        for x, low, high in zip(
            X.T, self.lower - margin, self.upper + margin, strict=True
        ):
            inside &= (x >= low) & (x <= high)
        return inside


@dataclass(frozen=True)
class Grid:
    """Frequencies ``j / period`` for ``|j| <= modes``. A flat axis has one mode.

    In the paper's terms, the period is 1 / h and the modes are m.
    """

    box: Box
    period: Array
    modes: Modes

    @property
    def ndim(self) -> int:
        """The number of features."""
        return len(self.modes)

    @property
    def shape(self) -> Modes:
        """The shape of a series on this grid."""
        return shape_of(self.modes)

    @property
    def size(self) -> int:
        """The number of modes, M."""
        return size_of(self.modes)

    @property
    def doubled(self) -> Modes:
        """The modes that a product of two series needs."""
        return tuple(2 * m for m in self.modes)

    @property
    def margin(self) -> Array:
        """How far outside the box a series is nearer the data than their copies."""
        return np.where(self.box.active, (self.period - self.box.extent) / 2, np.inf)

    @property
    def cutoff(self) -> Array:
        """The frequency up to which each axis is resolved."""
        resolved = (np.array(self.modes) + 0.5) / self.period
        return np.where(self.box.active, resolved, np.inf)

    @property
    def cell(self) -> float:
        """The volume of frequency space that one mode stands for."""
        return float(1 / np.prod(self.period[self.box.active]))

    def frequencies(self) -> list[Array | None]:
        """Return the frequencies along each axis, or None where it is flat."""
        return [
            np.arange(-m, m + 1, dtype=np.intp) / period if active else None
            for m, period, active in zip(
                self.modes, self.period, self.box.active, strict=True
            )
        ]

    def phases(self, X: Array) -> list[Array]:
        """Return the angles of X (n, d), a contiguous array for each axis."""
        angles = [x - c for x, c in zip(X.T, self.box.centre, strict=True)]
        for angle, period in zip(angles, self.period, strict=True):
            angle *= 2 * np.pi / period
        return angles

    def differentiated(self, series: Array, axis: int) -> Array:
        """Return the derivative along an axis of series (k, *shape) on this grid."""
        modes = self.modes[axis]
        rates = 2 * np.pi / self.period[axis] * np.arange(-modes, modes + 1.0)
        # The derivative of cas(t) is cas(-t).
        return mirror(
            series * rates.reshape(-1, *[1] * (self.ndim - 1 - axis)), self.ndim
        )

    def with_modes(self, modes: Iterable[int]) -> Grid:
        """Return a grid of the same period with other modes."""
        return replace(self, modes=tuple(int(m) for m in modes))

    def resolution_cell(self, cutoff: Array) -> tuple[Modes, Array]:
        """Return its modes up to a cutoff (d,), and the sides (d,) they resolve."""
        modes = np.minimum(np.ceil(cutoff * self.period), self.modes).astype(np.intp)
        return tuple(modes.tolist()), self.period / (2 * modes + 1)

    def covers(self, other: Grid) -> bool:
        """Return whether another grid is a slice of this one."""
        return np.array_equal(self.period, other.period) and all(
            mine >= theirs for mine, theirs in zip(self.modes, other.modes, strict=True)
        )

    def __str__(self) -> str:
        return " x ".join(map(str, self.shape))
