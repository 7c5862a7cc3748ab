"""Partition weighted rows by k-means or Ward's hierarchy.

An accelerator runs `kernels.partitions`. A CPU would take longer to compile those than to do the
same in NumPy. The first dimension of an array indexes the partitions. Labels run from 0, and −1
means no group.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.cluster.hierarchy import ward

from rgpcm_jax.arrays import greatest, one_hot, padded, row_blocks, take
from rgpcm_jax.engine.compiling import Program, over_starts
from rgpcm_jax.engine.hardware import computing_on, fetch, for_device
from rgpcm_jax.engine.plans import COMPONENTS, round_up
from rgpcm_jax.kernels import partitions as kernels
from rgpcm_jax.kernels.partitions import LLOYD_STEPS, SEED_TRIES

FEW_SETS = 32
TINY = 1e-30


class KMeans(NamedTuple):
    """A request for the tightest of some runs of Lloyd's algorithm, on each of some data sets."""

    x: np.ndarray  # (sets, n, d)
    weights: np.ndarray  # (sets, n)
    g: int
    rng: np.random.Generator
    tries: int = 1


class _Runs(NamedTuple):
    owner: np.ndarray  # each run's data set
    g: np.ndarray
    first: np.ndarray  # the row of its first seed
    draws: np.ndarray  # uniform numbers for its other seeds


def kmeans(
    requests: list[KMeans], dtype: type = float, device: jax.Device | None = None
) -> list[np.ndarray]:
    """Return the (sets, g, d) centres for each request, computing all the runs in one batch.

    float32 is quicker, and changes the label only of a row almost equidistant from two centres.
    """
    if not requests:
        return []
    # Sets are padded to one shape. With a 1 appended to each row, one product gives all the
    # distances and another the groups' sums.
    n, d = np.max([r.x.shape[1:] for r in requests], axis=0)
    top = max(r.g for r in requests)
    ends = np.cumsum([len(r.x) for r in requests])
    x = np.zeros((ends[-1], d + 1, n), dtype)
    weights = np.zeros((ends[-1], n), dtype)
    sizes = [np.abs(r.x).max(initial=TINY) for r in requests]
    jobs = []
    for r, end, size in zip(requests, ends, sizes, strict=True):
        sets = np.arange(end - len(r.x), end)
        _, rows, columns = r.x.shape
        x[sets, :columns, :rows] = r.x.mT / size
        x[sets, d] = 1
        weights[sets, :rows] = r.weights / r.weights.mean()
        jobs.append((np.repeat(sets, r.tries), np.full(len(sets) * r.tries, r.g), *_draws(r, top)))
    runs = _Runs(*map(np.concatenate, zip(*jobs, strict=True)))
    if device is None:
        centres, between = _on_host(x, weights, runs)
    else:
        centres, between = _on_accelerator(x[:, :d].mT, weights, runs, device)
    results = []
    for r, end, size in zip(requests, ends, sizes, strict=True):
        tries = np.searchsorted(runs.owner, np.arange(end - len(r.x), end))[:, None] + np.arange(
            r.tries
        )
        # Relabellings of one partition differ only by rounding error, so take the first of them.
        best = (between[tries] >= between[tries].max(1, keepdims=True) * (1 - 1e-13)).argmax(1)
        results.append(size * centres[tries[:, 0] + best, : r.g, : r.x.shape[2]])
    return results


def _on_host(x: np.ndarray, weights: np.ndarray, runs: _Runs) -> tuple[np.ndarray, np.ndarray]:
    n = x.shape[2]
    d = x.shape[1] - 1
    top = runs.g.max()
    centres = np.zeros((len(runs.g), top, d))
    between = np.empty(len(runs.g))
    order = np.argsort(runs.g)
    for block in row_blocks(len(order), x.itemsize * n * max(top, d)):  # a block fits in the cache
        index = order[block]
        owner, g, first, draws = take(runs, index)
        rows = x[owner]
        seeds = rows[np.arange(len(rows)), None, :d, first]
        seeds = spread_seeds(rows[:, :d], weights[owner], seeds, draws[:, : g.max() - 1])
        centres[index, : g.max()], between[index] = _lloyd(rows, weights[owner], seeds, g)
    return centres, between


def _on_accelerator(
    x: np.ndarray, weights: np.ndarray, runs: _Runs, device: jax.Device
) -> tuple[np.ndarray, np.ndarray]:
    """Pad the sets, their rows and the centres, so that a call's stages share one program."""

    def one(owner: Array, g: Array, first: Array, draws: Array, x: Array, weights: Array) -> tuple:
        return kernels.kmeans(x[owner], weights[owner], first, draws, g)

    n_sets = max(round_up(len(x), 0), FEW_SETS)
    n = round_up(x.shape[1], 0)
    top = max(runs.g.max(), COMPONENTS)
    sets = tuple(padded(padded(array, 1, n), 0, n_sets) for array in (x, weights))
    indices = (array.astype(np.int32) for array in (runs.owner, runs.g, runs.first))
    own = *indices, padded(runs.draws, 1, top - 1)
    return over_starts(("kmeans",), one, device, own, sets, cells=n * max(top, x.shape[2]))


def _draws(request: KMeans, top: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw, for each set and try, the first seed's row and uniform numbers for the other seeds."""
    _, weights, g, rng, tries = request
    keys = np.empty((tries, weights.shape[1]))
    draws = np.zeros((tries, top - 1, SEED_TRIES))
    for k in range(tries):
        keys[k] = rng.exponential(size=weights.shape[1])
        draws[k, : g - 1] = rng.random((g - 1, SEED_TRIES))
    first = (keys / np.maximum(weights, TINY)[:, None]).argmin(2)
    return first.ravel(), np.tile(draws, (len(weights), 1, 1))


def spread_seeds(
    x: np.ndarray, weights: np.ndarray, seeds: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Add centres by greedy k-means++: each is the best of a few rows drawn far from the rest.

    `x` is (runs, d, n), and each new centre takes a few uniform `draws`.
    """
    runs = np.arange(len(x))
    norms = np.einsum("rdn,rdn->rn", x, x)[:, None]
    centres = [seeds]

    def distances_from(rows: np.ndarray) -> np.ndarray:
        squares = -2 * rows @ x
        squares += norms
        squares += (rows * rows).sum(2)[..., None]
        return np.maximum(squares, 0, out=squares)

    distances = distances_from(seeds).min(1)
    for shares in draws.swapaxes(0, 1):
        mass = np.cumsum(weights * distances, axis=1)
        rows = x[runs[:, None], :, (mass[:, None] >= (shares * mass[:, -1:])[..., None]).argmax(2)]
        candidates = np.minimum(distances[:, None], distances_from(rows))
        best = (candidates @ weights[..., None])[..., 0].argmin(1)
        centres.append(rows[runs, best][:, None])
        distances = candidates[runs, best]
    return np.concatenate(centres, axis=1)


def _lloyd(
    x: np.ndarray, weights: np.ndarray, centres: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the final centres and Σ n_g ‖mean‖² of their groups, which grows as they tighten."""
    real = np.arange(centres.shape[1]) < g[:, None]
    weighted = np.ascontiguousarray((x * weights[:, None]).mT)
    moving = np.arange(len(x))

    def sums_of(centres: np.ndarray) -> np.ndarray:
        offsets = np.where(real[moving], -0.5 * (centres * centres).sum(2), -1 / TINY)
        closeness = np.concatenate([centres, offsets[..., None]], axis=2) @ x
        members = closeness == closeness.max(1, keepdims=True)
        if np.count_nonzero(members) > members[:, 0].size:  # a row has two nearest centres
            members = one_hot(closeness.argmax(1), members.shape[1])
        np.copyto(closeness, members)
        return closeness @ weighted

    sums = sums_of(centres)
    for _ in range(LLOYD_STEPS):
        old = sums[moving]
        means = old[..., :-1] / np.maximum(old[..., -1:], TINY)
        new = sums_of(means)
        go_on = (new != old).any((1, 2)) & ((new[..., -1] > 0) == real[moving]).all(1)
        centres[moving[go_on]] = means[go_on]
        sums[moving[go_on]] = new[go_on]
        if not go_on.any():
            break
        if go_on.mean() < 0.7:
            moving = moving[go_on]
            x = x[go_on]
            weighted = weighted[go_on]
    return centres, ((sums[..., :-1] ** 2).sum(2) / np.maximum(sums[..., -1], TINY)).sum(1)


def nearest(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return greatest(centres @ x.mT - 0.5 * (centres**2).sum(-1, keepdims=True))


def centroids(x: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the group means (…, G, d), from the rows' weighted memberships (…, G, n)."""
    return members @ x / np.maximum(members.sum(-1, keepdims=True), TINY)


def weighted_order(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Order the rows by sampling without replacement, with probability proportional to weight."""
    return by_weight(rng.exponential(size=weights.shape[-1:]), weights)


def by_weight(exponentials: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give that order from an exponential draw for each row."""
    return np.argsort(exponentials / np.maximum(weights, TINY))


def grow_tree(x: np.ndarray, device: jax.Device | None = None) -> np.ndarray:
    """Return each node's parent in Ward's hierarchy. Rows are numbered first, then mergers."""
    merged = ward(x)[:, :2].astype(int) if device is None else _ward_on_accelerator(x, device)
    parents = np.arange(2 * len(x) - 1)
    parents[merged] = np.arange(len(x), len(parents))[:, None]
    return parents


def _ward_on_accelerator(x: np.ndarray, device: jax.Device) -> np.ndarray:
    """Return the two nodes of each merger, cheapest first, numbered as SciPy numbers them."""
    n = len(x)
    room = round_up(len(x), 1)
    rows = padded(x / np.abs(x).max(initial=TINY), 0, room), np.arange(room) < n
    with computing_on((device,)):
        mergers = Program(("ward",), kernels.ward, (device,))(*for_device(rows, device))
    children, costs = fetch(mergers, (device,))
    order = np.argsort(costs[: n - 1], kind="stable")
    numbers = np.append(np.arange(room), n + np.argsort(order))
    return numbers[children[order]]


def cut_tree(parents: np.ndarray, g: int) -> np.ndarray:
    """Return the rows' labels before the last g − 1 mergers."""
    nodes = np.arange(len(parents))
    n = (len(parents) + 1) // 2
    top = np.where(parents > len(parents) - g, nodes, parents)
    for _ in range(n.bit_length()):
        top = top[top]
    roots = np.flatnonzero(top[: len(top) - g + 1] == nodes[: len(top) - g + 1])
    return np.searchsorted(roots, top[:n])
