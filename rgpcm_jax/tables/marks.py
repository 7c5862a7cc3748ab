"""Work out whether a point or a comma marks the decimals. 1.408 and 1,408 alone do not say."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import pandas as pd
import pyarrow.compute as pc

from rgpcm_jax.tables.numbers import as_objects, as_text, spread
from rgpcm_jax.tables.spelling import PLAIN, to_quantity, unit_of

NAMES = {".": "point", ",": "comma"}
EITHER = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}\D*$"


class Evidence(NamedTuple):
    votes: Counter[str]  # for each mark, the number of cells that only it can read
    doubtful: list[str]  # the cells that both marks can read, with different values
    whole: list[str]  # numbers with neither mark


def find_decimal(
    cells: pd.DataFrame, lists: Collection[str], delimiter: str | None, notes: list[str]
) -> tuple[str, dict[str, str]]:
    """Return the decimal mark that most cells require, and a message for each ambiguous column.

    The columns in `lists` have several answers in a cell, so their commas count for nothing.
    """
    cells = cells.drop(columns=[*lists]) if len(lists) < cells.shape[1] else cells[:0]
    count = max(20, 1500 // cells.shape[1])
    seen = {name: _evidence(as_objects(spread(column, count))) for name, column in cells.items()}
    if not any(e.votes for e in seen.values()) and len(cells) >= 2 * count:
        seen = {name: _evidence(_cells_of_each_kind(column)) for name, column in cells.items()}
    votes = sum((e.votes for e in seen.values()), Counter[str]())
    open_columns = {name: e for name, e in seen.items() if e.doubtful and not e.votes}
    if votes:
        decimal = max(".,", key=votes.__getitem__)
        for name, e in open_columns.items():
            if decimal in e.doubtful[0] and len(e.doubtful) > 2 and _far_above(e, decimal):
                notes.append(
                    f"In column {name!r}, {e.doubtful[0]} stands beside {e.whole[0]}. Its "
                    f"{NAMES[decimal]} was read as in the other columns, as marking decimals. If "
                    "it marks thousands, remove it or pass --decimal."
                )
        return decimal, {}

    ambiguous = {}
    guessed = []
    commas = any("," in e.doubtful[0] for e in open_columns.values())
    # A file is usually delimited by semicolons because its numbers have decimal commas.
    decimal = "," if commas and delimiter == ";" else "."
    for name, e in open_columns.items():
        mark = "," if "," in e.doubtful[0] else "."
        # A program that writes 954 for 954.000 would not write 1.400.
        padded = any(re.search(r"[.,]\d\d0", cell) for cell in e.doubtful)
        if mark != decimal or (e.whole and (delimiter == ";" or padded or _far_above(e, mark))):
            beside = f", beside {e.whole[0]!r}," if e.whole else ""
            ambiguous[name] = (
                f"in column {name!r}, the {NAMES[mark]} in {e.doubtful[0]!r}{beside} could mark "
                "decimals or thousands. Pass --decimal , or --decimal . to say which mark the "
                "decimals have."
            )
        elif delimiter == ";":
            guessed.append(name)
    if guessed:
        notes.append(
            f"The {NAMES[decimal]} in {', '.join(guessed)} was read as marking decimals. If it "
            f"marks thousands, pass --decimal {'.,'.replace(decimal, '')} instead."
        )
    return decimal, ambiguous


def _evidence(cells: list) -> Evidence:
    seen = Evidence(Counter(), [], [])
    for cell in cells:
        if type(cell) is int:  # a spreadsheet took 954 as a number, and left 1.408 as text
            seen.whole.append(str(cell))
        if not isinstance(cell, str) or unit_of(cell := cell.lstrip("<>≤≥=")) is None:
            continue
        if PLAIN.fullmatch(cell):
            if not (mark := cell.strip("-0123456789")):
                seen.whole.append(cell)
            elif re.fullmatch(EITHER, cell):
                seen.doubtful.append(cell)
            else:
                seen.votes[mark] += 1
            continue
        readings = {mark: q.value for mark in ".," if (q := to_quantity(cell, mark))}
        if len(readings) == 1:
            seen.votes.update(readings.keys())
        else:
            (seen.whole if readings["."] == readings[","] else seen.doubtful).append(cell.strip())
    return seen


def _cells_of_each_kind(column: pd.Series) -> list:
    """Pick ambiguous, marked and unmarked cells from a whole column, as a sample may miss some."""
    if (text := as_text(column)) is None:
        return as_objects(column)
    if pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))).as_py():
        return []
    marked = pc.match_substring_regex(text, "[.,]")
    either = pc.match_substring_regex(text, EITHER)
    kinds = (either, pc.and_not(marked, either), pc.invert(marked))
    return [cell for kind in kinds for cell in text.filter(kind)[:200].to_pylist()]


def _far_above(evidence: Evidence, mark: str) -> bool:
    """True if the whole numbers would dwarf the ambiguous ones, were `mark` the decimal mark."""

    def middle(cells: list[str]) -> float:
        return pd.Series([abs(q.value) for c in cells if (q := to_quantity(c, mark))]).median()

    return bool(evidence.whole) and middle(evidence.whole) > 5 * middle(evidence.doubtful)
