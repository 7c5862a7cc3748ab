"""Compile every kind of program for an A100, on a machine that has none. Nothing runs on a GPU.

    python -m benchmarks.gpu [--record] [KIND...]

It fails if a program does not compile, if a count is above that in `gpu_counts.json` or above its
limit, or if the engine's estimate of memory is below the compiler's. --record writes the counts.
"""

import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

import rgpcm_jax as rg
from benchmarks.common import mixture_rows, show
from benchmarks.hlo import per_iteration
from rgpcm_jax.engine import hardware, plans
from rgpcm_jax.engine.block import Cost
from rgpcm_jax.engine.compiling import OPTIONS, Program
from rgpcm_jax.engine.plans import Plan

A100 = """
platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 8 minor: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000 l2_cache_size: 41943040
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}"""
A100_BYTES = 60 * 2**30  # what JAX takes of it
# For the libraries. The engine's batches leave more than this free.
WORKSPACE_BYTES = 64 * 2**20
COUNTS = Path(__file__).with_name("gpu_counts.json")
SIMPLE = ("1I", "GI", "EI", "VI", "EE", "EV", "VV")
MOST_LAUNCHES, MOST_PROGRAMS = 32, 6
# These programs come before the iterations, and run only a few times.
STARTING = ("kmeans", "ward", "summarise", "totals", "best_split", "merger_loss", "digest")

WINE = rg.datasets.wine()[0]
X = mixture_rows(500, 4, 3)
MISSING = np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X)
wine, small = partial(rg.fit, WINE, 3, scale=True), partial(rg.fit, X, 3)
# The limits hold for these. 1I, GI and VI have one program, and EV has that of VV.
LIMITED: dict[str, Callable] = {
    "seven models": partial(rg.select, WINE, models=SIMPLE, scale=True),
    **{name: partial(wine, model=name) for name in ("EI", "VI", "EE", "VV")},
    "VV, 4 columns": small,
    "VV, 1,024 starts": partial(rg.fit, mixture_rows(8192, 20, 3), 3, init="points", n_starts=1024),
}
KINDS = LIMITED | {
    **{name: partial(small, model=name) for name in ("VE", "VEI", "EVV")},
    "t": partial(small, family="t"),
    "ratio": partial(small, bounds=rg.Ratio(10)),
    "noise, known": partial(small, noise=True, known_labels=np.r_[0, np.full(499, -1)]),
    "missing cells": partial(rg.fit, MISSING, 3, missing="em"),
    "ordinal": partial(rg.fit, X.round(), 3, kinds="ordinal"),
    "categories": partial(rg.fit, X.round(), 3, kinds="categorical"),
    "mixed": partial(
        rg.fit, X.round(), 3, model="VI", kinds={0: "categorical"}, choose_columns=True
    ),
    "150 columns": partial(rg.fit, mixture_rows(2000, 150, 3), 3, n_starts=2),
    "many chunks": partial(
        rg.fit, mixture_rows(600_000, 16, 3), 3, init="points", n_starts=4, tol=0
    ),
    "stacked": partial(
        rg.select_many,
        mixture_rows(64_000, 16, 3).reshape(8, -1, 16),
        3,
        models="VV",
        init="points",
        n_starts=140,
        bounds=None,
    ),
    "folds": partial(small, bounds="cv"),
}
# These run to their end on the CPU, to reach the programs that follow the first.
SEQUELS: dict[str, Callable] = {
    "minibatches": lambda **o: small(batch_size=100, n_starts=2, max_iter=1, **o).labels,
    "starts": lambda **o: rg.fit(
        X.round(1).clip(-1, 1), 3, kinds={0: "categorical"}, max_iter=1, **o
    ),
    "repairs": patch("rgpcm_jax.search.stand_ins.OFFLOADED_CELLS", 0)(lambda **o: small(**o)),
}


class Wanted(NamedTuple):
    program: Program
    arguments: tuple  # their shapes
    estimate: int  # the engine's, in bytes


class EnoughError(Exception):
    """The call has asked for its program, and need not run it."""


def programs_of(call: Callable[[], object], run: bool) -> list[Wanted]:
    """Those that a call asks for in the accelerator's layout."""
    found, estimates, execute, choose = {}, {}, Program.__call__, plans.batch_shape

    def batch_shape(plan: Plan, cost: Cost, *rest: object) -> plans.Shape:
        estimates[(plan,)] = plans.Footprint.of(cost, plan.g, plan.chunk_rows, plan.stacked)
        return choose(plan, cost, *rest)

    def noted(program: Program, *arguments: object) -> object:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
        footprint = estimates.get(program.name[1:2], plans.Footprint(0, 0))
        rows = sum(a.nbytes for a in jax.tree.leaves(arguments[1:]))
        needed = rows + WORKSPACE_BYTES + footprint.total(len(jax.tree.leaves(arguments)[0]))
        found[program.name, str(shapes)] = Wanted(program, shapes, needed)
        if not run:
            raise EnoughError
        return execute(program, *arguments)

    with ExitStack() as stack, suppress(EnoughError):
        stack.enter_context(patch.object(hardware, "is_accelerator", lambda _: True))
        stack.enter_context(patch.object(plans, "device_bytes", lambda _: A100_BYTES))
        stack.enter_context(patch.object(plans, "batch_shape", batch_shape))
        stack.enter_context(patch.object(Program, "__call__", noted))
        # A CPU would take minutes over an accelerator's batches of starts.
        for module in () if run else ("engine.memberships", "search.search", "search.candidates"):
            stack.enter_context(patch(f"rgpcm_jax.{module}.accelerator", lambda _: None))
        call()
    return list(found.values())


def compile_for_a100(wanted: Wanted) -> jax.stages.Compiled:
    (gpu,) = topologies.get_topology_desc(
        platform="cuda", target_config=A100, topology="1x1x1"
    ).devices
    place = jax.sharding.SingleDeviceSharding(gpu)
    shapes = jax.tree.map(lambda a: a.update(sharding=place), wanted.arguments)
    with jax.enable_x64():
        return jax.jit(wanted.program.function).lower(*shapes).compile(OPTIONS["gpu"])


def measure(name: str, wanted: Wanted) -> dict:
    start, compiled = perf_counter(), compile_for_a100(wanted)
    seconds, sizes = perf_counter() - start, compiled.memory_analysis()
    steps = wanted.program.name[3].steps if wanted.program.name[0] == "iterate" else 1
    counts = per_iteration(compiled.as_text(), steps)
    needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    row = {"program": name, "launches": counts["launches"], "waits": counts["waits"]}
    return row | {"seconds": seconds, "MiB": needed / 2**20, "estimate": wanted.estimate / 2**20}


def every_kind(names: list[str]) -> Iterator[tuple[str, Wanted]]:
    for name, dtype in product(names, ("float64", "float32")):
        call = partial((KINDS | SEQUELS)[name], dtype=dtype)
        for wanted in programs_of(call, run=name in SEQUELS):
            step = wanted.program.name[0]
            if (step in STARTING) == (name in ("starts", "repairs")):
                label = f"{name} ({step})" if name in SEQUELS else name
                yield f"{label}; {dtype}", wanted


def faults_of(row: dict, recorded: dict[str, list[int]]) -> Iterator[str]:
    name, counts = row["program"], [row["launches"], row["waits"]]
    if name not in recorded or (np.array(counts) > recorded[name]).any():
        yield f"{name}: launches and waits are {counts}, and were {recorded.get(name)}."
    if name.partition(";")[0] in LIMITED and (counts[0] > MOST_LAUNCHES or counts[1]):
        yield f"{name}: it may have {MOST_LAUNCHES} launches, and no wait."
    if row["estimate"] < row["MiB"] and not name.startswith(("starts", "repairs")):
        yield f"{name}: the engine's estimate of memory is below the compiler's."


def main(arguments: list[str]) -> list[str]:
    names = [name for name in arguments if name != "--record"]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        wanted = list(every_kind(names or [*KINDS, *SEQUELS]))
        rows = list(pool.map(measure, *zip(*wanted, strict=True)))
    show("For an A100: the launches and host waits of an iteration, compiling, and memory", rows)
    recorded = json.loads(COUNTS.read_text())
    if "--record" in arguments:
        rising = sorted(rows, key=lambda row: row["launches"])  # a name may have several shapes
        recorded |= {row["program"]: [row["launches"], row["waits"]] for row in rising}
        lines = (f" {json.dumps(name)}: {counts}" for name, counts in recorded.items())
        COUNTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    faults = [fault for row in rows for fault in faults_of(row, recorded)]
    if not names:
        calls = partial(rg.select, WINE, scale=True), partial(rg.discover, WINE)
        needed = programs_of(lambda: [call().best.labels for call in calls], run=True)
        count = sum(own.program.name[0] not in STARTING for own in needed)
        print(f"\nselect and then discover on wine need {count} programs, of {len(needed)} with")
        print("those for the starts.")
        faults += [f"That is more than {MOST_PROGRAMS} programs."] * (count > MOST_PROGRAMS)
    return faults


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore")
    sys.exit("\n".join(main(sys.argv[1:])) or None)
