"""The engine's two verbs: begin runs, and advance them until they stop."""

import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from math import ceil

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.em.block import Specification, Start, widen
from rgpcm_jax.em.types import Choice, Control, State, Status
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine import plans
from rgpcm_jax.engine.data import Data, first_components, groups, objects, take
from rgpcm_jax.engine.placed import Placed
from rgpcm_jax.engine.runs import CONTROL, STATUS, Batch, Layout, Packing, Runs
from rgpcm_jax.engine.steppers import Minibatches, Resident, Stepwise, Streamed
from rgpcm_jax.engine.threads import Threads

Watch = Callable[[int], None]  # is told, from any thread, how many more runs have stopped

GOLDEN_RATIO = (5**0.5 - 1) / 2

# Programs that span devices wait for each other, so two threads must not interleave theirs.
_shared_devices = threading.Lock()


class Engine:
    """The threads and the placed rows of one call. `close` it when the call ends."""

    def __init__(
        self,
        devices: hardware.Devices,
        workload: plans.Workload,
        minibatches: Minibatches | None = None,
    ) -> None:
        self.devices, self.workload, self.minibatches = devices, workload, minibatches
        self.threads, self.placed = Threads(devices), Placed(devices)
        self._plans = cache(partial(plans.make_plans, workload=workload, devices=devices))
        self._layout = cache(Layout)

    def close(self) -> None:
        self.threads.close()

    def begin(
        self,
        data: Data,
        spec: Specification,
        g: np.ndarray,
        start: Start,
        intervals: np.ndarray,
        ids: np.ndarray,
        control: Control,
        *,
        momentum: bool = False,
        minibatches: bool = False,
    ) -> list[Runs]:
        """Runs of `g` components each. A field of `control` may be one number for them all."""
        choices, parts = self._plans(
            data.patterns, spec, momentum=momentum, minibatches=minibatches
        )
        which, found = np.searchsorted([plan.g for plan in choices], g), []
        status = np.where((start.statistics.counts > 0).sum(1) == g, Status.RUNNING, Status.EMPTY)
        for index in (np.flatnonzero(which == k) for k in set(which.tolist())):
            plan, count = choices[which[index[0]]], len(index)
            mine = start if count == len(g) else take(first_components(start, plan.g), index)
            pairs = zip(spec.blocks, mine.parts, plan.kernels, strict=True)
            params, statistics = mine.with_parts(b.pad(part, k, plan.g) for b, part, k in pairs)
            params = params._replace(weights=widen(params.weights, plan.g))

            def each(value: ArrayLike, kind: type = float, index: np.ndarray = index) -> np.ndarray:
                return np.full(len(g), value, kind)[index]

            none = each(0, int)
            streak = none if momentum or any(block.leaps for block in spec.blocks) else None
            head = each(np.nan), each(0), none, status[index]
            state = State(params, statistics, *head, streak, statistics if momentum else None)
            picks = (Choice(*(np.full((count, len(a)), a, int) for a in p[3:])) for p in parts)
            kinds = int, int, float, float, float, float, int
            own = Control(*map(each, control, kinds), tuple(picks))  # type: ignore[call-arg]
            batch = Batch(each(ids), state, own, intervals[index])
            layout = self._layout(spec, plan, parts, Packing.of(batch))
            table = layout.packing.pack(batch, np.dtype(float))
            found.append(Runs(objects(data, count), objects(layout, count), g[index], table))
        return found

    def advance(
        self, runs: Runs, budget: int | None = None, watch: Watch = lambda _: None
    ) -> tuple[Runs, np.ndarray]:
        """The runs, once each has stopped or had `budget` more iterations, and their trace.

        That has a row for each iteration: the run's id, log L, and the extremes under the bounds.
        """
        before, runs = runs, replace(runs, layout=runs.layout.copy(), table=runs.table.copy())
        runs.max_iter[:] = np.minimum(runs.max_iter, runs.n_iter + (budget or 2**30))
        watch(int((runs.status != Status.RUNNING).sum()))
        with _shared_devices if len(self.devices) > 1 else nullcontext():
            trace = self._run(runs, watch)
            # Where a fast E-step had too few digits, the run goes on with an exact one.
            for k in np.flatnonzero(runs.status == Status.IMPRECISE):
                runs.layout[k], runs.status[k] = runs.layout[k].exact, Status.RUNNING
            trace += self._run(runs, lambda _: None)
        runs.table[:, CONTROL] = before.table[:, CONTROL]
        runs.status[(runs.status == Status.MAX_ITER) & (runs.n_iter < runs.max_iter)] = (
            Status.RUNNING
        )
        return runs, np.concatenate([np.empty((0, 4)), *trace])

    def _run(self, runs: Runs, watch: Watch) -> list[np.ndarray]:
        """Deal the running runs into batches, and those among the threads."""

        def report(count: int) -> None:
            self.threads.check()
            watch(count)

        due, batches = np.flatnonzero(runs.status == Status.RUNNING), defaultdict(list)
        for index in (due[k] for k in groups(runs.layout[due], runs.data[due])):
            program, data = runs.layout[index[0]].program, runs.data[index[0]].patterns
            if plans.one_by_one(data, self.workload, self.devices):
                for k in (index[k] for k in groups(runs.view[index])):
                    batches[program, data.members[int(runs.view[k[0]])]].append(k)
            else:
                batches[program, data].append(index)
        work = [self._batch(runs, data, np.concatenate(own)) for (_, data), own in batches.items()]
        # Costly batches go first, so that the threads end together. But each program's first batch
        # goes before any second one, so that they compile different programs side by side.
        work.sort(key=lambda batch: -batch[0])
        firsts = {step.layout.plan: step for _, step, _ in reversed(work)}
        work.sort(key=lambda batch: batch[1] not in firsts.values())
        total, tasks, trace = sum(batch[0] for batch in work), [], []
        for seconds, step, index in work:
            if isinstance(step, Streamed):  # which shares out the rows itself
                trace += self.threads.lead(partial(_drain, runs.table, index, step, report))
                continue
            # Each part ends with idle places, so only a batch that would hold up the rest is split.
            count = min(
                ceil(self.threads.size * seconds / total - 0.1), ceil(len(index) / step.width)
            )
            # Steps of the golden ratio deal evenly whatever the pattern of regimes among the runs.
            parts = (np.arange(len(index)) * GOLDEN_RATIO % 1 * max(count, 1)).astype(int)
            drain = partial(_drain, runs.table, step=step, watch=report)
            tasks += [(k, partial(drain, index[parts == k])) for k in range(max(count, 1))]
        tasks.sort(key=lambda task: task[0])
        return sum(self.threads.run([task for _, task in tasks]), trace)

    def _batch(
        self, runs: Runs, data: Data, index: np.ndarray
    ) -> tuple[float, Resident | Streamed, np.ndarray]:
        """The seconds of one iteration of all these runs, what takes them on, and the runs."""
        layout: Layout = runs.layout[index[0]]
        cost = plans.total_cost(layout.arrangements)
        shape = plans.batch_shape(layout.plan, cost, len(index), self.workload, self.devices)
        seconds = plans.seconds(cost, data.n, layout.plan.g)
        kind = Resident if layout.plan.capacity else Streamed
        if self.minibatches and not layout.plan.guarded:
            kind = partial(Stepwise, self.minibatches)  # type: ignore[assignment]
        return (
            len(index) * seconds,
            kind(data, layout, shape, seconds, self.placed, self.threads),
            index,
        )


def _drain(
    table: np.ndarray, queue: np.ndarray, step: Resident | Streamed, watch: Watch
) -> list[np.ndarray]:
    """Take some rows of the table to their end, in place. As runs stop, others get their places."""
    active, trace, width = queue[:0], [], step.layout.packing.width
    while len(active) or len(queue):
        free = step.room - len(active)
        active, queue = np.append(active, queue[:free]), queue[free:]
        places, rows = step.places[: len(active)], np.full(step.room, active[0])
        rows[places] = active
        with np.errstate(over="ignore"):  # a ceiling beyond float32 is no ceiling
            batch = table[rows, :width].astype(step.data.dtype, copy=False)
        batch[step.places[len(active) :], STATUS] = Status.DROPPED
        batch, entries = step(batch, len(queue) > 0)
        table[active, :width] = batch[places]
        trace.append(entries[entries[:, 0] >= 0])
        running = table[active, STATUS] == Status.RUNNING
        watch(len(active) - int(running.sum()))
        active = active[running]
    return trace
