"""Compare two labellings of the same rows."""

import numpy as np
import pandas as pd

from rgpcm_jax.arrays import one_hot, row_blocks

SAME_PARTITION = 0.9  # the adjusted Rand index above which two partitions hardly differ


def jaccard(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None, g: int) -> np.ndarray:
    """For labels i of `a` and j of `b` below g, divide the rows with both by those with either."""
    size = g + 1  # the last label is noise
    both = np.bincount(a % size * size + b % size, weights, size * size).reshape(size, size)
    either = both.sum(1)[:, None] + both.sum(0) - both
    return np.divide(both, either, out=np.zeros(both.shape), where=either > 0)[:g, :g]


def agreements(labels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return each pair's adjusted Rand index: 1 for equal partitions, about 0 if unrelated."""
    k, n = labels.shape
    size = int(labels.max()) + 2
    weights = np.ones(n) if weights is None else weights
    tables = np.zeros((k * size, k * size))
    for rows in row_blocks(n, k * size):
        members = one_hot(labels[:, rows] + 1, size).reshape(k * size, -1)
        tables += members * weights[rows] @ members.T
    both = (tables * (tables - 1)).reshape(k, size, k, size).sum((1, 3))
    pairs = np.diag(both)
    total = weights.sum() * (weights.sum() - 1)
    chance = np.outer(pairs, pairs) / total
    room = (pairs[:, None] + pairs) / 2 - chance
    return np.divide(both - chance, room, out=np.ones((k, k)), where=room > 1e-12 * total)


def agreement(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None = None) -> float:
    return float(agreements(np.array([a, b]), weights)[0, 1])


def adjusted_rand(truth: pd.Series, labels: np.ndarray) -> float:
    from sklearn.metrics import adjusted_rand_score

    codes = pd.factorize(truth)[0]
    return float(adjusted_rand_score(codes[codes >= 0], labels[codes >= 0]))


def classification_table(truth: pd.Series, labels: np.ndarray) -> pd.DataFrame:
    """Tabulate classes against components, which are put in the order of their main class."""
    table = pd.crosstab(truth.to_numpy(), labels, rownames=["class"], colnames=["component"])
    table = table.loc[truth.dropna().unique()]
    order = np.argsort(table.to_numpy().argmax(0), kind="stable") if table.size else slice(None)
    return table.iloc[:, order]
