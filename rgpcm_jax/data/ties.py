"""Treat tied values as intervals, since a density can peak on a tie where no cluster is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd


class Levels(NamedTuple):
    """The tied values of one column, in increasing order."""

    value: np.ndarray
    start: np.ndarray  # any number from `start` to `stop` is read as the value,
    stop: np.ndarray
    lower: np.ndarray  # which stands for the interval from `lower` to `upper`
    upper: np.ndarray
    heaping: np.ndarray  # for a heap, the share of the interval's cells that are rounded to it

    def find(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each number's level, and a mask of the numbers that have one."""
        level = np.minimum(np.searchsorted(self.stop, x), len(self.stop) - 1)
        return level, (self.start[level] <= x) & (x <= self.stop[level])


@dataclass(frozen=True, eq=False)
class Ties:
    """Each column's kind, and the values that stand for intervals. False if there are none."""

    kinds: tuple[str, ...]
    table: np.ndarray  # a row for each level: its column, and then the fields of `Levels`

    @classmethod
    def none(cls, p: int) -> Self:
        return cls(("continuous",) * p, np.empty((0, 1 + len(Levels._fields))))

    def __bool__(self) -> bool:
        return len(self.table) > 0

    def __iter__(self) -> Iterator[tuple[int, Levels]]:
        return ((j, Levels(*self.table[self.table[:, 0] == j, 1:].T)) for j in self.columns)

    @cached_property
    def columns(self) -> np.ndarray:
        """The columns with ties, in the order in which the E-step takes their intervals."""
        return pd.unique(self.table[:, 0]).astype(int)

    @cached_property
    def hurdles(self) -> np.ndarray:
        """The rows of the table whose value stands apart from its column, as zeros often do.

        Such a cell has no place on the column's scale. Each component has its own share of them.
        """
        levels = Levels(*self.table[:, 1:].T)
        return self.table[np.isinf(levels.lower) & np.isinf(levels.upper) & (levels.heaping > 0)]

    def with_hurdles(self, x: np.ndarray, codes: np.ndarray | None) -> np.ndarray | None:
        """Append to the codes a column for each hurdle, which is 1 where `x` has its value."""
        if not len(self.hurdles):
            return codes
        cells = x[:, self.hurdles[:, 0].astype(int)]
        levels = Levels(*self.hurdles[:, 1:].T)
        at = (levels.start <= cells) & (cells <= levels.stop)
        codes = np.empty((len(x), 0), np.int8) if codes is None else codes
        missing = np.nan if codes.dtype.kind == "f" else -1
        return np.hstack([codes, np.where(np.isnan(cells), missing, at).astype(codes.dtype)])

    def intervals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval ends of cells (…, p): infinite if missing, and both 0 if exact."""
        upper = np.where(np.isnan(x), np.inf, np.zeros_like(x))
        lower = -upper
        for j, levels in self:
            level, tied = levels.find(x[..., j])
            np.copyto(lower[..., j], levels.lower[level], where=tied)
            np.copyto(upper[..., j], levels.upper[level], where=tied)
        return lower, upper

    def recorded(
        self, x: np.ndarray, rng: np.random.Generator | None = None, at: np.ndarray | None = None
    ) -> np.ndarray:
        """Tie exact rows (n, p) like the real ones. Heaps need `rng`, and hurdles `at`."""
        x = x.copy()
        hurdles = dict(zip(self.hurdles[:, 0], () if at is None else at.T, strict=False))
        for j, levels in self:
            column = x[:, j]
            for k in np.flatnonzero(levels.heaping) if rng else ():
                within = (levels.lower[k] < column) & (column <= levels.upper[k])
                moved = hurdles[j] > 0 if j in hurdles else rng.random(len(x)) < levels.heaping[k]  # type: ignore[union-attr]
                column[within & moved] = levels.value[k]
            level, tied = levels.find(column)
            np.copyto(column, levels.value[level], where=tied)
        return x

    def mapped(self, convert: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Change the units of the ties. `convert` takes rows, and increases in each column."""
        table = self.table.copy()
        cell = (np.arange(len(self.table)), self.table[:, 0].astype(int))
        for field in table.T[1:-1]:
            rows = np.zeros((len(table), len(self.kinds)))
            finite = np.isfinite(field)
            rows[cell] = np.where(finite, field, 0)
            np.copyto(field, convert(rows)[cell], where=finite)
        return replace(self, table=table)
