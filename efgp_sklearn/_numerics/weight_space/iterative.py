"""The weight-space system (eq. 8) on more modes than can be factored.

Solves are by conjugate gradients. With their preconditioner as ``W' W``, probes of
``B = W A W'`` give the determinant (see `solver.determinant`) and, for random signs z,

    inverse(A) = W' W + E (W' (inverse(B) - I) z) (W' z)'.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..data.rows import chunks
from ..data.summary import Summary
from ..fourier.hartley import Array, size_of
from ..kernel.prior import Prior
from ..solver.determinant import ProbedDeterminant, round_probes
from ..support.budget import Budget
from ..support.lazy import Lazy, lazy
from ..support.notices import LongWork
from ..support.resources import Settings
from ..support.threads import map_in_threads, thread_count
from .solve import WeightSpaceSolve, build_system
from .system import System

# A probe's solve may leave a squared residual of this times the root of the modes. That
# bounds its bias, which is then well below its scatter.
_RESIDUAL = 0.02
# The steps of a rough solve, for each decade of the condition number.
_ROUGH_STEPS = 12
# The probes of one block, and the bytes that each takes for an entry of the summary.
_BLOCK_PROBES, _PROBE_BYTES = 4, 48


class IterativeSystem(Lazy):
    """A on all of a prior's modes, with the methods of `FactoredSystem`.

    Parameters
    ----------
    solves : float
        About how many right sides there will be, which sets the preconditioner's size.
    """

    positions = None

    def __init__(
        self,
        prior: Prior,
        summary: Summary,
        noise: float,
        settings: Settings,
        solves: float,
    ) -> None:
        self.prior, self.summary, self._settings = prior, summary, settings
        self._system = build_system(prior, summary, noise, settings, solves)
        self.noise, self.truncation_variance = self._system.noise, prior.tail
        residual = _RESIDUAL / np.sqrt(prior.size)
        self._determinant = ProbedDeterminant(
            self._whitened, prior.size, self._in_blocks, residual, keep=True
        )

    def solve(
        self,
        right: Array,
        allowed: Array,
        start: Array | None = None,
        budget: Budget | None = None,
    ) -> tuple[Array, bool]:
        """Return weights (k, size) that leave errors (k,) in the misfit, and if so."""
        cg = WeightSpaceSolve(self._system, right, start)
        done = cg.run_to_energy(allowed * self.noise, self._settings.iterations, budget)
        return cg.solution, done

    def solve_roughly(self, right: Array) -> Array:
        """Stop early, which overstates a curvature and so only shortens a step."""
        cg = WeightSpaceSolve(self._system, right)
        most = _ROUGH_STEPS * (1 + int(np.log10(1 + self._system.edge_snr)))
        cg.run_to_energy(1e-3 * cg.energy + 1e-300, most)
        return cg.solution

    def _whitened(self, vectors: Array) -> Array:
        system = self._system
        return system.inverse_root(
            system(system.inverse_root(vectors, transposed=True))
        )

    def _in_blocks(self, function: Callable[[slice], list], count: int) -> list[list]:
        each, threads = _PROBE_BYTES * size_of(self.prior.grid.doubled), thread_count()
        room = int(self._settings.grid_memory / 2 / each) // threads
        if not room:
            return [function(piece) for piece in chunks(count, 1)]
        size = min(room, _BLOCK_PROBES, -(-count // threads))
        return map_in_threads(function, chunks(count, size))

    def probe(self, least: int, allowed: float) -> None:
        """Take so many probes, and more until `standard_error` is below a limit."""
        determinant, most = self._determinant, self._settings.iterations
        determinant.extend(least, most)
        wanted = (determinant.scatter / allowed) ** 2
        if determinant.converged and wanted > least:
            count = round_probes(wanted)
            work = LongWork("The log likelihood", "More noise would shorten it.")
            work.expect(count * determinant.steps * self._system.step_seconds)
            determinant.extend(count, most)

    @property
    def standard_error(self) -> float:
        """That of `log_determinant`; infinite if a probe's solve did not converge."""
        determinant = self._determinant
        return determinant.standard_error if determinant.converged else np.inf

    def log_determinant(self) -> float:
        """Return ``log det(A / noise)``."""
        block, (inverse, diagonal) = self._system.block, self._system.outside_block
        logs = np.log(np.diag(block.factor) ** 2 / self.noise).sum()
        logs -= np.log(inverse[inverse > 0] * self.noise).sum()
        return float(logs + self._determinant.value(len(block) + inverse @ diagonal))

    @lazy
    def _vectors(self) -> tuple[Array, Array]:
        """The probes' ``W' z`` and ``W' inverse(B) z``, (k, size) each."""
        given, solved = self._determinant.vectors()
        root = self._system.inverse_root
        return root(given, transposed=True), root(solved, transposed=True)

    def log_determinant_near(self, summary: Summary, noise: float) -> float:
        """Return `log_determinant` for rows that are weighted slightly otherwise."""
        (given, solved), system = self._vectors, self._system
        other = System(self.prior, summary, noise, system.block)
        change = other(given) * (self.noise / noise) - system(given)
        return self.log_determinant() + float(np.vdot(solved, change)) / len(given)

    @lazy
    def _block_root(self) -> Array:
        return self._system.block.inverse_factor()

    def determined(self) -> Array:
        """Return the share (size,) of each weight's variance that the data remove."""
        (given, solved), root = self._vectors, self._block_root
        inverse = self._system.outside_block[0]
        inverse[self._system.positions] = np.einsum("ij,ij->j", root, root)
        return 1 - self.noise * (inverse + np.mean((solved - given) * given, axis=0))

    def determined_features(self) -> Array:
        """Return `determined` as a matrix, for the low-rank part's Gaussians."""
        low_rank, first = self.prior.low_rank, self.prior.grid.size
        rank = low_rank.rank if low_rank else 0
        given, solved = (each[:, first : first + rank] for each in self._vectors)
        root = self._block_root[:, len(self._system.block.indices) :][:, :rank]
        probed = (solved - given).T @ given / len(given)
        return np.eye(rank) - self.noise * (root.T @ root + (probed + probed.T) / 2)
