"""Two ways to take a batch to its end, a round of a few iterations at a time.

Both change the batch's state in place, and give the new entries of the runs' traces. `watch` hears
after each round how many runs have just stopped.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np

from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.batches import Batch
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.devices import Devices, fetch, put
from rgpcm_jax.engine.steppers import Resident, Round

Watch = Callable[[int], None]


class Stepper(Protocol):
    """Advances a batch by a round, which may end early if other runs are `queued`."""

    multiple: int  # of which the width must be one
    seconds: float  # estimated, for one iteration of one run
    patience: float  # the seconds that a narrower program must save

    def __call__(self, batch: Batch[np.ndarray], queued: bool) -> Round: ...


def through_queue(
    batch: Batch[np.ndarray], waiting: np.ndarray, step: Stepper, width: int, watch: Watch
) -> list[np.ndarray]:
    """On a CPU, a narrow batch in which each run that stops gives its place to the next.

    One wide batch would run to its slowest member.
    """
    arrays, tree = jax.tree.flatten(batch)
    traces: dict[int, list] = {run: [] for run in waiting}
    active, idle_seconds = waiting[:0], 0.0
    while len(active) or len(waiting):
        free = width - len(active)
        active, waiting = np.concatenate([active, waiting[:free]]), waiting[free:]
        count = len(active)
        # Narrow the batch once its idle places have cost as much as a new program would.
        if idle_seconds > step.patience and 2 * count <= width:
            width, idle_seconds = -(-count // step.multiple) * step.multiple, 0.0

        places = np.resize(active, width)
        before = jax.tree.unflatten(tree, [array[places] for array in arrays])
        before.state.status[count:] = Status.DROPPED
        state, entries = step(before, len(waiting) > 0)
        for whole, part in zip(arrays, jax.tree.leaves(state), strict=False):  # the state is first
            whole[active] = part[:count]
        steps = (state.n_iter - before.state.n_iter).tolist()
        idle_seconds += (width - count) * max(steps) * step.seconds
        for run, mine, taken in zip(active.tolist(), entries, steps, strict=False):
            traces[run].append(mine[:taken])
        active = active[state.status[:count] == Status.RUNNING]
        watch(count - len(active))
    return [np.concatenate(pieces) for pieces in traces.values()]


def on_device(
    batch: Batch[np.ndarray],
    runs: np.ndarray,
    step: Resident,
    width: int,
    devices: Devices,
    watch: Watch,
) -> list[np.ndarray]:
    """On an accelerator, as many runs at once as its memory holds. They stay there to their end.

    All that comes back in a round is how many still run.
    """
    traces = []
    for first in range(0, len(runs), width):
        mine = runs[first : first + width]
        before = take(batch, np.resize(mine, width))
        before.state.status[len(mine) :] = Status.DROPPED
        state, control, intervals = put(before, devices, step.spec)
        rounds, left = [], len(mine)
        while left:
            state, entries, running = step.on_device(Batch(state, control, intervals))
            rounds.append(entries)
            was, left = left, int(fetch(running, devices).sum())
            watch(was - left)
        state, rounds = fetch((state, rounds), devices)
        for whole, part in zip(jax.tree.leaves(batch.state), jax.tree.leaves(state), strict=True):
            whole[mine] = part[: len(mine)]
        whole, steps = np.concatenate(rounds, axis=1), state.n_iter - before.state.n_iter
        traces += [whole[k, : steps[k]].copy() for k in range(len(mine))]
    return traces
