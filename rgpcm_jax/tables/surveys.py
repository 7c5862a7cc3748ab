"""Read survey exports: their bookkeeping columns, tick boxes, and several answers in one cell."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import as_level, fold
from rgpcm_jax.data.identifiers import added_by_survey_tool
from rgpcm_jax.tables.grid import blank
from rgpcm_jax.tables.numbers import as_objects, spread
from rgpcm_jax.tables.spelling import to_number
from rgpcm_jax.tables.table import Table

BOOKKEEPING = "Left out as the bookkeeping of %s: {}. Name one in --columns to use it."
TICKS = "not ticked", "ticked"
UNTICKED = "", "0", "0.0", "no", "false", "unchecked", TICKS[0]
MARKS = ";|,"
MOST_ANSWERS = 30
FEWEST_CELLS = 5


def bookkeeping(names: list[str]) -> dict[str, str]:
    """Find the columns that a survey tool added, and return a note for each."""
    tool, added = added_by_survey_tool(names)
    return dict.fromkeys(added, BOOKKEEPING % tool)


def separators(cells: pd.DataFrame) -> dict[str, str]:
    return {name: mark for name, column in cells.items() if (mark := _separator(column))}


def _separator(column: pd.Series) -> str | None:
    """Find the character that separates several answers in a cell, as in "Beans;Kale" or "1,3"."""
    if column.dtype.kind not in "OU":
        return None
    cells = [str(cell).strip() for cell in as_objects(spread(column, 1000)) if not blank(cell)]
    for mark in (mark for mark in MARKS if mark in "".join(cells)):
        lists = Counter(tuple(_answers(cell, mark)) for cell in cells)
        uses = Counter(chain(*lists))
        several = [row for row in lists if len(row) > 1]
        if sum(map(lists.get, several)) < FEWEST_CELLS or len({*map(len, lists)}) < 2:  # type: ignore[arg-type]
            continue
        shared = len(uses) < len(lists) and 2 * sum(n > 1 for n in uses.values()) > len(uses)
        if any(to_number(answer, ".") is not None for answer in uses):
            # Unlike decimals such as 2,5 and 7,1, lists of codes rise, and end in various codes.
            shared &= all(re.fullmatch(r"[1-9]\d?", answer) for answer in uses) and (
                all(int(a) < int(b) for row in several for a, b in pairwise(row))
                and len({row[-1] for row in several}) > 1
            )
        if shared and len(uses) <= MOST_ANSWERS:
            return mark
    return None


def with_ticks(table: Table) -> tuple[Table, dict[str, list[str]]]:
    """Return the table with a column of `TICKS` for each box, and the boxes of each question."""
    lone = [name for name in table.cells if name not in table.left_out and _is_box(table, name)]
    lone = lone if len(lone) > 1 else [name for name in lone if 1 in table.numbers(name).values]
    boxes = {name: {name: _box(table.cells[name])} for name in lone}
    for name, mark in table.separators.items():
        cells = {str(cell) for cell in as_objects(table.cells[name]) if not blank(cell)}
        spelt = sorted({answer for cell in cells for answer in _answers(cell, mark)})
        answers = {fold(answer): answer for answer in spelt}.values()
        every = {f"{name} [{box}]": _choice(table.cells[name], box, mark) for box in answers}
        # The name of a box that one person ticked would be that person's own words.
        boxes[name] = {box: ticks for box, ticks in every.items() if (ticks == TICKS[1]).sum() > 1}
    if not boxes:
        return table, {}
    columns = (boxes.get(name, {name: column}) for name, column in table.cells.items())
    cells = pd.DataFrame({name: box for group in columns for name, box in group.items()})
    return replace(table, cells=cells), {name: [*box] for name, box in boxes.items()}


def with_boxes(table: Table, names: list[str], marks: Mapping[str, str]) -> Table:
    """Build the tick-box columns that a model expects, splitting cells at the model's `marks`.

    Earlier releases stored no marks. Their cells are split at any mark that is in no answer.
    """
    boxes = {}
    spelt = {fold(name): name for name in table.cells}
    stored = {fold(question): mark for question, mark in marks.items()}
    for name in names:
        if fold(name) in spelt:
            boxes[spelt[fold(name)]] = _box(table.cells[spelt[fold(name)]])
        elif question := next((key for key in spelt if fold(name).startswith(f"{key} [")), None):
            start = len(question) + 2
            answers = "".join(own[start:] for own in names if fold(own).startswith(f"{question} ["))
            mark = stored.get(question) or "".join(own for own in MARKS if own not in answers)
            boxes[name] = _choice(table.cells[spelt[question]], fold(name)[start:-1], mark)
    return replace(table, cells=table.cells.assign(**boxes)) if boxes else table


def _answers(cell: str, marks: str) -> list[str]:
    answers = re.split("|".join(map(re.escape, marks)), cell)
    return [answer.strip() for answer in answers if answer.strip()]


def _choice(column: pd.Series, answer: str, mark: str) -> np.ndarray:
    return _ticks(column, lambda text: fold(answer) in _answers(text, mark))


def _box(column: pd.Series) -> np.ndarray:
    return _ticks(column, lambda text: text not in UNTICKED)


def _ticks(column: pd.Series, is_ticked: Callable[[str], bool]) -> np.ndarray:
    codes, cells = pd.factorize(column)
    ticked = [is_ticked(fold(as_level(cell))) for cell in cells]
    return np.array([TICKS[tick] for tick in (*ticked, False)], object)[codes]


def _is_box(table: Table, name: str) -> bool:
    """True if a column holds only blanks and one other value, with several cells of each."""
    column = table.cells[name]
    if column.iloc[:30].nunique() > 2:  # this rules out most columns quickly
        return False
    codes, cells = pd.factorize(column)
    blanks = np.array([*map(blank, cells), True])[codes]
    several = 1 < blanks.sum() < len(column) - 1
    return several and column[~blanks].nunique() == 1 and TICKS[1] in _box(column)
