"""Read a column as categories."""

import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.problem.categories import Level, as_level
from rgpcm_jax.tables.numbers import NO_CODES
from rgpcm_jax.tables.spelling import is_missing, to_number
from rgpcm_jax.tables.table import Table

# Among numbers these mean a gap. Among categories they are answers.
ANSWERS = ("none", "nil")


class Levels(NamedTuple):
    values: pd.Categorical
    merged: list[str]  # spellings that were read as another


def read_levels(table: Table, name: str) -> Levels:
    """Spellings that differ only in case or spaces are one level, written as most cells have it."""
    codes, cells = pd.factorize(table.cells[name])
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    read = [_level(table, name, cell) for cell in cells]
    labels, usual, merged = table.labels.get(name, {}), dict[str, int](), []
    for k in (k for k in np.argsort(-counts, kind="stable") if read[k] is not None):
        first = usual.setdefault(fold(labels.get(read[k], read[k])), k)
        if isinstance(read[k], str) and first != k:
            merged.append(f"{cells[k]!r} as {read[first]!r}")
    order = sorted(usual, key=lambda key: (isinstance(own := read[usual[key]], str), own))
    levels = [labels.get(level, level) for level in (read[usual[key]] for key in order)]
    places = {key: k for k, key in enumerate(order)}
    new = [-1 if own is None else places[fold(labels.get(own, own))] for own in read]
    return Levels(pd.Categorical.from_codes(np.array([*new, -1])[codes], levels), merged)


def is_nominal(table: Table, name: str) -> bool:
    """Whether all the numbers have value labels, and the file does not call them ordered."""
    if name not in table.labels:
        return False
    values = set(pd.Series(table.numbers(name).values).dropna().unique().tolist())
    return values <= set(table.labels[name]) and (name not in table.ordered or len(values) == 2)


def respelt(table: Table, column: pd.Series, known: Iterable[Level]) -> pd.Series:
    """A column with its levels as a model spells them. The model may know a label by its code."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    spelling = {fold(level): level for level in known}
    for code, label in table.labels.get(str(column.name), {}).items():
        spelling.setdefault(fold(label), spelling.get(fold(code), label))
    exact = set(known)
    return column.map(lambda own: own if own in exact else spelling.get(fold(own), own), "ignore")


def fold(level: object) -> str:
    """Unicode has several codes for what looks like one letter, as for an accent or full width."""
    return " ".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()


def _level(table: Table, name: str, cell: object) -> Level | None:
    codes, text = table.codes.get(name, NO_CODES), str(cell).strip()
    if text in codes.words or (is_missing(cell) and text.lower() not in ANSWERS):
        return None
    number = to_number(cell, table.decimal)
    if number is None or not abs(number) < 2**53:
        return text
    return None if codes.cover(np.array([number]))[0] else as_level(number)
