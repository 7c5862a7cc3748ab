"""Resolve the `init` and `fixed` options into a source of starts."""

from rgpcm_jax.blocks.gaussian.given import (
    Earlier,
    FromFit,
    WithParameters,
    in_working_units,
    nearest_means,
)
from rgpcm_jax.constraints import Parameters
from rgpcm_jax.options.checks import choice
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.starts.base import Starts
from rgpcm_jax.starts.generated import KINDS, Generated
from rgpcm_jax.starts.given import Given


def resolve_starts(problem: Problem, components: list[int]) -> Starts:
    init, fixed = problem.options.init, problem.options.fixed
    given = init if isinstance(init, Parameters) else Parameters()
    has_values = any(value is not None for value in vars(given).values())
    if len(components) > 1 and (has_values or not isinstance(init, str | Parameters)):
        raise ValueError(
            "init gives a start for one number of components, but n_components has several. "
            "Give a single n_components, or a kind of start such as 'auto'."
        )
    for part in fixed:
        if part != "weights" and getattr(given, part) is None:
            raise ValueError(
                f"fixed holds the {part}, but init does not give them. "
                f"Pass init=Parameters({part}=...)."
            )
    if problem.units.power is not None and (
        given.means is not None or given.covariances is not None
    ):
        raise ValueError(
            "init gives means or covariances, which a transform would change. "
            "Leave out the transform, or start from labels."
        )
    stated = in_working_units(given, problem, components[0])
    if isinstance(init, Parameters):
        init = "auto" if stated.means is None else nearest_means(problem, stated.means)
    source = _source(problem, init, components[0])
    return WithParameters(source, stated, problem) if has_values else source


def _source(problem: Problem, init: object, g: int) -> Starts:
    options, known = problem.options, problem.data.known
    if isinstance(init, Earlier):
        return FromFit(problem, init)
    if not isinstance(init, str):
        return Given(problem, init, g)
    kind = choice(init, "init", ("auto", *KINDS))
    if known is not None and problem.all_known:  # nothing is left to draw
        return Given(problem, known.clip(0), g)
    return Generated(problem.sample, kind, options.n_starts, options.seed)
