"""Refuse rows of totals, means and the like, which would be clustered as observations."""

import re
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from rgpcm_jax.errors import InputError
from rgpcm_jax.tables.numbers import as_objects, as_text
from rgpcm_jax.tables.table import Table

SURE = (
    r"(grand |sub-? ?|column )?(totals?|totale|sum|summe|suma|somme|gesamt|totaal|mean|average|avg"
    r"|mittelwert|moyenne|median|st(an)?d(ard)?[. _]*dev(iation)?|std|variance)"
)
# These words can also name people and places, so the row's numbers must match a statistic too.
UNSURE = r"all|overall|s\.?d|s\.?e\.?m?|var|cv|min(imum)?|max(imum)?|n|count|range|iqr|(25|50|75)%"
SURE_LABEL, LABEL = (rf"^\s*({words})[.:]?\s*$" for words in (SURE, f"{SURE}|{UNSURE}"))
# How many final rows, and how many columns, are inspected.
TAIL = 12
COLUMNS = 20
CHANCE = 1e-5  # an unlabelled row is a statistic if a chance match is less likely than this


def refuse_summaries(table: Table) -> None:
    numeric = list(islice((name for name in table.cells if not table.is_text(name)), COLUMNS))
    columns = [table.numbers(name).values for name in numeric]
    n = len(table.cells)
    start = max(1, len(table.cells) - TAIL)
    with np.errstate(all="ignore"):
        moments = _moments(columns, slice(1, start))
        below = moments + _moments(columns, slice(start, n))
        if n > 2 and _is_summary(table, columns, 0, slice(1, n), below):
            _refuse(table, [0])
        moments += _moments(columns, slice(1))
        for row in range(start, n):
            if _is_summary(table, columns, row, slice(row), moments):
                earlier = [i for i in _labelled_rows(table, numeric) if i < row]
                _refuse(table, [*(earlier if _subtotals(columns, earlier) else []), *range(row, n)])
            moments += _moments(columns, slice(row, row + 1))
        if _subtotals(columns, rows := _labelled_rows(table, numeric)):
            _refuse(table, rows)


def _moments(columns: list[np.ndarray], rows: slice) -> np.ndarray:
    """Return each column's count, sum and sum of squares, which can be added over rows."""
    parts = (column[rows][np.isfinite(column[rows])] for column in columns)
    return np.array([(len(v), v.sum(), (v * v).sum()) for v in parts], float).reshape(-1, 3).T


def _is_summary(
    table: Table, columns: list[np.ndarray], row: int, others: slice, moments: np.ndarray
) -> bool:
    values = np.array([column[row] for column in columns])
    if not np.isfinite(values).any():
        return False
    label = _label(table, row)
    # A word alone is enough at the very end. Above that, it may be a class such as "average".
    if label and re.match(SURE_LABEL, label, re.IGNORECASE) and _ends_in_labels(table, row):
        return True
    if _agrees(values, moments, bool(label)):
        return True
    return bool(label) and _agrees_in_order(values, [column[others] for column in columns])


def _label(table: Table, row: int) -> str | None:
    """Return a word such as "Total" from this row, if no other row of its column has it."""
    for _, column in islice(table.cells.items(), 5 * COLUMNS):
        cell = column.iloc[row]
        named = isinstance(cell, str) and re.match(LABEL, cell, re.IGNORECASE)
        if named and (column == cell).sum() == 1:
            return cell.strip()
    return None


def _ends_in_labels(table: Table, row: int) -> bool:
    return row > 0 and all(_label(table, i) for i in range(row + 1, len(table.cells)))


def _step(values: np.ndarray) -> np.ndarray:
    """Return the place value of each number's last digit."""
    texts = (np.format_float_positional(v, 9, fractional=False, trim="-") for v in values)
    return np.array([10.0 ** -len(text.partition(".")[2]) for text in texts])


def _agrees(values: np.ndarray, moments: np.ndarray, labelled: bool) -> bool:
    """True if most of a row is the other rows' sum, mean or standard deviation, beyond chance."""
    count, total, squares = moments
    mean = total / count
    deviation = np.sqrt((squares - total * mean) / (count - 1))
    usable = np.isfinite(values) & (deviation > 0) & (count >= (2 if labelled else 5))
    if not usable.any():
        return False
    # A total may be of values that were rounded afterwards.
    summed = usable & (abs(values - total) <= 1e-3 * abs(total))
    summed &= abs(total - mean) > (1 if labelled else 5) * deviation
    if 2 * summed.sum() > usable.sum() or (summed.sum() >= 2):
        return True
    step = _step(values)
    for statistic in (total, mean, deviation, deviation * np.sqrt(1 - 1 / count)):
        near = usable & (abs(values - statistic) <= 0.6 * step)
        chance = np.minimum(step / deviation, 1)[near].prod()
        # Of many columns, some agree by chance.
        chance *= 2.0 ** usable.sum() if near.sum() < usable.sum() else 1
        if 3 * near.sum() >= 2 * usable.sum() and chance < (0.02 if labelled else CHANCE):
            return True
    return False


def _agrees_in_order(values: np.ndarray, columns: list[np.ndarray]) -> bool:
    """True if a labelled row holds the count, the minimum or the maximum of every column."""
    pairs = [(v, c[np.isfinite(c)]) for v, c in zip(values, columns, strict=True) if np.isfinite(v)]
    return len(pairs) > 1 and any(
        all(len(column) > 4 and statistic(column) == value for value, column in pairs)
        for statistic in (len, np.min, np.max)
    )


def _labelled_rows(table: Table, numeric: list[str]) -> list[int]:
    """Find all rows that have a word such as Subtotal, alone or beside a group's name."""
    found = np.zeros(len(table.cells), bool)
    pattern = rf"(^|\s){SURE}($|[\s:])"
    for name, column in islice(table.cells.items(), COLUMNS):
        if name in numeric and not table.numbers(name).bad.any():
            continue
        if (text := as_text(column)) is not None:
            found |= pc.match_substring_regex(text, pattern, ignore_case=True).to_numpy()
        else:
            found |= [bool(re.search(pattern, str(c), re.IGNORECASE)) for c in as_objects(column)]
    return np.flatnonzero(found).tolist()


def _subtotals(columns: list[np.ndarray], rows: list[int]) -> bool:
    """True if the first of `rows` is a total or another statistic of the rows above it."""
    if not rows:
        return False
    first = np.array([column[rows[0]] for column in columns])
    return _agrees(first, _moments(columns, slice(rows[0])), True)


def _refuse(table: Table, rows: list[int]) -> None:
    assert table.lines is not None
    runs = np.split(table.lines[rows], np.flatnonzero(np.diff(rows) > 1) + 1)
    spans = ",".join(f"{run[0]}-{run[-1]}" for run in runs)
    label = _label(table, rows[0])
    raise InputError(
        f"{table.source}: line {runs[0][0]} is a row of totals or other statistics"
        f"{f' ({label!r})' if label else ''}, not an observation. Leave such rows out with "
        f"--skip-rows {spans}, or pass --skip-rows 0 if they are observations."
    )
