"""Compile, ahead of time, the programs that default calls need on small tables."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import product

import numpy as np

from rgpcm_jax.blocks.specify import STANDARD_COLUMNS, STANDARD_LEVELS
from rgpcm_jax.data.checks import checked
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.problem import Problem, preprocess
from rgpcm_jax.engine import plans
from rgpcm_jax.kernels.arguments import FAMILIES
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.kernels.models import find_model
from rgpcm_jax.progress import Progress
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import GridCell, candidates_for
from rgpcm_jax.search.runner import open_runner
from rgpcm_jax.search.standings import Standings


def compile_standard(**given: object) -> None:
    """Compile every standard program by running it for one iteration, with the `given` options."""
    options = checked(**given)
    kinds = list(_kinds_of_run(replace(options, init="partition", max_iter=1, progress=False)))
    with closing(Progress(options.progress)) as progress:
        watch = progress.stage("Compiling", len(kinds))
        for problem, cells, runs_each in kinds:
            candidates = candidates_for([problem], cells, bounded=False)
            ids = np.arange(len(candidates))
            with open_runner(candidates, runs_each, momentum=True) as runner:
                standings = search.draw(runner, Standings.of(candidates), ids, 1)
                standings.labels(ids[standings.has_fit(ids)], np.arange(2))
                if problem.data.codes is None:  # rerun the best runs with the exact E-step
                    runner.engine.advance(standings.leaders.changed(status=Status.IMPRECISE))
            watch(1)


def _kinds_of_run(options: Options) -> Iterator[tuple[Problem, list[GridCell], int]]:
    """Yield a problem, its grid cells and the runs per cell: 8 in `select`, 3 in `discover`."""
    rng = np.random.default_rng(0)
    many = plans.COMPONENTS
    few = plans.FEW_COMPONENTS

    def problem(n: int, p: int, q: int, kinds: str | None = None, choose: bool = False) -> Problem:
        x = rng.normal(size=(n, p))
        codes = rng.integers(2, size=(n, q), dtype=np.int8)
        matrix = Matrix(x.round() if kinds else x, None, codes if q else None, kinds=kinds)
        bounds = options.bounds if p else (0.0, np.inf)  # categories alone have no prior
        return preprocess(matrix, replace(options, choose_columns=choose, bounds=bounds))

    cells = [(find_model(name), many, family) for name in ("VI", "VV") for family in FAMILIES]
    # `select` has a separate program for few components, but only for its default Gaussian family.
    fewer = [(model, few, family) for model, _, family in cells if family == "gaussian"]
    for p in STANDARD_COLUMNS:
        yield problem(plans.MOST_ROWS, p, 0), cells + fewer, 8
        yield problem(256, p, 1, choose=True), cells, 3
        for q in (0, 1):  # `discover` has the same programs for tied and for missing cells
            yield problem(256, p, q, "ordinal", bool(q)), cells, 3
    classes = [(find_model("LC"), g, "gaussian") for g in (few, many)]
    for levels, choosing in product(STANDARD_LEVELS, (False, True)):
        yield problem(plans.MOST_ROWS, 0, levels // 2, choose=choosing), classes, 8
