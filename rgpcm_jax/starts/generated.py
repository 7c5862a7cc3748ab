"""Starts that the library draws. Start i depends on the seed, G and i alone."""

import jax
import numpy as np

from rgpcm_jax.em.block import Specification
from rgpcm_jax.em.types import Statistics
from rgpcm_jax.problem.sample import Sample
from rgpcm_jax.starts import partitions
from rgpcm_jax.starts.base import Recipe, Starts, statistics_of

KINDS = ("kmeans", "points", "partition", "hierarchical")
TREE_SCALINGS = ("raw", "sphered", "whitened")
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
# Latent classes have many optima, and random partitions reach the best of them most often.
LATENT_CLASSES = (
    Recipe("kmeans", "standardised"),
    Recipe("partition"),
    Recipe("kmeans", "sphered"),
    Recipe("partition"),
    Recipe("partition"),
)
DEFAULT_STARTS = 32
KMEANS_TRIES, RACED_TRIES = 10, 3
QUICK_ROWS, ROWS_EACH = 1024, 60
FEW_CELLS = 5000
REMEMBERED_BYTES = 2**25
NOISE_SHARES = (0.1, 0.03, 0.3)


class Generated(Starts):
    """Starts of one kind, or the "auto" mix."""

    drawn = True

    def __init__(self, sample: Sample, kind: str, n_starts: int | None, seed: int) -> None:
        self.sample, self.kind, self.seed = sample, kind, seed
        self.n_starts, self.raced = n_starts or DEFAULT_STARTS, n_starts is None
        # In a race, drawing on all the rows would take longer than the runs do.
        self.quick = n_starts is None and sample.n > 2 * QUICK_ROWS
        many = sample.n * sample.data.width > FEW_CELLS
        self.rough = many and (n_starts is None or sample.data.codes is not None)
        self.noise = sample.data.log_ranges is not None
        self._labels: dict[tuple, np.ndarray] = {}
        self._statistics: dict[tuple, Statistics[np.ndarray]] = {}
        self._room = REMEMBERED_BYTES

    def count(self, g: int) -> int:
        return 1 if g == 1 and not self.noise else self.n_starts

    def recipe(self, i: int) -> Recipe:
        if self.kind == "auto" and not self.sample.data.p:
            return LATENT_CLASSES[i % len(LATENT_CLASSES)]
        if self.kind == "auto":
            return OPENING[i] if i < len(OPENING) else CYCLE[(i - len(OPENING)) % len(CYCLE)]
        if self.kind == "hierarchical":  # the same rows would give the same tree
            return Recipe(self.kind, TREE_SCALINGS[i % 3], REGIME_CYCLE[i % 4])
        return Recipe(self.kind, "raw", REGIME_CYCLE[i % 4])

    def statistics(self, spec: Specification, g: int, i: int) -> Statistics[np.ndarray]:
        """Models share their starts, and ask at different times. So some are remembered."""
        key = g, i, *(block.start_key for block in spec.blocks)
        if key in self._statistics:
            return self._statistics[key]
        labels = self._labels[g, i] if (g, i) in self._labels else self.labels(g, i)
        found = statistics_of(spec, self.sample.data, labels, g)
        self._room -= sum(array.nbytes for array in jax.tree.leaves((labels, found))) + 1024
        if self._room > 0:
            self._labels[g, i], self._statistics[key] = labels, found
        return found

    def labels(self, g: int, i: int) -> np.ndarray:
        """A label for each row of the sample; −1 is noise."""
        sample, (kind, scaling, _) = self.sample, self.recipe(i)
        rng = np.random.default_rng([self.seed, g, i])
        share = NOISE_SHARES[i % len(NOISE_SHARES)]
        kept = sample.inliers(share, g)
        x, weights = sample.view(scaling)[kept], sample.weights[kept]
        known = None if sample.data.known is None else sample.data.known[kept]

        if g == 1:
            groups = np.zeros(len(x), int)
        elif kind == "hierarchical":
            groups = partitions.cut_tree(x, weights, g, self._tree(x, weights, g, i))
        elif kind == "kmeans" and known is not None and i % 2 == 0:
            groups = _around_classes(x, weights, g, known, rng)
        elif kind == "kmeans":
            careful = i < len(OPENING) if self.kind == "auto" else i == 0
            groups = self._kmeans(
                x,
                weights,
                g,
                rng,
                1 if not careful else RACED_TRIES if self.raced and i else KMEANS_TRIES,
            )
        else:
            groups = partitions.KINDS[kind](x, weights, g, rng)
        labels = np.full(sample.n, -1)
        labels[kept] = groups if known is None else _honour(groups, known, weights, g)
        return labels

    def _kmeans(
        self, x: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator, tries: int
    ) -> np.ndarray:
        size = max(QUICK_ROWS, ROWS_EACH * g)
        if not self.quick or size >= len(x):
            return partitions.kmeans(x, weights, g, rng, tries, self.rough)
        # Rows are drawn by their weight, so only the very heavy ones must keep any of it.
        some = partitions.weighted_order(weights, rng)[:size]
        left = np.maximum(weights[some] * size / weights.sum(), 1)
        groups = partitions.kmeans(x[some], left, g, rng, tries, self.rough)
        return partitions.nearest(x, partitions.centroids(x[some], left, groups, g))

    def _tree(self, x: np.ndarray, weights: np.ndarray, g: int, i: int) -> tuple:
        """Once every scaling has had its turn, trees grow on random halves of the rows."""
        size = len(x) if self.kind == "auto" or i < 3 else len(x) // 2
        size = max(min(size, partitions.TREE_ROWS // (2 if self.quick else 1)), g)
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
    seeds = partitions.spread_seeds(x[None], weights, g, rng, given=means if len(means) else None)
    return partitions.nearest(x, seeds[0])


def _honour(groups: np.ndarray, known: np.ndarray, weights: np.ndarray, g: int) -> np.ndarray:
    """Renumber the groups to agree best with the known labels, and then impose those."""
    from scipy.optimize import linear_sum_assignment

    labelled = known >= 0
    overlap = np.zeros((g, g))
    np.add.at(overlap, (groups[labelled], known[labelled]), weights[labelled])
    return np.where(labelled, known, linear_sum_assignment(overlap, maximize=True)[1][groups])
