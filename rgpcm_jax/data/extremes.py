"""Notice a cell so far from the others that it would spoil their fit."""

import numpy as np

from rgpcm_jax.data.column_summary import Columns
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.errors import InputError, spelled, warn

# A cell EXTREME interquartile ranges from the median sets the bounds by itself. At TOO_EXTREME,
# the other rows lose their precision when the mean is subtracted.
EXTREME = 1e6
TOO_EXTREME = 1e13


def check_extreme_values(matrix: Matrix, columns: Columns, weights: np.ndarray | None) -> None:
    rows = np.arange(len(matrix.values)) if weights is None else np.flatnonzero(weights)
    sample = np.sort(matrix.values[rows[:: max(1, len(rows) // 1000)]].astype(float), axis=0)
    places = (np.outer([0.25, 0.5, 0.75], (~np.isnan(sample)).sum(0))).astype(int)
    lower, middle, upper = np.take_along_axis(sample, places, axis=0)
    with np.errstate(all="ignore"):
        reach = np.maximum(columns.high - middle, middle - columns.low) / (upper - lower)
    j = np.where(upper > lower, reach, 0).argmax()
    if not (upper[j] > lower[j] and reach[j] > EXTREME):
        return
    i = rows[np.nanargmax(np.abs(matrix.values[rows, j] - middle[j]))]
    where = (
        f"{spelled('x')} has {matrix.values[i, j]:.6g} at row {i}, {matrix.name(j)}, where most "
        f"values lie near {middle[j]:.3g}."
    )
    if reach[j] > TOO_EXTREME:
        raise InputError(f"{where} The others would be lost to rounding. Correct or remove it.")
    effect = "Such an extreme value can blur the other clusters. Correct or remove it."
    warn(
        f"{where} {effect}",
        shareable=f"{spelled('x')} has a far outlier in {matrix.name(j)}. {effect}",
    )
