"""`fit`, `select` and `convergence_study`, and the checks with which every public call begins."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.api import cautions
from rgpcm_jax.api.assemble import STATUS_NAMES, Results
from rgpcm_jax.api.from_fit import start_from_fit
from rgpcm_jax.blocks.given import AnyParams, from_params
from rgpcm_jax.blocks.models import RGPCM, STUDY_MODELS, Model, find_models
from rgpcm_jax.blocks.specify import can_choose_columns, with_distributions_checked
from rgpcm_jax.data.checks import check_components, check_schedules, several, takes_options
from rgpcm_jax.data.constraints import REGIMES, Ratio, is_number, whole_number
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.problem import Problem, preprocess
from rgpcm_jax.data.sorting import sort_columns
from rgpcm_jax.data.wide import preprocess_columns, projected
from rgpcm_jax.engine.traced import held
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.record import History
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.results.study import Study
from rgpcm_jax.search.candidates import Grid, Schedules, candidates_for, check_memory
from rgpcm_jax.search.floor import cross_validated
from rgpcm_jax.search.search import Search
from rgpcm_jax.search.select import search_grid


@takes_options(without=("criterion",))
def fit(x: ArrayLike, n_components: int, *, model: str | Model = "VV", options: Options) -> Fit:
    """Fit one mixture from many starts, and return the best fit.

    With `scale=True` or a transform, the parameters and bounds are those of the standardised
    columns. Methods always take and return values in the original units.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The number of components, G.
        model: The covariance structure: one of `GPCM`, or a `Model`.
        {options}

    Raises:
        FitError: Every start failed.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> rg.fit(x, 3, model="VE", scale=True).means.shape
    (3, 13)
    """
    if len(options.family) > 1 or len(options.transform) > 1:
        raise ValueError("fit takes one family and one transform. To compare several, use select.")
    components = [whole_number(n_components, "n_components")]
    return select_on(*prepare(x, [model], components, options, "model")).best


@takes_options()
def select(
    x: ArrayLike,
    n_components: int | Iterable[int] = range(1, 10),
    *,
    models: str | Model | Iterable[str | Model] = RGPCM,
    options: Options,
) -> Selection:
    """Fit every model with every number of components, and choose by a criterion.

    A candidate that fails from every start is marked in the table.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The numbers of components to try.
        models: The covariance structures to try: `RGPCM`, `GPCM`, or names and `Model`s.
        {options}

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> rg.select(x, range(1, 5), models=["VI", "VE"], scale=True).best.model
    'VE'
    """
    return select_on(*prepare(x, models, check_components(n_components), options))


@takes_options(
    without=(
        "criterion",
        "transform",
        "schedule",
        "fixed",
        "batch_size",
        "step_size",
        "choose_columns",
        "n_axes",
    ),
    n_starts=50,
    init="points",
    bounds=None,
)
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
        raise ValueError(f"tie_tol must be a number of at least 0, not {tie_tol!r}.")
    if isinstance(options.bounds, Ratio):
        raise ValueError("bounds: Ratio takes no schedule, so a study cannot use it. Give a pair.")
    if len(options.family) > 1:
        raise ValueError("A study takes one family. Make a study for each.")
    named = check_schedules(
        dict(zip(REGIMES, REGIMES, strict=True)) if schedules is None else schedules
    )
    problem, grid = prepare(x, models, check_components(n_components), options)
    if not problem.data.p:
        raise ValueError("A study compares bounds on covariances, but x has no numeric columns.")
    for g in grid.components:
        if obstacle := problem.why_infeasible(g):
            raise ValueError(obstacle)
    c = cross_validated(candidates_for([problem], grid.cells)).changed(screened=False)
    ids, numbers, regimes = np.indices((len(c), c.n_starts.max(), len(named))).reshape(3, -1)
    ids, numbers, regimes = (a[numbers < c.n_starts[ids]] for a in (ids, numbers, regimes))
    with Search(c, len(named) * c.n_starts.max(), momentum=False) as search:
        search.schedules = Schedules(options, named)
        search.run(ids, numbers, regimes=1 + regimes)
    results, (loglik, status) = Results(search, ids[:0]), search.starts.outcomes()
    runs = {
        "model": np.array([model.name for model, *_ in grid.cells])[ids],
        "n_components": c.g[ids],
        "regime": np.array([*named])[regimes],
        "start": numbers,
        "loglik": loglik,
        "n_iter": search.starts.n_iter,
        "status": STATUS_NAMES[status],
    }
    history = History(
        np.fromiter(map(results.trace_of, range(len(ids))), object), problem.data.offset
    )
    return Study(pd.DataFrame(runs), history, float(tie_tol))


def select_on(problem: Problem, grid: Grid) -> Selection:
    search, ids = search_grid(problem, grid)
    fits = Results(search, ids).fits(problem, grid, np.arange(len(ids)))
    selection = Selection(fits, problem.options.criterion)
    cautions.about_winner(selection, *cautions.floor_checks(search, [(selection, ids)])[0])
    return selection


# Data up to this size are copied, so that the caller may change them. Larger data are not copied.
COPY_BYTES = 2**26


def prepare(
    x: object,
    models: object,
    components: list[int],
    options: Options,
    argument: str = "models",
    wide: bool = False,
) -> tuple[Problem, Grid]:
    """Check and preprocess the input. `wide` uses the principal axes even without `n_axes`."""
    matrix, options = sort_columns(x, options) if not isinstance(x, Matrix) else (x, options)
    resolved = find_models(several(models, argument), matrix.values.shape[1], argument)
    resolved = [model if model.built_in else held(model) for model in resolved]
    if not matrix.values.shape[1]:
        options = _without_numbers(options)
    grid = Grid(resolved, components, options.family)
    refused = [model.name for model in grid.models if not model.closed_form]
    if refused and isinstance(options.bounds, Ratio):
        raise ValueError(
            f"bounds: Ratio does not support {', '.join(refused)}. "
            "Use the eight models of RGPCM, or bounds=(lower, upper)."
        )
    if matrix.values.nbytes <= COPY_BYTES:
        matrix = matrix._replace(values=np.array(matrix.values))
    if wide or options.n_axes:
        columns = preprocess_columns(matrix, options, keep_shared_unit=wide)
        problem = projected(columns, options, max(components))
    else:
        columns = problem = preprocess(matrix, options)
    singular, problem = problem is columns, with_distributions_checked(problem)
    check_memory(problem, grid)
    if options.choose_columns and not can_choose_columns(problem, resolved):
        raise ValueError(
            "choose_columns has nothing to choose from. It needs categorical columns, or numeric "
            "ones under the model EI or VI, with no Ratio and no fixed means or covariances."
        )
    if isinstance(options.init, Fit) and len(components) == 1:
        init: object = start_from_fit(options.init, problem, components[0], x)
        # With an unchanged seed, the minibatches would repeat those of the earlier fit.
        seed = options.seed + (
            zlib.crc32(options.init.weights.tobytes()) if options.batch_size else 0
        )
        problem = replace(problem, options=replace(problem.options, init=init, seed=seed))
    if isinstance(options.init, AnyParams) and len(components) == 1:
        init = from_params(options.init, problem, components[0])
        problem = replace(problem, options=replace(problem.options, init=init))
    grid.possible(problem)
    cautions.about_data(columns, singular)
    return problem, grid


def _without_numbers(options: Options) -> Options:
    """Reset the options for numeric columns. Whether bounds exist still matters, for the prior."""
    if set(options.fixed) - {"weights"}:
        raise ValueError("fixed means or covariances need numeric columns in x. Leave out fixed.")
    bounds = options.bounds if options.bounds == (0, np.inf) else "auto"
    return replace(options, family=("gaussian",), transform=(None,), bounds=bounds, schedule=None)
