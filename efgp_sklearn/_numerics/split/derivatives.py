"""The likelihood's slopes on the rows, from differences of the products with C.

For probes z of ``B = W C W'``, as in `solver.determinant`, and any number c,

    tr(inverse(C) dC) = c tr(W dC W') + E z' W dC W' (inverse(B) - c I) z.

The plain traces are sums over W's small neighbourhoods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..fourier.hartley import Array
from ..kernel.mixture import UnsupportedKernelError
from ..kernel.spectrum import Kernel, Spectrum
from ..solver.cg import row_dots
from ..solver.determinant import ProbedDeterminant
from ..support.budget import Budget
from ..support.bundles import BUNDLE
from ..support.lazy import Lazy, lazy
from .system import SplitSystem

# A period that spans thousands of cycles needs a step this small.
_STEP = 1e-5
# The squared energy error of a solve for the information, over its right side's: in a
# search, and for a report.
_INFORMATION_ERROR, _CHANGE_ERROR = 0.1, 3e-3


@dataclass(frozen=True)
class _Move:
    """The kernel a small step away along one entry of theta, with the rows' noise."""

    spectrum: Spectrum
    noise: Array
    step: float


class Derivatives(Lazy):
    """Each dC for a system's kernel, given the rows' noise (n,) under any spectrum.

    Without the kernel, there are none.
    """

    def __init__(
        self,
        system: SplitSystem,
        kernel: Kernel | None,
        noise_of: Callable[[Spectrum], Array],
    ) -> None:
        self._system = system

        def move(kernel: Kernel, unit: Array) -> _Move:
            # A step may add a Gaussian, and the opposite one then does not.
            for step in _STEP, -_STEP:
                spectrum = kernel.with_theta(kernel.theta + step * unit).spectrum
                if system.products.plan.split.with_kernel(spectrum):
                    return _Move(spectrum, noise_of(spectrum), step)
            raise UnsupportedKernelError("the kernel has no derivative here")

        self._moves = (
            [move(kernel, e) for e in np.eye(len(kernel.theta))] if kernel else []
        )

    @property
    def of_white(self) -> Array:
        """The derivatives (p,) of the white noise."""
        here = self._system.spectrum.white
        return np.array([(m.spectrum.white - here) / m.step for m in self._moves])

    @lazy
    def traces(self) -> tuple[float, Array]:
        """The ``tr(W C W')``, and each ``tr(W dC W')``."""
        system, moves = self._system, self._moves
        others = ((move.spectrum, move.noise) for move in moves)
        here, *moved = system.factor.traces([(system.spectrum, system.noise), *others])
        return here, (np.array(moved) - here) / [move.step for move in moves]

    def times(self, vectors: Array) -> Iterator[Array]:
        """Yield each dC times vectors (k, n)."""
        system = self._system
        here = system.kernel_times(vectors)
        plan = system.products.plan
        once = plan.in_bundles and len(vectors) <= BUNDLE
        keeps = not once and system.room * 8 * len(system) > 8 * plan.pairs
        for move in self._moves:
            if (ratio := move.spectrum.ratio_to(system.spectrum)) is not None:
                # An amplitude or the noise takes no new products.
                change = (ratio - 1) * here
            else:
                moved = system.products.with_kernel(move.spectrum, keeps)
                change = system.kernel_times(vectors, moved)
                change -= here
            for own, vector in zip(change, vectors, strict=True):
                own += (move.noise - system.noise) * vector
            change /= move.step
            yield change

    def terms(
        self, duals: Array, determinant: ProbedDeterminant, kept: int
    ) -> tuple[Array, Array, Array, Array]:
        """Return what the slopes are made of, for duals (c, n) and k probes.

        Returns
        -------
        of_misfit : ndarray of shape (p,)
            The misfit's gradient.
        plain, solved : ndarray of shape (p, k)
            ``z' W dC W'`` times z, and times ``inverse(B) z``.
        changes : ndarray of shape (kept, p, n)
            dC times the first duals.
        """
        given, solved = map(self._system.factor.transposed, determinant.vectors())
        each = []
        for change in self.times(np.vstack([duals, given])):
            of_duals, of_probes = np.split(change, [len(duals)])
            dots = row_dots(of_probes, given), row_dots(of_probes, solved)
            each.append((-np.vdot(duals, of_duals), *dots, of_duals[:kept].copy()))
        of_misfit, plain, whole, changes = map(np.array, zip(*each, strict=True))
        return of_misfit, plain, whole, changes.swapaxes(0, 1)


def _apart(system: SplitSystem, changes: Array) -> tuple[Array, Array]:
    """Return about orthonormal mixes (q, k, n) of changes (p, k, n), and the way back.

    Along a ridge the changes nearly cancel, so rough solves need them mixed apart.
    """
    whitened = system.factor.whiten(np.vstack([*changes])).reshape(len(changes), -1)
    _, sizes, mixing = np.linalg.svd(np.linalg.qr(whitened.T, mode="r"))
    kept = sizes > 1e-12 * sizes[0]
    sizes, mixing = sizes[kept, None], mixing[: len(kept)][kept]
    return np.tensordot(mixing / sizes, changes, 1), (sizes * mixing).T


def average_information(
    system: SplitSystem, changes: Array, most_steps: float
) -> Array:
    """Return that for ``dC alpha`` (p, n), which is half their Gram matrix."""
    right, back = _apart(system, changes[:, None])
    if not len(right):
        return np.zeros((len(changes), len(changes)))
    gram = system.solve(right[:, 0], 0, _INFORMATION_ERROR, None, most_steps)[1]
    return back @ (gram + gram.T) @ back.T / 4


def solved_changes(
    system: SplitSystem, changes: Array, budget: Budget
) -> tuple[Array, bool]:
    """Return the duals of changes (p, k, n), and whether their solves converged."""
    right, back = _apart(system, changes)
    if not len(right):
        return np.zeros(changes.shape), True
    duals, _, converged = system.solve(np.vstack([*right]), 0, _CHANGE_ERROR, budget)
    return np.tensordot(back, duals.reshape(right.shape), 1), converged


def trust_in_traces(variance: Array, bias: float) -> Array:
    """Return the plain traces' weights (p, p): ``v / (v + bias**2)`` by direction.

    They take the scatter v out of the probes, but lack the products' error, which would
    otherwise cancel the misfit's. Along a flat ridge that bias is the greater harm.
    """
    values, vectors = np.linalg.eigh(variance)
    return vectors * (np.abs(values) / (np.abs(values) + bias**2)) @ vectors.T


def expected_loss(gradients: Array, information: Array) -> float:
    """Return the nats that the scatter of the mean of gradients (p, k) should cost."""
    gaps, count = gradients - gradients.mean(axis=1, keepdims=True), gradients.shape[1]
    # No step is much longer than one, however flat the likelihood.
    steps = np.linalg.solve(information + np.eye(len(information)), gaps)
    return float(np.vdot(gaps, steps) / (2 * count * max(count - 1, 1)))
