"""The kinds of start. Each labels weighted, distinct rows with 0 … g − 1."""

import numpy as np

LLOYD_STEPS = 30
TREE_ROWS = 1500


def nearest(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return ((centres**2).sum(1) - 2 * x @ centres.T).argmin(1)


def centroids(x: np.ndarray, weights: np.ndarray, labels: np.ndarray, g: int) -> np.ndarray:
    members = (labels == np.arange(g)[:, None]) * weights
    return members @ x / np.maximum(members.sum(1), 1e-300)[:, None]


def points(x: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator) -> np.ndarray:
    """The nearest of `g` random rows."""
    chosen = _weighted_order(weights, rng)[:g]
    labels = nearest(x, x[chosen])
    labels[chosen] = np.arange(g)
    return labels


def partition(x: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator) -> np.ndarray:
    """Random labels, in groups of equal number so that none is empty."""
    return rng.permutation(len(x)) % g


def kmeans(
    x: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator, tries: int = 1
) -> np.ndarray:
    """The tightest of some runs of Lloyd's algorithm from k-means++ seeds."""
    found = [lloyd(x, weights, spread_seeds(x, weights, g, rng)) for _ in range(tries)]
    if tries == 1:
        return found[0]
    scatter = [weights @ ((x - centroids(x, weights, k, g)[k]) ** 2).sum(1) for k in found]
    return found[int(np.argmin(scatter))]


def spread_seeds(
    x: np.ndarray,
    weights: np.ndarray,
    g: int,
    rng: np.random.Generator,
    given: np.ndarray | None = None,
) -> np.ndarray:
    """Greedy k-means++: each new centre is the best of a few rows drawn far from the others."""
    seeds = list(x[_weighted_order(weights, rng)[:1]] if given is None else given)
    norms = (x * x).sum(1)

    def distances_from(rows: np.ndarray) -> np.ndarray:
        return np.maximum(norms - 2 * rows @ x.T + (rows * rows).sum(1)[:, None], 0)

    distances = distances_from(np.array(seeds)).min(0)
    while len(seeds) < g:
        mass = np.cumsum(weights * distances)
        drawn = np.minimum(np.searchsorted(mass, rng.random(3) * mass[-1]), len(x) - 1)
        candidates = np.minimum(distances, distances_from(x[drawn]))
        best = (candidates @ weights).argmin()
        seeds.append(x[drawn[best]])
        distances = candidates[best]
    return np.array(seeds)


def lloyd(x: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> np.ndarray:
    labels, g = nearest(x, centres), len(centres)
    for _ in range(LLOYD_STEPS):
        new = nearest(x, centroids(x, weights, labels, g))
        if (new == labels).all() or not np.bincount(new, minlength=g).all():
            break
        labels = new
    return labels


def grow_tree(
    x: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Ward's hierarchy on `size` of the rows: which rows, and their linkage."""
    from scipy.cluster.hierarchy import ward

    index = np.sort(_weighted_order(weights, rng)[:size])
    merges = ward(x[index])
    merges[:, 2] = np.arange(len(merges))  # no ties, so that any number of groups can be cut
    return index, merges


def cut_tree(
    x: np.ndarray, weights: np.ndarray, g: int, tree: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """`g` groups of a hierarchy. Rows outside it join the nearest."""
    from scipy.cluster.hierarchy import fcluster

    index, merges = tree
    groups = fcluster(merges, len(index) - g - 0.5, "distance") - 1
    labels = nearest(x, centroids(x[index], weights[index], groups, g))
    labels[index] = groups
    return labels


def _weighted_order(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows in the order of draws without replacement, each as likely as its weight."""
    return np.argsort(rng.exponential(size=len(weights)) / weights)
