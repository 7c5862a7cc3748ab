"""The result of `select_many`."""

from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np
import pandas as pd

from rgpcm_jax.errors import FitError
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.grid import Fits
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.results.summary import Part


class Selections(Sequence[Selection]):
    """A sequence with a `Selection` for each data set given to `select_many`.

    Attributes:
        errors: The error message of each data set that failed, by position. Asking for its `best`
            raises a `FitError`.
    """

    def __init__(self, found: list[Selection | Exception], criterion: str) -> None:
        self.errors = {k: str(own) for k, own in enumerate(found) if isinstance(own, Exception)}
        keys = (each._fits.keys for each in found if isinstance(each, Selection))
        like = next(keys, [("", 0, "", None)])
        self._each = [
            each if isinstance(each, Selection) else _Failed(like, criterion, k, each)
            for k, each in enumerate(found)
        ]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The sets' tables, one under another, with each set's position in the column `data`.

        The rows of a set that failed have the status "failed".
        """
        tables = [own._fits.table() for own in self._each]
        positions = np.repeat(np.arange(len(tables)), [len(own["model"]) for own in tables])
        columns = {name: np.concatenate([own[name] for own in tables]) for name in tables[0]}
        return pd.DataFrame({"data": positions, **columns})

    @overload
    def __getitem__(self, index: int) -> Selection: ...
    @overload
    def __getitem__(self, index: slice) -> list[Selection]: ...
    def __getitem__(self, index: int | slice) -> Selection | list[Selection]:
        return self._each[index]

    def __len__(self) -> int:
        return len(self._each)

    def __repr__(self) -> str:
        return f"Selections({len(self)} data sets, of which {len(self.errors)} failed)"


class _Failed(Selection):
    def __init__(self, keys: list, criterion: str, k: int, cause: Exception) -> None:
        zeros = [0] * len(keys)
        super().__init__(Fits.of(keys, ["failed"] * len(keys), zeros, zeros), criterion)
        self._error = f"Data set {k} has no fit. {cause}"

    @property
    def best(self) -> Fit:  # type: ignore[override]
        raise FitError(self._error)

    def _report(self) -> list[Part]:
        return [self._error]

    def __repr__(self) -> str:
        return f"Selection(failed: {self._error})"
