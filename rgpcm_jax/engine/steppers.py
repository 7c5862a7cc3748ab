"""Three ways to take a batch one round on: resident rows, blocks of rows, and minibatches."""

import threading
from functools import partial
from math import ceil
from typing import Any

import jax
import numpy as np

from rgpcm_jax.engine import programs
from rgpcm_jax.engine.batches import Batch
from rgpcm_jax.engine.data import Data, join
from rgpcm_jax.engine.devices import SPLIT, WHOLE, Devices, fetch, local_device, put
from rgpcm_jax.engine.layout import Layout, round_up
from rgpcm_jax.engine.memory import in_own_pages, room_for_rows
from rgpcm_jax.engine.runs import Minibatches
from rgpcm_jax.engine.threads import Threads
from rgpcm_jax.kernels.types import Chunks

BLOCK_CELLS = 2**21
BLOCK_SECONDS = 0.3  # the longest that Ctrl-C waits
STEPS_PER_PASS = 100
SCAN_LENGTH = 25
ROUND_SECONDS = 0.05


class Placed:
    """Rows that have been converted and put on the devices. They stay while there is room."""

    def __init__(self, devices: Devices) -> None:
        self.devices, self._lock = devices, threading.Lock()
        self._kept: dict[tuple, Any] = {}
        self._room, self._series = 0, None

    def whole(self, data: Data, layout: Layout) -> tuple[Any, Any]:
        """All the rows, in a program's room for chunks."""
        assert layout.capacity is not None
        key = data, layout.capacity, layout.chunk_rows, layout.plan.form == "linear"
        with self._lock:
            if key not in self._kept:
                if data.views is not None:  # each wave of views is used once
                    self._kept = {k: v for k, v in self._kept.items() if k[0] is data}
                spec = SPLIT if layout.plan.axis else WHOLE
                self._kept[key] = put(self._convert(slice(None), spec, *key), self.devices, spec)
            return self._kept[key]

    def block(self, data: Data, layout: Layout, first: int, count: int) -> tuple[Any, Any]:
        """`count` chunks from row `first` on, shared out among the devices."""
        series = data, count, layout.chunk_rows, layout.plan.form == "linear"
        with self._lock:
            if series != self._series:  # there may be no room for two copies
                self._kept = {k: v for k, v in self._kept.items() if k[0] != "block"}
                self._series, self._room = series, room_for_rows(self.devices)  # type: ignore[assignment]
            if ("block", first) in self._kept:
                return self._kept["block", first]
        block = self._convert(slice(first, first + count * layout.chunk_rows), SPLIT, *series)
        with self._lock:
            self._room -= sum(array.nbytes for array in jax.tree.leaves(block))
            keep = self._room >= 0
        if keep and not layout.accelerated and data.n * data.p > 4 * BLOCK_CELLS:
            block = jax.tree.map(in_own_pages, block)  # a CPU device uses them in place
        block = put(block, self.devices, SPLIT)
        if keep:
            with self._lock:
                self._kept["block", first] = block
        return block

    def _convert(
        self, rows: slice, spec: Any, data: Data, count: int, size: int, linear: bool
    ) -> tuple[Any, Any]:
        squares = None
        if linear:  # where the devices add their sums, the first gives all of this one
            squares = np.zeros(
                (len(self.devices) if spec == SPLIT else 1, data.p, data.p), data.dtype
            )
            squares[0] = data.squares(rows)
        return data.chunks(rows, count, size), squares


class Resident:
    """The devices hold all the rows, and one program runs several whole iterations."""

    def __init__(self, data: Data, layout: Layout, width: int, placed: Placed) -> None:
        devices, split = placed.devices, layout.plan.axis is not None
        self.multiple = 1 if split else len(devices)
        self.seconds = layout.shape._replace(n=data.n).seconds / len(devices)
        self.spec = WHOLE if split else SPLIT
        steps = SCAN_LENGTH if layout.accelerated else int(ROUND_SECONDS / (self.seconds * width))
        # A look at the batch costs a little, and so do idle places while other runs wait.
        idle = max(1, width // (2 if self.seconds * width < 3e-4 else 8))
        least = width - idle if len(devices) == 1 else 0
        self._program = programs.iterate(layout.plan, SCAN_LENGTH, devices)
        assert layout.capacity is not None
        count = layout.capacity // len(devices) if split else ceil(data.n / layout.chunk_rows)
        sizes = [np.array([count, max(1, steps), k], np.int32) for k in (0, least)]
        self._sizes, self._rows = put(sizes, devices, WHOLE), placed.whole(data, layout)
        self._devices = devices

    def on_device(self, *batch: Any, queued: bool = False) -> tuple[Any, Any, Any]:
        return self._program(*batch, *self._rows, self._sizes[queued])

    def __call__(self, batch: Batch, queued: bool) -> tuple[Any, Any]:
        return fetch(self.on_device(*batch, queued=queued)[:2], self._devices)


class Blocks:
    """Many rows: threads or devices share out each E-step, and the host adds their sums."""

    multiple = 1

    def __init__(
        self, data: Data, layout: Layout, width: int, placed: Placed, threads: Threads
    ) -> None:
        n_devices, self._device = len(placed.devices), local_device(placed.devices)
        self.seconds = layout.shape.seconds / (threads.size * n_devices)
        self._data, self._layout, self._placed, self._threads = data, layout, placed, threads
        least = data.n * data.p / BLOCK_CELLS / n_devices
        if not layout.accelerated:
            least = max(least, width * layout.shape.seconds / BLOCK_SECONDS / n_devices)
        n_blocks = threads.size * ceil(least / threads.size)
        self._count = n_devices * round_up(
            ceil(data.n / layout.chunk_rows / n_blocks / n_devices), 4
        )

    def __call__(self, batch: Batch, queued: bool) -> tuple[Any, Any]:
        state, control, intervals = batch
        plan, alone, bounds = self._layout.plan, (self._device,), _next_bounds(state, intervals)
        params = fetch(programs.m_step(plan, self._device)(state, control, bounds), alone)
        firsts = range(0, self._data.n, self._count * self._layout.chunk_rows)
        tasks = [partial(self._gather, params, control.view, first) for first in firsts]
        sums: list = []
        group = 8 * self._threads.size
        for start in range(0, len(tasks), group):  # in groups, so that few sums are held at once
            parts = join(self._threads.run(tasks[start : start + group]) + sums)
            sums = [jax.tree.map(lambda a: a.sum(0, np.float64, keepdims=True), parts)]
        statistics = jax.tree.map(lambda a: a[0].astype(self._data.dtype), sums[0])
        conclude = programs.conclude(plan, self._device)
        state, record = fetch(conclude(state, control, bounds, params, statistics), alone)
        return state, record[:, None]

    def _gather(self, params: Any, view: Any, first: int) -> Any:
        block = self._placed.block(self._data, self._layout, first, self._count)
        devices = self._placed.devices
        return fetch(
            programs.e_step(self._layout.plan.form, devices)(params, view, *block), devices
        )


class Stepwise(Blocks):
    """Stepwise EM on random batches, then one full pass for the log-likelihood.

    That pass also renews the running statistics, so the method becomes full EM as the steps shrink.
    """

    def __init__(self, minibatches: Minibatches, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._size, self._step_size, seed = minibatches
        self._steps = max(1, min(STEPS_PER_PASS, self._data.n // self._size))
        self._rng = np.random.default_rng(seed)

    def __call__(self, batch: Batch, queued: bool) -> tuple[Any, Any]:
        state, control, intervals = batch
        data, count = self._data, ceil(self._size / self._layout.chunk_rows)
        draws = np.sort(self._rng.integers(data.n, size=(self._steps, self._size)))
        batches = [data.chunks(rows, count, ceil(self._size / count)) for rows in draws]
        rows = jax.tree.map(lambda *arrays: np.stack(arrays), *batches)
        rows = rows._replace(weights=rows.weights * (data.n / self._size))
        # The steps begin to shrink once the bounds have opened.
        passes = np.maximum(state.n_iter - control.min_iter, 0)
        counts = passes[:, None] * self._steps + np.arange(self._steps)
        sizes = np.asarray(jax.vmap(self._step_size)(counts.ravel()), data.dtype)
        moved = programs.minibatch_steps(self._layout.plan, self._device)(
            state,
            control,
            _next_bounds(state, intervals),
            sizes.reshape(counts.shape),
            Chunks(rows),
        )
        return super().__call__(batch._replace(state=fetch(moved, (self._device,))), queued)


def _next_bounds(state: Any, intervals: np.ndarray) -> np.ndarray:
    return intervals[np.arange(len(intervals)), np.minimum(state.n_iter, intervals.shape[1] - 1)]
