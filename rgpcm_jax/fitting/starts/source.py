"""Resolve the `init` option."""

from typing import Any

from rgpcm_jax.fitting.options import DEFAULT_STARTS, choice
from rgpcm_jax.fitting.problem import Problem
from rgpcm_jax.fitting.starts.generated import KINDS, Generated
from rgpcm_jax.fitting.starts.given import Given

Starts = Generated | Given


def resolve_starts(problem: Problem, init: Any, components: list[int]) -> Starts:
    options, known = problem.options, problem.data.known
    if not isinstance(init, str):
        if len(components) > 1:
            raise ValueError(
                "init gives a start for one number of components, but n_components has several. "
                "Give a single n_components, or a kind of start such as 'auto'."
            )
        return Given(problem, init, components[0])
    kind = choice(init, "init", ("auto", *KINDS))
    if known is not None and problem.all_known:  # nothing is left to draw
        return Given(problem, known.clip(0), components[0])
    return Generated(problem.sample, kind, options.n_starts or DEFAULT_STARTS, options.seed)
