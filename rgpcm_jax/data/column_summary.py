"""Summarise each column of a table, in blocks of rows."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.errors import InputError, spelled
from rgpcm_jax.machine import on_all_cores


class Columns(NamedTuple):
    """Each column's weighted summary over its observed cells, in the caller's units."""

    observed: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray


def summarise(matrix: Matrix, weights: np.ndarray | None, any_missing: bool) -> Columns:
    """Summarise in two passes. The second maps values into [0, 1], so no square overflows."""
    n, p = matrix.values.shape
    pieces = row_blocks(n, 4 * p)

    def counted(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        # The block is transposed, because NumPy then reduces it several times faster.
        block = np.array(matrix.values[rows].T, np.float64, order="C")
        if weights is None:
            return block, np.ones(block.shape[1])
        positive = weights[rows] > 0
        return block[:, positive], weights[rows][positive]

    def ends(rows: slice) -> list[np.ndarray]:
        block, _ = counted(rows)
        return [end.reduce(block, 1, initial=np.nan) for end in (np.fmin, np.fmax)]

    lows, highs = zip(*on_all_cores(ends, pieces), strict=True)
    low = np.fmin.reduce(lows)
    high = np.fmax.reduce(highs)
    if np.isnan(low).any():
        name = matrix.name(np.isnan(low).argmax())
        raise InputError(f"{spelled('x')} has no observed value in {name}. Drop that column.")
    if (huge := np.maximum(-low, high) > 1e307).any():
        name = matrix.name(huge.argmax())
        raise InputError(f"{spelled('x')} has values too large to subtract in {name}. Rescale it.")

    span = np.where(high > low, high - low, 1)

    def moments(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        block, frequencies = counted(rows)
        block -= low[:, None]
        block /= span[:, None]
        size = np.full(p, frequencies.sum())
        if any_missing:
            missing = np.isnan(block)
            block[missing] = 0
            size = ~missing @ frequencies
        middle = block @ frequencies / np.where(size > 0, size, 1)
        block -= middle[:, None]
        if any_missing:
            block[missing] = 0
        block *= block
        return size, middle, block @ frequencies

    count, mean, squares = np.zeros((3, p))
    for size, middle, own_squares in on_all_cores(moments, pieces):
        # Blocks combine by the rule of Chan, Golub and LeVeque.
        share = size / np.where(count + size > 0, count + size, 1)
        squares += own_squares + count * share * (middle - mean) ** 2
        count += size
        mean += share * (middle - mean)
    sd = span * np.sqrt(squares / np.where(count > 1, count - 1, count))
    return Columns(count, low + span * mean, sd, low, high)
