"""What the machine allows this process: cores and memory, under containers and job schedulers."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def count_cores() -> int:
    """Cores in the affinity mask, within a CPU quota and `OMP_NUM_THREADS`, which joblib sets."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    with suppress(ValueError):
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").split(",")[0]))
    for folder in _groups("cpu"):
        quota = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        limits += [ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(limit for limit in limits if limit > 0)


def free_memory() -> int:
    """The bytes that this process may still take, within a container's limit and `ulimit -v`."""
    import psutil

    used, room = psutil.Process().memory_info(), [psutil.virtual_memory().available]
    if (limit := memory_limit()) is not None:
        # Pages of files, such as a memmap's, are given back when memory runs short.
        room.append(limit - used.rss + getattr(used, "shared", 0))
    if sys.platform == "linux" and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - used.vms)
    return max(min(room), 0)


def memory_limit() -> int | None:
    """The tightest limit in bytes, if there is one."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = [n for folder in _groups("memory") for name in names for n in _numbers(folder, name)]
    return min(limits, default=None)


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and all above it, in either version of the hierarchy."""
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
