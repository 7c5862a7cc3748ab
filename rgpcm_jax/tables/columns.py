"""Decide which columns to cluster, and read them as numbers, categories or classes."""

import re
from collections.abc import Container

import numpy as np
import pandas as pd

from rgpcm_jax.data.coding import why_unusable
from rgpcm_jax.data.dates import ORIGIN, are_dates, as_days
from rgpcm_jax.data.identifiers import ID_NAME, counts_rows
from rgpcm_jax.data.reading import NO_CODES
from rgpcm_jax.errors import LEFT_OUT, InputError, Note, abridged
from rgpcm_jax.tables.binary import NESTED
from rgpcm_jax.tables.levels import Levels, is_nominal, is_rating, read_levels
from rgpcm_jax.tables.numbers import Numbers, as_objects, spread, to_numbers
from rgpcm_jax.tables.spelling import KNOWN_UNIT, LIMIT, is_missing, to_quantity, unit_of
from rgpcm_jax.tables.table import FRAME, Table

AS_TEXT = "Left out as text: {}. To cluster categories too, pass --kinds auto."
AS_DATES = "Left out as dates: {}. Name them in --columns to use them as numbers of days."
CALCULATE = "Open the file in a spreadsheet, and save it again."

Kinds = str | dict[str, str] | None


def features(
    table: Table,
    wanted: list[str] | None,
    excluded: set[str],
    missing_remedy: str | None,
    kinds: Kinds = None,
    answers: Container[str] = (),
    inferred: bool = False,
) -> pd.DataFrame:
    """Read the `wanted` columns, or all that can be clustered. `table.notes` lists any left out.

    `missing_remedy` is the advice for a missing cell, or None to allow missing cells. Columns in
    `answers` are used even if they are text, and so are all if the kinds are to be `inferred`.
    The result's `attrs["censored"]` lists the censored columns.
    """
    named = kinds if isinstance(kinds, dict) else {}
    read: dict[str, Numbers | Levels | str] = {}
    for name in (name for name in wanted or table.cells if name not in excluded):
        kind = named.get(name) if named else kinds
        kind = kind or ("auto" if inferred or name in answers else None)
        read[name] = _read(table, name, kind, bool(wanted) or name in named)
    # If the file has no numeric columns, its text is read as categories without --kinds auto.
    if all(isinstance(col, str) or name in answers for name, col in read.items()):
        texts = (name for name, col in read.items() if isinstance(col, str) and col == AS_TEXT)
        read |= {name: _read(table, name, "auto", False) for name in [*texts]}
    chosen = {name: col for name, col in read.items() if not isinstance(col, str)}
    left_out: dict[str, list[str]] = {}
    for name, col in read.items():
        if isinstance(col, str):
            left_out.setdefault(col, []).append(name)
    notes: list[str] = [
        Note.of(LEFT_OUT, reason.replace("{}", ", ".join(names), 1))
        for reason, names in left_out.items()
    ]
    if not chosen:
        raise InputError(
            f"{table.source} has no column of numbers or categories left to cluster. Name some "
            f"with --columns. {' '.join(notes)}"
        )
    mixed = any(isinstance(col, Levels) for col in chosen.values())
    for name, col in chosen.items():
        _check(table, name, col, missing_remedy, optional=not wanted)
    table.notes.extend(notes + _readings(chosen))
    types = table.cells.dtypes[list(chosen)]
    if not (table.codes or mixed) and all(isinstance(t, np.dtype) and t.kind == "f" for t in types):
        return table.cells[list(chosen)]  # not copied, so that a large array stays on disk
    x = pd.DataFrame({name: col.values for name, col in chosen.items()}, copy=False)
    x.attrs["censored"] = [name for name, col in chosen.items() if getattr(col, "limits", ())]
    return x


def _read(table: Table, name: str, kind: object, asked: bool) -> Numbers | Levels | str:
    """Read a column, or return a note on why it is left out, with "{}" in place of its name."""
    if table.left_out.get(name) == NESTED and asked:
        raise InputError(f"{table.source}: {NESTED.format(name)}")
    if not asked and name in table.left_out:
        return table.left_out[name]
    if not table.is_text(name) if kind == "categorical" else holds_numbers(table, name):
        parsed = with_limits(table, name, table.numbers(name))
        if not asked and (reason := _why_left_out(table, name, parsed)):
            return reason
        if kind != "categorical" and not (kind == "auto" and is_nominal(table, name)):
            if kind is None and is_nominal(table, name):
                table.notes.append(
                    f"The file declares {name} to be categories, but it is fitted as numbers. "
                    "Pass --kinds auto to take it as categories."
                )
            return parsed
    elif kind != "categorical" and are_dates(table.cells[name]):
        return _days(table, name) if asked else AS_DATES
    elif kind != "categorical":
        reason = _why_text(table, name)
        rating = kind == "ordinal" and (asked or is_rating(table, name))
        if reason != AS_TEXT or not (kind == "auto" or rating or (asked and kind is None)):
            return table.numbers(name) if asked else reason
    levels = read_levels(table, name)
    values = levels.values
    if not asked and len(values.categories) < 2:
        return "Left out for having only one level: {}."
    if not asked and (why := why_unusable(len(values.categories), values.notna().sum())):
        return f"Left out because it {why}: {{}}."
    return levels


def holds_numbers(table: Table, name: str) -> bool:
    return not table.is_text(name) or _is_censored(table, name)


def checked_numbers(table: Table, name: str) -> Numbers:
    """Read a column's numbers and limits, and refuse any other cell that is not missing."""
    found = with_limits(table, name, table.numbers(name))
    _check_numbers(table, name, found, optional=False)
    return found


def _is_censored(table: Table, name: str) -> bool:
    """True if a mostly non-numeric column holds only numbers and limits such as "<0.6"."""
    if not any(LIMIT.fullmatch(str(cell)) for cell in as_objects(spread(table.cells[name], 50))):
        return False
    return not with_limits(table, name, table.numbers(name)).bad.any()


def _days(table: Table, name: str) -> Numbers:
    try:
        days = as_days(table.cells[name])
    except InputError as error:
        raise InputError(f"{table.source}: in column {name!r}, {error}") from None
    table.notes.append(f"Read the dates in {name} as days since {ORIGIN:%Y-%m-%d}.")
    return Numbers(days, np.isnan(days) & table.numbers(name).bad)


def numbers(table: Table, name: str, missing_remedy: str) -> np.ndarray:
    _check(table, name, found := table.numbers(name), missing_remedy)
    table.notes.extend(_readings({name: found}))
    return found.values


def classes(table: Table, name: str) -> pd.Series:
    """Read a column of class names or whole numbers, with None where a cell is missing."""
    parsed = table.numbers(name)
    absent = np.isnan(parsed.values) & ~parsed.bad
    values = parsed.values[~absent]
    bare = not (parsed.bad.any() or parsed.unit or parsed.accounting)
    # Above 2**53, different whole numbers can round to the same float.
    if bare and (abs(values) < 2**53).all() and (values == np.round(values)).all():
        numbered = [None if np.isnan(v) else int(v) for v in parsed.values]
        return pd.Series(numbered, dtype=object, name=name)
    words = [str(cell).strip() for cell in as_objects(table.cells[name])]
    # A class may really be called "none".
    real = {"none"} - table.codes.get(name, NO_CODES).words
    cells = [None if na and w not in real else w for na, w in zip(absent, words, strict=True)]
    return pd.Series(cells, dtype=object, name=name)


def _why_text(table: Table, name: str) -> str:
    """Say why a text column is left out, with "{}" for its name and any advice on fixing it."""
    sample = spread(table.cells[name], 200)
    cells = [cell for cell in as_objects(sample) if not is_missing(cell)]
    limits = [cell.strip() for cell in cells if isinstance(cell, str) and LIMIT.fullmatch(cell)]
    if 2 * len(limits) >= len(cells) > 0:
        return (
            f"Left out as mostly limits such as {limits[0]!r}, which are not measurements: {{}}. "
            "Replace them with numbers to use it."
        )
    if sum(str(cell).startswith("=") for cell in cells) > len(cells) / 2:
        return f"Left out as formulas whose results are not stored: {{}}. {CALCULATE}"
    if sum(bool(KNOWN_UNIT.fullmatch(unit_of(cell) or "")) for cell in cells) > len(cells) / 2:
        units = to_numbers(sample, table.decimal).units
        if len(units) > 1:
            return f"Left out for mixing the units {', '.join(units[:5])}: {{}}. Use only one unit."
    if sum(unit_of(cell) == "" for cell in cells) > len(cells) / 2:
        return (
            f"Left out for having another decimal mark than {table.decimal!r}: {{}}. Use one mark "
            "throughout, and name it with --decimal."
        )
    return AS_TEXT


def _why_left_out(table: Table, name: str, parsed: Numbers) -> str | None:
    if np.isnan(parsed.values).all():
        return "Left out for having no values: {}."
    first = name == table.cells.columns[0]
    if ID_NAME.fullmatch(name) or (not parsed.unit and counts_rows(name, parsed.values, first)):
        return "Left out as a row number or ID: {}. Name it in --columns to use it."
    return None


def _readings(columns: dict[str, Numbers | Levels]) -> list[str]:
    """Return notes on the columns that were not read exactly as they are written."""
    numeric = {name: col for name, col in columns.items() if isinstance(col, Numbers)}
    levels = {name: col for name, col in columns.items() if isinstance(col, Levels)}
    lists = {
        "Read spellings that differ in case or spaces as one level": [
            f"{name} ({abridged(col.merged, 3)})" for name, col in levels.items() if col.merged
        ],
        "Read as missing, unless you name the level in --not-missing": [
            f"{name} ({', '.join(col.missing)})" for name, col in levels.items() if col.missing
        ],
        "Read as censored at a limit, as are any measured values beyond that limit": [
            f"{name} ({', '.join(col.limits)})" for name, col in numeric.items() if col.limits
        ],
        "Read without their units": [f"{c} ({n.unit})" for c, n in numeric.items() if n.unit],
        "Read numbers such as (5) or 5- as negative": [c for c in numeric if numeric[c].accounting],
        "Read declared codes as missing": [
            f"{name} ({found.coded:,})" for name, found in numeric.items() if found.coded
        ],
    }
    return [f"{title}: {', '.join(names)}." for title, names in lists.items() if names]


def _check(
    table: Table,
    name: str,
    column: Numbers | Levels,
    missing_remedy: str | None,
    optional: bool = False,
) -> None:
    if isinstance(column, Numbers):
        _check_numbers(table, name, column, optional)
    if missing_remedy and (is_na := pd.isna(column.values)).any():
        if isinstance(column, Levels) and column.missing:
            missing_remedy += f" If {column.missing[0]} is a level, name it in --not-missing."
        place = table.place(int(is_na.argmax()), name)
        raise InputError(f"{table.source}: {place} is missing. {missing_remedy}")


def _check_numbers(table: Table, name: str, found: Numbers, optional: bool) -> None:
    if name in table.ambiguous:
        raise InputError(f"{table.source}: {table.ambiguous[name]}")
    if (wrong := found.bad | np.isinf(found.values)).any():
        row = int(wrong.argmax())
        cell = str(table.cells[name].iloc[row])
        problem = "not a finite number"
        if cell.startswith("="):
            raise InputError(
                f"{table.source}: {table.place(row, name)} holds the formula {cell[:200]!r}, whose "
                f"result is not stored. {CALCULATE}"
            )
        remedy = "Correct it"
        if LIMIT.fullmatch(cell):
            problem = "a limit that the column cannot be censored at"
            remedy = "Write it like <0.6, in the column's unit and outside its measured range"
        elif found.bad[row] and unit_of(cell) not in (None, found.unit):
            problem = f"not in the unit of the other cells ({found.unit or 'none'})"
        instead = ", or leave the column out with --drop" if optional else ""
        declare = "make it NaN" if table.source == FRAME else "declare it with --missing-codes"
        raise InputError(
            f"{table.source}: {table.place(row, name)} holds {cell[:200]!r}, which is {problem}. "
            f"{remedy}{instead}. If it means missing, {declare}."
        )


SIDES = {"<": "<≤＜", ">": ">≥＞"}


def with_limits(table: Table, name: str, found: Numbers) -> Numbers:
    """Read cells such as "<0.6" as censored, and clip the column at each side's tightest limit."""
    rows = np.flatnonzero(found.bad)
    if not len(rows) or np.isnan(found.values).all():
        return found
    cells = as_objects(table.cells[name].iloc[rows])
    read = np.full(len(rows), np.nan)
    ends = {}
    for side, signs in SIDES.items():
        limits = {
            cell: _limit(cell, signs, table.decimal, found.unit) for cell in {*map(str, cells)}
        }
        if len(at := np.array([limits[str(cell)] for cell in cells])) and not np.isnan(at).all():
            read = np.fmin(read, at)
            ends[side] = np.nanmax(at) if side == "<" else np.nanmin(at)
    low = ends.get("<", -np.inf)
    high = ends.get(">", np.inf)
    # Do not censor if that would clip more measurements than there are cells with a limit.
    if not ends or np.sum((found.values < low) | (found.values > high)) > np.isfinite(read).sum():
        return found
    values = found.values.copy()
    bad = found.bad.copy()
    values[rows] = read
    bad[rows] = np.isnan(read)
    written = tuple(f"{side}{end:g}" for side, end in ends.items())
    return found._replace(values=values.clip(low, high), bad=bad, limits=written)


def _limit(cell: str, signs: str, decimal: str, unit: str) -> float:
    match = re.fullmatch(rf"\s*[{signs}]=?(.+)", cell)
    limit = match and to_quantity(match[1].strip(), decimal)
    return limit.value if limit and limit.unit in ("", unit) else np.nan
