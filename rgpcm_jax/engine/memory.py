"""How much memory there is, and the refusal of work that needs more."""

import mmap

import numpy as np

from rgpcm_jax.em.block import Cost
from rgpcm_jax.engine.devices import Devices, local_device
from rgpcm_jax.errors import TooLargeError
from rgpcm_jax.system.limits import free_memory

# The most that a working copy of the rows may take of the host's memory.
ROW_BYTES = 640 * 2**20
# For an accelerator's libraries, and the features of a chunk. It is within what batches leave free.
WORKSPACE_BYTES = 64 * 2**20


def run_bytes(cost: Cost, g: int, chunk_rows: int = 0) -> int:
    """The memory of a run that waits on the host, or that iterates on chunks of so many rows."""
    if not chunk_rows:  # it is padded on its way to a program
        return 2048 + max(g, 6) * cost.bytes
    return g * (2 * cost.bytes + chunk_rows * cost.row_bytes)


def batch_bytes(cost: Cost, g: int, chunk_rows: int, width: int) -> int:
    """What a program needs on an accelerator beyond the rows."""
    return WORKSPACE_BYTES + width * run_bytes(cost, g, chunk_rows)


def device_bytes(devices: Devices) -> int | None:
    """The memory of each accelerator. A CPU has none of its own."""
    return (local_device(devices).memory_stats() or {}).get("bytes_limit")


def room_for_rows(devices: Devices) -> int:
    """Bytes of rows that may stay on the devices."""
    limit = device_bytes(devices)
    return len(devices) * limit // 2 if limit else min(ROW_BYTES, free_memory() // 4)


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
    if needed > 2**26 and needed > (free := free_memory()):
        raise TooLargeError(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"is available. {remedy}"
        )
