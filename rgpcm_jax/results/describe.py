"""Write the summary of one fit: what was fitted, its clusters, and its diagnostics."""

from itertools import pairwise

import numpy as np
import pandas as pd

from rgpcm_jax.errors import count
from rgpcm_jax.results import clusters, distribution
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.summary import Part, listed
from rgpcm_jax.results.text import shortened

STANDARDISED = (
    "This model was saved by an earlier release. If it was fitted with scale=True or by discover, "
    "these figures are those of the standardised columns."
)


def answer(record: Record) -> list[Part]:
    return [
        *what_was_fitted(record),
        *clusters.summary(record),
        *cutoffs(record),
        *certainty(record),
    ]


def cutoffs(record: Record) -> list[str]:
    if record.n_clusters == 1 or not distribution.has_one_column(record):
        return []
    centres = record.by_cluster(record.gaussian.means[:, 0])
    titles = (record.titles[k] for k in np.argsort(centres))
    found = distribution.cutoffs(record)
    spread = np.ptp(record.units.to_original(centres[:, None]))
    decimals = max(0, 3 - int(np.floor(np.log10(spread or 1))))
    texts = (
        f"{'none' if np.isnan(value) else f'{value:z.{decimals}f}'} between {low} and {high}"
        for value, (low, high) in zip(found, pairwise(titles), strict=True)
    )
    return [f"Cut-offs, where two clusters are equally probable: {listed(texts)}."]


def headline(record: Record) -> str:
    noise = "" if record.noise_weight is None else " and noise"
    n = record.n_sampled or record.n_observations
    return f"{count(record.n_clusters, 'cluster')}{noise} in {count(n, 'row')}"


def what_was_fitted(record: Record) -> list[str]:
    model = record.gaussian.model
    units = record.units
    nu = record.gaussian.degrees_of_freedom
    scaled = ", standardised" if (units.scale != 1).any() or units.center.any() else ""
    if units.projection is not None and not np.ptp(units.scale):
        scaled = ", on one scale"
    name = model.name if model.name == model.long_name else f"{model.name} ({model.long_name})"
    meaning = "covariances as given" if "covariances" in record.fixed else model.meaning
    if record.distributions and not len(units.center):
        meaning = "each cluster has its own parameters for these columns"
    parts = [
        f"{headline(record)} of {count(len(record.labels), 'column')}{scaled}.",
        f"Model {name}: {meaning}.",
    ]
    if record.cluster_of is not None:
        sizes = zip(record.titles, np.bincount(record.cluster_of), strict=False)
        several = listed(f"{size} in cluster {title}" for title, size in sizes if size > 1)
        parts.append(
            f"The model has {len(record.weights)} components, with {several}. Its name and its "
            "criteria are those of the components."
        )
    if record.n_sampled:
        parts.append(
            f"With survey weights, the effective sample size is {record.n_observations:,.0f} rows."
        )
    if (projection := units.projection) is not None:
        parts.append(
            f"The model uses the leading principal axes: {len(projection.names)} of them, which "
            f"hold {projection.variances.sum() / projection.total:.0%} of the variance. In all "
            "other directions the clusters are alike."
        )
    parts += _kinds(record)
    if any(column("missing")[-1] > 1e-9 for column in record.profile or ()):
        parts.append("Missing cells were taken as missing at random.")
    if nu is not None:
        parts.append(f"The clusters are t, with {nu:.3g} degrees of freedom.")
    if units.power is not None:
        powers = units.power.powers
        changed = np.flatnonzero(units.power.powers != 1)
        used = listed(f"{names(record)[j]}^{powers[j]:z.2f}" for j in changed)
        parts.append(f"Powers (0 is the logarithm): {used}." if used else "No power was needed.")
    if record.fixed:
        parts.append(f"Held fixed: the {' and the '.join(record.fixed)}.")
    return parts


def _kinds(record: Record) -> list[str]:
    """Say which kind each column was treated as, unless all are continuous."""
    ties = record.units.ties
    p = len(record.units.center)
    if ties is None and record.categories is None:
        return []
    by_kind: dict[str, list[str]] = {"ordinal": [], "censored": [], "continuous": []}
    tied = dict(ties or ())
    short = shortened(names(record), 36)
    for name, kind in zip(short[p:], record.kinds[p:], strict=True):
        by_kind.setdefault(kind, []).append(name)
    for j, (name, kind) in enumerate(zip(short, record.units.kinds, strict=False)):
        if (levels := tied.get(j)) is not None:
            heaps = levels.heaping > 0
            shown = ", ".join(f"{v:g}" for v in levels.value[heaps if heaps.any() else ...][:3])
            if heaps.sum() > 1:
                name += f" (heaped at {shown}{', ...' if heaps.sum() > 3 else ''})"
            elif heaps.any():
                name += f" (apart from its {shown}s)"
            elif kind == "censored":
                name += f" (at {shown})"
        by_kind[kind].append(name)
    return [
        " ".join(f"{kind.title()}: {listed(own)}." for kind, own in by_kind.items() if own),
        *(
            f"Scores of the ratings: {', '.join(f'{k} {own}' for k, own in enumerate(levels, 1))}."
            for levels in dict.fromkeys((record.scales or {}).values())
        ),
    ]


def certainty(record: Record) -> list[str]:
    if record.entropy is None or len(record.titles) == 1:
        return dependence(record)
    entropy = f"Entropy {record.entropy:.3f}, where 1 means that every row's cluster is certain."
    return [entropy, *dependence(record)]


def dependence(record: Record) -> list[str]:
    if record.dependent is None or not (n := len(record.dependent)):
        return []
    columns = shortened(names(record.projected), 50)
    worst = "; ".join(f"{columns[a]} and {columns[b]}" for a, b in record.dependent[:3])
    return [
        f"The model takes some columns as independent within a cluster, but {count(n, 'pair')} "
        f"{'is' if n == 1 else 'are'} far from independent{', most of all' if n > 3 else ''}: "
        f"{worst}. Such dependence can make extra clusters. See dependence()."
    ]


def diagnostics(record: Record) -> list[Part]:
    state = "Converged after" if record.converged else "Not converged: stopped at"
    return [
        "",
        f"Log-likelihood {record.loglik:.2f} with {count(record.n_parameters, 'parameter')}. "
        f"BIC {record.criterion('bic'):.2f}, ICL {record.icl:.2f}.",
        *([STANDARDISED] if record.standardised_loglik else []),
        f"{state} {count(len(record.trace), 'iteration')}.",
        _starts(record),
        *_bounds(record.projected),
    ]


def names(record: Record) -> tuple[str, ...]:
    return tuple(map(clusters.name_of, record.labels))


def separating_columns(record: Record) -> np.ndarray:
    """Rank the columns by the ratio of between-cluster to within-cluster variance."""
    shares = record.weights / record.weights.sum()
    means = record.gaussian.means
    between = shares @ (means - shares @ means) ** 2
    return np.argsort(-(between / (shares @ record.gaussian.variances)).round(9), kind="stable")


def _starts(record: Record) -> str:
    reached, independent = record.thoroughness
    failed = pd.Series(record.starts["status"]).value_counts().filter(["degenerate", "empty"])
    others = ", ".join(f"{n} {name}" for name, n in failed.items())
    rest = f" ({others})" if others else ""
    text = f"{reached} of {count(independent, 'independent start')} reached this optimum{rest}."
    origin = "The fit came from moving components, or from another fit's clusters."
    return " ".join(([text] if independent else []) + ([origin] if not reached else []))


def _bounds(record: Record) -> list[str]:
    prior = ["A prior of one row in each cluster keeps the probabilities off 0."]
    prior *= record.categorical is not None and record.bounds_rule != "none"
    if not len(record.units.center):
        return prior
    if record.bounds_rule == "none" or "covariances" in record.fixed:
        return ["No bounds on the eigenvalues.", *prior]
    lower, upper = record.bounds
    eigenvalues = record.gaussian.eigenvalues
    on = [int(np.isclose(eigenvalues, end, rtol=1e-6, atol=0).sum()) for end in (lower, upper)]
    kept = "Eigenvalues were kept within" if record.gaussian.model.built_in else "The bounds were"
    return [
        f"{kept} [{lower:.4g}, {upper:.4g}] ({record.bounds_rule}).",
        f"Of {eigenvalues.size}, there are {on[0]} on the lower bound and {on[1]} on the upper.",
        *prior,
    ]
