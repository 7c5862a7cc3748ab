"""The engine's one verb: advance runs until they stop or their budget is spent."""

import threading
from collections import defaultdict
from contextlib import nullcontext
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.em.block import Arrangement
from rgpcm_jax.em.kernel import Plan
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine import batches, plans, rounds
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.packing import Packing
from rgpcm_jax.engine.placed import Feed, Placed
from rgpcm_jax.engine.rounds import Watch
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.steppers import Minibatches, Resident, Stepwise, Streamed
from rgpcm_jax.engine.threads import Threads

GOLDEN_RATIO = (5**0.5 - 1) / 2

# Programs that span devices wait for each other, so two threads must not interleave theirs.
_shared_devices = threading.Lock()


class Member(NamedTuple):
    runs: Runs
    due: np.ndarray  # which of them
    arrangements: tuple[Arrangement, ...]


class Engine:
    """The threads and the placed rows of one call. `close` it when the call ends."""

    def __init__(self, devices: hardware.Devices, workload: plans.Workload) -> None:
        self.devices, self.workload = devices, workload
        self.threads, self.placed = Threads(devices), Placed(devices)

    def close(self) -> None:
        self.threads.close()

    def advance(
        self,
        sets: list[Runs],
        slack: float = 0.0,
        budget: int | None = None,
        minibatches: Minibatches | None = None,
        watch: Watch = lambda _: None,
    ) -> list[Runs]:
        """The runs, once each has converged, failed or been paused. Those given do not change.

        A run that converged with more `slack` goes on, and one is paused after `budget` more
        iterations. `watch` is told, from any thread, how many more have stopped.
        """
        sets = [Runs(r.data, r.spec, jax.tree.map(np.array, r.arrays)) for r in sets]
        for runs in sets:
            runs.state.status[runs.loose(slack)] = Status.RUNNING
        watch(sum(int((runs.state.status != Status.RUNNING).sum()) for runs in sets))

        def run(status: Status, watch: Watch) -> None:
            grouped = self._group(sets, status, minibatches is not None)
            groups = [_Group(self, *group, slack, budget, minibatches) for group in grouped]
            self._run(groups, watch)

        with _shared_devices if len(self.devices) > 1 else nullcontext():
            run(Status.RUNNING, watch)
            # Where a fast E-step had too few digits, the run goes on with an exact one.
            for runs in sets:
                runs.arrays.exact[runs.state.status == Status.IMPRECISE] = True
            run(Status.IMPRECISE, lambda _: None)
        for state, control, *_ in (runs.arrays for runs in sets):
            paused = (state.status == Status.MAX_ITER) & (state.n_iter < control.max_iter)
            state.status[paused], control.target[:] = Status.RUNNING, -np.inf
        return sets

    def _run(self, groups: list["_Group"], watch: Watch) -> None:
        def report(count: int) -> None:
            self.threads.check()
            watch(count)

        # Costly groups go first, so that the threads end together. But each program's first group
        # goes before any second one, so that they compile different programs side by side.
        groups.sort(key=lambda group: -group.feed.seconds * len(group.traces))
        firsts = {(group.feed.plan, group.feed.packing): group for group in reversed(groups)}
        groups.sort(key=lambda group: group not in firsts.values())
        # Each part ends with idle places, so only a group that would hold up the rest is split.
        costs = [group.feed.seconds * len(group.traces) for group in groups]
        for group, cost in zip(groups, costs, strict=True):
            group.n_parts = min(
                group.n_parts, ceil(self.threads.size * cost / sum(costs) - 0.1) or 1
            )
        parts = [
            (group.feed.plan.capacity is not None, partial(group.run, k, report))
            for k in range(self.threads.size)
            for group in groups
            if k < group.n_parts
        ]
        self.threads.run([task for resident, task in parts if resident])
        for resident, task in parts:
            if not resident:
                self.threads.lead(task)
        for group in groups:
            group.hand_back()

    def _group(
        self, sets: list[Runs], status: Status, minibatches: bool
    ) -> list[tuple[Plan, list[Member]]]:
        """Runs can share a batch if they have the same program, and take the same branch of it."""
        groups = defaultdict(list)
        for runs in sets:
            due, state, g = runs.state.status == status, runs.state, runs.counts.shape[1]
            for exact in set(runs.arrays.exact[due].tolist()):
                plan, arrangements = plans.make_plan(
                    runs.data.patterns,
                    runs.spec,
                    g,
                    self.workload,
                    self.devices,
                    exact,
                    minibatches,
                )
                branches = tuple((each.encode, each.shared) for each in arrangements)
                kind = (
                    runs.data,
                    branches,
                    state.earlier is None,
                    *(b.leaps for b in runs.spec.blocks),
                )
                index = np.flatnonzero(due & (runs.arrays.exact == exact))
                groups[plan, kind].append(Member(runs, index, arrangements))
        return [(plan, members) for (plan, _), members in groups.items()]


class _Group:
    """The runs of one batch, dealt into a part for each thread."""

    def __init__(
        self,
        engine: Engine,
        plan: Plan,
        members: list[Member],
        slack: float,
        budget: int | None,
        minibatches: Minibatches | None,
    ) -> None:
        self.engine, self.members, self.minibatches = engine, members, minibatches
        due = [(runs if len(i) == len(runs) else runs[i], each) for runs, i, each in members]
        batch = batches.pad(due, plan, slack, budget)
        packing, count, (runs, _, first) = Packing.of(batch), len(batch.intervals), members[0]
        self.tables, data, cost = packing.pack(batch), runs.data.patterns, plans.total_cost(first)
        self.traces: rounds.Traces = [[] for _ in range(count)]
        encoders = tuple(each.encode for each in first)
        self.feed = Feed(data, plan, encoders, packing, plans.seconds(cost, data.n, plan.g))
        self.width = plans.batch_width(data, plan, cost, count, engine.workload, engine.devices)
        on_threads = plan.capacity is not None and not hardware.is_accelerator(engine.devices)
        self.n_parts = min(engine.threads.size, ceil(count / self.width)) if on_threads else 1

    def run(self, part: int, watch: Watch) -> None:
        # Steps of the golden ratio deal evenly whatever the pattern of regimes among the runs.
        turns = np.arange(len(self.traces)) * GOLDEN_RATIO % 1
        mine = np.flatnonzero((turns * self.n_parts).astype(int) == part)
        engine, arguments = self.engine, (self.feed, self.width, self.engine.placed)
        step: rounds.Stepper
        if self.minibatches is not None:
            step = Stepwise(*arguments, engine.threads, self.minibatches)
        elif self.feed.plan.capacity is None:
            step = Streamed(*arguments, engine.threads)
        else:
            step = Resident(*arguments)
        work = self.tables, self.traces, mine.tolist()
        if hardware.is_accelerator(engine.devices) and isinstance(step, Resident):
            rounds.on_device(*work, step, self.width, watch)
        else:
            rounds.through_queue(*work, step, self.width, watch)

    def hand_back(self) -> None:
        first, (state, control, _) = 0, self.feed.packing.unpack(self.tables)
        for runs, index, _ in self.members:
            mine = slice(first, first + len(index))
            new = jax.tree.leaves(batches.unpad(take(state, mine), runs))
            for whole, part in zip(jax.tree.leaves(runs.state), new, strict=True):
                whole[index] = part
            runs.arrays.control.slack[index] = control.slack[mine]
            for run, trace in zip(index, self.traces[mine], strict=True):
                runs.arrays.traces[run] = np.concatenate([runs.arrays.traces[run], *trace])
            first = mine.stop
