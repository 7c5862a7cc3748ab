"""Apply finished parameters to rows, a chunk at a time, in float64 where the device has it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rgpcm_jax.engine import programs
from rgpcm_jax.engine.data import Data, take
from rgpcm_jax.engine.devices import computing_on, fetch, has_float64
from rgpcm_jax.engine.layout import round_up


class Scores(NamedTuple):
    rows: slice
    responsibilities: np.ndarray  # (rows, G), and one more column for noise
    log_density: np.ndarray
    expected: np.ndarray | None  # the rows with conditional means in their gaps


def score(params: Any, data: Data, device: Any) -> Iterator[Scores]:
    """Score all the rows of `data`, whatever their weights."""
    dtype: Any = np.dtype(np.float64 if has_float64(device) else np.float32)
    g = len(params.weights)
    width = 9 if g <= 9 and data.n * data.p < 2**17 else g  # small work shares one program
    row_cells = width * (data.p + data.n_gaps * (data.p + data.n_gaps))
    size = 256 if data.n <= 2048 else max(64, min(4096, round_up(2**19 // row_cells + 1, 0)))
    if params.eigenvectors is None and width == 9 and data.n <= 2048 and data.p <= 16:
        params = params._replace(eigenvectors=np.eye(data.p)[None])

    def widen(array: np.ndarray) -> np.ndarray:
        return np.resize(array, (width, *array.shape[1:])).astype(dtype)

    padded = jax.tree.map(lambda a: widen(a) if np.ndim(a) else dtype.type(a), params)
    padded.weights[g:] = 0
    columns = [*range(g)] + ([] if params.noise_weight is None else [width])
    reach = np.finfo(dtype).max ** 0.45 * np.sqrt(params.eigenvalues.min())
    data = replace(data, weights=None, views=None, dtype=np.dtype(float))
    for first in range(0, data.n, size):
        rows = slice(first, min(first + size, data.n))
        with np.errstate(over="ignore"):
            chunk: Any = take(data.chunks(rows, 1, size), 0)
        chunk = chunk._replace(x=_within(chunk.x, reach))
        chunk = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, chunk)
        with computing_on((device,)):
            results = fetch(programs.score(device)(padded, chunk), (device,))
        z, log_density, expected = take(results, slice(rows.stop - first))
        yield Scores(rows, z[:, columns].astype(float), log_density.astype(float), expected)


def responsibilities(params: Any, data: Data, device: Any) -> np.ndarray:
    return np.concatenate([part.responsibilities for part in score(params, data, device)])


def labels_of(params: Any, data: Data, device: Any) -> np.ndarray:
    """(runs, n) labels of the fitted rows, under a stack of parameters."""
    count, g = params.weights.shape
    size = 256 if data.n <= 2048 else 1024
    width = max(1, min(32, 2**21 // (size * g * (data.p + data.n_gaps * data.p))))
    data, labels = replace(data, weights=None, views=None), np.empty((count, data.n), np.int32)
    for row in range(0, data.n, size):
        chunk = take(data.chunks(slice(row, row + size), 1, size), 0)
        for first in range(0, count, width):
            some = take(params, np.arange(first, first + width) % count)
            with computing_on((device,)):
                found = fetch(programs.label(device)(some, chunk), (device,))
            labels[first : first + width, row : row + size] = found[: count - first, : data.n - row]
    return labels


def _within(x: np.ndarray, reach: float) -> np.ndarray:
    """Draw in, along its own direction, a row whose squared distance would overflow."""
    if -reach <= x.min() and x.max() <= reach:
        return x
    x = np.nan_to_num(x)
    return x / np.maximum(np.abs(x).max(0), reach) * reach
