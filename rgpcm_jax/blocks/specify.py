"""Build the blocks for a table: Gaussian first, then one per distribution, then categorical."""

from dataclasses import replace
from functools import cache

import numpy as np

from rgpcm_jax.blocks.categorical.block import LEAST_WIDTH, Categorical
from rgpcm_jax.blocks.distribution.block import DistributionBlock
from rgpcm_jax.blocks.distribution.trial import tried
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.span import Span
from rgpcm_jax.data.categories import Categories
from rgpcm_jax.data.options import Parameters
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.data.ties import Ties
from rgpcm_jax.engine.block import Block, Context, Cost, Specification
from rgpcm_jax.engine.plans import is_small
from rgpcm_jax.kernels.gaussian.types import WIDTHS
from rgpcm_jax.kernels.models import NO_NUMBERS, Model

# The standard programs have room for these numbers of Gaussian columns, and of levels.
STANDARD_COLUMNS = WIDTHS
STANDARD_LEVELS = (LEAST_WIDTH, 2 * LEAST_WIDTH, 4 * LEAST_WIDTH)
ABSENT = Gaussian(NO_NUMBERS, "gaussian", 0)


def specify(problem: Problem, forms: list[tuple[Model, str]]) -> list[Specification]:
    """Specify a mixture for each pair of model and family."""
    options = problem.options
    categories = problem.matrix.categories
    others: list[Block] = [*distribution_blocks(categories, problem.data.n_categorical)]
    if count := problem.data.n_categorical:
        others.append(Categorical(level_counts(categories, count)).with_options(options))

    def one(gaussian: Gaussian) -> Specification:
        blocks = (gaussian, *others) if gaussian.p else tuple(others)
        start_key = gaussian.running_model.diagonal, gaussian.span
        return Specification(blocks, options.noise, "weights" in options.fixed, start_key)

    return list(map(one, gaussians_for(problem, forms)))


def with_distributions_checked(problem: Problem) -> Problem:
    categories = problem.matrix.categories
    codes = problem.matrix.codes
    if categories is None or codes is None or not categories.assignments:
        return problem
    rows = np.flatnonzero(problem.data.frequencies())
    found = []
    for block in distribution_blocks(categories, problem.data.n_categorical):
        names = list(map(categories.label, block.assignment.columns))
        cells = block(codes[rows].T).T
        found.append(tried(block.assignment, cells, rows, names, problem.data.dtype))
    categories = replace(categories, assignments=tuple(found))
    return replace(problem, matrix=problem.matrix._replace(categories=categories))


def gaussian_of(spec: Specification) -> Gaussian:
    """Return the Gaussian block, or an empty one if there are no numeric columns."""
    return spec.blocks[0] if isinstance(spec.blocks[0], Gaussian) else ABSENT


def level_counts(categories: Categories | None, count: int) -> tuple[int, ...]:
    """Count the levels of the caller's categorical columns, then of the hurdle indicators."""
    sizes = categories.sizes if categories else ()
    return sizes + (2,) * (count - len(sizes))


def distribution_blocks(categories: Categories | None, n_after: int) -> list[DistributionBlock]:
    columns = [*categories.assigned] if categories else []
    return [
        DistributionBlock(own, n_after + len(columns) - columns.index(own.columns[0]))
        for own in (categories.assignments if categories else ())
    ]


def gaussians_for(problem: Problem, forms: list[tuple[Model, str]]) -> list[Gaussian]:
    """Build a Gaussian block for each pair of model and family."""
    options = problem.options
    p = problem.data.p
    variances = problem.variances if problem.data.max_missing else None
    # For a few runs, one program for any number of missing cells is better than a quicker one.
    few = problem.approximate and problem.data.max_missing and is_small(problem.data)
    ties = Ties.none(p) if few and not problem.ties else problem.ties

    @cache
    def span() -> Span:
        return Span(np.zeros(p), np.linalg.qr(problem.sample.values.T)[0])

    @cache
    def one(model: Model, family: str) -> Gaussian:
        within = span() if fits_in_span(problem, model, family) else None
        block = Gaussian(model, family, p, variances=variances, span=within, ties=ties)
        return replace(block, size=problem.units.size).with_options(options)

    return [one(*form) for form in forms]


def can_choose_columns(problem: Problem, models: list[Model]) -> bool:
    """True if some block can let a column be the same in every component."""
    blocks = gaussians_for(problem, [(model, "gaussian") for model in models if model.diagonal])
    return problem.data.n_categorical > 0 or any(block.chooses for block in blocks)


def gaussian_cost(problem: Problem, model: Model, family: str) -> tuple[Cost, int]:
    """Estimate the cost of the Gaussian block, and give the number of columns that it works in."""
    data = problem.data
    p = data.n if fits_in_span(problem, model, family) else data.p
    return Gaussian(model, family, p).implement(Context(data.max_missing)).cost, p


def fits_in_span(problem: Problem, model: Model, family: str) -> bool:
    data = problem.data
    options = problem.options
    bounds = problem.options.bounds
    if data.p <= max(data.n, WIDTHS[-1]) or data.max_missing or options.noise or problem.ties:
        return False
    floored = bounds[0] > 0 if isinstance(bounds, tuple) else bounds in ("auto", "cv")
    free = not (options.fixed or isinstance(options.init, Parameters))
    return floored and free and family == "gaussian" and model.closed_form and not model.diagonal
