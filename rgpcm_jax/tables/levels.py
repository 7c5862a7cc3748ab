"""Read a column as categories."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Level, as_level, fold
from rgpcm_jax.data.coding import why_unusable
from rgpcm_jax.data.reading import NO_CODES
from rgpcm_jax.data.scales import common_scale
from rgpcm_jax.tables.spelling import is_missing, to_number
from rgpcm_jax.tables.table import Table

# These words mean a missing value among numbers, but are real answers among categories.
ANSWERS = ("none", "nil")


class Levels(NamedTuple):
    values: pd.Categorical
    merged: list[str]  # spellings that were read as another
    missing: list[str]  # words that were read as missing


def read_levels(table: Table, name: str) -> Levels:
    """Read categories. Spellings that differ only in case or spaces merge into the commonest."""
    codes, cells = pd.factorize(table.cells[name])
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    read = [_level(table, name, cell) for cell in cells]
    labels = table.labels.get(name, {})
    usual = dict[str, int]()
    merged = []
    for k in (k for k in np.argsort(-counts, kind="stable") if read[k] is not None):
        first = usual.setdefault(fold(labels.get(read[k], read[k])), k)
        if isinstance(read[k], str) and first != k:
            merged.append(f"{cells[k]!r} as {read[first]!r}")
    order = sorted(usual, key=lambda key: (isinstance(read[usual[key]], str), read[usual[key]]))
    if len(order) > 2 and (scale := common_scale(order)):
        order.sort(key=lambda key: scale[1].get(key, np.inf))  # type: ignore[union-attr]
    levels = [labels.get(level, level) for level in (read[usual[key]] for key in order)]
    places = {key: k for k, key in enumerate(order)}
    new = [-1 if value is None else places[fold(labels.get(value, value))] for value in read]
    declared = table.codes.get(name, NO_CODES).words
    lost = {str(c).strip() for c, value in zip(cells, read, strict=True) if value is None}
    missing = sorted(word for word in lost - declared if re.search(r"[^\W\d]", word))
    return Levels(pd.Categorical.from_codes(np.array([*new, -1])[codes], levels), merged, missing)


def is_nominal(table: Table, name: str) -> bool:
    """True if the file declares a numeric column nominal, or labels every value with no order."""
    if name not in table.labels and name not in table.nominal:
        return False
    values = set(pd.Series(table.numbers(name).values).dropna().unique().tolist())
    if name in table.nominal and not why_unusable(len(values), len(table.cells)):
        return all(float(value).is_integer() for value in values)
    unordered = name not in table.ordered or len(values) == 2
    return unordered and values <= set(table.labels.get(name, ()))


def is_rating(table: Table, name: str) -> bool:
    """True if the column's words belong to a common rating scale, such as disagree to agree."""
    if name in table.left_out or not table.is_text(name) or table.cells[name][:200].nunique() > 30:
        return False
    return common_scale(read_levels(table, name).values.categories) is not None


def respelt(table: Table, column: pd.Series, known: Iterable[Level]) -> pd.Series:
    """Respell a column's levels as a model knows them. The model may know a label by its code."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    spelling = {fold(level): level for level in known}
    for code, label in table.labels.get(str(column.name), {}).items():
        spelling.setdefault(fold(label), spelling.get(fold(code), label))
    exact = set(known)

    def as_known(level: Level) -> Level:
        """Match a level. Older models store 1.10 as 1.1, and merge codes that share a label."""
        number = to_number(level, table.decimal)
        bare = re.sub(r" \(-?\d+\)$", "", str(level))
        forms = map(fold, (level, bare if number is None else as_level(number)))
        matches = (spelling[form] for form in forms if form in spelling)
        return level if level in exact else next(matches, level)

    return column.map(as_known, "ignore")


def _level(table: Table, name: str, cell: object) -> Level | None:
    codes = table.codes.get(name, NO_CODES)
    text = str(cell).strip()
    if text in table.kept:
        return text
    if text in codes.words or (is_missing(cell) and text.lower() not in ANSWERS):
        return None
    number = to_number(cell, table.decimal)
    if number is None or not abs(number) < 2**53:
        return text
    if codes.cover(np.array([number]))[0]:
        return None
    # As codes, 1.10 is not 1.1, and 01 is not 1. But many programs write 1 as 1.0.
    padded = isinstance(cell, str) and re.fullmatch(r"0\d+|\d+[.,]\d*[1-9]0+", text)
    return text if padded else as_level(number)
