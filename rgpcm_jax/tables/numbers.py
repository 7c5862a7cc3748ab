"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = frozenset(
    (
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "nan",
        "-nan",
        "null",
        "none",
        "nil",
        "missing",
        "?",
        ".",
        "-",
        "--",
        "–",
        "—",
        "\\n",
    )
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+([{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_SPELLINGS = str.maketrans({"−": "-", "\u200b": "", "\ufeff": ""})


def is_missing(cell: object) -> bool:
    return cell.strip().lower() in MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def to_number(cell: object, decimal: str) -> float | None:
    """A cell's value: NaN if it is missing, and None if it is not a number."""
    if is_missing(cell):
        return np.nan
    if not isinstance(cell, str):
        try:
            return None if isinstance(cell, bool) else float(cell)  # type: ignore[arg-type]
        except TypeError:
            return None
    if set(cell) & set("¹²³"):  # a footnote's mark, which would be normalised into a digit
        return None
    text = unicodedata.normalize("NFKC", cell).translate(_SPELLINGS).strip()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+{decimal}-]", "", text)
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def looks_numeric(cell: object) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return not is_missing(cell) and any(to_number(cell, mark) is not None for mark in ".,")


def to_numbers(column: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's values, and which of its cells are not numbers."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    cells = column.to_numpy(object)
    if decimal == "." and pd.api.types.infer_dtype(cells, skipna=False) == "string":
        try:  # the usual case, quickly
            if "_" not in "".join(cells):
                return cells.astype(float), np.zeros(len(cells), bool)
        except ValueError:
            pass
    values = [to_number(cell, decimal) for cell in cells]
    return np.array(values, float), np.array([value is None for value in values])


def find_decimal(cells: Iterable[object], delimiter: str | None, source: str) -> str:
    """The decimal mark that most cells demand. 1,234 alone demands neither."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell) and not is_missing(cell):
            fitting = [mark for mark in votes if to_number(cell, mark) is not None]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            elif fitting and "," in cell:
                doubtful = cell
    if any(votes.values()) or doubtful is None:
        return max(votes, key=votes.__getitem__)
    if delimiter == ";":  # which files use because their numbers take the comma
        return ","
    raise ValueError(
        f"{source}: the comma in {doubtful.strip()!r} could mark decimals or thousands. "
        "Pass --decimal , or --decimal . to say which mark the decimals have."
    )
