"""Turn the `bounds` option into two numbers, in working units."""

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.auto import Partitions, automatic
from rgpcm_jax.blocks.gaussian.bounds.spectrum import sample_bounds
from rgpcm_jax.constraints import Pair, Ratio
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import Sample


def resolve_bounds(
    problems: list[Problem], sample: Sample, components: list[int], partitions: Partitions
) -> np.ndarray:
    """(problems, components, 2). Cross-validation begins from the automatic ones."""
    if problems[0].data.p and problems[0].options.bounds in ("auto", "cv"):
        return automatic(problems, sample, components, partitions)
    return np.array([[_stated(problem)] * len(components) for problem in problems])


def _stated(problem: Problem) -> Pair:
    bounds, convert = problem.options.bounds, problem.units.working_variances
    if not problem.data.p:
        return 0.0, np.inf
    if isinstance(bounds, Ratio):
        return 0.0, float(bounds.c)
    return (
        sample_bounds(problem)
        if isinstance(bounds, str)
        else (convert(bounds[0]), convert(bounds[1]))
    )
