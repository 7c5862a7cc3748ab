"""Merge, reorder and rename the clusters of a record."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.arrays import stream
from rgpcm_jax.errors import InputError
from rgpcm_jax.results.grouping import Grouping
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.profile import Observed
from rgpcm_jax.results.record import Record, Training
from rgpcm_jax.results.rows import FittedRows

SIMULATED_ROWS = 20_000


def numbered(groups: list[list[int]], g: int) -> np.ndarray:
    """Give each of g clusters its new number. The groups take their places in the order given."""
    listed = [k for group in groups for k in group]
    if len(set(listed)) < len(listed) or not all(groups):
        raise InputError(f"groups must name no cluster twice, and none may be empty: {groups}.")
    alone = [k for k in range(g) if k not in listed]
    places = sorted([*alone, *map(min, groups)])
    new = np.empty(g, int)
    new[alone] = np.searchsorted(places, alone)
    for group, place in zip(groups, sorted(map(min, groups)), strict=True):
        new[group] = places.index(place)
    return new


def merged(record: Record, new: np.ndarray, has_rows: bool) -> Record:
    """Return the record in which cluster k has become part of cluster `new[k]`."""
    step = Grouping(new)
    parts = [np.flatnonzero(new == k) for k in range(step.n_clusters)]
    names = record.names
    joined = [
        names[own[0]] if len(own) == 1 else " + ".join(str(names[k]) for k in own) for own in parts
    ]
    result = replace(
        without_tallies(record),
        cluster_of=new[record.grouping.cluster_of],
        classes=record.classes and joined,
    )
    if has_rows or record.clusters is None:
        return result
    # A saved model has only each cluster's totals, so the model itself supplies the certainty.
    sizes, certainty = record.clusters.T
    entropy, expected = _expected_tally(result)
    for k, own in enumerate(parts):
        if len(own) == 1:
            expected[k] = certainty[own[0]]
    profile = record.profile and tuple(_pooled(own, step, sizes) for own in record.profile)
    clusters = np.column_stack([step.summed(sizes), expected])
    return replace(result, entropy=entropy, clusters=clusters, profile=profile)


def without_tallies(record: Record) -> Record:
    return replace(record, entropy=None, clusters=None, profile=None)


def _expected_tally(record: Record) -> tuple[float, np.ndarray]:
    """Return the entropy and each cluster's mean probability, on rows drawn from the model."""
    mixture = Mixture(record.projected)
    cells = mixture.rows(SIMULATED_ROWS, stream(0, "merging"))
    x, codes = np.split(cells, [len(mixture.units.center)], axis=1)
    rows = Training(x, None, None, 0, codes=codes if codes.size else None)
    entropy, tally = FittedRows(mixture, rows).tally()
    return entropy, tally[:, 1]


def _pooled(column: Observed, step: Grouping, sizes: np.ndarray) -> Observed:
    """Pool a column's statistics. The median of a union does not follow from those of its parts."""
    g = len(step.cluster_of)
    known = Observed(column.name, column.levels, np.nan_to_num(column.values[:, :g]))
    seen = sizes[:g] * (1 - known("missing"))
    values = step.averaged(seen, known.values.T).T
    pooled = column._replace(values=values)
    variances = known("sd") ** 2 * (seen - 1).clip(0) / seen.clip(1)
    variances = step.spread(seen, known("mean")[:, None], variances[:, None])[:, 0]
    total = step.summed(seen)
    pooled("sd")[:] = np.sqrt(variances * total / (total - 1).clip(1))
    pooled("median")[np.bincount(step.cluster_of) > 1] = np.nan
    pooled("missing")[:] = step.averaged(sizes, known("missing"))
    values[np.isnan(column.values[:, -1])] = np.nan
    return column._replace(values=np.hstack([values, column.values[:, g:]]))
