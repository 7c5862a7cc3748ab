"""Three ways to advance a batch: on resident rows, on blocks of rows, and on minibatches."""

from functools import partial
from math import ceil
from typing import Any

import jax
import numpy as np

from rgpcm_jax.engine import programs
from rgpcm_jax.engine.data import join
from rgpcm_jax.engine.devices import SPLIT, WHOLE, local_device, put
from rgpcm_jax.engine.jobs import Settings
from rgpcm_jax.engine.layout import Shape, round_length, round_up
from rgpcm_jax.engine.memory import in_own_pages, room_for_rows
from rgpcm_jax.engine.workers import Crew
from rgpcm_jax.kernels.mstep.update import Structure
from rgpcm_jax.kernels.types import Rows

BLOCK_CELLS = 2**21
BLOCK_SECONDS = 0.3  # the longest that Ctrl-C waits
STEPS_PER_PASS = 100


class Resident:
    """Few rows: each device holds them all, and one program runs several whole iterations."""

    def __init__(self, structure: Structure, shape: Shape, width: int, crew: Crew) -> None:
        self.multiple, self.seconds = len(crew.devices), shape.seconds / len(crew.devices)
        self.length = round_length(shape, width // self.multiple)
        self._program = programs.iterate(structure, shape.direct, crew.devices)
        count = round_up(ceil(shape.data.n / shape.chunk_rows), 3)
        chunks = shape.data.chunks(slice(None), count, shape.chunk_rows)
        self._chunks = put(chunks, crew.devices, WHOLE)

    def __call__(self, state: Any, control: Any, intervals: np.ndarray) -> tuple[Any, Any]:
        return self._program(state, control, intervals, self._chunks)


class Blocks:
    """Many rows: threads or devices share out each E-step, and the host adds their sums.

    Blocks stay on the devices while there is room. The rest are read again in every pass.
    """

    length = multiple = 1

    def __init__(self, structure: Structure, shape: Shape, width: int, crew: Crew) -> None:
        self.seconds = shape.seconds / (crew.size * len(crew.devices))
        self._shape, self._crew = shape, crew
        device = local_device(crew.devices)
        self._m_step = programs.m_step(structure, device)
        self._e_step = programs.e_step(shape.direct, crew.devices)
        self._conclude = programs.conclude(shape.direct, device)

        data, n_devices = shape.data, len(crew.devices)
        least = data.n * data.p / BLOCK_CELLS / n_devices
        if not shape.accelerated:
            least = max(least, width * shape.seconds / BLOCK_SECONDS / n_devices)
        n_blocks = crew.size * ceil(least / crew.size)
        self._count = n_devices * round_up(
            ceil(data.n / shape.chunk_rows / n_blocks / n_devices), 4
        )
        self._size = self._count * shape.chunk_rows
        block_bytes = self._size * (data.p + 2 + data.n_gaps) * data.dtype.itemsize
        self._keep = self._size * (room_for_rows(crew.devices) // block_bytes)
        self._kept: dict[int, Rows] = {}
        self._fills_host = not shape.accelerated and data.n * data.p > 4 * BLOCK_CELLS

    def __call__(self, state: Any, control: Any, intervals: np.ndarray) -> tuple[Any, Any]:
        params = self._m_step(control.rule, state.moments, state.params, intervals[:, 0])
        firsts = range(0, self._shape.data.n, self._size)
        tasks = [partial(self._gather, (params, control.held_out), first) for first in firsts]
        total, group = None, 8 * self._crew.size
        for start in range(0, len(tasks), group):  # in groups, so that few sums are held at once
            parts = self._crew.run(tasks[start : start + group]) + (
                [] if total is None else [total]
            )
            total = jax.tree.map(lambda a: a.sum(0, np.float64, keepdims=True), join(parts))
        statistics = jax.tree.map(lambda a: a[0].astype(self._shape.data.dtype), total)
        state, record = self._conclude(state, control, params, statistics)
        return state, record[:, None]

    def _gather(self, runs: tuple, first: int) -> Any:
        chunks = self._kept.get(first)
        if chunks is None:
            rows = slice(first, first + self._size)
            chunks = self._shape.data.chunks(rows, self._count, self._shape.chunk_rows)
            if first < self._keep and self._fills_host:
                chunks = jax.tree.map(in_own_pages, chunks)  # a CPU device uses them in place
            chunks = put(chunks, self._crew.devices, SPLIT)
            if first < self._keep:
                self._kept[first] = chunks
        return self._e_step(runs, chunks)


class Minibatches(Blocks):
    """Stepwise EM on random batches, then one full pass for the log-likelihood.

    That pass also renews the running statistics, so the method becomes full EM as the steps shrink.
    """

    def __init__(
        self, structure: Structure, shape: Shape, width: int, crew: Crew, settings: Settings
    ) -> None:
        super().__init__(structure, shape, width, crew)
        assert settings.batch_size is not None and settings.step_size is not None
        self._batch_size, self._step_size = settings.batch_size, settings.step_size
        self._steps = max(1, min(STEPS_PER_PASS, shape.data.n // settings.batch_size))
        self._program = programs.minibatch_steps(
            structure, shape.direct, local_device(crew.devices)
        )
        self._rng = np.random.default_rng(settings.seed)

    def __call__(self, state: Any, control: Any, intervals: np.ndarray) -> tuple[Any, Any]:
        data, count = self._shape.data, ceil(self._batch_size / self._shape.chunk_rows)
        draws = np.sort(self._rng.integers(data.n, size=(self._steps, self._batch_size)))
        batches = [data.chunks(rows, count, ceil(self._batch_size / count)) for rows in draws]
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *batches)
        stacked = stacked._replace(weights=stacked.weights * (data.n / self._batch_size))
        # The steps begin to shrink once the bounds have opened.
        passes = np.maximum(state.n_iter - control.min_iter, 0)
        counts = passes[:, None] * self._steps + np.arange(self._steps)
        sizes = np.asarray(jax.vmap(self._step_size)(counts.ravel()), data.dtype)
        moved = self._program(state, control, intervals[:, 0], sizes.reshape(counts.shape), stacked)
        return super().__call__(moved, control, intervals)
