"""Decide which starts to run: all that were asked for, or those that a race finds worthwhile.

The race is successive halving: each round gives more starts to fewer candidates.
"""

from contextlib import AbstractContextManager
from math import ceil
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import distinct_rows, ranks
from rgpcm_jax.engine.data import Data
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import Candidates
from rgpcm_jax.search.moves import repair, resized
from rgpcm_jax.search.runner import Runner, open_runner
from rgpcm_jax.search.search import Memberships
from rgpcm_jax.search.standings import Standings
from rgpcm_jax.search.starts import DEFAULT_STARTS

USUAL_CANDIDATES = 72
# Where small clusters are refused, a candidate is given up after this many failed starts.
MOST_FAILURES = 4
# With more rows than this, runs cost more and optima are fewer.
FEW_ROWS = 512
# A candidate draws no more once this many of its drawn starts have reached its best optimum.
AGREEING = 4
STAGES = 6, 10, 16, DEFAULT_STARTS  # it draws up to each of these in turn
# Each start makes several mistakes among many components, and only a repair removes them all. So
# beyond this G, the most starts of a candidate fall in proportion.
FEW_COMPONENTS = 9


class Round(NamedTuple):
    """Some candidates take warm starts, then drawn ones, and then repairs."""

    places: int  # candidates kept out of every 72; ICL and BIC each add up to half as many
    n_starts: int = 0  # the drawn starts that each is brought up to, unless enough agree
    n_warm: int = 0  # the most warm starts that each takes from each kind of neighbour
    n_moves: int = 0  # the starts that each takes in a turn of its repair
    places_if_large: int = 0  # if set, replaces `places` on data with more than `FEW_ROWS` rows
    each_size: bool = False  # True if the best candidate of each G is kept too


class Race(NamedTuple):
    """The settings that decide how thorough a race is."""

    rounds: tuple[Round, ...]
    tolerance: float  # runs pause at this gain per data cell, and resume only if they can win
    complete: bool  # True if the winners get all their starts, and converge
    if_hard: tuple[Round, ...] = ()  # further rounds, for a table whose winner was hard to find


FULL = Race(
    (
        Round(72, n_starts=1),
        Round(72, n_warm=1, places_if_large=16, each_size=True),
        Round(8, n_starts=4, each_size=True),
        Round(1, n_starts=6, n_moves=2, each_size=True),
        Round(72, n_warm=1, places_if_large=4),
    ),
    tolerance=1e-5,
    complete=True,
    if_hard=(
        Round(72, n_warm=2),
        Round(12, n_starts=10, n_moves=2, each_size=True),
        Round(4, n_starts=DEFAULT_STARTS, n_moves=4),
        Round(12, n_warm=2, each_size=True),
    ),
)
HARD_STARTS = 16  # a table is hard if its winner's starts have not agreed by this number
WINNERS_MOVES = 4


def runner_for(candidates: Candidates, rules: Race = FULL) -> AbstractContextManager[Runner]:
    runs_each = candidates.init[0].count
    tolerance = candidates.problem[0].options.tolerance
    if is_raced(candidates) and len(candidates) > 1:
        runs_each = 8 if rules.complete else 3
    # Plain EM takes thousands of steps over latent classes.
    slow = (
        candidates.init[0].drawn is not None
        and candidates.data[0].codes is not None
        and tolerance > 0
    )
    return open_runner(candidates, runs_each, momentum=is_raced(candidates) or slow)


def is_raced(candidates: Candidates) -> bool:
    options = candidates.problem[0].options
    return (
        candidates.init[0].drawn is not None and options.n_starts is None and options.tolerance > 0
    )


def race(runner: Runner, standings: Standings, ids: np.ndarray, rules: Race = FULL) -> Standings:
    """Fit every candidate, and give the winners the full number of starts."""
    candidates = standings.candidates
    tolerance = rules.tolerance
    if not is_raced(candidates):
        standings = search.draw(runner, standings, ids, candidates.n_starts.max())
        return search.finish(runner, standings, ids)
    alone = np.bincount(candidates.data_set[ids]).max() == 1
    if not (alone and rules.complete):
        standings = _rounds(runner, standings, ids, rules.rounds, tolerance)
    if rules.complete:
        # Purely categorical data have few candidates and many optima, so all are searched in full.
        everyone = alone or not candidates.data[ids[0]].p
        standings = _search_fully(
            runner, standings, ids if everyone else winners(standings, ids), tolerance
        )
    if rules.if_hard and not alone and len(hard := _on_hard_tables(standings, ids)):
        standings = _rounds(runner, standings, hard, rules.if_hard, tolerance)
    final_tolerance = tolerance if standings.options.tol is None else 0.0
    standings = search.finish(runner, standings, ids, final_tolerance)
    done = ids[:0]
    while rules.complete and len(due := np.setdiff1d(winners(standings, ids), done)):
        standings = _search_fully(runner, standings, due, tolerance)
        standings = search.finish(runner, standings, due)
        done = np.append(done, due)
    return standings


def _rounds(
    runner: Runner,
    standings: Standings,
    ids: np.ndarray,
    rounds: tuple[Round, ...],
    tolerance: float,
) -> Standings:
    size = np.bincount(standings.candidates.data_set[ids]).max()
    for round_ in rounds:
        ahead = _contenders(standings, ids, round_, size)
        if round_.n_warm:
            standings = warm_starts(runner, standings, ahead, ids, round_.n_warm, tolerance)
        standings = _draw_until_agreed(runner, standings, ahead, round_.n_starts, tolerance)
        if round_.n_moves:
            # Where the starts agree, only a winner is worth a repair.
            due = ~_agreed(standings, ahead) | np.isin(ahead, winners(standings, ids))
            standings = repair(runner, standings, ahead[due], round_.n_moves, tolerance)
    return standings


def _search_fully(
    runner: Runner, standings: Standings, ids: np.ndarray, tolerance: float
) -> Standings:
    ids = np.unique(ids)
    standings = _draw_until_agreed(runner, standings, ids, DEFAULT_STARTS, tolerance)
    return repair(runner, standings, ids, WINNERS_MOVES, tolerance)


def _draw_until_agreed(
    runner: Runner, standings: Standings, ids: np.ndarray, most: int, tolerance: float
) -> Standings:
    """Add to each candidate's drawn starts until enough of them agree, up to `most`."""
    if not standings.options.mixes_starts:  # starts of one kind may well agree on a poor optimum
        return search.draw(runner, standings, ids, most, tolerance)
    limits = np.clip(DEFAULT_STARTS * FEW_COMPONENTS // standings.candidates.g, AGREEING, most)
    for n_starts in STAGES:
        wanted = np.minimum(n_starts, limits[ids])
        standings = search.draw(runner, standings, ids, wanted, tolerance)
        ids = ids[~_agreed(standings, ids)]
    return standings


def _agreed(standings: Standings, ids: np.ndarray) -> np.ndarray:
    return standings.count_at_best(ids, standings.starts.number >= 0) >= AGREEING


def _on_hard_tables(standings: Standings, ids: np.ndarray) -> np.ndarray:
    data_set = standings.candidates.data_set
    best = winners(standings, ids)
    drawn = standings.count(best, standings.starts.number >= 0)
    hard = ((drawn > HARD_STARTS) | ~_agreed(standings, best)) & (drawn > 1)
    return ids[np.isin(data_set[ids], data_set[best[hard]])]


def winners(standings: Standings, ids: np.ndarray) -> np.ndarray:
    """Return the candidates that lead by the caller's criterion, by ICL and by BIC."""
    criteria = dict.fromkeys([standings.options.criterion, "icl", "bic"])
    return np.concatenate([standings.leading(ids, name, 1) for name in criteria])


def _places(round_: Round, size: int, data: Data) -> int:
    """Return how many of `size` candidates enter a round."""
    places = (data.n > FEW_ROWS and round_.places_if_large) or round_.places
    # Purely categorical data have few candidates and many optima, so every candidate stays in.
    return ceil(places * _share(size)) if data.p else size


def _share(size: int) -> float:
    """Scale places to a grid of this size. A small grid keeps a larger part."""
    share = size / USUAL_CANDIDATES
    return max(share, share**0.5)


def _contenders(standings: Standings, ids: np.ndarray, round_: Round, size: int) -> np.ndarray:
    """Return the leading candidates, and those that have no successful run yet."""
    criterion = standings.options.criterion
    candidates = standings.candidates
    places = _places(round_, size, candidates.data[ids[0]])
    chosen = standings.leading(ids, criterion, places)
    if round_.each_size:
        chosen = np.append(chosen, standings.best_of_each_size(ids, criterion))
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
    candidates = standings.candidates
    if not standings.options.mixes_starts:
        return standings
    target, source = _new_neighbours(
        standings, ids[(candidates.g[ids] > 1) & (candidates.n_starts[ids] > 1)], others
    )
    # A candidate takes the partitions of the best few models, and the best few splits and mergers.
    step = candidates.g[target] - candidates.g[source]
    among_best = ranks(2 * target + (step == 0)) < most
    ways = np.where(step == 0, among_best, np.minimum(most, candidates.g[source]))
    pair = np.repeat(np.arange(len(ways)), ways)
    target = target[pair]
    source = source[pair]
    step = step[pair]
    rank = ranks(pair)

    def memberships(k: np.ndarray) -> Memberships:
        first, which = distinct_rows(source[k], 1 + step[k], rank[k])
        src = source[k[first]]
        sample = candidates.sample[source[k[0]]]
        change = step[k[first]]
        labels = np.empty((len(src), sample.n), np.int16)
        if (same := change == 0).any():
            fits, place = np.unique(src[same], return_inverse=True)
            labels[same] = standings.labels(fits)[place]
        if not same.all():
            labels[~same] = resized(standings, src[~same], change[~same], rank[k[first]][~same], 0)
        return Memberships(sample.data, labels, which)

    if not len(target):
        return standings
    signatures = standings.of_best(standings.starts.signature, source, 0)
    return search.warm_start(runner, standings, target, memberships, tolerance, signatures)


def _new_neighbours(
    standings: Standings, ids: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each candidate with neighbours whose partitions it has not tried, best BIC first."""
    candidates = standings.candidates
    starts = standings.starts
    others = standings.leading(others, "bic")
    rows, columns = np.nonzero(candidates.data_set[ids, None] == candidates.data_set[others])
    target = ids[rows]
    source = others[columns]
    distance = np.abs(candidates.g[target] - candidates.g[source])
    near = (distance == 0) | (
        (distance == 1) & (candidates.spec[target] == candidates.spec[source])
    )
    keys = target * STRIDE + standings.of_best(starts.signature, source, 0)
    current = ids * STRIDE + standings.of_best(starts.signature, ids, 0)
    tried = np.append(current, starts.candidate * STRIDE + starts.source)
    new = np.flatnonzero(near & ~np.isin(keys, tried))
    new = np.sort(new[np.unique(keys[new], return_index=True)[1]])
    return target[new], source[new]
