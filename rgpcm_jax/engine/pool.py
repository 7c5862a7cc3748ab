"""Drain a queue of runs through a batch of fixed width, replacing each as it stops.

A vmapped loop would run to its slowest member. Short rounds cost a run only the end of its last.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.jobs import Runs
from rgpcm_jax.engine.layout import COMPILE_SECONDS
from rgpcm_jax.kernels.types import Status


class Stepper(Protocol):
    """Advances a batch by `length` iterations. Its width is a multiple of `multiple`."""

    length: int
    multiple: int
    seconds: float  # estimated, for one iteration of one run

    def __call__(self, state: Any, control: Any, intervals: np.ndarray) -> tuple[Any, Any]: ...


def drain(
    runs: Runs, mine: np.ndarray, step: Stepper, width: int, watch: Callable[[int], None]
) -> np.ndarray:
    """Finish the runs numbered `mine` in place, and give their traces.

    `watch` hears after each round how many have just ended.
    """
    status, running, ahead = runs.state.status, int(Status.RUNNING), np.arange(step.length)
    waiting = mine[status[mine] == running]
    watch(len(mine) - len(waiting))
    active, idle_seconds = waiting[:0], 0.0
    owners, records = [active], [np.empty((0, 3))]

    while len(active) or len(waiting):
        free = width - len(active)
        active, waiting = np.concatenate([active, waiting[:free]]), waiting[free:]
        count = len(active)
        # Narrow the batch once its idle places have cost as much as a new program would.
        idle_seconds += (width - count) * step.length * step.seconds
        if idle_seconds > COMPILE_SECONDS and 2 * count <= width:
            width, idle_seconds = -(-count // step.multiple) * step.multiple, 0.0

        places = np.resize(active, width)
        state, control = take((runs.state, runs.control), places)
        state.status[count:] = Status.DROPPED
        steps = np.minimum(state.n_iter[:, None] + ahead, runs.intervals.shape[1] - 1)
        new, record = step(state, control, runs.intervals[places[:, None], steps])
        for whole, part in zip(jax.tree.leaves(runs.state), jax.tree.leaves(new), strict=True):
            whole[active] = part[:count]

        advanced = (new.n_iter - state.n_iter)[:count]
        owners.append(np.repeat(active, advanced))
        records.append(record[:count][ahead < advanced[:, None]])
        active = active[status[active] == running]
        watch(count - len(active))

    in_order = np.concatenate(records)[np.argsort(np.concatenate(owners), kind="stable")]
    pieces = np.split(in_order, np.cumsum(runs.state.n_iter[mine]))
    return np.fromiter(pieces, object, len(mine))
