"""What a computation may use: memory, iterations and the terminal."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

DEFAULT_GRID_MEMORY = 2 * 2**30
DEFAULT_MAX_ITER = 5000
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


class TooLargeError(ValueError):
    """The request cannot be met within the memory allowed."""


@cache
def machine_memory() -> int:
    """Return the bytes of memory of this machine or container (8 GiB if unknown)."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 8 * 2**30
    for limit in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return total


def format_bytes(size: float) -> str:
    """Return a size such as ``1.5 GiB``."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"


@dataclass(frozen=True)
class Settings:
    """The user's accuracy target and limits."""

    tol: float = 1e-3
    max_iter: int | None = None
    max_memory: float | None = None
    verbose: int = 0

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
        return min(self.max_memory, 0.9 * machine_memory())

    @property
    def iterations(self) -> int:
        """The cap on the iterations of one solve."""
        return DEFAULT_MAX_ITER if self.max_iter is None else self.max_iter

    def report(self, message: str, level: int = 1) -> None:
        """Print a line of progress if the user asked for this much."""
        if self.verbose >= level:
            print(f"[EFGP] {message}", flush=True)
