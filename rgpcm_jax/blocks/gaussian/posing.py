"""The block for a problem's columns."""

from dataclasses import replace
from functools import cache

import numpy as np

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.models import Model
from rgpcm_jax.blocks.gaussian.padding import WIDTHS
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.constraints import Parameters
from rgpcm_jax.engine.plans import is_small
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.ties import Ties


def gaussians_for(problem: Problem, forms: list[tuple[Model, str]]) -> list[Gaussian]:
    """One for each model and family."""
    options, p = problem.options, problem.data.p
    variances = problem.variances if problem.data.n_gaps else None
    # For a few runs, one program for any number of missing cells is better than a quicker one.
    few = problem.rough and problem.data.n_gaps and is_small(problem.data)
    ties = Ties.none(p) if few and not problem.ties else problem.ties

    @cache
    def span() -> Span:
        return Span(np.zeros(p), np.linalg.qr(problem.sample.values.T)[0])

    @cache
    def one(model: Model, family: str) -> Gaussian:
        within = span() if fits_in_span(problem, model, family) else None
        block = Gaussian(model, family, p, variances=variances, span=within, ties=ties)
        return replace(block, size=problem.units.size).under(options)

    return [one(*form) for form in forms]


def fits_in_span(problem: Problem, model: Model, family: str) -> bool:
    data, options, bounds = problem.data, problem.options, problem.options.bounds
    if data.p <= max(data.n, WIDTHS[-1]) or data.n_gaps or options.noise or problem.ties:
        return False
    floored = bounds[0] > 0 if isinstance(bounds, tuple) else bounds in ("auto", "cv")
    free = not (options.fixed or isinstance(options.init, Parameters))
    return floored and free and family == "gaussian" and model.closed_form and not model.diagonal
