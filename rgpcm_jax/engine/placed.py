"""Rows that have been encoded and put on the devices. They stay while there is room."""

import threading

import jax

from rgpcm_jax.em.types import Rows
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.memory import in_own_pages, room_for_rows
from rgpcm_jax.engine.runs import Layout

SLAB_CELLS = 2**21


class Placed:
    def __init__(self, devices: hardware.Devices) -> None:
        self.devices, self._lock = devices, threading.Lock()
        self._whole: dict[tuple, Rows] = {}
        self._slabs: dict[int, Rows] = {}
        self._series: tuple = ()
        self._room = 0

    def whole(self, data: Data, layout: Layout) -> Rows:
        """All the rows, in a program's room for chunks."""
        plan = layout.plan
        assert plan.capacity is not None
        shape = plan.capacity, plan.chunk_rows, layout.encoders, plan.views
        with self._lock:
            if (data, shape) not in self._whole:
                spec = hardware.SPLIT if plan.axis else hardware.WHOLE
                rows = data.chunks(slice(None), *shape)
                self._whole[data, shape] = hardware.put(rows, self.devices, spec)
            return self._whole[data, shape]

    def slab(self, data: Data, layout: Layout, first: int, count: int) -> Rows:
        """`count` chunks from row `first` on, shared out among the devices."""
        shape = count, layout.plan.chunk_rows, layout.encoders, layout.plan.views
        with self._lock:
            if (data, shape) != self._series:  # there may be no room for two copies
                self._slabs = {}
                self._series, self._room = (data, shape), room_for_rows(self.devices)
            if first in self._slabs:
                return self._slabs[first]
        rows = data.chunks(slice(first, first + count * layout.plan.chunk_rows), *shape)
        with self._lock:
            self._room -= sum(array.nbytes for array in jax.tree.leaves(rows))
            keep = self._room >= 0
        if (
            keep
            and not hardware.is_accelerator(self.devices)
            and data.n * data.width > 4 * SLAB_CELLS
        ):
            rows = jax.tree.map(in_own_pages, rows)  # a CPU device uses them in place
        placed = hardware.put(rows, self.devices, hardware.SPLIT)
        if keep:
            with self._lock:
                self._slabs[first] = placed
        return placed
