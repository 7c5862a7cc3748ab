"""The kinds of start. Each labels weighted, distinct rows with 0 … g − 1."""

from collections.abc import Callable

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from rgpcm_jax.starts.base import one_hot

LLOYD_STEPS = 30
TREE_ROWS = 1500
# Tries of k-means go together while their distances fit in the processor's cache.
CACHED_BYTES = 2**19


def nearest(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return ((centres**2).sum(-1)[..., None, :] - 2 * x @ centres.mT).argmin(-1)


def centroids(x: np.ndarray, weights: np.ndarray, labels: np.ndarray, g: int) -> np.ndarray:
    members = one_hot(labels, g) * weights
    return members @ x / np.maximum(members.sum(-1, keepdims=True), 1e-300)


def points(x: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator) -> np.ndarray:
    """The nearest of `g` random rows, in one data set or in each of a stack."""
    chosen = weighted_order(np.broadcast_to(weights, x.shape[:-1]), rng)[..., :g]
    labels = nearest(x, np.take_along_axis(x, chosen[..., None], -2))
    np.put_along_axis(labels, chosen, np.arange(g), -1)
    return labels


def partition(x: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator) -> np.ndarray:
    """Random labels, in groups of equal number so that none is empty."""
    return rng.permutation(len(x)) % g


def kmeans(
    x: np.ndarray,
    weights: np.ndarray,
    g: int,
    rng: np.random.Generator,
    tries: int = 1,
    rough: bool = False,
) -> np.ndarray:
    """The tightest of some runs of Lloyd's algorithm from k-means++ seeds.

    `x` may be a stack of data sets, each of which gets its own labels. `rough` steps are in
    float32, which is quicker and moves only a row that is all but tied between two centres.
    """
    sets = x.reshape(-1, *x.shape[-2:])
    each = sets if len(sets) == 1 else np.repeat(sets, tries, axis=0)
    seeds = spread_seeds(each, weights, g, rng, len(sets) * tries)
    if rough:
        size = np.abs(sets).max() or 1
        each, seeds = (each / size).astype(np.float32), (seeds / size).astype(np.float32)
        weights = (weights / weights.mean()).astype(np.float32)
    step = max(1, CACHED_BYTES // (g * weights.nbytes))
    parts = [
        lloyd(each if len(each) == 1 else each[k : k + step], weights, seeds[k : k + step])
        for k in range(0, len(seeds), step)
    ]
    labels, between = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    between = between.reshape(-1, tries)
    # The same partition, numbered otherwise, differs by rounding. The first is taken.
    best = (between >= between.max(1, keepdims=True) * (1 - 1e-13)).argmax(1)
    return labels[np.arange(len(sets)) * tries + best].reshape(x.shape[:-1])


def spread_seeds(
    x: np.ndarray,
    weights: np.ndarray,
    g: int,
    rng: np.random.Generator,
    count: int = 1,
    given: np.ndarray | None = None,
) -> np.ndarray:
    """Greedy k-means++: each new centre is the best of a few rows drawn far from the others.

    Gives (count, g, p) centres, for one data set (1, n, p) or for as many.
    """
    n, have = len(weights), 1 if given is None else len(given)
    firsts, draws = np.zeros((count, 1), int), np.empty((count, g - have, 3))
    for k in range(count):
        firsts[k] = 0 if given is not None else (rng.exponential(size=n) / weights).argmin()
        draws[k] = rng.random((g - have, 3))
    each = np.arange(count)
    owner, norms = each[:, None] % len(x), (x * x).sum(2)[:, None]

    def distances_from(rows: np.ndarray) -> np.ndarray:
        return np.maximum(norms - 2 * rows @ x.mT + (rows * rows).sum(2)[..., None], 0)

    seeds = [x[owner, firsts] if given is None else given[None]]
    distances = distances_from(seeds[0]).min(1)
    for shares in draws.swapaxes(0, 1):
        mass = np.cumsum(weights * distances, axis=1)
        drawn = (mass[:, None] < (shares * mass[:, -1:])[..., None]).sum(2)
        rows = x[owner, np.minimum(drawn, n - 1)]
        candidates = np.minimum(distances[:, None], distances_from(rows))
        best = (candidates @ weights).argmin(1)
        seeds.append(rows[each, best][:, None])
        distances = candidates[each, best]
    return np.concatenate(seeds, axis=1)


def lloyd(x: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Labels from each set of centres, and Σ n_g ‖centre‖², which grows as the groups tighten.

    With a 1 after each row, one product gives all the distances and another the groups' sums.
    """
    rows = np.concatenate([x, np.ones_like(x[..., :1])], axis=2)
    columns, weighted = np.ascontiguousarray(rows.mT), rows * weights[:, None]
    groups, tiny = np.arange(centres.shape[1])[:, None], 4 * np.finfo(x.dtype).tiny
    members = nearest(x, centres)[:, None] == groups
    sums = members.astype(x.dtype) @ weighted
    moving = np.arange(len(centres))
    for _ in range(LLOYD_STEPS):
        mine = slice(None) if len(x) == 1 else moving
        terms = sums[moving] * (2 / np.maximum(sums[moving, :, -1:], tiny))
        terms[..., -1] = -0.25 * np.einsum("tgp,tgp->tg", terms[..., :-1], terms[..., :-1])
        closeness = terms @ columns[mine]
        new = closeness == closeness.max(1, keepdims=True)
        if np.count_nonzero(new) > len(moving) * len(weights):  # a row is as near to two
            new = closeness.argmax(1)[:, None] == groups
        np.copyto(closeness, new)
        totals = closeness @ weighted[mine]
        go_on = (new != members[moving]).any((1, 2)) & totals[..., -1].all(1)
        moving = moving[go_on]
        if not len(moving):
            break
        members[moving], sums[moving] = new[go_on], totals[go_on]
    between = ((sums[..., :-1] ** 2).sum(2) / np.maximum(sums[..., -1], tiny)).sum(1)
    return members.argmax(1), between


def grow_tree(
    x: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Ward's hierarchy on `size` of the rows: which rows, and their linkage."""
    index = np.sort(weighted_order(weights, rng)[:size])
    merges = ward(x[index])
    merges[:, 2] = np.arange(len(merges))  # no ties, so that any number of groups can be cut
    return index, merges


def cut_tree(
    x: np.ndarray, weights: np.ndarray, g: int, tree: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """`g` groups of a hierarchy. Rows outside it join the nearest."""
    index, merges = tree
    groups = fcluster(merges, len(index) - g - 0.5, "distance") - 1
    labels = nearest(x, centroids(x[index], weights[index], groups, g))
    labels[index] = groups
    return labels


def weighted_order(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows in the order of draws without replacement, each as likely as its weight."""
    return np.argsort(rng.exponential(size=weights.shape) / weights)


KINDS: dict[str, Callable[..., np.ndarray]] = {
    "kmeans": kmeans,
    "points": points,
    "partition": partition,
}
