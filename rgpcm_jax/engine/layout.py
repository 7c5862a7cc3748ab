"""Choose the shapes that programs are compiled for.

Padding wastes arithmetic and a new shape costs a compilation, so each choice weighs the two. They
go by a rough model of cost and never by the clock, which keeps results reproducible.
"""

from math import ceil
from typing import NamedTuple

from rgpcm_jax.engine.data import Data
from rgpcm_jax.models import Orientation

COMPILE_SECONDS = 1.0
TYPICAL_ITERATIONS = 50
# Up to this many rows, one program runs whole iterations. Beyond it, rows go through in blocks.
RESIDENT_ROWS = 8192
# Beyond this many columns, a chunk's features outgrow the processor's cache.
FEATURE_COLUMNS = 128
BATCH_BYTES = 2**28


class Shape(NamedTuple):
    """The size of one run."""

    data: Data
    orientation: Orientation
    g: int
    direct: bool
    accelerated: bool = False  # on a GPU or the like

    @property
    def cells_per_row(self) -> int:
        """Multiplications that a row needs under one component."""
        p, gaps = self.data.p, self.data.n_gaps
        if self.orientation == "identity":
            return 2 * p * (4 if self.direct else 1)
        return p * (p + 40) + 40 * gaps * (p + gaps**2) if self.direct else (p + 1) * (p + 2) // 2

    @property
    def seconds(self) -> float:
        """About how long one iteration takes on one core."""
        frames = {"identity": 0, "pooled": 1, "common": self.g / 4, "own": self.g}
        e_step = self.data.n * self.g * (4e-9 + 1e-10 * self.cells_per_row)
        return e_step + 1e-7 * frames[self.orientation] * self.data.p**2

    @property
    def chunk_rows(self) -> int:
        if self.accelerated:
            limit = 8192
        else:
            limit = 256 if self.direct or self.cells_per_row > 1000 else 1024
        count = round_up(ceil(self.data.n / limit), 3)
        return min(limit, round_up(max(32, ceil(self.data.n / count)), 3))

    @property
    def bytes(self) -> int:
        """Working memory of one run while it iterates."""
        p, gaps = self.data.p, self.data.n_gaps
        matrices = 12 * p * (1 if self.orientation == "identity" else p)
        per_row = 4 * (p + 2 * gaps * (p + 2 * gaps)) if self.direct else 4
        return self.g * (matrices + per_row * self.chunk_rows) * self.data.dtype.itemsize


def needs_direct(data: Data, orientation: Orientation) -> bool:
    return data.n_gaps > 0 or (orientation != "identity" and data.p > FEATURE_COLUMNS)


def round_up(size: int, bits: int) -> int:
    """The next size with `bits` binary digits after the first, so that near sizes share a shape."""
    step = 1 << max(0, size.bit_length() - 1 - bits)
    return ceil(size / step) * step


def padded_components(shape: Shape, n_runs: int, widths_in_use: list[int]) -> int:
    """Pad to a width in use, or else a usual one, while that costs less than compiling."""
    usual = next((width for width in (6, 9, 12) if width >= shape.g), round_up(shape.g, 1))
    for width in [*sorted(w for w in widths_in_use if w >= shape.g), usual]:
        waste = shape._replace(g=width).seconds - shape.seconds
        if waste * n_runs * TYPICAL_ITERATIONS < COMPILE_SECONDS / 2:
            return width
    return shape.g


def batch_width(shape: Shape, n_runs: int, resident: bool) -> int:
    """How many runs iterate together on one device."""
    room = max(1, BATCH_BYTES // shape.bytes)
    if shape.accelerated:
        return min(round_up(n_runs, 0), 4 * room, 2048)
    if not resident:
        return min(ceil(n_runs / ceil(n_runs / 16)), room)
    if n_runs == 1:
        return 1
    # Wider batches than this leave the processor's cache.
    width = 32 if shape.seconds < 2e-5 else 16 if shape.seconds < 4e-4 else 8
    if shape.seconds < 3e-5 and n_runs >= 14 * width:
        width *= 2  # fewer calls, and the queue is long enough to keep it full
    idle_seconds = shape.seconds * TYPICAL_ITERATIONS
    while width > room or (width >= 2 * n_runs and (width - n_runs) * idle_seconds > 0.2):
        width //= 2
    return width


def round_length(shape: Shape, width: int) -> int:
    """Iterations between two looks at a batch: few enough to replace runs and answer Ctrl-C."""
    return 25 if shape.accelerated else max(1, min(8, int(0.2 / (width * shape.seconds))))
