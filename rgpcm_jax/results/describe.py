"""What a summary says about one fit: the answer, then its clusters, then how it was reached."""

import numpy as np
import pandas as pd

from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.report import Part, count

SAME_LOGLIK = 0.01
MAX_COLUMNS, WIDE_COLUMNS, MAX_LEVELS = 15, 6, 4


def answer(record: Record) -> list[Part]:
    model, units, nu = record.gaussian.model, record.units, record.gaussian.degrees_of_freedom
    noise = "" if record.noise_weight is None else " and noise"
    scaled = ", standardised" if (units.scale != 1).any() or units.center.any() else ""
    if record.projection is not None and not np.ptp(units.scale):
        scaled = ", on one scale"
    name = model.name if model.name == model.long_name else f"{model.name} ({model.long_name})"
    meaning = "covariances as given" if "covariances" in record.fixed else model.meaning
    if record.distributions and not len(units.center):
        meaning = "each cluster has its own parameters for these columns"
    n = record.n_sampled or record.n_observations
    parts: list[Part] = [
        f"{count(len(record.weights), 'cluster')}{noise} in {count(n, 'row')} "
        f"of {count(len(record.labels), 'column')}{scaled}.",
        f"Model {name}: {meaning}.",
    ]
    if record.n_sampled:
        parts.append(
            f"With their survey weights, they tell as much as {record.n_observations:,.0f} rows."
        )
    if (axes := record.projection) is not None:
        parts.append(
            f"That is on the leading principal axes: {len(axes.names)} of them, which hold "
            f"{axes.variances.sum() / axes.total:.0%} of the variance. In all other directions the "
            "clusters are alike."
        )
    parts += _kinds(record)
    if nu is not None:
        parts.append(f"The clusters are t, with {nu:.3g} degrees of freedom.")
    if units.power is not None:
        powers, changed = units.power.powers, np.flatnonzero(units.power.powers != 1)
        listed = _listed([f"{names(record)[j]}^{powers[j]:z.2f}" for j in changed])
        parts.append(
            f"Powers (0 is the logarithm): {listed}." if listed else "No power was needed."
        )
    if record.fixed:
        parts.append(f"Held fixed: the {' and the '.join(record.fixed)}.")
    return parts + _clusters(record)


def _kinds(record: Record) -> list[str]:
    """What the columns were taken for, unless all are continuous."""
    ties, p = record.units.ties, len(record.units.center)
    if ties is None and record.categories is None:
        return []
    found: dict[str, list[str]] = {"ordinal": [], "censored": [], "continuous": []}
    tied = dict(ties or ())
    for name, kind in zip(names(record)[p:], record.kinds[p:], strict=True):
        found.setdefault(kind, []).append(name)
    for j, (name, kind) in enumerate(zip(names(record), record.units.kinds, strict=False)):
        if (levels := tied.get(j)) is not None:
            heaps = levels.heaping > 0
            shown = ", ".join(f"{v:g}" for v in levels.value[heaps if heaps.any() else ...][:3])
            if heaps.any():
                more = ", ..." * int(heaps.sum() > 3)
                name += (
                    f" (heaped at {shown}{more})"
                    if heaps.sum() > 1
                    else f" (apart from its {shown}s)"
                )
            elif kind == "censored":
                name += f" (at {shown})"
        found[kind].append(name)
    meaning = (
        "A tied value stands for an interval, so the means and spreads are those behind the ties."
    )
    listed = " ".join(f"{kind.title()}: {_listed(own)}." for kind, own in found.items() if own)
    return [listed, meaning] if tied else [listed]


def _listed(items: list[str]) -> str:
    more = len(items) - MAX_COLUMNS
    return ", ".join(items[:MAX_COLUMNS]) + (f" and {more} more" if more > 0 else "")


def cluster_table(tally: np.ndarray, g: int) -> pd.DataFrame:
    rows, probability = tally.T
    rows = rows.astype(int) if (rows % 1 == 0).all() else rows
    columns = {"rows": rows, "share": rows / rows.sum(), "mean_probability": probability}
    return pd.DataFrame(columns, pd.Index([*range(g), -1][: len(rows)], name="cluster"))


def _clusters(record: Record) -> list[Part]:
    """A column for each cluster."""
    g, p = len(record.weights), len(record.units.center)
    if record.clusters is not None:
        sizes = cluster_table(record.clusters, g)
        rows = {
            "rows": [f"{n:,.10g}" for n in sizes.rows.round(1)],
            "share": [f"{share:.1%}" for share in sizes.share],
            "mean probability": [f"{z:.3f}" if z > 0 else "-" for z in sizes.mean_probability],
        }
    else:
        weights = [*record.weights, record.noise_weight]
        rows = {"weight": [f"{weight:.3f}" for weight in weights if weight is not None]}
    most = MAX_COLUMNS if record.projection is None else WIDE_COLUMNS
    means, sds = Mixture(record).profile
    others, p = np.arange(p, means.shape[1]), means.shape[1]
    shown = np.sort(
        np.append(
            telling_columns(record)[:most],
            others[np.argsort(-record.gains[others])][:most] if len(others) else others,
        )
    )
    labels = [*rows, *(f"mean {names(record)[j]}" for j in shown)]
    labels += [f"share of {value:g} in {names(record)[j]}" for j, value in record.hurdles]
    blank = [""] * record.spec.noise
    cells = [*rows.values(), *(_with_spread(means[:, j], sds[:, j]) + blank for j in shown)]
    cells += [[f"{share:.0%}" for share in own] for own in record.hurdles.values()]
    table = pd.DataFrame(cells, labels).rename(columns={g: "noise"}).rename_axis(columns="cluster")
    heavy = record.gaussian.degrees_of_freedom is not None
    spread = "the scales of the t" if heavy else "standard deviations"
    parts: list[Part] = [table]
    parts += [f"In brackets are {spread}. All are in the original units."] * (p > 0)
    if p > len(shown):
        parts.append(f"Of {p} columns, these {len(shown)} set the clusters furthest apart.")
    if len(levels := telling_levels(record, MAX_COLUMNS)):
        order = ", the most telling column first" * (g > 1)
        parts += ["", f"The share of each cluster that has a level{order}:"]
        parts.append(levels.map("{:.0%}".format).rename_axis(columns="cluster"))
    if record.n_spared and g > 1 and _alike(record).any():
        aside = [name for name, same in zip(names(record), _alike(record), strict=True) if same]
        parts.append(f"The same in every cluster: {_listed(aside)}.")
    if record.entropy is not None and len(table.columns) > 1:
        parts.append(
            f"Entropy {record.entropy:.3f}, where 1 means that every row's cluster is certain."
        )
    return parts + dependence(record)


def dependence(record: Record) -> list[str]:
    if record.dependent is None or not (n := len(record.dependent)):
        return []
    columns = names(record.on_axes)
    worst = "; ".join(f"{columns[a]} and {columns[b]}" for a, b in record.dependent[:3])
    return [
        f"The model takes some columns as independent within a cluster, but {count(n, 'pair')} "
        f"{'is' if n == 1 else 'are'} far from independent{', most of all' * (n > 3)}: {worst}. "
        "Such dependence can make extra clusters. See dependence()."
    ]


def diagnostics(record: Record) -> list[Part]:
    state = "Converged after" if record.converged else "Not converged: stopped at"
    return [
        "",
        f"Log-likelihood {record.loglik:.2f} with {count(record.n_parameters, 'parameter')}. "
        f"BIC {record.criterion('bic'):.2f}, ICL {record.icl:.2f}.",
        f"{state} {count(len(record.trace), 'iteration')}.",
        _starts(record),
        *_bounds(record.on_axes),
    ]


def names(record: Record) -> tuple[str, ...]:
    return tuple(label if isinstance(label, str) else f"x{label}" for label in record.labels)


def telling_levels(record: Record, most: int) -> pd.DataFrame:
    """The probabilities of the levels that differ most, in the `most` relevant columns."""
    block, categories = record.categorical, record.categories
    if block is None or categories is None:
        return pd.DataFrame()
    p = len(record.labels) - len(categories.sizes)
    order, alike = np.argsort(-record.gains[p:], kind="stable"), _alike(record)[p:]
    levels, columns, rows = list(categories.categorical.values()), block.by_column, {}
    for j in (order if alike.all() else order[~alike[order]])[:most]:
        # Of two levels, one says all.
        apart = np.argsort(-np.ptp(columns[j], axis=0), kind="stable")[:MAX_LEVELS]
        for k in np.sort(apart) if len(levels[j]) > 2 else [1]:
            rows[f"{names(record)[p + j]} = {levels[j][k]}"] = columns[j][:, k]
    return pd.DataFrame(rows).T


def _alike(record: Record) -> np.ndarray:
    """Which columns are the same in every cluster."""
    columns = [
        *record.gaussian.means.T,
        *(column for block in record.distributions for column in block.moments[0].T),
        *(record.categorical.by_column if record.categorical else ()),
    ]
    alike = np.array([not np.ptp(column, axis=0).any() for column in columns])
    for (j, _), shares in record.hurdles.items():
        alike[j] &= not np.ptp(shares)
    return alike


def telling_columns(record: Record) -> np.ndarray:
    """The columns by how far apart the clusters' means lie in them, measured in cluster widths."""
    shares, means = record.weights / record.weights.sum(), record.gaussian.means
    between = shares @ (means - shares @ means) ** 2
    return np.argsort(-(between / (shares @ record.gaussian.variances)).round(9), kind="stable")


def _with_spread(means: np.ndarray, sds: np.ndarray) -> list[str]:
    """With as many decimals as give the narrowest cluster's spread two digits."""
    decimals = max(0, 1 - int(np.floor(np.log10(min(sds[sds > 0], default=1)))))
    if decimals > 6 or max(np.abs(means).max(), sds.max()) >= 1e9:
        return [f"{mean:.4g} ({sd:.2g})" for mean, sd in zip(means, sds, strict=True)]
    return [f"{m:z.{decimals}f} ({sd:.{decimals}f})" for m, sd in zip(means, sds, strict=True)]


def _starts(record: Record) -> str:
    status = pd.Series(record.starts["status"])
    reached = int((np.asarray(record.starts["loglik"]) >= record.loglik - SAME_LOGLIK).sum())
    others = [
        f"{n} {name}"
        for name, n in status.value_counts().items()
        if name not in ("converged", "max_iter")
    ]
    rest = f" ({', '.join(others)})" if others else ""
    finished = int((status != "dropped").sum())
    noun = "start" if finished == len(status) else "finished start"
    return f"{reached} of {count(finished, noun)} reached the best likelihood{rest}."


def _bounds(record: Record) -> list[str]:
    prior = ["A prior of one row in each cluster keeps the probabilities off 0."]
    prior *= record.categorical is not None and record.bounds_rule != "none"
    if not len(record.units.center):
        return prior
    if record.bounds_rule == "none" or "covariances" in record.fixed:
        return ["No bounds on the eigenvalues.", *prior]
    (lower, upper), eigenvalues = record.bounds, record.gaussian.eigenvalues
    on = [int(np.isclose(eigenvalues, end, rtol=1e-6, atol=0).sum()) for end in (lower, upper)]
    kept = "Eigenvalues were kept within" if record.gaussian.model.built_in else "The bounds were"
    return [
        f"{kept} [{lower:.4g}, {upper:.4g}] ({record.bounds_rule}).",
        f"Of {eigenvalues.size}, there are {on[0]} on the lower bound and {on[1]} on the upper.",
        *prior,
    ]
