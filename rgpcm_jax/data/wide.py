"""Pose a wide table's problem on its leading axes."""

from dataclasses import replace

import numpy as np

from rgpcm_jax.data.constraints import Parameters
from rgpcm_jax.data.matrix import Matrix
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.problem import Problem, Source, preprocess
from rgpcm_jax.data.projection import Projected, Projection, leading_axes
from rgpcm_jax.data.units import Units
from rgpcm_jax.engine.data import join, row_blocks

# G means span G − 1 directions, so there may be an axis for each cluster, and always so many.
USUAL_AXES = 10
# Columns are taken to share a unit if none has over so many times the median spread.
ALIKE = 5


def obstacle_to_axes(options: Options) -> str | None:
    """An option that speaks of single columns, which the axes mix."""
    kinds, init = options.kinds, options.init
    if {"ordinal", "censored"} & set(kinds.values() if isinstance(kinds, dict) else [kinds]):
        return "ordinal or censored columns in kinds"
    if isinstance(init, Parameters) and not (init.means is None and init.covariances is None):
        return "means or covariances in init"
    return "transform='power'" if "power" in options.transform else None


def preprocess_columns(matrix: Matrix, options: Options, keep_shared_unit: bool) -> Problem:
    """The checks and units of the columns themselves.

    Scaling a spectrum or an image would raise its quietest columns to the level of its signal.
    """
    if obstacle := obstacle_to_axes(options):
        raise ValueError(f"n_axes mixes the columns, so it cannot take {obstacle}. Leave one out.")
    if not matrix.values.shape[1]:
        raise ValueError("n_axes needs columns of numbers, and x has none. Leave it out.")
    options = replace(options, kinds=None, noise=False)
    problem = preprocess(matrix, options)
    spreads = problem.columns.sd[problem.columns.sd > 0]
    if keep_shared_unit and spreads.size and spreads.max() <= ALIKE * np.median(spreads):
        one = np.full_like(
            problem.columns.sd, np.sqrt(np.mean((spreads / spreads.max()) ** 2)) * spreads.max()
        )
        units, data = replace(problem.units, scale=one), problem.data
        return replace(problem, units=units, data=replace(data, unit=one * units.size))
    return problem


def on_axes(wide: Problem, options: Options, g: int) -> Problem:
    """For up to `g` components."""
    data, units, columns = wide.data, wide.units, wide.columns
    observed = (columns.sd > 0) * columns.observed / data.total_weight
    axes = leading_axes(data, observed, options.n_axes, max(USUAL_AXES, g))
    axes = axes.moved(np.asarray(units.zero), units.size)
    if isinstance(options.bounds, tuple):
        axes = replace(axes, rest=float(np.clip(axes.rest, *options.bounds)))
    (scores, log_rest, squares), weights = project(axes, units, data.x), data.frequencies()
    axes = replace(axes, reach=float(squares[weights > 0].max()))
    source = Source(
        axes, units, wide.matrix.columns, float(weights @ np.nan_to_num(log_rest)), data.x
    )
    weighing = "sample_weight" if options.survey_weight is None else "survey_weight"
    options = replace(options, scale=False, kinds=None, **{weighing: data.weights})  # type: ignore[arg-type]
    return replace(
        preprocess(wide.matrix._replace(values=scores, columns=axes.names), options), source=source
    )


def project(axes: Projection, units: Units, x: np.ndarray) -> Projected:
    """Rows in the original units, a block at a time."""
    blocks = row_blocks(len(x), x.shape[1] + len(axes.variances) ** 2)
    return join([axes.project(units.to_fitted(x[rows])) for rows in blocks])
