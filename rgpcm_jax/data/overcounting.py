"""Notice rows that count for more than was observed: copies, and weights taken as frequencies."""

import numpy as np

from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.errors import spelled

COMPARED_ROWS = 10_000
FINEST_COLUMNS = 4
# A copy is no accident if its chance is below UNLIKELY. SUSPECT_SHARE of such rows gets a warning.
UNLIKELY = 0.05
SUSPECT_SHARE = 0.2
FEWEST_COPIES = 5
LARGE_WEIGHT = 10


def overcounting(matrix: Matrix, weights: np.ndarray | None) -> list[str]:
    """Return warnings about copied rows, and frequencies that look like sampling weights."""
    x = matrix.values
    rows = np.arange(len(matrix.values))
    if len(x) > COMPARED_ROWS:  # subsample by value, so that a row's copies are taken with it
        firsts = np.sort(x[:: len(x) // COMPARED_ROWS, 0])
        rows = np.flatnonzero(x[:, 0] <= firsts[len(firsts) * COMPARED_ROWS // len(x)])
    rows = rows[:COMPARED_ROWS] if weights is None else rows[weights[rows] > 0][:COMPARED_ROWS]
    if len(rows) < FEWEST_COPIES or (weights is None and len(np.unique(x[rows, 0])) == len(rows)):
        return []
    repeats, rare = _count_copies(x[rows, :64])
    messages = []
    if np.sum(rare & (repeats > 1)) >= max(FEWEST_COPIES, SUSPECT_SHARE * len(repeats)):
        messages.append(
            f"{1 - len(repeats) / len(rows):.0%} of the rows of x are exact copies of others, far "
            "more than chance explains. Copies count as evidence, and so make clusters that are "
            "not there. Unless each was observed, drop them."
        )
    if matrix.weights is not None and weights is not None and not matrix.surveyed:
        mean = weights[rows].mean()
        whole = (weights[rows] % 1 == 0).all()
        if mean >= LARGE_WEIGHT and (not whole or rare.mean() > 0.5):
            messages.append(
                f"{spelled('sample_weight')} averages {mean:,.0f}, so a row counts as that many "
                "observations. If these are sampling weights, pass them as "
                f"{spelled('survey_weight')}, or there will be too many clusters."
            )
    return messages


def _count_copies(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count each distinct row, and mark those whose values are too rare to recur by chance.

    Only the finest columns count, since many correlated ratings coincide far more often than their
    margins would say.
    """
    cells = np.ascontiguousarray(np.nan_to_num(np.asarray(x, float), nan=np.inf))
    keys = cells.view(f"V{8 * x.shape[1]}")
    _, first, repeats = np.unique(keys, return_index=True, return_counts=True)
    tallies = (np.unique(c, return_inverse=True, return_counts=True) for c in cells[first].T)
    shares = np.sort([counts[which] / len(first) for _, which, counts in tallies], axis=0)
    return repeats, len(first) * shares[:FINEST_COLUMNS].prod(0) < UNLIKELY
