"""Tell a component that gathers stray outliers from a small group that happens to be wide."""

import numpy as np

from rgpcm_jax.blocks.gaussian.types import Ellipsoids

# Strays have under this share of the rows, and this many times the typical row's width.
SHARE, WIDTH = 0.05, 3.0
# They lie around the others. A group of so many rows lies so many of its own widths away.
GROUP_ROWS, GROUP_DISTANCE = 10, 3.0


def rows_of_strays(params: Ellipsoids[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """(runs, G): the rows that a component needs if it is so wide and so placed, or else 0."""
    with np.errstate(all="ignore"):  # a failed run may hold anything
        shares = counts / counts.sum(1, keepdims=True)
        log_widths = np.log(params.eigenvalues).mean(2) / 2
        wide = log_widths - (shares * log_widths).sum(1, keepdims=True) > np.log(WIDTH)
        if not (suspect := wide & (shares < SHARE)).any():
            return np.zeros(counts.shape)
        away = params.means - shares[:, None] @ params.means
        squares = (away if params.axes is None else (away[:, :, None] @ params.axes)[:, :, 0]) ** 2
        distance = squares.sum(2) / np.sqrt((squares * params.eigenvalues).sum(2))
    many = SHARE * counts.sum(1, keepdims=True)
    return suspect * np.where(distance > GROUP_DISTANCE, np.minimum(GROUP_ROWS, many), many)
