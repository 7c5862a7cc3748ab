"""What a worker process does for one row of the results."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import psutil

from benchmarks.common import timed
from benchmarks.device import contenders
from benchmarks.device.workloads import workloads
from rgpcm_jax.cli import check
from rgpcm_jax.engine.compiling import Program

Row = dict[str, Any]
# A call that takes longer than this is repeated only once.
LONG_SECONDS = 2.0


def describe(small: bool | None) -> Row:
    """Name the machine, and list the work for it."""
    accelerated = jax.default_backend() != "cpu"
    small = not accelerated if small is None else small
    return {
        "setting": check.setting() | {"device": jax.devices()[0].device_kind, "small": small},
        "accelerated": accelerated,
        "problems": list(check.problems()),
        "workloads": {name: workload.dtypes for name, workload in workloads(small).items()},
    }


def agreement(name: str) -> list[Row]:
    warnings.simplefilter("ignore")
    cpu, default = jax.devices("cpu")[0], jax.devices()[0]
    rows = check.comparisons(check.problems()[name], list(dict.fromkeys([cpu, default])))
    return [row for row in rows if row["device"] == default.device_kind]


def timing(contender: str, name: str, dtype: str, small: bool, sketch: str | None) -> list[Row]:
    warnings.simplefilter("ignore")
    prepare = {
        "ours": contenders.ours,
        "ours on the CPU": partial(contenders.ours, devices="cpu"),
        "run_em": contenders.kernels,
        "sketch": partial(contenders.sketch, path=sketch),
        "scikit-learn": contenders.scikit_learn,
        "gmmx": contenders.gmmx,
    }[contender]
    workload = workloads(small)[name]
    if contender == "ours on the CPU" and not workload.suits_a_cpu:
        return [{"skipped": "it would take minutes"}]
    try:
        call = prepare(workload.work, dtype)
    except (contenders.AbsentError, ModuleNotFoundError) as cause:
        return [{"skipped": str(cause)}]
    with _peak_memory(_device_bytes(contender)) as sizes:
        first, _ = timed(call.run)
    with _time_in_programs() as spans:
        seconds, _ = timed(call.run)
    row = {"peak_GiB": (max(sizes) - sizes[0]) / 2**30}
    if spans:
        row["host_share"] = 1 - _covered(spans) / seconds
    if seconds < LONG_SECONDS:
        seconds = min(seconds, timed(call.run, 2)[0])
    row |= {"seconds": seconds / call.share, "compile_s": max(first - seconds, 0)}
    return [row | {"share_timed": call.share}]


def _device_bytes(contender: str) -> Callable[[], int]:
    """Return a gauge of the memory in use where the contender computes."""
    device = jax.devices()[0]
    if device.platform == "cpu" or contender == "ours on the CPU":
        return lambda: psutil.Process().memory_info().rss
    if contender == "scikit-learn":
        return sys.modules["torch"].cuda.memory_allocated
    return lambda: device.memory_stats()["bytes_in_use"]


@contextmanager
def _peak_memory(gauge: Callable[[], int]) -> Iterator[list[int]]:
    sizes = [gauge()]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(gauge())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield sizes
    finally:
        done.set()


@contextmanager
def _time_in_programs() -> Iterator[list[tuple[float, float]]]:
    """Collect the beginning and end of each launch of one of our programs."""
    spans = []
    launch = Program.__call__

    def noted(program: Program, *arguments: object) -> object:
        began = time.perf_counter()
        results = jax.block_until_ready(launch(program, *arguments))
        spans.append((began, time.perf_counter()))
        return results

    with patch.object(Program, "__call__", noted):
        yield spans


def _covered(spans: list[tuple[float, float]]) -> float:
    """Return the time in which any program ran. Those of several threads overlap."""
    total = reached = 0.0
    for began, ended in sorted(spans):
        total += max(ended - max(began, reached), 0)
        reached = max(reached, ended)
    return total
