"""Apply finished parameters to rows, a chunk at a time and always in float64."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rgpcm_jax.engine.data import Data, take
from rgpcm_jax.engine.devices import Program, computing_on
from rgpcm_jax.engine.layout import round_up
from rgpcm_jax.kernels.estep.direct import classify
from rgpcm_jax.kernels.types import Params, Rows


class Scores(NamedTuple):
    rows: slice
    responsibilities: np.ndarray  # (rows, G), and one more column for noise
    log_density: np.ndarray
    expected: np.ndarray | None  # the rows with conditional means in their gaps


def score(params: Any, data: Data) -> Iterator[Scores]:
    """Score all the rows of `data`, which must have no weights."""
    g, device = len(params.weights), jax.local_devices()[0]
    width = 9 if g <= 9 and data.n * data.p < 2**17 else g  # small work shares one program
    row_cells = width * (data.p + data.n_gaps * (data.p + data.n_gaps))
    size = 256 if data.n <= 2048 else max(64, min(4096, round_up(2**19 // row_cells + 1, 0)))

    def widen(array: np.ndarray) -> np.ndarray:
        return np.resize(array, (width, *array.shape[1:])).astype(np.float64)

    padded = jax.tree.map(lambda a: widen(a) if np.ndim(a) else np.float64(a), params)
    padded.weights[g:] = 0
    columns = [*range(g)] + ([] if params.noise_weight is None else [width])
    for first in range(0, data.n, size):
        rows = slice(first, min(first + size, data.n))
        with computing_on((device,)):
            results = _program(device)(padded, take(data.chunks(rows, 1, size), 0))
        z, log_density, expected = take(results, slice(rows.stop - first))
        yield Scores(rows, z[:, columns], log_density, expected)


def score_chunk(params: Params, rows: Rows) -> tuple:
    z, residuals, completion = classify(params, rows)
    expected = None
    if completion is not None:
        # Under the noise component a gap is uniform over the box; the caller adds its centre.
        expected = (z.components[:, None] * (residuals + params.means[:, :, None])).sum(0).T
    shares = z.components if z.noise is None else jnp.concatenate([z.components, z.noise[None]])
    return shares.T, z.log_density, expected


@cache
def _program(device: Any) -> Program:
    return Program(("score",), score_chunk, (device,))
