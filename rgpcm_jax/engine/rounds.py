"""Two ways to take a batch to its end, a round of a few iterations at a time.

Both take runs from the `queue`, change their rows of the tables in place, and add to `traces`.
`watch` hears after each round how many runs have just stopped.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.devices import fetch, put
from rgpcm_jax.engine.packing import N_ITER, STATUS, Tables
from rgpcm_jax.engine.steppers import Resident, Round

Watch = Callable[[int], None]
Traces = list[list[np.ndarray]]  # for each run, the entries of each round


class Stepper(Protocol):
    """Advances a batch by a round, which may end early if other runs are `queued`."""

    multiple: int  # of which the width must be one
    seconds: float  # estimated, for one iteration of one run
    patience: float  # the seconds that a narrower program must save

    def __call__(self, tables: Tables[np.ndarray], queued: bool) -> Round: ...


def through_queue(
    tables: Tables[np.ndarray],
    traces: Traces,
    queue: list[int],
    step: Stepper,
    width: int,
    watch: Watch,
) -> None:
    """On a CPU, a narrow batch in which each run that stops gives its place to the next.

    One wide batch would run to its slowest member.
    """
    active: list[int] = []
    idle_seconds = 0.0
    while active or queue:
        free = width - len(active)
        active, queue = active + queue[:free], queue[free:]
        # Narrow the batch once its idle places have cost as much as a new program would.
        if idle_seconds > step.patience and 2 * len(active) <= width:
            width, idle_seconds = -(-len(active) // step.multiple) * step.multiple, 0.0
        after, entries = step(_filled(tables, active, width), bool(queue))
        steps = _keep(tables, traces, active, after, entries)
        idle_seconds += (width - len(active)) * steps * step.seconds
        statuses, count = after.wholes[:, STATUS].tolist(), len(active)
        active = [
            run for run, status in zip(active, statuses, strict=False) if status == Status.RUNNING
        ]
        watch(count - len(active))


def on_device(
    tables: Tables[np.ndarray],
    traces: Traces,
    queue: list[int],
    step: Resident,
    width: int,
    watch: Watch,
) -> None:
    """On an accelerator, as many runs at once as its memory holds. They stay there to their end.

    All that comes back in a round is how many still run.
    """
    for mine in (queue[first : first + width] for first in range(0, len(queue), width)):
        batch, rounds, left = (
            put(_filled(tables, mine, width), step.devices, step.spec),
            [],
            len(mine),
        )
        while left:
            batch, entries, running = step.on_device(batch)
            rounds.append(entries)
            was, left = left, int(fetch(running, step.devices).sum())
            watch(was - left)
        batch, rounds = fetch((batch, rounds), step.devices)
        _keep(tables, traces, mine, batch, np.concatenate(rounds, axis=1))


def _filled(tables: Tables[np.ndarray], runs: list[int], width: int) -> Tables[np.ndarray]:
    places = runs + runs[:1] * (width - len(runs))
    batch = Tables(tables.reals[places], tables.wholes[places])
    batch.wholes[len(runs) :, STATUS] = int(Status.DROPPED)
    return batch


def _keep(
    tables: Tables[np.ndarray],
    traces: Traces,
    runs: list[int],
    after: Tables[np.ndarray],
    entries: np.ndarray,
) -> int:
    """Gives the most iterations that any of the runs has taken."""
    steps = (after.wholes[: len(runs), N_ITER] - tables.wholes[runs, N_ITER]).tolist()
    tables.reals[runs], tables.wholes[runs] = after.reals[: len(runs)], after.wholes[: len(runs)]
    for run, mine, taken in zip(runs, entries, steps, strict=False):
        traces[run].append(mine[:taken])
    return max(steps)
