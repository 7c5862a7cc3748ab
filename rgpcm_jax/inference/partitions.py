"""Compare two labellings of the same rows. Unlike scikit-learn's metrics, rows have frequencies."""

import numpy as np


def overlap(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None, size: int) -> np.ndarray:
    """The rows that have label i in `a` and j in `b`. Noise, −1, comes last."""
    return np.bincount(a % size * size + b % size, weights, size * size).reshape(size, size)


def agreement(a: np.ndarray, b: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The adjusted Rand index: 1 for the same partition, and about 0 for unrelated ones."""
    table = overlap(a, b, weights, max(a.max(), b.max()) + 2).astype(float)
    both, first, second, total = (
        (counts * (counts - 1)).sum() for counts in (table, table.sum(1), table.sum(0), table.sum())
    )
    chance = first * second / total
    room = (first + second) / 2 - chance
    return float((both - chance) / room) if room > 1e-12 * total else 1.0
