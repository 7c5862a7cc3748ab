"""What the search asks of any source of starts."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from rgpcm_jax.models import Model


class Recipe(NamedTuple):
    """How a start is drawn, and the regime that schedule="auto" runs it under."""

    init: str
    scaling: str  # the attribute of `Sample` in which distances are measured
    regime: str


class Starts(ABC):
    drawn = False  # by the library, which may then race them
    numbered = False  # whether drawn components must keep their order

    @abstractmethod
    def count(self, g: int) -> int:
        """How many starts there are for `g` components."""

    @abstractmethod
    def recipe(self, i: int) -> Recipe: ...

    @abstractmethod
    def moments(self, g: int, i: int, diagonal: bool, basis: np.ndarray | None = None) -> Any:
        """Those for the first M-step of start i, along `basis` if there is one."""

    def previous(self, params: Any, model: Model) -> Any:
        """The parameters that the first M-step goes on from, given the usual ones."""
        return params
