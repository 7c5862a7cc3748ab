"""A start made from a fit: split one component, and merge two others to make room."""

from itertools import combinations

import numpy as np

from rgpcm_jax.blocks.gaussian.types import Moments

# The halves of a Gaussian have their means this many standard deviations from its own.
HALF_MEAN = np.sqrt(2 / np.pi)


def split_and_merge(moments: Moments[np.ndarray], k: int) -> Moments[np.ndarray]:
    """Halve component `k` across its longest axis. The merger is the one that adds least spread."""
    counts, means, scatter = (np.array(array, float) for array in moments[:3])
    scatter = scatter if scatter.ndim == 3 else scatter[..., None] * np.eye(means.shape[1])

    def merger_cost(pair: tuple[int, int]) -> float:
        i, j = pair
        return counts[i] * counts[j] / (counts[i] + counts[j]) * ((means[i] - means[j]) ** 2).sum()

    i, j = min(combinations(set(range(len(counts))) - {k}, 2), key=merger_cost)
    share, gap = counts[j] / (counts[i] + counts[j]), means[j] - means[i]
    scatter[i] += share * (scatter[j] - scatter[i] + (1 - share) * np.outer(gap, gap))
    counts[i], means[i] = counts[i] + counts[j], means[i] + share * gap

    values, axes = np.linalg.eigh(scatter[k])
    step = HALF_MEAN * np.sqrt(max(values[-1], 0)) * axes[:, -1]
    counts[[j, k]], scatter[[j, k]] = counts[k] / 2, scatter[k] - np.outer(step, step)
    means[[j, k]] = means[k] + step, means[k] - step
    return Moments(counts, means, scatter)
