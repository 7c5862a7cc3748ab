"""Turn the `bounds` option into two numbers for each cell."""

import pandas as pd

from rgpcm_jax.constraints import Ratio
from rgpcm_jax.errors import warn
from rgpcm_jax.fitting.bounds.auto import AutoBounds
from rgpcm_jax.fitting.bounds.cross_validation import cross_validate
from rgpcm_jax.fitting.bounds.spectrum import sample_bounds, singularity
from rgpcm_jax.fitting.problem import Problem
from rgpcm_jax.fitting.progress import Progress
from rgpcm_jax.fitting.starts.source import Starts
from rgpcm_jax.fitting.waves import Cell, Pair


def resolve_bounds(
    problem: Problem, starts: Starts, cells: list[Cell], progress: Progress
) -> tuple[dict[Cell, Pair], dict[Cell, pd.DataFrame]]:
    """The bounds in working units, and the tables of a cross-validation if there was one."""
    bounds = problem.options.bounds
    if isinstance(bounds, Ratio):
        return dict.fromkeys(cells, (0.0, float(bounds.c))), {}
    if isinstance(bounds, tuple):
        return dict.fromkeys(cells, (bounds[0] / problem.size**2, bounds[1] / problem.size**2)), {}
    if bounds == "sample":
        return dict.fromkeys(cells, sample_bounds(problem)), {}
    if cause := singularity(problem):
        warn(
            f"The covariance of x is singular, because {cause}. The floor of the bounds stands in "
            "for the missing spread, so the likelihood depends on it. Consider fewer columns."
        )
    if bounds == "cv":
        return cross_validate(problem, starts, cells, progress)
    pairs = AutoBounds(problem).pairs(sorted({cell.g for cell in cells}))
    return {cell: pairs[cell.g] for cell in cells}, {}
