"""bounds="cv": the floor with the best held-out likelihood (after Rocci, Gattone and Di Mari).

Candidates and folds are just more runs in the batch.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.scoring import score
from rgpcm_jax.fitting.bounds.auto import AutoBounds
from rgpcm_jax.fitting.problem import Problem
from rgpcm_jax.fitting.progress import Progress
from rgpcm_jax.fitting.starts.generated import Generated
from rgpcm_jax.fitting.starts.source import Starts
from rgpcm_jax.fitting.waves import Cell, Course, Pair, run_waves

FOLDS = 5
STARTS = 3
MULTIPLES = 2.0 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4])  # of the "auto" floor


def cross_validate(
    problem: Problem, starts: Starts, cells: list[Cell], progress: Progress
) -> tuple[dict[Cell, Pair], dict[Cell, pd.DataFrame]]:
    """Each cell's bounds in working units, and its table of candidates in fitted units."""
    sample, rule = problem.sample, AutoBounds(problem)
    if sample.n < FOLDS:
        raise ValueError(
            f"bounds='cv' needs {FOLDS} distinct rows, and x has {sample.n}. Use bounds='auto'."
        )
    auto = rule.pairs(sorted({cell.g for cell in cells}))
    floors = {
        g: np.clip(floor * MULTIPLES, rule.least_floor, top) for g, (floor, top) in auto.items()
    }
    if rule.rank < problem.data.p:  # the held-out likelihood would rise for ever as the floor fell
        floors = {g: np.maximum(floors[g], auto[g][0]) for g in floors}
    # Repeated rows share a fold, so that none is scored by a fit that has seen it.
    folds = np.random.default_rng(problem.options.seed).permutation(sample.n) % FOLDS
    if isinstance(starts, Generated):
        starts = Generated(sample, starts.kind, min(STARTS, starts.n_starts), starts.seed)

    def courses(cell: Cell, _: int) -> list[Course]:
        pairs = (np.array([[floor, auto[cell.g][1]]]) for floor in floors[cell.g])
        return [Course(pair, 0, fold) for pair in pairs for fold in range(FOLDS)]

    size = len(MULTIPLES) * FOLDS
    trained = {cell: np.full(size, -np.inf) for cell in cells}
    tested = {cell: np.full(size, -np.inf) for cell in cells}
    held_out = [np.flatnonzero(folds == fold) for fold in range(FOLDS)]
    tests = [
        replace(sample.data.subset(rows, sample.weights[rows]), weights=None, dtype=np.dtype(float))
        for rows in held_out
    ]
    settings = problem.settings._replace(tol=max(problem.options.tol, 1e-6), batch_size=None)
    watch = progress.stage("Cross-validating", size * sum(starts.count(cell.g) for cell in cells))
    for cell, _, outcome in run_waves(
        replace(sample.data, folds=folds), settings, starts, cells, courses, watch
    ):
        loglik = np.where(outcome.succeeded, outcome.loglik, -np.inf).reshape(-1, size)
        # Each candidate and fold is judged by the start that fits its training rows best.
        for k in np.flatnonzero(loglik.max(0) > trained[cell]):
            params = take(outcome.params, loglik[:, k].argmax() * size + k)
            density = np.concatenate([part.log_density for part in score(params, tests[k % FOLDS])])
            trained[cell][k], tested[cell][k] = (
                loglik[:, k].max(),
                sample.weights[held_out[k % FOLDS]] @ density,
            )

    bounds, tables = {}, {}
    for cell in cells:
        candidates, first = np.unique(floors[cell.g], return_index=True)
        totals, (floor, ceiling) = tested[cell].reshape(-1, FOLDS).sum(1)[first], auto[cell.g]
        if np.isfinite(totals.max()):  # of floors that do equally well, the highest is safest
            floor = candidates[totals >= totals.max() - 1e-6 * problem.data.total_weight].max()
        bounds[cell] = float(floor), ceiling
        tables[cell] = pd.DataFrame(
            {
                "lower": candidates * problem.size**2,
                "held_out_loglik": np.where(np.isfinite(totals), totals + settings.offset, np.nan),
            }
        )
    return bounds, tables
