"""The parametric bootstrap: fit the same candidates to the observed rows and to simulated ones.

All the data sets of a wave are one stack. Each gets the same kinds of start, and the same bounds.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rgpcm_jax.engine.data import objects
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import stack_sets
from rgpcm_jax.search.candidates import Cell, candidates_for, waves_of_sets
from rgpcm_jax.search.cross_validation import cross_validated
from rgpcm_jax.search.search import Search


class Experiment(NamedTuple):
    """What is fitted to each data set."""

    problem: Problem  # of the observed rows
    cells: list[Cell]
    n_starts: int
    tolerance: float  # a run stops at this gain in log L
    price: float = 0.0  # of a parameter
    least_rows: float = 0.0


def simulate(
    experiment: Experiment, draw: Callable[[int], np.ndarray], n_samples: int, at_once: int
) -> Iterator[np.ndarray]:
    """Waves of (sets, cells) penalised −2 log L, which is infinite where every start failed.

    The observed rows are the first set. `draw` gives (sets, n, width) others, in working units.
    """
    problem, cells, n_starts, tolerance, price, least_rows = experiment
    data, options, p = problem.data, problem.options, problem.data.p
    problem = replace(problem, options=replace(options, progress=False, batch_size=None))
    problem.bounds.update(experiment.problem.bounds)
    # With the loosest bounds of them all, more components can do no worse.
    own = cross_validated(candidates_for([problem], cells))
    bounds, init = (own.bounds[:, 0].min(), own.bounds[:, 1].max()), own.init[0]
    drawn = init.drawn._replace(kind=init.drawn.kind.replace("auto", "quick"), raced=True)
    init = replace(init, drawn=drawn, count=n_starts)
    counted = np.flatnonzero(data.frequencies())
    weights = data.frequencies(counted)
    for wave in waves_of_sets(1 + n_samples, len(cells), data.n * data.width, at_once):
        sets = draw(np.count_nonzero(wave))
        if options.scale and not problem.ties:  # a tied value must stay where its interval is
            spreads = np.nanstd(sets[..., :p], 1, ddof=1, keepdims=True)
            sets[..., :p] *= np.sqrt(problem.variances) / np.where(spreads > 0, spreads, 1)
        # Under survey weights, row i of every set has the same weight.
        each = [np.ones(sets.shape[1]) if options.survey_weight is None else weights] * len(sets)
        stack = ([data.cells(counted), *sets], [weights, *each]) if 0 in wave else ([*sets], each)
        count = len(stack[0])
        entries = candidates_for([problem] * count, cells, stack_sets(data, *stack), bounded=False)
        entries = entries.changed(
            init=objects(init, len(entries)),
            n_starts=np.where(entries.n_starts > 1, n_starts, 1),
            bounds=bounds,
            least_rows=least_rows,
        )
        ids = np.arange(len(entries))
        with Search(
            entries, n_starts, options.n_starts is None and options.tolerance > 0
        ) as search:
            search.draw(ids, n_starts, tolerance / entries.cells[0])
            yield search.penalised(ids, price).reshape(count, -1)
