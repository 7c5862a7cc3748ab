"""The warnings about the data, which every public call gives before it fits."""

import numpy as np

from rgpcm_jax.arrays import stream, take
from rgpcm_jax.blocks.bounds import singularity
from rgpcm_jax.data.extremes import check_extreme_values
from rgpcm_jax.data.matrix import empty_rows
from rgpcm_jax.data.overcounting import overcounting
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import SUBSAMPLE_ROWS
from rgpcm_jax.data.suspects import bands, suspicions
from rgpcm_jax.data.weights import observations
from rgpcm_jax.errors import count, spelled, warn
from rgpcm_jax.search.small import LEAST_ROWS

UNEQUAL_SPREADS = 100


def warn_about_data(problem: Problem, unprojected: bool) -> None:
    """Warn about the data. A singular covariance matters only if they stay `unprojected`."""
    options = problem.options
    matrix = problem.matrix
    data = problem.data
    sd = problem.columns.sd
    weights = data.weights
    observed = matrix
    if weights is not None and weights.sum() < min(LEAST_ROWS, np.count_nonzero(weights) / 2):
        warn(
            f"{spelled('sample_weight')} sums to {weights.sum():.3g}, but weights are frequencies: "
            "the bounds and the criteria take that sum for the number of observations. Rescale "
            f"them, or pass them as {spelled('survey_weight')}."
        )
    if data.max_missing == data.p and (empty := int(empty_rows(matrix).sum())):
        warn(
            f"{spelled('x')} has no value at all in {count(empty, 'row')}. Such a row is left out "
            "of the fit, the sizes and the entropy, and is simply given the label of the largest "
            "cluster."
        )
    if not data.p:
        return
    if None in options.transform:
        check_extreme_values(matrix, problem.columns, weights)
    if weights is not None:
        rows = observations(matrix, weights, SUBSAMPLE_ROWS, stream(0, "warnings"))
        observed = matrix._replace(values=matrix.values[rows], codes=take(matrix.codes, rows))
    ordinal = [j for j, kind in enumerate(problem.units.kinds) if kind == "ordinal"]
    for message in suspicions(observed.values, matrix.columns, ordinal):
        warn(message)
    for message in overcounting(matrix, weights):
        warn(message)
    for message in bands(observed, ordinal):
        warn(message)
    if unprojected and options.bounds in ("auto", "cv") and (cause := singularity(problem)):
        warn(
            f"The covariance of {spelled('x')} is singular, because {cause}. Directions with no "
            "variance get the floor of the bounds, so the likelihood depends on that floor. "
            f"Consider fewer columns, or {spelled('n_axes')}."
        )
    least = np.where(sd > 0, sd, np.inf).argmin()
    most = sd.argmax()
    unscaled = not options.scale and None in options.transform
    if unscaled and 0 < UNEQUAL_SPREADS * sd[least] <= sd[most]:
        times = float(f"{sd[most] / sd[least]:.3g}")
        warn(
            f"The spread of {matrix.name(most)} is {times:,.10g} times that of "
            f"{matrix.name(least)}, and the starts, the bounds and some models depend on the "
            f"units. Pass {spelled('scale', True)}, unless the columns share a unit."
        )
