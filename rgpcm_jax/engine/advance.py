"""Begin runs of EM, and advance them in batches until they stop."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache, cached_property, partial
from math import ceil
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.arrays import first_components, groups, objects, take
from rgpcm_jax.engine import hardware, plans
from rgpcm_jax.engine.block import Implementation, MStepInput, Specification, Workload
from rgpcm_jax.engine.data import Chunks, Data
from rgpcm_jax.engine.hardware import SPLIT, WHOLE, put
from rgpcm_jax.engine.packing import Packing
from rgpcm_jax.engine.resident import Job, Resident
from rgpcm_jax.engine.runs import Body, Layout, Runs
from rgpcm_jax.engine.streaming import Minibatches, Slabs, Stepwise, Streamed
from rgpcm_jax.engine.threads import Threads
from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.em import UNLIMITED, Limits, Status

Watch = Callable[[int], None]  # called from any thread with the number of newly stopped runs

# Programs that span devices wait for each other, so two threads must not interleave theirs.
_shared_devices = threading.Lock()


def _unwatched(count: int) -> None:
    pass


def _rows_for(data: Data, mode: plans.Mode) -> Data:
    """Repeated rows are fitted as one, except where a user's E-step is to see each."""
    return data if mode.opening else data.patterns


class Engine:
    """The threads of one call, and its data on the devices. Use it in a `with` block."""

    def __init__(
        self,
        devices: hardware.Devices,
        workload: Workload,
        minibatches: Minibatches = (None, None, 0),
    ) -> None:
        self.devices = devices
        self.workload = workload
        self.minibatches = minibatches
        self.threads = Threads(devices)
        self._lock = threading.Lock()
        self._on_devices: dict[tuple, Chunks] = {}
        self._plans = cache(partial(plans.make_plans, devices=devices))
        self._layout = cache(Layout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.threads.close()

    def begin(
        self,
        data: Data,
        spec: Specification,
        mode: plans.Mode,
        start: MStepInput,
        step_bounds: np.ndarray,
        limits: Limits,
        *,
        ids: np.ndarray,
        g: np.ndarray,
        view: ArrayLike = 0,
        target: ArrayLike = -np.inf,
        strict_floor: ArrayLike = 0.0,
        draws: np.ndarray | None = None,
    ) -> Runs:
        """Create runs of `g` components. A setting is given by run, or once for all the runs."""
        count = len(ids)
        floors = np.full(count, strict_floor, float)
        layout = objects(None, count)
        body = objects(None, count)
        slot = np.zeros(count, int)
        chosen = {k: self._plan(data, spec, mode, k) for k in set(g.tolist())}
        padded_g = np.array([chosen[k][0].g for k in g.tolist()])
        opening_g = np.zeros_like(g) if mode.opening is None else g
        for index in groups(padded_g, g > max(self.workload.components), opening_g):
            plan, implementations = chosen[g[index[0]]]
            own = self._layout(
                spec, mode, plan, implementations, step_bounds.shape[1], opening_g[index[0]]
            )
            starts = start if len(index) == count else take(first_components(start, plan.g), index)
            layout[index] = objects(own, len(index))
            padded = Body.padded(
                own, starts, step_bounds[index], floors[index], data.dtype, take(draws, index)
            )
            body[index] = objects(padded, len(index))
            slot[index] = np.arange(len(index))
        complete = (start.statistics.counts > 0).sum(1) == g
        return Runs(
            id=ids,
            g=g,
            data=objects(data, count),
            view=np.full(count, view, int),
            layout=layout,
            body=body,
            slot=slot,
            working_loglik=np.full(count, -np.inf),
            icl_entropy=np.zeros(count),
            n_iter=np.zeros(count, int),
            status=np.where(complete, Status.RUNNING, Status.EMPTY),
            min_iter=np.full(count, limits.min_iter, int),
            max_iter=np.full(count, np.minimum(limits.max_iter, UNLIMITED), int),
            tol=np.full(count, limits.tol, float),
            atol=np.full(count, limits.atol, float),
            offset=np.full(count, limits.offset, float),
            target=np.full(count, target, float),
            strict_floor=floors,
        )

    def _plan(
        self, data: Data, spec: Specification, mode: plans.Mode, g: int
    ) -> tuple[plans.Plan, tuple[Implementation, ...]]:
        workload = self.workload
        if g > max(workload.components):
            workload = workload.beyond(plans.round_up(g, 0))
        choices, implementations = self._plans(_rows_for(data, mode), spec, mode, workload)
        return next(plan for plan in choices if plan.g >= g), implementations

    def advance(
        self, runs: Runs, budget: int = UNLIMITED, watch: Watch = _unwatched
    ) -> tuple[Runs, np.ndarray]:
        """Advance the runs, until each has stopped or had `budget` more iterations.

        Return the new runs and their trace, which has a row for each iteration: the run's id,
        log L, and the least and greatest of the values that the bounds apply to.
        """
        watch(int((runs.status != Status.RUNNING).sum()))
        last = np.minimum(runs.max_iter, runs.n_iter + budget)
        trace = [np.empty((0, 4))]
        with _shared_devices if len(self.devices) > 1 else nullcontext():
            if any(layout.mode.opening for layout in set(runs.layout)):
                runs, opened = self._open(runs, last, watch)
                trace += opened
            runs, more = self._until(runs, last, watch)
        return runs, np.concatenate(trace + more)

    def _until(self, runs: Runs, last: np.ndarray, watch: Watch) -> tuple[Runs, list[np.ndarray]]:
        """Advance the runs, and pause those that are unfinished after iteration `last`."""
        max_iter = runs.max_iter
        waiting = (runs.status == Status.RUNNING) & (runs.n_iter >= last)
        runs = runs.changed(max_iter=last).changed(waiting, status=Status.MAX_ITER)
        runs, trace = self._run(runs, watch)
        if (imprecise := runs.status == Status.IMPRECISE).any():
            runs = self._in_mode(runs, imprecise, exact=True)
            runs, more = self._run(runs.changed(imprecise, status=Status.RUNNING), _unwatched)
            trace += more
        paused = (runs.status == Status.MAX_ITER) & (runs.n_iter < max_iter)
        return runs.changed(max_iter=max_iter).changed(paused, status=Status.RUNNING), trace

    def _open(self, runs: Runs, last: np.ndarray, watch: Watch) -> tuple[Runs, list[np.ndarray]]:
        """Take runs through the iterations of a user's E-step, and then to the usual programs."""
        openings = [layout.mode.opening for layout in runs.layout]
        lengths = np.array([0 if own is None else len(own.progress) for own in openings])
        running = runs.status == Status.RUNNING
        runs, trace = self._until(runs, np.minimum(last, lengths), _unwatched)
        for k in np.flatnonzero(runs.status == Status.INVALID):
            raise InputError(
                f"{openings[k].function.label} gave weights that are NaN, infinite or negative, in "
                f"iteration {runs.n_iter[k]}. Expected finite weights of 0 or more."
            )
        watch(int((running & (runs.status != Status.RUNNING)).sum()))
        opened = (lengths > 0) & (runs.n_iter >= lengths) & (runs.status <= Status.MAX_ITER)
        return self._in_mode(runs, opened, opening=None), trace

    def _in_mode(self, runs: Runs, chosen: np.ndarray, **changes: Any) -> Runs:
        """Move the chosen runs, as they stand, to the programs of another mode."""
        due = np.flatnonzero(chosen)
        for index in (due[k] for k in groups(runs.layout[due], runs.data[due], runs.g[due])):
            old = runs[index]
            layout = old.layout[0]
            mode = layout.mode._replace(**changes)
            batch = old.batch()
            new = self.begin(
                old.data[0],
                layout.spec,
                mode,
                runs.states(index),
                batch.step_bounds,
                old.limits,
                ids=old.id,
                g=old.g,
                strict_floor=old.strict_floor,
                draws=mode.opening and batch.draws,
            )
            runs = runs.changed(index, layout=new.layout, body=new.body, slot=new.slot)
        return runs

    def _run(self, runs: Runs, watch: Watch) -> tuple[Runs, list[np.ndarray]]:
        """Finish the runs. Those that a job leaves to a narrower batch form the next jobs."""
        trace = []
        while (runs.status == Status.RUNNING).any():
            runs, more = self._run_jobs(runs, watch)
            trace += more
        return runs, trace

    def _run_jobs(self, runs: Runs, watch: Watch) -> tuple[Runs, list[np.ndarray]]:
        """Group the unfinished runs into jobs, and share the jobs among the threads."""

        def report(count: int) -> None:
            self.threads.check()
            watch(count)

        # Costly jobs go first, so that the threads end together.
        jobs = sorted(self._jobs(runs), key=lambda job: -job.work)
        total = sum(job.work for job in jobs)
        tasks = []
        trace = []
        for job in jobs:
            queue = np.arange(len(job.table))
            if job.layout.mode.minibatches:
                stepwise = Stepwise(job, self._slabs, self.minibatches)
                trace += self.threads.lead(partial(_drain, stepwise, queue, report))
            elif job.layout.plan.capacity is None:  # `Streamed` shares the rows among threads
                trace += self.threads.lead(
                    partial(_drain, Streamed(job, self._slabs), queue, report)
                )
            else:
                # Every part ends with idle slots, so split only a job that would finish late.
                n_threads = ceil(self.threads.size * job.work / total - 0.1) or 1
                n_parts = min(n_threads, ceil(len(queue) / job.shape.at_once))
                drain = partial(_drain, Resident(job, self._rows), watch=report)
                tasks += [partial(drain, queue[k::n_parts]) for k in range(n_parts)]
        trace = sum(self.threads.run(tasks), trace)
        for job in jobs:
            runs = runs.after(job.members, job.packing.unpack(job.table.astype(float, copy=False)))
        return runs, trace

    def _jobs(self, runs: Runs) -> Iterator[Job]:
        due = np.flatnonzero(runs.status == Status.RUNNING)
        alike = defaultdict(list)
        for index in (due[k] for k in groups(runs.layout[due], runs.data[due])):
            program = runs.layout[index[0]].program
            data = _rows_for(runs.data[index[0]], runs.layout[index[0]].mode)
            if plans.batch_separately(data, self.workload, self.devices):
                for member in (index[k] for k in groups(runs.view[index])):
                    alike[program, data.data_sets[runs.view[member[0]]]].append(member)
            else:
                alike[program, data].append(index)
        for (_, data), parts in alike.items():
            members = np.concatenate(parts)
            layout = runs.layout[members[0]]
            cost = plans.total_cost(layout.implementations)
            batch = runs[members].batch()
            packing = Packing.of(batch)
            yield Job(
                members=members,
                table=packing.pack(batch, data.dtype),
                packing=packing,
                data=data,
                layout=layout,
                shape=plans.batch_shape(
                    layout.plan, cost, len(members), self.workload, self.devices
                ),
                seconds=plans.seconds(cost, data.n, layout.plan.g),
                threads=self.threads,
            )

    def _rows(self, job: Job) -> Chunks:
        """Return all of a job's rows on the devices, padded to its program's number of chunks."""
        data = job.data
        plan = job.layout.plan
        assert plan.capacity is not None
        shape = plan.capacity, plan.chunk_rows, job.layout.encoders, plan.views
        with self._lock:
            if (data, shape) not in self._on_devices:
                rows = data.chunks(slice(None), *shape)
                spec = SPLIT if plan.axis else WHOLE
                self._on_devices[data, shape] = put(rows, self.devices, spec)
            return self._on_devices[data, shape]

    @cached_property
    def _slabs(self) -> Slabs:
        return Slabs(self.devices)


def _drain(launch: Resident | Streamed, queue: np.ndarray, watch: Watch) -> list[np.ndarray]:
    """Advance these rows of a job's table. When a run stops, a waiting run takes its slot."""
    table = launch.job.table
    packing = launch.job.packing
    active = queue[:0]
    trace = []
    while len(active) > launch.job.shape.too_few or len(queue):
        size = len(launch.places)
        entering, queue = np.split(queue, [size - len(active)])
        active = np.append(active, entering)
        places = launch.places[: len(active)]
        results, entries = launch(packing.filled(table[active], places, size), len(queue) > 0)
        table[active] = results[places]
        trace.append(entries[entries[:, 0] >= 0])
        running = packing.running(results)[places]
        watch(len(active) - int(running.sum()))
        active = active[running]
    return trace
