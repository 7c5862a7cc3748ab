"""Recognise a column of dates, and convert it to days."""

import re
from datetime import date

import numpy as np
import pandas as pd

from rgpcm_jax.errors import InputError

ORIGIN = pd.Timestamp("2020-01-01")
_TIME = r"([ T]\d{1,2}:\d\d[\d:.]*( ?[AP]M)?(Z| ?[+-]\d\d:?\d\d)?)?"
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(\d{4}|(?<!\.)\d\d)"
    rf"|\d\d?[- ][A-Z]{{3,9}}[- ]\d{{2,4}}|[A-Z]{{3,9}}\.? \d\d?,? \d{{4}}){_TIME}",
    re.IGNORECASE,
)


def are_dates(column: pd.Series) -> bool:
    """True if most of the column's first non-blank cells are dates."""
    cells = [cell for cell in column.dropna().iloc[:200].tolist() if str(cell).strip()]
    dates = (isinstance(cell, date) or DATE.fullmatch(str(cell).strip()) for cell in cells)
    return 2 * sum(map(bool, dates)) > len(cells)


def as_days(column: pd.Series) -> np.ndarray:
    """Return days since `ORIGIN`, or NaN for a non-date. Ambiguous dates raise `ValueError`."""
    codes, cells = pd.factorize(column)
    texts = [str(cell).strip() for cell in cells]
    parts = [found for text in texts if (found := DATE.fullmatch(text)) and found["a"]]
    day_first = any(int(part["a"]) > 12 or part["mark"] == "." for part in parts)
    month_first = any(int(part["b"]) > 12 for part in parts)
    if day_first == month_first and (bad := [part[0] for part in parts if part["a"] != part["b"]]):
        raise InputError(f"{bad[0]!r} may have its day or its month first. Write it as yyyy-mm-dd.")

    def plain(text: str) -> str | None:
        """Put the month first, since pandas's `dayfirst` would also reorder ISO dates."""
        found = DATE.fullmatch(text)
        if found and found["a"] and day_first:
            return f"{found['b']}/{found['a']}/{text[found.end('b') + 1 :]}"
        return text if found else None

    times = pd.to_datetime(list(map(plain, texts)), errors="coerce", format="mixed", utc=True)
    return np.append((times.tz_localize(None) - ORIGIN) / pd.Timedelta(days=1), np.nan)[codes]
