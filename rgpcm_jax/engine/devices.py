"""Find the devices, and move arrays to and from them."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rgpcm_jax.system.limits import lacks_inherited_threads

Devices = tuple[jax.Device, ...]
AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


@cache
def _owner() -> int | None:
    """The process that has JAX's threads. Another library may have started them before a fork."""
    with suppress(RuntimeError):  # JAX has been told to leave the CPU out
        if jax.devices("cpu") and lacks_inherited_threads("XLA"):
            return None
    return os.getpid()


def refuse_fork() -> None:
    """A forked child inherits JAX's locks without its threads, and would wait for ever."""
    if _owner() != os.getpid():
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers with multiprocessing.get_context('spawn'), or use joblib."
        )


def default_devices() -> Devices:
    """The one that `jax.default_device` names, or else all."""
    refuse_fork()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.devices(chosen))
    return (chosen,)


def named_devices(names: tuple[tuple[str, int], ...]) -> Devices:
    """Devices by platform and number, or the default ones where this process has no such."""
    refuse_fork()
    with suppress(RuntimeError):
        if found := [d for kind, number in names for d in jax.devices(kind) if d.id == number]:
            return tuple(found)
    return default_devices()


class DeviceNames:
    """Stands for devices in a pickle, and unpickles as those of the same names."""

    def __init__(self, devices: Iterable[jax.Device] | jax.Device) -> None:
        devices = devices if isinstance(devices, Iterable) else [devices]
        self.names = tuple((device.platform, device.id) for device in devices)

    def __reduce__(self) -> tuple:
        return named_devices, (self.names,)


def local_device(devices: Devices) -> jax.Device:
    """The device that does this process's unshared work."""
    mine = [device for device in devices if device.process_index == jax.process_index()]
    return mine[0] if mine else jax.local_devices()[0]


def is_accelerator(devices: Devices) -> bool:
    return devices[0].platform != "cpu"


def has_float64(device: jax.Device) -> bool:
    """Apple's GPUs have none, and TPUs only emulate a part of it."""
    return device.platform.lower() not in ("metal", "mps", "tpu")


@contextmanager
def computing_on(devices: Devices) -> Iterator[None]:
    """Settings for this thread alone. A NaN is how a start fails, so it is no error here."""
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
