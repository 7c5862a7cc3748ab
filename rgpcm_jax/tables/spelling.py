"""Read one cell as people write it: a number, a number with a unit, a limit, or a missing value."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!"),
    *("none", "nil", "missing", "?", ".", "-", "--", "–", "—", "\\n"),
}
CURRENCY = re.compile(
    r"[A-Z]{0,2}[$¢£¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL"
    r"|kr\.?|Rs\.?|zł|Kč"
)
_UNIT = (
    r"[kcdmμunpMG]?(?:g|m|s|l|L|mol|M|Hz|Pa|W|Wh|V|A|J|N|B|Eq|I?U|cal|bar)[23]?"
    r"|%|‰|° ?[CF]?|K|t|h|hrs?|min|sec|d|yrs?|in|ft|mi|lbs?|oz|ha|mph|kph|bpm|rpm|pp[mb]|psi|dB"
    r"|mmHg|px|deg|(?:year|month|week|day|hour|minute|second)s?"
)
KNOWN_UNIT = re.compile(rf"(?:{_UNIT}|{CURRENCY.pattern})(?:/\w+)*")
LIMIT = re.compile(r"\s*(?:[<>≤≥＜＞]=?\s*(?:[-+]?[.,]?\d|(?i:l?lo[dq]|m?dl))).*", re.DOTALL)

PLAIN = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")  # the usual cell, which needs no closer look

_GROUPED = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}(?<![{mark}]...))"
        rf"([{mark}]\d*)?"
    )
    for mark, group in (".,", ",.")
}
_WITH_UNIT = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{CURRENCY.pattern}|%)? ?"
    r"(?P<number>[+-]?[.,]?\d(?:[\d.,'’ ]*\d)?(?:[eE][+-]?\d+)?)(?P<minus>-?)(?P<space> *)"
    rf"(?P<after>{CURRENCY.pattern}|° [CF]|(?:[^\W\d_]|[%‰°])[\w%/^.]{{0,14}})?"
)
_BRACKETED = re.compile(r"([^\d()-]*)\(([^()-]*\d[^()-]*)\)([^\d()]*)")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\u200b": "", "\ufeff": ""})
_FOOTNOTE = re.compile(r"(?<![^\W\d_²³¹⁰⁴-⁹])[¹²³⁰⁴-⁹]")  # but m² is a unit


class Quantity(NamedTuple):
    value: float
    unit: str = ""
    sure: bool = True  # false if the unit may be just the end of a name, such as 12B
    accounting: bool = False  # a negative written as (5) or 5-


def is_missing(cell: object) -> bool:
    return cell.strip().lower() in MISSING if isinstance(cell, str) else pd.isna(cell) is True


def to_number(cell: object, decimal: str) -> float | None:
    """Return a cell's value: NaN if it is missing, and None if it is not a bare number."""
    if is_missing(cell):
        return np.nan
    if not isinstance(cell, str):
        try:
            return None if isinstance(cell, bool) else float(cell)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None
    text = _normalised(cell)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+{decimal}-]", "", text)
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def to_quantity(cell: object, decimal: str) -> Quantity | None:
    """Read a cell as `to_number` does, but also accept $1,408, 28.6%, 12 kg and (0.87)."""
    if (value := to_number(cell, decimal)) is not None:
        return Quantity(value)
    if not isinstance(cell, str):
        return None
    text = _normalised(cell)
    if bracketed := _BRACKETED.fullmatch(text):
        text = "".join(bracketed.groups()).strip()
    match = _WITH_UNIT.fullmatch(text)
    if not match or (value := to_number(match["number"], decimal)) is None:
        return None
    signs = [bool(bracketed), match["sign"] == "-", bool(match["minus"])]
    if sum(signs) + (value < 0) > 1:
        return None
    after = match["after"] or ""
    if KNOWN_UNIT.fullmatch(after):
        sure = bool(match["space"]) or not (len(after) == 1 and after.isupper())
    else:
        sure = not after or (bool(match["space"]) and after.islower())
    unit = (match["before"] or "") + (after.removesuffix("s") if len(after) > 2 else after)
    accounting = signs[0] or signs[2]
    return Quantity(-value if any(signs) else value, unit, sure or value % 1 != 0, accounting)


def unit_of(cell: object) -> str | None:
    """Return a cell's unit under either decimal mark: "" for a bare number, None for no number."""
    if isinstance(cell, str) and PLAIN.fullmatch(cell):
        return ""
    read = None if is_missing(cell) else to_quantity(cell, ".") or to_quantity(cell, ",")
    return read.unit if read and read.sure else None


def _normalised(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    # A footnote's mark would be normalised into a digit.
    return unicodedata.normalize("NFKC", _FOOTNOTE.sub("*", cell)).translate(_SPELLINGS).strip()
