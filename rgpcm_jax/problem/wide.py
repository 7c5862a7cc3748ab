"""Pose a wide table's problem on its leading axes."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.constraints import Parameters
from rgpcm_jax.engine.data import join, row_blocks, take
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.matrix import Matrix
from rgpcm_jax.problem.pose import Problem, Source, pose
from rgpcm_jax.problem.projection import Projected, Projection, leading_axes
from rgpcm_jax.problem.sample import SUBSAMPLE_ROWS, some_rows
from rgpcm_jax.problem.units import Units


def obstacle_to_axes(options: Options) -> str | None:
    """An option that speaks of single columns, which the axes mix."""
    kinds, init = options.kinds, options.init
    if {"ordinal", "censored"} & set(kinds.values() if isinstance(kinds, dict) else [kinds]):
        return "ordinal or censored columns in kinds"
    if isinstance(init, Parameters) and not (init.means is None and init.covariances is None):
        return "means or covariances in init"
    return "transform='power'" if "power" in options.transform else None


def pose_columns(matrix: Matrix, options: Options) -> Problem:
    """The checks and units of the columns themselves."""
    if obstacle := obstacle_to_axes(options):
        raise ValueError(f"n_axes mixes the columns, so it cannot take {obstacle}. Leave one out.")
    if not matrix.values.shape[1]:
        raise ValueError("n_axes needs columns of numbers, and x has none. Leave it out.")
    return pose(matrix, replace(options, kinds=None, noise=False))


def on_axes(wide: Problem, options: Options) -> Problem:
    data, units, columns = wide.data, wide.units, wide.columns
    observed = (columns.sd > 0) * columns.observed / data.total_weight
    axes = leading_axes(data, observed, options.n_axes).moved(np.asarray(units.zero), units.size)
    if isinstance(options.bounds, tuple):
        axes = replace(axes, rest=float(np.clip(axes.rest, *options.bounds)))
    scores, log_rest = project(axes, units, data.x)
    weights = data.frequencies()
    source = Source(axes, units, wide.matrix.columns, float(weights @ np.nan_to_num(log_rest)))
    weighing = "sample_weight" if options.survey_weight is None else "survey_weight"
    options = replace(options, scale=False, kinds=None, **{weighing: data.weights})  # type: ignore[arg-type]
    return replace(
        pose(wide.matrix._replace(values=scores, columns=axes.names), options), source=source
    )


def project(axes: Projection, units: Units, x: np.ndarray) -> Projected:
    """Rows in the original units, a block at a time."""
    blocks = row_blocks(len(x), x.shape[1] + len(axes.variances) ** 2)
    return join([axes.project(units.to_fitted(x[rows])) for rows in blocks])


def thinned(problem: Problem) -> Problem:
    """On some of the rows, if they are many. Each keeps its weight."""
    data, options = problem.data, problem.options
    if data.n <= 2 * SUBSAMPLE_ROWS or data.known is not None:
        return problem
    rows = some_rows(data)
    x, codes, weights = take((data.x, data.codes, data.weights), rows)
    weighing = "sample_weight" if options.survey_weight is None else "survey_weight"
    options = replace(options, known_labels=None, **{weighing: weights})  # type: ignore[arg-type]
    some = pose(problem.matrix._replace(values=x, codes=codes), options)
    return replace(some, source=problem.source, rough=problem.rough)
