"""Compile, ahead of time, the programs that default calls need on complete tables."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from rgpcm_jax.blocks.gaussian.models import find_model
from rgpcm_jax.blocks.gaussian.padding import WIDTHS
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine import plans
from rgpcm_jax.options.checks import FAMILIES, checked
from rgpcm_jax.problem.matrix import Matrix
from rgpcm_jax.problem.pose import pose
from rgpcm_jax.search.candidates import candidates_for
from rgpcm_jax.search.progress import Progress
from rgpcm_jax.search.search import Search


def compile_standard(**given: object) -> None:
    """Take a run of every kind through one iteration. `given` are options."""
    options, rng = checked(**given), np.random.default_rng(0)
    quick = replace(options, bounds=(0, np.inf), init="partition", max_iter=1, progress=False)
    tables = [rng.normal(size=(plans.MOST_ROWS, width)) for width in WIDTHS]
    problems = [pose(Matrix(x, None), quick) for x in tables]
    problems += [
        pose(Matrix(x[:256].round(), None), replace(quick, kinds="ordinal")) for x in tables
    ]
    cells = [(find_model(name), plans.COMPONENTS, f) for name in ("VI", "VV") for f in FAMILIES]
    # `select` has a program for few components. t components, which it does not try, have none.
    few = [
        (model, plans.FEW_COMPONENTS, family) for model, _, family in cells if family == "gaussian"
    ]
    with closing(Progress(options.progress)) as progress:
        watch = progress.stage("Compiling", len(problems))
        for problem in problems:
            with Search(
                candidates_for([problem], cells + few * (not problem.ties)), 8, True
            ) as search:
                ids = np.arange(len(search.candidates))
                search.draw(ids, 1)
                search.labels(ids[search.has_fit(ids)], np.arange(2))
                search.leaders.status[:] = Status.IMPRECISE  # which sends them to the exact E-step
                search.engine.advance(search.leaders)
            watch(1)
