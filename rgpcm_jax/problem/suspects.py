"""Notice columns and values that are numbers but not measurements."""

import re
from collections import defaultdict
from collections.abc import Container

import numpy as np

FEWEST_ROWS = 8  # with fewer, any column may look like anything
ENOUGH_ROWS = 20  # to judge a column by the spread of its values alone
SAMPLE_CELLS, SCANNED_CELLS, MOST_COLUMNS, NAMED = 2**18, 2**23, 2**14, 6

# 999, -9999, 99.9, 998, -888 and so on, and the ends of 16-bit integers.
_DIGITS = [int(digit * length) for digit in "789" for length in range(2, 10)]
_NINES = [10**length - 1 for length in range(2, 10)]
_SIZES = [
    *_DIGITS,
    *(n + d for n in _NINES for d in (-2, -1, 0.9, 0.99, 0.25)),
    32767,
    32768,
    65535,
]
CODES = np.array([-1, -7, -8, -9, 0, 9, *_SIZES, *(-size for size in _SIZES)], float)
FILL = 1e30  # from here up are the fill values of NetCDF and of map files

CLASS_WORDS = {"label", "labels", "class", "cluster", "group", "target", "category", "species"}
DATE_WORDS = {"date", "datum", "datetime", "timestamp", "dob", "born", "birthday", "day", "visit"}
MONEY_WORDS = {"salary", "income", "price", "wage", "pay", "cost", "amount", "revenue", "sales"}
ID_WORDS = {"id", "uid", "zip", "zipcode", "postcode", "phone", "ssn", "mrn"}
SUBJECT = re.compile(
    r"(subject|patient|participant|respondent|customer|student|employee|account|record|serial"
    r"|order|invoice|sample|specimen|case)( ?(no|nr|num|number|code))?"
)
# For one column and for several, and then what follows from it.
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
    """A warning for each kind of suspect code or column, from a bounded sample of `values`."""
    sample = np.asarray(_rows(values, SAMPLE_CELLS, 2000), float)
    found = defaultdict(list)
    if len(sample) >= FEWEST_ROWS:
        # From 2⁶³ on every float is whole, and too long for any code.
        whole = (((sample == np.floor(sample)) & (abs(sample) < 2.0**63)) | np.isnan(sample)).all(0)
        for j in range(sample.shape[1]):
            words = _words(columns[j]) if columns else []
            if whole[j] or DATE_WORDS.intersection(words):
                found[_kind(sample[np.isfinite(sample[:, j]), j], words, whole[j])].append(j)
    messages = suspect_codes(values, columns)
    for kind, (one, several, effect) in KINDS.items():
        tied = kind in ("two", "few")
        if names := [_name(j, columns) for j in found[kind] if not (tied and j in ordinal)]:
            subject = f"Column {names[0]} {one}"
            if len(names) > 1:
                subject = f"Columns {_listed(names)} {several}"
            advice = "Unless it is a measurement, drop it"
            if len(names) > 1:
                advice = "Unless they are measurements, drop them"
            remedy = " For ratings or counts, pass kinds='auto'." * tied
            messages.append(f"{subject}{effect}. {advice} from x.{remedy}")
    return messages


def suspect_codes(values: np.ndarray, columns: tuple[str, ...] | None) -> list[str]:
    """One warning, or none, about values such as -999 that stand apart from their column."""
    sample = _rows(values, SCANNED_CELLS, len(values))
    if len(sample) < FEWEST_ROWS or sample.dtype.kind == "b":
        return []
    ends = np.array([np.fmin.reduce(sample), np.fmax.reduce(sample)], float)
    places = []
    for j in np.flatnonzero(_is_code(ends).any(0)).tolist():
        for code, count in _codes_in(np.asarray(sample[:, j], float)):
            amount = f"{'at least ' * (len(sample) < len(values))}{count:,} row{'s' * (count > 1)}"
            places.append(f"{code} in {amount} of column {_name(j, columns)}")
    if not places:
        return []
    return [
        f"x has {_listed(places)}, far from the other values. If that is a code for a missing "
        "value, replace it with NaN and pass missing='em'."
    ]


def _rows(values: np.ndarray, cells: int, most: int) -> np.ndarray:
    """Runs of rows from all over, since single rows would each cost a read from disk."""
    values = values[:, :MOST_COLUMNS]
    count = min(most, max(64, cells // max(values.shape[1], 1)))
    if len(values) <= count:
        return np.asarray(values)
    run = max(count // 256, 1)
    starts = np.linspace(0, len(values) - run, count // run).astype(int)
    return np.concatenate([values[start : start + run] for start in starts])


def _is_code(values: np.ndarray) -> np.ndarray:
    single = CODES.astype(np.float32).astype(float)
    return np.isin(values, np.append(CODES, single)) | (np.isfinite(values) & (abs(values) >= FILL))


def _codes_in(column: np.ndarray) -> list[tuple[str, int]]:
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    coded = _is_code(distinct)
    coded[distinct == 0] &= distinct[~coded].min(initial=np.inf) >= 1 and (distinct % 1 != 0).any()
    rest = distinct[~coded]
    if len(rest) < 2 or counts[~coded].sum() < max(5, counts.sum() / 10):
        return []
    low, high, found = rest[0], rest[-1], []
    for code, count in zip(distinct[coded], counts[coded].tolist(), strict=True):
        apart = max(low - code, code - high) / (high - low)
        if code == 9:  # on a scale of 1 to 5
            suspect = count > 1 and low >= 1 and high <= 5
        elif code == 0:  # on the same, where it is not just the next step down
            suspect = count > 1 and low >= 1 and high <= 7 and low > 3 * np.diff(rest).min()
        elif -10 < code < 0:  # in a column that is never negative, and does not just run on to it
            suspect = count > 1 and low >= 0 and (code < -1 or low > 0 or (rest % 1 != 0).any())
        elif code < 0 <= low:
            suspect = True
        else:
            suspect = apart > (3 if count == 1 and abs(code) < 900 else 1 if count == 1 else 0.5)
        if suspect:
            found.append(
                (f"{code:.10g}" if code % 1 == 0 and abs(code) < FILL else f"{code:.7g}", count)
            )
    return found


def _kind(column: np.ndarray, words: list[str], whole: bool) -> str | None:
    distinct, counts = np.unique(column, return_counts=True)
    n, k = len(column), len(distinct)
    if n < FEWEST_ROWS or k < 2:
        return None
    low, high, dated = distinct[0], distinct[-1], bool(DATE_WORDS.intersection(words))
    if dated and ((low >= 3e8 and high < 3e9) or (low >= 3e11 and high < 3e12)):  # since 1970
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
        return "serial"  # the second is from 2000 to 2036
    if (words and ID_WORDS & {words[0], words[-1]}) or SUBJECT.fullmatch(" ".join(words)):
        return "id"
    if k >= 0.98 * n and exact and _are_assigned(distinct):
        return "id"
    if k == 2:
        return "two"
    counted = high - low < 2 * k and (k <= 7 or (k <= 12 and counts.max() >= n / 5))
    return "few" if n >= 4 * k and (k <= 4 or counted) else None


def _are_dates(values: np.ndarray) -> bool:
    """As yyyymmdd with or without a time, yyyymm, ddmmyyyy or mmddyyyy."""

    def valid(year: np.ndarray, month: np.ndarray, day: np.ndarray | int) -> bool:
        parts = ((year, 1900, 2100), (month, 1, 12), (day, 1, 31))
        return all(np.min(part) >= first and np.max(part) <= last for part, first, last in parts)

    left, middle, year = values // 10**6, values // 10**4 % 100, values % 10**4
    return (
        any(valid(v // 10**4, v // 100 % 100, v % 100) for v in (values, values // 10**4, left))
        or (len(values) > 5 and valid(values // 100, values % 100, 1))
        or (len(values) > 5 and (valid(year, middle, left) or valid(year, left, middle)))
    )


def _are_assigned(values: np.ndarray) -> bool:
    """Whether distinct numbers are long, of one length, and spread as evenly as drawn lots."""
    low, high = values[0], values[-1]
    if low < 1e5 or int(np.log10(low)) != int(np.log10(high)):
        return False
    unevenness = abs((values - low) / (high - low) - np.linspace(0, 1, len(values))).max()
    return bool(unevenness < 1.4 / np.sqrt(len(values)))  # Kolmogorov and Smirnov's test, at 5%


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _name(j: int, columns: tuple[str, ...] | None) -> str:
    return repr(columns[j]) if columns else str(j)


def _listed(items: list[str]) -> str:
    if len(items) > NAMED:
        items = [*items[: NAMED - 1], f"{len(items) - NAMED + 1:,} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))
