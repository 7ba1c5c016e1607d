"""The weight-space system (eq. 8) on more modes than can be factored.

Solves are by conjugate gradients. With their preconditioner as ``W' W``, probes of
``B = W A W'`` give the determinant (see `solver.determinant`) and, for random signs z,

    inverse(A) = W' (2 I - B) W + E (W' (I - inverse(B)) z) (W' (B - I) z)'.

Only the last term is probed, and it is of second order in ``B - I``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..data.rows import chunks
from ..data.summary import Summary
from ..fourier.hartley import Array, size_of
from ..kernel.prior import Prior
from ..solver.determinant import ProbedDeterminant, round_probes
from ..support.budget import Budget
from ..support.notices import LongWork
from ..support.resources import Settings
from ..support.threads import map_in_threads, thread_count
from .solve import WeightSpaceSolve, build_system
from .system import System

# The steps of a rough solve, for each decade of the condition number.
_ROUGH_STEPS = 12
# Past this many times the solves that it was sized for, the block is made again for so
# many solves, and gets a few new probes. A larger block leaves less to them.
_REPLANNED, _MOST_SOLVES, _FRESH_PROBES = 4, 200, 7
# The probes of one run, and the bytes that each takes for an entry of the summary.
_BLOCK_PROBES, _PROBE_BYTES = 4, 48


class IterativeSystem:
    """A on all of a prior's modes, with the methods of `FactoredSystem`.

    Parameters
    ----------
    solves : float
        About how many right sides there will be, which sets the preconditioner's size.
    residual : float
        A probe's solve may leave this squared residual, times the root of the modes.
    """

    positions = None

    def __init__(
        self,
        prior: Prior,
        summary: Summary,
        noise: float,
        settings: Settings,
        solves: float,
        residual: float,
    ) -> None:
        self.prior, self.summary, self._settings = prior, summary, settings
        self.noise, self.truncation_variance = noise, prior.tail
        self._residual = residual / np.sqrt(prior.size)
        self._precondition_for(solves)

    def _precondition_for(self, solves: float) -> None:
        """Factor the block that suits so many solves, and start the probes anew."""
        prior, self._solves = self.prior, solves
        self._system = build_system(
            prior, self.summary, self.noise, self._settings, solves
        )
        self.noise = self._system.noise
        self._determinant = ProbedDeterminant(
            self._whitened, prior.size, self._in_blocks, self._residual, keep=True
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

    def probe(self, count: float, allowed: float = np.inf) -> bool:
        """Take so many probes, and more until `standard_error` is below a limit.

        If that is far more than were planned for, take a larger block in their place,
        and return True.
        """
        determinant, most = self._determinant, self._settings.iterations
        if not (first := len(determinant.probes)):
            determinant.extend(first := int(count), most)
        wanted = max(count, (determinant.scatter / allowed) ** 2)
        if not determinant.converged or wanted <= first:
            return False
        if wanted > _REPLANNED * self._solves and self._solves < _MOST_SOLVES:
            self._precondition_for(_MOST_SOLVES)
            self.probe(min(first, _FRESH_PROBES), allowed)
            return True
        count = round_probes(wanted)
        work = LongWork("The log likelihood", "More noise would shorten it.")
        work.expect(count * determinant.steps * self._system.step_seconds)
        determinant.extend(count, most)
        return False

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

    def _vectors(self) -> tuple[Array, ...]:
        """Return W' times the probes' z, ``inverse(B) z`` and ``B z``."""
        given, solved = self._determinant.vectors()
        images = self._in_blocks(lambda p: [*self._whitened(given[p])], len(given))
        each = given, solved, np.concatenate(images)
        return tuple(self._system.inverse_root(x, transposed=True) for x in each)

    def log_determinant_near(self, summary: Summary, noise: float) -> float:
        """Return `log_determinant` for rows that are weighted slightly otherwise."""
        (given, solved, _), system = self._vectors(), self._system
        other = System(self.prior, summary, noise, system.block)
        change = other(given) * (self.noise / noise) - system(given)
        return self.log_determinant() + float(np.vdot(solved, change)) / len(given)

    def determined(self) -> Iterator[tuple[Array, Array]]:
        """Yield each probe's estimate of `FactoredSystem.determined`."""
        system, low_rank = self._system, self.prior.low_rank
        root, (inverse, diagonal) = system.block.inverse_factor(), system.outside_block
        inverse *= 2 - inverse * diagonal
        inverse[system.positions] = np.einsum("ij,ij->j", root, root)
        rank = low_rank.rank if low_rank else 0
        root = root[:, len(system.block.indices) :][:, :rank]
        features = np.eye(rank) - self.noise * root.T @ root
        own = slice(self.prior.grid.size, self.prior.grid.size + rank)
        for given, solved, image in zip(*self._vectors(), strict=True):
            left, right = self.noise * (given - solved), image - given
            probed = np.outer(left[own], right[own])
            shares = 1 - self.noise * inverse - left * right
            yield shares, features - (probed + probed.T) / 2
