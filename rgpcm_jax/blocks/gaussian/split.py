"""Starts made from one run's moments: split a component, or merge two. They come as a stack."""

import numpy as np

from rgpcm_jax.blocks.gaussian.types import Moments
from rgpcm_jax.engine.data import take

Found = Moments[np.ndarray]

# The halves of a Gaussian have their means this many standard deviations from its own.
HALF_MEAN = np.sqrt(2 / np.pi)


def splits(moments: Found, most: int, only: int | None = None) -> Found:
    """Halve one component across its longest axis: each of the `most` longest, or `only` one."""
    counts, means, scatter, _ = moments
    if scatter.ndim == 2:
        lengths, axes = scatter.max(1), scatter.argmax(1)[:, None] == np.arange(means.shape[1])
    else:
        lengths, axes = (array[..., -1] for array in np.linalg.eigh(scatter))
    chosen = np.argsort(-counts * lengths, kind="stable")[:most] if only is None else np.r_[only]
    step = HALF_MEAN * np.sqrt(np.maximum(lengths[chosen], 0))[:, None] * axes[chosen]
    each, order = np.arange(len(chosen)), np.array([[*range(len(counts)), k] for k in chosen])
    new = Moments(counts[order], means[order], scatter[order])
    for half, sign in ((chosen, 1), (-1, -1)):
        new.counts[each, half] /= 2
        new.means[each, half] += sign * step
        new.scatter[each, half] -= _outer(step, scatter)
    return new


def mergers(moments: Found, most: int, spared: int = -1) -> Found:
    """Join two components: each of the `most` pairs that add least spread."""
    counts, means, scatter, _ = moments
    i, j = np.nonzero(np.arange(len(counts))[:, None] < np.arange(len(counts)))
    costs = counts[i] * counts[j] / (counts[i] + counts[j]) * ((means[i] - means[j]) ** 2).sum(1)
    chosen = np.argsort(np.where((i == spared) | (j == spared), np.inf, costs), kind="stable")[
        :most
    ]
    i, j, each = i[chosen], j[chosen], np.arange(len(chosen))
    order = np.array([[k for k in range(len(counts)) if k != gone] for gone in j])
    new, gap = Moments(counts[order], means[order], scatter[order]), means[j] - means[i]
    share = (counts[j] / (counts[i] + counts[j])).reshape(-1, *[1] * (scatter.ndim - 1))
    new.counts[each, i] += counts[j]
    new.means[each, i] += share.reshape(-1, 1) * gap
    new.scatter[each, i] += share * (scatter[j] - scatter[i] + (1 - share) * _outer(gap, scatter))
    return new


def split_and_merge(moments: Found, k: int) -> Found:
    """Halve component `k`, and merge two others to make room."""
    fewer = take(mergers(moments, 1, spared=k), 0)
    return splits(fewer, 1, only=int((fewer.means == moments.means[k]).all(1).argmax()))


def _outer(vectors: np.ndarray, like: np.ndarray) -> np.ndarray:
    return vectors**2 if like.ndim == 2 else vectors[:, :, None] * vectors[:, None]
