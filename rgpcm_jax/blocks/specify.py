"""The blocks for a problem's columns: the numbers first, and then the categories."""

from rgpcm_jax.blocks.categorical.block import Categorical
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.blocks.gaussian.models import NO_NUMBERS, Model
from rgpcm_jax.blocks.gaussian.posing import gaussians_for
from rgpcm_jax.em.block import Block, Specification
from rgpcm_jax.problem.pose import Problem

ABSENT = Gaussian(NO_NUMBERS, "gaussian", 0)


def specify(problem: Problem, forms: list[tuple[Model, str]]) -> list[Specification]:
    """A mixture for each model and family."""
    return [beside_categories(problem, gaussian) for gaussian in gaussians_for(problem, forms)]


def beside_categories(problem: Problem, gaussian: Gaussian) -> Specification:
    options, categories = problem.options, problem.matrix.categories
    blocks: list[Block] = [gaussian] if gaussian.p else []
    if categories is not None:
        blocks.append(Categorical(categories.sizes).under(options))
    return Specification(tuple(blocks), options.noise, "weights" in options.fixed)


def gaussian_of(spec: Specification) -> Gaussian:
    """Where there are no numbers, one of no columns."""
    return spec.blocks[0] if isinstance(spec.blocks[0], Gaussian) else ABSENT
