"""Choose the program that a run gets, and the shapes that it is compiled for.

Small work gets a standard program, and the rest a tailored one. Padding wastes arithmetic and a new
program costs a compilation, so each choice weighs the two. They go by a rough model of cost and
never by the clock, which keeps results reproducible.
"""

from functools import lru_cache
from math import ceil
from typing import NamedTuple

from rgpcm_jax.em.block import Arrangement, Cost, Specification, Work
from rgpcm_jax.em.kernel import Plan
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine import standard
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.memory import device_bytes, run_bytes
from rgpcm_jax.engine.threads import count_threads

COMPILE_SECONDS = 1.0
# A program is compiled once and kept, so it is worth having if it saves this much in every call.
WORTH_SECONDS = 0.15
TYPICAL_ITERATIONS = 40
# Up to this many rows, one program runs whole iterations. Beyond it, rows go through in slabs,
RESIDENT_ROWS = 8192
# ... unless there are so many candidates that the threads can share those out instead.
RESIDENT_CELLS, MANY_CANDIDATES = 2**20, 8
# The most rows in each class of size, and the rows in its chunks.
SIZES = ((512, 64), (2048, 128), (8192, 256))
# In a chunk of a slab, for narrow and wide rows. A power of two would crowd the cache's sets.
SLAB_CHUNK_ROWS = 1000, 248
BATCH_BYTES = 2**28
# A narrower batch would leave an accelerator idle, and cost a program of its own.
IDLE_WIDTH = 128
MANY_RUNS, THOROUGH_RUNS = 1000, 4  # in a whole call, and for each candidate
# Up to so many rows × columns², a single model would gain too little from a program of its own.
SMALL_WORK = 2**17


class Workload(NamedTuple):
    """About what a call will ask for. Shapes follow it, so that its stages share programs."""

    components: tuple[int, ...]
    n_models: int
    runs_each: int  # for each model and number of components
    rows: int = 0  # of the whole data, of which runs may see a subsample

    @property
    def n_cells(self) -> int:
        return len(self.components) * self.n_models

    @property
    def n_runs(self) -> int:
        return self.n_cells * self.runs_each


def seconds(cost: Cost, n: int, g: int) -> float:
    """About how long one iteration of one run takes on one core."""
    return g * (n * cost.row_seconds + cost.seconds) + cost.shared_seconds


def total_cost(arrangements: tuple[Arrangement, ...]) -> Cost:
    return Cost(*map(sum, zip(*(each.cost for each in arrangements), strict=True)))


def usual_cost(spec: Specification, data: Data) -> Cost:
    return total_cost(tuple(block.arrange(Work(data.n, data.n_gaps)) for block in spec.blocks))


def make_plan(
    data: Data,
    spec: Specification,
    g: int,
    workload: Workload,
    devices: hardware.Devices,
    exact: bool,
    minibatches: bool,
) -> tuple[Plan, tuple[Arrangement, ...]]:
    """The plan for runs of `g` components, and how each block takes part in it."""
    accelerated = hardware.is_accelerator(devices)
    if not (accelerated or minibatches) and _is_small(data, workload):
        work = Work(data.n, data.n_gaps, exact, standard=True)
        arrangements = tuple(block.arrange(work) for block in spec.blocks)
        thorough = workload.runs_each >= THOROUGH_RUNS and data.views is None and not exact
        plan = Plan(
            kernels=tuple(each.kernel for each in arrangements),
            g=standard.components(g, data.n, total_cost(arrangements), thorough),
            chunk_rows=standard.CHUNK_ROWS,
            capacity=standard.MOST_ROWS // standard.CHUNK_ROWS,
            views=standard.VIEWS,
            fixed_weights=spec.fixed_weights,
        )
        return plan, arrangements
    chunk_rows, capacity = _rows(data, workload, devices, minibatches)
    work = Work(
        rows=_costed_rows(data, capacity, accelerated),
        gaps=data.n_gaps,
        exact=exact,
        plain=data.views is None and not (spec.noise or minibatches),
        accelerated=accelerated,
        n_models=workload.n_models,
        runs_each=workload.runs_each,
    )
    arrangements = tuple(block.arrange(work) for block in spec.blocks)
    widths = _widths(total_cost(arrangements), work.rows, workload)
    if accelerated or total_cost(arrangements).serial:
        widths = [
            max(*workload.components, standard.COMPONENTS * (accelerated and workload.n_cells > 1))
        ]
    if capacity is None and workload.n_cells == 1:  # on so many rows, no padding is cheap
        widths = [g]
    widths = widths[:1] if exact else widths  # few runs come to this, and seldom for long
    split = capacity is not None and len(devices) > 1 and data.n > RESIDENT_ROWS
    plan = Plan(
        kernels=tuple(each.kernel for each in arrangements),
        g=min((width for width in widths if width >= g), default=g),
        chunk_rows=chunk_rows,
        capacity=capacity,
        fixed_weights=spec.fixed_weights,
        guarded=not minibatches,
        rests=not accelerated,
        axis=hardware.AXIS if split else None,
    )
    return plan, arrangements


def batch_width(
    data: Data, plan: Plan, cost: Cost, n_runs: int, workload: Workload, devices: hardware.Devices
) -> int:
    """How many runs iterate together."""
    accelerated = hardware.is_accelerator(devices)
    sharers = 1 if plan.axis or plan.capacity is None else len(devices)
    if cost.serial and not accelerated:
        return sharers
    if plan.views:
        return sharers * standard.batch_width(plan.g, cost)
    room = device_bytes(devices) if accelerated else None
    room = max(1, (room // 4 if room else BATCH_BYTES) // run_bytes(cost, plan.g, plan.chunk_rows))
    if plan.capacity is None:
        return min(ceil(n_runs / ceil(n_runs / 16)), room)
    if accelerated:
        wanted = ceil(max(n_runs, min(workload.n_runs, IDLE_WIDTH)) / sharers)
        return sharers * min(round_up(wanted, 0), room)
    each = seconds(cost, _costed_rows(data, plan.capacity, accelerated), plan.g)
    if workload.n_runs >= MANY_RUNS:  # wider batches than these leave the processor's cache
        width = 32 if each < 4e-5 else 16 if each < 4e-4 else 8
    else:
        width = 8 if each < 1e-4 else min(4, ceil(workload.n_runs / count_threads(devices)))
    return sharers * min(width, room)


def round_up(size: int, bits: int) -> int:
    """The next size with `bits` binary digits after the first, so that near sizes share a shape."""
    step = 1 << max(0, size.bit_length() - 1 - bits)
    return ceil(size / step) * step


def _is_small(data: Data, workload: Workload) -> bool:
    varied = workload.n_models > 1 or data.views is not None
    few = workload.n_runs < MANY_RUNS and workload.rows <= standard.MOST_ROWS
    return standard.serves(data) and few and (varied or data.n * data.p**2 <= SMALL_WORK)


def _size_class(n: int) -> tuple[int, int]:
    return next((entry for entry in SIZES if n <= entry[0]), SIZES[-1])


def _costed_rows(data: Data, capacity: int | None, accelerated: bool) -> int:
    return data.n if accelerated or capacity is None else _size_class(data.n)[0] // 2


def _rows(
    data: Data, workload: Workload, devices: hardware.Devices, minibatches: bool
) -> tuple[int, int | None]:
    """The rows in a chunk, and the room for chunks."""
    if hardware.is_accelerator(devices):
        size, room = min(8192, round_up(max(32, data.n), 2)), device_bytes(devices)
        fits = not room or data.n * (data.width + 2) * data.dtype.itemsize < len(devices) * room / 2
        count = len(devices) * round_up(ceil(data.n / size / len(devices)), 3)
        count = count if data.n > RESIDENT_ROWS else ceil(data.n / size)
        return size, count if fits and not minibatches else None
    room, size = _size_class(data.n)
    many = workload.n_cells >= MANY_CANDIDATES and len(devices) == 1
    if data.views is not None:  # each view takes memory, so there is little room to spare
        room = round_up(max(data.n, size), 1)
    elif many and room == SIZES[-1][0]:
        room = max(room, RESIDENT_CELLS // data.width)
    if minibatches or data.n > (room if many else RESIDENT_ROWS):
        return SLAB_CHUNK_ROWS[data.p > 40 or data.n_gaps > 0], None
    if workload.n_runs >= MANY_RUNS and data.n <= SIZES[0][0]:  # worth a closer fit
        return round_up(max(32, data.n), 3), 1
    return size, ceil(room / size)


@lru_cache(256)
def _widths(each: Cost, n: int, work: Workload) -> list[int]:
    """The numbers of components to pad to: a usual one, and then each that is worth a program."""
    top = max(work.components)
    iterations = work.runs_each * TYPICAL_ITERATIONS * ceil(work.n_models / 2)

    def cost(widths: list[int]) -> float:
        padded = (min(width for width in widths if width >= g) for g in work.components)
        return iterations * sum(seconds(each, n, g) for g in padded)

    usual = 9 if top <= 9 else round_up(top, 1)
    spare = WORTH_SECONDS / (2 if n <= RESIDENT_ROWS // 4 else 10)
    widths = [usual if cost([usual]) - cost([top]) < spare else top]
    while True:
        best = min(work.components, key=lambda g: cost([*widths, g]))
        worth = WORTH_SECONDS * len(widths) ** 2  # a first call waits for them all
        if work.n_runs >= MANY_RUNS and len(widths) == 1:
            worth = min(worth, cost(widths) / 8)
        if cost(widths) - cost([*widths, best]) < worth:
            return widths
        widths.append(best)
