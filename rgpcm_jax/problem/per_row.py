"""Check the arguments that have a value for each row."""

import numpy as np

from rgpcm_jax.engine.data import is_missing, row_blocks
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.matrix import Matrix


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


def row_weights(options: Options, matrix: Matrix, n_gaps: int) -> np.ndarray | None:
    """How many observations each row counts as. One with nothing in it counts as none."""
    (n, p), surveyed = matrix.values.shape, options.survey_weight is not None
    name, given = (
        ("survey", options.survey_weight) if surveyed else ("sample", options.sample_weight)
    )
    weights = None if given is None else _check_weights(given, f"{name}_weight", n)
    if n_gaps == p and not (empty := empty_rows(matrix, options)).all() and empty.any():
        weights = np.where(empty, 0.0, 1.0 if weights is None else weights)
    if weights is None:
        return None
    return effective(weights) if surveyed else _check_total(weights)


def observations(
    options: Options, weights: np.ndarray | None, n: int, most: int, rng: np.random.Generator
) -> np.ndarray:
    """The rows, each as often as it was observed, or `most` of those at random."""
    copies = None if weights is None else n_copies(options, weights).cumsum()
    total = n if copies is None else int(copies[-1])
    places = np.arange(total) if total <= most else np.sort(rng.choice(total, most, replace=False))
    return places if copies is None else np.searchsorted(copies, places, "right")


def n_copies(options: Options, weights: np.ndarray) -> np.ndarray:
    """A row of frequency 3 was observed three times, and a survey's row once."""
    return np.ceil(weights) if options.survey_weight is None else np.sign(weights)


def empty_rows(matrix: Matrix, options: Options) -> np.ndarray:
    """Those with no value, and no known label."""
    x, known = matrix.values, options.known_labels
    empty = np.concatenate([np.isnan(x[rows]).all(1) for rows in row_blocks(*x.shape)])
    if matrix.codes is not None:
        empty &= is_missing(matrix.codes).all(1)
    return empty if known is None else empty & (per_row(known, "known_labels", len(x)) < 0)


def _check_weights(given: object, name: str, n: int) -> np.ndarray:
    weights = per_row(given, name, n)
    if weights.min() < 0:
        raise ValueError(f"{name} is negative at row {weights.argmin()}. Weights are 0 or more.")
    if not weights.any():
        raise ValueError(f"{name} is zero for every row. Give some rows a positive weight.")
    return weights


def effective(weights: np.ndarray) -> np.ndarray:
    """Scaled to sum to Kish's (Σw)² / Σw²: so many equal rows would give as precise a mean."""
    weights = weights / weights.max()
    weights *= weights.sum() / (weights @ weights)
    if weights.sum() < 2:
        raise ValueError(
            f"survey_weight gives row {weights.argmax()} nearly all of the weight, so that there "
            "is nothing to cluster. Correct or trim the weights."
        )
    return weights


def _check_total(weights: np.ndarray) -> np.ndarray:
    if not 1 + 1e-6 < weights.sum() < 1e18:
        raise ValueError(
            f"sample_weight sums to {weights.sum():g}, but weights are frequencies, whose sum is "
            "the number of observations. For sampling weights, use survey_weight."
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
