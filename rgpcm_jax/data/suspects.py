"""Notice columns, values and rows that would mislead a fit, such as IDs, codes and copies."""

import re
from collections import defaultdict
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from rgpcm_jax.data.matrix import Columns, Matrix
from rgpcm_jax.engine.data import is_missing
from rgpcm_jax.errors import InputError, Note, for_caller, spelled, warn

FEWEST_ROWS = 8  # with fewer, any column may look like anything
ENOUGH_ROWS = 20  # enough to judge a column by the spread of its values alone
SAMPLED_ROWS = 2000
SAMPLE_CELLS = 2**18
SCANNED_CELLS = 2**23
MOST_COLUMNS = 2**14
NAMED = 6

# Common codes for a missing value: 999, -9999, 99.9, 998, -888, and the limits of 16-bit integers.
_DIGITS = [int(digit * length) for digit in "789" for length in range(2, 10)]
_NINES = [10**length - 1 for length in range(2, 10)]
_NEAR_NINES = [n + d for n in _NINES for d in (-2, -1, 0.9, 0.99, 0.25)]
_SIZES = [*_DIGITS, *_NEAR_NINES, 32767, 32768, 65535]
CODES = np.array([-1, -7, -8, -9, 0, 9, *_SIZES, *(-size for size in _SIZES)], float)
FILL = 1e30  # from here up are the fill values of NetCDF and of map files
LEAST_FLAGRANT = 77  # a shorter code, such as 9 or -1, may well be a measurement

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
    sample = np.asarray(_rows(values, SAMPLE_CELLS, SAMPLED_ROWS), float)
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
        if names := [_name(j, columns) for j in by_kind[kind] if not (tied and j in ordinal)]:
            subject = f"Column {names[0]} {one}"
            advice = "Unless it is a measurement, drop it"
            if len(names) > 1:
                subject = f"Columns {_listed(names)} {several}"
                advice = "Unless they are measurements, drop them"
            remedy = f" For ratings or counts, pass {spelled('kinds', 'auto')}." * tied
            advice += f" {_how_to_drop(kind)}"
            messages.append(Note.of(kind, f"{subject}{effect}. {advice}.{remedy}"))
    return messages


class Code(NamedTuple):
    """A value, such as -999, that lies far from the rest of a column."""

    column: int
    place: str  # the value, its count and its column, in words
    flagrant: bool  # True if it can hardly be a measurement


def suspect_codes(values: np.ndarray, columns: tuple[str, ...] | None) -> list[str]:
    """Return at most one warning about the codes in a table."""
    codes = _find_codes(values, columns)
    allow = for_caller(" and pass missing='em'", ", and --missing")
    return [f"{_about(codes)}{allow}."] if codes else []


def refuse_codes(matrix: Matrix, kinds: list) -> None:
    """Refuse a flagrant code in a column whose kind is to be inferred."""
    counted = slice(None) if matrix.weights is None or matrix.weights.all() else matrix.weights > 0
    codes = _find_codes(matrix.values[counted], matrix.columns)
    if codes := [code for code in codes if code.flagrant and kinds[code.column] == "auto"]:
        raise InputError(
            f"{_about(codes)}. If it is real, give that column's kind by name in "
            f"{spelled('kinds')}."
        )


def _about(codes: list[Code]) -> str:
    remedy = for_caller("replace it with NaN", "pass --missing-codes with it")
    return (
        f"{spelled('x')} has {_listed([code.place for code in codes])}, far from the other values. "
        f"If that is a code for a missing value, {remedy}"
    )


def _how_to_drop(kind: str) -> str:
    flags = "--drop, or compare with --truth" if kind == "class" else "--drop"
    return for_caller("from x", f"with {flags}")


def _find_codes(values: np.ndarray, columns: tuple[str, ...] | None) -> list[Code]:
    sample = _rows(values, SCANNED_CELLS, len(values))
    if len(sample) < FEWEST_ROWS or sample.dtype.kind == "b":
        return []
    ends = np.array([np.fmin.reduce(sample), np.fmax.reduce(sample)], float)
    codes = []
    for j in np.flatnonzero(_is_code(ends).any(0)).tolist():
        for value, count in _codes_in(np.asarray(sample[:, j], float)):
            whole = value % 1 == 0 and abs(value) < FILL
            amount = f"{'at least ' * (len(sample) < len(values))}{count:,} row{'s' * (count > 1)}"
            place = f"{value:.{10 if whole else 7}g} in {amount} of column {_name(j, columns)}"
            flagrant = abs(value) >= LEAST_FLAGRANT and (count > 1 or not 0 < value < FILL)
            codes.append(Code(j, place, flagrant))
    return codes


def class_columns(matrix: Matrix) -> list[str]:
    """Return at most one warning about categorical columns that are named as classes are."""
    categories = matrix.categories
    names = categories.names if categories else None
    fitted = (names[j] for j in categories.categorical) if categories and names else ()
    found = [repr(name) for name in fitted if CLASS_WORDS.intersection(_words(name)[-1:])]
    advice = f"If it holds the true classes, drop it {_how_to_drop('class')}."
    return [f"Column {found[0]} looks like class labels. {advice}"] if found else []


def _rows(values: np.ndarray, cells: int, most: int) -> np.ndarray:
    """Sample evenly spaced blocks of rows, since single rows would each cost a read from disk."""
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


def _codes_in(column: np.ndarray) -> list[tuple[float, int]]:
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    coded = _is_code(distinct)
    coded[distinct == 0] &= distinct[~coded].min(initial=np.inf) >= 1 and (distinct % 1 != 0).any()
    rest = distinct[~coded]
    if len(rest) < 2 or counts[~coded].sum() < max(5, counts.sum() / 10):
        return []
    low = rest[0]
    high = rest[-1]
    found = []
    for code, count in zip(distinct[coded], counts[coded].tolist(), strict=True):
        distance = max(low - code, code - high) / (high - low)
        if code == 9:  # on a scale of 1 to 5
            suspect = count > 1 and low >= 1 and high <= 5
        elif code == 0:  # on a scale of up to 7, where 0 is not just the next step down
            suspect = count > 1 and low >= 1 and high <= 7 and low > 3 * np.diff(rest).min()
        elif -10 < code < 0:  # in a non-negative column, where the code is not the next step down
            suspect = count > 1 and low >= 0 and (code < -1 or low > 0 or (rest % 1 != 0).any())
        elif code < 0 <= low:
            suspect = True
        else:
            suspect = distance > (3 if count == 1 and abs(code) < 900 else 1 if count == 1 else 0.5)
        if suspect:
            found.append((float(code), count))
    return found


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


def _name(j: int, columns: tuple[str, ...] | None) -> str:
    return repr(columns[j]) if columns else str(j)


def _listed(items: list[str]) -> str:
    if len(items) > NAMED:
        items = [*items[: NAMED - 1], f"{len(items) - NAMED + 1:,} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


COMPARED_ROWS = 10_000
FINEST_COLUMNS = 4
# A copy is no accident if its chance is below UNLIKELY. SUSPECT_SHARE of such rows gets a warning.
UNLIKELY = 0.05
SUSPECT_SHARE = 0.2
FEWEST = 5
LARGE_WEIGHT = 10
# `bands` checks this many rows and columns, and needs FEWEST_BANDED rows outside the largest band.
BAND_ROWS = 1000
BAND_COLUMNS = 50
FEWEST_BANDED = 10


def overcounting(matrix: Matrix, weights: np.ndarray | None) -> list[str]:
    """Return warnings about copied rows, and frequencies that look like sampling weights."""
    x = matrix.values
    rows = np.arange(len(matrix.values))
    if len(x) > COMPARED_ROWS:  # subsample by value, so that a row's copies are taken with it
        firsts = np.sort(x[:: len(x) // COMPARED_ROWS, 0])
        rows = np.flatnonzero(x[:, 0] <= firsts[len(firsts) * COMPARED_ROWS // len(x)])
    rows = rows[:COMPARED_ROWS] if weights is None else rows[weights[rows] > 0][:COMPARED_ROWS]
    if len(rows) < FEWEST or (weights is None and len(np.unique(x[rows, 0])) == len(rows)):
        return []
    repeats, rare = _count_copies(x[rows, :64])
    messages = []
    if np.sum(rare & (repeats > 1)) >= max(FEWEST, SUSPECT_SHARE * len(repeats)):
        messages.append(
            f"{1 - len(repeats) / len(rows):.0%} of the rows of x are exact copies of others, far "
            "more than chance explains. Copies count as evidence, and so make clusters that are "
            "not there. Unless each was observed, drop them."
        )
    if matrix.weights is not None and weights is not None and not matrix.surveyed:
        mean = weights[rows].mean()
        whole = (weights[rows] % 1 == 0).all()
        if mean >= LARGE_WEIGHT and (not whole or rare.mean() > 0.5):
            messages.append(
                f"{spelled('sample_weight')} averages {mean:,.0f}, so a row counts as that many "
                "observations. If these are sampling weights, pass them as "
                f"{spelled('survey_weight')}, or there will be too many clusters."
            )
    return messages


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
    messages = []
    for j in range(x.shape[1] * bool(levels)):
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


def _count_copies(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count each distinct row, and mark those whose values are too rare to recur by chance.

    Only the finest columns count, since many correlated ratings coincide far more often than their
    margins would say.
    """
    cells = np.ascontiguousarray(np.nan_to_num(np.asarray(x, float), nan=np.inf))
    keys = cells.view(f"V{8 * x.shape[1]}")
    _, first, repeats = np.unique(keys, return_index=True, return_counts=True)
    tallies = (np.unique(c, return_inverse=True, return_counts=True) for c in cells[first].T)
    shares = np.sort([counts[which] / len(first) for _, which, counts in tallies], axis=0)
    return repeats, len(first) * shares[:FINEST_COLUMNS].prod(0) < UNLIKELY


# A cell EXTREME interquartile ranges from the median sets the bounds by itself. At TOO_EXTREME,
# the other rows lose their precision when the mean is subtracted.
EXTREME = 1e6
TOO_EXTREME = 1e13


def check_extreme_values(matrix: Matrix, columns: Columns, weights: np.ndarray | None) -> None:
    rows = np.arange(len(matrix.values)) if weights is None else np.flatnonzero(weights)
    sample = np.sort(matrix.values[rows[:: max(1, len(rows) // 1000)]].astype(float), axis=0)
    places = (np.outer([0.25, 0.5, 0.75], (~np.isnan(sample)).sum(0))).astype(int)
    lower, middle, upper = np.take_along_axis(sample, places, axis=0)
    with np.errstate(all="ignore"):
        reach = np.maximum(columns.high - middle, middle - columns.low) / (upper - lower)
    j = np.where(upper > lower, reach, 0).argmax()
    if not (upper[j] > lower[j] and reach[j] > EXTREME):
        return
    i = rows[np.nanargmax(np.abs(matrix.values[rows, j] - middle[j]))]
    where = (
        f"{spelled('x')} has {matrix.values[i, j]:.6g} at row {i}, {matrix.name(j)}, where most "
        f"values lie near {middle[j]:.3g}."
    )
    if reach[j] > TOO_EXTREME:
        raise InputError(f"{where} The others would be lost to rounding. Correct or remove it.")
    effect = "Such an extreme value can blur the other clusters. Correct or remove it."
    warn(
        f"{where} {effect}",
        shareable=f"{spelled('x')} has a far outlier in {matrix.name(j)}. {effect}",
    )
