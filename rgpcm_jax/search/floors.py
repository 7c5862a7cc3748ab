"""Race a candidate again under a lower floor, if the automatic one inflates a cluster of many rows.

That only enlarges the M-step's feasible set, so a continued run keeps improving.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rgpcm_jax.arrays import groups
from rgpcm_jax.blocks.bounds import least_floor
from rgpcm_jax.blocks.given import EarlierFit
from rgpcm_jax.blocks.inflation import INFLATION, FloorCheck, spread_of
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.search import search
from rgpcm_jax.search.moves import repair
from rgpcm_jax.search.race import FULL, Race, Round, is_raced, race
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.standings import Standings

MAX_LOWERINGS = 4
# The clusters adapt to a lower floor, and so gain up to this many times what they would at once.
ADAPTING = 2
AFTER_LOWERING = (Round(8, n_warm=1, each_size=True),)


def can_lower_floor(problem: Problem) -> bool:
    """True if the automatic floor may be lowered. Tied or singular data rely on it for a width."""
    free = problem.options.bounds == "auto" and "covariances" not in problem.options.fixed
    return free and 0 < problem.data.p == problem.sample.rank and not problem.ties


def race_and_lower_floors(
    runner: Runner, standings: Standings, ids: np.ndarray, rules: Race = FULL
) -> tuple[Standings, np.ndarray]:
    """Race `ids`, and replace those that fit better under a lower floor that the data support."""
    standings = race(runner, _with_earlier_floor(standings, ids), ids, rules)
    problems = standings.candidates.problem[ids]
    allowed = {problem: can_lower_floor(problem) for problem in set(problems)}
    may_lower = np.array([allowed[problem] for problem in problems])
    tolerance = rules.tolerance * is_raced(standings.candidates)
    again = rules._replace(rounds=AFTER_LOWERING, if_hard=())
    for _ in range(MAX_LOWERINGS):
        # A candidate that has not converged has used all its iterations, so it is not continued.
        converged = standings.of_best(standings.starts.status, ids, -1) == Status.CONVERGED
        floors = {}
        behind = _behind(standings, ids)
        for k, check in check_floors(standings, ids[may_lower & converged], inflated=True):
            # In a race, slight clipping matters only to a fit that could be the best of its size.
            matters = not tolerance or ADAPTING * check.loss >= behind[k]
            floor = check.supported_floor(1 if matters else INFLATION)
            if floor < check.floor / 2:
                floor = max(floor, least_floor(standings.candidates.problem[k]))
            if floor < check.floor / 2:
                floors[k] = floor
        if not floors:
            break
        standings, better = _under_lower_floors(runner, standings, floors, tolerance)
        if not better:
            break
        may_lower &= ~np.isin(ids, [*floors.keys() - better.keys()])
        ids = np.array([better.get(k, k) for k in ids])
        data_set = standings.candidates.data_set
        standings = race(runner, standings, ids[np.isin(data_set[ids], data_set[[*better]])], again)
    return standings, ids


def _with_earlier_floor(standings: Standings, ids: np.ndarray) -> Standings:
    """A fit that is given as the start goes on under its own floor, if that was lowered."""
    candidates = standings.candidates
    earlier = standings.options.init
    if not (isinstance(earlier, EarlierFit) and can_lower_floor(candidates.problem[ids[0]])):
        return standings
    ids = ids[earlier.floor < candidates.bounds[ids, 0] / 2]
    usual, ceilings = candidates.bounds[ids].T
    floors = np.full(len(ids), max(earlier.floor, least_floor(candidates.problem[0])))
    lowered = candidates.changed(ids, bounds=np.c_[floors, ceilings], strict_floor=usual)
    return replace(standings, candidates=lowered)


def _behind(standings: Standings, ids: np.ndarray) -> dict[int, float]:
    """Return the log L that each fit lacks to be the best with its number of components."""
    ids = ids[standings.has_fit(ids)]
    scores = standings.score(ids, standings.options.criterion)
    for index in groups(standings.candidates.data_set[ids], standings.candidates.g[ids]):
        scores[index] -= scores[index].min()
    return dict(zip(ids, scores / 2, strict=True))


def check_floors(
    standings: Standings, ids: np.ndarray, inflated: bool = False
) -> Iterator[tuple[int, FloorCheck]]:
    """Yield a check of each floor or, with `inflated`, of those that inflate a large component."""
    candidates = standings.candidates
    runs = standings.best(ids)

    def labels(k: int) -> np.ndarray:
        data = candidates.problem[ids[k]].large_sample.data
        return labels_of(runs[[k]], data, standings.device)[0]

    for index in groups(runs.layout):
        block = candidates.spec[ids[index[0]]].blocks[0]
        part = runs.states(index).parts[0]
        spread = spread_of(block, part, candidates.bounds[ids[index], 0])
        for k in np.flatnonzero(spread.inflated.any((1, 2)) | (not inflated)):
            own = ids[index[k]]
            yield (
                own,
                FloorCheck(spread, int(k), candidates.problem[own], partial(labels, index[k])),
            )


def _under_lower_floors(
    runner: Runner,
    standings: Standings,
    floors: dict[int, float],
    tolerance: float,
) -> tuple[Standings, dict[int, int]]:
    """Map each candidate that fits better under its new floor to its successor.

    The best run is continued. The leaders are then repaired, because the old floor may have made
    two narrow clusters look like one.
    """
    sources = np.array([*floors])
    old = standings.candidates[[*floors]]
    new = old.changed(
        bounds=np.column_stack([[*floors.values()], old.bounds[:, 1]]),
        strict_floor=np.where(old.strict_floor > 0, old.strict_floor, old.bounds[:, 0]),
    )
    standings, ids = search.carry_over(runner, standings, sources, new, tolerance)
    if tolerance:
        ahead = standings.best_of_each_size(ids, standings.options.criterion)
        standings = repair(runner, standings, ahead, 1, tolerance)
    origin = dict(zip(ids, sources, strict=True))
    ids = ids[standings.score(ids, "bic") < standings.score(sources, "bic")]
    strict = standings.candidates.strict_floor
    supported = {
        k for k, check in check_floors(standings, ids) if check.supported_below(strict[k] / 2)
    }
    return standings, {origin[k]: k for k in ids if k in supported}
