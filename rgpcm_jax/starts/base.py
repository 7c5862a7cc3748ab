"""What the search asks of any source of starts, and how memberships become statistics."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rgpcm_jax.em.block import Piece, Specification
from rgpcm_jax.em.types import Statistics
from rgpcm_jax.engine.data import Data, row_blocks, stack
from rgpcm_jax.engine.runs import Start, start_from

# A start that gives the noise component no rows still gives it this share, or it could never grow.
NOISE_SHARE = 0.05


class Recipe(NamedTuple):
    """How a start is drawn, and the regime that schedule="auto" runs it under."""

    init: str
    scaling: str = "raw"  # the attribute of `Sample` in which distances are measured
    regime: str = "none"


class Starts(ABC):
    drawn = False  # by the library, which may then race them
    numbered = False  # whether drawn components must keep their order

    @abstractmethod
    def count(self, g: int) -> int:
        """How many starts there are for `g` components."""

    @abstractmethod
    def recipe(self, i: int) -> Recipe: ...

    @abstractmethod
    def statistics(self, spec: Specification, g: int, i: int) -> Statistics[np.ndarray]:
        """Those for the first M-step of start i."""

    def start(self, spec: Specification, g: int, numbers: list[int]) -> Start:
        return start_from(spec, stack([self.statistics(spec, g, i) for i in numbers]))


def one_hot(labels: np.ndarray, g: int) -> np.ndarray:
    """(…, G, n) from labels (…, n), of which −1 is in no component."""
    return labels[..., None, :] == np.arange(g)[:, None]


def statistics_of(
    spec: Specification, data: Data, members: np.ndarray, g: int
) -> Statistics[np.ndarray]:
    """From labels (n,) or responsibilities (n, G). What they leave over is the noise's."""

    def pieces() -> Iterator[Piece]:
        for rows in row_blocks(data.n, 4 * data.width - 3 * data.p + g):
            z = one_hot(members[rows], g) if members.ndim == 1 else members[rows, :g].T
            if data.known is not None:
                z = np.where(data.known[rows] >= 0, one_hot(data.known[rows], g), z)
            yield data.cells(rows), z * data.frequencies(rows)

    found = Statistics(None, tuple(block.first_statistics(pieces()) for block in spec.blocks))
    if not spec.noise:
        return found
    left, total = data.total_weight - found.counts.sum(), data.total_weight
    return found._replace(
        noise_count=np.array(left if left > 1e-6 * total else NOISE_SHARE * total)
    )
