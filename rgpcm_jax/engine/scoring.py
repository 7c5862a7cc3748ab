"""Score rows under fitted parameters, a chunk at a time, in float64 where the device has it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import jax
import numpy as np

from rgpcm_jax.arrays import groups, join, one_hot, row_blocks, take
from rgpcm_jax.engine import hardware, plans, programs, verdicts
from rgpcm_jax.engine.block import Context, Encoder, Part, Specification, pad_components
from rgpcm_jax.engine.compiling import Program
from rgpcm_jax.engine.data import Chunks, Data
from rgpcm_jax.engine.hardware import computing_on, fetch, for_device, widest_float
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.verdicts import Verdicts
from rgpcm_jax.kernels.block import Kernels
from rgpcm_jax.kernels.mixture import Components, Rows

# This many mixtures are worth a program of their own.
MANY_MIXTURES = 256
FEW_MIXTURES = 16
# The results of this many launches are fetched together.
LAUNCHES = 16


class _Room(NamedTuple):
    """The limits on one launch."""

    cells: int
    fewest_rows: int
    most_rows: int
    mixtures: int


CPU_LAUNCH = _Room(cells=2**19, fewest_rows=64, most_rows=4096, mixtures=32)

Mixtures = tuple[np.ndarray, Specification, Components[np.ndarray]]  # first, each mixture's index


class Scores(NamedTuple):
    rows: slice
    responsibilities: np.ndarray  # (rows, G), and one more column for noise
    log_density: np.ndarray
    expected: list[np.ndarray]  # each block's columns, with conditional means for missing cells


class _Digest(NamedTuple):
    """A function of `verdicts`, to apply to the responsibilities and the log-densities."""

    function: Callable
    cluster_of: np.ndarray | None = None


class _Sizes(NamedTuple):
    """The shapes that the program is compiled for."""

    g: int
    chunk_rows: int
    n_chunks: int  # the most that are encoded at once
    width: int  # the pairs of a mixture and a chunk in one launch
    standard: bool


def score(
    spec: Specification, params: Components[np.ndarray], data: Data, device: jax.Device
) -> Iterator[Scores]:
    """Score all the rows of `data` under one mixture, whatever their weights."""
    real = spec.places(len(params.weights))
    for rows, (z, log_density, expected) in _under_one(spec, params, data, device):
        filled = [part[-data.p :].T for part in expected if part is not None]
        yield Scores(rows, z[real].T.astype(float, "C"), log_density.astype(float), filled)


def judge(
    spec: Specification,
    params: Components[np.ndarray],
    cluster_of: np.ndarray,
    data: Data,
    device: jax.Device,
) -> Iterator[tuple[slice, Verdicts[np.ndarray]]]:
    """Give the rows to the clusters of one mixture. Any noise has the label after the last."""
    n_clusters = cluster_of.max() + 1
    digest = _Digest(verdicts.verdicts, cluster_of if n_clusters < len(cluster_of) else None)
    for rows, (labels, *numbers) in _under_one(spec, params, data, device, digest):
        labels = np.minimum(labels, n_clusters, dtype=int)
        yield rows, Verdicts(labels, *(own.astype(float, copy=False) for own in numbers))


def score_runs(
    runs: Runs, data: Data, device: jax.Device
) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
    """Yield indices of runs, a slice of rows, responsibilities (runs, G, rows) and log-densities.

    G counts any padding, then any noise. On a stack of data sets, each run scores its own set.
    """
    for index, rows, (z, log_density, _) in _under_runs(runs, data, device):
        yield index, rows, z, log_density


def judge_runs(
    runs: Runs, data: Data, device: jax.Device
) -> Iterator[tuple[np.ndarray, slice, Verdicts[np.ndarray]]]:
    """Yield indices of runs, a slice of rows and the verdicts. Labels from G on mean noise."""
    return _under_runs(runs, data, device, _Digest(verdicts.verdicts))


def labels_of(runs: Runs, data: Data, device: jax.Device) -> np.ndarray:
    """Return each run's labels, with shape (runs, n). A label of −1 means noise."""
    labels = np.empty((len(runs), data.n), np.int16)
    for index, rows, best in _under_runs(runs, data, device, _Digest(verdicts.labels)):
        labels[index, rows] = np.where(best < runs.g[index, None], best, -1)
    return labels


def _under_one(
    spec: Specification,
    params: Components[np.ndarray],
    data: Data,
    device: jax.Device,
    digest: _Digest | None = None,
) -> Iterator[tuple[slice, Any]]:
    one = np.zeros(1, int)
    for _, rows, found in _scores([(one, spec, take(params, None))], data, one, device, digest):
        yield rows, take(found, 0)


def _under_runs(
    runs: Runs, data: Data, device: jax.Device, digest: _Digest | None = None
) -> Iterator[tuple[np.ndarray, slice, Any]]:
    mixtures = [(k, runs.layout[k[0]].spec, runs.states(k).params) for k in groups(runs.layout)]
    return _scores(mixtures, data, runs.view, device, digest)


def _scores(
    mixtures: list[Mixtures],
    data: Data,
    view: np.ndarray,
    device: jax.Device,
    digest: _Digest | None,
) -> Iterator[tuple[np.ndarray, slice, Any]]:
    """Yield indices of mixtures, a slice of rows, and what `programs.score` or a digest gives."""
    stacked = data.views is not None and data.views.values is not None
    data = replace(data, weights=None, views=data.views if stacked else None, dtype=np.dtype(float))
    sizes = _sizes(data, mixtures, len(view), device)
    span = sizes.chunk_rows * sizes.n_chunks
    context = Context(data.max_missing, standard=sizes.standard)
    for index, params, kernels, encoders in _batches(mixtures, sizes.g, context, device):
        program = programs.score(kernels, sizes.n_chunks == 1 and not stacked, device)
        for rows in (slice(first, min(first + span, data.n)) for first in range(0, data.n, span)):
            count = ceil((rows.stop - rows.start) / sizes.chunk_rows)
            chunks = for_device(data.chunks(rows, count, sizes.chunk_rows, encoders), device)
            for part in row_blocks(len(index), 2**20 * count // (LAUNCHES * sizes.width)):
                launches = _launches(take(params, part), chunks, view[index[part]], sizes)
                with computing_on((device,)):
                    found = _digested([program(*each) for each in launches], digest, device)
                yield index[part], rows, _end_to_end(found, part, count, rows)


def _sizes(data: Data, mixtures: list[Mixtures], n_mixtures: int, device: jax.Device) -> _Sizes:
    g = max([1, *(params.weights.shape[1] for *_, params in mixtures)])
    on_accelerator = hardware.is_accelerator((device,))
    standard = plans.is_small(data) and n_mixtures < MANY_MIXTURES
    if standard:
        g = max(g, plans.COMPONENTS)
    if g > plans.COMPONENTS:
        g = plans.round_up(g, 0 if standard else 2)
    if standard and not on_accelerator:
        return _Sizes(g, chunk_rows=256, n_chunks=16, width=4, standard=True)
    row_cells = g * (data.width + data.max_missing * (data.p + data.max_missing))
    room = CPU_LAUNCH
    if on_accelerator:
        if not (standard or data.max_missing) and _score_by_column(mixtures):
            row_cells = g + data.width  # it adds up the columns' terms without storing them
        memory = hardware.device_bytes((device,)) or 2**32
        room = _Room(cells=memory // 256, fewest_rows=256, most_rows=2**19, mixtures=1024)
    affordable = plans.round_up(room.cells // row_cells + 1, 0)
    size = max(room.fewest_rows, min(room.most_rows, affordable, plans.round_up(data.n, 0)))
    wanted = n_mixtures
    if on_accelerator and plans.is_small(data):  # two widths, for each one is a program
        wanted = FEW_MIXTURES if standard else room.mixtures
    width = max(1, min(wanted, room.mixtures, room.cells // size // row_cells))
    return _Sizes(g, chunk_rows=size, n_chunks=1, width=width, standard=standard)


def _score_by_column(mixtures: list[Mixtures]) -> bool:
    return all(
        block.scores_by_column(own)
        for _, spec, params in mixtures
        for block, own in zip(spec.blocks, params.blocks, strict=True)
    )


def _batches(
    mixtures: list[Mixtures], g: int, context: Context, device: jax.Device
) -> Iterator[tuple[np.ndarray, Components[np.ndarray], Kernels, tuple[Encoder, ...]]]:
    """Pad the mixtures to `g` components, and join those that then share a program."""
    alike = defaultdict(list)
    dtype = widest_float(device)
    for index, spec, params in mixtures:
        blocks = []
        kernels = []
        encoders = []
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


def _launches(
    params: Components[np.ndarray], chunks: Chunks[np.ndarray], sets: np.ndarray, sizes: _Sizes
) -> Iterator[tuple[Components[np.ndarray], Rows]]:
    """Pair each mixture with each chunk, in launches of one width that serve any counts."""
    count = len(sets)
    n_chunks = len(chunks.weights)
    n_launches = ceil(count * n_chunks / sizes.width)
    for pairs in np.arange(n_launches * sizes.width).reshape(n_launches, -1):
        mixture = pairs // n_chunks % count
        chunk = pairs % n_chunks
        if chunks.by_view:
            weights, (cells, noise) = take((chunks.weights, chunks.by_view), (chunk, sets[mixture]))
            rows = Rows(cells, weights * 0 + 1, None, noise)
        else:
            own = take(chunks, 0 if sizes.n_chunks == 1 else chunk)
            rows = Rows(own.cells, own.weights, own.known, own.log_noise)
        yield take(params, mixture), rows


def _digested(launches: list[tuple], digest: _Digest | None, device: jax.Device) -> Any:
    """Bring the launches' results to the host. A CPU spares itself the program of a digest."""
    if digest is None:
        return join(fetch(launches, (device,)))
    members = []
    if digest.cluster_of is not None:
        size = launches[0][0].shape[1]  # with the padding and any noise, which stay as they are
        places = np.append(digest.cluster_of, np.arange(len(digest.cluster_of), size))
        members = [one_hot(places, size).astype(widest_float(device))]
    if not hardware.is_accelerator((device,)):
        return digest.function(*join(fetch([each[:2] for each in launches], (device,))), *members)
    program = Program(("digest", digest.function.__name__), digest.function, (device,))
    return join(fetch([program(*each[:2], *members) for each in launches], (device,)))


def _end_to_end(found: Any, mixtures: slice, n_chunks: int, rows: slice) -> Any:
    """Put each mixture's chunks in one row, without the padding."""
    count = mixtures.stop - mixtures.start

    def joined(a: np.ndarray) -> np.ndarray:
        a = np.moveaxis(a[: count * n_chunks].reshape(count, n_chunks, *a.shape[1:]), 1, -2)
        return a.reshape(*a.shape[:-2], -1)[..., : rows.stop - rows.start]

    return jax.tree.map(joined, found)
