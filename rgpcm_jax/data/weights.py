"""Check the rows' weights, and count the observations that they stand for."""

import numpy as np

from rgpcm_jax.data.matrix import Matrix, empty_rows, per_row
from rgpcm_jax.data.options import Options
from rgpcm_jax.errors import InputError, spelled


def given_weights(options: Options, n: int) -> np.ndarray | None:
    """Check the frequencies or the survey weights, whichever the caller gave."""
    name = "sample_weight" if options.survey_weight is None else "survey_weight"
    if (given := getattr(options, name)) is None:
        return None
    weights = per_row(given, name, n)
    if weights.min() < 0:
        raise InputError(f"{name} is negative at row {weights.argmin()}. Weights are 0 or more.")
    if not weights.any():
        raise InputError(f"{name} is zero for every row. Give some rows a positive weight.")
    return weights


def row_weights(matrix: Matrix, max_missing: int) -> np.ndarray | None:
    """Return how many observations each row counts as. An empty row counts as none."""
    weights = matrix.weights
    p = matrix.values.shape[1]
    if max_missing == p and not (empty := empty_rows(matrix)).all() and empty.any():
        weights = np.where(empty, 0.0, 1.0 if weights is None else weights)
    if weights is None or matrix.surveyed:
        return None if weights is None else effective(weights)
    if not 1 + 1e-6 < weights.sum() < 1e18:
        raise InputError(
            f"{spelled('sample_weight')} sums to {weights.sum():g}, but weights are frequencies, "
            "whose sum is the number of observations. For sampling weights, use "
            f"{spelled('survey_weight')}."
        )
    return weights


def observations(
    matrix: Matrix, weights: np.ndarray | None, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Return row indices, each repeated as often as it was observed, or `most` at random."""
    copies = None if weights is None else n_copies(weights, matrix.surveyed).cumsum()
    total = len(matrix.values) if copies is None else int(copies[-1])
    places = np.arange(total) if total <= most else np.sort(rng.choice(total, most, replace=False))
    return places if copies is None else np.searchsorted(copies, places, "right")


def n_copies(weights: np.ndarray, surveyed: bool) -> np.ndarray:
    """Count how often each row was observed: its frequency, or once under survey weights."""
    return np.sign(weights) if surveyed else np.ceil(weights)


def effective(weights: np.ndarray) -> np.ndarray:
    """Scale weights to sum to Kish's effective sample size, (Σw)² / Σw²."""
    weights = weights / weights.max()
    weights *= weights.sum() / (weights @ weights)
    if weights.sum() < 2:
        raise InputError(
            f"{spelled('survey_weight')} gives row {weights.argmax()} nearly all of the weight, so "
            "that there is nothing to cluster. Correct or trim the weights."
        )
    return weights
