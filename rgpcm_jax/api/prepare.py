"""From a public call's arguments to one checked problem. Nothing compiles until that is done."""

import zlib
from dataclasses import replace

import numpy as np

from rgpcm_jax.api import cautions
from rgpcm_jax.blocks.gaussian.covariances import compose
from rgpcm_jax.blocks.gaussian.given import Earlier, from_params
from rgpcm_jax.blocks.gaussian.models import find_models
from rgpcm_jax.blocks.gaussian.params import AnyParams
from rgpcm_jax.blocks.gaussian.posing import gaussians_for
from rgpcm_jax.blocks.specify import with_distributions_tried
from rgpcm_jax.constraints import Parameters, Ratio
from rgpcm_jax.engine.traced import held
from rgpcm_jax.options.checks import several
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.matrix import Matrix, count_gaps
from rgpcm_jax.problem.pose import Problem, pose
from rgpcm_jax.problem.sorting import sort_columns
from rgpcm_jax.problem.wide import on_axes, pose_columns
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.search.candidates import Grid, check_memory

# Smaller data are copied, so that the caller may change them. Larger data are only referred to.
COPY_BYTES = 2**26


def prepare(
    x: object,
    models: object,
    components: list[int],
    options: Options,
    argument: str = "models",
    wide: bool = False,
) -> tuple[Problem, Grid]:
    """A `wide` table is taken on its axes even without `n_axes`."""
    matrix, options = sort_columns(x, options) if not isinstance(x, Matrix) else (x, options)
    found = find_models(several(models, argument), matrix.values.shape[1], argument)
    found = [model if model.built_in else held(model) for model in found]
    if not matrix.values.shape[1]:
        options = _without_numbers(options)
    grid = Grid(found, components, options.family)
    refused = [model.name for model in grid.models if not model.closed_form]
    if refused and isinstance(options.bounds, Ratio):
        raise ValueError(
            f"bounds: Ratio does not support {', '.join(refused)}. "
            "Use the eight models of RGPCM, or bounds=(lower, upper)."
        )
    if matrix.values.nbytes <= COPY_BYTES:
        matrix = matrix._replace(values=np.array(matrix.values))
    if wide or options.n_axes:
        columns = pose_columns(matrix, options, keep_shared_unit=wide)
        problem = on_axes(columns, options, max(components))
    else:
        columns = problem = pose(matrix, options)
    singular, problem = problem is columns, with_distributions_tried(problem)
    check_memory(problem, grid)
    if options.choose_columns and not problem.data.n_categorical:
        blocks = gaussians_for(problem, [(model, "gaussian") for model in found if model.diagonal])
        if not any(block.chooses for block in blocks):
            raise ValueError(
                "choose_columns has nothing to choose from. It takes categorical columns, and "
                "numbers under the models EI and VI, with no Ratio and no fixed means or "
                "covariances."
            )
    if isinstance(options.init, Fit) and len(components) == 1:
        init: object = _from_fit(options.init, problem, components[0], x)
        # With the seed alone, minibatches would repeat those that led to that fit.
        seed = options.seed + (
            zlib.crc32(options.init.weights.tobytes()) if options.batch_size else 0
        )
        problem = replace(problem, options=replace(problem.options, init=init, seed=seed))
    if isinstance(options.init, AnyParams) and len(components) == 1:
        init = from_params(options.init, problem, components[0])
        problem = replace(problem, options=replace(problem.options, init=init))
    grid.possible(problem)
    cautions.about_data(columns, singular)
    return problem, grid


def _without_numbers(options: Options) -> Options:
    """Of the options for numbers, only whether there are bounds still matters: for the prior."""
    if set(options.fixed) - {"weights"}:
        raise ValueError("fixed holds means or covariances, but x has no numbers. Leave it out.")
    bounds = options.bounds if options.bounds == (0, np.inf) else "auto"
    return replace(options, family=("gaussian",), transform=(None,), bounds=bounds, schedule=None)


def _from_fit(fit: Fit, problem: Problem, g: int, x: object) -> Earlier:
    p, old, new = len((problem.source or problem).units.center), fit._record.units, problem.units
    if fit.n_components != g or p not in (fit.means.shape[1], len(old.center)):
        raise ValueError(
            f"init is a fit with {fit.n_components} components and {fit.means.shape[1]} "
            f"columns, but n_components is {g} and x has {p} columns."
        )
    names, own = (problem.source or problem.matrix).columns, fit._record.columns
    own = own if p == len(old.center) else fit.columns
    order = np.arange(p)
    if names and own and set(names) == set(own):
        order = np.array([names.index(name) for name in own])
    plain = not (fit._record.categories or fit._record.hurdles or fit.n_axes or problem.source)
    rows = (
        Matrix(problem.data.x[:, order if (np.diff(order) < 0).any() else slice(None)], None)
        if plain
        else fit._check(x, gaps=True)[0]
    )
    parts = fit._mixture.score(rows, count_gaps(rows, True, ""))
    z = np.concatenate([part.responsibilities for part in parts])
    if problem.options.fixed:
        return Earlier(z, None, _held(fit, problem, order.argsort()))
    untransformed = fit.powers is None and problem.options.transform == (None,)
    same = plain and untransformed and (np.diff(order) > 0).all()
    if not (same and np.allclose(old.scale, new.scale, atol=0)):
        return Earlier(z, None)
    return Earlier(z, new.working_block(fit._record.gaussian.moved(new.to_fitted(old.center), 1)))


def _held(fit: Fit, problem: Problem, order: np.ndarray) -> Parameters:
    """The fit's parameters, in the problem's own columns or on its axes."""
    weights, fixed = fit.weights / fit.weights.sum(), set(problem.options.fixed)
    if fixed == {"weights"}:
        return Parameters(weights)
    if fit.powers is not None:
        raise ValueError(
            "fixed cannot hold the means or covariances of a fit with a transform, since new "
            "powers would change them. Hold only the weights."
        )
    (gaussian, units), axes = (fit._record.gaussian, fit._record.units), fit._record.projection
    if len(order) > len(units.center):
        gaussian, units = fit._record.numbers
    means = units.to_original(gaussian.means)[:, order]
    if problem.source is None:
        turned = np.eye(len(order)) if gaussian.axes is None else gaussian.axes
        covariances = units.scaled_covariances(compose(gaussian.eigenvalues, turned), -1)
        return Parameters(weights, means, covariances[:, order][..., order])
    new = problem.source.projection
    alike = axes is not None and axes.directions.shape == new.directions.shape
    if not (
        axes
        and alike
        and np.allclose(axes.directions[order], new.directions, atol=1e-6)
        and np.allclose(axes.origin[order], new.origin)
    ):
        raise ValueError(
            "fixed cannot hold the means or covariances of a fit with other axes than these rows "
            "have. Hold only the weights, or leave out n_axes."
        )
    scores = fit._record.on_axes.gaussian
    turned = np.eye(len(new.names)) if scores.axes is None else scores.axes
    return Parameters(weights, scores.means, compose(scores.eigenvalues, turned))
