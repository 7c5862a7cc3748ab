"""Notice the values, such as -999, that stand for a missing cell."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import spaced_rows
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.errors import InputError, column_name, count, for_caller, spelled, with_and

FEWEST_ROWS = 8  # with fewer, no value can be told to lie far from the rest
SCANNED_CELLS = 2**23
# Common codes for a missing value: 999, -9999, 99.9, 998, -888, and the limits of 16-bit integers.
_DIGITS = [int(digit * length) for digit in "789" for length in range(2, 10)]
_NINES = [10**length - 1 for length in range(2, 10)]
_NEAR_NINES = [n + d for n in _NINES for d in (-2, -1, 0.9, 0.99, 0.25)]
_SIZES = [*_DIGITS, *_NEAR_NINES, 32767, 32768, 65535]
CODES = np.array([-1, -7, -8, -9, 0, 9, *_SIZES, *(-size for size in _SIZES)], float)
FILL = 1e30  # from here up are the fill values of NetCDF and of map files
LEAST_FLAGRANT = 77  # a shorter code, such as 9 or -1, may well be a measurement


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
        f"{spelled('x')} has {with_and([code.place for code in codes])}, far from the other "
        f"values. If that is a code for a missing value, {remedy}"
    )


def _find_codes(values: np.ndarray, columns: tuple[str, ...] | None) -> list[Code]:
    sample = spaced_rows(values, SCANNED_CELLS, len(values))
    if len(sample) < FEWEST_ROWS or sample.dtype.kind == "b":
        return []
    ends = np.array([np.fmin.reduce(sample), np.fmax.reduce(sample)], float)
    codes = []
    for j in np.flatnonzero(_is_code(ends).any(0)).tolist():
        for value, n_rows in _codes_in(np.asarray(sample[:, j], float)):
            whole = value % 1 == 0 and abs(value) < FILL
            amount = count(n_rows, "row")
            if len(sample) < len(values):
                amount = f"at least {amount}"
            place = (
                f"{value:.{10 if whole else 7}g} in {amount} of column {column_name(j, columns)}"
            )
            flagrant = abs(value) >= LEAST_FLAGRANT and (n_rows > 1 or not 0 < value < FILL)
            codes.append(Code(j, place, flagrant))
    return codes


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
    for code, n_rows in zip(distinct[coded], counts[coded].tolist(), strict=True):
        distance = max(low - code, code - high) / (high - low)
        if code == 9:  # on a scale of 1 to 5
            suspect = n_rows > 1 and low >= 1 and high <= 5
        elif code == 0:  # on a scale of up to 7, where 0 is not just the next step down
            suspect = n_rows > 1 and low >= 1 and high <= 7 and low > 3 * np.diff(rest).min()
        elif -10 < code < 0:  # in a non-negative column, where the code is not the next step down
            suspect = n_rows > 1 and low >= 0 and (code < -1 or low > 0 or (rest % 1 != 0).any())
        elif code < 0 <= low:
            suspect = True
        else:
            suspect = distance > (
                3 if n_rows == 1 and abs(code) < 900 else 1 if n_rows == 1 else 0.5
            )
        if suspect:
            found.append((float(code), n_rows))
    return found
