"""Fill missing cells from the nearest rows. scikit-learn's imputer is too slow to import."""

from collections.abc import Iterator

import numpy as np

from rgpcm_jax.arrays import row_blocks

DONORS = 3


def _distances(
    x: np.ndarray, seen: np.ndarray, rows: np.ndarray, donors: np.ndarray, donors_seen: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of `rows`, with their mean squared distances to the donors over shared cells."""
    donors = donors * donors_seen
    features = np.hstack([donors_seen, donors, donors**2]).T
    for block in row_blocks(len(rows), len(donors)):
        own = rows[block]
        cells = x[own] * seen[own]
        squares = np.hstack([cells**2, -2 * cells, seen[own]]) @ features
        shared = seen[own] @ donors_seen.T
        yield own, np.divide(squares, shared, out=np.full_like(squares, np.inf), where=shared > 0)


def mean_filled(x: np.ndarray) -> np.ndarray:
    """Fill each missing cell with the mean of the nearest rows in which its column is observed."""
    seen = ~np.isnan(x) * 1.0
    zeroed = np.nan_to_num(x)
    filled = zeroed.copy()
    for rows, distances in _distances(zeroed, seen, np.flatnonzero(~seen.all(1)), zeroed, seen):
        for j in np.flatnonzero(seen.any(0)):
            lacking = seen[rows, j] == 0
            donors = np.flatnonzero(seen[:, j])
            own = distances[lacking][:, donors]
            k = min(DONORS, len(donors))
            means = zeroed[donors[np.argpartition(own, k - 1)[:, :k]], j].mean(1)
            usual = zeroed[donors, j].mean()
            filled[rows[lacking], j] = np.where(own.min(1) < np.inf, means, usual)
    return filled


def copy_filled(x: np.ndarray, missing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Copy from the nearest row, a column at a time, so that a row's cells come from one cluster.

    The missing cells of `x` hold guesses, which serve while they are a donor's.
    """
    x = np.column_stack([x, rng.normal(0, 0.1, len(x))])  # noise breaks distance ties
    known = np.column_stack([~missing, np.ones(len(x))])
    for j in np.argsort(missing.sum(0)):
        donors = x[~missing[:, j]]
        lacking = np.flatnonzero(missing[:, j])
        for rows, distances in _distances(x, known, lacking, donors, np.ones_like(donors)):
            x[rows, j] = donors[distances.argmin(1), j]
        known[:, j] = 1
    return x[:, :-1]
