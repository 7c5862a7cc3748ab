"""Choose the floor of the eigenvalues by its held-out likelihood, for bounds="cv".

This follows Rocci, Gattone and Di Mari. A fold is a view of the rows in which some have weight 0,
so floors and folds are just more candidates.
"""

from dataclasses import replace

import numpy as np

from rgpcm_jax.arrays import groups, objects
from rgpcm_jax.blocks.bounds import least_floor
from rgpcm_jax.engine.data import Views
from rgpcm_jax.engine.scoring import score_runs
from rgpcm_jax.errors import InputError, spelled
from rgpcm_jax.kernels.schedules import Schedule
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import Candidates
from rgpcm_jax.search.runner import open_runner
from rgpcm_jax.search.standings import Standings

FOLDS = 5
FOLD_STARTS = 3
MULTIPLES = 2.0 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4])  # of the "auto" floor


def cross_validated(candidates: Candidates) -> Candidates:
    """Give the candidates the floors that cross-validation prefers."""
    parts = groups(candidates.problem, candidates.spec)
    joined = Candidates.join([_cross_validated(candidates[k]) for k in parts])
    return joined[np.argsort(np.concatenate(parts))]


def _cross_validated(c: Candidates) -> Candidates:
    problem = c.problem[0]
    sample = problem.sample
    options = problem.options
    if sample.n < FOLDS:
        raise InputError(
            f"{spelled('bounds', 'cv')} needs {FOLDS} distinct rows, and x has {sample.n}. Use "
            f"{spelled('bounds', 'auto')}."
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
    ids = np.arange(len(trials))
    tested = np.zeros(len(trials))
    with open_runner(trials, FOLD_STARTS * len(multiples), momentum=False) as runner:
        n_starts = FOLD_STARTS if c.init[0].drawn else c.init[0].count
        standings = search.draw(runner, Standings.of(trials), ids, n_starts)
    # Each floor and fold is judged by the start that fits its training rows best.
    tested[~standings.has_fit(ids)] = -np.inf
    sound = ids[standings.has_fit(ids)]
    for k, rows, _, density in score_runs(standings.best(sound), sample.data, standings.device):
        tested[sound[k]] += (density * held_out[fold[sound[k]], rows]) @ sample.weights[rows]

    totals = tested.reshape(*floors.shape, FOLDS).sum(2) + problem.data.offset
    # Of floors that do equally well, the highest is safest.
    close = totals >= totals.max(1, keepdims=True) - 1e-6 * problem.data.total_weight
    chosen = np.where(np.isfinite(totals.max(1)), (floors * close).max(1), c.bounds[:, 0])
    totals[~np.isfinite(totals)] = np.nan
    tables = np.stack([problem.units.fitted_variances(floors), totals], axis=2)
    cv = np.fromiter((table[np.unique(table[:, 0], True)[1]] for table in tables), object)
    return replace(c, bounds=np.column_stack([chosen, c.bounds[:, 1]]), cv=cv)
