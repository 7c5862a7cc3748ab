"""Compile, ahead of time, the programs that default calls need on complete tables."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from rgpcm_jax.blocks.gaussian.models import find_model
from rgpcm_jax.blocks.gaussian.padding import WIDTHS
from rgpcm_jax.engine import scoring, standard
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.plans import THOROUGH_RUNS, Workload
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.fitting.grid import enter
from rgpcm_jax.options.checks import FAMILIES, checked
from rgpcm_jax.problem.matrix import Matrix
from rgpcm_jax.problem.pose import Problem, pose
from rgpcm_jax.search.launch import launch
from rgpcm_jax.search.moves import Search


def compile_standard(**given: object) -> None:
    """Take a few runs of every kind through one iteration. `given` are options."""
    options, rng = checked(**given, bounds=None, init="points"), np.random.default_rng(0)
    tables = [rng.normal(size=(standard.MOST_ROWS, width)) for width in WIDTHS]
    problems = [pose(Matrix(x, None), options) for x in tables]
    ordinal = replace(options, kinds="ordinal")
    problems += [pose(Matrix(x[:256].round(), None), ordinal) for x in tables]
    sets = [runs for problem in problems for runs in _every_kind(problem)]
    with Search(problems[0], Workload((standard.COMPONENTS,), 2, THOROUGH_RUNS)) as search:
        watch = search.progress.stage("Compiling", len(sets))
        for runs in search.engine.advance(sets, watch=watch):
            few = runs.data.subset(np.arange(2), np.ones(2))
            scoring.responsibilities(runs, few, local_device(options.devices))


def _every_kind(problem: Problem) -> Iterator[Runs]:
    """`select` has a program for few components. t components, which it does not try, have none."""
    cells = [
        (find_model(name), standard.COMPONENTS, f) for name, f in product(("VI", "VV"), FAMILIES)
    ]
    if not problem.ties:
        cells += [(model, standard.FEW_COMPONENTS, f) for model, _, f in cells if f == "gaussian"]
    for candidate in enter(problem, cells):
        runs = launch(
            candidate, problem.data, [0], [np.array([candidate.bounds])], 0, 1, momentum=True
        )
        yield runs
        yield replace(runs, arrays=runs.arrays._replace(exact=np.ones(1, bool)))
