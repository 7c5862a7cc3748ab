"""Record the levels or the distribution of each column that is not Gaussian."""

import unicodedata
from collections import Counter
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.distribution import Distribution

Level = str | int | float | bool

OTHER = "(other)"  # the level that stands for those of a single row


class Assignment(NamedTuple):
    """A distribution and the columns that follow it."""

    distribution: Distribution
    columns: tuple[int, ...]
    independent: bool = False  # True if the density is a product over the columns
    whole: bool = False  # True if all the fitted values were whole numbers


@dataclass(frozen=True)
class Categories:
    """How each column of the caller's table is modelled, in the table's order."""

    names: tuple[str, ...] | None
    levels: tuple[tuple[Level, ...] | None, ...]  # None if Gaussian; empty if assigned or left out
    assignments: tuple[Assignment, ...] = ()
    binary: tuple[int, ...] = ()  # numeric columns with two values, fitted as categories

    @property
    def numeric(self) -> list[int]:
        return [j for j, levels in enumerate(self.levels) if levels is None]

    @property
    def categorical(self) -> dict[int, tuple[Level, ...]]:
        return {j: levels for j, levels in enumerate(self.levels) if levels}

    @property
    def assigned(self) -> dict[int, str]:
        """The name of the distribution of each column that has one."""
        return {j: own.distribution.name for own in self.assignments for j in own.columns}

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.categorical.values()))

    @property
    def used(self) -> list[int]:
        """The fitted columns in the order of the blocks: Gaussian, assigned, categorical."""
        return [*self.numeric, *self.assigned, *self.categorical]

    def label(self, j: int) -> str | int:
        return j if self.names is None else self.names[j]

    @property
    def index(self) -> pd.MultiIndex:
        pairs = [(self.label(j), level) for j, own in self.categorical.items() for level in own]
        return pd.MultiIndex.from_tuples(pairs, names=["column", "level"])

    @property
    def has_text(self) -> bool:
        """False if every column can be given as a number."""
        return any(j not in self.binary for j in self.categorical)

    def frame(self, cells: np.ndarray) -> pd.DataFrame:
        """Rebuild the caller's table from numbers and codes. Unnamed columns stay in place."""
        columns: dict[int, object] = dict.fromkeys(() if self.names else range(len(self.levels)))
        for j, column in zip(self.used, cells.T, strict=False):
            levels = self.levels[j]
            columns[j] = pd.Categorical.from_codes(column.astype(int), levels) if levels else column
        return pd.DataFrame({self.label(j): columns[j] for j in sorted(columns)})


def as_level(value: object) -> Level:
    """Convert a value to a type that a saved model can hold, falling back on its text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real) and np.isfinite(number := float(value)):
        return int(value) if number.is_integer() else number  # type: ignore[call-overload]
    return str(value)


def is_dictionary(column: pd.Series) -> bool:
    """True if the column has Arrow's type for categories."""
    return hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type")


def fold(level: object) -> str:
    """Normalise case, spaces and Unicode, which has several codes for some letters."""
    return " ".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()


def factorise(column: pd.Series) -> tuple[np.ndarray, list[Level]]:
    """Return codes and the levels that occur, sorted unless the column is a Categorical."""
    try:
        codes, uniques = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {column.name!r} holds lists or other nested values. Drop it, or split it up."
        ) from None
    present = [as_level(value) for value in uniques]
    levels = [level for level in {str(v): v for v in present}.values() if str(level).strip()]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        levels.sort(key=lambda level: (isinstance(level, str), level))
    return recode(codes, present, levels), levels


def recode(codes: np.ndarray, old: list[Level], new: "list[Level] | tuple") -> np.ndarray:
    """Convert codes to the `new` levels. An absent one becomes `OTHER` if that is there, or −1."""
    places = level_places(old, new)
    if OTHER in new:
        places = [
            new.index(OTHER) if k < 0 and str(v).strip() else k
            for k, v in zip(places, old, strict=True)
        ]
    return np.array([*places, -1], np.min_scalar_type(-len(new) - 1))[codes]


def level_places(old: list[Level], new: "list[Level] | tuple") -> list[int]:
    """Find each old level among the new, or give −1. 1, 1.0 and "1" are equal.

    Failing an exact match, case and spaces are ignored.
    """
    exact = {str(level): k for k, level in enumerate(new)}
    places = [exact.get(str(level), -1) for level in old]
    if -1 not in places:
        return places
    folded = {fold(level): k for k, level in enumerate(new)}
    return [folded.get(fold(v), -1) if k < 0 else k for k, v in zip(places, old, strict=True)]


def tidied(levels: list[Level], counts: np.ndarray) -> list[Level]:
    """Keep the commonest spelling of each level, and pool the words that only one row has."""
    totals: Counter[str] = Counter()
    usual: dict[str, Level] = {}
    for k in np.argsort(-counts, kind="stable"):
        totals[fold(levels[k])] += counts[k]
        usual.setdefault(fold(levels[k]), levels[k])
    distinct = [level for level in levels if usual[fold(level)] == level]
    shared = [level for level in distinct if totals[fold(level)] > 1 or not isinstance(level, str)]
    return shared + ([OTHER] if len(shared) < len(distinct) and OTHER not in shared else [])
