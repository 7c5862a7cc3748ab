"""Recognise a column of shares of small counts, such as 2 failures in 640 trials.

Such values lie on one curve for each numerator, and each curve would pass for a cluster.
"""

import numpy as np

MOST_NUMERATOR = 12  # beyond this, the curves run together
WHOLES = 1, 100, 1000  # a share, a percentage or a rate per thousand
# A column of shares has this many different values with the numerator 1, and this share of such.
LEAST_VALUES = 20
LEAST_SHARE = 0.1


def fraction_steps(column: np.ndarray) -> np.ndarray:
    """Return what one more in its numerator adds to each value, or 0 if that is unknown."""
    steps = np.zeros(len(column))
    positive = column > 0
    distinct = np.unique(column[positive])
    for whole in WHOLES:
        n_units = _is_whole(whole / distinct).sum()
        if n_units >= max(LEAST_VALUES, LEAST_SHARE * len(distinct)):
            values = column[positive, None]
            exact = _is_whole(np.arange(1, MOST_NUMERATOR + 1) * whole / values)
            steps[positive] = exact.any(1) * values[:, 0] / (1 + exact.argmax(1))
            break
    return steps


def _is_whole(denominators: np.ndarray) -> np.ndarray:
    """Allow for shares that were saved with six digits."""
    return np.abs(denominators - denominators.round()) < np.minimum(1e-5 * denominators, 0.01)
