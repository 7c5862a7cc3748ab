"""Describe each cluster, in tables of its profile and in one sentence."""

import numpy as np
import pandas as pd

from rgpcm_jax.data.categories import Categories
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.profile import STATISTICS, Observed
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.summary import Part, listed
from rgpcm_jax.results.text import shortened

MAX_COLUMNS = 15
WIDE_COLUMNS = 6
MAX_LEVELS = 4
# A cluster's sentence names up to MAX_TRAITS columns that differ by over LEAST_DIFFERENCE sds.
MAX_TRAITS = 3
LEAST_DIFFERENCE = 0.3
# A summary shows a column's share of zeros if it is above this.
MANY_ZEROS = 0.05


def name_of(label: str | int) -> str:
    return label if isinstance(label, str) else f"x{label}"


def implied(record: Record) -> list[Observed]:
    """Return the model's means, standard deviations and probabilities in the form of a profile."""
    means, sds = Mixture(record).profile
    shares = record.grouping.summed(record.weights / record.weights.sum())

    def every(values: np.ndarray, overall: np.ndarray) -> np.ndarray:
        noise = [np.full_like(overall, np.nan)] if record.spec.noise else []
        return np.vstack([values, *noise, overall]).T

    middle = shares @ means
    size = len(record.titles) + 1
    values = np.full((len(record.labels), len(STATISTICS), size), np.nan)
    values[: len(middle), 0] = every(means, middle)
    values[: len(middle), 1] = every(sds, np.sqrt(shares @ (sds**2 + (means - middle) ** 2)))
    levels = [*(record.categories or Categories(None, ())).categorical.values()]
    levels = [()] * len(middle) + levels
    tails = [np.empty((0, size))] * len(middle)
    tails += [every(p, shares @ p) for p in map(record.by_cluster, record.level_shares)]
    parts = zip(record.labels, levels, values, tails, strict=True)
    return [Observed(name, own, np.vstack(arrays)) for name, own, *arrays in parts]


def ranked(record: Record) -> list[Observed]:
    """Sort the columns by how well they separate the clusters. Older models use `implied`."""
    sizes = record.cluster_shares if record.clusters is None else record.clusters[:, 0]
    return sorted(record.profile or implied(record), key=lambda col: -col.separation(sizes))


def cluster_table(tally: np.ndarray, keys: list) -> pd.DataFrame:
    rows, probability = tally.T
    rows = rows.astype(int) if (rows % 1 == 0).all() else rows
    columns = {"rows": rows, "share": rows / rows.sum(), "mean_probability": probability}
    return pd.DataFrame(columns, pd.Index(keys, name="cluster"))


def sizes(record: Record) -> dict[str, list[str]]:
    if record.clusters is None:
        return {"weight": [f"{weight:.3f}" for weight in (*record.cluster_shares, 1)]}
    rows, sure = record.clusters.T
    sure = np.append(sure, np.nansum(rows * sure) / rows.sum())
    rows = np.append(rows, rows.sum())
    return {
        "rows": [f"{n:,.10g}" for n in rows.round(1)],
        "share": [f"{share:.1%}" for share in rows / rows[-1]],
        "mean probability": [f"{z:.3f}" if z > 0 else "-" for z in sure],
    }


def table(record: Record, rows: dict, corner: str | None = "cluster") -> pd.DataFrame:
    """Build a table from rows of text, which have a cell for each cluster and one for all rows."""
    frame = pd.DataFrame([*rows.values()], pd.Index([*rows]), [*record.titles, "all"])
    return frame.rename_axis(columns=corner).iloc[:, : 1 if len(record.titles) == 1 else None]


def summary(record: Record) -> list[Part]:
    columns = ranked(record)
    g = len(record.titles)
    numbers = [col for col in columns if col.is_number]
    shown = numbers[: MAX_COLUMNS if record.units.projection is None else WIDE_COLUMNS]
    rows = sizes(record)
    for col in shown:
        name = name_of(col.name)
        means = figures(col, "mean")
        sds = figures(col, "sd")
        latent = "latent " if record.profile is None and col.name in record.latent else ""
        cells = [m if sd == "-" else f"{m} ({sd})" for m, sd in zip(means, sds, strict=True)]
        rows[f"{latent}mean {name}"] = [*cells[:-1], means[-1]]
        if col("zeros")[-1] > MANY_ZEROS and not col.levels:
            rows[f"share of 0 in {name}"] = percentages(col("zeros"))
    parts: list[Part] = [table(record, rows)]
    if shown:
        source = "observed in the rows of each cluster" if record.profile else "the model's"
        of_t = record.gaussian.degrees_of_freedom and not record.profile
        spread = "the scales of the t" if of_t else "standard deviations"
        how_many = f", {len(shown)} of {len(numbers)}" if len(shown) < len(numbers) else ""
        order = (
            f" The columns that differ most come first{how_many}."
            if g > 1 or bool(how_many)
            else ""
        )
        parts.append(f"The means are {source}, with {spread} in brackets.{order}")
    if levels := _separating_levels(record, [col for col in columns if not col.is_number]):
        observed = "The share of each cluster's rows that has"
        what = observed if record.profile else "The probability of"
        order = ", the columns that differ most first" if g > 1 else ""
        parts += ["", f"{what} a level{order}:", table(record, levels)]
    if record.n_unused and g > 1 and (aside := alike(record)):
        parts.append(f"The same in every cluster: {listed(map(name_of, aside))}.")
    return parts + (["", *in_words(record, columns), ""] if record.profile and g > 1 else [])


def _separating_levels(record: Record, columns: list[Observed]) -> dict[str, list[str]]:
    rows = {}
    aside = alike(record)
    for own in ([own for own in columns if own.name not in aside] or columns)[:MAX_COLUMNS]:
        varying = np.argsort(-np.ptp(np.nan_to_num(own.shares), axis=1), kind="stable")[:MAX_LEVELS]
        for k in np.sort(varying) if len(own.levels) != 2 else [1]:  # one of two levels is enough
            rows[f"{name_of(own.name)} = {own.levels[k]}"] = percentages(own.shares[k])
    return rows


def alike(record: Record) -> list[str | int]:
    """List the columns whose parameters are equal in every cluster."""
    differ = {record.labels[j] for (j, _), shares in record.hurdles.items() if np.ptp(shares)}
    columns = [
        *record.gaussian.means.T,
        *(column for block in record.distributions for column in block.moments[0].T),
        *record.level_shares,
    ]
    pairs = zip(record.labels, columns, strict=True)
    return [name for name, own in pairs if not (np.ptp(own, axis=0).any() or name in differ)]


def in_words(record: Record, columns: list[Observed], width: int = 50) -> list[str]:
    """Write a sentence for each cluster, on the columns in which it differs most from all rows."""
    names = shortened((name_of(own.name) for own in columns), width)
    lines = []
    differences = [own.differences for own in columns]
    shares = sizes(record).get("share")
    for own in differences:
        own[0] = np.abs(own[0])  # a low mean is a trait, but a rare level is not
    for k, title in enumerate(record.titles):
        strengths = np.array([own[:, k].max() for own in differences]).round(9)
        traits = [
            _trait(columns[j], names[j], k, int(differences[j][:, k].argmax()))
            for j in np.argsort(-strengths, kind="stable")[:MAX_TRAITS]
            if strengths[j] > LEAST_DIFFERENCE
        ]
        name = f"Cluster {title}" if title.isdecimal() else title
        name += f" ({shares[k]})" if shares else ""
        lines.append(f"{name}: {'; '.join(traits) or 'no column is far from that of all rows'}.")
    return lines


def _trait(col: Observed, name: str, k: int, entry: int) -> str:
    """Describe how cluster k stands out in a column. `entry` is a row of its `differences`."""
    rating = col.is_number and len(col.levels) > 2
    if entry == 0 or (rating and abs(col.differences[0, k]) > LEAST_DIFFERENCE):
        means = figures(col, "mean")
        side = "high" if col("mean")[k] > col("mean")[-1] else "low"
        return f"{name} is {side} ({means[k]} against {means[-1]} overall)"
    level = 0 if entry == 1 else col.levels[entry - 2]
    shares = col("zeros") if entry == 1 else col.shares[entry - 2]
    return f"{name} is more often {level!r} ({shares[k]:.0%} against {shares[-1]:.0%} overall)"


def figures(column: Observed, statistic: str) -> list[str]:
    """Format a statistic with enough decimals to show two digits of the smallest cluster sd."""
    sds = np.nan_to_num(column("sd"))
    values = column(statistic)
    least = max(min(sds[sds > 0], default=1), sds[-1] / 100)
    decimals = max(0, 1 - int(np.floor(np.log10(least)))) if np.isfinite(least) else 0
    plain = decimals <= 6 and np.nan_to_num(np.abs(column.values[:3])).max() < 1e9
    style = f"z.{decimals}f" if plain else ".2g" if statistic == "sd" else ".4g"
    return ["-" if np.isnan(value) else f"{value:{style}}" for value in values]


def percentages(shares: np.ndarray) -> list[str]:
    return ["-" if np.isnan(share) else f"{share:.0%}" for share in shares]
