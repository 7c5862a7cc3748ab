"""Widen the default range of G for as long as more components win.

G climbs a ladder until it has passed the best, and then closes in on that by halving the gaps. So
only a few of the numbers are tried, and each starts from the best fit so far.
"""

from collections.abc import Callable

import numpy as np

from rgpcm_jax.arrays import groups
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import Sample
from rgpcm_jax.engine.plans import round_up
from rgpcm_jax.search import moves
from rgpcm_jax.search.candidates import Candidates, Grid, GridCell, check_memory
from rgpcm_jax.search.floors import race_and_lower_floors
from rgpcm_jax.search.race import Race, Round, is_raced, race, winners
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.standings import Standings

FIRST_COMPONENTS = range(1, 10)
# G stops growing at this number, or when a component would have fewer rows on average.
MOST_COMPONENTS = 256
ROWS_EACH = 10
# The other models borrow the leader's partition, and again once the best of them are repaired.
BORROWING = Round(72, n_warm=1)
ROUNDS = BORROWING, Round(3, n_starts=1, n_moves=1, each_size=True), BORROWING

# Makes the candidates of some problems, which share a sample, for some cells of the grid.
Maker = Callable[[list[Problem], list[GridCell], Sample], Candidates]


def first_components(matrix: Matrix) -> list[int]:
    """List the G that a search begins with, which leave room beyond any known components."""
    n_known = 0 if matrix.known is None else int(min(matrix.known.max() + 1, MOST_COMPONENTS))
    return list(range(1, max(FIRST_COMPONENTS.stop, n_known + 4)))


def race_and_grow(
    runner: Runner, standings: Standings, ids: np.ndarray, grid: Grid, make: Maker, rules: Race
) -> tuple[Standings, np.ndarray]:
    """Race `ids`, and then the larger G that a growing grid needs. Return all the final ids."""
    standings, ids = race_and_lower_floors(runner, standings, ids, rules)
    brief = Race(ROUNDS, rules.tolerance, complete=False)
    first = len(ids)
    while grid.grows and (wanted := _wanted(standings, ids)):
        standings, new, sources = _with_sizes(standings, ids, wanted, grid, make)
        if not len(new):
            break
        if is_raced(standings.candidates):
            form = standings.candidates.form
            alike = [form(k) == form(source) for k, source in zip(new, sources, strict=True)]
            standings = moves.resize(runner, standings, new[alike], sources[alike], rules.tolerance)
        standings, new = race_and_lower_floors(runner, standings, new, brief)
        if is_raced(standings.candidates):  # large data have not been priced on all their rows yet
            ahead = standings.leading(new, standings.options.criterion, 1)
            standings = moves.repair(runner, standings, ahead, 1, rules.tolerance)
        ids = np.append(ids, new)
    if len(ids) > first:
        closing = rules._replace(rounds=(BORROWING,))
        standings = race(runner, standings, _near_winners(standings, ids), closing)
    return standings, ids


def _near_winners(standings: Standings, ids: np.ndarray) -> np.ndarray:
    candidates = standings.candidates
    best = winners(standings, ids)
    same_set = candidates.data_set[ids, None] == candidates.data_set[best]
    near = np.abs(candidates.g[ids, None] - candidates.g[best]) <= 1
    return ids[(same_set & near).any(1)]


def _wanted(standings: Standings, ids: np.ndarray) -> dict[int, list[int]]:
    """Map the leader of each data set to the numbers of components that should be tried next."""
    candidates = standings.candidates
    leaders = standings.leading(ids, standings.options.criterion, 1)
    wanted = {}
    for leader in (leaders[index[0]] for index in groups(candidates.data_set[leaders])):
        tried = candidates.g[ids[candidates.data_set[ids] == candidates.data_set[leader]]]
        most = min(MOST_COMPONENTS, int(candidates.n[leader] // ROWS_EACH))
        sizes = next_sizes(int(candidates.g[leader]), set(tried.tolist()), most)
        if sizes := [g for g in sizes if not candidates.problem[leader].why_infeasible(g)]:
            wanted[int(leader)] = sizes
    return wanted


def next_sizes(best: int, tried: set[int], most: int) -> list[int]:
    """A best G just below the top also calls for more, since a criterion seldom falls evenly."""
    top = max(tried)
    if best >= top - 1 and top < most:
        return [min(round_up(top + 1, 1), most)]
    below = max((g for g in tried if g < best), default=best)
    above = min((g for g in tried if g > best), default=best)
    return sorted({(below + best + 1) // 2, (best + above) // 2} - tried)


def _with_sizes(
    standings: Standings, ids: np.ndarray, wanted: dict[int, list[int]], grid: Grid, make: Maker
) -> tuple[Standings, np.ndarray, np.ndarray]:
    """Add the wanted candidates. Also return their ids, and the leader of each one's data set."""
    candidates = standings.candidates
    leaders = np.array([*wanted])
    parts = []
    sources = []
    for own in (leaders[index] for index in groups(candidates.sample[leaders])):
        sample = candidates.sample[own[0]]
        stacked = ids[candidates.sample[ids] == sample]
        stacked = stacked[np.unique(candidates.view[stacked], return_index=True)[1]]
        larger = grid._replace(components=sorted({g for k in own for g in wanted[k]}))
        check_memory(candidates.problem[own[0]], larger)
        every = make(list(candidates.problem[stacked]), larger.cells, sample)
        for leader in own:
            due = (every.view == candidates.view[leader]) & np.isin(every.g, wanted[leader])
            parts.append(every[due].changed(data_set=candidates.data_set[leader]))
            sources += [leader] * due.sum()
    standings, new = standings.with_candidates(Candidates.join(parts))
    return standings, new, np.array(sources, int)
