"""`fit`, `select` and `convergence_study`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.api import cautions
from rgpcm_jax.api.assemble import STATUS_NAMES, gather_results
from rgpcm_jax.api.prepare import prepare
from rgpcm_jax.blocks.gaussian.models import RGPCM, STUDY_MODELS
from rgpcm_jax.constraints import REGIMES, Ratio, is_number, whole_number
from rgpcm_jax.engine.data import join
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.fitting.cross_validation import cross_validate
from rgpcm_jax.fitting.floor import fit_all
from rgpcm_jax.fitting.grid import Grid, cell_of, enter
from rgpcm_jax.fitting.powers import fit_with_powers
from rgpcm_jax.options.checks import check_components
from rgpcm_jax.options.signature import takes_options
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.record import History
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.results.study import Study
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.race import open_search
from rgpcm_jax.search.study import study


@takes_options(without=("criterion",))
def fit(x: ArrayLike, n_components: int, *, model: str = "VV", options: Options) -> Fit:
    """Fit one mixture from many starts, and give the best.

    With `scale=True` or a transform, the parameters and bounds are those of the standardised
    columns. Methods always take and give the original units.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The number of components, G.
        model: The covariance structure, one of `GPCM`.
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
    return _select(*prepare(x, [model], components, options, "model")).best


@takes_options()
def select(
    x: ArrayLike,
    n_components: int | Iterable[int] = range(1, 10),
    *,
    models: str | Iterable[str] = RGPCM,
    options: Options,
) -> Selection:
    """Fit every model with every number of components, and choose by a criterion.

    A candidate that fails from every start is marked in the table.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The numbers of components to try.
        models: The covariance structures to try: `RGPCM`, `GPCM`, or some of their names.
        {options}

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> rg.select(x, range(1, 5), models=["VI", "VE"], scale=True).best.model
    'VE'
    """
    return _select(*prepare(x, models, check_components(n_components), options))


@takes_options(
    without=(
        "criterion",
        "family",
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
    models: str | Iterable[str] = STUDY_MODELS,
    tie_tol: float = 0.01,
    options: Options,
) -> Study:
    """Run the four regimes from the same starts, and count how often each is best or degenerate.

    A regime is best on a start if its log-likelihood is within `tie_tol` of the best of the four.
    The other options are those of `fit`, which repeats any run: start i of a study is start i of
    `fit` with the same `init`, `n_starts`, `seed` and `bounds`, and that regime as its `schedule`.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.crabs()
    >>> len(rg.convergence_study(x, [2, 3], models="VI", n_starts=10, scale=True).runs)
    80
    """
    if not is_number(tie_tol) or tie_tol < 0:
        raise ValueError(f"tie_tol must be a number of at least 0, not {tie_tol!r}.")
    if isinstance(options.bounds, Ratio):
        raise ValueError("bounds: Ratio takes no schedule, so a study cannot use it. Give a pair.")
    problem, grid = prepare(x, models, check_components(n_components), options)
    if not problem.data.p:
        raise ValueError("A study compares bounds on covariances, and x has no numbers.")
    for g in grid.components:
        if obstacle := problem.obstacle(g):
            raise ValueError(obstacle)
    candidates = enter(problem, grid.cells)
    with open_search(candidates, repeats=4) as search:
        if options.bounds == "cv":
            cross_validate(search, candidates)
        runs = join([_study_columns(*each) for each in study(search, candidates)])
    history = History(runs.pop("trace"), problem.data.offset)
    order = "model", "n_components", "regime", "start", "loglik", "n_iter", "status"
    return Study(pd.DataFrame(runs, columns=order), history, float(tie_tol))


def _study_columns(candidate: Candidate, runs: Runs) -> dict[str, np.ndarray]:
    return {
        "model": np.full(len(runs), cell_of(candidate)[0].name),
        "n_components": np.full(len(runs), candidate.g),
        "regime": np.resize(REGIMES, len(runs)),
        "start": runs.arrays.number,
        "loglik": np.where(runs.loglik > -np.inf, runs.loglik, np.nan),
        "n_iter": runs.state.n_iter.astype(int),
        "status": STATUS_NAMES[runs.state.status],
        "trace": runs.arrays.traces,
    }


def find_fits(problem: Problem, grid: Grid) -> list[Candidate]:
    transforms, cells = problem.options.transform, grid.possible(problem).cells
    plain, found = enter(problem, cells), []
    with open_search(plain) as search:
        if None in transforms:
            found += fit_all(search, plain)
        if "power" in transforms:
            found += fit_with_powers(search, problem, cells)
    return found


def _select(problem: Problem, grid: Grid) -> Selection:
    found = find_fits(problem, grid)
    selection = Selection(gather_results(problem, grid, found), problem.options.criterion)
    cautions.about_winner(selection, found)
    return selection
