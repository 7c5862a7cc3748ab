"""The cores and memory that this process may use."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from rgpcm_jax.errors import TooLargeError

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# The Python work between NumPy's or XLA's holds the interpreter lock, so more would gain nothing.
MAX_THREADS = 8
# Fewer pieces than this do not repay starting threads.
FEW_PIECES = 24
PROCESS = Path("/proc/self")
FORKED = 0x40  # the kernel's flag for a process that has started no program of its own


def require(needed: float, work: str, remedy: str) -> None:
    """Raise `TooLargeError` if `needed` bytes are not free, before the system kills the process."""
    if needed > 2**26 and needed > (free := free_memory()):
        raise TooLargeError(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"is available. {remedy}"
        )


def count_cores() -> int:
    """Count the cores allowed by affinity, CPU quota and `OMP_NUM_THREADS` (which joblib sets)."""
    import joblib

    cores = joblib.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return min(cores, int(asked) or cores) if asked.isdecimal() else cores


def on_all_cores(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Apply a NumPy function to each piece of a large array, and give the results in order."""
    if len(pieces) < FEW_PIECES:
        return [function(piece) for piece in pieces]
    with ThreadPoolExecutor(min(count_cores(), MAX_THREADS), "rgpcm") as threads:
        return list(threads.map(function, pieces))


def free_memory() -> int:
    """Return the bytes that this process can still use, within any `ulimit -v`."""
    import psutil

    room = psutil.virtual_memory().available
    process = psutil.Process()
    if sys.platform == "linux" and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room = min(room, cap - process.memory_info().vms)
    return max(room, 0)


def lacks_inherited_threads(mark: str) -> bool:
    """True if this process is a fork with no thread whose name contains `mark`. Linux only."""
    with suppress(OSError, ValueError, IndexError):
        if not int((PROCESS / "stat").read_text().rpartition(")")[2].split()[6]) & FORKED:
            return False
        for _ in range(50):  # a new thread takes a moment to name itself
            if any(mark in name.read_text() for name in PROCESS.glob("task/*/comm")):
                return False
            time.sleep(0.02)
        return True
    return False
