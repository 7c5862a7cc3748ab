"""Score rows under fitted parameters, a chunk at a time, in float64 where the device has it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import jax
import numpy as np

from rgpcm_jax.arrays import greatest, groups, join, row_blocks, take
from rgpcm_jax.engine import plans, programs
from rgpcm_jax.engine.block import Context, Encoder, Part, Specification, pad_components
from rgpcm_jax.engine.compiling import Program
from rgpcm_jax.engine.data import Chunks, Data
from rgpcm_jax.engine.hardware import computing_on, fetch, for_device, widest_float
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.kernels.block import Kernels
from rgpcm_jax.kernels.mixture import Components, Rows

# This many mixtures are worth a program of their own.
MANY_MIXTURES = 256

Mixtures = tuple[np.ndarray, Specification, Components[np.ndarray]]  # first, each mixture's index


class Scores(NamedTuple):
    rows: slice
    responsibilities: np.ndarray  # (rows, G), and one more column for noise
    log_density: np.ndarray
    expected: list[np.ndarray]  # each block's columns, with conditional means for missing cells


def score(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> Iterator[Scores]:
    """Score all the rows of `data` under one mixture, whatever their weights."""
    one, real = np.zeros(1, int), [*range(len(params.weights))] + [-1] * spec.noise
    for _, rows, *outputs in _scores([(one, spec, take(params, None))], data, one, device):
        z, log_density, expected = take(outputs, 0)
        filled = [part[-data.p :].T for part in expected if part is not None]
        yield Scores(rows, z[real].T.astype(float, "C"), log_density.astype(float), filled)


def score_runs(
    runs: Runs, data: Data, device: jax.Device
) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
    """Yield indices of runs, a slice of rows, responsibilities (runs, G, rows) and log-densities.

    G counts any padding, then any noise. On a stack of data sets, each run scores its own set.
    """
    mixtures = [(k, runs.layout[k[0]].spec, runs.states(k).params) for k in groups(runs.layout)]
    for index, rows, z, log_density, _ in _scores(mixtures, data, runs.view, device):
        yield index, rows, z, log_density


def labels_of(runs: Runs, data: Data, device: jax.Device) -> np.ndarray:
    """Return each run's labels, with shape (runs, n). A label of −1 means noise."""
    labels = np.empty((len(runs), data.n), np.int16)
    for index, rows, z, _ in score_runs(runs, data, device):
        best = greatest(z)
        labels[index, rows] = np.where(best < runs.g[index, None], best, -1)
    return labels


def _scores(
    mixtures: list[Mixtures], data: Data, view: np.ndarray, device: jax.Device
) -> Iterator[tuple]:
    """Yield indices of mixtures, a slice of rows, and the output of `programs.score` for them."""
    stacked = data.views is not None and data.views.values is not None
    data = replace(data, weights=None, views=data.views if stacked else None, dtype=np.dtype(float))
    small = plans.is_small(data) and len(view) < MANY_MIXTURES
    g = max([plans.COMPONENTS * small, 1, *(own.weights.shape[1] for *_, own in mixtures)])
    g = g if g <= plans.COMPONENTS else plans.round_up(g, 0 if small else 2)
    row_cells = g * (data.width + data.max_missing * (data.p + data.max_missing))
    size, width = 256, 4
    if not small:
        size = min(4096, plans.round_up(2**19 // row_cells + 1, 0), plans.round_up(data.n, 0))
        size = max(64, size)
        width = max(1, min(32, len(view), 2**19 // size // row_cells))
    span, context = size * (16 if small else 1), Context(data.max_missing, standard=small)
    for index, params, kernels, encoders in _batches(mixtures, g, context, device):
        program = programs.score(kernels, device)
        for rows in (slice(first, min(first + span, data.n)) for first in range(0, data.n, span)):
            count = ceil((rows.stop - rows.start) / size)
            chunks = for_device(data.chunks(rows, count, size, encoders), device)
            for part in row_blocks(len(index), 2**16 * count // width):  # 16 launches at a time
                sets = view[index[part]]
                with computing_on((device,)):
                    outputs = _apply(program, take(params, part), chunks, sets, width)
                yield index[part], rows, *take(outputs, (..., slice(rows.stop - rows.start)))


def _batches(
    mixtures: list[Mixtures], g: int, context: Context, device: jax.Device
) -> Iterator[tuple[np.ndarray, Components[np.ndarray], Kernels, tuple[Encoder, ...]]]:
    """Pad the mixtures to `g` components, and join those that then share a program."""
    alike, dtype = defaultdict(list), widest_float(device)
    for index, spec, params in mixtures:
        blocks, kernels, encoders = [], [], []
        for block, own in zip(spec.blocks, params.blocks, strict=True):
            how, own = block.scorer(own, context, dtype)
            blocks.append(block.pad(Part(own, None), how, g).params)
            kernels.append(how.kernel)
            encoders.append(how.encode)
        padded = Components(pad_components(params.weights, g), params.noise_weight, tuple(blocks))
        leaves, tree = jax.tree.flatten(padded)
        key = tuple(kernels), tree, *(a.shape[1:] for a in leaves)
        alike[key].append((index, padded, encoders))
    for (shared, *_), members in alike.items():
        index, params = join([member[:2] for member in members])
        yield index, for_device(params, device), shared, tuple(members[0][2])


def _apply(
    program: Program,
    params: Components[np.ndarray],
    chunks: Chunks[np.ndarray],
    sets: np.ndarray,
    width: int,
) -> tuple:
    """Score `width` (mixture, chunk) pairs in each launch, so one program serves any counts."""
    count, n_chunks, found = len(sets), len(chunks.weights), []
    for pairs in np.arange(width * ceil(count * n_chunks / width)).reshape(-1, width):
        mixture, chunk = pairs // n_chunks % count, pairs % n_chunks
        if chunks.by_view:
            weights, (cells, noise) = take((chunks.weights, chunks.by_view), (chunk, sets[mixture]))
            rows = Rows(cells, weights * 0 + 1, None, noise)
        else:
            own = take(chunks, chunk)
            rows = Rows(own.cells, own.weights, own.known, own.log_noise)
        found.append(program(take(params, mixture), rows))

    def end_to_end(a: np.ndarray) -> np.ndarray:
        a = np.moveaxis(a[: count * n_chunks].reshape(count, n_chunks, *a.shape[1:]), 1, -2)
        return a.reshape(*a.shape[:-2], -1)

    return jax.tree.map(end_to_end, join(fetch(found, program.devices)))
