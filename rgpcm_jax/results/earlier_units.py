"""Convert the log-likelihoods of formats 1 to 4, which were those of the standardised columns."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.record import Record, Training
from rgpcm_jax.results.rows import FittedRows

FIRST_IN_ORIGINAL_UNITS = 5


def in_original_units(record: Record, stated: float | None, rows: Training | None = None) -> Record:
    """Convert by the `stated` constant, or work that out. Mark a record where neither can be."""
    gain = _unscaling(record, rows) if stated is None else stated
    if gain is None:
        return replace(record, standardised_loglik=True)
    return record.with_loglik_raised(gain)


def _unscaling(record: Record, rows: Training | None) -> float | None:
    units = record.units
    if (units.scale == 1).all():
        return 0.0
    if rows is not None and rows.numbers.shape[1] == len(units.scale):
        return _from_rows(record, rows)
    if units.power is not None:  # a file with a profile states any constant that it needs
        return 0.0 if record.profile else None
    if record.allows_missing or "censored" in units.kinds:  # the count of exact cells is unknown
        return None
    exact = np.array(units.kinds) == "continuous"
    return -record.n_observations * float(np.log(units.scale[exact]).sum())


def _from_rows(record: Record, rows: Training) -> float:
    fitted = FittedRows(Mixture(record.projected), rows)
    counted = fitted.weights > 0
    weights = fitted.weights[counted]
    gain = weights @ record.units.log_jacobian(rows.numbers, True)[counted]
    if record.units.power is not None:  # log L was then that of the untransformed columns
        densities = np.concatenate([part.log_density for part in fitted.scores()])
        gain += weights @ densities[counted] - record.loglik
    return float(gain)
