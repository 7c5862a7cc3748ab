"""Work out whether a point or a comma marks the decimals. 1.408 and 1,408 alone do not say."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd
import pyarrow.compute as pc

from rgpcm_jax.tables.numbers import as_objects, as_text, spread
from rgpcm_jax.tables.spelling import PLAIN, to_quantity, unit_of

NAMES = {".": "point", ",": "comma"}
EITHER = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}\D*$"


class Evidence(NamedTuple):
    votes: Counter[str]  # the cells that only one mark can read
    doubtful: list[str]  # those that both can, differently
    whole: list[str]  # numbers with neither mark


def find_decimal(
    cells: pd.DataFrame, delimiter: str | None, notes: list[str]
) -> tuple[str, dict[str, str]]:
    """The mark that most cells demand, and a message for each column that stays ambiguous."""
    count = max(20, 1500 // cells.shape[1])
    seen = {name: _evidence(as_objects(spread(column, count))) for name, column in cells.items()}
    if not any(e.votes for e in seen.values()) and len(cells) >= 2 * count:
        seen = {name: _evidence(_telling_cells(column)) for name, column in cells.items()}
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

    doubts, guessed = {}, []
    commas = any("," in e.doubtful[0] for e in open_columns.values())
    # Files take semicolons because their numbers take the comma.
    decimal = "," if commas and delimiter == ";" else "."
    for name, e in open_columns.items():
        mark = "," if "," in e.doubtful[0] else "."
        # A program that writes 954 for 954.000 would not write 1.400.
        padded = any(re.search(r"[.,]\d\d0", cell) for cell in e.doubtful)
        if mark != decimal or (e.whole and (delimiter == ";" or padded or _far_above(e, mark))):
            beside = f", beside {e.whole[0]!r}," if e.whole else ""
            doubts[name] = (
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
    return decimal, doubts


def _evidence(cells: list) -> Evidence:
    found = Evidence(Counter(), [], [])
    for cell in cells:
        if type(cell) is int:  # a spreadsheet took 954 as a number, and left 1.408 as text
            found.whole.append(str(cell))
        if not isinstance(cell, str) or unit_of(cell := cell.lstrip("<>≤≥=")) is None:
            continue
        if PLAIN.fullmatch(cell):
            if not (mark := cell.strip("-0123456789")):
                found.whole.append(cell)
            elif re.fullmatch(EITHER, cell):
                found.doubtful.append(cell)
            else:
                found.votes[mark] += 1
            continue
        readings = {mark: q.value for mark in ".," if (q := to_quantity(cell, mark))}
        if len(readings) == 1:
            found.votes.update(readings.keys())
        else:
            (found.whole if readings["."] == readings[","] else found.doubtful).append(cell.strip())
    return found


def _telling_cells(column: pd.Series) -> list:
    """Some cells of each kind from a whole column, since a sample may miss the rare ones."""
    if (text := as_text(column)) is None:
        return as_objects(column)
    if pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))).as_py():
        return []
    marked = pc.match_substring_regex(text, "[.,]")
    either = pc.match_substring_regex(text, EITHER)
    kinds = (either, pc.and_not(marked, either), pc.invert(marked))
    return [cell for kind in kinds for cell in text.filter(kind)[:200].to_pylist()]


def _far_above(evidence: Evidence, mark: str) -> bool:
    """Whether the whole numbers would dwarf the others, if `mark` marked decimals."""

    def middle(cells: list[str]) -> float:
        return pd.Series([abs(q.value) for c in cells if (q := to_quantity(c, mark))]).median()

    return bool(evidence.whole) and middle(evidence.whole) > 5 * middle(evidence.doubtful)
