"""Prove and time JAX's default device within eight minutes, and write the results as they come.

    python -m benchmarks.device FILE.json [--sketch PATH] [--only PATTERN] [--small | --no-small]

Every row is measured in a worker process, so one that fails, crashes or hangs costs only itself.
The sizes are small if the device is a CPU. The status is 1 if one of our own rows has failed.
"""

import argparse
import json
import multiprocessing
import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pandas as pd

from benchmarks.common import show
from benchmarks.device import measuring
from benchmarks.device.measuring import Row

TOTAL_SECONDS = 450
AGREEMENT_SECONDS = 180  # of the total
ROW_SECONDS = 75
OTHERS = "scikit-learn", "gmmx", "sketch", "run_em"
CORES_PER_WORKER = 2


class Task(NamedTuple):
    label: Row  # the fields that name its rows
    measure: Callable[[], list[Row]]


class Results:
    """The rows so far. The file is complete after each."""

    def __init__(self, path: Path, setting: Row) -> None:
        self.path = path
        self.content = setting | {"agreement": [], "timings": []}
        self._lock = threading.Lock()

    def add(self, section: str, row: Row) -> None:
        with self._lock:
            self.content[section].append(row)
            self.path.write_text(json.dumps(self.content, indent=1))
            print(json.dumps(row), file=sys.stderr, flush=True)


def work_through(tasks: list[Task], deadline: float, note: Callable[[Row], None]) -> None:
    """Measure the tasks in one worker, which is replaced after a failure."""
    pool = None
    for task in tasks:
        seconds = min(ROW_SECONDS, deadline - time.monotonic())
        if seconds <= 0:
            note(task.label | {"skipped": "no time was left"})
            continue
        pool = pool or multiprocessing.get_context("spawn").Pool(1)
        try:
            rows = pool.apply_async(task.measure).get(seconds)
        except multiprocessing.TimeoutError:
            rows = [{"error": f"it crashed, or took over {seconds:.0f} s"}]
        except Exception as error:
            rows = [{"error": f"{type(error).__name__}: {error}"[:400]}]
        for row in rows:
            note(task.label | row)
        if any("error" in row for row in rows):
            pool.terminate()
            pool = None
    if pool:
        pool.terminate()


def timings(contender: str, machine: Row, given: argparse.Namespace) -> Iterator[Task]:
    small = machine["setting"]["small"]
    for name, dtypes in machine["workloads"].items():
        for dtype in dtypes:
            label = {"work": name, "dtype": dtype, "contender": contender}
            if re.search(given.only, "; ".join(label.values())):
                measure = partial(measuring.timing, contender, name, dtype, small, given.sketch)
                yield Task(label, measure)


def prove(machine: Row, given: argparse.Namespace, results: Results, deadline: float) -> None:
    """Compare with the CPU. Most of this is compiling, so workers share it."""
    names = [name for name in machine["problems"] if re.search(given.only, f"agreement; {name}")]
    tasks = [Task({"problem": name}, partial(measuring.agreement, name)) for name in names]
    n_workers = max(1, (os.cpu_count() or 1) // CORES_PER_WORKER)
    share = partial(work_through, deadline=deadline, note=partial(results.add, "agreement"))
    own_cores = patch.dict(os.environ, OMP_NUM_THREADS=str(CORES_PER_WORKER))
    with own_cores, ThreadPoolExecutor(n_workers) as threads:
        list(threads.map(share, [tasks[k::n_workers] for k in range(n_workers)]))


def race(machine: Row, given: argparse.Namespace, results: Results, deadline: float) -> None:
    """Time the contenders on the device one at a time. Meanwhile, time ours on the CPU."""
    note = partial(results.add, "timings")
    with ThreadPoolExecutor(1) as beside:
        if machine["accelerated"]:
            tasks = list(timings("ours on the CPU", machine, given))
            beside.submit(work_through, tasks, deadline, note)
        work_through(list(timings("ours", machine, given)), deadline, note)
        peers = [tasks for peer in OTHERS if (tasks := list(timings(peer, machine, given)))]
        for k, tasks in enumerate(peers):  # a slow peer may not take the others' time
            now = time.monotonic()
            own_deadline = now + (deadline - now) / (len(peers) - k)
            work_through(tasks, own_deadline, note)


def summarise(content: Row) -> None:
    if content["agreement"]:
        show("Agreement with the CPU in float64", content["agreement"])
    table = pd.DataFrame([row for row in content["timings"] if "seconds" in row])
    if len(table):
        ours = table[table.contender == "ours"].set_index(["work", "dtype"]).seconds
        table["over ours"] = (
            table.seconds / ours.reindex(table.set_index(["work", "dtype"]).index).array
        )
        show(f"Times on {content['device']}", table.sort_values(["work", "dtype"], kind="stable"))


def main(arguments: list[str]) -> bool:
    """Return True if every row of ours was measured without fault, or skipped."""
    began = time.monotonic()
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--sketch", help="the file of a plain EM, to time as a peer")
    parser.add_argument("--only", default="", help="a pattern, such as 'agreement' or '; ours$'")
    parser.add_argument("--small", action=argparse.BooleanOptionalAction)
    given = parser.parse_args(arguments)

    # The workers share the device. Each stage has an empty store, so that compiling is timed.
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "SCIPY_ARRAY_API": "1"}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        machine = pool.apply(measuring.describe, (given.small,))
    results = Results(given.file, machine["setting"])
    for stage, seconds in (prove, AGREEMENT_SECONDS), (race, TOTAL_SECONDS):
        with tempfile.TemporaryDirectory() as store:
            os.environ["RGPCM_CACHE_DIR"] = store
            stage(machine, given, results, began + seconds)
    summarise(results.content)
    timed = results.content["timings"]
    ours = [row for row in timed if row["contender"].startswith(("ours", "run_em"))]
    rows = results.content["agreement"] + ours
    return all("error" not in row and row.get("agrees", True) for row in rows)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
