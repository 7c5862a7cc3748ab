"""Write a workbook, with text wherever Excel would change a value."""

import datetime
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path

import pyarrow.compute as pc

from rgpcm_jax.errors import InputError
from rgpcm_jax.tables.numbers import as_objects, as_text
from rgpcm_jax.tables.table import Table

ROWS = 2**20 - 1
COLUMNS = 2**14
CHARACTERS = 2**15 - 1
DIGITS = 15
# A workbook spells control characters as _x001B_, and so has to escape text that looks like that.
ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def has_one_sheet(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as book:
        sheets = [name for name in book.namelist() if re.fullmatch(r"xl/\w*sheets/[^/]+", name)]
    return len(sheets) == 1


def check_limits(table: Table, n_added: int) -> None:
    def refuse(limit: str, actual: str) -> ValueError:
        return InputError(f"--output: an Excel {limit}, and {actual}. Use .csv or .parquet.")

    n, width = table.cells.shape
    if n > ROWS:
        raise refuse(f"sheet holds {ROWS:,} rows", f"{table.source} has {n:,}")
    if width + n_added > COLUMNS:
        raise refuse(f"sheet holds {COLUMNS:,} columns", f"up to {width + n_added:,} are needed")
    cell_limit = f"cell holds {CHARACTERS:,} characters"
    for j, (name, column) in enumerate(table.cells.items()):
        if _too_long(name):
            raise refuse(cell_limit, f"the name of column {j + 1} has more")
        text = as_text(column)
        short = text is not None and (pc.max(pc.binary_length(text)).as_py() or 0) < CHARACTERS / 7
        cells = [] if short or column.dtype.kind in "fiub" else as_objects(column)
        for row, cell in enumerate(cells):
            if _too_long(str(cell)):
                raise refuse(cell_limit, f"{table.place(row, name)} has more")


def write(header: list[str], rows: Iterable[Sequence[object]], path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("clusters")

    def spelled(text: str, kind: str) -> object:
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = kind  # or text that begins with = would become a formula
        return cell

    def cell(value: object) -> object:
        if isinstance(value, float) and math.isfinite(value):
            # openpyxl writes 16 digits, and some floats need 17.
            return value if float(f"{value:.16g}") == value else spelled(repr(value), "n")
        return value if _is_kept(value) else spelled(_escaped(str(value)), "s")

    sheet.append([cell(name) for name in header])
    for row in rows:
        sheet.append([cell(value) for value in row])
    book.save(path)


def _is_kept(value: object) -> bool:
    """True if Excel holds the value exactly. Its dates start in 1900, and have no time zone."""
    if isinstance(value, int):
        return abs(value) < 10**DIGITS
    if isinstance(value, Decimal):
        return value.is_finite() and len("".join(map(str, value.as_tuple().digits))) <= DIGITS
    if isinstance(value, datetime.date | datetime.time):
        finer = getattr(value, "microsecond", 0) % 1000 or getattr(value, "nanosecond", 0)
        return not (getattr(value, "tzinfo", None) or finer or getattr(value, "year", 1900) < 1900)
    if isinstance(value, datetime.timedelta):
        finer = value.microseconds % 1000 or getattr(value, "nanoseconds", 0)
        return not finer and 0 <= value.days < 10**4
    return value is None


def _escaped(text: str) -> str:
    return ESCAPED.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _too_long(text: str) -> bool:
    # Excel counts in UTF-16, where an emoji is two characters.
    return len(text) > CHARACTERS / 7 and len(_escaped(text).encode("utf-16-le")) > 2 * CHARACTERS
