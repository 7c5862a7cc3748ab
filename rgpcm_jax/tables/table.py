"""A file's rows, as they were written."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    cells: pd.DataFrame  # text or typed values, under trimmed and unique names
    header: list[str] | None  # as it was written
    lines: np.ndarray | None = None  # each row's line in the file
    delimiter: str | None = None
    decimal: str = "."
    encoding: str = "utf-8"
    notes: list[str] = field(default_factory=list)  # what was assumed, for the user to check

    def place(self, row: int, column: str) -> str:
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"row {row + 1}{line}, column {column!r}"

    def require(self, name: str, flag: str) -> str:
        """The column that a flag names."""
        names = list(self.cells)
        alike = [other for other in names if other.casefold() == name.strip().casefold()]
        if name in names or len(alike) == 1:
            return name if name in names else alike[0]
        listed = ", ".join(map(repr, names[:40])) + (", ..." if len(names) > 40 else "")
        raise ValueError(f"{flag}: {self.source} has no column {name!r}. It has {listed}.")


def column_names(header: list[str] | None, width: int) -> list[str]:
    """Trim the names, number the absent ones, and tell repeated ones apart."""
    names: dict[str, None] = {}
    for j in range(width):
        name = f"x{j + 1}" if header is None else header[j].strip() or f"Unnamed: {j}"
        while name in names:
            name += f".{j + 1}"
        names[name] = None
    return list(names)
