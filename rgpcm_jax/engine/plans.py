"""Choose the program that a run gets, and the shapes that it is compiled for.

Small tables take longer to compile for than to fit. So they get one of a few *standard* programs,
which pad the rows and columns to fixed sizes. Other work gets a program of its own. The choices
follow a rough model of cost and never the clock, which keeps results reproducible.
"""

from math import ceil
from typing import NamedTuple

from rgpcm_jax.engine import hardware, opening
from rgpcm_jax.engine.block import Context, Cost, Implementation, Specification, Workload, run_bytes
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.hardware import device_bytes
from rgpcm_jax.engine.opening import Opening, TracedOpening
from rgpcm_jax.errors import TooLargeError
from rgpcm_jax.kernels.block import Kernels
from rgpcm_jax.machine import require

# The capacity of the standard programs: rows, columns, rows in a chunk, and views of the weights.
MOST_ROWS = 8192
MOST_COLUMNS = 32
CHUNK_ROWS = 64
VIEWS = 8
COMPONENTS = 9
FEW_COMPONENTS = 5
# A program is compiled once and kept, so it is worth having if it saves this much in every call.
WORTH_SECONDS = 0.15
LAUNCH_SECONDS = 0.3  # the longest that Ctrl-C waits
TYPICAL_ITERATIONS = 40
# Beyond MOST_ROWS, data are streamed in slabs, unless threads can share many candidates instead.
RESIDENT_CELLS = 2**20
MANY_CANDIDATES = 8
# Rows in a slab's chunk, for narrow and wide data. A power of two would cause cache conflicts.
SLAB_CHUNK_ROWS = 1000, 248
# Schedules are padded to a multiple of this, so that runs with and without one share a program.
SCHEDULE_ROOM = 32
BATCH_BYTES = 2**28
# A narrower batch would leave an accelerator idle, and cost a program of its own.
IDLE_WIDTH = 256
SCAN_STEPS = 25  # on small data, the host hears from an accelerator after this many iterations
# From this width on, idle slots cost time. So a batch fits its runs, and the last few leave it.
WIDE = 1024
# On more than MOST_ROWS, an idle slot has a real cost. A batch has the widest of these few sizes
# that its runs more than half fill, and narrows as they stop.
LARGE_WIDTHS = 1, 4, 16, 64
# An accelerator's chunk of this many rows takes far longer than its launches.
LARGE_CHUNK_ROWS = 2**18
# This many runs repay the time to compile a program of their own.
MANY_RUNS = 1000
# Up to this value of rows × columns², a run loses little by not sharing its rows with its batch.
STACKED_WORK = 2**15
# Up to this value of rows × columns², a single model gains too little from its own program.
SMALL_WORK = 2**17


class Plan(NamedTuple):
    """The static settings that a program is compiled for."""

    kernels: Kernels
    g: int  # the number of components, with the padding
    chunk_rows: int
    capacity: int | None  # the most chunks that the program takes; None if rows come in slabs
    views: int | None = None  # the most views that the program takes; None if it takes none
    stacked: bool = False  # True if each view has rows of its own
    fixed_weights: bool = False
    monotone: bool = True  # minibatches let the likelihood fall, so it cannot judge their steps
    # True if the program may skip finished runs and empty chunks. Such checks would stall a GPU.
    skips_idle: bool = True
    axis: str | None = None  # the name of the device axis, if each device holds a part of the rows
    opening: TracedOpening | None = None


class Mode(NamedTuple):
    """How runs iterate."""

    momentum: bool = False
    minibatches: bool = False
    exact: bool = False  # use the E-step and the eigensolver that keep the most digits
    opening: Opening | None = None  # a user's E-step, which the runs begin with


class Shape(NamedTuple):
    """The sizes of a program's batches of runs."""

    runs: int  # runs in one launch
    at_once: int  # runs that iterate together
    steps: int  # iterations in one scan
    too_few: int = 0  # once only this many runs are left, they go on in a narrower batch


class Footprint(NamedTuple):
    """The bytes that a program works in, beside its rows."""

    each: int  # for each run of its batch
    shared: int

    @classmethod
    def of(cls, cost: Cost, g: int, chunk_rows: int, stacked: bool) -> "Footprint":
        own = run_bytes(cost, g, chunk_rows)
        features = chunk_rows * cost.feature_bytes
        return cls(own + features, 0) if stacked else cls(own, features)

    def total(self, n_runs: int) -> int:
        return self.shared + n_runs * self.each


def seconds(cost: Cost, n: int, g: int) -> float:
    """Estimate how long one iteration of one run takes on one core."""
    return g * (n * cost.row_seconds + cost.seconds) + cost.shared_seconds


def total_cost(implementations: tuple[Implementation, ...]) -> Cost:
    return Cost(*map(sum, zip(*(each.cost for each in implementations), strict=True)))


def usual_cost(spec: Specification, data: Data) -> Cost:
    return total_cost(tuple(block.implement(Context(data.max_missing)) for block in spec.blocks))


def is_small(data: Data) -> bool:
    return data.n <= MOST_ROWS and data.p <= MOST_COLUMNS


def batch_separately(data: Data, workload: Workload, devices: hardware.Devices) -> bool:
    """True if the data are a stack of data sets that are better fitted in separate batches."""
    if data.views is None or data.views.values is None or hardware.is_accelerator(devices):
        return False
    return workload.n_runs < MANY_RUNS or data.n * data.p**2 > STACKED_WORK


def make_plans(
    data: Data, spec: Specification, mode: Mode, workload: Workload, devices: hardware.Devices
) -> tuple[list[Plan], tuple[Implementation, ...]]:
    """Return a plan for each padded number of components, and each block's implementation."""
    on_gpu = hardware.is_accelerator(devices)
    top = max(workload.components)
    varied = workload.n_models > 1 or data.views is not None or data.n * data.p**2 <= SMALL_WORK
    if batch_separately(data, workload, devices):
        data = data.data_sets[0]
        workload = workload._replace(n_views=1)
    n_views = 0 if data.views is None else max(len(data.views.weights), workload.n_views)
    # Few runs need the exact E-step, and seldom for long.
    few = mode.exact or (varied and workload.n_runs < MANY_RUNS and workload.rows <= MOST_ROWS)
    standard = is_small(data) and few and n_views <= VIEWS and not (on_gpu or mode.minibatches)
    plain = data.views is None and not (spec.noise or mode.minibatches or mode.opening)
    # On a stack of data sets too, models share their kernels unless each has many runs.
    stacked = n_views > VIEWS and is_small(data) and not on_gpu
    shared = standard or (stacked and workload.n_runs < MANY_RUNS * workload.n_models)
    context = Context(
        max_missing=data.max_missing,
        exact=mode.exact,
        momentum=mode.momentum,
        plain=plain,
        on_gpu=on_gpu,
        standard=shared,
        workload=workload,
        dtype=data.dtype,
    )
    implementations = tuple(block.implement(context) for block in spec.blocks)
    cost = total_cost(implementations)
    if standard:  # a second program pays off in a thorough search with costly rows
        thorough = workload.runs_each > 3 and not (n_views or cost.serial or mode.exact)
        costly = data.n * cost.row_seconds >= 5e-6
        sizes = [FEW_COMPONENTS] if thorough and costly else []
        larger = {min(round_up(g, 0), 4 * ceil(top / 4)) for g in range(COMPONENTS + 1, top + 1)}
        sizes += [COMPONENTS, *sorted(larger)]
    elif on_gpu or cost.serial or mode.exact:
        padded = on_gpu and workload.n_candidates > 1 and workload.n_runs < MANY_RUNS
        sizes = [max(top, COMPONENTS) if padded else top]
    else:
        sizes = _padded_components(cost, data.n, workload)
    own_rows = data.views is not None and data.views.values is not None
    capacity: int | None
    if standard:
        chunk_rows = CHUNK_ROWS
        capacity = MOST_ROWS // CHUNK_ROWS
    elif on_gpu:
        size = _accelerator_chunk(cost, sizes[-1], own_rows, workload, devices)
        chunk_rows, capacity = _accelerator_rows(data, size, devices, mode.minibatches)
    else:
        chunk_rows, capacity = _cpu_rows(data, workload, devices, mode.minibatches)
    plan = Plan(
        kernels=tuple(each.kernel for each in implementations),
        g=0,
        chunk_rows=chunk_rows,
        capacity=capacity,
        views=VIEWS if standard else round_up(n_views, 0) if n_views else None,
        stacked=own_rows,
        fixed_weights=spec.fixed_weights,
        monotone=not mode.minibatches,
        skips_idle=not on_gpu,
        axis=hardware.AXIS if capacity and len(devices) > 1 and data.n > MOST_ROWS else None,
    )
    plans = [plan._replace(g=g) for g in sizes]
    if mode.opening is not None:
        plans = [_with_opening(own, mode.opening, data, spec, workload, cost) for own in plans]
    return plans, implementations


def _with_opening(
    plan: Plan, given: Opening, data: Data, spec: Specification, workload: Workload, cost: Cost
) -> Plan:
    """Put all the rows in one chunk, with no padding."""
    remedy = "Fit a sample with that schedule, and then all the rows with init=fit."
    if data.n > opening.MOST_ROWS:
        raise TooLargeError(
            f"A schedule's posterior sees all the rows at once, and so takes at most "
            f"{opening.MOST_ROWS:,}. x has {data.n:,}. {remedy}"
        )
    needed = Footprint.of(cost, plan.g, data.n, stacked=False).total(2)
    require(needed, "A schedule's posterior, which sees all the rows at once,", remedy)
    sizes = [g for g in workload.components if g <= plan.g]
    traced = given.traced(data.n, sizes, spec.noise, data.dtype)
    return plan._replace(chunk_rows=data.n, capacity=1, views=None, axis=None, opening=traced)


def batch_shape(
    plan: Plan, cost: Cost, n_runs: int, workload: Workload, devices: hardware.Devices
) -> Shape:
    """Choose the batch sizes for each of the devices that share the runs."""
    footprint = Footprint.of(cost, plan.g, plan.chunk_rows, plan.stacked)
    room = max(1, (_batch_budget(devices) - footprint.shared) // footprint.each)
    if plan.capacity is None:
        at_once = min(ceil(n_runs / ceil(n_runs / 16)), room)
        return Shape(at_once, at_once, 1)
    if hardware.is_accelerator(devices):
        if plan.capacity * plan.chunk_rows > MOST_ROWS:
            at_once = min(_large_width(n_runs), room)
            return Shape(at_once, at_once, steps=1, too_few=at_once // 2)
        wanted = min(workload.n_runs, IDLE_WIDTH)
        if workload.n_runs >= MANY_RUNS:
            wanted = max(wanted, n_runs)
        wanted = ceil(wanted / (1 if plan.axis else len(devices)))
        at_once = min(round_up(wanted, 0 if wanted < WIDE else 2), room)
        return Shape(at_once, at_once, SCAN_STEPS, too_few=IDLE_WIDTH if at_once >= WIDE else 0)
    # Wider batches overflow the processor's cache, and their idle slots cost more at the end.
    size = plan.g * cost.bytes
    steps = 2
    at_once = 4 if size > 2**16 or plan.chunk_rows * plan.capacity > MOST_ROWS else 8
    if plan.capacity == 1 and size < 2**17 and not plan.opening:  # thousands of runs on few rows
        at_once = 32 if size < 2**14 else 16
        steps = 4
    at_once = min(at_once, room, workload.n_runs if plan.views != VIEWS else at_once)
    room = max(1, BATCH_BYTES // run_bytes(cost, plan.g, 0))  # runs that wait hold no rows
    return Shape(
        min(room, at_once * (2 if size > 2**19 else 8)), 1 if cost.serial else at_once, steps
    )


def round_up(size: int, bits: int) -> int:
    """Round up to `bits` binary digits after the first, so that similar sizes share a shape."""
    step = 1 << max(0, int(size).bit_length() - 1 - bits)
    return ceil(size / step) * step


def _batch_budget(devices: hardware.Devices) -> int:
    """Return the bytes that one batch may work in."""
    room = device_bytes(devices) if hardware.is_accelerator(devices) else None
    return room // 4 if room else BATCH_BYTES


def _large_width(n_runs: int) -> int:
    return max(width for width in LARGE_WIDTHS if width < 2 * n_runs)


def _accelerator_chunk(
    cost: Cost, g: int, stacked: bool, workload: Workload, devices: hardware.Devices
) -> int:
    """Return the most rows in a chunk, a power of two that leaves room for the widest batch."""
    size = LARGE_CHUNK_ROWS
    while size > CHUNK_ROWS:
        # Rather than cut a small table into chunks, take fewer runs at once.
        n_runs = _large_width(workload.n_runs) if size > MOST_ROWS else 1
        if Footprint.of(cost, g, size, stacked).total(n_runs) <= _batch_budget(devices):
            break
        size //= 2
    return size


def _accelerator_rows(
    data: Data, most: int, devices: hardware.Devices, minibatches: bool
) -> tuple[int, int | None]:
    """Choose the rows in a chunk, and the capacity in chunks (None to stream the data)."""
    room = device_bytes(devices)
    fits = not room or data.n * (data.width + 2) * data.dtype.itemsize < len(devices) * room / 2
    if minibatches or not fits:
        return min(most, MOST_ROWS, round_up(max(32, data.n), 2)), None
    sharers = len(devices) if data.n > MOST_ROWS else 1
    count = sharers * round_up(ceil(data.n / most / sharers), 3)
    return round_up(max(32, ceil(data.n / count)), 2 if data.n <= MOST_ROWS else 4), count


def _cpu_rows(
    data: Data, workload: Workload, devices: hardware.Devices, minibatches: bool
) -> tuple[int, int | None]:
    """Choose the rows in a chunk, and the capacity in chunks (None to stream the data)."""
    many = workload.n_candidates >= MANY_CANDIDATES and len(devices) == 1 and data.views is None
    room = max(MOST_ROWS, RESIDENT_CELLS // data.width) if many else MOST_ROWS
    if minibatches or data.n > room:
        return SLAB_CHUNK_ROWS[data.p > 40 or data.max_missing > 0], None
    if workload.n_runs >= MANY_RUNS and data.n <= 512:  # worth a program with less padding
        return round_up(max(32, data.n), 3), 1
    if data.views is not None:  # each view takes memory, so there is little room to spare
        room = round_up(data.n, 1)
    size = 256 if data.n > 2048 else 128 if data.n > 512 else 64
    return size, ceil(min(room, 16 * size if data.n <= 2048 else room) / size)


def _padded_components(unit_cost: Cost, n: int, workload: Workload) -> list[int]:
    """List the largest number of components, and each smaller one that is worth a program."""
    iterations = workload.runs_each * workload.n_views * TYPICAL_ITERATIONS

    def cost(sizes: list[int]) -> float:
        padded = (min(size for size in sizes if size >= g) for g in workload.components)
        return iterations * sum(seconds(unit_cost, n, g) for g in padded)

    sizes = [max(workload.components)]
    while True:
        best = min(workload.components, key=lambda g: cost([*sizes, g]))
        if cost(sizes) - cost([*sizes, best]) < WORTH_SECONDS * len(sizes) ** 2:
            return sorted(sizes)  # a first call waits for every program to compile
        sizes.append(best)
