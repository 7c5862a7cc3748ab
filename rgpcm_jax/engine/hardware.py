"""The devices, cores and memory of the machine, and the threads that keep its cores busy."""

import mmap
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from functools import cache
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rgpcm_jax.em.algebra import Tree
from rgpcm_jax.em.block import Cost
from rgpcm_jax.errors import TooLargeError

Devices = tuple[jax.Device, ...]
AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


@cache
def _owner() -> int | None:
    """Return the id of the process with JAX's threads, or None if they were lost in a fork."""
    with suppress(RuntimeError):  # JAX has been told to leave the CPU out
        if jax.devices("cpu") and lacks_inherited_threads("XLA"):
            return None
    return os.getpid()


def refuse_fork() -> None:
    """Raise an error in a forked child, which has JAX's locks but not its threads and hangs."""
    if _owner() != os.getpid():
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers with multiprocessing.get_context('spawn'), or use joblib."
        )


def default_devices() -> Devices:
    """Return the device that `jax.default_device` names, or else all devices."""
    refuse_fork()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.devices(chosen))
    return (chosen,)


def named_devices(names: tuple[tuple[str, int], ...]) -> Devices:
    """Find devices by platform and id. Return the default devices if none is found."""
    refuse_fork()
    with suppress(RuntimeError):
        if found := [d for kind, number in names for d in jax.devices(kind) if d.id == number]:
            return tuple(found)
    return default_devices()


class DeviceNames:
    """A placeholder for devices in a pickle. It unpickles as the devices of the same names."""

    def __init__(self, devices: Iterable[jax.Device] | jax.Device) -> None:
        devices = devices if isinstance(devices, Iterable) else [devices]
        self.names = tuple((device.platform, device.id) for device in devices)

    def __reduce__(self) -> tuple:
        return named_devices, (self.names,)


def local_device(devices: Devices) -> jax.Device:
    """Return the device that does this process's unshared work."""
    mine = [device for device in devices if device.process_index == jax.process_index()]
    return mine[0] if mine else jax.local_devices()[0]


def is_accelerator(devices: Devices) -> bool:
    return devices[0].platform != "cpu"


def has_float64(device: jax.Device) -> bool:
    """True unless the device is an Apple GPU (no float64) or a TPU (only partly emulated)."""
    return device.platform.lower() not in ("metal", "mps", "tpu")


def widest_float(device: jax.Device | None = None) -> np.dtype:
    """Return the most precise type that a device has, or by default that JAX's own device has."""
    return np.dtype(float if has_float64(device or local_device(default_devices())) else np.float32)


def for_device(tree: Tree, device: jax.Device) -> Tree:
    """Convert the floating-point arrays to the device's most precise type."""
    dtype = widest_float(device)
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: np.asarray(a, dtype) if a.dtype.kind == "f" else a, tree)


@contextmanager
def computing_on(devices: Devices) -> Iterator[None]:
    """Configure JAX in this thread only. NaN checks are off, since a failed start gives NaN."""
    refuse_fork()
    device = local_device(devices)
    with (
        jax.enable_x64(has_float64(device)),
        jax.default_device(device),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def put(tree: object, devices: Devices, spec: PartitionSpec) -> Any:
    """Copy arrays to the devices, whole or split along the first axis."""
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    sharding = NamedSharding(mesh(devices), spec)

    def place(array: np.ndarray | jax.Array) -> jax.Array:
        # Every process holds all the data, and gives its own devices their part.
        if isinstance(array, jax.Array):
            return array
        array = np.asarray(array)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree)


def fetch(tree: object, devices: Devices) -> Any:
    """Copy arrays to the host."""
    if len({device.process_index for device in devices}) > 1:  # each host needs every part
        tree = _whole(devices)(tree)
    return jax.tree.map(np.asarray, tree)


def mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


@cache
def _whole(devices: Devices) -> Callable:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh(devices), WHOLE))


# The most host memory that a working copy of the rows may take.
ROW_BYTES = 640 * 2**20


def run_bytes(cost: Cost, g: int, chunk_rows: int = 0) -> int:
    """Estimate the memory of a run on chunks of `chunk_rows`, or (with 0) waiting on the host."""
    if not chunk_rows:  # a run is padded before a program gets it
        return 2048 + max(g, 6) * cost.bytes
    return g * (2 * cost.bytes + chunk_rows * cost.row_bytes)


def device_bytes(devices: Devices) -> int | None:
    """Return the memory of each accelerator, or None for a CPU."""
    return (local_device(devices).memory_stats() or {}).get("bytes_limit")


def room_for_rows(devices: Devices) -> int:
    """Return the number of bytes of data that may stay on the devices."""
    limit = device_bytes(devices)
    return len(devices) * limit // 2 if limit else min(ROW_BYTES, free_memory() // 4)


def in_own_pages(array: np.ndarray) -> np.ndarray:
    """Copy an array into memory that goes back to the system when it is freed.

    malloc would keep that memory for this thread, but the next stage of a fit runs on another.
    """
    pages = mmap.mmap(-1, array.nbytes, access=mmap.ACCESS_COPY)
    copy = np.ndarray(array.shape, array.dtype, pages)
    copy[...] = array
    return copy


def require(needed: float, work: str, remedy: str) -> None:
    """Raise `TooLargeError` if `needed` bytes are not free, before the system kills the process."""
    if needed > 2**26 and needed > (free := free_memory()):
        raise TooLargeError(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB "
            f"is available. {remedy}"
        )


CONTROL_GROUPS = Path("/sys/fs/cgroup")
PROCESS = Path("/proc/self")
MEMBERSHIP = PROCESS / "cgroup"
FORKED = 0x40  # the kernel's flag for a process that has started no program of its own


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


Result = TypeVar("Result")

# The Python work between launches holds the interpreter lock, so more threads would gain nothing.
MAX_THREADS = 8

_current = threading.local()  # the `Threads` whose task this thread performs


def count_threads(devices: Devices) -> int:
    """Choose the number of threads. Several devices get one, to keep their programs in order."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return min(count_cores(), MAX_THREADS)


def run_in_threads(tasks: Sequence[Callable[[], Result]], devices: Devices) -> list[Result]:
    """Run tasks on threads, so that one task's Python work overlaps another's compiled programs."""
    with closing(Threads(devices)) as threads:
        return threads.run(tasks)


class Threads:
    """The threads of one call. XLA gives a small program one core, so threads fill the others.

    The caller's own thread only waits, so that Ctrl-C reaches it at once.
    """

    def __init__(self, devices: Devices) -> None:
        self.devices, self.size = devices, count_threads(devices)
        self._stopped, self._parent = threading.Event(), getattr(_current, "threads", None)
        # One more than `size`, for a task that hands out tasks of its own and waits.
        self._executor = ThreadPoolExecutor(self.size + 1, "rgpcm")
        self._cores = threading.Semaphore(self.size)

    def close(self) -> None:
        self._stopped.set()
        self._executor.shutdown(wait=False, cancel_futures=True)

    def check(self) -> None:
        """Raise `CancelledError` in a task whose call has failed or been interrupted."""
        if self._stopped.is_set():
            raise CancelledError
        if self._parent is not None:
            self._parent.check()

    def run(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Run the tasks, `size` at a time."""

        def on_a_core(task: Callable[[], Result]) -> Result:
            with self._cores:
                return self._perform(task)

        return self._wait([self._executor.submit(on_a_core, task) for task in tasks])

    def lead(self, task: Callable[[], Result]) -> Result:
        """Run one task that calls `run` itself."""
        return self._wait([self._executor.submit(self._perform, task)])[0]

    def _perform(self, task: Callable[[], Result]) -> Result:
        self.check()
        _current.threads = self
        with computing_on(self.devices):
            return task()

    def _wait(self, futures: list) -> list:
        pending = set(futures)
        while pending:
            self.check()
            done, pending = wait(pending, 0.1, FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
