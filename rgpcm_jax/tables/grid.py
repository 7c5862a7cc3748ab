"""All the rows of a text file or a sheet, before it is known which of them are data."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.errors import InputError

Line = tuple[int, list]  # a row's line number in the file, and its cells
Skipped = tuple[range, ...]


class Grid(NamedTuple):
    cells: pd.DataFrame  # the rows that have the usual number of cells
    lines: np.ndarray  # their line numbers in the file
    odd: list[Line]  # the other rows

    def rows(self, part: slice) -> list[Line]:
        cells = self.cells.iloc[part].to_numpy(object).tolist()
        return list(zip(self.lines[part].tolist(), cells, strict=True))

    def without(self, skipped: Iterable[range]) -> "Grid":
        kept = np.ones(len(self.lines), bool)
        odd = self.odd
        for span in skipped:
            kept[slice(*np.searchsorted(self.lines, [span.start, span.stop]))] = False
            odd = [line for line in odd if line[0] not in span]
        return self._keep(kept, odd)

    def without_blank_rows(self) -> "Grid":
        empty = np.ones(len(self.lines), bool)
        for _, column in self.cells.items():
            empty &= blank_cells(column)
            if not empty.any():
                break
        return self._keep(~empty, [line for line in self.odd if filled(line[1])])

    def _keep(self, kept: np.ndarray, odd: list[Line]) -> "Grid":
        at = np.flatnonzero(kept)
        # A slice copies nothing.
        rows = slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] < len(at) else at
        return Grid(self.cells.iloc[rows], self.lines[rows], odd)


def blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def filled(cells: list) -> int:
    return sum(not blank(cell) for cell in cells)


def blank_cells(column: pd.Series) -> np.ndarray:
    if column.dtype == object:
        return np.array([blank(cell) for cell in column], bool)
    return ((column == "") | column.str.isspace()).to_numpy(bool)


def sample_size(width: int) -> int:
    """Return how many rows to inspect cell by cell in a table of this width."""
    return min(200, max(12, 10_000 // max(width, 1)))


def lines_to_skip(text: str | None) -> Skipped:
    """Parse --skip-rows. As in pandas, one number is a count, and a list names lines."""
    spans = []
    for part in [] if text is None else text.split(","):
        match = re.fullmatch(r"\s*(\d{1,12})\s*(?:-\s*(\d{1,12})\s*)?", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InputError(
                "--skip-rows must be a count of lines at the top, such as 2, or line numbers such "
                f"as 42-43 or 1,3, not {text!r}."
            )
        first = min(int(match[1]), 1) if part == text and not match[2] else int(match[1])
        spans.append(range(first, int(match[2] or match[1]) + 1))
    return tuple(spans)
