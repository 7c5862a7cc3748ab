"""Three ways to take a batch one round on: resident rows, slabs of rows, and minibatches."""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.em.types import A, Components, State, Totals
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine import programs
from rgpcm_jax.engine.batches import Batch
from rgpcm_jax.engine.data import join, stack
from rgpcm_jax.engine.devices import SPLIT, WHOLE, fetch, local_device, put
from rgpcm_jax.engine.packing import Tables
from rgpcm_jax.engine.placed import SLAB_CELLS, Feed, Placed
from rgpcm_jax.engine.plans import COMPILE_SECONDS, round_up
from rgpcm_jax.engine.threads import Threads

SLAB_SECONDS = 0.3  # the longest that Ctrl-C waits
STEPS_PER_PASS = 100
SCAN_LENGTH = 25
ROUND_SECONDS = 0.05

Round = tuple[Tables[np.ndarray], np.ndarray]  # with the new entries of each run's trace


class Minibatches(NamedTuple):
    size: int
    step_size: Callable
    seed: int


class Resident:
    """The devices hold all the rows, and one program runs several whole iterations."""

    def __init__(self, feed: Feed, width: int, placed: Placed) -> None:
        devices, plan = placed.devices, feed.plan
        self.multiple, self.spec = (1, WHOLE) if plan.axis else (len(devices), SPLIT)
        self.seconds = feed.seconds / len(devices)
        self.patience = np.inf if plan.views else COMPILE_SECONDS  # standard programs are few
        steps = int(ROUND_SECONDS / (self.seconds * width))
        steps = SCAN_LENGTH if hardware.is_accelerator(devices) else max(1, steps)
        # A look at the batch costs a little, and so do idle places while other runs wait.
        idle = max(1, width // (2 if self.seconds * width < 3e-4 else 8))
        least = width - idle if len(devices) == 1 else 0
        self._program = programs.iterate(plan, feed.packing, SCAN_LENGTH, devices)
        assert plan.capacity is not None
        count = plan.capacity // len(devices) if plan.axis else ceil(feed.data.n / plan.chunk_rows)
        sizes = [np.array([count, steps, k], np.int32) for k in (0, least)]
        self._sizes, self._rows = put(sizes, devices, WHOLE), placed.whole(feed)
        self.devices = devices

    def on_device(
        self, tables: Tables[A], queued: bool = False
    ) -> tuple[Tables, jax.Array, jax.Array]:
        return self._program(tables, self._rows, self._sizes[queued])

    def __call__(self, tables: Tables[np.ndarray], queued: bool) -> Round:
        return fetch(self.on_device(tables, queued)[:2], self.devices)


class Streamed:
    """Many rows: threads or devices share out each E-step, and the host adds their sums."""

    multiple, patience = 1, COMPILE_SECONDS

    def __init__(self, feed: Feed, width: int, placed: Placed, threads: Threads) -> None:
        data, n_devices, self._device = feed.data, len(placed.devices), local_device(placed.devices)
        self.seconds = feed.seconds / (threads.size * n_devices)
        self._feed, self._placed, self._threads = feed, placed, threads
        least = data.n * data.width / SLAB_CELLS / n_devices
        if not hardware.is_accelerator(placed.devices):
            least = max(least, width * feed.seconds / SLAB_SECONDS / n_devices)
        n_slabs = threads.size * ceil(least / threads.size)
        chunks_each = ceil(data.n / feed.plan.chunk_rows / n_slabs / n_devices)
        self._count = n_devices * round_up(chunks_each, 4)

    def __call__(self, tables: Tables[np.ndarray], queued: bool) -> Round:
        batch = self._feed.packing.unpack(tables)
        state, entry = self._iterate(batch)
        return self._feed.packing.pack(batch._replace(state=state)), entry[:, None]

    def _iterate(self, batch: Batch[np.ndarray]) -> tuple[State[np.ndarray], np.ndarray]:
        (state, control, _), (data, plan, *_), alone = batch, self._feed, (self._device,)
        params = programs.m_step(plan, self._device)(state, control, _next_bounds(batch))
        params = fetch(params, alone)
        firsts = range(0, data.n, self._count * plan.chunk_rows)
        tasks = [partial(self._gather, params, control.view, first) for first in firsts]
        sums: list[Totals] = []
        group = 8 * self._threads.size
        for start in range(0, len(tasks), group):  # in groups, so that few sums are held at once
            parts = join(self._threads.run(tasks[start : start + group]) + sums)
            sums = [jax.tree.map(lambda a: a.sum(0, np.float64, keepdims=True), parts)]
        totals = jax.tree.map(lambda a: a[0].astype(data.dtype), sums[0])
        conclude = programs.conclude(plan, self._device)
        return fetch(conclude(state, control, params, totals), alone)

    def _gather(self, params: Components, view: np.ndarray | None, first: int) -> Totals:
        devices, rows = self._placed.devices, self._placed.slab(self._feed, first, self._count)
        kernels = tuple(kernel.e_step_only() for kernel in self._feed.plan.kernels)
        return fetch(programs.e_step(kernels, devices)(params, view, rows), devices)


class Stepwise(Streamed):
    """Stepwise EM on random batches, then one full pass for the log-likelihood.

    That pass also renews the running statistics, so the method becomes full EM as the steps shrink.
    """

    def __init__(
        self, feed: Feed, width: int, placed: Placed, threads: Threads, minibatches: Minibatches
    ) -> None:
        super().__init__(feed, width, placed, threads)
        self._size, self._step_size, self._seed = minibatches
        self._steps = max(1, min(STEPS_PER_PASS, feed.data.n // self._size))
        self._rng: np.random.Generator | None = None

    def _iterate(self, batch: Batch[np.ndarray]) -> tuple[State[np.ndarray], np.ndarray]:
        (state, control, _), (data, plan, encoders, *_) = batch, self._feed
        count = ceil(self._size / plan.chunk_rows)
        # Runs that were paused go on with new batches.
        self._rng = self._rng or np.random.default_rng([self._seed, int(state.n_iter.max())])
        draws = np.sort(self._rng.integers(data.n, size=(self._steps, self._size)))
        rows = stack(
            [data.chunks(some, count, ceil(self._size / count), encoders) for some in draws]
        )
        rows = rows._replace(weights=rows.weights * (data.n / self._size))
        # The steps begin to shrink once the bounds have opened.
        passes = np.maximum(state.n_iter - control.min_iter, 0)
        counts = passes[:, None] * self._steps + np.arange(self._steps)
        sizes = np.asarray(jax.vmap(self._step_size)(counts.ravel()), data.dtype)
        program = programs.minibatch_steps(plan, self._device)
        moved = program(state, control, _next_bounds(batch), sizes.reshape(counts.shape), rows)
        return super()._iterate(batch._replace(state=fetch(moved, (self._device,))))


def _next_bounds(batch: Batch[np.ndarray]) -> np.ndarray:
    state, _, intervals = batch
    return intervals[np.arange(len(intervals)), np.minimum(state.n_iter, intervals.shape[1] - 1)]
