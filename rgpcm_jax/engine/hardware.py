"""JAX's devices: finding them, computing on them, their memory, and copies to and from them."""

import mmap
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rgpcm_jax.kernels.algebra import Tree
from rgpcm_jax.machine import free_memory, lacks_inherited_threads

Devices = tuple[jax.Device, ...]
AXIS = "devices"
SPLIT = PartitionSpec(AXIS)
WHOLE = PartitionSpec()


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


def device_names(devices: Iterable[jax.Device] | jax.Device) -> tuple[tuple[str, int], ...]:
    """Name devices by platform and id, since they cannot be pickled."""
    devices = devices if isinstance(devices, Iterable) else [devices]
    return tuple((device.platform, device.id) for device in devices)


def local_device(devices: Devices) -> jax.Device:
    """Return the device that does this process's unshared work."""
    mine = [device for device in devices if device.process_index == jax.process_index()]
    return mine[0] if mine else jax.local_devices()[0]


def is_accelerator(devices: Devices) -> bool:
    return devices[0].platform != "cpu"


def accelerator(devices: Devices) -> jax.Device | None:
    """Return the accelerator that does this process's unshared work, if there is one."""
    return local_device(devices) if is_accelerator(devices) else None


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
