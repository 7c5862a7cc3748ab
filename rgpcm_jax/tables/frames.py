"""Read a frame's cells as those of a file are read, and new rows as the fitted ones were."""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import fold
from rgpcm_jax.data.kinds import kinds_asked
from rgpcm_jax.data.matrix import frame_names
from rgpcm_jax.data.reading import NO_CODES, Reading
from rgpcm_jax.data.series import columns_of
from rgpcm_jax.errors import InputError
from rgpcm_jax.tables.columns import checked_numbers, holds_numbers
from rgpcm_jax.tables.marks import find_decimal
from rgpcm_jax.tables.surveys import separators, with_boxes, with_ticks
from rgpcm_jax.tables.table import FRAME, Table


class Written(NamedTuple):
    """A frame in which quantities are numbers, and each tick box has a column."""

    x: Any
    kinds: Any
    reading: Reading = Reading()


def reading_of(table: Table, fitted: Iterable[str]) -> Reading:
    """Return how the `fitted` columns, and the questions behind any boxes, are written."""
    fitted = list(fitted)
    names = [name for name in fitted if name in table.cells]
    texts = (name for name in names if table.cells[name].dtype.kind not in "fiu")
    return Reading(
        units={
            name: unit
            for name in texts
            if holds_numbers(table, name) and (unit := table.numbers(name).unit)
        },
        separators={
            question: mark
            for question, mark in table.separators.items()
            if any(name.startswith(f"{question} [") for name in fitted)
        },
        codes={name: table.codes[name] for name in names if name in table.codes},
    )


def as_written(x: Any, kinds: Any) -> Written:
    """Read "12 kg", "<0.6", tick boxes and lists of answers, except in declared categories."""
    if not isinstance(kinds, dict) or not hasattr(x, "columns") or not frame_names(x):
        return Written(x, kinds)
    if isinstance(x, pd.DataFrame) and all(own.kind in "fiub" for own in set(x.dtypes)):
        head = x.iloc[:1000].to_numpy(float, na_value=np.nan)
        if (np.fmax.reduce(head) > np.fmin.reduce(head)).all():  # so there is no tick box
            return Written(x, kinds)
    columns = _by_name(x)
    asked = dict(zip(columns, kinds_asked(tuple(columns), len(columns), kinds, None), strict=True))
    doubtful = {
        name: column
        for name, column in columns.items()
        if asked[name] != "categorical" and (_has_text(column) or _may_be_box(column))
    }
    if not doubtful:
        return Written(x, kinds)
    raw = _table(doubtful)
    ticked, boxes = with_ticks(raw)
    boxes = {name: own for name, own in boxes.items() if asked[name] in ("auto", None)}
    read: dict[str, pd.Series] = {}
    for name, column in columns.items():
        if name in boxes:
            read |= {box: ticked.cells[box] for box in boxes[name]}
        elif name in doubtful and _has_text(column) and holds_numbers(raw, name):
            numbers = checked_numbers(raw, name)
            read[name] = pd.Series(numbers.values)
            if numbers.limits and asked[name] == "auto":
                asked[name] = "censored"
        else:
            read[name] = column
    named = {name for name, kind in asked.items() if kind != kinds.get(...)} | set(kinds)
    kinds = {...: kinds.get(...)} | {name: asked[name] for name in read if name in named & {*asked}}
    return Written(pd.DataFrame(read), kinds, reading_of(raw, read))


def as_fitted(table: Table, reading: Reading, boxes: list[str]) -> Table:
    """Give a table of new rows the model's codes and tick boxes, and check its units."""
    spelt = {fold(name): name for name in table.cells}
    codes = dict(table.codes)
    for fitted, own in reading.codes.items():
        if name := spelt.get(fold(fitted)):
            codes[name] = codes.get(name, NO_CODES).joined(own)
    table = with_boxes(replace(table, codes=codes, separators={}), boxes, reading.separators)
    for fitted, unit in reading.units.items():
        name = spelt.get(fold(fitted))
        if name and (new := table.numbers(name).unit) not in ("", unit):
            raise InputError(
                f"{table.source}: column {name!r} is in {new}, but the model was fitted in {unit}. "
                f"Convert it to {unit}."
            )
    return table


def new_rows(x: Any, reading: Reading, boxes: list[str], numeric: Container[str]) -> Any:
    """Read a frame of new rows as the fitted table was read. `numeric` names its numbers."""
    if not (any(reading) or boxes or _may_have_text(x)) or not hasattr(x, "columns"):
        return x
    if not frame_names(x):
        return x
    columns = _by_name(x)
    questions = {name for name in columns for box in boxes if box.startswith(name)}
    table = _table(
        {
            name: column
            for name, column in columns.items()
            if name in {*reading.codes, *questions} or (name in numeric and _has_text(column))
        }
    )
    table = as_fitted(table, reading, boxes)
    for name, column in table.cells.items():
        if name in numeric:
            column = pd.Series(checked_numbers(table, name).values)
        elif codes := table.codes.get(name):
            coded = codes.cover(pd.to_numeric(column, errors="coerce").to_numpy(float))
            column = column.mask(coded | column.isin(codes.words))
        columns[name] = column
    return pd.DataFrame(columns)


def _by_name(x: Any) -> dict[str, pd.Series]:
    names, columns = columns_of(x)
    pairs = zip(names or (), columns, strict=True)
    return {name: column.reset_index(drop=True) for name, column in pairs}


def _may_have_text(x: Any) -> bool:
    return any(getattr(own, "kind", "O") in "OU" for own in set(getattr(x, "dtypes", ())))


def _has_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer")


def _may_be_box(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and column.min() == column.max()


def _table(columns: dict[str, pd.Series]) -> Table:
    cells = pd.DataFrame(columns)
    marks = separators(cells)
    decimal, ambiguous = find_decimal(cells, marks, None, []) if columns else (".", {})
    return Table(
        FRAME, cells, list(columns), decimal=decimal, ambiguous=ambiguous, separators=marks
    )
