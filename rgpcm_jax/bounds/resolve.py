"""Turn the `bounds` option into two numbers for each number of components, in working units."""

from rgpcm_jax.bounds.auto import AutoBounds
from rgpcm_jax.bounds.spectrum import sample_bounds
from rgpcm_jax.constraints import Pair, Ratio
from rgpcm_jax.problem.pose import Problem


def resolve_bounds(problem: Problem, components: list[int]) -> dict[int, Pair]:
    """Cross-validation, which is a search, begins from the automatic ones."""
    bounds, area = problem.options.bounds, problem.size**2
    if isinstance(bounds, Ratio):
        return dict.fromkeys(components, (0.0, float(bounds.c)))
    if isinstance(bounds, tuple):
        return dict.fromkeys(components, (bounds[0] / area, bounds[1] / area))
    if bounds == "sample":
        return dict.fromkeys(components, sample_bounds(problem))
    return AutoBounds(problem).pairs(components)
