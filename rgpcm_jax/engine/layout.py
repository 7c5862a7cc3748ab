"""Choose the program that a run gets, and the shapes that it is compiled for.

Padding wastes arithmetic and a new program costs a compilation, so each choice weighs the two. They
go by a rough model of cost and never by the clock, which keeps results reproducible. The model sees
only a class of row counts, so that data of a similar size get the same programs.
"""

from functools import lru_cache
from math import ceil
from typing import NamedTuple

from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.memory import device_bytes
from rgpcm_jax.engine.runs import Settings, Stop, Workload
from rgpcm_jax.kernels.em import Plan
from rgpcm_jax.kernels.estep.gather import Form
from rgpcm_jax.kernels.mstep.orientation import JACOBI_COLUMNS
from rgpcm_jax.kernels.mstep.update import Structure
from rgpcm_jax.models import Model, Orientation

COMPILE_SECONDS = 1.0
# A program is compiled once and kept, so it is worth having if it saves this much in every call.
WORTH_SECONDS = 0.15
TYPICAL_ITERATIONS = 40
# Up to this many rows, one program runs whole iterations. Beyond it, rows go through in blocks,
RESIDENT_ROWS = 8192
# ... unless there are so many candidates that the threads can share those out instead.
RESIDENT_CELLS, MANY_CANDIDATES = 2**20, 8
# The most rows in each class of size, and the rows in its chunks.
SIZES = ((512, 64), (2048, 128), (8192, 256))
# In a chunk of a block, for narrow and wide rows. A power of two would crowd the cache's sets.
BLOCK_CHUNK_ROWS = 1000, 248
# Beyond this many columns, a chunk's features outgrow the processor's cache.
FEATURE_COLUMNS = 64
# From this many columns on, a Cholesky factor is much cheaper than the eigenvectors.
CHOLESKY_COLUMNS = 16
BATCH_BYTES = 2**28
MANY_RUNS = 1000


class Shape(NamedTuple):
    """The size of one run."""

    n: int
    p: int
    n_gaps: int
    orientation: Orientation
    g: int
    form: Form

    @property
    def cells_per_row(self) -> int:
        """Multiplications that a row needs under one component."""
        p, gaps = self.p, self.n_gaps
        if self.form == "linear":
            return p + 1
        if self.orientation == "identity":
            return 2 * p * (4 if self.form == "direct" else 1)
        if self.form == "direct":
            return p * (p + 40) + 40 * gaps * (p + gaps**2)
        return (p + 1) * (p + 2) // 2

    @property
    def seconds(self) -> float:
        """About how long one iteration takes on one core."""
        frames = {"identity": 0, "pooled": 1, "common": self.g / 4, "own": self.g}
        e_step = self.n * self.g * (4e-9 + 1e-10 * self.cells_per_row)
        return e_step + 1e-7 * frames[self.orientation] * self.p**2

    def bytes(self, chunk_rows: int = 256) -> int:
        """Working memory of one run while it iterates."""
        p, gaps = self.p, self.n_gaps
        matrices = 12 * p * (1 if self.orientation == "identity" else p)
        per_row = 4 * (p + 2 * gaps * (p + 2 * gaps)) if self.form == "direct" else 4
        per_row += p * (self.form == "bands")
        return 8 * self.g * (matrices + per_row * chunk_rows)


class Layout(NamedTuple):
    plan: Plan
    shape: Shape  # with the padded number of components
    chunk_rows: int
    capacity: int | None  # chunks that the program has room for; None for blocks of rows
    accelerated: bool

    @property
    def frames(self) -> int:
        """How many matrices of axes a run has."""
        return {"identity": 0, "own": self.shape.g}.get(self.shape.orientation, 1)


def arrange(
    data: Data, model: Model, g: int, heavy: bool, direct: bool, settings: Settings, stop: Stop
) -> Layout:
    """The layout for runs of `g` components, which are t components if `heavy`."""
    accelerated, work = hardware.is_accelerator(settings.devices), settings.workload
    n, chunk_rows, capacity = _rows(data, settings, accelerated, stop)
    form = general_form(data, model.orientation, direct)
    if form == "bands" and data.p <= 2 * FEATURE_COLUMNS and work.runs_each > 2:
        form = "features"  # several runs share the cost of making them
    shape = Shape(n, data.p, data.n_gaps, model.orientation, g, form)
    structure = Structure.of(model, model.sweeps(settings.inner_iter))
    structure = structure._replace(ratio=settings.ratio, fixed=settings.fixed)

    shared = () if accelerated or settings.fixed else _companions(shape, work, capacity)
    if model.orientation in shared:
        shape = shape._replace(orientation="own")
        # Jacobi's sweeps take long to compile, so one copy serves both kinds of eigenvectors.
        shared = tuple(o for o in shared if o != "pooled" or data.p > JACOBI_COLUMNS)
        structure = structure._replace(orientations=shared, repeats=(settings.inner_iter or 1) > 1)
        if not model.closed_form:
            structure = structure._replace(rules=("equal_shape", "equal_volume"), repeats=True)
    else:
        options = data.views, data.log_ranges, stop.minibatches
        plain = not (heavy or direct or data.n_gaps) and all(given is None for given in options)
        # Among other diagonal models, 1I and EI would gain too little for a program of their own.
        if model.shares_covariance and plain and (not model.diagonal or work.n_models == 1):
            shape = shape._replace(form="linear")
        unclipped = model.name in ("EE", "EV", "VV") and not (settings.ratio or data.n_flat)
        wide = data.p >= CHOLESKY_COLUMNS
        structure = structure._replace(cholesky=unclipped and wide and not accelerated)

    widths = [max(work.components)] if accelerated else _widths(shape._replace(g=0), work)
    if capacity is None and work.n_cells == 1:  # on so many rows, no padding is cheap
        widths = [g]
    widths = widths[:1] if direct else widths  # few runs come to this, and seldom for long
    shape = shape._replace(g=min((width for width in widths if width >= g), default=g))
    split = capacity is not None and len(settings.devices) > 1 and data.n > RESIDENT_ROWS
    plan = Plan(structure, shape.form, stop.minibatches is None, hardware.AXIS if split else None)
    return Layout(plan, shape, chunk_rows, capacity, accelerated)


def general_form(data: Data, orientation: Orientation, direct: bool = False) -> Form:
    if direct or data.n_gaps:
        return "direct"
    return "bands" if orientation != "identity" and data.p > FEATURE_COLUMNS else "features"


def batch_width(layout: Layout, n_runs: int, settings: Settings, n_threads: int) -> int:
    """How many runs iterate together."""
    shape, work = layout.shape, settings.workload
    sharers = 1 if layout.plan.axis or layout.capacity is None else len(settings.devices)
    room = device_bytes(settings.devices) if layout.accelerated else None
    room = max(1, (room // 4 if room else BATCH_BYTES) // shape.bytes(layout.chunk_rows))
    if layout.accelerated and layout.capacity is not None:
        return sharers * min(round_up(ceil(n_runs / sharers), 2), room)
    if layout.capacity is None:
        return min(ceil(n_runs / ceil(n_runs / 16)), room)
    expected = work.n_runs
    if expected >= MANY_RUNS:  # wider batches than these leave the processor's cache
        width = 32 if shape.seconds < 4e-5 else 16 if shape.seconds < 4e-4 else 8
    elif shape.seconds < 1e-4:
        width = 8
    else:
        width = min(4, ceil(expected / n_threads))
    return sharers * min(width, room)


def round_up(size: int, bits: int) -> int:
    """The next size with `bits` binary digits after the first, so that near sizes share a shape."""
    step = 1 << max(0, size.bit_length() - 1 - bits)
    return ceil(size / step) * step


def _rows(
    data: Data, settings: Settings, accelerated: bool, stop: Stop
) -> tuple[int, int, int | None]:
    """The rows that the model of cost sees, the rows in a chunk, and the room for chunks."""
    devices = settings.devices
    if accelerated:
        size, room = min(8192, round_up(max(32, data.n), 2)), device_bytes(devices)
        fits = not room or data.n * (data.p + 2) * data.dtype.itemsize < len(devices) * room / 2
        count = len(devices) * round_up(ceil(data.n / size / len(devices)), 3)
        count = count if data.n > RESIDENT_ROWS else ceil(data.n / size)
        return data.n, size, count if fits and stop.minibatches is None else None
    most, size = next((entry for entry in SIZES if data.n <= entry[0]), SIZES[-1])
    room = most
    many = settings.workload.n_cells >= MANY_CANDIDATES and len(devices) == 1
    if data.views is not None:  # each view takes memory, so there is little room to spare
        room = round_up(max(data.n, size), 1)
    elif many and most == SIZES[-1][0]:
        room = max(most, RESIDENT_CELLS // data.p)
    if stop.minibatches is not None or data.n > (room if many else RESIDENT_ROWS):
        return data.n, BLOCK_CHUNK_ROWS[data.p > 40 or data.n_gaps > 0], None
    if settings.workload.n_runs >= MANY_RUNS and data.n <= SIZES[0][0]:  # worth a closer fit
        return most // 2, round_up(max(32, data.n), 3), 1
    return most // 2, size, ceil(room / size)


def _companions(shape: Shape, work: Workload, capacity: int | None) -> tuple[Orientation, ...]:
    """The orientations that share a program, because the general form costs them so little."""
    if capacity is None or work.n_runs >= MANY_RUNS:
        return ()
    seconds = shape._replace(orientation="own", g=9).seconds
    if seconds < 5e-5:
        return "identity", "pooled", "own", "common"
    if seconds < 3e-4 and work.n_models > 1 and shape.p < CHOLESKY_COLUMNS:
        return "pooled", "own", "common"
    return ()


@lru_cache(256)
def _widths(shape: Shape, work: Workload) -> list[int]:
    """The numbers of components to pad to: a usual one, and then each that is worth a program."""
    top = max(work.components)
    iterations = work.runs_each * TYPICAL_ITERATIONS * ceil(work.n_models / 2)

    def cost(widths: list[int]) -> float:
        padded = (min(width for width in widths if width >= g) for g in work.components)
        return iterations * sum(shape._replace(g=g).seconds for g in padded)

    usual = 9 if top <= 9 else round_up(top, 1)
    spare = WORTH_SECONDS / (2 if shape.n <= RESIDENT_ROWS // 4 else 10)
    widths = [usual if cost([usual]) - cost([top]) < spare else top]
    while True:
        best = min(work.components, key=lambda g: cost([*widths, g]))
        worth = WORTH_SECONDS * len(widths) ** 2  # a first call waits for them all
        if work.n_runs >= MANY_RUNS and len(widths) == 1:
            worth = min(worth, cost(widths) / 8)
        if cost(widths) - cost([*widths, best]) < worth:
            return widths
        widths.append(best)
