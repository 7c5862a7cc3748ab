"""Open a file of any supported kind."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from rgpcm_jax.data.reading import NO_CODES, Codes
from rgpcm_jax.errors import InputError
from rgpcm_jax.tables import binary, delimited
from rgpcm_jax.tables.content import Content, as_utf8, bytes_at, gunzip
from rgpcm_jax.tables.formats import find_format
from rgpcm_jax.tables.grid import lines_to_skip
from rgpcm_jax.tables.layout import find_table
from rgpcm_jax.tables.marks import find_decimal
from rgpcm_jax.tables.packages import from_statistics_package
from rgpcm_jax.tables.spelling import to_number
from rgpcm_jax.tables.summaries import refuse_summaries
from rgpcm_jax.tables.surveys import bookkeeping, separators
from rgpcm_jax.tables.table import Table, column_names
from rgpcm_jax.tables.workbook import read_sheet

BUILT_IN = ("wine", "crabs")
THREADED_ROWS = 20_000
RESULTS = "Left out as the results of an earlier clustering: {}. Name one in --columns to use it."


class Hints(NamedTuple):
    """The user's settings for what a file leaves ambiguous."""

    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_rows: str | None = None
    missing_codes: str | None = None
    not_missing: str | None = None


def read_table(name: str, hints: Hints) -> Table:
    """Read a file, standard input ("-"), or a built-in data set."""
    if hints.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {hints.decimal!r}.")
    table = _open(name, hints)
    if hints.skip_rows and table.lines is None:
        raise InputError(f"--skip-rows is for text and Excel files, and {table.source} is neither.")
    if hints.missing_codes:
        table = replace(table, codes=_declared(table, hints.missing_codes))
    if hints.not_missing:
        table = replace(table, kept=frozenset(map(str.strip, hints.not_missing.split(","))))
    if table.delimiter and len(table.cells) > THREADED_ROWS:
        with ThreadPoolExecutor(min(4, pa.cpu_count())) as pool:
            list(pool.map(table.is_text, table.cells))  # this parses and caches the numeric columns
    if table.lines is not None and not any(0 in span for span in lines_to_skip(hints.skip_rows)):
        refuse_summaries(table)
    table.left_out.update(dict.fromkeys(_results_in(table), RESULTS))
    table.left_out.update(bookkeeping([*table.cells]))
    return table


def _open(name: str, hints: Hints) -> Table:
    path = Path(name)
    source = "standard input" if name == "-" else name
    if name in BUILT_IN and not path.is_file():
        from rgpcm_jax import datasets

        x, classes = getattr(datasets, name)()
        table = binary.from_frame(pd.concat([x, classes], axis=1), source)
        table.left_out[classes.name] = "Left out as the true classes: {}. Name it in --truth."
        return table
    if name != "-" and (not path.exists() or path.is_dir()):
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{name} {problem}. Give a file, - for standard input, wine or crabs.")
    content: Content = path
    if name == "-" or not path.is_file():  # a pipe can be read only once
        content = sys.stdin.buffer.read() if name == "-" else path.read_bytes()
    if bytes_at(content, 0, 2) == b"\x1f\x8b":
        content = gunzip(content, source)

    match kind := find_format(content, source):
        case "npy":
            return binary.from_npy(content, source)
        case "parquet":
            return binary.from_parquet(content, source)
        case "spss" | "stata":
            return from_statistics_package(content, source, kind, hints.encoding)
    return _from_rows(content, kind, source, hints)


def _from_rows(content: Content, kind: str, source: str, hints: Hints) -> Table:
    notes: list[str] = []
    skipped = lines_to_skip(hints.skip_rows)
    delimiter = None
    encoding = "utf-8"
    if kind == "excel":
        grid = read_sheet(content, hints.sheet, source, notes).without(skipped)
    else:
        content, encoding = as_utf8(content, hints.encoding, source, notes)
        grid, delimiter = delimited.split(content, source, hints.decimal, skipped)
    header, (cells, lines, _) = find_table(grid, hints.header, source, notes)
    cells.index = pd.RangeIndex(len(cells))
    cells.columns = column_names(header, cells.shape[1])
    marks = separators(cells)
    decimal = hints.decimal
    ambiguous = dict[str, str]()
    if not decimal:
        decimal, ambiguous = find_decimal(cells, marks, delimiter, notes)
    return Table(
        source,
        cells,
        header,
        lines,
        delimiter,
        decimal,
        encoding,
        notes,
        ambiguous,
        separators=marks,
    )


def _results_in(table: Table) -> list[str]:
    """Find the columns that an earlier --output added: a label, and probabilities that sum to 1."""
    results = []
    for label in filter(re.compile("(rgpcm_)*label").fullmatch, table.cells):
        start = label.removesuffix("label") + "probability_"
        names = [name for name in table.cells if name.startswith(start)]
        if np.allclose(sum(table.numbers(name).values for name in names), 1, atol=0.05):
            results += [label, *names]
    return results


def _declared(table: Table, text: str) -> dict[str, Codes]:
    """Add the codes of --missing-codes (CODE or COLUMN=CODE) to the file's own missing codes."""
    codes = dict(table.codes)
    for item in text.split(","):
        column, _, word = (part.strip() for part in item.rpartition("="))
        value = to_number(word, ".")
        ranges = () if value is None or np.isnan(value) else ((value, value),)
        for name in [table.require(column, "--missing-codes")] if column else table.cells:
            codes[name] = codes.get(name, NO_CODES).joined(Codes(frozenset({word}), ranges))
    return codes
