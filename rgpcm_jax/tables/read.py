"""Open a file of any supported kind. Its first bytes say which, since names can mislead."""

import gzip
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax import datasets
from rgpcm_jax.tables import delimited
from rgpcm_jax.tables.layout import find_table
from rgpcm_jax.tables.numbers import find_decimal
from rgpcm_jax.tables.table import Table, column_names

BUILT_IN = {"wine": datasets.wine, "crabs": datasets.crabs}


class Hints(NamedTuple):
    """What the user says where a file is ambiguous."""

    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_table(name: str, hints: Hints) -> Table:
    """Read a file, standard input ("-"), or a built-in data set."""
    if hints.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {hints.decimal!r}.")
    path, source = Path(name), "standard input" if name == "-" else name
    if name in BUILT_IN and not path.is_file():
        return _from_frame(pd.concat(BUILT_IN[name](), axis=1), source)
    if name != "-" and (not path.exists() or path.is_dir()):
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise ValueError(f"{name} {problem}. Give a file, - for standard input, wine or crabs.")
    if name != "-" and path.is_file():
        with path.open("rb") as file:
            if file.read(6) == b"\x93NUMPY":
                return _from_npy(path, source)
    raw = sys.stdin.buffer.read() if name == "-" else path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        with _reading(source, "gzip"):
            raw = gzip.decompress(raw)

    if raw.startswith(b"\x93NUMPY"):
        return _from_npy(io.BytesIO(raw), source)
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\0" in raw):
        with _reading(source, "Parquet"):
            frame = pd.read_parquet(io.BytesIO(raw), dtype_backend="numpy_nullable")
        plain = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
        return _from_frame(frame if plain else frame.reset_index(allow_duplicates=True), source)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{source} is an old (.xls) or encrypted Excel file. Save it as .xlsx or CSV."
        )

    notes: list[str] = []
    delimiter, encoding = None, "utf-8"
    if raw.startswith(b"PK\x03\x04"):
        lines = _sheet_rows(raw, hints.sheet, source, notes)
    else:
        text, encoding = delimited.decode(raw, hints.encoding, source, notes)
        lines, delimiter = delimited.split(text, source, hints.decimal)
    header, body = find_table(lines, hints.header, source, notes)
    cells = pd.DataFrame([row for _, row in body], dtype=object)
    cells.columns = column_names(header, cells.shape[1])
    spread = cells.iloc[:: max(1, cells.size // 20_000)].to_numpy().ravel()
    decimal = hints.decimal or find_decimal(spread, delimiter, source)
    return Table(
        source, cells, header, np.array([n for n, _ in body]), delimiter, decimal, encoding, notes
    )


@contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each format's library fails in its own ways
        raise ValueError(
            f"{source} cannot be read as {kind}: {error}. Save it again, or as CSV."
        ) from None


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    header = [str(name) for name in frame.columns]
    return Table(source, frame.set_axis(column_names(header, len(header)), axis=1), header)


def _from_npy(file: Path | io.BytesIO, source: str) -> Table:
    with _reading(source, "a NumPy array"):
        array = np.load(file, mmap_mode="r" if isinstance(file, Path) else None, allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        return _from_frame(pd.DataFrame(array), source)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"{source} must hold an array of shape (rows, columns), not {array.shape}."
        )
    array = array.reshape(len(array), -1)
    return Table(
        source, pd.DataFrame(array, columns=column_names(None, array.shape[1]), copy=False), None
    )


def _sheet_rows(
    raw: bytes, sheet: str | None, source: str, notes: list[str]
) -> list[delimited.Line]:
    import openpyxl

    with _reading(source, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and the like, which are not read
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    filled = [page for page in book.worksheets if page.max_row > 1]
    titles = ", ".join(repr(page.title) for page in filled)
    chosen = [page for page in filled if sheet in (None, page.title)]
    if not chosen:
        raise ValueError(
            f"--sheet: {source} has no sheet {sheet!r} with data. It has {titles}."
            if filled
            else f"{source} is empty."
        )
    if len(chosen) > 1:
        notes.append(f"Read the first of the sheets {titles}. Pass --sheet for another.")
    return [(i + 1, list(row)) for i, row in enumerate(chosen[0].iter_rows(values_only=True))]
