"""The box on which the noise component is uniform."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.engine.data import Data, row_blocks
from rgpcm_jax.problem.columns import Columns


class Box(NamedTuple):
    ranges: np.ndarray  # of the columns
    frame: np.ndarray | None  # a corner and then the p edges, unless the box lies along the columns

    @property
    def log_ranges(self) -> np.ndarray:
        """A share of the log-volume for each column, to leave out where that column is missing."""
        logs = np.log(self.ranges)
        if self.frame is None:
            return logs
        return logs - logs.mean() + np.log(np.linalg.norm(self.frame[1:], axis=1)).mean()


def smallest_box(data: Data, columns: Columns) -> Box:
    """The smaller of the boxes along the columns and along the principal axes.

    Rows with gaps need the first, whose margins are boxes too.
    """
    upright = Box((columns.high - columns.low) / data.unit, None)
    if data.n_gaps or not 1 < data.p < data.n:
        return upright
    squares = np.zeros((data.p, data.p))
    for rows in row_blocks(data.n, data.p):
        weighted = data.values(rows) * np.sqrt(data.frequencies(rows))[:, None]
        squares += weighted.T @ weighted
    axes = np.linalg.eigh(squares)[1]
    low, high = np.zeros((2, data.p))  # the rows are centred, so the box holds the origin
    for rows in row_blocks(data.n, data.p):
        turned = data.values(rows) @ axes
        low, high = np.minimum(low, turned.min(0)), np.maximum(high, turned.max(0))
    # Collinear columns leave a side of rounding errors, in which noise would be densest of all.
    if ((high - low) < 1e-5 * (upright.ranges @ np.abs(axes))).any():
        return upright
    tilted = Box(upright.ranges, np.vstack([axes @ low, (axes * (high - low)).T]))
    return tilted if tilted.log_ranges.sum() < upright.log_ranges.sum() - 1e-9 else upright
