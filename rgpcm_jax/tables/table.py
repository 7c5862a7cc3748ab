"""A file's rows, as they were written."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from rgpcm_jax.data.reading import NO_CODES, Codes
from rgpcm_jax.errors import InputError, abridged
from rgpcm_jax.tables.numbers import Numbers, spread, to_numbers
from rgpcm_jax.tables.spelling import unit_of

FRAME = "x"  # the source of a table that was given in Python


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    cells: pd.DataFrame  # text or typed values, under trimmed and unique names
    header: list[str] | None  # as it was written
    lines: np.ndarray | None = None  # each row's line in the file
    delimiter: str | None = None
    decimal: str = "."
    encoding: str = "utf-8"
    notes: list[str] = field(default_factory=list)  # what was assumed, for the user to check
    ambiguous: dict[str, str] = field(default_factory=dict)  # why a column's numbers are ambiguous
    codes: dict[str, Codes] = field(default_factory=dict)  # declared by the file or the user
    labels: dict[str, dict] = field(default_factory=dict)  # the value labels of SPSS and Stata
    ordered: frozenset[str] = frozenset()  # the columns that SPSS calls ordinal
    nominal: frozenset[str] = frozenset()  # the columns that the file calls categories
    separators: dict[str, str] = field(default_factory=dict)  # between several answers in a cell
    kept: frozenset[str] = frozenset()  # words such as NA that are levels, and not missing
    left_out: dict[str, str] = field(default_factory=dict)  # why a column is left out by default
    original: pa.Table | None = None  # a Parquet file's columns, with their exact types
    _read: dict[str, Numbers] = field(default_factory=dict, init=False)

    def numbers(self, name: str) -> Numbers:
        if name in self._read:
            return self._read[name]
        read = to_numbers(self.cells[name], self.decimal, self.codes.get(name, NO_CODES))
        if self.lines is not None:  # other files hold numbers already, and may be too large to copy
            self._read[name] = read
        return read

    def is_text(self, name: str) -> bool:
        """True if most cells are not numbers. A sample settles the clear cases."""
        column = self.cells[name]
        if column.dtype.kind in "fiu" or name in self.separators:
            return name in self.separators
        if len(column) > 2000 and name not in self._read and unit_of(column.iloc[0]) != "":
            sample = to_numbers(spread(column, 500), self.decimal, self.codes.get(name, NO_CODES))
            if sample.bad.mean() > 0.75:
                return True
        read = self.numbers(name)
        return read.bad.sum() > np.count_nonzero(~np.isnan(read.values))

    def place(self, row: int, column: str) -> str:
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"row {row + (self.source != FRAME)}{line}, column {column!r}"

    def require(self, name: str, flag: str) -> str:
        """Return the column that a flag names, ignoring case, or raise an error that lists them."""
        names = list(self.cells)
        # We write a name that a spreadsheet would run after an apostrophe.
        wanted = name.strip().casefold()
        alike = [other for other in names if other.casefold() in (wanted, f"'{wanted}")]
        if name in names or len(alike) == 1:
            return name if name in names else alike[0]
        listed = abridged(map(repr, names), 40)
        raise InputError(f"{flag}: {self.source} has no column {name!r}. It has {listed}.")


def column_names(header: list[str] | None, width: int) -> list[str]:
    """Trim the names, number the absent ones, and tell repeated ones apart."""
    names: dict[str, None] = {}
    for j in range(width):
        name = f"x{j + 1}" if header is None else header[j].strip() or f"Unnamed: {j}"
        while name in names:
            name += f".{j + 1}"
        names[name] = None
    return list(names)
