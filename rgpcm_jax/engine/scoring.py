"""Apply finished parameters to rows, a chunk at a time, in float64 where the device has it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.em.block import Part, Specification, Work, widen
from rgpcm_jax.em.types import Components, Rows
from rgpcm_jax.engine import plans, programs
from rgpcm_jax.engine.data import Data, greatest, groups, join, take
from rgpcm_jax.engine.devices import computing_on, fetch, has_float64
from rgpcm_jax.engine.runs import Runs

# So many mixtures are worth a program of their own.
MANY_MIXTURES = 256

Mixtures = tuple[np.ndarray, Specification, Components[np.ndarray]]  # with a number for each


class Scores(NamedTuple):
    rows: slice
    responsibilities: np.ndarray  # (rows, G), and one more column for noise
    log_density: np.ndarray
    expected: list[np.ndarray]  # each block's columns, with conditional means in any gaps


def score(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> Iterator[Scores]:
    """Score all the rows of `data` under one mixture, whatever their weights."""
    one, real = np.zeros(1, int), [*range(len(params.weights))] + [-1] * spec.noise
    for _, rows, *found in _scores([(one, spec, take(params, None))], data, one, device):
        z, log_density, expected = take(found, 0)
        filled = [part[-data.p :].T for part in expected if part is not None]
        yield Scores(rows, z[real].T.astype(float, "C"), log_density.astype(float), filled)


def score_runs(
    runs: Runs, data: Data, device: jax.Device
) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
    """Some of the runs, some rows, their responsibilities (runs, G, rows), and log-densities.

    G includes any padding, and then any noise. Each run on a stack of data sets scores its own.
    """
    mixtures = [(k, runs.layout[k[0]].spec, runs.states(k).params) for k in groups(runs.layout)]
    for index, rows, z, log_density, _ in _scores(mixtures, data, runs.view.astype(int), device):
        yield index, rows, z, log_density


def labels_of(runs: Runs, data: Data, device: jax.Device) -> np.ndarray:
    """(runs, n), in which −1 is noise."""
    labels = np.empty((len(runs), data.n), np.int16)
    for index, rows, z, _ in score_runs(runs, data, device):
        best = greatest(z)
        labels[index, rows] = np.where(best < runs.g[index, None], best, -1)
    return labels


def _scores(
    mixtures: list[Mixtures], data: Data, view: np.ndarray, device: jax.Device
) -> Iterator[tuple]:
    """A launch takes a few pairs of a mixture and a chunk, so one program serves any numbers."""
    dtype = np.dtype(np.float64 if has_float64(device) else np.float32)
    stacked = data.views is not None and data.views.values is not None
    data = replace(data, weights=None, views=data.views if stacked else None, dtype=np.dtype(float))
    small = plans.is_small(data) and len(view) < MANY_MIXTURES
    room = max([plans.COMPONENTS * small, 1, *(params.weights.shape[1] for *_, params in mixtures)])
    row_cells = room * (data.width + data.n_gaps * (data.p + data.n_gaps))
    size = max(64, min(4096, plans.round_up(2**19 // row_cells + 1, 0)))
    size = 256 if small else min(size, plans.round_up(max(data.n, 64), 2 if stacked else 0))
    width = 4 if small else max(1, min(32, len(view), 2**19 // (size * row_cells)))

    alike, work = defaultdict(list), Work(data.n, data.n_gaps, standard=small)
    for index, spec, params in mixtures:
        each = [
            (b, *b.scorer(own, work, dtype))
            for b, own in zip(spec.blocks, params.blocks, strict=True)
        ]
        blocks = tuple(b.pad(Part(own, None), how.kernel, room).params for b, how, own in each)
        padded = Components(widen(params.weights, room), params.noise_weight, blocks)
        leaves, tree = jax.tree.flatten(padded)
        kernels = tuple(how.kernel.e_step_only() for _, how, _ in each)
        encoders = tuple(how.encode for _, how, _ in each)
        alike[kernels, tree, *(leaf.shape[1:] for leaf in leaves)].append((index, padded, encoders))

    def in_dtype(tree: object) -> object:
        with np.errstate(over="ignore"):
            return jax.tree.map(
                lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, tree
            )

    for (kernels, *_), members in alike.items():
        index, params = in_dtype(join([member[:2] for member in members]))  # type: ignore[misc]
        program, span = programs.score(kernels, device), size * (16 if small else 1)
        for rows in (slice(first, min(first + span, data.n)) for first in range(0, data.n, span)):
            n_rows, count = rows.stop - rows.start, ceil((rows.stop - rows.start) / size)
            chunks = in_dtype(data.chunks(rows, count, size, members[0][2]))
            for some in np.array_split(
                np.arange(len(index)), ceil(len(index) * count / 16 / width)
            ):
                jobs = np.arange(width * ceil(len(some) * count / width)).reshape(-1, width)
                pairs = zip(some[jobs // count % len(some)], jobs % count, strict=True)
                with computing_on((device,)):
                    found = [
                        program(take(params, k), _pick(chunks, c, view[index[k]])) for k, c in pairs
                    ]
                    found = join(fetch(found, (device,)))

                def in_order(
                    a: np.ndarray, k: int = len(some), c: int = count, n: int = n_rows
                ) -> np.ndarray:
                    a = np.moveaxis(a[: k * c].reshape(k, c, *a.shape[1:]), 1, -2)
                    return a.reshape(*a.shape[:-2], -1)[..., :n]

                yield index[some], rows, *jax.tree.map(in_order, found)


def _pick(chunks: Rows, chunk: np.ndarray, view: np.ndarray) -> Rows:
    if not chunks.versions:
        return take(chunks, chunk)
    weights, (cells, log_noise) = take((chunks.weights, chunks.versions), (chunk, view))
    return Rows(cells, np.ones_like(weights), None, log_noise)
