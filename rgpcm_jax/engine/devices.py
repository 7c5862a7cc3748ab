"""Place arrays on devices, and compile a function for them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, ClassVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rgpcm_jax.engine.store import Store

Devices = tuple[Any, ...]
SPLIT, WHOLE = PartitionSpec("devices"), PartitionSpec()

CPU_OPTIONS = {
    # The older code generator compiles these programs 40% sooner, and they run about as fast.
    "xla_cpu_use_fusion_emitters": False,
    # The YNNPACK library is fast for matrix products, and slow for our short sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
}


def local_device(devices: Devices) -> Any:
    """The device that does this process's unshared work."""
    mine = [device for device in devices if device.process_index == jax.process_index()]
    return mine[0] if mine else jax.local_devices()[0]


@contextmanager
def computing_on(devices: Devices) -> Iterator[None]:
    """Allow float64 in this thread alone, leaving the caller's settings as they are."""
    with jax.enable_x64(True), jax.default_device(local_device(devices)):
        yield


def put(tree: Any, devices: Devices, spec: PartitionSpec) -> Any:
    """Copy arrays to the devices, whole or split along the first axis."""
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    sharding = NamedSharding(_mesh(devices), spec)
    # Every process holds all the data, and gives its own devices their part.
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), tree
    )


class Program:
    """A compiled function that gives NumPy arrays.

    `name` holds all that tells the function from any other. On several devices, `specs` says which
    arguments are split, and each device's results are joined along the first axis.
    """

    store: ClassVar[Store | None] = None  # the command sets one

    def __init__(
        self,
        name: tuple,
        function: Callable,
        devices: Devices,
        specs: tuple = (),
        small: bool = False,
    ) -> None:
        self.name, self.devices, self.specs = name, devices, specs
        self._function, self._small, self._lock = function, small, threading.Lock()

    @cached_property
    def jitted(self) -> Any:
        function, devices = self._function, self.devices
        options: dict[str, Any] = {
            "compiler_options": _compiler_options(devices[0].platform, self._small)
        }
        if len(devices) > 1:
            mesh = _mesh(devices)
            function = jax.shard_map(
                function, mesh=mesh, in_specs=self.specs, out_specs=SPLIT, check_vma=False
            )
            if len({device.process_index for device in devices}) > 1:
                options["out_shardings"] = NamedSharding(mesh, WHOLE)  # so each host can read them
        return jax.jit(function, **options)

    def __call__(self, *arguments: Any) -> Any:
        if len(self.devices) > 1:
            arguments = tuple(
                tree
                if isinstance(jax.tree.leaves(tree)[0], jax.Array)
                else put(tree, self.devices, spec)
                for tree, spec in zip(arguments, self.specs, strict=True)
            )
        if self.store is None:
            with self._lock:  # threads must share one, or each would compile its own
                program = self.jitted
        else:
            program = self.store.find(
                self.name, self.devices, arguments, lambda: self.jitted.lower(*arguments).compile()
            )
        return jax.tree.map(np.asarray, program(*arguments))


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("devices",))


def _compiler_options(platform: str, small: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # Small products lose more by being shared among threads than they gain.
    wanted = CPU_OPTIONS | ({"xla_cpu_multi_thread_eigen": False} if small else {})
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


@cache
def _accepted(name: str, value: Any) -> bool:
    """Whether this release of XLA has the option."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
