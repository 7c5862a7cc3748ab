"""Begin runs of EM, and advance them in batches until they stop."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache, cached_property, partial
from math import ceil

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.em.mixture import MStepInput, Rows, Specification, Status
from rgpcm_jax.engine import hardware, plans, programs
from rgpcm_jax.engine.data import Data, first_components, groups, objects, take
from rgpcm_jax.engine.hardware import SPLIT, WHOLE, Threads, fetch, put
from rgpcm_jax.engine.runs import (
    CONTROL,
    HEAD,
    STATUS,
    UNLIMITED,
    Job,
    Layout,
    Packing,
    Runs,
    padded,
)
from rgpcm_jax.engine.streaming import Minibatches, Slabs, Stepwise, Streamed

Watch = Callable[[int], None]  # called from any thread with the number of newly stopped runs

# Programs that span devices wait for each other, so two threads must not interleave theirs.
_shared_devices = threading.Lock()


class Engine:
    """The threads of one call, and its data on the devices. Call `close` when the call ends."""

    def __init__(
        self,
        devices: hardware.Devices,
        workload: plans.Workload,
        minibatches: Minibatches = (None, None, 0),
    ) -> None:
        self.devices, self.workload, self.minibatches = devices, workload, minibatches
        self.threads, self._lock = Threads(devices), threading.Lock()
        self._on_devices: dict[tuple, Rows] = {}
        self._plans = cache(partial(plans.make_plans, workload=workload, devices=devices))
        self._layout = cache(Layout)

    def close(self) -> None:
        self.threads.close()

    def begin(
        self,
        data: Data,
        spec: Specification,
        mode: plans.Mode,
        g: np.ndarray,
        start: MStepInput,
        step_bounds: np.ndarray,
        **head: ArrayLike,
    ) -> list[Runs]:
        """Create runs of `g` components. `head` sets columns of `HEAD`, by run or for all runs."""
        choices, parts = self._plans(data.patterns, spec, mode)
        status = np.where((start.statistics.counts > 0).sum(1) == g, Status.RUNNING, Status.EMPTY)
        columns, runs = np.zeros((len(g), len(HEAD))), []
        head = {"loglik": np.nan, "target": -np.inf, "status": status, **head}
        for name, value in head.items():
            columns[:, HEAD.index(name)] = value
        which = np.searchsorted([plan.g for plan in choices], g)
        for index in groups(which):
            plan, count = choices[which[index[0]]], len(index)
            starts = start if count == len(g) else take(first_components(start, plan.g), index)
            batch = padded(spec, plan, parts, starts, step_bounds[index], mode.momentum)
            layout = self._layout(spec, mode, plan, parts, Packing.of(batch))
            table = layout.packing.pack(batch, np.dtype(float))
            table[:, : len(HEAD)] = columns[index]
            runs.append(Runs(objects(data, count), objects(layout, count), g[index], table))
        return runs

    def advance(
        self, runs: Runs, budget: int = UNLIMITED, watch: Watch = lambda _: None
    ) -> tuple[Runs, np.ndarray]:
        """Advance the runs in place, until each has stopped or had `budget` more iterations.

        Return the runs and their trace, which has a row for each iteration: the run's id, log L,
        and the least and greatest of the values that the bounds apply to.
        """
        control = runs.table[:, CONTROL].copy()
        runs.max_iter[:] = np.minimum(runs.max_iter, runs.n_iter + budget)
        watch(int((runs.status != Status.RUNNING).sum()))
        with _shared_devices if len(self.devices) > 1 else nullcontext():
            trace = self._run(runs, watch)
            if (runs.status == Status.IMPRECISE).any():
                runs = self._made_exact(runs)
                trace += self._run(runs, lambda _: None)
        runs.table[:, CONTROL] = control
        paused = (runs.status == Status.MAX_ITER) & (runs.n_iter < runs.max_iter)
        runs.status[paused] = Status.RUNNING
        return runs, np.concatenate([np.empty((0, 4)), *trace])

    def _made_exact(self, runs: Runs) -> Runs:
        """Switch to an exact E-step the runs whose fast E-step lost too much precision."""
        due = np.flatnonzero(runs.status == Status.IMPRECISE)
        order, parts = np.arange(len(runs)), [runs]
        for k in due.tolist():
            layout, data = runs.layout[k], runs.data[k]
            row = runs.table[[k], : layout.packing.width]
            head = dict(zip(HEAD, row.T, strict=False)) | {"status": Status.RUNNING}
            start, mode = runs.states([k]), layout.mode._replace(exact=True)
            step_bounds = layout.packing.unpack(row).step_bounds
            parts += self.begin(data, layout.spec, mode, runs.g[[k]], start, step_bounds, **head)
        order[due] = len(runs) + np.arange(len(due))
        return Runs.join(parts)[order]

    def _run(self, runs: Runs, watch: Watch) -> list[np.ndarray]:
        """Group the unfinished runs into batches, and share the batches among the threads."""

        def report(count: int) -> None:
            self.threads.check()
            watch(count)

        def drain(step: Resident | Streamed, queue: np.ndarray) -> list[np.ndarray]:
            return _drain(runs.table, queue, step, report)

        # Costly batches go first, so that the threads end together.
        batches = sorted(self._batches(runs), key=lambda batch: -batch.seconds * len(batch.runs))
        total, tasks, trace = sum(b.seconds * len(b.runs) for b in batches), [], []
        for batch in batches:
            if batch.layout.mode.minibatches:
                stepwise = Stepwise(batch, self._slabs, self.minibatches)
                trace += self.threads.lead(partial(drain, stepwise, batch.runs))
            elif batch.layout.plan.capacity is None:  # `Streamed` shares the rows among threads
                trace += self.threads.lead(partial(drain, Streamed(batch, self._slabs), batch.runs))
            else:
                # Every part ends with idle slots, so split only a batch that would finish late.
                share, count = batch.seconds * len(batch.runs) / total, len(batch.runs)
                n_threads = ceil(self.threads.size * share - 0.1) or 1
                n_parts = min(n_threads, ceil(count / batch.shape.at_once))
                resident = Resident(batch, self._rows)
                tasks += [partial(drain, resident, batch.runs[k::n_parts]) for k in range(n_parts)]
        return sum(self.threads.run(tasks), trace)

    def _batches(self, runs: Runs) -> Iterator[Job]:
        due, alike = np.flatnonzero(runs.status == Status.RUNNING), defaultdict(list)
        for index in (due[k] for k in groups(runs.layout[due], runs.data[due])):
            program, data = runs.layout[index[0]].program, runs.data[index[0]].patterns
            if plans.batch_separately(data, self.workload, self.devices):
                for member in (index[k] for k in groups(runs.view[index])):
                    alike[program, data.data_sets[int(runs.view[member[0]])]].append(member)
            else:
                alike[program, data].append(index)
        for (_, data), parts in alike.items():
            index, layout = np.concatenate(parts), runs.layout[parts[0][0]]
            cost = plans.total_cost(layout.implementations)
            shape = plans.batch_shape(layout.plan, cost, len(index), self.workload, self.devices)
            seconds = plans.seconds(cost, data.n, layout.plan.g)
            yield Job(index, data, layout, shape, seconds, self.threads)

    def _rows(self, job: Job) -> Rows:
        """Return all of a job's rows on the devices, padded to its program's number of chunks."""
        data, plan = job.data, job.layout.plan
        assert plan.capacity is not None
        shape = plan.capacity, plan.chunk_rows, job.layout.encoders, plan.views
        with self._lock:
            if (data, shape) not in self._on_devices:
                rows, spec = data.chunks(slice(None), *shape), SPLIT if plan.axis else WHOLE
                self._on_devices[data, shape] = put(rows, self.devices, spec)
            return self._on_devices[data, shape]

    @cached_property
    def _slabs(self) -> Slabs:
        return Slabs(self.devices)


class Resident:
    """A stepper for data that stay on the devices, where one launch runs many iterations.

    A stepper takes a matrix with a row for each of its `places`, which runs fill in order. It
    returns the new matrix, and entries for the trace. Entries with an id of −1 are to be ignored.
    """

    def __init__(self, job: Job, rows: Callable[[Job], Rows]) -> None:
        plan, shape, devices = job.layout.plan, job.shape, job.threads.devices
        sharers = 1 if plan.axis else len(devices)
        self.job, self._rows = job, rows
        self.places = np.arange(sharers * shape.runs).reshape(sharers, -1).T.ravel()
        self._program = programs.iterate(plan, job.layout.packing, shape, devices)
        used = ceil(job.data.n / plan.chunk_rows)
        used = (plan.capacity or 0) // len(devices) if plan.axis else used
        scans = plans.LAUNCH_SECONDS / (job.seconds * shape.at_once * shape.steps)
        scans = np.clip(scans, 1, programs.SCANS)
        # While other runs wait, the program returns as soon as its batch would have an idle slot.
        self._sizes = np.array([[used, scans, 0], [used, scans, shape.at_once - 1]], np.int32)

    def __call__(self, table: np.ndarray, queued: bool) -> tuple[np.ndarray, np.ndarray]:
        job, sizes = self.job, self._sizes[int(queued)]
        devices, rows = job.threads.devices, self._rows(job)
        if job.layout.plan.skips_idle:
            return fetch(self._program(table, rows, sizes)[:2], devices)
        # Runs stay on an accelerator until all stop. Only the number still running is fetched.
        table, sizes = put(table, devices, self._program.results), put(sizes, devices, WHOLE)
        entries, running = [], 1
        while running:
            job.threads.check()
            table, new, left = self._program(table, rows, sizes)
            entries.append(new)
            running = fetch(left, devices).sum()
        table, entries = fetch((table, entries), devices)
        return table, np.concatenate(entries)


def _drain(
    table: np.ndarray, queue: np.ndarray, step: Resident | Streamed, watch: Watch
) -> list[np.ndarray]:
    """Finish the runs in `queue`, in place. When a run stops, a waiting run takes its slot."""
    active, trace, width = queue[:0], [], step.job.layout.packing.width
    while len(active) or len(queue):
        free = len(step.places) - len(active)
        active, queue = np.append(active, queue[:free]), queue[free:]
        places, rows = step.places[: len(active)], np.full(len(step.places), active[0])
        rows[places] = active
        with np.errstate(over="ignore"):  # an upper bound beyond float32 becomes infinite
            batch = table[rows, :width].astype(step.job.data.dtype, copy=False)
        batch[step.places[len(active) :], STATUS] = Status.DROPPED
        batch, entries = step(batch, len(queue) > 0)
        table[active, :width] = batch[places]
        trace.append(entries[entries[:, 0] >= 0])
        running = table[active, STATUS] == Status.RUNNING
        watch(len(active) - int(running.sum()))
        active = active[running]
    return trace
