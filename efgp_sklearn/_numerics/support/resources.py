"""What a computation may use: memory, iterations and the terminal."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

DEFAULT_GRID_MEMORY = 2 * 2**30
DEFAULT_MAX_ITER = 5000
_GUESSED_MEMORY = 8 * 2**30
# The usual mount point and the limit's file, by the type of file system.
_CGROUPS = {
    "cgroup2": ("/sys/fs/cgroup", "memory.max"),
    "cgroup": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


class TooLargeError(ValueError):
    """The request cannot be met within the memory allowed."""


def require_32_bits(count: int, what: str) -> None:
    """Raise unless so many things can be counted in a signed 32-bit index."""
    if count >= 2**31:
        raise TooLargeError(f"{count:,} {what} are too many for a 32-bit index.")


def _physical_memory() -> int | None:
    with suppress(AttributeError, ValueError, OSError):
        # Where it does not know, sysconf gives -1.
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    with suppress(ImportError, AttributeError, OSError):
        import psutil

        return int(psutil.virtual_memory().total)
    return None


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _cgroup_mounts(root: Path, kind: str) -> Iterator[tuple[str, str]]:
    """Yield each mount of the memory hierarchy: the group at its top, and its place."""
    yield "/", _CGROUPS[kind][0]
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == [kind] and (kind == "cgroup2" or "memory" in system[-1]):
            yield mount[3], mount[4]


def cgroup_limit(root: Path = Path("/")) -> int | None:
    """Return the least memory limit of this process's cgroup and those above it."""
    groups = dict.fromkeys(_CGROUPS, PurePosixPath("/"))
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    limits = []
    for kind, group in groups.items():
        for top, place in _cgroup_mounts(root, kind):
            for level in (group, *group.parents):
                if level.is_relative_to(top):
                    folder = root / place.lstrip("/") / level.relative_to(top)
                    limits += _lines(folder / _CGROUPS[kind][1])
    # No limit reads "max" in version 2, and nearly 2**63 in version 1.
    sizes = [int(limit) for limit in limits if limit.isdecimal()]
    return min((size for size in sizes if size < 2**62), default=None)


@cache
def known_memory() -> int | None:
    """Return the bytes of memory of this machine, container or job, if it tells."""
    total, limit = _physical_memory(), cgroup_limit()
    return min(filter(None, (total, limit)), default=None)


def machine_memory() -> int:
    """Return `known_memory`, or else a guess of 8 GiB."""
    return known_memory() or _GUESSED_MEMORY


def format_bytes(size: float) -> str:
    """Return a size such as ``1.5 GiB``."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"


@dataclass(frozen=True)
class Settings:
    """The user's accuracy target and limits.

    ``solver`` is "weight_space", "split" or "line" if the user has chosen one.
    """

    tol: float = 1e-3
    max_iter: int | None = None
    max_memory: float | None = None
    verbose: int = 0
    solver: str | None = None

    @property
    def grid_memory(self) -> float:
        """Bytes for the Fourier grid and its solver."""
        if self.max_memory is None:
            return min(DEFAULT_GRID_MEMORY, self.dense_memory)
        return self.dense_memory

    @property
    def dense_memory(self) -> float:
        """Bytes for matrices over samples or targets."""
        if self.max_memory is None:
            return machine_memory() / 2
        return min(self.max_memory, 0.9 * (known_memory() or math.inf))

    @property
    def iterations(self) -> int:
        """The cap on the iterations of one solve."""
        return DEFAULT_MAX_ITER if self.max_iter is None else self.max_iter

    @property
    def most_factored_rows(self) -> float:
        """The rows whose dense matrix and its factor fit in memory with room left."""
        return (self.dense_memory / 24) ** 0.5

    def most_right_sides(self, size: int) -> int:
        """Return how many right sides of this length a query solves for at once."""
        return max(1, int(min(2**22, self.dense_memory / 400) / size))

    def require_dense(self, needed: float, what: str) -> None:
        """Raise unless so many bytes of matrices fit in memory."""
        if needed > self.dense_memory:
            raise TooLargeError(
                f"{what} need {format_bytes(needed)} of memory, and max_memory allows "
                f"{format_bytes(self.dense_memory)}. Raise it, or use fewer rows."
            )

    def report(self, message: str) -> None:
        """Print a line of the log, if the user asked for that."""
        if self.verbose > 1:
            print(f"[EFGP] {message}", flush=True)
