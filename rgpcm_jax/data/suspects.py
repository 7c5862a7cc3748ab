"""Notice columns that would mislead a fit, such as IDs, dates, classes and bands of another."""

import re
from collections import defaultdict
from collections.abc import Container

import numpy as np

from rgpcm_jax.arrays import spaced_rows
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.missing_codes import suspect_codes
from rgpcm_jax.engine.data import is_missing
from rgpcm_jax.errors import Note, column_name, for_caller, spelled, with_and

FEWEST_ROWS = 8  # with fewer, any column may look like anything
ENOUGH_ROWS = 20  # enough to judge a column by the spread of its values alone
SAMPLED_ROWS = 2000
SAMPLE_CELLS = 2**18
# `bands` checks this many rows and columns, and needs FEWEST_BANDED rows outside the largest band.
BAND_ROWS = 1000
BAND_COLUMNS = 50
FEWEST_BANDED = 10

CLASS_WORDS = {"label", "labels", "class", "cluster", "group", "target", "category", "species"}
DATE_WORDS = {"date", "datum", "datetime", "timestamp", "dob", "born", "birthday", "day", "visit"}
MONEY_WORDS = {"salary", "income", "price", "wage", "pay", "cost", "amount", "revenue", "sales"}
ID_WORDS = {"id", "uid", "zip", "zipcode", "postcode", "phone", "ssn", "mrn"}
SUBJECT = re.compile(
    r"(subject|patient|participant|respondent|customer|student|employee|account|record|serial"
    r"|order|invoice|sample|specimen|case)( ?(no|nr|num|number|code))?"
)
# Each kind has a phrase for one column, a phrase for several, and the consequence.
KINDS = {
    "class": ("looks like class labels", "look like class labels", ""),
    "date": ("looks like dates written as numbers", "look like dates written as numbers", ""),
    "serial": ("looks like Excel date serials", "look like Excel date serials", ""),
    "id": ("looks like ID numbers", "look like ID numbers", ""),
    "two": ("has only two values", "have only two values each", ", which can dictate the clusters"),
    "few": (
        "has only a few whole values",
        "have only a few whole values each",
        ", and clusters may form on single values",
    ),
}


def suspicions(
    values: np.ndarray, columns: tuple[str, ...] | None, ordinal: Container[int] = ()
) -> list[str]:
    """Return a warning for each kind of suspect code or column, from a sample of `values`."""
    sample = np.asarray(spaced_rows(values, SAMPLE_CELLS, SAMPLED_ROWS), float)
    by_kind = defaultdict(list)
    if len(sample) >= FEWEST_ROWS:
        # From 2⁶³ on every float is whole, and too long for any code.
        whole = (((sample == np.floor(sample)) & (abs(sample) < 2.0**63)) | np.isnan(sample)).all(0)
        for j in range(sample.shape[1]):
            words = _words(columns[j]) if columns else []
            if whole[j] or DATE_WORDS.intersection(words):
                by_kind[_kind(sample[np.isfinite(sample[:, j]), j], words, whole[j])].append(j)
    messages = suspect_codes(values, columns)
    for kind, (one, several, effect) in KINDS.items():
        tied = kind in ("two", "few")
        if names := [column_name(j, columns) for j in by_kind[kind] if not (tied and j in ordinal)]:
            subject = f"Column {names[0]} {one}"
            advice = "Unless it is a measurement, drop it"
            if len(names) > 1:
                subject = f"Columns {with_and(names)} {several}"
                advice = "Unless they are measurements, drop them"
            advice += f" {_how_to_drop(kind)}."
            if tied:
                advice += f" For ratings or counts, pass {spelled('kinds', 'auto')}."
            messages.append(Note.of(kind, f"{subject}{effect}. {advice}"))
    return messages


def _how_to_drop(kind: str) -> str:
    flags = "--drop, or compare with --truth" if kind == "class" else "--drop"
    return for_caller("from x", f"with {flags}")


def class_columns(matrix: Matrix) -> list[str]:
    """Return at most one warning about categorical columns that are named as classes are."""
    categories = matrix.categories
    names = categories.names if categories else None
    fitted = (names[j] for j in categories.categorical) if categories and names else ()
    found = [repr(name) for name in fitted if CLASS_WORDS.intersection(_words(name)[-1:])]
    advice = f"If it holds the true classes, drop it {_how_to_drop('class')}."
    return [f"Column {found[0]} looks like class labels. {advice}"] if found else []


def holds_dates(name: str, column: np.ndarray) -> bool:
    """True if a column of numbers holds dates, such as 20190731 or a Unix time."""
    head = column[:SAMPLED_ROWS].astype(float)
    head = head[np.isfinite(head)]
    whole = bool((head % 1 == 0).all())
    return bool(head.min(initial=np.inf) > 1e5) and _kind(head, _words(name), whole) == "date"


def _kind(column: np.ndarray, words: list[str], whole: bool) -> str | None:
    distinct, counts = np.unique(column, return_counts=True)
    n = len(column)
    k = len(distinct)
    if n < FEWEST_ROWS or k < 2:
        return None
    low = distinct[0]
    high = distinct[-1]
    dated = bool(DATE_WORDS.intersection(words))
    if dated and ((low >= 3e8 and high < 3e9) or (low >= 3e11 and high < 3e12)):  # Unix time
        return "date"
    if not whole:
        return "serial" if low >= 20_000 and high < 60_000 else None
    if words and words[-1] in CLASS_WORDS and k <= min(n / 3, 100):
        return "class"
    # Amounts are often round, and dates and IDs are not.
    exact = np.mean(distinct % 10 == 0) < 0.5 and not MONEY_WORDS.intersection(words)
    exact &= n >= ENOUGH_ROWS
    if low > 1e5 and _are_dates(distinct):
        return "date"
    if (dated and low >= 10_000 and high < 60_000) or (exact and low >= 36_526 and high < 50_000):
        return "serial"  # 36,526 to 50,000 are the years 2000 to 2036
    if (words and ID_WORDS & {words[0], words[-1]}) or SUBJECT.fullmatch(" ".join(words)):
        return "id"
    if k >= 0.98 * n and exact and _are_assigned(distinct):
        return "id"
    if k == 2:
        return "two"
    counted = high - low < 2 * k and (k <= 7 or (k <= 12 and counts.max() >= n / 5))
    return "few" if n >= 4 * k and (k <= 4 or counted) else None


def _are_dates(values: np.ndarray) -> bool:
    """True if all values read as yyyymmdd (with any time), yyyymm, ddmmyyyy or mmddyyyy."""

    def valid(year: np.ndarray, month: np.ndarray, day: np.ndarray | int) -> bool:
        parts = ((year, 1900, 2100), (month, 1, 12), (day, 1, 31))
        return all(np.min(part) >= first and np.max(part) <= last for part, first, last in parts)

    left = values // 10**6
    middle = values // 10**4 % 100
    year = values % 10**4
    return (
        any(valid(v // 10**4, v // 100 % 100, v % 100) for v in (values, values // 10**4, left))
        or (len(values) > 5 and valid(values // 100, values % 100, 1))
        or (len(values) > 5 and (valid(year, middle, left) or valid(year, left, middle)))
    )


def _are_assigned(values: np.ndarray) -> bool:
    """True if the distinct numbers are long, of one length, and uniformly spread, as IDs are."""
    low = values[0]
    high = values[-1]
    if low < 1e5 or int(np.log10(low)) != int(np.log10(high)):
        return False
    unevenness = abs((values - low) / (high - low) - np.linspace(0, 1, len(values))).max()
    return bool(unevenness < 1.4 / np.sqrt(len(values)))  # Kolmogorov and Smirnov's test, at 5%


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def bands(matrix: Matrix, ordinal: list[int]) -> list[str]:
    """Return a warning for each column of levels that only cuts a numeric column into ranges."""
    step = 1 + len(matrix.values) // BAND_ROWS
    categories = matrix.categories
    x = matrix.values[::step, :BAND_COLUMNS].astype(float)
    levels = {}
    if categories is not None and matrix.codes is not None:
        codes = matrix.codes[::step, len(categories.assigned) :]
        names = (f"column {categories.label(j)!r}" for j in categories.categorical)
        levels = dict(zip(names, np.where(is_missing(codes), np.nan, codes).T, strict=False))
    levels |= {matrix.name(j): x[:, j] for j in ordinal if j < BAND_COLUMNS}
    if not levels:
        return []
    messages = []
    for j in range(x.shape[1]):
        order = np.argsort(x[:, j])[: np.count_nonzero(~np.isnan(x[:, j]))]
        n_values = np.count_nonzero(np.diff(x[order, j])) + 1
        for name, column in levels.items():
            seen = column[order][~np.isnan(column[order])]
            if 2 * (runs := np.count_nonzero(np.diff(seen)) + 1) > n_values:
                continue
            counts = np.unique(seen, return_counts=True)[1]
            if len(counts) == runs and counts.sum() - counts.max() >= FEWEST_BANDED:
                messages.append(
                    f"The levels of {name} are ranges of {matrix.name(j)}. Such a pair makes a "
                    "cluster of each range, so drop one of the two."
                )
    return messages[:3]
