"""Tied values, on which a density can peak without any cluster being there."""

import numpy as np

MANY_VALUES, MANY_ROWS = 10, 30


def many_rows(p: int) -> int:
    """So many rows are no chance alignment."""
    return max(MANY_ROWS, 5 * p)


def tally(column: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's distinct observed values, rising, and the frequency of each."""
    seen = ~np.isnan(column)
    values, inverse = np.unique(column[seen], return_inverse=True)
    return values, np.bincount(inverse, weights[seen])


def mostly_tied(counts: np.ndarray) -> bool:
    """Whether a tally has few values, or over half of its rows on one."""
    return bool(len(counts) < MANY_VALUES or 2 * counts.max() > counts.sum())
