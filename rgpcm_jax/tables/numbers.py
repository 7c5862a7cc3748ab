"""Read a column as numbers. pyarrow takes the plain cells, and `spelling` the few others."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rgpcm_jax.tables.spelling import CURRENCY, Quantity, to_quantity


class Codes(NamedTuple):
    """What is declared to stand for a missing value."""

    words: frozenset[str] = frozenset()
    ranges: tuple[tuple[float, float], ...] = ()

    def cover(self, values: np.ndarray) -> np.ndarray:
        covered = np.zeros(len(values), bool)
        for ends in self.ranges:
            covered |= (values >= ends[0]) & (values <= ends[1])
            with np.errstate(over="ignore"):  # a file may hold -999.9 in single precision
                covered |= values == float(np.float32(ends[0]))
        return covered


class Letter(str):
    """One of Stata's missing values .a to .z, among numbers."""


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where a cell is missing or bad
    bad: np.ndarray  # the cells that are not numbers in the column's unit
    unit: str = ""
    units: tuple[str, ...] = ()  # all that were seen
    accounting: bool = False  # whether any negative was written as (5) or 5-
    coded: int = 0  # how many cells hold a declared code
    limits: tuple[str, ...] = ()  # such as "<0.6", at which it is censored


NO_CODES = Codes()
USUAL_GAPS = ["", "NA", "N/A", "NULL", "null", "None", "#N/A", "?", ".", "-"]


def as_text(column: pd.Series) -> pa.ChunkedArray | None:
    """The cells of a column that pyarrow holds as text."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "U":
        return column.array.__arrow_array__()
    return None


def as_objects(column: pd.Series) -> list:
    """The cells as Python's own values, with None for a gap."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.array.__arrow_array__().to_pylist()
    return column.astype(object).where(column.notna(), None).tolist()


def shortest(value: float) -> float:
    """A number of single precision as it was typed: 0.1, and not 0.10000000149."""
    return float(str(np.float32(value)))


def spread(column: pd.Series, count: int) -> pd.Series:
    return column.iloc[:: max(1, len(column) // count)]


def to_numbers(column: pd.Series, decimal: str, codes: Codes = NO_CODES) -> Numbers:
    if column.dtype.kind in "fiu":
        found = Numbers(column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool))
    elif (text := as_text(column)) is not None:
        values, rest = _plain(text, decimal)
        cells = text.filter(rest).to_pylist() if rest.any() else []
        found = _complete(values, rest, cells, decimal, codes)
    else:
        rest = np.ones(len(column), bool)
        found = _complete(np.full(len(column), np.nan), rest, as_objects(column), decimal, codes)
    if codes.ranges and (coded := codes.cover(found.values)).any():
        values = np.where(coded, np.nan, found.values)
        return found._replace(values=values, coded=found.coded + int(coded.sum()))
    return found


def _plain(text: pa.ChunkedArray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values of the cells that need no thought, and which cells are left."""
    none = np.zeros(len(text), bool)
    if decimal == ",":
        text = pa.chunked_array([_marks_swapped(chunk) for chunk in text.chunks], text.type)
    with suppress(pa.ArrowInvalid):
        return text.cast(pa.float64()).to_numpy(), none
    text = pc.ascii_trim_whitespace(text)
    text = pc.if_else(pc.is_in(text, pa.array(USUAL_GAPS, text.type)), None, text)
    with suppress(pa.ArrowInvalid):
        return text.cast(pa.float64()).to_numpy(), none
    plain = pc.match_substring_regex(text, r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$")
    rest = pc.invert(plain).fill_null(False).to_numpy()
    return pc.if_else(plain, text, None).cast(pa.float64()).to_numpy(), rest


def _marks_swapped(chunk: pa.Array) -> pa.Array:
    """1.234,5 as 1,234.5. Done on the bytes, this is far quicker than replacing in each cell."""
    valid, offsets, data = chunk.buffers()
    swapped = pa.py_buffer(bytes(data or b"").translate(bytes.maketrans(b".,", b",.")))
    return pa.Array.from_buffers(
        chunk.type, len(chunk), [valid, offsets, swapped], offset=chunk.offset
    )


def _complete(
    values: np.ndarray, rest: np.ndarray, cells: list, decimal: str, codes: Codes
) -> Numbers:
    """Read the `cells` at `rest` one by one, and settle the column's unit."""
    bad = np.zeros(len(values), bool)
    if not cells:
        return Numbers(values, bad)
    words = {cell for cell in cells if isinstance(cell, str)}
    coded = {word for word in words if word.strip() in codes.words}
    read = {
        word: Quantity(np.nan) if word in coded else to_quantity(word, decimal) for word in words
    }
    found = [read[cell] if isinstance(cell, str) else to_quantity(cell, decimal) for cell in cells]
    values, units = values.copy(), np.full(len(values), "", object)
    values[rest] = [q.value if q else np.nan for q in found]
    units[rest] = [q.unit if q else "" for q in found]
    bad[rest] = [q is None for q in found]

    # Zero is the same in any unit, and a code has none.
    measured = ~np.isnan(values) & ((units != "") | ((values != 0) & ~codes.cover(values)))
    seen = sorted({q.unit for q in found if q and q.unit and q.sure})
    counts = Counter(units[measured])
    unit = max(seen, key=counts.__getitem__, default="")
    if CURRENCY.fullmatch(unit):  # which people write on some amounts only
        measured &= units != ""
    elif counts[unit] < counts[""]:
        unit = ""
    bad |= measured & (units != unit)
    values[bad] = np.nan
    accounting = any(q and q.accounting for q in found)
    n_coded = sum(isinstance(cell, str) and cell in coded for cell in cells) if coded else 0
    return Numbers(values, bad, unit, tuple(seen), accounting, n_coded)
