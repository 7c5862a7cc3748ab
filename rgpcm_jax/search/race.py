"""Which starts a search makes: all that were asked for, or those that a race finds worth making.

The race is successive halving: each round gives more starts to fewer candidates.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from rgpcm_jax.engine.data import Data
from rgpcm_jax.search.candidates import Candidates
from rgpcm_jax.search.search import Search
from rgpcm_jax.search.starts import DEFAULT_STARTS
from rgpcm_jax.search.warm import warm_starts

USUAL_CANDIDATES = 72
# Where small clusters are refused, most starts fail with too many components, and always will.
PATIENCE = 4
# Beyond so many rows, runs cost more and optima are fewer.
FEW_ROWS = 512


class Round(NamedTuple):
    places: int  # of every 72 candidates; BIC adds half as many of its own choice
    n_starts: int = 0  # that those then have in all
    n_warm: int = 0  # ... or the most that they take from each kind of neighbour
    costly_places: int = 0  # if there are fewer beyond `FEW_ROWS`


class Race(NamedTuple):
    """How thorough a race is."""

    rounds: tuple[Round, ...]
    tolerance: float  # at which runs pause until they can win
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
    """Give every candidate its fit, and the winners the full search."""
    if not is_raced(search.candidates):
        search.draw(ids, search.candidates.n_starts.max())
        search.finish(ids)
        return
    size, data = np.bincount(search.candidates.race[ids]).max(), search.candidates.data[ids[0]]
    alone, done, tolerance = size == 1 and rules.complete, ids[:0], rules.tolerance
    for each in rules.rounds[-1:] if alone else rules.rounds:
        ahead = _contenders(search, ids, _places(each, size, data))
        if each.n_warm:
            warm_starts(search, ahead, ids, each.n_warm, tolerance)
        search.draw(ahead, each.n_starts, tolerance)
    search.finish(ids, tolerance if search.options.tol is None else 0.0)
    while rules.complete and len(due := np.setdiff1d(winners(search, ids), done)):
        search.draw(due, DEFAULT_STARTS, tolerance)
        search.finish(due)
        done = np.append(done, due)


def winners(search: Search, ids: np.ndarray) -> np.ndarray:
    """Those that lead by the caller's criterion, by ICL and by BIC."""
    criteria = dict.fromkeys([search.options.criterion, "icl", "bic"])
    return np.concatenate([search.leading(ids, name, 1) for name in criteria])


def _places(each: Round, size: int, data: Data) -> int:
    """For a grid of this size. A smaller one has relatively more."""
    places = each.costly_places if each.costly_places and data.n > FEW_ROWS else each.places
    share = size / USUAL_CANDIDATES
    # Categories alone have few candidates and many optima, so all stay in.
    return ceil(places * max(share, share**0.5)) if data.p else size


def _contenders(search: Search, ids: np.ndarray, places: int) -> np.ndarray:
    """Those that lead, and those that have no sound run yet."""
    criterion = search.options.criterion
    chosen = search.leading(ids, criterion, places)
    for other in {"icl", "bic"} - {criterion}:
        chosen = np.append(chosen, search.leading(ids, other, ceil(places / 2)))
    hopeless = (search.count(ids) >= PATIENCE) & (search.candidates.least_rows[ids] > 0)
    return ids[np.isin(ids, chosen) | ~(search.has_fit(ids) | (hopeless & (len(chosen) > 0)))]
