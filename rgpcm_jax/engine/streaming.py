"""Advance runs on data too large for one launch: by slabs of rows, or by minibatches.

Both are steppers, which work as `resident.Resident` does.
"""

import threading
from collections.abc import Callable
from functools import partial
from math import ceil

import jax
import numpy as np

from rgpcm_jax.arrays import join, stack
from rgpcm_jax.engine import hardware, programs
from rgpcm_jax.engine.data import Chunks, Data
from rgpcm_jax.engine.hardware import fetch, in_own_pages, local_device, room_for_rows
from rgpcm_jax.engine.plans import LAUNCH_SECONDS, round_up
from rgpcm_jax.engine.resident import Job
from rgpcm_jax.engine.runs import Batch, Layout
from rgpcm_jax.kernels.mixture import Components, Totals

SLAB_CELLS = 2**21
COMPILE_SECONDS = 1.0
STEPS_PER_PASS = 100

Minibatches = tuple[int | None, Callable | None, int]  # batch size, step sizes and seed


class Slabs:
    """A cache of the encoded slabs on the devices, as far as memory allows."""

    def __init__(self, devices: hardware.Devices) -> None:
        self.devices = devices
        self._lock = threading.Lock()
        self._slabs: dict[int, Chunks] = {}
        self._series: tuple = ()
        self._room = 0

    def get(self, data: Data, layout: Layout, first: int, count: int) -> Chunks:
        """Return `count` chunks from row `first` on, shared out among the devices."""
        shape = count, layout.plan.chunk_rows, layout.encoders, layout.plan.views
        with self._lock:
            if (data, shape) != self._series:  # there may be no room for two copies
                self._slabs = {}
                self._series = data, shape
                self._room = room_for_rows(self.devices)
            if first in self._slabs:
                return self._slabs[first]
        rows = data.chunks(slice(first, first + count * layout.plan.chunk_rows), *shape)
        with self._lock:
            self._room -= sum(array.nbytes for array in jax.tree.leaves(rows))
            keep = self._room >= 0
        large = data.n * data.width > 4 * SLAB_CELLS
        if keep and large and not hardware.is_accelerator(self.devices):
            rows = jax.tree.map(in_own_pages, rows)  # a CPU device uses them in place
        placed = hardware.put(rows, self.devices, hardware.SPLIT)
        if keep:
            with self._lock:
                self._slabs[first] = placed
        return placed


class Streamed:
    """A stepper for large data: threads or devices share each E-step, and the host adds sums."""

    def __init__(self, job: Job, slabs: Slabs) -> None:
        data = job.data
        devices = job.threads.devices
        n_threads = job.threads.size
        self.job = job
        self.places = np.arange(job.shape.runs)
        self._slabs = slabs
        self._device = local_device(devices)
        least = data.n * data.width / SLAB_CELLS / len(devices)
        if not hardware.is_accelerator(devices):
            least = max(least, job.shape.runs * job.seconds / LAUNCH_SECONDS / len(devices))
        n_slabs = n_threads * ceil(least / n_threads)
        chunks_each = ceil(data.n / job.layout.plan.chunk_rows / n_slabs / len(devices))
        self._count = len(devices) * round_up(chunks_each, 4)
        self._idle_seconds = 0.0

    def __call__(self, table: np.ndarray, queued: bool) -> tuple[np.ndarray, np.ndarray]:
        job = self.job
        old = job.packing.unpack(table)
        steps = np.minimum(old.iterate.n_iter, old.step_bounds.shape[1] - 1)
        (iterate, momentum), entries = self._iterate(
            old, old.step_bounds[np.arange(len(table)), steps]
        )
        new = job.packing.pack(old._replace(iterate=iterate, momentum=momentum), table.dtype)
        # Narrow the batch once its idle slots have cost as much as compiling a new program.
        self._idle_seconds += (~job.packing.running(table)).sum() * job.seconds / job.threads.size
        running = np.count_nonzero(job.packing.running(new))
        if self._idle_seconds > COMPILE_SECONDS and 2 * running <= len(table) and not queued:
            self.places = np.arange(running)
            self._idle_seconds = 0.0
        ids = np.where(iterate.n_iter > old.iterate.n_iter, old.id, -1)
        return new, np.column_stack([ids, entries])

    def _iterate(self, batch: Batch[np.ndarray], bounds: np.ndarray) -> tuple[tuple, np.ndarray]:
        data = self.job.data
        plan = self.job.layout.plan
        threads = self.job.threads
        alone = (self._device,)
        params = fetch(programs.before_e_step(plan, self._device)(batch, bounds), alone)
        firsts = range(0, data.n, self._count * plan.chunk_rows)
        tasks = [partial(self._accumulate, params, batch.view, first) for first in firsts]
        sums: list[Totals] = []
        group = 8 * threads.size
        for start in range(0, len(tasks), group):  # in groups, so that few sums are held at once
            parts = join(threads.run(tasks[start : start + group]) + sums)
            sums = [jax.tree.map(lambda a: a.sum(0, np.float64, keepdims=True), parts)]
        totals = jax.tree.map(lambda a: a[0].astype(data.dtype), sums[0])
        return fetch(
            programs.after_e_step(plan, self._device)(batch, bounds, params, totals), alone
        )

    def _accumulate(self, params: Components, view: np.ndarray | None, first: int) -> Totals:
        job = self.job
        devices = self.job.threads.devices
        rows = self._slabs.get(job.data, job.layout, first, self._count)
        return fetch(programs.e_step(job.layout.plan.kernels, devices)(params, view, rows), devices)


class Stepwise(Streamed):
    """Stepwise EM on random batches, then one full pass for the log-likelihood.

    The pass also renews the running statistics, so the method becomes full EM as the steps shrink.
    """

    def __init__(self, job: Job, slabs: Slabs, minibatches: Minibatches) -> None:
        import optax

        super().__init__(job, slabs)
        size, step_size, self._seed = minibatches
        self._size = size or 1
        self._step_size = step_size or optax.exponential_decay(0.5, 100, 0.5)
        self._steps = max(1, min(STEPS_PER_PASS, job.data.n // self._size))
        self._rng: np.random.Generator | None = None

    def _iterate(self, batch: Batch[np.ndarray], bounds: np.ndarray) -> tuple[tuple, np.ndarray]:
        data = self.job.data
        layout = self.job.layout
        n_iter = batch.iterate.n_iter
        count = ceil(self._size / layout.plan.chunk_rows)
        # Runs that were paused go on with new batches.
        self._rng = self._rng or np.random.default_rng([self._seed, int(n_iter.max())])
        draws = np.sort(self._rng.integers(data.n, size=(self._steps, self._size)))
        shape = count, ceil(self._size / count), layout.encoders
        rows = stack([data.chunks(drawn, *shape) for drawn in draws])
        rows = rows._replace(weights=rows.weights * (data.n / self._size))
        # The step sizes begin to shrink once the schedule of bounds has ended.
        passes = np.maximum(n_iter - batch.limits.min_iter, 0)
        counts = passes[:, None] * self._steps + np.arange(self._steps)
        sizes = np.asarray(jax.vmap(self._step_size)(counts.ravel()), data.dtype)
        program = programs.minibatch_steps(layout.plan, self._device)
        moved = program(batch, bounds, sizes.reshape(counts.shape), rows)
        return super()._iterate(batch._replace(iterate=fetch(moved, (self._device,))), bounds)
