"""Turn a chunk of numeric columns into the cells that the Gaussian kernel takes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.kernels.gaussian.types import Cells, Intervals


@dataclass(frozen=True)
class Encode:
    p: int  # the block's columns, which come first
    max_missing: int = 0
    span: Span | None = None
    width: int | None = None  # with the blank columns
    ties: Ties | None = None
    squares: Literal["diagonal", "full"] | None = None
    reach: float = np.inf  # larger rows are shrunk to this, or squared distances would overflow

    def __call__(self, x: np.ndarray, weights: np.ndarray) -> Cells[np.ndarray]:
        x = x[..., : self.p, :]
        p = self.width or self.p
        missing_at = squares = outside = intervals = None
        if self.ties is not None:
            x, intervals = self._intervals(x, self.ties)
        if blanks := p - x.shape[-2]:
            x = np.concatenate([np.zeros((*x.shape[:-2], blanks, x.shape[-1]), x.dtype), x], -2)
        if self.max_missing and intervals is None:
            missing = np.isnan(x)
            slots = min(p, 1 << (self.max_missing - 1).bit_length())
            first = np.argsort(~missing, axis=-2, kind="stable")[..., :slots, :]
            unused = p + np.arange(slots)[:, None]
            missing_at = np.where(np.take_along_axis(missing, first, -2), first, unused)
            missing_at = missing_at.astype(np.int32)
            x = np.where(missing, 0, x)
        if self.reach < np.inf and not -self.reach <= x.min() <= x.max() <= self.reach:
            x = np.nan_to_num(x)
            x = x / np.maximum(np.abs(x).max(-2, keepdims=True), self.reach) * self.reach
        if self.span is not None:
            x, outside = self.span.project(x)
        if self.squares:
            weighted = x * weights[..., None, :]
            squares = weighted @ x.mT if self.squares == "full" else (weighted * x).sum(-1)
        return Cells(x, missing_at, squares, outside, intervals)

    def _intervals(self, x: np.ndarray, ties: Ties) -> tuple[np.ndarray, Intervals[np.ndarray]]:
        """Split the exact cells from the intervals. A padded program has room for every column."""
        *chunks, p, n = x.shape
        lower, upper = (end.mT for end in ties.intervals(x.mT))
        may_be_missing = np.arange(p if self.max_missing else 0)
        others = np.setdiff1d(may_be_missing, ties.columns)
        inexact = np.append(ties.columns, others)
        k = self.width or len(inexact)
        count = len(inexact)
        ends = np.zeros((2, *chunks, k, n), x.dtype)
        columns = np.zeros((*chunks, k), np.int32)
        ends[..., :count, :] = lower[..., inexact, :], upper[..., inexact, :]
        columns[..., :count] = inexact + (self.width or p) - p
        used = np.full(chunks, count, np.int32)
        return np.where(lower < upper, 0, x), Intervals(ends[0], ends[1], columns, used)
