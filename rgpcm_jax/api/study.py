"""`convergence_study`: compare schedules of bounds from the same starts."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.api.assemble import STATUS_NAMES, Results
from rgpcm_jax.api.calls import prepare
from rgpcm_jax.data import checks
from rgpcm_jax.data.checks import check_components, takes_options
from rgpcm_jax.data.options import STUDY_MODELS, Options
from rgpcm_jax.engine.hardware import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.errors import InputError, InputTypeError, is_number, spelled
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.kernels.paper import REGIMES
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.kernels.schedules import Schedule
from rgpcm_jax.machine import require
from rgpcm_jax.results.record import History
from rgpcm_jax.results.study import Study
from rgpcm_jax.search import search
from rgpcm_jax.search.candidates import Schedules
from rgpcm_jax.search.runner import open_runner
from rgpcm_jax.search.select import grid_candidates
from rgpcm_jax.search.standings import Standings

_NOT_OFFERED = "criterion transform schedule fixed batch_size step_size choose_columns n_axes"


@takes_options(without=_NOT_OFFERED.split(), n_starts=50, init="points", bounds=None)
def convergence_study(
    x: ArrayLike,
    n_components: int | Iterable[int] = range(2, 7),
    *,
    models: str | Model | Iterable[str | Model] = STUDY_MODELS,
    schedules: Mapping[str, object] | None = None,
    tie_tol: float = 0.01,
    options: Options,
) -> Study:
    """Run several schedules from the same starts, and count how often each is best or degenerate.

    `schedules` maps a name to anything that `fit` takes as its `schedule`, and is by default the
    paper's four regimes. A schedule counts as best on a start if its log-likelihood is within
    `tie_tol` of the highest. The other options are those of `fit`. Start i of a study is start i of
    `fit` with the same `init`, `n_starts`, `seed`, `bounds` and `schedule`, so `fit` can repeat it.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.crabs()
    >>> len(rg.convergence_study(x, [2, 3], models="VI", n_starts=10, scale=True).runs)
    80
    """
    if not is_number(tie_tol) or tie_tol < 0:
        raise InputError(f"{spelled('tie_tol')} must be a number of at least 0, not {tie_tol!r}.")
    if isinstance(options.bounds, Ratio):
        raise InputError("bounds: Ratio takes no schedule, so a study cannot use it. Give a pair.")
    if len(options.family) > 1:
        raise InputError("A study takes one family. Make a study for each.")
    named = check_schedules({r: r for r in REGIMES} if schedules is None else schedules)
    problem, grid = prepare(x, models, check_components(n_components), options)
    if not problem.data.p:
        raise InputError(
            f"A study compares bounds on covariances, but {spelled('x')} has no numeric columns."
        )
    for g in grid.components:
        if obstacle := problem.why_infeasible(g):
            raise InputError(obstacle)
    candidates = grid_candidates([problem], grid.cells).changed(screened=False)
    ids, numbers, regimes = np.indices(
        (len(candidates), candidates.n_starts.max(), len(named))
    ).reshape(3, -1)
    wanted = numbers < candidates.n_starts[ids]
    ids = ids[wanted]
    numbers = numbers[wanted]
    regimes = regimes[wanted]
    standings = Standings.of(candidates, Schedules(options, named))
    dtype = np.min_scalar_type(-max(grid.components))
    size = len(ids) * problem.data.n * dtype.itemsize
    require(size, "Keeping the labels of every run", "Use fewer starts, models or rows.")
    labels = np.full((len(ids), problem.data.n), -1, dtype)

    def keep_labels(runs: Runs) -> None:
        if len(sound := runs[runs.loglik > -np.inf]):
            labels[sound.id] = labels_of(sound, problem.data, local_device(options.devices))

    with open_runner(candidates, len(named) * candidates.n_starts.max(), momentum=False) as runner:
        runner = runner._replace(observe=keep_labels)
        standings = search.run_starts(runner, standings, ids, numbers, regimes=1 + regimes)
    results = Results(standings, ids[:0])
    loglik, status = standings.starts.outcomes()
    runs = {
        "model": np.array([model.name for model, *_ in grid.cells])[ids],
        "n_components": candidates.g[ids],
        "regime": np.array([*named])[regimes],
        "start": numbers,
        "loglik": loglik + problem.unscaling,
        "n_iter": standings.starts.n_iter,
        "status": STATUS_NAMES[status],
    }
    traces = results.traces_of(np.arange(len(ids)))
    history = History(traces, problem.data.offset + problem.unscaling)
    return Study(pd.DataFrame(runs), history, float(tie_tol), labels)


def check_schedules(named: object) -> dict[str, Schedule | np.ndarray | None]:
    if not (isinstance(named, Mapping) and named and all(isinstance(key, str) for key in named)):
        raise InputTypeError(
            f"schedules must map names to schedules, as in {{'plain': 'none'}}, not {named!r}."
        )
    schedules = {}
    for name, value in named.items():
        try:
            schedules[name] = checks.schedule(value)
        except InputError as error:
            raise InputError(f"schedules[{name!r}]: {error}") from None
        if schedules[name] is None:
            raise InputError(f"schedules[{name!r}] is 'auto', which mixes regimes. Name one.")
    return schedules
