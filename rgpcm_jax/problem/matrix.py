"""Turn what callers pass as `x` into a numeric matrix, and say exactly what is wrong with it."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.engine.data import row_blocks
from rgpcm_jax.problem.categories import Categories


class Matrix(NamedTuple):
    values: np.ndarray  # (n, p). An array of real numbers is never copied.
    columns: tuple[str, ...] | None
    codes: np.ndarray | None = None  # (n, q): the other columns, as in `Data`
    categories: Categories | None = None
    index: pd.Index | None = None  # type: ignore[assignment]
    scales: dict[str | int, tuple] | None = None  # the levels of any worded ratings, rising

    def name(self, j: int | np.integer) -> str:
        return f"column {j}" if self.columns is None else f"column {self.columns[j]!r}"


def as_frame(x: Any) -> Any:
    """A frame for a series or a pyarrow table, and anything else as it is."""
    if hasattr(x, "column_names") and hasattr(x, "to_pandas"):
        return x.to_pandas(
            types_mapper=lambda own: pd.ArrowDtype(own) if hasattr(own, "index_type") else None
        )
    return x.to_frame() if hasattr(x, "to_frame") and not hasattr(x, "columns") else x


def as_matrix(x: Any, wanted: tuple[str, ...] | None = None) -> Matrix:
    """Accept arrays, lists and frames. A frame's columns are matched to `wanted` by name."""
    if hasattr(x := as_frame(x), "columns") and hasattr(x, "to_numpy"):
        matrix = _from_frame(x, wanted)
    else:
        array = as_array(x)
        if array.dtype.kind not in "fiub" and array.size:
            array = np.column_stack([numbers_of(c, f"column {j}") for j, c in enumerate(array.T)])
        matrix = Matrix(array, None)
    n, p = matrix.values.shape
    if n == 0 or p == 0:
        raise ValueError(f"x has no {'rows' if n == 0 else 'columns'}: its shape is {(n, p)}.")
    return matrix


def count_gaps(matrix: Matrix, allowed: bool, remedy: str) -> int:
    """The most missing cells in one row. Infinity is an error, and NaN too unless `allowed`."""
    most = 0
    for rows in row_blocks(*matrix.values.shape) if matrix.values.dtype.kind == "f" else []:
        block = matrix.values[rows]
        if np.isfinite(block).all():
            continue
        bad = np.isinf(block) if allowed else ~np.isfinite(block)
        if bad.any():
            i, j = np.argwhere(bad)[0]
            place = f"row {rows.start + i}, {matrix.name(j)}"
            if np.isinf(block[i, j]):
                raise ValueError(f"x has an infinite value at {place}. Correct or remove it.")
            raise ValueError(f"x has a missing value (NaN) at {place}. {remedy}")
        most = max(most, int(np.isnan(block).sum(1).max()))
    return most


def frame_names(frame: Any, wanted: tuple[str, ...] | None = None) -> tuple[str, ...] | None:
    """The names of its columns, if they have any. They must then include the `wanted` ones."""
    labels = list(frame.columns)
    names = tuple(map(str, labels))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"x has more than one column named {repeated[0]!r}. Rename or drop one.")
    absent = sorted(set(wanted or ()) - set(names), key=(wanted or ()).index)
    # pandas numbers the columns that have no name.
    if labels == list(range(len(labels))) and (wanted is None or absent):
        return None
    if absent:
        raise ValueError(
            f"x lacks the column{'s' * (len(absent) > 1)} {', '.join(map(repr, absent))} "
            f"that the model was fitted on. It has {', '.join(map(repr, names))}."
        )
    return names


def _from_frame(frame: Any, wanted: tuple[str, ...] | None) -> Matrix:
    labels, names = list(frame.columns), frame_names(frame, wanted)
    if names and wanted and names != wanted:
        by_name = dict(zip(names, labels, strict=True))
        labels, names = [by_name[name] for name in wanted], wanted
    elif isinstance(frame, pd.DataFrame) and all(
        isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in frame.dtypes
    ):
        return Matrix(frame.to_numpy(), names)
    values = np.empty((len(frame), len(labels)))
    for j, label in enumerate(labels):
        values[:, j] = numbers_of(np.asarray(frame[label].to_numpy()), f"column {label!r}")
    return Matrix(values, names)


def as_array(x: Any) -> np.ndarray:
    """(rows, columns), of whatever type."""
    if hasattr(x, "toarray"):
        raise TypeError("x is a sparse matrix, and a mixture needs dense rows. Pass x.toarray().")
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(float), np.nan)
    try:
        array = np.asarray(x)
    except ValueError:
        raise ValueError("x has rows of different lengths. Give every row each column.") from None
    if array.ndim == 0:
        raise TypeError(
            f"x must be an array, a list of rows or a data frame, not {type(x).__name__}."
        )
    if array.ndim > 2:
        raise ValueError(f"x must have shape (rows, columns), not {array.shape}.")
    if array.dtype.kind in "US":  # one piece of text turns a whole list into text
        array = np.asarray(x, object)
    return array[:, None] if array.ndim == 1 else array


def numbers_of(column: np.ndarray, name: str) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return column
    if column.dtype.kind in "cmM":
        raise TypeError(
            f"x: {name} holds {column.dtype} values. Convert it to real numbers or drop it."
        )
    numbers = np.full(len(column), np.nan)
    for i in np.flatnonzero(~pd.isna(column)):
        try:
            numbers[i] = float(column[i])
        except (TypeError, ValueError):
            raise ValueError(
                f"x has {column[i]!r} at row {i}, {name}, which is not a number. "
                "Correct it, or name the column in kinds as 'categorical'."
            ) from None
    return numbers
