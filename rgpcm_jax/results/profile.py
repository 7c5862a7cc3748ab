"""Observed statistics of each cluster and of all rows. A row counts in its likeliest cluster."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Level, as_level
from rgpcm_jax.data.sample import tally
from rgpcm_jax.data.variables import Variable
from rgpcm_jax.errors import InputError

STATISTICS = "mean", "sd", "median", "zeros", "missing"
# A rating also gets the share of each value. An ordinal column is a rating if it has at most
# FEW_VALUES values, or at most MOST_VALUES with no share below RARE, as a count's tail would have.
FEW_VALUES = 7
MOST_VALUES = 11
RARE = 0.003
MEDIAN_ROWS = 2**20


class Observed(NamedTuple):
    """One column's statistics. The last dimension has the clusters, any noise, then all rows."""

    name: str | int
    levels: tuple[Level, ...]
    values: np.ndarray  # the `STATISTICS`, and then a share for each level

    def __call__(self, statistic: str) -> np.ndarray:
        return self.values[STATISTICS.index(statistic)]

    @property
    def shares(self) -> np.ndarray:
        return self.values[len(STATISTICS) :]

    @property
    def is_number(self) -> bool:
        return not np.isnan(self("mean")[-1])

    @property
    def differences(self) -> np.ndarray:
        """The standardised differences from all rows in the mean, the zeros and each level."""
        shares = np.vstack([self("zeros"), self.shares])
        spreads = np.append(self("sd")[-1], np.sqrt(shares[:, -1] * (1 - shares[:, -1]).clip(0)))
        values = np.vstack([self("mean"), shares])
        spreads = np.where(spreads > 0, spreads, np.inf)
        return np.nan_to_num((values[:, :-1] - values[:, -1:]) / spreads[:, None])

    def without(self, label: int) -> "Observed":
        """Blank the statistics of a label, whose few rows they would give away."""
        hidden = np.arange(self.values.shape[1]) == label
        return self._replace(values=np.where(hidden, np.nan, self.values))

    def separation(self, sizes: np.ndarray) -> float:
        """Return the between-cluster share of the column's variance, averaged over any levels."""
        between = self.differences**2 @ sizes / sizes.sum()
        overall = self.shares[:, -1]
        levels = between[2:] @ overall / max(overall.sum(), 1e-300)
        return float(np.nan_to_num(max(*between[:2], levels)).round(9))


def observe(
    variable: Variable, labels: np.ndarray, weights: np.ndarray, size: int, rating: bool = False
) -> Observed:
    """Summarise a column by `labels`, from 0 to `size` − 1. Statistics skip missing cells."""
    name, x, levels = variable
    seen = ~np.isnan(variable.values) & (weights > 0)
    n_all = _sums(labels, weights, size)
    x = x[seen].astype(float)
    labels = labels[seen]
    weights = weights[seen]
    total = _sums(labels, weights, size)
    stats = np.full((len(STATISTICS), size + 1), np.nan)

    def mean(values: np.ndarray) -> np.ndarray:
        return _sums(labels, weights * values, size) / np.where(total > 0, total, np.nan)

    stats[-1] = 1 - total / np.where(n_all > 0, n_all, np.nan)
    codes = np.arange(len(levels))
    if not levels:
        means = mean(x)
        thin = slice(None, None, 1 + len(x) // MEDIAN_ROWS)
        variances = np.append(mean((x - means[labels]) ** 2)[:-1], mean((x - means[-1]) ** 2)[-1])
        sds = np.sqrt(variances * total / np.where(total > 1, total - 1, np.nan))
        stats[:-1] = means, sds, _medians(x[thin], labels[thin], weights[thin], size), mean(x == 0)
        values, counts = tally(x, weights) if rating else (x[:0], x[:0])
        if len(values) <= (FEW_VALUES if (counts < RARE * total[-1]).any() else MOST_VALUES):
            codes = values
            levels = tuple(map(as_level, values))
    return Observed(name, levels, np.vstack([stats, *(mean(x == code) for code in codes)]))


def _sums(labels: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    sums = np.bincount(labels, values, size)
    return np.append(sums, sums.sum())


def _medians(x: np.ndarray, labels: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    order = np.argsort(x)
    medians = np.full(size + 1, np.nan)
    x = x[order]
    labels = labels[order]
    weights = weights[order]
    for k, rows in enumerate([*(labels == k for k in range(size)), slice(None)]):
        if len(below := weights[rows].cumsum()):  # an even count averages the middle two
            middle = np.searchsorted(below, below[-1] * (0.5 + np.r_[-1e-12, 1e-12]))
            medians[k] = x[rows][middle].mean()
    return medians


def as_long_table(profile: tuple[Observed, ...], components: list) -> pd.DataFrame:
    rows = []
    for col in profile:
        keys = [*((None, name) for name in STATISTICS), *((level, "share") for level in col.levels)]
        for key, values in zip(keys, col.values, strict=True):
            if col.is_number or key[1] in ("missing", "share"):
                pairs = zip([*components, "all"], values, strict=True)
                rows += [(col.name, *key, *pair) for pair in pairs]
    columns = ["column", "level", "statistic", "component", "value"]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype({"value": float})


def open_profile(columns: list, values: np.ndarray, size: int) -> tuple[Observed, ...]:
    """Rebuild a saved model's profile. Raise `ValueError` if its arrays are inconsistent."""
    ends = np.cumsum([len(STATISTICS) + len(levels) for _, levels in columns])
    words = (word for name, levels in columns for word in (name, *levels))
    plain = all(isinstance(word, str | int | float) for word in words)
    if values.shape != (ends[-1], size + 1) or not plain:
        raise InputError("its arrays do not fit together")
    parts = zip(columns, np.split(values.astype(float), ends[:-1]), strict=True)
    return tuple(Observed(name, tuple(levels), own) for (name, levels), own in parts)
