"""Revise the automatic floor on the eigenvalues, in the light of the fits.

By default the floor is lowered for a component whose many distinct rows vary much less than the
floor. That only enlarges the M-step's feasible set, so a continued run keeps improving. With
bounds="cv", cross-validation chooses the floor with the best held-out likelihood.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rgpcm_jax.blocks.bounds import least_floor
from rgpcm_jax.blocks.floor import FloorCheck, spread_of
from rgpcm_jax.data.constraints import Schedule
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.data import Views, groups, objects
from rgpcm_jax.engine.scoring import labels_of, score_runs
from rgpcm_jax.search.candidates import Candidates
from rgpcm_jax.search.partitions import merge, split
from rgpcm_jax.search.race import FULL, Race, is_raced, race
from rgpcm_jax.search.search import Search

MAX_LOWERINGS = 4


def can_lower_floor(problem: Problem) -> bool:
    """True if the automatic floor may be lowered. Tied or singular data rely on it for a width."""
    free = problem.options.bounds == "auto" and "covariances" not in problem.options.fixed
    return free and 0 < problem.data.p == problem.sample.rank and not problem.ties


def lower_floors(search: Search, ids: np.ndarray, rules: Race = FULL) -> np.ndarray:
    """Return `ids`, replacing candidates that fit better under a lower floor the data support."""
    allowed = {problem: can_lower_floor(problem) for problem in set(search.candidates.problem[ids])}
    may_open = np.array([allowed[own] for own in search.candidates.problem[ids]])
    for _ in range(MAX_LOWERINGS):
        c, floors, narrowest = search.candidates, {}, {}
        # A candidate that has not converged has used all its iterations, so it is not continued.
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
    """Yield a check of each floor or, with `pressed`, of those that inflate a large component."""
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
            rows = sample.view("standardised")[sets], sample.inliers(0, 1)[sets]
            members.append(split(*rows, merge(*rows, labels, last, 0 * last), last, None)[0])
        ids = np.append(ids, search.carry_over(olds[several], new[several], tolerance, members))
        origins = np.append(olds, olds[several])
    origin = dict(zip(ids, origins, strict=True))
    ids = search.leading(ids[search.score(ids, "bic") < search.score(origins, "bic")], "bic")
    strict = search.candidates.strict_floor
    founded = {k for k, check in check_floors(search, ids) if check.supported_below(strict[k])}
    return {origin[k]: k for k in ids[::-1] if k in founded}


FOLDS = 5
FOLD_STARTS = 3
MULTIPLES = 2.0 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4])  # of the "auto" floor


def cross_validated(candidates: Candidates) -> Candidates:
    """Give the candidates the floors that cross-validation prefers, if that was asked for.

    This follows Rocci, Gattone and Di Mari. A fold is a view of the rows in which some have weight
    0, so floors and folds are just more candidates.
    """
    if candidates.problem[0].options.bounds != "cv":
        return candidates
    parts = groups(candidates.problem, candidates.spec)
    joined = Candidates.join([_cross_validated(candidates[k]) for k in parts])
    return joined[np.argsort(np.concatenate(parts))]


def _cross_validated(c: Candidates) -> Candidates:
    problem = c.problem[0]
    sample, options = problem.sample, problem.options
    if sample.n < FOLDS:
        raise ValueError(
            f"bounds='cv' needs {FOLDS} distinct rows, and x has {sample.n}. Use bounds='auto'."
        )
    # On singular data the held-out likelihood would rise for ever as the floor fell.
    multiples = MULTIPLES if sample.rank == problem.data.p else MULTIPLES[MULTIPLES >= 1]
    floors = np.clip(c.bounds[:, :1] * multiples, least_floor(problem), c.bounds[:, 1:])
    # Repeated rows share a fold, so that no row is scored by a fit that has seen it.
    held_out = np.random.default_rng(options.seed).permutation(sample.n) % FOLDS == np.c_[:FOLDS]
    plain = {"tol": max(options.tolerance, 1e-6), "schedule": Schedule("none"), "batch_size": None}
    owner, floor, fold = np.indices((*floors.shape, FOLDS)).reshape(3, -1)
    trials = c[owner].changed(
        problem=objects(replace(problem, options=replace(options, **plain)), len(owner)),  # type: ignore[arg-type]
        data=objects(replace(sample.data, views=Views(sample.weights * ~held_out)), len(owner)),
        view=fold,
        screened=False,
        bounds=np.column_stack([floors[owner, floor], c.bounds[owner, 1]]),
    )
    ids, tested = np.arange(len(trials)), np.zeros(len(trials))
    with Search(trials, FOLD_STARTS * len(multiples), momentum=False) as search:
        # Each floor and fold is judged by the start that fits its training rows best.
        search.draw(ids, FOLD_STARTS if c.init[0].drawn else c.init[0].count)
        sound, tested[~search.has_fit(ids)] = ids[search.has_fit(ids)], -np.inf
        for k, rows, _, density in score_runs(search.best(sound), sample.data, search.device):
            tested[sound[k]] += (density * held_out[fold[sound[k]], rows]) @ sample.weights[rows]

    totals = tested.reshape(*floors.shape, FOLDS).sum(2) + problem.data.offset
    # Of floors that do equally well, the highest is safest.
    close = totals >= totals.max(1, keepdims=True) - 1e-6 * problem.data.total_weight
    chosen = np.where(np.isfinite(totals.max(1)), (floors * close).max(1), c.bounds[:, 0])
    totals[~np.isfinite(totals)] = np.nan
    tables = np.stack([problem.units.fitted_variances(floors), totals], axis=2)
    cv = np.fromiter((table[np.unique(table[:, 0], True)[1]] for table in tables), object)
    return replace(c, bounds=np.column_stack([chosen, c.bounds[:, 1]]), cv=cv)
