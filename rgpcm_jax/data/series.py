"""Take the columns of a frame or an array one by one, as pandas series."""

from typing import Any

import pandas as pd
import pyarrow as pa

from rgpcm_jax.data.matrix import as_array, as_frame, frame_names, numbers_of
from rgpcm_jax.errors import InputError


def as_floats(column: pd.Series, label: str) -> pd.Series:
    return pd.Series(numbers_of(column.to_numpy(), label), dtype=float)


def columns_of(x: Any, argument: str = "x") -> tuple[tuple[str, ...] | None, list[pd.Series]]:
    if isinstance(x := as_frame(x), pd.DataFrame):
        names = frame_names(x)
        columns = [column for _, column in x.items()]
    elif hasattr(x, "columns"):
        names = frame_names(x)
        columns = [_from_polars(x[name]) for name in x.columns]
    else:
        names = None
        columns = [pd.Series(column, copy=False) for column in as_array(x).T]
    if not (columns and len(columns[0])):
        raise InputError(f"{argument} has no {'rows' if columns else 'columns'}.")
    return names, columns


def _from_polars(column: Any) -> pd.Series:
    """Convert a Polars column. A Categorical becomes an Arrow dictionary, as pandas allows."""
    if hasattr(column.dtype, "categories") and hasattr(column.dtype.categories, "to_list"):
        return pd.Series(pd.Categorical(column.to_numpy(), column.dtype.categories.to_list(), True))
    if type(column.dtype).__name__ == "Categorical":
        encoded = pa.array(column.to_list(), pa.string()).dictionary_encode()
        return pd.Series(pd.arrays.ArrowExtensionArray(encoded))
    return pd.Series(column.to_numpy(), copy=False)
