"""Apply finished parameters to rows, a chunk at a time, in float64 where the device has it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.em.block import Part, Specification, Work, widen
from rgpcm_jax.em.types import Components
from rgpcm_jax.engine import programs, standard
from rgpcm_jax.engine.data import Data, join, take
from rgpcm_jax.engine.devices import computing_on, fetch, has_float64
from rgpcm_jax.engine.plans import round_up
from rgpcm_jax.engine.runs import Runs

# So many mixtures are worth a program that scores several at once.
MANY_MIXTURES, AT_ONCE = 100, 32


class Scores(NamedTuple):
    rows: slice
    responsibilities: np.ndarray  # (rows, G), and one more column for noise
    log_density: np.ndarray
    expected: list[np.ndarray]  # each block's columns, with conditional means in any gaps


def score(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> Iterator[Scores]:
    """Score all the rows of `data` under one mixture, whatever their weights."""
    for rows, (z, log_density, expected) in _scores(spec, take(params, None), data, device):
        filled = [part[0, -data.p :].T for part in expected if part is not None]
        yield Scores(rows, z[0].T.astype(float, "C"), log_density[0].astype(float), filled)


def responsibilities(runs: Runs, data: Data, device: jax.Device) -> np.ndarray:
    """Under the first of the runs."""
    parts = score(runs.spec, take(runs.state.params, 0), data, device)
    return np.concatenate([part.responsibilities for part in parts])


def labels_of(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> np.ndarray:
    """(runs, n) labels under a stack of parameters; −1 is noise."""
    best = np.hstack([z.argmax(1) for _, (z, *_) in _scores(spec, params, data, device)])
    return np.where(best == params.weights.shape[1], -1, best)


def _scores(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> Iterator[tuple[slice, tuple]]:
    """For each chunk, what `programs.score` gives for all the mixtures."""
    dtype, (count, g) = (
        np.dtype(np.float64 if has_float64(device) else np.float32),
        params.weights.shape,
    )
    data = replace(data, weights=None, views=None, dtype=np.dtype(float))
    small = standard.serves(data) and count < MANY_MIXTURES
    room = max(g, standard.COMPONENTS) if small else g
    row_cells = room * (data.width + data.n_gaps * (data.p + data.n_gaps))
    size = (
        256 if small or data.n <= 2048 else max(64, min(4096, round_up(2**19 // row_cells + 1, 0)))
    )
    width = 1 if small else max(1, min(AT_ONCE, count, 2**21 // (size * row_cells)))

    work, pairs = (
        Work(data.n, data.n_gaps, exact=True, standard=small),
        zip(spec.blocks, params.blocks, strict=True),
    )
    scorers = [(block, *block.scorer(own, work, dtype)) for block, own in pairs]
    blocks = tuple(b.pad(Part(own, None, None), how.kernel, room).params for b, how, own in scorers)
    padded = Components(widen(params.weights, room), params.noise_weight, blocks)
    padded = jax.tree.map(lambda array: np.asarray(array, dtype), padded)
    program = programs.score(tuple(how.kernel.e_step_only() for _, how, _ in scorers), device)
    encoders, real = tuple(how.encode for _, how, _ in scorers), [*range(g)] + [room] * spec.noise
    batches = [take(padded, np.arange(k, k + width) % count) for k in range(0, count, width)]
    for first in range(0, data.n, size):
        rows = slice(first, min(first + size, data.n))
        with np.errstate(over="ignore"):
            chunk = take(data.chunks(rows, 1, size, encoders), 0)
        chunk = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, chunk)
        with computing_on((device,)):
            found = join(fetch([program(batch, chunk) for batch in batches], (device,)))
        z, *rest = jax.tree.map(lambda a, n=rows.stop - first: a[:count, ..., :n], found)
        yield rows, (z[:, real], *rest)
