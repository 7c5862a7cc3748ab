"""Decide which columns to cluster, and read them as numbers or classes."""

import re

import numpy as np
import pandas as pd

from rgpcm_jax.tables.numbers import is_missing, to_numbers
from rgpcm_jax.tables.table import Table

ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uid|uuid)|id[ _.-].*|row[ _.-]?(names?|id))"
    r"|.*[a-z](Id|ID)|Unnamed: 0(\.\d+)?"
)
COUNTER_NAME = re.compile(
    r"(?i)index|idx|level_0|row([ _.]?(no|num|number))?|obs|case|no\.?|nr\.?|#|\.\.\.1"
)
# A run of counting numbers shorter than this may well be a measurement.
COUNTING_ROWS = 8


def features(
    table: Table, wanted: list[str] | None, excluded: set[str], gap_remedy: str | None
) -> pd.DataFrame:
    """The `wanted` columns, or else all that hold measurements. The others go into the notes.

    `gap_remedy` is the advice for a missing cell, or None if those are allowed.
    """
    chosen, text, counters = {}, [], []
    for name in wanted or table.cells:
        if name in excluded:
            continue
        values, bad = to_numbers(table.cells[name], table.decimal)
        if not wanted and bad.sum() > np.count_nonzero(~np.isnan(values)):
            text.append(name)
        elif not wanted and _is_identifier(name, values, name == table.cells.columns[0]):
            counters.append(name)
        elif not wanted and np.isnan(values).all():
            raise ValueError(
                f"{table.source}: column {name!r} has no values. Leave it out with --drop."
            )
        else:
            chosen[name] = _checked(table, name, values, bad, gap_remedy, optional=not wanted)
    if text:
        table.notes.append(f"Left out as text: {', '.join(text)}.")
    if counters:
        table.notes.append(
            f"Left out as a row number or ID: {', '.join(counters)}. Name it in --columns to use "
            "it."
        )
    if not chosen:
        raise ValueError(
            f"{table.source} has no column of numbers left to cluster. Name some with --columns."
        )
    kinds = table.cells.dtypes[list(chosen)]
    if all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in kinds):
        return table.cells[list(chosen)]  # not copied, so that a large array stays on disk
    return pd.DataFrame(chosen)


def numbers(table: Table, name: str, gap_remedy: str) -> np.ndarray:
    return _checked(table, name, *to_numbers(table.cells[name], table.decimal), gap_remedy)


def classes(table: Table, name: str) -> pd.Series:
    """A column of class names or whole numbers, with None where a cell is missing."""
    values, bad = to_numbers(table.cells[name], table.decimal)
    if (
        not bad.any()
        and (np.isnan(values) | (np.isfinite(values) & (values == np.round(values)))).all()
    ):
        return pd.Series([None if np.isnan(v) else int(v) for v in values], dtype=object, name=name)
    # A class may really be called "none".
    cells = [
        None if is_missing(c) and str(c).strip() != "none" else str(c).strip()
        for c in table.cells[name]
    ]
    return pd.Series(cells, dtype=object, name=name)


def _checked(
    table: Table,
    name: str,
    values: np.ndarray,
    bad: np.ndarray,
    gap_remedy: str | None,
    optional: bool = False,
) -> np.ndarray:
    if (wrong := bad | np.isinf(values)).any():
        row = int(wrong.argmax())
        instead = ", or leave the column out with --drop" if optional else ""
        raise ValueError(
            f"{table.source}: {table.place(row, name)} holds {str(table.cells[name].iloc[row])!r}, "
            f"which is not a finite number. Correct it{instead}."
        )
    gaps = np.isnan(values)
    if gap_remedy and gaps.any():
        raise ValueError(
            f"{table.source}: {table.place(int(gaps.argmax()), name)} is missing. {gap_remedy}"
        )
    return values


def _is_identifier(name: str, values: np.ndarray, first: bool) -> bool:
    if ID_NAME.fullmatch(name):
        return True
    head = values[:100_000]
    if not np.isfinite(head).all() or (head % 1 != 0).any() or len(np.unique(head)) < len(head):
        return False
    if COUNTER_NAME.fullmatch(name):
        return True
    counts = np.ptp(values) == len(values) - 1  # in any order
    # Row numbers from which some rows were removed only rise.
    rises = first and len(values) >= 4 * COUNTING_ROWS and (np.diff(values) > 0).all()
    return bool(len(values) >= COUNTING_ROWS and (counts or rises))
