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
    others: list[Block] = [*_distribution_blocks(categories)] if categories else []
    if categories and categories.sizes:
        others.append(Categorical(categories.sizes).under(options))
    return [
        Specification((*[own] * bool(own.p), *others), options.noise, "weights" in options.fixed)
        for own in gaussians_for(problem, forms)
    ]


def open_others(categories: Categories, members: Mapping[str, Any]) -> list[Fitted]:
    """The blocks of a saved model that are not Gaussian."""
    found: list[Fitted] = [open_distribution(b, members) for b in _distribution_blocks(categories)]
    if categories.sizes:
        found.append(open_categorical(members["probabilities"], categories.sizes))
    return found


def with_distributions_tried(problem: Problem) -> Problem:
    categories, codes = problem.matrix.categories, problem.matrix.codes
    if categories is None or codes is None or not categories.assignments:
        return problem
    rows, found = np.flatnonzero(problem.data.frequencies()), []
    for block in _distribution_blocks(categories):
        names = list(map(categories.label, block.assignment.columns))
        found.append(tried(block.assignment, block(codes[rows].T).T, rows, names))
    categories = replace(categories, assignments=tuple(found))
    return replace(problem, matrix=problem.matrix._replace(categories=categories))


def gaussian_of(spec: Specification) -> Gaussian:
    """Where there are no numbers, one of no columns."""
    return spec.blocks[0] if isinstance(spec.blocks[0], Gaussian) else ABSENT


def _distribution_blocks(categories: Categories) -> list[DistributionBlock]:
    used = categories.used
    return [
        DistributionBlock(own, len(used) - used.index(own.columns[0]))
        for own in categories.assignments
    ]
