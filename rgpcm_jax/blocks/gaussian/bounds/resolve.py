"""Turn the `bounds` option into two numbers, in working units."""

import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.auto import AutoBounds, ceiling, fading, thinnest
from rgpcm_jax.blocks.gaussian.bounds.spectrum import sample_bounds
from rgpcm_jax.constraints import Pair, Ratio
from rgpcm_jax.problem.pose import Problem


def resolve_bounds(problem: Problem, components: list[int]) -> dict[int, Pair]:
    """For each number of components. Cross-validation begins from the automatic ones."""
    bounds = problem.options.bounds
    if not problem.data.p:
        return dict.fromkeys(components, (0.0, np.inf))
    if bounds in ("auto", "cv"):
        return AutoBounds(problem).pairs(components)
    return dict.fromkeys(
        components, sample_bounds(problem) if bounds == "sample" else _stated(problem)
    )


def bounds_of_sets(
    rule: AutoBounds, sets: np.ndarray, whitened: np.ndarray, tried: np.ndarray
) -> np.ndarray:
    """(sets, 2): the same for data sets like the problem's, given partitions of each."""
    bounds, (count, n, p) = rule.problem.options.bounds, sets.shape
    if not p:
        return np.tile([0, np.inf], (count, 1))
    if bounds == "sample":
        centred = sets - sets.mean(1, keepdims=True)
        return np.linalg.eigvalsh(centred.mT @ centred / (n - 1))[:, [0, -1]]
    if bounds != "auto":
        return np.tile(_stated(rule.problem), (count, 1))
    least = thinnest(sets, whitened, np.ones(n), tried, min(p, n - 1))[0]
    floor = np.maximum(least * fading(n, p, tried.max() + 1), rule.least_floor)
    return np.column_stack([floor, np.maximum(floor, ceiling(np.ptp(sets, axis=1)))])


def _stated(problem: Problem) -> Pair:
    bounds, convert = problem.options.bounds, problem.units.working_variances
    if isinstance(bounds, Ratio):
        return 0.0, float(bounds.c)
    assert isinstance(bounds, tuple)
    return convert(bounds[0]), convert(bounds[1])
