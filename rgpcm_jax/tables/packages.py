"""Read SPSS and Stata files. Cells keep their missing-value codes, as --output needs them."""

import codecs
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import as_level, fold
from rgpcm_jax.data.reading import Codes
from rgpcm_jax.files import check_unpacked
from rgpcm_jax.tables.binary import GROWTH, from_frame
from rgpcm_jax.tables.content import TOO_LARGE, Content, opened, reading
from rgpcm_jax.tables.numbers import Letter, shortest
from rgpcm_jax.tables.table import Table

SPSS_EPOCH = datetime(1582, 10, 14)
STATA_EPOCH = datetime(1960, 1, 1)
DAY = timedelta(1)


def _period(each_year: int, spelling: str, value: float) -> str:
    year, part = divmod(int(value), each_year)
    return spelling.format(STATA_EPOCH.year + year, part + 1)


# SPSS and Stata store time as a plain number. Only a column's display format gives its unit.
CALENDARS: dict[str, Callable[[float], date | timedelta | str]] = {
    r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS": lambda value: SPSS_EPOCH + timedelta(seconds=value),
    r"[DM]?TIME": lambda value: timedelta(seconds=value),
    r"%-?t[cC]_?[Hh][^DYyN]*$": lambda value: timedelta(milliseconds=value),
    r"%-?t[cC]": lambda value: STATA_EPOCH + timedelta(milliseconds=value),
    r"%-?t?d": lambda value: STATA_EPOCH + timedelta(value),
    r"%-?tw": partial(_period, 52, "{}-W{:02}"),
    r"%-?tm": partial(_period, 12, "{}-{:02}"),
    r"%-?tq": partial(_period, 4, "{}-Q{}"),
    r"%-?th": partial(_period, 2, "{}-H{}"),
}
DATES = r"[AEJS]?DATE(?!TIME)|MOYR|QYR|WKYR|%-?t?d"


def from_statistics_package(
    content: Content, source: str, kind: str, encoding: str | None
) -> Table:
    import pyreadstat

    read: Any = {"spss": pyreadstat.read_sav, "stata": pyreadstat.read_dta}[kind]
    with reading(source, "an SPSS file" if kind == "spss" else "a Stata file"):
        read = partial(read, encoding=encoding and codecs.lookup(encoding).name)
        with opened(content) as file:
            _, meta = read(file, metadataonly=True)
        size = 8 * (meta.number_rows or 0) * meta.number_columns
        check_unpacked(size, source, 2 * GROWTH, TOO_LARGE)
        with opened(content) as file:
            frame, meta = read(file, user_missing=True, disable_datetime_conversion=True)
    codes = {}
    for name, spans in meta.missing_ranges.items():
        ends = [(span["lo"], span["hi"]) for span in spans]
        words = frozenset(low for low, _ in ends if isinstance(low, str))
        codes[name] = Codes(words, () if words else tuple(ends))
    for name, letters in meta.missing_user_values.items():
        cells = [Letter(f".{cell}") if isinstance(cell, str) else cell for cell in frame[name]]
        frame[name] = pd.Series(cells, dtype=object)
        codes[name] = Codes(frozenset(f".{letter}" for letter in letters))
    for name, stored in meta.readstat_variable_types.items():
        shown = meta.original_variable_types.get(name) or ""
        raw = frame[name]
        if stored != "string" and (times := _as_times(raw, shown)) is not None:
            frame[name] = times
            if name in meta.missing_ranges:
                codes[name] = Codes(frozenset(map(str, times[codes[name].cover(raw.to_numpy())])))
        elif stored == "float":
            frame[name] = _each(raw, shortest) if name in codes else raw.astype(np.float32)
    ordered, nominal = (
        frozenset(name for name, level in meta.variable_measure.items() if level == measure)
        for measure in ("ordinal", "nominal")
    )
    table = replace(from_frame(frame, source), codes=codes, ordered=ordered, nominal=nominal)
    for name, labels in meta.variable_value_labels.items():
        uses = Counter(map(fold, labels.values()))
        table.labels[name] = {
            code: label if uses[fold(label)] == 1 else f"{label} ({as_level(code)})"
            for code, label in labels.items()
        }
    return table


def _as_times(column: pd.Series, shown: str) -> pd.Series | None:
    """Convert to dates, times, durations or periods, if the display format `shown` calls for it."""
    convert = next((how for start, how in CALENDARS.items() if re.match(start, shown)), None)
    if convert is None:
        return None

    def within_calendar(value: float) -> object:
        try:
            return convert(value)
        except OverflowError:  # outside Python's calendar, only the raw number can be kept
            return str(value)

    times = _each(column, within_calendar)
    cells = [cell for cell in times if isinstance(cell, datetime | timedelta)]
    midnights = (isinstance(cell, datetime) and cell.time() == time() for cell in cells)
    if re.match(DATES, shown) and all(midnights):
        return _each(times, datetime.date)
    if all(isinstance(cell, timedelta) and timedelta() <= cell < DAY for cell in cells):
        return _each(times, lambda span: (STATA_EPOCH + span).time())
    return times


def _each(column: pd.Series, convert: Callable) -> pd.Series:
    """Convert each cell that has a value. Text, such as Stata's .a to .z, stays as it is."""
    cells = [c if isinstance(c, str) else None if pd.isna(c) else convert(c) for c in column]
    return pd.Series(cells, dtype=object)
