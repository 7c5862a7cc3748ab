"""Write the user's rows back as they were, with new columns after them."""

import csv
import html
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rgpcm_jax.errors import InputError
from rgpcm_jax.files import OwnKind, replacing
from rgpcm_jax.tables import write_excel
from rgpcm_jax.tables.numbers import Letter, as_objects, as_text, shortest, to_numbers
from rgpcm_jax.tables.spelling import is_missing, unit_of
from rgpcm_jax.tables.table import Table

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".html")
FORMULA = re.compile(r"\s*(=|[-+@]+\s*[^-+\s])")


def check_suffix(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix and suffix not in SUFFIXES:
        raise InputError(f"--output cannot write {suffix} files. Use one of {', '.join(SUFFIXES)}.")


def kind_of(path: Path) -> OwnKind | None:
    """A table may replace another table, but not a workbook whose other sheets would be lost."""
    if path.suffix.lower() != ".xlsx":
        return None
    return OwnKind("a workbook of a single sheet", write_excel.has_one_sheet)


def check_room(path: Path, table: Table, n_added: int) -> None:
    """Refuse a format that cannot hold the table and `n_added` more columns."""
    if path.suffix.lower() == ".xlsx":
        write_excel.check_limits(table, n_added)


def write_table(
    table: Table, added: pd.DataFrame, path: Path, keep_formulas: bool = False
) -> list[str]:
    """Write the file, and return notes for the user."""
    suffix = path.suffix.lower()
    header = _header(table, added)
    new = [column for _, column in added.items()]
    check_room(path, table, len(new))
    with replacing(path, kind_of(path)) as draft:
        if suffix == ".xlsx":
            columns = [typed_column(table, name) for name in table.cells]
            write_excel.write(header, _rows([*columns, *new]), draft)
        elif suffix == ".parquet":
            return _write_parquet(table, added, draft)
        elif suffix == ".html":
            _write_html(header, _rows([*(c for _, c in table.cells.items()), *new]), draft)
        else:
            delimiter = "\t" if suffix == ".tsv" else ";" if table.delimiter == ";" else ","
            # Input in another encoding is likely from Excel, which needs a BOM to read UTF-8.
            encoding = "utf-8" if table.encoding == "utf-8" else "utf-8-sig"
            with draft.open("w", encoding=encoding, newline="") as file:
                return write_delimited(table, added, file, delimiter, keep_formulas)
    return []


def write_delimited(
    table: Table, added: pd.DataFrame, file: TextIO, delimiter: str, keep_formulas: bool = False
) -> list[str]:
    if table.decimal == ",":
        added = added.map(lambda v: repr(v).replace(".", ",") if isinstance(v, float) else v)
    formulas = 0

    def guarded(cell: object) -> object:
        nonlocal formulas
        if keep_formulas or not isinstance(cell, str) or not _is_formula(cell):
            return cell
        formulas += 1
        return f"'{cell}"

    # The writer quotes only the line ends that it uses itself, so it is given both \r and \n.
    writer = csv.writer(_UnixLines(file), delimiter=delimiter, lineterminator="\r\n")
    writer.writerow(map(guarded, _header(table, added)))
    columns = [column for frame in (table.cells, added) for _, column in frame.items()]
    writer.writerows(map(guarded, row) for row in _rows(columns))
    note = (
        f"A spreadsheet would run {formulas:,} of the cells as formulas, so each was written after "
        "an apostrophe. Pass --keep-formulas to write them as they are."
    )
    return [note] if formulas else []


class _UnixLines:
    def __init__(self, file: TextIO) -> None:
        self.file = file

    def write(self, row: str) -> None:
        self.file.write(row[:-2] + "\n")


def _is_formula(cell: str) -> bool:
    return bool(FORMULA.match(cell)) and unit_of(cell) is None and not is_missing(cell)


def _new_names(table: Table, added: pd.DataFrame) -> list[str]:
    names = list(added)
    while set(names) & set(table.cells):
        names = [f"rgpcm_{name}" for name in names]
    return names


def _header(table: Table, added: pd.DataFrame) -> list[str]:
    return [*(table.header or table.cells), *_new_names(table, added)]


def _rows(columns: list[pd.Series]) -> Iterator[Sequence[object]]:
    for first in range(0, len(columns[0]), 10_000):
        parts = (_values(column.iloc[first : first + 10_000]) for column in columns)
        yield from zip(*parts, strict=True)


def _values(column: pd.Series) -> list:
    cells = as_objects(column)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        return [cell if cell is None else shortest(cell) for cell in cells]
    return cells


def _write_parquet(table: Table, added: pd.DataFrame, path: Path) -> list[str]:
    from pyarrow import parquet

    whole = table.original
    if whole is None:
        whole = pa.table({name: arrow_column(typed_column(table, name)) for name in table.cells})
    for name, (_, column) in zip(_new_names(table, added), added.items(), strict=True):
        whole = whole.append_column(name, arrow_column(column))
    with path.open("wb") as file:
        parquet.write_table(whole, file)
    coded = table.cells[list(table.codes)].select_dtypes(object, exclude="string")
    lettered = [name for name in coded if any(isinstance(cell, Letter) for cell in coded[name])]
    note = f"Parquet has only one missing value, so it replaces .a to .z in {', '.join(lettered)}."
    return [note] if lettered else []


def _write_html(header: list[str], rows: Iterator[Sequence[object]], path: Path) -> None:
    """Write an HTML table directly, since pandas would round the numbers and cut the lists."""

    def line(cells: Sequence[object], tag: str) -> str:
        texts = ("" if cell is None else html.escape(str(cell), quote=False) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>\n"

    with path.open("w", encoding="utf-8") as file:
        file.write('<!doctype html><meta charset="utf-8">\n<table border="1" class="dataframe">\n')
        file.write(f"<thead>\n{line(header, 'th')}</thead>\n<tbody>\n")
        file.writelines(line(row, "td") for row in rows)
        file.write("</tbody>\n</table>\n")


# 007, +44 and numbers of 16 digits are identifiers, which conversion to a number would change.
CODE = r"^\s*([-−]?0\d|\+\d+\s*$|[-−+]?\d{16})"
LONG = r"[1-9]([.,'’ ]?\d){17}"


def typed_column(table: Table, name: str) -> pd.Series:
    """Convert a text file's column of bare numbers to numbers. Leave any other column as it is."""
    column = table.cells[name]
    text = as_text(column)
    if table.delimiter is None or text is None or name in table.ambiguous or table.is_text(name):
        return column
    parsed = to_numbers(column, table.decimal)  # declared missing codes stay as they are
    values = parsed.values
    bare = not (parsed.bad.any() or parsed.unit or parsed.accounting or np.isinf(values).any())
    if not bare or np.isnan(values).all() or pc.any(pc.match_substring_regex(text, CODE)).as_py():
        return column
    long = pc.match_substring_regex(text, LONG).to_numpy()
    if not all(map(_holds, values[long], text.filter(long).to_pylist())):
        return column
    whole = pc.all(pc.match_substring_regex(text, r"^\s*-?[0-9]+\s*$")).as_py()
    return pd.Series(values.astype(np.int64) if whole else values, name=name)


def arrow_column(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    """Convert a column to pyarrow in its own type, or as text if its cells are of several types."""
    if column.dtype != object:
        return pa.array(column)
    cells = [None if isinstance(cell, Letter) else cell for cell in as_objects(column)]
    kinds = {type(cell) for cell in cells} - {type(None)}
    if len(kinds) == 1 or kinds == {int, float}:
        with suppress(pa.ArrowException, OverflowError):  # whole numbers too long for the type
            return pa.array(cells)
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _holds(value: float, cell: str) -> bool:
    """True if the float `value` keeps all the digits of `cell`."""
    digits = "".join(filter(str.isdecimal, cell.lower().partition("e")[0])).strip("0")
    return Decimal(f"{abs(value):.{len(digits) - 1}e}").as_tuple().digits == tuple(map(int, digits))
