"""Write the user's rows back as they were, with new columns after them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from rgpcm_jax.files import replacing
from rgpcm_jax.tables.numbers import to_numbers
from rgpcm_jax.tables.table import Table

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".html")
EXCEL_ROWS, EXCEL_DIGITS = 2**20 - 1, 15


def check_format(path: Path, table: Table) -> None:
    suffix = path.suffix.lower()
    if suffix and suffix not in SUFFIXES:
        raise ValueError(f"--output cannot write {suffix} files. Use one of {', '.join(SUFFIXES)}.")
    if suffix == ".xlsx" and len(table.cells) > EXCEL_ROWS:
        raise ValueError(
            f"--output: an Excel sheet holds {EXCEL_ROWS:,} rows. Use .csv or .parquet."
        )


def write_table(table: Table, added: pd.DataFrame, path: Path) -> None:
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".xlsx":
            _write_excel(_joined(table, _typed(table), added), _header(table, added), draft)
        elif suffix == ".parquet":
            frame = _joined(table, _typed(table), added)
            mixed = [name for name in frame if frame[name].dtype == object]
            frame.astype(dict.fromkeys(mixed, "string")).to_parquet(draft, index=False)
        elif suffix == ".html":
            with pd.option_context("display.max_colwidth", None):
                body = _joined(table, table.cells, added).to_html(index=False, na_rep="")
            draft.write_text(f'<!doctype html><meta charset="utf-8">\n{body}', encoding="utf-8")
        else:
            delimiter = "\t" if suffix == ".tsv" else ";" if table.delimiter == ";" else ","
            # Excel reads UTF-8 only after a byte-order mark, and other encodings come from there.
            encoding = "utf-8" if table.encoding == "utf-8" else "utf-8-sig"
            with draft.open("w", encoding=encoding, newline="") as file:
                write_delimited(table, added, file, delimiter)


def write_delimited(table: Table, added: pd.DataFrame, file: TextIO, delimiter: str) -> None:
    if table.decimal == ",":
        added = added.map(lambda v: repr(v).replace(".", ",") if isinstance(v, float) else v)
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(_header(table, added))
    writer.writerows(_rows(_joined(table, table.cells, added)))


def _new_names(table: Table, added: pd.DataFrame) -> list[str]:
    names = list(added)
    while set(names) & set(table.cells):
        names = [f"rgpcm_{name}" for name in names]
    return names


def _header(table: Table, added: pd.DataFrame) -> list[str]:
    return [*(table.header or table.cells), *_new_names(table, added)]


def _joined(table: Table, cells: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(
        [cells.reset_index(drop=True), added.set_axis(_new_names(table, added), axis=1)], axis=1
    )


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    for first in range(0, len(frame), 10_000):
        part = frame.iloc[first : first + 10_000].astype(object)
        yield from part.where(part.notna(), None).to_numpy().tolist()


def _typed(table: Table) -> pd.DataFrame:
    """Turn a text file's columns of numbers into numbers, unless that would change them (007)."""
    if table.delimiter is None:
        return table.cells.infer_objects()
    typed = table.cells.copy()
    code = re.compile(rf"\s*(0\d+|\+\d+|\d{{{EXCEL_DIGITS + 1},}})\s*")
    for name in typed:
        values, bad = to_numbers(typed[name], table.decimal)
        if not (bad | np.isinf(values)).any() and not any(map(code.fullmatch, typed[name])):
            whole = all(cell.strip().lstrip("-").isdigit() for cell in typed[name])
            typed[name] = values.astype(np.int64) if whole else values
    return typed


def _write_excel(frame: pd.DataFrame, header: list[str], path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("clusters")

    def cell(value: Any) -> Any:
        if (
            value is None
            or isinstance(value, int | float)
            or (hasattr(value, "isoformat") and not getattr(value, "tzinfo", None))
        ):
            return value
        # A workbook spells control characters as _x001B_.
        text = WriteOnlyCell(
            sheet, ILLEGAL_CHARACTERS_RE.sub(lambda c: f"_x{ord(c[0]):04X}_", str(value))
        )
        text.data_type = "s"  # or text that begins with = would become a formula
        return text

    sheet.append([cell(name) for name in header])
    for row in _rows(frame):
        sheet.append([cell(value) for value in row])
    book.save(path)
