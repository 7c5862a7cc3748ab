"""Check the arguments that have a value for each row."""

import numpy as np


def per_row(values: object, name: str, n: int) -> np.ndarray:
    """An argument with one finite number for each row."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, one for each row of x.") from None
    if array.shape != (n,):
        raise ValueError(
            f"{name} must have shape ({n},), a value for each row of x, not {array.shape}."
        )
    if not np.isfinite(array).all():
        row = np.isfinite(array).argmin()
        raise ValueError(f"{name} has {array[row]} at row {row}. Every value must be finite.")
    return array


def check_weights(sample_weight: object, n: int) -> np.ndarray:
    weights = per_row(sample_weight, "sample_weight", n)
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight is negative at row {weights.argmin()}. Weights are frequencies, 0 or "
            "more."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. Give some rows a positive weight.")
    if not 1 + 1e-6 < weights.sum() < 1e18:
        raise ValueError(
            f"sample_weight sums to {weights.sum():g}, but weights are frequencies, whose sum is "
            "the number of observations. Rescale them to sum to that number."
        )
    return weights


def check_known(known_labels: object, weights: np.ndarray | None, n: int) -> np.ndarray | None:
    known = per_row(known_labels, "known_labels", n)
    if (bad := (known != np.round(known)) | (known < -1) | (known >= n)).any():
        raise ValueError(
            f"known_labels has {known[bad.argmax()]:g} at row {bad.argmax()}. "
            "Number the components from 0, and give -1 where the label is unknown."
        )
    if weights is not None:
        known[weights == 0] = -1
    return known.astype(np.int32) if known.max() >= 0 else None
