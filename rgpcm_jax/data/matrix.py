"""Turn `x`, and the arguments that have a value for each row, into checked arrays."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.data.borrowing import Borrowed
from rgpcm_jax.data.categories import Categories
from rgpcm_jax.data.reading import Reading
from rgpcm_jax.engine.data import is_missing
from rgpcm_jax.errors import InputError, InputTypeError, column_name, spelled
from rgpcm_jax.machine import on_all_cores

MISSING_REMEDY = "Remove the row, or pass missing='em' to fit the observed cells."


class Matrix(NamedTuple):
    """The caller's table as arrays, with what the options say of its columns and its rows."""

    values: np.ndarray  # (n, p). An array of real numbers is never copied.
    columns: tuple[str, ...] | None
    codes: np.ndarray | None = None  # (n, q): the non-Gaussian columns, as in `Data`
    categories: Categories | None = None
    index: pd.Index | None = None  # type: ignore[assignment]
    scales: dict[str | int, tuple] | None = None  # the ordered levels of each rating in words
    kinds: object = None  # the kinds that were asked for the columns of `values`
    weights: np.ndarray | None = None
    surveyed: bool = False  # True if the weights are sampling weights, and not frequencies
    known: np.ndarray | None = None
    classes: list[str] | None = None  # the names of the known classes
    class_of: np.ndarray | None = None  # of each known component, if a class may have several
    reading: Reading = Reading()
    borrowed: Borrowed | None = None

    @property
    def only_categories(self) -> bool:
        return not (self.values.shape[1] or (self.categories and self.categories.assignments))

    def name(self, j: int | np.integer) -> str:
        return f"column {column_name(int(j), self.columns)}"

    def with_rows(
        self,
        values: np.ndarray,
        codes: np.ndarray | None,
        weights: np.ndarray | None,
        known: np.ndarray | None = None,
    ) -> "Matrix":
        """Return a table of other rows, such as simulated ones. No value is taken as tied."""
        codes = codes if codes is not None and codes.size else None
        return self._replace(values=values, codes=codes, kinds=None, weights=weights, known=known)


def only_numbers(x: Any, kinds: object) -> bool:
    """True if every column is to be read as numbers, with no levels and no `Distribution`."""
    asked = kinds.values() if isinstance(kinds, dict) else [kinds]
    if not all(isinstance(kind, str | None) and kind != "categorical" for kind in asked):
        return False
    return kinds == "continuous" or not may_hold_text(x, kinds)


def may_hold_text(x: Any, kinds: object) -> bool:
    if hasattr(x, "dtypes"):
        return not all(getattr(own, "kind", "O") in "fiub" for own in set(x.dtypes))
    return kinds is not None and not hasattr(x, "toarray") and as_array(x).dtype == object


def as_frame(x: Any) -> Any:
    """Convert a series or a pyarrow table to a frame, and return anything else unchanged."""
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
        raise InputError(
            f"{spelled('x')} has no {'rows' if n == 0 else 'columns'}: its shape is {(n, p)}."
        )
    return matrix


def count_missing(matrix: Matrix, allowed: bool, remedy: str) -> int:
    """Return the most missing cells in one row. Reject infinity, and NaN unless `allowed`."""

    def most_in(rows: slice) -> int:
        block = matrix.values[rows]
        if np.isfinite(block).all():
            return 0
        bad = np.isinf(block) if allowed else ~np.isfinite(block)
        if bad.any():
            i, j = np.argwhere(bad)[0]
            place = f"row {rows.start + i}, {matrix.name(j)}"
            if np.isinf(block[i, j]):
                raise InputError(
                    f"{spelled('x')} has an infinite value at {place}. Correct or remove it."
                )
            raise InputError(f"{spelled('x')} has a missing value (NaN) at {place}. {remedy}")
        return int(np.isnan(block).sum(1).max())

    if matrix.values.dtype.kind != "f":
        return 0
    return max(on_all_cores(most_in, row_blocks(*matrix.values.shape)), default=0)


def frame_names(frame: Any, wanted: tuple[str, ...] | None = None) -> tuple[str, ...] | None:
    """Return a frame's column names, or None if it has none. Names must include `wanted`."""
    labels = list(frame.columns)
    names = tuple(map(str, labels))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{spelled('x')} has more than one column named {repeated[0]!r}. Rename or drop one."
        )
    absent = sorted(set(wanted or ()) - set(names), key=(wanted or ()).index)
    # pandas numbers the columns that have no name.
    if labels == list(range(len(labels))) and (wanted is None or absent):
        return None
    if absent:
        noun = "columns" if len(absent) > 1 else "column"
        raise InputError(
            f"x lacks the {noun} {', '.join(map(repr, absent))} "
            f"that the model was fitted on. It has {', '.join(map(repr, names))}."
        )
    return names


def _from_frame(frame: Any, wanted: tuple[str, ...] | None) -> Matrix:
    labels = list(frame.columns)
    names = frame_names(frame, wanted)
    if names and wanted and names != wanted:
        by_name = dict(zip(names, labels, strict=True))
        labels = [by_name[name] for name in wanted]
        names = wanted
    elif isinstance(frame, pd.DataFrame) and all(
        isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in frame.dtypes
    ):
        return Matrix(frame.to_numpy(), names)
    values = np.empty((len(frame), len(labels)))
    for j, label in enumerate(labels):
        values[:, j] = numbers_of(np.asarray(frame[label].to_numpy()), f"column {label!r}")
    return Matrix(values, names)


def as_array(x: Any) -> np.ndarray:
    """Convert `x` to an array of shape (rows, columns), of any dtype."""
    if hasattr(x, "toarray"):
        raise InputTypeError(
            f"{spelled('x')} is a sparse matrix, and a mixture needs dense rows. Pass x.toarray()."
        )
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(float), np.nan)
    try:
        array = np.asarray(x)
    except ValueError:
        raise InputError(
            f"{spelled('x')} has rows of different lengths. Give every row each column."
        ) from None
    if array.ndim == 0:
        raise InputTypeError(
            f"x must be an array, a list of rows or a data frame, not {type(x).__name__}."
        )
    if array.ndim > 2:
        raise InputError(f"x must have shape (rows, columns), not {array.shape}.")
    if array.dtype.kind in "US":  # one piece of text turns a whole list into text
        array = np.asarray(x, object)
    return array[:, None] if array.ndim == 1 else array


def numbers_of(column: np.ndarray, name: str) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return column
    if column.dtype.kind in "cmM":
        raise InputTypeError(
            f"x: {name} holds {column.dtype} values. Convert it to real numbers or drop it."
        )
    numbers = np.full(len(column), np.nan)
    for i in np.flatnonzero(~pd.isna(column)):
        try:
            numbers[i] = float(column[i])
        except (TypeError, ValueError):
            raise InputError(
                f"{spelled('x')} has {column[i]!r} at row {i}, {name}, which is not a number. "
                "Correct it, or name the column in kinds as 'categorical'."
            ) from None
    return numbers


def empty_rows(matrix: Matrix) -> np.ndarray:
    """Mark the rows that have no observed value and no known label."""
    x = matrix.values
    empty = np.concatenate([np.isnan(x[rows]).all(1) for rows in row_blocks(*x.shape)])
    if matrix.codes is not None:
        empty &= is_missing(matrix.codes).all(1)
    return empty if matrix.known is None else empty & (matrix.known < 0)


def per_row(values: object, name: str, n: int) -> np.ndarray:
    """Check that an argument has one finite number for each row, and return it as an array."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, one for each row of x.") from None
    if array.shape != (n,):
        raise InputError(
            f"{name} must have shape ({n},), a value for each row of x, not {array.shape}."
        )
    if not np.isfinite(array).all():
        row = np.isfinite(array).argmin()
        raise InputError(f"{name} has {array[row]} at row {row}. Every value must be finite.")
    return array


def check_known(known: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
    if (bad := (known != np.round(known)) | (known < -1) | (known >= len(known))).any():
        raise InputError(
            f"{spelled('known_labels')} has {known[bad.argmax()]:g} at row {bad.argmax()}. "
            "Number the components from 0, and give -1 where the label is unknown."
        )
    known = known if weights is None else np.where(weights == 0, -1, known)
    return known.astype(np.int32) if known.max() >= 0 else None
