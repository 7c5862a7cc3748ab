"""A fit as a mixture in the original units, and the cut-offs between its clusters in one column."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logsumexp

from rgpcm_jax.errors import UnavailableError
from rgpcm_jax.kernels.params import AnyParams
from rgpcm_jax.results.record import Record


def in_original_units(record: Record) -> AnyParams:
    units = record.units
    powered = units.power is not None and units.power.n_parameters
    obstacles = {
        "has columns of categories, or with a distribution of their own": len(record.labels)
        > len(units.center),
        "is a mixture only after a power transform of its columns": powered,
        "has ordinal or censored columns, whose values have no density": units.ties,
        "has a noise component": record.noise_weight is not None,
    }
    if reasons := [reason for reason, holds in obstacles.items() if holds]:
        raise UnavailableError(
            f"distribution needs a Gaussian or t mixture in the original units, but this fit "
            f"{reasons[0]}. Use score_samples, sample and impute, or refit with rg.fit."
        )
    fitted: Any = record.params  # of NumPy arrays
    params = fitted._replace(means=units.to_original(fitted.means))
    if fitted.eigenvectors is None or not np.ptp(units.scale):
        return params._replace(eigenvalues=fitted.eigenvalues * units.scale**2)
    return params._with_spreads(units.scaled_covariances(fitted.covariances, -1))


def has_one_column(record: Record) -> bool:
    return len(record.labels) == len(record.units.center) == 1 and not record.hurdles


def cutoffs(record: Record) -> np.ndarray:
    """Find where each two neighbouring clusters are equally probable, between their centres."""
    if not has_one_column(record):
        raise UnavailableError(
            "cutoffs needs a fit of one column of numbers, in which no value stands apart. Fit "
            "that column alone."
        )
    gaussian = record.gaussian
    means = gaussian.means[:, 0]
    sds = np.sqrt(gaussian.variances[:, 0])
    law = (
        stats.norm()
        if gaussian.degrees_of_freedom is None
        else stats.t(gaussian.degrees_of_freedom)
    )
    cluster_of = record.grouping.cluster_of
    centres = record.by_cluster(means)

    def log_odds(x: float, first: int, second: int) -> float:
        joint = np.log(record.weights / sds) + law.logpdf((x - means) / sds)
        return logsumexp(joint[cluster_of == first]) - logsumexp(joint[cluster_of == second])

    found = np.full(len(centres) - 1, np.nan)
    for k, pair in enumerate(pairwise(np.argsort(centres))):
        low, high = centres[[*pair]]
        if log_odds(low, *pair) > 0 > log_odds(high, *pair):
            found[k] = brentq(log_odds, low, high, pair, xtol=1e-14 * (high - low))
    return record.units.to_original(found[:, None])[:, 0]
