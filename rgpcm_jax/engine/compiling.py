"""Compile a function for some devices, once for each shape of its arguments."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rgpcm_jax.arrays import join, take
from rgpcm_jax.engine import store
from rgpcm_jax.engine.hardware import (
    SPLIT,
    Devices,
    computing_on,
    default_devices,
    fetch,
    for_device,
    local_device,
    mesh,
    put,
)

CPU_OPTIONS: dict[str, Any] = {
    # The older code generator compiles these programs 40% sooner. JAX 0.12 has dropped it.
    "xla_cpu_use_fusion_emitters": False,
    # The YNNPACK library is fast for matrix products, and slow for our short sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    # The engine's own threads fill the cores. But without this, newer releases turn small matrix
    # products into plain loops, which take ten times as long.
    "xla_cpu_multi_thread_eigen": jax.__version_info__ >= (0, 11),
    # The first pass would drop `algebra.barrier`'s barriers. The second splits loops among threads.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_backend_optimization_level": 1,  # higher levels take longer to compile, and run no faster
}
GPU_OPTIONS = {
    # This pass gives each short sum a separate launch, into which nothing else can be fused.
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
    # For the same result from the same seed: no atomic sums, and no kernels chosen by the clock.
    "xla_gpu_deterministic_ops": True,
    "xla_gpu_enable_triton_gemm": False,  # cuBLAS picks a good product without timing any
}
OPTIONS: dict[str, dict] = {"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}
# Each loaded program holds memory mappings, and the system limits their number in a process.
MAX_LOADED = 128
ROWS_AT_ONCE = 1024
# A launch of `over_starts` has the usual or the wide number of starts, and at most so many cells.
USUAL_STARTS = 32
WIDE_STARTS = 1024
LAUNCH_CELLS = 2**26

_loaded: OrderedDict[tuple, Callable] = OrderedDict()
_loading: dict[tuple, threading.Lock] = {}
_unknown_options: set[str] = set()


class Program:
    """A function that is compiled once for each shape of its arguments, and kept.

    `name` must identify the function uniquely. On several devices, `specs` says which arguments
    are split, and `results` says whether each device holds a part of the results or all of them.
    """

    def __init__(
        self,
        name: tuple,
        function: Callable,
        devices: Devices,
        specs: tuple = (),
        results: jax.sharding.PartitionSpec = SPLIT,
    ) -> None:
        self.name = name
        self.function = function
        self.devices = devices
        self.specs = specs
        self.results = results

    def __call__(self, *arguments: object) -> Any:
        if len(self.devices) > 1:
            pairs = zip(arguments, self.specs, strict=True)
            arguments = tuple(put(tree, self.devices, spec) for tree, spec in pairs)
        leaves, tree = jax.tree.flatten(arguments)
        key = self.name, self.devices, tree, *[(leaf.shape, leaf.dtype) for leaf in leaves]
        with _loading.setdefault(key, threading.Lock()):  # or each thread would compile its own
            program = _loaded.pop(key, None)
            program = program or store.fetch(key, self.devices, lambda: self._compile(arguments))
            _loaded[key] = program
            if len(_loaded) > MAX_LOADED:
                _loading.pop(_loaded.popitem(last=False)[0], None)
        return program(*arguments)

    def _compile(self, arguments: tuple) -> jax.stages.Compiled:
        def function(*arguments: object) -> object:
            # JAX keeps an executable as long as the traced function lives, so trace a new one.
            return self.function(*arguments)

        if len(self.devices) > 1:
            function = jax.shard_map(
                function,
                mesh=mesh(self.devices),
                in_specs=self.specs,
                out_specs=self.results,
                check_vma=False,
            )
        lowered = jax.jit(function).lower(*arguments)
        wanted = OPTIONS.get(self.devices[0].platform, {})
        while True:
            options = {k: v for k, v in wanted.items() if k not in _unknown_options}
            try:
                return lowered.compile(options)
            except jax.errors.JaxRuntimeError as error:  # releases of XLA differ in their options
                if not (unknown := {name for name in options if name in str(error)}):
                    raise
                _unknown_options.update(unknown)


def unload() -> None:
    """Drop the loaded programs, so that the next calls read them from the store."""
    _loaded.clear()


def over_rows(name: tuple, function: Callable, *rows: object, shared: tuple = ()) -> Any:
    """Compute `function(*shared, *rows)` on NumPy arrays, with one program for any number of rows.

    The rows lie along the first axis of the arrays, but `function` gets them along the last.
    """
    devices = (local_device(default_devices()),)
    n = len(jax.tree.leaves(rows)[0])
    program = Program(name, function, devices)
    outputs = []
    with computing_on(devices):
        for first in range(0, n, ROWS_AT_ONCE):
            index = np.arange(first, first + ROWS_AT_ONCE) % n
            given = *shared, *jax.tree.map(lambda a, k=index: np.moveaxis(a[k], 0, -1), rows)
            outputs.append(program(*for_device(given, devices[0])))
    return jax.tree.map(lambda *parts: np.moveaxis(np.concatenate(parts, -1), -1, 0)[:n], *outputs)


def over_starts(
    name: tuple, function: Callable, device: jax.Device, own: tuple, shared: tuple, cells: int
) -> Any:
    """Compute `function(*own, *shared)` for each start, with one program for any number of them.

    The arrays of `own` have a first axis of starts, and each start works on about `cells` numbers.
    """
    count = len(jax.tree.leaves(own)[0])
    width = min(
        WIDE_STARTS if count > WIDE_STARTS // 2 else USUAL_STARTS, LAUNCH_CELLS // cells or 1
    )
    batched = jax.vmap(lambda own, shared: function(*own, *shared), in_axes=(0, None))
    program = Program(name, batched, (device,))
    outputs = []
    with computing_on((device,)):
        shared = jax.device_put(for_device(shared, device), device)
        for first in range(0, count, width):
            index = np.arange(first, first + width).clip(max=count - 1)
            outputs.append(program(for_device(take(own, index), device), shared))
    return take(join(fetch(outputs, (device,))), slice(count))
