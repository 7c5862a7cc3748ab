"""What a search is given to make its runs with. All else in a search is values."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from rgpcm_jax.engine.advance import Engine, Watch
from rgpcm_jax.engine.block import Workload
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.progress import Progress, Stage
from rgpcm_jax.search.candidates import Candidates


class Runner(NamedTuple):
    engine: Engine
    momentum: bool
    announce: Callable[[Stage, int], Watch]  # is told of each stage, and of its number of runs
    observe: Callable[[Runs], None] = lambda _: None  # sees all runs, of which a search keeps few


@contextmanager
def open_runner(candidates: Candidates, runs_each: int, momentum: bool) -> Iterator[Runner]:
    """Open an engine that suits about `runs_each` runs of each candidate."""
    options = candidates.problem[0].options
    workload = Workload(
        components=tuple(np.unique(candidates.g).tolist()),
        n_models=len(set(candidates.spec[candidates.sample == candidates.sample[0]])),
        runs_each=int(runs_each),
        rows=max(data.n for data in set(candidates.data)),
        n_views=int(candidates.view.max()) + 1,
    )
    minibatches = options.batch_size, options.step_size, options.seed
    with (
        closing(Progress(options.progress)) as progress,
        Engine(options.devices, workload, minibatches) as engine,
    ):
        yield Runner(engine, momentum, progress.stage)
