"""The starts that the library draws.

A drawn start depends only on the rows, the seed, G and its own number.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from rgpcm_jax.arrays import groups, one_hot, row_blocks
from rgpcm_jax.data.sample import Sample
from rgpcm_jax.search import partitions
from rgpcm_jax.search.partitions import (
    KMeans,
    by_weight,
    centroids,
    kmeans,
    nearest,
    weighted_order,
)


class Recipe(NamedTuple):
    """A recipe says how a start is drawn, and which regime it runs under with schedule="auto"."""

    init: str
    scaling: str = "raw"  # the scaling of the `Sample` in which distances are measured
    regime: str = "none"
    tries: int = 1  # the number of k-means runs


REGIME_CYCLE = ("none", "range", "lower", "upper")
TREE_SCALINGS = ("raw", "sphered", "whitened")  # Ward's method is deterministic, so these vary it
# The default mix opens with the careful starts, and then repeats the varied ones.
OPENING = (
    Recipe("kmeans", "standardised", "none"),
    Recipe("hierarchical", "sphered", "none"),
    Recipe("kmeans", "whitened", "none"),
    Recipe("kmeans", "raw", "range"),
    Recipe("hierarchical", "raw", "none"),
    Recipe("hierarchical", "whitened", "none"),
    Recipe("kmeans", "sphered", "lower"),
    Recipe("hierarchical", "standardised", "lower"),
)
# The first four all seek compact groups, and so may agree on a poor optimum. A race stops when its
# starts agree, so it draws two random ones next.
RANDOM = Recipe("points", "sphered", "none"), Recipe("partition", "raw", "upper")
RACE_OPENING = *OPENING[:4], *RANDOM, *OPENING[4:]
# When `OPENING` misses the best optimum, whitened and random starts with no floor do best.
CYCLE = (
    Recipe("kmeans", "whitened", "none"),
    Recipe("partition", "raw", "upper"),
    Recipe("kmeans", "standardised", "none"),
    Recipe("points", "standardised", "range"),
    Recipe("kmeans", "sphered", "upper"),
    Recipe("points", "whitened", "upper"),
    Recipe("kmeans", "whitened", "lower"),
    Recipe("points", "sphered", "none"),
    Recipe("kmeans", "raw", "upper"),
    Recipe("partition", "raw", "none"),
    Recipe("kmeans", "sphered", "none"),
    Recipe("points", "raw", "lower"),
)
# Latent classes have many optima, and random partitions reach the best of them most often.
LATENT_CLASSES = (
    Recipe("kmeans", "standardised"),
    Recipe("partition"),
    Recipe("kmeans", "sphered"),
    Recipe("partition"),
    Recipe("partition"),
)
# This mix is for hundreds of simulated data sets, whose starts must cost less than their runs.
QUICK = (
    Recipe("kmeans", "standardised"),
    Recipe("kmeans", "whitened"),
    Recipe("points", "whitened"),
    Recipe("points", "standardised"),
)
DEFAULT_STARTS = 32
KMEANS_TRIES = 10
FEW_TRIES = 3
TREE_ROWS = 1500
# A race on over twice `QUICK_ROWS` rows draws starts on a subsample, or drawing would dominate.
QUICK_ROWS = 1024
ROWS_EACH = 60
NOISE_SHARES = (0.1, 0.03, 0.3)


# Applies a function to each start's own generator, and stacks the arrays that it returns.
Draw = Callable[[Callable[[Generator], np.ndarray]], np.ndarray]


def random_points(x: np.ndarray, weights: np.ndarray, g: int, draw: Draw) -> np.ndarray:
    """Assign each row to the nearest of `g` random rows."""
    keys = draw(lambda rng: rng.exponential(size=weights.shape[1:]))
    chosen = np.c_[: len(x)], by_weight(keys, weights)[:, :g]
    labels = nearest(x, x[chosen])
    labels[chosen] = np.arange(g)
    return labels


def random_partition(x: np.ndarray, weights: np.ndarray, g: int, draw: Draw) -> np.ndarray:
    """Deal the rows into groups of equal size, so that none is empty."""
    return draw(lambda rng: rng.permutation(weights.shape[1])) % g


# A method takes rows (starts, n, d) and their weights (starts, n), and gives labels (starts, n). A
# row of weight 0 is padding or noise, and must not be a centre. k-means and Ward's hierarchy are
# not in this table, because several of their starts share one computation.
METHODS = {"points": random_points, "partition": random_partition}
INIT_NAMES = ("kmeans", *METHODS, "hierarchical")


class Drawn(NamedTuple):
    """A source of drawn starts: those of one kind, the "auto" mix, or the "quick" mix."""

    kind: str
    seed: int
    raced: bool
    has_numeric: bool = True  # True if any column is numeric
    mixed: bool = False  # True if there are other columns beside the numeric ones

    def recipe(self, i: int) -> Recipe:
        if self.kind == "quick":
            return QUICK[i % len(QUICK)]
        if self.kind != "auto":
            scaling = TREE_SCALINGS[i % 3] if self.kind == "hierarchical" else "raw"
            if self.mixed and scaling == "raw":  # which would leave out the numbers
                scaling = "standardised"
            return Recipe(self.kind, scaling, REGIME_CYCLE[i % 4], 1 if i else KMEANS_TRIES)
        opening = RACE_OPENING if self.raced else OPENING
        recipe = opening[i] if i < len(opening) else CYCLE[(i - len(opening)) % len(CYCLE)]
        recipe = recipe if self.has_numeric else LATENT_CLASSES[i % len(LATENT_CLASSES)]
        tries = FEW_TRIES if self.raced and i else KMEANS_TRIES
        return recipe._replace(tries=tries) if i < len(opening) else recipe

    def labels(
        self,
        sample: Sample,
        sets: np.ndarray,
        g: np.ndarray,
        numbers: np.ndarray,
        device: jax.Device | None = None,
    ) -> np.ndarray:
        """Draw labels (starts, n) for the rows of these sets of the sample. −1 is noise.

        `device` is the accelerator to compute them on, if any.
        """
        labels = np.zeros((len(g), sample.n), np.int16)
        kept = np.empty((len(g), sample.n), bool)
        known = sample.data.known
        waiting: list[tuple[np.ndarray, np.ndarray, KMeans]] = []
        for index in self._alike(g, numbers):
            k = int(g[index[0]])
            i = int(numbers[index[0]])
            kind, scaling, _, tries = self.recipe(i)
            weights = sample.inliers(NOISE_SHARES[i % len(NOISE_SHARES)], k)[sets[index]]
            kept[index] = weights > 0
            if k == 1:
                continue
            rows = sample.scaled(scaling)
            if kind in METHODS:
                for part in row_blocks(len(index), sample.n * max(k, rows.shape[2])):
                    own = index[part]
                    draw = partial(self._draw, k, numbers[own])
                    labels[own] = METHODS[kind](rows[sets[own]], weights[part], k, draw)
                continue
            x = rows[sets[index]]
            rng = self._generator(k, i)
            if kind == "hierarchical":
                for place, own_rows, w in zip(index, x, weights, strict=True):
                    labels[place] = self._from_tree(sample, sets[place], own_rows, w, k, i, device)
            elif known is not None and i % 2 == 0:
                labels[index] = _around_classes(x, weights, k, known, rng)
            else:
                request = KMeans(x, weights, k, rng, tries)
                waiting.append(
                    (index, x, _on_some_rows(request) if self._is_quick(sample) else request)
                )
        approximate = self.raced or sample.data.codes is not None
        requests = [request for *_, request in waiting]
        solved = kmeans(requests, np.float32 if approximate else float, device)
        for (index, x, _), centres in zip(waiting, solved, strict=True):
            labels[index] = nearest(x, centres)
        if known is not None:
            pairs = zip(labels, g, strict=True)
            labels[:] = [_match_known(*pair, known, sample.weights) for pair in pairs]
        return np.where(kept, labels, -1)

    def _alike(self, g: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
        """Group the starts by G and number. Those that a method draws alike need only share G."""

        def key(i: int) -> object:
            recipe = self.recipe(i)
            if recipe.init not in METHODS:
                return i
            return recipe.init, recipe.scaling, i % len(NOISE_SHARES)

        return groups(g, np.fromiter(map(key, numbers.tolist()), object))

    def _generator(self, g: int, i: int) -> Generator:
        return np.random.default_rng([self.seed, g, i])

    def _draw(
        self, g: int, numbers: np.ndarray, function: Callable[[Generator], np.ndarray]
    ) -> np.ndarray:
        distinct, places = np.unique(numbers, return_inverse=True)
        return np.array([function(self._generator(g, i)) for i in distinct.tolist()])[places]

    def _is_quick(self, sample: Sample) -> bool:
        return self.raced and sample.n > 2 * QUICK_ROWS

    def _from_tree(
        self,
        sample: Sample,
        member: int,
        x: np.ndarray,
        weights: np.ndarray,
        g: int,
        i: int,
        device: jax.Device | None,
    ) -> np.ndarray:
        """Cut a Ward tree. After every scaling is used, trees grow on random halves of the rows."""
        n = int(np.count_nonzero(weights))
        most = TREE_ROWS // 2 if self._is_quick(sample) else TREE_ROWS
        size = max(min(n if self.kind == "auto" or i < 3 else n // 2, most), g)
        if (key := (member, i, n, size)) not in sample.trees:  # one tree serves every G
            rng = self._generator(0, i) if size < n else None
            rows = np.sort(weighted_order(weights, rng)[:size]) if rng else np.flatnonzero(weights)
            sample.trees[key] = rows, partitions.grow_tree(x[rows], device)
        rows, tree = sample.trees[key]
        inside = partitions.cut_tree(tree, g)
        if size == len(x):
            return inside
        labels = nearest(x, centroids(x[rows], one_hot(inside, g) * weights[rows]))
        labels[rows] = inside
        return labels


def tight_partitions(
    sample: Sample, components: list[int], device: jax.Device | None
) -> list[np.ndarray]:
    """Return k-means labels (scalings, sets, n) for each G that do not depend on the seed."""
    each = sample.raw, sample.standardised, sample.whitened
    scalings = [x.reshape(-1, *x.shape[-2:]) for x in each if x.size]
    several = [g for g in components if g > 1 and scalings]
    labels = {}
    weights = {g: sample.inliers(NOISE_SHARES[0], g) for g in several}
    rngs = {g: np.random.default_rng(g) for g in several}
    # Seeds are drawn by row position, so sort the rows to make the input order irrelevant.
    keys = np.where(sample.weights > 0, np.arctan(sample.standardised + 0.5).sum(-1), np.inf)
    order = np.c_[: keys.size // sample.n], keys.reshape(-1, sample.n).argsort(1, kind="stable")
    pairs = ((x[order], g) for g in several for x in scalings)
    requests = [KMeans(x, weights[g][order], g, rngs[g], FEW_TRIES) for x, g in pairs]
    centres = iter(kmeans(requests, device=device))
    for g in several:
        labels[g] = np.where(weights[g] > 0, [nearest(x, next(centres)) for x in scalings], -1)
    return [labels.get(g, np.zeros((1, *sample.inliers(0, 1).shape), int)) for g in components]


def _on_some_rows(request: KMeans) -> KMeans:
    """Subsample a request's rows by weight. Only very heavy rows then keep a weight above 1."""
    x, weights, g, rng, _ = request
    size = min(max(QUICK_ROWS, ROWS_EACH * g), np.count_nonzero(weights, axis=1).min())
    drawn = np.c_[: len(x)], weighted_order(weights, rng)[:, :size]
    left = np.maximum(weights[drawn] * size / weights.sum(1, keepdims=True), 1)
    return request._replace(x=x[drawn], weights=left)


def _around_classes(
    x: np.ndarray, weights: np.ndarray, g: int, known: np.ndarray, rng: Generator
) -> np.ndarray:
    """Assign rows to the nearest of the known classes' means and the other components' seeds."""
    means = centroids(x, one_hot(known, g) * weights[:, None])[:, np.unique(known[known >= 0])]
    draws = rng.random((1, g - means.shape[1], partitions.SEED_TRIES))
    return nearest(x, partitions.spread_seeds(x.mT, weights, means, draws))


def _match_known(labels: np.ndarray, g: int, known: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Renumber the groups to agree best with the known labels."""
    from scipy.optimize import linear_sum_assignment

    overlap = one_hot(labels, g) * weights @ one_hot(known, g).T
    return linear_sum_assignment(overlap, maximize=True)[1][labels]
