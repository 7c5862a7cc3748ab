"""Three ways to take a batch of runs some way on: resident rows, slabs of rows, and minibatches.

Each takes a matrix with `room` for so many runs, which lie in the first of its `places`. It gives
the new matrix, and entries for the trace in which an id of −1 marks those to ignore.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.em.types import Components, Control, State, Status, Totals
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine import programs
from rgpcm_jax.engine.data import Data, join, stack
from rgpcm_jax.engine.devices import WHOLE, fetch, local_device, put
from rgpcm_jax.engine.placed import SLAB_CELLS, Placed
from rgpcm_jax.engine.plans import Shape, round_up
from rgpcm_jax.engine.runs import STATUS, Layout
from rgpcm_jax.engine.threads import Threads

LAUNCH_SECONDS = 0.3  # the longest that Ctrl-C waits
COMPILE_SECONDS = 1.0
STEPS_PER_PASS = 100


class Minibatches(NamedTuple):
    size: int
    step_size: Callable
    seed: int


class Resident:
    """The devices hold all the rows, and one program runs many whole iterations."""

    def __init__(
        self,
        data: Data,
        layout: Layout,
        shape: Shape,
        seconds: float,
        placed: Placed,
        threads: Threads,
    ) -> None:
        self.data, self.layout, self._placed, self._threads = data, layout, placed, threads
        plan, n_devices = layout.plan, len(placed.devices)
        sharers = 1 if plan.axis else n_devices
        self.room, self.width = sharers * shape.runs, shape.width
        self.places = np.arange(self.room).reshape(sharers, -1).T.ravel()
        self._program = programs.iterate(plan, layout.packing, shape, placed.devices)
        used = (plan.capacity or 0) // n_devices if plan.axis else ceil(data.n / plan.chunk_rows)
        scans = np.clip(LAUNCH_SECONDS / (seconds * shape.width * shape.steps), 1, programs.SCANS)
        # While other runs wait, it comes back as soon as its batch would have an idle place.
        self._sizes = np.array([[used, scans, 0], [used, scans, shape.width - 1]], np.int32)

    def __call__(self, table: np.ndarray, queued: bool) -> tuple[np.ndarray, np.ndarray]:
        devices, rows = self._placed.devices, self._placed.whole(self.data, self.layout)
        sizes = self._sizes[int(queued)]
        if self.layout.plan.rests:
            return fetch(self._program(table, rows, sizes)[:2], devices)
        # On an accelerator the runs stay to their end, and only a count of them comes back.
        table, sizes = put(table, devices, self._program.results), put(sizes, devices, WHOLE)
        entries, running = [], 1
        while running:
            self._threads.check()
            table, new, left = self._program(table, rows, sizes)
            entries.append(new)
            running = fetch(left, devices).sum()
        table, entries = fetch((table, entries), devices)
        return table, np.concatenate(entries)


class Streamed:
    """Many rows: threads or devices share out each E-step, and the host adds their sums."""

    def __init__(
        self,
        data: Data,
        layout: Layout,
        shape: Shape,
        seconds: float,
        placed: Placed,
        threads: Threads,
    ) -> None:
        self.data, self.layout, self._placed, self._threads = data, layout, placed, threads
        self.room, self.places = shape.runs, np.arange(shape.runs)
        n_devices, self._device = len(placed.devices), local_device(placed.devices)
        self._seconds, self._idle_seconds = seconds / (threads.size * n_devices), 0.0
        least = data.n * data.width / SLAB_CELLS / n_devices
        if not hardware.is_accelerator(placed.devices):
            least = max(least, self.room * seconds / LAUNCH_SECONDS / n_devices)
        n_slabs = threads.size * ceil(least / threads.size)
        chunks_each = ceil(data.n / layout.plan.chunk_rows / n_slabs / n_devices)
        self._count = n_devices * round_up(chunks_each, 4)

    def __call__(self, table: np.ndarray, queued: bool) -> tuple[np.ndarray, np.ndarray]:
        ids, old, control, intervals = batch = self.layout.packing.unpack(table)
        control = control._replace(view=control.view if self.layout.plan.views else None)
        bounds = intervals[np.arange(len(table)), np.minimum(old.n_iter, intervals.shape[1] - 1)]
        state, entries = self._iterate(old, control, bounds)
        new = self.layout.packing.pack(batch._replace(state=state), table.dtype)
        # Narrow the batch once its idle places have cost as much as a new program would.
        self._idle_seconds += (table[:, STATUS] != Status.RUNNING).sum() * self._seconds
        running = int((state.status == Status.RUNNING).sum())
        if self._idle_seconds > COMPILE_SECONDS and 0 < 2 * running <= self.room and not queued:
            self.room, self.places, self._idle_seconds = running, np.arange(running), 0.0
        return new, np.column_stack([np.where(state.n_iter > old.n_iter, ids, -1), entries])

    def _iterate(
        self, state: State, control: Control, bounds: np.ndarray
    ) -> tuple[State, np.ndarray]:
        plan, alone = self.layout.plan, (self._device,)
        params = fetch(programs.m_step(plan, self._device)(state, control, bounds), alone)
        firsts = range(0, self.data.n, self._count * plan.chunk_rows)
        tasks = [partial(self._gather, params, control.view, first) for first in firsts]
        sums: list[Totals] = []
        group = 8 * self._threads.size
        for start in range(0, len(tasks), group):  # in groups, so that few sums are held at once
            parts = join(self._threads.run(tasks[start : start + group]) + sums)
            sums = [jax.tree.map(lambda a: a.sum(0, np.float64, keepdims=True), parts)]
        totals = jax.tree.map(lambda a: a[0].astype(self.data.dtype), sums[0])
        return fetch(programs.conclude(plan, self._device)(state, control, params, totals), alone)

    def _gather(self, params: Components, view: np.ndarray | None, first: int) -> Totals:
        rows = self._placed.slab(self.data, self.layout, first, self._count)
        kernels = tuple(kernel.e_step_only() for kernel in self.layout.plan.kernels)
        devices = self._placed.devices
        return fetch(programs.e_step(kernels, devices)(params, view, rows), devices)


class Stepwise(Streamed):
    """Stepwise EM on random batches, then one full pass for the log-likelihood.

    That pass also renews the running statistics, so the method becomes full EM as the steps shrink.
    """

    def __init__(self, minibatches: Minibatches, *arguments: object) -> None:
        super().__init__(*arguments)  # type: ignore[arg-type]
        self._size, self._step_size, self._seed = minibatches
        self._steps = max(1, min(STEPS_PER_PASS, self.data.n // self._size))
        self._rng: np.random.Generator | None = None

    def _iterate(
        self, state: State, control: Control, bounds: np.ndarray
    ) -> tuple[State, np.ndarray]:
        data, plan = self.data, self.layout.plan
        count = ceil(self._size / plan.chunk_rows)
        # Runs that were paused go on with new batches.
        self._rng = self._rng or np.random.default_rng([self._seed, int(state.n_iter.max())])
        draws = np.sort(self._rng.integers(data.n, size=(self._steps, self._size)))
        shape = count, ceil(self._size / count), self.layout.encoders
        rows = stack([data.chunks(some, *shape) for some in draws])
        rows = rows._replace(weights=rows.weights * (data.n / self._size))
        # The steps begin to shrink once the bounds have opened.
        passes = np.maximum(state.n_iter - control.min_iter, 0)
        counts = passes[:, None] * self._steps + np.arange(self._steps)
        sizes = np.asarray(jax.vmap(self._step_size)(counts.ravel()), data.dtype)
        program = programs.minibatch_steps(plan, self._device)
        moved = program(state, control, bounds, sizes.reshape(counts.shape), rows)
        return super()._iterate(fetch(moved, (self._device,)), control, bounds)
