"""The result of `Fit.bootstrap`."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rgpcm_jax import migration
from rgpcm_jax.arrays import stack, take
from rgpcm_jax.errors import count
from rgpcm_jax.inference.resampling import Refits, collect
from rgpcm_jax.results.clusters import MAX_COLUMNS
from rgpcm_jax.results.grouping import Estimates
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.rows import FittedRows
from rgpcm_jax.results.stability import Stability
from rgpcm_jax.results.summary import Part, Reported, interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


LATENT = (
    "A latent mean is that of an underlying score, and need not be a value that could be seen. A "
    "rating of 3 is read as any score from 2.5 to 3.5, and a value on a floor as any lower score."
)


class Bootstrap(Reported):
    """Standard errors and percentile intervals, in the original units.

    Attributes:
        table: A row for each weight, mean and variance: `parameter`, `component`, `column`,
            `estimate`, `se`, `lower` and `upper`. For t components, a variance is a squared scale.
            Categorical columns add a `level`, and a row for each probability. A `Distribution`
            adds one for each of its parameters.
        n_samples, n_failed: The number of resamples, and the number whose refit failed.
        level: The share of the refits that each interval holds.
    """

    def __init__(self, rows: FittedRows, n_samples: int, level: float, seed: int) -> None:
        record = rows.record
        refits = collect(rows.resampled(n_samples, seed), n_samples)
        g = record.n_clusters
        self.n_samples = n_samples
        self.level = level
        self.n_failed = n_samples - len(refits.weights)
        self._stability = partial(Stability, rows, seed)
        components = record.keys
        self._titles = dict(zip(components, record.titles, strict=True))
        self._latent = set(record.latent)
        keys: list[tuple] = [("weight", k, None, None) for k in components]
        estimates = [record.cluster_shares]
        samples = [record.grouping.summed(refits.weights)]
        own = record.cluster_estimates()
        others = [_by_cluster(record, refits, one) for one in record.estimates(refits.estimates)]
        for columns, fitted, refitted in zip(_columns(record), own, others, strict=True):
            for kind, values in fitted.items():
                shape = values.shape[1:]  # if not one per column, entries are named by position
                places = [(k[0] if len(k) == 1 else k or None, None) for k in np.ndindex(shape)]
                names = columns if shape == (len(columns),) else places
                keys += [(kind, k, *name) for k in components[:g] for name in names]
                estimates.append(values)
                samples.append(refitted[kind])
        drawn = np.hstack([a.reshape(len(a), -1) for a in samples])
        lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        headings = ["parameter", "component", "column", "level"]
        table = pd.DataFrame(keys, columns=headings, dtype=object)
        table = table if table.level.notna().any() else table.drop(columns="level")
        self.table = table.astype({"parameter": str}).assign(
            component=table.component.infer_objects(),
            estimate=np.concatenate([a.ravel() for a in estimates]),
            se=drawn.std(0, ddof=1),
            lower=lower,
            upper=upper,
        )

    @cached_property
    def stability(self) -> np.ndarray:
        """(G,) each cluster's mean Jaccard overlap with its match in new searches of resamples."""
        shares = self._stability().shares
        return np.ones(1) if shares is None else shares

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw each cluster's weight, means and probabilities, with their intervals."""
        from rgpcm_jax.results.plots import charts

        title = f"Estimates with {self.level * 100:g}% intervals"
        return charts.intervals(self._shown(), self._titles, title, ax)

    def __getstate__(self) -> dict:
        state = {name: value for name, value in vars(self).items() if name != "_stability"}
        return state | {"stability": self.stability}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(migration.bootstrap(state))

    def __repr__(self) -> str:
        counts = f"n_samples={self.n_samples}, n_failed={self.n_failed}"
        return f"Bootstrap({counts}, level={self.level})"

    def _shown(self) -> pd.DataFrame:
        """Return the table without the variances, with a `name` to display for each row."""
        table = self.table.reindex(columns=[*self.table.columns.drop("level", "ignore"), "level"])
        table = table[table.parameter != "variance"]
        kinds = np.where(table.column.isin(self._latent), "latent ", "") + table.parameter
        names = (
            f"{column} = {level}"
            if pd.notna(level)
            else f"{kind} {'' if pd.isna(column) else column}".strip()
            for kind, column, level in zip(kinds, table.column, table.level, strict=True)
        )
        return table.assign(name=list(names))

    def _report(self) -> list[Part]:
        table = self._shown()
        places = table.groupby("parameter").name.transform(lambda names: pd.factorize(names)[0])
        shown = table[places < MAX_COLUMNS].copy()
        shown["text"] = list(map(interval, shown.estimate, shown.se, shown.lower, shown.upper))
        wide = shown.pivot_table("text", "name", "component", "first", sort=False).fillna("")
        wide.loc["stability"] = [*map("{:.2f}".format, self.stability), ""][: wide.shape[1]]
        failed = f" {self.n_failed} failed, and are left out." if self.n_failed else ""
        return [
            f"Estimates with {self.level * 100:g}% percentile intervals, from "
            f"{count(self.n_samples, 'resample')} of the rows.{failed}",
            wide.rename(columns=self._titles).rename_axis(index=None, columns="cluster"),
            "Stability is a cluster's overlap with its match in a new search, from 0 to 1 "
            "(Jaccard's index). The table has the standard errors, the variances, and every "
            "column.",
            *([LATENT] if self._latent else []),
        ]


def _by_cluster(record: Record, refits: Refits, block: Estimates) -> Estimates:
    """Pool the components in each refit's estimates of a block."""
    each = enumerate(refits.weights)
    return stack([record.grouping.estimates(weights, take(block, k)) for k, weights in each])


def _columns(record: Record) -> list[list[tuple]]:
    """List each block's columns as (column, level) pairs. A numeric column's level is None."""
    labels = iter(record.labels)
    by_block = []
    for p in (len(record.units.center), *(own.block.p for own in record.distributions)):
        if p:
            by_block.append([(next(labels), None) for _ in range(p)])
    levels = [*record.categories.index] if record.categories and record.categorical else []
    levels += [(record.labels[j], own) for j, value in record.hurdles for own in ("other", value)]
    return by_block + ([levels] if levels else [])
