"""Keep a fit with a cluster of a few rows from winning. Such a cluster's mean shows those rows."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.arrays import groups
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.search import moves
from rgpcm_jax.search.race import FULL, is_raced, race
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.standings import Standings

# A group of fewer rows than this counts as outliers, not as a cluster.
LEAST_ROWS = 5


def least_rows(n: float, fewest: int) -> float:
    """Return the least size of a cluster. A number of clusters that was asked for must be met."""
    return min(LEAST_ROWS, n / fewest / 2)


def without_small_clusters(
    runner: Runner, standings: Standings, ids: np.ndarray, fewest: int
) -> tuple[Standings, np.ndarray]:
    """Where a winner has a small cluster, refuse every such fit, and search for sound ones.

    A new fit replaces the old one of its model and G only if it wins.
    """
    criterion = standings.options.criterion
    data_set = standings.candidates.data_set
    best = standings.leading(ids, criterion, 1)
    troubled = data_set[best[_has_small(standings, best, fewest)]]
    unsound = ids[np.isin(data_set[ids], troubled) & standings.has_fit(ids)]
    unsound = unsound[_has_small(standings, unsound, fewest)]
    if not len(unsound):
        return standings, ids
    if is_raced(standings.candidates):
        standings, new = _search_again(runner, standings, unsound, fewest)
        sound = new[standings.has_fit(new)]
        sound = sound[~_has_small(standings, sound, fewest)]
        leaders = standings.leading(np.append(np.setdiff1d(ids, unsound), sound), criterion, 1)
        successor = {old: k for old, k in zip(unsound, new, strict=True) if k in leaders}
        ids = np.array([successor.get(k, k) for k in ids])
    return replace(standings, candidates=standings.candidates.changed(unsound, refused=True)), ids


def _search_again(
    runner: Runner, standings: Standings, unsound: np.ndarray, fewest: int
) -> tuple[Standings, np.ndarray]:
    """Race the same cells with a least size, also from the old fits less their small clusters."""
    old = standings.candidates[unsound]
    least = [least_rows(n, fewest) for n in old.n]
    small = _sizes(standings, unsound) < np.c_[least]
    standings, new = standings.with_candidates(old.changed(least_rows=least))
    cells = {(old.problem[k], old.spec[k], old.g[k]): own for k, own in enumerate(new)}
    remaining = old.g - small.sum(1)
    targets = np.array(
        [cells.get(cell, -1) for cell in zip(old.problem, old.spec, remaining, strict=True)]
    )
    found = targets >= 0
    standings = moves.remove(
        runner, standings, targets[found], unsound[found], small[found], FULL.tolerance
    )
    return race(runner, standings, new), new


def _has_small(standings: Standings, ids: np.ndarray, fewest: int) -> np.ndarray:
    candidates = standings.candidates[ids]
    least = np.array([least_rows(n, fewest) for n in candidates.n])
    runs = standings.best(ids)
    # A label differs from its responsibilities by less than ICL's entropy, so most need no count.
    doubtful = np.zeros(len(ids), bool)
    for index in groups(runs.layout):
        counts = runs.states(index).statistics.counts
        counts = np.where(np.arange(counts.shape[1]) < runs.g[index, None], counts, np.inf)
        doubtful[index] = counts.min(1) - runs.icl_entropy[index] < least[index]
    doubtful &= (candidates.g > 1) & np.array(
        [data.known is None for data in candidates.data], bool
    )
    small = np.zeros(len(ids), bool)
    if doubtful.any():
        small[doubtful] = _sizes(standings, ids[doubtful]).min(1) < least[doubtful]
    return small


def _sizes(standings: Standings, ids: np.ndarray) -> np.ndarray:
    """Count the rows with each label, (ids, G). Beyond a fit's own G the count is infinite."""
    runs = standings.best(ids)
    sizes = np.full((len(ids), runs.g.max()), np.inf)
    for index in groups(runs.data):
        data = runs.data[index[0]]
        for k, labels in zip(index, labels_of(runs[index], data, standings.device), strict=True):
            weights = data.views.weights[runs.view[k]] if data.views else data.frequencies()
            if standings.candidates.problem[ids[k]].matrix.surveyed:
                weights = np.sign(weights)
            sizes[k, : runs.g[k]] = np.bincount(labels + 1, weights, runs.g[k] + 1)[1:]
    return sizes
