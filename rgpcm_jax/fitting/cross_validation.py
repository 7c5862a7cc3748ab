"""bounds="cv": the floor with the best held-out likelihood (after Rocci, Gattone and Di Mari).

A fold is a view of the rows in which some have weight 0, so floors and folds are just more runs.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.auto import AutoBounds
from rgpcm_jax.engine.data import Views, take
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import score
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.launch import launch, waves
from rgpcm_jax.search.moves import Search

FOLDS = 5
STARTS = 3
MULTIPLES = 2.0 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4])  # of the "auto" floor


def cross_validate(search: Search, candidates: list[Candidate]) -> None:
    """Replace each candidate's automatic floor."""
    problem = candidates[0].problem
    sample, rule, options = problem.sample, AutoBounds(problem), problem.options
    tol, device = max(options.tolerance, 1e-6), local_device(options.devices)
    if sample.n < FOLDS:
        raise ValueError(
            f"bounds='cv' needs {FOLDS} distinct rows, and x has {sample.n}. Use bounds='auto'."
        )
    # On singular data the held-out likelihood would rise for ever as the floor fell.
    multiples = MULTIPLES if rule.rank == problem.data.p else MULTIPLES[MULTIPLES >= 1]
    floors = {
        c: np.unique(np.clip(c.bounds[0] * multiples, rule.least_floor, c.bounds[1]))
        for c in candidates
    }
    # Repeated rows share a fold, so that none is scored by a fit that has seen it.
    folds = np.random.default_rng(problem.options.seed).permutation(sample.n) % FOLDS
    held_out = folds == np.arange(FOLDS)[:, None]
    data = replace(sample.data, views=Views(sample.weights * ~held_out))
    tests = [sample.data.subset(np.flatnonzero(rows), sample.weights[rows]) for rows in held_out]

    def runs_of(c: Candidate, starts: range) -> Runs:
        which, floor, fold = zip(*product(starts, floors[c], range(FOLDS)), strict=True)
        paths = [np.array([[lower, c.bounds[1]]]) for lower in floor]
        return launch(c, data, list(which), paths, tol, options.max_iter, view=np.array(fold))

    def held_out_loglik(runs: Runs, run: int) -> float:
        test = tests[run % FOLDS]
        parts = score(runs.spec, take(runs.state.params, run), test, device)
        return float(test.frequencies() @ np.concatenate([part.log_density for part in parts]))

    trained = {c: np.full(len(floors[c]) * FOLDS, -np.inf) for c in candidates}
    tested = {c: trained[c].copy() for c in candidates}
    orders = [
        (c, range(c.starts.count(c.g))[: STARTS if c.starts.drawn else None]) for c in candidates
    ]
    watch = search.progress.stage(
        "Cross-validating", sum(len(trained[c]) * len(i) for c, i in orders)
    )
    for wave in waves(orders, len(MULTIPLES) * FOLDS):
        advanced = search.engine.advance([runs_of(*order) for order in wave], watch=watch)
        for (c, _), runs in zip(wave, advanced, strict=True):
            # Each floor and fold is judged by the start that fits its training rows best.
            loglik = runs.loglik.reshape(-1, len(trained[c]))
            for k in np.flatnonzero(loglik.max(0) > trained[c]):
                best = int(loglik[:, k].argmax() * loglik.shape[1] + k)
                trained[c][k], tested[c][k] = loglik[:, k].max(), held_out_loglik(runs, best)

    for c in candidates:
        totals = tested[c].reshape(-1, FOLDS).sum(1) + problem.data.offset
        if np.isfinite(totals.max()):  # of floors that do equally well, the highest is safest
            close = totals >= totals.max() - 1e-6 * problem.data.total_weight
            c.bounds = float(floors[c][close].max()), c.bounds[1]
        totals[~np.isfinite(totals)] = np.nan
        c.cv = np.column_stack([problem.units.fitted_variances(floors[c]), totals])
