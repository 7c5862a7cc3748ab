"""How much memory there is, and the refusal of work that needs more."""

import mmap
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from rgpcm_jax.engine.devices import Devices, local_device
from rgpcm_jax.errors import TooLargeError

# The most that a working copy of the rows may take of the host's memory.
ROW_BYTES = 640 * 2**20
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Free memory, within a container's limit if there is one."""
    free = psutil.virtual_memory().available
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or the word "max"
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return free


def room_for_rows(devices: Devices) -> int:
    """Bytes of rows that may stay on the devices."""
    limit = (local_device(devices).memory_stats() or {}).get("bytes_limit")
    return len(devices) * limit // 2 if limit else min(ROW_BYTES, available_bytes() // 4)


def in_own_pages(array: np.ndarray) -> np.ndarray:
    """A copy whose memory goes back to the system when it is freed.

    malloc would hold it for the thread that asked, while the next stage of a fit asks from another.
    """
    pages = mmap.mmap(-1, array.nbytes, access=mmap.ACCESS_COPY)
    copy = np.ndarray(array.shape, array.dtype, pages)
    copy[...] = array
    return copy


def require(needed: float, work: str, remedy: str) -> None:
    """Refuse at once what would end in the system killing the process."""
    if needed > 2**26 and needed > (free := available_bytes()):
        raise TooLargeError(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"is available. {remedy}"
        )
