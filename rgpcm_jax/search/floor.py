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
    ids, tolerance = ids.copy(), rules.tolerance * is_raced(search.candidates)
    is_open = np.array([allowed[problem] for problem in search.candidates.problem[ids]])
    for _ in range(ROUNDS):
        # One that has not converged has had all its iterations.
        converged = search.of_best(search.starts.status, ids, -1) == Status.CONVERGED
        better = []
        for old, check in list(check_floors(search, ids[is_open & converged], pressed=True)):
            if (floor := check.supported_floor()) < check.floor / 2:
                floor = max(floor, least_floor(search.candidates.problem[old]))
            if floor < check.floor / 2:
                place, new = ids == old, _under(search, old, floor, check, tolerance)
                ids[place], is_open[place] = new, new != old
                better += [new] * int(new != old)
        if not better:
            break
        race(
            search, ids[np.isin(search.candidates.race[ids], search.candidates.race[better])], rules
        )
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
            yield own, FloorCheck(spread, k, c.problem[own].sample, partial(labels, index[k]))


def _under(search: Search, old: int, floor: float, check: FloorCheck, tolerance: float) -> int:
    """The better successor under this floor, or else the old candidate.

    The best run goes on as it is, and also with its narrowest component split and two others
    merged, because the old floor may have made two narrow clusters look like one.
    """
    olds, was = np.array([old]), search.candidates[[old]]
    strict = was.strict_floor[0] or was.bounds[0, 0] / 2
    new = was.changed(bounds=(floor, was.bounds[0, 1]), strict_floor=strict)
    tried = search.carry_over(olds, new, tolerance)
    if was.g[0] > 2:
        sample, labels, last = was.sample[0], search.labels(olds), was.g - 1
        x, weights = sample.view("standardised"), sample.weights.reshape(-1, sample.n)
        own = x[was.view * sample.stacked], weights[was.view * sample.stacked]
        labels = np.where(labels == check.narrowest, last, labels - (labels > check.narrowest))
        labels = split(*own, merge(*own, labels, last, np.zeros(1, int)), last, None)
        tried = np.append(tried, search.carry_over(olds, new, tolerance, labels))
    tried = search.leading(tried, "bic")
    tried = tried[search.score(tried, "bic") < search.score(olds, "bic")]
    founded = {k for k, own in check_floors(search, tried) if own.founded_below(strict)}
    return next((k for k in tried if k in founded), old)
