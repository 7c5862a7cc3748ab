"""Compare new rows with those that were fitted: the clusters' shares, and the unlikely rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from rgpcm_jax.errors import count
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.summary import Part

# A model keeps the log-densities below which these shares of its rows lie. Each needs so many rows.
TAILS = (0.1, 0.03, 0.01, 0.003, 0.001)
FEWEST_ROWS = 5
# There are too many unlikely rows if they are this many times those expected, at this level.
NOTABLE = 1.25
LEVEL = 0.01


class Tail(NamedTuple):
    """The new rows below one of the model's limits."""

    share: float  # that is expected
    n_expected: float
    n_found: int
    p_value: float  # corrected for the number of limits

    @property
    def too_many(self) -> bool:
        return bool(self.p_value < LEVEL and self.n_found > NOTABLE * self.n_expected)


def record_with_limits(record: Record, densities: np.ndarray, weights: np.ndarray) -> Record:
    """Note how unlikely the fitted rows are, without giving away the density of any one."""
    gap = max(np.median(densities) - densities.min(), 1e-9)
    if not np.isfinite(gap):
        return record
    least = np.median(densities) - 2 ** (np.ceil(16 * np.log2(gap)) / 16)
    limits = limits_of(_as_if_new(densities, weights, record), weights)
    return replace(record, least_log_density=float(least), unlikely=limits)


def _as_if_new(densities: np.ndarray, weights: np.ndarray, record: Record) -> np.ndarray:
    """Take from the rows what the fit has gained by seeing them.

    By Akaike's argument, that is about the number of parameters in all. A row's part grows with
    the square of its distance below the peak, as it does in a Gaussian.
    """
    n = record.n_observations
    pull = (densities.max() - densities) ** 2
    leverage = min(record.n_clusters * len(record.labels) / n, 0.8)
    mean_gain = record.n_parameters / n / (1 - leverage)
    return densities - mean_gain * pull / max(np.average(pull, weights=weights), 1e-300)


def limits_of(densities: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Return (k, 2) log-densities, and the share of the rows below each."""
    tails = [share for share in TAILS if share * weights.sum() >= FEWEST_ROWS]
    if not tails:
        return None
    limits = np.quantile(densities, tails, weights=weights, method="inverted_cdf")
    limits = np.unique(np.ceil(100 * limits + 0.5) / 100)
    return np.array([[limit, np.average(densities < limit, weights=weights)] for limit in limits])


def worst_tail(limits: np.ndarray, n_fitted: float, densities: np.ndarray) -> Tail:
    """Test each limit. Given the rows below it in both samples, the new ones are binomial."""
    n = len(densities)
    tails = []
    for limit, share in limits:
        found = int(np.sum(densities < limit))
        p_value = bdtrc(found - 1, found + round(share * n_fitted), n / (n + n_fitted))
        tails.append(Tail(share, share * n, found, min(1.0, len(limits) * float(p_value))))
    return min(tails, key=lambda tail: (not tail.too_many, tail.p_value, abs(tail.share - 0.01)))


def shares_table(record: Record, labels: np.ndarray) -> pd.DataFrame:
    rows = np.bincount(labels, minlength=len(record.titles))
    fitted = record.cluster_shares if record.clusters is None else record.clusters[:, 0]
    columns = {"rows": rows, "share": rows / rows.sum(), "fitted_share": fitted / fitted.sum()}
    return pd.DataFrame(columns, pd.Index(record.names, name="cluster"))


def described(record: Record, shares: pd.DataFrame, tail: Tail | None) -> list[Part]:
    shown = shares.set_axis(pd.Index(record.titles, name="cluster"))
    shown = shown.assign(**shown.iloc[:, 1:].map("{:.1%}".format))
    shown = shown.rename(columns={"fitted_share": "in the fit"})
    parts: list[Part] = [f"The clusters of {count(shares.rows.sum(), 'new row')}:", shown]
    if tail is None:
        return parts
    verdict = "No more rows are unlikely than expected."
    if tail.too_many:
        verdict = "More rows are unlikely than expected, so some may be of a kind not fitted."
    return [
        *parts,
        f"{verdict} {tail.n_found:,} would be among the least likely {tail.share:.1%} of the "
        f"fitted rows, where about {tail.n_expected:,.0f} are expected.",
    ]
