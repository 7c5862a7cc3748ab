"""Read the files whose columns have names and types already: Parquet and NumPy."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rgpcm_jax.errors import InputError
from rgpcm_jax.files import check_unpacked
from rgpcm_jax.tables.content import TOO_LARGE, Content, opened, reading
from rgpcm_jax.tables.surveys import separators
from rgpcm_jax.tables.table import Table, column_names

GROWTH = 4  # copies in memory: the columns, their values as floats, and the matrix to fit
INDEX = "Left out as the stored index of a data frame: {}. Name it in --columns to use it."
NESTED = "Left out for holding lists or records: {}. Make a column of each part to use it."


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    header = [str(name) for name in frame.columns]
    if frame.empty:
        raise InputError(f"{source} has no rows. Give a table with a row for each observation.")
    cells = frame.set_axis(column_names(header, len(header)), axis=1)
    types = {name: getattr(kind, "pyarrow_dtype", pa.null()) for name, kind in cells.dtypes.items()}
    left_out = {name: NESTED for name, kind in types.items() if pa.types.is_nested(kind)}
    return Table(
        source,
        cells,
        header,
        nominal=frozenset(name for name, kind in types.items() if pa.types.is_dictionary(kind)),
        separators=separators(cells.drop(columns=[*left_out])),
        left_out=left_out,
    )


def from_parquet(content: Content, source: str) -> Table:
    from pyarrow import parquet

    with reading(source, "Parquet"), opened(content) as file:
        layout = parquet.read_metadata(file)
        places = product(range(layout.num_row_groups), range(layout.num_columns))
        chunks = [layout.row_group(i).column(j) for i, j in places]
        # Parquet stores a repeated value once, so the sizes that it declares can be too small.
        size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        check_unpacked(size, source, GROWTH, TOO_LARGE)
        if texts := list({c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}):
            packed = parquet.ParquetFile(file, read_dictionary=texts).iter_batches(columns=texts)
            size += sum(_text_size(column) for batch in packed for column in batch.columns)
            check_unpacked(size, source, GROWTH, TOO_LARGE)
        original = parquet.ParquetFile(file).read()
        frame = _legible(original).to_pandas(types_mapper=pd.ArrowDtype)
    plain = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    table = from_frame(frame if plain else frame.reset_index(allow_duplicates=True), source)
    index = [] if plain else table.cells.columns[: frame.index.nlevels]
    return replace(table, original=original, left_out=table.left_out | dict.fromkeys(index, INDEX))


def _legible(table: pa.Table) -> pa.Table:
    """Turn into text the columns whose values would change on conversion to Python's types."""
    metadata = table.schema.pandas_metadata or {"columns": []}
    types = {column.get("field_name"): column["numpy_type"] for column in metadata["columns"]}
    for j, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if str(types.get(name)).startswith(("period[", "interval[")):
            cells = pd.Series(pd.api.types.pandas_dtype(types[name]).__from_arrow__(column))
            column = pa.array(cells.astype(str).where(cells.notna()), pa.string())
        elif column.type == pa.time64("ns"):
            column = column.cast(pa.string())
        elif pa.types.is_temporal(column.type) and not _within_calendar(column):
            form = "{} UTC" if getattr(column.type, "tz", None) else "{}"
            # "5 seconds" alone would be read as a number with a unit.
            form = "duration {}" if pa.types.is_duration(column.type) else form
            times = column.combine_chunks().to_numpy(zero_copy_only=False)
            cells = [None if np.isnat(cell) else form.format(str(cell)) for cell in times]
            column = pa.array(cells, pa.string())
        table = table.set_column(j, name, column)
    return table


def _within_calendar(column: pa.ChunkedArray) -> bool:
    """True if Python can hold all the dates or durations. Its years run from 1 to 9999."""
    counts = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64())
    try:
        pa.array(pc.min_max(counts).as_py().values(), counts.type).cast(column.type).to_pylist()
    except (OverflowError, ValueError):
        return False
    return True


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
        shape = array.shape
        raise InputError(f"{source} must hold an array of shape (rows, columns), not {shape}.")
    array = array.reshape(len(array), -1)
    cells = pd.DataFrame(array, columns=column_names(None, array.shape[1]), copy=False)
    return Table(source, cells, None)
