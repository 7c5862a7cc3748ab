"""Partitions of weighted rows: k-means, Ward's hierarchy, and the splits and mergers of others.

Arrays have a first axis for the partitions. Labels run from 0, and −1 is in no group.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import ward

from rgpcm_jax.engine.data import greatest, one_hot, row_blocks

LLOYD_STEPS, POWER_STEPS = 30, 3
TINY = 1e-30


class KMeans(NamedTuple):
    """A request for the tightest of some runs of Lloyd's algorithm, on each of some data sets."""

    x: np.ndarray  # (sets, n, d)
    weights: np.ndarray  # (sets, n)
    g: int
    rng: np.random.Generator
    tries: int = 1


def kmeans(requests: list[KMeans], dtype: type = float) -> list[np.ndarray]:
    """The (sets, g, d) centres for each request. All the runs go together.

    float32 is quicker, and moves only a row that is all but tied between two centres.
    """
    if not requests:
        return []
    # Sets are filled up to one shape. With a 1 after each row, one product gives all the distances
    # and another the groups' sums.
    n, d = np.max([r.x.shape[1:] for r in requests], axis=0)
    top, ends = max(r.g for r in requests), np.cumsum([len(r.x) for r in requests])
    x, weights = np.zeros((ends[-1], d + 1, n), dtype), np.zeros((ends[-1], n), dtype)
    sizes, each = [np.abs(r.x).max(initial=TINY) for r in requests], []
    for r, end, size in zip(requests, ends, sizes, strict=True):
        sets, (_, rows, columns) = np.arange(end - len(r.x), end), r.x.shape
        x[sets, :columns, :rows], x[sets, d] = r.x.mT / size, 1
        weights[sets, :rows] = r.weights / r.weights.mean()
        each.append((np.repeat(sets, r.tries), np.full(len(sets) * r.tries, r.g), *_draws(r, top)))
    owner, g, first, draws = map(np.concatenate, zip(*each, strict=True))

    centres, between, order = np.zeros((len(g), top, d)), np.empty(len(g)), np.argsort(g)
    for some in row_blocks(len(g), x.itemsize * n * max(top, d)):  # so many stay in the cache
        runs = order[some]
        rows, own, most = x[owner[runs]], weights[owner[runs]], g[runs].max()
        seeds = rows[np.arange(len(rows)), None, :d, first[runs]]
        seeds = spread_seeds(rows[:, :d], own, seeds, draws[runs, : most - 1])
        centres[runs, :most], between[runs] = _lloyd(rows, own, seeds, g[runs])
    found = []
    for r, end, size in zip(requests, ends, sizes, strict=True):
        tries = np.searchsorted(owner, np.arange(end - len(r.x), end))[:, None] + np.arange(r.tries)
        # The same partition, numbered otherwise, differs by rounding. The first is taken.
        best = (between[tries] >= between[tries].max(1, keepdims=True) * (1 - 1e-13)).argmax(1)
        found.append(size * centres[tries[:, 0] + best, : r.g, : r.x.shape[2]])
    return found


def _draws(request: KMeans, top: int) -> tuple[np.ndarray, np.ndarray]:
    """For each set and try: the row of the first seed, and uniform numbers for the others."""
    _, weights, g, rng, tries = request
    keys, draws = np.empty((tries, weights.shape[1])), np.zeros((tries, top - 1, 3))
    for k in range(tries):
        keys[k], draws[k, : g - 1] = rng.exponential(size=weights.shape[1]), rng.random((g - 1, 3))
    first = (keys / np.maximum(weights, TINY)[:, None]).argmin(2)
    return first.ravel(), np.tile(draws, (len(weights), 1, 1))


def spread_seeds(
    x: np.ndarray, weights: np.ndarray, seeds: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Greedy k-means++: each new centre is the best of a few rows drawn far from the others.

    `x` is (runs, d, n), and each new centre takes a few uniform `draws`.
    """
    each, norms, found = np.arange(len(x)), np.einsum("rdn,rdn->rn", x, x)[:, None], [seeds]

    def distances_from(rows: np.ndarray) -> np.ndarray:
        squares = -2 * rows @ x
        squares += norms
        squares += (rows * rows).sum(2)[..., None]
        return np.maximum(squares, 0, out=squares)

    distances = distances_from(seeds).min(1)
    for shares in draws.swapaxes(0, 1):
        mass = np.cumsum(weights * distances, axis=1)
        rows = x[each[:, None], :, (mass[:, None] >= (shares * mass[:, -1:])[..., None]).argmax(2)]
        candidates = np.minimum(distances[:, None], distances_from(rows))
        best = (candidates @ weights[..., None])[..., 0].argmin(1)
        found.append(rows[each, best][:, None])
        distances = candidates[each, best]
    return np.concatenate(found, axis=1)


def _lloyd(
    x: np.ndarray, weights: np.ndarray, centres: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The last centres, and Σ n_g ‖mean‖² of their groups, which grows as those tighten."""
    real = np.arange(centres.shape[1]) < g[:, None]
    weighted, moving = np.ascontiguousarray((x * weights[:, None]).mT), np.arange(len(x))

    def sums_of(centres: np.ndarray) -> np.ndarray:
        offsets = np.where(real[moving], -0.5 * (centres * centres).sum(2), -1 / TINY)
        closeness = np.concatenate([centres, offsets[..., None]], axis=2) @ x
        members = closeness == closeness.max(1, keepdims=True)
        if np.count_nonzero(members) > members[:, 0].size:  # a row is as near to two
            members = one_hot(closeness.argmax(1), members.shape[1])
        np.copyto(closeness, members)
        return closeness @ weighted

    sums = sums_of(centres)
    for _ in range(LLOYD_STEPS):
        old = sums[moving]
        new = sums_of(means := old[..., :-1] / np.maximum(old[..., -1:], TINY))
        go_on = (new != old).any((1, 2)) & ((new[..., -1] > 0) == real[moving]).all(1)
        centres[moving[go_on]], sums[moving[go_on]] = means[go_on], new[go_on]
        if not go_on.any():
            break
        if go_on.mean() < 0.7:
            moving, x, weighted = moving[go_on], x[go_on], weighted[go_on]
    return centres, ((sums[..., :-1] ** 2).sum(2) / np.maximum(sums[..., -1], TINY)).sum(1)


def nearest(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return greatest(centres @ x.mT - 0.5 * (centres**2).sum(-1, keepdims=True))


def centroids(x: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(…, G, d), from the rows' weighted memberships (…, G, n)."""
    return members @ x / np.maximum(members.sum(-1, keepdims=True), TINY)


def weighted_order(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows in the order of draws without replacement, each as likely as its weight."""
    return np.argsort(rng.exponential(size=weights.shape[-1]) / np.maximum(weights, TINY))


def grow_tree(x: np.ndarray) -> np.ndarray:
    """Ward's hierarchy as the parent of each node. The rows come first, and then their mergers."""
    parents, merged = np.arange(2 * len(x) - 1), ward(x)[:, :2].astype(int)
    parents[merged] = np.arange(len(x), len(parents))[:, None]
    return parents


def cut_tree(parents: np.ndarray, g: int) -> np.ndarray:
    """The rows' labels before the last g − 1 mergers."""
    nodes, n = np.arange(len(parents)), (len(parents) + 1) // 2
    top = np.where(parents > len(parents) - g, nodes, parents)
    for _ in range(n.bit_length()):
        top = top[top]
    return np.searchsorted(
        np.flatnonzero(top[: len(top) - g + 1] == nodes[: len(top) - g + 1]), top[:n]
    )


def split(
    x: np.ndarray, weights: np.ndarray, labels: np.ndarray, g: np.ndarray, rank: np.ndarray | None
) -> np.ndarray:
    """Halve one of `g` groups across its longest axis: that of this `rank`, or else the last."""
    each, members = np.arange(len(labels)), one_hot(labels, g.max()) * weights[:, None]
    means = centroids(x, members)
    variances = members @ x**2 - members.sum(2, keepdims=True) * means**2
    axes = one_hot(variances.argmax(2), x.shape[-1]).mT.astype(float)
    for _ in range(POWER_STEPS):
        along = axes @ x.mT - (axes * means).sum(2, keepdims=True)
        spread = np.linalg.norm(axes := (members * along) @ x, axis=2)
        axes /= np.maximum(spread, TINY)[..., None]
    chosen = (
        g - 1 if rank is None else np.argsort(-spread, kind="stable")[each, np.minimum(rank, g - 1)]
    )
    return np.where((labels == chosen[:, None]) & (along[each, chosen] > 0), g[:, None], labels)


def merge(
    x: np.ndarray, weights: np.ndarray, labels: np.ndarray, g: np.ndarray, rank: np.ndarray
) -> np.ndarray:
    """Join two of the first `g` groups: the pair of this `rank` by the spread that it adds."""
    members = one_hot(labels, g.max()) * weights[:, None]
    counts, means, (i, j) = members.sum(2), centroids(x, members), np.triu_indices(g.max(), 1)
    costs = ((means[:, i] - means[:, j]) ** 2).sum(2) * counts[:, i] * counts[:, j]
    costs = np.where(j < g[:, None], costs / np.maximum(counts[:, i] + counts[:, j], TINY), np.inf)
    pair = np.argsort(costs, kind="stable")[
        np.arange(len(g)), np.minimum(rank, g * (g - 1) // 2 - 1), None
    ]
    return np.where(labels == j[pair], i[pair], labels - (labels > j[pair]))
