"""Starts that the library draws. Start i depends on the seed, G and i alone."""

from typing import Any, NamedTuple

import numpy as np

from rgpcm_jax.fitting.starts import partitions
from rgpcm_jax.fitting.starts.moments import moments_of, moments_of_partition
from rgpcm_jax.fitting.starts.sample import Sample


class Recipe(NamedTuple):
    """How a start is drawn, and the regime that schedule="auto" runs it under."""

    init: str
    scaling: str  # the attribute of `Sample` in which distances are measured
    regime: str


KINDS = ("kmeans", "points", "partition", "hierarchical")
SCALINGS = ("raw", "sphered", "whitened", "standardised")
REGIME_CYCLE = ("none", "range", "lower", "upper")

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
# Where those miss the best optimum, whitened and random starts without a floor find it most often.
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
KMEANS_TRIES = 10
FEW_CELLS = 5000
NOISE_SHARES = (0.1, 0.03, 0.3)


class Generated:
    """Starts of one kind, or the "auto" mix."""

    previous = None

    def __init__(self, sample: Sample, kind: str, n_starts: int, seed: int) -> None:
        self.sample, self.kind, self.n_starts, self.seed = sample, kind, n_starts, seed
        self.noise = sample.data.log_ranges is not None

    def count(self, g: int) -> int:
        return 1 if g == 1 and not self.noise else self.n_starts

    def recipe(self, i: int) -> Recipe:
        if self.kind == "auto":
            return OPENING[i] if i < len(OPENING) else CYCLE[(i - len(OPENING)) % len(CYCLE)]
        if self.kind == "hierarchical":  # the same rows would give the same tree
            return Recipe(self.kind, SCALINGS[i % 3], REGIME_CYCLE[i % 4])
        return Recipe(self.kind, "raw", REGIME_CYCLE[i % 4])

    def moments(self, g: int, i: int, diagonal: bool) -> Any:
        block = self.sample.values, self.sample.weights, self.labels(g, i)
        if self.sample.values.size < FEW_CELLS and not (self.noise or self.sample.data.n_gaps):
            return moments_of_partition(*block, g, diagonal)
        return moments_of(lambda: [block], g, self.sample.sd, diagonal, self.noise)

    def labels(self, g: int, i: int) -> np.ndarray:
        """A label for each row of the sample; −1 is noise."""
        sample, (kind, scaling, _) = self.sample, self.recipe(i)
        rng = np.random.default_rng([self.seed, g, i])
        share = NOISE_SHARES[i % len(NOISE_SHARES)]
        kept = sample.inliers(share, g)
        x, weights = getattr(sample, scaling)[kept], sample.weights[kept]
        known = None if sample.data.known is None else sample.data.known[kept]

        if g == 1:
            groups = np.zeros(len(x), int)
        elif kind == "hierarchical":
            groups = partitions.cut_tree(x, weights, g, self._tree(x, weights, g, i))
        elif kind == "kmeans" and known is not None and i % 2 == 0:
            groups = _around_classes(x, weights, g, known, rng)
        elif kind == "kmeans":
            careful = i < len(OPENING) if self.kind == "auto" else i == 0
            groups = partitions.kmeans(x, weights, g, rng, KMEANS_TRIES if careful else 1)
        else:
            groups = getattr(partitions, kind)(x, weights, g, rng)
        labels = np.full(sample.n, -1)
        labels[kept] = groups if known is None else _honour(groups, known, weights, g)
        return labels

    def _tree(self, x: np.ndarray, weights: np.ndarray, g: int, i: int) -> tuple:
        """Once every scaling has had its turn, trees grow on random halves of the rows."""
        size = len(x) if self.kind == "auto" or i < 3 else len(x) // 2
        size = max(min(size, partitions.TREE_ROWS), g)
        key = i, len(x), size
        if key not in self.sample.trees:
            rng = np.random.default_rng([self.seed, 0, i])
            self.sample.trees[key] = partitions.grow_tree(x, weights, size, rng)
        return self.sample.trees[key]


def _around_classes(
    x: np.ndarray, weights: np.ndarray, g: int, known: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The nearest of the known classes' means, and of new centres for the other components."""
    means = partitions.centroids(x, weights, known, g)[np.unique(known[known >= 0])]
    return partitions.nearest(
        x, partitions.spread_seeds(x, weights, g, rng, means if len(means) else None)
    )


def _honour(groups: np.ndarray, known: np.ndarray, weights: np.ndarray, g: int) -> np.ndarray:
    """Renumber the groups to agree best with the known labels, and then impose those."""
    from scipy.optimize import linear_sum_assignment

    labelled = known >= 0
    overlap = np.zeros((g, g))
    np.add.at(overlap, (groups[labelled], known[labelled]), weights[labelled])
    return np.where(labelled, known, linear_sum_assignment(overlap, maximize=True)[1][groups])
