"""Partitions of weighted rows: k-means, Ward's hierarchy, and the splits and mergers of others.

Arrays have a first axis for the partitions. Labels run from 0, and −1 is in no group.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import ward

from rgpcm_jax.engine.data import greatest, one_hot, row_blocks

LLOYD_STEPS, POWER_STEPS = 30, 3
TINY = 1e-300


class KMeans(NamedTuple):
    """A request for the tightest of some runs of Lloyd's algorithm, on each of some data sets."""

    x: np.ndarray  # (sets, n, d)
    weights: np.ndarray  # (sets, n)
    g: int
    rng: np.random.Generator
    tries: int = 1


def kmeans(requests: list[KMeans]) -> list[np.ndarray]:
    """The (sets, g, d) centres for each request. All runs on as many rows go together."""
    found: dict[int, np.ndarray] = {}
    for n in {request.x.shape[1] for request in requests}:
        alike = sorted(
            (k for k, r in enumerate(requests) if r.x.shape[1] == n), key=lambda k: requests[k].g
        )
        found |= zip(alike, _kmeans([requests[k] for k in alike]), strict=True)
    return [found[k] for k in range(len(requests))]


def _kmeans(requests: list[KMeans]) -> list[np.ndarray]:
    n, top = requests[0].x.shape[1], requests[-1].g
    d, sizes = max(r.x.shape[2] for r in requests), [len(r.x) for r in requests]
    # With a 1 after each row, one product gives all the distances and another the groups' sums.
    x, firsts, draws = np.zeros((sum(sizes), d + 1, n)), [], []
    for r, own in zip(requests, np.split(x, np.cumsum(sizes)[:-1]), strict=True):
        own[:, : r.x.shape[2]], own[:, d] = r.x.mT, 1
        keys, shares = np.empty((r.tries, n)), np.zeros((r.tries, top - 1, 3))
        for k in range(r.tries):
            keys[k], shares[k, : r.g - 1] = r.rng.exponential(size=n), r.rng.random((r.g - 1, 3))
        firsts.append((keys / np.maximum(r.weights, TINY)[:, None]).argmin(2).ravel())
        draws.append(np.tile(shares, (len(r.x), 1, 1)))
    weights, first, drawn = map(np.concatenate, ([r.weights for r in requests], firsts, draws))
    owner = np.repeat(np.arange(len(x)), np.repeat([r.tries for r in requests], sizes))
    g = np.repeat([r.g for r in requests], sizes)[owner]

    centres, between = np.zeros((len(g), top, d)), np.empty(len(g))
    for runs in row_blocks(len(g), 4 * n * max(top, d)):  # so many stay in the processor's cache
        rows, own, most = x[owner[runs]], weights[owner[runs]], g[runs].max()
        seeds = rows[np.arange(len(rows)), None, :d, first[runs]]
        seeds = spread_seeds(rows[:, :d], own, seeds, drawn[runs, : most - 1])
        centres[runs, :most], between[runs] = _lloyd(rows, own, seeds, g[runs])
    found, last = [], 0
    for r in requests:
        runs = np.arange(last, last := last + len(r.x) * r.tries).reshape(-1, r.tries)
        # The same partition, numbered otherwise, differs by rounding. The first is taken.
        best = (between[runs] >= between[runs].max(1, keepdims=True) * (1 - 1e-13)).argmax(1)
        found.append(centres[runs[:, 0] + best, : r.g, : r.x.shape[2]])
    return found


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
    """Halve one of `g` groups across its longest axis: the last, or that of this `rank` in spread."""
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
