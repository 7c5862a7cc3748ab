"""Check a latent class model's fit to the response patterns, and its identifiability."""

from functools import cache
from math import prod

import numpy as np
from scipy.special import logsumexp, softmax

from rgpcm_jax.arrays import ranks

ENOUGH_PATTERNS = 4096
# The saturated model is fitted by EM, over all the ways to complete each row.
MOST_COMPLETIONS = 50_000
EM_STEPS = 1000
EM_TOLERANCE = 1e-9


def absolute_fit(
    codes: np.ndarray, weights: np.ndarray, shares: np.ndarray, levels: list[np.ndarray]
) -> tuple[float, float]:
    """Return G² and Pearson's χ² against the saturated model. Each of `levels` is (G, levels).

    Both models give a row the probability of its observed cells, so cells may be missing at random.
    """
    counted = weights > 0
    codes = np.fmax(codes[counted], -1).astype(int)
    patterns, inverse = np.unique(codes, axis=0, return_inverse=True)
    counts = np.bincount(inverse.ravel(), weights[counted])
    logs = np.zeros((len(patterns), len(shares)))
    for own, column in zip(levels, patterns.T, strict=True):
        logs += np.log(own.clip(1e-300)).T[column] * (column >= 0)[:, None]
    saturated = _saturated(patterns, counts / counts.sum(), [own.shape[1] for own in levels])
    log_ratios = np.log(saturated) - logsumexp(logs, axis=1, b=shares)
    with np.errstate(over="ignore"):
        return 2 * counts @ log_ratios, counts @ np.expm1(log_ratios)


def _saturated(patterns: np.ndarray, shares: np.ndarray, sizes: list[int]) -> np.ndarray:
    """Return each pattern's probability under the best multinomial, or NaN if that is too large."""
    if patterns.min() >= 0:
        return shares
    n_completions = np.where(patterns < 0, sizes, 1.0).prod(1)
    if n_completions.sum() > MOST_COMPLETIONS:
        return np.full(len(patterns), np.nan)
    owner = np.repeat(np.arange(len(patterns)), n_completions.astype(int))
    completed = patterns[owner].astype(np.int8)
    rest = ranks(owner)
    for column, size in zip(completed.T, sizes, strict=True):
        missing = column < 0
        rest[missing], column[missing] = np.divmod(rest[missing], size)
    cell = np.unique(completed, axis=0, return_inverse=True)[1].ravel()
    table = np.full(cell.max() + 1, 1 / (cell.max() + 1))
    loglik = -np.inf
    for _ in range(EM_STEPS):
        found = np.bincount(owner, table[cell])
        if (new := shares @ np.log(found)) < loglik + EM_TOLERANCE:
            break
        table *= np.bincount(cell, (shares / found)[owner])
        loglik = new
    return found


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
    first, *others = (np.eye(size)[k] for size, k in zip(sizes, patterns, strict=True))
    # The first column's levels already sum to 1, so each other column drops one.
    features = [first, *(levels[:, 1:] for levels in others)]
    jacobian = softmax(logs, axis=1)[..., None] * np.hstack(features)[:, None]
    return bool(np.linalg.matrix_rank(jacobian.reshape(len(chosen), -1)) == count)
