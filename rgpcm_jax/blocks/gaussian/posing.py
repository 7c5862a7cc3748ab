"""The block for a problem's columns."""

from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.models import Model
from rgpcm_jax.blocks.gaussian.padding import WIDTHS
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.constraints import Parameters
from rgpcm_jax.em.block import Specification
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.pose import Problem


def specify(problem: Problem, forms: list[tuple[Model, str]]) -> list[Specification]:
    """A mixture for each model and family."""
    options, p = problem.options, problem.data.p

    @cache
    def span() -> Span:
        return Span(np.zeros(p), np.linalg.qr(problem.sample.values.T)[0])

    @cache
    def one(model: Model, family: str) -> Specification:
        within = span() if fits_in_span(problem, model, family) else None
        block = Gaussian(
            model, family, p, variances=problem.variances, span=within, ties=problem.ties
        )
        return Specification((block.under(options),), options.noise, "weights" in options.fixed)

    return [one(*form) for form in forms]


def fits_in_span(problem: Problem, model: Model, family: str) -> bool:
    data, options, bounds = problem.data, problem.options, problem.options.bounds
    if data.p <= max(data.n, WIDTHS[-1]) or data.n_gaps or options.noise or problem.ties:
        return False
    floored = bounds[0] > 0 if isinstance(bounds, tuple) else bounds in ("auto", "cv")
    free = not (options.fixed or isinstance(options.init, Parameters))
    return floored and free and family == "gaussian" and model.closed_form and not model.diagonal


def for_refits(fitted: FittedGaussian, options: Options) -> FittedGaussian:
    """In all its columns, and under the options that a record does not hold."""
    return replace(cast(Gaussian, fitted.block), span=None).under(options).fitted(fitted.in_full)


def gaussian_of(spec: Specification) -> Gaussian:
    return cast(Gaussian, spec.blocks[0])
