"""Race a candidate again under a lower floor, if the automatic one inflates a cluster of many rows.

That only enlarges the M-step's feasible set, so a continued run keeps improving.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from rgpcm_jax.arrays import groups
from rgpcm_jax.blocks.bounds import FloorCheck, least_floor, spread_of
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.search import search
from rgpcm_jax.search.partitions import merge, split
from rgpcm_jax.search.race import FULL, Race, is_raced, race
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.standings import Standings

MAX_LOWERINGS = 4


def can_lower_floor(problem: Problem) -> bool:
    """True if the automatic floor may be lowered. Tied or singular data rely on it for a width."""
    free = problem.options.bounds == "auto" and "covariances" not in problem.options.fixed
    return free and 0 < problem.data.p == problem.sample.rank and not problem.ties


def race_and_lower_floors(
    runner: Runner, standings: Standings, ids: np.ndarray, rules: Race = FULL
) -> tuple[Standings, np.ndarray]:
    """Race `ids`, and replace those that fit better under a lower floor that the data support."""
    standings = race(runner, standings, ids, rules)
    problems = standings.candidates.problem[ids]
    allowed = {problem: can_lower_floor(problem) for problem in set(problems)}
    may_lower = np.array([allowed[problem] for problem in problems])
    tolerance = rules.tolerance * is_raced(standings.candidates)
    for _ in range(MAX_LOWERINGS):
        # A candidate that has not converged has used all its iterations, so it is not continued.
        converged = standings.of_best(standings.starts.status, ids, -1) == Status.CONVERGED
        floors, narrowest = {}, {}
        for k, check in check_floors(standings, ids[may_lower & converged], inflated=True):
            floor = check.supported_floor()
            if floor < check.floor / 2:
                floor = max(floor, least_floor(standings.candidates.problem[k]))
            if floor < check.floor / 2:
                floors[k], narrowest[k] = floor, check.narrowest
        if not floors:
            break
        standings, better = _under_lower_floors(runner, standings, floors, narrowest, tolerance)
        if not better:
            break
        may_lower &= ~np.isin(ids, [*floors.keys() - better.keys()])
        ids = np.array([better.get(k, k) for k in ids])
        data_set = standings.candidates.data_set
        standings = race(runner, standings, ids[np.isin(data_set[ids], data_set[[*better]])], rules)
    return standings, ids


def check_floors(
    standings: Standings, ids: np.ndarray, inflated: bool = False
) -> Iterator[tuple[int, FloorCheck]]:
    """Yield a check of each floor or, with `inflated`, of those that inflate a large component."""
    c, runs = standings.candidates, standings.best(ids)

    def labels(k: int) -> np.ndarray:
        return labels_of(runs[[k]], c.problem[ids[k]].sample.data, standings.device)[0]

    for index in groups(runs.layout):
        block, part = c.spec[ids[index[0]]].blocks[0], runs.states(index).parts[0]
        spread = spread_of(block, part, c.bounds[ids[index], 0])
        for k in np.flatnonzero(spread.inflated.any((1, 2)) | (not inflated)):
            own = ids[index[k]]
            yield own, FloorCheck(spread, int(k), c.problem[own].sample, partial(labels, index[k]))


def _under_lower_floors(
    runner: Runner,
    standings: Standings,
    floors: dict[int, float],
    narrowest: dict[int, int],
    tolerance: float,
) -> tuple[Standings, dict[int, int]]:
    """Map each candidate that fits better under its new floor to its successor.

    The best run is continued both unchanged and with its narrowest component split and two others
    merged, because the old floor may have made two narrow clusters look like one.
    """
    olds, old = np.array([*floors]), standings.candidates[[*floors]]
    new = old.changed(
        bounds=np.column_stack([[*floors.values()], old.bounds[:, 1]]),
        strict_floor=np.where(old.strict_floor > 0, old.strict_floor, old.bounds[:, 0] / 2),
    )
    standings, ids = search.carry_over(runner, standings, olds, new, tolerance)
    origins = olds
    if len(several := np.flatnonzero(old.g > 2)):
        members = []
        for k in several:
            sample, sets, last = old.sample[k], old.view[[k]], old.g[[k]] - 1
            labels, narrow = standings.labels(olds[[k]]), narrowest[olds[k]]
            labels = np.where(labels == narrow, last, labels - (labels > narrow))
            rows = sample.scaled("standardised")[sets], sample.inliers(0, 1)[sets]
            members.append(split(*rows, merge(*rows, labels, last, 0 * last), last, None)[0])
        standings, regrouped = search.carry_over(
            runner, standings, olds[several], new[several], tolerance, members
        )
        ids = np.append(ids, regrouped)
        origins = np.append(olds, olds[several])
    origin = dict(zip(ids, origins, strict=True))
    ids = standings.leading(
        ids[standings.score(ids, "bic") < standings.score(origins, "bic")], "bic"
    )
    strict = standings.candidates.strict_floor
    supported = {k for k, check in check_floors(standings, ids) if check.supported_below(strict[k])}
    return standings, {origin[k]: k for k in ids[::-1] if k in supported}
