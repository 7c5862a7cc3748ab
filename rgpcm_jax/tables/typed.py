"""Give the columns of a text file or a sheet types, where that changes no value."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rgpcm_jax.tables.numbers import Letter, as_objects, as_text, to_numbers
from rgpcm_jax.tables.table import Table

# 007, +44 and numbers of 16 digits are names, which a number would not spell the same.
CODE = r"^\s*([-−]?0\d|\+\d+\s*$|[-−+]?\d{16})"
LONG = r"[1-9]([.,'’ ]?\d){17}"


def typed_column(table: Table, name: str) -> pd.Series:
    """A text file's column of bare numbers as numbers, and any other column as it is."""
    column = table.cells[name]
    text = as_text(column)
    if table.delimiter is None or text is None or name in table.doubts or table.is_text(name):
        return column
    found = to_numbers(column, table.decimal)  # declared missing codes stay as they are
    values = found.values
    if (
        found.bad.any()
        or found.unit
        or found.accounting
        or np.isnan(values).all()
        or np.isinf(values).any()
        or pc.any(pc.match_substring_regex(text, CODE)).as_py()
    ):
        return column
    long = pc.match_substring_regex(text, LONG).to_numpy()
    if not all(map(_holds, values[long], text.filter(long).to_pylist())):
        return column
    whole = pc.all(pc.match_substring_regex(text, r"^\s*-?[0-9]+\s*$")).as_py()
    return pd.Series(values.astype(np.int64) if whole else values, name=name)


def arrow_column(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    """A column in its own type, or as text if its cells are of several types."""
    if column.dtype != object:
        return pa.array(column)
    cells = [None if isinstance(cell, Letter) else cell for cell in as_objects(column)]
    kinds = {type(cell) for cell in cells} - {type(None)}
    if len(kinds) == 1 or kinds == {int, float}:
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError):  # whole numbers too long for the type
            pass
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _holds(value: float, cell: str) -> bool:
    """Whether a float has all the digits of a cell."""
    digits = "".join(filter(str.isdecimal, cell.lower().partition("e")[0])).strip("0")
    return Decimal(f"{abs(value):.{len(digits) - 1}e}").as_tuple().digits == tuple(map(int, digits))
