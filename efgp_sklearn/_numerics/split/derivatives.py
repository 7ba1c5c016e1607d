"""The derivatives of C by the log-hyperparameters, as differences of its products."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..fourier.hartley import Array
from ..kernel.mixture import UnsupportedKernelError
from ..kernel.spectrum import Kernel, Spectrum
from ..support.lazy import Lazy, lazy
from .solver import SplitSolver

# A period that spans thousands of cycles needs a step this small.
_STEP = 1e-5


@dataclass(frozen=True)
class _Move:
    """The kernel a small step away along one entry of theta, with the rows' noise."""

    spectrum: Spectrum
    noise: Array
    step: float


class Derivatives(Lazy):
    """Each dC for a solver's kernel, given the rows' noise (n,) under any spectrum.

    Without the kernel, there are none.
    """

    def __init__(
        self,
        solver: SplitSolver,
        kernel: Kernel | None,
        noise_of: Callable[[Spectrum], Array],
    ) -> None:
        self._solver = solver

        def move(kernel: Kernel, unit: Array) -> _Move:
            # A step may add a Gaussian, and the opposite one then does not.
            for step in _STEP, -_STEP:
                spectrum = kernel.with_theta(kernel.theta + step * unit).spectrum
                if solver.products.plan.split.with_kernel(spectrum):
                    return _Move(spectrum, noise_of(spectrum), step)
            raise UnsupportedKernelError("the kernel has no derivative here")

        self._moves = (
            [move(kernel, e) for e in np.eye(len(kernel.theta))] if kernel else []
        )

    @property
    def of_white(self) -> Array:
        """The derivatives (p,) of the white noise."""
        here = self._solver.spectrum.white
        return np.array([(m.spectrum.white - here) / m.step for m in self._moves])

    @lazy
    def traces(self) -> tuple[float, Array]:
        """The ``tr(W C W')``, and each ``tr(W dC W')``."""
        solver, moves = self._solver, self._moves
        others = ((move.spectrum, move.noise) for move in moves)
        here, *moved = solver.factor.traces([(solver.spectrum, solver.noise), *others])
        return here, (np.array(moved) - here) / [move.step for move in moves]

    def times(self, vectors: Array) -> Iterator[Array]:
        """Yield each dC times vectors (k, n)."""
        solver = self._solver
        here = solver.times(vectors)
        for move in self._moves:
            if (ratio := move.spectrum.ratio_to(solver.spectrum)) is not None:
                # An amplitude or the noise takes no new products.
                change = (ratio - 1) * (here - solver.noise * vectors)
                change += (move.noise - solver.noise) * vectors
            else:
                moved = solver.products.with_kernel(move.spectrum, move.noise)
                assert moved is not None
                change = solver.times(vectors, moved) - here
            yield change / move.step
