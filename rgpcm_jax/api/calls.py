"""`fit` and `select`, and the reading and checks with which every public call begins."""

import zlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rgpcm_jax.api import choosing
from rgpcm_jax.api.assemble import Results
from rgpcm_jax.api.data_warnings import warn_about_data
from rgpcm_jax.api.fit_warnings import warn_about_best
from rgpcm_jax.api.from_fit import start_from_fit
from rgpcm_jax.api.known import search_with_classes
from rgpcm_jax.blocks.given import from_params
from rgpcm_jax.blocks.specify import can_choose_columns, with_distributions_checked
from rgpcm_jax.data.borrowing import kept
from rgpcm_jax.data.checks import components_to_try, several, takes_options
from rgpcm_jax.data.classes import read_known
from rgpcm_jax.data.columns import needs_care, read_columns
from rgpcm_jax.data.matrix import Matrix, as_frame, as_matrix, only_numbers
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.problem import Problem, preprocess
from rgpcm_jax.data.suspects import class_columns
from rgpcm_jax.data.variables import check_index
from rgpcm_jax.data.weights import given_weights
from rgpcm_jax.data.wide import preprocess_columns, projected
from rgpcm_jax.errors import MOST_COMPONENTS, InputError, spelled, warn, whole_number
from rgpcm_jax.kernels.models import RGPCM, Model, find_models
from rgpcm_jax.kernels.params import AnyParams
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.kernels.traced import traceable
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.search.candidates import Grid, check_memory
from rgpcm_jax.search.growth import first_components
from rgpcm_jax.search.select import search_grid
from rgpcm_jax.tables.frames import Written, as_written


@takes_options(without=("criterion",))
def fit(x: ArrayLike, n_components: int, *, model: str | Model = "VV", options: Options) -> Fit:
    """Fit one mixture from many starts, and return the best fit.

    With `scale=True` or a transform, the bounds are those of the standardised columns. Results
    are in the original units. Numbers are taken as they are, unless `kinds` says otherwise.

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
        raise InputError("fit takes one family and one transform. To compare several, use select.")
    components = [whole_number(n_components, "n_components", most=MOST_COMPONENTS)]
    return select_on(*prepare(x, [model], components, options, "model")).best


@takes_options(**choosing.CAREFUL)
def select(
    x: ArrayLike,
    n_components: int | Iterable[int] | None = None,
    *,
    models: str | Model | Iterable[str | Model] = RGPCM,
    options: Options,
) -> Selection:
    """Fit every model with every number of components, and choose by a criterion.

    It standardises the columns, infers their kinds, leaves out IDs and derived columns, fits
    through missing cells, and passes over any fit with a cluster of under five rows. Given one
    model and one number of components, or your own starts, it has the defaults of `fit` instead.
    A candidate that fails from every start is marked in the table.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The numbers of components to try. By default they are 1 to 9, and then more
            for as long as more fit better.
        models: The covariance structures to try: `RGPCM`, `GPCM`, or names and `Model`s.
        {options}

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> rg.select(x, range(1, 5), models=["VI", "VE"]).best.model
    'VE'
    """
    components = components_to_try(n_components)
    return select_from(x, several(models, "models"), components, options)


def select_from(
    x: object, models: list, components: list[int] | None, options: Options
) -> Selection:
    if not choosing.chooses(models, components, options.init):
        return select_on(*prepare_selection(x, models, components, options))
    matrix, options = read_carefully(x, options)

    def search(table: Matrix, sizes: list[int] | None) -> Selection:
        problem, grid = prepare(table, models, sizes, options)
        return select_on(problem, grid._replace(chooses=True))

    return search_with_classes(search, matrix, components)


def prepare_selection(
    x: object, models: list, components: list[int] | None, options: Options
) -> tuple[Problem, Grid]:
    if not choosing.chooses(models, components, options.init):
        return prepare(x, models, components, choosing.as_named(options))
    matrix, options = read_carefully(x, options)
    problem, grid = prepare(matrix, models, components, options)
    return problem, grid._replace(chooses=True)


def read_carefully(x: object, options: Options) -> tuple[Matrix, Options]:
    """Read a table for a call that chooses, and settle that call's defaults."""
    options = choosing.before_reading(options)
    matrix = read_input(x, options, careful=True)
    for message in class_columns(matrix):
        warn(message)
    return matrix, choosing.after_reading(options, matrix)


def select_on(problem: Problem, grid: Grid) -> Selection:
    standings, ids = search_grid(problem, grid)
    results = Results(standings, ids)
    every = np.arange(len(ids))
    selection = Selection(results.fits(problem, grid, every), problem.options.criterion)
    warn_about_best(selection, results, every, standings, set(results.candidates.g))
    return selection


def read_input(x: object, options: Options, careful: bool = False) -> Matrix:
    """Turn the caller's table, with its kinds, weights and known labels, into checked arrays."""
    x = as_frame(x)
    index = x.index if isinstance(x, pd.DataFrame) else None
    x, kinds, reading = as_written(x, options.kinds) if careful else Written(x, options.kinds)
    options = replace(options, kinds=kinds)
    matrix = as_matrix(x)._replace(kinds=kinds) if only_numbers(x, kinds) else None
    if matrix is None or (careful and needs_care(matrix, options)):
        matrix = read_columns(x, options, careful)
    n = len(matrix.values)
    if options.known_labels is not None:
        check_index(options.known_labels, "known_labels", index)
        known, classes = read_known(options.known_labels, n)
        matrix = matrix._replace(known=known, classes=classes)
    check_index(options.sample_weight, "sample_weight", index)
    check_index(options.survey_weight, "survey_weight", index)
    return matrix._replace(
        index=index,
        reading=reading,
        weights=given_weights(options, n),
        surveyed=options.survey_weight is not None,
    )


def prepare(
    x: object,
    models: object,
    components: list[int] | None,
    options: Options,
    argument: str = "models",
    wide: bool = False,
) -> tuple[Problem, Grid]:
    """Check and preprocess the input. `wide` uses the principal axes even without `n_axes`."""
    grows = components is None
    matrix = x if isinstance(x, Matrix) else read_input(x, options)
    components = components or first_components(matrix)
    resolved = find_models(several(models, argument), matrix.values.shape[1], argument)
    resolved = [model if model.built_in else traceable(model) for model in resolved]
    if not matrix.values.shape[1]:
        options = _without_numbers(options, matrix)
    grid = Grid(resolved, components, options.family, grows)
    refused = [model.name for model in grid.models if not model.closed_form]
    if refused and isinstance(options.bounds, Ratio):
        raise InputError(
            f"bounds: Ratio does not support {', '.join(refused)}. "
            "Use the eight models of RGPCM, or bounds=(lower, upper)."
        )
    values, borrowed = kept(matrix.values)
    matrix = matrix._replace(values=values, borrowed=borrowed)
    if wide or options.n_axes:
        columns = preprocess_columns(matrix, options, keep_shared_unit=wide)
        problem = projected(columns, options, max(components))
    else:
        columns = problem = preprocess(matrix, options)
    unprojected = problem is columns
    problem = with_distributions_checked(problem)
    check_memory(problem, grid)
    if options.choose_columns and not can_choose_columns(problem, resolved):
        raise InputError(
            f"{spelled('choose_columns')} has nothing to choose from. It needs categorical "
            "columns, or numeric ones under the model EI or VI, with no Ratio and no fixed means "
            "or covariances."
        )
    init = options.init
    seed = options.seed
    if isinstance(init, Fit) and len(components) == 1:
        # With an unchanged seed, the minibatches would repeat those of the earlier fit.
        seed += zlib.crc32(init.weights.tobytes()) if options.batch_size else 0
        problem = problem.with_options(
            init=start_from_fit(init, problem, components[0], x), seed=seed
        )
    if isinstance(init, AnyParams) and len(components) == 1:
        problem = problem.with_options(init=from_params(init, problem, components[0]))
    grid.possible(problem)
    warn_about_data(columns, unprojected)
    return problem, grid


def _without_numbers(options: Options, matrix: Matrix) -> Options:
    """Reset the options for numeric columns. Without bounds, categories have no prior."""
    if set(options.fixed) - {"weights"}:
        raise InputError("fixed means or covariances need numeric columns in x. Leave out fixed.")
    unbounded = matrix.only_categories or options.bounds == (0, np.inf)
    bounds = (0.0, np.inf) if unbounded else "auto"
    schedule = options.schedule if options.has_posterior else None
    return replace(
        options, family=("gaussian",), transform=(None,), bounds=bounds, schedule=schedule
    )
