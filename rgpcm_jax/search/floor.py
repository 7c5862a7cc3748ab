"""Let the automatic floor yield to evidence: many distinct rows that are much narrower than it.

A lower floor only widens what the M-step may choose from, so a run that goes on under it keeps
climbing.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.auto import least_floor
from rgpcm_jax.blocks.gaussian.bounds.narrowness import FloorCheck, spread_of
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.data import groups
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.partitions import merge, split
from rgpcm_jax.search.race import FULL, Race, is_raced, race
from rgpcm_jax.search.search import Search

ROUNDS = 4


def may_yield(problem: Problem) -> bool:
    """Tied rows have no width of their own, and on singular data the floor stands in for one."""
    free = problem.options.bounds == "auto" and "covariances" not in problem.options.fixed
    return free and 0 < problem.data.p == problem.sample.rank and not problem.ties


def open_floors(search: Search, ids: np.ndarray, rules: Race = FULL) -> np.ndarray:
    """The candidates, with those replaced that do better under a floor that their rows support."""
    allowed = {problem: may_yield(problem) for problem in set(search.candidates.problem[ids])}
    may_open = np.array([allowed[own] for own in search.candidates.problem[ids]])
    for _ in range(ROUNDS):
        c, floors, narrowest = search.candidates, {}, {}
        # One that has not converged has had all its iterations.
        converged = search.of_best(search.starts.status, ids, -1) == Status.CONVERGED
        for k, check in check_floors(search, ids[may_open & converged], pressed=True):
            if (
                (floor := check.supported_floor())
                < check.floor / 2
                > (least := least_floor(c.problem[k]))
            ):
                floors[k], narrowest[k] = max(floor, least), check.narrowest
        tolerance = rules.tolerance * is_raced(c)
        better = _under_lower_floors(search, floors, narrowest, tolerance) if floors else {}
        if not better:
            break
        may_open &= ~np.isin(ids, [*floors.keys() - better.keys()])
        ids = np.array([better.get(k, k) for k in ids])
        race(search, ids[np.isin(search.candidates.race[ids], c.race[[*better]])], rules)
    return ids


def check_floors(
    search: Search, ids: np.ndarray, pressed: bool = False
) -> Iterator[tuple[int, FloorCheck]]:
    """For each candidate, or only those whose floor holds up a component of many rows."""
    c, runs = search.candidates, search.best(ids)

    def labels(k: int) -> np.ndarray:
        return labels_of(runs[[k]], c.problem[ids[k]].sample.data, search.device)[0]

    for index in groups(runs.layout):
        block, part = c.spec[ids[index[0]]].blocks[0], runs.states(index).parts[0]
        spread = spread_of(block, part, c.bounds[ids[index], 0])
        for k in np.flatnonzero(spread.pressed.any((1, 2)) | (not pressed)):
            own = ids[index[k]]
            yield own, FloorCheck(spread, int(k), c.problem[own].sample, partial(labels, index[k]))


def _under_lower_floors(
    search: Search, floors: dict[int, float], narrowest: dict[int, int], tolerance: float
) -> dict[int, int]:
    """A successor for each candidate that does better under its new floor.

    The best run goes on as it is, and also with its narrowest component split and two others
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
            labels, spared = search.labels(olds[[k]]), narrowest[olds[k]]
            labels = np.where(labels == spared, last, labels - (labels > spared))
            rows = sample.view("standardised")[sets], sample.inliers(0, 1)[sets]
            members.append(split(*rows, merge(*rows, labels, last, 0 * last), last, None)[0])
        ids = np.append(ids, search.carry_over(olds[several], new[several], tolerance, members))
        origins = np.append(olds, olds[several])
    origin = dict(zip(ids, origins, strict=True))
    ids = search.leading(ids[search.score(ids, "bic") < search.score(origins, "bic")], "bic")
    strict = search.candidates.strict_floor
    founded = {k for k, check in check_floors(search, ids) if check.founded_below(strict[k])}
    return {origin[k]: k for k in ids[::-1] if k in founded}
