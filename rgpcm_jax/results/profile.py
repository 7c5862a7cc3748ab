"""What is observed in each cluster, beside the whole table. A row counts in its likeliest one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Level, as_level
from rgpcm_jax.data.sample import tally
from rgpcm_jax.data.variables import Variable

STATISTICS = "mean", "sd", "median", "zeros", "missing"
# A rating also has the share of each value. So many values are a rating, or up to the second number
# if none is as rare as those in the tail of a count.
FEW_VALUES, MOST_VALUES, RARE = 7, 11, 0.003
MEDIAN_ROWS = 2**20


class Observed(NamedTuple):
    """One column. Each array ends with an axis for the clusters, any noise, and then all rows."""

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
        """Of the mean, the zeros and each level from those of all rows, in standard deviations."""
        shares = np.vstack([self("zeros"), self.shares])
        spreads = np.append(self("sd")[-1], np.sqrt(shares[:, -1] * (1 - shares[:, -1]).clip(0)))
        values = np.vstack([self("mean"), shares])
        apart = (values[:, :-1] - values[:, -1:]) / np.where(spreads > 0, spreads, np.inf)[:, None]
        return np.nan_to_num(apart)

    def separation(self, sizes: np.ndarray) -> float:
        """The share of its variance that lies between the clusters: of its levels, on average."""
        between, overall = self.differences**2 @ sizes / sizes.sum(), self.shares[:, -1]
        levels = between[2:] @ overall / max(overall.sum(), 1e-300)
        return float(np.nan_to_num(max(*between[:2], levels)).round(9))


def observe(
    variable: Variable, labels: np.ndarray, weights: np.ndarray, size: int, rating: bool = False
) -> Observed:
    """`labels` run from 0 to `size` − 1. All but "missing" are of the cells that have a value."""
    (name, x, levels), seen = variable, ~np.isnan(variable.values) & (weights > 0)
    every = _sums(labels, weights, size)
    x, labels, weights = x[seen].astype(float), labels[seen], weights[seen]
    total, found = _sums(labels, weights, size), np.full((len(STATISTICS), size + 1), np.nan)

    def mean(values: np.ndarray) -> np.ndarray:
        return _sums(labels, weights * values, size) / np.where(total > 0, total, np.nan)

    found[-1], codes = 1 - total / np.where(every > 0, every, np.nan), np.arange(len(levels))
    if not levels:
        means, some = mean(x), slice(None, None, 1 + len(x) // MEDIAN_ROWS)
        variances = np.append(mean((x - means[labels]) ** 2)[:-1], mean((x - means[-1]) ** 2)[-1])
        sds = np.sqrt(variances * total / np.where(total > 1, total - 1, np.nan))
        found[:-1] = means, sds, _medians(x[some], labels[some], weights[some], size), mean(x == 0)
        values, counts = tally(x, weights) if rating else (x[:0], x[:0])
        if len(values) <= (FEW_VALUES if (counts < RARE * total[-1]).any() else MOST_VALUES):
            codes, levels = values, tuple(map(as_level, values))
    return Observed(name, levels, np.vstack([found, *(mean(x == code) for code in codes)]))


def _sums(labels: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    sums = np.bincount(labels, values, size)
    return np.append(sums, sums.sum())


def _medians(x: np.ndarray, labels: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    order, found = np.argsort(x), np.full(size + 1, np.nan)
    x, labels, weights = x[order], labels[order], weights[order]
    for k, rows in enumerate([*(labels == k for k in range(size)), slice(None)]):
        if len(below := weights[rows].cumsum()):  # of an even number, midway between two
            found[k] = x[rows][
                np.searchsorted(below, below[-1] * (0.5 + np.r_[-1e-12, 1e-12]))
            ].mean()
    return found


def as_long_table(profile: tuple[Observed, ...], components: list) -> pd.DataFrame:
    rows = []
    for own in profile:
        keys = [*((None, name) for name in STATISTICS), *((level, "share") for level in own.levels)]
        for key, values in zip(keys, own.values, strict=True):
            if own.is_number or key[1] in ("missing", "share"):
                pairs = zip([*components, "all"], values, strict=True)
                rows += [(own.name, *key, *pair) for pair in pairs]
    columns = ["column", "level", "statistic", "component", "value"]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype({"value": float})


def open_profile(columns: list, values: np.ndarray, size: int) -> tuple[Observed, ...]:
    """From a saved model. It is a `ValueError` if they do not fit together."""
    ends = np.cumsum([len(STATISTICS) + len(levels) for _, levels in columns])
    plain = (
        isinstance(own, str | int | float) for name, levels in columns for own in (name, *levels)
    )
    if values.shape != (ends[-1], size + 1) or not all(plain):
        raise ValueError("its arrays do not fit together")
    parts = zip(columns, np.split(values.astype(float), ends[:-1]), strict=True)
    return tuple(Observed(name, tuple(levels), own) for (name, levels), own in parts)
