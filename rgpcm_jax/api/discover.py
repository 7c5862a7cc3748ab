"""`discover`: find the clusters with no choices to make."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.api import choosing
from rgpcm_jax.api.assemble import Results
from rgpcm_jax.api.calls import prepare, read_carefully
from rgpcm_jax.api.fit_warnings import warn_about_best
from rgpcm_jax.api.known import search_with_classes
from rgpcm_jax.arrays import stream
from rgpcm_jax.data.checks import components_to_try, takes_options
from rgpcm_jax.data.columns import NOTHING_VARIES
from rgpcm_jax.data.imputation import imputed
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.options import DEFAULTS, Options
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.sample import SUBSAMPLE_ROWS, as_points
from rgpcm_jax.data.weights import observations
from rgpcm_jax.data.wide import WIDE_COLUMNS, why_not_projected
from rgpcm_jax.errors import InputError
from rgpcm_jax.inference import valleys
from rgpcm_jax.inference.population import RealRows
from rgpcm_jax.inference.rule import choose, contest_of
from rgpcm_jax.kernels.arguments import FAMILIES
from rgpcm_jax.kernels.models import RGPCM
from rgpcm_jax.results.discovery import Discovery
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.search import discover as stages
from rgpcm_jax.search.candidates import Grid
from rgpcm_jax.search.race import runner_for
from rgpcm_jax.search.search import finish
from rgpcm_jax.search.standings import Standings

OFFERED = (
    *("sample_weight", "survey_weight", "kinds", "choose_columns", "known_labels", "missing"),
    *("n_axes", "seed", "dtype", "devices", "progress"),
)


@takes_options(
    without=tuple(name for name in DEFAULTS if name not in OFFERED),
    choose_columns=None,
    **choosing.CAREFUL,
)
def discover(
    x: ArrayLike, n_components: int | Iterable[int] | None = None, *, options: Options
) -> Discovery:
    """Find the clusters, with no choices to make.

    This standardises the columns, compares Gaussian models by successive halving, and tries power
    transforms and t components on the leading models. Of the best fits by ICL, it takes the one
    whose clusters agree best with those of the others. With ratings or categories, it then checks
    whether fewer clusters, or one population, would do if the columns were correlated. A close call
    is settled by simulation. Components with no valley between them are joined into one cluster,
    unless a single number is given. Later releases may improve this rule.

    It reads the table as `select` does, and ranks a table of categories alone by BIC. If any column
    is categorical, the relevant columns are selected. Numeric columns with two values are fitted as
    categories, and keep their place in `means`. Words on a common scale, such as "Strongly agree",
    are read as ratings. More than 50 numeric columns are projected on their leading principal axes.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The numbers of clusters to try. A single number fixes it. By default they
            are 1 to 9, and then more for as long as more fit better.
        {options}

    Returns:
        A `Selection`, which also has `stability` and `p_value`.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.simulate_heavy_tails()
    >>> found = rg.discover(x, range(1, 5))
    >>> found.best.n_components, found.best.family
    (2, 't')
    """
    components = components_to_try(n_components)
    options = replace(options, family=FAMILIES, criterion=choosing.CAREFUL["criterion"], scale=True)
    matrix, options = read_carefully(x, options)
    return search_with_classes(
        lambda table, sizes: _search(*_prepare(table, sizes, options)), matrix, components
    )


def _search(problem: Problem, grid: Grid) -> Discovery:
    filled, rows = imputed(problem)
    possible = grid.possible(problem)
    candidates = stages.first_candidates(filled, possible)
    with runner_for(candidates, stages.SHORT) as runner:
        standings, tried = stages.explore_forms(runner, Standings.of(candidates), possible)
        contest = contest_of(standings, tried)
        standings = finish(runner, standings, contest.leaders)
        verdict = choose(standings, contest, RealRows(problem, rows))
        # With ratings, users expect to see the best model of independent items, even if it loses.
        classes = stages.best_diagonal_split(standings, tried) if problem.ties else []
        chosen = [*verdict.split, *verdict.single]
        chosen = chosen if verdict.several else [*verdict.single, *classes, *verdict.split]
        fitted = tried
        if filled is not problem and chosen:
            standings, fitted = stages.on_real_rows(
                runner, standings, problem, filled.units, chosen, tried
            )
            chosen[0] = fitted[0]
    results = Results(standings, fitted)
    every = np.arange(len(fitted))
    finalists = list(map(standings.candidates.key, chosen[:1] if verdict.several else chosen))
    join = partial(_joined, filled, rows) if len(grid.components) > 1 else lambda fit: fit
    fits = results.fits(problem, grid, every)
    discovery = Discovery(fits, finalists, verdict, problem.options.criterion, join)
    warn_about_best(discovery, results, every, standings, set(standings.candidates.g[tried]))
    return discovery


def _joined(filled: Problem, real_rows: np.ndarray, fit: Fit) -> Fit:
    """Join the clusters between which the imputed rows show no valley."""
    data = filled.data
    if fit.n_components == 1 or not data.p:
        return fit
    rng = stream(filled.options.seed, "valleys")
    rows = observations(filled.matrix, data.weights, SUBSAMPLE_ROWS, rng)
    numbers = fit._record.projected.units.transformed(data.x[rows])
    points = as_points(np.hstack([numbers, data.cells(rows)[:, data.p :]]), data.n_categorical)
    groups = valleys.joined(points, fit.labels[real_rows[rows]], fit.n_components, fit._n_known)
    if len(groups) == fit.n_components:
        return fit
    if not fit._n_known:
        groups.sort(key=lambda group: -fit.weights[group].sum())
    joined = fit.merge(groups)
    joined.classes = fit.classes
    return joined


def _prepare(
    matrix: Matrix, components: list[int] | None, options: Options
) -> tuple[Problem, Grid]:
    """Choose the options that suit the kinds of column, and preprocess the data."""
    wide = matrix.values.shape[1] > WIDE_COLUMNS and not why_not_projected(matrix, options)
    if not (wide or options.n_axes):
        options = replace(options, transform=(None, "power"))
    problem, grid = prepare(matrix, RGPCM, components, options, wide=wide)
    if not (problem.columns.sd.any() or problem.data.codes is not None or problem.source):
        raise InputError(NOTHING_VARIES)
    if options.choose_columns is None:
        problem = problem.with_options(choose_columns=problem.data.n_categorical > 0)
    return replace(problem, approximate=True), grid
