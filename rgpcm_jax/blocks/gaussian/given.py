"""Starts from parameters: the caller's own, or those of an earlier fit."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.blocks.gaussian.covariances import compose
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.gaussian.types import Ellipsoids, Moments
from rgpcm_jax.constraints import Parameters
from rgpcm_jax.em.block import Specification
from rgpcm_jax.em.types import Statistics
from rgpcm_jax.engine.data import row_blocks, take
from rgpcm_jax.engine.runs import Start
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.starts.base import Recipe, Starts
from rgpcm_jax.starts.given import Given
from rgpcm_jax.starts.partitions import nearest

# A component that is nearest to no row borrows the whole data's spread, and this many rows.
STRAY_ROWS = 1.0


class Stated(NamedTuple):
    """`Parameters`, checked and in working units."""

    weights: np.ndarray | None
    means: np.ndarray | None
    covariances: np.ndarray | None


class Earlier(NamedTuple):
    """An earlier fit, as it applies to these rows."""

    responsibilities: np.ndarray
    gaussian: FittedGaussian | None  # in working units; None if it had other fitted ones


class WithParameters(Starts):
    """`source`'s starts, with the given parameters in place of theirs."""

    def __init__(self, source: Starts, given: Stated, problem: Problem) -> None:
        self.source, self.given, self.problem = source, given, problem
        self.drawn = source.drawn
        self.numbered = given.weights is not None or given.covariances is not None

    def count(self, g: int) -> int:
        return self.source.count(g)

    def recipe(self, i: int) -> Recipe:
        recipe = self.source.recipe(i)
        return recipe if self.given.means is None else recipe._replace(init="parameters")

    def statistics(self, spec: Specification, g: int, i: int) -> Statistics[np.ndarray]:
        given, problem, found = self.given, self.problem, self.source.statistics(spec, g, i)
        (counts, means, scatter, _), others = _moments(found), found.blocks[1:]
        if self.drawn and given.weights is not None and problem.data.known is None:
            # Drawn groups come in no order, so the largest goes with the largest weight.
            order = np.argsort(counts)[np.argsort(np.argsort(given.weights))]
            counts, means, scatter, others = take((counts, means, scatter, others), order)
        if given.means is not None:
            scatter, whole = scatter.copy(), problem.variances
            scatter[counts <= STRAY_ROWS] = whole if scatter.ndim == 2 else np.diag(whole)
            counts, means = np.maximum(counts, STRAY_ROWS), given.means
        if given.weights is not None:
            counts = given.weights * counts.sum()
        scatter = scatter if given.covariances is None else given.covariances
        return found._replace(blocks=(Moments(counts, means, scatter), *others))

    def start(self, spec: Specification, g: int, numbers: list[int]) -> Start:
        start = super().start(spec, g, numbers)
        if self.given.weights is not None:
            start = start._replace(params=start.params._replace(weights=start.statistics.counts))
        if self.given.covariances is None or "covariances" not in self.problem.options.fixed:
            return start
        values, axes = np.linalg.eigh([self.given.covariances] * len(numbers))
        return _with(start, _ellipsoids(start)._replace(eigenvalues=values, axes=axes))


class FromFit(Given):
    """An earlier fit's responsibilities, and those of its parameters that they would lose."""

    def __init__(self, problem: Problem, earlier: Earlier) -> None:
        self.problem, self.kind, self.members = problem, "fit", [earlier.responsibilities]
        self.earlier = earlier.gaussian

    def statistics(self, spec: Specification, g: int, i: int) -> Statistics[np.ndarray]:
        found, earlier = super().statistics(spec, g, i), self.earlier
        if earlier is None or earlier.degrees_of_freedom is None:
            return found
        if (moments := _moments(found)).means.shape != earlier.means.shape:  # it is now in a span
            return found
        # t components weigh their rows.
        scatter = compose(earlier.eigenvalues, _axes(earlier))
        moments = Moments(moments.counts, earlier.means, scatter)
        return found._replace(blocks=(moments, *found.blocks[1:]))

    def start(self, spec: Specification, g: int, numbers: list[int]) -> Start:
        start, earlier = super().start(spec, g, numbers), self.earlier
        if earlier is None or (params := _ellipsoids(start)).means.shape[1:] != earlier.means.shape:
            return start
        if params.degrees_of_freedom is not None and earlier.degrees_of_freedom is not None:
            params = params._replace(degrees_of_freedom=np.array([earlier.degrees_of_freedom]))
        # Shared axes are found by steps, so going on from the fit's own keeps EM monotone.
        shared, axes = params.axes is not None and params.axes.shape[1] == 1, _axes(earlier)
        if shared and (axes == axes[:1]).all():
            params = params._replace(eigenvalues=earlier.eigenvalues[None], axes=axes[None, :1])
        return _with(start, params)


def _moments(statistics: Statistics[np.ndarray]) -> Moments[np.ndarray]:
    moments = statistics.blocks[0]
    assert isinstance(moments, Moments)
    return moments


def _ellipsoids(start: Start) -> Ellipsoids[np.ndarray]:
    params = start.params.blocks[0]
    assert isinstance(params, Ellipsoids)
    return params


def _with(start: Start, params: Ellipsoids[np.ndarray]) -> Start:
    return start._replace(params=start.params._replace(blocks=(params, *start.params.blocks[1:])))


def _axes(gaussian: FittedGaussian) -> np.ndarray:
    return np.eye(gaussian.means.shape[1])[None] if gaussian.axes is None else gaussian.axes


def nearest_means(problem: Problem, means: np.ndarray) -> np.ndarray:
    data = problem.data
    blocks = (np.nan_to_num(data.values(rows)) for rows in row_blocks(data.n, data.p))
    return np.concatenate([nearest(block, means) for block in blocks])


def in_working_units(given: Parameters, problem: Problem, g: int) -> Stated:
    """Check the parameters, and convert them."""
    units, p = problem.units, problem.data.p
    weights, means = _numbers(given.weights, "weights"), _numbers(given.means, "means")
    if weights is not None:
        if weights.shape != (g,) or weights.min() <= 0 or not 0 < weights.sum() < 1 + 1e-4:
            raise ValueError(f"init: weights must be {g} positive numbers that sum to 1.")
        if weights.sum() < 1 - 1e-4 and not problem.options.noise:
            raise ValueError(f"init: weights must sum to 1, not {weights.sum():g}.")
        weights = weights / weights.sum()
    if means is not None:
        names = [str(name) for name in getattr(given.means, "columns", ())]
        if problem.matrix.columns and sorted(names) == sorted(problem.matrix.columns):
            means = means[:, [names.index(name) for name in problem.matrix.columns]]
        means = means[:, None] if means.ndim == 1 and p == 1 else means
        if means.shape != (g, p):
            raise ValueError(f"init: means must have shape ({g}, {p}), not {means.shape}.")
        means = units.working_points(units.to_fitted(means))
    covariances = _numbers(given.covariances, "covariances")
    if covariances is not None:
        covariances = units.working_variances(units.scaled_covariances(_full(covariances, g, p)))
    return Stated(weights, means, covariances)


def _numbers(values: object, name: str) -> np.ndarray | None:
    try:
        array = None if values is None else np.array(values, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array is not None and not np.isfinite(array).all():
        raise ValueError(f"init: {name} must be an array of finite numbers.")
    return array


def _full(covariances: np.ndarray, g: int, p: int) -> np.ndarray:
    shape = covariances.shape
    if shape == (p, p) == (g, p) and p > 1:
        raise ValueError(
            f"init: covariances of shape {shape} could be one matrix, or a diagonal for each "
            f"component. Give them the shape ({g}, {p}, {p})."
        )
    if shape in ((g,), (g, p)):
        covariances = covariances.reshape(g, -1, 1) * np.eye(p)
    elif shape not in ((p, p), (g, p, p)):
        raise ValueError(f"init: covariances must have shape ({g}, {p}, {p}), not {shape}.")
    covariances = np.broadcast_to(covariances, (g, p, p))
    for k, matrix in enumerate(covariances):
        sd = np.sqrt(np.abs(np.diag(matrix)))
        unitless = matrix / np.outer(sd, sd) if sd.all() else 0 * matrix
        if not np.allclose(unitless, unitless.T, atol=1e-6) or np.linalg.eigvalsh(unitless)[0] <= 0:
            raise ValueError(f"init: covariance {k} must be symmetric and positive definite.")
    return (covariances + covariances.mT) / 2
