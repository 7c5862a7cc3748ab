"""The blocks for a table's columns: Gaussian, then those of each distribution, then categorical."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rgpcm_jax.blocks.categorical.block import Categorical, open_categorical
from rgpcm_jax.blocks.distribution.block import DistributionBlock, open_distribution
from rgpcm_jax.blocks.distribution.trial import tried
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.models import NO_NUMBERS, Model
from rgpcm_jax.blocks.gaussian.posing import gaussians_for
from rgpcm_jax.em.block import Block, Fitted, Specification
from rgpcm_jax.problem.categories import Categories
from rgpcm_jax.problem.pose import Problem

ABSENT = Gaussian(NO_NUMBERS, "gaussian", 0)


def specify(problem: Problem, forms: list[tuple[Model, str]]) -> list[Specification]:
    """A mixture for each model and family."""
    options, categories = problem.options, problem.matrix.categories
    others: list[Block] = [*_distribution_blocks(categories, problem.data.n_categorical)]
    if count := problem.data.n_categorical:
        others.append(Categorical(_sizes(categories, count)).under(options))
    return [
        Specification((*[own] * bool(own.p), *others), options.noise, "weights" in options.fixed)
        for own in gaussians_for(problem, forms)
    ]


def open_others(categories: Categories | None, members: Mapping[str, Any]) -> list[Fitted]:
    """The blocks of a saved model that are not Gaussian."""
    count = members.get("n_hurdles", 0) + (len(categories.sizes) if categories else 0)
    found: list[Fitted] = [
        open_distribution(b, members) for b in _distribution_blocks(categories, count)
    ]
    if count:
        found.append(open_categorical(members["probabilities"], _sizes(categories, count)))
    return found


def with_distributions_tried(problem: Problem) -> Problem:
    categories, codes = problem.matrix.categories, problem.matrix.codes
    if categories is None or codes is None or not categories.assignments:
        return problem
    rows, found = np.flatnonzero(problem.data.frequencies()), []
    for block in _distribution_blocks(categories, problem.data.n_categorical):
        names = list(map(categories.label, block.assignment.columns))
        found.append(tried(block.assignment, block(codes[rows].T).T, rows, names))
    categories = replace(categories, assignments=tuple(found))
    return replace(problem, matrix=problem.matrix._replace(categories=categories))


def gaussian_of(spec: Specification) -> Gaussian:
    """Where there are no numbers, one of no columns."""
    return spec.blocks[0] if isinstance(spec.blocks[0], Gaussian) else ABSENT


def _sizes(categories: Categories | None, count: int) -> tuple[int, ...]:
    """Of the caller's categorical columns, and then of those that mark the hurdles."""
    sizes = categories.sizes if categories else ()
    return sizes + (2,) * (count - len(sizes))


def _distribution_blocks(categories: Categories | None, n_after: int) -> list[DistributionBlock]:
    columns = [*categories.assigned] if categories else []
    return [
        DistributionBlock(own, n_after + len(columns) - columns.index(own.columns[0]))
        for own in (categories.assignments if categories else ())
    ]
