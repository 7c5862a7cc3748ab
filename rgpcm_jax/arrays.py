"""Helpers for NumPy arrays, for trees of them, and for tables with an array in each field."""

import zlib
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")
Index = slice | np.ndarray


@dataclass(frozen=True, eq=False)
class Columnar:
    """A table with an array for each field. No method changes it: each gives a new table."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, index: Index | list[int]) -> Self:
        return type(self)(*(column[index] for column in vars(self).values()))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def changed(self, at: Index = slice(None), /, **columns: object) -> Self:
        """Return a copy in which the rows `at` have these values, each an array or one for all."""
        copies = {name: getattr(self, name).copy() for name in columns}
        for name, values in columns.items():
            copies[name][at] = values
        return replace(self, **copies)


def objects(value: object, n: int) -> np.ndarray:
    """Return an array that refers to one object `n` times."""
    column = np.empty(n, object)
    column.fill(value)
    return column


def groups(*columns: np.ndarray) -> list[np.ndarray]:
    """Group the indices of the rows that agree in these columns, in order of appearance."""
    members = defaultdict(list)
    for row, key in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        members[key].append(row)
    return [np.array(rows) for rows in members.values()]


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each distinct row of integers, sorted, and each row's place there."""
    keys = np.ravel_multi_index(columns, [column.max() + 1 for column in columns])
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return first, place


def ranks(keys: np.ndarray) -> np.ndarray:
    """Count, for each key, the equal keys that come before it."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), int)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def greatest(values: np.ndarray) -> np.ndarray:
    """Turn scores (…, G, n) into labels (…, n) like `argmax`, which is slow on a short axis."""
    places = np.arange(values.shape[-2], 0, -1, dtype=np.int16)[:, None]
    return len(places) - ((values == values.max(-2, keepdims=True)) * places).max(-2)


def one_hot(labels: np.ndarray, g: int) -> np.ndarray:
    """Turn labels (…, n) into indicators (…, G, n). A label of −1 belongs to no component."""
    return labels[..., None, :] == np.arange(g, dtype=labels.dtype)[:, None]


def take(tree: Tree, index: int | Index | list[int] | tuple | None) -> Tree:
    """Index the leading axis of every array in a tree."""
    return jax.tree.map(lambda array: array[index], tree)


def first_components(tree: Tree, g: int) -> Tree:
    """Keep the first `g` components, which lie along the second axis, and drop the padding."""
    return jax.tree.map(lambda array: array[:, :g] if array.ndim > 1 else array, tree)


def padded(array: np.ndarray, axis: int, size: int) -> np.ndarray:
    """Lengthen an axis to `size` with zeros."""
    shape = list(array.shape)
    shape[axis] = size
    whole = np.zeros(shape, array.dtype)
    whole[*map(slice, array.shape)] = array
    return whole


def join(trees: list[Tree]) -> Tree:
    """Concatenate trees along their leading axis."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def stack(trees: list[Tree]) -> Tree:
    """Stack trees along a new leading axis."""
    return jax.tree.map(lambda *arrays: np.array(arrays), *trees)


def row_blocks(n: int, width: int) -> list[slice]:
    """Split the rows into slices of about a million cells, so that a pass needs little memory."""
    size = max(1, 2**20 // max(width, 1))
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Make a generator for one purpose, independent of data simulated by `default_rng(seed)`."""
    key = zlib.crc32(purpose.encode())
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))


MOST_SAMPLED_COLUMNS = 2**14  # a sample leaves out any further columns


def spaced_rows(values: np.ndarray, cells: int, most: int) -> np.ndarray:
    """Sample evenly spaced blocks of rows, since single rows would each cost a read from disk."""
    values = values[:, :MOST_SAMPLED_COLUMNS]
    count = min(most, max(64, cells // max(values.shape[1], 1)))
    if len(values) <= count:
        return np.asarray(values)
    run = max(count // 256, 1)
    starts = np.linspace(0, len(values) - run, count // run).astype(int)
    return np.concatenate([values[start : start + run] for start in starts])
