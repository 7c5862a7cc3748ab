"""The parametric bootstrap: fit the same candidates to the observed rows and to simulated ones.

The data sets of a batch are stacked. Each gets the same kinds of start, and the same bounds.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import objects
from rgpcm_jax.data.problem import Problem, Units
from rgpcm_jax.data.sample import indicators, stack_sets
from rgpcm_jax.engine.data import Data, is_missing
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import GridCell, candidates_for, waves_of_sets
from rgpcm_jax.search.runner import open_runner
from rgpcm_jax.search.select import grid_candidates
from rgpcm_jax.search.standings import Standings

# Draws n rows from a fitted mixture: the numbers in the original units, and then any codes.
Draw = Callable[[int, np.random.Generator], np.ndarray]
# Weights depend on the values if those explain this share of their ranks, at this F-test level.
NOTABLE_SHARE = 0.03
LEVEL = 0.002


class Experiment(NamedTuple):
    """The candidates and settings that are fitted to each data set."""

    problem: Problem  # the observed rows
    cells: list[GridCell]
    n_starts: int
    tolerance: float  # a run stops at this gain in log L
    price: float = 0.0  # the penalty for each parameter
    least_rows: float = 0.0


def as_observed(x: np.ndarray, data: Data, rng: np.random.Generator) -> np.ndarray:
    """Blank cells of simulated rows, in patterns of missing values drawn from the real rows."""
    codes = np.empty((data.n, 0)) if data.codes is None else data.codes
    if (missing := np.hstack([np.isnan(data.x), is_missing(codes)])).any():
        x[missing[rng.choice(data.n, len(x), p=data.frequencies() / data.total_weight)]] = np.nan
    return x


def weights_follow_values(problem: Problem) -> bool:
    """True if the survey weights depend on the values, which simulation cannot reproduce."""
    from scipy.stats import beta, rankdata  # which is slow to import

    rows = problem.some_rows
    if not (problem.matrix.surveyed and np.ptp(weights := problem.data.frequencies(rows))):
        return False
    cells = problem.data.cells(rows)
    cut = problem.data.width - problem.data.n_categorical
    ranks = np.nan_to_num(rankdata(cells[:, :cut], axis=0, nan_policy="omit") / len(rows) - 0.5)
    levels = indicators(np.fmax(cells[:, cut:], -1).astype(np.int8))
    design = np.hstack([np.ones((len(rows), 1)), ranks, ranks**2, levels])[:, : len(rows) // 2]
    scores = rankdata(weights)
    fitted, _, rank, _ = np.linalg.lstsq(design, scores)
    explained = (design @ fitted).var() / scores.var()
    k = rank - 1
    rest = len(rows) - rank
    notable = 1 - (1 - explained) * (k + rest) / rest > NOTABLE_SHARE
    return bool(notable and beta.sf(explained, k / 2, rest / 2) < LEVEL)


def in_working_units(x: np.ndarray, units: Units) -> np.ndarray:
    p = len(units.center)
    return np.hstack([units.working_points(units.to_fitted(x[:, :p])), x[:, p:]])


def simulate(
    experiment: Experiment, draw: Callable[[int], np.ndarray], n_samples: int, at_once: int
) -> Iterator[np.ndarray]:
    """Yield batches (sets, cells) of penalised −2 log L, infinite where every start failed.

    The observed rows are the first set. `draw` gives (sets, n, width) others, in working units.
    """
    problem, cells, n_starts, tolerance, price, least_rows = experiment
    data = problem.data
    options = problem.options
    p = problem.data.p
    observed = grid_candidates([problem], cells)
    # All candidates get the loosest of their bounds, so that more components can do no worse.
    bounds = (observed.bounds[:, 0].min(), observed.bounds[:, 1].max())
    init = observed.init[0]
    drawn = init.drawn._replace(kind=init.drawn.kind.replace("auto", "quick"), raced=True)
    problem = problem.with_options(progress=False, batch_size=None)
    counted = np.flatnonzero(data.frequencies())
    real = data.frequencies(counted)
    momentum = options.n_starts is None and options.tolerance > 0
    for wave in waves_of_sets(1 + n_samples, len(cells), data.n * data.width, at_once):
        has_real_rows = 0 in wave
        sets = draw(len(wave) - 1 if has_real_rows else len(wave))
        if options.scale and not problem.ties:  # a tied value must stay where its interval is
            spreads = np.nanstd(sets[..., :p], 1, ddof=1, keepdims=True)
            sets[..., :p] *= np.sqrt(problem.variances) / np.where(spreads > 0, spreads, 1)
        # Under survey weights, row i of every set has the same weight.
        weights = [real if problem.matrix.surveyed else np.ones(sets.shape[1])] * len(sets)
        tables = [*sets]
        if has_real_rows:
            tables.insert(0, data.cells(counted))
            weights.insert(0, real)
        stack = stack_sets(data, tables, weights)
        candidates = candidates_for([problem] * len(wave), cells, stack, bounded=False)
        candidates = candidates.changed(
            init=objects(replace(init, drawn=drawn), len(candidates)),
            n_starts=np.where(candidates.n_starts > 1, n_starts, 1),
            bounds=bounds,
            least_rows=least_rows,
        )
        ids = np.arange(len(candidates))
        with open_runner(candidates, n_starts, momentum) as runner:
            standings = search.draw(
                runner, Standings.of(candidates), ids, n_starts, tolerance / candidates.n_values[0]
            )
        yield standings.penalised(ids, price).reshape(len(wave), -1)
