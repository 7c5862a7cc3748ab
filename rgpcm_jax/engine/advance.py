"""The engine's one verb: advance runs until they stop or their budget is spent."""

import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from math import ceil

import jax
import numpy as np

from rgpcm_jax.engine import batches, rounds
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.layout import Layout, arrange, batch_width
from rgpcm_jax.engine.rounds import Watch
from rgpcm_jax.engine.runs import Runs, Settings, Stop
from rgpcm_jax.engine.steppers import Blocks, Placed, Resident, Stepwise
from rgpcm_jax.engine.threads import Threads
from rgpcm_jax.kernels.types import Status

GOLDEN_RATIO = (5**0.5 - 1) / 2

# Programs that span devices wait for each other, so two threads must not interleave theirs.
_shared_devices = threading.Lock()

Member = tuple[Runs, np.ndarray]  # some runs, and which of them


class Engine:
    """The threads and the placed rows of one call. Use it in a `with` block."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.threads, self._placed = Threads(settings.devices), Placed(settings.devices)

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.threads.close()

    def advance(self, sets: list[Runs], stop: Stop, watch: Watch | None = None) -> list[Runs]:
        """The runs, once each has converged, failed or been paused. Those given do not change.

        `watch` is told, from any thread, how many more have stopped.
        """
        sets = [Runs(r.data, r.model, jax.tree.map(np.array, r.arrays)) for r in sets]
        for runs in sets:
            runs.state.status[runs.loose(stop)] = Status.RUNNING
        watch = watch or (lambda _: None)
        watch(sum(int((runs.state.status != Status.RUNNING).sum()) for runs in sets))
        with _shared_devices if len(self.settings.devices) > 1 else nullcontext():
            self._run(sets, Status.RUNNING, stop, watch)
            # Where a fast E-step had too few digits, the run goes on with the direct one.
            for runs in sets:
                runs.arrays.direct[runs.state.status == Status.IMPRECISE] = True
            self._run(sets, Status.IMPRECISE, stop, lambda _: None)
        for runs in sets:
            paused = (runs.state.status == Status.MAX_ITER) & (runs.state.n_iter < stop.max_iter)
            runs.state.status[paused] = Status.RUNNING
        return sets

    def _run(self, sets: list[Runs], status: Status, stop: Stop, watch: Watch) -> None:
        def report(count: int) -> None:
            self.threads.check()
            watch(count)

        groups = [
            _Group(data, layout, members, self, stop)
            for (data, layout, _), members in self._group(sets, status, stop).items()
        ]
        # Costly groups go first, and every group's first part before any second one, so that the
        # threads compile different programs side by side and end together.
        groups.sort(key=lambda group: -group.layout.shape.seconds * len(group.traces))
        parts = [
            (group.layout.capacity is not None, partial(group.run, k, self._placed, report))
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

    def _group(self, sets: list[Runs], status: Status, stop: Stop) -> dict[tuple, list[Member]]:
        """Runs can share a batch if they have the same program, and take the same branch of it."""
        groups = defaultdict(list)
        for runs in sets:
            due, model, state = runs.state.status == status, runs.model, runs.state
            heavy = state.params.degrees_of_freedom is not None
            for direct in np.unique(runs.arrays.direct[due]).tolist():
                layout = arrange(
                    runs.data, model, runs.n_components, heavy, direct, self.settings, stop
                )
                structure = layout.plan.structure
                choice = structure.choose(model, model.sweeps(self.settings.inner_iter))
                branch = choice.orientation, structure.closed_form or choice.rule, choice.sweeps
                kind = branch, heavy, state.earlier is None
                index = np.flatnonzero(due & (runs.arrays.direct == direct))
                groups[runs.data, layout, kind].append((runs, index))
        return groups


class _Group:
    """The runs of one batch, dealt into a part for each thread."""

    def __init__(
        self, data: Data, layout: Layout, members: list[Member], engine: Engine, stop: Stop
    ) -> None:
        self.data, self.layout, self.members, self.stop = data, layout, members, stop
        self.threads, settings = engine.threads, engine.settings
        due = [runs if len(index) == len(runs) else runs[index] for runs, index in members]
        self.batch = batches.pad(due, layout, settings, stop)
        count = len(self.batch.intervals)
        self.traces = np.empty(count, object)
        self.width = batch_width(layout, count, settings, self.threads.size)
        on_threads = layout.capacity is not None and not layout.accelerated
        self.n_parts = min(self.threads.size, ceil(count / self.width)) if on_threads else 1

    def run(self, part: int, placed: Placed, watch: Watch) -> None:
        # Steps of the golden ratio deal evenly whatever the pattern of regimes among the runs.
        turns = np.arange(len(self.traces)) * GOLDEN_RATIO % 1
        mine = np.flatnonzero((turns * self.n_parts).astype(int) == part)
        arguments = self.data, self.layout, self.width, placed
        step: Callable
        if self.stop.minibatches is not None:
            step = Stepwise(self.stop.minibatches, *arguments, self.threads)
        elif self.layout.capacity is None:
            step = Blocks(*arguments, self.threads)
        else:
            step = Resident(*arguments)
        if self.layout.accelerated and isinstance(step, Resident):
            traces = rounds.on_device(self.batch, mine, step, self.width, placed.devices, watch)
        else:
            traces = rounds.through_queue(self.batch, mine, step, self.width, watch)  # type: ignore[arg-type]
        for run, trace in zip(mine, traces, strict=True):
            self.traces[run] = trace

    def hand_back(self) -> None:
        first = 0
        for runs, index in self.members:
            mine = slice(first, first + len(index))
            new = jax.tree.leaves(batches.unpad(self.batch.state, mine, runs))
            for whole, part in zip(jax.tree.leaves(runs.state), new, strict=True):
                whole[index] = part
            runs.arrays.slack[index] = self.stop.slack
            for run, trace in zip(index, self.traces[mine], strict=True):
                runs.traces[run] = np.concatenate([runs.traces[run], trace])
            first = mine.stop
