"""Notice rows that are counted more often than they were observed, and columns that repeat one."""

import numpy as np

from rgpcm_jax.engine.data import is_missing
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.matrix import Matrix

LOOKED_AT, FINEST_COLUMNS = 10_000, 4
# The chance below which a row's twin is no accident, and the share of such rows that is suspect.
UNLIKELY, SUSPECT_SHARE, FEWEST = 0.05, 0.2, 5
LARGE_WEIGHT = 10
# Bands are sought in so many rows and columns, and need so many rows outside the largest band.
BAND_ROWS, BAND_COLUMNS, FEWEST_BANDED = 1000, 50, 10


def overcounting(x: np.ndarray, options: Options, weights: np.ndarray | None) -> list[str]:
    """Warnings about copied rows, and about frequencies that look like sampling weights."""
    rows = np.arange(len(x))
    if len(x) > LOOKED_AT:  # by a row's values, so that its copies are taken with it
        some = np.sort(x[:: len(x) // LOOKED_AT, 0])
        rows = np.flatnonzero(x[:, 0] <= some[len(some) * LOOKED_AT // len(x)])
    rows = rows[:LOOKED_AT] if weights is None else rows[weights[rows] > 0][:LOOKED_AT]
    if len(rows) < FEWEST or (weights is None and len(np.unique(x[rows, 0])) == len(rows)):
        return []
    repeats, rare = _tally(x[rows, :64])
    messages = []
    if np.sum(rare & (repeats > 1)) >= max(FEWEST, SUSPECT_SHARE * len(repeats)):
        messages.append(
            f"{1 - len(repeats) / len(rows):.0%} of the rows of x are exact copies of others, far "
            "more than chance explains. Copies count as evidence, and so make clusters that are "
            "not there. Unless each was observed, drop them."
        )
    if options.sample_weight is not None and weights is not None:
        mean, whole = weights[rows].mean(), (weights[rows] % 1 == 0).all()
        if mean >= LARGE_WEIGHT and (not whole or rare.mean() > 0.5):
            messages.append(
                f"sample_weight averages {mean:,.0f}, and counts each row as so many observations. "
                "If these are sampling weights, pass them as survey_weight, or there will be too "
                "many clusters."
            )
    return messages


def bands(matrix: Matrix, ordinal: list[int]) -> list[str]:
    """A warning for each column of levels that only cuts a column of numbers into ranges."""
    step, categories = 1 + len(matrix.values) // BAND_ROWS, matrix.categories
    x, levels = matrix.values[::step, :BAND_COLUMNS].astype(float), {}
    if categories is not None and matrix.codes is not None:
        codes = matrix.codes[::step, len(categories.assigned) :]
        names = (f"column {categories.label(j)!r}" for j in categories.categorical)
        levels = dict(zip(names, np.where(is_missing(codes), np.nan, codes).T, strict=False))
    levels |= {matrix.name(j): x[:, j] for j in ordinal if j < BAND_COLUMNS}
    messages = []
    for j in range(x.shape[1] * bool(levels)):
        order = np.argsort(x[:, j])[: np.count_nonzero(~np.isnan(x[:, j]))]
        n_values = np.count_nonzero(np.diff(x[order, j])) + 1
        for name, column in levels.items():
            seen = column[order][~np.isnan(column[order])]
            if 2 * (runs := np.count_nonzero(np.diff(seen)) + 1) > n_values:
                continue
            counts = np.unique(seen, return_counts=True)[1]
            if len(counts) == runs and counts.sum() - counts.max() >= FEWEST_BANDED:
                messages.append(
                    f"The levels of {name} are ranges of {matrix.name(j)}. Such a pair makes a "
                    "cluster of each range, so drop one of the two."
                )
    return messages[:3]


def _tally(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each distinct row occurs, and whether its values are too rare to recur by chance.

    Only the finest columns count, since many correlated ratings coincide far more often than their
    margins would say.
    """
    cells = np.ascontiguousarray(np.nan_to_num(np.asarray(x, float), nan=np.inf))
    _, first, repeats = np.unique(
        cells.view(f"V{8 * x.shape[1]}"), return_index=True, return_counts=True
    )
    each = (np.unique(c, return_inverse=True, return_counts=True) for c in cells[first].T)
    shares = np.sort([counts[which] / len(first) for _, which, counts in each], axis=0)
    return repeats, len(first) * shares[:FINEST_COLUMNS].prod(0) < UNLIKELY
