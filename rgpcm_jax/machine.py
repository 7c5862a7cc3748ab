"""The cores and memory that this process may use, within the limits of any container."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import TypeVar

from rgpcm_jax.errors import TooLargeError

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# The Python work between NumPy's or XLA's holds the interpreter lock, so more would gain nothing.
MAX_THREADS = 8
# Fewer pieces than this do not repay starting threads.
FEW_PIECES = 24
CONTROL_GROUPS = Path("/sys/fs/cgroup")
PROCESS = Path("/proc/self")
MEMBERSHIP = PROCESS / "cgroup"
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
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    with suppress(ValueError):
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").split(",")[0]))
    for folder in _groups("cpu"):
        quota = _numbers(folder, "cpu.max")
        quota = quota or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        limits += [ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(limit for limit in limits if limit > 0)


def on_all_cores(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Apply a NumPy function to each piece of a large array, and give the results in order."""
    if len(pieces) < FEW_PIECES:
        return [function(piece) for piece in pieces]
    with ThreadPoolExecutor(min(count_cores(), MAX_THREADS), "rgpcm") as threads:
        return list(threads.map(function, pieces))


def free_memory() -> int:
    """Return the bytes that this process can still use, within container and `ulimit -v` limits."""
    import psutil

    used, room = psutil.Process().memory_info(), [psutil.virtual_memory().available]
    private = used.rss - getattr(used, "shared", 0)
    for folder in _groups("memory"):
        for limit in _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes"):
            room.append(limit - max(private, _held_by_group(folder)))
    if sys.platform == "linux" and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - used.vms)
    return max(min(room), 0)


def _held_by_group(folder: Path) -> int:
    """Return a control group's memory use, less reclaimable pages such as those of a memmap."""
    used = _numbers(folder, "memory.current") or _numbers(folder, "memory.usage_in_bytes")
    with suppress(OSError, ValueError):
        kinds = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        spare = "active_file", "inactive_file", "slab_reclaimable"
        used += [-int(kinds.get(f"total_{name}", kinds.get(name, 0))) for name in spare]
    return sum(used)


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


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and its ancestors, in cgroup v1 or v2."""
    paths = {"/"}
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                paths |= {path, *map(str, Path(path).parents)}
    for root in (CONTROL_GROUPS, CONTROL_GROUPS / controller):
        yield from (root / path.lstrip("/") for path in paths)


def _numbers(folder: Path, *names: str) -> list[int]:
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):  # no such file, or the word "max"
        return []
