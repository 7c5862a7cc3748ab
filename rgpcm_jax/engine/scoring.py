"""Apply finished parameters to rows, a chunk at a time, in float64 where the device has it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.em.block import Specification, Work
from rgpcm_jax.em.types import Components
from rgpcm_jax.engine import programs
from rgpcm_jax.engine.data import Data, take
from rgpcm_jax.engine.devices import computing_on, fetch, has_float64
from rgpcm_jax.engine.plans import round_up
from rgpcm_jax.engine.runs import Runs


class Scores(NamedTuple):
    rows: slice
    responsibilities: np.ndarray  # (rows, G), and one more column for noise
    log_density: np.ndarray
    expected: list[np.ndarray]  # each block's columns, with conditional means in any gaps


def score(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> Iterator[Scores]:
    """Score all the rows of `data` under one mixture, whatever their weights."""
    dtype, g = np.dtype(np.float64 if has_float64(device) else np.float32), len(params.weights)
    width = 9 if g <= 9 and data.n * data.p < 2**17 else g  # small work shares one program
    row_cells = width * (data.p + data.n_gaps * (data.p + data.n_gaps))
    size = 256 if data.n <= 2048 else max(64, min(4096, round_up(2**19 // row_cells + 1, 0)))
    work = Work(data.n, data.n_gaps, exact=True, sharing=width == 9 and data.n <= 2048)
    pairs = zip(spec.blocks, params.blocks, strict=True)
    arrangements, blocks = zip(*(b.scorer(own, work, dtype) for b, own in pairs), strict=True)
    program = programs.score(tuple(each.kernel.e_step_only() for each in arrangements), device)
    encoders = tuple(each.encode for each in arrangements)

    def widen(array: np.ndarray) -> np.ndarray:
        return np.array(
            np.resize(array, (width, *array.shape[1:])) if np.ndim(array) else array, dtype
        )

    padded = jax.tree.map(widen, params._replace(blocks=blocks))
    padded.weights[g:] = 0
    columns = [*range(g)] + [width] * spec.noise
    data = replace(data, weights=None, views=None, dtype=np.dtype(float))
    for first in range(0, data.n, size):
        rows = slice(first, min(first + size, data.n))
        with np.errstate(over="ignore"):
            chunk = take(data.chunks(rows, 1, size, encoders), 0)
        chunk = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, chunk)
        with computing_on((device,)):
            results = fetch(program(padded, chunk), (device,))
        z, log_density, expected = take(results, slice(rows.stop - first))
        yield Scores(rows, z[:, columns].astype(float), log_density.astype(float), expected)


def responsibilities(runs: Runs, data: Data, device: jax.Device) -> np.ndarray:
    """Under the first of the runs."""
    parts = score(runs.spec, take(runs.state.params, 0), data, device)
    return np.concatenate([part.responsibilities for part in parts])


def labels_of(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> np.ndarray:
    """(runs, n) labels of the fitted rows, under a stack of parameters."""
    count, g = params.weights.shape
    size = 256 if data.n <= 2048 else 1024
    width = max(1, min(32, 2**21 // (size * g * (data.p + data.n_gaps * data.p))))
    arrangements = [block.arrange(Work(data.n, data.n_gaps, exact=True)) for block in spec.blocks]
    program = programs.label(tuple(each.kernel.e_step_only() for each in arrangements), device)
    encoders = tuple(each.encode for each in arrangements)
    data, labels = replace(data, weights=None, views=None), np.empty((count, data.n), np.int32)
    for row in range(0, data.n, size):
        chunk = take(data.chunks(slice(row, row + size), 1, size, encoders), 0)
        for first in range(0, count, width):
            some = take(params, np.arange(first, first + width) % count)
            with computing_on((device,)):
                found = fetch(program(some, chunk), (device,))
            labels[first : first + width, row : row + size] = found[: count - first, : data.n - row]
    return labels
