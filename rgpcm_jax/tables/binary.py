"""Files whose columns have names and types already: Parquet, NumPy, SPSS and Stata."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rgpcm_jax.system.files import check_unpacked
from rgpcm_jax.tables.content import TOO_LARGE, Content, opened, reading
from rgpcm_jax.tables.numbers import Codes
from rgpcm_jax.tables.table import Table, column_names

GROWTH = 4  # the columns, their values as floats, and the matrix to fit


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    header = [str(name) for name in frame.columns]
    if frame.empty:
        raise ValueError(f"{source} has no rows. Give a table with a row for each observation.")
    return Table(source, frame.set_axis(column_names(header, len(header)), axis=1), header)


def from_parquet(content: Content, source: str) -> Table:
    from pyarrow import parquet

    with reading(source, "Parquet"), opened(content) as file:
        layout = parquet.read_metadata(file)
        chunks = [
            layout.row_group(i).column(j)
            for i in range(layout.num_row_groups)
            for j in range(layout.num_columns)
        ]
        # Repeats take no room in the file, so its own sizes say too little.
        size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        check_unpacked(size, source, GROWTH, TOO_LARGE)
        if texts := list({c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}):
            packed = parquet.ParquetFile(file, read_dictionary=texts).iter_batches(columns=texts)
            size += sum(_text_size(column) for batch in packed for column in batch.columns)
            check_unpacked(size, source, GROWTH, TOO_LARGE)
        original = parquet.ParquetFile(file).read()
        frame = original.to_pandas(types_mapper=pd.ArrowDtype)
    plain = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    table = from_frame(frame if plain else frame.reset_index(allow_duplicates=True), source)
    return replace(table, original=original)


def _text_size(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def from_npy(content: Content, source: str) -> Table:
    with reading(source, "a NumPy array"):
        if isinstance(content, Path):
            array = np.load(content, mmap_mode="r", allow_pickle=False)
        else:
            array = np.load(opened(content), allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        return from_frame(pd.DataFrame(array), source)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"{source} must hold an array of shape (rows, columns), not {array.shape}."
        )
    array = array.reshape(len(array), -1)
    return Table(
        source, pd.DataFrame(array, columns=column_names(None, array.shape[1]), copy=False), None
    )


def from_statistics_package(content: Content, source: str, kind: str) -> Table:
    """Cells keep their codes, as --output needs them, and the table knows which mean missing."""
    import pyreadstat

    read: Any = {"spss": pyreadstat.read_sav, "stata": pyreadstat.read_dta}[kind]
    with reading(source, "an SPSS file" if kind == "spss" else "a Stata file"):
        with opened(content) as file:
            _, about = read(file, metadataonly=True)
        size = 8 * (about.number_rows or 0) * about.number_columns
        check_unpacked(size, source, 2 * GROWTH, TOO_LARGE)
        with opened(content) as file:
            frame, about = read(file, user_missing=True)
    codes = {}
    for name, spans in about.missing_ranges.items():
        ends = [(span["lo"], span["hi"]) for span in spans]
        words = frozenset(low for low, _ in ends if isinstance(low, str))
        codes[name] = Codes(words, () if words else tuple(ends))
    for name, letters in about.missing_user_values.items():  # Stata's .a to .z
        frame[name] = frame[name].replace({letter: f".{letter}" for letter in letters})
        codes[name] = Codes(frozenset(f".{letter}" for letter in letters))
    ordered = frozenset(name for name, kind in about.variable_measure.items() if kind == "ordinal")
    labels = about.variable_value_labels
    return replace(from_frame(frame, source), codes=codes, labels=labels, ordered=ordered)
