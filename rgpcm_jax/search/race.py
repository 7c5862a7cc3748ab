"""Decide which starts to run: all that were asked for, or those that a race finds worthwhile.

The race is successive halving: each round gives more starts to fewer candidates.
"""

from contextlib import AbstractContextManager
from math import ceil
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import distinct_rows, ranks, row_blocks
from rgpcm_jax.data.sample import Sample
from rgpcm_jax.engine.data import Data
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import Candidates
from rgpcm_jax.search.partitions import merge, split
from rgpcm_jax.search.runner import Runner, open_runner
from rgpcm_jax.search.search import Memberships
from rgpcm_jax.search.standings import Standings
from rgpcm_jax.search.starts import DEFAULT_STARTS

USUAL_CANDIDATES = 72
# Where small clusters are refused, a candidate is given up after this many failed starts.
MOST_FAILURES = 4
# With more rows than this, runs cost more and optima are fewer.
FEW_ROWS = 512


class Round(NamedTuple):
    places: int  # candidates kept out of every 72; ICL and BIC each add up to half as many
    n_starts: int = 0  # the total number of starts that each is brought up to
    n_warm: int = 0  # the most warm starts that each takes from each kind of neighbour
    places_if_large: int = 0  # if set, replaces `places` on data with more than `FEW_ROWS` rows


class Race(NamedTuple):
    """The settings that decide how thorough a race is."""

    rounds: tuple[Round, ...]
    tolerance: float  # runs pause at this gain per data cell, and resume only if they can win
    complete: bool  # True if the winners get all their starts, and converge


FULL = Race(
    (Round(72, 1), Round(72, 0, 1), Round(12, 8), Round(72, 0, 2, 12), Round(2, DEFAULT_STARTS)),
    tolerance=1e-5,
    complete=True,
)


def runner_for(c: Candidates, rules: Race = FULL) -> AbstractContextManager[Runner]:
    runs_each, tolerance = c.init[0].count, c.problem[0].options.tolerance
    if is_raced(c) and len(c) > 1:
        runs_each = 8 if rules.complete else 3
    # Plain EM takes thousands of steps over latent classes.
    slow = c.init[0].drawn is not None and c.data[0].codes is not None and tolerance > 0
    return open_runner(c, runs_each, momentum=is_raced(c) or slow)


def is_raced(c: Candidates) -> bool:
    options = c.problem[0].options
    return c.init[0].drawn is not None and options.n_starts is None and options.tolerance > 0


def race(runner: Runner, standings: Standings, ids: np.ndarray, rules: Race = FULL) -> Standings:
    """Fit every candidate, and give the winners the full number of starts."""
    candidates, tolerance = standings.candidates, rules.tolerance
    if not is_raced(candidates):
        standings = search.draw(runner, standings, ids, candidates.n_starts.max())
        return search.finish(runner, standings, ids)
    size = np.bincount(candidates.data_set[ids]).max()
    alone = size == 1 and rules.complete
    for round_ in rules.rounds[-1:] if alone else rules.rounds:
        ahead = _contenders(standings, ids, _places(round_, size, candidates.data[ids[0]]))
        if round_.n_warm:
            standings = warm_starts(runner, standings, ahead, ids, round_.n_warm, tolerance)
        standings = search.draw(runner, standings, ahead, round_.n_starts, tolerance)
    final_tolerance = tolerance if standings.options.tol is None else 0.0
    standings = search.finish(runner, standings, ids, final_tolerance)
    done = ids[:0]
    while rules.complete and len(due := np.setdiff1d(winners(standings, ids), done)):
        standings = search.draw(runner, standings, due, DEFAULT_STARTS, tolerance)
        standings = search.finish(runner, standings, due)
        done = np.append(done, due)
    return standings


def winners(standings: Standings, ids: np.ndarray) -> np.ndarray:
    """Return the candidates that lead by the caller's criterion, by ICL and by BIC."""
    criteria = dict.fromkeys([standings.options.criterion, "icl", "bic"])
    return np.concatenate([standings.leading(ids, name, 1) for name in criteria])


def _places(round_: Round, size: int, data: Data) -> int:
    """Return how many of `size` candidates enter a round. A small grid keeps a larger share."""
    places = (data.n > FEW_ROWS and round_.places_if_large) or round_.places
    share = size / USUAL_CANDIDATES
    # Purely categorical data have few candidates and many optima, so every candidate stays in.
    return ceil(places * max(share, share**0.5)) if data.p else size


def _contenders(standings: Standings, ids: np.ndarray, places: int) -> np.ndarray:
    """Return the leading candidates, and those that have no successful run yet."""
    criterion = standings.options.criterion
    chosen = standings.leading(ids, criterion, places)
    for other in {"icl", "bic"} - {criterion}:
        chosen = np.append(chosen, standings.leading(ids, other, ceil(places / 2)))
    hopeless = (standings.count(ids) >= MOST_FAILURES) & (standings.candidates.least_rows[ids] > 0)
    return ids[np.isin(ids, chosen) | ~(standings.has_fit(ids) | (hopeless & (len(chosen) > 0)))]


# A candidate's id times this, plus a partition's signature, is a hash of the pair.
STRIDE = 0x1E37_79B9_7F4A_7C15


def warm_starts(
    runner: Runner,
    standings: Standings,
    ids: np.ndarray,
    others: np.ndarray,
    most: int,
    tolerance: float,
) -> Standings:
    """Start each candidate from up to `most` new partitions of each kind of neighbour.

    Neighbours are the other models with the same G, and the same model with one component more or
    less. Where a neighbour has found a good partition, the candidate usually has an optimum close
    by, which its own few starts would seldom find.
    """
    c, init = standings.candidates, standings.options.init
    if not (isinstance(init, str) and init.lower() == "auto"):  # the caller has chosen the starts
        return standings
    target, source = _new_neighbours(standings, ids[(c.g[ids] > 1) & (c.n_starts[ids] > 1)], others)
    # A candidate takes the partitions of the best few models, and the best few splits and mergers.
    step = c.g[target] - c.g[source]
    among_best = ranks(2 * target + (step == 0)) < most
    ways = np.where(step == 0, among_best, np.minimum(most, c.g[source]))
    pair = np.repeat(np.arange(len(ways)), ways)
    target, source, step, rank = target[pair], source[pair], step[pair], ranks(pair)

    def memberships(k: np.ndarray) -> Memberships:
        first, which = distinct_rows(source[k], 1 + step[k], rank[k])
        src, sample = source[k[first]], c.sample[source[k[0]]]
        fits, place = np.unique(src, return_inverse=True)
        labels = standings.labels(fits)[place]
        _regroup(labels, sample, c.view[src], c.g[src], step[k[first]], rank[k[first]])
        return Memberships(sample.data, labels, which)

    if not len(target):
        return standings
    signatures = standings.of_best(standings.starts.signature, source, 0)
    return search.warm_start(runner, standings, target, memberships, tolerance, signatures)


def _new_neighbours(
    standings: Standings, ids: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each candidate with neighbours whose partitions it has not tried, best BIC first."""
    c, starts, others = standings.candidates, standings.starts, standings.leading(others, "bic")
    rows, columns = np.nonzero(c.data_set[ids, None] == c.data_set[others])
    target, source = ids[rows], others[columns]
    distance = np.abs(c.g[target] - c.g[source])
    near = (distance == 0) | ((distance == 1) & (c.spec[target] == c.spec[source]))
    keys = target * STRIDE + standings.of_best(starts.signature, source, 0)
    current = ids * STRIDE + standings.of_best(starts.signature, ids, 0)
    tried = np.append(current, starts.candidate * STRIDE + starts.source)
    new = np.flatnonzero(near & ~np.isin(keys, tried))
    new = np.sort(new[np.unique(keys[new], return_index=True)[1]])
    return target[new], source[new]


def _regroup(
    labels: np.ndarray,
    sample: Sample,
    sets: np.ndarray,
    g: np.ndarray,
    step: np.ndarray,
    rank: np.ndarray,
) -> None:
    """Give the labels one group more where `step` is 1, and one less where it is −1."""
    x, weights = sample.scaled("standardised"), sample.inliers(0, 1)
    for change, index in ((split, np.flatnonzero(step > 0)), (merge, np.flatnonzero(step < 0))):
        for k in (index[part] for part in row_blocks(len(index), 4 * sample.n * g.max())):
            views = sets[k] if sample.stacked else slice(None)
            labels[k] = change(x[views], weights[views], labels[k], g[k], rank[k])
