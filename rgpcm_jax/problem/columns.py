"""Summarise each column, and find a cell so wild that it would drown the others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rgpcm_jax.engine.data import row_blocks
from rgpcm_jax.errors import warn
from rgpcm_jax.problem.matrix import Matrix

# A cell this many interquartile ranges out sets the bounds by itself. At the second figure, the
# other rows lose their digits when the mean is taken off.
WILD, DROWNING = 1e6, 1e13


class Columns(NamedTuple):
    """Each column's weighted summary over its observed cells, in the caller's units."""

    observed: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray


def summarise(matrix: Matrix, weights: np.ndarray | None, has_gaps: bool) -> Columns:
    """Two passes, the second on values mapped into [0, 1] so that no square overflows."""
    n, p = matrix.values.shape

    def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rows in row_blocks(n, 8 * p):
            # Columns first, which NumPy reduces several times faster.
            block = np.array(matrix.values[rows].T, np.float64, order="C")
            if weights is None:
                yield block, np.ones(block.shape[1])
            elif (counted := weights[rows] > 0).any():
                yield block[:, counted], weights[rows][counted]

    low, high = np.full(p, np.nan), np.full(p, np.nan)
    for block, _ in blocks():
        low, high = np.fmin(low, np.fmin.reduce(block, 1)), np.fmax(high, np.fmax.reduce(block, 1))
    if np.isnan(low).any():
        raise ValueError(
            f"x has no observed value in {matrix.name(np.isnan(low).argmax())}. Drop that column."
        )
    if (huge := np.maximum(-low, high) > 1e307).any():
        raise ValueError(
            f"x has values too large to subtract in {matrix.name(huge.argmax())}. Rescale it."
        )

    span = np.where(high > low, high - low, 1)
    count, mean, squares = np.zeros((3, p))
    for block, frequencies in blocks():
        block -= low[:, None]
        block /= span[:, None]
        size = np.full(p, frequencies.sum())
        if has_gaps:
            gaps = np.isnan(block)
            block[gaps], size = 0, ~gaps @ frequencies
        middle = block @ frequencies / np.where(size > 0, size, 1)
        block -= middle[:, None]
        if has_gaps:
            block[gaps] = 0
        # Blocks combine by the rule of Chan, Golub and LeVeque.
        share = size / np.where(count + size > 0, count + size, 1)
        squares += (block * block) @ frequencies + count * share * (middle - mean) ** 2
        count, mean = count + size, mean + share * (middle - mean)
    sd = span * np.sqrt(squares / np.where(count > 1, count - 1, count))
    return Columns(count, low + span * mean, sd, low, high)


def check_wild_cells(matrix: Matrix, columns: Columns, weights: np.ndarray | None) -> None:
    rows = np.arange(len(matrix.values)) if weights is None else np.flatnonzero(weights)
    some = np.sort(matrix.values[rows[:: max(1, len(rows) // 1000)]].astype(float), axis=0)
    places = (np.outer([0.25, 0.5, 0.75], (~np.isnan(some)).sum(0))).astype(int)
    lower, middle, upper = np.take_along_axis(some, places, axis=0)
    with np.errstate(all="ignore"):
        reach = np.maximum(columns.high - middle, middle - columns.low) / (upper - lower)
    j = np.where(upper > lower, reach, 0).argmax()
    if not (upper[j] > lower[j] and reach[j] > WILD):
        return
    i = rows[np.nanargmax(np.abs(matrix.values[rows, j] - middle[j]))]
    found = (
        f"x has {matrix.values[i, j]:.6g} at row {i}, {matrix.name(j)}, where most values lie near "
        f"{middle[j]:.3g}."
    )
    if reach[j] > DROWNING:
        raise ValueError(f"{found} Beside it they would be lost to rounding. Correct or remove it.")
    warn(f"{found} So wild a value can blur the other clusters. Correct or remove it.")
