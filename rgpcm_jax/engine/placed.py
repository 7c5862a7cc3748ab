"""Rows that have been encoded and put on the devices. They stay while there is room."""

import threading
from typing import NamedTuple

import jax

from rgpcm_jax.em.block import Encoder
from rgpcm_jax.em.kernel import Plan
from rgpcm_jax.em.types import Rows
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.memory import in_own_pages, room_for_rows
from rgpcm_jax.engine.packing import Packing

SLAB_CELLS = 2**21


class Feed(NamedTuple):
    """The rows of a batch, and the program that they go to."""

    data: Data
    plan: Plan
    encoders: tuple[Encoder, ...]
    packing: Packing
    seconds: float  # estimated, for one iteration of one run on one core


class Placed:
    def __init__(self, devices: hardware.Devices) -> None:
        self.devices, self._lock = devices, threading.Lock()
        self._whole: dict[tuple, Rows] = {}
        self._slabs: dict[int, Rows] = {}
        self._series: tuple = ()
        self._room = 0

    def whole(self, feed: Feed) -> Rows:
        """All the rows, in a program's room for chunks."""
        data, plan, encoders, *_ = feed
        assert plan.capacity is not None
        shape = plan.capacity, plan.chunk_rows, encoders, plan.views
        with self._lock:
            if (data, shape) not in self._whole:
                if data.views is not None:  # each wave of views is used once
                    self._whole = {key: rows for key, rows in self._whole.items() if key[0] is data}
                spec = hardware.SPLIT if plan.axis else hardware.WHOLE
                rows = data.chunks(slice(None), *shape)
                self._whole[data, shape] = hardware.put(rows, self.devices, spec)
            return self._whole[data, shape]

    def slab(self, feed: Feed, first: int, count: int) -> Rows:
        """`count` chunks from row `first` on, shared out among the devices."""
        data, shape = feed.data, (count, feed.plan.chunk_rows, feed.encoders)
        with self._lock:
            if (data, shape) != self._series:  # there may be no room for two copies
                self._slabs = {}
                self._series, self._room = (data, shape), room_for_rows(self.devices)
            if first in self._slabs:
                return self._slabs[first]
        rows = data.chunks(slice(first, first + count * feed.plan.chunk_rows), *shape)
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
