"""Check a latent class model's fit to the response patterns, and its identifiability."""

from functools import cache
from math import prod

import numpy as np
from scipy.special import logsumexp, softmax

ENOUGH_PATTERNS = 4096


def absolute_fit(
    codes: np.ndarray, weights: np.ndarray, shares: np.ndarray, levels: list[np.ndarray]
) -> tuple[float, float]:
    """Return G² and Pearson's χ² for the complete rows. Each of `levels` is (G, levels)."""
    complete = (codes >= 0).all(1) & (weights > 0)
    if not complete.any():
        return np.nan, np.nan
    patterns, inverse = np.unique(codes[complete].astype(int), axis=0, return_inverse=True)
    counts = np.bincount(inverse.ravel(), weights[complete])
    logs = (np.log(own.clip(1e-300)).T[k] for own, k in zip(levels, patterns.T, strict=True))
    log_ratios = np.log(counts / counts.sum()) - logsumexp(sum(logs), axis=1, b=shares)
    with np.errstate(over="ignore"):
        return 2 * counts @ log_ratios, counts @ np.expm1(log_ratios)


@cache
def is_identified(sizes: tuple[int, ...], g: int) -> bool:
    """True if columns with these numbers of levels can identify `g` classes.

    Counting parameters is not enough: four items of two levels cannot determine three classes,
    with 14 parameters for 15 free shares. So this takes the rank of the Jacobian at a random point
    (Goodman, 1974). More than G levels add nothing, and a few columns are enough to show it.
    """
    sizes = tuple(sorted((min(size, g) for size in sizes), reverse=True))
    while len(sizes) > 3 and prod(sizes[:-1]) >= ENOUGH_PATTERNS * g:
        sizes = sizes[:-1]
    if g == 1 or (count := g * (1 + sum(sizes) - len(sizes))) > prod(sizes):
        return g == 1
    if sum(sizes[:3]) >= 2 * g + 2:  # Kruskal's condition, which settles the large cases cheaply
        return True
    rng = np.random.default_rng(0)
    chosen = rng.choice(prod(sizes), min(prod(sizes), 16 * count), replace=False)
    patterns = np.unravel_index(chosen, sizes)
    logs = sum(rng.normal(size=(size, g))[k] for size, k in zip(sizes, patterns, strict=True))
    features = [
        np.eye(size)[k, bool(j) :] for j, (size, k) in enumerate(zip(sizes, patterns, strict=True))
    ]
    jacobian = softmax(logs, axis=1)[..., None] * np.hstack(features)[:, None]
    return bool(np.linalg.matrix_rank(jacobian.reshape(len(chosen), -1)) == count)
