"""The box over which the noise component spreads its outliers evenly."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.data.column_summary import Columns
from rgpcm_jax.engine.data import Data

BOX_STEPS = 64


class Box(NamedTuple):
    ranges: np.ndarray  # the range of each column
    frame: np.ndarray | None  # a corner and then the p edges, unless the box lies along the columns

    @property
    def log_ranges(self) -> np.ndarray:
        """Each column's share of the log-volume, which is omitted where its cell is missing."""
        logs = np.log(self.ranges)
        if self.frame is None:
            return logs
        return logs - logs.mean() + np.log(np.linalg.norm(self.frame[1:], axis=1)).mean()


def corners_to_store(columns: Columns) -> np.ndarray:
    """Return the bounding box, moved a little so that no corner is the value of one row.

    Its ranges are kept, since they give the noise its density.
    """
    ranges = columns.high - columns.low
    below = np.ceil(BOX_STEPS * (columns.mean - columns.low) / ranges) / BOX_STEPS
    return columns.mean + ranges * np.array([-below, 1 - below])


def smallest_box(data: Data, columns: Columns) -> Box:
    """Return the smaller of the bounding boxes along the columns and along the principal axes.

    Rows with missing values need the box along the columns, whose margins are boxes too.
    """
    upright = Box((columns.high - columns.low) / data.unit, None)
    if data.max_missing or not 1 < data.p < data.n:
        return upright
    squares = np.zeros((data.p, data.p))
    for rows in row_blocks(data.n, data.p):
        weighted = data.values(rows) * np.sqrt(data.frequencies(rows))[:, None]
        squares += weighted.T @ weighted
    basis = np.linalg.eigh(squares)[1]
    low, high = np.zeros((2, data.p))  # the rows are centred, so the box holds the origin
    for rows in row_blocks(data.n, data.p):
        rotated = data.values(rows) @ basis
        low = np.minimum(low, rotated.min(0))
        high = np.maximum(high, rotated.max(0))
    # Collinear columns give a side as thin as rounding error, where noise would be densest of all.
    if ((high - low) < 1e-5 * (upright.ranges @ np.abs(basis))).any():
        return upright
    tilted = Box(upright.ranges, np.vstack([basis @ low, (basis * (high - low)).T]))
    return tilted if tilted.log_ranges.sum() < upright.log_ranges.sum() - 1e-9 else upright
