"""Advance runs on data that stay on the devices, where one launch makes many iterations."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from rgpcm_jax.engine import plans, programs
from rgpcm_jax.engine.data import Chunks, Data
from rgpcm_jax.engine.hardware import WHOLE, fetch, put
from rgpcm_jax.engine.packing import Packing
from rgpcm_jax.engine.runs import Layout
from rgpcm_jax.engine.threads import Threads


class Job(NamedTuple):
    """Runs that share a program and their rows."""

    members: np.ndarray  # their places among all the runs
    table: np.ndarray  # the runs, packed for their launches
    packing: Packing
    data: Data
    layout: Layout
    shape: plans.Shape
    seconds: float  # estimated, for one iteration of one run on one core
    threads: Threads

    @property
    def work(self) -> float:
        return self.seconds * len(self.table)


class Resident:
    """A stepper for data that stay on the devices, where one launch runs many iterations.

    A stepper takes a matrix with a row for each of its `places`, which runs fill in order. It
    returns the new matrix, and entries for the trace. Entries with an id of −1 are to be ignored.
    """

    def __init__(self, job: Job, rows: Callable[[Job], Chunks]) -> None:
        plan = job.layout.plan
        shape = job.shape
        devices = job.threads.devices
        sharers = 1 if plan.axis else len(devices)
        self.job = job
        self._rows = rows
        self.places = np.arange(sharers * shape.runs).reshape(sharers, -1).T.ravel()
        self._program = programs.iterate(plan, job.packing, shape, devices)
        used = ceil(job.data.n / plan.chunk_rows)
        used = (plan.capacity or 0) // len(devices) if plan.axis else used
        scans = plans.LAUNCH_SECONDS / (job.seconds * shape.at_once * shape.steps)
        scans = np.clip(scans, 1, programs.SCANS)
        # While other runs wait, the program returns as soon as its batch would have an idle slot.
        self._sizes = np.array([[used, scans, 0], [used, scans, shape.at_once - 1]], np.int32)

    def __call__(self, table: np.ndarray, queued: bool) -> tuple[np.ndarray, np.ndarray]:
        job = self.job
        sizes = self._sizes[int(queued)]
        devices = job.threads.devices
        rows = self._rows(job)
        if job.layout.plan.skips_idle:
            return fetch(self._program(table, rows, sizes)[:2], devices)
        # Runs stay on an accelerator meanwhile. Only the number still running is fetched.
        table = put(table, devices, self._program.results)
        sizes = put(sizes, devices, WHOLE)
        too_few = len(self.places) // 2 if queued else job.shape.too_few
        entries = []
        running = len(self.places)
        while running > too_few:
            job.threads.check()
            table, new, left = self._program(table, rows, sizes)
            entries.append(new)
            running = fetch(left, devices).sum()
        table, entries = fetch((table, entries), devices)
        return table, np.concatenate(entries)
