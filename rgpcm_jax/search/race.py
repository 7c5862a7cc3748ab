"""Which starts a search makes: all that were asked for, or those that a race finds worth making.

The race is successive halving: each round gives more starts to fewer candidates.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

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
    rounds: tuple[Round, ...]
    tolerance: (
        float  # until it can win, a run pauses at this gain in log L for each cell of the data
    )
    complete: bool  # whether the winners get all their starts, and converge


FULL = Race(
    (
        Round(72, 1),
        Round(72, n_warm=1),
        Round(12, 8),
        Round(72, n_warm=2, costly_places=12),
        Round(2, DEFAULT_STARTS),
    ),
    tolerance=1e-5,
    complete=True,
)


def open_search(candidates: Candidates, rules: Race = FULL) -> Search:
    options, drawn = candidates.problem[0].options, candidates.init[0].drawn is not None
    raced, runs_each = is_raced(candidates), candidates.init[0].count
    if raced and len(candidates) > 1:
        runs_each = min(
            runs_each, sum(each.n_warm + 1 for each in rules.rounds) if rules.complete else 3
        )
    # Plain EM takes thousands of steps over latent classes.
    slow = drawn and candidates.data[0].codes is not None and options.tolerance > 0
    return Search(candidates, runs_each, momentum=raced or slow)


def is_raced(candidates: Candidates) -> bool:
    options = candidates.problem[0].options
    return (
        candidates.init[0].drawn is not None and options.n_starts is None and options.tolerance > 0
    )


def race(search: Search, ids: np.ndarray, rules: Race = FULL) -> None:
    """Give every candidate its fit, and the winners the full search."""
    if not is_raced(search.candidates):
        search.draw(ids, search.candidates.n_starts.max())
        search.finish(ids)
        return
    size, tolerance = np.bincount(search.candidates.race[ids]).max(), rules.tolerance
    # A smaller grid has relatively more places. Categories alone have few candidates, and many optima.
    scale = (
        max(share := size / USUAL_CANDIDATES, share**0.5) if search.candidates.data[0].p else size
    )
    for places, n_starts, n_warm, fewer in (
        rules.rounds[-1:] if size == 1 and rules.complete else rules.rounds
    ):
        places = fewer if fewer and search.candidates.data[ids[0]].n > FEW_ROWS else places
        ahead = _contenders(
            search, ids, ids.size if places >= USUAL_CANDIDATES else ceil(places * scale)
        )
        if n_warm:
            warm_starts(search, ahead, ids, n_warm, tolerance)
        search.draw(ahead, n_starts, tolerance)
    search.finish(ids, tolerance if search.options.tol is None else 0.0)
    done = ids[:0]
    while rules.complete and len(due := np.setdiff1d(winners(search, ids), done)):
        search.draw(due, DEFAULT_STARTS, tolerance)
        search.finish(due)
        done = np.append(done, due)


def winners(search: Search, ids: np.ndarray) -> np.ndarray:
    """Those that lead by the caller's criterion, by ICL and by BIC."""
    criteria = dict.fromkeys([search.options.criterion, "icl", "bic"])
    return np.concatenate([search.leading(ids, name, 1) for name in criteria])


def _contenders(search: Search, ids: np.ndarray, places: int) -> np.ndarray:
    """Those that lead, and those that have no sound run yet."""
    criterion = search.options.criterion
    chosen = [search.leading(ids, criterion, places)]
    chosen += [
        search.leading(ids, other, ceil(places / 2)) for other in {"icl", "bic"} - {criterion}
    ]
    patient = (
        (search.count(ids) < PATIENCE)
        | (search.candidates.least_rows[ids] == 0)
        | (not len(chosen[0]))
    )
    return ids[np.isin(ids, np.concatenate(chosen)) | (patient & ~search.has_fit(ids))]
