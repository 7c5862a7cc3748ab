"""Which of the caller's columns are not Gaussian: their levels, or their distributions."""

import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.data.distributions import Distribution

Level = str | int | float | bool


class Assignment(NamedTuple):
    """The columns that have one distribution."""

    distribution: Distribution
    columns: tuple[int, ...]
    independent: bool = False  # True if it is a product over the columns
    whole: bool = False  # True if all the fitted values were whole numbers


@dataclass(frozen=True)
class Categories:
    """An entry for every column of the caller's table, in its order."""

    names: tuple[str, ...] | None
    levels: tuple[tuple[Level, ...] | None, ...]  # None if Gaussian, and else any that it has
    assignments: tuple[Assignment, ...] = ()
    binary: tuple[int, ...] = ()  # columns of two numbers, which are fitted as categories

    @property
    def numeric(self) -> list[int]:
        return [j for j, own in enumerate(self.levels) if own is None]

    @property
    def categorical(self) -> dict[int, tuple[Level, ...]]:
        return {j: own for j, own in enumerate(self.levels) if own}

    @property
    def assigned(self) -> dict[int, str]:
        """The name of the distribution of each column that has one."""
        return {j: own.distribution.name for own in self.assignments for j in own.columns}

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.categorical.values()))

    @property
    def used(self) -> list[int]:
        """The columns as the blocks hold them: Gaussian first, and categorical last."""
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
        """The caller's table, from numbers and codes. Unnamed columns keep their places."""
        columns: dict[int, object] = dict.fromkeys(() if self.names else range(len(self.levels)))
        for j, column in zip(self.used, cells.T, strict=False):
            own = self.levels[j]
            columns[j] = pd.Categorical.from_codes(column.astype(int), own) if own else column
        return pd.DataFrame({self.label(j): columns[j] for j in sorted(columns)})


def as_level(value: object) -> Level:
    """What a saved model can hold. Other values go by their text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real) and np.isfinite(number := float(value)):
        return int(value) if number.is_integer() else number  # type: ignore[call-overload]
    return str(value)


def is_dictionary(column: pd.Series) -> bool:
    """True if it has Arrow's type for categories."""
    return hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type")


def fold(level: object) -> str:
    """Unicode has several codes for what looks like one letter, as for an accent or full width."""
    return " ".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()


def factorise(column: pd.Series) -> tuple[np.ndarray, list[Level]]:
    """Codes and the levels that occur: in a category column's own order, or else sorted."""
    try:
        codes, found = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {column.name!r} holds lists or the like. Drop it, or make a column of each."
        ) from None
    met = [as_level(value) for value in found]
    levels = [level for level in {str(own): own for own in met}.values() if str(level).strip()]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        levels.sort(key=lambda level: (isinstance(level, str), level))
    return recode(codes, met, levels), levels


def recode(codes: np.ndarray, old: list[Level], new: "list[Level] | tuple") -> np.ndarray:
    """Codes into other levels, and −1 where those lack one. 1, 1.0 and "1" are the same."""
    places = {str(level): k for k, level in enumerate(new)}
    table = [*(places.get(str(level), -1) for level in old), -1]
    return np.array(table, np.min_scalar_type(-len(new) - 1))[codes]
