"""Read a column as numbers. pyarrow parses the plain cells, and `spelling` the few others."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rgpcm_jax.data.reading import NO_CODES, Codes
from rgpcm_jax.tables.spelling import CURRENCY, Quantity, to_quantity


class Letter(str):
    """One of Stata's missing values .a to .z, among numbers."""


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where a cell is missing or bad
    bad: np.ndarray  # the cells that are not numbers in the column's unit
    unit: str = ""
    units: tuple[str, ...] = ()  # all the units that were seen
    accounting: bool = False  # true if any negative was written as (5) or 5-
    coded: int = 0  # how many cells hold a declared code
    limits: tuple[str, ...] = ()  # the limits at which the column is censored, such as "<0.6"


USUAL_MISSING = ["", "NA", "N/A", "NULL", "null", "None", "#N/A", "?", ".", "-"]


def as_text(column: pd.Series) -> pa.ChunkedArray | None:
    """Return the column's pyarrow array if it holds text, and otherwise None."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "U":
        return column.array.__arrow_array__()
    return None


def as_objects(column: pd.Series) -> list:
    """Return the cells as Python values, with None for a missing value."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.array.__arrow_array__().to_pylist()
    return column.astype(object).where(column.notna(), None).tolist()


def shortest(value: float) -> float:
    """Return a single-precision number as it was typed: 0.1, and not 0.10000000149."""
    return float(str(np.float32(value)))


def spread(column: pd.Series, count: int) -> pd.Series:
    return column.iloc[:: max(1, len(column) // count)]


def to_numbers(column: pd.Series, decimal: str, codes: Codes = NO_CODES) -> Numbers:
    if column.dtype.kind in "fiu":
        read = Numbers(column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool))
    elif (text := as_text(column)) is not None:
        values, rest = _plain(text, decimal)
        cells = text.filter(rest).to_pylist() if rest.any() else []
        read = _complete(values, rest, cells, decimal, codes)
    else:
        rest = np.ones(len(column), bool)
        read = _complete(np.full(len(column), np.nan), rest, as_objects(column), decimal, codes)
    if codes.ranges and (coded := codes.cover(read.values)).any():
        values = np.where(coded, np.nan, read.values)
        return read._replace(values=values, coded=read.coded + int(coded.sum()))
    return read


def _plain(text: pa.ChunkedArray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Parse the plain numbers. Return their values, and a mask of the cells still to be read."""
    none = np.zeros(len(text), bool)
    if decimal == ",":
        text = pa.chunked_array([_marks_swapped(chunk) for chunk in text.chunks], text.type)
    with suppress(pa.ArrowInvalid):
        return text.cast(pa.float64()).to_numpy(), none
    text = pc.ascii_trim_whitespace(text)
    text = pc.if_else(pc.is_in(text, pa.array(USUAL_MISSING, text.type)), None, text)
    with suppress(pa.ArrowInvalid):
        return text.cast(pa.float64()).to_numpy(), none
    plain = pc.match_substring_regex(text, r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$")
    rest = pc.invert(plain).fill_null(False).to_numpy()
    return pc.if_else(plain, text, None).cast(pa.float64()).to_numpy(), rest


def _marks_swapped(chunk: pa.Array) -> pa.Array:
    """Turn 1.234,5 into 1,234.5. Swapping bytes is far quicker than replacing in each cell."""
    valid, offsets, data = chunk.buffers()
    swapped = pa.py_buffer(bytes(data or b"").translate(bytes.maketrans(b".,", b",.")))
    buffers = [valid, offsets, swapped]
    return pa.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset)


def _complete(
    values: np.ndarray, rest: np.ndarray, cells: list, decimal: str, codes: Codes
) -> Numbers:
    """Read the `cells` at `rest` one by one, and settle the column's unit."""
    bad = np.zeros(len(values), bool)
    if not cells:
        return Numbers(values, bad)
    words = {cell for cell in cells if isinstance(cell, str)}
    coded = {word for word in words if word.strip() in codes.words}
    read = {w: Quantity(np.nan) if w in coded else to_quantity(w, decimal) for w in words}
    found = [read[cell] if isinstance(cell, str) else to_quantity(cell, decimal) for cell in cells]
    values = values.copy()
    units = np.full(len(values), "", object)
    values[rest] = [q.value if q else np.nan for q in found]
    units[rest] = [q.unit if q else "" for q in found]
    bad[rest] = [q is None for q in found]

    # Zero is the same in any unit, and a missing-value code has no unit.
    measured = ~np.isnan(values) & ((units != "") | ((values != 0) & ~codes.cover(values)))
    seen = sorted({q.unit for q in found if q and q.unit and q.sure})
    counts = Counter(units[measured])
    unit = max(seen, key=counts.__getitem__, default="")
    if CURRENCY.fullmatch(unit):  # people write a currency on only some of the amounts
        measured &= units != ""
    elif counts[unit] < counts[""]:
        unit = ""
    bad |= measured & (units != unit)
    values[bad] = np.nan
    accounting = any(q and q.accounting for q in found)
    n_coded = sum(isinstance(cell, str) and cell in coded for cell in cells) if coded else 0
    return Numbers(values, bad, unit, tuple(seen), accounting, n_coded)
