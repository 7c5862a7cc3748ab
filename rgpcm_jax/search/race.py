"""Decide which starts to run: all that were asked for, or those that a race finds worthwhile.

The race is successive halving: each round gives more starts to fewer candidates. Afterwards, a
candidate races again under a lower floor if the automatic one inflates a cluster of many distinct
rows. That only enlarges the M-step's feasible set, so a continued run keeps improving.
"""

from collections.abc import Iterator
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from rgpcm_jax.blocks.bounds import FloorCheck, least_floor, spread_of
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import Sample
from rgpcm_jax.em.mixture import Status
from rgpcm_jax.engine.data import Data, groups, ranks, row_blocks
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.search.candidates import Candidates
from rgpcm_jax.search.partitions import merge, split
from rgpcm_jax.search.search import Memberships, Search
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


def open_search(c: Candidates, rules: Race = FULL) -> Search:
    runs_each, tolerance = c.init[0].count, c.problem[0].options.tolerance
    if is_raced(c) and len(c) > 1:
        runs_each = 8 if rules.complete else 3
    # Plain EM takes thousands of steps over latent classes.
    slow = c.init[0].drawn is not None and c.data[0].codes is not None and tolerance > 0
    return Search(c, runs_each, momentum=is_raced(c) or slow)


def is_raced(c: Candidates) -> bool:
    options = c.problem[0].options
    return c.init[0].drawn is not None and options.n_starts is None and options.tolerance > 0


def race(search: Search, ids: np.ndarray, rules: Race = FULL) -> None:
    """Fit every candidate, and give the winners the full number of starts."""
    if not is_raced(search.candidates):
        search.draw(ids, search.candidates.n_starts.max())
        search.finish(ids)
        return
    size, data = np.bincount(search.candidates.data_set[ids]).max(), search.candidates.data[ids[0]]
    alone, done, tolerance = size == 1 and rules.complete, ids[:0], rules.tolerance
    for round_ in rules.rounds[-1:] if alone else rules.rounds:
        ahead = _contenders(search, ids, _places(round_, size, data))
        if round_.n_warm:
            warm_starts(search, ahead, ids, round_.n_warm, tolerance)
        search.draw(ahead, round_.n_starts, tolerance)
    search.finish(ids, tolerance if search.options.tol is None else 0.0)
    while rules.complete and len(due := np.setdiff1d(winners(search, ids), done)):
        search.draw(due, DEFAULT_STARTS, tolerance)
        search.finish(due)
        done = np.append(done, due)


def winners(search: Search, ids: np.ndarray) -> np.ndarray:
    """Return the candidates that lead by the caller's criterion, by ICL and by BIC."""
    criteria = dict.fromkeys([search.options.criterion, "icl", "bic"])
    return np.concatenate([search.leading(ids, name, 1) for name in criteria])


def _places(round_: Round, size: int, data: Data) -> int:
    """Return how many of `size` candidates enter a round. A small grid keeps a larger share."""
    places = (data.n > FEW_ROWS and round_.places_if_large) or round_.places
    share = size / USUAL_CANDIDATES
    # Purely categorical data have few candidates and many optima, so every candidate stays in.
    return ceil(places * max(share, share**0.5)) if data.p else size


def _contenders(search: Search, ids: np.ndarray, places: int) -> np.ndarray:
    """Return the leading candidates, and those that have no successful run yet."""
    criterion = search.options.criterion
    chosen = search.leading(ids, criterion, places)
    for other in {"icl", "bic"} - {criterion}:
        chosen = np.append(chosen, search.leading(ids, other, ceil(places / 2)))
    hopeless = (search.count(ids) >= MOST_FAILURES) & (search.candidates.least_rows[ids] > 0)
    return ids[np.isin(ids, chosen) | ~(search.has_fit(ids) | (hopeless & (len(chosen) > 0)))]


# A candidate's id times this, plus a partition's signature, is a hash of the pair.
STRIDE = 0x1E37_79B9_7F4A_7C15


def warm_starts(
    search: Search, ids: np.ndarray, others: np.ndarray, most: int, tolerance: float
) -> None:
    """Start each candidate from up to `most` new partitions of each kind of neighbour.

    Neighbours are the other models with the same G, and the same model with one component more or
    less. Where a neighbour has found a good partition, the candidate usually has an optimum close
    by, which its own few starts would seldom find.
    """
    c, init = search.candidates, search.options.init
    if not (isinstance(init, str) and init.lower() == "auto"):  # the caller has chosen the starts
        return
    target, source = _new_neighbours(search, ids[(c.g[ids] > 1) & (c.n_starts[ids] > 1)], others)
    # A candidate takes the partitions of the best few models, and the best few splits and mergers.
    step = c.g[target] - c.g[source]
    among_best = ranks(2 * target + (step == 0)) < most
    ways = np.where(step == 0, among_best, np.minimum(most, c.g[source]))
    pair = np.repeat(np.arange(len(ways)), ways)
    target, source, step, rank = target[pair], source[pair], step[pair], ranks(pair)

    def memberships(k: np.ndarray) -> Memberships:
        _, first, which = np.unique((3 * source[k] + step[k]) * most + rank[k], True, True)
        src, sample = source[k[first]], c.sample[source[k[0]]]
        fits, place = np.unique(src, return_inverse=True)
        labels = search.labels(fits)[place]
        _regroup(labels, sample, c.view[src], c.g[src], step[k[first]], rank[k[first]])
        return Memberships(sample.data, labels, which)

    if len(target):
        signatures = search.of_best(search.starts.signature, source, 0)
        search.warm_start(target, memberships, tolerance, signatures)


def _new_neighbours(
    search: Search, ids: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each candidate with neighbours whose partitions it has not tried, best BIC first."""
    c, starts, others = search.candidates, search.starts, search.leading(others, "bic")
    rows, columns = np.nonzero(c.data_set[ids, None] == c.data_set[others])
    target, source = ids[rows], others[columns]
    distance = np.abs(c.g[target] - c.g[source])
    near = (distance == 0) | ((distance == 1) & (c.spec[target] == c.spec[source]))
    keys = target * STRIDE + search.of_best(starts.signature, source, 0)
    current = ids * STRIDE + search.of_best(starts.signature, ids, 0)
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


MAX_LOWERINGS = 4


def can_lower_floor(problem: Problem) -> bool:
    """True if the automatic floor may be lowered. Tied or singular data rely on it for a width."""
    free = problem.options.bounds == "auto" and "covariances" not in problem.options.fixed
    return free and 0 < problem.data.p == problem.sample.rank and not problem.ties


def lower_floors(search: Search, ids: np.ndarray, rules: Race = FULL) -> np.ndarray:
    """Return `ids`, replacing candidates that fit better under a lower floor the data support."""
    allowed = {problem: can_lower_floor(problem) for problem in set(search.candidates.problem[ids])}
    may_lower = np.array([allowed[own] for own in search.candidates.problem[ids]])
    for _ in range(MAX_LOWERINGS):
        c, floors, narrowest = search.candidates, {}, {}
        # A candidate that has not converged has used all its iterations, so it is not continued.
        converged = search.of_best(search.starts.status, ids, -1) == Status.CONVERGED
        for k, check in check_floors(search, ids[may_lower & converged], inflated=True):
            floor = check.supported_floor()
            if floor < check.floor / 2 and (least := least_floor(c.problem[k])) < check.floor / 2:
                floors[k], narrowest[k] = max(floor, least), check.narrowest
        tolerance = rules.tolerance * is_raced(c)
        better = _under_lower_floors(search, floors, narrowest, tolerance) if floors else {}
        if not better:
            break
        may_lower &= ~np.isin(ids, [*floors.keys() - better.keys()])
        ids = np.array([better.get(k, k) for k in ids])
        race(search, ids[np.isin(search.candidates.data_set[ids], c.data_set[[*better]])], rules)
    return ids


def check_floors(
    search: Search, ids: np.ndarray, inflated: bool = False
) -> Iterator[tuple[int, FloorCheck]]:
    """Yield a check of each floor or, with `inflated`, of those that inflate a large component."""
    c, runs = search.candidates, search.best(ids)

    def labels(k: int) -> np.ndarray:
        return labels_of(runs[[k]], c.problem[ids[k]].sample.data, search.device)[0]

    for index in groups(runs.layout):
        block, part = c.spec[ids[index[0]]].blocks[0], runs.states(index).parts[0]
        spread = spread_of(block, part, c.bounds[ids[index], 0])
        for k in np.flatnonzero(spread.inflated.any((1, 2)) | (not inflated)):
            own = ids[index[k]]
            yield own, FloorCheck(spread, int(k), c.problem[own].sample, partial(labels, index[k]))


def _under_lower_floors(
    search: Search, floors: dict[int, float], narrowest: dict[int, int], tolerance: float
) -> dict[int, int]:
    """Map each candidate that fits better under its new floor to its successor.

    The best run is continued both unchanged and with its narrowest component split and two others
    merged, because the old floor may have made two narrow clusters look like one.
    """
    olds, old = np.array([*floors]), search.candidates[[*floors]]
    new = old.changed(
        bounds=np.column_stack([[*floors.values()], old.bounds[:, 1]]),
        strict_floor=np.where(old.strict_floor > 0, old.strict_floor, old.bounds[:, 0] / 2),
    )
    ids, origins = search.carry_over(olds, new, tolerance), olds
    if len(several := np.flatnonzero(old.g > 2)):
        members = []
        for k in several:
            sample, sets, last = old.sample[k], old.view[[k]], old.g[[k]] - 1
            labels, narrow = search.labels(olds[[k]]), narrowest[olds[k]]
            labels = np.where(labels == narrow, last, labels - (labels > narrow))
            rows = sample.scaled("standardised")[sets], sample.inliers(0, 1)[sets]
            members.append(split(*rows, merge(*rows, labels, last, 0 * last), last, None)[0])
        ids = np.append(ids, search.carry_over(olds[several], new[several], tolerance, members))
        origins = np.append(olds, olds[several])
    origin = dict(zip(ids, origins, strict=True))
    ids = search.leading(ids[search.score(ids, "bic") < search.score(origins, "bic")], "bic")
    strict = search.candidates.strict_floor
    supported = {k for k, check in check_floors(search, ids) if check.supported_below(strict[k])}
    return {origin[k]: k for k in ids[::-1] if k in supported}
