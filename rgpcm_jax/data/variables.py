"""Read columns that took no part in the fit: covariates, outcomes, and others to describe."""

from collections.abc import Container, Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Level, factorise
from rgpcm_jax.data.coding import why_unusable
from rgpcm_jax.data.matrix import as_frame
from rgpcm_jax.data.series import columns_of
from rgpcm_jax.errors import InputError, spelled


class Variable(NamedTuple):
    name: str | int
    values: np.ndarray  # numbers, or codes of the levels, with NaN where missing
    levels: tuple[Level, ...] = ()

    def dummies(self, rows: np.ndarray) -> tuple[np.ndarray, list[Level | None]]:
        """Return these rows as a numeric column, or as an indicator of each level present."""
        values = self.values[rows, None]
        if not self.levels:
            return values, [None]
        codes = np.unique(values).astype(int)
        return (values == codes).astype(float), [self.levels[k] for k in codes]


def as_table(x: Any) -> Any:
    return pd.DataFrame(x) if isinstance(x, Mapping) else as_frame(x)


def read_variables(
    x: Any, argument: str, skipped: list[str] | None = None, categorical: Container = ()
) -> list[Variable]:
    """Read each column as numbers or levels. An unusable one raises, or is noted in `skipped`."""
    names, columns = columns_of(as_table(x), argument)
    variables = []
    labels: Sequence[str | int] = names or range(len(columns))
    for name, column in zip(labels, columns, strict=True):
        column = column.astype("category") if name in categorical else column.infer_objects()
        if isinstance(result := _read(name, column), Variable):
            variables.append(result)
        elif skipped is None:
            raise InputError(f"{argument}: column {name!r} {result}. Recode it, or leave it out.")
        else:
            skipped.append(f"column {name!r} {result}")
    return variables


def _read(name: str | int, column: pd.Series) -> Variable | str:
    kind = pd.api.types.infer_dtype(column)
    if column.isna().all():
        return "is empty"
    if kind in ("floating", "integer", "mixed-integer-float", "decimal"):
        values = column.to_numpy(float, na_value=np.nan)
        return "has an infinite value" if np.isinf(values).any() else Variable(name, values)
    if kind.startswith(("date", "time", "period", "complex")):
        return "holds dates, times or complex values, which must first be made real numbers"
    codes, levels = factorise(column)
    why = why_unusable(len(levels), len(codes))
    return why or Variable(name, np.where(codes < 0, np.nan, codes), tuple(levels))


def fingerprint(index: pd.Index | str) -> str:
    """Return a digest that tells whether two indexes are equal, and nothing of their entries."""
    if isinstance(index, str):
        return index
    return sha256(pd.util.hash_pandas_object(index).to_numpy().tobytes()).hexdigest()


def check_rows(x: Any, argument: str, n: int, index: pd.Index | str | None) -> None:
    """Check that `x` has the `n` fitted rows, and the same index if both have one."""
    if len(x) != n:
        raise InputError(
            f"{argument} has {len(x):,} rows, but {n:,} were fitted. Give one for each fitted row, "
            "in the same order, with NaN where a value is missing."
        )
    check_index(x, argument, index)


def check_index(x: Any, argument: str, index: pd.Index | str | None) -> None:
    if index is None or not isinstance(x, pd.Series | pd.DataFrame):
        return
    if isinstance(index, pd.Index) and len(x) != len(index):
        return  # the error about the length says more
    if not x.index.equals(index) and fingerprint(x.index) != fingerprint(index):
        raise InputError(
            f"{argument} has another index than the rows that were fitted, so its rows may not "
            f"match theirs. Pass {argument}.loc[x.index], or {argument}.set_axis(x.index) if the "
            f"{spelled('order')} is the same."
        )
