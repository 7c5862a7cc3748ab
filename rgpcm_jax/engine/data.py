"""The data, centred, scaled and cut into padded chunks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, Generic, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from rgpcm_jax.arrays import Index, row_blocks, take
from rgpcm_jax.engine.block import Encoder
from rgpcm_jax.kernels.block import A
from rgpcm_jax.kernels.estep import pick
from rgpcm_jax.kernels.mixture import Rows
from rgpcm_jax.machine import on_all_cores


class Chunks(NamedTuple, Generic[A]):
    """`Rows` with a first axis of chunks. Where there are views, `weights` has an axis of those."""

    cells: tuple[object, ...]
    weights: A
    known: A | None = None
    log_noise: A | None = None
    by_view: tuple = ()  # `cells` and `log_noise`, where each view has its own

    def rows(self: Any, view: Array | None, k: Array) -> Rows:
        """Pick chunk `k`, as a run with this view sees it."""
        chunk = pick(self, k)
        if view is None:
            return Rows(chunk.cells, chunk.weights, chunk.known, chunk.log_noise)
        cells, log_noise = pick(chunk.by_view, view) or (chunk.cells, chunk.log_noise)
        return Rows(cells, pick(chunk.weights, view), chunk.known, log_noise)


class Views(NamedTuple):
    """Versions of the data, such as folds, resamples or simulated samples. Each run uses one."""

    weights: np.ndarray  # (views, n): these replace `Data.weights`
    values: np.ndarray | None = None  # (views, n, width): these replace `Data.cells()`


class _Cut(NamedTuple):
    """Some rows as `n_chunks` chunks of `size`."""

    rows: range | np.ndarray
    n_chunks: int
    size: int

    def of(
        self, read: Callable[[Index], np.ndarray], dtype: DTypeLike, fill: ArrayLike = 0
    ) -> np.ndarray:
        """Lay out what `read` gives for the rows as (chunks, …, size), padded with `fill`."""
        cell_shape = read(slice(0)).shape[1:]
        out = np.empty((self.n_chunks, *cell_shape, self.size), dtype)
        by_row = np.moveaxis(out, -1, 1)

        def write(piece: tuple[slice, slice]) -> None:
            chunks, within = piece
            target = by_row[piece]
            length = target.shape[1]
            first = chunks.start * self.size + within.start
            own = self.rows[first : first + len(target) * length]
            values = read(slice(own.start, own.stop) if isinstance(own, range) else own)
            whole, rest = divmod(len(values), length)
            target[:whole] = values[: whole * length].reshape(whole, length, *cell_shape)
            target[whole:] = fill
            if rest:
                target[whole, :rest] = values[whole * length :]

        # A piece is several chunks or a part of one, and fits in the processor's cache.
        width = 4 * prod(cell_shape)
        pieces = product(row_blocks(self.n_chunks, self.size * width), row_blocks(self.size, width))
        on_all_cores(write, list(pieces))
        return out


@dataclass(frozen=True, eq=False)
class Data:
    """Rows in working units, (x − origin) / unit. They are converted a block at a time."""

    x: np.ndarray  # of any numeric type, and possibly a memmap
    origin: np.ndarray
    unit: np.ndarray
    dtype: np.dtype
    weights: np.ndarray | None = None
    known: np.ndarray | None = None
    log_ranges: np.ndarray | None = None  # sides of the noise component's box
    max_missing: int = 0  # the most missing cells in one row
    offset: float = 0.0  # add this to a log-likelihood to get it in the caller's units
    views: Views | None = None
    # (n, q): the other columns, which keep their units. The columns of a `Distribution` come first,
    # then the codes of categories. A missing cell is NaN, or −1 in an array of integers.
    codes: np.ndarray | None = None
    n_categorical: int = 0

    @property
    def n(self) -> int:
        return self.x.shape[0]

    @property
    def p(self) -> int:
        return self.x.shape[1]

    @property
    def width(self) -> int:
        """The number of columns in `x` and `codes` together."""
        return self.p + (0 if self.codes is None else self.codes.shape[1])

    @property
    def total_weight(self) -> float:
        return float(self.n if self.weights is None else self.weights.sum())

    def values(self, index: Index = slice(None)) -> np.ndarray:
        """Return rows of `x` in working units and float64, with NaN for missing values."""
        values = np.subtract(self.x[index], self.origin, dtype=np.float64)
        if self.weights is not None:
            values[self.weights[index] == 0] = 0  # even extreme values must have no effect
        values /= self.unit
        return values

    def cells(self, index: Index = slice(None)) -> np.ndarray:
        """Return `values(index)`, followed by the columns of `codes`."""
        values = self.values(index)
        if self.codes is None:
            return values
        unused = is_missing(self.codes[index]) | (self.frequencies(index) == 0)[:, None]
        return np.hstack([values, np.where(unused, np.nan, self.codes[index])])

    @property
    def blank(self) -> np.ndarray:
        """The cells of a padding row."""
        return np.where(np.arange(self.width) < self.p, 0, np.nan)

    def frequencies(self, index: Index = slice(None)) -> np.ndarray:
        if self.weights is not None:
            return self.weights[index]
        return np.ones(len(range(self.n)[index]) if isinstance(index, slice) else len(index))

    def subset(self, index: np.ndarray, weights: np.ndarray) -> "Data":
        x, known, codes = take((self.x, self.known, self.codes), index)
        return replace(self, x=np.asarray(x), weights=weights, known=known, codes=codes)

    @cached_property
    def data_sets(self) -> list["Data"]:
        """A separate `Data` for each view, where the views have their own values."""
        assert self.views is not None and self.views.values is not None
        numbers, codes = np.split(self.views.values, [self.p], axis=2)
        return [
            replace(self, x=x, weights=weights, views=None, codes=c if c.size else None)
            for x, weights, c in zip(numbers, self.views.weights, codes, strict=True)
        ]

    def keys(self, index: Index) -> np.ndarray:
        """Return a key for each row. Rows with equal cells and known labels have equal keys."""
        parts = [np.nan_to_num(self.values(index), nan=np.inf) + 0.0]  # adding 0 turns −0 into 0
        others = (array[index] for array in (self.codes, self.known) if array is not None)
        parts += [array.reshape(len(array), -1) for array in others]
        whole = np.hstack([np.ascontiguousarray(part).view(np.uint8) for part in parts])
        return whole.view(f"V{whole.shape[1]}")[:, 0]

    def distinct(self, index: np.ndarray, weights: np.ndarray) -> "Data":
        """Return the rows at `index`, with duplicates merged and their weights added."""
        _, first, inverse = np.unique(self.keys(index), return_index=True, return_inverse=True)
        order = np.argsort(first)  # by first appearance, so that column order does not matter
        return self.subset(index[first[order]], np.bincount(inverse, weights)[order])

    @cached_property
    def patterns(self) -> "Data":
        """The data with duplicate rows merged, if `x` has no columns: categories often repeat."""
        if self.p or self.views is not None:
            return self
        return self.distinct(np.arange(self.n), self.frequencies())

    def chunks(
        self,
        index: Index,
        count: int,
        size: int,
        encoders: tuple[Encoder, ...],
        n_views: int | None = None,
    ) -> Chunks[np.ndarray]:
        """Encode the rows at `index` as `count` chunks of `size`, padded with rows of weight 0.

        `n_views` is the number of views to pad to. Data without views then count as the first view.
        """

        rows = range(self.n)[index] if isinstance(index, slice) else index
        shape = _Cut(rows, count, size)
        if self.views is None:
            weights = shape.of(self.frequencies, self.dtype)
            if n_views:
                weights = np.repeat(weights[:, None], n_views, axis=1)
            x = shape.of(self.cells, self.dtype, self.blank)
        else:
            x, weights = self._cut_views(self.views, shape, n_views or len(self.views.weights))
        log_noise = known = None
        if self.log_ranges is not None:
            log_noise = (self.log_ranges @ np.isnan(x) - self.log_ranges.sum()).astype(self.dtype)
        if self.known is not None:
            known = shape.of(self.known.__getitem__, np.int32, -1)
        cells = tuple(encode(x, weights) for encode in encoders)
        if x.ndim > 3:
            return Chunks((), weights, known, by_view=(cells, log_noise))
        return Chunks(cells, weights, known, log_noise)

    def _cut_views(self, views: Views, shape: _Cut, n_views: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells and the weights, with the views repeated until there are `n_views`."""
        repeated = np.resize(np.arange(len(views.weights)), n_views)

        def by_view(array: np.ndarray) -> Callable[[Index], np.ndarray]:
            return lambda rows: array[:, rows][repeated].swapaxes(0, 1)

        cells = self.cells if views.values is None else by_view(views.values)
        return shape.of(cells, self.dtype, self.blank), shape.of(by_view(views.weights), self.dtype)


def is_missing(codes: np.ndarray) -> np.ndarray:
    return np.isnan(codes) if codes.dtype.kind == "f" else codes < 0
